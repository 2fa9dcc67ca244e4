"""The forward-backward algorithm, against a sum over every path of a short chain."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp

from jaxssm.extend import MarkovChain

STATES = 3
INITIAL = np.array([0.6, 0.4, 0.0])


def chain(length, lags=0, seed=0):
    """Matrices that vary in time and forbid one move, and emissions with a gap in the middle."""
    rng = np.random.default_rng(seed)
    matrices = rng.random((length, STATES, STATES))
    matrices[:, 0, 2] = 0
    logs = rng.normal(size=(length,) + (STATES,) * (lags + 1))
    logs[2:3] = 0
    return as_chain(INITIAL, matrices / matrices.sum(axis=-1, keepdims=True), logs)


def as_chain(*arrays):
    return MarkovChain(*map(jnp.asarray, arrays))


def every_path(chain, steps=None):
    """The joint log-density of the data and each path, with an axis for each step."""
    initial, matrices, logs = map(np.asarray, chain)
    steps, lags = steps or len(logs), logs.ndim - 2
    joint = np.zeros((STATES,) * (lags + steps))
    for whole in itertools.product(range(STATES), repeat=lags + steps):
        path = whole[lags:]
        moves = [matrices[t, path[t - 1], path[t]] for t in range(1, steps)]
        emitted = sum(logs[t][whole[t : t + lags + 1][::-1]] for t in range(steps))
        with np.errstate(divide="ignore"):
            joint[whole] = np.log([initial[path[0]] / STATES**lags, *moves]).sum() + emitted
    return joint


def marginal(joint, *steps):
    weights = np.exp(joint - logsumexp(joint))
    return weights.sum(axis=tuple(set(range(joint.ndim)) - {x % joint.ndim for x in steps}))


def log_space(initial, matrix, logs):
    with np.errstate(divide="ignore"):
        weights, moves = np.log(initial) + logs[0], np.log(matrix)
    for row in logs[1:]:
        weights = logsumexp(weights[:, None] + moves, axis=0) + row
    return logsumexp(weights)


smooth = jax.jit(MarkovChain.smooth, static_argnums=1)
log_likelihood = jax.jit(lambda chain: chain.filter().log_likelihood)


@pytest.mark.parametrize(
    ("length", "lags", "parallel"),
    [
        (1, 0, False),
        (5, 0, False),
        (4, 2, False),
        pytest.param(5, 0, True, marks=pytest.mark.slow),
        pytest.param(1, 0, True, marks=pytest.mark.slow),
        pytest.param(4, 1, True, marks=pytest.mark.slow),
    ],
)
def test_filtering_and_smoothing_are_sums_over_paths(length, lags, parallel):
    given = chain(length, lags)
    (found, counts), joint = smooth(given, parallel), every_path(given)
    filtered, smoothed = (
        np.reshape(x, (length, STATES, -1)).sum(-1)
        for x in (found.filtered.shares(), counts.log_emissions)
    )
    assert_allclose(found.log_likelihood, logsumexp(joint), rtol=1e-12)
    assert_allclose(counts.initial, marginal(joint, lags), rtol=1e-12)
    for t in range(length):
        so_far = every_path(given, t + 1)
        assert_allclose(filtered[t], marginal(so_far, -1), rtol=1e-12)
        assert_allclose(found.terms[: t + 1].sum(), logsumexp(so_far), rtol=1e-12)
        assert_allclose(smoothed[t], marginal(joint, lags + t), rtol=1e-12)
    for t in range(1, length):
        assert_allclose(counts.transitions[t], marginal(joint, lags + t - 1, lags + t), rtol=1e-12)


@given(st.integers(0, 10**6), st.sampled_from([0, 1]))
def test_the_viterbi_path_is_the_best_of_all_paths(seed, lags):
    given = chain(4, lags, seed)
    joint = every_path(given)
    best = np.unravel_index(joint.argmax(), joint.shape)[lags:]
    assert tuple(jax.jit(MarkovChain.most_likely_path)(given).tolist()) == best


def test_gaps_at_the_end_leave_the_viterbi_path_as_it_is():
    # Staying in state 1 is certain, so a long gap would make it the best end.
    matrix, logs = np.array([[0.6, 0.4], [0.0, 1.0]]), np.zeros((30, 2))
    logs[:2, 1] = -1
    given = as_chain([0.5, 0.5], matrix, logs)
    assert given.most_likely_path(jnp.arange(30) < 2).tolist() == [0] * 30
    assert given.most_likely_path()[-1] == 1


def test_tiny_densities_do_not_underflow_beside_a_state_that_cannot_be_reached():
    given = chain(5)
    tiny = (given.log_emissions - 5000).at[0, 2].set(0)
    expected = logsumexp(every_path(given)) - 5 * 5000
    assert_allclose(log_likelihood(given._replace(log_emissions=tiny)), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("states", "parallel", "dtype"),
    [
        (2, False, np.float64),
        (2, False, np.float32),
        (12, False, np.float64),
        pytest.param(2, True, np.float64, marks=pytest.mark.slow),
    ],
)
def test_a_state_that_an_outlier_has_ruled_out_comes_back_with_later_data(states, parallel, dtype):
    """No transition leads back to state 0, so a filter with one scale would lose it for good."""
    matrix = 0.99 * np.eye(states) + 0.01 * np.eye(states, k=1)
    matrix[-1, -1] = 1
    logs = np.zeros((60, states))
    logs[5, 0], logs[6:, 1:] = -2000, -50
    arrays = (np.eye(states)[0], matrix, logs)
    found, counts = smooth(as_chain(*(x.astype(dtype) for x in arrays)), parallel)
    tolerance = 1e4 * np.finfo(dtype).eps
    assert_allclose(found.log_likelihood, log_space(*arrays), rtol=tolerance)
    assert_allclose(counts.log_emissions[:-1, 0], 1, rtol=tolerance)


def test_the_derivative_in_a_probability_of_zero_is_right_after_a_long_time():
    logs = np.random.default_rng(0).normal(size=(3000, 3)) / 20
    matrix = np.array([[1, 0, 0], [0, 0.5, 0.5], [0, 0.5, 0.5]])
    slopes = jax.grad(log_likelihood)(as_chain([1.0, 0, 0], matrix, logs))
    moved = (
        log_space([1, 0, 0], matrix + x * np.eye(3, k=1) * [0, 1, 0], logs) for x in (1e-10, 0)
    )
    assert_allclose(slopes.transitions[0, 1], np.subtract(*moved) / 1e-10, rtol=1e-3)
    assert all(np.isfinite(x).all() for x in slopes)


def test_an_impossible_observation_gives_minus_infinity_and_no_nan():
    given = chain(5)
    found = smooth(given._replace(log_emissions=given.log_emissions.at[3].set(-np.inf)), False)[0]
    assert np.isfinite(found.terms[:3]).all()
    assert (found.terms[3:] == -np.inf).all()
    assert (found.filtered.shares()[3:] == 0).all()


@pytest.mark.parametrize("lags", [0, 1])
def test_sampled_paths_have_the_joint_law(lags):
    given, draws = chain(5, lags), 50_000
    paths = jax.jit(lambda x: x.sample(x.filter(), jax.random.key(0), draws))(given)
    expected = draws * marginal(every_path(given), *range(lags, lags + 5))
    counts = np.zeros_like(expected)
    np.add.at(counts, tuple(np.asarray(paths)), 1)
    assert (counts[expected == 0] == 0).all()
    assert (np.abs(counts - expected) <= 5 * np.sqrt(expected) + 1).all()


@pytest.mark.optimised
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_factor_of_two_is_lost_when_the_densities_are_computed_in_the_same_program(dtype):
    """XLA may round a fused log-density one way for its exponent, and another way for its value."""
    y, half = np.random.default_rng(0).normal(size=(20_000, 1)), np.full((2, 2), 0.5)

    def logs(y, means):
        return 0.3 * y * means - 0.7 * (y - means) ** 2

    def terms(y, means, half):
        return MarkovChain(half[0], half, logs(y, means)).filter().terms

    means = np.array([[-0.9, 1.1]])
    found = jax.jit(terms)(*(x.astype(dtype) for x in (y, means, half)))
    assert_allclose(found, logsumexp(logs(y, means), axis=1, b=0.5), atol=1e-4)


def without_retry(chain):
    return chain.likelihood(retry=False)


@pytest.mark.parametrize(("length", "lags"), [(1, 0), (5, 0), (4, 2)])
def test_the_likelihood_on_one_scale_is_a_sum_over_paths(length, lags):
    given = chain(length, lags)
    found = jax.jit(without_retry)(given)
    so_far = [logsumexp(every_path(given, t + 1)) for t in range(length)]
    assert found.is_exact
    assert_allclose(np.cumsum(found.terms), so_far, rtol=1e-12)
    assert_allclose(found.log_likelihood, so_far[-1], rtol=1e-12)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_one_scale_is_trusted_only_where_it_is_right(dtype):
    """Half the moves are forbidden, and the densities differ by up to thousands of nats."""
    rng, count = np.random.default_rng(0), 300
    matrices = rng.random((count, 3, 3)) * (rng.random((count, 3, 3)) < 0.5) + np.eye(3)
    matrices /= matrices.sum(axis=-1, keepdims=True)
    logs = rng.standard_t(2, (count, 20, 3)) * 10 ** rng.uniform(-1, 3, (count, 1, 1))
    arrays = [x.astype(dtype) for x in (np.tile(INITIAL, (count, 1)), matrices, logs)]
    expected = np.array([log_space(*x) for x in zip(*map(np.float64, arrays), strict=True)])
    slack = 10 * np.finfo(dtype).eps * (abs(logs).sum(axis=(1, 2)) + 20)
    routes = (jax.jit(jax.vmap(x)) for x in (without_retry, MarkovChain.likelihood))
    quick, whole = (jax.device_get(route(as_chain(*arrays))) for route in routes)
    assert 0.2 < quick.is_exact.mean() < 0.95
    assert (abs(quick.log_likelihood - expected) < slack)[quick.is_exact].all()
    assert (abs(whole.log_likelihood - expected) < slack).all()


@pytest.mark.parametrize("outlier", [0, pytest.param(2000, marks=pytest.mark.slow)])
def test_the_likelihood_has_the_derivatives_of_the_filter(outlier):
    logs = np.random.default_rng(0).normal(size=(60, 2))
    logs[5, 0] -= outlier
    logs[6:, 1] -= outlier / 40

    def given(x):
        matrix = jnp.array([[1 - x[0], x[0]], [0, 1]])
        return as_chain([0.5, 0.5], matrix, logs * x[None, 1:])

    def derivatives(route):
        hessian = jax.hessian(lambda x: route(given(x)).log_likelihood)
        scores = jax.jacfwd(lambda x: route(given(x)).terms)
        return jax.jit(lambda x: (hessian(x), scores(x)))(point)

    point = jnp.array([0.1, 1.0, 1.1])
    assert without_retry(given(point)).is_exact == (outlier == 0)
    for found, expected in zip(
        derivatives(MarkovChain.likelihood), derivatives(MarkovChain.filter), strict=True
    ):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-9, equal_nan=False)
