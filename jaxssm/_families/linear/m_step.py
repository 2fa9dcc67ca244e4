"""The M-step in closed form, for an equation whose matrices are the model's own parameters.

It regresses the left side on the state and a constant, with the smoother's moments in the place of
sample moments. The regression is of the present errors, so it gives the change in each coefficient.
"""

from operator import attrgetter
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxssm._numerics.linalg import ldl, matmul, matvec, reciprocal_or_zero, symmetrize
from jaxssm._parameters.layout import Layout

from .kernels.equations import Equation, Statistics, among, mean_squares
from .protocol import EquationFields


class Sample(NamedTuple):
    """The moments of an equation at N steps, of one unit or of all. The names are `Equation`'s.

    Attributes:
        state: the mean of the state on the right side.
    """

    residual: Float[Array, "N n"]
    loading: Float[Array, "N n m"]
    cov: Float[Array, "N m m"]
    present: Bool[Array, "N n"]
    state: Float[Array, "N d"]

    @staticmethod
    def of(equation: Equation, stats: Statistics, state: Float[Array, "T d"]) -> "Sample":
        """The sample of one unit."""
        loading = jnp.broadcast_to(equation.loading, (*stats.present.shape, stats.cov.shape[-1]))
        return Sample(equation.residual, loading, stats.cov, stats.present, state)


def regress(model: Any, free: Layout, fields: EquationFields, sample: Sample, gaps: bool) -> Any:
    """`model` with the `free` entries of these `fields` at their best, or `None` if that is hard.

    If the noise is correlated and rows may have `gaps`, the missing values count as hidden data
    too. That step raises Q without maximising it, and has the same fixed points.
    """
    given: list[Any] = [name and attrgetter(name)(model) for name in fields]
    matrix, offset, noise = given
    (n, d), masks = (sample.residual.shape[1], sample.state.shape[1]), _masks(free)
    moves = np.zeros((n, d + 1), bool)
    if fields.matrix in masks:
        moves[:, : matrix.size // n] = masks[fields.matrix].reshape(n, -1)
    if fields.offset in masks:
        moves[:, d] = masks[fields.offset].ravel()
    # A shared offset, noise that varies, or unequal rows with correlated noise would need GLS.
    shares_offset = fields.offset in masks and offset.size < n
    if shares_offset or noise.ndim > 2 or (noise.ndim == 2 and (moves != moves[0]).any()):
        return None
    unexplained = jnp.zeros((n, n), noise.dtype)
    if noise.ndim == 2 and gaps:
        sample, unexplained = _with_gaps_filled(sample, noise)
    change = _coefficients(sample, moves) if moves.any() else jnp.zeros(moves.shape, noise.dtype)
    new: dict[Any, Array] = {fields.noise: _noise(_after(sample, change), noise, unexplained)}
    if fields.matrix in masks:
        new[fields.matrix] = matrix + change[:, : matrix.size // n].reshape(matrix.shape)
    if fields.offset in masks:
        new[fields.offset] = offset + change[:, d].reshape(offset.shape)
    best = eqx.tree_at(lambda x: [attrgetter(name)(x) for name in new], model, new.values())
    return free.assign(model, free.values(best))


def _masks(layout: Layout) -> dict[str | None, Bool[np.ndarray, "..."]]:
    """The entries of each field that are coordinates."""
    return {
        b.path: np.isin(np.arange(b.free.size), b.index).reshape(b.shape) for b in layout.blocks
    }


def _einsum(subscripts: str, *arrays: Array) -> Array:
    return jnp.einsum(subscripts, *arrays, precision="highest")


def _pseudo_inverse(cov: Float[Array, "n n"], entries: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """A generalised inverse among the `entries`, with zeros elsewhere."""
    _, variances, whitener = ldl(among(cov, entries))
    return matmul(whitener.T * reciprocal_or_zero(variances, variances > 0)[None], whitener)


def _with_gaps_filled(sample: Sample, noise: Float[Array, "n n"]) -> tuple[Sample, Array]:
    """The errors with their regressions in the gaps, and the variance that those leave, summed."""
    fill = jax.vmap(lambda seen: matmul(noise, _pseudo_inverse(noise, seen)))(sample.present)
    steps = sample.present.any(axis=1)
    weights = steps.astype(noise.dtype)
    filled = sample._replace(
        residual=_einsum("tij,tj->ti", fill, sample.residual),
        loading=_einsum("tij,tjm->tim", fill, sample.loading),
        present=jnp.broadcast_to(steps[:, None], sample.present.shape),
    )
    return filled, weights.sum() * noise - matmul(_einsum("t,tij->ij", weights, fill), noise)


def _coefficients(sample: Sample, moves: Bool[np.ndarray, "n k"]) -> Float[Array, "n k"]:
    """Regress each error on the regressors that it `moves`, over the steps where it is present."""
    weights, d = sample.present.astype(sample.state.dtype), sample.state.shape[1]
    # Where there is a constant the state is centred, since a high level would swamp its variance.
    centre = _einsum("tn,td->nd", weights, sample.state) / jnp.maximum(weights.sum(0), 1)[:, None]
    centre = jnp.where(moves[:, d:], centre, 0)
    mean = jnp.pad(
        sample.state[:, None] - centre[None], [(0, 0), (0, 0), (0, 1)], constant_values=1
    )
    cross = jnp.pad(sample.cov[:, :, -d:], [(0, 0), (0, 0), (0, 1)])
    squares = _einsum("tnj,tnk->njk", weights[..., None] * mean, mean)
    squares = squares.at[:, :d].add(_einsum("tn,tjk->njk", weights, cross[:, -d:]))
    products = _einsum("tn,tnk->nk", weights * sample.residual, mean)
    products += _einsum("tnm,tmk->nk", weights[..., None] * sample.loading, cross)
    change = jax.vmap(matvec)(jax.vmap(_pseudo_inverse)(squares, jnp.array(moves)), products)
    return change.at[:, d].add(-(change[:, :d] * centre).sum(axis=1))


def _after(sample: Sample, change: Float[Array, "n k"]) -> Sample:
    """The errors after this change in the coefficients."""
    slopes, others = change[:, :-1], sample.cov.shape[-1] - sample.state.shape[1]
    return sample._replace(
        residual=sample.residual - matmul(sample.state, slopes.T) - change[None, :, -1],
        loading=sample.loading - jnp.pad(slopes, [(0, 0), (others, 0)])[None],
    )


def _noise(sample: Sample, old: Float[Array, "..."], unexplained: Array) -> Float[Array, "..."]:
    """The mean square of the errors, as a matrix, a vector or one number like the `old` value."""
    residual, loading, cov, present, _ = sample
    residual, counts = jnp.where(present, residual, 0), present.sum(axis=0).astype(old.dtype)
    if old.ndim == 2:
        squares = _einsum("tim,tjm->ij", _einsum("tik,tkm->tim", loading, cov), loading)
        squares += matmul(residual.T, residual) + unexplained
        squares, counts = symmetrize(squares), counts[0]
    else:
        squares = jnp.where(present, mean_squares(Equation(residual, loading, old.ravel()), cov), 0)
        squares, counts = (squares.sum(0), counts) if old.ndim else (squares.sum(), counts.sum())
    return jnp.where(counts > 0, squares / counts, old)
