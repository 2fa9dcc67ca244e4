"""Further starting points for ARIMA models, whose likelihood often has many maxima.

Most of them have a pair of autoregressive roots close to a pair of moving-average roots. Together
these model one narrow peak or trough of the spectrum, and each such feature has its own maximum.
A search finds it only from nearly the right frequency, so most starts try one frequency each.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxssm._parameters.fields import with_values
from jaxssm._parameters.lag_polynomials import from_partial

# One start in this many is left to the general rule.
_GENERAL_EVERY = 3
# Multiples of the golden ratio fill an interval evenly, however many of them are taken.
_GOLDEN = (5**0.5 - 1) / 2
# The sign of each polynomial's coefficients, and the modulus of its inverse roots.
_PAIRS = {"ar": (1, 0.95), "ma": (-1, 0.9)}


def further_start(
    estimate: Any, spread: Any, orders: tuple[Any, Any], index: Int[Array, ""]
) -> Any:
    """The `_propose_start` of an ARIMA model or its stand-in, whose `orders` are p and q."""
    values = {} if estimate.mean is None else {"mean": estimate.mean}
    if estimate.ar is not None and estimate.ma is not None:
        number = (index - index // _GENERAL_EVERY).astype(estimate.noise_var.dtype)
        cosine = jnp.cos(jnp.pi * ((0.55 + _GOLDEN * number) % 1))
        has_pair = (index % _GENERAL_EVERY != 0) & (orders[0] >= 2) & (orders[1] >= 2)
        for name, (sign, modulus) in _PAIRS.items():
            general = getattr(spread, name)
            partial = jnp.array([2 * modulus * cosine / (1 + modulus**2), -(modulus**2)])
            partial = jnp.pad(partial, (0, len(general)))[: len(general)]
            values[name] = jnp.where(has_pair, sign * from_partial(partial), general)
    return with_values(spread, **values) if values else spread
