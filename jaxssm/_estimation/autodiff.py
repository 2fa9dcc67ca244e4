"""Gradients and Hessian-vector products by automatic differentiation.

This module chooses between forward and reverse mode, and between a batch of directions and one
after another, according to what is fastest for the method.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from jaxssm._core.capabilities import AbstractMonteCarlo
from jaxssm._core.method import AbstractMethod
from jaxssm._numerics import loops
from jaxssm._numerics.plan import sweep
from jaxssm._parameters.layout import Vector

ENCLOSED_VALUE = (
    "`fit` cannot be differentiated with respect to a value that the model's code closes over. "
    "Make that value a field of the model, declared with `constant()`."
)
_FEW_DIRECTIONS = 8


class Expansion(NamedTuple):
    """A function to second order, along some directions.

    Attributes:
        gradient: in the function's own coordinates.
        slopes: along each direction, by another route than `gradient`, with other rounding.
        products: the Hessian times each direction, as rows.
    """

    gradient: Vector
    slopes: Float[Array, " n"]
    products: Float[Array, "n p"]


def map_rows(method: AbstractMethod, function: Callable[[Vector], Any], rows: Array) -> PyTree:
    """Apply a derivative of the likelihood of `method` to each of some directions."""
    return sweep(function, rows) if method.sequential else jax.vmap(function)(rows)


def value_and_gradient(
    method: AbstractMethod, function: Callable[[Vector], Scalar], point: Vector
) -> tuple[Scalar, Vector]:
    """`function` and its gradient at `point`."""
    if not method._uses_forward_mode(len(point)):
        return jax.value_and_grad(function)(point)
    # Flat axes are detected because this gradient and `Expansion.slopes` round differently. Along
    # an axis of length one they could round alike.
    axes = 0.7 * jnp.eye(len(point), dtype=point.dtype)
    values, slopes = jax.vmap(lambda axis: loops.jvp(function, (point,), (axis,)))(axes)
    return values[0], slopes / 0.7


def expand(
    method: AbstractMethod,
    function: Callable[[Vector], Scalar],
    point: Vector,
    directions: Float[Array, "n p"],
    held: Bool[Array, " n"] | None = None,
) -> Expansion:
    """Differentiate `function` twice along the rows of `directions`, skipping those `held`."""

    first_order = functools.partial(value_and_gradient, method, function)
    if method.linearised and held is None and not method._uses_forward_mode(len(point)):
        point, directions = loops.alike((point, directions))
        (_, gradient), change = jax.linearize(first_order, point)
        return Expansion(gradient, *map_rows(method, change, directions))

    def along(direction: Vector) -> tuple[Vector, Scalar, Vector]:
        (_, gradient), changes = loops.jvp(first_order, (point,), (direction,))
        return gradient, *changes

    def unless_held(item: tuple[Vector, Array]) -> tuple[Vector, Scalar, Vector]:
        zero = jnp.zeros_like(point)
        return loops.cond(item[1], lambda: (zero, zero[0], zero), lambda: along(item[0]))

    if held is not None:
        gradients, *changes = sweep(unless_held, (directions, held))
        return Expansion(gradients[jnp.argmin(held)], *changes)
    # The steps of a Monte Carlo method are wide, so a few directions gain by sharing the values.
    few_over_draws = isinstance(method, AbstractMonteCarlo) and len(point) <= _FEW_DIRECTIONS
    together = method._uses_forward_mode(len(point)) or few_over_draws
    rows = jax.vmap(along)(directions) if together else map_rows(method, along, directions)
    return Expansion(rows[0][0], *rows[1:])
