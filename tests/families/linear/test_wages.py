"""Table 3 of Qian, "Maximum Likelihood Estimation of Regression Effects in State Space Models"."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from tests.wages import CONSTANT, VARYING, wage_frame, wage_panel

# In the order of VARYING and CONSTANT. The table omits the intercept.
RANDOM = [0.099, -0.0005, 0.0008, -0.0209, 0.018, 0.009, -0.0448, -0.0441, 0.0348]
RANDOM += [-0.0414, 0.008, 0.0273, 0.0399, 0.04, -0.2045, 0.1295, -0.2506]
FIXED = [0.1114, -0.0004, 0.0007, -0.0192, 0.0208, 0.0031, -0.0419, -0.0286, 0.0295]
FIXED += [-0.0077, 0.0256, 0.0285, 0.0242, 0.0074]
COLUMNS = {"MLE": None, "Exact": ssm.AugmentedState(ssm.Gaussian(0.0, 1.0))}


def rounded(values):
    return np.round(values, 4).tolist()


@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.slow
def test_random_effects(column):
    panel = wage_panel(VARYING + CONSTANT)
    fit = ssm.fit(ssm.Regression(ssm.RandomEffects()), panel, method=COLUMNS[column])
    assert rounded(np.asarray(fit.model.coef[:-1])) == RANDOM
    names = ["coef[Exp]", "coef[Ed]", "coef[const]", "base.noise_var", "base.effect_var"]
    rows = np.array([fit.names.index(name) for name in names])
    estimates = [0.09904128, 0.12951142, 3.3537424, 0.02368734, 0.58365386]
    assert_allclose(fit.estimates[rows], estimates, rtol=5e-7)
    errors = [0.002705, 0.011617, 0.167413, 0.000587, 0.042726]
    assert_allclose(np.sqrt(np.diag(fit.cov))[rows], errors, atol=6e-7, rtol=0)
    assert_allclose(fit.log_likelihood, 350.604984, atol=6e-7, rtol=0)


@pytest.mark.parametrize(
    "method",
    [*COLUMNS.values(), pytest.param(ssm.AugmentedState(ssm.Diffuse()), marks=pytest.mark.slow)],
    ids=[*COLUMNS, "Exact-diffuse"],
)
@pytest.mark.slow
def test_fixed_effects(method):
    fit = ssm.fit(ssm.Regression(ssm.FixedEffects()), wage_panel(VARYING), method=method)
    assert rounded(np.asarray(fit.model.coef)) == FIXED
    assert_allclose(fit.estimates[:2], [0.01957266, 0.11144897], atol=6e-9, rtol=0)
    assert_allclose(fit.log_likelihood, 2281.888189, atol=6e-7, rtol=0)
    assert fit.parameter_count == 1 + 14 + 595


@pytest.mark.slow
def test_fixed_effects_on_an_unbalanced_panel_are_least_squares_with_dummies():
    frame = wage_frame().sample(frac=0.7, random_state=0)
    panel = ssm.Panel.from_frame(frame, unit="worker", time="year", y="lwage", inputs=VARYING)
    fit = ssm.fit(ssm.Regression(ssm.FixedEffects()), panel)
    dummies = frame.worker.to_numpy()[:, None] == np.unique(frame.worker)[None, :]
    columns = np.hstack([frame[VARYING].to_numpy(float), dummies])
    best, squares, *_ = np.linalg.lstsq(columns, frame.lwage)
    variance = squares[0] / len(frame)
    assert_allclose(fit.estimates, [variance, *best[:14]], rtol=1e-6)
    cov = variance * np.linalg.inv(columns.T @ columns)[:14, :14]
    assert_allclose(fit.stderr.coef, np.sqrt(np.diag(cov)), rtol=1e-6)
    assert_allclose(ssm.smooth(fit.model, panel).mean[:, 0, 0], best[14:], rtol=1e-8)


@pytest.mark.slow
def test_the_state_estimator_of_random_effects():
    method = ssm.AugmentedState(ssm.Gaussian(0.0, 1e7), exact=False)
    panel = wage_panel(VARYING + CONSTANT)
    # So wide a prior makes the likelihood noisy, which must not stop the search from any start.
    for effect_var in (1.0, 1.1, 0.5):
        fit = ssm.fit(ssm.Regression(ssm.RandomEffects(effect_var)), panel, method=method)
        assert_allclose(fit.estimates[:2], [0.589623, 0.023767], rtol=2e-5)


def test_equations_6_and_7_hold_under_a_diffuse_prior():
    model, panel = ssm.Regression(ssm.FixedEffects(0.02), FIXED), wage_panel(VARYING)
    paper = ssm.log_likelihood(model, panel, method=ssm.AugmentedState(ssm.Diffuse()))
    assert_allclose(paper, ssm.log_likelihood(model, panel), rtol=1e-10)


def test_fixed_effects_need_memory_in_proportion_to_the_units():
    def bytes_for(units):
        panel = ssm.Panel(np.ones((units, 5)), inputs=np.ones((units, 5, 2)))
        model = ssm.Regression(ssm.FixedEffects(), coef=[0.0, 0.0])
        compiled = jax.jit(jax.grad(ssm.log_likelihood)).lower(model, panel).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert bytes_for(100_000) < 11 * bytes_for(10_000)
