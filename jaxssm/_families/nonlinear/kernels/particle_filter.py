"""The particle filter of one series: sequential importance sampling with resampling."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, Scalar

from jaxssm._core.distributions import Gaussian
from jaxssm._core.law_interface import Law, Laws, draw_from, has_density, state_density
from jaxssm._core.status import Status, StatusCode, first_failure, status_if
from jaxssm._core.steps import Track
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import prepend
from jaxssm._numerics.plan import branch
from jaxssm._numerics.random import normals, split_for
from jaxssm._numerics.resampling import systematic

from ..statuses import COLLAPSE, FEW_PARTICLES
from .densities import LogDensities, starting_law
from .pathwise import guarded_densities, inherited_changes


class Cloud(NamedTuple):
    """A particle approximation of a law: weighted particles. Saved filters hold it under this name.

    The weights sum to one. They are kept as logarithms too, which do not underflow.
    """

    particles: Float[Array, "*T n d"]
    log_weights: Float[Array, "*T n"]
    weights: Float[Array, "*T n"]

    def effective_size(self) -> Float[Array, "*T"]:
        """The effective sample size (ESS): how many equally weighted particles would be as good."""
        return 1 / jnp.sum(self.weights**2, axis=-1)

    def moments(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """The mean and covariance of one step's cloud."""
        mean = jnp.matmul(self.weights, self.particles, precision="highest")
        errors = self.particles - mean[None]
        return mean, jnp.matmul(errors.T, self.weights[:, None] * errors, precision="highest")


class History(NamedTuple):
    """What the filter found at each step. Compilation discards what a caller leaves unused.

    Attributes:
        parents: the index of each particle's ancestor in the cloud of the step before.
        terms: the estimate of log p(y[t] | the past).
        at_edge: for pathwise derivatives, whether the particles straddle an edge of the support of
            the observation.
    """

    clouds: Cloud
    parents: Int[Array, "T n"]
    mean: Float[Array, "T d"]
    cov: Float[Array, "T d d"]
    effective_size: Float[Array, " T"]
    terms: Float[Array, " T"]
    at_edge: Bool[Array, " T"] | None

    def status(self) -> Status:
        """The first reason, if any, to distrust the pass."""
        degenerate = (self.effective_size < 1.5) & (self.parents.shape[-1] >= 50)
        undefined = jnp.isnan(self.terms) | (self.terms == jnp.inf)
        return first_failure(
            status_if(undefined, StatusCode.UNDEFINED_DENSITY),
            status_if(self.terms == -jnp.inf, COLLAPSE),
            status_if(degenerate, FEW_PARTICLES),
        )


def draw_each(law_of: Callable[[Any], Law], xs: PyTree, key: PRNGKeyArray) -> Float[Array, "n d"]:
    """One draw from `law_of(x)` for each row x of `xs`."""
    like, example = jax.tree.leaves(xs)[0], law_of(jax.tree.map(lambda x: x[0], xs))
    if isinstance(example, Gaussian):
        # One call for all the random numbers is far faster than a key for each particle.
        noise = normals(key, (len(like), example.size or 1), like.dtype)
        return jax.vmap(lambda x, z: law_of(x).from_standard(z))(xs, noise).astype(like.dtype)
    # Full laws keep the keys that they always had, so that a checkpoint still matches its results.
    sample = functools.partial(draw_from, example, dtype=like.dtype)
    keys = split_for(sample, key, len(like), counted=not has_density(example))
    return jax.vmap(lambda x, key: draw_from(law_of(x), key, like.dtype))(xs, keys)


def normalised(particles: Array, log_weights: Float[Array, " n"]) -> tuple[Cloud, Scalar]:
    """The cloud, and the log of its total weight. After a collapse the weights are equal."""
    peak = lax.stop_gradient(log_weights).max()
    # XLA's maximum may pass over NaN, which must not be taken for a collapse.
    shifted = jnp.where(jnp.isfinite(peak) | jnp.isnan(log_weights), log_weights - peak, 0)
    weights = jnp.exp(shifted)
    total = weights.sum()
    return Cloud(particles, shifted - jnp.log(total), weights / total), peak + jnp.log(total)


class Filter(NamedTuple):
    """The settings of a particle filter.

    Attributes:
        size: the number of particles.
        threshold: it resamples when the effective sample size is below this share of them.
        padded: whether the track ends in padding, in which the cloud stays as it is.
        alpha: the discount of pathwise derivatives, or `None` if it is not to be differentiated.
    """

    size: int
    threshold: float
    padded: bool
    alpha: float | None = None


