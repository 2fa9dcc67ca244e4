"""A quadratic penalty that draws one parameter towards a value."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Scalar

from jaxssm._numerics.least_squares import Concentration
from jaxssm._numerics.linalg import dot, matvec, outer, vecmat
from jaxssm._parameters.layout import Vector

from .profile_hessian import Coefficients, Concentrated


class Anchor(NamedTuple):
    """The penalty weight · (θ[coordinate] - target)² / 2, in natural coordinates."""

    coordinate: Int[Array, ""]
    target: Scalar
    weight: Scalar

    def penalty(self, values: Vector) -> Scalar:
        """What is added to the loss at these values."""
        return self.weight * (values[self.coordinate] - self.target) ** 2 / 2

    def pulling(
        self, found: Concentration, concentrated: Concentrated, size: Scalar
    ) -> Concentration:
        """The concentrated parameters under the penalty, given what was `found` without it.

        The loss is quadratic in them, so the penalty acts as one more observation in a regression.
        """
        chosen = (np.flatnonzero(concentrated).astype(np.int32) == self.coordinate).astype(
            size.dtype
        )
        root = Coefficients.of(found, 0, size).root
        row = vecmat(chosen, root)
        covariances, ratio = matvec(root, row), 1 + self.weight * dot(row, row)
        miss = self.target - dot(chosen, found.values)
        return found._replace(
            values=found.values + covariances * self.weight * miss / ratio,
            information=found.information + self.weight * jnp.diag(chosen),
            # This is Potter's update of a square root.
            cov_root=root - outer(covariances, row) * self.weight / (ratio + jnp.sqrt(ratio)),
        )
