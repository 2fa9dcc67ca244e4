"""The likelihood of an ARIMA model from its differences, which `Kalman` uses without gaps."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxssm._core.capabilities import AbstractPadding
from jaxssm._core.distributions import LOG_2PI, finite_or_impossible
from jaxssm._core.method import Evaluation
from jaxssm._core.status import StatusCode, status_if
from jaxssm._core.steps import Track, each_track, is_panel, require_scalar_series
from jaxssm._data.base import AbstractData, AbstractTimeSeries
from jaxssm._numerics.linalg import reciprocal

from .kernels.arma import arma_innovations
from .protocol import AbstractDifferencedARMA


class Chandrasekhar(AbstractPadding):
    """The Chandrasekhar recursions, for a stationary ARMA part and series that `suits` accepts.

    It gives no reasons. If anything is amiss its status is LOST_PRECISION, and the Kalman filter
    then does the work again.
    """

    model_type: ClassVar[type] = AbstractDifferencedARMA
    padded_verbs: ClassVar[tuple[str, ...]] = ("evaluate",)

    @staticmethod
    def suits(data: AbstractTimeSeries, past: int) -> bool:
        """Whether each unit is empty, or has a difference and gaps only at its end.

        A difference needs this many `past` values.
        """
        seen = ~np.isnan(np.asarray(data.y))
        counts = seen.sum(axis=-2)
        resumes = ~seen[..., :-1, :] & seen[..., 1:, :]
        return not (resumes.any() or np.any((counts > 0) & (counts <= past)))

    def step_seconds(self, model: AbstractDifferencedARMA, data: AbstractData) -> float:
        return 1e-8 * model._lag_count()

    def evaluate(self, model: AbstractDifferencedARMA, data: AbstractData) -> Evaluation:
        require_scalar_series(data, "ARIMA")
        (ar, ma), noise_var = model._polynomials(), model.noise_var.reshape(())
        eps = float(jnp.finfo(noise_var.dtype).eps)

        def one_unit(track: Track) -> tuple:
            w = model._differences(track.y[:, 0])
            seen = ~jnp.isnan(w)
            errors, ratios = arma_innovations(ar, ma, jnp.where(seen, w - model._mean(), 0))
            variances = noise_var * ratios
            terms = -(LOG_2PI + jnp.log(variances) + errors * (errors * reciprocal(variances))) / 2
            # The recursion never forgets the rounding error of its first variance.
            sound = (ratios[0] < eps**-0.45) & (ratios[-1] > 0.5)
            sound &= noise_var > (1e3 * eps * jnp.nan_to_num(jnp.abs(track.y)).max()) ** 2
            lost = jnp.sum(~jnp.isnan(track.y), dtype=jnp.int32) - jnp.sum(seen, dtype=jnp.int32)
            return jnp.where(seen, terms, 0), sound, lost

        terms, sound, lost = each_track(one_unit, data, batched=True)
        value = finite_or_impossible(terms.sum())
        status = status_if(~(sound.all() & jnp.isfinite(value)), StatusCode.LOST_PRECISION)
        terms = terms.sum(axis=-1) if is_panel(data) else terms
        return Evaluation(value, status, jnp.int32(0), terms, jnp.sum(lost, dtype=jnp.int32))
