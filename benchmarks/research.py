"""Workloads for research models: a simulator beside pypomp, and a network beside a bare loop."""

import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.special import gammaln, xlogy

import jaxssm as ssm

from .harness import Peer, Workload
from .real_data import chick_weights, lynx_counts

KEY, PARTICLES, PASSES = jax.random.key(0), 1000, 200
START = {"growth": 0.5, "capacity": 20.0, "sigma": 0.8, "first": 3.0}


def _ricker_step(size, growth, capacity, sigma, key):
    shock = jax.random.normal(key, size.shape)
    return size * jnp.exp(growth * (1 - size / capacity) + sigma * shock)


def _poisson(count, mean):
    return xlogy(count, mean) - mean - gammaln(count + 1)


class Ricker(ssm.AbstractStateSpace):
    """Ricker's population model with Poisson counts, written as a simulator."""

    growth: float = ssm.positive()
    capacity: float = ssm.positive()
    sigma: float = ssm.positive()
    first: float = ssm.positive()

    def initial_law(self):
        return types.SimpleNamespace(sample=lambda key: self.first)

    def transition_law(self, x, step):
        values = (x, self.growth, self.capacity, self.sigma)
        return types.SimpleNamespace(sample=lambda key: _ricker_step(*values, key))

    def observation_law(self, x, step):
        return types.SimpleNamespace(log_prob=lambda y: _poisson(y, x))


def _pypomp_ricker(y):
    """The same model and its start, with the vectorised transition that is advised for a CPU."""
    import pandas as pd
    import pypomp

    def rinit(theta_, key, covars, t0):
        return {"N": theta_["first"]}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        moved = _ricker_step(X_["N"], theta_["growth"], theta_["capacity"], theta_["sigma"], key)
        return {"N": jnp.where(t < 0.5, X_["N"], moved)}  # It steps before the first count too.

    def dmeas(Y_, X_, theta_, covars, t):
        return _poisson(Y_["y"], X_["N"])

    logs = pypomp.ParTrans(*(lambda theta, f=f: jax.tree.map(f, theta) for f in (jnp.log, jnp.exp)))
    table = pd.DataFrame({"y": y}, index=np.arange(1.0, len(y) + 1))
    theta = pypomp.PompParameters(START)
    model = pypomp.Pomp(
        table, theta, ["N"], 0.0, rinit, rproc, dmeas=dmeas, par_trans=logs, nstep=1
    )
    struct = model.to_struct()
    return struct, jnp.array([[START[name] for name in struct.param_names]])


def pathwise_gradient(scale=1):
    from pypomp import functional

    y, size = lynx_counts(), PARTICLES * scale
    struct, start = _pypomp_ricker(y)

    @jax.jit
    @jax.value_and_grad
    def theirs(logs):
        return -functional.mop(struct, logs, size, 0.97, KEY[None])[0]

    def ours(model, y, key):
        method = ssm.Particle(key, size, alpha=0.97)
        return jax.value_and_grad(ssm.log_likelihood)(model, y, method=method)

    logs = jnp.log(start)
    return Workload(
        "MOP-α value and gradient: a Ricker simulator for lynx, 1,000 particles, T = 114",
        ours,
        (Ricker(**START), y, KEY),
        [Peer("pypomp", lambda: theirs(logs)[0], target=3, tolerance=0.02, compiles=True)],
        calls=("jit",),
    )


def iterated_filtering(scale=1):
    import pypomp

    y, size = lynx_counts(), PARTICLES * scale
    struct, start = _pypomp_ricker(y)
    steps = pypomp.RWSigma(dict.fromkeys(START, 0.02) | {"first": 0.2}, init_names=["first"])

    @jax.jit
    def theirs(start):
        return pypomp.functional.mif(struct, start, size, PASSES, steps, KEY[None])[0]

    def ours(passes):
        search = ssm.IteratedFiltering(passes, searches=1, step=0.02, cooling=0.5)
        options = {"method": ssm.Particle(KEY, size), "optimizer": search, "max_steps": 0}
        return ssm.fit(Ricker(**START), y, **options).searches.perturbed_log_likelihood[0, -1]

    def compare(mine, other):
        return f"the last passes have log-likelihoods of {mine:.1f} and {-abs(other[0, -1]):.1f}"

    return Workload(
        "IF2, 200 passes: the same simulator",
        lambda: ours(1 + PASSES),
        (),
        [Peer("pypomp", lambda: theirs(start), target=3, compare=compare, compiles=True)],
        overhead=lambda: ours(1),
    )


class NeuralGrowth(ssm.AbstractStateSpace):
    """A level whose growth is a neural network of that level and of time."""

    network: eqx.nn.MLP
    level_var: float = ssm.positive(default=0.01)
    noise_var: float = ssm.positive(default=0.01)

    def initial_law(self):
        return ssm.Gaussian(0.0, 1.0)

    def transition_law(self, x, step):
        return ssm.Gaussian(x + self.network(jnp.append(x, step.time / 10)), self.level_var)

    def observation_law(self, x, step):
        return ssm.Gaussian(x, self.noise_var)


def training(scale=1, width=48, steps=100):
    model = NeuralGrowth(eqx.nn.MLP(2, 1, width * scale, 2, jnp.tanh, key=KEY))
    data, adam, method = ssm.Panel(np.log(chick_weights() / 40)), optax.adam(1e-3), ssm.Extended()
    start, restore = ssm.unconstrain(model)

    @jax.jit
    def step(free, state):
        def loss(free):
            return (
                -ssm.log_likelihood(restore(free), data, method=method) / data.observation_count()
            )

        value, gradient = jax.value_and_grad(loss)(free)
        updates, state = adam.update(gradient, state)
        return optax.apply_updates(free, updates), state, value

    def bare():
        free, state = start, adam.init(start)
        for _ in range(steps):
            free, state, value = step(free, state)
        return value

    weights = sum(x.size for x in jax.tree.leaves(start))
    return Workload(
        f"`train`, {steps} steps of Adam: {weights:,} weights, 50 chicks",
        lambda: ssm.train(model, data, adam, steps=steps, method=method).losses[-1],
        (),
        [Peer("a bare optax loop", bare, target=1 / 1.2, tolerance=1e-4, compiles=True)],
    )


def training_a_large_network(scale=1):
    return training(scale, width=314, steps=20)
