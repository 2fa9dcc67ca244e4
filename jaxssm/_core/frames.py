"""Reading a long table into arrays of units by time steps. NumPy alone: pandas is optional."""

import datetime
import difflib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .arrays import as_float_array, is_missing
from .dates import calendar
from .labels import Labels, index_of

Columns = str | Sequence[str]

# Times that fill less of their even grid than this are irregular, not gappy.
_SPARSEST_GRID = 1 / 20


class Table(NamedTuple):
    """Named (units, T) columns for each argument of `Panel`, with their times and labels."""

    columns: dict[str, dict[str, np.ndarray]]
    times: Any
    labels: Labels


class _Timeline(NamedTuple):
    """Where each row goes, and the times and labels of the steps."""

    steps: np.ndarray
    times: np.ndarray | None
    index: Any


def read_long_table(
    frame: Any,
    unit: str | None,
    time: str | None,
    y: Columns,
    inputs: Columns | None,
    state_inputs: Columns | None,
) -> Table:
    """Spread the rows of `frame` by `unit` and `time`. Without a time they keep their order."""
    wanted = {"y": y, "inputs": inputs, "state_inputs": state_inputs}
    names = {role: _as_names(given, role) for role, given in wanted.items() if given is not None}
    values = {
        role: {name: np.asarray(as_float_array(_column(frame, name, role), name)) for name in group}
        for role, group in names.items()
    }
    count = len(next(iter(values["y"].values())))
    if count == 0:
        raise ValueError("`frame` is empty: it has no rows.")
    units, owners = None, np.zeros(count, int)
    if unit is not None:
        units, owners = np.unique(_key(frame, unit, "unit"), return_inverse=True)
    if time is None:
        timeline = _Timeline(np.arange(count), None, index_of(frame))
    else:
        stamps = _key(frame, time, "time")
        _refuse_repeats(owners, stamps, units, time)
        timeline = _timeline(stamps, owners, time)
        if unit is None and timeline.times is not None and timeline.times.ndim == 2:
            timeline = timeline._replace(times=timeline.times[0], index=np.sort(stamps))

    shape = (owners.max() + 1, timeline.steps.max() + 1)
    present = np.zeros(shape, bool)
    present[owners, timeline.steps] = True
    begun = np.cumsum(present, axis=1) > 0
    unfinished = np.cumsum(present[:, ::-1], axis=1)[:, ::-1] > 0

    def spread(column: np.ndarray, role: str) -> np.ndarray:
        if column.shape != (count,):
            raise ValueError(f"Each column of `{role}` must hold one number for each row.")
        grid = np.full(shape, np.nan, column.dtype)
        if role != "y":
            grid[~(begun & unfinished)] = 0
        grid[owners, timeline.steps] = column
        return grid

    columns = {
        role: {name: spread(column, role) for name, column in group.items()}
        for role, group in values.items()
    }
    text = {role: tuple(map(str, group)) for role, group in names.items()}
    return Table(columns, timeline.times, Labels(timeline.index, units, **text))


def _as_names(given: Columns, role: str) -> list[str]:
    names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"`{role}` must name one or more distinct columns, but is {given!r}.")
    return names


