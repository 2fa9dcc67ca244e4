"""Telling an exactly flat direction of the likelihood from one that curves a little.

When parameters are not identified, the maxima form a curve, or ridge. A search stops a tiny step
short of it. The Hessian there shows a curvature along the ridge that is proportional to that step,
and of either sign. No threshold can tell it from a true curvature in unknown units. But it vanishes
if the step is taken, whereas a true one stays as it is. So a nearly singular Hessian is taken
again, one Newton step on, and the change is its error.

Where a ridge is tangent to one parameter's axis, as σ² / (1 - a²) = constant is at a = 0, the flat
direction names that parameter alone. A third Hessian, a little way along that axis, shows which
others have to make up for it.

These Hessians are further rounds of the loop in `outer_loop.py`, so that the program holds only one
copy of the code for a Hessian.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxssm._numerics.arrays import select
from jaxssm._numerics.linalg import diagonal, matvec, reciprocal_or_zero
from jaxssm._parameters.layout import Vector

from .objective import QuadraticModel
from .preconditioner import Curvature, HessianError, Matrix
from .profile_hessian import Concentrated, padded

# A curvature is true if it is this many times its change over a Newton step.
_MARGIN = 4
# An eigenvalue of the Hessian, scaled to a unit diagonal, is suspicious below this.
_WEAK = 0.01
# With more parameters than this, a Hessian is costly and nearly always has such an eigenvalue.
_MANY_PARAMETERS = 64


class FlatnessEvidence(NamedTuple):
    """The error of the information, and how a move along the flat axes changes the gradient."""

    error: HessianError
    gradient_change: Vector

    def compensating(self, axes: Matrix, inverse: Matrix, variances: Vector) -> Bool[Array, " p"]:
        """The parameters that make up for a move along the flat axes.

        Args:
            axes: the Jacobian of the parameters along the axes of the quadratic model.
            inverse: the inverse of the Hessian, in the directions that are not flat.
            variances: the variances of the parameters, if the flat axes were held.
        """
        moves = matvec(axes, matvec(inverse, self.gradient_change)) ** 2
        moves *= reciprocal_or_zero(variances, variances > 0)
        return moves > 1e-4 * jnp.maximum(moves.max(), _displacement(moves) ** 2)


class FlatnessCheck(NamedTuple):
    """What the extra Hessians have shown, and where the next one is to be taken.

    Attributes:
        stage: 0 during the search, then 1 and 2 for the two extra Hessians.
        shift: from the best point to that of the next Hessian, along the searched axes.
        hessian: at the best point, with zeros along the axes that have proved flat.
        hessian_error: how far that may be from the Hessian at the maximum itself.
        information_error: the same for the information.
        measured: whether those errors are known.
        curvature_change: its size along each axis that the last Hessian has just proved flat.
        gradient_change: how a move along the flat axes changes the gradient.
    """

    stage: Int[Array, ""]
    shift: Vector
    hessian: Matrix
    hessian_error: Matrix
    information_error: Matrix
    measured: Bool[Array, ""]
    curvature_change: Vector
    gradient_change: Vector

    @staticmethod
    def start(point: Vector) -> "FlatnessCheck":
        """A check that has not begun."""
        vector, matrix = jnp.zeros_like(point), jnp.zeros((len(point),) * 2, point.dtype)
        stage, measured = jnp.int32(0), jnp.array(False)
        return FlatnessCheck(stage, vector, matrix, matrix, matrix, measured, vector, vector)

    def compare(
        self, old: QuadraticModel, new: QuadraticModel, hessian: Matrix
    ) -> tuple["FlatnessCheck", QuadraticModel]:
        """The check after the `new` model and its Hessian, and the model at the best point.

        During the search, that is the `new` one. During the check it is the `old` one, less its
        slope and curvature along any axis that has proved flat.
        """
        change = hessian - self.hessian
        measures = (self.stage == 1) & jnp.isfinite(change).all()
        errors = (_MARGIN * change, _MARGIN * (new.information - old.information))
        errors = select(measures, errors, (self.hessian_error, self.information_error))
        sizes = jnp.abs(diagonal(errors[0]))
        flat = measures & (sizes > jnp.abs(diagonal(self.hessian)))
        kept = jnp.where(flat[:, None] | flat[None, :], 0, self.hessian)
        quadratic, hessian = select(self.stage == 0, (new, hessian), (old.flattened(flat), kept))
        gradient_change = jnp.where(self.stage == 2, matvec(change, self.shift), 0)
        found = (*errors, self.measured | measures, jnp.where(flat, sizes, 0), gradient_change)
        return FlatnessCheck(self.stage, self.shift, hessian, *found), quadratic

    def next_stage(
        self, quadratic: QuadraticModel, curvature: Curvature, stationary: Bool[Array, ""]
    ) -> tuple["FlatnessCheck", Bool[Array, ""]]:
        """The next stage, and whether it needs a Hessian. Stage 1 needs a `stationary` point."""
        change, scale = self.curvature_change, curvature.scale
        eps, information = float(jnp.finfo(scale.dtype).eps), diagonal(quadratic.information)
        # Where the gradient is clearly more than rounding error, a constraint is binding.
        binding = quadratic.gradient**2 > eps**0.125 * jnp.abs(information)
        # A standard error far beyond the parameter's own size suggests a ridge along its axis.
        imprecise = ((scale == 0) | (jnp.abs(quadratic.point) < eps**0.125 * scale)) & ~binding
        weak = _WEAK
        if len(scale) > _MANY_PARAMETERS:
            # A ridge curves about as much as the slope that is left, and far less than its root.
            weak = jnp.clip(jnp.linalg.norm(curvature.slopes) ** 0.5, eps**0.25, _WEAK)
        suspicious = jnp.any((jnp.abs(curvature.eigenvalues) < weak) | imprecise)

        # The step is lengthened a little along every axis, in case the gradient is only rounding.
        length = jnp.maximum(jnp.linalg.norm(curvature.slopes), eps**0.375)
        extra = eps**0.2 * length / np.sqrt(np.arange(1, len(scale) + 1, dtype=scale.dtype))
        along = curvature.slopes * reciprocal_or_zero(curvature.eigenvalues, ~curvature.flat)
        newton = -matvec(curvature.eigenvectors, along)
        step = scale * (newton + jnp.copysign(extra, newton))
        # On a boundary the curvature may truly vanish, so those coordinates are held.
        held = is_at_boundary(diagonal(self.hessian) - information, quadratic) & ~binding
        step = jnp.where(imprecise | held, 0, step)
        # The change in curvature shows how fast the ridge bends, and so how far to move.
        offset = jnp.sqrt(_displacement(change) * length * reciprocal_or_zero(change, change > 0))

        goes_on = jnp.where(self.stage == 0, stationary & suspicious, (change > 0).any())
        shift = jnp.where(goes_on, jnp.where(self.stage == 0, step, offset), 0)
        return self._replace(stage=self.stage + goes_on.astype(jnp.int32), shift=shift), goes_on

    def evidence(self, concentrated: Concentrated) -> FlatnessEvidence:
        """What the covariance of the estimates needs to know, for all the parameters."""
        error = HessianError(padded(self.information_error, concentrated), self.measured)
        return FlatnessEvidence(error, padded(self.gradient_change, concentrated))


def _displacement(like: Array) -> float:
    """How far off the ridge the third Hessian is, in standard errors. It is far above rounding."""
    return float(jnp.finfo(like.dtype).eps) ** (1 / 3)


def is_reflected(transform_curvature: Vector, information: Vector) -> Bool[Array, " p"]:
    """Where the transform's reflection at a boundary, not the data, supplies much of the curvature.

    The ratio of the two is 1/2 if a Newton step would land on the boundary, and more if it would
    cross.
    """
    return transform_curvature > 0.4 * jnp.abs(information)


def is_at_boundary(transform_curvature: Vector, quadratic: QuadraticModel) -> Bool[Array, " p"]:
    """The axes of a quadratic model along which it `is_reflected`."""
    return is_reflected(transform_curvature, diagonal(quadratic.information))
