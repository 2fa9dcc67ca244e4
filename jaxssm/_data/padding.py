"""Padding time series: inserting missing steps and empty units, and extending their times."""

from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxssm._numerics.arrays import common_dtype, namespace, take, unchecked

from .base import AbstractTimeSeries, Times

Timed = TypeVar("Timed", bound=AbstractTimeSeries)

_FILLERS = {"y": np.nan, "inputs": 0.0, "state_inputs": 0.0}


def _gather(
    data: AbstractTimeSeries, sources: Int[np.ndarray, " n"], axis: int, fillers: dict[str, Any]
) -> dict[str, Any]:
    """The arrays named in `fillers`, with entry `sources[i]` at position i along `axis`.

    Where a source is negative, an array takes its filler.
    """
    arrays = {}
    for name, filler in fillers.items():
        if (array := getattr(data, name)) is not None:
            xp, shape = namespace(array), [-1 if i == axis else 1 for i in range(array.ndim)]
            filler = np.broadcast_to(filler, sources.shape).reshape(shape).astype(array.dtype)
            taken = xp.take(xp.asarray(array), np.maximum(sources, 0), axis)
            arrays[name] = xp.where(sources.reshape(shape) < 0, filler, taken)
    return arrays


def with_gaps(
    data: Timed, rows: Int[np.ndarray, " T"], steps: int, times: Any = None, *, inputs: float = 0.0
) -> Timed:
    """`data` placed at these `rows` of a series of `steps` steps, whose other rows are missing.

    The result has the given `times`. Inputs of both kinds are unknown in a gap between rows. Before
    and after them they are zero, or for the observations' own, the value of `inputs`.
    """
    sources = np.full(steps, -1)
    sources[rows] = np.arange(len(rows))
    between = (np.arange(steps) > rows[0]) & (np.arange(steps) < rows[-1])
    fillers = _FILLERS | {
        "inputs": np.where(between, np.nan, inputs),
        "state_inputs": np.where(between, np.nan, 0),
    }
    arrays = _gather(data, sources, len(data.axes) - 1, fillers)
    return data.replace(data.labels.replace(index=None), times=times, **arrays)


def with_units(data: Timed, sources: Int[np.ndarray, " n"], labels: Any) -> Timed:
    """Select the units of a panel at `sources`, where -1 adds a unit without observations."""
    arrays = _gather(data, sources, 0, _FILLERS)
    times = jax.tree.map(lambda x: take(x, sources, 0) if x.ndim > 1 else x, data.split_times())
    return data.replace(data.labels.replace(units=labels), times=times, **arrays)


def with_own_rows(data: Timed, unit: Int[np.ndarray, " n"], step: Int[np.ndarray, " n"]) -> Timed:
    """A concrete panel of these rows alone, given in order. Each unit gets its own times."""
    units, times = len(data.y), data.split_times()
    spacing = 1.0 if data.dt is None else float(data.dt)
    exact = spacing * np.arange(data.steps) if times is None else times.exact()
    position = np.arange(len(unit)) - np.searchsorted(unit, unit)
    shape, arrays = (units, position.max(initial=0) + 1), {}
    for name, filler in _FILLERS.items():
        if (array := getattr(data, name)) is not None:
            arrays[name] = np.full(shape + array.shape[2:], filler, array.dtype)
            arrays[name][unit, position] = np.asarray(array)[unit, step]
    # After its last row a unit's times go on from the end of the panel.
    own = np.tile(exact.max() + np.ptp(exact) / data.steps * np.arange(1, shape[1] + 1), (units, 1))
    own[unit, position] = np.broadcast_to(exact, data.y.shape[:2])[unit, step]
    own = Times(*(x.astype(data.y.dtype) for x in (own, own - own.astype(data.y.dtype))))
    return data.replace(data.labels.replace(index=None), times=own, dt=None, **arrays)


def joined_times(first: Times, second: Times) -> Times:
    """Concatenate two sequences of times. Either may be shared by all units."""
    xp, dtype = namespace(first, second), common_dtype((first.rounded, second.rounded))
    units = np.broadcast_shapes(first.rounded.shape[:-1], second.rounded.shape[:-1])

    def join(*parts: Any) -> Any:
        whole = [xp.broadcast_to(xp.asarray(x, dtype), (*units, x.shape[-1])) for x in parts]
        return xp.concatenate(whole, axis=-1)

    return jax.tree.map(join, first, second)


def later_times(times: Times, spacing: Any, count: int) -> Times:
    """The `count` times that follow the last of `times`, with one `spacing` for each unit."""
    xp = namespace(times, spacing)
    last, remainder = (xp.asarray(x)[..., -1:] for x in times)
    ahead = np.arange(1, count + 1, dtype=last.dtype).reshape((1,) * (last.ndim - 1) + (-1,))
    elapsed = xp.asarray(spacing, last.dtype)[..., None] * ahead
    rounded = last + elapsed
    return Times(rounded, remainder + (elapsed - (rounded - last)))


