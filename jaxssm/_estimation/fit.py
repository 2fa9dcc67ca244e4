"""Maximum likelihood estimation: the verb `fit`.

It checks its arguments, refits while an adaptive method asks for a finer grid, and warns. Each
single fit is the program in `fit_program.py`.
"""

import dataclasses
from typing import Any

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
from .options import Optimizer, Request, checked_request

_MOST_REFINEMENTS = 6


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
    """Estimate the parameters by maximum likelihood (MLE), with standard errors.

    It runs under `jit` and `vmap`, but cannot be differentiated. Outside a trace, a fit that fails
    or lacks some standard errors gives a `FitWarning`. Under one, read `fit.status`.

    Args:
        model: the starting values. Variances may be in the wrong units, and regression
            coefficients may be left out.
        data: a `Series`, a `Panel`, or an array that stands for a `Series`.
        method: how to compute the likelihood; by default, the model's own choice.
        optimizer: `LBFGS()`, the usual default, `Newton()`, `EM()`, `EMGradient()`, or any optax
            transformation, which sees the loss per observation in unconstrained coordinates of
            unit curvature.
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

    Returns:
        A `Fit`. It holds the fitted `model`, the p free `estimates` with their covariance `cov` of
        shape (p, p), and whether it `converged`. Its `summary()` is a table of them.

    Raises:
        ValueError: if the data hold no observation, or no parameter is free.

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
    model = checked_model(model)
    data = checked_data(model, data, lenient=holds_nothing(fixed))
    if not is_traced(data) and data.observation_count() == 0:
        raise ValueError("`data` has no observations: every value is missing.")
    model, request = checked_request(
        model, data, method, optimizer, fixed, covariance, max_steps, tolerance, trace
    )
    result = _fit_with_refinement(model, data, request)
    if trace and not is_traced(result):
        rows = int(result.iterations) + 1
        cut = jax.tree.map(lambda x: jax.device_put(np.asarray(x)[:rows]), result.trace)
        result = dataclasses.replace(result, trace=cut)
    names = request.layout.names(model._axis_names(data))
    attach(result, data.labels.replace(parameters=names))
    if not is_traced(result) and int(result.status.code) != StatusCode.OK:
        raise_if_invalid(result.status, model)
        warn(" ".join(fit_notes(result)), FitWarning)
    return result


def plan_fit(model: Model, data: AbstractData, **options: Any) -> tuple[Model, Request]:
    """The starting model and the checked options that `fit` would use, without fitting."""
    defaults = fit.__kwdefaults__ or {}
    if unknown := sorted(options.keys() - defaults.keys()):
        raise TypeError(f"`{unknown[0]}` is not an option of `fit`, which has {list(defaults)}.")
    return checked_request(model, data, **defaults | options)


def _fit_with_refinement(model: Model, data: AbstractData, request: Request) -> Fit[Model]:
    """Fit, and fit again for as long as the method finds its sizes too small at the optimum."""
    if not isinstance(request.method, AbstractAdaptive):
        return compiled_fit(model, data, request)
    method = request.method.pilot(model, data)
    for _ in range(_MOST_REFINEMENTS):
        result = compiled_fit(model, data, dataclasses.replace(request, method=method))
        if is_traced(result):
            break
        finer = request.method.refined(method, result.model, data)
        if finer is None:
            break
        model, method = result.model, finer
    return result  # pyright: ignore[reportPossiblyUnboundVariable]
