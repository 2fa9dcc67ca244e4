"""Markov-switching regression, against statsmodels and against a sum over the paths of regimes."""

import itertools

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxssm as ssm
from tests.compiling import slow

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
Y, X, Z = RNG.normal(size=(3, 9))
VALUES = {
    "intercept": np.array([-0.5, 1.0]),
    "coef": np.array([[0.3], [-0.7]]),
    "ar": np.array([0.5, -0.2]),
    "noise_var": np.array([0.6, 1.8]),
    "transition": np.array([[0.8, 0.2], [0.35, 0.65]]),
    "state_coef": np.array([[[0.9]], [[-0.4]]]),
}


def model(**changes):
    values = VALUES | changes
    order = 0 if values["ar"] is None else len(values["ar"])
    return ssm.SwitchingRegression(2, ar_order=order, switching_var=True, **values)


def data(rows=slice(7), y=Y):
    return ssm.Series(y[rows], inputs=X[rows], state_inputs=Z[rows])


def paths(y):
    """Each path of the regimes, p(path, data), and its deviations from the mean."""
    steps, odds = (
        len(y),
        np.exp(np.pad(Z[:, None, None] * VALUES["state_coef"][..., 0], [(0, 0)] * 2 + [(0, 1)])),
    )
    matrices = VALUES["transition"] * odds / (VALUES["transition"] * odds).sum(-1, keepdims=True)
    initial = np.array([matrices[0, 1, 0], matrices[0, 0, 1]])
    for path in map(np.array, itertools.product(range(2), repeat=steps)):
        means = VALUES["intercept"][path] + VALUES["coef"][path, 0] * X[:steps]
        noise = np.convolve(y - means, [1, *-VALUES["ar"]], "valid")
        density = np.nanprod(stats.norm.pdf(noise, scale=VALUES["noise_var"][path[2:]] ** 0.5))
        moves = matrices[range(1, steps), path[:-1], path[1:]].prod()
        yield path, initial[path[0]] / initial.sum() * moves * density, means


@pytest.mark.parametrize("gap", [None, 3])
def test_every_part_together_is_a_sum_over_paths_and_a_gap_is_conditioned_on(gap):
    y = np.where(np.arange(9) == gap, np.nan, Y)
    path, joint, _ = map(np.array, zip(*paths(y[:7]), strict=True))
    states = ssm.smooth(model(), data(y=y))
    assert_allclose(states.log_likelihood, np.log(joint.sum()), rtol=1e-12)
    assert_allclose(states.probabilities[:, 1], joint @ path / joint.sum(), rtol=1e-11)


@slow
def test_forecasts_have_the_exact_mean_and_variance():
    (first, second), variances, parts = VALUES["ar"], VALUES["noise_var"], []
    for path, weight, means in paths(np.r_[Y[:7], np.nan, np.nan]):
        one = first * (Y[6] - means[6]) + second * (Y[5] - means[5])
        two = first * one + second * (Y[6] - means[6])
        spreads = [variances[path[7]], first**2 * variances[path[7]] + variances[path[8]]]
        parts.append((weight, means[7:] + np.array([one, two]), spreads))
    weights, means, spreads = map(np.array, zip(*parts, strict=True))
    weights /= weights.sum()
    ahead = ssm.forecast(model(), data(), 2, future={"inputs": X[7:], "state_inputs": Z[7:]})
    assert_allclose(ahead.mean[:, 0], weights @ means, rtol=1e-11)
    assert_allclose(
        ahead.std[:, 0] ** 2, weights @ (spreads + (means - weights @ means) ** 2), rtol=1e-11
    )
    below = stats.norm.cdf(ahead.quantile(0.9)[0, 0], means[:, 0], spreads[:, 0] ** 0.5)
    assert_allclose(weights @ below, 0.9, rtol=1e-10)


@slow
def test_a_continued_filter_remembers_the_lags():
    whole = ssm.filter(model(), data(slice(9)))
    later = ssm.filter(model(), data(slice(1)))
    for rows in (slice(1, 6), slice(6, 9)):
        later = ssm.filter(model(), data(rows), start=later)
    assert_allclose(later.probabilities, whole.probabilities[6:], rtol=1e-11)
    assert_allclose(later.log_likelihood, whole.log_likelihood, rtol=1e-12)


