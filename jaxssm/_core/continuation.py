"""Placing later data after earlier data, by their dates. Forecasts and filters both need it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from .arrays import is_traced
from .calendars import DAY, WORKING_DAY, Clock, Span, even_grid, seconds_between, steps_after
from .clocks import judge_index, step_in_units
from .data import AbstractTimeSeries
from .dates import as_stamps, one_time_of_day, show
from .labels import Labels, relabel
from .padding import with_gaps
from .status import AccuracyWarning, warn

_MOST_ABSENT_STEPS = 10_000_000


class Continuation(NamedTuple):
    """Later data in the earlier data's unit of time, with a gap for each period that is absent.

    Attributes:
        rows: the steps of `data` that the user gave, or `None` if that is all of them.
    """

    data: AbstractTimeSeries
    rows: Int[np.ndarray, " T"] | None = None


def going_on(earlier: Labels, data: AbstractTimeSeries, name: str, owner: str) -> Continuation:
    """`data` as the steps after those of `earlier`. Without times on both sides, nothing changes.

    Args:
        earlier: the labels of the earlier data.
        data: the later data.
        name: what to call the later data in a message.
        owner: what to call the earlier data.
    """
    own = _clock(data.labels) if data.times is None else data.labels.clock
    before = None if own is None else _clock(earlier, own.kind)
    stamps = None if own is None else _stamps(data, own)
    if before is None or own is None or stamps is None:
        return Continuation(data)
    last = _on_clock_of(own, before, stamps)
    if stamps.ndim == 1 and stamps[0] <= last:
        raise ValueError(
            f"The times of {name} must go on from where {owner} stopped, at {show(last)}, but they "
            f"begin at {show(stamps[0])}."
        )
    step = _step(before, last, stamps)
    steps = steps_after(last, stamps, step) if step and stamps.ndim == 1 else None
    unit = before.unit or own.unit
    if before.steps == 1 and before.unit is None and own.kind != "f" and data.dt is None:
        unit = step or unit
    clock = dataclasses.replace(
        own, steps=before.steps + own.steps, step=step, unit=unit, fills=before.fills
    )
    if own.kind == "f" and before.time is None and own.time is not None:
        return Continuation(data)
    if step and steps is not None and before.fills:
        if steps[-1] > _MOST_ABSENT_STEPS:
            raise ValueError(f"The times of {name} end {steps[-1]:,} steps after those of {owner}.")
        clock = dataclasses.replace(clock, steps=before.steps + int(steps[-1]))
        return _on_grid(data, steps - 1, last, clock)
    if own.kind != "f" and (before.time is not None or (own.time is not None and before.unit)):
        unit = unit or DAY
        elapsed = seconds_between(last, stamps) if steps is None else steps * (step or DAY).seconds
        origin = (before.steps - 1) * (step_in_units(before.step, unit) or 1)
        times = (origin if before.time is None else before.time) + elapsed / unit.seconds
        data = data.replace(times=times, dt=None)
        clock = dataclasses.replace(clock, unit=unit, time=times.max(), fills=False)
    elif step and before.fills and data.times is None:
        warn(
            f'The times of {name} do not keep to the spacing of {owner}, "{step}" from '
            f"{show(last)}, but its rows are taken as the next steps.",
            AccuracyWarning,
        )
        return Continuation(_relabelled(data, clock))
    even = steps is not None and steps[-1] == len(steps)
    return Continuation(_relabelled(data, clock if even else dataclasses.replace(clock, step=None)))


def _relabelled(data: AbstractTimeSeries, clock: Clock) -> AbstractTimeSeries:
    return relabel(data.replace(), clock=clock)


def _clock(labels: Labels, kind: str | None = None) -> Clock | None:
    """The clock of this kind. The index has one where the labels, as in an old file, have none."""
    if labels.clock is not None and kind in (None, labels.clock.kind):
        return labels.clock
    clock = judge_index(labels.index, sets_unit=labels.clock is None).get("clock")
    if clock is None or clock.kind == "f" or kind not in (None, clock.kind):
        return None
    # Beside `times` that are numbers, dates only say what comes first.
    return clock if labels.clock is None else dataclasses.replace(clock, step=None, steps=2)


def _stamps(data: AbstractTimeSeries, clock: Clock) -> np.ndarray | None:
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


def _on_clock_of(own: Clock, before: Clock, stamps: np.ndarray) -> Any:
    """The last earlier time, as the later ones would show it across a change of the clocks."""
    last = np.asarray(before.last)[()]
    if own.kind != "M" or own.offset == before.offset:
        return last
    daily = before.step is None or before.step.seconds >= DAY.seconds
    keeps_hour = daily and one_time_of_day(np.append(stamps, last))
    return last if keeps_hour else last - before.offset + own.offset


def _step(before: Clock, last: Any, stamps: np.ndarray) -> Span | None:
    """The spacing of the earlier times. If they were too few to show it, the later ones help."""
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
    data: AbstractTimeSeries, rows: Int[np.ndarray, " T"], last: Any, clock: Clock
) -> Continuation:
    """`data` at these rows of the earlier grid."""
    count, times, dt = int(rows[-1]) + 1, data.split_times(), data.dt
    if clock.kind != "f":
        # A `dt` that the user gave beside an index of dates stands.
        given = dt is not None and data.labels.clock and data.labels.clock.unit is None
        times, dt = None, dt if given else step_in_units(clock.step, clock.unit)
        clock = dataclasses.replace(clock, time=None)
    elif times is not None and count > len(rows):
        times = np.linspace(last, clock.last, count + 1, dtype=float)[1:]
    if count > len(rows):
        data = with_gaps(data, rows, count)
    labels = dataclasses.replace(data.labels, clock=clock, caution=None)
    return Continuation(
        data.replace(labels, times=times, dt=dt), rows if count > len(rows) else None
    )
