"""One pass of iterated filtering: a bootstrap filter whose particles carry their own parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from jaxssm._core.capabilities import Swarm
from jaxssm._core.law_interface import Laws, observation_density, stand_in
from jaxssm._core.steps import Track
from jaxssm._numerics import loops
from jaxssm._numerics.random import flat_noise
from jaxssm._numerics.resampling import systematic

from .particle_filter import check_state_size, draw_each, normalised


def run_swarm(
    laws_at: Callable[[Array], Laws], swarm: Swarm, track: Track, key: PRNGKeyArray
) -> tuple[Float[Array, "particles p"], Scalar]:
    """The parameters that survive one unit's data, and the log-likelihood of this pass."""
    filler, (size, count) = stand_in(track.y), swarm.points.shape

    def keys_of(now: Track) -> Array:
        return jax.random.split(jax.random.fold_in(key, now.steps.index), 3)

    def perturbed(points: Array, std: Array, key: PRNGKeyArray) -> Array:
        return points + std[None] * flat_noise(key, (size, count), points.dtype)

    def survivors(points: Array, xs: Array, now: Track, key: PRNGKeyArray) -> tuple[tuple, Scalar]:
        def density(point: Array, x: Array) -> Scalar:
            return observation_density(laws_at(point).observation_law(x, now.steps), now.y, filler)

        # The walk may lead a particle to parameters at which the model is undefined.
        densities = jax.vmap(density)(points, xs)
        cloud, term = normalised(xs, jnp.where(densities < jnp.inf, densities, -jnp.inf))
        parents = systematic(key, cloud.weights, size)
        return (points[parents], xs[parents]), term - jnp.log(jnp.asarray(size, term.dtype))

    def step(carry: tuple[Array, Array], now: Track) -> tuple[tuple, Scalar]:
        walk_key, move_key, pick_key = keys_of(now)
        points, before = perturbed(carry[0], swarm.later_std, walk_key), carry[1]
        xs = draw_each(
            lambda x: laws_at(x[0]).transition_law(x[1], now.steps), (points, before), move_key
        )
        check_state_size(before, xs)
        return survivors(points, xs, now, pick_key)

    walk_key, move_key, pick_key = keys_of(track.at(0))
    points = perturbed(swarm.points, swarm.first_std, walk_key)
    xs = draw_each(lambda point: laws_at(point).initial_law(), points, move_key)
    carry, first = survivors(points, xs, track.at(0), pick_key)
    (points, _), terms = loops.scan(step, carry, track.at(slice(1, None)))
    return points, first + terms.sum()
