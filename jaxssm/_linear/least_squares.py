"""Least squares for filtered regressors, which may be collinear or have vanished."""

import jax.numpy as jnp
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

    @one_at_a_time
    def solve(matrix: Float[Array, "n k+1"]) -> Float[Array, " k"]:
        triangle = jnp.linalg.qr(matrix, mode="r")
        left, singular, right = jnp.linalg.svd(triangle[:, :-1], full_matrices=False)
        inverse = reciprocal_or_zero(singular, singular > tolerance)
        return matvec(right.T, inverse * vecmat(triangle[:, -1], left))

    matrix = jnp.column_stack([columns * scale[None, :], target])
    return solve(jnp.nan_to_num(matrix, posinf=0, neginf=0)) * scale, absorbed
