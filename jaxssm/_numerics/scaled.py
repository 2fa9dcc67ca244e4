"""Nonnegative numbers that cannot underflow, because each carries an exponent of its own.

A filter with one scale for all states loses a state for good once it is 1e-308 times as probable as
another. If no transition leads back to that state, later data that favour it are then misjudged.
Logarithms are safe, but cost an `exp` for each pair of states, and have no derivative at a
probability of zero. Powers of two are exact, and cost a few operations on bits.

Splitting a number into a value and an exponent is a discontinuous step. XLA may compute the number
twice, once for each part, and round it differently, which would lose a factor of two. So a
recursion should split only what its loop has stored, and the splits avoid round numbers.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

Numbers = Float[Array, "..."]

LOG_2 = math.log(2)
# The exponent of exp(-inf). It is below any other, and a long sum of them is still finite.
_LOWEST = -1e30
# An exponent steps up where a number is this far short of a power of two.
_OFFSET = 1 / math.pi


def _integer_type(like: Array) -> np.dtype:
    return np.dtype(f"int{8 * like.dtype.itemsize}")


def _power_of_two(exponent: Numbers) -> Numbers:
    """2 to a whole power, or zero if that underflows. It is written straight into the bits."""
    info = jnp.finfo(exponent.dtype)
    bias = int(info.maxexp) - 1
    biased = jnp.clip(exponent + bias, 0, 2 * bias).astype(_integer_type(exponent))
    return lax.bitcast_convert_type(biased << int(info.nmant), exponent.dtype)


def _exponent_of(positive: Numbers) -> Numbers:
    """The whole part of the logarithm to base 2, read from the bits."""
    info = jnp.finfo(positive.dtype)
    bits = lax.bitcast_convert_type(positive, _integer_type(positive))
    return ((bits >> int(info.nmant)) - (int(info.maxexp) - 1)).astype(positive.dtype)


def _factor(exponent: Numbers) -> Numbers:
    """A power of two that is cut off. Only the derivative of a zero is ever so large."""
    return _power_of_two(jnp.minimum(exponent, int(jnp.finfo(exponent.dtype).maxexp) // 4))


class Scaled(NamedTuple):
    """The numbers `value * 2**exponent`. Only `value` has a derivative.

    Attributes:
        size: `value` where that is positive. For a zero it is what the number would have been, had
            its zero factors been ones. That keeps the derivative of the zero in range.
    """

    value: Numbers
    size: Numbers
    exponent: Numbers

    @staticmethod
    def of(numbers: Numbers) -> "Scaled":
        """Ordinary nonnegative numbers. They are not normalised."""
        size = lax.stop_gradient(jnp.where(numbers > 0, numbers, 1))
        return Scaled(numbers, size, jnp.zeros_like(size))

    @staticmethod
    def exp(logs: Numbers) -> "Scaled":
        """The exponential of `logs`, which may be -inf."""
        zero = logs == -jnp.inf
        binary = jnp.where(zero, 0, logs) / LOG_2
        whole = jnp.floor(lax.stop_gradient(binary) + _OFFSET)
        # For a huge logarithm, a fused multiply-add can leave a remainder far from [0, 1].
        rest = binary - whole
        value = jnp.exp((rest - lax.stop_gradient(jnp.where(abs(rest) > 2, rest, 0))) * LOG_2)
        exponent = jnp.where(zero, _LOWEST, whole)
        return Scaled(jnp.where(zero, 0, value), lax.stop_gradient(value), exponent)

    def normalised(self) -> "Scaled":
        """The same numbers, with sizes near one."""
        shift = _exponent_of(self.size * 2**_OFFSET)
        factor = _power_of_two(-shift)
        return Scaled(self.value * factor, self.size * factor, self.exponent + shift)

    def times(self, other: "Scaled") -> "Scaled":
        """The product, entry by entry."""
        value, size = self.value * other.value, self.size * other.size
        return Scaled(value, size, self.exponent + other.exponent)

    def sum(self, axis: int) -> "Scaled":
        """The sum along one axis. It is not normalised."""
        counted, peak = self._peak(axis)
        factors = _factor(self.exponent - peak)
        size = jnp.where(counted, self.size * factors, 0).sum(axis)
        return Scaled((self.value * factors).sum(axis), size, peak.squeeze(axis))

    def shifted(self, axis: int | tuple[int, ...] = -1) -> tuple["Scaled", Numbers]:
        """The numbers, divided so that the largest along `axis` is about one; and that exponent."""
        numbers = self.normalised()
        _, peak = numbers._peak(axis)
        return numbers._replace(exponent=numbers.exponent - peak), peak.squeeze(axis)

    def plain(self) -> Numbers:
        """As ordinary numbers, in which the smallest underflow. None may be far above one."""
        return self.value * _factor(self.exponent)

    def shares(self) -> Numbers:
        """Each of some `shifted` numbers over their sum, or zero if that is zero."""
        numbers = self.plain()
        total = numbers.sum(axis=-1, keepdims=True)
        return numbers / jnp.where(total == 0, 1, total)

    def log(self) -> Numbers:
        """The natural logarithm."""
        zero = self.value == 0
        logs = jnp.log(jnp.where(zero, 1, self.value)) + self.exponent * LOG_2
        return jnp.where(zero, -jnp.inf, logs)

    def _peak(self, axis: int | tuple[int, ...]) -> tuple[Bool[Array, "..."], Numbers]:
        """Which numbers set the scale along `axis`, and their largest exponent."""
        positive = self.value > 0
        counted = positive | ~positive.any(axis, keepdims=True)
        return counted, jnp.where(counted, self.exponent, -jnp.inf).max(axis, keepdims=True)
