"""The three equations of a linear model, as errors whose moments the smoother gives.

Each equation (start, transition, observation) says that an error e = residual + loading · (z - E z)
is Gaussian noise, for some hidden vector z. The last entries of z are the state on the equation's
right side. If the noise is singular, the density is that of the entries which determine the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jaxssm._core.distributions import LOG_2PI
from jaxssm._numerics.linalg import diagonal, ldl, reciprocal, sandwich, vecmat

from .diffuse_exact_initial import exact_product
from .initial import Belief
from .system import System


class Equation(NamedTuple):
    """One equation for one unit. `loading` and `noise` have the step axis only if they vary.

    `noise` is a vector of variances if it is known to be diagonal.
    """

    residual: Float[Array, "T n"]
    loading: Float[Array, "*T n m"]
    noise: Float[Array, "*T n n"] | Float[Array, " n"]


class Statistics(NamedTuple):
    """What Q needs of the smoother for one equation, besides the means.

    Attributes:
        cov: the smoothed covariance of the hidden vector z, or zero at a step without entries.
        present: the entries of the error that belong to the complete data.
        entries: the same, without the step axis if every step that has any entry has these.
        random: those of `entries` that the others do not determine.
    """

    cov: Float[Array, "T m m"]
    present: Bool[Array, "T n"]
    entries: Bool[Array, "*T n"]
    random: Bool[Array, "*T n"]

    @staticmethod
    def of(noise: Array, cov: Array, steps: Bool[Array, " T"], entries: Array) -> "Statistics":
        """The statistics of an equation that has these `entries` at these `steps`."""
        if noise.ndim == 1:
            random = entries & jnp.broadcast_to(noise > 0, entries.shape)
        else:
            random = per_step(lambda *x: ldl(among(*x))[1] > 0, (2, 1), noise, entries)
        present = steps[:, None] & jnp.atleast_2d(entries)
        return Statistics(jnp.where(steps[:, None, None], cov, 0), present, entries, random)


def equations_at(
    system: System, start: Belief, y: Float[Array, "T q"], mean: Float[Array, "T d"]
) -> tuple[Equation, ...]:
    """The equations of the start, the transitions and the observations, at the smoothed `mean`."""
    moves = system.at(slice(-1))

    def residual(value: Array, loading: Array, state: Array, offset: Array) -> Array:
        predicted = jnp.einsum("...nd,...d->...n", loading, state, precision="highest")
        return value - predicted - jnp.broadcast_to(offset, value.shape)

    eye = jnp.eye(mean.shape[1], dtype=mean.dtype)
    both = jnp.concatenate([jnp.broadcast_to(eye, moves.transition.shape), -moves.transition], -1)
    moved = residual(mean[1:], moves.transition, mean[:-1], moves.transition_offset)
    seen = residual(jnp.nan_to_num(y), system.observation, mean, system.observation_offset)
    return (
        Equation(mean[:1] - start.mean[None], eye, start.cov),
        Equation(moved, both, moves.transition_cov),
        Equation(seen, -system.observation, system.observation_cov),
    )


def per_step(function: Callable[..., Array], ranks: tuple[int, ...], *arrays: Array) -> Array:
    """Map `function` over the arrays that have a step axis beyond their own rank."""
    axes = tuple(0 if x.ndim > rank else None for x, rank in zip(arrays, ranks, strict=True))
    return (jax.vmap(function, axes) if 0 in axes else function)(*arrays)


def among(matrix: Float[Array, "n n"], entries: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """`matrix` with zeros outside the rows and columns of `entries`."""
    return jnp.where(entries[:, None] & entries[None, :], matrix, 0)


def mean_squares(equation: Equation, cov: Float[Array, "T m m"]) -> Float[Array, "T n"]:
    """E e² for each entry."""

    def variances(loading: Array, cov: Array) -> Array:
        return (jax.vmap(vecmat, (0, None))(loading, cov) * loading).sum(axis=1)

    return equation.residual**2 + per_step(variances, (2, 2), equation.loading, cov)


def expected_density(equation: Equation, stats: Statistics) -> Scalar:
    """The sum over steps of E log N(e; 0, noise)."""
    residual, loading, noise = equation
    counts = stats.present.any(axis=1).astype(residual.dtype)
    residual = jnp.where(stats.present, residual, 0)

    def total(count: Array, squares: Array, variances: Array) -> Array:
        return -(count * (LOG_2PI + jnp.log(variances)) + squares * reciprocal(variances)) / 2

    def density(
        residual: Array, loading: Array, noise: Array, cov: Array, random: Array, count: Array
    ) -> Scalar:
        squares = jnp.matmul(residual.T, residual, precision="highest") + sandwich(loading, cov)
        padded = among(noise, random) + jnp.diag(~random).astype(noise.dtype)
        _, variances, whitener = ldl(padded, pivot=False)
        squares = diagonal(sandwich(whitener, among(squares, random)))
        return jnp.where(random, total(count, squares, variances), 0).sum()

    if noise.ndim == 1:
        random = stats.present & jnp.atleast_2d(stats.random)
        squares = jnp.where(random, mean_squares(equation, stats.cov), 0).sum(axis=0)
        variances = jnp.where(random.any(axis=0), noise, 1)
        return total(random.sum(axis=0).astype(noise.dtype), squares, variances).sum()
    if loading.ndim == 2 and stats.random.ndim == 1:
        return density(residual, loading, noise, stats.cov.sum(0), stats.random, counts.sum())
    arrays = (residual[:, None], loading, noise, stats.cov, stats.random, counts)
    return per_step(density, (2, 2, 2, 2, 1, 0), *arrays).sum()


def keeps_support(equation: Equation, change: Equation, stats: Statistics) -> Bool[Array, ""]:
    """Whether `change` leaves alone every combination of the errors that has no noise.

    If it does not, the complete data are impossible under the changed parameters, and Q is -inf.
    """
    if equation.noise.ndim == 1:
        moves = (change.residual != 0) | jnp.atleast_2d((change.loading != 0).any(axis=-1))
        moves |= change.noise[None] != 0
        return ~jnp.any(moves & stats.present & (equation.noise[None] <= 0))

    def holds(noise: Array, entries: Array, *changes: Array) -> Bool[Array, ""]:
        _, variances, whitener = ldl(among(noise, entries))
        certain = jnp.where((entries & (variances <= 0))[:, None], whitener, 0)
        moves = jnp.column_stack([changes[0], changes[1], among(changes[2], entries)])
        return (exact_product(certain, moves) == 0).all()

    steps = stats.present.any(axis=1)
    if stats.entries.ndim == 1 and equation.noise.ndim == equation.loading.ndim == 2:
        residuals = jnp.where(stats.present, change.residual, 0).T
        return holds(equation.noise, stats.entries, residuals, *change[1:]) | ~steps.any()
    return (per_step(holds, (2, 1, 1, 2, 2), equation.noise, stats.entries, *change) | ~steps).all()
