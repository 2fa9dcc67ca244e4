"""A Monte Carlo likelihood from random numbers that played no part in finding the parameters.

The best of several noisy values is biased upwards. So each purpose has numbers of its own, and the
likelihood that a fit reports has taken no part in any choice.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Scalar

from jaxssm._core.capabilities import AbstractMonteCarlo
from jaxssm._core.evaluate import evaluate
from jaxssm._core.method import Evaluation
from jaxssm._core.model import AbstractModel
from jaxssm._data.base import AbstractData
from jaxssm._numerics.plan import sweep


class Purpose(enum.IntEnum):
    """What random numbers are for. The values lie above any count of steps."""

    SEARCH, CHOICE, SURFACE, REPORT = range(2**30 + 1, 2**30 + 5)

    def of(self, method: AbstractMonteCarlo) -> AbstractMonteCarlo:
        """The method with the random numbers of this purpose."""
        return method.reseeded(jnp.int32(self))


class Fresh(NamedTuple):
    """The mean of several independent estimates of a likelihood.

    Attributes:
        log_likelihood: the logarithm of that mean.
        error: its Monte Carlo standard error, by the jackknife.
        spread: the standard deviation of one estimate of the log-likelihood.
        typical: the estimate with the median value.
    """

    log_likelihood: Scalar
    error: Scalar
    spread: Scalar
    typical: Evaluation


def fresh_likelihood(
    model: AbstractModel, data: AbstractData, method: AbstractMonteCarlo, purpose: Purpose
) -> Fresh:
    """Estimate the likelihood 32 times for a report, and 8 times for any other purpose."""
    count, method = 32 if purpose is Purpose.REPORT else 8, purpose.of(method)
    seeds = jnp.arange(count, dtype=jnp.int32)
    found = sweep(lambda i: evaluate(model, data, method.reseeded(i))._replace(terms=None), seeds)
    values = found.log_likelihood
    others = jnp.where(jnp.eye(count, dtype=bool), -jnp.inf, values[None])
    error = (count - 1) ** 0.5 * jax.nn.logsumexp(others, axis=1).std()
    typical = jax.tree.map(lambda x: x[jnp.argsort(values)[count // 2]], found)
    mean = jax.nn.logsumexp(values, b=jnp.full_like(values, 1 / count))
    return Fresh(mean, error, values.std(ddof=1, where=jnp.isfinite(values)), typical)
