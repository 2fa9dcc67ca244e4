"""Plots of results, with matplotlib: install jaxssm with its `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the artists that it drew.
"""

from typing import Any

import numpy as np
import scipy

from ._batch.study_result import Study
from ._core.states import DiscreteStates, GridStates, States, normal_quantile
from ._core.steps import time_series
from ._data.conversion import Values
from ._data.series import as_data
from ._drawing import (
    axes_for,
    beside_data,
    column_of,
    draw_band,
    draw_observations,
    is_dated,
    position_of,
    x_values,
)
from ._estimation.fit_result import Fit, check_single_fit
from ._inference.diagnostics import Diagnostics

__all__ = [
    "components",
    "density",
    "diagnostics",
    "forecast",
    "regimes",
    "searches",
    "states",
    "study",
]


def states(
    result: Any,
    column: int | str = 0,
    *,
    data: Values = None,
    unit: Any = None,
    level: float = 0.95,
    ax: Any = None,
) -> list[Any]:
    """Plot one filtered or smoothed state over time, with its band.

    Args:
        result: the result of `filter`, `smooth`, `ml_filter` or `ml_smooth`.
        column: the name or position of the state.
        data: observations, whose first series is drawn as points behind the state.
        unit: the label or position of the unit to draw, if the result is of a panel.
        level: the probability that the band holds at each step.
        ax: the matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        A list of the artists: the observations if they were given, the line, and the band.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> y = [1.0, 2.0, 3.0]
        >>> artists = ssm.plot.states(ssm.smooth(ssm.LocalLevel(1.0, 1.0), y), data=y)
        >>> [artist.get_label() for artist in artists]
        ['observed', 'state', '95% interval']
        >>> plt.close(artists[0].figure)
    """
    (ax,) = axes_for(ax)
    names = result.labels.states
    label = (
        "state" if names is None else str(names[position_of(column, names, len(names), "column")])
    )
    drawn, times = [], result.labels.index
    if data is not None:
        data, own, times = beside_data(result, data)
        drawn = draw_observations(ax, data, own, 0, unit, ".")
    drawn += draw_band(ax, result, times, column, unit, level, label)
    ax.legend(edgecolor="none")
    return drawn


def regimes(
    result: DiscreteStates,
    column: int | str = 0,
    *,
    data: Values = None,
    unit: Any = None,
    ax: Any = None,
) -> list[Any]:
    """Plot the probabilities of discrete states as stacked bands, with the data over them.

    Args:
        result: the result of `filter` or `smooth`, for a model with discrete states.
        column: the name or position of the observed series to draw.
        data: the observations. A panel whose units have their own times needs them for those.
        unit: the label or position of the unit to draw, if the result is of a panel.
        ax: the matplotlib axes to draw on; by default, those of a new figure. The data have a
            second vertical axis, on the left.

    Returns:
        A list of the artists: a band for each state, and the observations if they were given.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> y = [0, 1, 12]
        >>> artists = ssm.plot.regimes(ssm.smooth(ssm.PoissonHMM(2, rate=[1, 9]), y), data=y)
        >>> [artist.get_label() for artist in artists]
        ['state 0', 'state 1', 'observed']
        >>> plt.close(artists[0].figure)
    """
    if not isinstance(result, DiscreteStates):
        raise TypeError("`result` must be `filter` or `smooth` of a model with discrete states.")
    (ax,), labels, count = axes_for(ax), result.labels, result.mean.shape[-1]
    shares = np.array([column_of(result.mean, labels, None, i, unit) for i in range(count)])
    times, names = labels.index, labels.states or range(count)
    if data is not None:
        data, _, times = beside_data(result, data)
        if data.times is not None and data.times.ndim == 2:
            times = column_of(data.times[..., None], labels, None, 0, unit)
    x, shown = x_values(times, shares.shape[1]), np.ones(shares.shape[1], bool)
    if data is not None and data.y.ndim == 3:
        # A unit's rows go on past its last observation only to fill the panel.
        seen = np.isfinite(column_of(data.y, data.labels, data.labels.y, column, unit))
        shown = np.cumsum(seen[::-1])[::-1] > 0
    titles = [f"state {name}" if str(name).isdigit() else name for name in names]
    drawn = ax.stackplot(x[shown], shares[:, shown], labels=titles, step="mid", alpha=0.4, lw=0)
    ax.set(ylim=(0, 1), ylabel="probability", xmargin=0)
    if data is not None:
        front = ax.twinx()
        drawn += draw_observations(front, data, times, column, unit, ".-")
        for axis, side in ((front.yaxis, "left"), (ax.yaxis, "right")):
            axis.set_ticks_position(side)
            axis.set_label_position(side)
        front.set(xmargin=0, ylabel=_name_of(data.labels.y, column))
    ax.legend(handles=drawn, loc="lower left", bbox_to_anchor=(0, 1), ncols=6, frameon=False)
    return drawn


