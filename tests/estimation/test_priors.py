"""Penalised fits, against closed forms and a general optimiser."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

import jaxssm as ssm

pytestmark = [pytest.mark.any_compiler, pytest.mark.slow]

NILE, KEY, RNG = ssm.datasets.nile(), jax.random.key(0), np.random.default_rng(0)
X = RNG.normal(size=(30, 2))
Y = X @ [1.0, -2.0] + RNG.normal(size=30)


def ridge(weight):
    model, data = ssm.Regression(ssm.RandomEffects(0.0, 1.0)), ssm.Series(Y, inputs=X)
    return ssm.fit(model, data, fixed=["base"], log_prior=lambda m: -weight * m.coef @ m.coef / 2)


def test_a_normal_prior_on_coefficients_gives_ridge_regression():
    fit, inverse = ridge(10.0), np.linalg.inv(X.T @ X + 10 * np.eye(2))
    coef = inverse @ X.T @ Y
    assert_allclose(fit.estimates, coef, rtol=1e-7)
    assert_allclose(fit.cov, inverse, rtol=1e-7)
    log_likelihood = scipy.stats.norm.logpdf(Y - X @ coef).sum()
    expected = [log_likelihood, 4 - 2 * log_likelihood, -5 * coef @ coef]
    assert_allclose([fit.log_likelihood, fit.aic, fit.log_prior], expected, rtol=1e-7)
    assert "AIC and BIC exclude the prior" in " ".join(fit.summary().split())
    assert_allclose(jax.jacfwd(lambda x: ridge(x).estimates)(10.0), -inverse @ coef, rtol=1e-6)
    with pytest.raises(ValueError, match="without `log_prior`"):
        ssm.profile_interval(fit, ssm.Series(Y, inputs=X))
    with pytest.raises(ValueError, match="Pass `log_prior=` again"):
        ssm.bootstrap(fit, ssm.Series(Y, inputs=X), KEY, replicates=2)


def test_a_prior_may_read_a_variable_that_changes():
    def penalty(model):
        return -weight * model.level_var

    found = []
    for weight in (0.0, 0.01):
        fit = ssm.fit(ssm.LocalLevel(), NILE, log_prior=penalty)
        assert_allclose(fit.log_prior, -weight * fit.model.level_var)
        found.append(fit.model.level_var)
    assert found[1] < found[0] / 3


def log_prior(model):
    return -model.level_var / 300


@pytest.fixture(scope="module")
def mode():
    def loss(logs):
        model = ssm.LocalLevel(*np.exp(logs))
        return -float(ssm.log_likelihood(model, NILE) + log_prior(model))

    found = scipy.optimize.minimize(loss, [7, 9], method="Nelder-Mead", options={"xatol": 1e-6})
    return np.exp(found.x)


@pytest.mark.parametrize("optimizer", [None, ssm.EM()], ids=["LBFGS", "EM"])
def test_an_optimiser_finds_the_posterior_mode(mode, optimizer):
    fit = ssm.fit(ssm.LocalLevel(1e3, 1e4), NILE, log_prior=log_prior, optimizer=optimizer)
    assert_allclose(fit.estimates, mode, rtol=1e-4)


def test_a_particle_fit_takes_the_prior_into_its_estimate_and_its_error():
    model = ssm.TanhModel(loading=1.0)
    data, fixed = ssm.simulate(model, KEY, 30).data, ["amplitude", "transition_var", "loading"]
    options = {"fixed": fixed, "log_prior": lambda m: -jnp.square(m.noise_var - 2) / 0.08}
    exact = ssm.fit(model, data, method=ssm.Grid(-6.0, 6.0, 80), **options)
    fit = ssm.fit(model, data, method=ssm.Particle(KEY, 200), **options)
    assert abs(fit.model.noise_var - exact.model.noise_var) < 0.3 * exact.stderr.noise_var
    assert_allclose(fit.cov, exact.cov, rtol=0.1)
