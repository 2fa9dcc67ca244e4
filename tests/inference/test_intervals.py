"""Transformed and profile intervals against closed forms, and their coverage in a study."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit, logit, xlogy
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxssm as ssm
from jaxssm._estimation.intervals import transformed_limits
from tests.compiling import nothing_compiles

pytestmark = [pytest.mark.any_compiler, pytest.mark.filterwarnings("ignore:The maximum is on")]
slow = pytest.mark.slow

KEY, Z, SIGNS = jax.random.key(0), scipy.stats.norm.ppf(0.975), np.array([-1, 1])
COUNTS = np.array([6, 3, 0, 11])
ROWS = np.column_stack([np.repeat(range(4), COUNTS), np.random.default_rng(0).normal(5, 2, 20)])


@given(st.floats(1e-6, 1 - 1e-6), st.floats(1e-9, 20), st.floats(1e-8, 1e8))
def test_limits_are_those_of_the_logit_and_the_logarithm(share, width, units):
    def limits(margin, low, high):
        return transformed_limits(np, *units * np.c_[[share, margin, low, high]])[0] / units

    with np.errstate(all="ignore"):
        on_logits = limits(width * share * (1 - share), 0, 1)
        assert_allclose(on_logits, expit(logit(share) + width * SIGNS), rtol=1e-7)
        assert_allclose(limits(width * share, 0, np.inf), share * np.exp(width * SIGNS), rtol=1e-7)
        mirrored = 1 - (1 - share) * np.exp(-width * SIGNS)
        assert_allclose(limits(width * (1 - share), -np.inf, 1), mirrored, rtol=1e-7, atol=1e-9)
        assert_allclose(limits(width, -np.inf, np.inf), share + width * SIGNS, atol=1e-12)
        assert_allclose(limits(np.inf, 0, 1), [0, 1])
        assert np.isnan(limits(np.nan, 0, 1)).all()


class Sample(ssm.AbstractMixture):
    """A category and an independent normal value, so that every interval has a closed form."""

    shares: jax.Array = ssm.simplex(default=[0.25] * 4)
    mean: float = ssm.real(default=0.0)
    var: float = ssm.positive(default=1.0)

    def complete_log_density(self, unit):
        normal = jax.scipy.stats.norm.logpdf(unit.y[1], self.mean, self.var**0.5)
        return (jnp.log(self.shares[unit.y[0].astype(int)]) + normal)[None]


def roots(statistic, low, best, high):
    """Where a likelihood-ratio statistic reaches its critical value, or else the range ends."""

    def excess(x):
        return statistic(x) - Z**2

    return [scipy.optimize.brentq(excess, best, x) if excess(x) > 0 else x for x in (low, high)]


def binomial_interval(count, total):
    def value(share):
        return xlogy(count, share) + xlogy(total - count, 1 - share)

    return roots(lambda x: 2 * (value(count / total) - value(x)), 1e-300, count / total, 1 - 1e-12)


def test_both_kinds_equal_their_closed_forms_and_the_summary_prints_the_transformed():
    fit, (mean, var) = ssm.fit(Sample(), ROWS), (ROWS[:, 1].mean(), ROWS[:, 1].var())
    on_variance = var * np.exp(Z * SIGNS * (2 / 20) ** 0.5)
    assert_allclose(fit.conf_int(kind="transformed")[3:], [fit.conf_int()[3], on_variance])
    rows = {line.split()[0]: line.split()[1:] for line in fit.summary().splitlines()}
    assert rows["Intervals:"][0] == "transformed"
    assert_allclose(np.array(rows["var"][4:], float), on_variance, rtol=1e-5)
    assert rows["var"][2:4] == ["-", "-"] != rows["mean"][2:4]
    assert_allclose(fit.to_frame(kind="transformed").loc["var"].iloc[2:], on_variance)
    with pytest.raises(ValueError, match="profile_interval"):
        fit.conf_int(kind="profile")

    expected = [
        *(binomial_interval(count, 20) for count in COUNTS[:3]),
        mean + SIGNS * (var * np.expm1(Z**2 / 20)) ** 0.5,
        roots(lambda x: 20 * (var / x - 1 - np.log(var / x)), var / 10, var, 10 * var),
    ]
    assert_allclose(ssm.profile_interval(fit, ROWS), expected, rtol=1e-5, atol=1e-12)
    with nothing_compiles():
        assert_allclose(ssm.profile_interval(fit, ROWS, "var"), expected[-1], rtol=1e-5)


@slow
def test_a_fixed_probability_narrows_the_range_of_the_others_in_a_batch_too():
    model, options = Sample([0.2, 0.5, 0.1, 0.2]), {"fixed": ["shares[1]", "shares[2]"]}
    fit = ssm.fit(model, ROWS, **options)
    assert_allclose(
        ssm.profile_interval(fit, ROWS)[0], 0.4 * np.array(binomial_interval(6, 17)), 1e-5
    )
    expected = 0.4 * expit(np.log(6 / 11) + Z * SIGNS * (1 / 6 + 1 / 11) ** 0.5)
    batch = ssm.fit_batch(model, [ssm.Series(ROWS)] * 2, **options)
    jitted = jax.jit(lambda fit: fit.conf_int(kind="transformed"))(batch)
    for limits in (batch.conf_int(kind="transformed"), jitted):
        assert_allclose(limits[:, 0], [expected] * 2, rtol=1e-6)


@slow
def test_regression_coefficients_have_the_intervals_of_least_squares_unless_collinear():
    rng = np.random.default_rng(0)
    inputs = {
        "time": 1.7e9 + 60 * np.arange(40.0),
        "price": rng.normal(size=40),
        "one": np.ones(40),
    }
    y = 0.3 * inputs["price"] + rng.normal(size=40)
    data = ssm.Series(y, inputs=inputs)
    with pytest.warns(ssm.FitWarning, match="Not identified"):
        fit = ssm.fit(ssm.Regression(ssm.FixedEffects()), data)
    columns = np.column_stack([x - x.mean() for x in list(inputs.values())[:2]])
    slopes, (squares,), *_ = np.linalg.lstsq(columns, y - y.mean())
    margins = np.sqrt(np.diag(np.linalg.inv(columns.T @ columns)) * squares * np.expm1(Z**2 / 40))
    expected = [*(slopes[:, None] + margins[:, None] * SIGNS[None]), np.inf * SIGNS]
    assert_allclose(ssm.profile_interval(fit, data)[1:], expected, rtol=1e-5)


@slow
def test_parameters_that_only_add_have_the_whole_line():
    class Sum(ssm.AbstractMixture):
        a: float = ssm.real(default=1.0)
        b: float = ssm.real(default=0.0)

        def complete_log_density(self, unit):
            return jax.scipy.stats.norm.logpdf(unit.y, self.a + self.b, 2)

    with pytest.warns(ssm.FitWarning, match="Not identified"):
        fit = ssm.fit(Sum(), ROWS[:, 1])
    assert_allclose(ssm.profile_interval(fit, ROWS[:, 1]), [np.inf * SIGNS] * 2)


@slow
def test_entries_of_a_lag_polynomial_have_the_intervals_of_refits_by_statsmodels():
    y = np.diff(np.log(ssm.datasets.us_macro()["gdp"][:100])) * 100
    fit = ssm.fit(ssm.ARIMA((2, 0, 0)), y - y.mean())
    peer = SARIMAX(y - y.mean(), order=(2, 0, 0), enforce_stationarity=False)
    peer.initialize_stationary()
    peer.loglikelihood_burn = 0
    for name, ends in zip(peer.param_names, ssm.profile_interval(fit, y - y.mean()), strict=True):
        values = [peer.fit_constrained({name: float(x)}, disp=False).llf for x in ends]
        assert_allclose(2 * (fit.log_likelihood - np.array(values)), Z**2, rtol=1e-4)


@slow
def test_a_profile_that_rises_above_the_fit_says_that_a_maximum_was_missed():
    class Cauchy(ssm.AbstractMixture):
        centre: float = ssm.real(default=-2.3)

        def complete_log_density(self, unit):
            return jax.scipy.stats.cauchy.logpdf(unit.y, self.centre)

    y = [-2.6, -2.5, -2.4, 2.4, 2.5, 2.55, 2.6]
    with pytest.warns(ssm.FitWarning, match="a maximum was missed"):
        ssm.profile_interval(ssm.fit(Cauchy(), y), y, level=0.999)


@slow
@pytest.mark.filterwarnings("ignore:Fitting in float32")
def test_float32_accepts_data_whose_log_likelihood_is_near_zero():
    flow = np.asarray(ssm.datasets.nile().y)
    expected = ssm.profile_interval(ssm.fit(ssm.LocalLevel(), flow), flow)
    with jax.enable_x64(False):
        y = (0.0016638313 * flow).astype(np.float32)
        found = ssm.profile_interval(ssm.fit(ssm.LocalLevel(), y), y)
    assert_allclose(np.asarray(found) / 0.0016638313**2, expected, rtol=0.01)


@slow
def test_a_study_reports_the_coverage_of_each_kind():
    model = ssm.LocalLevel(0.1, 1.0)
    study = ssm.study(model, KEY, 40, replicates=1000, profile_level=0.95)
    data = ssm.simulate(model, jax.random.fold_in(KEY, 3), 40).data
    alone = ssm.profile_interval(ssm.fit(model, data), data)
    assert_allclose(study.intervals("profile")[3], alone, rtol=1e-5)
    for kind in ("wald", "transformed", "profile"):
        lower, upper = study.intervals(kind)[:, 0].T
        covers = ((lower <= 0.1) & (upper >= 0.1))[~np.isnan(lower)]
        assert_allclose(study.coverage_of(kind).level_var, covers.mean())
        row = study.to_frame(kind=kind).loc["level_var"]
        assert_allclose(
            row[["coverage", "coverage_error"]], [covers.mean(), scipy.stats.sem(covers)]
        )
        assert (abs(covers.mean() - 0.95) < 4 * 0.007) == (kind != "wald")
    on_boundary = int(study.fits.at_boundary[:, 0].sum())
    assert f"{on_boundary} for level_var" in " ".join(study.summary(kind="transformed").split())
    with pytest.raises(ValueError, match=r"profile_level=0\.9`"):
        study.coverage_of("profile", 0.9)


@slow
def test_profiles_run_in_the_plan_for_accelerators():
    fit = ssm.fit(Sample(), ROWS)
    with ssm.execution_plan("accelerator"):
        found = ssm.profile_interval(fit, ROWS)
    assert_allclose(found, ssm.profile_interval(fit, ROWS), rtol=1e-6)
