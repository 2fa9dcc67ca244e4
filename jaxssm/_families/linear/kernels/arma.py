"""The exact likelihood of an ARMA process without gaps, by a recursion that holds no matrix.

The covariance of the Kalman filter of a stationary model changes at each step by a matrix of rank
one. The Chandrasekhar recursions carry that change and the gain, in place of the covariance, so a
step costs as much as the model has lags. See Mélard (1984), "A fast algorithm for the exact
likelihood of autoregressive-moving average models".

The process is ar(L) w[t] = u[t], where u is a moving average. Polynomials are given by rising
powers, from a leading one, and may end in zeros.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxssm._core.distributions import LOG_2PI
from jaxssm._numerics import loops
from jaxssm._numerics.linalg import matvec, reciprocal

Polynomial = Float[Array, " n"]

# A series that is shorter than this many times the lags is not watched for a steady state.
_CYCLES_TO_SETTLE = 64


class Recursion(NamedTuple):
    """What passes from one step to the next, as one array, which XLA updates fastest.

    Attributes:
        rows: the predicted state, in Harvey's form; its covariance with the next prediction error,
            less the part of the autoregression; and the vector whose outer product is the next
            change in its covariance.
    """

    rows: Float[Array, "3 n"]

    @staticmethod
    def start(ar: Polynomial | None, autocovariances: Polynomial) -> "Recursion":
        """The recursion before any value, given the `autocovariances` of u from lag zero."""
        gain = change = autocovariances
        if ar is not None:
            numerator = _one_sided_spectrum(ar, autocovariances)
            gain, change = numerator + numerator[0] * ar, numerator - numerator[0] * ar
        return Recursion(jnp.stack([jnp.zeros_like(gain), gain, _shift(change)]))

    @property
    def variance(self) -> Scalar:
        """The variance of the next prediction error."""
        return self.rows[1, 0]

    def step(self, ar: Polynomial | None, value: Scalar) -> tuple["Recursion", Scalar]:
        """The recursion after the next `value`, and the log-density of that given the past."""
        state, gain, change = self.rows
        error, precision = value - state[0], reciprocal(gain[0])
        share, scaled = change[0] * precision, error * precision
        state = _next_state(state, gain * scaled, ar, value)
        rows = [state, gain - share * change, _shift(change - share * gain)]
        return Recursion(jnp.stack(rows)), -(LOG_2PI + jnp.log(gain[0]) + error * scaled) / 2


def log_densities(
    start: Recursion, ar: Polynomial | None, w: Float[Array, " T"]
) -> tuple[Recursion, Float[Array, " T"]]:
    """The recursion after all of `w`, and the log-density of each value given those before it."""
    step = jax.checkpoint(lambda now, value: now.step(ar, value), prevent_cse=False)
    return loops.scan(step, start, w)


def log_likelihood_until(
    start: Recursion, ar: Polynomial | None, w: Float[Array, " T"], count: Int[Array, ""]
) -> tuple[Recursion, Scalar]:
    """The log-likelihood of the first `count` values, at no cost for the rest, and the last gain.

    It can be differentiated in forward mode only. Once the gain has settled, only the state moves.
    """
    size, eps = start.rows.shape[1], float(jnp.finfo(w.dtype).eps)

    def value_at(index: Array) -> Scalar:
        return jax.lax.dynamic_index_in_dim(w, index, keepdims=False, allow_negative_indices=False)

    def unsettled(carry: tuple[Array, Recursion, Scalar]) -> Bool[Array, ""]:
        index, now, _ = carry
        # A change can be zero while its derivatives are not, but only in the first few cycles.
        changes = (index < 4 * size) | (jnp.abs(now.rows[2]).max() > eps**0.75 * now.variance)
        return (index < count) & (changes if may_settle else True)

    def step(carry: tuple[Array, Recursion, Scalar]) -> tuple[Array, Recursion, Scalar]:
        index, now, total = carry
        after, density = now.step(ar, value_at(index))
        return index + 1, after, total + density

    def steady_step(index: Array, carry: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
        (state, squares), value = carry, value_at(index)
        error = value - state[0]
        return _next_state(state, gain * error, ar, value), squares + error**2

    may_settle, zero = len(w) >= _CYCLES_TO_SETTLE * size, jnp.zeros_like(start.variance)
    done, end, total = loops.while_loop(unsettled, step, (jnp.int32(0), start, zero))
    if not may_settle:
        return end, total
    precision, rest = reciprocal(end.variance), (count - done).astype(w.dtype)
    gain = end.rows[1] * precision
    _, squares = loops.fori_loop(done, count, steady_step, (end.rows[0], zero))
    return end, total - (rest * (LOG_2PI + jnp.log(end.variance)) + squares * precision) / 2


def autocovariances_of(ma: Polynomial) -> Polynomial:
    """The autocovariances of ma(L) e, from lag zero, where e has unit variance."""
    return matvec(_hankel(ma), ma)


def _next_state(state: Array, correction: Array, ar: Polynomial | None, value: Scalar) -> Array:
    return _shift(state + correction if ar is None else state + correction - ar * value)


def _shift(x: Float[Array, " n"]) -> Float[Array, " n"]:
    return jnp.pad(x[1:], (0, 1))


def _one_sided_spectrum(ar: Polynomial, autocovariances: Polynomial) -> Polynomial:
    """The polynomial N for which N(z) / ar(z) = γ₀ / 2 + γ₁ z + γ₂ z² + ..., where γ is w's.

    It solves the Yule-Walker equations, which say that N(z) ar(1/z) + N(1/z) ar(z) has the
    `autocovariances` of u as its coefficients.
    """
    return jnp.linalg.solve(_hankel(ar) + _hankel(ar[::-1])[:, ::-1], autocovariances)


def _hankel(x: Polynomial) -> Float[Array, "n n"]:
    """The matrix of x[i + j], with zeros past the end.

    Rows that are one entry longer than a period each begin one entry later. Unlike indexing, that
    has a derivative which is quick to compile.
    """
    size = len(x)
    repeated = jnp.tile(jnp.pad(x, (0, size)), size + 1)[: size * (2 * size + 1)]
    return repeated.reshape(size, 2 * size + 1)[:, :size]
