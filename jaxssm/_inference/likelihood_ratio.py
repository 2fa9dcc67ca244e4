"""The likelihood-ratio test, and what it needs of the likelihoods that it compares."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from jaxssm._core.capabilities import AbstractMonteCarlo, integrates_coefficients
from jaxssm._core.method import AbstractMethod
from jaxssm._data.alignment import match
from jaxssm._data.dates import holds_dates
from jaxssm._estimation.fit_result import Fit, check_single_fit

from .diagnostics import TestResult


def check_maximum(fit: Any, name: str) -> None:
    """Raise unless `fit` is one converged fit of an exact likelihood."""
    check_single_fit(fit, name)
    if not fit.converged:
        raise ValueError(f"`{name}` is not a maximum. {fit.status.message}")
    check_exact(fit.method)
    check_unpenalised(fit.log_prior)


def check_unpenalised(log_prior: Any) -> None:
    """Raise if a fit has a prior, since its likelihood is then not at a maximum."""
    if log_prior is not None:
        raise ValueError("Ratios and profiles need a maximum likelihood fit, without `log_prior`.")


def check_exact(method: AbstractMethod) -> None:
    """Raise if the likelihood of `method` is random, or has had its coefficients integrated out."""
    if integrates_coefficients(method) or isinstance(method, AbstractMonteCarlo):
        raise ValueError(f"Ratios need an exact likelihood, which {method.title()} does not give.")


class Sample(NamedTuple):
    """What a likelihood covers, and the unknowns in it. Two that are compared must agree in all."""

    observations: int
    diffuse_states: int
    fixed_effects: int

    @staticmethod
    def of(fit: Fit) -> "Sample":
        """That of one finished fit."""
        unknowns = int(fit.parameter_count) - len(fit.names)
        effects = unknowns if fit.model._has_fixed_effects() else 0
        return Sample(int(fit.observation_count), unknowns - effects, effects)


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
            comparable. Also if `full` has the lower likelihood, which shows that it has missed a
            maximum.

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
    check_maximum(restricted, "restricted")
    check_maximum(full, "full")
    if all(holds_dates(fit.labels.index) for fit in (restricted, full)):
        problem, advice = "The fits are of different dates", "Fit both to the same data."
        match(restricted.labels.index, full.labels.index, problem, advice)
    df = len(full.names) - len(restricted.names)
    if df <= 0:
        raise ValueError(f"`full` must have more parameters than `restricted`, but has {df:+d}.")
    if Sample.of(restricted) != Sample.of(full):
        raise ValueError(
            "The likelihoods are not comparable: the fits differ in their observations, their "
            "differencing, their diffuse states or their fixed effects. Restrict the larger model "
            "with `fixed=`."
        )
    statistic = 2 * float(full.log_likelihood - restricted.log_likelihood)
    rounding = float(np.finfo(full.estimates.dtype).eps) ** 0.375
    if statistic < -rounding:
        raise ValueError(
            f"`restricted` fits better than `full`, by {-statistic / 2:.3g} in log-likelihood. If "
            "they are nested, a maximum was missed, and `full` is only a local maximum. Fit it "
            "again with `starts=12` or more, or from the restricted estimates."
        )
    if statistic <= rounding:
        return TestResult(0.0, df, 1.0)
    tails = [scipy.special.chdtrc(k, statistic) if k else 0 for k in (df, df - boundary)]
    return TestResult(statistic, df, float(np.mean(tails)))
