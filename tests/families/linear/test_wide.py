"""Many series on few states: the collapsed likelihood, and the M-step in closed form."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm._families.linear.kernels import collapse
from jaxssm._parameters.layout import layout_of
from tests.compiling import assert_as_under_jit

slow = pytest.mark.slow


def factor_case(seed=0, series=14, steps=25):
    """Two factors with two lags, so that no series loads on half of the states."""
    rng = np.random.default_rng(seed)
    model = ssm.DynamicFactor(
        series,
        factors=2,
        order=2,
        mean=1e3 * rng.normal(size=series),
        loadings=np.tril(rng.normal(size=(series, 2))),
        transition=rng.uniform(-0.3, 0.3, (2, 4)),
        noise_var=rng.lognormal(size=series),
    )
    y = np.asarray(model.mean) + 2 * rng.normal(size=(steps, series))
    y[rng.random(y.shape) < 0.2] = y[3] = y[7, 1:] = np.nan
    return model, y


def entry_by_entry(model, y):
    """`filter` never collapses."""
    return ssm.filter(model, y).log_likelihood


BOTH = jax.jit(lambda *given: (ssm.log_likelihood(*given), entry_by_entry(*given)))


@pytest.mark.parametrize("least_noise", [1.0, 1e-3, 1e-12, 0.0])
def test_the_collapsed_likelihood_is_that_of_the_filter_however_small_a_noise(least_noise):
    for seed in range(5):
        model, y = factor_case(seed)
        model = eqx.tree_at(lambda x: x.noise_var, model, model.noise_var.at[2].set(least_noise))
        assert_allclose(*BOTH(model, y), rtol=1e-11)


@slow
@pytest.mark.any_compiler
def test_correlated_noise_is_collapsed_too_if_rows_are_whole():
    """Only a plain call knows that they are, so under `jit` the filter takes single entries."""
    model, y = factor_case()
    y = np.where(
        np.isnan(y).all(axis=1, keepdims=True), np.nan, np.nan_to_num(y - np.asarray(model.mean))
    )
    model = ssm.LinearGaussian(
        transition=0.5 * np.eye(2),
        transition_cov=[1.0, 2.0],
        observation=model.loadings,
        observation_cov=np.diag(model.noise_var) + 0.3,
        initial=ssm.Stationary(),
    )
    for verb in (ssm.log_likelihood, ssm.score, ssm.information):
        assert_as_under_jit(verb, model, y)


@slow
def test_it_stays_exact_when_a_grown_covariance_meets_a_row_with_one_value():
    both = jax.jit(
        lambda *x: [jax.value_and_grad(f)(*x) for f in (ssm.log_likelihood, entry_by_entry)]
    )
    rng = np.random.default_rng(0)
    loadings, y = rng.normal(size=(12, 2)), rng.normal(size=(30, 12))
    y[1:25] = y[25, 1:] = np.nan
    for growth in np.linspace(1, 1.8, 41):
        model = ssm.LinearGaussian(
            transition=growth * np.eye(2),
            transition_cov=np.ones(2),
            observation=loadings,
            observation_cov=np.ones(12),
            initial=ssm.Gaussian(np.zeros(2), np.eye(2)),
        )
        found, expected = both(model, y)
        assert_allclose(found[0], expected[0], rtol=1e-9)
        assert_allclose(found[1].observation, expected[1].observation, atol=1e-5)


def test_the_collapsed_filter_is_the_one_that_runs(monkeypatch):
    original, (model, y) = collapse._collapsed, factor_case(steps=10)
    monkeypatch.setattr(collapse, "_collapsed", lambda *given: original(*given) + 1)
    found = jax.jit(ssm.Kalman().evaluate)(model, ssm.Series(y)).log_likelihood
    assert_allclose(found, entry_by_entry(model, y) + 10)


@slow
@pytest.mark.any_compiler
def test_it_has_the_gradient_and_the_hessian_even_where_a_factor_has_no_loadings():
    model, y = factor_case()
    layout = layout_of(model)
    without_second = np.array(["loadings" in x and x.endswith(",1]") for x in layout.names()])

    def derivatives(function):
        gradient = jax.grad(lambda x: function(layout.assign(model, x), y))
        return jax.jit(lambda x: (gradient(x), jax.jacfwd(gradient)(x)))

    collapsed, general = derivatives(ssm.log_likelihood), derivatives(entry_by_entry)
    for values in (layout.values(model), np.where(without_second, 0, layout.values(model))):
        for found, expected in zip(collapsed(values), general(values), strict=True):
            assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


def general_case(**changes):
    rng = np.random.default_rng(0)
    given = {
        "transition": [[0.5, 0.2], [-0.1, 0.3]],
        "transition_cov": [[1.0, 0.3], [0.3, 0.5]],
        "transition_offset": [0.1, -0.2],
        "observation": rng.normal(size=(3, 2)),
        "observation_cov": np.eye(3) + 0.2,
        "observation_offset": [1.0, 2.0, 3.0],
        "initial": ssm.Gaussian(0.0, 1.0),
    }
    y = rng.normal(size=(2, 30, 3)).cumsum(axis=1) / 2
    y[1, 25:] = y[0, 4] = np.nan
    return ssm.LinearGaussian(**given | changes), y


def with_gaps(y):
    return np.where(np.random.default_rng(1).random(y.shape) < 0.2, np.nan, y)


def after_m_step(model, data, fixed):
    """The closed-form part of the step, the rise in Q, and the slope of Q there."""
    layout, solved = layout_of(model, fixed), []

    @jax.jit
    def step(model, data):
        expectation = ssm.Kalman().expect(model, data)
        best, paths = expectation._partial_maximiser(model, layout)
        solved.extend(paths)
        part = layout.only(paths)
        slope = jax.grad(lambda x: expectation.q(part.assign(best, x)))(part.values(best))
        return expectation.q(best) - expectation.q(model), slope

    return solved, *step(model, data)


@pytest.mark.parametrize(
    ("changes", "fixed", "unsolved"),
    [
        ({"observation_cov": [1.0, 2.0, 3.0]}, ["observation[0,1]", "observation_cov[2]"], []),
        pytest.param(
            {"observation_cov": 2.0, "transition_cov": 1.0}, ["transition[1,0]"], [], marks=slow
        ),
        pytest.param(
            {"observation_cov": 2.0, "initial": ssm.Stationary()}, [], ["transition"], marks=slow
        ),
        pytest.param({"observation_cov": 2.0}, ["transition[1,0]"], ["transition"], marks=slow),
        pytest.param(
            {"observation_cov": 2.0, "observation_offset": 1.0}, [], ["observation"], marks=slow
        ),
    ],
    ids=["held entries", "one variance", "stationary", "unequal rows", "one offset"],
)
@pytest.mark.any_compiler
def test_the_closed_form_m_step_maximises_q_or_leaves_an_equation_alone(changes, fixed, unsolved):
    model, y = general_case(**changes)
    solved, rise, slope = after_m_step(model, ssm.Panel(with_gaps(y)), fixed)
    assert {path.split("_")[0] for path in solved} == {"transition", "observation"} - set(unsolved)
    assert rise > 1
    assert_allclose(slope, 0, atol=1e-9)


@slow
@pytest.mark.any_compiler
def test_the_m_step_of_a_factor_model_inside_a_regression_keeps_its_triangular_loadings():
    base, y = factor_case(series=4, steps=40)
    data = ssm.Series(y, inputs=np.arange(40.0))
    solved, rise, slope = after_m_step(ssm.Regression(base, np.ones((4, 1))), data, ["coef"])
    assert solved == ["base.mean", "base.loadings", "base.noise_var"]
    assert rise > 1
    assert_allclose(slope, 0, atol=1e-8)


@slow
@pytest.mark.any_compiler
@pytest.mark.parametrize("gaps", [False, True])
def test_em_with_correlated_noise_climbs_to_the_maximum_likelihood(gaps):
    model, _ = general_case()
    y = np.asarray(ssm.simulate(model, jax.random.key(0), 300).data.y)
    y, fixed = with_gaps(y) if gaps else y, ["transition", "transition_cov", "transition_offset"]
    by_em = ssm.fit(model, y, optimizer=ssm.EM(), fixed=fixed, trace=True, max_steps=5000)
    assert by_em.converged
    assert np.diff(by_em.trace.log_likelihood).min() > -1e-9
    assert_allclose(ssm.score(by_em.model, y, fixed=fixed), 0, atol=1e-3)


@slow
@pytest.mark.any_compiler
def test_the_m_step_does_not_depend_on_the_level_of_the_state():
    def after_one_step(level):
        model = ssm.LinearGaussian(
            transition=0.3,
            transition_cov=1.0,
            transition_offset=0.7 * level,
            observation=1.0,
            observation_cov=1.0,
        )
        expectation = ssm.Kalman().expect(model, ssm.Series(y + level))
        return expectation._partial_maximiser(model, layout_of(model, "observation"))[0].transition

    y = np.random.default_rng(0).normal(size=100).cumsum()
    assert_allclose(*map(jax.jit(after_one_step), [1e8, 0.0]), rtol=1e-6)
