"""Least squares for filtered regressors, which may be collinear or have vanished.

It solves the normal equations with one step of iterative refinement, or uses the singular value
decomposition if they are ill conditioned.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Scalar

from . import loops
from .arrays import select
from .linalg import accumulated_rounding, matvec, outer, reciprocal_or_zero, vecmat
from .platform import anywhere, one_at_a_time


class Concentration(NamedTuple):
    """The estimates of the parameters that a method concentrates (profiles) out of a likelihood.

    They are the best values of those k parameters, given all the others.
    `AbstractProfiling.concentrate` returns them.

    Attributes:
        values: the estimates in their natural units, shape (k,).
        aliased: which of them the data say nothing about, shape (k,).
        information: their own block of the observed information, shape (k, k); or their posterior
            precision, if the likelihood has integrated them out.
        cov_root: optionally, a square root of the inverse of `information`, shape (k, k), if the
            method can compute one more accurately than by inverting it. It has a zero column for
            each direction that the data leave undetermined, and `aliased` then marks every
            parameter that such a direction moves.
        magnitude: optionally, the size of their effects on the data before these cancel, in
            standard deviations of the noise. It sets the rounding error of the likelihood.

    Examples:
        >>> import numpy as np
        >>> y = np.array([1.0, 2.0, 6.0])  # A common mean, with noise of unit variance.
        >>> mean = ssm.extend.Concentration(y.mean()[None], np.array([False]), np.array([[3.0]]))
        >>> mean.values.tolist()
        [3.0]
    """

    values: Float[Array, " k"]
    aliased: Bool[Array, " k"]
    information: Float[Array, "k k"]
    cov_root: Float[Array, "k k"] | None = None
    magnitude: Scalar | None = None


_Solution = tuple[Float[Array, " k"], Float[Array, "k k"], Bool[Array, " k"]]
"""Coefficients, a root of their covariance, and which of them are collinear."""


def least_squares(
    columns: Float[Array, "n k"], target: Float[Array, " n"], unfiltered: Float[Array, "n k"]
) -> Concentration:
    """The minimum-norm least-squares coefficients and their covariance, for unit noise variance.

    A diffuse level absorbs a constant regressor, of which filtering then leaves only rounding
    error. Comparing `columns` with the `unfiltered` regressors tells that from a regressor in small
    units.
    """
    tolerance = accumulated_rounding(columns)
    norms = jnp.linalg.norm(columns, axis=0)
    size = jnp.maximum(norms, jnp.linalg.norm(unfiltered, axis=0))
    absorbed = norms <= tolerance * size
    scale = reciprocal_or_zero(size, ~absorbed)
    matrix = jnp.column_stack([columns * scale[None, :], target])
    solve = one_at_a_time(lambda matrix: _solve(matrix, tolerance))
    (values, root, collinear), gram = solve(jnp.nan_to_num(matrix, posinf=0, neginf=0))
    coefficients, aliased = values * scale, absorbed | collinear
    information, cov_root = gram * outer(size, size), scale[:, None] * root
    return Concentration(coefficients, aliased, information, cov_root, jnp.linalg.norm(values))


def _solve(
    matrix: Float[Array, "n columns"], tolerance: float
) -> tuple[_Solution, Float[Array, "k k"]]:
    """Regress the last column on the others, of norm at most one, and give their Gram matrix.

    The normal equations are far cheaper than a factorisation of the columns. After one step of
    iterative refinement they are as accurate, provided that their condition number costs under half
    the digits.
    """
    columns, target = matrix[:, :-1], matrix[:, -1]
    gram = jnp.matmul(columns.T, columns, precision="highest")
    eye = jnp.eye(len(gram), dtype=gram.dtype)
    root = solve_triangular(jnp.linalg.cholesky(gram), eye, lower=True).T

    def by_normal_equations() -> _Solution:
        def regress(y: Float[Array, " n"]) -> Float[Array, " k"]:
            return matvec(root, vecmat(vecmat(y, columns), root))

        first_pass = regress(target)
        return (
            first_pass + regress(target - matvec(columns, first_pass)),
            root,
            jnp.zeros(len(eye), bool),
        )

    def by_svd() -> _Solution:
        triangle = jnp.linalg.qr(matrix, mode="r")
        triangle = jnp.pad(triangle, [(0, len(eye) + 1 - len(triangle)), (0, 0)])
        left, singular, right = jnp.linalg.svd(triangle[:, :-1], full_matrices=False)
        kept = singular > tolerance
        root = right.T * reciprocal_or_zero(singular, kept)[None, :]
        # Rounding gives a column a false share of the null space, in proportion to its variance.
        shares = jnp.where(kept[:, None], 0, right**2).sum(axis=0)
        collinear = shares > tolerance**2 * (root**2).sum(axis=1)
        return matvec(root, vecmat(triangle[:, -1], left)), root, collinear

    # This bounds the condition number, and is NaN if the columns are collinear.
    condition = len(gram) * jnp.sum(root**2)
    safe = condition < jnp.finfo(gram.dtype).eps ** -0.5
    usual = by_normal_equations()
    return loops.cond(anywhere(~safe), lambda: select(safe, usual, by_svd()), lambda: usual), gram
