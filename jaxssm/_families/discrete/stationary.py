"""The stationary law of a Markov chain."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxssm.extend import scan

# The law after 2 to this power steps is taken as the limit.
_SQUARINGS = 80


def stationary_law(matrix: Float[Array, "K K"]) -> tuple[Float[Array, " K"], Bool[Array, ""]]:
    """A stationary law, and whether it is the only one.

    Squaring subtracts nothing, unlike a linear solve. So tiny probabilities keep their digits, and
    a state that the chain leaves for good has exactly zero.
    """
    if len(matrix) == 2:
        leaving = jnp.stack([matrix[1, 0], matrix[0, 1]])
        unique = leaving.sum() != 0
        return jnp.where(unique, leaving, 0.5) / jnp.where(unique, leaving.sum(), 1), unique

    def square(power: Array, _: None) -> tuple[Array, None]:
        power = (power[:, :, None] * power[None]).sum(axis=1)
        return power / power.sum(axis=1, keepdims=True), None

    # A chain that may also stay where it is has the same stationary laws, and no period.
    lazy = (matrix + jnp.eye(len(matrix), dtype=matrix.dtype)) / 2
    limit = scan(square, lazy, length=_SQUARINGS)[0]
    law = limit.mean(axis=0)
    return law, ~jnp.any(jnp.abs(limit - law[None]) > 1e-3)
