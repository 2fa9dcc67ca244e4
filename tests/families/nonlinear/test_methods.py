"""Approximate methods, against the exact answers of linear models."""

import equinox as eqx
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm._numerics.random import normals, threefry, words
from jaxssm._numerics.resampling import systematic
from tests.dense import model_b, random_case
from tests.monte_carlo import KEY, assert_centred, replicates

GRID = ssm.Grid(-9.0, 9.0, 90)
AR = model_b(transition=0.7, observation_cov=0.5, initial=ssm.Stationary())
Y = np.asarray(ssm.simulate(AR, KEY, ssm.Series(np.where(np.arange(30) == 4, np.nan, 0))).data.y)
FIXED = ["observation"]


@pytest.mark.parametrize("seed", range(3))
def test_systematic_resampling_gives_each_particle_its_share_to_within_one(seed):
    weights = np.random.default_rng(seed).dirichlet(np.full(50, 0.2))
    counts = np.bincount(systematic(jax.random.key(seed), jnp.asarray(weights), 80), minlength=50)
    assert np.all(np.abs(counts - 80 * weights) < 1)


def test_the_fused_generator_is_jaxs_threefry_and_its_normals_are_normal():
    key, counter = jnp.array([7, 11], jnp.uint32), jnp.arange(20, dtype=jnp.uint32)
    ours = jnp.concatenate(jax.jit(threefry)(key, counter[:10], counter[10:]))
    assert (ours == jax.extend.random.threefry_2x32(key, counter)).all()
    radial, turn = ((np.array(bits) + 0.5) / 2**32 for bits in words(KEY, 50_000))
    expected = np.sqrt(-2 * np.log(radial)) * np.sin(np.pi * (turn - 0.5))
    for dtype, tolerance in ((np.float32, 1e-4), (np.float64, 1e-14)):
        draws = jax.jit(normals, static_argnums=(1, 2))(KEY, (50_000,), dtype)
        assert_allclose(draws, expected, atol=tolerance, rtol=0)
        assert scipy.stats.kstest(draws, "norm").pvalue > 1e-3


@pytest.mark.parametrize("method", [ssm.Extended(), ssm.Unscented()], ids=repr)
def test_gaussian_filters_are_exact_for_a_linear_model(method):
    case = random_case(0, d=2, q=2, gaps=0.3, varying=True)
    log_likelihood, mean, cov, _ = case.posterior()
    states = ssm.smooth(case.model(), case.y, method=method)
    assert_allclose(states.log_likelihood, log_likelihood)
    assert_allclose(states.mean, mean, atol=1e-10)
    assert_allclose(states.cov, cov, atol=1e-10)


class Square(ssm.AbstractStateSpace):
    def initial_law(self):
        return ssm.Gaussian(1.0, 0.5)

    def transition_law(self, x, step):
        return ssm.Gaussian(x, step.dt)

    def observation_law(self, x, step):
        return ssm.Gaussian(x**2, 0.1)


def test_the_unscented_filter_has_the_moments_of_a_square_and_the_extended_its_tangent():
    data, future = ssm.Series([np.nan], times=[0.0]), {"times": [0.25]}
    exact = ssm.forecast(Square(), data, 1, future=future, method=ssm.Unscented())
    assert_allclose([exact.mean[0, 0], exact.cov[0, 0, 0]], [1.75, 4 * 0.75 + 2 * 0.75**2 + 0.1])
    tangent = ssm.forecast(Square(), data, 1, future=future, method=ssm.Extended())
    assert_allclose([tangent.mean[0, 0], tangent.cov[0, 0, 0]], [1, 4 * 0.75 + 0.1])
    with pytest.warns(ssm.AccuracyWarning, match="learns nothing"):
        ssm.filter(ssm.StochasticVolatility(), Y, method=ssm.Unscented())


@pytest.mark.slow
def test_a_grid_reproduces_the_kalman_filter_and_its_derivatives():
    exact, states = ssm.smooth(AR, Y), ssm.smooth(AR, Y, method=GRID)
    assert_allclose(states.log_likelihood, exact.log_likelihood, rtol=1e-11)
    assert_allclose(states.mean, exact.mean, atol=1e-10)
    assert_allclose(states.cov, exact.cov, atol=1e-10)
    assert_allclose(states.interval(0.9), exact.interval(0.9), atol=1e-3)
    for kind in ("observed", "complete"):
        expected = ssm.information(AR, Y, kind=kind)
        assert_allclose(ssm.information(AR, Y, kind=kind, method=GRID), expected, 1e-8, 1e-8)
    ahead = ssm.forecast(AR, Y, 2, method=GRID)
    assert_allclose(ahead.interval(), ssm.forecast(AR, Y, 2).interval(), atol=1e-8)


