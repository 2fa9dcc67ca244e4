"""The square-root, parallel and steady-state recursions give the answers of the plain one."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from tests.dense import model_b, random_case

ROOT, PARALLEL = ssm.SquareRootKalman(), ssm.ParallelKalman()


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        (ROOT, {"d": 3, "q": 2, "diffuse": 1, "varying": True, "gaps": 0.3}),
        (ROOT, {"d": 3, "q": 3, "ranks": (2, 1), "gaps": 0.2}),
        (PARALLEL, {"d": 2, "q": 2, "diffuse": 1, "varying": True, "gaps": 0.3}),
        (PARALLEL, {"d": 3, "q": 1, "ranks": (2, 0), "gaps": 0.2}),
        (ssm.Kalman(), {"d": 2, "q": 14, "gaps": 0.2}),
    ],
    ids=str,
)
def test_moments_equal_the_dense_posterior(method, kind):
    for seed in range(4):
        case = random_case(seed, steps=8, **kind)
        # Leading gaps keep the start diffuse for longer.
        case.y[: 2 * seed - 1 if seed else 0] = np.nan
        states = ssm.smooth(case.model(), case.y, method=method)
        found = (states.log_likelihood, states.mean, states.cov, states.lag_cov)
        for actual, expected in zip(found, case.posterior(), strict=True):
            assert_allclose(actual, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("method", [ROOT, PARALLEL], ids=str)
def test_gradients_hold_where_a_variance_is_zero(method):
    model = model_b(observation_cov=0.0)
    slopes = jax.jit(
        jax.grad(lambda model: ssm.log_likelihood(model, [1, np.nan, 3], method=method))
    )
    expected = jax.grad(ssm.log_likelihood)(model, [1, np.nan, 3])
    assert_allclose(jax.tree.leaves(slopes(model)), jax.tree.leaves(expected), atol=1e-12)


def test_the_scan_says_when_an_observation_would_be_certain():
    smooth_trend = ssm.LinearGaussian(
        transition=[[1, 1], [0, 1]],
        transition_cov=[0, 1],
        observation=[1, 0],
        observation_cov=0.0,
        initial=ssm.Gaussian(0.0, [[2, 1], [1, 2]]),
    )
    with pytest.warns(ssm.AccuracyWarning, match="needs H Q Hᵀ . R to be nonsingular"):
        assert ssm.log_likelihood(smooth_trend, [1, 2, 4], method=PARALLEL) == -np.inf
    assert_allclose(ssm.log_likelihood(smooth_trend, [1, 2, 4], method=ROOT), -4.139455, atol=6e-7)


def test_the_square_root_filter_keeps_its_digits_in_float32():
    y = np.cumsum(np.random.default_rng(0).normal(size=30))

    def run(method):
        model = ssm.LinearGaussian(
            transition=[[1, 1], [0, 1]],
            transition_cov=[0.1, 0.01],
            observation=[1, 0],
            observation_cov=1.0,
            initial=ssm.Gaussian(0.0, 1e8),
        )
        return ssm.filter(model, y, method=method)

    exact = run(None)
    with jax.enable_x64(False):
        found = run(ROOT)
        with pytest.warns(ssm.AccuracyWarning):
            run(None)
    assert_allclose(found.log_likelihood, exact.log_likelihood, rtol=1e-6)
    assert_allclose(found.cov[1:], exact.cov[1:], rtol=1e-5)


def test_the_square_root_smoother_keeps_its_digits_in_float32():
    case = random_case(0, d=2, q=1, diffuse=2, steps=30)
    case.transition[:], case.observation[:] = [[1, 1], [0, 1]], [[1, 0]]
    case.y[0] = np.nan
    # So huge a prior is a flat one, to well within the tolerance.
    with jax.enable_x64(False):
        states = ssm.smooth(case.model(ssm.Gaussian(0.0, 1e8)), case.y, method=ROOT)
    found = (states.mean, states.cov, states.lag_cov)
    for actual, expected in zip(found, case.posterior()[1:], strict=True):
        assert_allclose(actual, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_the_square_root_smoother_survives_a_vanishing_variance():
    case = random_case(0, d=2, q=1, steps=80, ranks=(1, 0))
    case.transition[:], case.observation[:] = [[0, 1], [0, 0]], [[1, 0]]
    case.transition_cov[:] = np.outer([1, 0.5], [1, 0.5])
    states = ssm.smooth(case.model(), case.y, method=ROOT)
    found = (states.mean, states.cov, states.lag_cov)
    for actual, expected in zip(found, case.posterior()[1:], strict=True):
        assert_allclose(actual, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.slow
def test_a_converged_covariance_changes_neither_value_nor_gradient_whatever_the_units():
    case = random_case(0, d=8, q=2, steps=2)
    case.transition *= 0.7
    y = np.random.default_rng(0).normal(size=(260, 2))
    y[140, 0] = np.nan

    @jax.jit
    def both(model, y):
        plain = jax.value_and_grad(lambda model: ssm.filter(model, y).log_likelihood)(model)
        return jax.value_and_grad(ssm.log_likelihood)(model, y), plain

    for unit in (1, 1e-9):
        case.transition_cov, case.observation_cov = (
            case.transition_cov * unit**2,
            case.observation_cov * unit**2,
        )
        case.transition_offset, case.observation_offset = (
            case.transition_offset * unit,
            case.observation_offset * unit,
        )
        # A start at the limit has converged at once, but its derivatives have not.
        limit = ssm.filter(
            case.model(ssm.Gaussian(np.zeros(8), np.eye(8) * unit**2)), y
        ).predicted_cov[-1]
        for quick, plain in zip(
            *map(jax.tree.leaves, both(case.model(ssm.Gaussian(np.zeros(8), limit)), y * unit)),
            strict=True,
        ):
            assert_allclose(quick, plain, rtol=0, atol=1e-11 * np.abs(plain).max())
