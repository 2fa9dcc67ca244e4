"""The hidden Markov model for counts."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxssm._core.initial import Stationary
from jaxssm._core.states import States
from jaxssm._core.steps import Step
from jaxssm._parameters.fields import nonnegative, simplex
from jaxssm.extend import (
    AbstractData,
    Fault,
    check_count,
    readable,
    relabel,
    time_series,
    with_values,
)

from ..forecasts import CountForecast
from .ready_made import (
    STATIONARY,
    AbstractReadyMade,
    by_unit,
    chain_fields,
    refuse_inputs,
    shaped,
    weighted_means,
)


class _Poisson(NamedTuple):
    """Independent Poisson laws."""

    mean: Float[Array, " q"]

    @property
    def variance(self) -> Float[Array, " q"]:
        return self.mean

    def log_prob(self, value: Float[Array, " q"]) -> Float[Array, " q"]:
        positive = self.mean > 0
        logs = value * jnp.log(jnp.where(positive, self.mean, 1)) - self.mean
        return jnp.where(positive | (value == 0), logs - jax.lax.lgamma(value + 1), -jnp.inf)

    def cdf(self, value: Float[Array, " q"]) -> Float[Array, " q"]:
        return jax.scipy.special.gammaincc(value + 1, self.mean)

    def sample(self, key: PRNGKeyArray) -> Int[Array, " q"]:
        return jax.random.poisson(key, self.mean)


class PoissonHMM(AbstractReadyMade):
    """Counts that are Poisson, with a rate that depends on a hidden Markov chain.

    A fit puts the states in order of increasing rate, by the first series if there are several.

    Args:
        states: the number of hidden states, K.
        rate: the mean count in each state, shape (K,); or (K, q) for series that are independent
            given the state. `fit` finds its own start, so it may be left out.
        transition: the probability of going from state i to state j, shape (K, K).
        initial: `Stationary()`, or the probability of each first state. `fit` estimates those,
            unless they are `fixed`.

    References:
        Zucchini, MacDonald and Langrock (2016), "Hidden Markov models for time series", chapter 2.

    Examples:
        >>> fit = ssm.fit(ssm.PoissonHMM(2), ssm.datasets.earthquakes())
        >>> print(fit.model.rate.round(2), f"{fit.log_likelihood:.3f}")
        [15.47 26.13] -342.318
    """

    rate: Float[Array, "K ..."] = nonnegative()
    transition: Float[Array, "K K"] = simplex()
    initial: Float[Array, " K"] | Stationary = simplex()

    def __init__(
        self, states: int, *, rate: Any = None, transition: Any = None, initial: Any = STATIONARY
    ) -> None:
        states = check_count("states", states)
        rate = np.arange(1.0, states + 1) if rate is None else rate
        self.rate, names = shaped(rate, "rate", (states,), (states, None))
        self.transition, self.initial = chain_fields(states, transition, initial)
        relabel(self, y=names)

    def observation_law(self, state: Int[Array, ""], step: Step) -> Any:
        return _Poisson(jnp.atleast_1d(self.rate[state]))

    def _sized_for(self, data: AbstractData) -> Self:
        if (series := time_series(data).y.shape[-1]) == 1 or self.rate.ndim == 2:
            return self
        rate, xp = readable(self.rate)
        return eqx.tree_at(lambda model: model.rate, self, xp.tile(rate[:, None], (1, series)))

    def _data_faults(self, data: AbstractData) -> Iterator[Fault]:
        refuse_inputs(data, self)
        yield from super()._data_faults(data)
        y, xp = readable(time_series(data).y)
        wrong = ~xp.isnan(y) & ((y < 0) | (y != xp.floor(y)))

        def message() -> str:
            *unit, step, _ = np.argwhere(wrong)[0]
            place = "".join(f" of unit {i}" for i in unit)
            return f"`y` must hold counts, but is {y[wrong][0]:g} at step {step}{place}."

        yield Fault(wrong, message)

    def _axis_names(self, data: AbstractData) -> Any:
        fits = self.rate.shape[1:] == (len(data.labels.y or ()),)
        return {"rate": [None, data.labels.y]} if fits else {}

    def _sort_keys(self) -> tuple[Array, ...]:
        return (self.rate.reshape(len(self.rate), -1)[:, 0],)

    def _permuted(self, order: Int[Array, " K"]) -> dict[str, Array]:
        return {"rate": self.rate[order]}

    def _from_shares(self, data: AbstractData, shares: Float[Array, "units T K"]) -> Self:
        return with_values(self, **self._best_laws(data, shares, {}))

    def _best_laws(
        self, data: AbstractData, smoothed: Array, free: Mapping[str, Any]
    ) -> dict[str, Array]:
        y = by_unit(time_series(data).y)[:, :, None]
        return {"rate": weighted_means(y, smoothed, self.rate).reshape(self.rate.shape)}

    def _forecast_type(self, data: AbstractData) -> type[States]:
        own = type(self).observation_law is PoissonHMM.observation_law
        return CountForecast if own else super()._forecast_type(data)
