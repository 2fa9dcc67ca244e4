"""Putting the exchangeable states of a model in their stated order, against label switching.

The likelihood is the same in any order. So the search relabels its best point before each Hessian,
and the estimates and their covariance come out in order. An inequality constraint would do that
too, but would make false maxima where two states want to pass each other.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxssm._core.model import AbstractModel
from jaxssm._numerics.arrays import select
from jaxssm._numerics.linalg import accumulated_rounding
from jaxssm._parameters.fields import float_leaves
from jaxssm._parameters.layout import Layout, Vector

from .objective import Iterate, Objective


def can_relabel(model: AbstractModel) -> bool:
    """Whether the model states an order."""
    return type(model)._in_order is not AbstractModel._in_order


def in_stated_order(model: AbstractModel, layout: Layout) -> AbstractModel:
    """`model` in order, unless that would move an entry which `layout` holds fixed."""
    if (ordered := model._in_order()) is None:
        return model
    free = {block.path: block.free for block in layout.blocks}
    pairs = zip(float_leaves(model), float_leaves(ordered), strict=True)
    kept = [jnp.all((a.value == b.value) | free.get(a.path, False)) for a, b in pairs]
    values = jnp.where(jnp.all(jnp.array(kept)), layout.values(ordered), layout.values(model))
    return layout.assign(model, values)


def relabelled(objective: Objective, iterate: Iterate) -> tuple[Iterate, Bool[Array, ""]]:
    """The iterate in order, and whether it moved. If it did, its gradient is out of date."""
    layout = objective.layout

    def ordered(values: Vector) -> Vector:
        return layout.values(in_stated_order(objective.model_at(values), layout))

    values = ordered(iterate.values)
    moves = jnp.any(values != iterate.values) & jnp.isfinite(iterate.loss)
    if objective.log_prior is not None:
        # A prior that tells the states apart has given them their labels already.
        before, after = jax.vmap(objective.log_prior_at)(jnp.stack([iterate.values, values]))
        moves &= jnp.abs(after - before) <= accumulated_rounding(values) * (1 + jnp.abs(before))
    moved = iterate._replace(point=objective.unconstrain(values), values=values)
    if iterate.em_update is not None:
        update = ordered(objective.constrain(iterate.em_update))
        moved = moved._replace(em_update=objective.unconstrain(update))
    return select(moves, moved, iterate), moves
