"""Which code counts as smooth, and that the faster random keys give JAX's own numbers."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax, random
from numpy.testing import assert_allclose

from jaxssm._numerics.dataflow import NOISE, Flow, follow
from jaxssm._numerics.random import split_for

pytestmark = pytest.mark.any_compiler


def euler(key, a):
    def step(carry, key):
        x, t = carry
        return (x + a * jnp.floor(t) + random.normal(key), t + 0.1), x

    return lax.scan(step, (0.0, 0.0), random.split(key, 3))[0][0]


CASES = {
    "smooth": [
        euler,
        lambda key, a: jax.scipy.stats.gamma.logpdf(2.0, a, scale=a),
        lambda key, a: jnp.maximum(a + random.normal(key), 0),
        lambda key, a: random.gamma(key, a),
        lambda key, a: jax.nn.softplus(a) * random.poisson(key, 3.0),
        lambda key, a: jnp.linalg.solve(a * jnp.eye(2), random.normal(key, (2,))),
    ],
    "branch": [
        lambda key, a: jnp.where(a + random.normal(key) > 0, 1.0, -1.0),
        lambda key, a: lax.cond(a > 1, lambda: a, lambda: 2 * a),
        lambda key, a: jnp.round(a),
        lambda key, a: jnp.where(jnp.maximum(a + random.normal(key), 0) == 0, 0.0, 2.0),
        lambda key, a: lax.top_k(a * random.normal(key, (3,)), 1)[1],
    ],
    "jump": [
        lambda key, a: random.choice(key, 2, p=jnp.stack([a, 1 - a])),
        lambda key, a: random.poisson(key, a),
        lambda key, a: random.binomial(key, 10, a),
        lambda key, a: random.bernoulli(key, a),
        lambda key, a: random.categorical(key, jnp.stack([a, a])),
        lambda key, a: lax.fori_loop(0, 3, lambda _, x: jnp.floor(x + random.normal(key)), a),
    ],
}


@pytest.mark.parametrize(("kind", "function"), [(k, f) for k, fs in CASES.items() for f in fs])
def test_a_draw_is_known_to_be_smooth_or_to_jump(kind, function):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        traced = jax.make_jaxpr(function)(random.key(0), 0.5)
    (flow,) = follow(traced, [Flow(NOISE), Flow(2)])
    assert flow.sources == 2
    assert kind == ("jump" if flow.jump else "branch" if flow.branch else "smooth")


@pytest.mark.slow
@pytest.mark.parametrize(
    "sample",
    [
        lambda key: random.normal(random.fold_in(random.split(key, 3)[2], 7), (2, 3)),
        lambda key: random.uniform(key, (3,), jnp.float32) + random.bits(key, (3,), jnp.uint8),
        lambda key: random.gamma(key, 0.7),
        lambda key: random.poisson(key, 30.0),
    ],
)
def test_the_faster_keys_give_the_same_draws(sample):
    key = random.key(3)
    with jax.numpy_dtype_promotion("standard"):
        ours = jax.jit(lambda key: jax.vmap(sample)(split_for(sample, key, 5)))(key)
        assert_allclose(ours, jax.jit(jax.vmap(sample))(random.split(key, 5)), rtol=1e-13)