@pytest.mark.parametrize(
    ("ends", "message", "finite"),
    [
        ((-1, 1), "too narrow", True),
        ((-35, 35), "too coarse", True),
        ((-200, 200), "too coarse", False),
    ],
)
def test_a_poor_grid_says_so(ends, message, finite):
    with pytest.warns(ssm.AccuracyWarning, match=message):
        assert np.isfinite(ssm.log_likelihood(AR, Y, method=ssm.Grid(*ends, 90))) == finite


@pytest.mark.slow
def test_particles_estimate_the_likelihood_and_the_smoothed_moments_of_a_panel():
    panel = ssm.Panel([Y, Y[:20] / 2])
    exact, runs = ssm.smooth(AR, panel), replicates(lambda m: ssm.smooth(AR, panel, method=m))
    assert_centred(np.exp(runs.log_likelihood - exact.log_likelihood), 1)
    assert_centred(runs.mean, exact.mean)
    assert_centred(runs.cov, exact.cov)
    # Backward simulation keeps the early states diverse, where ancestry alone would not.
    assert np.mean([len(np.unique(draws[0, 0])) for draws in runs.draws]) > 300


@pytest.mark.optimised
@pytest.mark.slow
def test_the_gradient_and_hessian_are_consistent_for_the_score_and_information():
    def derivatives(method):
        gradient = jax.grad(ssm.log_likelihood)(AR, Y, method=method)
        return gradient.transition_cov, ssm.information(AR, Y, method=method, fixed=FIXED)

    slopes, informations = replicates(derivatives, particles=4000)
    assert_centred(slopes, jax.grad(ssm.log_likelihood)(AR, Y).transition_cov)
    assert np.std(slopes) < 0.2
    assert_centred(informations, ssm.information(AR, Y, fixed=FIXED))


@pytest.mark.optimised
@pytest.mark.slow
def test_a_particle_fit_comes_near_the_exact_one_with_its_standard_errors():
    y = ssm.simulate(AR, KEY, 100).data.y
    fixed = ["observation", "observation_cov"]
    exact = ssm.fit(AR, y, fixed=fixed)
    start = model_b(
        transition=0.0, transition_cov=30.0, observation_cov=0.5, initial=ssm.Stationary()
    )
    fit = ssm.fit(start, y, method=ssm.Particle(KEY, 1000), fixed=fixed)
    errors = np.sqrt(np.diag(exact.cov))
    assert fit.converged
    assert np.all(np.abs(fit.estimates - exact.estimates) < 0.3 * errors)
    assert_allclose(np.sqrt(np.diag(fit.cov)), errors, rtol=0.1)


@pytest.mark.optimised
@pytest.mark.slow
def test_particle_standard_errors_are_seldom_off_by_a_quarter_without_a_warning():
    fixed = ["transition", "observation", "observation_cov"]

    @jax.jit
    def outcome(truth, y, key):
        fit = ssm.fit(truth, y, method=ssm.Particle(key, 40), fixed=fixed)
        ratio = jnp.sqrt(fit.cov * ssm.information(fit.model, y, fixed=fixed))[0, 0]
        return fit.status == ssm.StatusCode.NOISY_INFORMATION, abs(ratio - 1) < 0.25

    outcomes = []
    for noise in (0.1, 3.0, 10.0):
        truth = model_b(
            transition=0.97, transition_cov=0.1, observation_cov=noise, initial=ssm.Stationary()
        )
        y = ssm.simulate(truth, KEY, 100).data.y
        outcomes += [outcome(truth, y, jax.random.key(seed)) for seed in range(30)]
    assert all(close and not warned for warned, close in outcomes[:30])
    warned, close = np.transpose(outcomes[30:])
    # The warning is set at two deviations, which one fit in twenty passes.
    assert np.sum(~warned & ~close) <= scipy.stats.binom.ppf(0.99, len(warned), 0.05)
    assert warned[:30].mean() < 0.5 < warned[30:].mean()


class Guided(ssm.AbstractStateSpace):
    """A random walk under precise observations, with the optimal proposal."""

    def initial_law(self):
        return ssm.Gaussian(0.0, 1.0)

    def transition_law(self, x, step):
        return ssm.Gaussian(x, 1.0)

    def observation_law(self, x, step):
        return ssm.Gaussian(x, 0.01)

    def proposal_law(self, x, y, step):
        return ssm.Gaussian((0.01 * x + y) / 1.01, 0.01 / 1.01)


def test_a_proposal_keeps_the_estimate_unbiased_and_cuts_its_noise():
    runs = replicates(lambda method: ssm.log_likelihood(Guided(), Y, method=method))
    assert_centred(np.exp(runs - ssm.log_likelihood(model_b(observation_cov=0.01), Y)), 1)
    assert np.std(runs) < 0.3