def _column(frame: Any, name: str, role: str) -> Any:
    available = list(frame.columns if hasattr(frame, "columns") else frame)
    if name in available:
        return frame[name]
    if name in getattr(index_of(frame), "names", ()):
        return frame.index.get_level_values(name)
    close = difflib.get_close_matches(str(name), list(map(str, available)), n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"The columns are {available}."
    raise ValueError(f"`{role}` names the column {name!r}, which is not in the table. {hint}")


def _key(frame: Any, name: str, role: str) -> np.ndarray:
    return as_keys(_column(frame, name, role), f"The `{role}` column {name!r}")


def as_keys(values: Any, subject: str) -> np.ndarray:
    """A column that places rows, as numbers, text or NumPy dates."""
    column = np.asarray(values)
    objects = column.dtype.kind == "O" and column.size > 0
    missing = [is_missing(item) for item in column] if objects else column != column
    if np.any(missing):
        raise ValueError(f"{subject} is missing in row {np.argmax(missing)}.")
    if not objects:
        return column
    items = [item.to_timestamp() if hasattr(item, "to_timestamp") else item for item in column]
    if all(isinstance(item, datetime.date) for item in items):
        return _as_dates(items)
    return np.array(list(map(str, items)) if isinstance(items[0], tuple) else items)


def _as_dates(items: Sequence[Any]) -> np.ndarray:
    """Days keep to the local clock, and hours to universal time: each is even across a change."""
    zoned = all(getattr(item, "tzinfo", None) is not None for item in items)
    if zoned and len({item.time() for item in items}) > 1:
        items = [item.astimezone(datetime.UTC) for item in items]
    naive = [x.replace(tzinfo=None) if isinstance(x, datetime.datetime) else x for x in items]
    return np.array(naive, "datetime64[us]")


def _refuse_repeats(
    owners: np.ndarray, stamps: np.ndarray, units: np.ndarray | None, name: str
) -> None:
    order = np.lexsort((stamps, owners))
    repeats = (np.diff(owners[order]) == 0) & (stamps[order][1:] == stamps[order][:-1])
    if repeats.any():
        row = order[np.argmax(repeats)]
        owner = "" if units is None else f" for unit {units[owners[row]]}"
        raise ValueError(
            f"The `time` column {name!r} repeats {stamps[row]}{owner}. Merge or drop the "
            "duplicate rows."
        )


def _timeline(stamps: np.ndarray, owners: np.ndarray, name: str) -> _Timeline:
    if stamps.dtype.kind not in "iufM":
        raise TypeError(
            f"The `time` column {name!r} must hold numbers or dates, but holds {stamps[0]!s:.40} "
            f"({stamps.dtype.name}), whose order and spacing are unknown. Convert it first."
        )
    dated = stamps.dtype.kind == "M"
    distinct, which = np.unique(stamps, return_inverse=True)
    positions, to_label = calendar(distinct) if dated else (distinct, lambda grid: grid)
    offsets = (positions - positions[0]).astype(float)
    steps = np.round(offsets / np.diff(offsets).min()) if len(offsets) > 1 else offsets
    spacing = offsets[-1] / max(steps[-1], 1)
    on_grid = np.all(np.abs(offsets - steps * spacing) <= 1e-2 * spacing)
    if not on_grid or len(distinct) < _SPARSEST_GRID * (steps[-1] + 1):
        times = (stamps - distinct[0]) / np.timedelta64(1, "D") if dated else stamps.astype(float)
        return _own_times(times, owners)
    steps = steps.astype(int)
    grid = spacing * np.arange(steps[-1] + 1)
    whole = positions.dtype.kind in "iu" and spacing.is_integer()
    grid = positions[0] + (grid.astype(np.int64) if whole else grid)
    index = to_label(grid).astype(distinct.dtype)
    index[steps] = distinct
    return _Timeline(steps[which], None if dated else grid, index)


def _own_times(times: np.ndarray, owners: np.ndarray) -> _Timeline:
    """Irregular times: each unit starts at step 0, and a short one is padded past its end."""
    order = np.lexsort((times, owners))
    lengths = np.bincount(owners)
    starts = np.cumsum(lengths) - lengths
    steps = np.empty(len(times), int)
    steps[order] = np.arange(len(times)) - starts[owners[order]]
    last = times[order][starts + lengths - 1]
    gaps = np.diff(times[order], prepend=np.nan)[starts + lengths - 1]
    spacing = np.where(lengths > 1, gaps, np.ptp(times))
    beyond = np.arange(lengths.max())[None, :] - (lengths[:, None] - 1)
    grid = last[:, None] + spacing[:, None] * beyond
    grid[owners, steps] = times
    return _Timeline(steps, grid, None)
