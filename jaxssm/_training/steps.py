"""The steps of training, as one compiled loop that can be stopped and continued anywhere."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PyTree, Scalar

from jaxssm._compilation.program import program
from jaxssm._estimation.optimize.optax_adapter import optax_update
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import select
from jaxssm._numerics.plan import branch

from .loss import Loss


class State(NamedTuple):
    """Where training stands. A checkpoint holds its arrays in this order.

    Attributes:
        free: the unconstrained parameters.
        last_finite: the last of those at which the loss and its gradient were finite.
        skipped: the number of steps at which they were not.
    """

    free: PyTree
    last_finite: PyTree
    optimizer: optax.OptState
    skipped: Int[Array, ""]


@program("training")
def first_state(free: PyTree, optimizer: optax.GradientTransformation) -> State:
    """The state before the first step."""
    state = State(free, free, optimizer.init(free), jnp.int32(0))
    # A weak type would change at the first step, and so compile the loop a second time.
    return jax.tree.map(lambda x: x.astype(x.dtype) if jax.typeof(x).weak_type else x, state)


def _is_finite(tree: PyTree) -> Bool[Array, ""]:
    return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(tree)]).all()


@program("training")
def take_steps(
    loss: Loss,
    optimizer: optax.GradientTransformation,
    state: State,
    first: Int[Array, ""],
    count: Int[Array, ""] | int,
    room: int,
    mesh: Mesh | None,
) -> tuple[State, Float[Array, " room"]]:
    """The state after `count` steps from the number `first` on, with the loss of each."""
    batches = loss.batches

    def one_step(row: Array, carry: tuple[State, Array | None, Array]) -> tuple:
        (state, order, losses), step, parts = carry, first + row.astype(first.dtype), None
        if batches is not None and order is not None:
            is_new = step % batches.per_epoch == 0
            order = branch(is_new, functools.partial(batches.order, step), lambda: carry[1])
            parts = batches.chosen(order, step)

        def value_at(free: PyTree) -> Scalar:
            return loss.value(free, step, parts)

        value, gradient = loss.value_and_gradient(state.free, step, parts, mesh)
        extras = {"value": value, "value_fn": value_at}
        updates, inner = optax_update(optimizer, gradient, state.optimizer, state.free, **extras)
        moved = State(optax.apply_updates(state.free, updates), state.free, inner, state.skipped)
        # If the last update caused the trouble, staying where it led would skip every later step.
        halfway = jax.tree.map(lambda a, b: (a + b) / 2, state.free, state.last_finite)
        back = state._replace(free=halfway, skipped=state.skipped + 1)
        is_finite = _is_finite((value, gradient, moved.free))
        losses = losses.at[row].set(jnp.where(is_finite, value, jnp.nan))
        return select(is_finite, moved, back), order, losses

    order = None if batches is None else batches.order(first)
    losses = lax.full((room,), jnp.nan, loss.size.dtype)
    state, _, losses = loops.fori_loop(0, count, one_step, (state, order, losses))
    return state, losses
