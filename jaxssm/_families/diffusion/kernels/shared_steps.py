"""Transition densities for intervals of many lengths, from the powers K, K², K⁴, ... of one step.

Each interval takes the nearest whole number of steps of the shared length. Its first and last steps
make up the difference, so they are within a quarter of that length. The letters are those of
`transition_density.py`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxssm._numerics import loops

from .euler import EulerChain, widths
from .pairs import Densities, Pairs, last_step

FEWEST_STEPS = 4


class SharedSteps(NamedTuple):
    """A step so long that a `typical` interval has `substeps` of them.

    Attributes:
        doublings: the longest interval that is covered has 2 to this power of those steps.
    """

    typical: Any
    substeps: int
    doublings: int

    def covers(self, dt: Any) -> Any:
        """Which intervals have neither too few steps nor too many. It serves NumPy too."""
        steps = dt / self.typical * self.substeps
        return (steps >= FEWEST_STEPS) & (steps <= 2**self.doublings)

    def densities(self, chain: EulerChain, nodes: Array, pairs: Pairs, substeps: int) -> Densities:
        """The densities with these `substeps` in a typical interval: its own, or twice as many."""
        h, weights = self.typical / substeps, jnp.log(widths(nodes))[None]
        dt = jnp.where(self.covers(pairs.dt), pairs.dt, self.typical)
        middle = jnp.round(dt / h).astype(jnp.int32) - 2
        ends = (dt - middle.astype(dt.dtype) * h) / 2

        def double(carry: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
            arrived, power = carry
            moved, squared = (jnp.matmul(x, power, precision="highest") for x in carry)
            return (jnp.where(((middle >> bit) & 1)[:, None] == 1, moved, arrived), squared), None

        first = jnp.exp(chain.log_step(pairs.start, ends, nodes, axis=1) + weights)
        kernel = jnp.exp(chain.log_step(nodes, h, nodes, axis=1) + weights)
        bits = jnp.arange(self.doublings + (substeps > self.substeps), dtype=jnp.int32)
        (arrived, _), _ = loops.scan(double, (first, kernel), bits)
        last = chain.log_step(nodes[None], ends[:, None], pairs.end[:, None])
        return last_step(arrived, last, nodes)
