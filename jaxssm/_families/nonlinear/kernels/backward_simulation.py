"""Paths of the state from a particle filter, by backward simulation, and their joint density."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxssm._core.state_space import AbstractStateSpace
from jaxssm._core.steps import Step, Track
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import select
from jaxssm._numerics.random import words

from .densities import LogDensities
from .particle_filter import Cloud, History

_METROPOLIS_STEPS = 2


class Paths(NamedTuple):
    """Paths of the state, and the index of the first step's particle at which each begins."""

    states: Float[Array, "*units T draws d"]
    roots: Int[Array, "*units draws"]


def simulate_backwards(
    model: AbstractStateSpace, track: Track, history: History, key: PRNGKeyArray, draws: int
) -> Paths:
    """Draw paths from the smoothing law, at a cost that is linear in the number of particles.

    The exact backward step would weigh every particle for every path. Instead each path starts at
    its particle's parent, which already has the right law. It then takes Metropolis steps, which
    separate paths that share an ancestor. This is the kernel of Bunch and Godsill (2013), "Improved
    particle approximations to the joint smoothing distribution using Markov chain Monte Carlo".
    """
    clouds, (last_key, key) = history.clouds, jax.random.split(key)
    size, dtype = clouds.weights.shape[1], clouds.weights.dtype
    transitions = jax.vmap(LogDensities(model, track).transition, (0, 0, None))

    def step(later: tuple[Array, Array], item: tuple[Cloud, Array, Step]) -> tuple[tuple, Array]:
        (chosen, after), (cloud, parents, into) = later, item

        def log_target(index: Int[Array, " draws"]) -> Float[Array, " draws"]:
            return cloud.log_weights[index] + transitions(cloud.particles[index], after, into)

        chosen = parents[chosen]
        current = log_target(chosen)
        for move_key in jax.random.split(jax.random.fold_in(key, into.index), _METROPOLIS_STEPS):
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


def complete_log_likelihoods(
    model: AbstractStateSpace, track: Track, paths: Float[Array, "T draws d"]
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
