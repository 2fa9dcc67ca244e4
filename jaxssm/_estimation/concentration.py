"""The curvature of a likelihood whose regression coefficients are concentrated out.

A regressor with a large offset, such as Unix time, is almost collinear with a mean. What the data
say about that mean is then a tiny difference between large entries of the Hessian, and is lost to
rounding. So the Hessian is taken along other axes. Each searched parameter moves together with the
coefficients that are best for it, which gives the curvature of the profile likelihood directly. The
coefficients move along uncorrelated axes of one standard error each.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from .._core.interfaces import Concentration
from .._core.linalg import accumulated_rounding, diagonal, matmul, matvec, symmetrize
from .._core.parameters import Vector
from .calculus import Expansion
from .curvature import analyse

# Each pass starts from the axes that the last one found, and gains up to half the digits.
_MOST_PASSES = 3


class Profile(NamedTuple):
    """The loss to second order, for p parameters of which k are concentrated out.

    Attributes:
        slopes: `gradient` by another route, with other rounding.
        curvature: along each searched axis, if the coefficients did not follow.
        response: how far the coefficients follow each axis, in terms of the columns of `root`.
        root: a square root of the coefficients' covariance, given the other parameters.
        aliased: the coefficients that are collinear among themselves.
    """

    natural_gradient: Vector
    gradient: Vector
    slopes: Vector
    information: Float[Array, "p p"]
    curvature: Vector
    response: Float[Array, "p k"]
    root: Float[Array, "k k"]
    aliased: Bool[Array, " k"]

    def axes(
        self,
        jacobian: Float[Array, "p p"],
        concentrated: Bool[np.ndarray, " p"],
        dead: Bool[Array, " p"],
    ) -> tuple[Float[Array, "p p"], Bool[Array, " p"], Bool[Array, " p"]]:
        """The axes in natural coordinates, those that are flat, and the aliased coefficients.

        The loss does not depend on the axes that are `dead`. It is also flat along one whose whole
        effect the coefficients undo, as a column of ones undoes a mean.
        """
        solved, tolerance = np.flatnonzero(concentrated), accumulated_rounding(jacobian)
        response = jnp.where(dead[:, None], 0, self.response)
        explained = (response**2).sum(axis=1)
        undone = jnp.abs(diagonal(self.information)) < tolerance**2 * explained
        follows, variances = matmul(self.root, response.T), (self.root**2).sum(axis=1)
        undoes = follows**2 > tolerance**2 * variances[:, None] * explained[None, :]
        aliased = self.aliased | (undoes & undone[None, :]).any(axis=1)
        return (
            jacobian.at[solved].set(follows.at[:, solved].set(self.root)),
            dead | undone,
            jnp.zeros_like(dead).at[solved].set(aliased),
        )


def profile_of(
    measure: Callable[[Array], Expansion],
    jacobian: Float[Array, "p p"],
    concentrated: Bool[np.ndarray, " p"],
    found: Concentration,
    size: Scalar,
) -> Profile:
    """Expand a loss over `size` observations, which `measure` differentiates along given rows.

    The method knows the curvature in the coefficients, however many they are, so only the searched
    axes are differentiated. One pass is enough unless the coefficients explain nearly all of one.
    """
    solved, rows = np.flatnonzero(concentrated), np.flatnonzero(~concentrated)
    root, aliased = _covariance_root(found, size)
    zeros = jnp.zeros_like(jacobian[0])
    unit = jnp.diag(zeros.at[solved].set((root != 0).any(axis=0).astype(root.dtype)))
    response = jnp.zeros((len(zeros), len(solved)), root.dtype)
    blank = Profile(zeros, zeros, zeros, unit, zeros, response, root, aliased)
    if len(rows) == 0:
        return blank

    def one_pass(state: tuple[Profile, Array, Array]) -> tuple[Profile, Array, Array]:
        before, passes, _ = state
        directions = jacobian.T[rows].at[:, solved].set(matmul(before.response[rows], root.T))
        local = measure(directions)
        # Whatever the directions still share with the coefficients goes into a Schur complement.
        shared = matmul(local.products[:, solved], root)
        information = symmetrize(matmul(local.products, directions.T)) - matmul(shared, shared.T)
        response = before.response[rows] - shared
        after = blank._replace(
            natural_gradient=jnp.where(concentrated, 0, local.gradient),
            gradient=zeros.at[rows].set(matvec(directions, local.gradient)),
            slopes=zeros.at[rows].set(local.slopes),
            information=unit.at[np.ix_(rows, rows)].set(information),
            curvature=zeros.at[rows].set(diagonal(information) + (response**2).sum(axis=1)),
            response=blank.response.at[rows].set(response),
        )
        share = float(jnp.finfo(root.dtype).eps) ** 0.25
        cancels = jnp.abs(diagonal(information)) < share * (shared**2).sum(axis=1)
        return after, passes + 1, cancels.any() & (passes + 1 < _MOST_PASSES)

    start = (blank, jnp.int32(0), jnp.array(True))
    return lax.while_loop(lambda state: state[2], one_pass, start)[0]


def _covariance_root(
    found: Concentration, size: Scalar
) -> tuple[Float[Array, "k k"], Bool[Array, " k"]]:
    """A root of the coefficients' covariance, and which of them are collinear or have no effect."""
    information = jnp.where(found.aliased[:, None] | found.aliased[None, :], 0, found.information)
    curvature = analyse(information, jnp.zeros_like(found.values), size)
    return curvature.inverse_root(), curvature.loose
