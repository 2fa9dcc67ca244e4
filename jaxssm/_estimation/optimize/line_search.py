"""A backtracking line search with quadratic interpolation.

A trial point is accepted unless it raises the loss by more than rounding error, and the optimiser
then proposes the next one. After a rejection, the next trial lies between the best point and the
rejected one. The search evaluates nothing itself: the inner loop hands it one trial at a time.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Scalar

from jaxssm._numerics.arrays import select
from jaxssm._numerics.linalg import dot
from jaxssm._parameters.layout import Vector

from .base import AbstractOptimizer, Proposal
from .objective import Iterate, Objective
from .preconditioner import Preconditioner

# A run ends after 25 rejected points in a row, or after 5 steps that gain nothing. It takes up to
# 25 of those too, if the Hessian that follows is costly.
_STALL_LIMIT, _STALL_OF_IDLE_STEP = 25, 5


class Trial(NamedTuple):
    """A point that has been evaluated, and compared with the best one before it.

    Attributes:
        point: as it was proposed. The `iterate` may be at an equivalent point.
        best: the best iterate, counting this one.
        accepted: whether the loss is no higher than the best one was, up to rounding error.
        improved: whether it is lower by more than rounding error.
        followed: whether the optimiser goes on from here, which counts as a step.
    """

    point: Vector
    iterate: Iterate
    best: Iterate
    accepted: Bool[Array, ""]
    improved: Bool[Array, ""]
    followed: Bool[Array, ""]


def compare(
    objective: Objective, point: Vector, iterate: Iterate, best: Iterate, may_rise: Bool[Array, ""]
) -> Trial:
    """Judge the `iterate` at `point`. If the loss `may_rise`, any finite one is followed."""
    valid, change = jnp.isfinite(iterate.loss), iterate.loss - best.loss
    rounding = objective.rounding_error(iterate)
    accepted = valid & (change <= rounding)
    best = select(accepted | ~jnp.isfinite(best.loss), iterate, best)
    return Trial(point, iterate, best, accepted, change < -rounding, accepted | (valid & may_rise))


class LineSearchState(NamedTuple):
    """The optimiser's own state, and the record that shows whether it still makes progress.

    Attributes:
        least_gain: the smallest gain that the optimiser has expected of a step in this run.
        stall_count: a weighted count of the trials since the last one that made progress.
    """

    optimizer: Any
    least_gain: Scalar
    stall_count: Int[Array, ""]


def start_line_search(optimizer: AbstractOptimizer, point: Vector) -> LineSearchState:
    """The state before the first trial."""
    return LineSearchState(optimizer.init(point), jnp.array(jnp.inf, point.dtype), jnp.int32(0))


def shortened_step(best: Iterate, point: Vector, loss: Scalar) -> Vector:
    """The minimum of the parabola from `best` to a rejected `point`, which has this `loss`.

    It is kept between a tenth and a half of the way, and is halfway if there is no such parabola.
    """
    step = point - best.point
    slope = dot(best.gradient, step)
    minimum = -slope / (2 * (loss - best.loss - slope))
    share = jnp.where(jnp.isfinite(loss) & (slope < 0), minimum, 0.5)
    return best.point + jnp.clip(share, 0.1, 0.5) * step


def line_search_step(
    objective: Objective,
    optimizer: AbstractOptimizer,
    preconditioner: Preconditioner,
    tolerance: Scalar,
    state: LineSearchState,
    trial: Trial,
) -> tuple[LineSearchState, Vector, Bool[Array, ""]]:
    """The state after `trial`, the next point to try, and whether the run should end."""
    onward = optimizer.propose(state.optimizer, trial.iterate, preconditioner, objective)
    # The iterate's own point may have been reflected at a boundary, to the uphill side of the best.
    shorter = shortened_step(trial.best, trial.point, trial.iterate.loss)
    back = Proposal(*optimizer.backtrack(state.optimizer, trial.best, shorter), state.least_gain)
    proposal = select(trial.followed, onward, back)

    # Close to a maximum the losses differ by rounding alone, so only the gradient shows progress.
    progresses = trial.improved | (proposal.gain < state.least_gain) | (not optimizer.monotone)
    idle = max(round(_STALL_OF_IDLE_STEP / objective.hessian_cost), 1)
    stall_count = state.stall_count + jnp.where(trial.followed, idle, 1)
    stall_count = jnp.where(trial.followed & progresses, 0, stall_count)
    done = (proposal.gain <= tolerance) | (stall_count >= _STALL_LIMIT) | jnp.isinf(trial.best.loss)
    least_gain = jnp.fmin(state.least_gain, proposal.gain)
    return LineSearchState(proposal.state, least_gain, stall_count), proposal.point, done
