"""The further starting points of a fit, spread over the parameter space by a Sobol sequence.

A bounded parameter is spread over its range. An unbounded one has no range and no units of its own,
so it is spread around the estimate from the first start, as far as the Hessian there suggests.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int, Scalar

from jaxssm._numerics.linalg import diagonal
from jaxssm._parameters.layout import Vector

from .objective import Objective, QuadraticModel

MOST_STARTS = 1000
# A scale is multiplied or divided by up to this, and so a variance by its square.
_FACTOR = 5.0
# Any other unbounded parameter moves by up to this many of its `Region.unit`.
_UNITS = 2.0


class Region(NamedTuple):
    """Where the starts lie, in unconstrained coordinates.

    Attributes:
        unit: the move along each axis that costs half a unit of log-likelihood per observation. For
            the mean of some data, it is their standard deviation.
    """

    centre: Vector
    unit: Vector

    @staticmethod
    def around(objective: Objective, quadratic: QuadraticModel, start: Vector) -> "Region":
        """The region around the end of a search from `start`."""
        curvature = diagonal(objective.hessian(quadratic))
        unit = jnp.sqrt(objective.size / jnp.abs(curvature))
        fallback = jnp.where(start == 0, 1, jnp.abs(start))
        return Region(quadratic.point, jnp.where(jnp.isfinite(unit) & (unit > 0), unit, fallback))


def starting_point(
    objective: Objective, region: Region, index: Int[Array, ""], reach: Scalar
) -> Vector:
    """Start number `index`, counted from 1, at the share `reach` of its way from the centre."""
    layout, (centre, unit) = objective.layout, region
    # A stand-in's spare parameters use no numbers, so it gets the starts of the user's own model.
    held = jnp.zeros(layout.size, bool) if objective.held is None else objective.held
    column = jnp.cumsum(~held, dtype=jnp.int32) - 1
    uniform = jnp.asarray(_sobol(layout.size), centre.dtype)[index, column]
    signed, size = 2 * uniform - 1, jnp.maximum(jnp.abs(centre), unit)
    # Every second start may also change the sign of a parameter that is far from zero.
    shifted = centre + _UNITS * signed * jnp.where(index % 2 == 0, size, unit)
    # The size of all the scales together is seldom in doubt, so only their ratios are spread.
    scales = (layout.scale_groups() >= 0) & ~held
    nearby = jnp.where(scales, size * _FACTOR ** (signed - signed.mean(where=scales)), shifted)
    spread = objective.model_at(objective.constrain(layout._spread(nearby, uniform)))
    estimate = objective.model_at(objective.constrain(centre))
    point = objective.point_of(estimate._propose_start(spread, objective.data, index))
    return jnp.where(reach == 1, point, centre + reach * (point - centre))


def _sobol(size: int) -> Float[np.ndarray, "starts size"]:
    """Sobol points. Each column is rotated, or the first rows would lie on the cube's diagonals."""
    points = scipy.stats.qmc.Sobol(size, scramble=False).random_base2(MOST_STARTS.bit_length())
    rotation = np.random.RandomState(0).uniform(size=size)
    return 0.01 + 0.98 * ((points + rotation[None]) % 1)
