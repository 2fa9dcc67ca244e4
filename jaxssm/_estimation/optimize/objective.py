"""The loss that `fit` minimises: minus the log-likelihood, in unconstrained coordinates.

A `point` is in unconstrained coordinates, and `values` are in natural ones, the parameters' own
units. `_parameters/constraints.py` describes the transform between them. Of the p free parameters,
the method may concentrate (profile) some out, and the optimiser searches for the other r.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from jaxssm._core.capabilities import AbstractProfiling
from jaxssm._core.evaluate import cached_log_likelihood
from jaxssm._core.method import AbstractMethod
from jaxssm._core.model import AbstractModel
from jaxssm._data.base import AbstractData
from jaxssm._numerics.arrays import common_dtype
from jaxssm._numerics.least_squares import Concentration
from jaxssm._numerics.linalg import diagonal, matmul, rounding, symmetrize, vecmat
from jaxssm._parameters.layout import Layout, Vector

from ..autodiff import expand, value_and_gradient
from ..prior import LogPrior, log_prior_at, paths_read_by
from .anchor import Anchor
from .preconditioner import Curvature, Matrix, Preconditioner
from .profile_hessian import Coefficients, merged, padded, profile_of

_FEW_PARAMETERS = 16

Held = Bool[Array, " p"] | None
"""The coordinates to keep at their starting values, as an array, so that no choice is compiled."""


class Iterate(NamedTuple):
    """The loss and its gradient at one point, in unconstrained coordinates.

    Attributes:
        values: the natural coordinates there, with concentrated parameters at their best.
        loss: +inf if the point is invalid.
        concentration: the method's solution for the concentrated parameters, if there are any.
        em_update: the point to which a step of EM or EM-gradient leads from here.
        lacks_q: whether that step needs a Q function which does not exist.
    """

    point: Vector
    values: Vector
    loss: Scalar
    gradient: Vector
    concentration: Concentration | None = None
    em_update: Vector | None = None
    lacks_q: Bool[Array, ""] | None = None


class QuadraticModel(NamedTuple):
    """The loss to second order at one point.

    Its axes are the unconstrained coordinates of the searched parameters. Any parameters that are
    concentrated out follow these at their best values, and `Objective.with_concentrated_axes` adds
    uncorrelated axes for them.

    Attributes:
        natural_gradient: the gradient in natural coordinates.
        jacobian: of the natural coordinates along the axes.
        information: the observed information, carried to the axes by `jacobian`. The Hessian is
            this plus `Objective.transform_hessian`. It is zero along axes that the loss ignores.
        coefficients: how the concentrated parameters move, if there are any.
    """

    point: Vector
    values: Vector
    gradient: Vector
    natural_gradient: Vector
    jacobian: Matrix
    information: Matrix
    coefficients: Coefficients | None = None

    def flattened(self, flat: Bool[Array, " p"]) -> "QuadraticModel":
        """The model with no slope and no curvature along the `flat` axes."""
        return self._replace(
            gradient=jnp.where(flat, 0, self.gradient),
            natural_gradient=jnp.where(flat, 0, self.natural_gradient),
            information=jnp.where(flat[:, None] | flat[None, :], 0, self.information),
        )

    def holding(self, held: Bool[Array, " p"]) -> "QuadraticModel":
        """The model in which the `held` axes have unit curvature, no slope, and move nothing."""
        information = self.flattened(held).information + jnp.diag(held).astype(self.point.dtype)
        return self._replace(
            gradient=jnp.where(held, 0, self.gradient),
            jacobian=jnp.where(held[None, :], 0, self.jacobian),
            information=information,
        )


def hessian_cost(parameters: int) -> float:
    """The gradients that a Hessian takes, as a multiple of those for a small model."""
    return max(parameters / _FEW_PARAMETERS, 1)


def usable_loss(loss: Scalar, gradient: Vector) -> Scalar:
    """`loss`, or +inf if it or its gradient is not finite."""
    return jnp.where(jnp.isfinite(loss) & jnp.isfinite(gradient).all(), loss, jnp.inf)


def _concentrated_paths(
    model: AbstractModel, method: AbstractMethod, layout: Layout, log_prior: LogPrior | None
) -> tuple[str, ...]:
    """The fields that the method solves for. Its solution would ignore a prior on any of them."""
    if not isinstance(method, AbstractProfiling):
        return ()
    paths = method.concentrated(model)
    if log_prior is None or layout.only(paths_read_by(log_prior, model) & set(paths)).size == 0:
        return paths
    if not method.maximises_likelihood():
        raise ValueError(
            f"{method.title()} integrates the coefficients out, so `log_prior` cannot depend on "
            "them. Leave `method` out."
        )
    return ()


class Objective(eqx.Module):
    """The loss as a function of the free parameters, with some concentrated out.

    Attributes:
        model: the starting point, which also supplies the parameters that are fixed.
        size: the number of observations, which sets the scale of the loss.
        held: coordinates that do not move. Each has an axis of unit curvature and no slope, on
            which it stays at one, so that nothing takes it for flat or for imprecise.
        anchor: a penalty that is added to the loss, by which a profile likelihood is found.
        log_prior: a function of the model that is subtracted from the loss.
        concentrated_paths: the paths of the fields that the method solves for.
    """

    model: AbstractModel
    data: AbstractData
    method: AbstractMethod
    layout: Layout = eqx.field(static=True)
    size: Scalar
    held: Held
    anchor: Anchor | None
    log_prior: LogPrior | None
    concentrated_paths: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        model: AbstractModel,
        data: AbstractData,
        method: AbstractMethod,
        layout: Layout,
        held: Held = None,
        anchor: Anchor | None = None,
        log_prior: LogPrior | None = None,
    ) -> None:
        self.model, self.data, self.method, self.layout = model, data, method, layout
        self.held, self.anchor, self.log_prior = held, anchor, log_prior
        self.concentrated_paths = _concentrated_paths(model, method, layout, log_prior)
        self.size = jnp.maximum(data.observation_count(), 1).astype(common_dtype(model))

    @property
    def concentrated(self) -> Bool[np.ndarray, " p"]:
        """The coordinates that the method solves for, which no optimiser moves."""
        return self.layout.within(self.concentrated_paths)

    @property
    def hessian_cost(self) -> float:
        """The `hessian_cost` of the searched parameters."""
        return hessian_cost(int(np.sum(~self.concentrated)))

    @property
    def searched(self) -> "Objective":
        """The objective of the other coordinates, with the concentrated ones held."""
        if not self.concentrated.any():
            return self
        layout = self.layout.without(self.concentrated_paths)
        held = None if self.held is None else self.held[~self.concentrated]
        return Objective(self.model, self.data, self.method, layout, held, log_prior=self.log_prior)

    def rounding_error(self, iterate: Iterate) -> Scalar:
        """How far rounding alone may move the loss at `iterate`."""
        found = iterate.concentration
        effects = 0 if found is None or found.magnitude is None else found.magnitude
        return rounding(iterate.loss) * (self.size + jnp.abs(iterate.loss) + effects)

    def constrain(self, point: Vector) -> Vector:
        """The natural coordinates of an unconstrained point."""
        if self.held is None:
            return self.layout.constrain(self.model, point)
        values = self.layout.constrain(self.model, jnp.where(self.held, 0, point))
        return jnp.where(self.held, self.layout.values(self.model), values)

    def point_of(self, model: AbstractModel) -> Vector:
        """The unconstrained coordinates of `model`, on the principal branch."""
        point = self.layout.unconstrain(model)
        return point if self.held is None else jnp.where(self.held, 1, point)

    def unconstrain(self, values: Vector) -> Vector:
        """The unconstrained point with these natural coordinates, on the principal branch."""
        return self.point_of(self.model_at(values))

    def model_at(self, values: Vector) -> AbstractModel:
        """The model with these natural coordinates."""
        return self.layout.assign(self.model, values)

    def evaluate(self, point: Vector) -> Iterate:
        """The concentrated loss and its gradient.

        The loss is stationary in the concentrated parameters, so its gradient is right without
        differentiating through their solution. Its entries for those parameters are only rounding
        error, but are kept: along a move that they follow, they cancel the error of the others.
        """
        natural, pull_back = jax.vjp(self.constrain, point)
        values, found = self.concentrate(natural)
        loss, gradient = value_and_gradient(self.method, self.natural_loss, values)
        (gradient,) = pull_back(gradient)
        point = point if found is None else jnp.where(self.concentrated, values, point)
        return Iterate(point, values, usable_loss(loss, gradient), gradient, found)

    def loss(self, point: Vector) -> Scalar:
        """The concentrated loss, which is +inf where the model is invalid."""
        return self.natural_loss(self.concentrate(self.constrain(point))[0])

    def quadratic(self, iterate: Iterate) -> QuadraticModel:
        """The concentrated loss to second order, in the `searched` parameters."""
        found, searched, concentrated = iterate.concentration, self.searched, self.concentrated
        point, values = (x if found is None else x[~concentrated] for x in iterate[:2])
        jacobian = jax.jacfwd(searched.constrain)(point)
        measure = functools.partial(
            expand, self.method, self.natural_loss, iterate.values, held=searched.held
        )
        if found is None:
            natural_gradient, slopes, products = measure(jacobian.T)
            gradient = vecmat(natural_gradient, jacobian)
            information = symmetrize(matmul(products, jacobian))
            curvature, profile, coefficients = diagonal(information), None, None
        else:
            coefficients = Coefficients.of(found, len(point), self.size)
            profile = profile_of(measure, jacobian, coefficients.root, concentrated)
            natural_gradient, gradient, slopes, information, curvature, _ = profile

        # The gradient and the slopes round differently. If they disagree, and by a fair part of a
        # standard error, both the slope and the curvature are noise from terms that cancel.
        noise = jnp.abs(gradient - slopes)
        flat = noise**2 > np.finfo(point.dtype).eps ** 0.5 * jnp.abs(curvature)
        flat &= noise > 1e-3 * jnp.abs(gradient)
        # So are a slope and a curvature that would not move the loss over a parameter's range.
        widths = searched.layout.widths().astype(point.dtype)
        second_order = jnp.abs(curvature) * (widths / diagonal(jacobian)) ** 2
        flat |= jnp.abs(natural_gradient) * widths + second_order < self.rounding_error(iterate)
        if profile is not None and coefficients is not None:
            coefficients, flat = profile.with_following(coefficients, flat)
        quadratic = QuadraticModel(
            point, values, gradient, natural_gradient, jacobian, information, coefficients
        ).flattened(flat if searched.held is None else flat | searched.held)
        return quadratic._replace(information=searched.with_held_axes(quadratic.information))

    def with_held_axes(self, information: Matrix) -> Matrix:
        """`information`, which is zero along the `held` axes, with unit curvature there."""
        if self.held is None:
            return information
        return information + jnp.diag(self.held).astype(information.dtype)

    def zero_quadratic(self, iterate: Iterate) -> QuadraticModel:
        """A quadratic model of the right shapes, without any slope or curvature."""
        vector = jnp.zeros(np.sum(~self.concentrated), iterate.point.dtype)
        matrix, found = jnp.zeros(2 * vector.shape, vector.dtype), iterate.concentration
        coefficients = None if found is None else Coefficients.of(found, len(vector), self.size)
        return QuadraticModel(vector, vector, vector, vector, matrix, matrix, coefficients)

    def with_concentrated_axes(self, quadratic: QuadraticModel, at: Iterate) -> QuadraticModel:
        """The `quadratic` model at an iterate, with axes for the concentrated parameters too."""
        if quadratic.coefficients is None:
            return quadratic
        (follows, root, _), concentrated = quadratic.coefficients, self.concentrated
        searched_axes = merged(quadratic.jacobian, follows, concentrated)
        own_axes = merged(jnp.zeros_like(follows.T), root, concentrated)
        curved = (root != 0).any(axis=0).astype(root.dtype)
        unit = jnp.diag(merged(jnp.zeros_like(quadratic.point), curved, concentrated))
        return quadratic._replace(
            point=at.point,
            values=at.values,
            gradient=padded(quadratic.gradient, concentrated),
            natural_gradient=padded(quadratic.natural_gradient, concentrated),
            jacobian=merged(searched_axes.T, own_axes.T, concentrated).T,
            information=padded(quadratic.information, concentrated) + unit,
        )

    def moved(self, quadratic: QuadraticModel, point: Vector, step: Float[Array, " r"]) -> Vector:
        """`point` after a `step` along the searched axes of `quadratic`."""
        return point + self._in_full(quadratic, step[:, None])[:, 0]

    def preconditioner(
        self, quadratic: QuadraticModel, curvature: Curvature, origin: Vector
    ) -> Preconditioner:
        """The preconditioner of all p parameters. The axes of concentrated ones have no length."""
        searched, concentrated = curvature.preconditioner(origin, self.size), self.concentrated
        axes = self._in_full(quadratic, searched.axes)
        none = jnp.zeros((concentrated.sum(), len(axes)), axes.dtype)
        axes, inverse = merged(axes.T, none, concentrated).T, searched.inverse_axes
        return Preconditioner(origin, axes, padded(inverse, concentrated), self.size)

    def _in_full(
        self, quadratic: QuadraticModel, moves: Float[Array, "r n"]
    ) -> Float[Array, "p n"]:
        """Columns of moves along the searched axes, with the concentrated parameters following."""
        if quadratic.coefficients is None:
            return moves
        return merged(moves, matmul(quadratic.coefficients.follows, moves), self.concentrated)

    def hessian(self, quadratic: QuadraticModel) -> Matrix:
        """The Hessian of the loss along the axes of `quadratic`."""
        transform = self.transform_hessian(quadratic.point, quadratic.natural_gradient)
        return quadratic.information + transform

    def transform_hessian(self, point: Vector, natural_gradient: Vector) -> Matrix:
        """The chain rule's second term: the curvature that `constrain` itself adds to the loss."""
        return jax.hessian(lambda point: jnp.sum(natural_gradient * self.constrain(point)))(point)

    def concentrate(self, values: Vector) -> tuple[Vector, Concentration | None]:
        """`values` with the concentrated parameters at their best, given the others."""
        solved = self.layout.only(self.concentrated_paths)
        if solved.size == 0 or not isinstance(self.method, AbstractProfiling):
            return values, None
        model = self.model_at(lax.stop_gradient(values))
        found = self.method.concentrate(model, self.data, solved)
        if self.anchor is not None:
            found = self.anchor.pulling(found, self.concentrated, self.size)
        return values.at[np.flatnonzero(self.concentrated)].set(found.values), found

    def log_prior_at(self, values: Vector) -> Scalar:
        """The log-prior at these natural coordinates, which is zero if there is no prior."""
        return log_prior_at(self.log_prior, self.model_at(values))

    def natural_loss(self, values: Vector) -> Scalar:
        """The loss at these natural coordinates, with nothing concentrated out."""
        loss = -cached_log_likelihood(self.model_at(values), self.data, self.method)
        loss = loss if self.log_prior is None else loss - self.log_prior_at(values)
        loss = loss if self.anchor is None else loss + self.anchor.penalty(values)
        return jnp.where(jnp.isfinite(loss), loss, jnp.inf)
