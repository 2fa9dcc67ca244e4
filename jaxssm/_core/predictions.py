"""One-step predictions and their standardised errors: one program for residuals and forecasts."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxssm._compilation.program import program
from jaxssm._data.base import AbstractData
from jaxssm._numerics.linalg import diagonal, ldl, matvec

from .evaluate import guarded, in_one_dtype, usable
from .method import AbstractMethod
from .model import AbstractModel
from .states import States
from .status import Status
from .steps import time_series


@program("a filter")
def one_step_predictions(
    model: AbstractModel, data: AbstractData, method: Any
) -> tuple[States, Float[Array, "*units T q"]]:
    """The law of each observation given those before it, and the standardised residuals."""
    model, data, method = in_one_dtype(model, data, method)
    predicted = guarded(method.predictions(model, data), model, data)
    return predicted, _standardise(time_series(data).y - predicted.mean, predicted.cov)


@program("a filter")
def own_residuals(
    model: AbstractModel, data: AbstractData, method: AbstractMethod
) -> tuple[Float[Array, "*units T q"], Status]:
    """The residuals of a method that has no Gaussian predictions."""
    model, data, method = in_one_dtype(model, data, method)
    errors, found = method.residuals(model, data)
    possible, status = usable(model, data, found)
    return jnp.where(possible, errors, jnp.nan), status


@functools.partial(jnp.vectorize, signature="(q),(q,q)->(q)")
def _standardise(error: Float[Array, " q"], cov: Float[Array, "q q"]) -> Float[Array, " q"]:
    """Whiten one row of prediction errors, by the Cholesky factor of their covariance."""
    usable = ~jnp.isnan(error) & jnp.isfinite(diagonal(cov))
    _, variances, whitener = ldl(jnp.where(usable[:, None] & usable[None, :], cov, 0), pivot=False)
    errors, varies = matvec(whitener, jnp.where(usable, error, 0)), variances > 0
    return jnp.where(varies, errors * jax.lax.rsqrt(jnp.where(varies, variances, 1)), jnp.nan)
