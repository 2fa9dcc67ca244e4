"""Any optax transformation, such as Adam, as an optimiser of `fit`."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PyTree, Scalar

from jaxssm._numerics.linalg import matvec
from jaxssm._parameters.layout import Vector

from .base import AbstractOptimizer, Proposal
from .objective import Iterate, Objective
from .preconditioner import Preconditioner


class Optax(AbstractOptimizer):
    """Any optax transformation. It sees the loss per observation, with unit curvature."""

    transformation: optax.GradientTransformation

    monotone: ClassVar[bool] = False

    def init(self, point: Vector) -> optax.OptState:
        return self.transformation.init(jnp.zeros_like(point))

    def propose(
        self, state: Any, iterate: Iterate, preconditioner: Preconditioner, objective: Objective
    ) -> Proposal:
        origin, axes, _, size = preconditioner
        gradient = preconditioner.gradient(iterate.gradient)
        position = preconditioner.position(iterate.point)

        def loss(position: Vector) -> Scalar:
            return objective.loss(origin + matvec(axes, position)) / size

        extras = {"value": iterate.loss / size, "value_fn": loss}
        updates, state = optax_update(self.transformation, gradient, state, position, **extras)
        return Proposal(state, iterate.point + matvec(axes, updates), preconditioner.gain(gradient))


def optax_update(
    rule: optax.GradientTransformation, gradient: PyTree, state: Any, at: PyTree, **extras: Any
) -> tuple[PyTree, optax.OptState]:
    """The update of `rule` at a position, and its next state. It may ignore the `extras`."""
    rule = optax.with_extra_args_support(rule)
    with jax.numpy_dtype_promotion("standard"):  # optax mixes step counts with floats.
        updates, state = rule.update(gradient, state, at, grad=gradient, **extras)
    return jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), updates, gradient), state
