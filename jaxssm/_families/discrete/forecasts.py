"""The forecasts of models with discrete states, which differ in the laws of their components."""

import warnings

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxssm._numerics.faults import AccuracyWarning
from jaxssm.extend import FiniteMixtureForecast


class RegimeForecast(FiniteMixtureForecast):
    """The law of future observations, as a mixture of normal laws.

    Attributes:
        probabilities: the probability of each hidden state at each future step, shape (T, K).
    """

    probabilities: Float[Array, "*units T K"]


class CountForecast(RegimeForecast):
    """A mixture of Poisson laws, whose quantiles are whole numbers."""

    def _cdf(self, y: Float[Array, "*units T 1 q"]) -> Float[Array, "*units T n q"]:
        below = jax.scipy.special.gammaincc(jnp.floor(jnp.maximum(y, 0)) + 1, self.means)
        return jnp.where(y < 0, 0, below)

    def _quantile(self, probability: float) -> Float[Array, "*units T q"]:
        return jnp.abs(jnp.round(super()._quantile(probability)))


class VisitForecast(RegimeForecast):
    """The law of the state that a future visit records. `weights` has its probabilities."""

    def _quantile(self, probability: float) -> Float[Array, "*units T q"]:
        return jnp.abs(jnp.round(super()._quantile(probability)))


class MomentForecast(RegimeForecast):
    """A mixture of a user's laws, of which it keeps only the means and the variances."""

    def _quantile(self, probability: float) -> Float[Array, "*units T q"]:
        warnings.warn(
            "The mean and the variance of this forecast are exact, but its quantiles take the law "
            "in each state to be normal. For exact ones, mix your own laws by its `probabilities`.",
            AccuracyWarning,
            stacklevel=3,
        )
        return super()._quantile(probability)
