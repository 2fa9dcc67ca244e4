"""Adding gaps to the ends of data. A forecast filters gaps, and so a filter resumes from one."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .arrays import Values, as_float_array, is_traced
from .data import AbstractTimeSeries
from .dates import next_dates
from .labels import Labels, attach, index_of, names_of
from .timeline import Origin

_PARTS = ("inputs", "state_inputs", "times")


def _rebuilt(data: AbstractTimeSeries, arrays: Mapping[str, Any]) -> Any:
    converted = [as_float_array(array, name) for name, array in arrays.items()]
    return eqx.tree_at(lambda data: [getattr(data, name) for name in arrays], data, converted)


def after_origin(data: AbstractTimeSeries, origin: Origin) -> AbstractTimeSeries:
    """`data` with a gap in front, at the time when an earlier filter stopped."""
    axis = data.y.ndim - 2
    if origin.time.shape != data.y.shape[:axis]:
        raise ValueError(
            f"`start` has units of shape {origin.time.shape}, but `data` {data.y.shape[:axis]}."
        )
    xp = jnp if is_traced((data, origin.time)) else np
    arrays = {}
    for name, fill in (("y", np.nan), ("inputs", 0), ("state_inputs", 0)):
        if (array := getattr(data, name)) is not None:
            widths = [(int(i == axis), 0) for i in range(array.ndim)]
            arrays[name] = xp.pad(array, widths, constant_values=fill)
    if data.times is not None:
        times = xp.broadcast_to(data.times, data.y.shape[:-1])
        arrays["times"] = xp.concatenate([origin.time[..., None], times], axis=-1)
        if xp is np and np.any(np.diff(arrays["times"])[..., 0] <= 0):
            raise ValueError(f"`times` must go on from where `start` stopped, at {origin.time}.")
    return _rebuilt(data, arrays)


def with_future(data: AbstractTimeSeries, steps: int, future: Values) -> AbstractTimeSeries:
    """`data` followed by `steps` gaps, with the inputs and times that `future` holds."""
    given, lead = _parts_of(future), (*data.y.shape[:-2], steps)
    xp = jnp if is_traced((data, given)) else np
    axis = len(lead) - 1
    gaps = xp.full((*lead, data.y.shape[-1]), np.nan, data.y.dtype)
    arrays = {"y": xp.concatenate([data.y, gaps], axis)}
    for name in ("inputs", "state_inputs"):
        past = getattr(data, name)
        if (past is None) != (name not in given):
            lacks = "`future` lacks them" if name not in given else "the data have none"
            raise ValueError(f"A forecast needs `{name}` for both past and future, but {lacks}.")
        if past is not None:
            shape = (*lead, *past.shape[axis + 1 :])
            values = _future_inputs(given[name], name, shape, getattr(data.labels, name))
            arrays[name] = xp.concatenate([past, values], axis)
    extended = _rebuilt(data, arrays)
    if data.times is not None:
        times = _all_times(data.times, lead, given.get("times"))
        extended = _rebuilt(extended, {"times": times})
    elif "times" in given:
        raise ValueError("`future` has `times`, but the data have none. Give them `times` too.")
    return attach(extended, dataclasses.replace(data.labels, index=None))


def _parts_of(future: Values) -> dict[str, Values]:
    if future is None:
        return {}
    if isinstance(future, AbstractTimeSeries):
        parts = {name: getattr(future, name) for name in _PARTS}
        for name in _PARTS[:2]:
            names = getattr(future.labels, name)
            if names is not None and parts[name].ndim == future.y.ndim:
                parts[name] = {column: parts[name][..., i] for i, column in enumerate(names)}
    elif isinstance(future, Mapping) and set(future) <= set(_PARTS):
        parts = dict(future)
    else:
        parts = {"inputs": future}
    return {name: values for name, values in parts.items() if values is not None}


def _future_inputs(
    values: Values, name: str, shape: tuple[int, ...], columns: tuple[str, ...] | None
) -> Any:
    found = names_of(values)
    if columns is not None and found is not None and found != columns:
        if not set(columns) <= set(found):
            raise ValueError(f"The future `{name}` has columns {found}, but the data {columns}.")
        originals = dict(zip(found, values, strict=True))
        values = {column: values[originals[column]] for column in columns}
    array = as_float_array(values, f"future {name}")
    if array.shape != shape and (*array.shape, 1) != shape:
        raise ValueError(f"The future `{name}` has shape {array.shape}, but needs {shape}.")
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"The future `{name}` must be finite.")
    return array.reshape(shape)


def _all_times(past: Any, lead: tuple[int, ...], given: Values) -> Any:
    xp = jnp if is_traced((past, given)) else np
    past = xp.asarray(past)
    if given is not None:
        times = as_float_array(given, "future times")
        if times.shape not in (lead, lead[-1:]):
            raise ValueError(f"The future `times` has shape {times.shape}, but needs {lead}.")
    else:
        gaps = xp.diff(past, axis=-1)
        if gaps.size == 0 or (xp is np and np.any(gaps.max(-1) > 1.02 * gaps.min(-1))):
            raise ValueError(
                'The `times` of the data have no one spacing, so give future={"times": ...}.'
            )
        ahead = xp.arange(1, lead[-1] + 1, dtype=past.dtype).reshape((1,) * (past.ndim - 1) + (-1,))
        times = past[..., -1:] + gaps.mean(axis=-1, keepdims=True) * ahead
    units = np.broadcast_shapes(past.shape[:-1], times.shape[:-1])
    return xp.concatenate([xp.broadcast_to(x, (*units, x.shape[-1])) for x in (past, times)], -1)


def future_labels(data: AbstractTimeSeries, steps: int, future: Values) -> Labels:
    """The labels of a forecast: the dates go on, and the series take the place of the states."""
    index, times = index_of(future), _parts_of(future).get("times")
    if index is None or index.dtype.kind in "iu":
        # A pandas index that merely numbers the rows goes on doing so.
        past = data.labels.index
        numbered = hasattr(past, "step") and past.step == 1 and past.start == 0
        timed = times is not None and np.ndim(times) == 1 and not numbered
        index = np.asarray(times) if timed else _continued(data, steps)
    if index is None:
        index = data.steps + np.arange(steps)
    return Labels(index=index, units=data.labels.units, y=data.labels.y, states=data.labels.y)


def _continued(data: AbstractTimeSeries, steps: int) -> Any:
    """The next labels, if the index is evenly spaced."""
    index, ahead = data.labels.index, np.arange(1, steps + 1)
    if index is None and data.times is not None and data.times.ndim == 1:
        index = np.asarray(data.times)
    if hasattr(data.labels.index, "to_timestamp"):
        return data.labels.index[-1:].repeat(steps) + ahead
    if index is None or len(index) < 2:
        return None
    if index.dtype.kind == "M":
        return next_dates(index, steps)
    if getattr(index, "inferred_type", None) == "date":
        days = next_dates(np.array(index, "datetime64[D]"), steps)
        return days if days is None else days.astype(object)
    gaps = np.diff(np.asarray(index)) if index.dtype.kind in "iufm" else np.zeros(1)
    even = gaps.astype(float).min() > 0 and gaps.max() <= 1.02 * gaps.min()
    return np.asarray(index)[-1] + gaps[-1] * ahead if even else None
