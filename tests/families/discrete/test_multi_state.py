"""Multi-state models and jump mixtures at visits, against SciPy's matrix exponential."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import jaxssm as ssm
from tests.compiling import slow

KEY = jax.random.key(0)
RATES = np.array([[-0.5, 0.4, 0.1], [0.2, -0.6, 0.4], [0.0, 0.0, 0.0]])
MISREAD = np.array([[0.9, 0.1, 0.0], [0.2, 0.8, 0.0], [0.0, 0.0, 1.0]])
COEF = np.array([[0.0, 0.7, -0.3], [0.2, 0.0, 0.5], [0.0, 0.0, 0.0]])
STATES = [1, 2, 3]
# Unit b enters late and is once not seen, c dies and is recorded again, and d is seen only once.
TABLE = pd.DataFrame(
    {
        "unit": list("aaaabbbbcccd"),
        "time": [0, 0.5, 2, 2.5, 1, 1.5, 3, 4, 0, 1.5, 2, 1],
        "state": [1, 2, 1, 3, 2, np.nan, 2, 1, 1, 3, 3, 2],
        "dose": [0, 1, 1, 0, 2, -1, 0, 1, 1, 0, 0, 3],
    }
)


def panel(table=TABLE, **options):
    return ssm.Panel.from_frame(table, unit="unit", time="time", y="state", **options)


def model(**options):
    return ssm.MultiState(**{"rates": RATES, "states": STATES, "exact": [3]} | options)


def by_hand(rows, rates=RATES, exact=True, coef=0, misclassification=None, initial=None):
    """The likelihood of one unit, and the law of its last state."""
    (first, *later), readings = (
        rows.itertuples(),
        np.eye(3) if misclassification is None else misclassification,
    )
    seen = int(first.state) - 1
    weights = np.eye(3)[seen] if initial is None else initial * readings[:, seen]
    for before, now in zip([first, *later], later, strict=False):
        jumps = rates * np.exp(coef * getattr(before, "dose", 0)) * (1 - np.eye(3))
        weights = weights @ scipy.linalg.expm(
            (jumps - np.diag(jumps.sum(1))) * (now.time - before.time)
        )
        if exact and now.state == 3 != before.state:
            weights = weights @ jumps
        weights = weights if np.isnan(now.state) else weights * readings[:, int(now.state) - 1]
    return weights.sum(), weights / weights.sum()


def total(table=TABLE, **options):
    return sum(np.log(by_hand(rows, **options)[0]) for _, rows in table.groupby("unit"))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"coef": COEF, "misclassification": MISREAD},
        pytest.param({"exact": ()}, marks=pytest.mark.slow),
        pytest.param(
            {"misclassification": MISREAD, "initial": [0.7, 0.3, 0]}, marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.parametrize("grid", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_likelihood_and_the_last_state_are_those_of_a_product_of_exponentials(options, grid):
    data = panel(inputs="dose" if "coef" in options else None, grid=grid)
    assert data.steps == (9 if grid else 4)
    assert_allclose(ssm.log_likelihood(model(**options), data), total(**options), rtol=1e-12)
    states = ssm.smooth(model(**options), data)
    assert_allclose(states.log_likelihood, total(**options), rtol=1e-12)
    expected = by_hand(TABLE[TABLE.unit == "b"], **options)[1]
    assert_allclose(states.probabilities[1, -1], expected, rtol=1e-11)
    assert np.isnan(states.probabilities[1, :2]).all() == grid


@slow
def test_paths_and_forecasts_are_in_the_users_states():
    path = ssm.most_likely_path(model(), panel())
    assert np.asarray(path)[1, [0, 1, 2, 6, 8]].tolist() == [-1, -1, 2, 2, 1]
    series = ssm.Series([1, 2], times=[0, 1], inputs=[0.0, 1.0])
    hidden = model(coef=COEF, misclassification=MISREAD)
    ahead = ssm.forecast(hidden, series, 2, future={"times": [3, 4], "inputs": [0.0, 5.0]})
    now = ssm.filter(hidden, series).probabilities[-1]
    expected = (
        now @ hidden.transition_probabilities(2, [1]) @ hidden.transition_probabilities(1, [0])
    )
    assert_allclose(ahead.probabilities[1], expected, rtol=1e-11)
    assert_allclose(ahead.weights[1], expected @ MISREAD, rtol=1e-11)
    assert [float(x[1, 0]) for x in ahead.interval()] == [1, 3]


def cohort(truth, units, inputs=False, seed=0):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(0.3, 1.5, (units, 6)), axis=1)
    first = np.broadcast_to(rng.integers(1, 3, (units, 1)), times.shape)
    design = ssm.Panel(first, times=times, inputs=rng.normal(size=times.shape) if inputs else None)
    return ssm.simulate(truth, jax.random.key(seed), design).data


@slow
@pytest.mark.parametrize("options", [{}, {"coef": COEF, "misclassification": MISREAD}])
def test_the_checks_of_a_family(options):
    truth = model(**options)
    data = cohort(truth, 150, inputs=bool(options))
    assert set(ssm.extend.check_family(truth, data).values()) == {"passed"}


@slow
def test_em_in_closed_form_reaches_the_same_maximum():
    truth = model(rates=np.triu(RATES, 1), misclassification=MISREAD, initial=[0.6, 0.4, 0])
    data = cohort(truth, 300)
    fits = [ssm.fit(truth, data, optimizer=x, starts=1) for x in (None, ssm.EM())]
    assert_allclose(fits[1].estimates, fits[0].estimates, atol=1e-4)


@slow
def test_probabilities_and_sojourn_times_have_the_intervals_of_a_closed_form():
    """Half of 200 units die in each unit of time, so the survival probability is binomial."""
    data = ssm.Panel([[0, 0]] * 100 + [[0, 1]] * 100)
    fit = ssm.fit(ssm.MultiState([[0, 1], [0, 0]]), data, starts=1)
    found = ssm.delta_method(fit, lambda x: x.transition_probabilities(1.0), bounds=(0, 1))
    assert_allclose(found.stderr, [[0.5 / 200**0.5] * 2, [0, 0]], atol=1e-8)
    assert_allclose(found.upper[0], scipy.special.expit(1.959964 * 2 / 200**0.5), rtol=1e-6)
    assert found.lower[1].tolist() == [0, 1]
    stay = ssm.delta_method(fit, ssm.MultiState.sojourn_times, bounds=(0, np.inf))
    limits = 1 / fit.conf_int(kind="transformed")[0]
    assert_allclose([stay.upper[0], stay.lower[0]], limits, rtol=1e-9)
    assert stay.estimate.tolist() == [pytest.approx(1 / np.log(2)), np.inf]
    assert fit.observation_count == 200


@slow
def test_visits_on_whole_days_are_fitted_like_any_others():
    """They put the panel on a daily grid, which is nearly all gaps."""
    data = cohort(model(coef=COEF), 300, inputs=True)
    seen = ~np.isnan(data.y[..., 0])
    columns = (
        np.nonzero(seen)[0],
        np.ceil(data.times[seen] * 365),
        data.y[seen, 0],
        data.inputs[seen, 0],
    )
    table = pd.DataFrame(dict(zip(TABLE, columns, strict=True))).drop_duplicates(
        ["unit", "time"], keep="last"
    )
    table["time"] /= 365
    data = panel(table, inputs="dose")
    assert data.steps > 2000
    fit = ssm.fit(model(), data, starts=1)
    found = {"rates": np.asarray(fit.model.rates), "coef": np.asarray(fit.model.coef[..., 0])}
    assert_allclose(fit.log_likelihood, total(table, **found), rtol=1e-11)
    assert fit.names[-1] == "coef[2,3,dose]"
    assert_allclose(fit.model.intensities({"dose": 0}), fit.model.rates)
    assert_allclose(ssm.filter(fit.model, data).log_likelihood, fit.log_likelihood, rtol=1e-10)


@slow
def test_a_bootstrap_holds_the_entries_that_were_fixed_by_the_numbers_of_their_states():
    data = cohort(model(), 200)
    fit = ssm.fit(model(), data, fixed=["rates[1,2]"], starts=1)
    assert (
        fit.names == ssm.parameter_names(model())[1:] == ("rates[1,3]", "rates[2,1]", "rates[2,3]")
    )
    for kind in ("parametric", "units"):
        result = ssm.bootstrap(fit, data, KEY, replicates=100, kind=kind, progress=False)
        assert result.names == fit.names
        assert_allclose(result.draws().std(axis=0), np.sqrt(np.diag(fit.cov)), rtol=0.3)


@slow
def test_an_impossible_sequence_names_its_unit_and_step():
    one_way = model(rates=np.triu(RATES > 0))
    with pytest.warns(ssm.FitWarning, match=r"impossible .* at step 4 \(2.0\) in unit 0 \(a\)"):
        assert not ssm.fit(one_way, panel()).converged


def test_a_table_of_rates_is_matched_by_its_labels():
    names = ["well", "ill", "dead"]
    table = pd.DataFrame(RATES, names, names).loc[names[::-1], ["ill", "dead", "well"]]
    found = ssm.MultiState(table, states={"well": 1, "ill": 2, "dead": 3}, exact="dead")
    assert_allclose(found.rates, RATES)
    assert (found.exact, ssm.parameter_names(found)[0]) == ((3,), "rates[well,ill]")
    assert ssm.MultiState(pd.DataFrame(RATES, STATES, STATES)).states == (1, 2, 3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: model(rates=RATES.T), "Is it transposed"),
        (lambda: model(exact=[2]), "absorbing states"),
        (lambda: model(exact=[7]), "not among"),
        (lambda: model(states=[1, 2, 2]), "distinct whole numbers"),
        (lambda: model(misclassification=MISREAD[::-1, ::-1]), "never misread"),
        (lambda: model(coef=np.ones((3, 3))), "zero where there is no jump"),
        (lambda: model(coef=COEF).sojourn_times(), "give their values"),
        (lambda: ssm.fit(ssm.MultiState(RATES), panel()), "`y` is 3 at step 5 of unit a"),
        (lambda: ssm.fit(model(), panel(state_inputs="dose", grid=False)), "would ignore"),
        (lambda: ssm.residuals(model(), panel()), "no residuals"),
        (lambda: ssm.fit(ssm.JumpMixture([1.0], RATES), panel(inputs="dose")), "without inputs"),
        (lambda: ssm.fit(ssm.JumpMixture([1.0], RATES), panel()), "`y` is 3"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


WEIGHTS = np.array([[0.6, 0.4], [0.3, 0.7], [0.5, 0.5]])


def mixture(weights=WEIGHTS):
    return ssm.JumpMixture(weights, [RATES / 5, 2 * RATES], states=STATES, exact=[3])


def test_a_jump_mixture_at_visits_mixes_the_likelihoods_of_its_regimes():
    joint = [
        WEIGHTS[int(rows.state.iloc[0]) - 1] * [by_hand(rows, x)[0] for x in (RATES / 5, 2 * RATES)]
        for _, rows in TABLE.groupby("unit")
    ]
    found = ssm.smooth(mixture(), panel())
    assert_allclose(found.log_likelihood, np.log(np.sum(joint, axis=1)).sum(), rtol=1e-12)
    assert_allclose(found.probabilities, joint / np.sum(joint, axis=1, keepdims=True), rtol=1e-11)


@slow
def test_a_jump_mixture_is_recovered_from_visits():
    data = cohort(mixture([0.5, 0.5]), 800)
    skip = ("gaps", "panels", "states", "simulation", "fit")
    ssm.extend.check_family(mixture([0.5, 0.5]), data, skip=skip)
    start = ssm.JumpMixture.from_data(data, 2, key=KEY, starts=3, allowed=RATES > 0, exact=[3])
    fit = ssm.fit(start, data)
    assert fit.converged
    assert fit.names[-1] == "rates[1,2,3]"
    assert (abs(fit.model.rates - mixture().rates) <= 4 * fit.stderr.rates).all()
    assert fit.observation_count == np.isfinite(data.y).sum() - 800


@slow
def test_a_covariate_holds_through_absent_periods_and_changes_after_the_last_visit():
    decay = ssm.MultiState([[0, 0.1], [0, 0]], coef={"x": [[0, 1.0], [0, 0]]})
    rate = 0.1 * np.exp(2)

    def alive(units, times):
        table = {"unit": units, "t": times, "y": [0] * len(times), "x": [2.0] * len(times)}
        return ssm.Panel.from_frame(table, unit="unit", time="t", y="y", inputs="x")

    early = alive([1, 1, 1, 2, 2], [0, 1, 2, 0, 1])
    ahead = ssm.forecast(decay, early, 1, future={"times": [6.0], "inputs": np.zeros((2, 1, 1))})
    assert_allclose(ahead.probabilities[:, 0, 0], np.exp(-rate * np.array([4, 5])), rtol=1e-12)
    later = ssm.filter(decay, alive([1, 1, 2], [6, 7, 7]), start=ssm.filter(decay, early))
    assert_allclose(later.log_likelihood, -14 * rate, rtol=1e-12)
    treated = ssm.filter(decay, ssm.Series([0, np.nan, np.nan], inputs={"x": [0, 2, 2]}))
    assert_allclose(treated.probabilities[-1, 0], np.exp(-0.1 - rate), rtol=1e-12)


@slow
def test_the_most_likely_path_does_not_depend_on_the_empty_rows_between_visits():
    hidden, rng = model(misclassification=MISREAD), np.random.default_rng(0)
    y = np.full((40, 60), np.nan)
    y[:, ::10] = rng.integers(1, 3, (40, 6))
    sparse, dense = ssm.Panel(y, dt=0.05), ssm.Panel(y[:, ::10], dt=0.5)
    assert (
        ssm.most_likely_path(hidden, sparse)[:, ::10] == ssm.most_likely_path(hidden, dense)
    ).all()


@slow
def test_without_a_grid_a_short_unit_is_forecast_from_its_own_last_visit():
    ahead = ssm.forecast(model(), panel(grid=False), 1, future={"times": [[3], [5], [3], [1.5]]})
    assert_allclose(ahead.probabilities[3, 0], scipy.linalg.expm(0.5 * RATES)[1], rtol=1e-10)


def test_an_input_that_is_far_from_zero_gets_a_warning():
    data = panel(TABLE.assign(year=2000 + TABLE.time), inputs="year", grid=False)
    with pytest.warns(ssm.FitWarning, match="'year' of `inputs` lies between 2000 and 2004"):
        model()._sized_for(data)
