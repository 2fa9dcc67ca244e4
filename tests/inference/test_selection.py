"""Choosing among models by an information criterion."""

import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxssm as ssm
from jaxssm._compilation import program
from tests.compiling import compilations

pytestmark = [pytest.mark.any_compiler, pytest.mark.filterwarnings("ignore::jaxssm.FitWarning")]
slow = pytest.mark.slow

NILE = np.asarray(ssm.datasets.nile().y[:, 0])
Y = np.array([0.9, -0.4, 1.6, 0.3, 2.1, -0.2, 0.8, 1.2])


class Normal(ssm.AbstractMixture):
    var: float = ssm.positive(default=1.0)
    mean: float | None = ssm.real(default=None)

    def complete_log_density(self, unit):
        mean = 0.0 if self.mean is None else self.mean
        return jax.scipy.stats.norm.logpdf(unit.y, mean, self.var**0.5)


class Broken(Normal):
    def complete_log_density(self, unit):
        return {}["missing"]


def test_criteria_and_weights_equal_their_closed_forms_and_failures_come_last():
    models = {
        "broken": Broken(),
        "zero": Normal(),
        "free": Normal(mean=0.0),
        "wide": ssm.DynamicFactor(2, 1),
    }
    with pytest.warns(ssm.FitWarning, match=r"Not ranked: broken\. KeyError.*Not ranked: wide"):
        found = ssm.select(models, Y, "aicc", starts=1)
    values = [
        scipy.stats.norm.logpdf(Y, m, np.mean((Y - m) ** 2) ** 0.5).sum() for m in (Y.mean(), 0)
    ]
    k = np.array([2, 1])
    aicc = 2 * k - 2 * np.array(values) + 2 * k * (k + 1) / (8 - k - 1)
    table = found.to_frame()
    assert list(table.index) == ["free", "zero", "broken", "wide"]
    assert_allclose(table.aicc[:2], aicc)
    assert_allclose(table.weight[:2], scipy.special.softmax(-aicc / 2))
    assert found.best is found.fits[2]
    assert (found.fits[0], found.ranking) == (None, (2, 1))
    assert f"{aicc[1]:.3f}" in found.summary()
    with pytest.raises(ValueError, match="No model could be fitted"):
        ssm.select([Normal(), Normal(mean=0.0)], Y, max_steps=0, starts=1)


@pytest.mark.parametrize(
    ("models", "options", "words"),
    [
        ([], {}, "empty"),
        (ssm.LocalLevel(), {}, "a list or a dict"),
        ([ssm.LocalLevel()], {"criterion": "hqic"}, "`criterion` must be"),
        ([ssm.LocalLevel()], {"start": 3}, "not an option of `fit`"),
        ([ssm.TanhModel()], {"method": ssm.Particle(jax.random.key(0))}, "exact likelihood"),
    ],
)
def test_bad_arguments_are_named(models, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ssm.select(models, Y, **options)


@slow
def test_36_arima_orders_take_one_program_and_none_is_below_one_nested_in_it(monkeypatch):
    monkeypatch.setenv("JAXSSM_CACHE", "0")
    program._in_memory().clear()
    with compilations() as names:
        found = ssm.select([ssm.ARIMA((p, 1, q)) for p in range(6) for q in range(6)], NILE, "bic")
    assert sorted(names) == ["jit(_result)", "jit(_search)"]
    values = np.reshape([fit.log_likelihood for fit in found.fits], (6, 6))
    assert min(np.diff(values, axis=axis).min() for axis in (0, 1)) > -0.011
    assert [int(found.fits[i].starts.count) for i in (6, 7)] == [1, 12]
    peer = SARIMAX(np.diff(NILE), order=(0, 0, 1), concentrate_scale=True).fit(disp=False)
    assert found.best.model.order == (0, 1, 1)
    assert_allclose([found.best.bic, found.best.aicc], [peer.bic, peer.aicc], atol=1e-4)


@slow
def test_a_missed_maximum_is_named_by_the_test_and_mended_by_select():
    y = 100 * np.log(ssm.datasets.us_macro()["cpi"][:120])
    models = [ssm.ARIMA((p, 1, 2), mean=True) for p in (3, 2)]
    larger, smaller = (ssm.fit(model, y) for model in models)
    with pytest.raises(ValueError, match="a maximum was missed"):
        ssm.likelihood_ratio_test(smaller, larger)
    assert ssm.select(models, y, starts=1).fits[0].log_likelihood >= smaller.log_likelihood


PANEL = ssm.Panel(np.random.default_rng(0).normal(size=(8, 5)) + np.arange(8)[:, None])


@slow
@pytest.mark.parametrize(
    ("models", "data", "words"),
    [
        ([ssm.ARIMA((1, 0, 0)), ssm.ARIMA((1, 1, 0))], NILE, "100 and 99 observations"),
        ([ssm.LocalLevel(), ssm.Structural(trend=True)], NILE, "1 and 2 diffuse states"),
        ([ssm.Structural(seasonal=4, trigonometric=x) for x in (False, True)], NILE, "differently"),
        ([ssm.FixedEffects(), ssm.LocalLevel()], PANEL, "0 and 8 diffuse states"),
    ],
)
def test_likelihoods_that_cannot_be_compared_are_refused(models, data, words):
    with pytest.raises(ValueError, match=f"not comparable.*{words}"):
        ssm.select(models, data, starts=1)


@slow
def test_models_with_the_same_diffuse_states_are_ranked_alike_in_any_units():
    models = [ssm.LocalLevel(), ssm.Structural(ar_order=1)]
    tables = [ssm.select(models, x * NILE, starts=1).to_frame() for x in (1, 1e-4)]
    assert_allclose(tables[0].difference, tables[1].difference, atol=1e-5)
    assert tables[0].difference.max() > 0.1
