"""Batches: many data sets as one pytree, with a leading axis on every array."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxssm._data.alignment import in_common_columns
from jaxssm._data.base import AbstractData, shapes_only
from jaxssm._data.conversion import Values, as_float_array
from jaxssm._data.from_arrays import read_arguments, refuse_time_in_rows
from jaxssm._data.from_units import is_given_by_unit, unit_names
from jaxssm._data.labels import Labels, attach, relabel
from jaxssm._data.series import Panel, as_data
from jaxssm._numerics.arrays import is_traced, namespace

from .arguments import aligned_data
from .model import AbstractModel
from .steps import time_series


def as_batch(
    batch: AbstractData | Values, model: AbstractModel, *, lenient: bool = False
) -> AbstractData:
    """Make one batch of a list or dict of data sets, of data with one more axis, or of an array.

    Its columns are put in the order of the model's, as by `aligned_data`. Otherwise only shapes are
    checked here, so that a member with bad values gets a status of its own.
    """
    with shapes_only():
        if isinstance(batch, AbstractData):
            return aligned_data(model, batch.as_batch(), lenient=lenient)
        if _is_list_of_vectors(batch):
            batch = _as_rows(batch)
        elif isinstance(batch, list | tuple) or is_given_by_unit(batch):
            if len(batch) == 0:
                raise ValueError("`batch` is empty.")
            members = batch.values() if isinstance(batch, Mapping) else batch
            stacked = _stack([aligned_data(model, as_data(x), lenient=lenient) for x in members])
            return relabel(stacked, units=unit_names(batch))
        refuse_time_in_rows(batch, "batch", "members")
        arrays, labels = read_arguments({"y": batch}, 2)
        y = arrays["y"]
        if y.ndim not in (2, 3) or y.size == 0:
            raise ValueError(
                f"`batch` must have shape (members, T) or (members, T, q), but has shape {y.shape}."
            )
        return aligned_data(model, Panel.of(arrays, labels).as_batch(), lenient=lenient)


def _is_list_of_vectors(batch: Values) -> bool:
    def is_vector(x: Values) -> bool:
        return type(x) is np.ndarray and x.ndim == 1 and x.size > 0 and x.dtype.kind in "iuf"

    return isinstance(batch, list | tuple) and len(batch) > 0 and all(map(is_vector, batch))


def _as_rows(vectors: Sequence[np.ndarray]) -> np.ndarray:
    """One array, with gaps after the shorter. A `Series` for each would cost more than its fit."""
    narrow = all(x.dtype.kind == "f" and x.itemsize <= 4 for x in vectors)
    shape = (len(vectors), max(map(len, vectors)))
    rows = np.full(shape, np.nan, np.float32 if narrow else np.float64)
    for row, values in zip(rows, vectors, strict=True):
        row[: len(values)] = values
    return rows


def _stack(members: Sequence[AbstractData]) -> AbstractData:
    """Align the members' columns, pad them to one size, and stack their arrays."""
    first = members[0]
    if any(jax.tree.structure(member) != jax.tree.structure(first) for member in members):
        raise ValueError("The members of `batch` must be of one kind, with the same fields given.")
    members, names = in_common_columns(members, "member", free_y=True)

    def stack(*arrays: Values) -> Values:
        if len(shapes := sorted({array.shape for array in arrays})) > 1:
            raise ValueError(f"The members of `batch` have arrays of different shapes: {shapes}.")
        return as_float_array(namespace(arrays).stack(arrays), "batch")

    return attach(jax.tree.map(stack, *type(first).padded(members)), Labels(**names))


def member_count(batch: AbstractData) -> int:
    """The number of data sets in a batch."""
    return len(jax.tree.leaves(batch)[0])


def first_member(batch: AbstractData) -> AbstractData:
    """The first data set of a batch, with the names of the columns."""
    member = jax.tree.map(lambda x: x[0] if is_traced(x) else np.asarray(x)[0], batch)
    return attach(member, batch.labels)


def pooled(batch: AbstractData) -> Panel:
    """Pool all units of all members into one panel, from which a method can choose its sizes.

    Infinite observations become gaps, and units with invalid times are left out.
    """
    batch = time_series(batch)
    y, given = np.asarray(batch.y), batch.split_times()
    times = np.arange(batch.steps) * (1.0 if batch.dt is None else np.asarray(batch.dt)[:, None])
    times = times if given is None else given.exact()
    times = times[:, None] if times.ndim == 2 and y.ndim == 4 else times
    times = np.broadcast_to(times, y.shape[:-1]).reshape(-1, batch.steps)
    valid = np.isfinite(times).all(axis=1) & (np.diff(times) > 0).all(axis=1)
    y = np.where(np.isinf(y), np.nan, y).reshape(-1, *y.shape[-2:])
    return Panel(y[valid], times=times[valid])
