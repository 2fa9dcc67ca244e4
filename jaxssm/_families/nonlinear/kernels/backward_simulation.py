"""Paths of the state from a particle filter, by backward simulation, and their joint density."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxssm._core.law_interface import Laws, densities_of
from jaxssm._core.status import Status, status_if
from jaxssm._core.steps import Step, Track
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import select
from jaxssm._numerics.random import words

from ..statuses import DEGENERATE_PATHS
from .densities import LogDensities
from .particle_filter import Cloud, History

_METROPOLIS_STEPS = 2
_FEWEST_ANCESTORS = 10


class Paths(NamedTuple):
    """Paths of the state, and the index of the first step's particle at which each begins."""

    states: Float[Array, "*units T draws d"]
    roots: Int[Array, "*units draws"]


def simulate_backwards(
    model: Laws, track: Track, history: History, key: PRNGKeyArray, draws: int
) -> Paths:
    """Draw paths from the smoothing law, at a cost that is linear in the number of particles.

    The exact backward step would weigh every particle for every path. Instead each path starts at
    its particle's parent, which already has the right law. It then takes Metropolis steps, which
    separate paths that share an ancestor. This is the kernel of Bunch and Godsill (2013), "Improved
    particle approximations to the joint smoothing distribution using Markov chain Monte Carlo".
    If the transition has no density, those steps cannot be taken, and a path follows its ancestors.
    """
    clouds, (last_key, key) = history.clouds, jax.random.split(key)
    size, dtype = clouds.weights.shape[1], clouds.weights.dtype
    moves = _METROPOLIS_STEPS if densities_of(model, track)[1] else 0
    transitions = jax.vmap(LogDensities(model, track).transition, (0, 0, None))

    def step(later: tuple[Array, Array], item: tuple[Cloud, Array, Step]) -> tuple[tuple, Array]:
        (chosen, after), (cloud, parents, into) = later, item

        def log_target(index: Int[Array, " draws"]) -> Float[Array, " draws"]:
            return cloud.log_weights[index] + transitions(cloud.particles[index], after, into)

        chosen = parents[chosen]
        current = log_target(chosen) if moves else jnp.zeros(draws, dtype)
        for move_key in jax.random.split(jax.random.fold_in(key, into.index), moves):
            proposal, uniform = words(move_key, draws)
            proposal = (proposal % size).astype(jnp.int32)
            proposed = log_target(proposal)
            accepts = uniform.astype(dtype) * 2.0**-32 < jnp.exp(proposed - current)
            accepts &= into.index >= 0  # A path does not move in the padding.
            chosen, current = select(accepts, (proposal, proposed), (chosen, current))
        states = cloud.particles[chosen]
        return (chosen, states), states

    chosen = jax.random.choice(last_key, size, (draws,), p=clouds.weights[-1]).astype(jnp.int32)
    last = clouds.particles[-1][chosen]
    earlier = jax.tree.map(lambda x: x[:-1], clouds)
    items = (earlier, history.parents[1:], track.at(slice(1, None)).steps)
    (roots, _), paths = loops.scan(step, (chosen, last), items, reverse=True)
    return Paths(jnp.concatenate([paths, last[None]]), roots)


def lineages(history: History) -> Float[Array, "T n d"]:
    """The states of the ancestors of each of the last particles."""

    def step(rows: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        return item[1][rows], item[0][rows]

    rows = jnp.arange(history.parents.shape[1], dtype=jnp.int32)
    return loops.scan(step, rows, (history.clouds.particles, history.parents), reverse=True)[1]


def ancestry_status(history: History, track: Track) -> Status:
    """DEGENERATE_PATHS, at the last step where paths that follow their ancestors are too few."""

    def step(shares: Array, parents: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(shares).at[parents].add(shares), 1 / jnp.sum(shares**2)

    counts = loops.scan(step, history.clouds.weights[-1], history.parents, reverse=True)[1]
    few = (counts < _FEWEST_ANCESTORS) & (track.steps.index >= 0)
    return status_if(few & (lax.cumsum(few.astype(jnp.int32), reverse=True) == 1), DEGENERATE_PATHS)


def complete_log_likelihoods(
    model: Laws, track: Track, paths: Float[Array, "T draws d"]
) -> tuple[Float[Array, " draws"], Float[Array, " draws"]]:
    """log p(path, observations) for each path: up to the last observation, and to the last step.

    The score uses the first of these, since the steps after the last observation only add noise.
    """
    joint = LogDensities(model, track)
    informative = lax.cummax((~jnp.isnan(track.y)).any(axis=1).astype(jnp.int32), reverse=True) > 0

    @jax.checkpoint
    def step(totals: tuple[Array, Array], item: tuple) -> tuple[tuple[Array, Array], None]:
        before, after, now, counts = item
        terms = joint.later(before, after, now)
        return (totals[0] + jnp.where(counts, terms, 0), totals[1] + terms), None

    first = joint.first(paths[0])
    items = (paths[:-1], paths[1:], track.at(slice(1, None)), informative[1:])
    return loops.scan(step, (jnp.where(informative[0], first, 0), first), items)[0]
