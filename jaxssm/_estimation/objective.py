"""The function that `fit` minimises: minus the log-likelihood, on the optimiser's chart."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from .._core.data import AbstractData
from .._core.interfaces import AbstractMethod, AbstractModel, Concentration
from .._core.linalg import diagonal, matmul, symmetrize, vecmat
from .._core.parameters import Layout, Vector
from .derivatives import expand


class Surface(NamedTuple):
    """The loss to second order at one point of the chart.

    Attributes:
        values: the natural coordinates there, with concentrated parameters at their best.
        natural_gradient: the gradient in natural coordinates.
        jacobian: of the natural coordinates in the chart's.
        information: the observed information, carried to the chart by `jacobian`. The Hessian on
            the chart is this plus `Objective.bending`. It is zero in coordinates on which the
            loss does not depend.
    """

    point: Vector
    values: Vector
    loss: Scalar
    gradient: Vector
    natural_gradient: Vector
    jacobian: Float[Array, "p p"]
    information: Float[Array, "p p"]


class Objective(eqx.Module):
    """The loss as a function of the free parameters, with some concentrated out."""

    model: AbstractModel
    data: AbstractData
    method: AbstractMethod
    layout: Layout = eqx.field(static=True)

    @property
    def size(self) -> Scalar:
        """The number of observations, by which optimisers divide the loss."""
        dtype = self.layout.values(self.model).dtype
        return jnp.maximum(self.data.observation_count(), 1).astype(dtype)

    @property
    def concentrated(self) -> Bool[np.ndarray, " p"]:
        """The coordinates that the method solves for, which no optimiser moves."""
        return self.layout.within(self.method.concentrated(self.model))

    def natural(self, point: Vector) -> Vector:
        """The natural coordinates of a point of the chart."""
        return self.layout.from_chart(self.model, point)

    def loss(self, point: Vector) -> Scalar:
        """The concentrated loss; +inf where the model is invalid.

        The loss is stationary in the concentrated parameters, so its gradient is right without
        differentiating through their solution.
        """
        return self._natural_loss(self._concentrate(self.natural(point))[0])

    def surface(self, point: Vector) -> Surface:
        """The loss to second order, in all free parameters, concentrated or not."""
        values, found = self._concentrate(self.natural(point))
        jacobian = jax.jacfwd(self.natural)(point)
        # The method knows the block of the concentrated parameters, however many they are, so
        # only the other rows need differentiating. One row at least is needed for the value.
        solved = np.flatnonzero(self.concentrated)
        rows = np.flatnonzero(~self.concentrated) if len(solved) < len(point) else solved[:1]
        local = expand(self._natural_loss, values, jacobian.T[rows])
        gradient, block = vecmat(local.gradient, jacobian), matmul(local.products, jacobian)
        information = jnp.zeros_like(jacobian).at[rows].set(block).at[:, rows].set(block.T)

        # Forward and reverse mode round differently. If they disagree, and by a fair part of a
        # standard error, both the slope and the curvature are noise from terms that cancel.
        noise = jnp.abs(gradient - gradient.at[rows].set(local.slopes))
        dead = noise**2 > np.finfo(point.dtype).eps ** 0.5 * jnp.abs(diagonal(information))
        dead &= noise > 1e-3 * jnp.abs(gradient)
        if found is not None:
            dead = dead.at[solved].set(found.aliased)
            information = information.at[np.ix_(solved, solved)].set(found.information)
        still = dead | self.concentrated
        return Surface(
            point,
            values,
            local.value,
            jnp.where(still, 0, gradient),
            jnp.where(still, 0, local.gradient),
            jacobian,
            jnp.where(dead[:, None] | dead[None, :], 0, symmetrize(information)),
        )

    def bending(self, point: Vector, natural_gradient: Vector) -> Float[Array, "p p"]:
        """The curvature that the chart itself adds to a loss with this natural gradient."""
        return jax.hessian(lambda point: jnp.sum(natural_gradient * self.natural(point)))(point)

    def _natural_loss(self, values: Vector) -> Scalar:
        model = self.layout.assign(self.model, values)
        loss = -self.method.evaluate(model, self.data).log_likelihood
        return jnp.where(jnp.isfinite(loss), loss, jnp.inf)

    def _concentrate(self, values: Vector) -> tuple[Vector, Concentration | None]:
        solved = self.layout.only(self.method.concentrated(self.model))
        if solved.size == 0:
            return values, None
        model = self.layout.assign(self.model, lax.stop_gradient(values))
        found = self.method.concentrate(model, self.data, solved)
        return values.at[np.flatnonzero(self.concentrated)].set(found.values), found
