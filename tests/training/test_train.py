"""`train` against a loop written by hand, and against the maximum that `fit` finds."""

import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxssm as ssm

pytestmark = pytest.mark.any_compiler

KEY, NILE, ADAM = jax.random.key(0), ssm.datasets.nile(), optax.adam(0.05)
START, STILL = ssm.LocalLevel(1e3, 1e4), optax.sgd(0.0)
BILLS = ssm.datasets.us_macro()["treasury_bill"]


def test_training_reaches_the_maximum_and_resumes_from_its_checkpoint(tmp_path):
    whole = ssm.train(START, NILE, ADAM, steps=400)
    assert_allclose([whole.model.level_var, whole.model.noise_var], [1469.1, 15099], rtol=1e-3)
    assert_allclose(-100 * whole.losses[-1], [whole.log_likelihood, -633.4646], atol=1e-4)
    path = tmp_path / "training"
    ssm.train(START, NILE, ADAM, steps=150, checkpoint=path)
    assert_array_equal(
        ssm.train(START, NILE, ADAM, steps=400, checkpoint=path).losses, whole.losses
    )
    with pytest.raises(ValueError, match="after 400 steps, not 10"):
        ssm.train(START, NILE, ADAM, steps=10, checkpoint=path)
    with pytest.raises(ValueError, match="not a checkpoint of these settings"):
        ssm.train(ssm.LocalLevel(2e3, 1e4), NILE, ADAM, steps=400, checkpoint=path)


@pytest.mark.slow
def test_a_checkpoint_refuses_another_learning_rate(tmp_path):
    ssm.train(START, NILE, ADAM, steps=5, checkpoint=tmp_path / "training")
    with pytest.raises(ValueError, match="another optimiser"):
        ssm.train(START, NILE, optax.adam(0.04), steps=9, checkpoint=tmp_path / "training")


@pytest.mark.slow
def test_the_steps_are_those_of_a_plain_loop_with_a_mask_and_a_prior(capsys):
    free, restore = ssm.unconstrain(START)
    labels = eqx.tree_at(lambda x: x.noise_var, jax.tree.map(lambda _: "fast", free), "slow")
    rules = {"fast": optax.adam(optax.linear_schedule(0.3, 0.1, 9)), "slow": optax.sgd(0.1)}
    rule, losses = optax.multi_transform(rules, labels), []

    def log_prior(model):
        return -model.level_var / 500

    @jax.jit
    @jax.value_and_grad
    def loss(free):
        return -(ssm.log_likelihood(restore(free), NILE) + log_prior(restore(free))) / 100

    with jax.numpy_dtype_promotion("standard"):
        state = rule.init(free)
        for _ in range(9):
            value, gradient = loss(free)
            updates, state = rule.update(gradient, state)
            free, losses = optax.apply_updates(free, updates), [*losses, value]
    result = ssm.train(START, NILE, rule, steps=9, log_prior=log_prior, progress=True)
    assert_allclose(result.losses, losses, rtol=1e-10)
    assert_allclose(result.log_likelihood, ssm.log_likelihood(restore(free), NILE), rtol=1e-10)
    assert "step" in capsys.readouterr().err


def paths():
    rates = [[[-1.0, 1.0], [2.0, -2.0]], [[-0.2, 0.2], [0.5, -0.5]]]
    model = ssm.JumpMixture([[0.4, 0.6], [0.7, 0.3]], rates)
    return model, ssm.simulate(model, KEY, ssm.Cohort(12, 5.0)).data


