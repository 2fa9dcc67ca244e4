"""Trends and seasonals as moving averages of their differences.

See Harvey (1989), "Forecasting, structural time series models and the Kalman filter", on the
reduced form.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxssm._core.distributions import LOG_2PI
from jaxssm._numerics.linalg import vecmat

from ..protocol import ReducedForm


def difference_polynomial(lags: Sequence[int]) -> Float[np.ndarray, " n"]:
    """The product of 1 - Lˢ over these lags s, by rising powers."""
    factors = (np.r_[1, np.zeros(lag - 1), -1] for lag in lags)
    return functools.reduce(np.convolve, factors, np.ones(1))


def moving_average_form(
    lags: Sequence[int],
    transition: Float[np.ndarray, "d d"],
    observation: Any,
    variances: Float[Array, " d"],
    noise_var: Scalar,
) -> ReducedForm:
    """The reduced form of d diffuse states, which the differences at these `lags` remove.

    The lags must sum to d. The states have independent disturbances with these `variances`.
    """
    differences, size = difference_polynomial(lags), len(transition)
    rows = [np.asarray(observation, float)]
    while len(rows) < size:
        rows.append(rows[-1] @ transition)
    responses = np.array(rows)
    weights = [np.r_[np.convolve(differences, x)[:size], 0] for x in responses.T] + [differences]
    shapes = np.array([np.correlate(x, x, "full")[size:] for x in weights])
    variances = jnp.append(variances, noise_var)
    covariances = vecmat(variances, jnp.asarray(shapes, variances.dtype))
    least = (variances * np.r_[responses[0] ** 2, 1].astype(variances.dtype)).sum()
    # The first d values only determine the states, whose diffuse prior has unit scale.
    constant = -size * LOG_2PI / 2 - float(np.linalg.slogdet(responses)[1])
    return ReducedForm(lags, 0.0, None, covariances, least, constant)
