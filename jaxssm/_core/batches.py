"""Many data sets as one pytree, with a leading axis on every array."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Values, as_float_array, is_traced
from .data import AbstractData, shapes_only
from .dates import holds_dates
from .labels import Labels, attach, index_of
from .series import Panel, Series, as_data
from .timeline import time_series


def as_batch(batch: AbstractData | Sequence[AbstractData] | Values) -> AbstractData:
    """A list of data sets, data with one more leading axis, or an array of series, as one batch.

    Only shapes are checked here. The values of each member are for its own status to judge.
    """
    with shapes_only():
        if isinstance(batch, list | tuple):
            if len(batch) == 0:
                raise ValueError("`batch` is empty.")
            return _stack([as_data(member) for member in batch])
        if isinstance(batch, AbstractData):
            return batch.as_batch()
        y = as_float_array(batch, "batch")
        if y.ndim not in (2, 3) or y.size == 0:
            raise ValueError(
                f"`batch` must have shape (members, T) or (members, T, q), but has shape {y.shape}."
            )
        if holds_dates(index_of(batch)):
            raise ValueError(
                "`batch` has dates in its rows, but members belong there: use batch.T."
            )
        return attach(jax.vmap(Series)(y), Labels(units=index_of(batch)))


def _stack(members: Sequence[AbstractData]) -> AbstractData:
    first = members[0]
    if any(jax.tree.structure(member) != jax.tree.structure(first) for member in members):
        raise ValueError("The members of `batch` must be of one kind, with the same fields given.")
    names = {(m.labels.inputs, m.labels.state_inputs, m.labels.states) for m in members}
    if len(names) > 1:
        raise ValueError(f"The columns or states differ between members of `batch`: {names}.")
    members = type(first).padded(members)
    xp = jnp if is_traced(members) else np

    def stack(*arrays: Values) -> Values:
        if len({array.shape for array in arrays}) > 1:
            shapes = sorted({array.shape for array in arrays})
            raise ValueError(f"The members of `batch` have arrays of different shapes: {shapes}.")
        return jnp.asarray(xp.stack(arrays))

    inputs, state_inputs, states = names.pop()
    labels = Labels(inputs=inputs, state_inputs=state_inputs, states=states)
    return attach(jax.tree.map(stack, *members), labels)


def member_count(batch: AbstractData) -> int:
    """The length of the leading axis."""
    return len(jax.tree.leaves(batch)[0])


def first_member(batch: AbstractData) -> AbstractData:
    """One member, with the names of the columns."""
    member = jax.tree.map(lambda x: x[0] if is_traced(x) else np.asarray(x)[0], batch)
    return attach(member, batch.labels)


def pooled(batch: AbstractData) -> Panel:
    """All units of all members as one panel, with bad values as gaps, for choosing sizes."""
    batch = time_series(batch)
    y = np.asarray(batch.y)
    times = np.arange(batch.steps) * (1.0 if batch.dt is None else np.asarray(batch.dt)[:, None])
    times = times if batch.times is None else np.asarray(batch.times)
    times = times[:, None] if times.ndim == 2 and y.ndim == 4 else times
    times = np.broadcast_to(times, y.shape[:-1]).reshape(-1, batch.steps)
    valid = np.isfinite(times).all(axis=1) & (np.diff(times) > 0).all(axis=1)
    return Panel(
        np.where(np.isinf(y), np.nan, y).reshape(-1, *y.shape[-2:])[valid], times=times[valid]
    )
