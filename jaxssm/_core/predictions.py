"""One-step predictions and their standardised errors: one program for residuals and forecasts."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxssm._compilation.program import program
from jaxssm._data.base import AbstractData
from jaxssm._numerics.linalg import diagonal, ldl, matvec

from .capabilities import AbstractPredicting
from .evaluate import guarded, in_one_dtype
from .method import AbstractMethod
from .model import AbstractModel
from .states import States
from .steps import time_series


@program("a filter")
def one_step_predictions(
    model: AbstractModel, data: AbstractData, method: AbstractMethod
) -> tuple[States, Float[Array, "*units T q"]]:
    """The law of each observation given those before it, and the standardised residuals."""
    model, data, method = in_one_dtype(model, data, method)
    if not isinstance(method, AbstractPredicting):
        raise TypeError(
            f"Residuals need Gaussian predictions, which {type(method).__name__} does not make. "
            "Use a linear model, or method=Extended() or Unscented()."
        )
    predicted = guarded(method.predictions(model, data), model, data)
    return predicted, _standardise(time_series(data).y - predicted.mean, predicted.cov)


@functools.partial(jnp.vectorize, signature="(q),(q,q)->(q)")
def _standardise(error: Float[Array, " q"], cov: Float[Array, "q q"]) -> Float[Array, " q"]:
    """Whiten one row of prediction errors, by the Cholesky factor of their covariance."""
    usable = ~jnp.isnan(error) & jnp.isfinite(diagonal(cov))
    _, variances, whitener = ldl(jnp.where(usable[:, None] & usable[None, :], cov, 0), pivot=False)
    errors, varies = matvec(whitener, jnp.where(usable, error, 0)), variances > 0
    return jnp.where(varies, errors * jax.lax.rsqrt(jnp.where(varies, variances, 1)), jnp.nan)
