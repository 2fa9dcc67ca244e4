"""Least squares for filtered regressors, which may be collinear or have vanished."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from .._core.linalg import accumulated_rounding, matvec, reciprocal_or_zero, vecmat
from .._core.platform import one_at_a_time


def least_squares(
    columns: Float[Array, "n k"], target: Float[Array, " n"], gross: Float[Array, "n k"]
) -> tuple[Float[Array, " k"], Bool[Array, " k"]]:
    """The shortest best coefficients, and which columns are no more than rounding error.

    A diffuse level absorbs a constant regressor, and leaves only residue of it. `gross` holds the
    columns before filtering, which tells that residue from a regressor in small units.
    """
    tolerance = accumulated_rounding(columns)
    net = jnp.linalg.norm(columns, axis=0)
    size = jnp.maximum(net, jnp.linalg.norm(gross, axis=0))
    absorbed = net <= tolerance * size
    scale = reciprocal_or_zero(size, ~absorbed)
    matrix = jnp.column_stack([columns * scale[None, :], target])
    solve = one_at_a_time(lambda matrix: _solve(matrix, tolerance))
    return solve(jnp.nan_to_num(matrix, posinf=0, neginf=0)) * scale, absorbed


def _solve(matrix: Float[Array, "n columns"], tolerance: float) -> Float[Array, " k"]:
    """Regress the last column on the others, whose norms are at most one.

    The normal equations are far cheaper than a factorisation of the columns. Refined once, they are
    as accurate, provided that their condition number costs under half the digits.
    """
    columns, target = matrix[:, :-1], matrix[:, -1]
    gram = jnp.matmul(columns.T, columns, precision="highest")
    inverse = cho_solve((jnp.linalg.cholesky(gram), True), jnp.eye(len(gram), dtype=gram.dtype))

    def by_normal_equations() -> Float[Array, " k"]:
        rough = matvec(inverse, vecmat(target, columns))
        return rough + matvec(inverse, vecmat(target - matvec(columns, rough), columns))

    def by_singular_values() -> Float[Array, " k"]:
        triangle = jnp.linalg.qr(matrix, mode="r")
        left, singular, right = jnp.linalg.svd(triangle[:, :-1], full_matrices=False)
        reciprocals = reciprocal_or_zero(singular, singular > tolerance)
        return matvec(right.T, reciprocals * vecmat(triangle[:, -1], left))

    # This bounds the condition number, and is NaN if the columns are collinear.
    condition = len(gram) * jnp.trace(inverse)
    safe = condition < jnp.finfo(gram.dtype).eps ** -0.5
    return lax.cond(safe, by_normal_equations, by_singular_values)
