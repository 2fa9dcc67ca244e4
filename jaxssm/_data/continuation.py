"""Placing later data after earlier data by their dates, for a forecast or a continued filter."""

from typing import Any

import numpy as np
from jaxtyping import Int

from jaxssm._numerics.arrays import is_traced
from jaxssm._numerics.faults import AccuracyWarning, warn

from .base import AbstractTimeSeries
from .calendars import DAY, WORKING_DAY, Clock, Span, even_grid, seconds_between, steps_after
from .dates import are_years, as_stamps, format_time, one_time_of_day
from .labels import Labels
from .padding import with_gaps
from .time_axis import read_index, step_in_units

_MOST_ABSENT_STEPS = 10_000_000

Continuation = tuple[AbstractTimeSeries, Int[np.ndarray, " T"] | None]
"""The later data with a gap for each absent period, and the steps of it that the user gave.

The second is `None` if no gap was added.
"""


def continue_after(
    earlier: Labels, data: AbstractTimeSeries, name: str, owner: str
) -> Continuation:
    """Express `data` as the steps that follow those of `earlier`, in the earlier unit of time.

    Periods that the dates skip become gaps. Nothing changes unless both sides have times.

    Args:
        earlier: the labels of the earlier data.
        data: the later data.
        name: what to call the later data in a message.
        owner: what to call the earlier data.
    """
    own = _clock_of(data.labels) if data.times is None else data.labels.clock
    before = None if own is None else _clock_of(earlier, own.kind)
    stamps = None if own is None else _user_times(data, own)
    if before is None or own is None or stamps is None:
        return data, None
    last = _last_in_later_zone(own, before, stamps)
    guessed = before.guessed or own.guessed
    if guessed and not (are_years(last) and are_years(stamps)):
        return data, None
    if stamps.ndim == 1 and stamps[0] <= last:
        raise ValueError(
            f"The times of {name} must go on from where {owner} stopped, at {format_time(last)}, "
            f"but they begin at {format_time(stamps[0])}."
        )
    step = _earlier_spacing(before, last, stamps)
    steps = _steps_by_frequency(earlier.index, data.labels.index)
    if steps is None and step and stamps.ndim == 1:
        steps = steps_after(last, stamps, step)
    even = steps is not None and steps[-1] == len(steps)
    unit = before.unit or own.unit
    if before.steps == 1 and before.unit is None and own.kind != "f" and data.dt is None:
        unit = step or unit
    clock = own.replace(steps=before.steps + own.steps, step=step, unit=unit, fills=before.fills)
    if steps is not None and before.fills and (even or not guessed):
        if steps[-1] > _MOST_ABSENT_STEPS:
            raise ValueError(f"The times of {name} end {steps[-1]:,} steps after those of {owner}.")
        clock = clock.replace(steps=before.steps + int(steps[-1]))
        return _on_grid(data, steps - 1, before, clock)

    times = _times_on_earlier_scale(before, own, clock, last, stamps, steps)
    if times is not None:
        if own.kind != "f" or data.times is None:
            data = data.replace(times=times, dt=None)
        clock = clock.replace(time=times.max(), fills=False, step=step if even else None)
        return data.replace(data.labels.replace(clock=clock)), None
    problem = f"The times of {name} do not keep to the spacing of {owner}"
    if own.time is not None and data.times is not None and own.kind == "f":
        raise ValueError(f"{problem}, which has no `times`. Give both parts their `times`.")
    if step:
        problem += f', "{step}" from {format_time(last)}, but its rows are taken as the next steps.'
        warn(problem + ' To mark gaps, name the index "year".' * guessed, AccuracyWarning)
    return data.replace(data.labels.replace(clock=clock)), None


def _times_on_earlier_scale(
    before: Clock, own: Clock, clock: Clock, last: Any, stamps: np.ndarray, steps: np.ndarray | None
) -> np.ndarray | None:
    """The later `times`, with the origin and the unit of the earlier ones.

    The result is `None` if neither part has `times`, or if the earlier scale is unknown.
    """
    if own.kind == "f":
        return None if before.time is None else stamps.astype(float)
    if before.time is None and (own.time is None or before.unit is None):
        return None
    unit, step = clock.unit or DAY, clock.step
    elapsed = steps * step.seconds if steps is not None and step else seconds_between(last, stamps)
    origin = (before.steps - 1) * (step_in_units(before.step, unit) or 1)
    return (origin if before.time is None else before.time) + elapsed / unit.seconds


