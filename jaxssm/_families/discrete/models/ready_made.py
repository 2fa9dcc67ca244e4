"""What the ready-made hidden Markov models share: their chain, their starts and their order."""

import abc
from collections.abc import Iterator, Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxssm._core.initial import Stationary
from jaxssm._core.steps import Step
from jaxssm.extend import (
    AbstractData,
    Fault,
    MarkovChain,
    read_parameter,
    readable,
    time_series,
    uneven_time_faults,
    with_values,
)

from ..base import AbstractHMM
from ..expectation import best_probabilities
from .starting_values import rough_division, rough_transition

STATIONARY = Stationary()
_STAY = 0.9


class AbstractReadyMade(AbstractHMM):
    """A hidden Markov model with a `transition` matrix and an `initial` law among its fields."""

    transition: eqx.AbstractVar[Float[Array, "K K"]]
    initial: eqx.AbstractVar[Float[Array, " K"] | Stationary]

    @abc.abstractmethod
    def _sort_keys(self) -> tuple[Array, ...]:
        """What puts the states in order. Each key breaks the ties of the one before."""

    @abc.abstractmethod
    def _permuted(self, order: Int[Array, " K"]) -> dict[str, Array]:
        """The other fields that run over the states, with those in this order."""

    @abc.abstractmethod
    def _from_shares(self, data: AbstractData, shares: Float[Array, "units T K"]) -> Self:
        """The model whose observation laws suit this rough division of the steps."""

    @abc.abstractmethod
    def _best_laws(
        self, data: AbstractData, smoothed: Array, free: Mapping[str, Any]
    ) -> dict[str, Array]:
        """The fields of the observation laws whose M-step has a closed form, after it."""

    def transition_matrix(self, step: Step) -> Float[Array, "K K"]:
        return self.transition

    def initial_probabilities(self, step: Step) -> Float[Array, " K"] | None:
        return None if isinstance(self.initial, Stationary) else self.initial

    def guess(self, data: AbstractData) -> Self:
        """The estimates if the steps were divided equally among the states, by level or spread."""
        return self._start(data, 0)

    def _propose_start(self, spread: Any, data: AbstractData, index: Int[Array, ""]) -> Self:
        # The first further start is the guess, which EM has not tried and another may have refused.
        start = self._start(data, index - 1)
        if isinstance(self.initial, Stationary):
            return start
        return with_values(start, initial=spread.initial)

    def _start(self, data: AbstractData, index: Int[Array, ""] | int) -> Self:
        shares = rough_division(self._signals(data), len(self.transition), index)
        return with_values(self._from_shares(data, shares), transition=rough_transition(shares))

    def _signals(self, data: AbstractData) -> Float[Array, "units T q"]:
        """What may tell the states apart, with mean zero."""
        y = by_unit(time_series(data).y)
        return y - jnp.nanmean(y, axis=(0, 1), keepdims=True)

    def _in_order(self) -> Self | None:
        if not is_ready_made(self):
            return None
        order = jnp.lexsort(self._sort_keys()[::-1])
        values = self._permuted(order) | {"transition": self.transition[order][:, order]}
        if not isinstance(self.initial, Stationary):
            values["initial"] = self.initial[order]
        return with_values(self, **values)

    def _maximiser(
        self, data: AbstractData, counts: MarkovChain, free: Mapping[str, Any]
    ) -> tuple[Self, tuple[str, ...]]:
        if not is_ready_made(self):
            return self, ()
        states, units = len(self.transition), time_series(data).y.ndim - 2
        smoothed = counts.log_emissions if units else counts.log_emissions[None]
        best = self._best_laws(data, smoothed, free)
        # A stationary first state makes Q depend on the transition matrix in no closed form.
        if not isinstance(self.initial, Stationary):
            first = counts.initial.reshape(-1, states).sum(axis=0)
            best["initial"] = best_probabilities(first, self.initial, free.get("initial", False))
            if counts.transitions.ndim == units + 2:
                moves = counts.transitions.reshape(-1, states, states).sum(axis=0)
                mask = free.get("transition", False)
                best["transition"] = best_probabilities(moves, self.transition, mask)
        return with_values(self, **best), tuple(best)

    def _needs_several_starts(self) -> bool:
        return len(self.transition) > 1

    def _data_faults(self, data: AbstractData) -> Iterator[Fault]:
        return uneven_time_faults(time_series(data), type(self).__name__)

    def _title(self) -> str:
        return f"{type(self).__name__}({len(self.transition)})"

    def _step_seconds(self, data: AbstractData) -> float:
        return 5e-8 * (len(self.transition) + time_series(data).y.shape[-1])


