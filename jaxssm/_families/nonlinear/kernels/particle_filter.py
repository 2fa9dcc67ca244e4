"""The particle filter of one series: sequential importance sampling with resampling."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jaxssm._core.distributions import Gaussian
from jaxssm._core.state_space import AbstractStateSpace, Law, draw_from, state_density
from jaxssm._core.status import Status, StatusCode, first_failure, status_if
from jaxssm._core.steps import Track
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import prepend
from jaxssm._numerics.plan import branch
from jaxssm._numerics.random import normals
from jaxssm._numerics.resampling import systematic

from ..statuses import COLLAPSE, FEW_PARTICLES
from .densities import LogDensities, starting_law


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
    """

    clouds: Cloud
    parents: Int[Array, "T n"]
    mean: Float[Array, "T d"]
    cov: Float[Array, "T d d"]
    effective_size: Float[Array, " T"]
    terms: Float[Array, " T"]

    def status(self) -> Status:
        """The first reason, if any, to distrust the pass."""
        degenerate = (self.effective_size < 1.5) & (self.parents.shape[-1] >= 50)
        undefined = jnp.isnan(self.terms) | (self.terms == jnp.inf)
        return first_failure(
            status_if(undefined, StatusCode.UNDEFINED_DENSITY),
            status_if(self.terms == -jnp.inf, COLLAPSE),
            status_if(degenerate, FEW_PARTICLES),
        )


def draw_each(law_of: Callable[[Array], Law], xs: Float[Array, "n d"], key: PRNGKeyArray) -> Array:
    """One draw from `law_of(x)` for each row x of `xs`."""
    example = law_of(xs[0])
    if isinstance(example, Gaussian):
        # One call for all the random numbers is far faster than a key for each particle.
        noise = normals(key, (len(xs), example.size or 1), xs.dtype)
        draws = jax.vmap(lambda x, z: law_of(x).from_standard(z))(xs, noise)  # pyright: ignore[reportAttributeAccessIssue]
        return draws.astype(xs.dtype)
    keys = jax.random.split(key, len(xs))
    return jax.vmap(lambda x, key: draw_from(law_of(x), key, xs.dtype))(xs, keys)


def _normalised(particles: Array, log_weights: Float[Array, " n"]) -> tuple[Cloud, Scalar]:
    """The cloud, and the log of its total weight. After a collapse the weights are equal."""
    peak = log_weights.max()
    # XLA's maximum may pass over NaN, which must not be taken for a collapse.
    shifted = jnp.where(jnp.isfinite(peak) | jnp.isnan(log_weights), log_weights - peak, 0)
    weights = jnp.exp(shifted)
    total = weights.sum()
    return Cloud(particles, shifted - jnp.log(total), weights / total), peak + jnp.log(total)


def _history(cloud: Cloud, parents: Int[Array, " n"], term: Scalar) -> History:
    return History(cloud, parents, *cloud.moments(), cloud.effective_size(), term)


def run_filter(
    model: AbstractStateSpace,
    track: Track,
    key: PRNGKeyArray,
    size: int,
    threshold: float,
    padded: bool = False,
) -> tuple[Cloud, History]:
    """Filter with `size` particles, and return the last cloud and the history.

    It resamples when the effective sample size is below `threshold * size`. The random numbers of a
    step depend on its index alone, so a filter that stops and is continued draws the same ones.
    If the track is `padded`, the cloud stays as it is in the padding.
    """
    densities, dtype = LogDensities(model, track), track.y.dtype
    identity, uniform = jnp.arange(size, dtype=jnp.int32), jnp.full(size, -math.log(size), dtype)
    identity, uniform, _ = loops.alike((identity, uniform, track.y))

    def weigh(xs: Array, log_weights: Array, parents: Array, now: Track) -> tuple[Cloud, History]:
        log_weights += jax.vmap(lambda x: densities.observation(x, now))(xs)
        cloud, term = _normalised(xs, log_weights)
        return cloud, _history(cloud, parents, term)

    def step(cloud: Cloud, now: Track) -> tuple[Cloud, History]:
        pick_key, move_key = jax.random.split(jax.random.fold_in(key, now.steps.index))

        def resample() -> tuple[Array, Array, Array]:
            parents = systematic(pick_key, cloud.weights, size)
            return cloud.particles[parents], uniform, parents

        depleted = cloud.effective_size() < threshold * size
        kept = (cloud.particles, cloud.log_weights, identity)
        before, log_weights, parents = branch(depleted, resample, lambda: kept)
        particles, correction = _propagate(densities, before, now, move_key)
        return weigh(particles, log_weights + correction, parents, now)

    def step_unless_padding(cloud: Cloud, now: Track) -> tuple[Cloud, History]:
        def stay() -> tuple[Cloud, History]:
            return cloud, _history(cloud, identity, jnp.zeros((), dtype))

        return loops.cond(now.steps.index >= 0, lambda: step(cloud, now), stay)

    first = draw_each(lambda _: model.initial_law(), uniform[:, None], jax.random.fold_in(key, 0))
    start = starting_law(track, Cloud(first, uniform, uniform))
    cloud, opening = weigh(start.particles, start.log_weights, identity, track.at(0))
    last, rest = loops.scan(
        step_unless_padding if padded else step, cloud, track.at(slice(1, None))
    )
    return last, prepend(opening, rest)


def _propagate(
    densities: LogDensities, before: Float[Array, "n d"], now: Track, key: PRNGKeyArray
) -> tuple[Float[Array, "n d"], Float[Array, " n"]]:
    """New particles, and the log of their density under the transition over that of their draw.

    They are drawn from the model's proposal, or from the transition if it has none or `y` has gaps.
    """
    model, has_gaps = densities.model, jnp.isnan(now.y).any()

    def bootstrap() -> tuple[Array, Array]:
        after = draw_each(lambda x: model.transition_law(x, now.steps), before, key)
        if after.shape != before.shape:
            raise ValueError(
                f"`initial_law` draws {before.shape[1]} state(s), but `transition_law` "
                f"{after.shape[1]}. Give the initial mean as a vector."
            )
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
