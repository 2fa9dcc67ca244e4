"""Reading a table in long format, with a row for each unit and time, into arrays."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxssm._numerics.faults import AccuracyWarning, warn

from .alignment import LabelledArray, align
from .calendars import Clock, choose_unit, in_units
from .columns import blank_cells, columns_of, index_of, named_column, to_numpy
from .conversion import as_float_array, depth
from .dates import Stamps, are_coded_dates, as_stamps, format_time, index_times, is_time_axis
from .labels import Labels
from .time_axis import MisorderedRows, read_index, step_in_units

Columns = str | Sequence[str]
ColumnsByRole = Mapping[str, Columns | None]


class _TimeAxis(NamedTuple):
    """The step of each row of a table, and the `times`, `dt` and fields of `Labels` of the data."""

    steps: np.ndarray
    times: np.ndarray | None
    dt: float | None
    labels: dict[str, Any]


def read_long_table(
    frame: Any,
    unit: str | None,
    time: str | None,
    wanted: ColumnsByRole,
    time_unit: Any,
    grid: bool = True,
) -> tuple[dict[str, Any], Labels]:
    """Pivot the rows of `frame` by `unit` and `time`. Without a time they keep their order.

    Args:
        frame: a table of any library, or a dict of columns.
        unit: the column of units, or `None` for one series.
        time: the column of times.
        wanted: the columns for each of `y`, `inputs` and `state_inputs`.
        time_unit: what a time of one means, if the times are dates.
        grid: whether to put the units on an even grid, if their times lie on one.

    Returns:
        The arrays of a `Series` or a `Panel`, and its labels.
    """
    table = columns_of(frame)
    if table is None:
        kind = type(frame).__name__
        raise TypeError(f"`frame` must be a table or a dict of columns, not {kind}.")
    names = {role: _as_names(given, role) for role, given in wanted.items() if given is not None}
    keys = {role: name for role, name in (("unit", unit), ("time", time)) if name is not None}
    used = {name: role for role, group in names.items() for name in group}
    cells = {name: named_column(frame, table, name, role) for name, role in used.items()}
    key_cells = {role: named_column(frame, table, name, role) for role, name in keys.items()}
    aligned, index = aligned_columns(cells | {(role,): x for role, x in key_cells.items()})
    values = {name: np.asarray(as_float_array(aligned[name], str(name))) for name in used}
    titles = {role: f"The `{role}` column {name!r}" for role, name in keys.items()}
    key_columns = {role: aligned[(role,)] for role in keys}
    count = len(next(iter(aligned.values())))
    if any(np.shape(x) != (count,) for x in values.values()):
        raise ValueError("Each column of the table must hold one number for each row.")
    kept = filled_rows([*values.values(), *key_columns.values()]) if keys else np.arange(count)
    if len(kept) == 0:
        raise ValueError("`frame` is empty: it has no rows.")

    units, unit_codes = None, np.zeros(len(kept), int)
    if unit is not None:
        unit_labels = as_keys(key_columns["unit"], titles["unit"], kept)
        units, unit_codes = np.unique(unit_labels, return_inverse=True)
    if time is None:
        if time_unit is not None:
            raise ValueError("`time_unit` needs `time`, the column of dates.")
        _warn_of_newest_first({name: x for name, x in table.items() if name not in used})
        axis = _TimeAxis(np.arange(count), None, None, read_index(index) | {"index": index})
    else:
        stamps = as_times(key_columns["time"], titles["time"], kept)
        axis = _place_in_time(stamps, unit_codes, units, time_unit, titles["time"], grid)

    def spread(role: str) -> np.ndarray:
        rows = np.stack([values[name][kept] for name in names[role]], axis=-1)
        # A forecast's future has no observations, and its absent inputs must stay NaN.
        observed = any(np.isfinite(values[name]).any() for name in names.get("y", ()))
        array = _spread(rows, unit_codes, axis.steps, zero_outside=role != "y" and observed)
        return array[0] if unit is None else array

    arrays = {role: spread(role) for role in names} | {"times": axis.times, "dt": axis.dt}
    text: dict[str, Any] = {role: tuple(map(str, group)) for role, group in names.items()}
    return arrays, Labels(units=units, keys=(unit, time), **text, **axis.labels)


def _as_names(given: Columns, role: str) -> list[str]:
    names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"`{role}` must name one or more distinct columns, but is {given!r}.")
    return names


def aligned_columns(columns: Mapping[Any, Any]) -> tuple[dict[Any, Any], Any]:
    """Match the rows of some columns by their pandas indexes, and return them with that index.

    The columns must have one length. Those without an index are matched by position.
    """
    lengths = [len(column) if hasattr(column, "__len__") else 0 for column in columns.values()]
    if len(set(lengths)) > 1:
        raise ValueError(f"The columns must be of one length, but have {lengths}.")
    indexes = {str(name): index_of(column) for name, column in columns.items()}
    rows = {name: LabelledArray(np.arange(lengths[0]), (x,)) for name, x in indexes.items()}
    orders, (index,) = align(rows, ("index",), "labels")
    moved = {key: x.iloc[orders[str(key)]] for key, x in columns.items() if index_of(x) is not None}
    return {**columns, **moved}, index


def filled_rows(columns: Sequence[Any]) -> np.ndarray:
    """The rows that are not wholly empty, as those at the end of a spreadsheet often are."""
    empty = np.ones(len(columns[0]), bool)
    for column in columns:
        if empty.any():
            empty[empty] = blank_cells(to_numpy(column)[empty])
    return np.flatnonzero(~empty)


def _refuse_missing(missing: np.ndarray, title: str, rows: np.ndarray) -> None:
    if missing.any():
        raise ValueError(f"{title} is missing in row {rows[np.argmax(missing)]}.")


def as_keys(values: Any, title: str, rows: np.ndarray) -> np.ndarray:
    """Convert these `rows` of a column that names units or states to numbers, text or dates.

    A missing entry is an error, whose message begins with `title`.
    """
    column = to_numpy(values)[rows]
    _refuse_missing(blank_cells(column), title, rows)
    if column.dtype.kind == "O":
        if not isinstance(column[0], str) and (stamps := as_stamps(column)) is not None:
            return stamps.values
        cells = column.tolist()
        column = np.array(list(map(str, cells)) if isinstance(cells[0], tuple) else cells)
    if column.dtype.kind != "U":
        return column
    # A stray space must not make a second unit or state.
    distinct = np.unique(column)
    stray = len(np.unique(np.strings.strip(distinct))) < len(distinct)
    return np.strings.strip(column) if stray else column


def as_times(values: Any, title: str, rows: np.ndarray) -> Stamps:
    """Convert these `rows` of a column of numbers, dates, durations or ISO text to timestamps.

    A missing or unreadable entry is an error, whose message begins with `title`.
    """
    stamps = as_stamps(values)
    if stamps is None:
        column = to_numpy(values)[rows]
        _refuse_missing(blank_cells(column), title, rows)
        odd = next((cell for cell in column if as_stamps([cell]) is None), column[0])
        raise TypeError(
            f"{title} must hold numbers or dates, but holds {odd!s:.40}, whose order and spacing "
            "are unknown. Text must put the year first, as in 2020-01-31. Convert it first."
        )
    times = stamps.values[rows]
    _refuse_missing(times != times, title, rows)
    return stamps._replace(values=times)


def _warn_of_newest_first(others: Mapping[Any, Any]) -> None:
    """Warn if a column that the user did not ask for holds times that run backwards."""
    for name, column in others.items():
        # The first few rows show whether a column holds times, without converting all of it.
        rows = getattr(column, "iloc", column)
        if depth(column) == 1 and len(column) > 1 and is_time_axis(rows[:3], name):
            stamps = index_times(column, name)
            if stamps is not None and np.all(stamps.values[1:] < stamps.values[:-1]):
                warn(
                    f"The column {name!r} runs newest first, but the rows are taken in their "
                    f"order. Pass time={name!r} to sort them.",
                    MisorderedRows,
                )


def _place_in_time(
    stamps: Stamps,
    unit_codes: np.ndarray,
    units: np.ndarray | None,
    time_unit: Any,
    title: str,
    wants_grid: bool,
) -> _TimeAxis:
    """Give each row its step, on a common grid if the times have one. Refuse repeated times."""
    distinct, which = np.unique(stamps.values, return_inverse=True)
    order = np.lexsort((which, unit_codes))
    same_unit = np.diff(unit_codes[order]) == 0
    if np.any(repeats := same_unit & (np.diff(which[order]) == 0)):
        row = order[np.argmax(repeats)]
        time = format_time(stamps.values[row])
        place = time if units is None else f"{time} for unit {units[unit_codes[row]]}"
        raise ValueError(f"{title} repeats {place}. Merge or drop the duplicate rows.")
    gaps = np.diff(stamps.values[order])[same_unit]
    grid, unit = choose_unit(stamps._replace(values=distinct), gaps, time_unit)
    if are_coded_dates(distinct) and (grid is None or len(grid.labels) > len(distinct)):
        warn(
            f"{title} holds numbers such as {distinct[0]:.0f}, which look like dates but count "
            "as numbers, so that a new month or year is a long gap. Convert them to dates.",
            AccuracyWarning,
        )
    if grid is None or not wants_grid:
        numbers = stamps.values.astype(float) if unit is None else in_units(stamps, unit)
        steps, times = _irregular_times(numbers, unit_codes, stops=not wants_grid)
        clock = Clock(distinct[-1], stamps.offset, times.shape[1], None, unit, numbers.max())
        if units is not None:
            return _TimeAxis(steps, times, None, {"clock": clock})
        return _TimeAxis(steps, times[0], None, {"clock": clock, "index": distinct})
    count = len(grid.labels)
    times = None if stamps.dated else np.linspace(distinct[0], distinct[-1], count, dtype=float)
    last = None if times is None else times[-1]
    clock = Clock(distinct[-1], stamps.offset, count, grid.step, unit, last)
    labels = {"clock": clock, "index": grid.labels}
    return _TimeAxis(grid.steps[which], times, step_in_units(grid.step, unit), labels)


def _irregular_times(
    times: np.ndarray, unit_codes: np.ndarray, stops: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The step of each row and the times of each unit, shape (units, T), if there is no grid.

    Each unit starts at step 0. The times of a short one go on past its end, at its last spacing.
    If its clock `stops` and the times are uneven, they go on by almost nothing, so that a forecast
    or a continued filter can begin at its own last time.
    """
    order = np.lexsort((times, unit_codes))
    lengths = np.bincount(unit_codes)
    starts = np.cumsum(lengths) - lengths
    steps = np.empty(len(times), int)
    steps[order] = np.arange(len(times)) - starts[unit_codes[order]]
    last = times[order][starts + lengths - 1]
    gaps = np.diff(times[order], prepend=np.nan)[starts + lengths - 1]
    spacing = np.where(lengths > 1, gaps, np.ptp(times))
    within = np.diff(times[order])[np.diff(unit_codes[order]) == 0]
    if stops and within.size and within.max() > 1.02 * within.min():
        spacing = np.full(len(last), max(1e-9 * np.ptp(times), 1e-12 * np.abs(times).max()))
    beyond = np.arange(lengths.max())[None, :] - (lengths[:, None] - 1)
    grid = last[:, None] + spacing[:, None] * beyond
    grid[unit_codes, steps] = times
    return steps, grid


def _spread(
    rows: np.ndarray, unit_codes: np.ndarray, steps: np.ndarray, *, zero_outside: bool
) -> np.ndarray:
    """Scatter the rows into an array of shape (units, T, columns), with NaN where there is none.

    With `zero_outside`, the steps before a unit's first row and after its last hold zero instead.
    """
    present = np.zeros((unit_codes.max() + 1, steps.max() + 1), bool)
    present[unit_codes, steps] = True
    grid = np.full((*present.shape, rows.shape[-1]), np.nan, rows.dtype)
    if zero_outside:
        begun = np.cumsum(present, axis=1) > 0
        unfinished = np.cumsum(present[:, ::-1], axis=1)[:, ::-1] > 0
        grid[~(begun & unfinished)] = 0
    grid[unit_codes, steps] = rows
    return grid
