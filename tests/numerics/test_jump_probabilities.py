"""exp(Q t) by uniformisation, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxssm._numerics.jump_probabilities import interval_likelihoods, transition_matrices

matrices, likelihoods = jax.jit(transition_matrices), jax.jit(interval_likelihoods)


def generator(rates):
    rates = np.asarray(rates, float) * (1 - np.eye(len(rates)))
    return rates - np.diag(rates.sum(axis=1))


@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1.0, 30.0, 1e4]))
def test_both_routes_agree_with_scipy(seed, longest):
    rng = np.random.default_rng(seed)
    rates = generator(np.exp(rng.normal(size=(4, 4))) * (rng.random((4, 4)) < 0.6))
    dt, (before, after) = longest * np.r_[0, rng.random(7)], rng.integers(4, size=(2, 8))
    expected = np.array([scipy.linalg.expm(rates * t) for t in dt])
    assert_allclose(matrices(rates, dt), expected, atol=1e-10)
    exact = np.arange(8) % 2 == 1
    ends = np.where(exact[:, None, None], expected @ (rates * (1 - np.eye(4))), expected)
    found = likelihoods(rates, dt, before, after, exact)
    assert_allclose(found, ends[np.arange(8), before, after], atol=1e-9)


@pytest.mark.parametrize("states", [6, 20])
def test_a_move_across_every_state_keeps_its_digits_and_one_back_is_exactly_zero(states):
    rates, dt = generator(np.eye(states, k=1)), np.array([1e-3, 1.0, 300.0])
    found = matrices(rates, dt)
    assert_allclose(found[:, 0, -2], scipy.stats.poisson.pmf(states - 2, dt), rtol=1e-9)
    assert (found[:, 1, 0] == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0.7, 90.0])
def test_derivatives_agree_with_those_of_the_pade_approximant(dt):
    rates, one = generator([[0, 0.3, 0], [0.1, 0, 0.2], [0, 0, 0]]), jnp.ones(1, int)

    def by_interval(rates):
        return interval_likelihoods(rates, jnp.array([dt]), one - 1, one, one == 0)[0]

    expected = jax.hessian(lambda x: jax.scipy.linalg.expm(x * dt)[0, 1])(rates)
    for entry in (by_interval, lambda x: transition_matrices(x, jnp.array([dt]))[0, 0, 1]):
        assert_allclose(jax.hessian(entry)(rates), expected, rtol=1e-8, atol=1e-12)
