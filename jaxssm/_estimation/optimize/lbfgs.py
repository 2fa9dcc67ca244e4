"""Limited-memory BFGS (L-BFGS), the usual default.

The direction comes from optax, but the line search is that of `line_search.py`, since optax's own
would be a second place that evaluates the likelihood.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Int

from jaxssm._numerics.arrays import select
from jaxssm._numerics.faults import check_count
from jaxssm._numerics.linalg import dot, matvec
from jaxssm._parameters.layout import Vector

from .base import AbstractOptimizer, Proposal
from .objective import Iterate, Objective
from .optax_adapter import optax_update
from .preconditioner import Preconditioner


class _State(NamedTuple):
    """optax's history of steps, and the point and gradient at which the present line began."""

    history: optax.OptState
    point: Vector
    gradient: Vector
    may_extend: Bool[Array, ""]
    steps: Int[Array, ""]


class LBFGS(AbstractOptimizer):
    """Limited-memory BFGS (L-BFGS), a quasi-Newton method and the usual default of `fit`.

    It is preconditioned by the exact Hessian, so the units of the parameters do not matter. A step
    that lowers the likelihood is shortened.

    Args:
        memory: how many past steps shape the next one.

    References:
        Liu and Nocedal (1989), "On the limited memory BFGS method for large scale optimization".

    Examples:
        >>> ssm.LBFGS(memory=5)
        LBFGS(memory=5)
    """

    memory: int = eqx.field(default=10, static=True)

    def __check_init__(self) -> None:
        check_count("memory", self.memory)

    def init(self, point: Vector) -> _State:
        history = optax.scale_by_lbfgs(self.memory).init(point)
        return _State(history, point, 0 * point, jnp.array(False), jnp.int32(0))

    def propose(
        self, state: _State, iterate: Iterate, preconditioner: Preconditioner, objective: Objective
    ) -> Proposal:
        gradient = preconditioner.gradient(iterate.gradient)
        rule, position = optax.scale_by_lbfgs(self.memory), preconditioner.position(iterate.point)
        direction, history = optax_update(rule, gradient, state.history, position)
        new_line = _State(history, iterate.point, iterate.gradient, jnp.array(True), state.steps)
        # Wolfe's curvature condition: a step that leaves the slope nearly as steep was too short.
        step = iterate.point - state.point
        short = state.may_extend & (dot(iterate.gradient, step) < 0.9 * dot(state.gradient, step))
        point = iterate.point + jnp.where(short, 2 * step, -matvec(preconditioner.axes, direction))
        # After this many steps the curvature may have changed much, so the Hessian is taken again.
        stale = state.steps >= max(40, 2 * len(point))
        ends = stale | ~(short | (dot(gradient, direction) > 0))
        state = select(short, state, new_line)._replace(steps=state.steps + 1)
        # If a Hessian is costly, go well past the tolerance, so that the next is the last.
        gain = objective.hessian_cost**3 * preconditioner.gain(gradient)
        return Proposal(state, point, jnp.where(ends, 0, gain))

    def backtrack(self, state: _State, best: Iterate, shorter: Vector) -> tuple[Any, Vector]:
        return state._replace(may_extend=jnp.array(False)), shorter
