"""`Particle`, the sequential Monte Carlo (SMC) method, and its results."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Integer, PRNGKeyArray, Scalar

from jaxssm._core.capabilities import (
    AbstractPadding,
    AbstractSampledExpectation,
    AbstractSimulating,
    Swarm,
)
from jaxssm._core.law_interface import draw_from, laws_of
from jaxssm._core.method import Evaluation
from jaxssm._core.state_space import AbstractStateSpace, AbstractStateSpaceMethod, state_count
from jaxssm._core.states import States
from jaxssm._core.steps import Origin, Track, each_track, is_panel, time_series, tracks, unit_keys
from jaxssm._data.base import AbstractData
from jaxssm._data.padding import Padded
from jaxssm._numerics import loops
from jaxssm._numerics.custom_derivatives import (
    with_refused_derivative,
)
from jaxssm._numerics.faults import check_choice, check_count, check_key
from jaxssm._numerics.platform import check_memory
from jaxssm._numerics.random import draws_by_position
from jaxssm._parameters.layout import Layout

from .derivative_survey import survey
from .kernels.backward_simulation import complete_log_likelihoods
from .kernels.moving_support import CheckPoints, moves_support, supports_at
from .kernels.particle_filter import Cloud, Filter
from .kernels.swarm_filter import run_swarm
from .particle_derivatives import Estimates, UnitFilter, UnitResult
from .particle_estimators import Estimator, Filtered, Forecast, Sampled, Sizes, Smoothed, Weighted

_NO_DERIVATIVE = (
    "The draws of Particle, and the quantiles and intervals made from them, have no derivative: "
    "resampling makes them jump. Use the `mean` and `cov` of `smooth` or `forecast`, or hold the "
    "model and the data constant with jax.lax.stop_gradient."
)


class ParticleStates(States):
    """`States` from a particle filter. `interval` assumes a normal law with `mean` and `std`.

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

    _by_column: ClassVar[tuple[str, ...]] = ("mean", "draws")

    def _quantile(self, probability: float) -> Float[Array, "*units T d"]:
        return jnp.quantile(self.draws, probability, axis=-2)


def _sampled(total: Evaluation, found: Estimates, draws: Array) -> SampledStates:
    """The result of `smooth` or `forecast`, whose `draws` raise an error if differentiated."""
    sizes = found.effective_size[..., -draws.shape[-3] :]
    draws = with_refused_derivative(draws, found.dependence, _NO_DERIVATIVE, alone=False)
    mean, cov = found.estimates
    return SampledStates(mean, cov, total.log_likelihood, total.status, sizes, draws)


