"""Models that can only be simulated, against quadrature and against the forward algorithm."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
import scipy
from jax.scipy import stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxssm as ssm
from tests.monte_carlo import KEY, assert_centred, replicates

pytestmark = pytest.mark.any_compiler


def simulator(sample):
    return SimpleNamespace(sample=sample)


class Ricker(ssm.AbstractStateSpace):
    """A population that starts at `first`, and is counted with Poisson error."""

    growth: float = ssm.positive(default=0.4)
    capacity: float = ssm.positive(default=60.0)
    sigma: float = ssm.positive(default=0.5)
    first: float = ssm.positive(default=20.0)

    def initial_law(self):
        return simulator(lambda key: self.first)

    def transition_law(self, x, step):
        drift = self.growth * (1 - x / self.capacity)
        return simulator(lambda key: x * jnp.exp(drift + self.sigma * jax.random.normal(key)))

    def observation_law(self, x, step):
        return SimpleNamespace(log_prob=lambda y: stats.poisson.logpmf(y, x))


COUNTS = np.array(
    [27, 45, 31, 52, 38, 24, 29, 47, 66, 41, 35, 28, 19, 33, 50, 44, 30, 58, 37, 42.0]
)


@jax.jit
def by_quadrature(values):
    (growth, capacity, sigma, first), logs = values, jnp.linspace(1.5, 5.5, 200)

    def onward(size):
        mean = jnp.log(size) + growth * (1 - size / capacity)
        return stats.norm.pdf(logs, mean, sigma) * (logs[1] - logs[0])

    def step(law, count):
        law *= stats.poisson.pmf(count, jnp.exp(logs))
        return law / law.sum() @ jax.vmap(onward)(jnp.exp(logs)), jnp.log(law.sum())

    later = jax.lax.scan(step, onward(first), COUNTS[1:])[1].sum()
    return stats.poisson.logpmf(COUNTS[0], first) + later


def test_a_simulator_has_the_likelihood_and_the_gradient_of_quadrature():
    def found(method):
        value, slopes = jax.value_and_grad(ssm.log_likelihood)(Ricker(), COUNTS, method=method)
        return jnp.stack([value, *jax.tree.leaves(slopes)])

    value, slopes = jax.value_and_grad(by_quadrature)(np.array(jax.tree.leaves(Ricker())))
    assert_centred(replicates(found), np.r_[value, slopes])


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("optimizer", [None, ssm.IteratedFiltering(30, 2)], ids=["pathwise", "IF2"])
def test_a_fit_reaches_the_exact_maximum_with_its_standard_errors(optimizer, tmp_path):
    fit = ssm.fit(Ricker(), COUNTS, method=ssm.Particle(KEY, 500), optimizer=optimizer)
    best = scipy.optimize.minimize(lambda x: -by_quadrature(x), fit.estimates, method="Nelder-Mead")
    assert fit.status.ok
    assert by_quadrature(fit.estimates) > -best.fun - 0.1
    cov = np.linalg.inv(-jax.jit(jax.hessian(by_quadrature))(best.x))
    assert_allclose(np.sqrt(np.diag(fit.cov)), np.sqrt(np.diag(cov)), rtol=0.2)
    assert abs(fit.log_likelihood - by_quadrature(fit.estimates)) < 4 * fit.log_likelihood_error
    ssm.save(tmp_path / "fit", fit)
    assert ssm.load(tmp_path / "fit", like=Ricker()).summary() == fit.summary()
    if optimizer is not None:
        assert fit.searches.estimates.shape == (2, 31, 4)
        lines = ssm.plot.searches(fit)
        assert [line.axes.get_ylabel() for line in lines[::3]] == ["log-likelihood", *fit.names]
        plt.close(lines[0].figure)


class Decay(ssm.AbstractStateSpace):
    rate: float = ssm.real(default=0.7)
    sigma: float = ssm.positive(default=0.8)

    def initial_law(self):
        return ssm.Gaussian(self.rate, 1.0)

    def transition_law(self, x, step):
        return ssm.Gaussian(self.rate * x, self.sigma**2)

    def observation_law(self, x, step):
        return ssm.Gaussian(x, 1.0)


class SimulatedDecay(Decay):
    def transition_law(self, x, step):
        return simulator(super().transition_law(x, step).sample)


Y = np.array([0.9, 1.6, np.nan, 0.2, -1.1, 0.4])


@pytest.mark.slow
def test_states_and_forecasts_have_pathwise_derivatives():
    def figures(kind, method, w):
        model, y = kind(w[0], w[1]), jnp.where(np.isnan(Y), jnp.nan, w[2] * np.nan_to_num(Y))
        start = ssm.filter(model, y[:3], method=method)
        later = ssm.filter(model, y[3:], method=method, start=start)
        results = (
            later,
            ssm.smooth(model, y, method=method),
            ssm.forecast(model, y, 1, method=method),
        )
        return jnp.stack([later.log_likelihood, *(x.mean[0, 0] for x in results)])

    slopes, point = jax.jacfwd(figures, 2), np.array([0.7, 0.8, 1.0])
    expected = jax.jit(lambda w: slopes(Decay, ssm.Extended(), w))(point)
    assert_centred(replicates(lambda method: slopes(SimulatedDecay, method, point)), expected)


@pytest.mark.slow
def test_the_pathwise_information_of_a_panel_is_right():
    def information(model, method):
        return ssm.information(model, ssm.Panel(Y.reshape(2, 3)), method=method)

    found = replicates(lambda method: information(SimulatedDecay(), method))
    assert_centred(found, information(Decay(), ssm.Extended()))


@pytest.mark.slow
def test_without_memory_the_gradient_is_that_of_each_step_by_itself():
    """With α = 0 a state keeps its derivative, but the weights of its past do not."""

    def slope(method):
        forgetful = ssm.Particle(method.key, 1000, alpha=0.0)
        return jax.grad(ssm.log_likelihood)(SimulatedDecay(), Y[:2], method=forgetful).rate

    def predictive(rate):
        # The first state is rate + e, and e keeps its law given y[0] at the rate 0.7.
        first = stats.norm.logpdf(Y[0], rate, 2**0.5)
        mean, variance = rate * (rate + (Y[0] - 0.7) / 2), rate**2 / 2 + 0.64 + 1
        return first + stats.norm.logpdf(Y[1], mean, variance**0.5)

    assert_centred(replicates(slope), jax.grad(predictive)(0.7))


@pytest.mark.slow
def test_smoothing_follows_ancestors_and_says_when_they_are_too_few():
    method = ssm.Particle(KEY, 200)
    assert ssm.smooth(SimulatedDecay(), Y, method=method).status.ok
    with pytest.warns(ssm.AccuracyWarning, match="degenerated"):
        states = ssm.smooth(SimulatedDecay(), np.tile(Y, 30), method=method)
    assert 20 < states.status.step < 179
    assert len(np.unique(states.draws[0])) < 10


class Switching(ssm.AbstractStateSpace):
    """A chain of two states, which index the means."""

    stay: float = ssm.interval(0, 1, default=0.7)
    means: jax.Array = ssm.real(default=[-1.0, 1.0])

    def initial_law(self):
        return simulator(lambda key: jax.random.randint(key, (), 0, 2))

    def transition_law(self, x, step):
        return simulator(lambda key: jnp.where(jax.random.bernoulli(key, self.stay), x, 1 - x))

    def observation_law(self, x, step):
        return ssm.Gaussian(self.means[x], 0.5)


class SwitchingWithDensities(Switching):
    def initial_law(self):
        return dist.Categorical(jnp.full(2, 0.5))

    def transition_law(self, x, step):
        return dist.Categorical(jnp.where(jnp.arange(2) == x[0], self.stay, 1 - self.stay))


def forward_algorithm(model, y):
    moves = jnp.where(np.eye(2, dtype=bool), model.stay, 1 - model.stay)

    def step(law, value):
        law *= stats.norm.pdf(value, model.means, 0.5**0.5)
        return law / law.sum() @ moves, jnp.log(law.sum())

    return jax.lax.scan(step, jnp.full(2, 0.5), y)[1].sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [Switching(), SwitchingWithDensities()], ids=["drawn", "densities"]
)
def test_integer_states_have_the_likelihood_of_the_forward_algorithm(model):
    def figures(function):
        value, slopes = jax.value_and_grad(function)(model)
        return jnp.stack([value, *slopes.means, slopes.stay])

    y = ssm.simulate(model, KEY, 12).data.y[:, 0]
    found = replicates(lambda method: figures(lambda m: ssm.log_likelihood(m, y, method=method)))
    known = 3 if type(model) is Switching else 4
    assert_centred(found[:, :known], figures(lambda m: forward_algorithm(m, y))[:known])
    assert np.isnan(found[:, known:]).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_a_discrete_simulator_is_fitted_to_a_panel_by_iterated_filtering():
    data = ssm.simulate(Switching(0.85), KEY, ssm.Panel(np.zeros((3, 25)))).data
    fit = ssm.fit(Switching(0.3), data, method=ssm.Particle(KEY, 200), fixed=["means"])

    @jax.jit
    def exact(stay):
        return jax.vmap(forward_algorithm, (None, 0))(Switching(stay), data.y[..., 0]).sum()

    best = scipy.optimize.minimize_scalar(lambda x: -float(exact(x)), bounds=(0.01, 0.99))
    assert fit.searches is not None
    assert exact(fit.model.stay) > -best.fun - 0.1
    assert_allclose(fit.stderr.stay, (-jax.hessian(exact)(best.x)) ** -0.5, rtol=0.2)


class Shifted(SimulatedDecay):
    shift: float = ssm.real(default=1e-9)
    other: float = ssm.real(default=0.0)

    def observation_law(self, x, step):
        return ssm.Gaussian(x + self.shift + self.other, 1.0)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("optimizer", [None, ssm.IteratedFiltering(10, 2)], ids=["pathwise", "IF2"])
def test_a_tiny_start_is_left_and_a_flat_direction_is_named(optimizer):
    options = {"method": ssm.Particle(KEY, 200), "optimizer": optimizer, "fixed": ["rate", "sigma"]}
    with pytest.warns(ssm.FitWarning, match="Not identified: shift, other"):
        fit = ssm.fit(Shifted(), Y + 5, **options)
    # The likelihood is quadratic in the sum, so three exact values give its maximum.
    low, middle, high = (
        ssm.log_likelihood(Decay(), Y - x, method=ssm.Extended()) for x in (-1, 0, 1)
    )
    assert_allclose(
        fit.estimates.sum(), 5 + (high - low) / (4 * middle - 2 * low - 2 * high), atol=0.3
    )


class Threshold(Decay):
    def transition_law(self, x, step):
        return simulator(ssm.Gaussian(jnp.where(x > 0, self.rate, -1), self.sigma).sample)


class Rounded(SimulatedDecay):
    def observation_law(self, x, step):
        return SimpleNamespace(log_prob=lambda y: stats.norm.logpdf(y, jnp.round(x)))


@pytest.mark.parametrize("model", [Switching(), Threshold(), Rounded()], ids=lambda x: x._title())
def test_a_gradient_that_jumps_would_spoil_is_refused(model):
    method, advice = ssm.Particle(KEY, 10), r"no derivative with respect to `.*IteratedFiltering"
    with pytest.raises(ValueError, match=advice):
        ssm.score(model, Y, method=method)
    with pytest.raises(ValueError, match=advice):
        ssm.train(model, Y, optax.adam(0.1), steps=1, method=method)
    with pytest.raises(ValueError, match=advice):
        ssm.fit(model, Y, method=method, optimizer=optax.adam(0.1))


@pytest.mark.slow
def test_a_variance_of_zero_has_no_pathwise_derivative():
    class Still(Decay):
        sigma: float = ssm.nonnegative(default=0.0)

        def transition_law(self, x, step):
            return ssm.Gaussian(self.rate * x, self.sigma)

    method = ssm.Particle(KEY, 50, gradient="pathwise")
    slopes = jax.grad(ssm.log_likelihood)(Still(), Y, method=method)
    assert_array_equal(np.isnan([slopes.rate, slopes.sigma]), [False, True])


def test_what_needs_a_missing_part_of_a_law_says_which():
    with pytest.raises(TypeError, match="has no `sample`"):
        ssm.simulate(Ricker(), KEY, 3)
    with pytest.raises(TypeError, match="has no `log_prob`"):
        ssm.log_likelihood(SimulatedDecay(), Y, method=ssm.Grid(-5.0, 5.0, 20))
    with pytest.raises(TypeError, match="need a density"):
        ssm.log_likelihood(SimulatedDecay(), Y, method=ssm.Particle(KEY, gradient="fisher"))
    with pytest.raises(TypeError, match="IteratedFiltering needs method=Particle"):
        ssm.fit(ssm.LocalLevel(), Y, optimizer=ssm.IteratedFiltering())


@pytest.mark.slow
def test_simulators_and_training_lower_for_accelerators():
    def everything(model):
        method, search = ssm.Particle(KEY, 8), ssm.IteratedFiltering(2, 2)
        fit = ssm.fit(model, COUNTS, method=method, optimizer=search, fixed=["first", "growth"])
        options = {"steps": 2, "key": KEY, "batch_size": 8, "method": method}
        return fit.cov, ssm.train(model, COUNTS, optax.adam(0.1), **options).losses

    with ssm.execution_plan("accelerator"):
        lowered = jax.jit(everything).trace(Ricker()).lower(lowering_platforms=("cuda", "tpu"))
    assert [x.shape for x in lowered.out_info] == [(2, 2), (2,)]
