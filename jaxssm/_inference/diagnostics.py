"""Residual diagnostics: the standardised one-step prediction errors should be white noise.

The tests are those of Ljung and Box (1978) for serial correlation, of Jarque and Bera (1980) for
normality, and an F test for heteroskedasticity.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxssm._core.arguments import prepare
from jaxssm._core.capabilities import AbstractPredicting
from jaxssm._core.evaluate import report
from jaxssm._core.method import AbstractMethod
from jaxssm._core.model import AbstractModel
from jaxssm._core.predictions import one_step_predictions, own_residuals
from jaxssm._core.shared_programs import Form, Task, in_shared_form
from jaxssm._core.status import Status
from jaxssm._data.alignment import back_to_users_order
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values
from jaxssm._data.labels import AbstractLabelled, attach
from jaxssm._data.series import as_data
from jaxssm._data.to_frame import moments_frame
from jaxssm._io.text_table import Summary, number, summary
from jaxssm._numerics.arrays import is_traced, take
from jaxssm._numerics.faults import check_count

_FEWEST_RESIDUALS = 8
_TITLES = ("Serial correlation (Ljung-Box)", "Normality (Jarque-Bera)", "Heteroskedasticity (F)")


class TestResult(NamedTuple):
    """The result of a hypothesis test. In `Diagnostics`, each field has an entry for each series.

    Attributes:
        statistic: the test statistic.
        df: its degrees of freedom.
        pvalue: the probability of a statistic at least as extreme, if the null hypothesis holds.
    """

    statistic: Any
    df: Any
    pvalue: Any


def residuals(
    model: AbstractModel, data: AbstractData | Values, *, method: AbstractMethod | None = None
) -> Float[Array, "*units T q"]:
    """The standardised residuals: one-step prediction errors (innovations) of unit variance.

    Each series is predicted from the past and from the series before it in the same row. If the
    model is right, the residuals are independent standard normals.

    A hidden Markov model gives pseudo-residuals: the normal quantile of the predictive distribution
    function at each observation. For counts it is taken in the middle of its jump there.

    Args:
        model: the parameter values, usually `fit.model`.
        data: a `Series`, a `Panel`, or an array that stands for a `Series`.
        method: one that gives residuals; by default, the model's own choice.

    Returns:
        An array in the shape of `y`, (T, q) or (units, T, q). An entry is NaN if it is missing, or
        if its prediction is still diffuse or has no variance.

    References:
        Durbin and Koopman (2012), "Time series analysis by state space methods", section 2.12.

        Zucchini, MacDonald and Langrock (2016), "Hidden Markov models for time series", chapter 6.

    Examples:
        >>> ssm.residuals(ssm.LocalLevel(2.0, 1.0), [1.0, 3.0]).tolist()
        [[nan], [1.0]]
    """
    given = as_data(data)
    model, data, method = prepare(model, given, method)

    def run(form: Form) -> tuple[tuple[Array, Status], Status]:
        if not isinstance(form.method, AbstractPredicting):
            found = own_residuals(*form[:3], effort=form.effort)
            return found, found[1]
        predicted, errors = one_step_predictions(*form[:3], effort=form.effort)
        return (errors, predicted.status), predicted.status

    verb = "forecast" if isinstance(method, AbstractPredicting) else "residuals"
    task = Task.for_states(verb, stands_in=True)
    (errors, status), form = in_shared_form(run, model, data, method, task)
    report(status, model, data.labels)
    return take(form.cut(errors, data), back_to_users_order(data, given), -1)


class Diagnostics(AbstractLabelled):
    """Residuals, and three tests of them. A test has an entry for each series; a panel is pooled.

    Attributes:
        residuals: the standardised residuals, as `residuals` returns them.
        autocorrelations: their sample autocorrelations (ACF) from lag 1, of shape (lags, q).
        serial_correlation: the Ljung-Box portmanteau test. Its `df` is the number of lags.
        normality: the Jarque-Bera test of skewness and kurtosis.
        heteroskedasticity: a two-sided F test of the sum of squares in the last third of the
            residuals, divided by that in the first third.
    """

    residuals: Float[Array, "*units T q"]
    autocorrelations: Float[np.ndarray, "lags q"]
    _tests: tuple[tuple[np.ndarray, ...], ...]

    serial_correlation = property(lambda self: TestResult(*self._tests[0]))
    normality = property(lambda self: TestResult(*self._tests[1]))
    heteroskedasticity = property(lambda self: TestResult(*self._tests[2]))

    def summary(self) -> Summary:
        """A table of the three tests.

        Returns:
            Text, which a notebook shows as a table, with a row for each test of each series.
        """
        count, table = self.residuals.shape[-1], [["", "statistic", "df", "p-value"]]
        for i, name in enumerate(self.labels.y or [f"series {i}" for i in range(count)]):
            for title, (statistic, df, pvalue) in zip(_TITLES, self._tests, strict=True):
                label = f"{title}, {name}" if count > 1 else title
                table.append([label, number(statistic[i], 4), f"{df[i]:.0f}", f"{pvalue[i]:.3f}"])
        return summary("Tests of the standardised residuals", [], table, [])

    def to_frame(self) -> Any:
        """The residuals as a pandas table.

        Returns:
            A `DataFrame` on the index of the data.
        """
        return moments_frame({"residual": self.residuals}, self.labels)

    def __repr__(self) -> str:
        names = ("serial_correlation", "normality", "heteroskedasticity")
        tests = (f"{name}={np.round(getattr(self, name).pvalue, 3)}" for name in names)
        return f"Diagnostics(p-values: {', '.join(tests)})"


def diagnostics(
    model: AbstractModel,
    data: AbstractData | Values,
    *,
    lags: int | None = None,
    method: AbstractMethod | None = None,
) -> Diagnostics:
    """Test the residuals for serial correlation, non-normality and a changing variance.

    These are the Ljung-Box test, the Jarque-Bera test and an F test for heteroskedasticity. The
    p-values take the parameters as known, which makes them too large for a fitted model.

    Args:
        model: the parameter values, usually `fit.model`.
        data: a `Series`, a `Panel`, or an array that stands for a `Series`.
        lags: for the Ljung-Box test; by default 10, or a fifth of the steps if that is fewer.
        method: one that gives residuals; by default, the model's own choice.

    Returns:
        A `Diagnostics`, with the residuals and a `TestResult` for each test. Its `summary()` is a
        table of them.

    Raises:
        ValueError: if a series has fewer than 8 residuals, or no more than `lags`.

    References:
        Ljung and Box (1978), "On a measure of lack of fit in time series models".

        Jarque and Bera (1980), "Efficient tests for normality, homoscedasticity and serial
        independence of regression residuals".

        Durbin and Koopman (2012), "Time series analysis by state space methods", section 2.12.

    Examples:
        >>> checks = ssm.diagnostics(ssm.LocalLevel(1469.1, 15099.0), ssm.datasets.nile(), lags=9)
        >>> print(checks.serial_correlation.statistic.round(2))
        [8.84]
    """
    data = as_data(data)
    errors = residuals(model, data, method=method)
    if is_traced(errors):
        raise TypeError("`diagnostics` cannot be traced. `residuals` can.")
    *_, steps, count = errors.shape
    lags = max(min(10, steps // 5), 1) if lags is None else check_count("lags", lags)
    columns = np.moveaxis(np.asarray(errors, float).reshape(-1, steps, count), -1, 0)
    fewest = np.isfinite(columns).sum(axis=(1, 2)).min()
    if fewest < max(_FEWEST_RESIDUALS, lags + 1) or lags >= steps:
        raise ValueError(
            f"A series has {fewest} residuals in {steps} steps: too few to test {lags} lag(s)."
        )
    correlations, *tests = zip(*(_test_series(column, lags) for column in columns), strict=True)
    by_test = tuple(tuple(np.array(test).T) for test in tests)
    result = Diagnostics(errors, np.array(correlations).T, by_test)
    return attach(result, data.labels.replace(states=data.labels.y))


def _test_series(
    errors: Float[np.ndarray, "units T"], lags: int
) -> tuple[np.ndarray, TestResult, TestResult, TestResult]:
    """The autocorrelations and the three tests of one series, pooled over the units."""
    # The values are put in order of time, so that the thirds of a panel are early and late.
    values = errors.T[np.isfinite(errors.T)]
    n, centred = len(values), errors - values.mean()
    products = [centred[:, lag:] * centred[:, :-lag] for lag in range(1, lags + 1)]
    correlations = np.array([np.nansum(x) for x in products]) / np.nansum(centred**2)
    pairs = np.array([max(np.isfinite(x).sum(), 1) for x in products])
    ljung_box = n * (n + 2) * np.sum(correlations**2 / pairs)

    scores = (values - values.mean()) / values.std()
    jarque_bera = n / 6 * (np.mean(scores**3) ** 2 + (np.mean(scores**4) - 3) ** 2 / 4)

    third = round(n / 3)
    ratio = np.sum(values[-third:] ** 2) / np.sum(values[:third] ** 2)
    return (
        correlations,
        TestResult(ljung_box, lags, scipy.special.chdtrc(lags, ljung_box)),
        TestResult(jarque_bera, 2, scipy.special.chdtrc(2, jarque_bera)),
        TestResult(ratio, third, 2 * scipy.special.fdtr(third, third, min(ratio, 1 / ratio))),
    )
