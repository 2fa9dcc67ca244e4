"""The covariance matrix of the estimates, and their standard errors by the delta method.

It is the inverse of the observed information, or one of the other estimators in `COVARIANCES`. A
parameter on a boundary has no standard error, and an unidentified one has an infinite one.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxssm._core.capabilities import AbstractIdentifying
from jaxssm._core.status import Status, first_failure, ok_status, status_if
from jaxssm._numerics import loops
from jaxssm._numerics.linalg import matmul, sandwich
from jaxssm._parameters.layout import Vector

from .boundaries import Boundary, Flags, find_boundary, in_simplex, without_errors_on_faces
from .information_matrices import complete_information, inverse_by_recursion, outer_product
from .optimize.objective import Objective, QuadraticModel
from .optimize.outer_loop import Outcome
from .optimize.preconditioner import Curvature, Matrix, decompose_hessian
from .optimize.profile_hessian import merged
from .statuses import BOUNDARY, INFINITE_EFFECT, NO_Q_FUNCTION, STALLED, UNIDENTIFIED

# An effect runs to infinity if it changes a logarithm or a logit by more than the first of these,
# and its standard error is more than the second times its size.
_HUGE_EFFECT, _DOUBT = 8.0, 3.0

COVARIANCES = {
    "observed": "observed information",
    "recursive": "observed, by recursion",
    "outer": "outer product",
    "sandwich": "Huber's sandwich",
}
"""The choices of `fit(covariance=)`, and the name of each in a summary."""


class Uncertainty(NamedTuple):
    """The covariance of the natural coordinates, and the standard errors of the whole model.

    Attributes:
        inverse_hessian: that of the loss, in natural coordinates, for moves along any boundary. It
            is NaN if the Hessian shows no minimum.
    """

    cov: Matrix
    stderr: PyTree
    boundary: Boundary
    unidentified: Flags
    status: Status
    inverse_hessian: Matrix


def estimate_covariance(
    objective: Objective, outcome: Outcome, kind: str, valid: Bool[Array, ""]
) -> Uncertainty:
    """The covariance of this `kind` where a search ended, holding boundary parameters there.

    It is NaN unless the search was `valid`, with good arguments and a finite likelihood.
    """
    _, quadratic, search_status, flatness, unit_roots, *_ = outcome
    if unit_roots is not None:
        unit_roots &= search_status.ok
        quadratic = quadratic.holding(unit_roots)
    model, jacobian = objective.model_at(quadratic.values), quadratic.jacobian
    fitted = Objective(model, objective.data, objective.method, objective.layout)
    cause, irregular = ok_status(), jnp.zeros(objective.layout.size, bool)
    if isinstance(method := objective.method, AbstractIdentifying):
        cause, irregular = method.identification_status(model, objective.data, objective.layout)
    boundary = find_boundary(objective, quadratic, unit_roots)
    boundary = boundary.only(valid & search_status.ok & ~irregular)
    at_boundary = boundary.reached
    # On a boundary the natural gradient does not vanish. It gives the transform a curvature there,
    # which is what holds those parameters in place.
    binding = jnp.where(boundary.binding, quadratic.natural_gradient, 0)
    transform = objective.transform_hessian(quadratic.point, binding)
    hessian = quadratic.information + transform
    error = None if flatness is None else flatness.error
    curvature = decompose_hessian(hessian, quadratic.gradient, objective.size, error)
    usable = valid & jnp.isfinite(hessian).all() & ~curvature.indefinite
    inverse, lacks_q = curvature.inverse(), False
    variances = (jacobian * matmul(jacobian, inverse)).sum(axis=1)
    unidentified = _unidentified(objective, quadratic, curvature, variances)
    if flatness is not None:
        unidentified |= flatness.compensating(jacobian, inverse, variances)
    spreads = jnp.where(unidentified | ~usable, jnp.inf, variances)
    infinite = valid & _infinite_effects(objective, quadratic.values, spreads)
    infinite &= usable | (search_status == STALLED)

    inverse_hessian = jnp.where(usable, sandwich(jacobian, inverse), jnp.nan)
    inverse = inverse if outcome.scatter is None else inverse + outcome.scatter
    # The other estimators give the held axes the same curvature as the observed information has.
    transform += 0 if unit_roots is None else jnp.diag(unit_roots).astype(transform.dtype)
    if kind == "sandwich":
        inverse = sandwich(inverse, outer_product(fitted, jacobian.T))
    elif kind == "outer":
        product = objective.with_held_axes(outer_product(fitted, jacobian.T)) + transform
        outer = decompose_hessian(product, quadratic.gradient, objective.size)
        unidentified |= _unidentified(objective, quadratic, outer, variances)
        inverse = outer.inverse()
    elif kind == "recursive":
        complete, exists = complete_information(fitted)
        limit = _recursive(curvature, hessian, sandwich(jacobian.T, complete) + transform)
        # If the missing fraction rounds to one the recursion never arrives, but its limit is known.
        inverse = jnp.where(jnp.isfinite(limit).all(), limit, inverse)
        lacks_q = valid & ~exists

    unidentified = ((usable & unidentified) | (valid & irregular) | infinite) & ~at_boundary
    undefined = (at_boundary | ~usable) & ~unidentified
    full, blank = sandwich(jacobian, inverse), undefined | unidentified
    cov = jnp.where(blank[:, None] | blank[None, :], jnp.nan, full)
    cov = jnp.where(jnp.diag(unidentified), jnp.inf, cov)
    # A probability that is held at zero leaves the others of its row their errors.
    spoils = undefined & ~(usable & in_simplex(objective.layout))
    stderr = _standard_errors(objective, quadratic.values, full, spoils, unidentified)
    stderr = without_errors_on_faces(objective.layout, stderr, boundary)
    status = first_failure(
        status_if(lacks_q, NO_Q_FUNCTION),
        cause,
        status_if(infinite.any(), INFINITE_EFFECT),
        status_if(unidentified.any(), UNIDENTIFIED),
        status_if(boundary.binding.any(), BOUNDARY),
    )
    return Uncertainty(cov, stderr, boundary, unidentified, status, inverse_hessian)


def _unidentified(
    objective: Objective, quadratic: QuadraticModel, curvature: Curvature, variances: Vector
) -> Flags:
    """The natural coordinates, which have these `variances`, that some flat direction moves."""
    axes = curvature.unidentified
    moved = axes | jnp.any((quadratic.jacobian != 0) & axes[None, :], axis=1)
    if quadratic.coefficients is None:
        return moved
    # Concentrated parameters follow every axis a little, so for them the size of the move decides.
    flat = jnp.where(curvature.flat[None, :], curvature.scale[:, None] * curvature.eigenvectors, 0)
    moves = (matmul(quadratic.jacobian, flat) ** 2).sum(axis=1)
    follows = moves > jnp.finfo(moves.dtype).eps ** 0.5 * variances
    concentrated = objective.concentrated
    aliased = quadratic.coefficients.aliased | follows[concentrated]
    return merged(moved[~concentrated], aliased, concentrated)


def _recursive(curvature: Curvature, observed: Matrix, complete: Matrix) -> Matrix:
    """The limit of the recursion for J_y⁻¹. It has one only in directions that are not flat."""
    kept = jnp.where(curvature.flat[None, :], 0, curvature.eigenvectors)
    projection = matmul(kept, kept.T)
    rest = jnp.eye(len(kept), dtype=kept.dtype) - projection
    basis = curvature.scale[:, None] * projection
    observed, complete = (sandwich(basis.T, matrix) + rest for matrix in (observed, complete))
    return sandwich(basis, inverse_by_recursion(observed, complete, None))


def _infinite_effects(objective: Objective, values: Vector, variances: Vector) -> Flags:
    """The effects on a logarithm or a logit that are huge, and yet could well be zero.

    That is how a search ends on a likelihood which rises towards a limit at infinity.
    """
    layout, model = objective.layout, objective.model_at(values)
    if not (ranges := model._effect_ranges(objective.data)):
        return jnp.zeros(layout.size, bool)
    parts = [x.take(jnp.broadcast_to(ranges.get(x.path, 0.0), x.shape)) for x in layout.blocks]
    sizes = jnp.abs(values) * jnp.concatenate([x.astype(values.dtype) for x in parts])
    return (sizes > _HUGE_EFFECT) & ~(variances < (_DOUBT * values) ** 2)


def _standard_errors(
    objective: Objective, values: Vector, cov: Matrix, undefined: Flags, unidentified: Flags
) -> PyTree:
    """The delta method for every entry of the model. Entries that are not estimated get zero."""
    size = len(values)

    def floats(values: Vector) -> PyTree:
        return eqx.filter(objective.model_at(values), eqx.is_inexact_array)

    def combine(pushed: Array) -> Array:
        slopes, weighted = pushed[:size], pushed[size:]
        axes = (size,) + (1,) * (slopes.ndim - 1)
        depends = slopes != 0
        stderr = jnp.sqrt(jnp.abs(jnp.where(depends, slopes * weighted, 0).sum(0)))
        stderr = jnp.where((depends & unidentified.reshape(axes)).any(0), jnp.inf, stderr)
        return jnp.where((depends & undefined.reshape(axes)).any(0), jnp.nan, stderr)

    directions = jnp.concatenate([jnp.eye(size, dtype=values.dtype), cov])
    pushed = jax.vmap(lambda direction: loops.jvp(floats, (values,), (direction,))[1])(directions)
    rest = eqx.filter(objective.model, eqx.is_inexact_array, inverse=True)
    return eqx.combine(jax.tree.map(combine, pushed), rest)
