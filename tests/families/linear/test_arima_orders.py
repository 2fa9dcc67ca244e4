"""One program serves many ARIMA orders, and gives what each model's own Kalman filter gives."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.tsa.arima_process import arma_acovf

import jaxssm as ssm
from jaxssm._families.linear.chandrasekhar import Chandrasekhar
from jaxssm._families.linear.models.padded_arima import PaddedARIMA
from jaxssm._parameters.layout import layout_of
from tests.compiling import assert_as_under_jit, nothing_compiles

MACRO = ssm.datasets.us_macro()
Y = MACRO["unemployment"][:90]
WITH_GAPS = np.where(np.isin(np.arange(90), [0, 3, 40]), np.nan, Y)
SEASONAL = ssm.ARIMA(
    (2, 1, 1), (1, 1, 1, 4), 0.1, ar=[0.5, -0.2], ma=0.3, seasonal_ar=0.2, seasonal_ma=-0.7
)
UNPADDED = jax.jit(ssm.log_likelihood)
slow = pytest.mark.slow


def dense_log_likelihood(model, y):
    """The density of the differences, from the Toeplitz matrix of their autocovariances."""
    period = model.seasonal_order[3]
    for lag in [1] * model.order[1] + [period] * model.seasonal_order[1]:
        y = y[lag:] - y[:-lag]

    def polynomial(own, seasonal, sign):
        own, seasonal = (
            np.r_[1, sign * np.asarray([] if x is None else x)] for x in (own, seasonal)
        )
        return np.trim_zeros(np.convolve(own, np.kron(seasonal, np.eye(1, period)[0])), "b")

    ar, ma = polynomial(model.ar, model.seasonal_ar, -1), polynomial(model.ma, model.seasonal_ma, 1)
    cov = scipy.linalg.toeplitz(arma_acovf(ar, ma, len(y), float(model.noise_var)))
    return scipy.stats.multivariate_normal.logpdf(y - float(model.mean), cov=cov)


@given(st.integers(0, 2**32 - 1))
def test_any_order_and_length_has_the_dense_likelihood_from_one_program(seed):
    ssm.log_likelihood(SEASONAL, Y)
    rng = np.random.default_rng(seed)
    (p, q), (d, *seasonal) = rng.integers(0, 6, 2), rng.integers(0, [3, 3, 2, 3])
    model = ssm.ARIMA(
        (p, d, q),
        (*seasonal, rng.choice([2, 4, 7, 12])),
        rng.normal(),
        ar=rng.uniform(-0.9, 0.9, p) / max(p, 1),
        ma=rng.uniform(-1.1, 1.1, q),
        seasonal_ar=rng.uniform(-0.45, 0.45, seasonal[0]),
        seasonal_ma=rng.uniform(-0.45, 0.45, seasonal[2]),
        noise_var=rng.lognormal(),
    )
    y = MACRO["unemployment"][: rng.integers(16, 200)]
    with nothing_compiles():
        found = ssm.log_likelihood(model, y)
    assert_allclose(found, dense_log_likelihood(model, y), rtol=1e-8)


@slow
def test_the_short_recursion_has_the_gradient_and_the_hessian_of_the_kalman_filter():
    data, padded = ssm.Series(Y), jax.device_put(PaddedARIMA.of(SEASONAL, 0, 32))
    layout = layout_of(padded)
    kept = np.isin(layout.names(), ssm.parameter_names(SEASONAL))

    def value(values):
        return Chandrasekhar().evaluate(layout.assign(padded, values), data).log_likelihood

    gradient, hessian = (jax.jit(f(value))(layout.values(padded)) for f in (jax.grad, jax.hessian))
    assert_allclose(gradient[kept], ssm.score(SEASONAL, Y), rtol=1e-9)
    assert_allclose(-hessian[kept][:, kept], ssm.information(SEASONAL, Y), rtol=1e-8)


def test_fits_and_forecasts_of_other_orders_compile_nothing():
    def analysis(order, seasonal, mean, steps, fixed=()):
        fit = ssm.fit(ssm.ARIMA(order, seasonal, mean), Y[:steps], fixed=fixed)
        ssm.forecast(fit.model, Y[:steps], steps // 10).interval()
        return fit, fit.summary(), ssm.diagnostics(fit.model, Y[:steps])

    analysis((1, 1, 0), (0, 0, 1, 12), False, 90)
    with nothing_compiles():
        analysis((2, 0, 0), (0, 0, 1, 12), True, 80)
        analysis((1, 1, 1), (1, 0, 0, 7), True, 70, fixed=["mean"])
        ssm.fit(ssm.ARIMA((2, 1, 2), (2, 0, 2, 4), True), MACRO["treasury_bill"])
        fit, *_ = analysis((0, 1, 0), (0, 0, 0, 12), True, 60)
    changes = np.diff(Y[:60])
    assert_allclose(fit.estimates, [changes.mean(), changes.var()], rtol=1e-6)
    assert_allclose(fit.stderr.mean, changes.std() / 59**0.5, rtol=1e-6)
    assert (fit.names, fit.parameter_count, fit.observation_count) == (("mean", "noise_var"), 2, 59)


REGRESSION = ssm.Regression(ssm.ARIMA((1, 1, 0)))
PANEL = ssm.Panel([Y[:45], np.r_[Y[45:80], [np.nan] * 10]])


@pytest.mark.parametrize(
    ("model", "data", "options"),
    [
        (ssm.ARIMA((2, 1, 0), mean=0.1), Y, {"fixed": ["mean"]}),
        pytest.param(SEASONAL, Y, {"fixed": ["ar"], "covariance": "outer"}, marks=slow),
        pytest.param(ssm.ARIMA((1, 1, 1)), WITH_GAPS, {"covariance": "sandwich"}, marks=slow),
        pytest.param(ssm.ARIMA((1, 1, 0)), PANEL, {"optimizer": ssm.Newton()}, marks=slow),
        pytest.param(REGRESSION, ssm.Series(Y, inputs=MACRO["cpi"][:90]), {}, marks=slow),
    ],
    ids=["fixed", "seasonal", "gaps", "panel", "regression"],
)
@pytest.mark.any_compiler
@pytest.mark.filterwarnings("ignore:The maximum is on the boundary")
def test_a_fit_is_that_of_the_model_itself_step_for_step(model, data, options):
    assert_as_under_jit(lambda *x: ssm.fit(*x, **options), model, data, rtol=1e-6)


@slow
@pytest.mark.any_compiler
def test_a_trace_holds_the_users_parameters_alone():
    fit = ssm.fit(ssm.ARIMA((1, 1, 0), ar=0.2, noise_var=3.0), Y, trace=True)
    assert_allclose(np.asarray(fit.trace.estimates)[[0, -1]], [[0.2, 3.0], fit.estimates])


@pytest.mark.parametrize(
    "verb",
    [
        # What the last state holds about the diffuse values has many equivalent forms.
        lambda *x: dataclasses.replace(ssm.filter(*x), _origin=None),
        pytest.param(ssm.smooth, marks=slow),
        pytest.param(ssm.residuals, marks=slow),
        pytest.param(lambda *x: ssm.forecast(*x, 7), marks=slow),
    ],
    ids=["filter", "smooth", "residuals", "forecast"],
)
@pytest.mark.parametrize(
    "model", [SEASONAL, pytest.param(ssm.ARIMA((1, 0, 0), mean=5.0, ar=0.9), marks=slow)]
)
@pytest.mark.any_compiler
def test_states_and_predictions_are_those_of_the_model_itself(model, verb):
    assert_as_under_jit(verb, model, WITH_GAPS, rtol=1e-7)


@pytest.mark.parametrize("split", [3, pytest.param(80, marks=slow)])
def test_the_filter_of_a_stand_in_can_be_continued(split):
    later = ssm.filter(SEASONAL, Y[split:], start=ssm.filter(SEASONAL, Y[:split]))
    assert_allclose(later.log_likelihood, dense_log_likelihood(SEASONAL, Y))


@pytest.mark.parametrize("count", [3, 5, 6])
def test_a_unit_too_short_for_a_difference_keeps_its_diffuse_likelihood(count):
    panel = ssm.Panel([Y[:30], np.where(np.arange(30) < count, Y[30:60], np.nan)])
    assert_allclose(ssm.log_likelihood(SEASONAL, panel), UNPADDED(SEASONAL, panel))


def test_the_kalman_filter_takes_over_beside_a_unit_root():
    ar, y = 1 - 1e-11, 1e5 + Y
    first = scipy.stats.norm.logpdf(y[0], scale=((1 - ar) * (1 + ar)) ** -0.5)
    expected = first + scipy.stats.norm.logpdf(y[1:] - ar * y[:-1]).sum()
    assert_allclose(ssm.log_likelihood(ssm.ARIMA((1, 0, 0), ar=ar), y), expected, rtol=1e-7)


def test_an_explosive_autoregression_is_refused_though_the_moving_average_cancels_it():
    with pytest.raises(ValueError, match="not stable"):
        ssm.log_likelihood(ssm.ARIMA((1, 0, 1), ar=2.0, ma=-2.0), Y)
