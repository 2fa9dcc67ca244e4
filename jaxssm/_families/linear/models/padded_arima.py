"""One large ARIMA model that stands in for many orders, so that they share a compiled program.

Its coefficients are padded with zeros, and its orders, period and differences are arrays. The
likelihood, the predictions and the model's own states are those of the model that it stands for.
"""

import functools
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxssm._core.capabilities import StandIn
from jaxssm._core.status import StatusCode
from jaxssm._core.steps import time_series
from jaxssm._data.base import AbstractData, AbstractTimeSeries
from jaxssm._numerics.arrays import unchecked
from jaxssm._numerics.linalg import vecmat
from jaxssm._numerics.sample_moments import all_differences
from jaxssm._parameters.fields import positive, real, with_values
from jaxssm._parameters.lag_polynomials import autoregressive, moving_average

from ..base import AbstractLinearGaussian
from ..chandrasekhar import Chandrasekhar
from ..kalman import Kalman
from ..kernels.arma import autocovariances_of
from ..linear_gaussian import LinearGaussian
from ..protocol import ReducedForm
from ..states import with_states
from .arima_parts import COEFFICIENTS, Orders, arima_system, hannan_rissanen
from .arima_starts import further_start

# The fewest ordinary and seasonal coefficients of each kind.
_ORDINARY, _SEASONAL = 5, 2
_DIFFERENCES = 3
# The Chandrasekhar recursions get at least this many lags, which every monthly model fits in.
FEWEST_LAGS = 32
# A Kalman filter's cost is cubic in its states. So a model without seasons gets this many past
# values and lags, and any other gets multiples of `_STATE_BLOCK`.
_FEW_STATES, _STATE_BLOCK = (2, 6), 16


