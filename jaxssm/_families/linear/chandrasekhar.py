"""The likelihood of a series without gaps from its differences, which `Kalman` uses in fits."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Scalar

from jaxssm._core.capabilities import AbstractPadding
from jaxssm._core.distributions import finite_or_impossible
from jaxssm._core.method import Evaluation
from jaxssm._core.status import StatusCode, status_if
from jaxssm._core.steps import Track, each_track, is_panel, require_scalar_series
from jaxssm._data.base import AbstractData, AbstractTimeSeries
from jaxssm._numerics.linalg import dot
from jaxssm._numerics.sample_moments import all_differences

from .kernels.arma import Recursion, log_densities, log_likelihood_until
from .protocol import AbstractLinearModel, ReducedForm

FEW_PARAMETERS = 8
"""Up to this many, forward mode is quicker than reverse mode."""


class Chandrasekhar(AbstractPadding):
    """The Chandrasekhar recursions, for a model that has a `ReducedForm`.

    It gives no reasons. If a series has gaps, or anything else is amiss, its status is
    LOST_PRECISION, and the Kalman filter then does the work again.

    Attributes:
        stops_early: whether the recursion ends with the data. Its derivatives are then taken in
            forward mode, which suits few parameters, and it gives no terms for single steps.
    """

    stops_early: bool = eqx.field(default=False, static=True)

    model_type: ClassVar[type] = AbstractLinearModel
    padded_verbs: ClassVar[tuple[str, ...]] = ("evaluate",)
    suspect: ClassVar[tuple[StatusCode, ...]] = (StatusCode.LOST_PRECISION, StatusCode.STALLED)

    @staticmethod
    def suits(data: AbstractTimeSeries, past: int) -> Bool[np.ndarray, "*units"]:
        """Whether each unit is empty, or has a difference and gaps only at its end.

        A difference needs this many `past` values.
        """
        seen = ~np.isnan(np.asarray(data.y)[..., 0])
        counts, resumes = seen.sum(axis=-1), ~seen[..., :-1] & seen[..., 1:]
        plain = data.y.shape[-1] == 1 and data.inputs is None and data.state_inputs is None
        return np.asarray(plain & ~resumes.any(axis=-1) & ((counts == 0) | (counts > past)))

    def step_seconds(self, model: AbstractLinearModel, data: AbstractData) -> float:
        return 1e-8 * model._sizes()[0]

    def _uses_forward_mode(self, parameters: int) -> bool:
        return self.stops_early or super()._uses_forward_mode(parameters)

    def evaluate(self, model: AbstractLinearModel, data: AbstractData) -> Evaluation:
        require_scalar_series(data, type(model).__name__)
        form = model._reduced_form()
        assert form is not None
        start = Recursion.start(form.ar, form.autocovariances)

        def one_unit(track: Track) -> tuple:
            y = track.y[:, 0]
            w = all_differences(y, form.difference_lags)
            seen, index = ~jnp.isnan(w), jnp.arange(len(y), dtype=jnp.int32)
            count, values = (jnp.sum(~jnp.isnan(x), dtype=jnp.int32) for x in (w, y))
            w, terms = jnp.where(seen, w - form.mean, 0), None
            if self.stops_early:
                end, value = log_likelihood_until(start, form.ar, w, count)
            else:
                end, terms = log_densities(start, form.ar, w)
                value = (terms := jnp.where(seen, terms, 0)).sum()
            whole = jnp.all(jnp.isnan(y) == (index >= values)) & ((count > 0) | (values == 0))
            value = jnp.where(whole, value + jnp.where(count > 0, form.constant, 0), -jnp.inf)
            precise = _keeps_digits(form, start, end, count, jnp.nan_to_num(jnp.abs(y)).max())
            return value, terms, precise, values - count

        values, terms, precise, lost = each_track(one_unit, data, batched=True)
        value = finite_or_impossible(values.sum())
        status = status_if(~(precise.all() & jnp.isfinite(value)), StatusCode.LOST_PRECISION)
        lost, none = jnp.sum(lost, dtype=jnp.int32), jnp.int32(0)
        diffuse, conditioned = (none, lost) if model._conditions_on_start() else (lost, none)
        return Evaluation(value, status, diffuse, values if is_panel(data) else terms, conditioned)


def _keeps_digits(
    form: ReducedForm, start: Recursion, end: Recursion, count: Int[Array, ""], magnitude: Scalar
) -> Bool[Array, ""]:
    """Whether rounding is harmless over `count` values, made from data of this `magnitude`."""
    least, covariances = form.least_variance, form.autocovariances
    eps = float(jnp.finfo(least.dtype).eps)
    # The recursion never forgets the rounding error of its first variance.
    sound = (start.variance < eps**-0.45 * least) & (end.variance > least / 2)
    # Too many differences leave almost nothing at the lowest frequency that the data can show.
    angles = jnp.pi * jnp.arange(len(covariances), dtype=least.dtype)
    waves = jnp.cos(angles / jnp.maximum(count, 1).astype(least.dtype))
    spectrum = 2 * dot(covariances, waves) - covariances[0]
    return sound & (spectrum > eps**0.6 * covariances[0]) & (least > (1e3 * eps * magnitude) ** 2)