class Counts(ssm.AbstractStateSpace):
    """A network moves the state by Student-t steps, and two Poisson series see it."""

    network: eqx.nn.MLP

    def initial_law(self):
        return dist.Normal(0.0, 0.5)

    def transition_law(self, x, step):
        return dist.StudentT(30.0, jnp.tanh(self.network(x)) + step.state_inputs, 0.4)

    def observation_law(self, x, step):
        return dist.Poisson(jnp.exp(x) * jnp.array([1.0, 3.0]))


@pytest.mark.slow
def test_numpyro_laws_and_a_network_agree_with_the_grid():
    model = Counts(eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=KEY))
    gaps = np.where(np.random.default_rng(0).random((15, 2)) < 0.3, np.nan, 0)
    data = ssm.simulate(model, KEY, ssm.Series(gaps, state_inputs=np.linspace(0, 1, 15))).data

    def value_and_slope(method):
        value, slopes = eqx.filter_value_and_grad(ssm.log_likelihood)(model, data, method=method)
        return value, slopes.network.layers[1].bias

    exact, slope = eqx.filter_jit(value_and_slope)(ssm.Grid(-5.0, 6.0, 150))
    values, slopes = replicates(value_and_slope)
    assert_centred(np.exp(values - exact), 1)
    assert_centred(slopes, slope)


class Boxed(Square):
    def observation_law(self, x, step):
        return dist.Uniform(x - 1, x + 1, validate_args=True)


def test_a_collapse_names_its_step_and_leaves_other_members_alone():
    y, method = jnp.array([[1.0, 1.2, 0.8], [1.0, 90.0, 0.8]]), ssm.Particle(KEY, 200)
    both = jax.vmap(lambda y: ssm.filter(Boxed(), y, method=method))(y)
    assert_allclose(both.mean[0], ssm.filter(Boxed(), y[0], method=method).mean)
    assert both.log_likelihood[1] == -np.inf
    with pytest.warns(ssm.AccuracyWarning, match="collapsed at step 1"):
        ssm.filter(Boxed(), y[1], method=method)


@pytest.mark.optimised
@pytest.mark.slow
def test_forecasts_and_draws_follow_the_exact_laws():
    exact = ssm.forecast(AR, Y, 2)
    ahead = ssm.forecast(AR, Y, 2, method=ssm.Particle(KEY, 20_000))
    assert_allclose(ahead.interval(0.8), exact.interval(0.8), atol=5 * 1.7 * 1.6 / np.sqrt(10_000))
    states = ssm.smooth(AR, Y)
    spread = np.sqrt(states.cov[4] + states.cov[5] - 2 * states.lag_cov[4])[0, 0]
    for method in (ssm.Particle(KEY, 20_000), ssm.Grid(-9.0, 9.0, 900), None):
        paths = ssm.sample_states(AR, Y, KEY, draws=500, method=method)[..., 0]
        change = paths[:, 5] - paths[:, 4] - (states.mean[5] - states.mean[4])
        assert scipy.stats.kstest(change / spread, "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    "method", [ssm.Particle(KEY, 200), GRID, ssm.Extended()], ids=lambda x: x.title()
)
def test_a_filter_goes_on_from_where_it_stopped(method):
    model = ssm.TanhModel()
    whole = ssm.filter(model, Y[:8], method=method)
    rest = ssm.filter(model, Y[4:8], method=method, start=ssm.filter(model, Y[:4], method=method))
    assert_allclose(rest.mean, whole.mean[4:], rtol=1e-9)
    assert_allclose(rest.log_likelihood, whole.log_likelihood, rtol=1e-12)


def varying(rows):
    gains, loadings = np.array([[0.0, 0.9, 0.4, -0.8, 0.6, 1.1], [1.0, 2.0, 0.5, 1.5, -1.0, 0.2]])
    return model_b(transition=gains[rows, None, None], observation=loadings[rows, None, None])


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (ssm.Extended(), 1e-10),
        pytest.param(ssm.Unscented(), 1e-10, marks=pytest.mark.slow),
        pytest.param(GRID, 1e-8, marks=pytest.mark.slow),
        pytest.param(ssm.Particle(KEY, 20_000), 5 / np.sqrt(10_000), marks=pytest.mark.slow),
    ],
    ids=["Extended", "Unscented", "Grid", "Particle"],
)
def test_a_time_varying_model_covers_only_the_steps_of_a_continued_filter(method, tolerance):
    mean, variance, total, means = 0.0, 1.0, 0.0, []
    whole, y = varying(slice(None)), Y[5:11, 0]
    for k, (gain, loading) in enumerate(np.hstack([whole.transition, whole.observation])[..., 0]):
        if k > 0:
            mean, variance = gain * mean, gain**2 * variance + 1
        spread, error = loading**2 * variance + 1, y[k] - loading * mean
        total += scipy.stats.norm.logpdf(error, 0, np.sqrt(spread))
        mean, variance = mean + variance * loading * error / spread, variance / spread
        means.append(mean)
    start = ssm.filter(varying(slice(3)), y[:3], method=method)
    rest = ssm.filter(varying(slice(3, None)), y[3:], method=method, start=start)
    assert_allclose(rest.mean[:, 0], means[3:], atol=tolerance)
    assert_allclose(rest.log_likelihood, total, atol=tolerance)


