"""The forward-backward algorithm for a hidden Markov chain on n states.

The functions know no model. A chain moves by `predict(weights, step)`, which multiplies the weights
of the states by the transition matrix into that step. `steps` is a tree of arrays with a leading
time axis of length T, and the first step has no transition.

The forward pass is that of Rabiner (1989), "A tutorial on hidden Markov models and selected
applications in speech recognition", in `Scaled` numbers. The backward pass is its derivative in
reverse mode, as Eisner (2016) explains in "Inside-outside and forward-backward algorithms are just
backprop". So a smoothed probability is the derivative of the log-likelihood in a log-density.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, Scalar

from . import loops
from .arrays import prepend
from .scaled import LOG_2, Scaled

Predict = Callable[[Scaled, Any], tuple[Scaled, PyTree]]
"""It returns the predicted weights, and any by-product that the caller wants, or `None`."""


class Forward(NamedTuple):
    """The result of the forward pass. From an impossible observation on, all weights are zero.

    Attributes:
        filtered: the weight of each state given the data so far, shape (T, n). They are `shifted`.
        predicted: its weight given the earlier data.
        terms: log p(y[t] | the past).
        log_likelihood: their sum, by a route that is cheaper to differentiate.
        by_products: those of `predict`, from the second step on.
    """

    filtered: Scaled
    predicted: Scaled
    terms: Float[Array, " T"]
    log_likelihood: Scalar
    by_products: PyTree = None


def _rows(tree: PyTree, rows: Any) -> PyTree:
    return jax.tree.map(lambda x: x[rows], tree)


def relative_to_peaks(logs: Float[Array, "T n"]) -> tuple[Float[Array, "T n"], Float[Array, " T"]]:
    """The log-densities less the largest at each step, and that."""
    peaks = lax.stop_gradient(logs.max(axis=1))
    peaks = jnp.where(peaks == -jnp.inf, 0, peaks)
    return logs - peaks[:, None], peaks


def _log_total(weights: Scaled) -> Float[Array, "..."]:
    return weights.sum(-1).log()


def _log_ratio(later: Array, earlier: Array) -> Array:
    return later - jnp.where(earlier == -jnp.inf, 0, earlier)


def forward(
    initial: Float[Array, " n"], predict: Predict, log_emissions: Float[Array, "T n"], steps: PyTree
) -> Forward:
    """Filter the chain, step by step.

    Args:
        initial: the probability of each state at the first step, before its observation.
        predict: moves the weights one step on.
        log_emissions: the log-density of each observation in each state, or zeros in a gap.
        steps: what `predict` needs to know of each step.
    """
    logs, peaks = relative_to_peaks(log_emissions)

    def step(joint: Scaled, item: tuple[Array, Any]) -> tuple[Scaled, tuple]:
        filtered, shift = joint.shifted()
        predicted, by_product = predict(filtered, item[1])
        return predicted.times(Scaled.exp(item[0])), ((filtered, shift), predicted, by_product)

    prior, later = Scaled.of(initial), _rows((logs, steps), slice(1, None))
    joint, (earlier, ahead, by_products) = loops.scan(step, prior.times(Scaled.exp(logs[0])), later)
    last, shift = joint.shifted()
    filtered, shifts = jax.tree.map(
        lambda x, y: jnp.concatenate([x, y[None]]), earlier, (last, shift)
    )
    predicted = prepend(prior, ahead)
    # The weights are divided only by constants, so the last of them have the whole derivative.
    constants, totals = peaks + LOG_2 * shifts, _log_total(filtered)
    terms = constants + _log_ratio(totals, jnp.pad(totals[:-1], (1, 0)))
    return Forward(filtered, predicted, terms, constants.sum() + _log_total(last), by_products)


def forward_in_parallel(
    initial: Float[Array, " n"], predict: Predict, log_emissions: Float[Array, "T n"], steps: PyTree
) -> Forward:
    """`forward` as an associative scan, of depth log T, with n times the work and the memory.

    It multiplies the matrices of the steps together, as in Hassan, Särkkä and García-Fernández
    (2021), "Temporal parallelization of inference in hidden Markov models".
    """
    (logs, peaks), size = relative_to_peaks(log_emissions), len(initial)
    emissions = Scaled.exp(lax.optimization_barrier(logs))
    prior, later = Scaled.of(initial), _rows(steps, slice(1, None))
    count = len(log_emissions) - 1

    def matrix(step: Any) -> Scaled:
        states = Scaled.of(jnp.eye(size, dtype=initial.dtype))
        return jax.vmap(lambda weights: predict(weights, step)[0])(states)

    def product(early: Scaled, late: Scaled) -> Scaled:
        terms = _rows(early, (..., None)).times(_rows(late, (slice(None), None)))
        return lax.optimization_barrier(terms.sum(2)).shifted((1, 2))[0]

    # Every row of the first matrix is the initial law, so every row of a product is the filter.
    first = jax.tree.map(lambda x: jnp.broadcast_to(x, (size, size)), prior)
    matrices = prepend(first, jax.vmap(matrix, axis_size=count)(later))
    matrices = matrices.times(_rows(emissions, (slice(None), None))).shifted((1, 2))[0]
    filtered = _rows(lax.associative_scan(product, matrices), (slice(None), 0))

    ahead, by_products = jax.vmap(predict)(_rows(filtered, slice(-1)), later)
    predicted, totals = prepend(prior, ahead), _log_total(filtered)
    joint = _log_total(predicted.times(emissions))
    terms = peaks + _log_ratio(joint, jnp.pad(totals[:-1], (1, 0)))
    whole = lax.stop_gradient(_log_ratio(terms.sum(), totals[-1])) + totals[-1]
    return Forward(filtered, predicted, terms, whole, by_products)


def backward(run: Callable[[PyTree], Forward], inputs: PyTree) -> tuple[Forward, PyTree]:
    """The forward pass `run(inputs)`, and the derivative of its log-likelihood in the `inputs`.

    In the log-densities, that is the smoothed probabilities. In a transition probability, it is the
    expected number of such transitions, divided by that probability.
    """

    def log_likelihood(inputs: PyTree) -> tuple[Scalar, Forward]:
        found = run(inputs)
        return found.log_likelihood, found

    derivatives, found = jax.grad(log_likelihood, has_aux=True)(loops.alike(inputs))
    return found, derivatives


def sample_backward(
    filtered: Scaled,
    log_arrival: Callable[[Any, Int[Array, " draws"]], Float[Array, "draws n"]],
    steps: PyTree,
    key: PRNGKeyArray,
    draws: int,
) -> Int[Array, "T draws"]:
    """Paths of the chain given all the data, by forward filtering, backward sampling (FFBS).

    `log_arrival(step, states)` is the log-probability of arriving in each of `states` at that step,
    from every state.
    """

    def step(later: Array, item: tuple[Array, Any, Array]) -> tuple[Array, Array]:
        now, into, index = item
        weights = now[None] + log_arrival(into, later)
        chosen = jax.random.categorical(jax.random.fold_in(key, index), weights)
        return chosen, chosen

    logs = filtered.log()
    last = jax.random.categorical(jax.random.fold_in(key, 0), logs[-1:], shape=(draws,))
    items = (logs[:-1], _rows(steps, slice(1, None)), jnp.arange(1, len(logs), dtype=jnp.int32))
    return jnp.concatenate([loops.scan(step, last, items, reverse=True)[1], last[None]])
