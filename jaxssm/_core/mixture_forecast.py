"""`FiniteMixtureForecast`, the forecast of a model whose state takes finitely many values."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxssm._numerics.linalg import diagonal, sqrt_or_zero

from .states import States, invert


class FiniteMixtureForecast(States):
    """A forecast that is a mixture of n laws at each step, with the quantiles of that mixture.

    The laws are normal, unless a subclass writes `_cdf(y)`, which gives the distribution function
    of each of them.

    Attributes:
        weights: the probability of each law, shape (T, n).
        means: the mean of each series under each law, shape (T, n, q).
        stds: their standard deviations, likewise.

    Examples:
        >>> means, covs = jax.numpy.array([[[-1.0], [1.0]]]), jax.numpy.ones((1, 2, 1, 1))
        >>> total = ssm.extend.Evaluation(0.0, ssm.extend.ok_status())
        >>> weights = jax.numpy.full((1, 2), 0.5)
        >>> ssm.extend.FiniteMixtureForecast.of(weights, means, covs, total).cov.item()
        2.0
    """

    weights: Float[Array, "*units T n"]
    means: Float[Array, "*units T n q"]
    stds: Float[Array, "*units T n q"]

    _by_column = ("mean", "means", "stds")

    @classmethod
    def of(cls, weights: Array, means: Array, covs: Array, total: Any, *more: Any) -> Self:
        """The mixture of some laws.

        Args:
            weights: their probabilities, shape (T, n), with a leading unit axis for a panel.
            means: their means, shape (T, n, q).
            covs: their covariance matrices, shape (T, n, q, q).
            total: the `Evaluation` of the past.
            *more: the fields of a subclass.

        Returns:
            The forecast.
        """
        mean = jnp.sum(weights[..., None] * means, axis=-2)
        errors = means - mean[..., None, :]
        squares = covs + errors[..., None] * errors[..., None, :]
        cov = jnp.sum(weights[..., None, None] * squares, axis=-3)
        components = (weights, means, sqrt_or_zero(diagonal(covs)))
        return cls(mean, cov, total.log_likelihood, total.status, *components, *more)

    def _cdf(self, y: Float[Array, "*units T 1 q"]) -> Float[Array, "*units T n q"]:
        normal = jax.scipy.special.ndtr((y - self.means) / self.stds)
        return jnp.where(self.stds > 0, normal, (y >= self.means).astype(y.dtype))

    def _quantile(self, probability: float) -> Float[Array, "*units T q"]:
        def cdf(y: Array) -> Array:
            return jnp.sum(self.weights[..., None] * self._cdf(y[..., None, :]), axis=-2)

        # By Chebyshev's inequality, the quantile is within this of the mean.
        reach = self.std / min(probability, 1 - probability) ** 0.5
        return invert(cdf, probability, self.mean - reach, self.mean + reach)
