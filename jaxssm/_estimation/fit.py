"""Maximum likelihood estimation."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Int, PyTree, Scalar

from .._core.arrays import Values, common_dtype, is_traced, select
from .._core.calling import (
    argument_status,
    check_choice,
    check_count,
    evaluate,
    in_one_dtype,
    prepare,
    raise_if_invalid,
)
from .._core.data import AbstractData
from .._core.interfaces import AbstractMethod, AbstractModel
from .._core.labels import attach
from .._core.parameters import Fixed, Layout
from .._core.status import FitWarning, StatusCode, first_failure, status_if, warn
from .._report.summary import COVARIANCES, fit_notes
from .derivatives import free_layout
from .em import EM, AfterEM
from .objective import Objective
from .optimizers import LBFGS, AbstractOptimizer, Newton, Optax
from .result import Fit, Model
from .search import default_tolerance, maximise
from .uncertainty import assess

Optimizer = AbstractOptimizer | optax.GradientTransformation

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
    trace: bool = False,
) -> Fit[Model]:
    """Maximise the likelihood, and give standard errors. It runs under `jit` and `vmap`.

    Outside a trace, a fit that fails or lacks some standard errors gives a `FitWarning`. Under
    one, read `fit.status`.

    Args:
        model: the starting point. Variances may be in the wrong units, and regression
            coefficients may be left out.
        data: a `Series`, a `Panel`, or an array that stands for a `Series`.
        method: how to compute the likelihood; by default, the model's own choice.
        optimizer: `LBFGS()`, the usual default, `Newton()`, `EM()`, `EMGradient()`, or any optax
            transformation, which sees the loss per observation in unconstrained coordinates of
            unit curvature.
        fixed: the parameters to hold at their values in `model`; see `parameter_names`.
        covariance: `"observed"`, the inverse of the observed information; `"recursive"`, the same
            by `recursive_inverse`; `"outer"`, the inverse of the outer product of the scores; or
            `"sandwich"`, Huber's estimator, which is clustered by unit for a panel.
        max_steps: the most steps to take.
        tolerance: stop when a Newton step would raise the log-likelihood by less than this. By
            default it is 2e-12 in float64 and 6e-6 in float32.
        trace: whether to keep the likelihood and the estimates of every step, as `Fit.trace`.

    >>> fit = ssm.fit(ssm.LocalLevel(), ssm.datasets.nile())
    >>> print(f"{fit.model.noise_var:.0f} ± {fit.stderr.noise_var:.0f}")
    15099 ± 3146
    """
    model, data, method = prepare(model, data, method)
    model = model.sized_for(data)
    layout = free_layout(model, data, fixed)
    check_choice("covariance", covariance, tuple(COVARIANCES))
    if not is_traced(data) and data.observation_count() == 0:
        raise ValueError("`data` has no observations: every value is missing.")
    dtype = common_dtype((model, data))
    limits = _checked_limits(max_steps, tolerance, dtype)
    rows = check_count("max_steps", max_steps, 0) + 1 if trace else 0
    optimizer = _checked_optimizer(optimizer, model)
    _warn_once_of_float32(dtype)

    result = _fit(model, data, method, optimizer, layout, covariance, rows, *limits)
    if is_traced(result):
        return result
    if trace:
        rows = int(result.iterations) + 1
        cut = jax.tree.map(lambda x: jnp.asarray(np.asarray(x)[:rows]), result.trace)
        result = dataclasses.replace(result, trace=cut)
    names = layout.names(model.axis_names(data))
    attach(result, dataclasses.replace(data.labels, parameters=names))
    if int(result.status.code) != StatusCode.OK:
        raise_if_invalid(result.status, model)
        warn(" ".join(fit_notes(result)), FitWarning)
    return result


def _checked_optimizer(optimizer: Optimizer | None, model: AbstractModel) -> AbstractOptimizer:
    if optimizer is None:
        return EM() if model.prefers_em else LBFGS()
    if isinstance(optimizer, LBFGS | Newton) and model.prefers_em:
        return AfterEM(optimizer)
    if isinstance(optimizer, optax.GradientTransformation):
        return Optax(optimizer)
    if not isinstance(optimizer, AbstractOptimizer):
        raise TypeError(
            "`optimizer` must be LBFGS(), Newton(), EM(), EMGradient() or an optax transformation "
            f"such as optax.adam(0.05), but is {optimizer!r}."
        )
    return optimizer


def _checked_limits(max_steps: Values, tolerance: Values, dtype: np.dtype) -> tuple[Values, Values]:
    """The limits as arrays, so that changing them compiles nothing."""
    tolerance = default_tolerance(dtype) if tolerance is None else tolerance
    if not is_traced(max_steps):
        max_steps = np.asarray(min(check_count("max_steps", max_steps, 0), 2**30), np.int32)
    if not is_traced(tolerance):
        given = np.asarray(tolerance)
        if given.ndim > 0 or given.dtype.kind not in "iuf" or not given >= 0:
            raise ValueError(f"`tolerance` must be a number from 0, but is {tolerance!r}.")
        tolerance = given.astype(dtype)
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
    optimizer: AbstractOptimizer,
    layout: Layout,
    covariance: str,
    trace_rows: int,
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
    progress, surface, verdict = maximise(objective, optimizer, budget, tolerance, trace_rows)

    began = refusal.ok & jnp.isfinite(progress.best.loss)
    uncertainty = assess(objective, surface, covariance, began, began & verdict.ok)
    best = layout.snap(layout.assign(model, surface.values), uncertainty.at_boundary)
    estimates = jnp.where(began, best, layout.values(model))
    fitted = layout.assign(model, estimates)

    final = evaluate(fitted, data, method)
    status = first_failure(
        refusal,
        select(verdict == StatusCode.UNBOUNDED, verdict, final.status),
        verdict,
        uncertainty.status,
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
        iterations=progress.steps,
        method=method,
        observation_count=count,
        parameter_count=jnp.int32(layout.size) + final.implicit_parameters,
        trace=progress.trace,
        covariance=covariance,
        _plain_names=layout.names(),
    )
