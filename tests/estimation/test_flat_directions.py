"""A likelihood that is exactly flat in some direction is told from one that curves a little."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm

pytestmark = pytest.mark.filterwarnings("ignore::jaxssm.FitWarning")
SAMPLES = [3 + 2 * np.random.default_rng(seed).normal(size=100) for seed in range(12)]


def unidentified(fit):
    assert fit.converged
    assert fit.status == ssm.StatusCode.UNIDENTIFIED
    assert np.isinf(np.diag(fit.cov)).tolist() == fit.unidentified.tolist()
    return [name for name, flat in zip(fit.names, fit.unidentified, strict=True) if flat]


def test_one_season_of_differences_says_nothing_about_a_seasonal_ar():
    period = 4
    for seed in range(12):
        y = np.random.default_rng(seed).normal(size=2 * period)
        fit = ssm.fit(ssm.ARIMA((0, 0, 0), (1, 1, 0, period)), y)
        assert unidentified(fit) == ["seasonal_ar[0]", "noise_var"]
        variance = np.mean((y[period:] - y[:period]) ** 2)
        assert_allclose(fit.log_likelihood, -period * (np.log(2 * np.pi * variance) + 1) / 2)


def normal_model(variance, declaration):
    """Independent normals, whose variance is a function of two parameters."""

    class Normal(ssm.AbstractMixture):
        mean: jax.Array = ssm.real()
        a: jax.Array = ssm.nonnegative()
        b: jax.Array = declaration

        def complete_log_density(self, unit):
            std = jnp.sqrt(variance(self.a, self.b))
            return jax.scipy.stats.norm.logpdf(unit.y, self.mean, std)

    return Normal


RIDGES = {
    "square": normal_model(lambda a, b: a + b**2, ssm.real()),
    "sum": normal_model(lambda a, b: a + b, ssm.nonnegative()),
    "product": normal_model(lambda a, b: a * (b + 1e-3), ssm.nonnegative()),
    "autoregression": normal_model(lambda a, b: a / (1 - b**2), ssm.interval(-1, 1)),
}


@pytest.mark.parametrize(
    "ridge", ["square", *(pytest.param(name, marks=pytest.mark.slow) for name in list(RIDGES)[1:])]
)
def test_both_parameters_of_a_ridge_are_named_from_any_start(ridge):
    # From b = 0, the ridge is tangent to the axis of b, or ends on a boundary.
    for b in (0.0, 1e-5, 0.01, 0.1, 0.9):
        for y in SAMPLES:
            fit = ssm.fit(RIDGES[ridge](0.0, 1.0, b), y)
            assert unidentified(fit) == ["a", "b"]
            assert_allclose(fit.stderr.mean, np.sqrt(y.var() / len(y)), rtol=1e-5)


@pytest.mark.slow
def test_newtons_method_settles_on_a_ridge():
    for b in (0.0, 0.01, 0.9):
        for y in SAMPLES:
            fit = ssm.fit(RIDGES["autoregression"](0.0, 1.0, b), y, optimizer=ssm.Newton())
            assert unidentified(fit) == ["a", "b"]


@pytest.mark.slow
def test_a_ridge_is_found_in_float32_and_in_a_batch():
    with jax.enable_x64(False):
        fits = jax.vmap(lambda y: ssm.fit(RIDGES["square"](0.0, 1.0, 0.0), y))(np.stack(SAMPLES))
        assert fits.status.code.tolist() == [ssm.StatusCode.UNIDENTIFIED] * len(SAMPLES)
        assert fits.unidentified.tolist() == [[False, True, True]] * len(SAMPLES)


@pytest.mark.slow
def test_two_steps_cannot_tell_an_ar_root_from_an_ma_root():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        panel = ssm.Panel(rng.normal(size=(40, 2)) + 0.5 * rng.normal(size=(40, 1)))
        names = unidentified(ssm.fit(ssm.ARIMA((1, 0, 1), mean=True), panel))
        assert names[:2] == ["ar[0]", "ma[0]"]


class NearlyCollinear(ssm.AbstractMixture):
    """A straight line, searched for without least squares."""

    intercept: jax.Array = ssm.real()
    slope: jax.Array = ssm.real()

    def complete_log_density(self, unit):
        return jax.scipy.stats.norm.logpdf(unit.y, self.intercept + self.slope * unit.inputs[0])


@pytest.mark.parametrize("spread", [1e-2, 1e-4])
def test_a_poorly_determined_parameter_keeps_its_standard_error(spread):
    x = 1 + spread * np.random.default_rng(100).normal(size=100)
    design = np.c_[np.ones(100), x]
    for y in SAMPLES:
        fit = ssm.fit(NearlyCollinear(0.0, 0.0), ssm.Series(y, inputs=x))
        assert fit.status.ok
        assert_allclose(fit.cov, np.linalg.inv(design.T @ design), rtol=1e-5)
