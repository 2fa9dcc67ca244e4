"""The function that `fit` minimises: minus the log-likelihood, on the optimiser's chart."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from .._core.arrays import common_dtype
from .._core.calling import cached_evaluation
from .._core.data import AbstractData
from .._core.interfaces import AbstractMethod, AbstractModel, Concentration
from .._core.linalg import diagonal, matmul, rounding, symmetrize, vecmat
from .._core.parameters import Layout, Vector
from .calculus import expand, value_and_gradient


class Probe(NamedTuple):
    """The loss and its gradient at one point of the chart.

    Attributes:
        values: the natural coordinates there, with concentrated parameters at their best.
        loss: +inf if the point is of no use.
        target: where a step of the EM kind leads from here.
        lacks_q: whether that step needs a Q function which does not exist.
    """

    point: Vector
    values: Vector
    loss: Scalar
    gradient: Vector
    concentration: Concentration | None
    target: Vector | None = None
    lacks_q: Bool[Array, ""] | None = None


class Surface(NamedTuple):
    """The loss to second order at one point of the chart.

    Attributes:
        natural_gradient: the gradient in natural coordinates.
        jacobian: of the natural coordinates in the chart's.
        information: the observed information, carried to the chart by `jacobian`. The Hessian on
            the chart is this plus `Objective.bending`. It is zero in coordinates on which the
            loss does not depend.
    """

    point: Vector
    values: Vector
    gradient: Vector
    natural_gradient: Vector
    jacobian: Float[Array, "p p"]
    information: Float[Array, "p p"]


def usable_loss(loss: Scalar, gradient: Vector) -> Scalar:
    """`loss`, or +inf if it or its gradient is not finite."""
    return jnp.where(jnp.isfinite(loss) & jnp.isfinite(gradient).all(), loss, jnp.inf)


class Objective(eqx.Module):
    """The loss as a function of the free parameters, with some concentrated out.

    Attributes:
        size: the number of observations, which sets the scale of the loss.
    """

    model: AbstractModel
    data: AbstractData
    method: AbstractMethod
    layout: Layout = eqx.field(static=True)
    size: Scalar

    def __init__(
        self, model: AbstractModel, data: AbstractData, method: AbstractMethod, layout: Layout
    ) -> None:
        self.model, self.data, self.method, self.layout = model, data, method, layout
        self.size = jnp.maximum(data.observation_count(), 1).astype(common_dtype(model))

    @property
    def concentrated(self) -> Bool[np.ndarray, " p"]:
        """The coordinates that the method solves for, which no optimiser moves."""
        return self.layout.within(self.method.concentrated(self.model))

    def slack(self, loss: Scalar) -> Scalar:
        """How far rounding alone may move a loss of this size."""
        return rounding(loss) * (self.size + jnp.abs(loss))

    def natural(self, point: Vector) -> Vector:
        """The natural coordinates of a point of the chart."""
        return self.layout.from_chart(self.model, point)

    def chart(self, values: Vector) -> Vector:
        """The point with these natural coordinates, on the first fold of the chart."""
        return self.layout.to_chart(self.model_at(values))

    def model_at(self, values: Vector) -> AbstractModel:
        """The model with these natural coordinates."""
        return self.layout.assign(self.model, values)

    def probe(self, point: Vector) -> Probe:
        """The concentrated loss and its gradient.

        The loss is stationary in the concentrated parameters, so its gradient is right without
        differentiating through their solution.
        """
        natural, to_chart = jax.vjp(self.natural, point)
        values, found = self.concentrate(natural)
        loss, gradient = value_and_gradient(self.method, self._natural_loss, values)
        (gradient,) = to_chart(jnp.where(self.concentrated, 0, gradient))
        return Probe(point, values, usable_loss(loss, gradient), gradient, found)

    def loss(self, point: Vector) -> Scalar:
        """The concentrated loss; +inf where the model is invalid."""
        return self._natural_loss(self.concentrate(self.natural(point))[0])

    def surface(self, probe: Probe) -> Surface:
        """The loss to second order, in all free parameters, concentrated or not."""
        point, found = probe.point, probe.concentration
        jacobian = jax.jacfwd(self.natural)(point)
        # The method knows the block of the concentrated parameters, however many they are, so
        # only the other rows need differentiating. One row at least is needed for the gradient.
        solved = np.flatnonzero(self.concentrated)
        rows = np.flatnonzero(~self.concentrated) if len(solved) < len(point) else solved[:1]
        directions = jacobian.T if found is None else jacobian.T[rows]
        local = expand(self.method, self._natural_loss, probe.values, directions)
        gradient, information = vecmat(local.gradient, jacobian), matmul(local.products, jacobian)
        slopes = local.slopes
        if found is not None:
            slopes, block = gradient.at[rows].set(slopes), information
            information = jnp.zeros_like(jacobian).at[rows].set(block).at[:, rows].set(block.T)
            information = information.at[np.ix_(solved, solved)].set(found.information)

        # The gradient and the slopes round differently. If they disagree, and by a fair part of a
        # standard error, both the slope and the curvature are noise from terms that cancel.
        noise = jnp.abs(gradient - slopes)
        dead = noise**2 > np.finfo(point.dtype).eps ** 0.5 * jnp.abs(diagonal(information))
        dead &= noise > 1e-3 * jnp.abs(gradient)
        # So are a slope and a curvature that would not move the loss over a parameter's range.
        widths = self.layout.widths().astype(point.dtype)
        bend = jnp.abs(diagonal(information)) * (widths / diagonal(jacobian)) ** 2
        dead |= jnp.abs(local.gradient) * widths + bend < self.slack(probe.loss)
        if found is not None:
            dead = dead.at[solved].set(found.aliased)
        still = dead | self.concentrated
        return Surface(
            point,
            probe.values,
            jnp.where(still, 0, gradient),
            jnp.where(still, 0, local.gradient),
            jacobian,
            jnp.where(dead[:, None] | dead[None, :], 0, symmetrize(information)),
        )

    def bending(self, point: Vector, natural_gradient: Vector) -> Float[Array, "p p"]:
        """The curvature that the chart itself adds to a loss with this natural gradient."""
        return jax.hessian(lambda point: jnp.sum(natural_gradient * self.natural(point)))(point)

    def concentrate(self, values: Vector) -> tuple[Vector, Concentration | None]:
        """`values` with the concentrated parameters at their best, given the others."""
        solved = self.layout.only(self.method.concentrated(self.model))
        if solved.size == 0:
            return values, None
        model = self.model_at(lax.stop_gradient(values))
        found = self.method.concentrate(model, self.data, solved)
        return values.at[np.flatnonzero(self.concentrated)].set(found.values), found

    def _natural_loss(self, values: Vector) -> Scalar:
        loss = -cached_evaluation(self.model_at(values), self.data, self.method).log_likelihood
        return jnp.where(jnp.isfinite(loss), loss, jnp.inf)
