"""Finding the order of magnitude of variances and scales, before any optimiser runs.

Starting values may be in the wrong units by any factor. Far too small, a variance sits on a
plateau; far too large, on a long straight slope. Curvature says little on either, but the sign of
the slope still says which way to go. So each scale moves that way, by a factor that grows while
the sign holds and shrinks when it flips (Riedmiller and Braun's Rprop, on logarithms).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from .._core.arrays import select
from .._core.linalg import matvec, vecmat
from .._core.parameters import Vector
from .objective import Objective

# Strides are logarithms of factors on the chart, where a variance is a square.
_FIRST_STRIDE = math.log(2)
_LONGEST_STRIDE = math.log(100)
_MOST_STEPS = 60
# Shrinking a scale stops once the slope in its logarithm is under this: it no longer matters,
# and whether it belongs at zero is for the optimiser to say. One exact fit gives a slope of 1.
_NEGLIGIBLE_SLOPE = 0.5


class Magnitudes(NamedTuple):
    """The best point found, the steps taken, and whether a scale fell without end."""

    point: Vector
    steps: Int[Array, ""]
    unbounded: Bool[Array, ""]


class _Walk(NamedTuple):
    point: Vector
    strides: Float[Array, " g"]
    headings: Float[Array, " g"]
    best: Magnitudes
    best_loss: Scalar
    steps: Int[Array, ""]
    settled: Bool[Array, ""]


def find_magnitudes(objective: Objective, start: Vector, budget: Int[Array, ""]) -> Magnitudes:
    """Rescale the scale parameters of `start`, in at most `budget` steps."""
    groups = objective.layout.scale_groups()
    members = (np.unique(groups[groups >= 0])[:, None] == groups).astype(start.dtype)
    unmoved = Magnitudes(start, jnp.int32(0), jnp.array(False))
    if len(members) == 0:
        return unmoved
    # Below this, the squares in a second derivative overflow.
    smallest = float(jnp.finfo(start.dtype).tiny) ** 0.2

    def step(walk: _Walk) -> _Walk:
        loss, gradient = jax.value_and_grad(objective.loss)(walk.point)
        slopes = matvec(members, walk.point * gradient)
        valid = jnp.isfinite(loss) & jnp.isfinite(slopes).all()
        shrinks = slopes > _NEGLIGIBLE_SLOPE
        vanished = matvec(members, jnp.abs(walk.point)) < smallest
        here = Magnitudes(walk.point, walk.steps, jnp.any(shrinks & vanished))
        improves = valid & (loss <= walk.best_loss)
        best = select(improves, here, walk.best)

        headings = jnp.where(slopes < 0, 1, jnp.where(shrinks & ~vanished, -1, 0))
        headings = jnp.where(valid, headings, 0).astype(start.dtype)
        agreement = jnp.where(valid, headings * walk.headings, -1)
        strides = jnp.minimum(walk.strides * 2**agreement, _LONGEST_STRIDE)
        moving = (strides >= _FIRST_STRIDE) & ((headings != 0) | ~valid)
        point = jnp.where(valid, walk.point, best.point)
        return _Walk(
            point * jnp.exp(vecmat(headings * strides, members)),
            strides,
            # Forgetting the heading after a flip makes the next stride no longer: it bisects.
            jnp.where(agreement < 0, 0, headings),
            best,
            jnp.where(improves, loss, walk.best_loss),
            walk.steps + 1,
            ~moving.any() | best.unbounded,
        )

    zeros = jnp.zeros(len(members), start.dtype)
    infinity = jnp.array(jnp.inf, start.dtype)
    walk = _Walk(start, zeros + _FIRST_STRIDE, zeros, unmoved, infinity, jnp.int32(0), budget <= 0)
    limit = jnp.minimum(budget, _MOST_STEPS)
    return lax.while_loop(lambda walk: ~walk.settled & (walk.steps <= limit), step, walk).best
