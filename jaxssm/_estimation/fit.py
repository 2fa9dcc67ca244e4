"""Maximum likelihood estimation."""

import dataclasses
import numbers

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree, Scalar

from .._core.arrays import Values, common_dtype, is_traced, select
from .._core.calling import argument_status, evaluate, in_one_dtype, prepare, raise_if_invalid
from .._core.data import AbstractData
from .._core.interfaces import AbstractMethod
from .._core.labels import attach
from .._core.parameters import Fixed, Layout
from .._core.status import FitWarning, StatusCode, first_failure, status_if, warn
from .._report.summary import fit_notes
from .derivatives import free_layout
from .objective import Objective
from .optimizers import Optimizer, checked_optimizer
from .result import Fit, Model
from .search import default_tolerance, maximise
from .uncertainty import assess

_warned_of_float32 = False


def fit(
    model: Model,
    data: AbstractData | Values,
    *,
    method: AbstractMethod | None = None,
    optimizer: Optimizer | None = None,
    fixed: Fixed = (),
    covariance: str = "observed",
    max_steps: int = 1000,
    tolerance: float | None = None,
) -> Fit[Model]:
    """Maximise the likelihood, and give standard errors. It runs under `jit` and `vmap`.

    Outside a trace, a fit that fails or lacks some standard errors gives a `FitWarning`. Under
    one, read `fit.status`.

    Args:
        model: the starting point. Variances may be in the wrong units, and regression
            coefficients may be left out.
        data: a `Series`, a `Panel`, or an array that stands for a `Series`.
        method: how to compute the likelihood; by default, the model's own choice.
        optimizer: `LBFGS()`, the default, or any optax transformation. It sees the loss per
            observation, in unconstrained coordinates of unit curvature.
        fixed: the parameters to hold at their values in `model`; see `parameter_names`.
        covariance: `"observed"`, for the inverse of the observed information.
        max_steps: the most steps to take.
        tolerance: stop when a Newton step would raise the log-likelihood by less than this. By
            default it is 2e-12 in float64 and 6e-6 in float32.

    >>> fit = ssm.fit(ssm.LocalLevel(), ssm.datasets.nile())
    >>> print(f"{fit.model.noise_var:.0f} ± {fit.stderr.noise_var:.0f}")
    15099 ± 3146
    """
    model, data, method = prepare(model, data, method)
    model = model.sized_for(data)
    layout = free_layout(model, data, fixed)
    if covariance != "observed":
        raise ValueError(f"`covariance` must be 'observed', but is {covariance!r}.")
    if not is_traced(data) and data.observation_count() == 0:
        raise ValueError("`data` has no observations: every value of `y` is missing.")
    dtype = common_dtype((model, data))
    limits = _checked_limits(max_steps, tolerance, dtype)
    _warn_once_of_float32(dtype)

    result = _fit(model, data, method, checked_optimizer(optimizer), layout, *limits)
    if is_traced(result):
        return result
    names = layout.names(model.axis_names(data))
    attach(result, dataclasses.replace(data.labels, parameters=names))
    if int(result.status.code) != StatusCode.OK:
        raise_if_invalid(result.status, model)
        warn(" ".join(fit_notes(result)), FitWarning)
    return result


def _checked_limits(max_steps: Values, tolerance: Values, dtype: np.dtype) -> tuple[Values, Values]:
    """The limits as arrays, so that changing them compiles nothing."""
    tolerance = default_tolerance(dtype) if tolerance is None else tolerance
    if not is_traced(max_steps):
        if not isinstance(max_steps, numbers.Real | jax.Array) or max_steps < 0 or max_steps % 1:
            raise ValueError(f"`max_steps` must be a whole number from 0, but is {max_steps!r}.")
        max_steps = np.asarray(min(int(max_steps), 2**30), np.int32)
    if not is_traced(tolerance):
        if not isinstance(tolerance, numbers.Real | jax.Array) or not tolerance >= 0:
            raise ValueError(f"`tolerance` must be a number from 0, but is {tolerance!r}.")
        tolerance = np.asarray(tolerance, dtype)
    return max_steps, tolerance


def _warn_once_of_float32(dtype: np.dtype) -> None:
    global _warned_of_float32
    if dtype == np.float32 and not _warned_of_float32:
        _warned_of_float32 = True
        warn(
            "Fitting in float32, so estimates and standard errors may have only three good "
            'digits. For float64, call jax.config.update("jax_enable_x64", True) before building '
            "the model and the data.",
            FitWarning,
        )


@jax.custom_jvp
def _undifferentiated(tree: PyTree) -> PyTree:
    return tree


@_undifferentiated.defjvp
def _refuse_derivative(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
    raise TypeError("`fit` cannot be differentiated. Differentiate `log_likelihood` instead.")


@eqx.filter_jit
def _fit(
    model: Model,
    data: AbstractData,
    method: AbstractMethod,
    optimizer: Optimizer,
    layout: Layout,
    max_steps: Int[Array, ""],
    tolerance: Scalar,
) -> Fit[Model]:
    arrays, rest = eqx.partition(in_one_dtype(model, data, method), eqx.is_inexact_array)
    model, data, method = eqx.combine(_undifferentiated(arrays), rest)
    objective = Objective(model, data, method, layout)
    count = data.observation_count()
    refusal = first_failure(
        argument_status(model, data), status_if(count == 0, StatusCode.NO_OBSERVATIONS)
    )
    budget = jnp.where(refusal.ok, max_steps, 0).astype(jnp.int32)
    surface, steps, verdict = maximise(objective, optimizer, budget, tolerance)

    began = refusal.ok & jnp.isfinite(surface.loss)
    uncertainty = assess(
        objective,
        surface._replace(loss=jnp.where(began, surface.loss, jnp.inf)),
        began & verdict.ok,
    )
    best = layout.snap(layout.assign(model, surface.values), uncertainty.at_boundary)
    estimates = jnp.where(began, best, layout.values(model))
    fitted = layout.assign(model, estimates)

    final = evaluate(fitted, data, method)
    unbounded = verdict == StatusCode.UNBOUNDED
    status = first_failure(
        refusal,
        select(unbounded, verdict, final.status),
        verdict,
        status_if(uncertainty.unidentified.any(), StatusCode.UNIDENTIFIED),
        status_if(uncertainty.at_boundary.any(), StatusCode.BOUNDARY),
    )
    return Fit(
        model=fitted,
        stderr=uncertainty.stderr,
        estimates=estimates,
        cov=uncertainty.cov,
        at_boundary=uncertainty.at_boundary,
        unidentified=uncertainty.unidentified,
        log_likelihood=final.log_likelihood,
        converged=began & verdict.ok & final.status.ok,
        status=status,
        iterations=steps,
        method=method,
        observation_count=count,
        parameter_count=layout.size + final.implicit_parameters,
        _plain_names=layout.names(),
    )