class PaddedARIMA(AbstractLinearGaussian):
    """An `ARIMA` of any orders up to its sizes. Its parameters have the names of that model's.

    Attributes:
        difference_lags: the lag of each difference, followed by zeros.
        counts: the orders p, q, P and Q.
        has_mean: whether `mean` is a parameter of the model, and not padding.
        past: how many past values the state holds for the differences. `Chandrasekhar` needs none.
        lags: the size of the ARMA part of the state.
    """

    mean: Scalar = real()
    ar: Float[Array, " p"] = autoregressive()
    ma: Float[Array, " p"] = moving_average()
    seasonal_ar: Float[Array, " P"] = autoregressive()
    seasonal_ma: Float[Array, " P"] = moving_average()
    noise_var: Scalar = positive()
    difference_lags: Int[Array, " d"] = eqx.field(kw_only=True)
    counts: Int[Array, " 4"] = eqx.field(kw_only=True)
    period: Int[Array, ""] = eqx.field(kw_only=True)
    has_mean: Bool[Array, ""] = eqx.field(kw_only=True)
    past: int = eqx.field(kw_only=True, static=True)
    lags: int = eqx.field(kw_only=True, static=True)

    @staticmethod
    def of(model: Any, past: int, lags: int) -> "PaddedARIMA":
        """An `ARIMA` with concrete values, padded to these numbers of `past` values and `lags`."""
        given = {name: getattr(model, name) for name in COEFFICIENTS}
        counts = [0 if x is None else len(x) for x in given.values()]
        sizes = [_multiple(max(counts[:2]), _ORDINARY), _multiple(max(counts[2:]), _SEASONAL)]
        floats = {name: _with_zeros(given[name], sizes["seasonal" in name]) for name in given}
        floats |= {name: _with_zeros(getattr(model, name), 1)[0] for name in ("mean", "noise_var")}
        differences = model._difference_lags()
        differences = _with_zeros(differences, _multiple(len(differences), _DIFFERENCES))
        return unchecked(
            PaddedARIMA,
            **{name: np.asarray(x, model.noise_var.dtype) for name, x in floats.items()},
            difference_lags=differences.astype(np.int32),
            counts=np.array(counts, np.int32),
            period=np.array(model._longest_season(), np.int32),
            has_mean=np.array(model.mean is not None),
            past=past,
            lags=lags,
        )

    def system(self) -> LinearGaussian:
        ar, ma = self._polynomials()
        powers = jnp.arange(self.past + 1, dtype=jnp.int32)
        differences = (powers == 0).astype(ar.dtype)
        for lag in self.difference_lags:
            differences -= jnp.where((lag > 0) & (powers >= lag), jnp.roll(differences, lag), 0)
        return arima_system(ar, ma[:-1], differences, self.mean, self.noise_var)

    def guess(self, data: AbstractData) -> Self:
        y = time_series(data).y[..., 0]
        w = jnp.vectorize(all_differences, excluded={1}, signature="(n)->(n)")(
            y, self.difference_lags
        )
        mean = jnp.where(self.has_mean, jnp.nanmean(w), 0)
        sizes = {name: len(getattr(self, name)) for name in COEFFICIENTS}
        counts = dict(zip(COEFFICIENTS, self.counts, strict=True))
        longest = max(self.lags, self.past)
        values = hannan_rissanen(w - mean, Orders(counts, sizes, self.period, longest))
        return with_values(self, mean=mean, **values)

    def _propose_start(self, spread: Any, data: AbstractData, index: Int[Array, ""]) -> Self:
        return further_start(self, spread, (self.counts[0], self.counts[1]), index)

    def _polynomials(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        def product(own: Array, seasonal: Array) -> Array:
            own, seasonal = (jnp.pad(x, (1, 0), constant_values=1) for x in (own, seasonal))
            first, second, powers = (
                jnp.arange(n, dtype=jnp.int32) for n in (len(own), len(seasonal), self.lags + 1)
            )
            lags = (first[:, None] + self.period * second[None]).ravel()
            placed = (lags[:, None] == powers[None]).astype(own.dtype)
            return vecmat((own[:, None] * seasonal[None]).ravel(), placed)

        return product(-self.ar, -self.seasonal_ar), product(self.ma, self.seasonal_ma)

    def _reduced_form(self) -> ReducedForm:
        (ar, ma), noise_var = self._polynomials(), self.noise_var
        covariances = noise_var * autocovariances_of(ma)
        return ReducedForm(self.difference_lags, self.mean, ar, covariances, noise_var)

    def _sizes(self) -> tuple[int, int, None]:
        return self.past + self.lags, 1, None

    def _conditions_on_start(self) -> bool:
        return True


def stand_ins_for(model: Any, data: AbstractTimeSeries, only_likelihood: bool) -> Iterator[StandIn]:
    """The forms of an `ARIMA` with concrete values that other orders share, the fastest first."""
    (p, _, q), (seasonal_p, _, seasonal_q, period) = model.order, model.seasonal_order
    past = sum(model._difference_lags())
    lags = max(p + seasonal_p * period, q + seasonal_q * period + 1)
    reduces = only_likelihood and model._values_lost_to_differences() is not None
    if reduces and Chandrasekhar.suits(data, past).all():
        size = max(1 << (max(lags, model._longest_season()) - 1).bit_length(), FEWEST_LAGS)
        shown = PaddedARIMA.of(model, 0, size)
        yield StandIn(shown, Chandrasekhar(), suspect=Chandrasekhar.suspect)
    sizes = _multiple(max(past, period), _STATE_BLOCK), _multiple(lags, _STATE_BLOCK)
    if past <= _FEW_STATES[0] and max(lags, period) <= _FEW_STATES[1]:
        sizes = _FEW_STATES
    kept = np.r_[:past, sizes[0] : sizes[0] + lags]
    restore = functools.partial(with_states, kept=kept, diffuse=past)
    yield StandIn(PaddedARIMA.of(model, *sizes), Kalman(), restore, (StatusCode.OVERFLOW,))


def _multiple(count: int, block: int) -> int:
    return block * max(-(-count // block), 1)


def _with_zeros(values: Any, size: int) -> Float[np.ndarray, " size"]:
    given = np.asarray(() if values is None else values).ravel()
    return np.concatenate([given, np.zeros(size - len(given))])
