"""What the filters share: a model's log-densities on one unit's data, and their starting law."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxssm._core.law_interface import (
    Laws,
    has_density,
    observation_density,
    stand_in,
    state_density,
)
from jaxssm._core.steps import Step, Track, check_start
from jaxssm._numerics.arrays import Tree


def starting_law(track: Track, initial: Tree) -> Tree:
    """The law where an earlier filter stopped if it is being continued, and otherwise `initial`."""
    if track.start is None:
        return initial
    check_start(track.start, initial)
    return track.start


class LogDensities:
    """The factors of p(states, observations), in logarithms. Missing values are left out."""

    def __init__(self, model: Laws, track: Track) -> None:
        self.model, self.track, self.filler = model, track, stand_in(track.y)

    def transition(self, x: Float[Array, " d"], new: Float[Array, " d"], step: Step) -> Scalar:
        """log p(new | x), where `new` is the state at `step` and `x` the one before."""
        return state_density(self.model.transition_law(x, step), new)

    def observation(self, x: Float[Array, " d"], now: Track) -> Scalar:
        """log p(y | x) at the step `now`."""
        return observation_density(self.model.observation_law(x, now.steps), now.y, self.filler)

    def first(self, states: Float[Array, "n d"]) -> Float[Array, " n"]:
        """What the first step adds to the joint log-density of each of n paths.

        A continued filter starts at a gap and has no initial law, so that is then zero.
        """
        if self.track.start is not None:
            return jnp.zeros_like(states[:, 0])
        law, now = self.model.initial_law(), self.track.at(0)
        seen = jax.vmap(lambda x: self.observation(x, now))(states)
        # Without a density, whatever moves the first state is given no derivative.
        return (
            seen + jax.vmap(lambda x: state_density(law, x))(states) if has_density(law) else seen
        )

    def later(
        self, before: Float[Array, "n d"], after: Float[Array, "n d"], now: Track
    ) -> Float[Array, " n"]:
        """What any later step adds, at which the paths move from `before` to `after`."""

        def term(x: Array, new: Array) -> Scalar:
            return self.transition(x, new, now.steps) + self.observation(new, now)

        return jax.vmap(term)(before, after)