def to_one_length(members: Sequence[Timed]) -> list[Timed]:
    """Pad the shorter series with gaps at the end. Evenly spaced times stay evenly spaced."""
    longest = max(members, key=lambda member: member.steps)
    return [lengthened(x, longest.steps, x if x.steps > 1 else longest) for x in members]


def lengthened(series: Timed, steps: int, guide: AbstractTimeSeries) -> Timed:
    """`series` with gaps at its end, up to `steps` steps, at the last spacing of `guide`."""
    if series.steps == steps:
        return series
    times, known = series.split_times(), guide.split_times()
    if times is not None and known is not None:
        times = joined_times(times, later_times(times, known.gaps()[-1], steps - series.steps))
    return with_gaps(series, np.arange(series.steps), steps, times)


def rounded_up(count: int) -> int:
    """The next of four sizes in each doubling. It adds less than a quarter, and nothing up to 8."""
    block = 1 << max((count - 1).bit_length() - 3, 0)
    return -(-count // block) * block


class Padded(AbstractTimeSeries):
    """A series or a panel with gaps after its last step, and units without observations at its end.

    Only compiled programs see these data, and only those of methods that ask for them.

    Attributes:
        real_steps: the number of steps before the padding.
        real_units: the number of units before it, which is one for a series.
        ahead: how many of the real steps, at their end, are to be forecast.
        whole_rows: whether it is known that every row is either observed or missing as a whole.
        checked: whether the values were found valid before they were padded.
    """

    real_steps: Int[Array, "*batch"] = eqx.field(kw_only=True)
    real_units: Int[Array, "*batch"] = eqx.field(kw_only=True)
    ahead: Int[Array, "*batch"] = eqx.field(kw_only=True)
    whole_rows: bool = eqx.field(kw_only=True, static=True)
    checked: bool = eqx.field(kw_only=True, static=True)

    @property
    def axes(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The names of the leading axes of `y`."""
        return ("unit", "step")[3 - self.y.ndim :]

    @staticmethod
    def to_shape(
        data: AbstractTimeSeries, shape: tuple[int, ...], *, checked: bool, ahead: int = 0
    ) -> "Padded":
        """Concrete `data`, padded in NumPy to a `shape` of any members, units and steps.

        The inputs repeat their last values, and the times go on at their last spacing. So the
        padding holds no value that a model has not met already.
        """

        def extended(array: Any) -> np.ndarray:
            for axis, size in enumerate(shape):
                array = np.asarray(array).take(np.arange(size), axis, mode="clip")
            return array

        given, fields = np.asarray(data.y), {}
        fields["y"] = np.full((*shape, given.shape[-1]), np.nan, given.dtype)
        fields["y"][tuple(map(slice, given.shape))] = given
        for name in ("inputs", "state_inputs"):
            array = getattr(data, name)
            fields[name] = None if array is None else extended(array)
        times = jax.tree.map(np.asarray, data.split_times())
        if times is not None:
            spacing = times.gaps()[..., -1] if data.steps > 1 else np.ones(times.rounded.shape[:-1])
            times = joined_times(times, later_times(times, spacing, shape[-1] - data.steps))
            times = jax.tree.map(lambda x: extended(x) if x.ndim == len(shape) else x, times)
        gaps, members = np.isnan(given), shape[: -len(data.axes)]
        units = given.shape[-3] if len(data.axes) == 2 else 1
        fields |= {
            "times": None if times is None else times.rounded,
            "_time_remainder": None
            if times is None or data._time_remainder is None
            else times.remainder,
            "dt": data.dt,
            "real_steps": np.full(members, data.steps, np.int32),
            "real_units": np.full(members, units, np.int32),
            "ahead": np.full(members, ahead, np.int32),
            "whole_rows": checked and bool(np.all(gaps == gaps[..., :1])),
            "checked": checked,
        }
        return unchecked(Padded, **fields)


class Window(AbstractTimeSeries):
    """Consecutive steps of a series, which keep the numbers and the times that they had in it.

    Attributes:
        first: the number of its first step.
    """

    first: Int[Array, ""] = eqx.field(kw_only=True)

    axes: ClassVar[tuple[str, ...]] = ("step",)

    @staticmethod
    def in_series(series: AbstractTimeSeries, first: Int[Array, ""], steps: int) -> "Window":
        """The `steps` steps from `first` on, which must all be in the series."""

        def cut(array: Array) -> Array:
            return lax.dynamic_slice_in_dim(array, first, steps) if array.ndim else array

        return unchecked(Window, **vars(jax.tree.map(cut, series)), first=first)
