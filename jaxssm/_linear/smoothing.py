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


class _Hindsight(NamedTuple):
    """What later data say about the state: r and N, and the diffuse directions they never reach."""

    score: Float[Array, " d+k"]
    information: Float[Array, "d+k d+k"]
    unresolved: Float[Array, "k k"]


def run_smoother(system: System, record: Record) -> Smoothed:
    """Smooth a series from the record of its filter."""
    d, k = record.filtered.spread.shape[1:]
    dtype = record.filtered.mean.dtype
    eye = jnp.eye(k, dtype=dtype)

    def step(
        later: _Hindsight, now: System, item: tuple[Belief, tuple]
    ) -> tuple[_Hindsight, tuple]:
        filtered, entries = item
        transition = block_diag(now.transition, eye)
        reach = jnp.hstack([filtered.cov, filtered.spread])
        pull = matmul(reach, transition.T)
        mean = filtered.mean + matvec(pull, later.score)
        cov = symmetrize(filtered.cov - sandwich(pull, later.information))

        joint = matmul(now.transition, reach)
        next_cov = matmul(joint[:, :d], now.transition.T) + now.transition_cov
        next_reach = jnp.hstack([next_cov, joint[:, d:]])
        lag_cov = joint[:, :d] - matmul(next_reach, matmul(later.information, pull.T))

        # The subtraction in `cov` cancels when the filtered variance is huge but finite.
        gross = diagonal(sandwich(jnp.abs(pull), jnp.abs(later.information)))
        size = jnp.maximum(jnp.abs(diagonal(cov)), diagonal(now.transition_cov))
        imprecise = jnp.any(jnp.finfo(dtype).eps * gross > 1e-3 * size)
        spread = exact_product(filtered.spread, later.unresolved)

        here = later._replace(
            score=vecmat(later.score, transition),
            information=sandwich(transition.T, later.information),
        )
        earlier, _ = short_scan(_recall, here, jax.tree.map(lambda x: x[::-1], entries))
        return earlier, (mean, cov, lag_cov, spread, imprecise)

    nothing = _Hindsight(jnp.zeros(d + k, dtype), jnp.zeros((d + k, d + k), dtype), eye)
    items = (record.filtered, (record.loadings, record.updates, record.resolutions))
    _, (mean, cov, lag_cov, spread, imprecise) = scan_in_time(
        step, nothing, system, items, reverse=True
    )
    return Smoothed(
        mean,
        with_infinities(cov, spread, spread),
        with_infinities(lag_cov[:-1], spread[1:], spread[:-1]),
        imprecise,
    )


def _recall(
    later: _Hindsight, entry: tuple[Float[Array, " d"], Update, Resolution]
) -> tuple[_Hindsight, None]:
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
    earlier = _Hindsight(
        weight * update.innovation + vecmat(later.score, propagator),
        own + sandwich(propagator.T, later.information),
        exact_product(diffuse.rotation, later.unresolved),
    )
    return earlier, None
