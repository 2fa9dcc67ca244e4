"""The filter on a factor of the covariance, P = W diag(w) Wᵀ.

No variance is ever found by subtraction, so none goes negative, and a float32 filter copes with
variances that differ by 1e12 and not just 1e6. This is Bierman and Thornton's weighted form of
the square-root filter: it takes no roots, so it is differentiable where a variance is zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import (
    diagonal,
    dot,
    flush,
    ldl,
    matmul,
    matvec,
    outer,
    reciprocal_or_zero,
    rounding,
    short_scan,
    vecmat,
)
from .belief import Belief
from .diffuse import Resolution, diffuse_step
from .entries import Entries, decorrelator
from .filtering import Carry, Record, Update, entry_density, record_of
from .system import System, scan_in_time


class _Factor(NamedTuple):
    columns: Float[Array, "d n"]
    weights: Float[Array, " n"]

    def cov(self) -> Float[Array, "d d"]:
        return matmul(self.columns * self.weights[None], self.columns.T)

    def beside(self, other: "_Factor") -> "_Factor":
        """The factor of the sum of two covariances."""
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b], axis=-1), self, other)


def _less(a: Array, b: Array) -> Array:
    """`a - b`, exactly zero where only rounding is left."""
    return flush(a - b, jnp.abs(a - b) <= rounding(a) / 8 * jnp.abs(a))


def _square(factor: _Factor) -> _Factor:
    """The same covariance with d columns, by modified weighted Gram-Schmidt."""
    size = len(factor.columns)

    def eliminate(rows: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
        products = matvec(rows, rows[index] * factor.weights)
        weight = products[index]
        shares = jnp.where(
            jnp.arange(size) > index, products * reciprocal_or_zero(weight, weight > 0), 0
        )
        return _less(rows, outer(shares, rows[index])), (shares.at[index].set(1), weight)

    _, (columns, weights) = short_scan(eliminate, factor.columns, jnp.arange(size))
    return _Factor(columns.T, weights)


def _observe(
    moments: tuple[Array, _Factor], item: tuple[Entries, Resolution, Array]
) -> tuple[tuple[Array, _Factor], Update]:
    """Joseph's update, W ← [(I - K zᵀ) W, K], with the new column in a slot kept free for it."""
    (mean, factor), (entry, diffuse, slot) = moments, item
    innovation = entry.value - dot(entry.loading, mean)
    exposure = vecmat(entry.loading, factor.columns)
    gross = vecmat(jnp.abs(entry.loading), jnp.abs(factor.columns))
    exposure = flush(exposure, jnp.abs(exposure) <= rounding(mean) / 8 * gross)
    variance = dot(exposure**2, factor.weights) + entry.noise
    random = (variance > 0) & (diffuse.variance == 0)
    precision = reciprocal_or_zero(variance, random)
    covariance = matvec(factor.columns, exposure * factor.weights)
    gain = covariance * precision + diffuse.gain
    columns = _less(factor.columns, outer(gain, exposure)) + outer(gain, slot)
    log_likelihood = entry_density(entry, diffuse, innovation, variance, random)
    update = Update(innovation, variance, precision, covariance, gain, log_likelihood)
    return (mean + gain * innovation, _Factor(columns, factor.weights + slot * entry.noise)), update


def run_factored_filter(system: System, start: Belief, y: Float[Array, "T q"]) -> Record:
    """The record of `run_filter`, from a recursion on factors."""
    decorrelate, d, q = decorrelator(system), len(start.mean), y.shape[1]
    slots = jnp.eye(q, d + q, d, dtype=y.dtype)
    free = _Factor(jnp.zeros((d, q), y.dtype), jnp.zeros(q, y.dtype))
    noise = _Factor(*ldl(system.first().transition_cov)[:2])
    varying = "transition_cov" in system.varying()

    def step(carry: tuple[Carry, _Factor], now: System, y: Array) -> tuple[tuple, Record]:
        ((mean, _, spread), peak, magnitude), factor = carry
        predicted = Belief(mean, factor.cov(), spread)
        magnitude = lax.stop_gradient(jnp.fmax(magnitude, jnp.abs(y)))
        entries = decorrelate(now, y, magnitude)
        resolutions, spread, next_spread = diffuse_step(spread, entries.loading, now.transition)
        (mean, factor), updates = short_scan(
            _observe, (mean, factor.beside(free)), (entries, resolutions, slots)
        )
        peak = lax.stop_gradient(jnp.maximum(peak, diagonal(predicted.cov)))
        # Rounding enters the factor, so only its square is inherited by the variances.
        inherited = jnp.finfo(y.dtype).eps * 1e3 * peak
        record = record_of(
            predicted, Belief(mean, factor.cov(), spread), entries, resolutions, updates, inherited
        )

        moved = factor._replace(columns=matmul(now.transition, factor.columns))
        factor = _square(moved.beside(_Factor(*ldl(now.transition_cov)[:2]) if varying else noise))
        following = Belief(
            matvec(now.transition, mean) + now.transition_offset, start.cov, next_spread
        )
        return (Carry(following, peak, magnitude), factor), record

    return scan_in_time(step, (Carry.first(start, y), _Factor(*ldl(start.cov)[:2])), system, y)[1]
