"""Standard errors from the observed information, for the parameters that can have them."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._core.linalg import diagonal, matmul
from .._core.parameters import Vector
from .curvature import analyse
from .objective import Objective, Surface


class Uncertainty(NamedTuple):
    """The covariance of the natural coordinates, and the standard errors of the whole model."""

    cov: Float[Array, "p p"]
    stderr: PyTree
    at_boundary: Bool[Array, " p"]
    unidentified: Bool[Array, " p"]


def assess(objective: Objective, surface: Surface, converged: Bool[Array, ""]) -> Uncertainty:
    """Invert the information at `surface`, holding boundary parameters where they are."""
    at_boundary = converged & _on_boundary(objective, surface)
    # On a boundary the gradient does not vanish, and its bending is what holds the point there.
    pressure = jnp.where(at_boundary, surface.natural_gradient, 0)
    hessian = surface.information + objective.bending(surface.point, pressure)
    curvature = analyse(hessian, surface.gradient, objective.size)

    shares = jnp.where(curvature.flat[None, :], curvature.eigenvectors**2, 0).sum(axis=1)
    loose = shares > jnp.sqrt(jnp.finfo(shares.dtype).eps)
    unidentified = (
        loose | jnp.any((surface.jacobian != 0) & loose[None, :], axis=1)
    ) & ~at_boundary
    usable = jnp.isfinite(surface.loss) & jnp.isfinite(hessian).all() & ~curvature.concave
    unidentified &= usable
    undefined = at_boundary | ~usable

    root = matmul(surface.jacobian, curvature.root_of_inverse())
    blank = undefined | unidentified
    cov = jnp.where(blank[:, None] | blank[None, :], jnp.nan, matmul(root, root.T))
    cov = jnp.where(jnp.diag(unidentified), jnp.inf, cov)
    stderr = _standard_errors(objective, surface.values, root, undefined, unidentified)
    return Uncertainty(cov, stderr, at_boundary, unidentified)


def _on_boundary(objective: Objective, surface: Surface) -> Bool[Array, " p"]:
    """Where the fold of the chart, and not the data, supplies most of the curvature."""
    bending = diagonal(objective.bending(surface.point, surface.natural_gradient))
    folded = bending > jnp.abs(diagonal(surface.information))
    groups = objective.layout.boundary_groups()
    return jnp.any((groups[:, None] == groups[None, :]) & folded[None, :], axis=1)


def _standard_errors(
    objective: Objective,
    values: Vector,
    root: Float[Array, "p p"],
    undefined: Bool[Array, " p"],
    unidentified: Bool[Array, " p"],
) -> PyTree:
    """The delta method for every entry of the model. Entries that are not estimated get zero."""
    rest = eqx.filter(objective.model, eqx.is_inexact_array, inverse=True)

    def assign(values: Vector) -> PyTree:
        model = objective.layout.assign(objective.model, values)
        return eqx.filter(model, eqx.is_inexact_array)

    def push(direction: Array) -> PyTree:
        return jax.jvp(assign, (values,), (direction.astype(values.dtype),))[1]

    def combine(spread: Array, undefined: Array, unidentified: Array) -> Array:
        stderr = jnp.where(unidentified != 0, jnp.inf, jnp.sqrt(jnp.sum(spread**2, axis=0)))
        return jnp.where(undefined != 0, jnp.nan, stderr)

    errors = jax.tree.map(combine, jax.vmap(push)(root.T), push(undefined), push(unidentified))
    return eqx.combine(errors, rest)
