"""`GammaMixture`, the exact method for `MultiplicativeOU`, and its results.

Equation numbers are those of Comte, Genon-Catalot and Kessler (2011), "Multiplicative Kalman
filtering".
"""

import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxssm._core.capabilities import AbstractAdaptive, AbstractPadding
from jaxssm._core.method import Evaluation, total_of
from jaxssm._core.states import States, invert
from jaxssm._core.status import Status, StatusCode, first_failure, status_if
from jaxssm._core.steps import Origin, Track, at_last_step, each_track, time_series
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values, as_float_array
from jaxssm._numerics.arrays import is_traced
from jaxssm._numerics.faults import check_count
from jaxssm._numerics.platform import check_memory

from .distributions import RootGammaMixture, density, moment, per_component, quantile
from .protocol import AbstractNoisyOU
from .recursions import FilterRecord, run_filter, run_smoother
from .statuses import TRUNCATED

_NEGLIGIBLE_MASS = 1e-8
_LONGEST_DEFAULT, _LONGEST_PILOT = 1024, 64


class MixtureStates(States):
    """`States` whose laws are each a `RootGammaMixture`. `interval` uses their true quantiles.

    Attributes:
        scale: shape (T,). It is zero where the state is known to equal `mean`.
        weights: shape (T, components); twice as many, less one, after smoothing.
        discarded: the mass that did not fit in the mixture at each step.
    """

    scale: Float[Array, "*units T"]
    weights: Float[Array, "*units T components"]
    discarded: Float[Array, "*units T"]

    @classmethod
    def _of(cls, total: Evaluation, record: FilterRecord, *more: Array, **fields: Any) -> Self:
        """The result with the laws of `record`, and the log-likelihood and status of `total`."""
        law, known = record.laws, record.laws.variance == 0
        scale = jnp.where(known, 0, jnp.sqrt(jnp.where(known, 1, law.variance)))
        mean = moment(scale, law.weights, 1)
        variance = moment(scale, law.weights, 2) - mean**2
        mean, cov = (mean + law.point)[..., None], variance[..., None, None]
        return cls(mean, cov, *total[:2], scale, law.weights, record.discarded, *more, **fields)

    def density(self, x: Values) -> Float[Array, "*units T points"]:
        """The density of each state.

        Args:
            x: where to evaluate it: a number, or shape (points,).

        Returns:
            Shape (T, points), with NaN at the steps where the state is known.
        """
        x = jnp.atleast_1d(as_float_array(x, "x"))
        return jax.vmap(lambda x: density(self.scale, self.weights, x), out_axes=-1)(x)

    def moment(self, order: float) -> Float[Array, "*units T"]:
        """The mean of a power of each state (eq. 20).

        Args:
            order: the power, which must be positive.

        Returns:
            Shape (T,).
        """
        if not order > 0:
            raise ValueError(f"`order` must be positive, but is {order}.")
        spread = moment(self.scale, self.weights, order)
        return jnp.where(self.scale > 0, spread, self.mean[..., 0] ** order)

    def _quantile(self, probability: float) -> Float[Array, "*units T 1"]:
        found = quantile(self.scale, self.weights, probability)
        return jnp.where(self.scale[..., None] > 0, found[..., None], self.mean)


class FilteredMixtures(MixtureStates):
    """`MixtureStates` given the data so far, and the predictions made one step before.

    Attributes:
        predicted_scale: the scale of x[t] given the data before step t.
        predicted_weights: its weights.
    """

    predicted_scale: Float[Array, "*units T"]
    predicted_weights: Float[Array, "*units T components"]


class MixtureForecast(States):
    """A forecast of the observations. With `shape=1` their variance is infinite.

    Attributes:
        states: the `MixtureStates` of the hidden process at the same steps (eq. 23-25).
        noise_rate: the model's λ, which the quantiles need.
        shape: the model's k, likewise.
    """

    states: MixtureStates
    noise_rate: Scalar
    shape: int = eqx.field(static=True)

    def _quantile(self, probability: float) -> Float[Array, "*units T 1"]:
        """In each component, y² / (y² + 2λσ²) has the law Beta(i + 1/2, k)."""
        scale, weights = self.states.scale, self.states.weights
        first = per_component(np.arange(weights.shape[-1]) + 0.5, weights)

        def cdf(share: Array) -> Array:
            below = jax.scipy.special.betainc(first, self.shape, share[..., None])
            return jnp.sum(weights * below, axis=-1)

        share = invert(cdf, probability, 0 * scale, 0 * scale + 1)
        return (scale * jnp.sqrt(2 * self.noise_rate * share / (1 - share)))[..., None]


