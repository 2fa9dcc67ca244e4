"""Ending a start early, when it cannot beat the best maximum that earlier starts have found."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Scalar

from .objective import Objective

SAME_MAXIMUM = 0.01
"""Maxima whose log-likelihoods differ by less than this count as one."""

# A start that is not ahead has converged when a step would gain less than this, or than this share
# of its distance behind.
_COARSE_GAIN, _SHARE = 1e-3, 0.01
# Progress is judged over laps of at least this many trials. A start is hopeless if, at the pace of
# its last lap, it would need more than `_MOST_LAPS` to draw level.
_SHORTEST_LAP, _MOST_LAPS = 3, 5


class Rival(NamedTuple):
    """The best maximum so far.

    Attributes:
        loss: minus its log-likelihood, or +inf if there is none yet.
        drops: whether a start that is behind may be dropped before it has reached its own maximum.
    """

    loss: Scalar
    drops: Bool[Array, ""]

    def slack(self, loss: Scalar) -> Scalar:
        """The gain that is not worth another step to a start with this `loss`."""
        behind = loss - self.loss
        return jnp.where(behind > -SAME_MAXIMUM, jnp.maximum(_COARSE_GAIN, _SHARE * behind), 0)

    def ends(self, loss: Scalar, lap_before: Scalar) -> Bool[Array, ""]:
        """Whether a start is hopeless, or has come to rest at the rival's own maximum."""
        behind, gained = loss - self.loss, lap_before - loss
        level = (jnp.abs(behind) < SAME_MAXIMUM) & (gained < 3 * SAME_MAXIMUM)
        return level | (self.drops & (behind > SAME_MAXIMUM + _MOST_LAPS * gained))


def lap_length(objective: Objective) -> Int[Array, ""]:
    """The trials in a lap. An optimiser takes longer to find its way among more parameters."""
    searched = objective.searched
    held = 0 if searched.held is None else jnp.sum(searched.held, dtype=jnp.int32)
    return jnp.maximum(jnp.int32(searched.layout.size - held) * 2 // 3, _SHORTEST_LAP)
