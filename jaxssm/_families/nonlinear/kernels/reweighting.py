"""Derivatives of a particle filter's estimates, by importance reweighting of its particles.

Resampling makes every estimate jump as a parameter changes, so the estimate's own derivative is
biased. Instead the particles stay where they are, and are reweighted by the ratio of their joint
density under the changed model and data to that under the original. This is importance sampling, so
it is consistent, and so are its derivatives of every order. For the log-likelihood, the first
derivative is Fisher's identity and the second is that of Louis (1982).

A `log_ratio` is the logarithm of that ratio. Its value is zero, and only its derivatives matter.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxssm._core.law_interface import Laws
from jaxssm._core.steps import Track
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import prepend, without_gradient
from jaxssm._numerics.custom_derivatives import (
    derivative_only,
    is_traced_float,
)

from .backward_simulation import Paths, complete_log_likelihoods, simulate_backwards
from .densities import LogDensities
from .moving_support import CheckPoints, moves_support, supports_at
from .particle_filter import Cloud, History


class FilterRun(NamedTuple):
    """One unit's particle filter, with its inputs and a key for any further draws."""

    model: Laws
    track: Track
    last: Cloud
    history: History
    key: PRNGKeyArray

    def paths(self, draws: int | None = None) -> Paths:
        """Paths from the smoothing law; by default, as many as there are particles."""
        model, track, last, history, key = without_gradient(self)
        paths = simulate_backwards(model, track, history, key, draws or len(last.weights))
        return without_gradient(paths)

    def path_log_ratios(self, paths: Paths) -> tuple[Array, Array]:
        """The log-ratio of each path: up to the last observation, and up to the last step."""
        observed, whole = complete_log_likelihoods(self.model, self.track, paths.states)
        start = self.track.start
        inherited = 0 if start is None else start.log_weights[paths.roots]
        return derivative_only(observed + inherited), derivative_only(whole + inherited)

    def filter_log_ratios(self) -> Float[Array, "T n"]:
        """The log-ratio of each particle's weight at each step, inherited from its ancestors.

        This is the estimator of Ścibior and Wood (2021), "Differentiable particle filtering without
        modifying the forward pass".
        """
        joint, clouds = LogDensities(self.model, self.track), self.history.clouds

        def possible_rows(cloud: Cloud) -> Array:
            # The density of an impossible particle may have no derivative, so the heaviest particle
            # is evaluated in its place.
            rows = jnp.arange(len(cloud.weights), dtype=jnp.int32)
            best = jnp.argmax(cloud.weights).astype(jnp.int32)
            return jnp.where(cloud.log_weights > -jnp.inf, rows, best)

        def normalised(ratios: Array, cloud: Cloud) -> Array:
            ratios = derivative_only(ratios)
            return ratios - derivative_only(jnp.log(jnp.sum(cloud.weights * jnp.exp(ratios))))

        @jax.checkpoint
        def step(ratios: Array, item: tuple[Array, Cloud, Array, Track]) -> tuple[Array, Array]:
            before, cloud, parents, now = item
            rows = possible_rows(cloud)
            terms = joint.later(before[parents[rows]], cloud.particles[rows], now)
            ratios = normalised(ratios[parents[rows]] + terms, cloud)
            return ratios, ratios

        cloud = jax.tree.map(lambda x: x[0], clouds)
        later = jax.tree.map(lambda x: x[1:], (clouds, self.history.parents))
        rows, start = possible_rows(cloud), self.track.start
        terms = joint.first(cloud.particles[rows])
        first = normalised(terms if start is None else terms + start.log_weights[rows], cloud)
        items = (clouds.particles[:-1], *later, self.track.at(slice(1, None)))
        return prepend(first, loops.scan(step, first, items)[1])


def moved_supports(run: FilterRun, points: CheckPoints, encloses: bool) -> tuple[PyTree, PyTree]:
    """The traced inputs, as the model and the track, and flags for those that move a support.

    `encloses` says that the model closes over traced values, which are then inputs too. If the
    filter has collapsed, all are flagged.
    """
    track, check = run.track._replace(start=None), functools.partial(supports_at)
    if encloses:
        # This finds the enclosed values, though only in a callable that is not a plain function.
        check = eqx.filter_closure_convert(check, run.model, track, points)
    inputs, rest = eqx.partition(((check, run.model), track), is_traced_float)

    def check_at(*inputs: PyTree) -> Any:
        (check, model), track = eqx.combine(inputs, rest)
        return check(model, track, points)

    collapsed = ~jnp.isfinite(run.history.terms).all()
    moves = moves_support(check_at, *without_gradient(inputs))
    return inputs, jax.tree.map(lambda x: x | collapsed, moves)
