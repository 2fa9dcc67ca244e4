"""`ForwardBackward`, the exact method for models whose hidden state is discrete."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxssm._core.states import States
from jaxssm._core.status import StatusCode
from jaxssm._data.series import Panel
from jaxssm.extend import (
    AbstractData,
    AbstractExpectation,
    AbstractPadding,
    AbstractWithEStep,
    DiscreteStates,
    Evaluation,
    Origin,
    StandIn,
    Track,
    each_track,
    first_failure,
    resumable,
    scan,
    status_if,
    unit_keys,
)

from .protocol import AbstractDiscreteState, Chains, Context, Resumed
from .pseudo_residuals import pseudo_residuals
from .totals import Parts

# A panel with more rows than this has the chain of each unit built in turn, to save memory.
_HUGE_PANEL = 2**20


class ForwardBackward(AbstractWithEStep, AbstractPadding):
    """The exact filter and smoother for a discrete state, also called the Hamilton filter.

    It is the default for hidden Markov, regime-switching and multi-state models. Its time is linear
    in the number of steps, and it loses nothing to probabilities of zero or to far outliers.

    Args:
        parallel: whether to use an associative scan, whose depth is the logarithm of the number of
            steps. By default an accelerator does, for up to 8 states and from 256 steps on.

    References:
        Baum, Petrie, Soules and Weiss (1970), "A maximization technique occurring in the
        statistical analysis of probabilistic functions of Markov chains".

        Hassan, Särkkä and García-Fernández (2021), "Temporal parallelization of inference in hidden
        Markov models".

    Examples:
        >>> model, method = ssm.PoissonHMM(2, rate=[1.0, 9.0]), ssm.ForwardBackward(parallel=True)
        >>> print(f"{ssm.log_likelihood(model, [0, 1, 12], method=method):.4f}")
        -7.7186
    """

    parallel: bool | None = eqx.field(default=None, static=True)

    model_type: ClassVar[type] = AbstractDiscreteState
    model_description: ClassVar[str] = "a model with discrete states"
    unoptimised_seconds: ClassVar[float] = 0.04
    linearised: ClassVar[bool] = True
    _retries: ClassVar[bool] = True
    padded_verbs: ClassVar[tuple[str, ...]] = (
        *("evaluate", "expect", "filter", "smooth", "forecast", "residuals", "most_likely_path"),
    )

    def evaluate(self, model: AbstractDiscreteState, data: AbstractData) -> Evaluation:
        return self._evaluate(model, data, None)

    def filter(
        self, model: AbstractDiscreteState, data: AbstractData, origin: Origin | None
    ) -> States:
        def finish(track: Track, unit: Chains, found: Any) -> tuple[Array, Resumed]:
            weights, last = found.filtered, jnp.sum(track.steps.index >= 0) - 1
            final, memory = jax.tree.map(lambda x: x[last], (weights, unit.memory))
            logs = final.log() - final.sum(0).log()
            return _of_latest_state(weights.shares(), unit), Resumed(logs, memory)

        total, (probabilities, last) = self._run(model, data, Context(origin), finish)
        return resumable(DiscreteStates.of(probabilities, total), last)

    def smooth(self, model: AbstractDiscreteState, data: AbstractData) -> States:
        def finish(track: Track, unit: Chains, found: Any) -> Array:
            smoothed = unit.chain.smooth(self.parallel)[1].log_emissions
            return _of_latest_state(smoothed.reshape(len(smoothed), -1), unit)

        total, probabilities = self._run(model, data, Context(), finish)
        return DiscreteStates.of(probabilities, total)

    def forecast(self, model: AbstractDiscreteState, data: AbstractData, steps: int) -> States:
        def finish(track: Track, unit: Chains, found: Any) -> tuple[Array, ...]:
            filtered = jnp.where(unit.begun[:, None], found.filtered.shares(), jnp.nan)
            parts = (
                *model._components(track, unit.chain, filtered),
                _of_latest_state(filtered, unit),
            )
            return tuple(x[-steps:] for x in parts)

        total, (*components, probabilities) = self._run(model, data, Context(ahead=steps), finish)
        kind: Any = model._forecast_type(data)
        return kind.of(*components, total, probabilities)

    def sample(
        self, model: AbstractDiscreteState, data: AbstractData, key: PRNGKeyArray, draws: int
    ) -> tuple[Float[Array, "draws *units T K"], Evaluation]:
        def finish(track: Track, unit: Chains, found: Any, key: PRNGKeyArray) -> Array:
            paths, states = unit.chain.sample(found, key, draws), len(unit.chain.initial)
            indicators = jax.nn.one_hot(paths, states, dtype=track.y.dtype)
            return jnp.where(unit.begun[:, None, None], indicators, jnp.nan)

        total, paths = self._run(model, data, Context(), finish, unit_keys(key, data))
        return jnp.moveaxis(paths, -2, 0), total

    def most_likely_path(
        self, model: AbstractDiscreteState, data: AbstractData
    ) -> tuple[Int[Array, "*units T"], Evaluation]:
        def finish(track: Track, unit: Chains, found: Any) -> Array:
            path = model._decoded(unit.chain, ~jnp.isnan(track.y).all(axis=1))
            return jnp.where(unit.begun, model._state_values(path), -1)

        total, paths = self._run(model, data, Context(), finish)
        return paths, total

    def residuals(
        self, model: AbstractDiscreteState, data: AbstractData
    ) -> tuple[Float[Array, "*units T q"], Evaluation]:
        def finish(track: Track, unit: Chains, found: Any) -> Array:
            errors = pseudo_residuals(found.predicted.log(), model._laws(track))
            return jnp.where(unit.conditioned[:, None] | jnp.isnan(track.y), jnp.nan, errors)

        total, errors = self._run(model, data, Context(), finish)
        return errors, total

    def expect(self, model: AbstractDiscreteState, data: AbstractData) -> AbstractExpectation:
        def evaluate(chains: Chains) -> Evaluation:
            return self._filter_units(chains, data, None, _nothing)[0].total(data)

        return model._expectation(data, evaluate, self.parallel)

    def step_seconds(self, model: AbstractDiscreteState, data: AbstractData) -> float:
        return model._step_seconds(data)

    def stand_ins(
        self, model: AbstractDiscreteState, data: AbstractData, verbs: tuple[str, ...]
    ) -> Iterator[StandIn]:
        if verbs != ("evaluate",):
            return
        if (cells := model._cells(data)) is not None:
            yield StandIn(model, _OnCells(self, cells), suspect=(StatusCode.OVERFLOW,))
        elif model._suits_one_scale:
            yield StandIn(model, _OnOneScale(self.parallel), suspect=self.suspect)

    def title(self) -> str:
        return "forward-backward"

    def _evaluate(
        self, model: AbstractDiscreteState, data: AbstractData, cells: PyTree
    ) -> Evaluation:
        if (found := model._shorter_route(data, cells)) is not None:
            return found
        return self._run(model, data, Context(for_likelihood=True, cells=cells), _nothing)[0]

    def _run(
        self,
        model: AbstractDiscreteState,
        data: AbstractData,
        context: Context,
        finish: Callable[..., PyTree],
        *more: PyTree,
    ) -> tuple[Evaluation, Any]:
        """The log-likelihood, and `finish(track, chains, forward pass, *more)` for each unit."""
        quickly = context.for_likelihood and model._suits_one_scale

        def run(data: AbstractData, more: PyTree) -> tuple[Parts, PyTree]:
            chains = model._chains(data, context)
            return self._filter_units(chains, data, context.origin, finish, *more, quickly=quickly)

        if isinstance(data, Panel) and data.y.size > _HUGE_PANEL and context.origin is None:
            one_unit = jax.checkpoint(lambda _, item: (None, run(data[item[0]], item[1])))
            parts, results = scan(one_unit, None, (jnp.arange(len(data)), more))[1]
        else:
            parts, results = run(data, more)
        return parts.total(data), results

    def _filter_units(
        self,
        chains: Chains,
        data: AbstractData,
        origin: Origin | None,
        finish: Callable[..., PyTree],
        *more: PyTree,
        quickly: bool = False,
    ) -> tuple[Parts, PyTree]:
        def one_unit(track: Track, unit: Chains, *more: PyTree) -> tuple[Parts, PyTree]:
            chain = unit.chain if track.start is None else _continued(unit, track.start)
            if quickly:
                found = chain.likelihood(self.parallel, retry=self._retries)
                status = first_failure(unit.status, status_if(~found.is_exact, StatusCode.OVERFLOW))
            else:
                found, status = chain.filter(self.parallel), unit.status
            parts = Parts(found.log_likelihood, found.terms, status, unit.conditioned)
            return parts, finish(track, unit, found, *more)

        return each_track(one_unit, data, chains, *more, origin=origin)


def _nothing(*_: Any) -> None:
    return None


class _OnOneScale(ForwardBackward):
    """The likelihood without the code for states that underflow, which takes long to compile.

    Where that code is needed this method reports an overflow, and the work is then done again.
    """

    _retries: ClassVar[bool] = False


class _OnCells(AbstractPadding):
    """The likelihood of `method` from the only rows that it needs, whose positions are `cells`."""

    method: ForwardBackward
    cells: PyTree

    linearised: ClassVar[bool] = True
    padded_verbs: ClassVar[tuple[str, ...]] = ("evaluate",)

    def evaluate(self, model: AbstractDiscreteState, data: AbstractData) -> Evaluation:
        return self.method._evaluate(model, data, self.cells)

    def step_seconds(self, model: AbstractDiscreteState, data: AbstractData) -> float:
        return self.method.step_seconds(model, data)


def _continued(unit: Chains, start: Resumed) -> Any:
    """The chain whose first step, a gap, has the law at which an earlier filter stopped."""
    chain = unit.chain
    shape, logs = chain.log_emissions.shape[1:], start.log_probabilities
    if logs.size != math.prod(shape):
        raise ValueError(
            f"`start` holds {logs.size} states, but this model needs {math.prod(shape)}. Continue "
            "with the model that made it."
        )
    emissions = chain.log_emissions.at[0].set(logs.reshape(shape) + math.log(logs.size))
    return chain._replace(
        initial=jnp.full_like(chain.initial, 1 / shape[0]), log_emissions=emissions
    )


def _of_latest_state(joint: Float[Array, "T n"], unit: Chains) -> Float[Array, "T K"]:
    """The probability of each state from those of the joint states, and NaN if there is none."""
    sums = joint.reshape(len(joint), len(unit.chain.initial), -1).sum(axis=-1)
    return jnp.where(unit.begun[:, None], sums / sums.sum(axis=1, keepdims=True), jnp.nan)
