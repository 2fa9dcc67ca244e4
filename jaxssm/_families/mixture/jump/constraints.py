"""The constraints on the parameters of a jump mixture, which depend on the jumps it allows."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxssm._numerics.arrays import readable
from jaxssm._parameters.constraints import Mask, Positive, Readable, Simplex, Value


def with_diagonal(rates: Float[Any, "M p p"]) -> Float[Any, "M p p"]:
    """The intensity (generator) matrices with these off-diagonal entries: each row sums to zero."""
    rates, xp = readable(rates)
    eye = np.eye(rates.shape[-1], dtype=bool)[None]
    return xp.where(eye, 0 - xp.where(eye, 0, rates).sum(axis=-1, keepdims=True), rates)


class Intensities(Positive):
    """The constraint on intensity matrices. Only the rates of the allowed jumps are estimated."""

    allowed: tuple = ()

    def for_shape(self, shape: tuple[int, ...]) -> "Intensities":
        if shape != np.shape(self.allowed):
            raise ValueError(f"must have shape {np.shape(self.allowed)}, but has shape {shape}")
        return self

    def requirements(self, value: Readable) -> Iterator[tuple[str, Any]]:
        value, xp = readable(value)
        eye = np.eye(value.shape[-1], dtype=bool)[None]
        yield "finite", xp.isfinite(value)
        yield "nonnegative off the diagonal", eye | (value >= 0)
        yield "zero where a jump is forbidden", eye | np.array(self.allowed) | (value == 0)

    def coordinates(self, free: Mask, name: str) -> Mask:
        return free & np.array(self.allowed)

    def complete(self, value: Value, free: Mask) -> Value:
        return jnp.asarray(with_diagonal(value))

    def snap(self, value: Value, on_boundary: Bool[Array, "..."]) -> Value:
        return jnp.where(on_boundary, 0, value)


class RegimeWeights(Simplex):
    """A row of probabilities for each start state. The rows of absorbing states have no effect."""

    transient: tuple[bool, ...] = ()

    def coordinates(self, free: Mask, name: str) -> Mask:
        return super().coordinates(free, name) & np.array(self.transient)[:, None]
