"""The regression in each regime, given the share of each step in it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxssm.extend import AbstractData, solve_semidefinite, time_series

from .ready_made import by_unit, weighted_means


def regressors(data: AbstractData) -> tuple[Float[Array, "units T 1"], Float[Array, "units T k"]]:
    """The observations, and a column of ones followed by the inputs, which are zero in a gap."""
    data = time_series(data)
    y = by_unit(data.y)
    columns = [jnp.ones_like(y)] + ([] if data.inputs is None else [by_unit(data.inputs)])
    return y, jnp.where(jnp.isnan(y), 0, jnp.concatenate(columns, axis=-1))


def regress(y: Array, x: Array, shares: Array, old: Float[Array, "K k"], free: Any) -> Array:
    """Weighted least squares. A coefficient that is not `free`, or has no data, stays `old`."""
    y, x = jnp.nan_to_num(y).reshape(-1, 1), x.reshape(-1, x.shape[-1])

    def one(weights: Array, old: Array, free: Array) -> Array:
        columns = jnp.where(free[None], x, 0)
        both = jnp.concatenate([columns, y - (x * old[None]).sum(axis=1, keepdims=True)], axis=1)
        sums = jnp.matmul((weights[:, None] * columns).T, both, precision="highest")
        return old + solve_semidefinite(sums[:, :-1], sums[:, -1:])[:, 0]

    return jax.vmap(one)(shares.reshape(len(y), -1).T, old, jnp.broadcast_to(free, old.shape))


def variances(errors: Array, shares: Float[Array, "units T K"], old: Float[Array, "*K"]) -> Array:
    """The mean square of the errors in each regime, or in all together if `old` is one number."""
    squares = jnp.broadcast_to(errors**2, shares.shape)[..., None]
    if old.ndim == 0:
        squares, shares = squares.reshape(1, -1, 1, 1), shares.reshape(1, -1, 1)
    return weighted_means(squares, shares, old).reshape(old.shape)


def yule_walker(errors: Float[Array, "units T"], order: int) -> tuple[Array, Array]:
    """Autoregressive coefficients, which are stationary, and the innovations that they leave."""
    steps, known = errors.shape[1], jnp.nan_to_num(errors)
    padded = jnp.pad(known, [(0, 0), (order, 0)])
    lags = jnp.stack([padded[:, order - k : order - k + steps] for k in range(order + 1)])
    covariances = (lags * known[None]).sum(axis=(1, 2))
    toeplitz = covariances[abs(np.subtract.outer(np.arange(order), np.arange(order)))]
    ar = solve_semidefinite(toeplitz, covariances[1:, None])
    return ar[:, 0], (errors - (ar[..., None] * lags[1:]).sum(axis=0))[..., None]
