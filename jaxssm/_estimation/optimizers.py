"""Running an optax transformation from one point until it has nothing more to gain."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Int, Scalar

from .._core.arrays import select
from .._core.linalg import dot, rounding
from .._core.parameters import Vector

# After this many line searches the curvature is measured again, as it may have changed much.
_LONGEST_RUN = 40
_PATIENCE = 2


class LBFGS(eqx.Module):
    """Limited-memory BFGS with a zoom line search, from optax. The default optimiser.

    Args:
        memory: how many past steps shape the next one.

    >>> bool(ssm.fit(ssm.LocalLevel(), ssm.datasets.nile(), optimizer=ssm.LBFGS()).converged)
    True
    """

    memory: int = eqx.field(default=10, static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.memory, int) or self.memory < 1:
            raise ValueError(f"`memory` must be a positive whole number, but is {self.memory!r}.")


Optimizer = LBFGS | optax.GradientTransformation


def checked_optimizer(optimizer: Optimizer | None) -> Optimizer:
    """The optimiser to use."""
    if optimizer is None:
        return LBFGS()
    if not isinstance(optimizer, LBFGS | optax.GradientTransformation):
        raise TypeError(
            "`optimizer` must be LBFGS() or an optax transformation such as optax.adam(0.05), "
            f"but is {optimizer!r}."
        )
    return optimizer


class _Iterate(NamedTuple):
    point: Vector
    value: Scalar
    gradient: Vector


class _Run(NamedTuple):
    current: _Iterate
    best: _Iterate
    state: optax.OptState
    steps: Int[Array, ""]
    idle_steps: Int[Array, ""]
    stopped: Bool[Array, ""]


def descend(
    optimizer: Optimizer,
    loss: Callable[[Vector], Scalar],
    value: Scalar,
    gradient: Vector,
    tolerance: Scalar,
    budget: Int[Array, ""],
) -> tuple[Vector, Int[Array, ""]]:
    """Minimise `loss` from the origin, where it has this value and gradient and unit curvature.

    Returns the best point, and the number of steps, which is at most `budget`.
    """
    if isinstance(optimizer, LBFGS):
        optimizer = optax.lbfgs(memory_size=optimizer.memory)
    transformation = optax.with_extra_args_support(optimizer)
    origin = _Iterate(jnp.zeros_like(gradient), value, gradient)
    first_state = transformation.init(origin.point)
    searches = isinstance(optax.tree.get(first_state, "info"), optax.ZoomLinesearchInfo)

    def step(run: _Run) -> _Run:
        point, value, gradient = run.current
        updates, state = transformation.update(
            gradient, run.state, point, value=value, grad=gradient, value_fn=loss
        )
        point = point + jnp.asarray(updates, point.dtype)
        if searches:
            # The line search has evaluated the point that it chose.
            new = _Iterate(point, optax.tree.get(state, "value"), optax.tree.get(state, "grad"))
        else:
            new = _Iterate(point, *jax.value_and_grad(loss)(point))
        valid = jnp.isfinite(new.value) & jnp.isfinite(new.gradient).all()
        # Close to a minimum, values differ by rounding alone and only the gradient can judge.
        slack = rounding(value) * (1 + jnp.abs(value))
        steepness = dot(new.gradient, new.gradient)
        flatter = steepness < dot(run.best.gradient, run.best.gradient)
        improves = valid & (new.value < run.best.value + jnp.where(flatter, slack, -slack))
        idle_steps = jnp.where(improves, 0, run.idle_steps + 1)
        stopped = ~valid | (steepness / 2 <= tolerance)
        if searches:
            stopped |= (idle_steps >= _PATIENCE) | (run.steps + 1 >= _LONGEST_RUN)
        best = select(improves, new, run.best)
        return _Run(new, best, state, run.steps + 1, idle_steps, stopped)

    run = _Run(origin, origin, first_state, jnp.int32(0), jnp.int32(0), jnp.array(False))
    run = lax.while_loop(lambda run: ~run.stopped & (run.steps < budget), step, run)
    return run.best.point, run.steps
