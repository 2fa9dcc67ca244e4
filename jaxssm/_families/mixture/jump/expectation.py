"""Q and the M-step of a mixture of jump processes, from its expected sufficient statistics."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxssm._core.capabilities import AbstractExpectation
from jaxssm._core.method import Evaluation
from jaxssm._numerics.linalg import diagonal
from jaxssm._parameters.layout import Layout


def expectation_from(found: Evaluation, totals: Float[Array, "M rows p"]) -> AbstractExpectation:
    """The E-step with this likelihood and these expected statistics."""
    return _ExpectedStatistics(found.log_likelihood, found.status, totals)


# Saved files hold this name, underscore and all.
class _ExpectedStatistics(AbstractExpectation):
    """The E-step: the expected starts, jumps and occupation times in each regime."""

    totals: Float[Array, "M rows p"]

    def q(self, model: Any) -> Scalar:
        natural, zero = model.natural_parameters()
        impossible = jnp.any(zero & (self.totals > 0))
        return jnp.where(impossible, -jnp.inf, jnp.sum(natural * self.totals))

    def maximiser(self, model: Any, layout: Layout) -> Any:
        """The M-step (25). A parameter about which the data say nothing keeps its value."""
        free = {block.path: block.free for block in layout.blocks}
        starts = self.totals[:, 0].T
        starts = starts if model.weights.ndim == 2 else starts.sum(axis=0)
        starts, old = (jnp.where(free.get("weights", False), x, 0) for x in (starts, model.weights))
        total, room = starts.sum(-1, keepdims=True), old.sum(-1, keepdims=True)
        weights = jnp.where(total > 0, room * starts / total, model.weights)

        times = diagonal(self.totals[:, 1:])[..., None]
        rates = jnp.where(times > 0, self.totals[:, 1:] / times, model.rates)
        best = eqx.tree_at(lambda model: (model.weights, model.rates), model, (weights, rates))
        return layout.assign(model, layout.values(best))
