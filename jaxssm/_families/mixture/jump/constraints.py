"""The constraint on the weights of a jump mixture, which depends on the jumps that it allows."""

import numpy as np

from jaxssm._parameters.constraints import Mask, Simplex


class RegimeWeights(Simplex):
    """A row of probabilities for each start state. The rows of absorbing states have no effect."""

    transient: tuple[bool, ...] = ()

    def coordinates(self, free: Mask, name: str) -> Mask:
        return super().coordinates(free, name) & np.array(self.transient)[:, None]
