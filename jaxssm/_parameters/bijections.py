"""One-to-one maps from all real numbers to the inside of a constraint's set.

`fit` uses coordinates that fold back at each boundary (see `constraints.py`). A sampler needs a
one-to-one map, and a fixed step size needs one on which a step changes a scale by a factor. So
these use logarithms and logits. Each is cut off where floating point could no longer tell a value
from the boundary, so that every finite point gives valid values.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxssm._numerics.linalg import covariance_root, diagonal

from .constraints import AbstractConstraint, Covariance, Interval, Mask, Positive, Simplex, Value
from .lag_polynomials import LagPolynomial, from_partial, to_partial


class Bijection(NamedTuple):
    """A map and its inverse. Both keep the shape of the parameter, as a constraint's maps do.

    Attributes:
        constrain: the values at a point, given the values of any fixed entries.
        unconstrain: the point of some values. It is not finite on the boundary of the set.
        cut: brings a point that is too far out back to where the values are valid.
    """

    constrain: Callable[[Value, Value], Value]
    unconstrain: Callable[[Value], Value]
    cut: Callable[[Value], Value] | None = None


def _within(limit: float) -> Callable[[Value], Value]:
    return lambda point: jnp.clip(point, -limit, limit)


def _stationary_within(limit: float) -> Callable[[Value], Value]:
    """Bound the log of a process's standard deviation over that of its noise.

    That is the sum of log cosh z, so large partial autocorrelations must be cut off together.
    """

    def cut(point: Value) -> Value:
        point = jnp.clip(point, -2 * limit, 2 * limit)
        total = jnp.log(jnp.cosh(point)).sum()
        return jnp.where(total > limit, point * limit / jnp.maximum(total, limit), point)

    return cut


def bijection_of(constraint: AbstractConstraint, free: Mask, dtype: np.dtype) -> Bijection:
    """The map onto the set of `constraint`. A user's own constraint keeps its own maps."""
    precision = jnp.finfo(dtype)
    widest_logarithm, widest_logit = math.log(precision.max) - 2, -math.log(precision.eps) - 2
    match constraint:
        case Positive():
            return Bijection(lambda point, _: jnp.exp(point), jnp.log, _within(widest_logarithm))
        case Interval(low=low, high=high):
            return Bijection(
                lambda point, _: jnp.minimum(low + (high - low) * jax.nn.sigmoid(point), high),
                lambda value: jnp.log(value - low) - jnp.log(high - value),
                _within(widest_logit),
            )
        case Simplex():
            masks = (constraint.movable(free), constraint.coordinates(free, ""))
            return _log_odds(*masks, widest_logarithm / 2)
        case Covariance():
            return Bijection(
                _covariance, _covariance_point, _within((widest_logarithm - widest_logit) / 2)
            )
        case LagPolynomial(sign=sign):
            return Bijection(
                lambda point, _: sign * from_partial(jnp.tanh(point)),
                lambda value: jnp.arctanh(to_partial(sign * value, 1.0)),
                _stationary_within(widest_logit / 5),
            )
    return Bijection(
        lambda point, value: constraint.constrain(point, value, free),
        lambda value: constraint.unconstrain(value, free),
    )


def _log_odds(free: Mask, coordinates: Mask, limit: float) -> Bijection:
    """Probabilities by their log-odds against the last one that is free."""

    def constrain(point: Value, value: Value) -> Value:
        odds = jnp.where(free | ~free.any(axis=-1, keepdims=True), jnp.exp(point), 0)
        total = jnp.where(free, value, 0).sum(-1, keepdims=True)
        return total * odds / odds.sum(-1, keepdims=True)

    def unconstrain(value: Value) -> Value:
        last = jnp.where(free & ~coordinates, value, 0).sum(-1, keepdims=True)
        return jnp.log(jnp.where(coordinates, value, 1)) - jnp.log(jnp.where(coordinates, last, 1))

    return Bijection(constrain, unconstrain, _within(limit))


def _on_diagonal(matrices: Value) -> Mask:
    return np.broadcast_to(np.eye(matrices.shape[-1], dtype=bool), matrices.shape)


def _covariance(point: Value, _: Value) -> Value:
    """The diagonal of `point` holds log standard deviations, and the rest the correlations.

    Each row of the Cholesky factor has the direction of the sinh of that row of `point`, with a one
    on the diagonal. For two variables that is Fisher's z. A change of units shifts the diagonal.
    """
    rows = jnp.where(_on_diagonal(point), 1, jnp.sinh(jnp.tril(point)))
    lengths = jnp.exp(diagonal(point)) / jnp.linalg.norm(rows, axis=-1)
    factor = lengths[..., None] * rows
    return jnp.matmul(factor, factor.mT, precision="highest")


def _covariance_point(value: Value) -> Value:
    cholesky = jax.vmap(lambda matrix: covariance_root(matrix, pivot=False))
    factor = cholesky(value.reshape(-1, *value.shape[-2:])).reshape(value.shape)
    log_std = jnp.log(diagonal(value))[..., None] / 2
    return jnp.where(
        _on_diagonal(value), log_std, jnp.arcsinh(factor / diagonal(factor)[..., None])
    )