class GammaMixture(AbstractAdaptive, AbstractPadding):
    """The exact filter and smoother for `MultiplicativeOU`.

    Every law of the state is a `RootGammaMixture`. The mixtures are cut to a fixed length, and the
    status is TRUNCATED if that discards more than 1e-8 of the probability at some step.

    Args:
        components: the length of the mixtures. By default it is chosen from the model and the data,
            and `fit` checks it again at the optimum. Under a trace the default is 32 + 4 · shape.

    References:
        Comte, Genon-Catalot and Kessler (2011), "Multiplicative Kalman filtering".

    Examples:
        >>> states = ssm.filter(ssm.MultiplicativeOU(), [0.3, 0.1], method=ssm.GammaMixture(16))
        >>> states.weights.shape
        (2, 16)
    """

    components: int | None = eqx.field(static=True)

    model_type: ClassVar[type] = AbstractNoisyOU
    model_description: ClassVar[str] = "a MultiplicativeOU"
    alternative: ClassVar[str] = "Use method=Grid(0, upper, points) or Particle(key, particles)."
    padded_verbs: ClassVar[tuple[str, ...]] = ("evaluate", "filter", "forecast")

    def __init__(self, components: int | None = None) -> None:
        self.components = None if components is None else check_count("components", components)

    def evaluate(self, model: AbstractNoisyOU, data: AbstractData) -> Evaluation:
        return self._run(model, data)[0]

    def filter(self, model: AbstractNoisyOU, data: AbstractData, origin: Origin | None) -> States:
        total, record = self._run(model, data, origin)
        predicted = (jnp.sqrt(record.predicted.variance), record.predicted.weights)
        last = at_last_step(record.laws, data, record.terms.ndim - 1)
        return FilteredMixtures._of(total, record, *predicted, _origin=last)

    def smooth(self, model: AbstractNoisyOU, data: AbstractData) -> MixtureStates:
        return MixtureStates._of(*self._run(model, data, smooths=True))

    def forecast(self, model: AbstractNoisyOU, data: AbstractData, steps: int) -> MixtureForecast:
        total, record = self._run(model, data)
        states = MixtureStates._of(total, record)._from_step(time_series(data).steps - steps)
        k, rate = model.shape, model.noise_rate
        mean = states.mean * jnp.sqrt(rate) * math.exp(math.lgamma(k - 0.5) - math.lgamma(k))
        square = states.moment(2)[..., None] * (rate / (k - 1) if k > 1 else jnp.inf)
        return MixtureForecast(mean, (square - mean**2)[..., None], *total[:2], states, rate, k)

    def sized_for(self, model: AbstractNoisyOU, data: AbstractData) -> Self:
        if self.components is not None:
            return self
        traced = is_traced((model, data))
        return type(self)(32 + 4 * model.shape if traced else _length_needed(model, data))

    def chooses_sizes(self) -> bool:
        return self.components is None

    def pilot(self, model: AbstractNoisyOU, data: AbstractData) -> Self:
        if self.components is not None or is_traced((model, data)):
            return self.sized_for(model, data)
        length = max(_length_needed(model, data), 32 + 4 * model.shape)
        return type(self)(min(length, _LONGEST_PILOT + 4 * model.shape))

    def refined(self, used: Self, fitted: AbstractNoisyOU, data: AbstractData) -> Self | None:
        if self.components is not None or used.components is None:
            return None
        needed = _length_needed(fitted, data)
        return type(self)(needed) if needed > used.components else None

    def step_seconds(self, model: AbstractNoisyOU, data: AbstractData) -> float:
        return 1e-9 * (self.components or 0) ** 2

    def title(self) -> str:
        return f"GammaMixture({self.components})"

    def _run(
        self,
        model: AbstractNoisyOU,
        data: AbstractData,
        origin: Origin | None = None,
        smooths: bool = False,
    ) -> tuple[Evaluation, FilterRecord]:
        """Filter each unit. With `smooths`, the record's `laws` are then given all the data."""
        size, y = self.components or 0, time_series(data).y
        if size <= model.shape:
            raise ValueError(f"`components` must exceed `shape`, {model.shape}, but is {size}.")
        numbers = 4 * size * (size + y.shape[-2])
        check_memory(numbers, y, f"A mixture of {size:,}", "Use fewer `components`.")

        def one_unit(track: Track) -> tuple[FilterRecord, Status]:
            record = run_filter(model, track, size)
            if smooths:
                smoothed, discarded = run_smoother(model, track, record.laws)
                record = record._replace(laws=smoothed, discarded=record.discarded + discarded)
            impossible = status_if(~jnp.isfinite(record.terms), StatusCode.IMPOSSIBLE)
            truncated = status_if(record.discarded > _NEGLIGIBLE_MASS, TRUNCATED)
            return record, first_failure(truncated, impossible)

        record, statuses = each_track(one_unit, data, origin=origin)
        return total_of(record.terms, statuses, data), record


def _length_needed(model: AbstractNoisyOU, data: AbstractData) -> int:
    """A length of mixture that leaves out under 1e-9 of the mass, as a multiple of eight.

    The typical component has the index √(2k) x / β, for a state x that moves by β in a step. The
    formula for the length in terms of that index was fitted to the longest mixtures seen in
    simulations.
    """
    data = time_series(data)
    y, k, rate = np.asarray(data.y), model.shape, float(model.rate)
    dt = 1.0 if data.dt is None else float(data.dt)
    if (times := data.split_times()) is not None and data.steps > 1:
        dt = float(np.quantile(times.gaps(), 0.25))
    variance = -math.expm1(-2 * rate * dt) / (2 * rate) if rate * dt > 1e-6 else dt
    step = float(model.sigma) * math.sqrt(variance)
    level = 0.0 if np.isnan(y).all() else float(np.nanquantile(y, 0.95))
    typical = k * level / (step * math.sqrt(2 * float(model.noise_rate)))
    length = k + 2.6 * typical + 4 * math.sqrt(typical) + 8
    if isinstance(model.initial, RootGammaMixture):
        length += len(model.initial.weights)
    elif isinstance(model.initial, jax.Array):
        mean = float(model.initial) ** 2 / (2 * step**2)
        length = max(length, mean + 7 * math.sqrt(mean) + 2 * k + 10)
    return 8 * math.ceil(min(length, _LONGEST_DEFAULT + k) / 8)
