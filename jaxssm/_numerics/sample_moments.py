"""Sample moments of series with gaps, for starting values. Time runs along the last axis."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar


def lagged_mean(x: Float[Array, "*units T"], lag: int = 0) -> Scalar:
    """The mean of x[t] x[t - lag] over the pairs that are observed; zero if there are none."""
    products = x[..., lag:] * x[..., : max(x.shape[-1] - lag, 0)]
    return jnp.nansum(products) / jnp.maximum(jnp.sum(~jnp.isnan(products), dtype=x.dtype), 1)


def differenced(x: Float[Array, "*units T"], lag: int = 1) -> Float[Array, "*units shorter"]:
    """x[t] - x[t - lag]."""
    return x[..., lag:] - x[..., : max(x.shape[-1] - lag, 0)]


def all_differences(x: Float[Array, " T"], lags: Any) -> Float[Array, " T"]:
    """`x` differenced at each of some `lags`, from the first value that exists, and then NaN.

    The lags may be traced, and those that are zero are skipped.
    """
    for lag in lags:
        longer = jnp.pad(x, (0, len(x)), constant_values=jnp.nan)
        x = jnp.where(lag > 0, lax.dynamic_slice_in_dim(longer, lag, len(x)) - x, x)
    return x
