"""Pseudo-residuals: the normal quantile of the predictive distribution function at each value."""

import math

import jax.numpy as jnp
from jax.scipy.special import logsumexp, ndtri
from jaxtyping import Array, Float

from jaxssm.extend import StateLaws


def pseudo_residuals(log_predicted: Float[Array, "T n"], laws: StateLaws) -> Float[Array, "T q"]:
    """The residuals, from the log-weight of each state given the earlier steps.

    Each series is conditioned on those before it in its row too, as Rosenblatt (1952) does in
    "Remarks on a multivariate transformation".
    """
    densities, *tails = laws.log_tails()
    earlier = jnp.cumsum(jnp.pad(densities[..., :-1], [(0, 0), (0, 0), (1, 0)]), axis=-1)
    weights = log_predicted[..., None] + earlier
    lower, upper = (logsumexp(weights + x, axis=1) - logsumexp(weights, axis=1) for x in tails)
    return jnp.where(lower < upper, 1, -1).astype(lower.dtype) * _probit(jnp.minimum(lower, upper))


def _probit(log_probability: Array) -> Array:
    """The normal quantile. Where the probability would underflow, it is the asymptotic one."""
    limit = math.log(jnp.finfo(log_probability.dtype).tiny) + 10
    square = first = -2 * jnp.minimum(log_probability, limit)
    for _ in range(3):
        square = first - jnp.log(2 * math.pi * square) - 2 / square
    near = ndtri(jnp.exp(jnp.maximum(log_probability, limit)))
    return jnp.where(log_probability < limit, -jnp.sqrt(square), near)