def _name_of(names: tuple[str, ...] | None, column: int | str) -> str:
    return "" if names is None else names[position_of(column, names, len(names), "column")]


def components(result: Any, *, unit: Any = None, level: float = 0.95, ax: Any = None) -> list[Any]:
    """Plot the components of a smoothed `Structural` model, such as trend and seasonal.

    Args:
        result: the result of `smooth` for a `Structural` model.
        unit: the label or position of the unit to draw, if the result is of a panel.
        level: the probability that the band holds at each step.
        ax: a sequence of matplotlib axes, one for each component; by default, a new figure's.

    Returns:
        A list of the artists: the line and the band of each component in turn.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> artists = ssm.plot.components(ssm.smooth(ssm.Structural(seasonal=2), [1.0, 3.0, 2.0]))
        >>> [line.get_label() for line in artists[::2]]
        ['level', 'seasonal']
        >>> plt.close(artists[0].figure)
    """
    parts = getattr(result, "components", None)
    if not parts:
        raise ValueError("`result` has no components: it must be `smooth` of a Structural model.")
    drawn = []
    for axis, (name, part) in zip(
        axes_for(ax, len(parts), sharex=True), parts.items(), strict=True
    ):
        drawn += draw_band(axis, part, part.labels.index, 0, unit, level, name)
        axis.set_ylabel(name)
    return drawn


def forecast(
    result: States,
    column: int | str = 0,
    *,
    data: Values = None,
    unit: Any = None,
    level: float = 0.95,
    ax: Any = None,
) -> list[Any]:
    """Plot the forecast of one series, with its prediction interval.

    Args:
        result: the result of `forecast`.
        column: the name or position of the observed series.
        data: the past observations, to draw before the forecast.
        unit: the label or position of the unit to draw, if the result is of a panel.
        level: the probability that the band holds at each step.
        ax: the matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        A list of the artists: the observations if they were given, the line, and the band.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> flow = ssm.datasets.nile()
        >>> ahead = ssm.forecast(ssm.LocalLevel(1469.1, 15099.0), flow, 2)
        >>> artists = ssm.plot.forecast(ahead, data=flow)
        >>> [artist.get_label() for artist in artists]
        ['observed', 'forecast', '95% interval']
        >>> plt.close(artists[0].figure)
    """
    (ax,) = axes_for(ax)
    drawn, times = [], result.labels.index
    if data is not None:
        data = time_series(as_data(data))
        own, numbers = data.labels.index, data.steps + np.arange(result.mean.shape[-2])
        # Where the labels do not go on into the forecast, both sides count steps.
        unrelated = own is None or times is None or is_dated(own) != is_dated(times)
        if unrelated or np.array_equal(np.asarray(times), numbers):
            own, times = None, numbers
        drawn = draw_observations(ax, data, own, column, unit, "-")
    drawn += draw_band(ax, result, times, column, unit, level, "forecast")
    ax.legend(edgecolor="none")
    return drawn


