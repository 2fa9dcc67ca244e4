"""Results keep the user's names and dates, in tables and in plots."""

from pathlib import Path

import jax
import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm

pytestmark = pytest.mark.any_compiler

MODEL, SAVED = ssm.LocalLevel(), Path(__file__).parent / "saved"
VALUES = [1.0, 2.0, 3.0]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-31", periods=5, freq="ME"),
        pd.DatetimeIndex(pd.date_range("2020-01-01", periods=5, freq="QS").to_numpy()),
        pd.period_range("2020", periods=5, freq="Q"),
        pd.Index(range(1990, 2015, 5)),
        pd.Index(pd.date_range("2020", periods=5, freq="W").date),
        pd.timedelta_range("1h", periods=5, freq="30min"),
    ],
)
def test_dates_go_on_into_a_forecast(index):
    y = pd.Series(VALUES, index[:3])
    assert ssm.smooth(MODEL, y).to_frame().index.equals(index[:3])
    assert ssm.forecast(MODEL, y, 2).to_frame().index.tolist() == index[3:].tolist()


@pytest.mark.parametrize(
    "dates",
    [
        pd.bdate_range("2024-12-19", periods=8),
        pd.bdate_range("2024-03-25", periods=8, tz="Europe/London"),
        pd.date_range("2019-08-31", periods=8, freq="ME"),
        pd.date_range("2020-01-01", periods=8, freq="MS") + pd.Timedelta(days=14),
        pd.date_range("2020-01-01", periods=8, freq="6h"),
    ],
)
def test_dates_go_on_when_one_is_absent(dates):
    y = pd.Series(np.arange(5.0), dates[:6].delete(2))
    with pytest.warns(ssm.AccuracyWarning, match="lacks 1 row"):
        assert ssm.forecast(MODEL, y, 2).to_frame().index.tolist() == dates[6:].tolist()
    if dates.tz is None:
        table = ssm.Series.from_frame({"t": y.index, "y": y.to_numpy()}, time="t", y="y")
        assert ssm.smooth(MODEL, table).to_frame().index.tolist() == dates[:6].tolist()
        assert ssm.forecast(MODEL, table, 2).to_frame().index.tolist() == dates[6:].tolist()


def test_irregular_times_and_dates_label_the_rows():
    assert ssm.Series(VALUES, times=[1.5, 2, 9]).labels.index.tolist() == [1.5, 2, 9]
    dates = pd.to_datetime(["2020-07-19", "2020-01-01", "2020-01-03"])
    table = ssm.Series.from_frame({"t": dates, "y": VALUES}, time="t", y="y")
    assert pd.Index(table.labels.index).equals(dates.sort_values())


def test_a_panel_has_a_row_for_each_unit_and_time():
    table = {"id": list("aabb"), "t": [1, 2, 1, 2], "y": [1, 3, 5, 7]}
    panel = ssm.Panel.from_frame(table, unit="id", time="t", y="y")
    assert_allclose(ssm.smooth(ssm.FixedEffects(), panel).to_frame().loc[("b", 2), "mean"], 6)


def test_future_inputs_are_matched_by_name():
    model = ssm.Regression(MODEL, [1.0, 10.0])
    data = ssm.Series(VALUES, inputs={"a": [0, 0, 0], "b": [0, 0, 0]})
    ahead = ssm.forecast(model, data, 1, future=pd.DataFrame({"b": [2.0], "a": [1.0]}))
    assert_allclose(ahead.mean, 2.5 + 21)


def test_the_notebook_table_escapes_the_users_text():
    fit = ssm.load(SAVED / "fit_v1.npz")
    object.__setattr__(fit.labels, "parameters", ("<script>", "a&b"))
    markup = fit.summary()._repr_html_()
    assert "<td>&lt;script&gt;</td>" in markup
    assert "<script>" not in markup
    assert_allclose(fit.to_frame().loc["a&b", "stderr"], fit.stderr.noise_var)


def axes(count=1):
    return matplotlib.figure.Figure().subplots(count)


