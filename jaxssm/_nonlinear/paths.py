"""Whole paths of the state: backward simulation, and their complete log-likelihood."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from .._core.statespace import AbstractStateSpace, observation_density, stand_in, state_density
from .._core.timeline import Step, Track
from .filtering import Cloud, History
from .noise import words

_METROPOLIS_STEPS = 2


def simulate_backwards(
    model: AbstractStateSpace, track: Track, history: History, key: PRNGKeyArray, draws: int
) -> Float[Array, "T draws d"]:
    """Draw paths from the smoothing law, at a cost that is linear in the particles.

    The exact backward step weighs every particle for every path. In its place, each path starts
    at its particle's parent, which has the right law already, and takes Metropolis steps that part
    it from its relatives (Bunch and Godsill's kernel).
    """
    clouds, (last_key, key) = history.clouds, jax.random.split(key)
    size, dtype = clouds.weights.shape[1], clouds.weights.dtype

    def step(
        later: tuple[Int[Array, " draws"], Array], item: tuple[Cloud, Array, Step]
    ) -> tuple[tuple[Array, Array], Array]:
        (chosen, after), (cloud, parents, into) = later, item

        def weigh(index: Array) -> Array:
            def density(x: Array, new: Array) -> Scalar:
                return state_density(model.transition_law(x, into), new)

            return cloud.log_weights[index] + jax.vmap(density)(cloud.particles[index], after)

        chosen = parents[chosen]
        current = weigh(chosen)
        for turn_key in jax.random.split(jax.random.fold_in(key, into.index), _METROPOLIS_STEPS):
            rival, level = words(turn_key, draws)
            rival = (rival % size).astype(jnp.int32)
            challenge = weigh(rival)
            accepts = level.astype(dtype) * 2.0**-32 < jnp.exp(challenge - current)
            chosen, current = (
                jnp.where(accepts, rival, chosen),
                jnp.where(accepts, challenge, current),
            )
        states = cloud.particles[chosen]
        return (chosen, states), states

    chosen = jax.random.choice(last_key, size, (draws,), p=clouds.weights[-1]).astype(jnp.int32)
    last = clouds.particles[-1][chosen]
    earlier = jax.tree.map(lambda x: x[:-1], clouds)
    items = (earlier, history.parents[1:], track.at(slice(1, None)).steps)
    _, paths = lax.scan(step, (chosen, last), items, reverse=True)
    return jnp.concatenate([paths, last[None]])


def complete_log_likelihoods(
    model: AbstractStateSpace, track: Track, paths: Float[Array, "T draws d"]
) -> Float[Array, " draws"]:
    """log p(path, observations) for each path, up to the last observation."""
    filler = stand_in(track.y)
    alive = jnp.cumsum((~jnp.isnan(track.y)).any(axis=1)[::-1])[::-1] > 0

    def observed(x: Array, now: Track) -> Scalar:
        return observation_density(model.observation_law(x, now.steps), now.y, filler)

    @jax.checkpoint
    def step(total: Array, item: tuple[Array, Array, Track, Array]) -> tuple[Array, None]:
        before, after, now, counts = item

        def term(x: Array, new: Array) -> Scalar:
            return state_density(model.transition_law(x, now.steps), new) + observed(new, now)

        return total + jnp.where(counts, jax.vmap(term)(before, after), 0), None

    first = jax.vmap(lambda x: state_density(model.initial_law(), x) + observed(x, track.at(0)))
    items = (paths[:-1], paths[1:], track.at(slice(1, None)), alive[1:])
    return lax.scan(step, jnp.where(alive[0], first(paths[0]), 0), items)[0]
