"""The likelihood-ratio test, and the profile likelihood confidence interval that inverts it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy

from jaxssm._core.arguments import checked_data
from jaxssm._core.capabilities import AbstractMonteCarlo, AbstractProfiling
from jaxssm._core.evaluate import compiled_evaluation
from jaxssm._core.states import normal_quantile
from jaxssm._data.alignment import match
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values, as_float_array
from jaxssm._data.dates import holds_dates
from jaxssm._estimation.fit import plan_fit
from jaxssm._estimation.fit_program import compiled_fit
from jaxssm._estimation.fit_result import Fit, check_single_fit
from jaxssm._numerics.faults import FitWarning, warn
from jaxssm._parameters.constraints import Simplex
from jaxssm._parameters.layout import Block, layout_of

from .diagnostics import TestResult

_MOST_DOUBLINGS = 30


def _check_maximum(fit: Any, name: str) -> None:
    """Raise unless `fit` is one converged fit of an exact likelihood."""
    check_single_fit(fit, name)
    if not fit.converged:
        raise ValueError(f"`{name}` is not a maximum. {fit.status.message}")
    integrates = isinstance(fit.method, AbstractProfiling) and not fit.method.maximises_likelihood()
    if integrates or isinstance(fit.method, AbstractMonteCarlo):
        raise ValueError(
            f"Ratios need an exact likelihood, which {fit.method.title()} does not give."
        )


def likelihood_ratio_test(restricted: Fit, full: Fit, *, boundary: bool = False) -> TestResult:
    """The likelihood-ratio test (LRT) of a model against a larger one in which it is nested.

    Both must have been fitted to the same data. The statistic is twice the difference of their
    log-likelihoods, and is compared with a χ² distribution.

    Args:
        restricted: the fit of the smaller model, often the larger one with `fixed=`.
        full: the fit of the larger.
        boundary: whether one of the restrictions is on a boundary, such as a variance of zero.
            The reference law is then an equal mixture of χ² with `df` and `df - 1` degrees.

    Returns:
        A `TestResult` with the `statistic`, the number of restrictions `df`, and the `pvalue`.

    Raises:
        ValueError: if a fit has not converged or has no exact likelihood, or if the two are not
            comparable.

    References:
        Wilks (1938), "The large-sample distribution of the likelihood ratio for testing composite
        hypotheses".

        Self and Liang (1987), "Asymptotic properties of maximum likelihood estimators and
        likelihood ratio tests under nonstandard conditions".

    Examples:
        >>> flow = ssm.datasets.nile()
        >>> full = ssm.fit(ssm.LocalLevel(), flow)
        >>> constant = ssm.fit(ssm.LocalLevel(level_var=0.0), flow, fixed=["level_var"])
        >>> test = ssm.likelihood_ratio_test(constant, full, boundary=True)
        >>> print(f"{test.statistic:.1f}", test.df, test.pvalue < 1e-6)
        36.5 1 True
    """
    _check_maximum(restricted, "restricted")
    _check_maximum(full, "full")
    if all(holds_dates(fit.labels.index) for fit in (restricted, full)):
        problem, advice = "The fits are of different dates", "Fit both to the same data."
        match(restricted.labels.index, full.labels.index, problem, advice)
    df = len(full.names) - len(restricted.names)
    if df <= 0:
        raise ValueError(f"`full` must have more parameters than `restricted`, but has {df:+d}.")
    same_sample = restricted.observation_count == full.observation_count
    if not same_sample or full.parameter_count - restricted.parameter_count != df:
        raise ValueError(
            "The likelihoods are not comparable: the fits differ in their observations, their "
            "differencing or their diffuse states. Restrict the larger model with `fixed=`."
        )
    statistic = 2 * float(full.log_likelihood - restricted.log_likelihood)
    rounding = float(np.finfo(full.estimates.dtype).eps) ** 0.375
    if statistic < -rounding:
        raise ValueError(
            "`restricted` fits better than `full`. Either they are not nested, or `full` is a "
            "local maximum: fit it again from the restricted estimates."
        )
    if statistic <= rounding:
        return TestResult(0.0, df, 1.0)
    tails = [scipy.special.chdtrc(k, statistic) if k else 0 for k in (df, df - boundary)]
    return TestResult(statistic, df, float(np.mean(tails)))


def profile_interval(
    fit: Fit, data: AbstractData | Values, name: str, level: float = 0.95
) -> tuple[float, float]:
    """The profile likelihood confidence interval of one parameter.

    It holds the values that a likelihood-ratio test would not reject. Unlike the Wald interval of
    `conf_int`, it is asymmetric and stays in the parameter's range. It refits the other parameters
    at about twenty values, and warns if a refit fails or finds a higher likelihood than `fit`.

    Args:
        fit: a converged fit.
        data: the data that it was fitted to.
        name: one of `fit.names`, but not an entry of a covariance matrix, or of a lag polynomial
            with several coefficients.
        level: the confidence level.

    Returns:
        The lower and upper limits. If the likelihood never falls enough, the interval ends where
        the range does: at ±1 for a single AR or MA coefficient, and perhaps at infinity.

    References:
        Venzon and Moolgavkar (1988), "A method for computing profile-likelihood-based confidence
        intervals".

    Examples:
        >>> flow = ssm.datasets.nile()
        >>> fit = ssm.fit(ssm.LocalLevel(), flow)
        >>> [round(limit, -2) for limit in ssm.profile_interval(fit, flow, "level_var")]
        [300.0, 6000.0]
    """
    _check_maximum(fit, "fit")
    names = fit.names if name in fit.names else fit._plain_names
    if name not in names:
        raise ValueError(f"`name` must be one of {list(fit.names)}, but is {name!r}.")
    index, data = names.index(name), checked_data(fit.model, data)
    blocks = layout_of(fit.model, fit._fixed).blocks
    block, entry = [(block, int(i)) for block in blocks for i in block.index][index]
    _check_separable(block, entry, name)
    at_fit = compiled_evaluation(fit.model, data, fit.method)
    if not np.isclose(at_fit.log_likelihood, fit.log_likelihood):
        raise ValueError("`data` are not those that `fit` was fitted to.")
    refit = functools.partial(compiled_evaluation, method=fit.method)
    if len(names) > 1:
        fixed = [*fit._fixed, fit._plain_names[index]]
        _, request = plan_fit(fit.model, data, method=fit.method, fixed=fixed)
        refit = functools.partial(compiled_fit, request=request)
    leaves, structure = jax.tree.flatten(fit.model)
    best, others = np.asarray(leaves[block.position]), np.zeros(block.shape, bool)
    low, high = (float(ends.flat[entry]) for ends in block.constraint.bounds(block.shape))
    if isinstance(block.constraint, Simplex):
        # The other free probabilities of its row share what this one leaves, in proportion.
        others[np.unravel_index(entry, block.shape)[:-1]] = True
        others &= block.free
        high, others.flat[entry] = float(best[others].sum()), False
    doubtful = []

    def excess(value: float) -> float:
        """The square root of the likelihood-ratio statistic, less its critical value."""
        array = best.copy()
        array[others] = best[others] * (high - value) / max(best[others].sum(), 1e-300)
        array.flat[entry] = value
        leaves[block.position] = block.constraint.complete(as_float_array(array, name), block.free)
        found = refit(jax.tree.unflatten(structure, leaves), data)
        drop = float(fit.log_likelihood - found.log_likelihood)
        if drop < -1e-3 or (math.isfinite(drop) and not getattr(found, "converged", True)):
            doubtful.append(value)
        return math.sqrt(2 * min(max(drop, 0), 1e4)) - normal_quantile(level)

    estimate, stderr = float(fit.estimates[index]), math.sqrt(float(fit.cov[index, index]))
    step = 2 * stderr if 0 < stderr < math.inf else abs(estimate) / 2 or 1.0
    ends = _first_root(excess, estimate, -step, low), _first_root(excess, estimate, step, high)
    if doubtful:
        message = f"At {name} = {doubtful[0]:g} the refit failed or beat `fit`: doubt the interval."
        warn(message, FitWarning)
    return ends


def _check_separable(block: Block, entry: int, name: str) -> None:
    """Raise unless a refit can hold this entry while the rest of its array stays free."""
    free = block.free.copy()
    free.flat[entry] = False
    try:
        block.constraint.coordinates(free, block.path)
    except ValueError:
        raise ValueError(
            f"{name} has no profile interval, because its range depends on the other entries of "
            f"`{block.path}`. Use `fit.conf_int()` or `bootstrap`."
        ) from None


def _first_root(excess: Callable[[float], float], start: float, step: float, bound: float) -> float:
    """The first root on the way from `start` to `bound`, or `bound` if there is none.

    The step doubles until it brackets a root, which Brent's method then finds.
    """
    for _ in range(_MOST_DOUBLINGS):
        end = min(start + step, bound) if step > 0 else max(start + step, bound)
        if excess(end) > 0:
            root: Any = scipy.optimize.brentq(
                excess, start, end, xtol=1e-12 * abs(step), rtol=np.float64(1e-7)
            )
            return float(root)
        if end == bound:
            break
        start, step = end, 2 * step
    return bound