@slow
def test_three_regimes_with_covariates_in_the_transitions_agree_with_statsmodels():
    matrix = np.array([[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.2, 0.1, 0.7]])
    effects = np.array([[[0.8], [0.0]], [[-0.5], [0.4]], [[0.3], [-0.6]]])
    truth = ssm.SwitchingRegression(
        3,
        intercept=[4.0, 0.0, 8.0],
        coef=[[1.0], [-1.0], [0.0]],
        transition=matrix,
        state_coef=effects,
    )
    x, z = np.random.default_rng(1).normal(size=(2, 600))
    drawn = ssm.simulate(truth, KEY, ssm.Series(0 * x, inputs=x, state_inputs=z)).data
    fit = ssm.fit(truth, drawn, starts=1)
    found = fit.model
    assert (np.diff(found.intercept) > 0).all()
    peer = sm.tsa.MarkovRegression(np.asarray(drawn.y), 3, exog=x, exog_tvtp=sm.add_constant(z))
    logits = np.log(found.transition[:, :2] / found.transition[:, 2:])
    values = np.zeros(peer.k_params)
    for regime in range(3):
        own = np.c_[logits[regime], found.state_coef[regime]]
        values[peer.parameters[regime, "regime_transition"]] = own.ravel()
        values[peer.parameters[regime, "exog"]] = [found.intercept[regime], found.coef[regime, 0]]
    values[-1] = found.noise_var
    assert_allclose(fit.log_likelihood, peer.loglike(values), rtol=1e-10)
    assert abs(peer.score(values)).max() < 1e-3


@slow
def test_the_checks_of_a_family_and_em_in_closed_form():
    truth = model(ar=None, intercept=[-2.0, 2.0])
    x, z = np.random.default_rng(1).normal(size=(2, 150))
    drawn = ssm.simulate(truth, KEY, ssm.Series(0 * x, inputs=x, state_inputs=z)).data
    assert set(ssm.extend.check_family(truth, drawn).values()) == {"passed"}
    options = {"starts": 1, "fixed": ["coef[0,0]"]}
    fits = [ssm.fit(truth, drawn, optimizer=x, **options) for x in (None, ssm.EM())]
    assert_allclose(fits[1].estimates, fits[0].estimates, atol=1e-4)


@slow
def test_a_simulated_autoregression_has_white_residuals():
    truth = model(coef=None, state_coef=None)
    errors = np.asarray(ssm.residuals(truth, ssm.simulate(truth, KEY, 5000).data)[:, 0])
    assert np.isnan(errors[:2]).all()
    assert stats.kstest(errors[2:], "norm").pvalue > 0.01
    assert abs(np.corrcoef(errors[3:], errors[2:-1])[0, 1]) < 0.05


@slow
def test_an_effect_that_separates_the_transitions_is_named():
    z = np.arange(200) % 40 >= 20
    path = np.where(z, 0, np.arange(200) // 3 % 2)
    y = 10.0 * path + np.random.default_rng(0).normal(size=200)
    with pytest.warns(ssm.FitWarning, match=r"runs to infinity.*state_coef\[0,0,ban\]"):
        fit = ssm.fit(ssm.SwitchingRegression(2), ssm.Series(y, state_inputs={"ban": z}), starts=1)
    assert np.isfinite(fit.stderr.intercept).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ssm.SwitchingRegression(4, ar_order=12), "joint states"),
        (lambda: ssm.SwitchingRegression(2, noise_var=[1, 2]), "switching_var"),
        (lambda: ssm.SwitchingRegression(2, ar=[0.5]), "`ar`"),
        (lambda: ssm.fit(model(), np.ones((5, 2))), "observes one series"),
        (lambda: ssm.log_likelihood(model(coef=None), data()), "has no `coef`"),
        (lambda: ssm.log_likelihood(model(), ssm.Series(Y, inputs=X)), "the data have none"),
        (lambda: ssm.fit(model(), ssm.Series(Y, state_inputs=[np.nan, *Z[1:]])), "NaN at step 0"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@slow
def test_a_unit_that_enters_a_panel_late_has_the_likelihood_of_its_own_series():
    table = {
        "unit": [0] * 4 + [1] * 5,
        "t": [0, 1, 2, 3, 3, 4, 5, 6, 7],
        "y": Y,
        "x": X,
        "z": Z + 2,
    }
    both = ssm.Panel.from_frame(table, unit="unit", time="t", y="y", inputs="x", state_inputs="z")
    parts = [ssm.Series(Y[x], inputs=X[x], state_inputs=Z[x] + 2) for x in (slice(4), slice(4, 9))]
    expected = sum(ssm.log_likelihood(model(), x) for x in parts)
    assert_allclose(ssm.log_likelihood(model(), both), expected, rtol=1e-12)
