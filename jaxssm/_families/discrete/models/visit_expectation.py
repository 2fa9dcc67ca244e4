"""The E-step of a multi-state model, whose complete data are the whole paths between the visits.

By Fisher's identity, the expected number of jumps from i to j is Q[i, j] times the derivative of
the log-likelihood in that entry, and the expected time in state i is the derivative in Q[i, i].

References:
    Bladt and Sørensen (2005), "Statistical inference for discretely observed Markov jump
    processes".
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from jaxssm.extend import AbstractExpectation, Layout, Visits, with_values

from ..expectation import best_probabilities, expected_log
from .visit_chains import Process


def expected_counts(process: Process, slopes: Process) -> Process:
    """The counts that go with each array, from the derivatives of the log-likelihood in it.

    In place of the generators are the jumps, with the times in each state on the diagonal.
    """
    counts, times = jax.tree.map(jnp.multiply, process, slopes), slopes.generators
    return counts._replace(generators=jnp.where(_diagonal(times), times, counts.generators))


def _diagonal(matrices: Array) -> np.ndarray:
    return np.broadcast_to(np.eye(matrices.shape[-1], dtype=bool), matrices.shape)


class VisitExpectation(AbstractExpectation):
    """The expected `counts`, for the rows `visits`."""

    visits: Visits
    counts: Process

    def q(self, model: Any) -> Scalar:
        (generators, *others), (expected, *counts) = model._process(self.visits), self.counts
        eye = _diagonal(generators)
        total = expected_log(jnp.where(eye, 0, expected), generators)
        total += jnp.where(eye, expected * generators, 0).sum()
        return total + sum(jax.tree.leaves(jax.tree.map(expected_log, counts, others)))

    def _partial_maximiser(self, model: Any, layout: Layout) -> tuple[Any, tuple[str, ...]]:
        free, (jumps, *counts), best = {x.path: x.free for x in layout.blocks}, self.counts, {}
        for name, found in zip(Process._fields[1:], counts, strict=True):
            if found is not None:
                best[name] = best_probabilities(found, getattr(model, name), free.get(name, False))
        if model.coef is None:
            times = jnp.where(_diagonal(jumps), jumps, 0).sum(axis=1, keepdims=True)
            best["rates"] = jnp.where(
                times > 0, jumps / jnp.where(times > 0, times, 1), model.rates
            )
        return layout.assign(model, layout.values(with_values(model, **best))), tuple(best)
