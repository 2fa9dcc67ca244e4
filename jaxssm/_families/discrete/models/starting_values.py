"""Starting values for a hidden Markov model, from a rough division of the steps among the states.

The first division is into equal parts by the level of the data, or by their spread if that persists
more, as it does in financial returns. Each further one draws a score, which is a level or a spread,
smooths it over a window, and cuts it into unequal parts. An M-step then turns the division into
parameters, so every start is in the units of the data.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

# Each step belongs to every state by this share, so that no state is empty or has tied values only.
_LEAK = 0.02
_MOST_STARTS, _WIDEST_WINDOW = 1000, 60


def random_normals(
    index: Int[Array, ""] | int, count: int, dtype: np.dtype, stream: int = 0
) -> Array:
    """Standard normal numbers that depend on the `index` of a start alone, and are zero for 0."""
    table = np.random.RandomState(stream).normal(size=(count, _MOST_STARTS)).T
    table[0] = 0
    return jnp.asarray(table, dtype)[index]


def rough_division(
    signals: Float[Array, "units T q"], states: int, index: Int[Array, ""] | int
) -> Float[Array, "units T K"]:
    """The share of each step in each state, from signals of mean zero that are NaN in a gap."""
    dtype, seen = signals.dtype, ~jnp.isnan(signals).all(axis=-1)
    spread = jnp.sqrt(jnp.nanmean(signals**2, axis=(0, 1), keepdims=True))
    scores = jnp.nan_to_num(signals / spread, posinf=0, neginf=0)
    direction = random_normals(index, signals.shape[-1], dtype, 1)
    direction = jnp.where(index % 2 == 0, direction.at[0].add(3), direction)
    score = (scores * direction[None, None]).sum(axis=-1)
    # Every third start looks for states that differ in their spread.
    by_spread = jnp.where(index == 0, _spread_persists(score, seen), index % 3 == 2)
    score = jnp.where(by_spread, jnp.abs(score), score)

    width, *sizes = random_normals(index, states + 1, dtype)
    width = jnp.where(by_spread & (index == 0), 0.7, width)
    longest = jnp.minimum(seen.sum(axis=1).max().astype(dtype) / (4 * states), _WIDEST_WINDOW)
    half = jnp.floor(jnp.maximum(longest, 1) ** jnp.tanh(abs(width)) - 1).astype(jnp.int32)
    score = _moving_sum(score, half) / _moving_sum(seen.astype(dtype), half)

    sizes = jnp.exp(jnp.stack(sizes))
    cuts = jnp.nanquantile(jnp.where(seen, score, jnp.nan), jnp.cumsum(sizes)[:-1] / sizes.sum())
    group = jnp.sum(score[..., None] > cuts[None, None], axis=-1, keepdims=True)
    inside = group == jnp.arange(states)[None, None]
    return jnp.where(seen[..., None], (1 - _LEAK) * inside.astype(dtype) + _LEAK / states, 0)


def rough_transition(shares: Float[Array, "units T K"]) -> Float[Array, "K K"]:
    """The transition matrix of a division, kept away from zero."""
    pairs = (shares[:, :-1, :, None] * shares[:, 1:, None, :]).sum(axis=(0, 1)) + 1
    return pairs / pairs.sum(axis=1, keepdims=True)


def _spread_persists(score: Float[Array, "units T"], seen: Array) -> Array:
    """Whether the size of a score is clearly more autocorrelated than the score itself."""

    def autocorrelation(values: Array) -> Array:
        errors = jnp.where(seen, values - values.mean(where=seen), 0)
        return (errors[:, 1:] * errors[:, :-1]).sum() / (errors**2).sum()

    noise = seen.sum().astype(score.dtype) ** -0.5
    return autocorrelation(abs(score)) > abs(autocorrelation(score)) + 2 * noise


def _moving_sum(values: Float[Array, "units T"], half: Int[Array, ""]) -> Float[Array, "units T"]:
    sums, steps = jnp.pad(jnp.cumsum(values, axis=1), [(0, 0), (1, 0)]), values.shape[1]
    row = jnp.arange(steps, dtype=jnp.int32)
    windows = sums[:, jnp.minimum(row + half + 1, steps)] - sums[:, jnp.maximum(row - half, 0)]
    # Rounding in the sums would break the ties of counts.
    return jnp.where(half == 0, values, windows)
