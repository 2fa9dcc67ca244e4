"""The pairs of consecutive observations, and their transition densities as they are computed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from jaxssm._core.steps import time_series, tracks
from jaxssm._data.base import AbstractData, Times
from jaxssm._numerics.linalg import row_sums

from .euler import Coordinate


class Pairs(NamedTuple):
    """For each row of the data, its observation and the one before, flattened over units and steps.

    Attributes:
        start: the earlier observation, in the chain's coordinate.
        end: the later one.
        dt: the time between them.
        observed: whether the row and some earlier one are observed. If not, the fields above hold a
            copy of another pair, so that computing with them is harmless.
        tolerance: the rounding error of `dt`.
    """

    start: Float[Array, " n"]
    end: Float[Array, " n"]
    dt: Float[Array, " n"]
    observed: Bool[Array, " n"]
    tolerance: Scalar


class Densities(NamedTuple):
    """The transition densities of the pairs, as far as they have been computed.

    Attributes:
        logs: the log-density, in the chain's coordinate.
        mass: the total probability that reached the last hidden point. On a good grid it is one.
        done: whether the pair needs no more work.
    """

    logs: Float[Array, " n"]
    mass: Float[Array, " n"]
    done: Bool[Array, " n"]


def pairs_of(data: AbstractData, coordinate: Coordinate) -> Pairs:
    """The pairs of a series or a panel. A pair with missing rows between has a longer `dt`."""
    track = tracks(data)
    y = track.y[..., 0]
    rows = lax.broadcasted_iota(jnp.int32, y.shape, y.ndim - 1)
    times = time_series(data).split_times() or Times.of(track.steps.time)
    seen = ~jnp.isnan(y)
    latest = lax.cummax(jnp.where(seen, rows, -1), axis=y.ndim - 1)
    before = jnp.concatenate([jnp.full_like(latest[..., :1], -1), latest[..., :-1]], axis=-1)
    observed = (seen & (before >= 0)).ravel()
    now = [jnp.broadcast_to(x, y.shape) for x in (y, *times)]
    start, *then = (jnp.take_along_axis(x, jnp.maximum(before, 0), axis=-1) for x in now)
    arrays = (coordinate.of(start), coordinate.of(y), (now[1] - then[0]) + (now[2] - then[1]))
    filled = (jnp.where(observed, x.ravel(), x.ravel()[jnp.argmax(observed)]) for x in arrays)
    start, end, dt = (jnp.where(observed.any(), x, 1) for x in filled)
    return Pairs(start, end, dt, observed, times.slack(dt.max()))


def last_step(arrived: Array, last: Array, nodes: Array) -> Densities:
    """Apply Γ to the probabilities at the last hidden point.

    A density that is too small has lost its digits, or will in its derivatives, so it is not
    `done`.
    """
    spacing = (nodes[-1] - nodes[0]) / len(nodes)
    scaled = row_sums(arrived * jnp.exp(last + jnp.log(spacing)))
    resolved = scaled > float(jnp.finfo(scaled.dtype).tiny) ** 0.3
    logs = jnp.log(jnp.where(resolved, scaled, 1)) - jnp.log(spacing)
    return Densities(logs, lax.stop_gradient(arrived).sum(axis=-1), resolved)