def _steps_by_frequency(earlier: Any, later: Any) -> Int[np.ndarray, " T"] | None:
    """Count the steps to each later date by a pandas frequency with holidays or office hours.

    The result is `None` if the earlier index has no such frequency, or the later dates are off it.
    """
    if not all(hasattr(x, "tz") for x in (earlier, later)) or earlier.tz != later.tz:
        return None
    frequency = earlier.freq
    if frequency is None or not type(frequency).__name__.startswith(("Custom", "BusinessHour")):
        return None
    import pandas

    steps = pandas.date_range(earlier[-1], later[-1], freq=frequency).get_indexer(later)
    return steps if np.all(np.diff(steps, prepend=0) > 0) else None


def _clock_of(labels: Labels, kind: str | None = None) -> Clock | None:
    """The clock that `labels` hold, if it is of this `kind`, or else one read from their index.

    Labels from a file in format version 1 have an index, but no clock.
    """
    if labels.clock is not None and kind in (None, labels.clock.kind):
        return labels.clock
    clock = read_index(labels.index, 1.0 if labels.clock is None else None).get("clock")
    if clock is None or clock.kind == "f" or kind not in (None, clock.kind):
        return None
    # If the data also have numeric `times`, their dates give only an order, and no spacing.
    return clock if labels.clock is None else clock.replace(step=None, steps=2)


def _user_times(data: AbstractTimeSeries, clock: Clock) -> np.ndarray | None:
    """The user's time of each step: shape (T,), or (units, T) if each unit has its own."""
    times, index = data.split_times(), as_stamps(data.labels.index)
    if times is None or (index and index.dated and clock.kind != "f"):
        return None if index is None else index.values
    if is_traced(times):
        return None
    if clock.kind == "f":
        return times.exact()
    seconds = (times.exact() - clock.time) * (clock.unit or DAY).seconds
    return clock.last + np.round(1e3 * seconds).astype("timedelta64[ms]")


def _last_in_later_zone(own: Clock, before: Clock, stamps: np.ndarray) -> Any:
    """The last earlier time, adjusted for any change of daylight saving before the later ones."""
    last = np.asarray(before.last)[()]
    if own.kind != "M" or own.offset == before.offset:
        return last
    daily = before.step is None or before.step.seconds >= DAY.seconds
    keeps_hour = daily and one_time_of_day(np.append(stamps, last))
    return last if keeps_hour else last - before.offset + own.offset


def _earlier_spacing(before: Clock, last: Any, stamps: np.ndarray) -> Span | None:
    """The spacing of the earlier times. If they are too few to show it, the later ones count too.

    Up to five consecutive days, for example, could be either daily or working-day data.
    """
    if stamps.ndim > 1 or np.any(stamps[1:] <= stamps[:-1]):
        return None
    if before.steps == 1:
        grid = even_grid(np.append(last, stamps))
        return None if grid is None else grid.step
    if before.step == DAY and before.kind == "M" and before.steps <= 5:
        week = last - np.arange(before.steps)[::-1] * np.timedelta64(1, "D")
        grid = even_grid(np.append(week, stamps))
        return WORKING_DAY if grid is not None and grid.step == WORKING_DAY else DAY
    return before.step


def _on_grid(
    data: AbstractTimeSeries, rows: Int[np.ndarray, " T"], before: Clock, clock: Clock
) -> Continuation:
    """Place `data` at these `rows` of the earlier grid, with `times` only if that had them."""
    count, times, dt = int(rows[-1]) + 1, None, data.dt
    own_unit = None if data.labels.clock is None else data.labels.clock.unit
    # A `dt` or a unit of time that the user gave with the later data is kept.
    if clock.kind != "f" and (dt is None or own_unit is not None):
        dt = step_in_units(clock.step, clock.unit if dt is None else own_unit)
    elif before.time is not None:
        times, dt = np.linspace(before.time, float(clock.last), count + 1)[1:], None
    if count > len(rows):
        # A model may hold an input until the next, so an absent one must not look like a zero.
        data = with_gaps(data, rows, count, inputs=np.nan)
    clock = clock.replace(time=None if times is None else times[-1])
    later = data.replace(data.labels.replace(clock=clock, caution=None), times=times, dt=dt)
    return later, rows if count > len(rows) else None
