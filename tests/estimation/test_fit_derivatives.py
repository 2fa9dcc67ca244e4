"""The derivatives of a fit, against finite differences of refits and against closed forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxssm as ssm

pytestmark = pytest.mark.any_compiler

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(20), RNG.normal(size=20)])
Y = X @ [1.0, -2.0] + RNG.normal(size=20)


def difference(function, point, direction, step):
    with warnings.catch_warnings(action="ignore", category=ssm.FitWarning):
        ends = [np.array(function(point + x * step * direction)) for x in (1, -1)]
    return (ends[0] - ends[1]) / (2 * step)


def test_the_influence_on_a_regression_is_that_of_least_squares():
    def coef(y):
        model = ssm.Regression(ssm.RandomEffects(0.0, 1.0))
        return ssm.fit(model, ssm.Series(y, inputs=X), fixed=["base"]).model.coef

    assert_allclose(jax.jit(jax.jacrev(coef))(Y), np.linalg.pinv(X), atol=1e-10)


@pytest.mark.slow
def test_both_modes_agree_with_refits_inside_on_a_boundary_and_after_a_failure():
    def results(y):
        fit = ssm.fit(ssm.LocalLevel(), y)
        return jnp.stack([*fit.estimates, fit.log_likelihood, fit.stderr.level_var])

    both = jax.jit(lambda y: (jax.jacfwd(results)(y), jax.jacrev(results)(y)))
    direction, flow = RNG.normal(size=40), np.array(ssm.datasets.nile().y[:40, 0])
    flow[7] = np.nan
    for y, step in ((flow, 0.05), (np.cumsum(np.cumsum(direction)), 1e-4)):
        for jacobian in both(y):
            expected = difference(results, y, direction, step)[:3]
            assert_allclose(jacobian[:3] @ direction, expected, rtol=1e-4, atol=1e-12)
            assert np.isnan(jacobian[3]).any()
    assert_array_equal(jacobian[1], 0)
    assert all(np.isnan(jacobian).all() for jacobian in both(np.full(40, 5.0)))


@pytest.mark.slow
def test_a_fixed_parameter_has_first_and_second_derivatives():
    @jax.jit
    def noise_var(level_var):
        model = ssm.LocalLevel(level_var, 1.0)
        return ssm.fit(model, ssm.datasets.nile(), fixed=["level_var"]).model.noise_var

    slope, curvature = jax.jit(jax.value_and_grad(jax.grad(noise_var)))(1000.0)
    low, middle, high = map(noise_var, (990.0, 1000.0, 1010.0))
    assert_allclose([slope, curvature], [(high - low) / 20, (high - 2 * middle + low) / 100], 1e-3)


@pytest.mark.slow
def test_a_fit_with_a_random_likelihood_refuses_to_be_differentiated():
    def estimates(y):
        return ssm.fit(ssm.TanhModel(), y, method=ssm.Particle(jax.random.key(0), 9)).estimates

    with pytest.raises(TypeError, match="cannot be differentiated under Particle"):
        jax.eval_shape(jax.jacfwd(estimates), Y)
