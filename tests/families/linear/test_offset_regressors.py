"""A regressor with a large offset, such as Unix time, is fitted as its centred column is."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxssm as ssm

RNG = np.random.default_rng(0)
TIME, ONES, EPOCH = 60.0 * np.arange(36), np.ones(36), 1.7e9
X = RNG.normal(size=(36, 2))
Y = 10 + 0.002 * TIME + RNG.normal(size=36)
WITH_MEAN = ssm.Regression(ssm.ARIMA((1, 0, 0), mean=True))


def series(*columns):
    return ssm.Series(Y, inputs=np.column_stack(columns))


def assert_same_slope(fit, centred):
    assert_allclose(fit.model.coef[2], centred.model.coef[2], rtol=1e-6)
    assert_allclose(fit.stderr.coef[2], centred.stderr.coef[2], rtol=1e-6)
    assert_allclose(fit.log_likelihood, centred.log_likelihood, rtol=1e-7)


@pytest.mark.parametrize("time", [TIME, TIME / 60], ids=["minutes", "seconds"])
@pytest.mark.slow
def test_unix_time_beside_a_mean(time):
    fit = ssm.fit(WITH_MEAN, series(X, time + EPOCH))
    assert fit.status.ok
    assert_same_slope(fit, ssm.fit(WITH_MEAN, series(X, time)))
    # Generalised least squares, on the centred column.
    whiten = np.linalg.cholesky(scipy.linalg.toeplitz(float(fit.estimates[1]) ** np.arange(36)))
    white = np.linalg.solve(whiten, np.c_[ONES, X, time, Y])
    best = np.linalg.lstsq(white[:, :4], white[:, 4])[0]
    assert_allclose(fit.model.coef, best[1:], rtol=1e-5)
    assert_allclose(fit.model.base.mean, best[0] - EPOCH * best[3], rtol=1e-6)


@pytest.mark.parametrize(
    ("column", "names"),
    [(ONES, r"base.mean, coef\[1\]"), (2 * X[:, 0], r"coef\[0\], coef\[1\]")],
    ids=["ones", "twice"],
)
def test_beside_unix_time_only_the_truly_collinear_terms_are_named(column, names):
    with pytest.warns(ssm.FitWarning, match=rf"Not identified: {names}\.$"):
        fit, centred = (ssm.fit(WITH_MEAN, series(X[:, 0], column, TIME + x)) for x in (EPOCH, 0))
    assert_same_slope(fit, centred)


def test_unix_time_and_its_centred_column_are_collinear_beside_a_mean():
    with pytest.warns(ssm.FitWarning, match=r"Not identified: base.mean, coef\[1\], coef\[2\]\.$"):
        ssm.fit(WITH_MEAN, series(X[:, 0], TIME, TIME + EPOCH))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("base", "options"),
    [
        (ssm.ARIMA((1, 0, 0)), {}),
        (ssm.ARIMA((1, 0, 0)), {"optimizer": ssm.Newton(), "covariance": "sandwich"}),
        (ssm.LocalLevel(level_var=0.1), {"fixed": ["base.level_var"]}),
        (ssm.LocalLevel(level_var=0.1), {"fixed": ["base.level_var"], "covariance": "recursive"}),
    ],
    ids=["ones", "sandwich", "level", "recursive"],
)
def test_unix_time_beside_a_column_of_ones_or_a_diffuse_level(base, options):
    other = ONES if isinstance(base, ssm.ARIMA) else X[:, 1]
    fit, centred = (
        ssm.fit(ssm.Regression(base), series(X[:, 0], other, TIME + offset), **options)
        for offset in (EPOCH, 0)
    )
    assert fit.status.ok
    assert_same_slope(fit, centred)


@pytest.mark.slow
def test_unix_time_beside_fixed_effects_is_least_squares_with_dummies():
    panel = ssm.Panel(Y.reshape(4, 9), inputs=np.c_[X, TIME + EPOCH].reshape(4, 9, 3))
    fit = ssm.fit(ssm.Regression(ssm.FixedEffects()), panel)
    columns = np.c_[X, TIME, np.repeat(np.eye(4), 9, axis=0)]
    best, squares, *_ = np.linalg.lstsq(columns, Y)
    variances = squares[0] / 36 * np.diag(np.linalg.inv(columns.T @ columns))
    assert_allclose(fit.model.coef, best[:3], rtol=1e-6)
    assert_allclose(fit.stderr.coef, np.sqrt(variances[:3]), rtol=1e-6)
