"""The Gaussian distribution, which allows singular covariances and missing values."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jaxssm._data.conversion import Values, as_float_array
from jaxssm._numerics.arrays import cast
from jaxssm._numerics.faults import raise_first
from jaxssm._numerics.linalg import (
    accumulated_rounding,
    covariance_root,
    ldl,
    matvec,
    reciprocal_or_zero,
    rounding,
    symmetrize,
)
from jaxssm._parameters.constraints import Covariance, Real
from jaxssm._parameters.fields import declare, parameter_faults

LOG_2PI = math.log(2 * math.pi)


class Gaussian(eqx.Module):
    """A normal law. As the initial law of a model it is a constant, never estimated.

    Args:
        mean: a vector, or one number for every entry.
        cov: a matrix, which may be singular; or a vector or one number, as variances.

    Examples:
        >>> round(float(ssm.Gaussian(0.0, 1.0).log_prob(0.0)), 4)
        -0.9189
    """

    mean: Float[Array, "*d"] = declare(Real(), estimated=False)
    cov: Float[Array, "..."] = declare(Covariance(), estimated=False)

    def __init__(self, mean: Values, cov: Values) -> None:
        self.mean, self.cov = as_float_array(mean, "mean"), as_float_array(cov, "cov")

    def __check_init__(self) -> None:
        sizes = {*self.mean.shape, *self.cov.shape}
        if self.mean.ndim > 1 or self.cov.ndim > 2 or len(sizes) > 1:
            raise ValueError(
                f"A Gaussian needs `mean` of shape () or (d,) and `cov` of shape (), (d,) or "
                f"(d, d), but got {self.mean.shape} and {self.cov.shape}."
            )
        raise_first(parameter_faults(self))

    @property
    def size(self) -> int | None:
        """The number of entries, or `None` if `mean` and `cov` are scalars and fit any."""
        return next(iter(self.mean.shape + self.cov.shape), None)

    def moments(self, size: int) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """The mean vector and the covariance matrix, for `size` entries."""
        return jnp.broadcast_to(self.mean, (size,)), as_matrix(self.cov, size)

    def log_prob(self, value: Values) -> Scalar:
        """The log-density of the entries of `value` that are not NaN.

        Args:
            value: a vector, or one number.

        Returns:
            One number. A direction without variance adds zero if `value` matches it, and else -inf.
        """
        seen, *parts = self._decorrelated(value)
        return jnp.where(seen, log_density(*parts), 0).sum()

    def noiseless_directions(self, value: Values) -> Int[Array, ""]:
        """How many directions of the observed entries of `value` have no variance."""
        seen, _, variances, _ = self._decorrelated(value)
        return jnp.sum(seen & (variances == 0), dtype=jnp.int32)

    def _of_whole_row(self, value: Float[Array, " d"]) -> Scalar:
        """`log_prob` of a row that is either all observed or all missing."""
        is_missing = jnp.isnan(value[0])
        _, *parts = self._decorrelated(jnp.where(is_missing, self.mean, value), whole=True)
        return jnp.where(is_missing, 0, log_density(*parts).sum())

    def _decorrelated(
        self, value: Values, whole: bool = False
    ) -> tuple[Array, Array, Array, Array]:
        """Which entries are observed, their independent errors, variances and rounding errors."""
        value = jnp.atleast_1d(as_float_array(value, "value"))
        if value.ndim > 1 or self.size not in (None, len(value)):
            raise ValueError(f"`value` has shape {value.shape}, but the law has size {self.size}.")
        mean, cov, value = self._in_one_dtype(value)
        seen = jnp.ones(value.shape, bool) if whole else ~jnp.isnan(value)
        error = jnp.where(seen, value - mean, 0)
        # A draw is the mean plus an error, so it is rounded at the size of their sum.
        slack = rounding(value) * jnp.where(jnp.isfinite(value), jnp.abs(value), 0)
        if cov.ndim < 2:
            return seen, error, cov, slack
        _, variances, whitener = ldl(jnp.where(seen[:, None] & seen[None, :], symmetrize(cov), 0))
        slack = matvec(jnp.abs(whitener), slack + accumulated_rounding(error) * jnp.abs(error))
        return seen, matvec(whitener, error), variances, slack

    def _in_one_dtype(self, value: Array) -> tuple[Array, Array, Array]:
        arrays = (self.mean, self.cov, value)
        return cast(arrays, np.result_type(*(x.dtype for x in arrays)))

    def sample(self, key: PRNGKeyArray) -> Float[Array, " d"]:
        """Draw from the law.

        Args:
            key: a JAX random key.

        Returns:
            One draw, of shape (d,).
        """
        normals = jax.random.normal(key, (self.size or 1,), self.mean.dtype)
        return self._scaled(normals, jnp.sqrt)

    def from_standard(self, normals: Float[Array, " d"]) -> Float[Array, " d"]:
        """Transform independent standard normal values into a draw from this law."""
        return self._scaled(normals, _root)

    def _scaled(self, normals: Array, root: Callable[[Array], Array]) -> Float[Array, " d"]:
        mean, cov, normals = self._in_one_dtype(normals)
        if cov.ndim < 2:
            return mean + root(cov) * normals
        return mean + matvec(covariance_root(symmetrize(cov)), normals)


def _root(variance: Array) -> Array:
    """The square root. At zero it is given no derivative, which would spoil all the others."""
    return jnp.where(variance == 0, 0, jnp.sqrt(jnp.where(variance == 0, 1, variance)))


def as_matrix(cov: Float[Array, "..."], size: int) -> Float[Array, "*T d d"]:
    """A covariance as a symmetric matrix, if it was given as variances."""
    if cov.ndim >= 2:
        return symmetrize(cov)
    return jnp.broadcast_to(cov, (1, size)) * jnp.eye(size, dtype=cov.dtype)


def log_density(error: Array, variance: Array, slack: Array) -> Array:
    """The log-density of N(0, variance). At variance 0, an error within `slack` is certain."""
    random = variance > 0
    exponent = error * (error * reciprocal_or_zero(variance, random))
    density = -(LOG_2PI + _log(variance) + exponent) / 2
    return jnp.where(variance == 0, jnp.where(jnp.abs(error) <= slack, 0, -jnp.inf), density)


@jax.custom_jvp
def _log(variance: Array) -> Array:
    """The logarithm, with its guard at zero in the derivative alone.

    XLA can then cancel it against the `exp` of a log-variance, which saves a slow call.
    """
    return jnp.log(variance)


@_log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (variance,) = primals
    return _log(variance), tangents[0] * reciprocal_or_zero(variance, variance > 0)


def finite_or_impossible(value: Scalar) -> Scalar:
    """A log-likelihood, or -inf if it is not finite."""
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)
