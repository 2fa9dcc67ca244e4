"""The particle method."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from .._core.calling import check_count, check_key, impossible_unless, without_gradient
from .._core.data import AbstractData
from .._core.interfaces import (
    AbstractExpectation,
    AbstractMethod,
    AbstractModel,
    Evaluation,
    total_of,
)
from .._core.platform import check_memory
from .._core.results import States
from .._core.statespace import AbstractStateSpace, draw_from, state_space
from .._core.status import Status, first_failure
from .._core.timeline import Origin, Track, each_track, is_panel, time_series, unit_keys
from .filtering import Cloud, History, draw_each, run_filter, systematic
from .paths import complete_log_likelihoods, simulate_backwards


class ParticleStates(States):
    """`States` from a particle filter. `interval` is the normal one, from `mean` and `std`.

    Attributes:
        effective_size: the effective sample size of the filter at each step; shape (T,).
    """

    effective_size: Float[Array, "*units T"]


class SampledStates(ParticleStates):
    """`ParticleStates` with equally weighted draws, whose quantiles `interval` uses.

    Attributes:
        draws: shape (T, particles, d).
    """

    draws: Float[Array, "*units T particles d"]

    def _quantile(self, probability: float) -> Float[Array, "*units T d"]:
        return jnp.quantile(self.draws, probability, axis=-2)


def _sampled(draws: Array, total: Evaluation, effective_size: Array) -> SampledStates:
    mean = draws.mean(axis=-2)
    errors = draws - mean[..., None, :]
    cov = jnp.matmul(errors.mT, errors, precision="highest") / draws.shape[-2]
    return SampledStates(mean, cov, total.log_likelihood, total.status, effective_size, draws)


class Particle(AbstractMethod):
    """A bootstrap particle filter, guided by the model's `proposal_law` if it has one.

    The likelihood is an unbiased estimate, in memory that does not grow with the series. Its
    derivatives are not those of that estimate, which resampling makes jump. They come from paths
    drawn by backward simulation: the gradient by Fisher's identity and the Hessian by Louis's.
    Both are consistent, and need memory for every particle at every step.

    Args:
        key: a JAX random key. The same key gives the same result.
        particles: how many.
        resample_below: resample when the effective sample size is below this share of them.

    >>> method = ssm.Particle(jax.random.key(0), 1000)
    >>> ssm.filter(ssm.TanhModel(), [0.5, -0.2, 1.0], method=method).effective_size.shape
    (3,)
    """

    key: PRNGKeyArray
    particles: int = eqx.field(static=True)
    resample_below: float = eqx.field(static=True)

    stochastic: ClassVar[bool] = True

    def __init__(
        self, key: PRNGKeyArray, particles: int = 1000, resample_below: float = 0.5
    ) -> None:
        check_key(key)
        if not 0 <= resample_below <= 1:
            raise ValueError(f"`resample_below` must be from 0 to 1, but is {resample_below}.")
        self.key, self.resample_below = key, float(resample_below)
        self.particles = check_count("particles", particles, 2)

    def evaluate(self, model: AbstractModel, data: AbstractData) -> Evaluation:
        # The likelihood's terms have no derivatives of their own, so none are offered.
        total, status = _log_likelihood(state_space(model), *without_gradient((data, self)))
        return Evaluation(total, status)

    def filter(self, model: AbstractModel, data: AbstractData, origin: Origin | None) -> States:
        def finish(track: Track, last: Cloud, history: History, key: PRNGKeyArray) -> tuple:
            return history.mean, history.cov, history.effective_size, last

        total, (mean, cov, sizes, last) = self.run(model, data, finish, origin=origin, kept=1)
        return ParticleStates(mean, cov, total.log_likelihood, total.status, sizes, _origin=last)

    def smooth(self, model: AbstractModel, data: AbstractData) -> SampledStates:
        total, (paths, sizes) = self.paths(model, data, self.particles)
        return _sampled(paths, total, sizes)

    def sample(
        self, model: AbstractModel, data: AbstractData, key: PRNGKeyArray, draws: int
    ) -> tuple[Array, Evaluation]:
        # Both keys count, so that draws with different keys do not share one cloud's errors.
        method = self.reseeded(jax.random.bits(key, (), jnp.uint32))
        total, (paths, _) = method.paths(model, data, draws)
        return jnp.moveaxis(paths, -2, 0), total

    def forecast(self, model: AbstractModel, data: AbstractData, steps: int) -> SampledStates:
        def finish(track: Track, last: Cloud, history: History, key: PRNGKeyArray) -> tuple:
            def observe(cloud: Cloud, now: Track, key: PRNGKeyArray) -> Array:
                pick_key, key = jax.random.split(key)
                states = cloud.particles[systematic(pick_key, cloud.weights, self.particles)]
                return draw_each(
                    lambda x: state_space(model).observation_law(x, now.steps), states, key
                )

            clouds = jax.tree.map(lambda x: x[-steps:], history.clouds)
            future = (clouds, track.at(slice(-steps, None)), jax.random.split(key, steps))
            return jax.vmap(observe)(*future), history.effective_size[-steps:]

        total, (draws, sizes) = self.run(model, data, finish)
        return _sampled(draws, total, sizes)

    def expect(self, model: AbstractModel, data: AbstractData) -> AbstractExpectation:
        total, (paths, _) = self.paths(model, data, self.particles)
        return _Paths(total.log_likelihood, total.status, data, paths)

    def reseeded(self, index: Int[Array, ""]) -> Self:
        return dataclasses.replace(self, key=jax.random.fold_in(self.key, index))

    def title(self) -> str:
        return f"Particle({self.particles})"

    def paths(self, model: AbstractModel, data: AbstractData, draws: int) -> tuple[Evaluation, Any]:
        """Paths of shape (*units, T, draws, d) from the smoothing law, and the effective sizes."""
        y = time_series(data).y
        check_memory(3 * draws * y[..., 0].size, y, f"{draws:,} paths", "Ask for fewer.")

        def finish(track: Track, last: Cloud, history: History, key: PRNGKeyArray) -> tuple:
            paths = simulate_backwards(state_space(model), track, history, key, draws)
            return paths, history.effective_size

        return self.run(model, data, finish)

    def run(
        self,
        model: AbstractModel,
        data: AbstractData,
        finish: Any,
        *,
        origin: Origin | None = None,
        kept: int | None = None,
    ) -> tuple[Evaluation, Any]:
        """Filter each unit, and return what `finish` makes of `kept` steps of its history."""
        general, y = state_space(model), time_series(data).y
        states = jax.eval_shape(lambda: draw_from(general.initial_law(), self.key, y.dtype)).size
        numbers = self.particles * (states + 3) * (4 + (kept or y.shape[-2]))
        check_memory(numbers, y, f"A filter with {self.particles:,} particles", "Use fewer.")

        def one_unit(track: Track, key: PRNGKeyArray) -> tuple[Array, Status, Any]:
            filter_key, key = jax.random.split(key)
            last, history = run_filter(
                general, track, filter_key, self.particles, self.resample_below
            )
            return history.terms, history.status(), finish(track, last, history, key)

        terms, statuses, results = each_track(
            one_unit, data, unit_keys(self.key, data), origin=origin
        )
        return with_law_status(total_of(terms, statuses, data), general, data), results


def with_law_status(total: Evaluation, model: AbstractStateSpace, data: AbstractData) -> Evaluation:
    """`total`, unless the three laws do not describe the model."""
    status = model.law_status(data)
    return total._replace(
        log_likelihood=impossible_unless(status, total.log_likelihood),
        status=first_failure(status, total.status),
    )


class _Paths(AbstractExpectation):
    data: AbstractData
    paths: Float[Array, "*units T draws d"]

    def draws(self, model: AbstractStateSpace) -> Float[Array, "units draws"]:
        found = each_track(
            lambda *unit: complete_log_likelihoods(model, *unit), self.data, self.paths
        )
        return found if is_panel(self.data) else found[None]

    def q(self, model: AbstractStateSpace) -> Scalar:
        return self.draws(model).mean(axis=1).sum()


@eqx.filter_custom_jvp
def _log_likelihood(
    model: AbstractStateSpace, data: AbstractData, method: Particle
) -> tuple[Scalar, Status]:
    total, _ = method.run(model, data, lambda *_: None, kept=1)
    return total.log_likelihood, total.status


@_log_likelihood.def_jvp
def _by_fishers_identity(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    model, data, method = primals
    expectation = method.expect(without_gradient(model), data)

    def reweighted(model: AbstractStateSpace) -> Scalar:
        """log L(θ) by importance sampling from the paths. Its Hessian is Louis's identity."""
        complete = expectation.draws(model)
        ratios = jnp.exp(complete - lax.stop_gradient(complete))
        return jnp.log(ratios.mean(axis=1)).sum()

    zero, slope = eqx.filter_jvp(reweighted, (model,), (tangents[0],))
    possible = jnp.isfinite(expectation.log_likelihood)
    value = jnp.where(possible, expectation.log_likelihood + zero, -jnp.inf)
    return (value, expectation.status), (slope, Status(None, None, None))  # pyright: ignore[reportArgumentType]
