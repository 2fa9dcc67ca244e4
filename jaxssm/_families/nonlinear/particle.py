"""`Particle`, the sequential Monte Carlo (SMC) method, and its results."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Integer, PRNGKeyArray, PyTree, Scalar

from jaxssm._core.capabilities import (
    AbstractMonteCarlo,
    AbstractPadding,
    AbstractSampledExpectation,
)
from jaxssm._core.method import Evaluation
from jaxssm._core.state_space import (
    AbstractStateSpace,
    AbstractStateSpaceMethod,
    draw_from,
    partly_missing_status,
    state_count,
)
from jaxssm._core.states import States
from jaxssm._core.status import first_failure
from jaxssm._core.steps import Origin, Track, each_track, time_series, unit_keys
from jaxssm._data.base import AbstractData
from jaxssm._data.padding import Padded
from jaxssm._numerics.arrays import is_traced, without_gradient
from jaxssm._numerics.custom_derivatives import (
    dependence_on,
    derivative_only,
    with_derivatives_of,
    with_nan_derivative,
    with_refused_derivative,
)
from jaxssm._numerics.faults import check_count, check_key
from jaxssm._numerics.platform import check_memory
from jaxssm._numerics.random import draws_by_position
from jaxssm._parameters.layout import Layout

from .kernels.backward_simulation import complete_log_likelihoods
from .kernels.moving_support import CheckPoints, moves_support, supports_at
from .kernels.particle_filter import Cloud, run_filter
from .kernels.reweighting import FilterRun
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


class Estimates(NamedTuple):
    """The result of an `Estimator`, with a leading unit axis for a panel.

    Attributes:
        estimates: the values that have derivatives.
        draws: the values that have none.
        dependence: a zero that depends on every input. JAX differentiates it whenever it
            differentiates an input, which lets the derivative of a draw be refused with an error.
    """

    estimates: PyTree
    draws: Any
    effective_size: Float[Array, "*units T"]
    dependence: Scalar


def _sampled(total: Evaluation, found: Estimates, draws: Array) -> SampledStates:
    """The result of `smooth` or `forecast`, whose `draws` raise an error if differentiated."""
    sizes = found.effective_size[..., -draws.shape[-3] :]
    draws = with_refused_derivative(draws, found.dependence, _NO_DERIVATIVE, alone=False)
    mean, cov = found.estimates
    return SampledStates(mean, cov, total.log_likelihood, total.status, sizes, draws)


class Particle(AbstractStateSpaceMethod, AbstractMonteCarlo, AbstractPadding):
    """A particle filter and smoother, or sequential Monte Carlo (SMC), for any state-space model.

    It is the bootstrap filter, or a guided filter if the model has a `proposal_law`. The likelihood
    is an unbiased estimate, in memory that does not grow with the series.

    The derivatives are not those of that estimate, which resampling makes jump. They come from
    paths drawn by backward simulation: the gradient by Fisher's identity and the Hessian by
    Louis's. Means and covariances get theirs by reweighting the particles too. All are consistent,
    and need memory for every particle at every step. Draws have no derivative, and there is none
    with respect to a value that enters an equation without noise, or moves the support of a law.

    Args:
        key: a JAX random key. The same key gives the same result.
        particles: the number of particles, at least two.
        resample_below: resample when the effective sample size is below this share of them.

    References:
        Gordon, Salmond and Smith (1993), "Novel approach to nonlinear/non-Gaussian Bayesian state
            estimation".

        Bunch and Godsill (2013), "Improved particle approximations to the joint smoothing
            distribution using Markov chain Monte Carlo".

        Louis (1982), "Finding the observed information matrix when using the EM algorithm".

    Examples:
        >>> method = ssm.Particle(jax.random.key(0), 1000)
        >>> ssm.filter(ssm.TanhModel(), [0.5, -0.2, 1.0], method=method).effective_size.shape
        (3,)
    """

    key: PRNGKeyArray
    particles: int = eqx.field(static=True)
    resample_below: float = eqx.field(static=True)

    pads_by_branching: ClassVar[bool] = True
    padded_verbs: ClassVar[tuple[str, ...]] = ("evaluate", "expect", "filter", "smooth", "forecast")

    def __init__(
        self, key: PRNGKeyArray, particles: int = 1000, resample_below: float = 0.5
    ) -> None:
        check_key(key)
        if not 0 <= resample_below <= 1:
            raise ValueError(f"`resample_below` must be from 0 to 1, but is {resample_below}.")
        self.key, self.resample_below = key, float(resample_below)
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
        total, (weights, (paths, points), _, _) = self.run(model, data, Weighted())
        return _PathExpectation(*total[:2], data, paths.states, weights, points)

    def reseeded(self, index: Integer[Array, ""]) -> Self:
        return dataclasses.replace(self, key=jax.random.fold_in(self.key, index))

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
        """Filter each unit, and return the log-likelihood and what `estimator` estimates.

        The filter itself is never differentiated. Its results take their derivatives from the
        estimator's `surrogate`.
        """
        y = time_series(data).y
        states = jax.eval_shape(lambda: draw_from(model.initial_law(), self.key, y.dtype)).size
        sizes = Sizes(math.prod(y.shape[:-2]), y.shape[-2], y.shape[-1], states, self.particles)
        like, padded = jax.ShapeDtypeStruct((), y.dtype), isinstance(data, Padded)

        def require_memory(numbers: int, request: str) -> None:
            one_step = 4 * sizes.cloud + sizes.particles * sizes.series
            request += f" with {self.particles:,} particles over {math.prod(y.shape[:-1]):,} steps"
            check_memory(one_step + numbers, like, request, "Use fewer particles or draws.")

        require_memory(estimator.memory(sizes), "This request")

        def estimate(model: AbstractStateSpace, track: Track, key: PRNGKeyArray) -> tuple:
            filter_key, key = jax.random.split(key)
            filtered = run_filter(
                model, track, filter_key, self.particles, self.resample_below, padded
            )
            return (*filtered, key), estimator.estimate(FilterRun(model, track, *filtered, key))

        def surrogate(run: FilterRun, draws: Any, encloses: bool = False) -> tuple[Scalar, PyTree]:
            require_memory(estimator.derivative_memory(sizes) + sizes.check_points, "A derivative")
            return estimator.surrogate(run, draws, encloses)

        def one_unit(model: AbstractStateSpace, track: Track, key: PRNGKeyArray) -> tuple:
            # The conversion finds any traced values that the model closes over.
            closed = eqx.filter_closure_convert(estimate, model, track, key)
            constant, arguments = without_gradient((closed, (model, track, key)))
            filtered, (estimates, draws) = constant(*arguments)
            run, values = FilterRun(model, track, *filtered), (jnp.zeros((), y.dtype), estimates)
            # A custom derivative rule cannot see enclosed values, so then the surrogate is added as
            # a term whose value is zero.
            if estimator.differentiable and is_traced(closed):
                changes = derivative_only(surrogate(run, draws, encloses=True))
                values = jax.tree.map(jnp.add, values, changes)
            elif estimator.differentiable:
                values = with_derivatives_of(surrogate, values, run, draws)
            dependence = dependence_on((closed, model, track), y.dtype)
            effective = with_nan_derivative(run.history.effective_size, dependence)
            terms = run.history.terms.at[0].add(values[0])
            gaps = partly_missing_status(model, track, run.last.particles[0])
            status = first_failure(gaps, run.history.status())
            return terms, status, Estimates(values[1], draws, effective, dependence)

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
            return complete_log_likelihoods(model, track, paths)[0]

        return jnp.atleast_2d(each_track(one_unit, self.data, self.paths))

    def q(self, model: AbstractStateSpace) -> Scalar:
        return jnp.sum(self.draws(model) * jnp.atleast_2d(self.weights))

    def exists(self, model: AbstractStateSpace, layout: Layout) -> Bool[Array, ""]:
        def moves(track: Track, points: CheckPoints) -> Bool[Array, ""]:
            def check(values: Array, _: None) -> Any:
                return supports_at(layout.assign(model, values), track, points)

            return moves_support(check, layout.values(model), None)[0].any()

        return ~each_track(moves, self.data, self.points).any()
