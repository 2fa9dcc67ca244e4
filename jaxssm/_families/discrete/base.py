"""`AbstractHMM`, the class from which users derive a hidden Markov model."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxssm._core.simulation import Simulation
from jaxssm._core.states import States
from jaxssm._core.status import Status
from jaxssm._core.steps import Step
from jaxssm.extend import (
    AbstractData,
    AbstractExpectation,
    AbstractMethod,
    Evaluation,
    MarkovChain,
    StateLaws,
    Track,
    each_track,
    first_failure,
    ignores_step,
    ok_status,
    scan,
    simulate_tracks,
    status_if,
    time_series,
)

from .expectation import ChainExpectation, expected_counts
from .forecasts import MomentForecast, RegimeForecast
from .forward_backward import ForwardBackward
from .protocol import AbstractDiscreteState, Chains, Context
from .stationary import stationary_law
from .statuses import INVALID_TRANSITION, NO_STATIONARY_LAW


class AbstractHMM(AbstractDiscreteState):
    """A hidden Markov model (HMM) in your own parameters. Declare them, and write its two laws.

    The hidden state is one of 0, ..., K - 1. Both laws may depend on the `step`, and so on inputs
    and on time. `fit` tries 10 starts by default, since such a likelihood has several maxima.

    References:
        Zucchini, MacDonald and Langrock (2016), "Hidden Markov models for time series".

    Examples:
        >>> class Volatility(ssm.AbstractHMM):
        ...     transition: jax.Array = ssm.simplex()
        ...     var: jax.Array = ssm.positive()
        ...
        ...     def transition_matrix(self, step):
        ...         return self.transition
        ...
        ...     def observation_law(self, state, step):
        ...         return ssm.Gaussian(0.0, self.var[state])
        >>> model = Volatility([[0.9, 0.1], [0.2, 0.8]], [1.0, 25.0])
        >>> ssm.most_likely_path(model, [0.3, -0.5, 0.1, 8.0, -6.0]).tolist()
        [0, 0, 0, 1, 1]
    """

    _default_starts: ClassVar[int] = 10
    _suits_one_scale: ClassVar[bool] = True

    @abc.abstractmethod
    def transition_matrix(self, step: Step) -> Float[Array, "K K"]:
        """The probability of going from state i to state j.

        Args:
            step: the step of the later state.

        Returns:
            A matrix of shape (K, K), whose rows sum to one.
        """

    @abc.abstractmethod
    def observation_law(self, state: Int[Array, ""], step: Step) -> Any:
        """The law of an observation, given the state at the same step.

        Args:
            state: a whole number, which is traced. Use it as an index, and not in an `if`.
            step: the step of both.

        Returns:
            `Gaussian`, a NumPyro distribution, or any object with `log_prob(value)`. `simulate`
            needs its `sample(key)` too, `forecast` its `mean` and `variance`, and `residuals` its
            `cdf(value)`.
        """

    def initial_probabilities(self, step: Step) -> Float[Array, " K"] | None:
        """Optional: the law of the first state, which may be given or be a parameter.

        Args:
            step: the first step.

        Returns:
            Shape (K,); or `None`, as by default, for the stationary law of that step's matrix.
        """

    def default_method(self) -> AbstractMethod:
        return ForwardBackward()

    def draw_simulation(self, key: PRNGKeyArray, design: int | AbstractData) -> Simulation:
        regular = isinstance(design, int) or time_series(design).times is None

        def draw(track: Track, key: PRNGKeyArray) -> tuple[Array, Array]:
            initial, transitions, _ = self._dynamics(track, regular)
            path_key, noise_key = jax.random.split(key)
            path = _draw_path(path_key, initial, transitions, len(track.y))
            return path, self._draw_observations(noise_key, track, path)

        def status(track: Track) -> Status:
            return self._dynamics(track, regular)[2]

        drawn = simulate_tracks(draw, self, key, design, batched=True)
        statuses = jax.tree.map(jnp.ravel, each_track(status, drawn.data, batched=True))
        first = jax.tree.map(lambda x: x[jnp.argmin(statuses.ok)], statuses)
        return Simulation(drawn.states, drawn.data, first_failure(first, drawn.status))

    def _draw_observations(self, key: PRNGKeyArray, track: Track, path: Array) -> Array:
        return self._laws(track).draw(key, path)

    def _chains(self, data: AbstractData, context: Context) -> Chains:
        def one_unit(track: Track) -> Chains:
            initial, transitions, status = self._dynamics(track, time_series(data).times is None)
            emissions, found, conditioned, memory = self._emissions(track, data)
            chain, begun = MarkovChain(initial, transitions, emissions), jnp.ones_like(conditioned)
            return Chains(chain, first_failure(status, found), begun, conditioned, memory)

        return each_track(one_unit, data, origin=context.origin, batched=True)

    def _emissions(self, track: Track, data: AbstractData) -> tuple[Array, Status, Array, Any]:
        """The log-densities, their status, the steps that are conditioned on, and any memory."""
        laws = self._laws(track)
        return laws.log_densities(data), laws.status(), jnp.zeros(len(track.y), bool), None

    def _laws(self, track: Track) -> StateLaws:
        states = len(jax.eval_shape(self._matrix, track.at(0).steps))
        return StateLaws(self.observation_law, states, track.y, track.steps)

    def _matrix(self, step: Step) -> Float[Array, "K K"]:
        matrix = jnp.asarray(self.transition_matrix(step), step.dt.dtype)
        if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
            raise ValueError(f"`transition_matrix` must be square, but has shape {matrix.shape}.")
        return matrix

    def _dynamics(self, track: Track, regular: bool) -> tuple[Array, Array, Status]:
        """The law of the first state, the transition matrix or matrices, and their status."""
        track = track if track.start is not None else _as_on_entry(track)
        first = track.at(0).steps
        matrix, initial = self._matrix(first), self.initial_probabilities(first)
        constant = ignores_step(self._matrix, track.steps, regular)
        transitions = matrix if constant else jax.vmap(self._matrix)(track.steps)
        unique = jnp.array(True)
        if initial is None:
            initial, unique = stationary_law(matrix)
            first_is_wrong = _is_no_law(matrix).any()
        else:
            initial = jnp.asarray(initial, matrix.dtype)
            if initial.shape != matrix.shape[:1]:
                raise ValueError(
                    f"The law of the first state has shape {initial.shape}, but the model has "
                    f"{len(matrix)} states."
                )
            first_is_wrong = _is_no_law(initial)
        wrong = _is_no_law(transitions).any(axis=-1)
        wrong = wrong | first_is_wrong if constant else wrong.at[0].set(first_is_wrong)
        # A continued filter has its own first law.
        unique = status_if(~unique, NO_STATIONARY_LAW) if track.start is None else ok_status()
        return initial, transitions, first_failure(status_if(wrong, INVALID_TRANSITION), unique)

    def _expectation(
        self, data: AbstractData, evaluate: Callable[[Chains], Evaluation], parallel: bool | None
    ) -> AbstractExpectation:
        chains = self._chains(data, Context())
        total, counts = evaluate(chains), expected_counts(chains, data, parallel)
        return ChainExpectation(total.log_likelihood, total.status, data, counts)

    def _maximiser(
        self, data: AbstractData, counts: MarkovChain, free: Mapping[str, Any]
    ) -> tuple[Self, tuple[str, ...]]:
        """The model after the closed-form part of the M-step, and the fields that it has solved."""
        return self, ()

    def _components(self, track: Track, chain: MarkovChain, filtered: Array) -> tuple[Array, ...]:
        return filtered, *self._laws(track).moments()

    def _forecast_type(self, data: AbstractData) -> type[States]:
        is_normal: list[bool] = []
        each_track(lambda x: is_normal.append(self._laws(x).is_gaussian()), data, batched=True)
        return RegimeForecast if is_normal[0] else MomentForecast

    def _step_seconds(self, data: AbstractData) -> float:
        return 3e-7


def _as_on_entry(track: Track) -> Track:
    """A unit that enters late gets its first state inputs in place of the zeros before them."""
    if (inputs := track.steps.state_inputs) is None:
        return track
    entry = jnp.argmax(~jnp.isnan(track.y).all(axis=1))
    before = (jnp.arange(len(inputs)) < entry).reshape(-1, *(1,) * (inputs.ndim - 1))
    is_filler = before & jnp.all(inputs == 0, where=before)
    inputs = jnp.where(is_filler, inputs[entry][None], inputs)
    return track._replace(steps=track.steps._replace(state_inputs=inputs))


def _is_no_law(probabilities: Array) -> Array:
    """Which rows are not probabilities that sum to one."""
    tolerance = float(jnp.finfo(probabilities.dtype).eps) ** 0.5
    return ~((probabilities >= 0).all(axis=-1) & (abs(probabilities.sum(axis=-1) - 1) <= tolerance))


def _draw_path(key: PRNGKeyArray, initial: Array, transitions: Array, steps: int) -> Array:
    """A path of the chain, in which each state is drawn by inversion."""
    levels = 1 - jax.random.uniform(key, (steps,), initial.dtype)

    def invert(law: Array, level: Array) -> Array:
        cumulative = jnp.cumsum(law)
        return jnp.sum(cumulative < level * cumulative[-1], dtype=jnp.int32)

    def move(state: Array, item: tuple[Array, Array | None]) -> tuple[Array, Array]:
        level, matrix = item
        state = invert((transitions if matrix is None else matrix)[state], level)
        return state, state

    first = invert(initial, levels[0])
    items = (levels[1:], transitions[1:] if transitions.ndim == 3 else None)
    return jnp.concatenate([first[None], scan(move, first, items)[1]])