@pytest.mark.parametrize(
    "method", [ssm.Extended(), pytest.param(ssm.Unscented(), marks=pytest.mark.slow)], ids=repr
)
def test_a_gaussian_filter_in_float32_is_right_or_says_that_precision_was_lost(method):
    def smoothed(prior_var):
        model = ssm.LinearGaussian(
            transition=[[1, 1], [0, 1]],
            transition_cov=0.01 * np.array([[1 / 3, 0.5], [0.5, 1]]),
            observation=[1, 0],
            observation_cov=0.01,
            initial=ssm.Gaussian(np.zeros(2), prior_var),
        )
        return ssm.smooth(model, 5.0 + np.arange(30), method=method)

    with jax.enable_x64(False):
        # The value is that of the inverse of the precision matrix of all the states.
        assert_allclose(smoothed(100.0).std[0, 0], 0.087, rtol=0.01)
        for prior_var in (1e4, 1e6, 1e12):
            with pytest.warns(ssm.AccuracyWarning, match="Rounding may have spoilt"):
                smoothed(prior_var)


class Paired(Square):
    def observation_law(self, x, step):
        return dist.MultivariateNormal(jnp.concatenate([x, x]), jnp.eye(2))


@pytest.mark.parametrize(
    "method",
    [ssm.Particle(KEY, 200), pytest.param(GRID, marks=pytest.mark.slow)],
    ids=lambda x: x.title(),
)
def test_a_partly_missing_row_under_a_joint_law_is_named_as_the_cause(method):
    y = np.array([[1.0, 0.5], [np.nan, np.nan], [0.3, 0.8]])
    assert np.isfinite(ssm.log_likelihood(Paired(), y, method=method))
    y[2, 0] = np.nan
    with pytest.warns(ssm.AccuracyWarning, match="partly missing at step 2"):
        assert ssm.log_likelihood(Paired(), y, method=method) == -np.inf


class Many(Square):
    rate: float = ssm.real(default=0.5)

    def initial_law(self):
        return ssm.Gaussian(jnp.zeros(20), 1.0)

    def transition_law(self, x, step):
        return ssm.Gaussian(self.rate * x, 1.0)

    def observation_law(self, x, step):
        return ssm.Gaussian(x.sum(), 1.0)


@pytest.mark.parametrize("verb", [ssm.fit, ssm.score, ssm.information, ssm.smooth])
def test_the_paths_of_every_unit_and_state_count_against_the_memory(verb, monkeypatch):
    # The paths alone are 100 units of 50 steps of 20,000 particles of 20 states: 16 GB.
    monkeypatch.setattr("jaxssm._numerics.platform.memory_limit", lambda: 15e9)
    data, method = ssm.Panel(np.zeros((100, 50))), ssm.Particle(KEY, 20_000)
    assert jax.eval_shape(lambda: ssm.log_likelihood(Many(), data, method=method)).shape == ()
    with pytest.raises(ValueError, match=r"needs about .* GB, but this device has 15\.0 GB"):
        jax.eval_shape(lambda: verb(Many(), data, method=method))


def test_the_likelihood_needs_no_memory_for_the_past():
    def bytes_for(steps):
        function = jax.jit(lambda y: ssm.log_likelihood(AR, y, method=ssm.Particle(KEY, 10_000)))
        return function.lower(np.zeros(steps)).compile().memory_analysis().temp_size_in_bytes

    assert bytes_for(1000) < 1.1 * bytes_for(10)


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (ssm.TanhModel(), None, "choose a `method`"),
        (ssm.TanhModel(), ssm.Kalman(), "needs a linear Gaussian model"),
        (ssm.LocalLevel(), GRID, "diffuse start"),
        (model_b(transition_cov=0.0), ssm.Extended(), "must be nonsingular"),
        (Boxed(), ssm.Extended(), "need Gaussian laws"),
        (AR, ssm.Particle(KEY, 10**12), "needs about .* GB, but this device has"),
        (AR, ssm.Grid(0, 1, 10**7), "needs about .* GB"),
    ],
)
def test_a_method_that_does_not_suit_is_refused(model, method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ssm.log_likelihood(model, Y, method=method)
