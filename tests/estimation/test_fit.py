"""`fit` finds the maximum, or says why it has not."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from tests.dense import model_b

NILE = np.asarray(ssm.datasets.nile().y[:, 0])
RNG = np.random.default_rng(0)


@pytest.fixture(scope="module")
def nile():
    return ssm.fit(ssm.LocalLevel(), NILE)


def test_the_nile_as_durbin_and_koopman_report_it(nile):
    assert nile.converged
    assert nile.status.ok
    assert nile.names == ("level_var", "noise_var")
    assert_allclose(nile.estimates, [1469.1, 15099], rtol=6e-5)
    assert_allclose([nile.stderr.level_var, nile.stderr.noise_var], [1280.4, 3145.5], atol=0.06)
    assert nile.log_likelihood >= -633.46456365
    assert_allclose(nile.cov, np.linalg.inv(ssm.information(nile.model, NILE)), rtol=1e-8)


def test_criteria_count_the_diffuse_state_and_intervals_are_walds(nile):
    assert_allclose(nile.aic, 2 * 633.46456364 + 2 * 3)
    assert_allclose(nile.bic, 2 * 633.46456364 + 3 * np.log(100))
    expected = nile.model.noise_var + 1.6448536270 * np.array([-1, 1]) * nile.stderr.noise_var
    assert_allclose(nile.conf_int(0.9)[1], expected)


@pytest.mark.parametrize("level", [0, 1e-8, 1, 1e8])
@pytest.mark.parametrize("noise", [1e-8, 1, 1e8])
def test_a_poor_start_reaches_the_same_optimum(nile, level, noise):
    for start in ((1469 * level, 15099 * noise), (1469 * noise, 15099 * level)):
        fit = ssm.fit(ssm.LocalLevel(*start), NILE)
        assert_allclose(fit.estimates, nile.estimates, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-20, 1e-6, 1e9])
def test_the_units_of_the_data_change_nothing_else(nile, unit):
    fit = ssm.fit(ssm.LocalLevel(), NILE * unit)
    assert_allclose(fit.estimates / unit**2, nile.estimates, rtol=1e-5)
    assert_allclose(fit.cov / unit**4, nile.cov, rtol=1e-4)


def test_a_variance_whose_best_value_is_zero_is_flagged():
    y = np.cumsum(np.convolve(RNG.normal(size=101), [1, 0.6], "valid"))
    with pytest.warns(ssm.FitWarning, match="On a boundary: noise_var"):
        fit = ssm.fit(ssm.LocalLevel(), y)
    assert fit.converged
    assert fit.status == ssm.StatusCode.BOUNDARY
    assert fit.model.noise_var == 0
    assert np.isnan(fit.stderr.noise_var)
    variance = np.mean(np.diff(y) ** 2)
    assert_allclose(fit.model.level_var, variance, rtol=1e-6)
    assert_allclose(fit.stderr.level_var, variance * np.sqrt(2 / 99), rtol=1e-6)


def test_an_unbounded_likelihood_is_reported_and_the_last_iterate_kept():
    y = np.r_[np.full(50, 5.0), np.full(50, np.nan)]
    with pytest.warns(ssm.FitWarning, match="unbounded"):
        fit = ssm.fit(ssm.LocalLevel(), y)
    assert not fit.converged
    assert fit.status == ssm.StatusCode.UNBOUNDED
    assert np.isfinite(fit.estimates).all()
    assert ssm.log_likelihood(ssm.LocalLevel(), y) < fit.log_likelihood < np.inf


def test_running_out_of_steps_is_reported_and_can_be_resumed(nile):
    with pytest.warns(ssm.FitWarning, match="max_steps"):
        short = ssm.fit(ssm.LocalLevel(), NILE, max_steps=3)
    assert not short.converged
    assert short.iterations == 3
    assert_allclose(ssm.fit(short.model, NILE).estimates, nile.estimates, rtol=1e-5)


def test_an_impossible_start_is_reported_and_kept():
    with pytest.warns(ssm.FitWarning, match="impossible"):
        fit = ssm.fit(ssm.LocalLevel(0.0, 0.0), NILE, max_steps=0)
    assert not fit.converged
    assert fit.log_likelihood == -np.inf
    assert fit.estimates.tolist() == [0, 0]


@pytest.mark.slow
def test_any_optax_transformation_serves(nile):
    fit = ssm.fit(ssm.LocalLevel(), NILE, optimizer=optax.adam(0.05))
    assert fit.converged
    assert_allclose(fit.estimates, nile.estimates, rtol=1e-4)


@pytest.mark.slow
def test_a_ridge_is_reported_as_unidentified():
    # Only the product of `observation` squared and the state's variance matters.
    model = model_b(transition=0.5, initial=ssm.Stationary())
    y = ssm.simulate(model_b(transition=0.8), jax.random.key(1), 300).data.y
    with pytest.warns(ssm.FitWarning, match="Not identified: transition_cov, observation."):
        fit = ssm.fit(model, y)
    assert fit.converged
    assert np.isinf([fit.stderr.transition_cov, fit.stderr.observation]).all()
    normalised = np.linalg.inv(ssm.information(fit.model, y, fixed=["observation"]))
    assert_allclose(fit.stderr.transition, np.sqrt(normalised[0, 0]), rtol=1e-4)


class SquaredMean(ssm.AbstractMixture):
    root: jax.Array = ssm.nonnegative()

    def complete_log_density(self, unit):
        return -((unit.y - self.root**2) ** 2) / 2


def test_a_boundary_is_flagged_where_the_likelihood_is_level_there():
    with pytest.warns(ssm.FitWarning, match="On a boundary: root"):
        fit = ssm.fit(SquaredMean(1.0), [-1.0, -2.0, 0.5])
    assert fit.model.root == 0


class WhiteNoise(ssm.AbstractLinearGaussian):
    """Independent draws, with a parameter of each kind whose estimate has a closed form."""

    mean: jax.Array
    cov: jax.Array = ssm.covariance()
    shares: jax.Array = ssm.simplex()
    bounded: jax.Array = ssm.interval(-1, 1)

    def system(self):
        return ssm.LinearGaussian(
            transition=0.0,
            transition_cov=0.0,
            initial=ssm.Gaussian(0.0, 0.0),
            observation=jnp.zeros(5),
            observation_offset=jnp.concatenate([self.mean, self.shares[:2], self.bounded[None]]),
            observation_cov=jax.scipy.linalg.block_diag(self.cov, 0.01 * jnp.eye(3)),
        )


@pytest.mark.slow
def test_every_kind_of_constraint_gives_the_closed_form():
    n = 200
    pair = RNG.multivariate_normal([5e4, -3e-3], [[4e6, 1], [1, 1e-6]], n)
    y = np.hstack([pair, [0.2, 0.5, 0.3] + 0.1 * RNG.normal(size=(n, 3))])
    start = WhiteNoise(jnp.zeros(2), jnp.eye(2), jnp.ones(3) / 3, 0.0)
    fit = ssm.fit(start, y)
    means, cov = y.mean(0), np.cov(pair.T, bias=True)
    assert fit.names[2:] == (
        "cov[0,0]",
        "cov[1,0]",
        "cov[1,1]",
        "shares[0]",
        "shares[1]",
        "bounded",
    )
    assert_allclose(fit.model.mean, means[:2], rtol=1e-7)
    assert_allclose(fit.model.cov, cov, rtol=1e-6)
    assert_allclose(fit.model.shares, [*means[2:4], 1 - means[2:4].sum()], rtol=1e-7)
    assert_allclose(fit.stderr.mean, np.sqrt(np.diag(cov) / n), rtol=1e-6)
    wishart = (np.outer(np.diag(cov), np.diag(cov)) + cov**2) / n
    assert_allclose(fit.stderr.cov, np.sqrt(wishart), rtol=1e-6)
    assert_allclose(fit.stderr.shares, np.sqrt(np.array([1, 1, 2]) * 0.01 / n), rtol=1e-6)
    assert_allclose(fit.stderr.bounded, np.sqrt(0.01 / n), rtol=1e-6)

    with pytest.warns(ssm.FitWarning, match=r"On a boundary: shares\[0\], bounded\.$"):
        edge = ssm.fit(start, y + np.array([0, 0, -0.5, 0, 2]))
    assert_allclose([edge.model.shares[0], edge.model.bounded], [0, 1], atol=1e-12)
    assert_allclose(edge.stderr.shares[1], np.sqrt(0.01 / n), rtol=1e-6)


def test_float32_warns_once_and_is_right_to_three_digits(nile, monkeypatch):
    monkeypatch.setattr("jaxssm._estimation.options._warned_of_float32", False)
    with jax.enable_x64(False):
        with pytest.warns(ssm.FitWarning, match="jax_enable_x64"):
            ssm.fit(ssm.LocalLevel(), NILE)
        fit = ssm.fit(ssm.LocalLevel(), NILE)
    assert fit.estimates.dtype == np.float32
    assert_allclose(fit.estimates, nile.estimates, rtol=5e-3)
    assert_allclose(fit.cov, nile.cov, rtol=1e-2)


def test_new_values_names_and_dates_compile_nothing(nile):
    traces = []

    class Counted(ssm.AbstractLinearGaussian):
        noise_var: float = ssm.positive()

        def system(self):
            traces.append(1)
            return model_b(observation_cov=self.noise_var)

    def call(start, name, year):
        y = pd.Series(NILE[:20], pd.date_range(year, periods=20), name=name)
        return ssm.fit(Counted(start), y, max_steps=int(year)), ssm.smooth(Counted(start), y)

    call(1.0, "first", "1990")
    count = len(traces)
    fit, states = call(2.0, "second", "2020")
    assert len(traces) == count
    assert fit.labels.y == ("second",)
    assert states.labels.index[0].year == 2020


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["noise_vra"]}, "Did you mean 'noise_var'"),
        ({"fixed": ["level_var", "noise_var"]}, "no free parameters"),
        ({"optimizer": "adam"}, "`optimizer` must be"),
        ({"method": ssm.Kalman}, "`method` must be"),
        ({"max_steps": -1}, "`max_steps` must be"),
        ({"tolerance": np.nan}, "`tolerance` must be"),
        ({"covariance": "robust"}, "`covariance` must be"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ssm.fit(ssm.LocalLevel(), NILE, **options)