def test_each_plot_draws_the_numbers_of_its_result():
    y = pd.Series(np.sin(np.arange(30.0)), pd.period_range("2020", periods=30, freq="M"))
    states, ahead, checks = (
        ssm.smooth(MODEL, y),
        ssm.forecast(MODEL, y, 2),
        ssm.diagnostics(MODEL, y),
    )
    _, line, band = ssm.plot.states(states, data=y, ax=axes())
    assert_allclose(line.get_ydata(), states.mean[:, 0])
    assert_allclose(band.get_paths()[0].vertices[:, 1].max(), states.interval()[1].max())
    assert ssm.plot.forecast(ahead, ax=axes())[0].get_xdata()[0] == pd.Timestamp("2022-07")
    assert_allclose(ssm.plot.diagnostics(checks, ax=axes(4))[0].get_ydata(), checks.residuals[:, 0])
    x, heights = ssm.plot.density(ahead, ax=axes())[0].get_data()
    assert_allclose(np.trapezoid(heights, x), 1, atol=0.01)

    parts = ssm.smooth(ssm.Structural(seasonal=2), y)
    assert_allclose(ssm.plot.components(parts, ax=axes(2))[2].get_ydata(), parts.mean[:, 1])
    study = ssm.load(SAVED / "study_v1.npz")
    assert ssm.plot.study(study, "noise_var", ax=axes())[-2].get_xdata()[0] == study.truth.noise_var
    with pytest.raises(ValueError, match="`column` must be one of"):
        ssm.plot.states(parts, "trend", ax=axes())


TIMED = {
    "times": ssm.Series(VALUES, times=[2000, 2000.25, 2000.5]),
    "spacing": ssm.Series(VALUES, dt=0.5),
    "years": pd.Series(VALUES, [1990, 1991, 1992]),
    "periods": pd.Series(VALUES, pd.period_range("2020", periods=3, freq="M")),
    "irregular dates": pd.Series(
        VALUES, pd.to_datetime(["2020-01-01", "2020-01-04", "2020-03-09"])
    ),
    "irregular years": pd.Series(VALUES, [1990, 1991, 1999]),
    "dates as text": pd.Series(VALUES, ["2020-01-06", "2020-01-13", "2020-01-20"]),
    "text": pd.Series(VALUES, list("abc")),
}


@pytest.mark.filterwarnings("ignore:.*taken as consecutive steps")
@pytest.mark.parametrize("case", TIMED)
def test_data_and_results_are_drawn_on_one_axis_of_time(case):
    def positions(plot, result, data):
        return [line.get_xydata()[:, 0] for line in plot(result, data=data, ax=axes())[:2]]

    data, chain = TIMED[case], ssm.DTQ(2, np.linspace(-4, 8, 64), extrapolate=False)
    states = ssm.smooth(MODEL, data)
    unlabelled = jax.tree.map(lambda x: x, states)
    for result, given in ((states, data), (unlabelled, data), (states, VALUES)):
        assert_allclose(*positions(ssm.plot.states, result, given))
    bridges = ssm.smooth(ssm.OrnsteinUhlenbeck(), data, method=chain)
    observed, drawn = positions(ssm.plot.states, bridges, data)
    assert_allclose(drawn[::2], observed)
    past, ahead = positions(ssm.plot.forecast, ssm.forecast(MODEL, data, 2), data)
    assert_allclose(ahead[0] - past[-1], past[-1] - past[-2], rtol=0.1)


def test_diagnostics_print_their_p_values():
    checks = ssm.diagnostics(MODEL, np.sin(np.arange(30.0)))
    assert f"normality=[{round(checks.normality.pvalue[0], 3)}]" in repr(checks)


@pytest.mark.slow
def test_the_plot_of_regimes_stacks_their_probabilities_at_a_units_own_times():
    data = ssm.Panel([[0, 1, np.nan], [0, 0, 1]], times=[[0, 2, 3], [1, 5, 6]])
    states = ssm.smooth(ssm.MultiState([[0, 1], [1, 0]]), data)
    first, _, line = ssm.plot.regimes(states, data=data, unit=0, ax=axes())
    assert line.get_xdata().tolist() == [0, 2, 3]
    assert {tuple(x) for x in first.get_paths()[0].vertices} >= {(0, 1), (1, 1), (2, 0)}
    assert first.get_paths()[0].vertices[:, 0].max() == 2
