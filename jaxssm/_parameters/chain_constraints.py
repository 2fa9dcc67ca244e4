"""Constraints on the matrices of Markov chains, in which some moves are forbidden for good."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxssm._data.conversion import as_float_array
from jaxssm._numerics.arrays import is_traced, readable
from jaxssm._numerics.jump_probabilities import at_horizons

from .constraints import AbstractConstraint, Mask, Positive, Readable, Simplex, Value


class SparseSimplex(Simplex):
    """Probabilities that sum to one along the last axis, of which some are zero for good.

    Args:
        allowed: which entries may be positive, as nested tuples in the shape of the parameter. In a
            square matrix the others determine the diagonal, and otherwise the last entry.

    Examples:
        >>> class Model(eqx.Module):
        ...     law: jax.Array = ssm.extend.declare(ssm.extend.SparseSimplex((True, False, True)))
        >>> ssm.parameter_names(Model([0.5, 0.0, 0.5]))
        ('law[0]',)
    """

    allowed: tuple

    def for_shape(self, shape: tuple[int, ...]) -> AbstractConstraint:
        return _checked_shape(self, self.allowed, shape)

    def requirements(self, value: Readable) -> Iterator[tuple[str, Any]]:
        yield from super().requirements(value)
        yield "zero where it was zero at first", np.array(self.allowed) | (readable(value)[0] == 0)

    def movable(self, free: Mask) -> Mask:
        return free & np.array(self.allowed)

    def determined(self, free: Mask) -> Mask:
        last = super().determined(free)
        if free.shape != 2 * free.shape[-1:]:
            return last
        diagonal = self.movable(free) & np.eye(len(free), dtype=bool)
        return np.where(diagonal.any(axis=1, keepdims=True), diagonal, last)


class Intensities(Positive):
    """Intensity (generator) matrices in the last two axes, whose rows sum to zero.

    Args:
        closed: whether an allowed rate may be zero.
        allowed: which jumps may happen, as nested tuples in the shape of the parameter. Only their
            rates are estimated.

    Examples:
        >>> one_way = ssm.extend.Intensities(True, ((False, True), (False, False)))
        >>> class Model(eqx.Module):
        ...     rates: jax.Array = ssm.extend.declare(one_way)
        >>> ssm.parameter_names(Model([[-1.0, 1.0], [0.0, 0.0]]))
        ('rates[0,1]',)
    """

    allowed: tuple = ()

    @staticmethod
    def with_diagonal(rates: Float[Any, "*batch p p"]) -> Float[Any, "*batch p p"]:
        """Fill in the diagonal.

        Args:
            rates: matrices whose diagonals may hold anything.

        Returns:
            The intensity matrices with the same entries off the diagonal.
        """
        rates, xp = readable(rates)
        eye = np.broadcast_to(np.eye(rates.shape[-1], dtype=bool), rates.shape)
        return xp.where(eye, 0 - xp.where(eye, 0, rates).sum(axis=-1, keepdims=True), rates)

    @staticmethod
    def checked(rates: Float[Any, "*batch p p"]) -> Float[Any, "*batch p p"]:
        """`with_diagonal` for a constructor, which refuses a diagonal that contradicts its row.

        Args:
            rates: matrices whose diagonals are zero, or make their rows sum to zero.

        Returns:
            The intensity matrices.
        """
        full = Intensities.with_diagonal(rates)
        if not is_traced(rates):
            wrong = (np.abs(rates - full) > 1e-3 * np.abs(full)) & (rates != 0)
            if wrong.any():
                *batch, row, _ = np.argwhere(wrong)[0]
                name = "rates" + "".join(f"[{i}]" for i in batch)
                raise ValueError(
                    f"Row {row} of `{name}` must sum to zero, or have zero on the diagonal, but is "
                    f"{rates[(*batch, row)]}. Is it transposed?"
                )
        return full

    @staticmethod
    def exponential(rates: Float[Any, "p p"], horizon: Any) -> Float[Array, "*horizons p p"]:
        """The transition probabilities of a Markov jump process.

        Args:
            rates: its intensity matrix.
            horizon: a time, or an array of them, which gives the leading axes.

        Returns:
            exp(rates × horizon), of shape (*horizon.shape, p, p).
        """
        horizon = as_float_array(horizon, "horizon")
        if not is_traced(horizon) and not np.all(np.isfinite(horizon) & (np.asarray(horizon) >= 0)):
            raise ValueError("`horizon` must be finite and not negative.")
        return at_horizons(rates, horizon)

    def for_shape(self, shape: tuple[int, ...]) -> AbstractConstraint:
        return _checked_shape(self, self.allowed, shape)

    def requirements(self, value: Readable) -> Iterator[tuple[str, Any]]:
        value, xp = readable(value)
        eye = np.broadcast_to(np.eye(value.shape[-1], dtype=bool), value.shape)
        yield "finite", xp.isfinite(value)
        yield "nonnegative off the diagonal", eye | (value >= 0)
        yield "zero where a jump is forbidden", eye | np.array(self.allowed) | (value == 0)

    def coordinates(self, free: Mask, name: str) -> Mask:
        return free & np.array(self.allowed)

    def complete(self, value: Value, free: Mask) -> Value:
        return jnp.asarray(self.with_diagonal(value))

    def snap(self, value: Value, on_boundary: Bool[Array, "..."]) -> Value:
        return jnp.where(on_boundary, 0, value)


def _checked_shape(
    constraint: AbstractConstraint, mask: tuple, shape: tuple[int, ...]
) -> AbstractConstraint:
    if shape != np.shape(mask):
        raise ValueError(f"must have shape {np.shape(mask)}, but has shape {shape}")
    return constraint
