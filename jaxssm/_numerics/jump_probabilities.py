"""The transition probabilities exp(Q t) of a Markov jump process, for many intervals at once.

They come from uniformisation (Jensen, 1953, "Markoff chains as an aid in the study of Markoff
processes"). If no state is left faster than at the rate Λ, then R = I + Q / Λ is a transition
matrix, and exp(Q t) is the mean of its powers under a Poisson law with mean Λ t. No term is
negative, so a tiny probability keeps its digits and an impossible move is exactly zero. Long
intervals are halved first, and their matrices squared.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from . import loops
from .linalg import diagonal, matmul, row_sums
from .plan import branch, sweep
from .platform import anywhere

Matrix = Float[Array, "p p"]

# Every interval is halved this often, and further until Λ t is below the second number. That is not
# round, so that rounding seldom decides the count.
_LEAST_HALVINGS, _SHORT = 3, 0.47
# An interval that needs more halvings than this has a matrix of NaN.
_MOST_HALVINGS = 40
# Without halving, so many terms of the series reach rounding error up to this Λ t.
_TERMS, _REACH = 64, 16.0


def transition_matrices(generators: Float[Array, "*n p p"], dt: Float[Array, " n"]) -> Array:
    """exp(Q dt) for each interval, with one intensity matrix Q for all or one for each."""
    shared, eye = generators.ndim == 2, jnp.eye(generators.shape[-1], dtype=dt.dtype)

    def one(item: tuple[Matrix | None, Scalar]) -> Matrix:
        scaled = (generators if item[0] is None else item[0]) * item[1]
        # Most rows of an unbalanced panel are filler, and last no time.
        return branch(item[1] > 0, lambda: _exponential(scaled), lambda: eye + scaled)

    # A gradient computes each matrix again, which a CPU does faster than it would read the parts.
    return sweep(jax.checkpoint(one), (None if shared else generators, dt))


@jax.jit
def at_horizons(generator: Matrix, horizon: Array) -> Float[Array, "*horizons p p"]:
    """exp(Q t) for an array of times, which gives the leading axes."""
    matrices = transition_matrices(generator, horizon.reshape(-1).astype(generator.dtype))
    return (matrices / matrices.sum(axis=-1, keepdims=True)).reshape(
        horizon.shape + generator.shape
    )


def interval_likelihoods(
    generator: Matrix,
    dt: Float[Array, " n"],
    before: Int[Array, " n"],
    after: Int[Array, " n"],
    exact: Bool[Array, " n"],
) -> Float[Array, " n"]:
    """The probability of each move, or its density if the arrival is timed `exact`ly."""
    size, fastest = len(generator), _fastest(generator)
    # Any rate will do if no state is ever left.
    fastest = jnp.where(fastest > 0, fastest, 1)
    share = fastest * dt / _REACH

    @jax.checkpoint
    def by_matrices(generator: Matrix) -> Float[Array, " n"]:
        rows = transition_matrices(generator, dt)[jnp.arange(len(dt)), before]
        ends = jnp.where(
            exact[:, None], hazards(generator).T[after], jnp.eye(size, dtype=dt.dtype)[after]
        )
        return row_sums(rows * ends)

    def by_series(generator: Matrix) -> Float[Array, " n"]:
        """Only one entry of each power is needed, and the powers are the same for all intervals."""
        eye = jnp.eye(size, dtype=dt.dtype)
        jumps, rates = eye + generator / fastest, hazards(generator)

        def next_power(power: Matrix, factor: Scalar) -> tuple[Matrix, Array]:
            return matmul(power, jumps) * factor, jnp.stack([power, matmul(power, rates)])

        factors = (_REACH / np.arange(1, _TERMS + 1)).astype(dt.dtype)
        table = loops.scan(next_power, eye, factors)[1].reshape(_TERMS, -1).T
        entries = table[(exact.astype(before.dtype) * size + before) * size + after]
        low = jnp.stack([share**k for k in range(8)], axis=1)
        high = jnp.stack([(share**8) ** k for k in range(_TERMS // 8)], axis=1)
        weights = (high[:, :, None] * low[:, None]).reshape(-1, _TERMS)
        return jnp.exp(-_REACH * share) * (entries * weights).sum(axis=1)

    if size > _TERMS // 4:
        return by_matrices(generator)
    return loops.cond(anywhere(~(share <= 1)), by_matrices, by_series, generator)


def hazards(generators: Float[Array, "*n p p"]) -> Float[Array, "*n p p"]:
    """The rates of the jumps, with zeros on the diagonal."""
    eye = np.broadcast_to(np.eye(generators.shape[-1], dtype=bool), generators.shape)
    return jnp.where(eye, 0, generators)


def _fastest(generator: Matrix) -> Scalar:
    """Λ. Any that is large enough gives the same result, so it needs no derivative."""
    return lax.stop_gradient(-diagonal(generator).min())


def _exponential(scaled: Matrix) -> Matrix:
    """The series by Horner's rule in the fourth power, as in Paterson and Stockmeyer (1973)."""
    mean, eye = _fastest(scaled), jnp.eye(len(scaled), dtype=scaled.dtype)
    more = jnp.ceil(jnp.log2(jnp.maximum(mean / (_SHORT * 2**_LEAST_HALVINGS), 1)))
    share = jnp.where(more > _MOST_HALVINGS, jnp.nan, jnp.exp2(-more - _LEAST_HALVINGS))
    first = (scaled + mean * eye) * share
    second = matmul(first, first)
    powers, fourth = jnp.stack([eye, first, second, matmul(second, first)]), matmul(second, second)

    def horner(total: Matrix, coefficients: Float[Array, " 4"]) -> tuple[Matrix, None]:
        return matmul(fourth, total) + (coefficients[:, None, None] * powers).sum(axis=0), None

    # A move across many states needs as many jumps before it has any probability.
    terms = 16 + len(scaled) // 8 * 4
    series = np.array([1 / math.factorial(k) for k in range(terms)], scaled.dtype).reshape(-1, 4)
    total = loops.scan(horner, jnp.zeros_like(eye), series[::-1])[0] * jnp.exp(-mean * share)
    total = loops.scan(lambda x, _: (matmul(x, x), None), total, length=_LEAST_HALVINGS)[0]
    return loops.cond(anywhere(more > 0), _squared, lambda x, _: x, total, more)


@jax.checkpoint
def _squared(matrix: Matrix, times: Scalar) -> Matrix:
    """The matrix squared so many times. Its rows are kept at a sum of one against rounding."""

    def step(matrix: Matrix, done: Scalar) -> tuple[Matrix, None]:
        square = matmul(matrix, matrix)
        square /= lax.stop_gradient(square.sum(axis=1, keepdims=True))
        return jnp.where(done < times, square, matrix), None

    return loops.scan(step, matrix, jnp.arange(_MOST_HALVINGS, dtype=times.dtype))[0]