# Each case has the options, the steps of an epoch, and what a window forgets.
EPOCHS = {
    "units": (lambda: (START, ssm.Panel(NILE.y.reshape(10, 10))), {"batch_size": 2}, 5, 1e-9),
    "paths": (paths, {"batch_size": 4}, 3, 1e-9),
    "windows": (lambda: (START, NILE), {"batch_size": 30, "burn_in": 25}, 3, 0.01),
    "diffusion": (
        lambda: (ssm.CIR(0.2, 5.0, 0.7), ssm.Series(BILLS[:60], times=np.arange(60) / 4)),
        {"batch_size": 20, "burn_in": 1},
        3,
        1e-6,
    ),
    "laws that depend on the step": (
        lambda: (ssm.TanhModel(), ssm.simulate(ssm.TanhModel(), KEY, 70).data),
        {"batch_size": 13, "burn_in": 25, "method": ssm.Grid(-5.0, 5.0, 60)},
        4,
        0.05,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EPOCHS)
def test_the_losses_of_an_epoch_add_up_to_the_likelihood(name):
    problem, options, steps, error = EPOCHS[name]
    model, data = problem()
    result = ssm.train(model, data, STILL, steps=2 * steps, key=KEY, **options)
    epochs = -int(data.observation_count()) * np.reshape(result.losses, (2, steps))
    expected = ssm.log_likelihood(model, data, method=options.get("method"))
    assert_allclose(epochs.mean(axis=1), expected, atol=error)
    assert np.ptp(epochs) > 0.1


@pytest.mark.slow
def test_windows_that_forget_too_much_give_a_warning():
    with pytest.warns(ssm.FitWarning, match="windows do not add up"):
        result = ssm.train(START, NILE, STILL, steps=1, key=KEY, batch_size=10, burn_in=0)
    assert result.status == ssm.StatusCode.SHORT_BURN_IN


class Fragile(ssm.AbstractLinearGaussian):
    """Its variance is not declared, so a step can make it negative."""

    noise_var: float

    def system(self):
        return ssm.LinearGaussian(
            transition=0.0,
            transition_cov=0.0,
            observation=1.0,
            observation_cov=self.noise_var,
            initial=ssm.Gaussian(0.0, 0.0),
        )


@pytest.mark.slow
def test_a_step_that_is_not_finite_is_counted_and_training_goes_on():
    rule = optax.sgd(optax.piecewise_constant_schedule(100.0, {1: 0.01}))
    with pytest.warns(ssm.FitWarning, match="Of 150 steps, 2 were skipped"):
        result = ssm.train(Fragile(3.0), [1.0, -1.0], rule, steps=150)
    assert result.status == ssm.StatusCode.SKIPPED_STEPS
    assert int(result.skipped) == np.isnan(result.losses).sum()
    assert_allclose(result.model.noise_var, 1.0, rtol=1e-6)


class Neural(ssm.AbstractStateSpace):
    network: eqx.nn.MLP
    noise_var: float = ssm.positive(default=1.0)

    def initial_law(self):
        return ssm.Gaussian(0.0, 1.0)

    def transition_law(self, x, step):
        return ssm.Gaussian(self.network(x), 0.2)

    def observation_law(self, x, step):
        return ssm.Gaussian(x, self.noise_var)


@pytest.mark.slow
def test_a_network_too_large_for_fit_is_trained():
    model = Neural(eqx.nn.MLP(1, 1, 450, 2, jnp.tanh, key=KEY))
    data, method = 2 + np.sin(np.arange(100.0)), ssm.Extended()
    for verb in (ssm.fit, ssm.information):
        with pytest.raises(ValueError, match=r"Hessian of 204,302 parameters .* Use `train`"):
            verb(model, data, method=method)
    result = ssm.train(model, data, optax.adam(1e-3), steps=20, method=method)
    assert result.losses[-1] < result.losses[0] - 0.5


@pytest.mark.slow
def test_training_under_vmap_gives_each_member_its_own_result():
    def trained(scale):
        return ssm.train(START, NILE, optax.adam(0.01 * scale), steps=30).model.noise_var

    assert_allclose(jax.vmap(trained)(jnp.array([1.0, 2.0])), [trained(1.0), trained(2.0)])


ON_A_MESH = """
import jax, numpy as np, optax, jaxssm as ssm
jax.config.update("jax_enable_x64", True)
key, model = jax.random.key(0), ssm.TanhModel()
data = ssm.simulate(model, key, ssm.Panel(np.zeros((7, 6)))).data
options = dict(steps=6, key=key, batch_size=4, method=ssm.Particle(key, 30, gradient="fisher"))
mesh = jax.make_mesh((3,), ("any",))
one, three = (ssm.train(model, data, optax.adam(0.1), mesh=x, **options) for x in (None, mesh))
assert np.isfinite(one.losses).all()
np.testing.assert_allclose(one.losses, three.losses, rtol=1e-9)
"""


@pytest.mark.slow
def test_a_mesh_changes_no_result_even_of_a_particle_filter():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    run = subprocess.run([sys.executable, "-c", ON_A_MESH], env=os.environ | flags, stderr=-1)
    assert run.returncode == 0, run.stderr.decode()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimizer": ssm.LBFGS()}, "must be an optax transformation"),
        ({"batch_size": 10}, "needs a `key`"),
        ({"batch_size": 101, "key": KEY}, "only 100 steps"),
        ({"burn_in": 5}, "`burn_in` is for windows"),
        ({"steps": 0}, "`steps` must be"),
        ({"log_prior": 1.0}, "`log_prior` must be a function"),
        ({"log_prior": lambda model: jnp.ones(2)}, "must return one number"),
        ({"mesh": jax.sharding.Mesh(jax.devices()[:1], ("x",))}, "`data` is one series"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ssm.train(START, NILE, **{"optimizer": ADAM, "steps": 3} | options)
