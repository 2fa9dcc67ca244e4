"""A model with one state as a hidden Markov chain on a grid, and the checks on that grid.

The recursions themselves are in `_numerics/forward_backward.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxssm._core.law_interface import Law, partly_missing_status, state_density
from jaxssm._core.state_space import AbstractStateSpace
from jaxssm._core.status import Status, StatusCode, first_failure, status_if
from jaxssm._core.steps import Step, Track, ignores_step
from jaxssm._numerics.forward_backward import Forward, backward, forward
from jaxssm._numerics.scaled import Scaled

from .densities import LogDensities, starting_law

# Aliasing is the difference between the midpoint rule on the even nodes and on the odd ones, which
# is about the fourth root of the error. Past _ROUGH the status doubts the result, and past _BROKEN
# the likelihood is -inf.
_ROUGH, _BROKEN = 0.1, 0.7
# The grid is too narrow if an end node has more probability than this.
_EDGE_MASS = 1e-5


class GridChain(NamedTuple):
    """One unit's model as a Markov chain on the `nodes`.

    Attributes:
        regular: whether every step has the same `dt`.
    """

    model: AbstractStateSpace
    track: Track
    nodes: Float[Array, " n"]
    regular: bool

    def log_masses(self, law: Law) -> Float[Array, " n"]:
        """The log-probability of each cell under `law`, by the midpoint rule."""
        densities = jax.vmap(lambda x: state_density(law, x[None]))(self.nodes)
        return densities + jnp.log(self.nodes[1] - self.nodes[0])

    def log_transition(self, step: Step) -> Float[Array, "n n"]:
        """The log of the transition matrix into `step`, with a row for each node that is left."""
        law_at = self.model.transition_law
        return jax.vmap(lambda x: self.log_masses(law_at(x[None], step)))(self.nodes)

    def log_emission(self, now: Track) -> Float[Array, " n"]:
        """The log-density of one step's observation at each node."""
        densities = LogDensities(self.model, self.track)
        return jax.vmap(lambda x: densities.observation(x[None], now))(self.nodes)

    def is_homogeneous(self) -> bool:
        """Whether the transition matrix is the same at every step."""
        return ignores_step(self.log_transition, self.track.steps, self.regular)

    def transitions(self) -> Callable[[Step], Float[Array, "n n"]]:
        """The transition matrix as a function of the step. A constant one is computed only once."""
        if not self.is_homogeneous():
            return lambda step: jnp.exp(self.log_transition(step))
        matrix = jnp.exp(self.log_transition(self.track.at(0).steps))
        return lambda step: matrix

    def log_emissions(self) -> Float[Array, "T n"]:
        """The log-density of each step's observation at each node."""
        return lax.map(jax.checkpoint(self.log_emission), self.track.at(slice(None)))

    def forward(self, log_emissions: Float[Array, "T n"]) -> Forward:
        """The forward pass, whose by-product is the aliasing of each prediction."""
        transition, signs = self.transitions(), _signs(self.nodes)

        # A gradient computes each step again, so that it need not store a matrix for every step.
        @jax.checkpoint
        def predict(weights: Scaled, step: Step) -> tuple[Scaled, Array]:
            masses = jnp.where(weights.value > 0, weights.plain(), 0)
            # One product gives the prediction and its aliasing, so the matrix is read only once.
            rows = jnp.stack([masses, masses * signs])
            predicted, alternating = jnp.matmul(rows, transition(step), precision="highest")
            aliasing = jnp.abs(alternating).sum() / jnp.maximum(masses.sum(), 0.5)
            return Scaled.of(predicted), lax.stop_gradient(aliasing)

        prior = starting_law(self.track, jnp.exp(self.log_masses(self.model.initial_law())))
        return forward(prior, predict, log_emissions, self.track.steps)

    def marginals(self) -> tuple[Forward, tuple[Array, Array, Array]]:
        """The forward pass; and the filtered and smoothed laws, with the ratios that give pairs.

        Given all the data, the probability of node i at step t and node j at step t + 1 is
        `filtered[t, i] * transition[i, j] * ratios[t, j]`.
        """
        found, smoothed = backward(self.forward, self.log_emissions())
        filtered, totals = found.filtered.shares(), found.filtered.plain().sum(axis=1)
        predicted = found.predicted.plain()[1:]
        ratios = smoothed[1:] * totals[:-1, None] / jnp.where(predicted > 0, predicted, 1)
        return found, (filtered, smoothed, ratios)


def _signs(nodes: Float[Array, " n"]) -> Float[Array, " n"]:
    return jnp.asarray(np.resize([1, -1], len(nodes)), nodes.dtype)


def checked_terms(chain: GridChain, found: Forward) -> tuple[Float[Array, " T"], Status]:
    """The terms of the log-likelihood from a forward pass, and its status."""
    track, filtered, terms = chain.track, found.filtered.shares(), found.terms
    own = jnp.abs((filtered * _signs(chain.nodes)[None]).sum(axis=1))
    aliasing = jnp.maximum(jnp.pad(found.by_products, (1, 0)), own)

    # Probability at an edge is no fault if the range of the state ends there.
    edges, inner = np.array([0, -1]), np.array([1, -2])
    beyond = chain._replace(nodes=2 * chain.nodes[edges] - chain.nodes[inner])
    open_ended = beyond.log_masses(chain.model.initial_law()) > -jnp.inf
    narrow = jnp.any((filtered[:, edges] > _EDGE_MASS) & open_ended[None], axis=1)
    real = track.steps.index >= 0
    narrow, aliasing = narrow & real, jnp.where(real, aliasing, 0)
    # A poor grid can make possible data look impossible, and is then the cause to report.
    poor = narrow.any() | (aliasing > _ROUGH).any()
    status = first_failure(
        partly_missing_status(chain.model, track, chain.nodes[:1]),
        status_if(jnp.isnan(terms), StatusCode.UNDEFINED_DENSITY),
        status_if(narrow, StatusCode.GRID_TOO_NARROW),
        status_if(aliasing > _ROUGH, StatusCode.GRID_TOO_COARSE),
        status_if((terms == -jnp.inf) & ~poor, StatusCode.IMPOSSIBLE),
    )
    return jnp.where(aliasing > _BROKEN, -jnp.inf, terms), status
