"""Results keep the user's names and dates, in tables and in plots."""

from pathlib import Path

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm

MODEL, SAVED = ssm.LocalLevel(), Path(__file__).parent / "saved"
VALUES = [1.0, 2.0, 3.0]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-31", periods=5, freq="ME"),
        pd.DatetimeIndex(pd.date_range("2020-01-01", periods=5, freq="QS").to_numpy()),
        pd.period_range("2020", periods=5, freq="Q"),
        pd.Index(range(1990, 2015, 5)),
    ],
)
def test_dates_go_on_into_a_forecast(index):
    y = pd.Series(VALUES, index[:3])
    assert ssm.smooth(MODEL, y).to_frame().index.equals(index[:3])
    assert ssm.forecast(MODEL, y, 2).to_frame().index.tolist() == index[3:].tolist()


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
