"""Structural time series (unobserved components) models: trend, seasonal, cycle and noise."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from jaxssm._core.initial import Blocks, Diffuse, Stationary
from jaxssm._core.steps import time_series
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values
from jaxssm._numerics.arrays import is_traced
from jaxssm._numerics.faults import check_count
from jaxssm._numerics.sample_moments import differenced, lagged_mean
from jaxssm._parameters.fields import interval, nonnegative, with_values
from jaxssm._parameters.lag_polynomials import autoregressive, coefficients_of

from ..base import AbstractLinearGaussian
from ..linear_gaussian import LinearGaussian
from ..protocol import ReducedForm
from .reduced_forms import moving_average_form

# The starting value of each variance, as a share of the variance of the differences.
_SHARES = dict.fromkeys(("noise_var", "level_var", "cycle_var", "ar_var"), 0.2)
_SHARES |= dict.fromkeys(("slope_var", "seasonal_var"), 0.002)


class _Part(NamedTuple):
    """The block of states of one component. The component is the sum of the states in `seen`."""

    name: str
    transition: Values
    variances: Sequence[Scalar | float | None]
    seen: Sequence[int] = (0,)


class Structural(AbstractLinearGaussian):
    """Harvey's structural model: y = level + seasonal + cycle + ar + N(0, noise_var).

    `smooth(...).components` holds each part by name. The level, slope and seasonal start diffuse,
    and the cycle and autoregression stationary. To make a part deterministic, give its variance
    as zero and list it in `fixed=`.

    Args:
        trend: whether the level has a slope, which is itself a random walk.
        seasonal: the number of seasons.
        trigonometric: whether the seasonal is a sum of waves, in place of dummies that sum to zero.
        harmonics: how many waves; by default all, `seasonal // 2`. Giving it implies waves.
        cycle: whether there is a damped cycle.
        ar_order: the order of an autoregressive part.
        noise_var: the variance of the observation noise.
        level_var: the variance of the level's disturbance.
        slope_var: the variance of the slope's disturbance; by default 0.01.
        seasonal_var: the variance of the seasonal's disturbance; by default 0.01.
        cycle_var: the variance of the cycle's disturbance; by default 1.
        cycle_frequency: in radians per step, so that the period is 2π over it; by default 2π / 20.
        cycle_damping: the factor by which the cycle fades in a step; by default 0.9.
        ar: the autoregressive coefficients; by default 0.5, followed by zeros.
        ar_var: the variance of the autoregression's disturbance; by default 1.

    References:
        Harvey (1989), "Forecasting, structural time series models and the Kalman filter".

    Examples:
        >>> ssm.parameter_names(ssm.Structural(trend=True, seasonal=12))
        ('noise_var', 'level_var', 'slope_var', 'seasonal_var')
    """

    seasonal: int | None = eqx.field(static=True)
    harmonics: int | None = eqx.field(static=True)
    noise_var: Scalar = nonnegative()
    level_var: Scalar = nonnegative()
    slope_var: Scalar | None = nonnegative()
    seasonal_var: Scalar | None = nonnegative()
    cycle_var: Scalar | None = nonnegative()
    cycle_frequency: Scalar | None = interval(0, np.pi)
    cycle_damping: Scalar | None = interval(0, 1)
    ar: Float[Array, " p"] | None = autoregressive()
    ar_var: Scalar | None = nonnegative()

    def __init__(
        self,
        trend: bool = False,
        seasonal: int | None = None,
        *,
        trigonometric: bool = False,
        harmonics: int | None = None,
        cycle: bool = False,
        ar_order: int = 0,
        noise_var: Values = 1.0,
        level_var: Values = 1.0,
        slope_var: Values = None,
        seasonal_var: Values = None,
        cycle_var: Values = None,
        cycle_frequency: Values = None,
        cycle_damping: Values = None,
        ar: Values = None,
        ar_var: Values = None,
    ) -> None:
        if not isinstance(trend, bool | np.bool_):
            raise TypeError(f"`trend` must be True or False, but is {trend!r}.")
        self.seasonal = None if seasonal is None else check_count("seasonal", seasonal, 2)
        most = (self.seasonal or 0) // 2
        if trigonometric and harmonics is None:
            harmonics = most or 1
        self.harmonics = None if harmonics is None else check_count("harmonics", harmonics)
        if (self.harmonics or 0) > most:
            raise ValueError("Waves need `seasonal`, and at most `seasonal // 2` `harmonics`.")
        self.noise_var, self.level_var = noise_var, level_var
        ar_order = check_count("ar_order", ar_order, 0)
        ar = 0.5 * np.eye(1, ar_order)[0] if ar is None else ar
        self.ar = coefficients_of(ar, ar_order, "ar")
        for name, value, default, switch, present in (
            ("slope_var", slope_var, 0.01, "trend=True", trend),
            ("seasonal_var", seasonal_var, 0.01, "seasonal", seasonal),
            ("cycle_var", cycle_var, 1.0, "cycle=True", cycle),
            ("cycle_frequency", cycle_frequency, 2 * np.pi / 20, "cycle=True", cycle),
            ("cycle_damping", cycle_damping, 0.9, "cycle=True", cycle),
            ("ar_var", ar_var, 1.0, "ar_order", ar_order),
        ):
            if value is not None and not present:
                raise ValueError(f"`{name}` is given, but its part is absent: pass `{switch}`.")
            setattr(self, name, (default if value is None else value) if present else None)

    def _parts(self) -> list[_Part]:
        parts = [_Part("level", np.ones((1, 1)), [self.level_var])]
        if self.slope_var is not None:
            parts = [_Part("level", np.triu(np.ones((2, 2))), [self.level_var, self.slope_var])]
        if self.seasonal is not None and self.harmonics is None:
            size = self.seasonal - 1
            transition = np.r_[-np.ones((1, size)), np.eye(size - 1, size)]
            parts.append(_Part("seasonal", transition, [self.seasonal_var] + [0.0] * (size - 1)))
        elif self.seasonal is not None and self.harmonics is not None:
            # The fastest wave only changes sign, and needs one state.
            size = min(2 * self.harmonics, self.seasonal - 1)
            angles = 2 * np.pi * np.arange(1, self.harmonics + 1) / self.seasonal
            waves = scipy.linalg.block_diag(*(_rotation(angle, np) for angle in angles))
            variances = [self.seasonal_var] * size
            parts.append(_Part("seasonal", waves[:size, :size], variances, range(0, size, 2)))
        if self.cycle_damping is not None:
            transition = self.cycle_damping * _rotation(self.cycle_frequency, jnp)
            parts.append(_Part("cycle", transition, [self.cycle_var] * 2))
        if self.ar is not None:
            transition = jnp.eye(len(self.ar), k=1, dtype=self.ar.dtype).at[:, 0].set(self.ar)
            parts.append(_Part("ar", transition, [self.ar_var] + [0.0] * (len(self.ar) - 1)))
        return parts

    def system(self) -> LinearGaussian:
        parts, dtype = self._parts(), self.level_var.dtype
        observation = _loadings(parts)
        diffuse = sum(len(p.variances) for p in parts if p.name in ("level", "seasonal"))
        blocks = [part.transition for part in parts]
        # A transition without parameters stays in NumPy, so that the filter can skip its zeros.
        stack = block_diag if is_traced(blocks) else scipy.linalg.block_diag
        mixed = diffuse < len(observation)
        return LinearGaussian(
            transition=stack(*blocks).astype(dtype),
            transition_cov=jnp.array([x for part in parts for x in part.variances], dtype),
            observation=observation,
            observation_cov=self.noise_var,
            initial=Blocks(Diffuse(diffuse), Stationary()) if mixed else Diffuse(),
        )

    def _reduced_form(self) -> ReducedForm | None:
        parts = self._parts()
        lags = [1] * (self.slope_var is not None) + [self.seasonal or 1]
        only_diffuse = all(part.name in ("level", "seasonal") for part in parts)
        variances = [x for part in parts for x in part.variances]
        if type(self) is not Structural or not only_diffuse or len(variances) != sum(lags):
            return None
        transition = scipy.linalg.block_diag(*(part.transition for part in parts))
        variances = jnp.array(variances, self.level_var.dtype)
        return moving_average_form(lags, transition, _loadings(parts), variances, self.noise_var)

    def _component_states(self) -> dict[str, Sequence[int]]:
        components, first = {}, 0
        for part in self._parts():
            components[part.name] = [first + i for i in part.seen]
            if part.name == "level" and self.slope_var is not None:
                components["slope"] = [1]
            first += len(part.variances)
        return components

    def _state_names(self) -> tuple[str, ...]:
        return tuple(
            part.name if i == 0 else "slope" if part.name == "level" else f"{part.name}[{i}]"
            for part in self._parts()
            for i in range(len(part.variances))
        )

    def guess(self, data: AbstractData) -> Self:
        """Shares of the variance of the differences. The other parameters keep their values."""
        changes = differenced(time_series(data).y[..., 0])
        changes = changes if self.seasonal is None else differenced(changes, self.seasonal) / 2**0.5
        variance = lagged_mean(changes - jnp.nanmean(changes))
        shares = {name: x for name, x in _SHARES.items() if getattr(self, name) is not None}
        return with_values(self, **{name: share * variance for name, share in shares.items()})


def _loadings(parts: list[_Part]) -> Bool[np.ndarray, " d"]:
    return np.concatenate([np.isin(range(len(part.variances)), part.seen) for part in parts])


def _rotation(angle: Values, xp: Values) -> Float[ArrayLike, "2 2"]:
    return xp.array([[xp.cos(angle), xp.sin(angle)], [-xp.sin(angle), xp.cos(angle)]])
