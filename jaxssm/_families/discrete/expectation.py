"""The E-step of a hidden Markov model, which is that of the Baum-Welch algorithm."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from jaxssm.extend import (
    AbstractData,
    AbstractExpectation,
    Layout,
    MarkovChain,
    Track,
    each_track,
)

from .protocol import Chains, Context


def expected_log(counts: Array, probabilities: Array) -> Scalar:
    """The sum of counts times log-probabilities, in which a count of zero adds nothing."""
    return jnp.sum(counts * jnp.log(jnp.where(counts > 0, probabilities, 1)))


def expected_counts(chains: Chains, data: AbstractData, parallel: bool | None) -> MarkovChain:
    """Each unit's smoothed probabilities and transitions, up to its last observation.

    Later steps are no part of the complete data, so neither padding nor longer units change Q.
    """

    def one_unit(track: Track, chain: MarkovChain) -> MarkovChain:
        seen, states = ~jnp.isnan(track.y).all(axis=1), len(chain.initial)
        counts = jnp.cumsum(seen[::-1])[::-1] > 0
        every = jnp.broadcast_to(chain.transitions, (len(seen), states, states))
        first, moves, smoothed = chain._replace(transitions=every).smooth(parallel)[1]
        moves = jnp.where(counts[:, None, None], moves, 0)
        moves = moves if chain.transitions.ndim == 3 else moves.sum(axis=0)
        return MarkovChain(jnp.where(counts[0], first, 0), moves, smoothed)

    return each_track(one_unit, data, chains.chain)


class ChainExpectation(AbstractExpectation):
    """The `counts` of `expected_counts`, and the data that they belong to."""

    data: AbstractData
    counts: MarkovChain

    def q(self, model: Any) -> Scalar:
        chain, (first, moves, smoothed) = model._chains(self.data, Context()).chain, self.counts
        emitted = jnp.sum(smoothed * jnp.where(smoothed > 0, chain.log_emissions, 0))
        return expected_log(first, chain.initial) + expected_log(moves, chain.transitions) + emitted

    def _partial_maximiser(self, model: Any, layout: Layout) -> tuple[Any, tuple[str, ...]]:
        free = {block.path: block.free for block in layout.blocks}
        best, solved = model._maximiser(self.data, self.counts, free)
        return layout.assign(model, layout.values(best)), solved


def best_probabilities(counts: Array, old: Array, free: Any) -> Array:
    """The M-step for rows of probabilities. A row without counts keeps its values."""
    counts, room = (jnp.where(free, x, 0) for x in (counts, old))
    total, room = counts.sum(axis=-1, keepdims=True), room.sum(axis=-1, keepdims=True)
    return jnp.where(free & (total > 0), room * counts / jnp.where(total > 0, total, 1), old)
