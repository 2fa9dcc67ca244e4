"""Finding the parameters that are on a boundary at a maximum, and putting them exactly there.

Probabilities that sum to one have a face that no coordinate shows: the one on which the entry that
the others determine is zero. The coordinates of such a row can still move along that face.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxssm._numerics.linalg import diagonal, matmul, matvec
from jaxssm._parameters.constraints import Simplex
from jaxssm._parameters.layout import Layout, Vector

from .optimize.flat_directions import is_at_boundary, is_reflected
from .optimize.objective import Objective, QuadraticModel

Flags = Bool[Array, " p"]


class Boundary(NamedTuple):
    """Where a maximum touches the boundary of the parameter space.

    Attributes:
        reached: the coordinates that are on a boundary, or whose range depends on one that is.
        on_face: those in a row of probabilities whose determined entry is zero.
    """

    reached: Flags
    on_face: Flags

    @property
    def binding(self) -> Flags:
        """The coordinates in which the gradient need not vanish."""
        return self.reached | self.on_face

    def only(self, kept: Flags) -> "Boundary":
        """The boundary of the `kept` coordinates alone."""
        return Boundary(self.reached & kept, self.on_face & kept)


def _same_row(layout: Layout) -> Bool[np.ndarray, "p p"]:
    """Which pairs of coordinates are in one row of probabilities."""
    rows = layout._simplex_rows()
    return (rows[:, None] == rows[None, :]) & (rows >= 0)[None, :]


def in_simplex(layout: Layout) -> Bool[np.ndarray, " p"]:
    """Which coordinates are probabilities that sum to one with others."""
    return layout._simplex_rows() >= 0


def find_boundary(
    objective: Objective, quadratic: QuadraticModel, unit_roots: Flags | None
) -> Boundary:
    """The boundary at the point of `quadratic`, with any `unit_roots` that the search found."""
    layout, point = objective.layout, quadratic.point
    transform = objective.transform_hessian(point, quadratic.natural_gradient)
    found, on_face = is_at_boundary(diagonal(transform), quadratic), jnp.zeros(len(point), bool)
    if (same := _same_row(layout)).any():
        # A row's point is a direction and an angle, and the face is at a right angle.
        outward = jnp.where(same, point[None], 0)
        curvatures = (transform, quadratic.information)
        reflected = is_reflected(*((matmul(outward, x) * outward).sum(1) for x in curvatures))
        squared_angles = matvec(outward, point)
        on_face = reflected & (jnp.cos(jnp.sqrt(squared_angles)) ** 2 < 0.5)
        # That face bends every axis of its row, so there only a tiny entry is on another face.
        zero = found & (~on_face | (point**2 < float(jnp.finfo(point.dtype).eps) ** 0.5))
        alone = jnp.sum(same & ~zero[None], axis=1) == 1
        found = zero | (on_face & alone)
    found = found if unit_roots is None else found | unit_roots
    groups = layout.boundary_groups()
    return Boundary(jnp.any((groups[:, None] == groups[None, :]) & found[None, :], axis=1), on_face)


def snapped(layout: Layout, model: PyTree, boundary: Boundary) -> Vector:
    """The natural coordinates of `model`, with those on a closed boundary exactly on it."""
    values = layout.snap(model, boundary.reached)
    if not (same := _same_row(layout)).any():
        return values
    room = layout._ranges(model)[1]
    values = jnp.where(in_simplex(layout) & boundary.reached & (values < room / 2), 0, values)
    totals = jnp.where(same, values[None], 0).sum(axis=1)
    return jnp.where(boundary.on_face, values / totals * room, values)


def without_errors_on_faces(layout: Layout, stderr: PyTree, boundary: Boundary) -> PyTree:
    """A tree of standard errors, with NaN for each probability that is on a boundary."""
    leaves, structure = jax.tree.flatten(stderr)
    parts = [dict(layout._split(x.astype(float))) for x in boundary]
    for block in layout.blocks:
        if not isinstance(constraint := block.constraint, Simplex):
            continue
        coordinates, none = constraint.coordinates(block.free, ""), jnp.zeros(block.shape, bool)
        reached, on_face = (block.put(none, x[block] > 0) for x in parts)
        # The determined entry is zero on its own face, and at its greatest if all others are zero.
        all_zero = (reached | ~coordinates).all(axis=-1) & coordinates.any(axis=-1)
        last = constraint.determined(block.free) & (on_face.any(axis=-1) | all_zero)[..., None]
        leaves[block.position] = jnp.where(reached | last, jnp.nan, leaves[block.position])
    return jax.tree.unflatten(structure, leaves)
