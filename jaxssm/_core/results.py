"""What the verbs on hidden states return."""

import statistics

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .arrays import describe
from .data import AbstractData
from .labels import AbstractLabelled
from .linalg import diagonal, sqrt_or_zero
from .status import Status


def normal_quantile(level: float) -> float:
    """How many standard deviations a central normal interval of this level spans each way."""
    if not 0 < level < 1:
        raise ValueError(f"`level` must be between 0 and 1, such as 0.95, but is {level}.")
    return statistics.NormalDist().inv_cdf((1 + level) / 2)


class States(AbstractLabelled):
    """The law of the hidden state at each step. For a panel, arrays have a leading unit axis.

    Attributes:
        mean: shape (T, d).
        cov: shape (T, d, d). A state that is still diffuse has infinite variance.
        log_likelihood: of all the data.
        status: whether the result can be trusted.
        labels: the user's `index` and `units`, outside a trace.
    """

    mean: Float[Array, "*units T d"]
    cov: Float[Array, "*units T d d"]
    log_likelihood: Scalar
    status: Status

    @property
    def std(self) -> Float[Array, "*units T d"]:
        """The standard deviation of each state."""
        return sqrt_or_zero(diagonal(self.cov))

    def interval(
        self, level: float = 0.95
    ) -> tuple[Float[Array, "*units T d"], Float[Array, "*units T d"]]:
        """The lower and upper ends of a central interval for each state."""
        margin = jnp.multiply(normal_quantile(level), self.std)
        return self.mean - margin, self.mean + margin

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(mean={describe(self.mean)}, cov={describe(self.cov)}, "
            f"log_likelihood={describe(self.log_likelihood)}, status={self.status!r})"
        )


class Simulation(eqx.Module):
    """One draw from a model.

    Attributes:
        states: the hidden states, shape (T, d), or (units, T, d).
        data: the observations, ready for any verb.
        status: whether the model was valid. If not, the draws are NaN.
    """

    states: Float[Array, "*units T d"]
    data: AbstractData
    status: Status

    def __repr__(self) -> str:
        return f"Simulation(states={describe(self.states)}, data={self.data!r})"
