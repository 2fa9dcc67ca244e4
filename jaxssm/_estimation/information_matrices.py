"""Information matrices in natural coordinates, at the model of an `Objective`.

They are minus a Hessian, the complete-data information J_x, and the outer product of the scores.
The recursion that inverts the observed information J_y by way of J_x is here too.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jaxssm._compilation.program import program
from jaxssm._core.capabilities import with_e_step
from jaxssm._core.evaluate import cached_evaluation
from jaxssm._core.model import AbstractModel
from jaxssm._data.base import AbstractData, AbstractTimeSeries
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import is_traced
from jaxssm._numerics.linalg import diagonal, matmul, symmetrize
from jaxssm._parameters.layout import Layout, Vector

from .autodiff import expand, map_rows
from .optimize.objective import Objective
from .optimize.preconditioner import Matrix, definite_inverse


def negative_hessian(at: Objective, function: Callable[[AbstractModel], Scalar]) -> Matrix:
    """Minus the Hessian of a function of the model, such as the log-likelihood or Q."""
    values = at.layout.values(at.model)
    eye = jnp.eye(len(values), dtype=values.dtype)
    local = expand(at.method, lambda values: function(at.model_at(values)), values, eye)
    return -symmetrize(local.products)


def complete_information(at: Objective) -> tuple[Matrix, Bool[Array, ""]]:
    """J_x, and whether Q exists. If not, J_x is NaN."""
    expectation = with_e_step(at.method).expect(at.model, at.data)
    exists = expectation.exists(at.model, at.layout)
    # Multiplying by NaN, unlike selecting it, makes the derivatives of the result NaN too.
    return negative_hessian(at, expectation.q) * jnp.where(exists, 1, jnp.nan), exists


def has_enough_terms(data: AbstractData, layout: Layout) -> bool:
    """Whether `outer_product` accepts these data. Padding would hide that it does not."""
    if isinstance(data, AbstractTimeSeries):
        return len(data.y) > layout.size
    return not is_traced(count := data.observation_count()) and bool(count > layout.size)


def outer_product(at: Objective, axes: Matrix | None = None) -> Matrix:
    """The sum of s sᵀ over the scores s of the units, or of the steps of one series.

    The scores are the slopes along the rows of `axes`, by default the natural coordinates.
    """

    def terms(values: Vector) -> Float[Array, " n"]:
        found = cached_evaluation(at.model_at(values), at.data, at.method).terms
        if found is None:
            raise ValueError(
                f"The likelihood of {at.method.title()} is not a sum over units or steps, so it "
                "has no outer product or sandwich. Use the observed information."
            )
        if len(found) <= len(values):
            raise ValueError(
                f"An outer product or sandwich needs more independent terms than the "
                f"{len(values)} parameters, but the data have {len(found)}: one for each unit of "
                "a panel, or each step of a series. Use the observed information."
            )
        return found

    values = at.layout.values(at.model)
    axes = jnp.eye(len(values), dtype=values.dtype) if axes is None else axes
    scores = map_rows(at.method, lambda axis: loops.jvp(terms, (values,), (axis,))[1], axes)
    return matmul(scores, scores.T)


@program("an inverse by recursion")
def inverse_by_recursion(observed: Matrix, complete: Matrix, steps: int | None) -> Matrix:
    """J_y⁻¹ after `steps` steps of the recursion of `recursive_inverse`, or in its limit.

    The limit is NaN if the recursion does not converge.
    """
    first = definite_inverse(complete)
    rate = jnp.eye(len(first), dtype=first.dtype) - matmul(first, observed)
    if steps is not None:
        return symmetrize(
            loops.fori_loop(0, steps, lambda _, x: matmul(rate, x) + first, 0 * first)
        )

    def double(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Go from step l to step 2l at once, since a rate near one would need millions of steps."""
        power, iterate = carry
        return matmul(power, power), iterate + matmul(power, iterate)

    precision = jnp.finfo(first.dtype)
    power, limit = loops.fori_loop(0, precision.nmant - 2, double, (rate, first))
    return jnp.where(jnp.abs(diagonal(power)).max() < precision.eps, symmetrize(limit), jnp.nan)
