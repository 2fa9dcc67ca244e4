"""Seasonal ARIMA models in state-space form."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from jaxssm._core.capabilities import StandIn
from jaxssm._core.model import AbstractModel
from jaxssm._core.steps import time_series
from jaxssm._data.base import AbstractData, AbstractTimeSeries
from jaxssm._data.conversion import Values
from jaxssm._numerics.faults import check_count
from jaxssm._numerics.sample_moments import differenced
from jaxssm._parameters.fields import positive, real, with_values
from jaxssm._parameters.lag_polynomials import (
    autoregressive,
    coefficients_of,
    moving_average,
    polynomial,
    times,
)

from ..base import AbstractLinearGaussian
from ..kernels.arma import autocovariances_of
from ..linear_gaussian import LinearGaussian
from ..protocol import ReducedForm
from .arima_parts import COEFFICIENTS, Orders, arima_system, hannan_rissanen
from .arima_starts import further_start
from .padded_arima import FEWEST_LAGS, stand_ins_for
from .reduced_forms import difference_polynomial


class ARIMA(AbstractLinearGaussian):
    """ARIMA(p, d, q)(P, D, Q)s. With w = (1 - L)ᵈ (1 - Lˢ)ᴰ y - mean,

        (1 - ar(L)) (1 - seasonal_ar(Lˢ)) w[t] = (1 + ma(L)) (1 + seasonal_ma(Lˢ)) N(0, noise_var)

    The log-likelihood is that of the differences, and gaps are handled exactly. `fit` takes its
    starting values from the data, and keeps the model stationary and invertible.

    Args:
        order: (p, d, q).
        seasonal_order: (P, D, Q, s).
        mean: whether the differences have a mean, or its value. With d = 1 it is the drift.
        ar: the p autoregressive coefficients, zero by default.
        ma: the q moving-average coefficients, zero by default.
        seasonal_ar: the P seasonal autoregressive coefficients, zero by default.
        seasonal_ma: the Q seasonal moving-average coefficients, zero by default.
        noise_var: the variance of the innovations.

    References:
        Box and Jenkins (1970), "Time series analysis: forecasting and control".

        Hannan and Rissanen (1982), "Recursive estimation of mixed autoregressive-moving average
        order", for the starting values.

    Examples:
        >>> ssm.parameter_names(ssm.ARIMA((0, 1, 1), (0, 1, 1, 12)))
        ('ma[0]', 'seasonal_ma[0]', 'noise_var')
    """

    order: tuple[int, ...] = eqx.field(static=True)
    seasonal_order: tuple[int, ...] = eqx.field(static=True)
    mean: Scalar | None = real()
    ar: Float[Array, " p"] | None = autoregressive()
    ma: Float[Array, " q"] | None = moving_average()
    seasonal_ar: Float[Array, " P"] | None = autoregressive()
    seasonal_ma: Float[Array, " Q"] | None = moving_average()
    noise_var: Scalar = positive()

    def __init__(
        self,
        order: Sequence[int],
        seasonal_order: Sequence[int] | None = None,
        mean: Values = False,
        *,
        ar: Values = None,
        ma: Values = None,
        seasonal_ar: Values = None,
        seasonal_ma: Values = None,
        noise_var: Values = 1.0,
    ) -> None:
        self.order = _orders(order, "order", "pdq")
        seasonal_order = (0, 0, 0, 0) if seasonal_order is None else seasonal_order
        self.seasonal_order = _orders(seasonal_order, "seasonal_order", "PDQs")
        if any(self.seasonal_order[:3]):
            check_count("the period in seasonal_order", self.seasonal_order[3], 2)
        self.mean = None if mean is False or mean is None else 0.0 if mean is True else mean  # pyright: ignore[reportAttributeAccessIssue]
        self.ar = coefficients_of(ar, self.order[0], "ar")
        self.ma = coefficients_of(ma, self.order[2], "ma")
        self.seasonal_ar = coefficients_of(seasonal_ar, self.seasonal_order[0], "seasonal_ar")
        self.seasonal_ma = coefficients_of(seasonal_ma, self.seasonal_order[2], "seasonal_ma")
        self.noise_var = noise_var

    def system(self) -> LinearGaussian:
        """The state holds the past values that the differences need, and then the ARMA part.

        That part is in the form of Harvey (1989), with the coefficients down the first column.
        """
        (ar, ma), differences = self._polynomials(), difference_polynomial(self._difference_lags())
        return arima_system(ar, ma, differences, self.mean, self.noise_var)

    def guess(self, data: AbstractData) -> Self:
        """The two regressions of Hannan and Rissanen (1982).

        A long autoregression estimates the innovations. The differences are then regressed on their
        own lags and on those of the innovations.
        """
        w = time_series(data).y[..., 0]
        for lag in self._difference_lags():
            w = differenced(w, lag)
        mean = {} if self.mean is None else {"mean": jnp.nanmean(w)}
        given = {name: getattr(self, name) for name in COEFFICIENTS}
        counts = {name: len(x) for name, x in given.items() if x is not None}
        orders = Orders(counts, counts, self._longest_season(), self._longest_season())
        return with_values(self, **mean, **hannan_rissanen(w - mean.get("mean", 0), orders))

    def _propose_start(self, spread: Any, data: AbstractData, index: Int[Array, ""]) -> Self:
        return further_start(self, spread, (self.order[0], self.order[2]), index)

    def _needs_several_starts(self) -> bool:
        return self.ma is not None or self.seasonal_ma is not None or self.seasonal_ar is not None

    def _embedding(self, smaller: AbstractModel) -> Self | None:
        if not (isinstance(smaller, ARIMA) and self._is_plain() and smaller._is_plain()):
            return None
        is_seasonal = smaller.seasonal_ar is not None or smaller.seasonal_ma is not None
        if smaller._difference_lags() != self._difference_lags() or (
            is_seasonal and smaller.seasonal_order[3] != self.seasonal_order[3]
        ):
            return None
        values = {}
        for name in ("mean", *COEFFICIENTS, "noise_var"):
            own, given = (
                np.ravel(() if x is None else x)
                for x in (getattr(self, name), getattr(smaller, name))
            )
            if len(given) > len(own):
                return None
            if len(own) > 0:
                padded = np.pad(given, (0, len(own) - len(given))).astype(own.dtype)
                values[name] = padded.reshape(getattr(self, name).shape)
        return dataclasses.replace(self, **values)

    def _polynomials(self) -> tuple[Float[Array, " p"], Float[Array, " q"]]:
        """The autoregressive and the moving-average polynomial, by rising powers."""
        period, dtype = self.seasonal_order[3], self.noise_var.dtype

        def expand(own: Array | None, seasonal: Array | None, sign: int) -> Array:
            return times(polynomial(own, sign, 1, dtype), polynomial(seasonal, sign, period, dtype))

        return expand(self.ar, self.seasonal_ar, 1), expand(self.ma, self.seasonal_ma, -1)

    def _reduced_form(self) -> ReducedForm:
        given, noise_var = self._polynomials(), self.noise_var.reshape(())
        ar, ma = (jnp.pad(x, (0, max(2, *map(len, given)) - len(x))) for x in given)
        ar, mean = ar if len(given[0]) > 1 else None, 0.0 if self.mean is None else self.mean.sum()
        covariances = noise_var * autocovariances_of(ma)
        return ReducedForm(self._difference_lags(), mean, ar, covariances, noise_var)

    def _values_lost_to_differences(self) -> int | None:
        given = (np.asarray(x, float) for x in (self.ar, self.seasonal_ar) if x is not None)
        stationary = all(np.all(np.abs(np.roots(np.r_[1, -x])) < 1) for x in given)
        return sum(self._difference_lags()) if stationary and self._is_plain() else None

    def _is_plain(self) -> bool:
        """Whether this is one model, and no subclass of the user's, which may be another."""
        one_mean = self.mean is None or np.size(self.mean) == 1
        return type(self) is ARIMA and np.size(self.noise_var) == 1 and one_mean

    def _longest_season(self) -> int:
        """The period that `guess` allows for, which is cut short if only a difference uses it."""
        has_terms = self.seasonal_ar is not None or self.seasonal_ma is not None
        return self.seasonal_order[3] if has_terms else min(self.seasonal_order[3], FEWEST_LAGS)

    def _conditions_on_start(self) -> bool:
        return True

    def _stand_ins(self, data: AbstractTimeSeries, only_likelihood: bool) -> Iterable[StandIn]:
        return stand_ins_for(self, data, only_likelihood) if self._is_plain() else ()

    def _title(self) -> str:
        *seasonal, period = self.seasonal_order
        text = f"ARIMA{self.order}" + (f"{tuple(seasonal)}{period}" if any(seasonal) else "")
        return text.replace(" ", "")

    def _difference_lags(self) -> list[int]:
        return [1] * self.order[1] + [self.seasonal_order[3]] * self.seasonal_order[1]


def _orders(given: Sequence[int], name: str, letters: str) -> tuple[int, ...]:
    if np.shape(given) != (len(letters),):
        raise ValueError(f"`{name}` must be ({', '.join(letters)}), but is {given!r}.")
    return tuple(check_count(name, value, 0) for value in given)
