"""Padding changes no answer, and problems of a similar size compile nothing."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxssm as ssm
from jaxssm._data.padding import rounded_up
from tests import dense
from tests.compiling import assert_as_under_jit, compilations, nothing_compiles

KEY = jax.random.key(0)
NILE = np.asarray(ssm.datasets.nile().y[:, 0])
RATE = ssm.datasets.us_macro()["treasury_bill"]


def flows(steps, units=None, inputs=False, uneven=False):
    """The Nile near one, with a gap, as a series or as a panel with a unit that leaves early."""
    y = np.resize(NILE / 900, (units or 1, steps))
    y[0, 2], y[1:2, -3:] = np.nan, np.nan
    options = {"inputs": np.cos(np.arange(y.size)).reshape(y.shape)} if inputs else {}
    options |= {"times": np.cumsum(np.resize([0.5, 1.0, 0.7], y.shape), 1)} if uneven else {}
    if units is None:
        return ssm.Series(y[0], **{name: x[0] for name, x in options.items()})
    return ssm.Panel(y, **options)


LEVEL = ssm.LocalLevel(0.01, 0.02)
REGRESSION = ssm.Regression(LEVEL, [0.1])
STATES = ("log_likelihood", "filter", "forecast", "smooth")
# A model, a method, the options of `flows`, and the verbs that share their programs.
CASES = {
    "Kalman": (
        REGRESSION,
        ssm.Kalman(),
        {"inputs": True},
        (*STATES, "residuals", "sample", "simulate", "score", "complete"),
    ),
    "SquareRootKalman": (ssm.Structural(True), ssm.SquareRootKalman(), {}, STATES),
    "ParallelKalman": (LEVEL, ssm.ParallelKalman(), {}, STATES[:3]),
    "AugmentedState": (
        REGRESSION,
        ssm.AugmentedState(ssm.Gaussian(0.0, 1.0)),
        {"inputs": True},
        STATES[:1],
    ),
    "Extended": (ssm.TanhModel(), ssm.Extended(), {}, (*STATES, "residuals", "score")),
    "Unscented": (ssm.TanhModel(), ssm.Unscented(), {}, STATES),
    "Grid": (ssm.StochasticVolatility(), ssm.Grid(-5.0, 5.0, 60), {}, (*STATES[:3], "score")),
    "Particle": (ssm.TanhModel(), ssm.Particle(KEY, 100), {}, (*STATES, "score", "complete")),
    "GammaMixture": (
        ssm.MultiplicativeOU(),
        ssm.GammaMixture(32),
        {"uneven": True},
        (*STATES[:2], "score"),
    ),
    "DTQ": (
        ssm.OrnsteinUhlenbeck(),
        ssm.DTQ(3, np.linspace(-5, 7, 60)),
        {},
        ("log_likelihood", "score", "complete"),
    ),
}


def verb_of(name, method, ahead=2):
    def forecast(model, data):
        future = None if data.inputs is None else np.ones((*data.y.shape[:-2], ahead, 1))
        return ssm.forecast(model, data, ahead, future=future, method=method)

    special = {
        "forecast": forecast,
        "sample": lambda *x: ssm.sample_states(*x, KEY, draws=2, method=method),
        "simulate": lambda model, data: ssm.simulate(model, KEY, data),
        "complete": lambda *x: ssm.information(*x, kind="complete", method=method),
    }
    return special.get(name) or (lambda *x: getattr(ssm, name)(*x, method=method))


def cases():
    for name, (*_, verbs) in CASES.items():
        for verb in verbs:
            quick = name == "Kalman" and verb not in ("sample", "complete")
            quick |= (name, verb) in [("Particle", "smooth"), ("Particle", "forecast")]
            slow = [pytest.mark.slow, pytest.mark.any_compiler]
            yield pytest.param(name, verb, 3, marks=[pytest.mark.any_compiler] if quick else slow)
            if verb in ("filter", "forecast") or name in ("AugmentedState", "DTQ"):
                yield pytest.param(name, verb, None, marks=slow)


@pytest.mark.parametrize(("name", "verb", "units"), list(cases()))
def test_padding_changes_no_answer_and_a_similar_size_compiles_nothing(name, verb, units):
    model, method, options, _ = CASES[name]
    assert_as_under_jit(verb_of(verb, method), model, flows(9, units, **options))
    other = flows(11, units and units + 1, **options)
    with nothing_compiles():
        verb_of(verb, method, ahead=4)(model, other)


def test_a_whole_analysis_of_another_length_compiles_nothing():
    def analysis(y, horizon):
        fit = ssm.fit(ssm.LocalLevel(), y)
        ahead, states = ssm.forecast(fit.model, y, horizon), ssm.smooth(fit.model, y)
        ssm.diagnostics(fit.model, y).summary()
        ssm.simulate(fit.model, KEY, len(y))
        return fit.summary(), fit.to_frame(), fit.status.ok, ahead.to_frame(), states.interval()

    analysis(NILE, 5)
    with nothing_compiles():
        analysis(NILE[:61], 12)
        analysis(np.r_[NILE, NILE[::-1]], 1)


def test_a_batch_of_another_size_and_length_compiles_nothing():
    ssm.fit_batch(ssm.LocalLevel(), NILE.reshape(2, 50))
    with nothing_compiles():
        fits = ssm.fit_batch(ssm.LocalLevel(), [NILE, NILE[:80], NILE[::-1]])
    assert_allclose(np.asarray(fits.log_likelihood)[[0, 2]], -633.464564)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow, pytest.mark.any_compiler])
        for name in ("Particle", "DTQ", "GammaMixture", "EM", "sandwich")
    ],
)
@pytest.mark.filterwarnings("ignore::jaxssm.FitWarning")
def test_a_fit_takes_the_same_path_as_without_padding(name):
    model, y, options = {
        "Particle": (
            ssm.TanhModel(),
            np.diff(RATE),
            {"method": ssm.Particle(KEY, 50), "max_steps": 5},
        ),
        "DTQ": (
            ssm.OrnsteinUhlenbeck(0.1, 4.0),
            RATE,
            {"method": ssm.DTQ(3, np.linspace(-4, 11, 64))},
        ),
        "GammaMixture": (
            ssm.MultiplicativeOU(),
            RATE,
            {"method": ssm.GammaMixture(16), "max_steps": 5},
        ),
        "EM": (
            LEVEL,
            NILE / 900,
            {"optimizer": ssm.EM(), "max_steps": 5, "covariance": "recursive"},
        ),
        "sandwich": (LEVEL, NILE / 900, {"covariance": "sandwich"}),
    }[name]
    assert_as_under_jit(lambda start: ssm.fit(start, y[:35], **options), model, rtol=1e-6)
    with nothing_compiles():
        ssm.fit(model, y[:38], **options)


@pytest.mark.slow
@pytest.mark.any_compiler
def test_a_mixture_of_jump_processes_is_padded_with_paths_that_add_nothing():
    model = ssm.JumpMixture([0.4, 0.6], np.array([[[0, 1], [1, 0]], [[0, 5], [6, 0]]]))
    paths, more = (ssm.simulate(model, KEY, ssm.Cohort(n, 4.0)).data for n in (150, 200))
    assert_as_under_jit(ssm.fit, model, paths, rtol=1e-6)
    with nothing_compiles():
        ssm.fit(model, more)


@pytest.mark.parametrize("shape", [(-1,), (-1, 2, 1)], ids=["rows", "units"])
def test_a_users_mixture_is_padded_in_its_units_alone(shape):
    class Normals(ssm.AbstractMixture):
        means: jax.Array = ssm.real()

        def complete_log_density(self, unit):
            return -((unit.y.reshape(-1, 1) - self.means[None]) ** 2).sum(axis=0) / 2

    model, kind = Normals([3.0, 5.0]), ssm.Series if len(shape) == 1 else ssm.Panel
    assert_as_under_jit(ssm.score, model, kind(RATE[:40].reshape(shape)))
    with nothing_compiles():
        ssm.score(model, kind(RATE[:60].reshape(shape)))


@given(st.integers(1, 10**6))
def test_a_size_is_rounded_up_by_less_than_a_quarter(count):
    assert count <= rounded_up(count) == rounded_up(rounded_up(count)) < 1.25 * count


def test_a_filter_goes_on_from_its_last_real_step():
    model, y = ssm.Structural(True, noise_var=15000.0, level_var=1400.0), NILE[:30]
    whole = ssm.filter(model, y)
    for split in (1, 19):
        later = ssm.filter(model, y[split:], start=ssm.filter(model, y[:split]))
        assert_allclose(later.mean, np.asarray(whole.mean)[split:], rtol=1e-8)
        assert_allclose(later.log_likelihood, whole.log_likelihood)


def test_a_state_that_would_overflow_in_the_padding_is_filtered_without_it():
    model = ssm.LinearGaussian(
        transition=100.0,
        transition_cov=1.0,
        observation=1.0,
        observation_cov=0.0,
        initial=ssm.Gaussian(0.0, 1.0),
    )
    expected = norm.logpdf([0.01, 0.5, 1.0]).sum()
    assert_allclose(ssm.log_likelihood(model, [0.01, 1.5, 151.0]), expected)


def test_matrices_as_long_as_the_padded_data_are_still_refused():
    model = ssm.LinearGaussian(
        transition=np.ones((256, 1, 1)),
        transition_cov=1.0,
        observation=1.0,
        observation_cov=1.0,
        initial=ssm.Gaussian(0.0, 1.0),
    )
    for method in (ssm.Kalman(), ssm.Extended()):
        with pytest.raises(ValueError, match=r"varies over 256 steps, but the data.* cover 100"):
            ssm.log_likelihood(model, NILE, method=method)


def test_padding_does_not_supply_the_terms_of_an_outer_product():
    with pytest.raises(ValueError, match="more independent terms than the 2 parameters"):
        ssm.information(LEVEL, flows(9, 2), kind="outer")


@pytest.mark.parametrize("gaps", ["rows", "entries"])
def test_correlated_noise_with_and_without_partly_missing_rows(gaps):
    case = dense.random_case(0, 2, 3)
    case.y[4, : 3 if gaps == "rows" else 1] = np.nan
    assert_allclose(ssm.log_likelihood(case.model(), case.y), case.posterior()[0])


@pytest.mark.slow
def test_the_steady_state_skips_the_padding():
    case = dense.random_case(0, 8, 2, steps=300)
    case.transition[:] *= 0.5
    assert_as_under_jit(ssm.score, case.model(), case.y)


@pytest.mark.slow
@pytest.mark.any_compiler
def test_a_users_guess_sees_the_data_as_they_were_given():
    shapes = []

    class Guessing(ssm.LocalLevel):
        def guess(self, data):
            shapes.append(data.y.shape)
            return ssm.LocalLevel(data.y.var() / 10, data.y.var() / 2)

    assert ssm.fit(Guessing(), NILE).converged
    assert shapes == [(100, 1)]


def test_a_derivative_that_is_undefined_in_the_padding_is_taken_without_it():
    class Ending(ssm.TanhModel):
        def observation_law(self, x, step):
            return ssm.Gaussian(x * jnp.sqrt(self.loading * (5 - step.time)), 1.0)

    assert np.isfinite(
        assert_as_under_jit(verb_of("score", ssm.Extended()), Ending(), RATE[:4])
    ).all()


@pytest.mark.parametrize("law", ["drains", "by index"])
def test_a_smoother_is_not_spoilt_by_a_law_that_is_undefined_after_the_data(law):
    class Tank(ssm.TanhModel):
        def initial_law(self):
            return ssm.Gaussian(4.0, 0.01)

        def transition_law(self, x, step):
            root = jnp.sqrt(x if law == "drains" else step.index.astype(x.dtype))
            return ssm.Gaussian(x - 0.1 * root, 0.01)

    states = assert_as_under_jit(verb_of("smooth", ssm.Extended()), Tank(), RATE[:4])
    assert np.isfinite(np.asarray(states.mean)).all()


@pytest.mark.slow
@pytest.mark.any_compiler
@pytest.mark.filterwarnings("ignore::jaxssm.FitWarning")
def test_a_monte_carlo_fit_that_cannot_start_in_the_padding_starts_without_it():
    class Widening(ssm.TanhModel):
        def transition_law(self, x, step):
            return ssm.Gaussian(x, self.transition_var ** jnp.sqrt(step.index.astype(x.dtype)))

    fit = ssm.fit(Widening(), RATE[:10], method=ssm.Particle(KEY, 50), max_steps=3)
    assert fit.iterations == 3


def test_a_model_that_calls_back_into_python_sees_only_the_real_steps():
    class Checking(ssm.TanhModel):
        def observation_law(self, x, step):
            return ssm.Gaussian(eqx.error_if(x, step.time > 3.5, "after the data"), 1.0)

    likelihood = verb_of("log_likelihood", ssm.Grid(-6.0, 6.0, 100))
    assert_as_under_jit(likelihood, Checking(), RATE[:4] / 4)
    with nothing_compiles():
        likelihood(Checking(), RATE[:4] / 4)


@pytest.mark.parametrize("generator", ["rbg", "threefry by halves"])
def test_draws_that_depend_on_the_length_are_not_padded(generator):
    key = jax.random.key(0, impl="rbg") if generator == "rbg" else KEY
    with jax.threefry_partitionable(generator == "rbg"):
        expected = jax.jit(lambda key: ssm.simulate(LEVEL, key, 10).states)(key)
        assert_allclose(ssm.simulate(LEVEL, key, 10).states, expected)


def test_a_long_run_is_not_padded_by_more_than_a_quarter():
    y = np.resize(NILE, 70_000)
    ssm.log_likelihood(LEVEL, y)
    with nothing_compiles():
        ssm.log_likelihood(LEVEL, np.resize(y, 81_920))
    with compilations() as names:
        ssm.log_likelihood(LEVEL, np.resize(y, 81_921))
    assert len(names) == 1
