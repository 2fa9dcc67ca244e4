"""Trying the model's own rough estimates, its `guess`, as a starting value.

The guess is the second trial point of a fit, after the user's start. If it is accepted, the scale
search is not needed. If not, the scale search begins from the user's start.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxssm._core.model import guess_of
from jaxssm._numerics.arrays import select
from jaxssm._parameters.layout import Vector

from .line_search import Trial
from .objective import Iterate, Objective
from .scale_search import RpropState, ScaleStep

ScaleSearch = Callable[[Iterate], ScaleStep]


def first_guess(objective: Objective) -> Vector | None:
    """The model's guess in unconstrained coordinates, or `None` if it makes none.

    A scale of zero, as constant data give, becomes NaN so that the guess is rejected.
    """
    if (model := guess_of(objective.model, objective.data)) is None:
        return None
    point = objective.point_of(model)
    return jnp.where((objective.layout.scale_groups() >= 0) & (point == 0), jnp.nan, point)


def step_with_guess(
    guess: Vector, search: ScaleSearch, state: RpropState, trial: Trial, number: Int[Array, ""]
) -> ScaleStep:
    """A step of the scale `search` from its `state`, with `guess` put in after the user's start.

    The `number` of the trial is 0 for that start, and 1 for the guess. At any other number, the
    search takes its usual step.
    """
    was_start, was_guess = number == 0, number == 1
    moved, point, done = search(select(was_guess, trial.best, trial.iterate))
    # The guess is tried even if the start was impossible, which would otherwise end the search.
    done = ~was_start & (done | (was_guess & trial.accepted))
    return *select(was_start, (state, guess), (moved, point)), done
