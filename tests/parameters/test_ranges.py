"""Each constraint knows its range, and profile intervals stay inside it."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm._parameters.constraints import Covariance
from jaxssm._parameters.lag_polynomials import LagPolynomial

CRITICAL = scipy.stats.chi2.ppf(0.95, 1)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("order", [1, 2, 3, 5])
def test_lag_coefficients_range_over_the_polynomials_with_roots_in_the_unit_disc(sign, order):
    lower, upper = LagPolynomial(sign).bounds((order,))
    rng, found = np.random.default_rng(0), []
    for pairs in rng.integers(order // 2 + 1, size=300):
        roots = np.exp(1j * rng.uniform(0, np.pi, pairs))
        found.append(np.poly([*roots, *roots.conj(), *rng.uniform(-1, 1, order - 2 * pairs)]))
    found += [np.poly(roots) for roots in itertools.product([-1, 1], repeat=order)]
    coefficients = -sign * np.real(found)[:, 1:]
    assert_allclose([lower, upper], [coefficients.min(0), coefficients.max(0)], atol=1e-12)


def test_only_the_variances_in_a_covariance_are_bounded():
    lower, upper = Covariance().bounds((3, 2, 2))
    assert lower.tolist() == [[[0, -np.inf], [-np.inf, 0]]] * 3
    assert np.all(upper == np.inf)


@pytest.mark.parametrize(("period", "seed"), [(1, 9), pytest.param(2, 3, marks=pytest.mark.slow)])
def test_the_interval_of_a_moving_average_ends_where_it_stops_being_invertible(period, seed):
    noise = np.random.default_rng(seed).normal(size=40 + period)
    y = noise[period:] - 0.8 * noise[:-period]

    def profile(ma):
        first = np.zeros(40)
        first[[0, period]] = 1 + ma**2, ma
        cov = scipy.linalg.toeplitz(first)
        return -20 * np.log(y @ np.linalg.solve(cov, y)) - np.linalg.slogdet(cov)[1] / 2

    model = ssm.ARIMA((0, 0, 1)) if period == 1 else ssm.ARIMA((0, 0, 0), (0, 0, 1, period))
    fit = ssm.fit(model, y)
    best = float(fit.estimates[0])
    assert 2 * (profile(best) - profile(-1)) < CRITICAL
    upper = scipy.optimize.brentq(lambda ma: 2 * (profile(best) - profile(ma)) - CRITICAL, best, 0)
    ends = ssm.profile_interval(fit, y, fit.names[0])
    assert ends[0] == -1
    assert_allclose(ends[1], upper, rtol=1e-5)


class ExtraVariance(ssm.AbstractMixture):
    """Independent normal vectors, with a variance of one and an extra covariance."""

    extra: jax.Array = ssm.covariance()

    def complete_log_density(self, unit):
        cov = self.extra + np.eye(len(self.extra))
        return jax.scipy.stats.multivariate_normal.logpdf(unit.y, 0 * unit.y, cov)[None]


@pytest.mark.slow
def test_the_interval_of_a_variance_held_as_a_matrix_ends_at_zero():
    y = np.sqrt(1.2) * np.tile([-1.0, 1.0], 10)
    lower, upper = ssm.profile_interval(ssm.fit(ExtraVariance([[1.0]]), y), y, "extra[0,0]")
    ratio = 1.2 / (1 + upper)
    assert lower == 0
    assert_allclose(20 * (ratio - 1 - np.log(ratio)), CRITICAL, rtol=1e-5)


@pytest.mark.slow
def test_an_entry_whose_range_depends_on_others_has_the_interval_of_a_search_by_scipy():
    y = 3 * np.random.default_rng(0).normal(size=(20, 2))
    fit = ssm.fit(ExtraVariance(np.eye(2)), y)

    def statistic(covariance):
        def loss(logs):
            cov = np.diag(np.exp(logs)) + covariance * (1 - np.eye(2))
            return -scipy.stats.multivariate_normal(cov=cov).logpdf(y).sum()

        found = scipy.optimize.minimize(loss, [2.3, 2.3], method="Nelder-Mead", tol=1e-10)
        return 2 * (found.fun + fit.log_likelihood)

    ends = ssm.profile_interval(fit, y, "extra[1,0]")
    assert_allclose([statistic(end) for end in ends], CRITICAL, rtol=1e-5)