def diagnostics(
    result: Diagnostics, column: int | str = 0, *, unit: Any = None, ax: Any = None
) -> list[Any]:
    """Plot the standardised residuals, their histogram, normal Q-Q plot and autocorrelations.

    Args:
        result: the result of `diagnostics`.
        column: the name or position of the observed series.
        unit: the label or position of the unit to draw, if the result is of a panel. The
            autocorrelations are always those of all units together.
        ax: four matplotlib axes, in an array of any shape; by default, those of a new figure.

    Returns:
        A list of the artists of the four plots, in that order.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> checks = ssm.diagnostics(ssm.LocalLevel(1469.1, 15099.0), ssm.datasets.nile(), lags=9)
        >>> artists = ssm.plot.diagnostics(checks)
        >>> artists[0].axes.get_title()
        'Standardised residuals'
        >>> plt.close(artists[0].figure)
    """
    labels = result.labels
    errors = column_of(result.residuals, labels, labels.y, column, unit)
    ordered = np.sort(errors[np.isfinite(errors)])
    over_time, histogram, quantiles, lags = axes_for(ax, 2, 2)
    drawn = over_time.plot(x_values(labels.index, len(errors)), errors, linewidth=1)
    over_time.set_title("Standardised residuals")
    over_time.tick_params(axis="x", labelrotation=30)
    x = np.linspace(-3.5, 3.5, 100)
    drawn += [*histogram.hist(ordered, "auto", density=True, alpha=0.6)[2]]
    drawn += histogram.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), "k", linewidth=1)
    histogram.set_title("Histogram, with N(0, 1)")
    normal = scipy.special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    drawn += quantiles.plot(normal, ordered, ".") + quantiles.plot(normal, normal, "k", linewidth=1)
    quantiles.set(title="Quantiles", xlabel="normal", ylabel="residual")
    width = result.residuals.shape[-1]
    correlations = result.autocorrelations[:, position_of(column, labels.y, width, "column")]
    limit = normal_quantile(0.95) / np.sqrt(np.isfinite(result.residuals).sum() / width)
    drawn.append(lags.axhspan(-limit, limit, color="0.9"))
    drawn += lags.bar(np.arange(len(correlations)) + 1, correlations, 0.4)
    lags.set(title="Autocorrelations, with 95% limits", xlabel="lag")
    return drawn


def density(
    result: States,
    step: int = -1,
    column: int | str = 0,
    *,
    unit: Any = None,
    ax: Any = None,
    **style: Any,
) -> list[Any]:
    """Plot the probability density of one state, or of one forecast, at one step.

    Args:
        result: the result of `filter`, `smooth` or `forecast`.
        step: the position of the step; by default, the last.
        column: the name or position of the state or the series.
        unit: the label or position of the unit to draw, if the result is of a panel.
        ax: the matplotlib axes to draw on; by default, those of a new figure.
        **style: matplotlib's properties of the line, such as `color` and `label`.

    Returns:
        A list that holds the line.

    Raises:
        ValueError: if the state is known exactly, or is diffuse, and so has no density.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> artists = ssm.plot.density(ssm.smooth(ssm.LocalLevel(1.0, 1.0), [1.0, 2.0, 3.0]))
        >>> artists[0].axes.get_ylabel()
        'density'
        >>> plt.close(artists[0].figure)
    """
    (ax,) = axes_for(ax)
    labels, levels = result.labels, scipy.special.ndtr(np.linspace(-3.3, 3.3, 45))

    def quantile(level: float) -> float:
        return column_of(result.quantile(level), labels, labels.states, column, unit)[step]

    low, high = quantile(levels[0]), quantile(levels[-1])
    if not high > low:
        raise ValueError(
            f"The state at step {step} is known exactly or not at all: it has no density."
        )
    row = (step,)
    if result.mean.ndim > 2:
        row = (position_of(unit, labels.units, len(result.mean), "unit"), step)
    if isinstance(result, GridStates):
        x, heights = np.asarray(result.nodes[row]), np.asarray(result.density[row])
        x, heights = (a[(x >= low) & (x <= high)] for a in (x, heights))
    elif hasattr(result, "density"):
        x = np.linspace(low, high, 200)
        heights = np.asarray(result.density(x)[row])  # pyright: ignore[reportAttributeAccessIssue]
    else:
        # Every result has quantiles, and the density is the slope of their inverse.
        x = np.array([quantile(level) for level in levels])
        heights = np.gradient(levels, x)
    ax.set(xlabel="value", ylabel="density")
    return ax.plot(x, heights, **style)


