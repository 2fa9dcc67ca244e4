"""Simulating a Markov jump process at given visits, with the exact times of any deaths."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxssm._data.base import AbstractData, AbstractTimeSeries, Times
from jaxssm._numerics import loops
from jaxssm._numerics.jump_probabilities import transition_matrices

from .states import invert
from .steps import time_series, tracks, unit_keys
from .visits import Visits, is_among


def simulate_visits(
    key: PRNGKeyArray,
    design: AbstractData,
    visits: Visits,
    start: Int[Array, "*units"],
    generators: Float[Array, "*rows p p"],
    exact: Sequence[int],
    record: Callable[[Array], Array],
) -> tuple[Int[Array, "*units T"], AbstractData]:
    """Draw each unit's states at its visits. An exact entry replaces the next row, and is the last.

    Args:
        key: a JAX random key.
        design: a `Series` or a `Panel`, whose visits and inputs to keep.
        visits: those of `design`.
        start: the position of each unit's state at its first visit.
        generators: intensity matrices that broadcast to one for the interval into each row.
        exact: the positions of the absorbing states whose entry is timed exactly.
        record: takes the positions of the true states, and returns the values of `y`.

    Returns:
        The position of the true state at each row, and the data.

    Examples:
        >>> design, rates = ssm.Series([0, 0, 0]), jax.numpy.array([[-99.0, 99.0], [0.0, 0.0]])
        >>> visits, key = ssm.extend.Visits.of(design, (0, 1)), jax.random.key(0)
        >>> process = (visits, visits.start, rates, [1])
        >>> drawn = ssm.extend.simulate_visits(key, design, *process, abs)[1]
        >>> drawn.y[:, 0].tolist(), bool(drawn.times[1] < 1)
        ([0.0, 1.0, nan], True)
    """
    design, (path_key, time_key) = time_series(design), jax.random.split(key)
    size, shape = generators.shape[-1], (start.size, design.steps)
    each = jnp.broadcast_to(generators, (*visits.state.shape, size, size)).reshape(-1, size, size)
    matrices = transition_matrices(each, visits.dt.ravel()).reshape(*shape, size, size)
    keys = unit_keys(path_key, design).reshape(start.size, *path_key.shape)
    before, after = jax.vmap(_draw_states)(keys, start.ravel().astype(jnp.int32), matrices)
    path, seen, changes = after.reshape(visits.state.shape), visits.state >= 0, {}
    if exact:
        enters = (before != after) & is_among(after, exact, jnp) & visits.followed.reshape(shape)
        cell = (jnp.arange(start.size), jnp.argmax(enters, axis=1))
        interval = (each.reshape(matrices.shape), before, after, visits.dt.reshape(shape))
        waits = _entry_times(time_key, *(x[cell] for x in interval)).reshape(*start.shape, 1)
        enters = enters.reshape(path.shape)
        seen = enters | (seen & (jnp.cumsum(enters, axis=-1) == 0))
        changes = _with_entries(design, visits, enters, waits)
    y = jnp.where(seen, record(path).astype(design.y.dtype), jnp.nan)
    return path, design.replace(y=y[..., None], **changes)


def _draw_states(key: PRNGKeyArray, start: Array, matrices: Array) -> tuple[Array, Array]:
    """The state before and after each row of one unit."""

    def move(state: Array, item: tuple[PRNGKeyArray, Array]) -> tuple[Array, tuple]:
        after = jax.random.categorical(item[0], jnp.log(item[1][state])).astype(jnp.int32)
        return after, (state, after)

    return loops.scan(move, start, (jax.random.split(key, len(matrices)), matrices))[1]


def _entry_times(key: PRNGKeyArray, *interval: Array) -> Float[Array, " units"]:
    """When an absorbing state was entered, given that it was within `dt`, by inversion."""
    generators, before, after, dt = interval

    def absorbed(time: Array) -> Array:
        return transition_matrices(generators, time)[jnp.arange(len(dt)), before, after]

    level = (1 - jax.random.uniform(key, dt.shape, dt.dtype)) * absorbed(dt)
    return invert(absorbed, level, jnp.zeros_like(dt), dt)


def _with_entries(
    design: AbstractTimeSeries, visits: Visits, enters: Array, waits: Array
) -> dict[str, Any]:
    """The times and the inputs, with each row that `enters` at `waits` after the row before."""
    times = design.split_times() or Times.of(tracks(design).steps.time)
    times = Times(*(jnp.broadcast_to(x, enters.shape) for x in times))
    last, remainder = (jnp.roll(x, 1, axis=-1) for x in times)
    waits = jnp.maximum(waits, lax.nextafter(last, last + visits.dt) - last)
    entry = Times(last + waits, remainder + (waits - ((last + waits) - last)))
    times = Times(*(jnp.where(enters, *x) for x in zip(entry, times, strict=True)))
    if (inputs := design.inputs) is not None and visits.inputs is not None:
        inputs = jnp.where(enters[..., None] & jnp.isnan(inputs), visits.inputs, inputs)
    return {"times": times, "dt": None, "inputs": inputs}
