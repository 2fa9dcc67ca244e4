"""Estimating the slope and the curvature of a noisy loss, by regression on points around a centre.

The points z are offsets along axes of about one standard error. They come in opposite pairs, in
random directions, on two spheres. Having two lets a cubic term be fitted, which would otherwise
bias the slope of a skewed likelihood.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from jaxssm._numerics.linalg import diagonal, dot, matmul, symmetrize
from jaxssm._parameters.layout import Vector

from .preconditioner import Matrix, definite_inverse


class Sums(NamedTuple):
    """The sufficient statistics of a regression of m responses on k terms, of which 1 is first."""

    gram: Float[Array, "k k"]
    cross: Float[Array, "k m"]
    squares: Float[Array, "m m"]


class Surface(NamedTuple):
    """The loss to second order at the centre, with the Monte Carlo errors of its parts.

    Attributes:
        curvature_error: the standard error of an entry on the diagonal of `curvature`.
    """

    value: Scalar
    value_error: Scalar
    slope: Vector
    slope_cov: Matrix
    curvature: Matrix
    curvature_error: Scalar


@dataclasses.dataclass(frozen=True)
class AbstractDesign(abc.ABC):
    """What is measured at each point, and how it is regressed, for `size` parameters."""

    size: int

    @property
    @abc.abstractmethod
    def pairs(self) -> int:
        """The pairs of points in one batch, which are enough to fit the regression."""

    @abc.abstractmethod
    def responses(self, loss: Callable[[Vector], Scalar], z: Vector) -> Float[Array, " m"]:
        """What is measured at `z`. The first entry is the loss."""

    @abc.abstractmethod
    def terms(self, z: Vector) -> Float[Array, " k"]:
        """The regressors at `z`."""

    @abc.abstractmethod
    def _derivatives(self, coefficients: Array, inverse: Array, noise: Array) -> tuple:
        """The last four parts of a `Surface`, given the inverse Gram and residual matrices."""

    def points(self, key: PRNGKeyArray, dtype: np.dtype) -> Float[Array, "n p"]:
        """One batch. Row i and row i + `pairs` are opposite."""
        directions = jax.random.normal(key, (self.pairs, self.size), dtype)
        radii = 0.75 * (self.size + 1) ** 0.5 / (1 + np.arange(self.pairs) % 2)
        z = directions * (radii.astype(dtype) / jnp.linalg.norm(directions, axis=1))[:, None]
        return jnp.concatenate([z, -z])

    def sums(self, points: Float[Array, "n p"], responses: Float[Array, "n m"]) -> Sums:
        """The statistics of one batch, without the pairs that have a value which is not finite."""
        usable = jnp.tile(jnp.isfinite(responses).all(axis=1).reshape(2, -1).all(axis=0), 2)
        x, y = (jnp.where(usable[:, None], a, 0) for a in (jax.vmap(self.terms)(points), responses))
        return Sums(matmul(x.T, x), matmul(x.T, y), matmul(y.T, y))

    def surface(self, sums: Sums) -> Surface:
        """The fitted surface, which is NaN if too few points were usable."""
        inverse = definite_inverse(sums.gram)
        coefficients = matmul(inverse, sums.cross)
        residuals = sums.squares - matmul(sums.cross.T, coefficients)
        noise = symmetrize(residuals) / (sums.gram[0, 0] - len(inverse))
        value_error = jnp.sqrt(jnp.abs(inverse[0, 0] * noise[0, 0]))
        derivatives = self._derivatives(coefficients, inverse, noise)
        return Surface(coefficients[0, 0], value_error, *derivatives)


class FromValues(AbstractDesign):
    """A polynomial through values of the loss. It needs about p² of them for p parameters."""

    @property
    def pairs(self) -> int:
        return self.size * (self.size + 1) + 10

    def responses(self, loss: Callable[[Vector], Scalar], z: Vector) -> Float[Array, " m"]:
        return loss(z)[None]

    def terms(self, z: Vector) -> Float[Array, " k"]:
        rows, columns = np.triu_indices(self.size, 1)
        parts = [jnp.ones_like(z[:1]), z, z**2 / 2, z * dot(z, z), z[rows] * z[columns]]
        return jnp.concatenate(parts)

    def _derivatives(self, coefficients: Array, inverse: Array, noise: Array) -> tuple:
        p, found, cov = self.size, coefficients[:, 0], inverse * jnp.abs(noise[0, 0])
        linear, squares = slice(1, p + 1), slice(p + 1, 2 * p + 1)
        upper = jnp.diag(found[squares] / 2).at[np.triu_indices(p, 1)].set(found[3 * p + 1 :])
        error = jnp.sqrt(diagonal(cov)[squares].mean())
        return found[linear], cov[linear, linear], upper + upper.T, error


class FromGradients(AbstractDesign):
    """A plane through gradients of the loss. It needs about p of them for p parameters."""

    @property
    def pairs(self) -> int:
        return 2 * self.size + 6

    def responses(self, loss: Callable[[Vector], Scalar], z: Vector) -> Float[Array, " m"]:
        value, gradient = jax.value_and_grad(loss)(z)
        return jnp.concatenate([value[None], gradient])

    def terms(self, z: Vector) -> Float[Array, " k"]:
        return jnp.concatenate([jnp.ones_like(z[:1]), z, dot(z, z)[None]])

    def _derivatives(self, coefficients: Array, inverse: Array, noise: Array) -> tuple:
        found, noise = coefficients[:, 1:], noise[1:, 1:]
        error = jnp.sqrt(jnp.abs(diagonal(inverse)[1:-1] * diagonal(noise)).mean())
        return found[0], inverse[0, 0] * noise, symmetrize(found[1:-1]), error