def study(result: Study, name: int | str = 0, *, ax: Any = None) -> list[Any]:
    """Plot a histogram of the estimates of one parameter, from a Monte Carlo study or a bootstrap.

    If the truth is known, a vertical line marks it. A dashed curve then shows the normal density
    that the mean of the reported standard errors implies.

    Args:
        result: the result of `study` or `bootstrap`.
        name: the parameter, as one of `result.names` or its position there.
        ax: the matplotlib axes to draw on; by default, those of a new figure.

    Returns:
        A list of the artists: the bars, and then the line and the curve if they were drawn.

    Examples:
        >>> import matplotlib.pyplot as plt
        >>> def mean_square(data):
        ...     return {"noise_var": (data.y**2).mean()}
        >>> noise = ssm.RandomEffects(0.0, 2.0)
        >>> result = ssm.study(noise, jax.random.key(0), 50, replicates=21, estimator=mean_square)
        >>> artists = ssm.plot.study(result, "noise_var")
        >>> artists[-1].get_label()
        'truth'
        >>> plt.close(artists[0].figure)
    """
    (ax,) = axes_for(ax)
    i = position_of(name, result.names, len(result.names), "name")
    draws, columns = result.draws()[:, i], result._columns(0.95, "wald")
    truth, stderr = columns["truth"][i], columns["mean_stderr"][i]
    drawn = [*ax.hist(draws, "auto", density=True, alpha=0.6, label="estimates")[2]]
    if np.isfinite(truth):
        drawn.append(ax.axvline(truth, color="k", label="truth"))
    if np.isfinite(truth + stderr):
        z = np.linspace(-3.5, 3.5, 200)
        heights = np.exp(-(z**2) / 2) / (stderr * np.sqrt(2 * np.pi))
        label = "normal, with the mean stderr"
        drawn += ax.plot(truth + stderr * z, heights, "k--", linewidth=1, label=label)
    ax.set(xlabel=result.names[i], ylabel="density")
    ax.legend(edgecolor="none")
    return drawn


def searches(fit: Fit, *, ax: Any = None) -> list[Any]:
    """Plot the searches of iterated filtering, pass by pass, to see whether they agree.

    The first panel has the log-likelihood of the perturbed model, and the others a parameter each.
    A dashed line marks the value of the final fit.

    Args:
        fit: a fit by `IteratedFiltering`.
        ax: matplotlib axes, one more than there are parameters; by default, those of a new figure.

    Returns:
        A list of the artists: for each panel, a line for each search and then the dashed one.

    Examples:
        >>> ssm.plot.searches(ssm.fit(ssm.LocalLevel(), ssm.datasets.nile()))
        Traceback (most recent call last):
        ValueError: `fit` has no searches: it must be a fit by IteratedFiltering().
    """
    check_single_fit(fit, "fit")
    if fit.searches is None:
        raise ValueError("`fit` has no searches: it must be a fit by IteratedFiltering().")
    heights = np.asarray(fit.searches.perturbed_log_likelihood)
    # The estimates begin with the start, which comes before the first pass.
    heights = np.pad(heights, [(0, 0), (1, 0)], constant_values=np.nan)
    paths = [heights, *np.moveaxis(np.asarray(fit.searches.estimates), -1, 0)]
    panels = zip(("log-likelihood", *fit.names), (fit.log_likelihood, *fit.estimates), strict=True)
    axes, drawn = axes_for(ax, len(paths), sharex=True), []
    for axis, path, (name, final) in zip(axes, paths, panels, strict=True):
        drawn += axis.plot(np.where(np.isfinite(path), path, np.nan).T, linewidth=1)
        drawn.append(axis.axhline(float(final), color="k", linestyle="--", linewidth=1))
        axis.set_ylabel(name)
    axes[-1].set_xlabel("pass")
    return drawn
