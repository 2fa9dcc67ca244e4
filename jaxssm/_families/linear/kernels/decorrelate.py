"""Decorrelating the observations of a step, so that the filter can take them one at a time.

With the noise covariance factored as L D Lᵀ, the entries of L⁻¹ y have independent noise. This is
the univariate treatment of Koopman and Durbin (2000).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxssm._numerics import loops
from jaxssm._numerics.arrays import select
from jaxssm._numerics.linalg import diagonal, ldl, matvec, reciprocal_or_zero
from jaxssm._numerics.plan import on_cpu
from jaxssm._numerics.platform import anywhere

from .diffuse_exact_initial import exact_product
from .system import System

# With more series than this, deleting the missing ones from a factor is cheaper than a new factor.
_FEW_SERIES = 12

_Whitening = tuple[Float[Array, "q q"], Float[Array, "q d"], Float[Array, " q"]]
"""The matrix L⁻¹ that decorrelates the noise, and the loadings and variances that it leads to."""


class ScalarObs(NamedTuple):
    """One scalar observation, value = loading · state + N(0, noise), or all those of a step.

    They are independent given the state. A missing one reads 0 = 0 with no noise, which says
    nothing about the state and adds nothing to the likelihood.

    Attributes:
        magnitude: the size of the data behind the value, which sets its rounding error.
        variance_floor: if given, an innovation variance up to this is only rounding error.
        diffuse_gain: the gain of Koopman's exact initial filter, if that is used.
    """

    value: Float[Array, "*q"]
    loading: Float[Array, "*q d"]
    noise: Float[Array, "*q"]
    magnitude: Float[Array, "*q"]
    variance_floor: Float[Array, "*q"] | None = None
    diffuse_gain: Float[Array, "*q d"] | None = None


def decorrelator(system: System) -> Callable[[System, Array, Array], ScalarObs]:
    """A function that turns a step's system, observations and magnitudes into `ScalarObs`.

    The transform has determinant one, so it leaves the likelihood as it is. If the system is
    constant, correlated noise is factored once, and the factor is adjusted only for rows with gaps.
    An accelerator would have to test each row for gaps, so if there may be any it factors them all.
    """
    first = system.at(0)
    series = len(first.observation)
    correlated = first.observation_cov.size > series
    constant = not {"observation", "observation_cov"} & system.varying().keys()
    once = correlated and constant and (on_cpu() or system.whole_rows is not None)
    complete = _whiten(first, jnp.ones(series, bool)) if once else None
    many = series > _FEW_SERIES
    in_order = ldl(first.observation_cov, pivot=False) if complete and many else None

    def with_gaps(now: System, seen: Bool[Array, " q"]) -> _Whitening:
        if in_order is None:
            return _whiten(now, seen)
        _, noise, whitener = in_order
        negligible = jnp.finfo(noise.dtype).eps ** 0.5 * diagonal(now.observation_cov)
        singular = anywhere(noise <= negligible)
        return loops.cond(
            singular, lambda: _whiten(now, seen), lambda: _downdate(now, seen, whitener, noise)
        )

    def decorrelate(now: System, y: Float[Array, " q"], magnitude: Float[Array, " q"]) -> ScalarObs:
        seen = ~jnp.isnan(y)
        value = jnp.where(seen, y - now.observation_offset, 0)
        if not correlated:
            noise = jnp.where(seen, now.observation_cov.reshape(-1), 0)
            loading = jnp.where(seen[:, None], now.observation, 0)
            return ScalarObs(value, loading, noise, magnitude, diffuse_gain=now.diffuse_gain)
        if complete is None:
            whitener, loading, noise = _whiten(now, seen)
        elif system.whole_rows is not None:
            whitener, loading, noise = (jnp.where(seen[0], x, 0) for x in complete)
        else:
            whitener, loading, noise = loops.cond(
                anywhere(~seen), lambda: with_gaps(now, seen), lambda: complete
            )
        return ScalarObs(matvec(whitener, value), loading, noise, matvec(abs(whitener), magnitude))

    return decorrelate


def _whiten(now: System, seen: Bool[Array, " q"]) -> _Whitening:
    """Factor the noise covariance of the series that are `seen`."""
    _, noise, whitener = ldl(jnp.where(seen[:, None] & seen[None, :], now.observation_cov, 0))
    return whitener, exact_product(whitener, jnp.where(seen[:, None], now.observation, 0)), noise


def _downdate(
    now: System, seen: Bool[Array, " q"], whitener: Float[Array, "q q"], noise: Float[Array, " q"]
) -> _Whitening:
    """The result of `_whiten`, by deleting the missing series from the factor of all of them.

    Each deletion takes q² operations. In every later row, it replaces the missing value by its best
    estimate from the rows before.
    """

    def remove(whitener: Array, noise: Array, index: Array) -> tuple[Array, Array]:
        def row(carry: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[tuple, tuple]:
            (total, precision), (old, variance) = carry, item
            share, known = old[index], reciprocal_or_zero(precision, precision > 0)
            weight = share * reciprocal_or_zero(variance, variance > 0)
            new = (old - share * known * total, variance + share**2 * known)
            return (total + weight * old, precision + weight * share), new

        _, (whitener, noise) = loops.scan(row, (0 * noise, 0 * noise[0]), (whitener, noise))
        kept = jnp.arange(len(noise)) != index
        return jnp.where(kept[:, None] & kept[None, :], whitener, 0), jnp.where(kept, noise, 0)

    def step(old: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        def new() -> tuple[Array, Array]:
            return select(seen[index], old, remove(*old, index))

        return loops.cond(anywhere(~seen[index]), new, lambda: old), None

    (whitener, noise), _ = loops.scan(step, (whitener, noise), jnp.arange(len(seen)))
    return whitener, exact_product(whitener, now.observation), noise
