"""The sets that parameters live in, and two systems of coordinates for each.

*Natural coordinates* are the values themselves, less those that others determine, such as the last
of some probabilities. Scores and standard errors are given in them.

*Unconstrained coordinates* are the optimiser's, and range over all real numbers. Their map to the
values folds back at each boundary: a variance is a square, and a probability a squared sine. A
maximum on a boundary is then an ordinary maximum, reached in a few steps, and a variance stuck near
zero is a saddle point, which the Hessian reveals. With logarithms both would be endless plateaus.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, ClassVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxssm._numerics.arrays import readable
from jaxssm._numerics.linalg import covariance_root, is_semidefinite, is_symmetric

Mask = Bool[np.ndarray, "..."]
Bounds = tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]
Value = Float[Array, "..."]
Readable = Float[Any, "..."]
"""A JAX array, or a NumPy array where values are checked before tracing."""


@dataclass_transform(frozen_default=True)
class AbstractConstraint:
    """The set of values of one array. By default it holds all finite values.

    A new constraint writes `requirements`, `constrain` and `unconstrain`, and is attached to a
    field by `declare`. Each subclass becomes a frozen dataclass, without a decorator. Its fields
    must be hashable, such as numbers and tuples, because they select a compiled program.

    Arrays keep the shape of the parameter throughout. `free` is a NumPy mask of the entries that
    `fixed=` does not hold.

    Attributes:
        elementwise: whether each entry is constrained by itself. Only then can `fixed=` hold part
            of the array, unless `coordinates` is written to allow that. The fixed entries of the
            `point` that `constrain` receives are zero.
    """

    elementwise: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)

    def requirements(self, value: Readable) -> Iterator[tuple[str, Any]]:
        """Pairs of words that complete "`name` must be ...", and whether the value is so."""
        value, xp = readable(value)
        yield "finite", xp.isfinite(value)

    def constrain(self, point: Value, value: Value, free: Mask) -> Value:
        """The values at an unconstrained `point`. `value` supplies the entries that are fixed."""
        return point

    def unconstrain(self, value: Value, free: Mask) -> Value:
        """An unconstrained point that `constrain` maps to `value`."""
        return value

    def for_shape(self, shape: tuple[int, ...]) -> "AbstractConstraint":
        """The constraint for this shape. If that is not allowed, raise ValueError("must ...")."""
        return self

    def bounds(self, shape: tuple[int, ...]) -> Bounds:
        """The least and the greatest value of each entry, when all the others are free.

        Transformed and profile intervals stay within them.
        """
        return np.full(shape, -np.inf), np.full(shape, np.inf)

    def coordinates(self, free: Mask, name: str) -> Mask:
        """Which free entries are natural coordinates. Raise if `name` cannot be fixed like this."""
        if not self.elementwise and free.any() != free.all():
            raise ValueError(f"`fixed` holds part of `{name}`, which can only be fixed whole.")
        return free

    def complete(self, value: Value, free: Mask) -> Value:
        """Recompute the free entries that the natural coordinates determine."""
        return value

    def scale_groups(self, shape: tuple[int, ...]) -> Int[np.ndarray, "..."]:
        """A label for each coordinate that is a scale, and -1 for the others.

        `fit` searches for the order of magnitude of the scales, and moves equal labels together.
        """
        return np.full(shape, -1)

    def boundary_groups(self, shape: tuple[int, ...]) -> Int[np.ndarray, "..."]:
        """A label for each entry. If one is at a bound, all with its label lose their errors."""
        return np.arange(np.prod(shape, dtype=int)).reshape(shape)

    def snap(self, value: Value, on_boundary: Bool[Array, "..."]) -> Value:
        """Move entries that have converged to a boundary exactly onto it, if that is allowed."""
        return value

    def _angles_to_unit_root(self, point: Value) -> Value | None:
        """For a lag polynomial, how far each unconstrained coordinate is from a unit root."""
        return None

    def _spread(self, nearby: Value, uniform: Value, free: Mask) -> Value:
        """An unconstrained point for one of several starts, from `uniform` numbers in (0, 1).

        A bounded set spreads it over its whole range. Any other keeps `nearby`, which lies around
        an earlier estimate, and so has the units of the data.
        """
        return nearby

    def _free_bounds(self, value: Readable, free: Mask) -> tuple[Any, Any]:
        """The `bounds` when the fixed entries keep their `value`, which may have batch axes."""
        return self.bounds(free.shape)


class Real(AbstractConstraint):
    """Any finite values."""

    elementwise = True


class Positive(AbstractConstraint):
    """Values above zero, or with `closed`, at least zero."""

    closed: bool = False
    elementwise = True

    def bounds(self, shape: tuple[int, ...]) -> Bounds:
        return np.zeros(shape), np.full(shape, np.inf)

    def requirements(self, value: Readable) -> Iterator[tuple[str, Any]]:
        yield from super().requirements(value)
        value, _ = readable(value)
        yield ("nonnegative", value >= 0) if self.closed else ("positive", value > 0)

    def unconstrain(self, value: Value, free: Mask) -> Value:
        return jnp.sqrt(value)

    def constrain(self, point: Value, value: Value, free: Mask) -> Value:
        return point**2

    def scale_groups(self, shape: tuple[int, ...]) -> Int[np.ndarray, "..."]:
        return self.boundary_groups(shape)

    def snap(self, value: Value, on_boundary: Bool[Array, "..."]) -> Value:
        return jnp.where(on_boundary, 0, value) if self.closed else value


class Interval(AbstractConstraint):
    """Values from `low` to `high`."""

    low: float
    high: float
    elementwise = True

    def bounds(self, shape: tuple[int, ...]) -> Bounds:
        return np.full(shape, self.low), np.full(shape, self.high)

    def requirements(self, value: Readable) -> Iterator[tuple[str, Any]]:
        value, _ = readable(value)
        yield f"between {self.low:g} and {self.high:g}", (value >= self.low) & (value <= self.high)

    def unconstrain(self, value: Value, free: Mask) -> Value:
        return _angle((value - self.low) / (self.high - self.low))

    def constrain(self, point: Value, value: Value, free: Mask) -> Value:
        inside = self.low + (self.high - self.low) * jnp.sin(point) ** 2
        return inside - jax.lax.stop_gradient(jnp.maximum(inside - self.high, 0))

    def _spread(self, nearby: Value, uniform: Value, free: Mask) -> Value:
        return _angle(uniform)


def _angle(fraction: Value) -> Value:
    return jnp.arcsin(jnp.sqrt(jnp.clip(fraction, 0, 1)))


class Simplex(AbstractConstraint):
    """Probabilities that sum to one along the last axis. The others determine the last free one.

    Their square roots lie on a sphere. The unconstrained coordinates are a direction and an angle
    on it, away from the point where the determined entry is one. So the map folds at every face,
    and no coordinate loses its effect at a corner, as it would in stick-breaking.
    """

    def bounds(self, shape: tuple[int, ...]) -> Bounds:
        return np.zeros(shape), np.ones(shape)

    def for_shape(self, shape: tuple[int, ...]) -> AbstractConstraint:
        if not shape:
            raise ValueError("must be a vector of probabilities, but is one number")
        return self

    def requirements(self, value: Readable) -> Iterator[tuple[str, Any]]:
        yield from Positive(closed=True).requirements(value)
        value, xp = readable(value)
        tolerance = np.sqrt(np.finfo(value.dtype).eps)
        yield "probabilities that sum to one", xp.abs(value.sum(-1) - 1) <= tolerance

    def movable(self, free: Mask) -> Mask:
        """The entries that share what the others leave."""
        return free

    def determined(self, free: Mask) -> Mask:
        """The entry of each row that is no coordinate."""
        free = self.movable(free)
        return free & (np.cumsum(free[..., ::-1], axis=-1)[..., ::-1] == 1)

    def coordinates(self, free: Mask, name: str) -> Mask:
        return self.movable(free) & ~self.determined(free)

    def complete(self, value: Value, free: Mask) -> Value:
        last = self.determined(free)
        rest = 1 - jnp.where(last, 0, value).sum(-1, keepdims=True)
        return jnp.where(last, rest - jax.lax.stop_gradient(jnp.minimum(rest, 0)), value)

    def unconstrain(self, value: Value, free: Mask) -> Value:
        masks = (self.coordinates(free, ""), self.determined(free))
        others, last = (jnp.where(x, value, 0).sum(-1, keepdims=True) for x in masks)
        angle = jnp.arctan2(jnp.sqrt(others), jnp.sqrt(last))
        return angle * jnp.sqrt(value / jnp.where(others > 0, others, 1))

    def constrain(self, point: Value, value: Value, free: Mask) -> Value:
        coordinates = self.coordinates(free, "")
        if coordinates.sum(-1).max() <= 1:
            return self._room(value, free) * jnp.sin(point) ** 2
        squares = jnp.where(coordinates, point, 0) ** 2
        return self._room(value, free) * squares * _squared_sinc(squares.sum(-1, keepdims=True))

    def _room(self, value: Value, free: Mask) -> Value:
        return jnp.where(self.movable(free), value, 0).sum(-1, keepdims=True)

    def _spread(self, nearby: Value, uniform: Value, free: Mask) -> Value:
        # Normalised exponential variables are uniform on the simplex. The last is no coordinate.
        return self.unconstrain(jnp.where(self.determined(free), 1, -jnp.log(uniform)), free)

    def _free_bounds(self, value: Readable, free: Mask) -> tuple[Any, Any]:
        value, xp = readable(value)
        movable = np.broadcast_to(self.movable(free), value.shape)
        return 0, xp.where(movable, value, 0).sum(-1, keepdims=True)


def _squared_sinc(square: Value) -> Value:
    """(sin x / x)² as a smooth function of x². Near zero it is the Taylor series."""
    is_small = square < 0.05
    large = jnp.where(is_small, 1, square)
    series = jnp.zeros_like(square)
    for k in range(8, 0, -1):
        series = 2 ** (2 * k - 1) / math.factorial(2 * k) - square * series
    return jnp.where(is_small, series, jnp.sin(jnp.sqrt(large)) ** 2 / large)


class Covariance(AbstractConstraint):
    """Positive semidefinite matrices in the last two axes, parametrised by Cholesky factors."""

    def bounds(self, shape: tuple[int, ...]) -> Bounds:
        lower, upper = super().bounds(shape)
        return np.where(np.eye(shape[-1], dtype=bool), 0, lower), upper

    def for_shape(self, shape: tuple[int, ...]) -> AbstractConstraint:
        if len(shape) < 2:
            return Positive(closed=True)
        if shape[-1] != shape[-2]:
            raise ValueError(f"must be a square matrix, but has shape {shape}")
        return self

    def requirements(self, value: Readable) -> Iterator[tuple[str, Any]]:
        yield from super().requirements(value)
        yield "symmetric", is_symmetric(value)
        yield "positive semidefinite, with no negative variance", is_semidefinite(value)

    def coordinates(self, free: Mask, name: str) -> Mask:
        if np.any(free.any(axis=(-2, -1)) != free.all(axis=(-2, -1))):
            raise ValueError(
                f"`fixed` holds part of the covariance `{name}`, which can only be fixed whole. "
                "For a diagonal covariance, give a vector of variances."
            )
        return np.tril(free)

    def complete(self, value: Value, free: Mask) -> Value:
        return jnp.where(free, jnp.tril(value) + jnp.tril(value, -1).mT, value)

    def unconstrain(self, value: Value, free: Mask) -> Value:
        cholesky = jax.vmap(lambda matrix: covariance_root(matrix, pivot=False))
        return cholesky(value.reshape(-1, *value.shape[-2:])).reshape(value.shape)

    def constrain(self, point: Value, value: Value, free: Mask) -> Value:
        factor = jnp.tril(point)
        return jnp.matmul(factor, factor.mT, precision="highest")

    def scale_groups(self, shape: tuple[int, ...]) -> Int[np.ndarray, "..."]:
        return super().boundary_groups(shape) // shape[-1]

    def boundary_groups(self, shape: tuple[int, ...]) -> Int[np.ndarray, "..."]:
        return super().boundary_groups(shape) // shape[-1] ** 2

    def snap(self, value: Value, on_boundary: Bool[Array, "..."]) -> Value:
        return jnp.where(on_boundary, 0, value) if value.shape[-1] == 1 else value


class Anything(AbstractConstraint):
    """No requirement at all, for constants."""

    def requirements(self, value: Readable) -> Iterator[tuple[str, Any]]:
        yield from ()
