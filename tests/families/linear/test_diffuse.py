"""The diffuse start where it is hard: nearly collinear, without noise, or never resolved."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm._families.linear.kernels.diffuse_least_squares import triangular_inverse
from jaxssm._families.linear.kernels.initial import Belief
from tests.dense import finite_difference, long_posterior, random_case
from tests.lowering import conditions_in_scans, lowered_for_accelerators

slow = pytest.mark.slow
KALMAN, ROOT, PARALLEL = ssm.Kalman(), ssm.SquareRootKalman(), ssm.ParallelKalman()
PERIODS = (12, 24, 52, 96, 168, 365)
KEY = jax.random.key(0)


def daily(steps, gaps=0.0):
    """A trend and a yearly season, on daily data."""
    t, rng = np.arange(800), np.random.default_rng(1)
    y = 10 + 0.005 * t + 3 * np.sin(2 * np.pi * t / 365) + np.cos(4 * np.pi * t / 365)
    y += np.cumsum(0.05 * rng.normal(size=800)) + 0.5 * rng.normal(size=800)
    return np.where(rng.random(800) < gaps, np.nan, y)[:steps]


def waves(period, harmonics, trend=True):
    """The matrices of a structural model, so that all periods share one compiled program."""
    variances = {"noise_var": 0.25, "level_var": 0.0025, "seasonal_var": 1e-5}
    slope_var = 1e-8 if trend else None
    return ssm.Structural(
        trend, period, harmonics=harmonics, slope_var=slope_var, **variances
    ).system()


def until(y, steps):
    return np.where(np.arange(len(y)) < steps, y, np.nan)


def assert_same_law(mean, cov, expected_mean, expected_cov, tolerance=1e-6):
    """Equal to within a small part of a standard deviation."""
    std = np.sqrt(np.diagonal(expected_cov, axis1=-2, axis2=-1))
    scale = std[..., :, None] * std[..., None, :]
    assert_allclose(np.asarray(mean) / std, expected_mean / std, rtol=0, atol=tolerance)
    assert_allclose(np.asarray(cov) / scale, expected_cov / scale, rtol=0, atol=tolerance)


def check_smoother(model, y, method, expected):
    states = ssm.smooth(model, y, method=method)
    assert_allclose(states.log_likelihood, expected[0], rtol=0, atol=1e-8)
    assert_same_law(states.mean, states.cov, *expected[1:])


def check_filter(model, y, method):
    states = ssm.filter(model, y, method=method)
    for steps in (70, len(y) - 1):
        _, mean, cov = long_posterior(model, until(y[: steps + 1], steps))
        assert_same_law(states.mean[steps - 1], states.cov[steps - 1], mean[-2], cov[-2])
        assert_same_law(
            states.predicted_mean[steps], states.predicted_cov[steps], mean[-1], cov[-1]
        )


def check_forecast(model, y, method):
    log_likelihood, mean, cov = long_posterior(model, np.r_[y, np.full(20, np.nan)])
    ahead, loading = ssm.forecast(model, y, 20, method=method), np.asarray(model.observation)[None]
    cov = loading @ cov[-20:] @ loading.T + float(model.observation_cov)
    assert_same_law(ahead.mean, ahead.cov, mean[-20:] @ loading.T, cov)
    assert_allclose(ssm.log_likelihood(model, y, method=method), log_likelihood, rtol=0, atol=1e-8)


def check_draw(model, y, method):
    # A draw is the smoothed mean, plus the smoother's error on data simulated from the model.
    made = ssm.simulate(model, jax.random.split(KEY, 1)[0], y)
    shift = long_posterior(model, y - np.ravel(made.data.y))[1]
    path = ssm.sample_states(model, y, KEY, draws=1, method=method)[0]
    assert_allclose(path, made.states + shift, rtol=0, atol=1e-7)


@pytest.mark.parametrize(("period", "gaps"), [(365, 0), (365, 0.2), (52, 0.2)])
def test_slow_waves_equal_the_dense_calculation(period, gaps):
    model, y = waves(period, 4), daily(250, gaps)
    check_smoother(model, y, KALMAN, long_posterior(model, y))
    check_filter(model, y, KALMAN)


@slow
@pytest.mark.parametrize("trend", [False, True])
@pytest.mark.parametrize("harmonics", [1, 2, 3, 4])
def test_every_method_smooths_every_season(harmonics, trend):
    for period in PERIODS:
        for gaps in (0, 0.2):
            model, y = waves(period, harmonics, trend), daily(250, gaps)
            expected = long_posterior(model, y)
            for method in (KALMAN, ROOT, PARALLEL):
                check_smoother(model, y, method, expected)


@slow
@pytest.mark.parametrize("method", [KALMAN, ROOT, PARALLEL], ids=str)
@pytest.mark.parametrize("check", [check_filter, check_forecast, check_draw])
def test_every_verb_survives_four_harmonics_and_a_trend(check, method):
    for period in PERIODS:
        for gaps in (0, 0.2):
            check(waves(period, 4), daily(250, gaps), method)


def test_the_filter_gives_an_infinite_variance_until_it_can_give_the_right_one():
    model, y = waves(365, 4), daily(250)
    states = ssm.filter(model, y)
    finite = np.isfinite(states.std)
    first = np.argmax(finite.any(axis=1))
    assert 10 < first < 60
    assert finite[first:].all()
    _, mean, cov = long_posterior(model, y[: first + 1])
    assert_same_law(states.mean[first], states.cov[first], mean[-1], cov[-1])


def test_a_series_too_short_for_the_precision_is_flagged():
    with pytest.warns(ssm.AccuracyWarning, match="hardly tell the diffuse states apart"):
        ssm.smooth(waves(365, 4), until(daily(250), 15))


@pytest.mark.parametrize("stop", [3, 12, 30, 100])
def test_a_filter_goes_on_exactly_from_any_step(stop):
    model, y = waves(365, 4), daily(250)
    # Leading gaps stand for a short first part, so that the shapes stay the same.
    first = np.r_[np.full(250 - stop, np.nan), y[:stop]]
    log_likelihood, mean, cov = long_posterior(model, np.r_[first, y[stop:]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssm.AccuracyWarning)
        earlier = ssm.filter(model, first)
    later = ssm.filter(model, np.r_[y[stop:], np.full(stop, np.nan)], start=earlier)
    assert jax.tree.structure(later._origin) == jax.tree.structure(earlier._origin)
    assert_allclose(later.log_likelihood, log_likelihood, rtol=0, atol=1e-8)
    assert_same_law(later.mean[249 - stop], later.cov[249 - stop], mean[-1], cov[-1], 1e-8)
    assert np.isfinite(later.std[0]).all() == (stop == 100)


@slow
def test_a_scan_can_carry_the_filter_one_step_at_a_time():
    model, y = waves(365, 4), daily(250, 0.2)

    @jax.jit
    def online(y):
        def step(states, value):
            return ssm.filter(model, value[None], start=states), None

        return jax.lax.scan(step, ssm.filter(model, y[:1]), y[1:])[0]

    states, (log_likelihood, mean, cov) = online(y), long_posterior(model, y)
    assert states.status.ok
    assert_allclose(states.log_likelihood, log_likelihood, rtol=0, atol=1e-8)
    assert_same_law(states.mean[0], states.cov[0], mean[-1], cov[-1], 1e-8)


def trend(values):
    """A local linear trend, whose matrices are traced like those of any `LinearGaussian`."""
    return ssm.LinearGaussian(
        transition=[[1, 1], [0, 1]],
        transition_cov=values[1:],
        observation=[1, 0],
        observation_cov=values[0],
    )


@slow
def test_a_filter_goes_on_from_a_saved_mean_covariance_and_spread():
    model, y = trend(jnp.array([2.0, 0.5, 0.1])), daily(8)
    earlier = ssm.filter(model, y[:1])
    saved = Belief(jnp.array([y[0], 0]), jnp.diag(jnp.array([2.0, 0])), jnp.diag(jnp.arange(2.0)))
    origin = dataclasses.replace(earlier._origin, state=saved)
    later = ssm.filter(model, y[1:], start=dataclasses.replace(earlier, _origin=origin))
    log_likelihood, mean, cov = long_posterior(model, y)
    assert_allclose(later.log_likelihood, log_likelihood, rtol=1e-12)
    assert_same_law(later.mean[-1], later.cov[-1], mean[-1], cov[-1], 1e-10)


@slow
def test_a_unit_can_join_a_panel_saved_as_means_covariances_and_spreads():
    model, y = ssm.LocalLevel(1.0, 2.0), pd.DataFrame(daily(9).reshape(3, 3), index=list("abc"))
    y.iloc[2, 0] = np.nan
    earlier = ssm.filter(model, ssm.Panel(y.iloc[:2, :1]))
    saved = Belief(earlier.mean[:, -1], earlier.cov[:, -1], jnp.zeros((2, 1, 1)))
    object.__setattr__(earlier, "_origin", dataclasses.replace(earlier._origin, state=saved))
    later = ssm.filter(model, ssm.Panel(y.iloc[:, 1:]), start=earlier)
    whole = ssm.filter(model, ssm.Panel(y))
    assert_allclose(later.mean, whole.mean[:, 1:])
    assert_allclose(later.log_likelihood, whole.log_likelihood)


def two_derivatives(function):
    def both(point):
        value, gradient = jax.value_and_grad(function)(point)
        return gradient, (value, gradient)

    return jax.jit(jax.jacfwd(both, has_aux=True))


def test_derivatives_hold_at_and_near_variances_of_zero():
    y = daily(12)
    first, second = np.diff(np.eye(11), axis=0), np.diff(np.eye(12), 2, axis=0)

    def of_differences(values):
        cov = (
            values[0] * (second @ second.T) + values[1] * (first @ first.T) + values[2] * np.eye(10)
        )
        density = jax.scipy.stats.multivariate_normal.logpdf(second @ y, jnp.zeros(10), cov)
        return density - np.log(2 * np.pi)

    ours = two_derivatives(lambda values: ssm.log_likelihood(trend(values), y))
    theirs = two_derivatives(of_differences)
    for point in ([0, 0, 1], [1e-20, 1e-22, 1], [0, 1, 0], [1, 0, 0], [1e-40, 1e-30, 1e-30]):
        found, expected = (jax.tree.leaves(f(jnp.array(point, float))) for f in (ours, theirs))
        for actual, value in zip(found, expected, strict=True):
            assert_allclose(actual, value, rtol=1e-9)


@slow
def test_confounded_levels_act_as_one_level_and_stay_diffuse():
    y = daily(12)

    def two(values):
        return ssm.LinearGaussian(
            transition=np.eye(2), transition_cov=0.3, observation=values, observation_cov=1.0
        )

    def one(values):
        loading = jnp.linalg.norm(values)
        return ssm.LinearGaussian(
            transition=1.0, transition_cov=0.3, observation=loading, observation_cov=1.0
        )

    point = jnp.array([0.6, 1.1])
    found, expected = (
        jax.tree.leaves(two_derivatives(lambda x, m=build: ssm.log_likelihood(m(x), y))(point))
        for build in (two, one)
    )
    for actual, value in zip(found, expected, strict=True):
        assert_allclose(actual, value, rtol=1e-10)
    assert (
        ssm.smooth(two(point), y).cov == np.array([[np.inf, -np.inf], [-np.inf, np.inf]])[None]
    ).all()
    assert_allclose(ssm.residuals(two(point), y), ssm.residuals(one(point), y), rtol=1e-10)
    assert_allclose(*(ssm.forecast(build(point), y, 2).cov for build in (two, one)), rtol=1e-10)


@slow
def test_each_step_has_the_score_that_the_quick_recursion_gives_it():
    y, values = daily(30, 0.2), jnp.array([0.3, 0.2, 0.1])

    def terms(build):
        return jax.jit(
            jax.jacfwd(
                lambda x: (KALMAN.evaluate(build(x), ssm.Series(y)).terms,) * 2, has_aux=True
            )
        )(values)

    def traced(x):
        return jax.tree.map(lambda leaf: leaf + 0 * x[0], trend(x))

    for actual, expected in zip(terms(traced), terms(trend), strict=True):
        assert_allclose(actual, expected, rtol=0, atol=1e-11)


@slow
def test_filtered_moments_are_differentiable():
    case = random_case(4, d=2, q=1, diffuse=2, gaps=0.2)

    @jax.jit
    def summary(values):
        model = dataclasses.replace(case.model(), transition=values.reshape(2, 2))
        states = ssm.filter(model, case.y)
        return states.mean[4:].sum() + states.std[4:].sum()

    point = case.transition[0].ravel()
    assert_allclose(jax.grad(summary)(point), finite_difference(summary, point), 1e-6, 1e-8)


@slow
@pytest.mark.parametrize("method", [KALMAN, ROOT, PARALLEL], ids=str)
@pytest.mark.parametrize("verb", [ssm.filter, ssm.smooth])
def test_gradients_on_a_panel_lower_for_accelerators(verb, method):
    def summary(model, y):
        states = verb(model, ssm.Panel(y), method=method)
        return states.log_likelihood + states.mean.sum() + states.cov[:, -1].sum()

    arguments = jax.tree.map(np.float32, (waves(12, 1), np.stack([daily(20), daily(20, 0.3)])))
    lowered = lowered_for_accelerators(jax.value_and_grad(summary), *arguments)
    assert lowered.out_info[0].dtype == np.float32
    assert conditions_in_scans(lowered) == []


@slow
def test_each_unit_of_a_panel_resolves_its_own_diffuse_states():
    model, y = waves(365, 4), np.stack([daily(250), daily(250, 0.3), until(daily(250), 2)])
    states = ssm.filter(model, ssm.Panel(y))
    for unit in range(2):
        _, mean, cov = long_posterior(model, y[unit])
        assert_same_law(states.mean[unit, -1], states.cov[unit, -1], mean[-1], cov[-1])
    assert np.isinf(states.std[2]).all()


def test_the_hand_written_inverse_has_the_derivatives_of_an_inverse():
    point = jnp.array([[2.0, 0.5], [0.0, 0.7]])
    ours, plain = (
        jax.jit(jax.hessian(lambda x, f=f: f(jnp.triu(x))))(point)
        for f in (triangular_inverse, jnp.linalg.inv)
    )
    assert_allclose(ours, plain, atol=1e-12)


@slow
@pytest.mark.parametrize("method", [KALMAN, ROOT], ids=str)
def test_a_model_without_any_noise_is_settled_by_its_first_observations(method):
    variances = dict.fromkeys(("noise_var", "level_var", "slope_var", "seasonal_var"), 0.0)
    model, level = ssm.Structural(True, 6, **variances), 2 + 0.3 * np.arange(48)
    states = ssm.smooth(model, level + np.tile([1, 2, 3, -1, -2, -3], 8), method=method)
    transition, loading = (np.asarray(x) for x in model.system().arrays()[:4:3])
    design = np.vstack([loading @ np.linalg.matrix_power(transition, t) for t in range(7)])
    assert_allclose(states.log_likelihood, -3.5 * np.log(2 * np.pi) - np.linalg.slogdet(design)[1])
    assert_allclose(states.mean[:, 0], level)
    assert_allclose(states.cov, 0, atol=1e-10)


@slow
def test_states_that_are_both_diffuse_keep_their_finite_covariance():
    model = ssm.LinearGaussian(
        transition=[[0.6, 0.8], [-0.8, 0.6]],
        transition_cov=[[2, 1], [1, 2]],
        observation=[1, 0],
        observation_cov=1.0,
    )
    states = ssm.filter(model, np.full(2, np.nan))
    assert_allclose(states.cov[1], [[np.inf, 1], [1, np.inf]])


@slow
def test_an_explosive_state_without_noise_does_not_overflow():
    model = ssm.LinearGaussian(
        transition=np.diag([2.0, 1.0]), transition_cov=0.0, observation=[1, 1], observation_cov=1.0
    )
    y = np.random.default_rng(0).normal(size=1500)
    # The same regression, with the first state measured at the last step.
    design = np.column_stack([2.0 ** np.arange(-1499, 1), np.ones(1500)])
    log_det = np.linalg.slogdet(design.T @ design)[1] + 2 * 1499 * np.log(2)
    expected = -(1500 * np.log(2 * np.pi) + log_det + np.linalg.lstsq(design, y)[1][0]) / 2
    assert_allclose(ssm.log_likelihood(model, y), expected, rtol=1e-12)


@slow
def test_a_converged_covariance_leaves_a_diffuse_likelihood_as_it_is():
    y = daily(800)
    y[500] = np.nan
    model = ssm.Structural(seasonal=8, trigonometric=True, noise_var=0.1, seasonal_var=1.0)
    assert_allclose(ssm.log_likelihood(model, y), long_posterior(model.system(), y)[0], rtol=1e-11)
    y[:300] = np.nan
    arima = ssm.ARIMA((1, 1, 0), (0, 1, 0, 7), ar=0.5)
    assert_allclose(ssm.log_likelihood(arima, y), ssm.smooth(arima, y).log_likelihood, rtol=1e-11)


@slow
@pytest.mark.parametrize("method", [KALMAN, ROOT], ids=str)
def test_yearly_waves_in_float32(method):
    y = daily(800)
    expected = long_posterior(waves(365, 2), y)
    with jax.enable_x64(False):
        states = ssm.smooth(waves(365, 2), y, method=method)
    assert_allclose(states.log_likelihood, expected[0], rtol=1e-5)
    assert_same_law(states.mean, states.cov, *expected[1:], 1e-2)


@slow
@pytest.mark.optimised
def test_a_fit_of_weekly_carbon_dioxide_is_a_maximum_of_the_dense_likelihood():
    y = sm.datasets.co2.load().data.co2.to_numpy()[:520]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*On a boundary", ssm.FitWarning)
        fit = ssm.fit(ssm.Structural(trend=True, seasonal=52, harmonics=3), y)
    assert fit.converged
    assert_allclose(fit.log_likelihood, long_posterior(fit.model.system(), y)[0], rtol=1e-10)
    for factor in (0.97, 1.03):
        for moved in np.asarray(fit.estimates) * factor ** np.eye(4):
            model = jax.tree.unflatten(jax.tree.structure(fit.model), list(jnp.asarray(moved)))
            assert long_posterior(model.system(), y)[0] <= fit.log_likelihood + 1e-8
