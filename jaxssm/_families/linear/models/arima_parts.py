"""What `ARIMA` and its stand-in have in common: the system matrices and the starting values.

The orders are Python numbers in the first, and arrays in the second.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxssm._core.initial import Blocks, Diffuse, Stationary
from jaxssm._numerics.arrays import is_traced
from jaxssm._numerics.linalg import diagonal, ldl, matmul, matvec, outer, reciprocal_or_zero, vecmat
from jaxssm._numerics.sample_moments import lagged_mean
from jaxssm._parameters.lag_polynomials import from_partial, to_partial

from ..linear_gaussian import LinearGaussian

COEFFICIENTS: tuple[str, ...] = ("ar", "ma", "seasonal_ar", "seasonal_ma")


def arima_system(
    ar: Float[Array, " p"],
    ma: Float[Array, " q"],
    differences: Any,
    mean: Scalar | None,
    noise_var: Scalar,
) -> LinearGaussian:
    """The matrices for three polynomials, each by rising powers from a leading one.

    The state holds the past values that the `differences` need, and then the ARMA part. That part
    is in the form of Harvey (1989), with the coefficients down the first column.
    """
    ar, dtype = -ar[1:], noise_var.dtype
    past, size = len(differences) - 1, max(len(ar), len(ma))
    xp = jnp if is_traced(differences) else np
    observation = xp.concatenate([-differences[1:], np.eye(size, dtype=dtype)[0]])
    transition = np.zeros((past + size, past + size), dtype)
    transition[:past, :past], transition[past:, past:] = np.eye(past, k=-1), np.eye(size, k=1)
    transition = xp.concatenate([observation[None], transition[1:]]) if past else transition
    shocks = jnp.pad(ma, (past, size - len(ma)))
    drift = jnp.zeros_like(shocks).at[0].set(mean) if mean is not None and past > 0 else None
    # Without autoregression the transition stays in NumPy, so the filter can skip its zeros.
    if len(ar):
        transition = jnp.asarray(transition, dtype).at[past : past + len(ar), past].set(ar)
    return LinearGaussian(
        transition=transition.astype(dtype),
        transition_cov=noise_var * outer(shocks, shocks),
        transition_offset=drift,
        observation=observation,
        observation_cov=0.0,
        observation_offset=mean,
        initial=Blocks(Diffuse(past), Stationary()) if past else Stationary(),
    )


class Orders(NamedTuple):
    """The orders of a model, as its starting values need them.

    Attributes:
        counts: the number of coefficients, for each field of `COEFFICIENTS` that the model has.
        sizes: the length of each of those fields, which may be greater.
        longest_period: a Python number that is at least `period`.
    """

    counts: Mapping[str, Any]
    sizes: Mapping[str, int]
    period: Any
    longest_period: int


def hannan_rissanen(w: Float[Array, "*units T"], orders: Orders) -> dict[str, Array]:
    """The coefficients and `noise_var` of centred differences `w`, by two regressions.

    A long autoregression estimates the innovations. The differences are then regressed on their own
    lags and on those of the innovations. Gaps at the end, and empty units, change nothing.
    """
    seen = ~jnp.isnan(w.reshape(-1, w.shape[-1]))
    steps = jnp.arange(1, w.shape[-1] + 1, dtype=jnp.int32).max(where=seen.any(axis=0), initial=0)
    count = jnp.maximum(steps * jnp.sum(seen.any(axis=1), dtype=jnp.int32), 1).astype(w.dtype)
    lags = np.arange(1, min(max(10, 2 * orders.longest_period), w.shape[-1] // 4) + 1, dtype="i4")
    used = lags <= jnp.minimum(jnp.maximum(10, 2 * orders.period), steps // 4)
    innovations = _regress(w, [_lagged(w, lags, used)], count)[1]
    columns = []
    for name, size in orders.sizes.items():
        lags = np.arange(1, size + 1, dtype="i4")
        x, period = innovations if "ma" in name else w, orders.period if "seasonal" in name else 1
        columns.append(_lagged(x, lags * period, lags <= orders.counts[name]))
    best, errors = _regress(w, columns, count)
    values, first = {"noise_var": lagged_mean(errors)}, 0
    for name, size in orders.sizes.items():
        sign, block = -1 if "ma" in name else 1, best[first : first + size]
        values[name], first = sign * from_partial(to_partial(sign * block, 0.98)), first + size
    return values


def _lagged(x: Float[Array, "*units T"], lags: Any, used: Any) -> Float[Array, "n rows"]:
    """A row for each lag of `x`: zero before the start and in gaps, and unless it is `used`."""
    steps = x.shape[-1]
    longer = jnp.pad(jnp.nan_to_num(x), [(0, 0)] * (x.ndim - 1) + [(steps, 0)])
    starts = jnp.where(used, jnp.maximum(steps - lags, 0), 0)
    rows = jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(longer, start, steps, -1))(starts)
    return rows.reshape(len(starts), x.size)


def _regress(y: Array, columns: list[Array], count: Scalar) -> tuple[Array, Array]:
    """Coefficients and errors, by a ridge regression that is finite however few the data."""
    if sum(map(len, columns)) == 0:
        return jnp.zeros(0, y.dtype), y
    x = jnp.where(jnp.isnan(y).reshape(1, -1), 0, jnp.concatenate(columns))
    gram = matmul(x, x.T)
    _, variances, whitener = ldl(gram + jnp.diag(diagonal(gram)) / count, pivot=False)
    rotated = matvec(whitener, matvec(x, jnp.nan_to_num(y).ravel()))
    best = vecmat(rotated * reciprocal_or_zero(variances, variances > 0), whitener)
    return best, y - vecmat(best, x).reshape(y.shape)
