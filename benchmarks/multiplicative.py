"""The workload for the exact multiplicative filter."""

import math

import jax
import numpy as np
import scipy.special

import jaxssm as ssm

from .harness import Peer, Workload

COMPONENTS = 16


def numpy_likelihood(y, rate, sigma, dt, k, noise_rate):
    """Each step as whole-array operations, with every constant worked out beforehand."""
    i = np.arange(COMPONENTS)
    growth = np.exp(scipy.special.gammaln(i + k + 0.5) - scipy.special.gammaln(i + 0.5))
    pascal = scipy.special.comb(i[None, :], i[:, None])
    decay = math.exp(-2 * rate * dt)
    variance = sigma**2 / (2 * rate)
    noise, weights, total = variance * (1 - decay), np.eye(COMPONENTS)[0], 0.0
    for value in y:
        spread = value**2 + 2 * noise_rate * variance
        raised = weights * growth * (value**2 / spread) ** i
        total += math.log(raised.sum() * (2 * noise_rate * variance / spread) ** k / spread**0.5)
        weights = np.concatenate([np.zeros(k), raised[:-k] / raised[:-k].sum()])
        carried = decay * variance * value**2 / spread
        variance = carried + noise
        weights = (carried / noise) ** i * (pascal @ (weights * (noise / variance) ** i))
    return total + len(y) * (math.log(2) - math.lgamma(k))


def exact_filter(scale=1):
    model = ssm.MultiplicativeOU(0.5, 0.2)
    data = ssm.simulate(model, jax.random.key(0), ssm.Series(np.ones(1000 * scale), dt=0.5)).data
    y = np.ravel(data.y).tolist()
    return Workload(
        "Multiplicative filter likelihood, T = 1,000",
        lambda model, data: ssm.log_likelihood(model, data, method=ssm.GammaMixture(COMPONENTS)),
        (model, data),
        [Peer("NumPy", lambda: numpy_likelihood(y, 0.5, 0.2, 0.5, 2, 4 / math.pi), target=50)],
        calls=("jit", "plain"),
    )
