"""The function that `fit` minimises: minus the log-likelihood, on the optimiser's chart."""

import functools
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
from .concentration import profile_of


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

    Its axes are those of the chart, unless some parameters are concentrated out. Those then follow
    the others at their best values, and their own axes are uncorrelated: see `concentration.py`.

    Attributes:
        natural_gradient: the gradient in natural coordinates.
        jacobian: of the natural coordinates along the axes.
        information: the observed information, carried to the axes by `jacobian`. The Hessian is
            this plus `Objective.bending`. It is zero along axes on which the loss does not depend.
        aliased: the concentrated parameters that the data do not determine.
    """

    point: Vector
    values: Vector
    gradient: Vector
    natural_gradient: Vector
    jacobian: Float[Array, "p p"]
    information: Float[Array, "p p"]
    aliased: Bool[Array, " p"] | None = None

    def without(self, dead: Bool[Array, " p"]) -> "Surface":
        """The surface with no slope and no curvature along the `dead` axes."""
        return self._replace(
            gradient=jnp.where(dead, 0, self.gradient),
            natural_gradient=jnp.where(dead, 0, self.natural_gradient),
            information=jnp.where(dead[:, None] | dead[None, :], 0, self.information),
        )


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

    def slack(self, probe: Probe) -> Scalar:
        """How far rounding alone may move the loss at `probe`."""
        return rounding(probe.loss) * (self.size + jnp.abs(probe.loss))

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
        differentiating through their solution. Its entries for those parameters are only rounding
        error, but are kept: along a move that they follow, they cancel the error of the others.
        """
        natural, to_chart = jax.vjp(self.natural, point)
        values, found = self.concentrate(natural)
        loss, gradient = value_and_gradient(self.method, self._natural_loss, values)
        (gradient,) = to_chart(gradient)
        point = point if found is None else jnp.where(self.concentrated, values, point)
        return Probe(point, values, usable_loss(loss, gradient), gradient, found)

    def loss(self, point: Vector) -> Scalar:
        """The concentrated loss; +inf where the model is invalid."""
        return self._natural_loss(self.concentrate(self.natural(point))[0])

    def surface(self, probe: Probe) -> Surface:
        """The loss to second order, in all free parameters, concentrated or not."""
        point, found = probe.point, probe.concentration
        jacobian = jax.jacfwd(self.natural)(point)
        measure = functools.partial(expand, self.method, self._natural_loss, probe.values)
        if found is None:
            local, profile = measure(jacobian.T), None
            gradient = vecmat(local.gradient, jacobian)
            information = symmetrize(matmul(local.products, jacobian))
            natural_gradient, slopes, curvature = (
                local.gradient,
                local.slopes,
                diagonal(information),
            )
        else:
            profile = profile_of(measure, jacobian, self.concentrated, found, self.size)
            natural_gradient, gradient, slopes, information, curvature = profile[:5]

        # The gradient and the slopes round differently. If they disagree, and by a fair part of a
        # standard error, both the slope and the curvature are noise from terms that cancel.
        noise = jnp.abs(gradient - slopes)
        dead = noise**2 > np.finfo(point.dtype).eps ** 0.5 * jnp.abs(curvature)
        dead &= noise > 1e-3 * jnp.abs(gradient)
        # So are a slope and a curvature that would not move the loss over a parameter's range.
        widths = self.layout.widths().astype(point.dtype)
        bend = jnp.abs(curvature) * (widths / diagonal(jacobian)) ** 2
        dead |= jnp.abs(natural_gradient) * widths + bend < self.slack(probe)
        aliased = None
        if profile is not None:
            jacobian, dead, aliased = profile.axes(jacobian, self.concentrated, dead)
        surface = Surface(
            point, probe.values, gradient, natural_gradient, jacobian, information, aliased
        )
        return surface.without(dead)

    def on_chart(self, surface: Surface, moves: Float[Array, "p n"]) -> Float[Array, "p n"]:
        """Columns of moves along the axes of `surface`, with concentrated parameters following."""
        solved = self.concentrated[:, None]
        if not solved.any():
            return moves
        return jnp.where(solved, matmul(surface.jacobian, jnp.where(solved, 0, moves)), moves)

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
