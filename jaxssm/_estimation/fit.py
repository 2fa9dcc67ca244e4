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
    checked_data,
    checked_method,
    checked_model,
    evaluate,
    in_one_dtype,
    raise_if_invalid,
)
from .._core.data import AbstractData
from .._core.interfaces import AbstractMethod, AbstractModel
from .._core.labels import attach
from .._core.parameters import Fixed, Layout
from .._core.status import FitWarning, StatusCode, first_failure, status_if, warn
from .._report.summary import COVARIANCES, fit_notes
from .derivatives import free_layout
from .em import EM, AfterEM, EMGradient
from .objective import Objective
from .optimizers import LBFGS, AbstractOptimizer, Newton, Optax
from .result import Fit, Model
from .search import default_tolerance, maximise
from .stochastic import DEFAULT_TOLERANCE, maximise_stochastically
from .uncertainty import assess

Optimizer = AbstractOptimizer | optax.GradientTransformation

_MOST_REFINEMENTS = 6
_STOCHASTIC_DEFAULT = Optax(optax.sgd(0.5))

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
            default it is 2e-12 in float64 and 6e-6 in float32. With `Particle` it is the
            expected loss from Monte Carlo error, by default 0.01.
        trace: whether to keep the likelihood and the estimates of every step, as `Fit.trace`.

    >>> fit = ssm.fit(ssm.LocalLevel(), ssm.datasets.nile())
    >>> print(f"{fit.model.noise_var:.0f} ± {fit.stderr.noise_var:.0f}")
    15099 ± 3146
    """
    model = checked_model(model)
    data = checked_data(model, data)
    if not is_traced(data) and data.observation_count() == 0:
        raise ValueError("`data` has no observations: every value is missing.")
    model, request = plan_fit(
        model, data, method, optimizer, fixed, covariance, max_steps, tolerance, trace
    )
    result = fit_with_refinement(model, data, request)
    if is_traced(result):
        return result
    if trace:
        rows = int(result.iterations) + 1
        cut = jax.tree.map(lambda x: jnp.asarray(np.asarray(x)[:rows]), result.trace)
        result = dataclasses.replace(result, trace=cut)
    names = request.layout.names(model.axis_names(data))
    attach(result, dataclasses.replace(data.labels, parameters=names))
    if int(result.status.code) != StatusCode.OK:
        raise_if_invalid(result.status, model)
        warn(" ".join(fit_notes(result)), FitWarning)
    return result


class Request(eqx.Module):
    """The checked options of a fit."""

    method: AbstractMethod
    optimizer: AbstractOptimizer
    layout: Layout = eqx.field(static=True)
    covariance: str = eqx.field(static=True)
    trace_rows: int = eqx.field(static=True)
    max_steps: Int[Array, ""]
    tolerance: Scalar


def plan_fit(
    model: Model,
    data: AbstractData,
    method: AbstractMethod | None = None,
    optimizer: Optimizer | None = None,
    fixed: Fixed = (),
    covariance: str = "observed",
    max_steps: int = 1000,
    tolerance: float | None = None,
    trace: bool = False,
) -> tuple[Model, Request]:
    """The starting model with every parameter in place, and the options of `fit`, checked."""
    method, model = checked_method(model, method), model.sized_for(data)
    layout = free_layout(model, data, fixed)
    check_choice(
        "covariance", covariance, ("observed",) if method.stochastic else tuple(COVARIANCES)
    )
    dtype = common_dtype((model, data))
    if tolerance is None:
        tolerance = DEFAULT_TOLERANCE if method.stochastic else default_tolerance(dtype)
    limits = _checked_limits(max_steps, tolerance, dtype)
    rows = check_count("max_steps", max_steps, 0) + 1 if trace else 0
    chosen = _checked_optimizer(optimizer, model, method)
    if isinstance(chosen, EM | EMGradient) or covariance == "recursive":
        method = method.with_q()
    _warn_once_of_float32(dtype)
    return model, Request(method, chosen, layout, covariance, rows, *limits)


def fit_with_refinement(model: Model, data: AbstractData, request: Request) -> Fit[Model]:
    """Fit, and fit again for as long as the method finds its sizes too small at the optimum."""
    method = request.method.pilot(model, data)
    for _ in range(_MOST_REFINEMENTS):
        result = fit_once(model, data, dataclasses.replace(request, method=method))
        if is_traced(result):
            break
        finer = request.method.refined(method, result.model, data)
        if finer is None:
            break
        model, method = result.model, finer
    return result  # pyright: ignore[reportPossiblyUnboundVariable]


def _checked_optimizer(
    optimizer: Optimizer | None, model: AbstractModel, method: AbstractMethod
) -> AbstractOptimizer:
    if isinstance(optimizer, optax.GradientTransformation):
        return Optax(optimizer)
    if method.stochastic:
        if optimizer is not None:
            raise TypeError(
                f"The likelihood of {type(method).__name__} is noisy, so `optimizer` must be left "
                f"out or be an optax transformation such as optax.sgd(0.5), but is {optimizer!r}."
            )
        return _STOCHASTIC_DEFAULT
    if optimizer is None:
        return EM() if model.prefers_em else LBFGS()
    if not isinstance(optimizer, AbstractOptimizer):
        raise TypeError(
            "`optimizer` must be LBFGS(), Newton(), EM(), EMGradient() or an optax transformation "
            f"such as optax.adam(0.05), but is {optimizer!r}."
        )
    warms = isinstance(optimizer, LBFGS | Newton) and model.prefers_em
    return AfterEM(optimizer) if warms else optimizer  # pyright: ignore[reportArgumentType]


def _checked_limits(max_steps: Values, tolerance: Values, dtype: np.dtype) -> tuple[Values, Values]:
    """The limits as arrays, so that changing them compiles nothing."""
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
def fit_once(model: Model, data: AbstractData, request: Request) -> Fit[Model]:
    """The compiled fit, with a method whose sizes are all set."""
    arrays, rest = eqx.partition(in_one_dtype(model, data, request.method), eqx.is_inexact_array)
    model, data, method = eqx.combine(_undifferentiated(arrays), rest)
    layout, covariance, optimizer = request.layout, request.covariance, request.optimizer
    objective = Objective(model, data, method, layout)
    count = data.observation_count()
    refusal = first_failure(
        argument_status(model, data), status_if(count == 0, StatusCode.NO_OBSERVATIONS)
    )
    budget = jnp.where(refusal.ok, request.max_steps, 0).astype(jnp.int32)
    limits, noise = (budget, request.tolerance, request.trace_rows), ()
    if method.stochastic:
        assert isinstance(optimizer, Optax)
        outcome, *noise = maximise_stochastically(objective, optimizer.transformation, *limits)
    else:
        outcome = maximise(objective, optimizer, *limits)
    progress, surface, verdict = outcome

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
        *noise,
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
        observation_count=count - final.conditioned,
        parameter_count=jnp.int32(layout.size) + final.implicit_parameters,
        trace=progress.trace,
        covariance=covariance,
        _plain_names=layout.names(),
        _fixed=layout.held(model),
    )