def is_ready_made(model: AbstractHMM) -> bool:
    """Whether the class is jaxssm's. A user's subclass may have other laws and more parameters."""
    return type(model).__module__.startswith("jaxssm.")


def by_unit(array: Array) -> Array:
    """An array of shape (T, n) or (units, T, n), with a unit axis."""
    return array if array.ndim == 3 else array[None]


def shaped(values: Any, name: str, *shapes: tuple[int | None, ...]) -> tuple[Any, Any]:
    """An argument in one of these shapes, where `None` is any length, and any names of its columns.

    One number is repeated to the first shape. Labels of the states must only number them.
    """
    array, names = read_parameter(values, name)
    if array.ndim == 0 and None not in shapes[0]:
        array, xp = readable(array)
        return read_parameter(xp.broadcast_to(array, shapes[0]), name)[0], None

    def suits(shape: tuple[int | None, ...]) -> bool:
        sizes = zip(shape, array.shape, strict=False)
        return len(shape) == array.ndim and all(x in (None, y) for x, y in sizes)

    if not any(map(suits, shapes)):
        wanted = " or ".join(str(x).replace("None", "n") for x in shapes)
        raise ValueError(f"`{name}` has shape {array.shape}, but needs {wanted}.")
    if names[0] is not None:
        raise ValueError(
            f"`{name}` calls its states {list(names[0])}, but hidden states are only numbered, and "
            "a fit puts them in order. Give plain values."
        )
    return array, names[-1]


def chain_fields(states: int, transition: Any, initial: Any) -> tuple[Any, Any]:
    """The checked `transition` and `initial` of a constructor. By default the states are sticky."""
    if transition is None:
        moves = (1 - _STAY) / max(states - 1, 1)
        transition = np.where(np.eye(states), 1 - moves * (states - 1), moves)
    transition, columns = shaped(transition, "transition", (states, states))
    if columns is not None:
        raise ValueError("The columns of `transition` have labels. Give plain values.")
    if isinstance(initial, Stationary):
        return transition, initial
    if initial is None or isinstance(initial, str | eqx.Module):
        raise TypeError(
            f"`initial` must be Stationary() or the probability of each state, but is {initial!r}."
        )
    return transition, shaped(initial, "initial", (states,))[0]


def refuse_inputs(data: AbstractData, model: AbstractHMM) -> None:
    """Raise if the data have inputs, unless the model is a user's subclass, which may read them."""
    data = time_series(data)
    has_inputs = data.inputs is not None or data.state_inputs is not None
    if has_inputs and is_ready_made(model):
        raise ValueError(
            f"The data have inputs, which {type(model).__name__} would ignore. Leave them out, or "
            "use SwitchingRegression or your own AbstractHMM."
        )


def weighted_means(values: Array, weights: Array, old: Array) -> Float[Array, "K q"]:
    """The mean of each series in each state, or its `old` value where nothing has weight.

    `values` have shape (units, T, K, q), with NaN in the gaps, and `weights` (units, T, K).
    """
    weights = jnp.where(jnp.isnan(values), 0, weights[..., None])
    total = weights.sum(axis=(0, 1))
    sums = (weights * jnp.where(jnp.isnan(values), 0, values)).sum(axis=(0, 1))
    return jnp.where(total > 0, sums / jnp.where(total > 0, total, 1), old.reshape(total.shape))


def checked_order(order_by: str, choices: tuple[str, str]) -> str:
    """The `order_by` of a constructor."""
    if order_by not in choices:
        raise ValueError(f"`order_by` must be {choices[0]!r} or {choices[1]!r}, not {order_by!r}.")
    return order_by


def is_rounding_error(variances: Float[Array, "K q"], data: AbstractData) -> Array:
    """Whether any of these variances is too small for the digits that its series has."""
    size = jnp.nanmax(jnp.abs(by_unit(time_series(data).y)), axis=(0, 1))
    return jnp.any(jnp.sqrt(variances) <= 16 * float(jnp.finfo(size.dtype).eps) * size[None])
