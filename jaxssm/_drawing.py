"""What the plots share: their axes, and the columns and the times that they draw."""

from typing import Any

import numpy as np

from ._core.states import States
from ._core.steps import time_series
from ._data.conversion import Values
from ._data.dates import holds_dates, index_times, spread_over
from ._data.labels import Labels
from ._data.series import as_data
from ._data.to_frame import optional


def axes_for(ax: Any, rows: int = 1, columns: int = 1, **options: Any) -> list[Any]:
    """The user's axes as a flat list, or those of a new figure with this many rows and columns."""
    if ax is None:
        size = (8, 3.2 if rows == 1 else 0.6 + (1.5 if columns == 1 else 2.4) * rows)
        pyplot = optional("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(rows, columns, figsize=size, layout="constrained", **options)[1]
    if np.size(ax) != rows * columns:
        raise ValueError(f"`ax` must hold {rows * columns} axes, but holds {np.size(ax)}.")
    return list(np.ravel(ax))


def position_of(which: int | str, names: Any, count: int, argument: str) -> int:
    """The position of a column, a unit or a parameter, which the user gave by name or by number."""
    names = [] if names is None else list(names)
    if which in names:
        return names.index(which)
    if isinstance(which, int | np.integer) and -count <= which < count:
        return int(which) % count
    choices = names or list(range(count))
    raise ValueError(f"`{argument}` must be one of {choices}, but is {which!r}.")


def column_of(array: Any, labels: Labels, names: Any, column: int | str, unit: Any) -> np.ndarray:
    """One series over time, from an array of shape (*units, T, d)."""
    array = np.asarray(array)
    if array.ndim == 3:
        if unit is None:
            raise ValueError("The result is of a panel, so say which `unit` to draw.")
        array = array[position_of(unit, labels.units, len(array), "unit")]
    values = array[:, position_of(column, names, array.shape[1], "column")]
    return np.where(np.isfinite(values), values, np.nan)


def x_values(index: Any, count: int) -> Any:
    """The x coordinates of `count` steps: the index if it can be drawn, or else step numbers."""
    if index is None or len(index) != count or getattr(index, "nlevels", 1) > 1:
        return np.arange(count)
    # matplotlib knows time zones, but not periods or dates that are text.
    stamps = None if hasattr(index, "tz") else index_times(index)
    return index if stamps is None else stamps.values


def is_dated(index: Any) -> bool:
    """Whether an index is drawn as dates."""
    return holds_dates(x_values(index, len(index)))


def draw_observations(
    ax: Any, data: Any, times: Any, column: int | str, unit: Any, style: str
) -> list[Any]:
    """Draw one observed series in grey."""
    y = column_of(data.y, data.labels, data.labels.y, column, unit)
    times = x_values(times, len(y))
    return ax.plot(times, y, style, color="0.35", markersize=3, linewidth=1, label="observed")


def centre_of(result: Any) -> Any:
    """The mean of some states, or the estimate of an ML smoother."""
    return result.mean if isinstance(result, States) else result.estimate


def draw_band(
    ax: Any, result: Any, times: Any, column: int | str, unit: Any, level: float, label: str
) -> list[Any]:
    """Draw the estimate of one column as a line, with its interval as a shaded band."""
    labels, curves = result.labels, (centre_of(result), *result.interval(level))
    centre, lower, upper = (column_of(x, labels, labels.states, column, unit) for x in curves)
    times = x_values(times, len(centre))
    (line,) = ax.plot(times, centre, marker="o" if len(centre) == 1 else None, label=label)
    style = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
    return [line, ax.fill_between(times, lower, upper, label=f"{100 * level:g}% interval", **style)]


def beside_data(result: Any, given: Values) -> tuple[Any, Any, Any]:
    """The data, their times and those of a result. The side without labels takes the other's."""
    data, times = time_series(as_data(given)), result.labels.index
    own = spread_over(times, data.steps) if data.labels.index is None else data.labels.index
    if times is None:
        times = spread_over(x_values(own, data.steps), centre_of(result).shape[-2])
    return data, own, times
