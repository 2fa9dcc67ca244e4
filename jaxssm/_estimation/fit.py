"""Maximum likelihood estimation: the verb `fit`.

It checks its arguments, refits while an adaptive method asks for a finer grid, and warns. Each
single fit is the program in `fit_program.py`.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxssm._core.arguments import checked_data, checked_model, holds_nothing
from jaxssm._core.capabilities import AbstractAdaptive
from jaxssm._core.evaluate import raise_if_invalid
from jaxssm._core.method import AbstractMethod
from jaxssm._core.status import StatusCode
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values
from jaxssm._data.labels import attach
from jaxssm._numerics.arrays import is_traced
from jaxssm._numerics.faults import FitWarning, warn
from jaxssm._parameters.layout import Fixed

from .fit_program import compiled_fit
from .fit_result import Fit, Model, fit_notes
from .optimize.rival import SAME_MAXIMUM
from .options import Optimizer, Request, checked_request, first_start_alone, pathwise_request
from .prior import LogPrior

_MOST_REFINEMENTS = 5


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
    starts: int | None = None,
    log_prior: LogPrior | None = None,
) -> Fit[Model]:
    """Estimate the parameters by maximum likelihood (MLE), with standard errors.

    It runs under `jit` and `vmap`. Outside a trace, a fit that fails or lacks some standard errors
    gives a `FitWarning`. Under one, read `fit.status`. The estimates and the likelihood can be
    differentiated with respect to the data and the fixed parameters, unless the likelihood is
    random. It forms the Hessian, so for thousands of parameters use `train`.

    Args:
        model: the starting values. Variances may be in the wrong units, and regression
            coefficients may be left out.
        data: a `Series`, a `Panel`, or an array that stands for a `Series`.
        method: how to compute the likelihood; by default, the model's own choice.
        optimizer: `LBFGS()`, the usual default, `Newton()`, `EM()`, `EMGradient()`, or any optax
            transformation, which sees the loss per observation in unconstrained coordinates of
            unit curvature. With `Particle` it is an optax transformation or `IteratedFiltering()`,
            which is the default for a simulator without derivatives.
        fixed: the parameters to hold at their values in `model`; see `parameter_names`.
        covariance: the estimator of the covariance matrix. `"observed"` is the inverse of the
            observed Fisher information, and `"recursive"` is the same by `recursive_inverse`.
            `"outer"` is the inverse of the outer product of the scores (OPG, or BHHH).
            `"sandwich"` gives the robust standard errors of Huber and White, which allow for a
            misspecified model (quasi-maximum likelihood), and are clustered by unit for a panel.
        max_steps: the most steps to take.
        tolerance: stop when a Newton step would raise the log-likelihood by less than this. By
            default it is 2e-12 in float64 and 6e-6 in float32. With `Particle` it is the
            expected loss from Monte Carlo error, by default 0.01.
        trace: whether to keep the likelihood and the estimates of every step, as `Fit.trace`.
        starts: how many starting points to try; by default the model's own number, which is 1
            unless its states are discrete. The first is `model`, so more starts never do worse. The
            others are spread over the parameter space, and are the same in every call.
        log_prior: a smooth function of the model, which is added to the log-likelihood to give a
            penalised or maximum a posteriori (MAP) estimate. The standard errors include its
            curvature. The reported likelihood and the information criteria leave it out.

    Returns:
        A `Fit`. It holds the fitted `model`, the p free `estimates` with their covariance `cov` of
        shape (p, p), and whether it `converged`. Its `summary()` is a table of them.

    Raises:
        ValueError: if the data hold no observation, no parameter is free, or the Hessian would not
            fit in memory.

    References:
        Berndt, Hall, Hall and Hausman (1974), "Estimation and inference in nonlinear structural
        models".

        Huber (1967), "The behavior of maximum likelihood estimates under nonstandard conditions".

        White (1982), "Maximum likelihood estimation of misspecified models".

    Examples:
        >>> fit = ssm.fit(ssm.LocalLevel(), ssm.datasets.nile())
        >>> print(f"{fit.model.noise_var:.0f} ± {fit.stderr.noise_var:.0f}")
        15099 ± 3146
    """
    model, data = checked_pair(model, data, fixed)
    options = (method, optimizer, fixed, covariance, max_steps, tolerance, trace, starts, log_prior)
    model, request = checked_request(model, data, *options)
    result = planned_fit(model, data, request)
    if not is_traced(result) and int(result.status.code) != StatusCode.OK:
        warn(" ".join(fit_notes(result)), FitWarning)
    return result


def planned_fit(model: Model, data: AbstractData, request: Request) -> Fit[Model]:
    """The labelled fit of arguments that have been checked. It gives no warning."""
    adapts = isinstance(request.method, AbstractAdaptive)
    result = (_adaptive_fit if adapts else compiled_fit)(model, data, request)
    if not is_traced(result) and int(result.status.code) == StatusCode.MOVING_SUPPORT:
        pathwise = pathwise_request(model, data, request)
        result = result if pathwise is None else compiled_fit(model, data, pathwise)
    if request.trace_rows and not is_traced(result):
        rows = int(result.iterations) + 1
        cut = jax.tree.map(lambda x: jax.device_put(np.asarray(x)[:rows]), result.trace)
        result = dataclasses.replace(result, trace=cut)
    names = request.layout.names(model._axis_names(data))
    attach(result, data.labels.replace(parameters=names))
    if not is_traced(result):
        raise_if_invalid(result.status, model)
    return result


def checked_pair(
    model: Model, data: AbstractData | Values, fixed: Fixed
) -> tuple[Model, AbstractData]:
    """The model and the data of a fit, checked and converted."""
    model = checked_model(model)
    data = checked_data(model, data, lenient=holds_nothing(fixed), pack=True)
    if not is_traced(data) and data.observation_count() == 0:
        raise ValueError("`data` has no observations: every value is missing.")
    return model, data


def plan_fit(model: Model, data: AbstractData, **options: Any) -> tuple[Model, Request]:
    """The starting model and the checked options that `fit` would use, without fitting."""
    defaults = fit.__kwdefaults__ or {}
    if unknown := sorted(options.keys() - defaults.keys()):
        raise TypeError(f"`{unknown[0]}` is not an option of `fit`, which has {list(defaults)}.")
    return checked_request(model, data, **defaults | options)


def _adaptive_fit(model: Model, data: AbstractData, request: Request) -> Fit[Model]:
    """A fit by a method that chooses its sizes. Further starts wait until those are set."""
    asked: Any = request.method
    one = request if request.starts is None else first_start_alone(request)
    first, model, method = _refined_fit(model, data, one, asked.pilot(model, data))
    if request.starts is None:
        return first
    best = compiled_fit(model, data, dataclasses.replace(request, method=method))
    if is_traced(best) or (finer := asked.refined(method, best.model, data)) is None:
        return best
    last = _refined_fit(best.model, data, one, finer)[0]
    if last.converged and not last._height() < first._height() - SAME_MAXIMUM:
        return dataclasses.replace(last, starts=best.starts)
    # The better maximum was an error of the coarser sizes.
    return eqx.tree_at(lambda fit: fit.starts.count, first, jax.device_put(request.starts))


def _refined_fit(
    model: Model, data: AbstractData, request: Request, method: AbstractMethod
) -> tuple[Fit[Model], Model, AbstractMethod]:
    """Fit, and fit again for as long as the method finds its sizes too small at the optimum.

    The results are the last fit, and the start and the method that it had.
    """
    asked: Any = request.method
    result = compiled_fit(model, data, dataclasses.replace(request, method=method))
    for _ in range(_MOST_REFINEMENTS):
        if is_traced(result) or (finer := asked.refined(method, result.model, data)) is None:
            break
        model, method = result.model, finer
        result = compiled_fit(model, data, dataclasses.replace(request, method=method))
    return result, model, method