def run_filter(
    model: Laws, track: Track, key: PRNGKeyArray, settings: Filter
) -> tuple[Cloud, History]:
    """The last cloud and the history.

    The random numbers of a step depend on its index alone, so a filter that stops and is continued
    draws the same ones.
    """
    size, threshold, padded, alpha = settings
    densities, dtype = LogDensities(model, track), track.y.dtype
    identity, uniform = jnp.arange(size, dtype=jnp.int32), jnp.full(size, -math.log(size), dtype)
    identity, uniform, _ = loops.alike((identity, uniform, track.y))
    no_edge = None if alpha is None else jnp.array(False)

    def history(cloud: Cloud, parents: Array, term: Scalar, at_edge: Array | None) -> History:
        return History(cloud, parents, *cloud.moments(), cloud.effective_size(), term, at_edge)

    def weigh(xs: Array, log_weights: Array, parents: Array, now: Track) -> tuple[Cloud, History]:
        density = functools.partial(densities.observation, now=now)
        found = (jax.vmap(density)(xs), None) if alpha is None else guarded_densities(density, xs)
        cloud, term = normalised(xs, log_weights + found[0])
        return cloud, history(cloud, parents, term, found[1])

    def resampled(cloud: Cloud, key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        """The particles to move on, their log-weights and their parents."""
        held = cloud if alpha is None else lax.stop_gradient(cloud)
        depleted = held.effective_size() < threshold * size

        def resample() -> tuple[Array, Array, Array]:
            parents = systematic(key, held.weights, size)
            return held.particles[parents], uniform, parents

        kept = (held.particles, held.log_weights, identity)
        before, log_weights, parents = branch(depleted, resample, lambda: kept)
        if alpha is None:
            return before, log_weights, parents
        # A branch that is differentiated is slow, so the derivatives are gathered outside it.
        weights = jnp.where(depleted, 1 / size, held.weights)
        changes = inherited_changes(cloud.log_weights[parents], weights, alpha)
        return cloud.particles[parents], log_weights + changes, parents

    def step(cloud: Cloud, item: tuple[Track, PRNGKeyArray]) -> tuple[Cloud, History]:
        now, (pick_key, move_key) = item
        before, log_weights, parents = resampled(cloud, pick_key)
        particles, correction = _propagate(densities, before, now, move_key)
        return weigh(particles, log_weights + correction, parents, now)

    def step_unless_padding(
        cloud: Cloud, item: tuple[Track, PRNGKeyArray]
    ) -> tuple[Cloud, History]:
        def stay() -> tuple[Cloud, History]:
            return cloud, history(cloud, identity, jnp.zeros((), dtype), no_edge)

        return loops.cond(item[0].steps.index >= 0, lambda: step(cloud, item), stay)

    first = draw_each(lambda _: model.initial_law(), uniform[:, None], jax.random.fold_in(key, 0))
    start = starting_law(track, Cloud(first, uniform, uniform))
    cloud, opening = weigh(start.particles, start.log_weights, identity, track.at(0))
    later = track.at(slice(1, None))
    keys = jax.vmap(lambda index: jax.random.split(jax.random.fold_in(key, index)))(
        later.steps.index
    )
    last, rest = loops.scan(step_unless_padding if padded else step, cloud, (later, keys))
    return last, prepend(opening, rest)


def check_state_size(before: Float[Array, "n d"], after: Float[Array, "n m"]) -> None:
    """Raise unless the transition draws as many states as it was given."""
    if after.shape != before.shape:
        raise ValueError(
            f"`initial_law` draws {before.shape[1]} state(s), but `transition_law` "
            f"{after.shape[1]}. Give the initial mean as a vector."
        )


def _propagate(
    densities: LogDensities, before: Float[Array, "n d"], now: Track, key: PRNGKeyArray
) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
    """New particles, and the log of their density under the transition over that of their draw.

    They are drawn from the model's proposal, or from the transition if it has none or `y` has gaps.
    """
    model, has_gaps = densities.model, jnp.isnan(now.y).any()

    def bootstrap() -> tuple[Array, Array]:
        after = draw_each(lambda x: model.transition_law(x, now.steps), before, key)
        check_state_size(before, after)
        return after, jnp.zeros_like(after[:, 0])

    def proposal(x: Array) -> Law:
        law = model.proposal_law(x, y, now.steps)
        assert law is not None
        return law

    def correction(x: Array, new: Array) -> Scalar:
        return densities.transition(x, new, now.steps) - state_density(proposal(x), new)

    def guided() -> tuple[Array, Array]:
        after = draw_each(proposal, before, key)
        return after, jax.vmap(correction)(before, after)

    if model.proposal_law(before[0], now.y, now.steps) is None:
        return bootstrap()
    y = jnp.where(has_gaps, 1, now.y)  # An accelerator draws both ways, and NaN must not spread.
    return branch(has_gaps, bootstrap, guided)
