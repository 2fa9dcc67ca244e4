"""Turning the observations of one step into independent scalar entries."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.linalg import ldl, matvec
from .diffuse import exact_product
from .system import System


class Entries(NamedTuple):
    """Independent observations: value = loading · state + N(0, noise).

    A missing entry reads 0 = 0 with no noise, which says nothing and costs no likelihood.
    `magnitude` is the size of the data behind the value, which sets its rounding error.
    """

    value: Float[Array, "*q"]
    loading: Float[Array, "*q d"]
    noise: Float[Array, "*q"]
    magnitude: Float[Array, "*q"]


def decorrelator(system: System) -> Callable[[System, Array, Array], Entries]:
    """A function from the system, the observations and their magnitudes at a step to `Entries`.

    The transform has determinant one, so it leaves the likelihood as it is. If the system is
    constant, correlated noise is factored once, and again only for rows with gaps.
    """
    first = system.first()
    series = len(first.observation)
    correlated = first.observation_cov.size > series
    constant = not {"observation", "observation_cov"} & system.varying().keys()
    complete = _whiten(first, jnp.ones(series, bool)) if correlated and constant else None

    def decorrelate(now: System, y: Float[Array, " q"], magnitude: Float[Array, " q"]) -> Entries:
        seen = ~jnp.isnan(y)
        value = jnp.where(seen, y - now.observation_offset, 0)
        if not correlated:
            noise = jnp.where(seen, now.observation_cov.reshape(-1), 0)
            return Entries(value, jnp.where(seen[:, None], now.observation, 0), noise, magnitude)
        if complete is None:
            whitener, loading, noise = _whiten(now, seen)
        else:
            whitener, loading, noise = lax.cond(
                seen.all(), lambda: complete, lambda: _whiten(now, seen)
            )
        return Entries(matvec(whitener, value), loading, noise, matvec(abs(whitener), magnitude))

    return decorrelate


def _whiten(
    now: System, seen: Bool[Array, " q"]
) -> tuple[Float[Array, "q q"], Float[Array, "q d"], Float[Array, " q"]]:
    _, noise, whitener = ldl(jnp.where(seen[:, None] & seen[None, :], now.observation_cov, 0))
    return whitener, exact_product(whitener, jnp.where(seen[:, None], now.observation, 0)), noise
