"""Linear algebra for small matrices, which XLA fuses into the loop around it.

A library call inside a `lax.scan` costs more than the arithmetic of a small filter step, so no
traced code here uses LAPACK. Everything is differentiable at singular matrices too.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree, Scalar

from . import loops
from .arrays import readable

_LARGEST_FUSED_PRODUCT = 16**3
_LONGEST_UNROLLED_LOOP = 4


def matmul(a: Float[Array, "m n"], b: Float[Array, "n p"]) -> Float[Array, "m p"]:
    """`a @ b`: fused into its neighbours when small, and never in reduced precision."""
    if a.size * b.shape[1] <= _LARGEST_FUSED_PRODUCT:
        return (a.T[:, :, None] * b[:, None, :]).sum(0)
    return jnp.matmul(a, b, precision="highest")


def vecmat(x: Float[Array, " m"], a: Float[Array, "m n"]) -> Float[Array, " n"]:
    """`x @ a`."""
    return (x[:, None] * a).sum(0)


def matvec(a: Float[Array, "m n"], x: Float[Array, " n"]) -> Float[Array, " m"]:
    """`a @ x`."""
    return vecmat(x, a.T)


def dot(x: Float[Array, " n"], y: Float[Array, " n"]) -> Scalar:
    """`x @ y`."""
    return (x * y).sum()


def row_sums(a: Float[Array, "*rows n"]) -> Float[Array, "*rows"]:
    """`a.sum(-1)` for a large array, computed as a matrix product.

    On a CPU, XLA would fuse a preceding `exp` into a reduction, where it runs more slowly.
    """
    return jnp.matmul(a, jnp.ones(a.shape[-1], a.dtype), precision="highest")


def outer(x: Float[Array, " m"], y: Float[Array, " n"]) -> Float[Array, "m n"]:
    """`x yᵀ`."""
    return x[:, None] * y[None, :]


def sandwich(a: Float[Array, "m n"], symmetric: Float[Array, "n n"]) -> Float[Array, "m m"]:
    """`a @ symmetric @ a.T`."""
    return matmul(matmul(symmetric.T, a.T).T, a.T)


def symmetrize(a: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    """The symmetric part."""
    return (a + a.mT) / 2


def diagonal(a: Float[Array | np.ndarray, "*batch n n"]) -> Float[Array, "*batch n"]:
    """The diagonal, as a strided slice: `jnp.diagonal` gathers, which splits a fused loop."""
    size = a.shape[-1]
    flat = a.reshape(*a.shape[:-2], size * size)
    return lax.slice_in_dim(flat, 0, size * size, stride=size + 1, axis=-1)


def short_scan(step: Callable[[Any, Any], Any], carry: PyTree, items: PyTree) -> tuple[Any, Any]:
    """`lax.scan` over the entries of one time step, unrolled when they are few."""
    length = len(jax.tree.leaves(items)[0])
    return loops.scan(step, carry, items, unroll=length <= _LONGEST_UNROLLED_LOOP)


def rounding(like: Any) -> float:
    """A bound on the relative rounding error of a few operations, in the precision of `like`."""
    return 32 * float(jnp.finfo(like.dtype).eps)


def accumulated_rounding(like: Any) -> float:
    """The relative error that a long recursion may leave: the last third of the digits."""
    return float(jnp.finfo(like.dtype).eps) ** (2 / 3)


def flush(x: Float[Array, "*shape"], where: Bool[Array, "*#shape"]) -> Float[Array, "*shape"]:
    """Set `x` to exactly zero `where` it is only rounding error, and keep its derivatives."""
    return x - lax.stop_gradient(jnp.where(where, x, 0))


@jax.custom_jvp
def reciprocal(x: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """`1 / x`, whose derivatives never form 1 / x³: in float32 that is zero from x = 1e13."""
    return 1 / jnp.asarray(x)


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = reciprocal(primals[0])
    return inverse, -(tangents[0] * inverse) * inverse


def reciprocal_or_zero(
    x: Float[Array, "*shape"], where: Bool[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """`1 / x` where asked and zero elsewhere, with finite derivatives everywhere."""
    return reciprocal(jnp.where(where, x, jnp.inf))


def sqrt_or_zero(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root of what is positive and zero elsewhere, with finite derivatives."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def ldl(
    cov: Float[Array, "n n"], *, pivot: bool = True
) -> tuple[Float[Array, "n n"], Float[Array, " n"], Float[Array, "n n"]]:
    """The LDL decomposition of a positive semidefinite matrix: L, D and L⁻¹, with cov = L D Lᵀ.

    Pivoting on the largest variance keeps L bounded as `cov` nears singularity; L is then
    triangular only up to the order of its rows. D is exactly zero for dependent rows.
    """
    size = len(cov)
    negligible = rounding(cov) * diagonal(cov)
    eye = jnp.eye(size, dtype=cov.dtype)

    def eliminate(carry: tuple[Array, ...], position: Array) -> tuple[tuple[Array, ...], None]:
        rest, factor, inverse, remaining = carry
        variances = diagonal(rest)
        if pivot:
            position = jnp.argmax(jnp.where(remaining, variances, -jnp.inf))
        chosen = jnp.arange(size) == position
        remaining = remaining & ~chosen
        unit = chosen.astype(cov.dtype)
        row, variance = vecmat(unit, rest), dot(unit, variances)
        scale = reciprocal_or_zero(variance, variance > dot(unit, negligible))
        multipliers = jnp.where(remaining, row * scale, 0)
        rest = rest - outer(multipliers, row)
        inverse = inverse - outer(multipliers, vecmat(unit, inverse))
        return (rest, factor + outer(multipliers, unit), inverse, remaining), None

    start = (cov, eye, eye, jnp.ones(size, bool))
    (rest, factor, inverse, _), _ = short_scan(eliminate, start, jnp.arange(size - 1))
    variances = diagonal(rest)
    return factor, flush(variances, jnp.abs(variances) <= negligible), inverse


def solve_semidefinite(matrix: Float[Array, "n n"], right: Float[Array, "n k"]) -> Array:
    """Solve small normal equations without LAPACK, even if they are singular.

    Args:
        matrix: positive semidefinite, shape (n, n).
        right: the right-hand sides, shape (n, k).

    Returns:
        A solution, shape (n, k). An unknown that the others make redundant is zero.

    Examples:
        >>> gram = jax.numpy.array([[2.0, 0.0], [0.0, 0.0]])
        >>> ssm.extend.solve_semidefinite(gram, jax.numpy.array([[1.0], [0.0]])).tolist()
        [[0.5], [0.0]]
    """
    _, variances, whitener = ldl(matrix, pivot=False)
    scaled = reciprocal_or_zero(variances, variances > 0)[:, None] * matmul(whitener, right)
    return matmul(whitener.T, scaled)


@jax.custom_jvp
def invert(matrix: Float[ArrayLike, "n n"]) -> tuple[Float[Array, "n n"], Scalar]:
    """The inverse and the log of the absolute determinant, by Gauss-Jordan with row pivoting."""
    matrix = jnp.asarray(matrix)
    size = len(matrix)

    def eliminate(rows: Array, column: Array) -> tuple[Array, Scalar]:
        index = jnp.arange(size)
        pivot = jnp.argmax(jnp.where(index >= column, jnp.abs(rows[:, column]), -1))
        row = rows[pivot]
        rows = jnp.where(index[:, None] == pivot, rows[column][None], rows)
        scaled = row / row[column]
        eliminated = rows - outer(rows[:, column], scaled)
        return jnp.where(index[:, None] == column, scaled[None], eliminated), row[column]

    both = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    rows, pivots = short_scan(eliminate, both, jnp.arange(size))
    return rows[:, size:], jnp.log(jnp.abs(pivots)).sum()


@invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    inverse, log_determinant = invert(*primals)
    relative = matmul(inverse, tangents[0])
    return (inverse, log_determinant), (-matmul(relative, inverse), diagonal(relative).sum())


def covariance_root(cov: Float[Array, "n n"], *, pivot: bool = True) -> Float[Array, "n n"]:
    """A matrix R with `cov = R Rᵀ`; without pivoting, the Cholesky factor."""
    factor, variances, _ = ldl(cov, pivot=pivot)
    return factor * sqrt_or_zero(variances)[None, :]


def _standard_scale(cov: Any, xp: Any) -> Any:
    """The product of the standard deviations of each pair of variables."""
    std = xp.sqrt(xp.abs(diagonal(cov) if xp is jnp else np.diagonal(cov, 0, -2, -1)))
    return std[..., :, None] * std[..., None, :]


def is_symmetric(cov: Float[ArrayLike, "*batch n n"]) -> Bool[ArrayLike, ""]:
    """Whether each matrix is symmetric up to rounding, whatever the units of its rows."""
    values, xp = readable(cov)
    scale = xp.maximum(_standard_scale(values, xp), xp.abs(values))
    return xp.all(xp.abs(values - values.mT) <= accumulated_rounding(values) * scale)


def is_semidefinite(cov: Float[ArrayLike, "*batch n n"]) -> Bool[ArrayLike, ""]:
    """Whether each matrix is positive semidefinite up to rounding, whatever the units."""
    values, xp = readable(cov)
    scale = _standard_scale(values, xp)
    size, slack = values.shape[-1], accumulated_rounding(values)
    correlation = (values / xp.where(scale > 0, scale, 1)).reshape(-1, size, size)
    if xp is np:
        margins = np.linalg.eigvalsh(np.nan_to_num(correlation)) + slack
    else:
        shifted = lax.stop_gradient(correlation) + slack * jnp.eye(size, dtype=values.dtype)[None]
        margins = jax.vmap(lambda matrix: ldl(matrix, pivot=False)[1])(shifted)
    return xp.all(margins > 0) & xp.all((scale > 0) | (values == 0))
