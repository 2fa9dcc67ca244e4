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
from jaxssm._core.steps import Step, Track
from jaxssm._numerics.forward_backward import forward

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
        """Whether the transition matrix is the same at every step.

        While it traces, `vmap` refuses `out_axes=None` for a result that depends on the step.
        """
        steps = self.track.steps
        axes = Step(0, 0, None if self.regular else 0, 0, 0)  # pyright: ignore[reportArgumentType]
        given = steps._replace(dt=steps.dt[0]) if self.regular else steps
        try:
            jax.eval_shape(jax.vmap(self.log_transition, (axes,), out_axes=None), given)
        except ValueError:
            return False
        return True

    def transitions(self) -> Callable[[Step], Float[Array, "n n"]]:
        """The transition matrix as a function of the step. A constant one is computed only once."""
        if not self.is_homogeneous():
            return lambda step: jnp.exp(self.log_transition(step))
        matrix = jnp.exp(self.log_transition(self.track.at(0).steps))
        return lambda step: matrix


def filter_on_grid(chain: GridChain) -> tuple[Float[Array, "T n"], Float[Array, " T"], Status]:
    """The filtered probabilities, the terms of the log-likelihood, and the status."""
    track, transition = chain.track, chain.transitions()
    signs = jnp.asarray(np.resize([1, -1], len(chain.nodes)), chain.nodes.dtype)

    def predict(filtered: Array, now: Track) -> tuple[Array, Array]:
        # One product gives both the prediction and its aliasing, so the matrix is read only once.
        rows = jnp.stack([filtered, filtered * signs])
        predicted, alternating = jnp.matmul(rows, transition(now.steps), precision="highest")
        return predicted, lax.stop_gradient(jnp.abs(alternating).sum())

    prior = starting_law(track, jnp.exp(chain.log_masses(chain.model.initial_law())))
    filtered, terms, aliasing = forward(prior, predict, chain.log_emission, track.at(slice(None)))
    aliasing = jnp.maximum(jnp.pad(aliasing, (1, 0)), jnp.abs((filtered * signs[None]).sum(axis=1)))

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
    return filtered, jnp.where(aliasing > _BROKEN, -jnp.inf, terms), status