class Particle(AbstractStateSpaceMethod, AbstractSimulating, AbstractPadding):
    """A particle filter and smoother, or sequential Monte Carlo (SMC), for any state-space model.

    It is the bootstrap filter, or a guided filter if the model has a `proposal_law`. The likelihood
    is an unbiased estimate, in memory that does not grow with the series. The laws of the state may
    be simulators, without a density.

    The derivatives are not those of that estimate, which resampling makes jump. They are consistent
    estimates of the true ones, and need memory for every particle at every step. One that is not
    valid is NaN, and draws have none.

    Args:
        key: a JAX random key. The same key gives the same result.
        particles: the number of particles, at least two.
        resample_below: resample when the effective sample size is below this share of them.
        gradient: `"fisher"` averages over paths drawn by backward simulation, by the identities of
            Fisher and Louis. It needs densities, and noise in every equation that a parameter
            enters. `"pathwise"` is the MOP-α estimator, which differentiates the simulator, so its
            draws must be continuous. By default it is the first of these that is valid.
        alpha: the discount of the pathwise estimator. One below 1, such as 0.97, lowers the
            variance on a long series, and adds a bias. `fit` always uses 1.

    References:
        Gordon, Salmond and Smith (1993), "Novel approach to nonlinear/non-Gaussian Bayesian state
            estimation".

        Bunch and Godsill (2013), "Improved particle approximations to the joint smoothing
            distribution using Markov chain Monte Carlo".

        Louis (1982), "Finding the observed information matrix when using the EM algorithm".

        Tan, Hooker and Ionides (2024), "Accelerated inference for partially observed Markov
            processes using automatic differentiation".

    Examples:
        >>> method = ssm.Particle(jax.random.key(0), 1000)
        >>> ssm.filter(ssm.TanhModel(), [0.5, -0.2, 1.0], method=method).effective_size.shape
        (3,)
    """

    key: PRNGKeyArray
    particles: int = eqx.field(static=True)
    resample_below: float = eqx.field(static=True)
    gradient: str | None = eqx.field(static=True, default=None, metadata={"added_in": 4})
    alpha: float = eqx.field(static=True, default=1.0, repr=False, metadata={"added_in": 4})

    pads_by_branching: ClassVar[bool] = True
    padded_verbs: ClassVar[tuple[str, ...]] = ("evaluate", "expect", "filter", "smooth", "forecast")

    def __init__(
        self,
        key: PRNGKeyArray,
        particles: int = 1000,
        resample_below: float = 0.5,
        gradient: str | None = None,
        alpha: float = 1.0,
    ) -> None:
        check_key(key)
        for name, share in (("resample_below", resample_below), ("alpha", alpha)):
            if isinstance(share, str) or not 0 <= share <= 1:
                raise ValueError(f"`{name}` must be from 0 to 1, but is {share!r}.")
        if gradient is not None:
            check_choice("gradient", gradient, ("fisher", "pathwise"))
        self.key, self.resample_below = key, float(resample_below)
        self.gradient, self.alpha = gradient, float(alpha)
        self.particles = check_count("particles", particles, 2)

    def evaluate(self, model: AbstractStateSpace, data: AbstractData) -> Evaluation:
        return self.run(model, data, Estimator())[0]

    def filter(
        self, model: AbstractStateSpace, data: AbstractData, origin: Origin | None
    ) -> States:
        total, ((mean, cov, *weights), x, sizes, _) = self.run(model, data, Filtered(), origin)
        last = Cloud(x, *weights)
        return ParticleStates(mean, cov, total.log_likelihood, total.status, sizes, _origin=last)

    def smooth(self, model: AbstractStateSpace, data: AbstractData) -> SampledStates:
        total, found = self.run(model, data, Smoothed())
        return _sampled(total, found, found.draws.states)

    def sample(
        self, model: AbstractStateSpace, data: AbstractData, key: PRNGKeyArray, draws: int
    ) -> tuple[Array, Evaluation]:
        # The filter depends on `key` too, so that draws with different keys do not share its Monte
        # Carlo error.
        method = self.reseeded(jax.random.bits(key, (), jnp.uint32))
        total, found = method.run(model, data, Sampled(draws))
        paths = with_refused_derivative(found.draws, found.dependence, _NO_DERIVATIVE)
        return jnp.moveaxis(paths, -2, 0), total

    def forecast(self, model: AbstractStateSpace, data: AbstractData, steps: int) -> SampledStates:
        first = data.real_steps - data.ahead if isinstance(data, Padded) else None
        total, found = self.run(model, data, Forecast(steps, first))
        return _sampled(total, found, found.draws[2])

    def expect(self, model: AbstractStateSpace, data: AbstractData) -> AbstractSampledExpectation:
        by_densities = dataclasses.replace(self, gradient="fisher")
        total, (weights, (paths, points), _, _) = by_densities.run(model, data, Weighted())
        return _PathExpectation(*total[:2], data, paths.states, weights, points)

    def reseeded(self, index: Integer[Array, ""]) -> Self:
        return dataclasses.replace(self, key=jax.random.fold_in(self.key, index))

    def uses_fishers_identity(self, model: Any, data: AbstractData, layout: Layout) -> bool:
        found = survey(model, data, self.gradient)
        return not found.is_pathwise and layout.only(found.without_gradient).size == 0

    def pathwise(self, model: Any, data: AbstractData, layout: Layout) -> Self | None:
        if self.gradient == "fisher" or layout.only(survey(model, data, self.gradient).rough).size:
            return None
        return dataclasses.replace(self, gradient="pathwise", alpha=1.0)

    def require_gradient(self, model: Any, data: AbstractData, layout: Layout) -> None:
        survey(model, data, self.gradient).require_gradient(layout)

    def initial_values(self, model: Any, data: AbstractData) -> tuple[str, ...]:
        return survey(model, data, self.gradient).initial_values

    def swarm_size(self) -> int:
        return self.particles

    def filter_swarm(
        self, model_at: Callable[[Array], Any], swarm: Swarm, data: AbstractData
    ) -> tuple[Float[Array, "particles p"], Scalar]:
        def one_unit(points: Array, item: tuple[Track, PRNGKeyArray]) -> tuple[Array, Scalar]:
            track, key = item
            return run_swarm(
                lambda x: laws_of(model_at(x), track), swarm._replace(points=points), track, key
            )

        items = (tracks(data), unit_keys(self.key, data))
        if not is_panel(data):
            return one_unit(swarm.points, items)
        points, values = loops.scan(one_unit, swarm.points, items)
        return points, values.sum()

    def step_seconds(self, model: AbstractStateSpace, data: AbstractData) -> float | None:
        return 2e-8 * self.particles * state_count(model) if draws_by_position(self.key) else None

    def title(self) -> str:
        return f"Particle({self.particles})"

    def run(
        self,
        model: AbstractStateSpace,
        data: AbstractData,
        estimator: Estimator,
        origin: Origin | None = None,
    ) -> tuple[Evaluation, Estimates]:
        """Filter each unit, and return the log-likelihood and what `estimator` estimates."""
        y = time_series(data).y
        states = jax.eval_shape(lambda: draw_from(model.initial_law(), self.key, y.dtype)).size
        sizes = Sizes(math.prod(y.shape[:-2]), y.shape[-2], y.shape[-1], states, self.particles)
        like, padded = jax.ShapeDtypeStruct((), y.dtype), isinstance(data, Padded)

        def require_memory(numbers: int, request: str) -> None:
            one_step = 4 * sizes.cloud + sizes.particles * sizes.series
            request += f" with {self.particles:,} particles over {math.prod(y.shape[:-1]):,} steps"
            check_memory(one_step + numbers, like, request, "Use fewer particles or draws.")

        require_memory(estimator.memory(sizes), "This request")

        def before_derivative() -> None:
            require_memory(estimator.derivative_memory(sizes) + sizes.check_points, "A derivative")

        settings = Filter(self.particles, self.resample_below, padded)
        unit = UnitFilter(settings, estimator, self.gradient, self.alpha, before_derivative)

        def one_unit(model: AbstractStateSpace, track: Track, key: PRNGKeyArray) -> UnitResult:
            return unit(laws_of(model, track), track, key)

        keys = unit_keys(self.key, data)
        total, found = self._filter_units(one_unit, model, data, keys, origin=origin)
        # The likelihood's terms have no derivatives of their own, so none are offered.
        return total._replace(terms=None), found._replace(dependence=found.dependence.sum())


class _PathExpectation(AbstractSampledExpectation):
    """The E-step: weighted paths from the smoothing law, over which Q is an average."""

    data: AbstractData
    paths: Float[Array, "*units T draws d"]
    weights: Float[Array, "*units draws"]
    points: CheckPoints

    def draws(self, model: AbstractStateSpace) -> Float[Array, "units draws"]:
        def one_unit(track: Track, paths: Array) -> Float[Array, " draws"]:
            return complete_log_likelihoods(laws_of(model, track), track, paths)[0]

        return jnp.atleast_2d(each_track(one_unit, self.data, self.paths))

    def q(self, model: AbstractStateSpace) -> Scalar:
        return jnp.sum(self.draws(model) * jnp.atleast_2d(self.weights))

    def exists(self, model: AbstractStateSpace, layout: Layout) -> Bool[Array, ""]:
        def moves(track: Track, points: CheckPoints) -> Bool[Array, ""]:
            def check(values: Array, _: None) -> Any:
                return supports_at(laws_of(layout.assign(model, values), track), track, points)

            return moves_support(check, layout.values(model), None)[0].any()

        return ~each_track(moves, self.data, self.points).any()
