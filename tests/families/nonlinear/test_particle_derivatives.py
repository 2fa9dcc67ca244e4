"""A derivative under Particle is right or refused.

The models are linear and Gaussian wherever they can be, so that Extended gives the exact value.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxssm as ssm
from tests.monte_carlo import KEY, assert_centred, replicates

RNG = np.random.default_rng(0)
Y = np.array([0.9, 1.6, np.nan, 0.2, -1.1, 0.4])
INPUTS, PUSHES = RNG.normal(size=(2, 6))
TIMES = np.cumsum(RNG.uniform(0.5, 1.5, 6))
METHOD, EXACT = ssm.Particle(KEY, 200), ssm.Extended()
FISHER = ssm.Particle(KEY, 200, gradient="fisher")


class Driven(ssm.AbstractStateSpace):
    rate: float = ssm.real()
    noise_var: float = ssm.positive()

    def initial_law(self):
        return ssm.Gaussian(self.rate, 1.0)

    def transition_law(self, x, step):
        return ssm.Gaussian(jnp.exp(-self.rate * step.dt) * x + step.state_inputs, step.dt)

    def observation_law(self, x, step):
        return ssm.Gaussian(x + step.inputs, self.noise_var)


class Guided(Driven):
    def proposal_law(self, x, y, step):
        return ssm.Gaussian(self.rate * (x + y), 2 * self.noise_var)


POINT = np.array([0.4, 0.8, 1.0, 1.0, 1.0, 1.0])


def problem(w, rows=slice(None), model=Driven):
    """Two parameters, and factors on the observations, both kinds of input and the times."""
    y = jnp.where(np.isnan(Y), jnp.nan, w[2] * np.nan_to_num(Y))
    parts = {"inputs": w[3] * INPUTS, "state_inputs": w[4] * PUSHES, "times": w[5] * TIMES}
    return model(w[0], w[1]), ssm.Series(y[rows], **{k: x[rows] for k, x in parts.items()})


def figures(states):
    return jnp.stack([states.log_likelihood, *states.mean[::2, 0], *states.cov[::2, 0, 0]])


def filtered(w, method):
    return figures(ssm.filter(*problem(w), method=method))


def guided(w, method):
    return figures(ssm.filter(*problem(w, model=Guided), method=method))


def continued(w, method):
    start = ssm.filter(*problem(w, slice(3)), method=method)
    return figures(ssm.filter(*problem(w, slice(3, None)), method=method, start=start))


def smoothed(w, method):
    return figures(ssm.smooth(*problem(w, slice(3)), method=method))


def forecast(w, method):
    future = problem(w, slice(4, None))[1]
    return figures(ssm.forecast(*problem(w, slice(4)), 2, future=future, method=method))


def score(w, method):
    return ssm.score(*problem(w), method=method)


def panel(w, method):
    y = w[2] * np.nan_to_num(Y).reshape(2, 3)
    inputs = {"inputs": w[3] * INPUTS.reshape(2, 3), "state_inputs": w[4] * PUSHES.reshape(2, 3)}
    states = ssm.smooth(Driven(w[0], w[1]), ssm.Panel(y, dt=w[5], **inputs), method=method)
    return jnp.stack([states.log_likelihood, states.mean[1, 0, 0]])


def assert_right(derivative, exact=EXACT):
    found = replicates(lambda method: derivative(POINT, method), count=40, particles=2000)
    expected = jax.jit(derivative)(POINT, exact)
    assert_centred(found, expected)
    # The noise is small enough for the comparison to mean something.
    assert np.all(np.std(found, axis=0) / np.sqrt(40) < 0.1 * (1 + np.abs(expected)))


@pytest.mark.parametrize(
    "function",
    [
        filtered,
        *(
            pytest.param(function, marks=pytest.mark.slow)
            for function in (guided, continued, smoothed, forecast, score)
        ),
    ],
)
def test_first_derivatives_in_parameters_data_inputs_and_times_are_right(function):
    forward = function in (filtered, guided, score)
    assert_right((jax.jacfwd if forward else jax.jacrev)(function))


@pytest.mark.slow
def test_second_derivatives_are_right_on_a_panel():
    assert_right(jax.hessian(panel))


@pytest.mark.slow
def test_the_complete_information_has_the_derivative_that_a_grid_gives():
    def information(w, method):
        return ssm.information(*problem(w), kind="complete", method=method)

    grid, found = ssm.Grid(-9.0, 9.0, 90), replicates(lambda m: jax.jacfwd(information)(POINT, m))
    steps = 1e-5 * np.eye(6)
    differences = [information(POINT + h, grid) - information(POINT - h, grid) for h in steps]
    assert_centred(found, np.stack(differences, axis=-1) / 2e-5)


@pytest.mark.slow
def test_every_result_has_the_gradient_of_log_likelihood():
    def totals(w):
        results = [verb(*problem(w), method=METHOD) for verb in (ssm.filter, ssm.smooth)]
        return ssm.log_likelihood(*problem(w), method=METHOD), [x.log_likelihood for x in results]

    expected, found = jax.jit(jax.jacrev(totals))(POINT)
    assert_allclose(found, [expected] * 2, rtol=1e-10)


def enclosing(rate, variance):
    """A model with no fields for the values that it closes over."""

    class Enclosing(ssm.AbstractStateSpace):
        noise_var: float = ssm.positive()

        def initial_law(self):
            return ssm.Gaussian(0.0, 1.0)

        def transition_law(self, x, step):
            return ssm.Gaussian(rate * x, variance)

        def observation_law(self, x, step):
            return ssm.Gaussian(x, self.noise_var)

    return Enclosing


@pytest.mark.slow
def test_a_model_may_close_over_a_traced_value():
    def total(w, method, variance=1.0):
        return ssm.log_likelihood(enclosing(w[0], variance)(w[1]), Y, method=method)

    assert_right(jax.grad(total))
    slopes = jax.grad(total)(POINT, FISHER, 0.0)
    assert_array_equal(np.isnan(slopes[:2]), [True, False])
    assert_right(jax.grad(lambda w, method: total(w, method, 0.0)))
    with pytest.raises(TypeError, match="`fit` cannot be differentiated"):
        jax.jacfwd(lambda x: ssm.fit(enclosing(x, 1.0)(1.0), Y, method=METHOD).estimates)(0.5)


WITHOUT_DERIVATIVE = {
    "sample_states": lambda *x: ssm.sample_states(*x, KEY, draws=3, method=METHOD),
    "ml_filter": lambda *x: ssm.ml_filter(*x, method=METHOD).estimate,
    "ml_smooth": lambda *x: ssm.ml_smooth(*x, method=METHOD).cov,
    "interval": lambda *x: ssm.smooth(*x, method=METHOD).interval()[0],
}


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        ("sample_states", jax.grad),
        pytest.param("sample_states", jax.jacfwd, marks=pytest.mark.slow),
        pytest.param("ml_filter", jax.jacfwd, marks=pytest.mark.slow),
        pytest.param("ml_smooth", jax.grad, marks=pytest.mark.slow),
        pytest.param("interval", jax.grad, marks=pytest.mark.slow),
    ],
)
def test_draws_and_modes_refuse_a_derivative_and_say_what_to_use(name, mode):
    derivative = mode(lambda w: WITHOUT_DERIVATIVE[name](*problem(w)).sum())
    with pytest.raises(TypeError, match=r"no derivative.*Use the `mean`"):
        jax.jit(derivative).lower(POINT)


@pytest.mark.slow
def test_a_refusal_spares_the_derivatives_of_other_outputs():
    tangents = jax.jit(jax.jacfwd(lambda w: ssm.smooth(*problem(w), method=METHOD).draws))(POINT)
    assert np.isnan(tangents).all()

    def online(rate):
        def step(so_far, y):
            return ssm.filter(model, y, method=METHOD, start=so_far), None

        model, y = ssm.TanhModel(rate), np.nan_to_num(Y).reshape(3, 2)
        last = jax.lax.scan(step, ssm.filter(model, y[0], method=METHOD), y[1:])[0]
        held = jax.lax.stop_gradient(ssm.sample_states(model, Y, KEY, draws=1, method=METHOD))
        return jnp.stack([last.log_likelihood + held.sum(), last.effective_size[0]])

    assert_array_equal(np.isnan(jax.jit(jax.jacrev(online))(0.5)), [False, True])


class Tracking(ssm.AbstractStateSpace):
    """One shock moves both states. Only `gains[1]` and `lean` move the support."""

    gains: jax.Array = ssm.real()
    lean: float = ssm.real()
    shock_var: float = ssm.positive()

    def initial_law(self):
        return ssm.Gaussian(jnp.array([30.0, 1.0]), 1.0)

    def transition_law(self, x, step):
        shock = jnp.stack([self.lean, 1.0])
        mean = jnp.stack([x[0] + self.gains[1] * x[1], x[1]]) + self.gains[0] * shock
        return ssm.Gaussian(mean, self.shock_var * jnp.outer(shock, shock))

    def observation_law(self, x, step):
        return ssm.Gaussian(x[0], 1.0)


TRACK = 30 + np.arange(6) + Y / 2


def tracking():
    return Tracking([0.1, 1.0], 0.3, 0.2)


def tracking_slopes(method):
    value, found = jax.value_and_grad(ssm.log_likelihood)(tracking(), TRACK, method=method)
    return jnp.stack([value, found.gains[0], found.shock_var, found.gains[1], found.lean])


def assert_right_where_the_support_is_fixed():
    found = replicates(lambda x: tracking_slopes(ssm.Particle(x.key, gradient="fisher")))
    assert_centred(found[:, :3], jax.jit(tracking_slopes)(EXACT)[:3])
    assert np.isnan(found[:, 3:]).all()


@pytest.mark.slow
def test_where_fishers_identity_fails_the_gradient_is_pathwise_by_itself():
    assert_centred(replicates(tracking_slopes), jax.jit(tracking_slopes)(EXACT))


@pytest.mark.slow
def test_where_fishers_identity_fails_a_fit_is_pathwise_by_itself():
    fixed = ["gains[0]", "lean", "shock_var"]
    exact, fit = (ssm.fit(tracking(), TRACK, method=x, fixed=fixed) for x in (EXACT, METHOD))
    assert fit.method.gradient == "pathwise"
    assert ssm.log_likelihood(fit.model, TRACK, method=EXACT) > exact.log_likelihood - 0.1


def test_singular_noise_spoils_only_the_derivatives_that_move_its_support():
    assert_right_where_the_support_is_fixed()


@pytest.mark.slow
def test_singular_noise_is_judged_alike_in_float32():
    with jax.enable_x64(False):
        assert_right_where_the_support_is_fixed()


@pytest.mark.slow
def test_fishers_identity_refuses_a_parameter_in_a_noiseless_equation():
    with pytest.raises(ValueError, match=r"respect to `gains\[1\]`, `lean`\. .* without noise"):
        ssm.score(tracking(), TRACK, method=FISHER)
    with pytest.raises(ValueError, match="without noise"):
        ssm.fit(tracking(), TRACK, method=FISHER, fixed=["gains", "shock_var"])
    information = jax.jit(lambda model: ssm.information(model, TRACK, method=FISHER))(tracking())
    moves = np.array([False, True, True, False])
    assert_array_equal(np.isnan(information), moves[:, None] | moves[None, :])
    held = ["gains[1]", "lean"]
    complete = ssm.information(tracking(), TRACK, kind="complete", method=FISHER, fixed=held)
    assert_allclose(complete[0, 0], 5 / 0.2)


class Box(eqx.Module):
    """A uniform law that says nothing of its support."""

    low: jax.Array
    high: jax.Array

    def log_prob(self, value):
        inside = (self.low <= value) & (value <= self.high)
        return jnp.where(inside, -jnp.log(self.high - self.low), -jnp.inf)

    def sample(self, key):
        return self.low + (self.high - self.low) * jax.random.uniform(key, self.low.shape)


@pytest.mark.slow
@pytest.mark.parametrize("uniform", [Box, lambda *ends: dist.Uniform(*ends, validate_args=True)])
def test_moving_an_end_of_a_uniform_law_has_no_derivative(uniform):
    class Boxed(ssm.AbstractStateSpace):
        drift: float = ssm.real()
        centre: float = ssm.real()
        width: float = ssm.positive()

        def initial_law(self):
            return uniform(self.centre[None] - 3, self.centre[None] + 3)

        def transition_law(self, x, step):
            return ssm.Gaussian(x + self.drift, 1.0)

        def observation_law(self, x, step):
            return uniform(x - self.width, x + self.width)

    def slopes(method):
        def total(model, y):
            return ssm.log_likelihood(model, y, method=method)

        return jax.grad(total, (0, 1))(Boxed(0.5, 0.0, 1.0), Y)

    model, y = replicates(slopes)
    assert all(np.isnan(x).all() for x in (model.centre, model.width, y))
    assert_centred(model.drift, jax.jit(slopes)(ssm.Grid(-8.0, 8.0, 1600))[0].drift)


def walk():
    model = ssm.LinearGaussian(
        transition=0.7,
        transition_cov=1.0,
        observation=1.0,
        observation_cov=0.5,
        initial=ssm.Stationary(),
    )
    y = ssm.simulate(model, KEY, 40).data.y
    return model, y, ["transition", "observation", "observation_cov"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [optax.polyak_sgd(0.5), optax.chain(optax.sgd(0.5), optax.contrib.reduce_on_plateau())],
    ids=["polyak_sgd", "reduce_on_plateau"],
)
def test_a_fit_gives_the_loss_to_optimisers_that_ask_for_it(optimizer):
    model, y, fixed = walk()
    exact = ssm.fit(model, y, fixed=fixed)
    fit = ssm.fit(model, y, method=METHOD, optimizer=optimizer, fixed=fixed)
    assert fit.converged
    assert abs(fit.estimates[0] - exact.estimates[0]) < 0.3 * exact.stderr.transition_cov


def test_a_fit_refuses_to_learn_curvature_from_noisy_gradients():
    with pytest.raises(TypeError, match="noisy likelihood"):
        ssm.fit(ssm.TanhModel(), Y, method=METHOD, optimizer=optax.lbfgs())


@pytest.mark.slow
def test_a_fit_refuses_a_line_search():
    search = optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(5))
    with pytest.raises(TypeError, match="noisy likelihood"):
        ssm.fit(ssm.TanhModel(), Y, method=METHOD, optimizer=search)
