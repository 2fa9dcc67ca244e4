"""The infinite part of the state's variance, under an exact diffuse start.

This is the recursion for P∞ in Koopman and Durbin, "Fast filtering and smoothing for
multivariate state space models", on a factor A with P∞ = A Aᵀ. It does not depend on the finite
part, and it changes the filter only through the gain of the few entries that resolve a direction.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.linalg import (
    accumulated_rounding,
    dot,
    flush,
    matmul,
    matvec,
    outer,
    reciprocal_or_zero,
    short_scan,
    sqrt_or_zero,
)
from .._core.platform import anywhere


class Resolution(NamedTuple):
    """What one observed entry, with loading z, does to the diffuse directions.

    Attributes:
        exposure: u = Aᵀz.
        variance: F∞ = uᵀu. The entry resolves a direction if this is not zero.
        gain: A u / F∞.
        rotation: the matrix that takes A to its next value.
    """

    exposure: Float[Array, "*q k"]
    variance: Float[Array, "*q"]
    gain: Float[Array, "*q d"]
    rotation: Float[Array, "*q k k"]


def exact_product(a: Float[Array, "m n"], b: Float[Array, "n p"]) -> Float[Array, "m p"]:
    """`a @ b`, exactly zero wherever the terms cancel. The test is blind to units."""
    product = matmul(a, b)
    gross = matmul(jnp.abs(a), jnp.abs(b))
    return flush(product, jnp.abs(product) <= accumulated_rounding(product) * gross)


def resolve(
    spread: Float[Array, "d k"], loading: Float[Array, " d"]
) -> tuple[Float[Array, "d k"], Resolution]:
    """Remove from `spread` the direction that `loading` observes, if there is one.

    A Householder reflection gathers that direction into the column that has most of it already,
    which keeps every entry accurate when the states have very different units.
    """
    exposure = exact_product(loading[None], spread)[0]
    variance = dot(exposure, exposure)
    resolves = variance > 0
    pivot = resolves & (jnp.arange(len(exposure)) == jnp.argmax(jnp.abs(exposure)))
    normal = exposure + jnp.where(pivot, jnp.sign(exposure) * sqrt_or_zero(variance), 0)
    scale = 2 * reciprocal_or_zero(dot(normal, normal), resolves)
    reflection = jnp.eye(len(normal), dtype=normal.dtype) - outer(normal, scale * normal)
    rotation = jnp.where(pivot[None, :], 0, reflection)
    gain = matvec(spread, exposure) * reciprocal_or_zero(variance, resolves)
    return exact_product(spread, rotation), Resolution(exposure, variance, gain, rotation)


def diffuse_step(
    spread: Float[Array, "d k"], loadings: Float[Array, "q d"], transition: Float[Array, "d d"]
) -> tuple[Resolution, Float[Array, "d k"], Float[Array, "d k"]]:
    """Each entry's resolution, the filtered spread and the next predicted one."""

    def work() -> tuple[Resolution, Array, Array]:
        filtered, resolutions = short_scan(resolve, spread, loadings)
        return resolutions, filtered, exact_product(transition, filtered)

    def idle() -> tuple[Resolution, Array, Array]:
        (d, k), q, dtype = spread.shape, len(loadings), spread.dtype
        exposure, variance, gain = (jnp.zeros((q, *shape), dtype) for shape in ((k,), (), (d,)))
        rotation = jnp.tile(jnp.eye(k, dtype=dtype), (q, 1, 1))
        return Resolution(exposure, variance, gain, rotation), spread, spread

    return idle() if spread.size == 0 else lax.cond(anywhere(spread != 0), work, idle)


def compact(spread: Float[Array, "d k"]) -> Float[Array, "d d"]:
    """A square spread with the same P∞."""

    def extract(rest: Array, axis: Array) -> tuple[Array, Array]:
        rest, found = resolve(rest, axis)
        return rest, found.gain * sqrt_or_zero(found.variance)

    return lax.scan(extract, spread, jnp.eye(len(spread), dtype=spread.dtype))[1].T


def with_infinities(
    cov: Float[Array, "T d d"], left: Float[Array, "T d k"], right: Float[Array, "T d k"]
) -> Float[Array, "T d d"]:
    """The limit of `cov + κ · left rightᵀ`."""
    if left.size == 0:
        return cov
    infinite = jax.vmap(exact_product)(left, right.mT)
    return jnp.where(infinite > 0, jnp.inf, jnp.where(infinite < 0, -jnp.inf, cov))
