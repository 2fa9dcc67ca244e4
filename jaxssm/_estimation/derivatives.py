"""The score and the information, by autodiff of the log-likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from .._core.arrays import Values
from .._core.calling import evaluate, in_one_dtype, prepare, report
from .._core.data import AbstractData
from .._core.interfaces import AbstractMethod, AbstractModel
from .._core.linalg import symmetrize
from .._core.parameters import Fixed, Layout, Vector, layout_of
from .._core.platform import sweep
from .._core.status import Status


def score(
    model: AbstractModel,
    data: AbstractData | Values,
    *,
    method: AbstractMethod | None = None,
    fixed: Fixed = (),
) -> Vector:
    """The gradient of the log-likelihood, in the order of `parameter_names(model, fixed)`.

    It is in the parameters' own units. Where the log-likelihood is -inf, it is NaN.

    >>> print(ssm.score(ssm.LocalLevel(1.0, 1.0), [0.0, 3.0]))
    [0.33333333 0.66666667]
    """
    return _derivative(1, model, data, method, fixed)


def information(
    model: AbstractModel,
    data: AbstractData | Values,
    *,
    kind: str = "observed",
    method: AbstractMethod | None = None,
    fixed: Fixed = (),
) -> Float[Array, "p p"]:
    """The information matrix, in the order of `parameter_names(model, fixed)`.

    The `"observed"` kind is minus the Hessian of the log-likelihood, summed over the data and in
    the parameters' own units. Where the log-likelihood is -inf, it is NaN.

    >>> model = ssm.LocalLevel(1.0, 1.0)
    >>> print(ssm.information(model, [0.0, 3.0], fixed=["noise_var"]))
    [[0.27777778]]
    """
    if kind != "observed":
        raise ValueError(f"`kind` must be 'observed', but is {kind!r}.")
    return _derivative(2, model, data, method, fixed)


def _derivative(
    order: int,
    model: AbstractModel,
    data: AbstractData | Values,
    method: AbstractMethod | None,
    fixed: Fixed,
) -> Array:
    model, data, method = prepare(model, data, method)
    layout = free_layout(model, data, fixed)
    result, status = _compute(order, model, data, method, layout)
    report(status, model, data.labels)
    return result


def free_layout(model: AbstractModel, data: AbstractData, fixed: Fixed) -> Layout:
    """The layout of the free parameters, of which there must be some."""
    layout = layout_of(model, fixed, model.axis_names(data))
    if layout.size == 0:
        raise ValueError("The model has no free parameters: all are constants or in `fixed`.")
    return layout


@eqx.filter_jit
def _compute(
    order: int, model: AbstractModel, data: AbstractData, method: AbstractMethod, layout: Layout
) -> tuple[Array, Status]:
    model, data, method = in_one_dtype(model, data, method)

    def log_likelihood(values: Vector) -> Scalar:
        return method.evaluate(layout.assign(model, values), data).log_likelihood

    values = layout.values(model)
    if order == 1:
        result = jax.grad(log_likelihood)(values)
    else:
        eye = jnp.eye(layout.size, dtype=values.dtype)
        result = -symmetrize(expand(log_likelihood, values, eye).products)
    checked = evaluate(model, data, method)
    return jnp.where(jnp.isfinite(checked.log_likelihood), result, jnp.nan), checked.status


class Expansion(NamedTuple):
    """A function to second order, along some directions.

    Attributes:
        gradient: in the function's own coordinates, by reverse mode.
        slopes: along each direction, by forward mode.
        products: the Hessian times each direction, as rows.
    """

    value: Scalar
    gradient: Vector
    slopes: Float[Array, " n"]
    products: Float[Array, "n p"]


def expand(
    function: Callable[[Vector], Scalar], point: Vector, directions: Float[Array, "n p"]
) -> Expansion:
    """Differentiate `function` twice along the rows of `directions`, one at a time."""

    def along(direction: Vector) -> tuple[tuple[Scalar, Vector], tuple[Scalar, Vector]]:
        return jax.jvp(jax.value_and_grad(function), (point,), (direction,))

    (values, gradients), (slopes, products) = sweep(along, directions)
    return Expansion(values[0], gradients[0], slopes, products)
