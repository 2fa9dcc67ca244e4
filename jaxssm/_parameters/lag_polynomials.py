"""Lag polynomials, and the constraint that keeps their roots outside the unit circle."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxssm._data.conversion import Values, as_float_array
from jaxssm._numerics import loops

from .constraints import AbstractConstraint, Bounds, Mask, Value
from .fields import declare

Coefficients = Float[Array, " p"]

# A fit differentiates `from_partial` in many places, and a short loop is slow to compile.
_LONGEST_UNROLLED = 5
# Starts have partial autocorrelations of up to the sine of this, which is 0.96.
_WIDEST_ANGLE = 1.3


def _mirrored(coefficients: Coefficients, order: Array) -> Coefficients:
    """The first `order` coefficients in reverse, followed by zeros."""
    index = order - 1 - jnp.arange(len(coefficients))
    return jnp.where(index >= 0, coefficients[index], 0)


def from_partial(partial: Coefficients) -> Coefficients:
    """Autoregressive coefficients from partial autocorrelations, by the Levinson recursion."""

    if len(partial) <= _LONGEST_UNROLLED:
        found = partial[:1]
        for order in range(1, len(partial)):
            last = partial[order : order + 1]
            found = jnp.concatenate([found - last * found[::-1], last])
        return found

    def step(so_far: Coefficients, order: Array) -> tuple[Coefficients, None]:
        return (so_far - partial[order] * _mirrored(so_far, order)).at[order].set(
            partial[order]
        ), None

    return loops.scan(step, jnp.zeros_like(partial), jnp.arange(len(partial)))[0]


def to_partial(coefficients: Coefficients, limit: float) -> Coefficients:
    """The inverse of `from_partial`, cut off at ±`limit` if the process is not stationary."""

    def step(so_far: Coefficients, order: Array) -> tuple[Coefficients, Array]:
        last = jnp.clip(so_far[order], -limit, limit)
        return (so_far + last * _mirrored(so_far, order)) / (1 - last**2), last

    return loops.scan(step, coefficients, jnp.arange(len(coefficients)), reverse=True)[1]


class LagPolynomial(AbstractConstraint):
    """The coefficients c of 1 - sign · (c₁L + c₂L² + ...), with no root inside the unit circle.

    The sine of each unconstrained coordinate is a partial autocorrelation, as in Barndorff-Nielsen
    and Schou (1973), "On the parametrization of autoregressive models by partial autocorrelations".
    Given values need only be finite, so a likelihood can be evaluated outside that set.
    """

    sign: int

    def for_shape(self, shape: tuple[int, ...]) -> AbstractConstraint:
        if len(shape) != 1 or shape == (0,):
            raise ValueError(f"must be a vector with an entry for each lag, but has shape {shape}")
        return self

    def bounds(self, shape: tuple[int, ...]) -> Bounds:
        # A coefficient is linear in each partial autocorrelation, so it is extreme where all of
        # them are ±1. The polynomial is then (1 - L)ʲ (1 + L)ᵖ⁻ʲ for some j.
        (order,) = shape
        corners = [np.poly([1.0] * j + [-1.0] * (order - j))[1:] for j in range(order + 1)]
        coefficients = -self.sign * np.array(corners)
        return coefficients.min(axis=0), coefficients.max(axis=0)

    def unconstrain(self, value: Value, free: Mask) -> Value:
        return jnp.arcsin(to_partial(self.sign * value, 1 - float(jnp.finfo(value.dtype).eps)))

    def constrain(self, point: Value, value: Value, free: Mask) -> Value:
        return self.sign * from_partial(jnp.sin(point))

    def boundary_groups(self, shape: tuple[int, ...]) -> Int[np.ndarray, "..."]:
        return np.zeros(shape, int)

    def _angles_to_unit_root(self, point: Value) -> Value:
        return jnp.abs(jnp.cos(point))

    def _spread(self, nearby: Value, uniform: Value, free: Mask) -> Value:
        # Partial autocorrelations near ±1 are more likely, since many further maxima lie there.
        return _WIDEST_ANGLE * (2 * uniform - 1)


def autoregressive(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare the coefficients of x[t] = c₁x[t-1] + c₂x[t-2] + ..., which `fit` keeps stationary.

    Args:
        default: the vector to use if none is given.

    Returns:
        A field of a model. `fixed=` can hold it only as a whole.

    Examples:
        >>> class AR2(ssm.AbstractLinearGaussian):
        ...     ar: jax.Array = ssm.extend.autoregressive(default=[0.5, 0.2])
        ...
        ...     def system(self):
        ...         return ssm.LinearGaussian(
        ...             transition=[self.ar, [1.0, 0.0]], transition_cov=[1.0, 0.0],
        ...             observation=[1.0, 0.0], observation_cov=0.0, initial=ssm.Stationary(),
        ...         )
        >>> ssm.parameter_names(AR2())
        ('ar[0]', 'ar[1]')
    """
    return declare(LagPolynomial(1), default=default)


def moving_average(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare the coefficients of e[t] + c₁e[t-1] + c₂e[t-2] + ..., which `fit` keeps invertible.

    Args:
        default: the vector to use if none is given.

    Returns:
        A field of a model. `fixed=` can hold it only as a whole.

    Examples:
        >>> class Filter(eqx.Module):
        ...     ma: jax.Array = ssm.extend.moving_average(default=[0.4])
        >>> ssm.parameter_names(Filter())
        ('ma[0]',)
    """
    return declare(LagPolynomial(-1), default=default)


def coefficients_of(values: Values, order: int, name: str) -> Any:
    """`order` coefficients, zero unless they are given; `None` for an order of zero."""
    array = as_float_array(np.zeros(order) if values is None else values, name)
    if array.ndim > 1 or array.size != order:
        raise ValueError(f"`{name}` must hold {order} coefficient(s), but has shape {array.shape}.")
    return array.reshape(order) if order else None


def polynomial(coefficients: Coefficients | None, sign: int, period: int, dtype: Any) -> Array:
    """1 - sign · (c₁L^period + c₂L^(2 period) + ...), by rising powers."""
    if coefficients is None:
        return jnp.ones(1, dtype)
    ones = jnp.zeros(len(coefficients) * period + 1, dtype).at[0].set(1)
    return ones.at[period::period].set(-sign * coefficients)


def times(a: Array, b: Array) -> Array:
    """The product of two polynomials."""
    return jnp.convolve(a, b, precision="highest")
