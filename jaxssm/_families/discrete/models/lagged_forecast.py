"""Forecasts of an autoregression about a switching mean.

Given the path of the regimes, the last p deviations from the mean are normal. Paths that agree in
their last p + 1 regimes are merged into one normal law with the same mean and covariance, as in Kim
(1994), "Dynamic linear models with Markov-switching". After p observed values nothing is lost, so
the forecast's mean and variance are exact at every horizon, and its quantiles one step ahead.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxssm.extend import scan


def lagged_components(
    y: Float[Array, " T"],
    means: Float[Array, "T K"],
    ar: Float[Array, " p"],
    variances: Float[Array, " K"],
    filtered: Float[Array, "T n"],
) -> tuple[Float[Array, "T n"], Float[Array, "T n"]]:
    """The mean and the variance of each observation in each joint state, given the earlier ones."""
    order, states, size = len(ar), len(variances), filtered.shape[1]
    companion = jnp.concatenate([ar[None], jnp.eye(order - 1, order, dtype=ar.dtype)])
    noise = jnp.repeat(variances, size // states)

    def step(before: tuple[Array, ...], now: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (weights, mean, cov), (y, level, filtered) = before, now
        # The joint states that differ only in their earliest regime lead to the same ones.
        weights = weights.reshape(-1, states)
        total = weights.sum(axis=1, keepdims=True)
        weights = jnp.where(total > 0, weights / jnp.where(total > 0, total, 1), 1 / states)
        mean, cov = mean.reshape(-1, states, order), cov.reshape(-1, states, order, order)
        merged = (weights[..., None] * mean).sum(axis=1)
        errors = mean - merged[:, None]
        cov = (weights[..., None, None] * (cov + errors[..., None] * errors[..., None, :])).sum(1)

        mean = jnp.tile(
            jnp.einsum("ij,nj->ni", companion, merged, precision="highest"), (states, 1)
        )
        cov = jnp.einsum("ij,njk,lk->nil", companion, cov, companion, precision="highest")
        cov = jnp.tile(cov, (states, 1, 1)).at[:, 0, 0].add(noise)
        level = jnp.repeat(level, size // states)
        expected, variance, seen = level + mean[:, 0], cov[:, 0, 0], ~jnp.isnan(y)
        gain = jnp.where(seen, cov[:, 0] / variance[:, None], 0)
        mean = mean + gain * (jnp.where(seen, y, 0) - expected)[:, None]
        return (filtered, mean, cov - gain[:, :, None] * cov[:, None, 0]), (expected, variance)

    zeros = jnp.zeros((size, order, order), ar.dtype)
    return scan(step, (filtered[0], zeros[:, 0], zeros), (y, means, filtered))[1]
