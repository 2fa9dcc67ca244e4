"""The likelihood of a hidden Markov chain in ordinary numbers, with a bound on what underflows.

This is the scaled forward pass of Rabiner (1989), "A tutorial on hidden Markov models and selected
applications in speech recognition". It takes a third of the time of one in `Scaled` numbers, but
loses any state that becomes too improbable. So a second set of weights runs beside it, into which
each step puts more than can have underflowed in each state. The likelihood is exact to rounding if
those weights never come to matter, as they cannot when no transition is nearly impossible.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from . import loops
from .forward_backward import relative_to_peaks


class Likelihood(NamedTuple):
    """A chain's log-likelihood.

    Attributes:
        terms: log p(y[t] | the past).
        log_likelihood: their sum, by a route that is cheaper to differentiate.
        is_exact: whether they can be trusted.
    """

    terms: Float[Array, " T"]
    log_likelihood: Scalar
    is_exact: Bool[Array, ""]


def likelihood_on_one_scale(
    initial: Float[Array, " n"],
    move: Callable[[Float[Array, " n"], Any], Float[Array, " n"]],
    log_emissions: Float[Array, "T n"],
    steps: PyTree,
) -> Likelihood:
    """The likelihood. Its derivatives are finite even where it is not exact.

    The arguments are those of `forward`, but `move` takes and returns ordinary numbers.
    """
    logs, peaks = relative_to_peaks(log_emissions)
    emissions, info = jnp.exp(logs), jnp.finfo(logs.dtype)
    # The square root leaves room for the second derivatives of weights that have been lost.
    allowance = float(info.tiny) ** 0.5

    def is_exact(total: Scalar, lost: Array) -> Array:
        return lost.sum() < float(info.eps) * total

    def step(carry: tuple[Array, Array], item: tuple[Array, Any]) -> tuple[tuple, Scalar]:
        (weights, lost), (emission, into) = carry, item
        total = weights.sum()
        # Once the bound fails, the weights stay at zero.
        factor = emission * jnp.where(is_exact(total, lost), 1 / lax.stop_gradient(total), 0)
        lost = lax.stop_gradient(move(lost, into) * factor) + allowance
        return (move(weights, into) * factor, lost), total

    start = (initial * emissions[0], jnp.full_like(initial, allowance))
    (last, lost), earlier = loops.scan(
        step, start, jax.tree.map(lambda x: x[1:], (emissions, steps))
    )
    exact = is_exact(last.sum(), lost)
    earlier, last = (jnp.log(jnp.where(exact, x, 1)) for x in (earlier, last.sum()))
    # The weights are divided only by constants, so the last of them have the whole derivative.
    divisors = lax.stop_gradient(earlier)
    terms = peaks + jnp.append(earlier, last) - jnp.pad(earlier - divisors, (1, 0))
    return Likelihood(terms, peaks.sum() + divisors.sum() + last, exact)
