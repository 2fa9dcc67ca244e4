"""Regression and autoregression whose coefficients switch between hidden regimes."""

import math
import operator
from collections.abc import Iterator, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxssm._core.distributions import Gaussian
from jaxssm._core.initial import Stationary
from jaxssm._core.status import Status
from jaxssm._core.steps import Step
from jaxssm._parameters.fields import positive, real, simplex
from jaxssm.extend import (
    AbstractData,
    Fault,
    Layout,
    MarkovChain,
    StateLaws,
    Track,
    autoregressive,
    check_count,
    ok_status,
    readable,
    relabel,
    scan,
    time_series,
    with_values,
)

from .effects import checked_inputs, observed_ranges, warn_if_far_from_zero
from .lagged_forecast import lagged_components
from .ready_made import (
    STATIONARY,
    AbstractReadyMade,
    chain_fields,
    checked_order,
    is_rounding_error,
    shaped,
)
from .weighted_regression import regress, regressors, variances, yule_walker

# The filter runs over the regimes of the last `ar_order` + 1 steps together.
_MOST_JOINT_STATES = 2**16


class SwitchingRegression(AbstractReadyMade):
    """A Markov-switching regression, with Hamilton's autoregression in its errors.

        m[t] = intercept[s[t]] + inputs[t] · coef[s[t]]
        y[t] = m[t] + Σ ar[k] (y[t-1-k] - m[t-1-k]) + N(0, noise_var)

    The regime s is a hidden Markov chain. The data's `state_inputs` z enter the logits of the move
    into each step: P(i to j) is proportional to transition[i, j] exp(z[t] · state_coef[i, j]).

    The likelihood conditions on the first `ar_order` values, and again on as many after each gap.
    `fit` finds its own start and sizes the coefficients, so all values may be left out.

    Args:
        states: the number of regimes, K.
        ar_order: the number of lags, whose coefficients are the same in every regime. For ones that
            switch, give the lags of `y` as `inputs`.
        switching_var: whether each regime has its own `noise_var`.
        intercept: shape (K,).
        coef: shape (K, k). A table or a dict names the inputs.
        ar: shape (ar_order,). A fit keeps them stationary.
        noise_var: one number, or shape (K,) with `switching_var`.
        transition: the probability of going from i to j if `state_inputs` are zero, shape (K, K).
        state_coef: shape (K, K - 1, m). The effects on a move into the last regime are zero.
        initial: `Stationary()`, for the first step's matrix; or the probability of each first
            regime, which `fit` estimates unless it is `fixed`.
        order_by: whether a fit puts the regimes in order of increasing `"intercept"` or
            `"noise_var"`. Choose the one in which they differ clearly.

    References:
        Hamilton (1989), "A new approach to the economic analysis of nonstationary time series and
        the business cycle".

        Filardo (1994), "Business-cycle phases and their transitional dynamics".

    Examples:
        >>> fit = ssm.fit(ssm.SwitchingRegression(2, ar_order=4), ssm.datasets.us_gnp_growth())
        >>> print(fit.model.intercept.round(3), f"{fit.log_likelihood:.3f}")
        [-0.359  1.164] -181.263
    """

    order_by: str = eqx.field(static=True, repr=False)
    intercept: Float[Array, " K"] = real()
    coef: Float[Array, "K k"] | None = real()
    ar: Float[Array, " p"] | None = autoregressive()
    noise_var: Float[Array, "*K"] = positive()
    transition: Float[Array, "K K"] = simplex()
    state_coef: Float[Array, "K K-1 m"] | None = real()
    initial: Float[Array, " K"] | Stationary = simplex()

    def __init__(
        self,
        states: int,
        *,
        ar_order: int = 0,
        switching_var: bool = False,
        intercept: Any = None,
        coef: Any = None,
        ar: Any = None,
        noise_var: Any = 1.0,
        transition: Any = None,
        state_coef: Any = None,
        initial: Any = STATIONARY,
        order_by: str = "intercept",
    ) -> None:
        k, order = check_count("states", states), check_count("ar_order", ar_order, 0)
        if k ** (order + 1) > _MOST_JOINT_STATES:
            raise ValueError(
                f"{k} regimes and `ar_order` {order} make {k}^{order + 1} joint states, but the "
                f"limit is {_MOST_JOINT_STATES:,}. Give the lags of `y` as `inputs` instead."
            )
        intercept = np.arange(float(k)) if intercept is None else intercept
        self.intercept = shaped(intercept, "intercept", (k,))[0]
        lags = shaped(0.0 if ar is None else ar, "ar", (order,))[0]
        if ar is not None and not order:
            raise ValueError("`ar` is given, but `ar_order` is zero.")
        self.ar = lags if order else None
        name = "noise_var" if switching_var else "noise_var (without `switching_var`)"
        self.noise_var = shaped(noise_var, name, (k,) if switching_var else ())[0]
        self.coef, inputs = (None, None) if coef is None else shaped(coef, "coef", (k, None))
        self.state_coef, state_inputs = None, None
        if state_coef is not None:
            self.state_coef, state_inputs = shaped(state_coef, "state_coef", (k, k - 1, None))
        self.transition, self.initial = chain_fields(k, transition, initial)
        self.order_by = checked_order(order_by, ("intercept", "noise_var"))
        relabel(self, inputs=inputs, state_inputs=state_inputs)

    def transition_matrix(self, step: Step) -> Float[Array, "K K"]:
        checked_inputs(self.state_coef, step.state_inputs, "state_coef", "state_inputs")
        if self.state_coef is None or step.state_inputs is None:
            return self.transition
        logits = jnp.pad(
            (self.state_coef * step.state_inputs[None, None]).sum(-1), [(0, 0), (0, 1)]
        )
        peak = jnp.where(self.transition > 0, logits, -jnp.inf).max(axis=1, keepdims=True)
        odds = self.transition * jnp.exp(jnp.minimum(logits - jax.lax.stop_gradient(peak), 40))
        return odds / odds.sum(axis=1, keepdims=True)

    def observation_law(self, state: Int[Array, ""], step: Step) -> Any:
        """The law of an observation if the deviations before it are zero."""
        return Gaussian(self._means(step.inputs)[state], self._variances()[state])

    def _order(self) -> int:
        return 0 if self.ar is None else len(self.ar)

    def _variances(self) -> Float[Array, " K"]:
        return jnp.broadcast_to(self.noise_var, self.intercept.shape)

    def _means(self, inputs: Float[Array, " k"] | None) -> Float[Array, " K"]:
        checked_inputs(self.coef, inputs, "coef", "inputs")
        if self.coef is None or inputs is None:
            return self.intercept
        return self.intercept + (self.coef * inputs[None]).sum(axis=1)

    def _levels(self, steps: Step) -> Float[Array, "T K"]:
        """m[t] in each regime."""
        return jax.vmap(lambda step: self._means(step.inputs))(steps)

    def _errors(self, track: Track) -> tuple[Float[Array, "T K *lags"], Bool[Array, " T"], Array]:
        """The noise under each joint state, the steps that have it, and the latest deviations."""
        order, (steps, _), states = self._order(), track.y.shape, len(self.intercept)
        gaps = jnp.isnan(track.y)
        now = jnp.where(gaps, jnp.nan, jnp.where(gaps, 0, track.y) - self._levels(track.steps))
        earlier = jnp.full((order + 1, states), jnp.nan, now.dtype).at[-1].set(now[0])
        earlier = earlier if track.start is None else track.start.memory
        if earlier.shape != (order + 1, states):
            raise ValueError(
                "`start` has other regimes or lags. Continue with the model that made it."
            )
        every = jnp.concatenate([earlier, now[1:]])
        windows = [every[lag : lag + steps] for lag in range(order + 1)]
        usable = ~jnp.isnan(jnp.stack([x[:, 0] for x in windows])).any(axis=0)
        errors, *lagged = (jnp.where(usable[:, None], x, 0) for x in windows[::-1])
        for lag, deviations in enumerate(lagged):
            effect = self.ar[lag] * deviations  # pyright: ignore[reportOptionalSubscript]
            errors = errors[..., None] - effect.reshape(steps, *(1,) * (lag + 1), states)
        return errors, usable, jnp.stack(windows, axis=1)

    def _emissions(self, track: Track, data: AbstractData) -> tuple[Array, Status, Array, Any]:
        errors, usable, memory = self._errors(track)
        lags = (1,) * self._order()
        variance = self._variances().reshape(1, -1, *lags)
        logs = -(jnp.log(2 * math.pi * variance) + (errors * jax.lax.rsqrt(variance)) ** 2) / 2
        logs = jnp.where(usable.reshape(-1, 1, *lags), logs, 0)
        return logs, ok_status(), ~usable & ~jnp.isnan(track.y[:, 0]), memory

    def _laws(self, track: Track) -> StateLaws:
        errors = self._errors(track)[0].reshape(len(track.y), -1)
        variance = jnp.repeat(self._variances(), errors.shape[1] // len(self.intercept))

        def law_of(state: Int[Array, ""], errors: Float[Array, " n"]) -> Gaussian:
            return Gaussian(-errors[state], variance[state])

        return StateLaws(law_of, errors.shape[1], jnp.where(jnp.isnan(track.y), track.y, 0), errors)

    def _components(self, track: Track, chain: MarkovChain, filtered: Array) -> tuple[Array, ...]:
        means = self._levels(track.steps)
        spreads = jnp.broadcast_to(self._variances(), means.shape)
        if self.ar is not None:
            means, spreads = lagged_components(track.y[:, 0], means, self.ar, spreads[0], filtered)
        return filtered, means[..., None], spreads[..., None, None]

    def _draw_observations(self, key: PRNGKeyArray, track: Track, path: Array) -> Array:
        deviations = jnp.sqrt(self._variances())[path] * jax.random.normal(
            key, path.shape, track.y.dtype
        )
        if (ar := self.ar) is not None:

            def step(earlier: Array, noise: Array) -> tuple[Array, Array]:
                now = (ar * earlier).sum() + noise
                return jnp.concatenate([now[None], earlier[:-1]]), now

            deviations = scan(step, jnp.zeros_like(ar), deviations)[1]
        return self._levels(track.steps)[jnp.arange(len(path)), path] + deviations

    def _sized_for(self, data: AbstractData) -> Self:
        data, k, model = time_series(data), len(self.intercept), self
        warn_if_far_from_zero(data, "state_inputs", "transition")
        shapes = {"coef": (data.inputs, (k,)), "state_coef": (data.state_inputs, (k, k - 1))}
        for name, (inputs, shape) in shapes.items():
            if getattr(self, name) is None and inputs is not None:
                zeros = np.zeros((*shape, inputs.shape[-1]), inputs.dtype)
                field = operator.attrgetter(name)
                model = eqx.tree_at(field, model, zeros, is_leaf=lambda x: x is None)
        return model

    def _data_faults(self, data: AbstractData) -> Iterator[Fault]:
        yield from super()._data_faults(data)
        data = time_series(data)
        if data.y.shape[-1] != 1:
            raise ValueError(
                f"SwitchingRegression observes one series, but `y` has {data.y.shape[-1]} columns. "
                "For several, use GaussianHMM."
            )
        if any(x is not None and x.ndim > data.y.ndim for x in (data.inputs, data.state_inputs)):
            raise ValueError(
                "SwitchingRegression needs a row of inputs at each step, not a matrix."
            )
        if data.state_inputs is not None and isinstance(self.initial, Stationary):
            first, xp = readable(data.state_inputs)
            yield Fault(
                xp.isnan(first[..., 0, :]),
                lambda: (
                    "`state_inputs` is NaN at step 0, whose transition matrix gives the stationary "
                    "law of the first regime. Fill it in, or drop that row."
                ),
            )

    def _axis_names(self, data: AbstractData) -> Any:
        labels = data.labels
        return {"coef": [None, labels.inputs], "state_coef": [None, None, labels.state_inputs]}

    def _effect_ranges(self, data: AbstractData) -> dict[str, Array]:
        data = time_series(data)
        if self.state_coef is None or data.state_inputs is None:
            return {}
        return {"state_coef": observed_ranges(data.state_inputs, data.y)}

    def _has_collapsed(self, data: AbstractData, layout: Layout) -> Any:
        is_free = layout.within(["noise_var"]).any()
        return is_rounding_error(self._variances()[:, None], data) if is_free else False

    def _sort_keys(self) -> tuple[Array, ...]:
        keys = (self.intercept, self._variances())
        keys = keys if self.order_by == "intercept" else keys[::-1]
        return keys if self.coef is None else (*keys, self.coef[:, 0])

    def _permuted(self, order: Int[Array, " K"]) -> dict[str, Array]:
        values = {"intercept": self.intercept[order]}
        if self.coef is not None:
            values["coef"] = self.coef[order]
        if self.noise_var.ndim:
            values["noise_var"] = self.noise_var[order]
        if self.state_coef is not None:
            logits = jnp.pad(self.state_coef, [(0, 0), (0, 1), (0, 0)])[order][:, order]
            values["state_coef"] = logits[:, :-1] - logits[:, -1:]
        return values

    def _signals(self, data: AbstractData) -> Float[Array, "units T q"]:
        """The scores of the coefficients in one regression for all regimes."""
        y, x = regressors(data)
        pooled = regress(y, x, jnp.ones_like(y), jnp.zeros_like(x[0, :1]), True)
        errors = y - (x * pooled[None]).sum(axis=-1, keepdims=True)
        centre = jnp.mean(x, axis=(0, 1), where=~jnp.isnan(y), keepdims=True).at[..., 0].set(0)
        return errors * (x - centre)

    def _from_shares(self, data: AbstractData, shares: Float[Array, "units T K"]) -> Self:
        y, x = regressors(data)
        found = regress(y, x, shares, jnp.zeros_like(self._coefficients()), True)
        errors = y - (x[:, :, None] * found[None, None]).sum(axis=-1)
        values = self._from_coefficients(found)
        if self.ar is not None:
            values["ar"], errors = yule_walker((shares * errors).sum(axis=-1), len(self.ar))
        if self.state_coef is not None:
            values["state_coef"] = jnp.zeros_like(self.state_coef)
        return with_values(self, **values, noise_var=variances(errors, shares, self.noise_var))

    def _best_laws(
        self, data: AbstractData, smoothed: Array, free: Mapping[str, Any]
    ) -> dict[str, Array]:
        if self.ar is not None:
            return {}
        (y, x), old = regressors(data), self._coefficients()
        movable = np.zeros(old.shape, bool)
        movable[:, 0], movable[:, 1:] = free.get("intercept", False), free.get("coef", False)
        found = regress(y, x, smoothed, old, movable)
        errors = y - (x[:, :, None] * found[None, None]).sum(axis=-1)
        noise_var = variances(errors, smoothed, self.noise_var)
        return self._from_coefficients(found) | {"noise_var": noise_var}

    def _coefficients(self) -> Float[Array, "K columns"]:
        column = self.intercept[:, None]
        return column if self.coef is None else jnp.concatenate([column, self.coef], axis=1)

    def _from_coefficients(self, found: Float[Array, "K columns"]) -> dict[str, Array]:
        return {"intercept": found[:, 0]} | ({} if self.coef is None else {"coef": found[:, 1:]})

    def _title(self) -> str:
        lags = f", ar_order={self._order()}" if self._order() else ""
        return f"SwitchingRegression({len(self.intercept)}{lags})"

    def _step_seconds(self, data: AbstractData) -> float:
        return 1e-7 + 1.5e-8 * len(self.intercept) ** (self._order() + 1)
