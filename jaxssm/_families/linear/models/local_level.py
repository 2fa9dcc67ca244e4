"""The local level model: a random walk plus noise."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import ScalarLike

from jaxssm._core.initial import Diffuse, InitialLaw
from jaxssm._core.steps import time_series
from jaxssm._data.base import AbstractData
from jaxssm._numerics.sample_moments import differenced, lagged_mean
from jaxssm._parameters.fields import nonnegative, with_values

from ..base import AbstractLinearGaussian
from ..linear_gaussian import LinearGaussian
from ..protocol import ReducedForm
from .reduced_forms import moving_average_form

_DIFFUSE = Diffuse()


def level_system(
    level_var: ScalarLike, noise_var: ScalarLike, initial: InitialLaw
) -> LinearGaussian:
    """The matrices of a random walk plus noise. With `level_var` zero, the level is a constant."""
    for name, value in (("level_var", level_var), ("noise_var", noise_var)):
        if jnp.size(value) != 1:
            raise ValueError(
                f"`{name}` must be one number, but has shape {jnp.shape(value)}. Use `jax.vmap` "
                "for a batch of models."
            )
    return LinearGaussian(
        transition=1.0,
        transition_cov=level_var,
        observation=1.0,
        observation_cov=noise_var,
        initial=initial,
    )


class LocalLevel(AbstractLinearGaussian):
    """A random walk seen through white noise.

        level[t] = level[t-1] + N(0, level_var)
        y[t] = level[t] + N(0, noise_var)

    Args:
        level_var: the variance of the level's steps.
        noise_var: the variance of the observation noise.
        initial: the law of the first level, which is diffuse by default.

    References:
        Durbin and Koopman (2012), "Time series analysis by state space methods", chapter 2.

    Examples:
        >>> fit = ssm.fit(ssm.LocalLevel(), ssm.datasets.nile())
        >>> print(f"{fit.model.level_var:.0f} {fit.model.noise_var:.0f}")
        1469 15099
    """

    level_var: ScalarLike = nonnegative(default=1.0)
    noise_var: ScalarLike = nonnegative(default=1.0)
    initial: InitialLaw = _DIFFUSE

    def system(self) -> LinearGaussian:
        return level_system(self.level_var, self.noise_var, self.initial)

    def _reduced_form(self) -> ReducedForm | None:
        one_each = jnp.size(self.level_var) == jnp.size(self.noise_var) == 1
        if type(self) is not LocalLevel or not isinstance(self.initial, Diffuse) or not one_each:
            return None
        variances = jnp.ravel(self.level_var), jnp.reshape(self.noise_var, ())
        return moving_average_form([1], np.ones((1, 1)), [1], *variances)

    def guess(self, data: AbstractData) -> Self:
        """The method of moments, on the differences of `y`.

        They have variance level_var + 2 noise_var, and lag-one covariance -noise_var.
        """
        changes = differenced(time_series(data).y[..., 0])
        variance = lagged_mean(changes)
        noise_var = jnp.clip(-lagged_mean(changes, 1), 0.02 * variance, 0.48 * variance)
        return with_values(self, level_var=variance - 2 * noise_var, noise_var=noise_var)
