"""The scale search, which finds the order of magnitude of variances and other scale parameters.

Starting values may be in the wrong units by any factor. A variance that is far too small sits on a
plateau, and one that is far too large on a long straight slope. Curvature says little on either,
but the sign of the slope still says which way to go. So each scale moves that way, by a factor that
grows while the sign holds and shrinks when it flips. This is Rprop, applied to logarithms.

The p coordinates hold g scales. Coordinates that change units together, such as a row of a Cholesky
factor, share one scale. The tests for a scale that runs off to zero or infinity are here too.

References:
    Riedmiller and Braun (1993), "A direct adaptive method for faster backpropagation learning: the
    RPROP algorithm".
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxssm._numerics.linalg import matvec, vecmat
from jaxssm._parameters.layout import Layout, Vector

from .objective import Iterate

# Step sizes are logarithms of factors in unconstrained coordinates, where a variance is a square.
_FIRST_STEP, _LONGEST_STEP = math.log(2), math.log(100)
# A scale stops shrinking once the slope in its logarithm is under this. It then hardly matters, and
# the optimiser decides whether it belongs at zero. An exactly fitted value gives a slope of 1.
_NEGLIGIBLE_SLOPE = 0.5
_MOST_TRIALS = 60


class RpropState(NamedTuple):
    """The step size of each scale, and the sign of its last move, which is 0 after a reversal."""

    step_sizes: Float[Array, " g"]
    signs: Float[Array, " g"]


ScaleStep = tuple[RpropState, Vector, Bool[Array, ""]]
"""The next state of a scale search, the next point to try, and whether the search is done."""


def start_rprop(layout: Layout, dtype: np.dtype) -> RpropState:
    """The state before any move."""
    zeros = jnp.zeros(len(_membership(layout, dtype)), dtype)
    return RpropState(zeros + _FIRST_STEP, zeros)


def rprop_step(layout: Layout, state: RpropState, iterate: Iterate, best: Iterate) -> ScaleStep:
    """Move each scale downhill from `iterate`, or go back to `best` if `iterate` is invalid.

    The search is done when each scale has either bracketed its minimum or ceased to matter.
    """
    valid = jnp.isfinite(iterate.loss)
    grows, shrinks, vanished = _trends(layout, iterate)
    signs = jnp.where(grows, 1, jnp.where(shrinks & ~vanished, -1, 0))
    signs = jnp.where(valid, signs, 0).astype(iterate.point.dtype)
    agreement = jnp.where(valid, signs * state.signs, -1)
    step_sizes = jnp.minimum(state.step_sizes * 2**agreement, _LONGEST_STEP)
    moving = (step_sizes >= _FIRST_STEP) & ((signs != 0) | ~valid)
    factors = jnp.exp(vecmat(signs * step_sizes, _membership(layout, iterate.point.dtype)))
    # Forgetting the sign after a reversal keeps the next step from growing, so the search bisects.
    state = RpropState(step_sizes, jnp.where(agreement < 0, 0, signs))
    return state, jnp.where(valid, iterate.point, best.point) * factors, ~moving.any()


def must_stop(layout: Layout, best: Iterate, trials: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether a search has gone on too long, has no maximum to find, or has no valid point."""
    return (trials >= _MOST_TRIALS) | is_unbounded(layout, best) | jnp.isinf(best.loss)


def changed_scale(layout: Layout, before: Vector, after: Vector) -> Bool[Array, ""]:
    """Whether a scale has moved so far that its order of magnitude is again in doubt."""
    ratio = jnp.abs(after / before)
    return jnp.any((layout.scale_groups() >= 0) & ((ratio > 10) | (ratio < 0.1)))


def is_unbounded(layout: Layout, iterate: Iterate) -> Bool[Array, ""]:
    """Whether the likelihood has driven a scale to either end of the range of floating point."""
    _, shrinks, vanished = _trends(layout, iterate)
    sizes = matvec(_membership(layout, iterate.point.dtype), abs(iterate.point))
    exploded = (sizes > float(jnp.finfo(sizes.dtype).max) ** 0.4) & jnp.isfinite(iterate.loss)
    return jnp.any(jnp.where(shrinks, vanished, exploded))


def has_collapsed(
    layout: Layout, start: Vector, scaled_start: Vector, iterate: Iterate, curvature: Vector
) -> Bool[Array, ""]:
    """Whether a fit that stalled far from a maximum was following a scale down to zero.

    When a class of a mixture closes in on tied values, rounding in its mean or overflow in the
    derivatives stops the fit long before the scale underflows. By then the scale is under a
    millionth (in float64) of its value at `scaled_start`, where the first scale search ended, and
    yet the likelihood is still sensitive to it. If that search itself followed the scale down from
    the `start`, the evidence is that it is still shrinking.
    """
    point = abs(iterate.point)
    magnified = point * float(jnp.finfo(point.dtype).eps) ** -0.2
    slope = iterate.point * iterate.gradient
    matters = ~(abs(slope) + point**2 * abs(curvature) < _NEGLIGIBLE_SLOPE)
    shrinks = slope > _NEGLIGIBLE_SLOPE
    collapsed = ((magnified < abs(scaled_start)) & matters) | ((magnified < abs(start)) & shrinks)
    return jnp.any(collapsed & (layout.scale_groups() >= 0))


def is_singular_by_rounding(layout: Layout, iterate: Iterate) -> Bool[Array, ""]:
    """Whether only rounding has stopped a covariance matrix from closing in on a line or a plane.

    A diagonal entry of its Cholesky factor is then lost beside the rest of its row, and one
    rounding error in that variance would change the log-likelihood by a large amount. At a true
    maximum, singular or not, the change is itself of the size of rounding.
    """
    groups, eps = layout.scale_groups(), float(jnp.finfo(iterate.point.dtype).eps)
    on_diagonal = (groups >= 0) & (groups != np.append(groups[1:], -1))
    squares, members = iterate.point**2, _membership(layout, iterate.point.dtype)
    variances = vecmat(matvec(members, squares), members)
    lost = on_diagonal & (squares > 0) & (squares < eps**0.8 * variances)
    steep = abs(iterate.gradient) * eps * variances > _NEGLIGIBLE_SLOPE * abs(iterate.point)
    return jnp.any(lost & steep) & jnp.isfinite(iterate.loss)


def _membership(layout: Layout, dtype: np.dtype) -> Float[Array, "g p"]:
    """One where a coordinate belongs to a scale, and zero elsewhere."""
    groups = layout.scale_groups()
    return jnp.asarray(np.unique(groups[groups >= 0])[:, None] == groups, dtype)


def _trends(layout: Layout, iterate: Iterate) -> tuple[Array, Array, Array]:
    """Which scales should grow, which should shrink, and which can shrink no further."""
    members = _membership(layout, iterate.point.dtype)
    slopes = matvec(members, iterate.point * iterate.gradient)
    # Below this, the squares in a second derivative overflow.
    smallest = float(jnp.finfo(iterate.point.dtype).tiny) ** 0.2
    return slopes < 0, slopes > _NEGLIGIBLE_SLOPE, matvec(members, abs(iterate.point)) < smallest
