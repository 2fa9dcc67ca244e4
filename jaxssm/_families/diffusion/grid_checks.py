"""Checks that the grid of DTQ was fine enough and wide enough for the densities computed on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxssm._core.status import Status, StatusCode, first_failure, status_if
from jaxssm._numerics.arrays import without_gradient

from .kernels.euler import EulerChain, widths
from .kernels.pairs import Densities, Pairs
from .kernels.transition_density import Quadrature
from .statuses import BOUNDARY_LEAK, NONPOSITIVE_DIFFUSION

# Past a ROUGH limit the status doubts the result, and past a BROKEN one the likelihood is -inf.
# Spacings are in standard deviations of one substep. The quadrature errs by exp(-π² / spacing²) or
# less.
_ROUGH_SPACING, _BROKEN_SPACING = 0.9, 1.3
# How much total probability the chain may gain or lose between two observations.
_ROUGH_GAIN, _BROKEN_GAIN, _LOSS = 1e-4, 1e-2, 1e-3
# A bridge whose ends are this many standard deviations from an edge crosses it once in 250,000.
_REACH = 2.5


class GridFlags(NamedTuple):
    """What is wrong at each row of the data.

    Attributes:
        undefined: the drift is not finite, or the diffusion not positive, at an observation.
        coarse: the nodes are too far apart.
        narrow: the grid does not reach far enough past the observations.
        leaks: probability is lost through the boundary where the diffusion vanishes.
        broken: the fault is so large that the density means nothing.
    """

    undefined: Bool[Array, "*rows"]
    coarse: Bool[Array, "*rows"]
    narrow: Bool[Array, "*rows"]
    leaks: Bool[Array, "*rows"]
    broken: Bool[Array, "*rows"]

    def status(self) -> Status:
        """The status of one unit."""
        return first_failure(
            status_if(self.undefined, NONPOSITIVE_DIFFUSION),
            status_if(self.coarse, StatusCode.GRID_TOO_COARSE),
            status_if(self.narrow, StatusCode.GRID_TOO_NARROW),
            status_if(self.leaks, BOUNDARY_LEAK),
        )


def check_grid(
    chain: EulerChain, rule: Quadrature | None, pairs: Pairs, found: Densities, substeps: int
) -> GridFlags:
    """Judge the grid for each pair, by the diffusion at its ends and the mass that its chain kept.

    The chain is the finest one in `found`, which has this many `substeps`.
    """
    mass, chain = found.mass[-1], without_gradient(chain)
    points = jnp.stack([pairs.start, pairs.end])
    ends = chain.coefficients(points)
    undefined = ~ends.valid.all(axis=0)
    if rule is None:
        undefined, never = undefined & pairs.observed, jnp.zeros_like(undefined)
        return GridFlags(undefined, never, never, never, undefined)

    def edges(start: Array, end: Array, dt: Array) -> Array:
        nodes = rule.window(start, end, dt)
        return jnp.stack([nodes[0], nodes[-1]])

    nodes = rule.nodes
    # The substeps of each pair are those of an interval of this length.
    like = pairs.dt
    if rule.shared is not None:
        like = jnp.where(rule.shares_steps(pairs), rule.shared.typical, like)
    low, high = jax.vmap(edges, out_axes=1)(pairs.start, pairs.end, like)
    stds = ends.diffusion * jnp.sqrt(pairs.dt)[None]
    steps = widths(nodes)
    steps = jnp.interp(points, nodes, steps) if rule.finest is None else steps[0]
    spacing = (steps / stds).max(axis=0) * (high - low) / (nodes[-1] - nodes[0])
    spacing *= jnp.sqrt(substeps * pairs.dt / like)

    x = chain.coordinate.value(nodes[:2])
    vanishes = ~(chain.model._coefficients(jnp.zeros_like(x[0]))[1] > 0)
    starts_at_zero = vanishes & (x[0] <= 2 * (x[1] - x[0]))
    # A grid that starts at the boundary of the process is not too narrow on that side.
    at_boundary = starts_at_zero & (low <= nodes[0]) & (chain.coordinate.power < 1)
    below = ((points - low[None]) / stds).min(axis=0)
    above = ((high[None] - points) / stds).min(axis=0)
    outside = ((below < 0) & ~at_boundary) | (above < 0)
    near = ((below < _REACH) & ~at_boundary) | (above < _REACH)
    loses = mass < 1 - _LOSS
    coarse = (spacing > _ROUGH_SPACING) | ~(mass < 1 + _ROUGH_GAIN)
    narrow, leaks = outside | (near & loses), at_boundary & loses & (below < 2 * _REACH)
    broken = undefined | outside | (spacing > _BROKEN_SPACING) | ~(mass < 1 + _BROKEN_GAIN)
    flags = (undefined, coarse, narrow, leaks, broken)
    return GridFlags(*(flag & pairs.observed for flag in flags))
