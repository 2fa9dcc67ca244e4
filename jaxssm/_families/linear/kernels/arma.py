"""The exact likelihood of an ARMA process without gaps, by a recursion that holds no matrix.

The covariance of the Kalman filter of a stationary model changes at each step by a matrix of rank
one. The Chandrasekhar recursions carry that change and the gain, in place of the covariance, so a
step costs as much as the model has lags. See Mélard (1984), "A fast algorithm for the exact
likelihood of autoregressive-moving average models".

The process is ar(L) w[t] = ma(L) e[t], and e has unit variance. Both polynomials are given by
rising powers, from a leading one, and may end in zeros.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxssm._numerics import loops
from jaxssm._numerics.linalg import matvec, reciprocal

Polynomial = Float[Array, " n"]


def arma_innovations(
    ar: Polynomial, ma: Polynomial, w: Float[Array, " T"]
) -> tuple[Float[Array, " T"], Float[Array, " T"]]:
    """The error in predicting each value of `w` from those before it, and its variance."""
    numerator = _one_sided_spectrum(ar, ma)

    def shift(x: Array) -> Array:
        return jnp.pad(x[1:], (0, 1))

    def step(carry: tuple[Array, ...], value: Array) -> tuple[tuple[Array, ...], tuple]:
        """`gain / variance` is the Kalman gain less the autoregression, in Harvey's state."""
        state, gain, change, variance = carry
        error, precision = value - state[0], reciprocal(variance)
        share = change[0] * precision
        state = shift(state) - ar[1:] * value + gain * (error * precision)
        gain, after = gain - share * shift(change), shift(change) - share * gain
        return (state, gain, after, variance - share * change[0]), (error, variance)

    own, tail = numerator[0] * ar[1:], numerator[1:]
    first = (jnp.zeros_like(tail), tail + own, tail - own, 2 * numerator[0])
    return loops.scan(jax.checkpoint(step, prevent_cse=False), first, w)[1]


def _one_sided_spectrum(ar: Polynomial, ma: Polynomial) -> Polynomial:
    """The polynomial N for which N(z) / ar(z) = γ₀ / 2 + γ₁ z + γ₂ z² + ..., the autocovariances.

    It solves the Yule-Walker equations in the form N(z) ar(1/z) + N(1/z) ar(z) = ma(z) ma(1/z).
    """
    system = _hankel(ar) + _hankel(ar[::-1])[:, ::-1]
    return jnp.linalg.solve(system, matvec(_hankel(ma), ma))


def _hankel(x: Polynomial) -> Float[Array, "n n"]:
    """The matrix of x[i + j], with zeros past the end.

    Rows that are one entry longer than a period each begin one entry later. Unlike indexing, that
    has a derivative which is quick to compile.
    """
    size = len(x)
    repeated = jnp.tile(jnp.pad(x, (0, size)), size + 1)[: size * (2 * size + 1)]
    return repeated.reshape(size, 2 * size + 1)[:, :size]
