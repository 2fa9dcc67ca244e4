"""The transition probabilities exp(Q t) of a Markov jump process, for many intervals at once.

They come from uniformisation (Jensen, 1953, "Markoff chains as an aid in the study of Markoff
processes"). If no state is left faster than at the rate Λ, then R = I + Q / Λ is a transition
matrix, and exp(Q t) is the mean of its powers under a Poisson law with mean Λ t. No term is
negative, so a tiny probability keeps its digits and an impossible move is exactly zero. Long
intervals are halved first, and their matrices squared.

The intervals are the last axis of every array, along which a CPU vectorises.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from . import loops
from .linalg import matmul
from .platform import anywhere

Matrices = Float[Array, "p p n"]

# One generator has its powers computed once. These many reach rounding error up to this Λ t.
_SHARED_TERMS, _SHARED_REACH = 64, 16.0
# With a generator for each interval, every interval is halved this often, and Λ t is then small.
_OWN_HALVINGS, _OWN_REACH = 4, 0.5
# An interval that needs more halvings than this has a matrix of NaN.
_MOST_HALVINGS = 40


def transition_matrices(generators: Float[Array, "p p *n"], dt: Float[Array, " n"]) -> Matrices:
    """exp(Q dt) for each interval, with one intensity matrix Q for all or one for each."""
    size, shared = len(generators), generators.ndim == 2
    eye = np.eye(size, dtype=dt.dtype).reshape(size, size, *(1,) * (not shared))
    # Any Λ that is large enough gives the same result, so it needs no derivative.
    longest = jnp.where(dt.max() > 0, dt.max(), 1)
    fastest = lax.stop_gradient(jnp.maximum(-(generators * eye).min((0, 1)), 1e-3 / longest))
    jumps = eye + generators / fastest[None, None]
    reach = _SHARED_REACH if shared else _OWN_REACH * 2**_OWN_HALVINGS
    share = fastest * dt / reach
    halvings = lax.stop_gradient(jnp.ceil(jnp.log2(jnp.maximum(share, 1))))
    share = jnp.where(halvings > _MOST_HALVINGS, jnp.nan, share * 2**-halvings)
    matrices = (_by_shared_powers if shared else _by_own_powers)(jumps, share)
    return loops.cond(anywhere(halvings > 0), _squared, lambda x, _: x, matrices, halvings)


@jax.jit
def at_horizons(generator: Float[Array, "p p"], horizon: Array) -> Float[Array, "*horizons p p"]:
    """exp(Q t) for an array of times, which gives the leading axes."""
    matrices = transition_matrices(generator, horizon.reshape(-1).astype(generator.dtype))
    matrices /= matrices.sum(axis=1, keepdims=True)
    return jnp.moveaxis(matrices, -1, 0).reshape(horizon.shape + generator.shape)


def _product(a: Matrices, b: Matrices) -> Matrices:
    return (a[:, :, None] * b[None]).sum(axis=1)


def _by_shared_powers(jumps: Float[Array, "p p"], share: Float[Array, " n"]) -> Matrices:
    """One matrix product weighs the powers for all intervals, where Λ t is a `share` of the reach."""
    size = len(jumps)
    terms = _SHARED_TERMS if size <= 16 else 2 * _SHARED_TERMS

    def next_power(power: Array, factor: Array) -> tuple[Array, Array]:
        return matmul(power, jumps) * factor, power

    factors = (_SHARED_REACH / np.arange(1, terms + 1)).astype(jumps.dtype)
    powers = loops.scan(next_power, jnp.eye(size, dtype=jumps.dtype), factors)[1]
    low = _powers(jnp.ones_like(share), share, 8)
    high = _powers(jnp.exp(-_SHARED_REACH * share), low[-1] * share, terms // 8)
    weights = (high[:, None] * low[None]).reshape(terms, -1)
    flat = jnp.matmul(powers.reshape(terms, -1).T, weights, precision="highest")
    return flat.reshape(size, size, -1)


def _powers(first: Float[Array, " n"], ratio: Float[Array, " n"], count: int) -> Array:
    """A geometric sequence, with a row for each of its terms."""
    return jnp.stack([first * ratio**k for k in range(count)])


def _by_own_powers(jumps: Matrices, share: Float[Array, " n"]) -> Matrices:
    """The same by Horner's rule in the fourth power, as Paterson and Stockmeyer (1973) suggest."""
    mean, size = _OWN_REACH * share, len(jumps)
    first = jumps * mean[None, None]
    second = _product(first, first)
    eye = jnp.broadcast_to(jnp.eye(size, dtype=share.dtype)[..., None], first.shape)
    powers, fourth = (eye, first, second, _product(second, first)), _product(second, second)

    def block(k: int) -> Matrices:
        return sum(
            (x / float(math.factorial(k + i)) for i, x in enumerate(powers[1:], 1)),
            eye / float(math.factorial(k)),
        )

    # A move across many states needs as many jumps before it has any probability.
    *lower, highest = range(0, 16 + size // 8 * 4, 4)
    total = block(highest)
    for k in reversed(lower):
        total = block(k) + _product(fourth, total)
    total = total * jnp.exp(-mean)[None, None]
    for _ in range(_OWN_HALVINGS):
        total = _product(total, total)
    return total


@jax.checkpoint
def _squared(matrices: Matrices, times: Float[Array, " n"]) -> Matrices:
    """Each matrix squared so many times. Its rows are kept at a sum of one against rounding."""

    def once(matrices: Matrices, done: Array) -> Matrices:
        square = _product(matrices, matrices)
        square /= lax.stop_gradient(square.sum(axis=1, keepdims=True))
        return jnp.where((done < times)[None, None], square, matrices)

    def step(matrices: Matrices, done: Array) -> tuple[Matrices, None]:
        is_needed = anywhere(done < times)
        return loops.cond(is_needed, jax.checkpoint(once), lambda x, _: x, matrices, done), None

    return loops.scan(step, matrices, jnp.arange(_MOST_HALVINGS, dtype=times.dtype))[0]
