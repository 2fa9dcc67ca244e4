"""Recognising a fit that is closing in on a unit root of a lag polynomial.

At most boundaries the likelihood still has a slope, so the optimiser arrives in a few steps. But
that of a moving average is level at a unit root. And an autoregressive root can follow a
moving-average one to the unit circle, along a curved ridge whose end is no valid model. A search
would creep on for hundreds of steps, and the Hessian would show only a flat direction.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .objective import Objective, QuadraticModel
from .preconditioner import Curvature

NEGLIGIBLE_GAIN = 1e-5
"""Beside a unit root, the search ends when a Newton step would gain less than this."""

# In n observations, a root can be told from one only if it is about 1 / n away. This is a share of
# that distance. The angle is in standard errors, and spares a sharp maximum however close it is.
_DISTANCE, _ANGLE = 0.02, 0.5


def at_unit_root(
    objective: Objective, quadratic: QuadraticModel, curvature: Curvature
) -> Bool[Array, " r"] | None:
    """The searched coordinates that the data cannot tell from a unit root, if any has roots."""
    angles = objective.searched.layout._angles_to_unit_root(quadratic.point)
    if angles is None:
        return None
    precisions = jnp.abs(curvature.eigenvalues) + jnp.finfo(angles.dtype).eps
    variances = curvature.scale**2 * (curvature.eigenvectors**2 / precisions[None]).sum(axis=1)
    imprecise = (angles**2 < _ANGLE**2 * variances) | (curvature.scale == 0)
    return imprecise & (objective.size * angles**2 / 2 < _DISTANCE)
