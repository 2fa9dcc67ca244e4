"""The smoother of one series: de Jong's backward recursion, entry by entry.

It inverts no covariance matrix, so singular noise needs no care. The diffuse start follows Durbin
and Koopman, "Time Series Analysis by State Space Methods", section 5.3, with their five
recursions stacked into two: the state is extended by the k diffuse directions, and with P∞ = A Aᵀ

    r = (r⁰, Aᵀr¹),    N = [[N⁰, N¹A], [AᵀN¹, AᵀN²A]].

When k = 0 this is the ordinary smoother.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from .._core.linalg import (
    diagonal,
    matmul,
    matvec,
    outer,
    reciprocal_or_zero,
    sandwich,
    short_scan,
    symmetrize,
    vecmat,
)
from .belief import Belief
from .diffuse import Resolution, exact_product, with_infinities
from .filtering import Record, Update
from .system import System, scan_in_time


class Smoothed(NamedTuple):
    """Moments given all the data; `lag_cov[t]` is Cov(x[t + 1], x[t])."""

    mean: Float[Array, "T d"]
    cov: Float[Array, "T d d"]
    lag_cov: Float[Array, "T-1 d d"]
    imprecise: Bool[Array, " T"]


class Hindsight(NamedTuple):
    """What later data say about the state: r and N, and the diffuse directions they never reach."""

    score: Float[Array, " d+k"]
    information: Float[Array, "d+k d+k"]
    unresolved: Float[Array, "k k"]


def run_smoother(system: System, record: Record) -> Smoothed:
    """Smooth a series from the record of its filter."""

    def step(later: Hindsight, now: System, item: Record) -> tuple[Hindsight, tuple]:
        return step_back(later, now, item), moments(later, now, item.filtered)

    return collect(*scan_in_time(step, no_hindsight(record), system, record, reverse=True)[1])


def no_hindsight(record: Record) -> Hindsight:
    """What is known after the last step."""
    (d, k), dtype = record.filtered.spread.shape[1:], record.filtered.mean.dtype
    zeros = jnp.zeros((d + k, d + k), dtype)
    return Hindsight(zeros[0], zeros, jnp.eye(k, dtype=dtype))


def _extended(now: System, later: Hindsight) -> Float[Array, "d+k d+k"]:
    return block_diag(now.transition, jnp.eye(len(later.unresolved), dtype=later.score.dtype))


def step_back(later: Hindsight, now: System, record: Record) -> Hindsight:
    """Move over the transition out of a step, and then over its entries."""
    transition = _extended(now, later)
    here = later._replace(
        score=vecmat(later.score, transition),
        information=sandwich(transition.T, later.information),
    )
    entries = (record.loadings, record.updates, record.resolutions)
    return short_scan(_recall, here, jax.tree.map(lambda x: x[::-1], entries))[0]


def moments(later: Hindsight, now: System, filtered: Belief) -> tuple[Array, ...]:
    """One step's share of `Smoothed`, with the diffuse directions that are left."""
    d = len(filtered.mean)
    reach = jnp.hstack([filtered.cov, filtered.spread])
    pull = matmul(reach, _extended(now, later).T)
    mean = filtered.mean + matvec(pull, later.score)
    cov = symmetrize(filtered.cov - sandwich(pull, later.information))

    joint = matmul(now.transition, reach)
    next_cov = matmul(joint[:, :d], now.transition.T) + now.transition_cov
    next_reach = jnp.hstack([next_cov, joint[:, d:]])
    lag_cov = joint[:, :d] - matmul(next_reach, matmul(later.information, pull.T))

    # The subtraction in `cov` cancels when the filtered variance is huge but finite.
    gross = diagonal(sandwich(jnp.abs(pull), jnp.abs(later.information)))
    size = jnp.maximum(jnp.abs(diagonal(cov)), diagonal(now.transition_cov))
    imprecise = jnp.any(jnp.finfo(cov.dtype).eps * gross > 1e-3 * size)
    return mean, cov, lag_cov, exact_product(filtered.spread, later.unresolved), imprecise


def collect(mean: Array, cov: Array, lag_cov: Array, spread: Array, imprecise: Array) -> Smoothed:
    """The `moments` of all steps, with infinite variances where a state is still diffuse."""
    return Smoothed(
        mean,
        with_infinities(cov, spread, spread),
        with_infinities(lag_cov[:-1], spread[1:], spread[:-1]),
        imprecise,
    )


def _recall(
    later: Hindsight, entry: tuple[Float[Array, " d"], Update, Resolution]
) -> tuple[Hindsight, None]:
    """Move r and N back over one entry: r ← w v + Lᵀr and N ← W + LᵀN L."""
    loading, update, diffuse = entry
    inverse = reciprocal_or_zero(diffuse.variance, diffuse.variance > 0)
    finite = jnp.concatenate([loading, jnp.zeros_like(diffuse.exposure)])
    infinite = jnp.concatenate([jnp.zeros_like(loading), diffuse.exposure * inverse])

    eye = jnp.eye(len(loading), dtype=loading.dtype)
    second_gain = jnp.concatenate(
        [update.covariance - update.gain * update.variance, jnp.zeros_like(diffuse.exposure)]
    )
    propagator = block_diag(eye - outer(update.gain, loading), diffuse.rotation.T)
    propagator -= outer(second_gain, infinite)

    weight = finite * update.precision + infinite
    own = outer(weight, finite) + outer(finite - update.variance * infinite, infinite)
    earlier = Hindsight(
        weight * update.innovation + vecmat(later.score, propagator),
        own + sandwich(propagator.T, later.information),
        exact_product(diffuse.rotation, later.unresolved),
    )
    return earlier, None
