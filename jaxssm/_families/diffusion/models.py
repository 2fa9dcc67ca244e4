"""Ready-made diffusions: Ornstein-Uhlenbeck, CIR, CKLS and a double well."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, Scalar, ScalarLike

from jaxssm._numerics.ornstein_uhlenbeck import decay_time, reversion
from jaxssm._parameters.fields import positive, real

from .base import AbstractSDE


class _AbstractMeanReverting(AbstractSDE):
    """A diffusion with the drift rate · (mean - X)."""

    rate: eqx.AbstractVar[ScalarLike]
    mean: eqx.AbstractVar[ScalarLike]

    def drift(self, x: Scalar) -> Scalar:
        return -(x - self.mean) * self.rate

    def typical_value(self) -> ScalarLike:
        return self.mean

    def _needs_several_starts(self) -> bool:
        return False


class OrnsteinUhlenbeck(_AbstractMeanReverting):
    """The Ornstein-Uhlenbeck process, or Vasicek model. Its simulation is exact.

        dX = rate · (mean - X) dt + sigma dW

    Args:
        rate: the rate of mean reversion. It may have any sign.
        mean: the level to which the process reverts.
        sigma: the volatility.

    References:
        Uhlenbeck and Ornstein (1930), "On the theory of the Brownian motion".

    Examples:
        >>> float(ssm.OrnsteinUhlenbeck(rate=2.0, mean=1.0).drift(jax.numpy.array(0.5)))
        1.0
    """

    rate: ScalarLike = real(default=1.0)
    mean: ScalarLike = real(default=0.0)
    sigma: ScalarLike = positive(default=1.0)

    def diffusion(self, x: Scalar) -> ScalarLike:
        return self.sigma

    def sample_step(self, key: PRNGKeyArray, x: Scalar, dt: Scalar) -> Scalar:
        decay, variance = reversion(self.rate, self.sigma, dt)
        noise = jnp.sqrt(variance) * jax.random.normal(key, (), x.dtype)
        return (x - self.mean) * decay + self.mean + noise


class CIR(_AbstractMeanReverting):
    """The Cox-Ingersoll-Ross, or square-root, process. Its simulation is exact.

        dX = rate · (mean - X) dt + sigma √X dW

    Args:
        rate: the rate of mean reversion.
        mean: the level to which the process reverts.
        sigma: the volatility at X = 1. If sigma² > 2 · rate · mean, the process can reach zero, and
            `DTQ` does not converge.

    References:
        Cox, Ingersoll and Ross (1985), "A theory of the term structure of interest rates".

    Examples:
        >>> float(ssm.CIR(rate=2.0, mean=1.0).drift(jax.numpy.array(0.5)))
        1.0
    """

    rate: ScalarLike = positive(default=1.0)
    mean: ScalarLike = positive(default=1.0)
    sigma: ScalarLike = positive(default=0.5)

    def diffusion(self, x: Scalar) -> Scalar:
        return jnp.sqrt(x) * self.sigma

    def sample_step(self, key: PRNGKeyArray, x: Scalar, dt: Scalar) -> Scalar:
        first, second = jax.random.split(key)
        variance = jnp.square(self.sigma)
        scale = variance * decay_time(self.rate, dt) / 2
        count = jax.random.poisson(first, x * jnp.exp(-dt * self.rate) / scale).astype(x.dtype)
        shape = count + 2 * self.rate * self.mean / variance
        return scale * jax.random.gamma(second, shape, dtype=x.dtype)


class CKLS(_AbstractMeanReverting):
    """A mean-reverting process whose volatility is a power of its level.

        dX = rate · (mean - X) dt + sigma X^power dW

    Args:
        rate: the rate of mean reversion.
        mean: the level to which the process reverts.
        sigma: the volatility at X = 1.
        power: the elasticity of the volatility. At 0.5 this is `CIR`.

    References:
        Chan, Karolyi, Longstaff and Sanders (1992), "An empirical comparison of alternative models
            of the short-term interest rate".

    Examples:
        >>> float(ssm.CKLS(rate=2.0, mean=1.0, power=1.5).drift(jax.numpy.array(0.5)))
        1.0
    """

    rate: ScalarLike = positive(default=1.0)
    mean: ScalarLike = positive(default=1.0)
    sigma: ScalarLike = positive(default=0.5)
    power: ScalarLike = real(default=0.5)

    def diffusion(self, x: Scalar) -> Scalar:
        return jnp.where(x > 0, jnp.exp(jnp.log(x) * self.power) * self.sigma, 0)


class DoubleWell(AbstractSDE):
    """A process that hops between two stable points, so that its stationary law is bimodal.

        dX = rate · X (well² - X²) dt + sigma dW

    Args:
        rate: the strength of the pull towards the stable points.
        well: the stable points are at ±`well`.
        sigma: the volatility.

    Examples:
        >>> float(ssm.DoubleWell(well=2.0).drift(jax.numpy.array(1.0)))
        3.0
    """

    rate: ScalarLike = positive(default=1.0)
    well: ScalarLike = positive(default=1.0)
    sigma: ScalarLike = positive(default=1.0)

    def drift(self, x: Scalar) -> Scalar:
        return x * (jnp.square(self.well) - x**2) * self.rate

    def diffusion(self, x: Scalar) -> ScalarLike:
        return self.sigma

    def typical_value(self) -> ScalarLike:
        return self.well
