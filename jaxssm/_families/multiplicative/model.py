"""An Ornstein-Uhlenbeck process observed through multiplicative noise.

Equation numbers are those of Comte, Genon-Catalot and Kessler (2011), "Multiplicative Kalman
filtering".
"""

import math
from collections.abc import Iterator
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxssm._core.distributions import Gaussian
from jaxssm._core.initial import Stationary
from jaxssm._core.law_interface import Law
from jaxssm._core.steps import Step, require_scalar_series, tracks
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values, as_float_array
from jaxssm._numerics.arrays import describe, readable
from jaxssm._numerics.faults import Fault, check_choice, check_count
from jaxssm._numerics.ornstein_uhlenbeck import reversion
from jaxssm._parameters.constraints import Positive
from jaxssm._parameters.fields import Declaration, with_values

from .distributions import FoldedNormal, MultiplicativeNoise, RootGammaMixture
from .gamma_mixture import GammaMixture
from .protocol import AbstractNoisyOU

_STATIONARY = Stationary()


class MultiplicativeOU(AbstractNoisyOU):
    """The absolute value of an Ornstein-Uhlenbeck process, seen through multiplicative noise.

        dξ = -rate · ξ dt + sigma dW,    x = |ξ|
        y = x / √G,    G ~ Gamma(shape, noise_rate)

    The likelihood is exact. An observation of zero shows that the state is zero, and counts with
    the limit of its density, which is finite.

    Args:
        rate: the rate of mean reversion, the paper's θ. It must be positive for a stationary
            start, and may have any sign otherwise.
        sigma: the volatility σ of the hidden process.
        shape: k, a whole number. The noise has moments below order 2k, and fades as k grows.
        noise_rate: λ; or `"mean"`, the default, for noise of mean one (eq. 37); or `"mode"` for
            noise of mode one (eq. 38). It is a constant, as only λσ² is identified.
        initial: the law of the state at the first step: `Stationary()`, a `RootGammaMixture`, or
            a number. For a start one step before the data, as in the paper, begin `y` with NaN.

    References:
        Comte, Genon-Catalot and Kessler (2011), "Multiplicative Kalman filtering".

    Examples:
        >>> states = ssm.filter(ssm.MultiplicativeOU(0.5, 0.2), ssm.Series([0.007, 0.059], dt=0.5))
        >>> states.scale.round(3).tolist()
        [0.004, 0.035]
    """

    def __init__(
        self,
        rate: Values = 1.0,
        sigma: Values = 1.0,
        shape: int = 2,
        noise_rate: Values = None,
        initial: Values = _STATIONARY,
    ) -> None:
        self.rate, self.sigma, self.shape = rate, sigma, check_count("shape", shape)
        if noise_rate is None or isinstance(noise_rate, str):
            check_choice("noise_rate", noise_rate or "mean", ("mean", "mode"))
            mean_one = math.exp(2 * (math.lgamma(shape) - math.lgamma(shape - 0.5)))
            noise_rate = shape + 0.5 if noise_rate == "mode" else mean_one
        self.noise_rate = noise_rate
        if isinstance(initial, Stationary | RootGammaMixture):
            self.initial = initial
        elif isinstance(initial, eqx.Module):
            raise TypeError("`initial` must be Stationary(), a RootGammaMixture or a number.")
        else:
            self.initial = as_float_array(initial, "initial")

    def __check_init__(self) -> None:
        for name in ("rate", "sigma", "noise_rate", "initial"):
            if getattr(getattr(self, name), "ndim", 0) != 0:
                raise ValueError(f"`{name}` must be one number. Use `jax.vmap` for a batch.")

    def initial_law(self) -> Law:
        start = self.start()
        return start if isinstance(start, RootGammaMixture) else Gaussian(start, 0.0)

    def transition_law(self, x: Float[Array, " 1"], step: Step) -> FoldedNormal:
        decay, variance = reversion(self.rate, self.sigma, step.dt)
        return FoldedNormal(decay * x[0], variance)

    def observation_law(self, x: Float[Array, " 1"], step: Step) -> MultiplicativeNoise:
        return MultiplicativeNoise(x[0], self.shape, self.noise_rate)

    def guess(self, data: AbstractData) -> Self:
        """A correlation of 0.8 between steps, and the scale that gives `y` its geometric mean."""
        track = tracks(data)
        rate = 0.22 / track.steps.dt.mean(where=track.steps.index >= 0)
        log_noise = (jnp.log(self.noise_rate) - float(scipy.special.digamma(self.shape))) / 2
        log_y = jnp.nanmean(jnp.log(jnp.where(track.y > 0, track.y, jnp.nan)))
        # The logarithm of |N(0, 1)| has mean -0.635.
        scale = jnp.exp(log_y - log_noise + 0.635)
        return with_values(self, rate=rate, sigma=scale * jnp.sqrt(2 * rate))

    def default_method(self) -> GammaMixture:
        return GammaMixture()

    def _redeclare(self, name: str, declaration: Declaration) -> Declaration:
        stationary = name == "rate" and isinstance(self.initial, Stationary)
        return Declaration(_Reverting()) if stationary else declaration

    def _data_faults(self, data: AbstractData) -> Iterator[Fault]:
        y, _ = readable(require_scalar_series(data, "MultiplicativeOU").y)

        def message() -> str:
            where = tuple(np.argwhere(y < 0)[0])
            return f"`y` is {describe(y[where])} at step {where[-2]}, but cannot be negative here."

        yield Fault(y < 0, message)


class _Reverting(Positive):
    """The constraint on `rate` under a stationary start: `Positive`, but its error says why."""

    def requirements(self, value: Array) -> Iterator[tuple[str, Array]]:
        for words, holds in super().requirements(value):
            yield f"{words} for a stationary start (or give `initial`)", holds
