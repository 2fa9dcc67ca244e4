"""What a Hessian says about a point, whatever the units of the parameters."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from .._core.linalg import diagonal, matvec, outer, reciprocal_or_zero, vecmat
from .._core.parameters import Vector
from .._core.platform import eigh


class Curvature(NamedTuple):
    """The eigensystem of a Hessian, in coordinates scaled to unit curvature.

    Attributes:
        scale: the length on the chart of one scaled unit, about a standard error.
        slopes: the gradient along each eigenvector.
        resolution: how large each eigenvalue must be to differ from zero.
    """

    scale: Vector
    eigenvalues: Vector
    eigenvectors: Float[Array, "p p"]
    slopes: Vector
    resolution: Vector

    @property
    def flat(self) -> Bool[Array, " p"]:
        """The directions along which the loss does not curve."""
        return jnp.abs(self.eigenvalues) <= self.resolution

    @property
    def concave(self) -> Bool[Array, ""]:
        """Whether the loss curves down in some direction, so that this is no minimum."""
        return jnp.any(self.eigenvalues < -self.resolution)

    def gain(self) -> Scalar:
        """How much a Newton step expects to raise the log-likelihood."""
        return jnp.sum(self.slopes**2 / (jnp.abs(self.eigenvalues) + self.resolution)) / 2

    def escape(self) -> Vector:
        """A step down the direction that curves down most, worth about half a unit of loss."""
        sign = jnp.where(self.slopes[0] > 0, -1, 1)
        return sign * self.scale * self.eigenvectors[:, 0]

    def whitener(self, size: Scalar) -> Float[Array, "p p"]:
        """Axes along which the loss per observation has about unit curvature.

        Far from a minimum a small eigenvalue promises nothing, so the gradient damps it.
        """
        damping = jnp.linalg.norm(self.slopes) / jnp.sqrt(size)
        floor = jnp.finfo(size.dtype).eps * len(self.scale) * 1e3
        lengths = jnp.sqrt(size / (jnp.abs(self.eigenvalues) + damping + floor))
        return outer(self.scale, lengths) * self.eigenvectors

    def root_of_inverse(self) -> Float[Array, "p p"]:
        """R such that R Rᵀ inverts the Hessian along the directions that curve up."""
        inverse = reciprocal_or_zero(self.eigenvalues, self.eigenvalues > self.resolution)
        return outer(self.scale, jnp.sqrt(inverse)) * self.eigenvectors


def analyse(hessian: Float[Array, "p p"], gradient: Vector, size: Scalar) -> Curvature:
    """Decompose the Hessian of a loss that sums over `size` observations."""
    # The squared gradient has the units of a curvature, and stands in at an inflection.
    weight = jnp.abs(diagonal(hessian)) + gradient**2 / size
    scale = jnp.sqrt(reciprocal_or_zero(weight, weight > 0))
    eigenvalues, eigenvectors = eigh(scale[:, None] * hessian * scale[None, :])
    # Beside a curved ridge, the flat direction curves in proportion to the gradient that is left.
    ridge = 4 * matvec(jnp.abs(eigenvectors).T, jnp.abs(scale * gradient))
    rounding = 8 * jnp.finfo(size.dtype).eps * jnp.maximum(len(scale), jnp.sqrt(size))
    resolution = rounding + jnp.minimum(ridge, 1e-3)
    slopes = vecmat(scale * gradient, eigenvectors)
    return Curvature(scale, eigenvalues, eigenvectors, slopes, resolution)
