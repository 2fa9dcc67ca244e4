"""The random-effects and fixed-effects models of a panel, which give each unit a constant."""

from collections.abc import Iterator

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar, ScalarLike

from jaxssm._core.distributions import Gaussian
from jaxssm._core.initial import Diffuse
from jaxssm._data.base import AbstractData
from jaxssm._numerics.faults import Fault
from jaxssm._parameters.fields import nonnegative, positive

from ..base import AbstractLinearGaussian
from ..linear_gaussian import LinearGaussian
from .local_level import level_system


class _AbstractUnitEffects(AbstractLinearGaussian):
    """A model whose state is constant, so that the order and spacing of times do not matter."""

    def _data_faults(self, data: AbstractData) -> Iterator[Fault]:
        yield from ()

    def _ignores_time(self, data: AbstractData) -> bool:
        return True

    def _needs_several_starts(self) -> bool:
        return False


class RandomEffects(_AbstractUnitEffects):
    """Each unit of a panel has its own constant, drawn from N(0, effect_var).

        y[i, t] = effect[i] + N(0, noise_var)

    It has no intercept: inside `Regression`, give the inputs a column of ones. `smooth` returns
    the best linear predictions of the effects.

    Args:
        effect_var: the variance of the effects.
        noise_var: the variance of the observation noise.

    References:
        Qian (2025), "Maximum likelihood estimation of regression effects in state space models",
        section 4.

    Examples:
        >>> states = ssm.smooth(ssm.RandomEffects(1.0, 2.0), ssm.Panel([[1, 3], [5, 7]]))
        >>> states.mean[:, 0, 0].round(6).tolist()
        [1.0, 3.0]
    """

    effect_var: ScalarLike = nonnegative(default=1.0)
    noise_var: ScalarLike = nonnegative(default=1.0)

    def system(self) -> LinearGaussian:
        return level_system(0.0, self.noise_var, Gaussian(0.0, self.effect_var))


class FixedEffects(_AbstractUnitEffects):
    """Each unit of a panel has its own constant, which is an unknown parameter.

        y[i, t] = effect[i] + N(0, noise_var)

    Every verb profiles the effects out, at a cost linear in the number of units. `smooth` returns
    them, and AIC and BIC count them. So the fit is that of least squares with a dummy for each
    unit, and `noise_var` is the maximum likelihood estimate, not corrected for degrees of freedom.

    Args:
        noise_var: the variance of the observation noise.

    References:
        Qian (2025), "Maximum likelihood estimation of regression effects in state space models",
        section 4.

    Examples:
        >>> states = ssm.smooth(ssm.FixedEffects(), ssm.Panel([[1, 3], [5, 7]]))
        >>> states.mean[:, 0, 0].round(6).tolist()
        [2.0, 6.0]
    """

    noise_var: ScalarLike = positive(default=1.0)

    def system(self) -> LinearGaussian:
        return level_system(0.0, self.noise_var, Diffuse())

    def _is_resumable(self) -> bool:
        return False

    def _has_fixed_effects(self) -> bool:
        return True

    def _profile_correction(self, y: Float[Array, "T q"]) -> Scalar:
        """-log(Ω)/2, where Ω is the variance of the unit's estimated effect (Qian 2025, eq. 7)."""
        count = jnp.sum(~jnp.isnan(y), dtype=y.dtype)
        variance = jnp.reshape(self.noise_var, ()) / jnp.maximum(count, 1)
        return jnp.where(count > 0, -jnp.log(variance) / 2, 0)
