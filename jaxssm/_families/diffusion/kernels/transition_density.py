"""The transition density between consecutive observations, by quadrature over the substeps.

With F + 1 = `substeps` Euler steps of density G, the transition density is Γ K^(F-1) Λ. The vector
Λ leads from the earlier observation to the nodes of the grid, the matrix K from nodes to nodes, and
the vector Γ from the nodes to the later observation. The letters are those of the unsigned and
undated note "Expectation Maximization for the DTQ method".

Pairs of observations that are a common length of time apart share one matrix power. If there are
many other pairs, they share the length of a step. The rest take their steps one by one, and any
whose density underflows takes them again in logarithms.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from jaxssm._numerics import loops
from jaxssm._numerics.arrays import select
from jaxssm._numerics.linalg import row_sums
from jaxssm._numerics.plan import branch, on_cpu
from jaxssm._numerics.platform import anywhere

from .euler import EulerChain, Factors, log_factors
from .pairs import Densities, Pairs, last_step
from .shared_steps import SharedSteps

# An accelerator takes the pairs that have a K of their own in batches of this many entries of K.
_BATCH_ENTRIES = 2**22


def _by_power(factors: Factors, nodes: Array, substeps: int) -> Densities:
    """The densities of many pairs with one `dt`, by repeated squaring of K."""
    with jax.default_matmul_precision("highest"):
        power = jnp.linalg.matrix_power(jnp.exp(factors.kernel), substeps - 2)
        return last_step(jnp.exp(factors.first) @ power, factors.last, nodes)


def _repeat(step: Callable[[Array], Array], first: Array, substeps: Array, most: int) -> Array:
    """Apply `step` `substeps - 2` times, in a loop that serves any `substeps` up to `most`."""

    def iterate(x: Array, index: Array) -> tuple[Array, None]:
        return jnp.where(index < substeps, step(x), x), None

    indices = jnp.arange(2, most, dtype=substeps.dtype)
    return loops.scan(jax.checkpoint(iterate, prevent_cse=False), first, indices)[0]


def _by_steps(factors: Factors, nodes: Array, substeps: Array, most: int) -> Densities:
    """The density of one pair, by a product of a vector with K for each substep."""
    kernel, first = jnp.exp(factors.kernel), jnp.exp(factors.first)
    arrived = _repeat(lambda x: jnp.matmul(x, kernel, precision="highest"), first, substeps, most)
    return last_step(arrived, factors.last, nodes)


def log_advance(logs: Float[Array, " nodes"], kernel: Float[Array, "nodes targets"]) -> Array:
    """One step of the chain, in logarithms."""
    joint = logs[None, :] + kernel.T
    peak = lax.stop_gradient(joint.max(axis=1))
    return peak + jnp.log(row_sums(jnp.exp(joint - peak[:, None])))


def _in_logs(factors: Factors, nodes: Array, substeps: Array, most: int) -> Densities:
    """The density of one pair by log-sum-exp, which is slower but cannot underflow."""
    arrived = _repeat(lambda x: log_advance(x, factors.kernel), factors.first[0], substeps, most)
    mass = jnp.exp(lax.stop_gradient(arrived)).sum()
    return Densities(log_advance(arrived, factors.last.T), mass[None], jnp.ones(1, bool))


class Quadrature(NamedTuple):
    """The nodes of the grid in the chain's coordinate, and the densities computed on them.

    Attributes:
        lengths: the common values of `dt`, each of which gets a matrix power.
        finest: the shortest `dt` that the grid resolves. A shorter one gets a shrunken copy of the
            grid. It is `None` if the grid is the user's, which is always used as it is.
        other_lengths: whether some pairs are expected to need a K of their own.
        in_logs: whether a density that underflows is computed again. If not, it is never `done`.
        shared: the step that pairs of other lengths share, if they do.
    """

    nodes: Float[Array, " nodes"]
    lengths: Float[Array, " lengths"]
    finest: Scalar | None
    other_lengths: bool
    in_logs: bool = True
    shared: SharedSteps | None = None

    def shares_steps(self, pairs: Pairs) -> Bool[Array, " n"]:
        """Which pairs take steps of the shared length."""
        if self.shared is None:
            return jnp.zeros_like(pairs.observed)
        common = (jnp.abs(pairs.dt[:, None] - self.lengths[None]) <= pairs.tolerance).any(axis=1)
        return self.shared.covers(pairs.dt) & ~common

    def window(self, start: Scalar, end: Scalar, dt: Scalar) -> Float[Array, " nodes"]:
        """The nodes for one pair, shrunk around its midpoint if `dt` is too short for the grid."""
        if self.finest is None:
            return self.nodes
        low, high = self.nodes[0], self.nodes[-1]
        shrink = jnp.sqrt(jnp.minimum(dt / self.finest, 1))
        width = shrink * (high - low)
        return jnp.clip((start + end - width) / 2, low, high - width) + shrink * (self.nodes - low)

    def common_factors(self, chain: EulerChain, pairs: Pairs, substeps: int) -> list[Factors]:
        """The factors for each of the common lengths."""
        nodes, start, end = self.nodes, pairs.start, pairs.end
        return [log_factors(chain, nodes, start, end, length / substeps) for length in self.lengths]

    def common_densities(self, factors: list[Factors], pairs: Pairs, substeps: int) -> Densities:
        """The densities of the pairs that have a common length. The others are not `done`."""
        found = Densities(jnp.zeros_like(pairs.dt), jnp.ones_like(pairs.dt), ~pairs.observed)
        for length, group in zip(self.lengths, factors, strict=True):
            new = _by_power(group, self.nodes, substeps)
            member = jnp.abs(pairs.dt - length) <= pairs.tolerance
            found = select(member & new.done & ~found.done, new, found)
        return found

    def remaining_densities(
        self, found: Densities, chain: EulerChain, pairs: Pairs, levels: Sequence[int]
    ) -> Densities:
        """`found`, with the densities that were not `done`. It has a row for each of `levels`.

        `levels` are numbers of substeps. Pairs with a K of their own are taken one at a time, or
        on an accelerator in batches, so that the memory does not grow with their number.
        """
        if self.shared is not None:
            rows = (self.shared.densities(chain, self.nodes, pairs, x) for x in levels)
            new = jax.tree.map(lambda *rows: jnp.stack(rows), *rows)
            found = select(self.shares_steps(pairs)[None] & new.done & ~found.done, new, found)
        batch = None if on_cpu() else max(_BATCH_ENTRIES // len(self.nodes) ** 2, 1)

        def one_by_one(found: Densities, solve: Callable[..., Densities]) -> Densities:
            def one(item: tuple[Densities, Array, Array, Array, Array]) -> Densities:
                old, start, end, dt, substeps = item

                def work() -> Densities:
                    nodes = self.window(start, end, dt)
                    factors = log_factors(chain, nodes, start[None], end[None], dt / substeps)
                    new = solve(factors, nodes, substeps, max(levels))
                    return select(old.done, old, Densities(*(x[0] for x in new)))

                return branch(anywhere(~old.done), work, lambda: old)

            rows = (pairs.start[None], pairs.end[None], pairs.dt[None])
            columns = jnp.broadcast_arrays(*rows, jnp.array(levels, pairs.dt.dtype)[:, None])
            flat, pending = jax.tree.map(jnp.ravel, (found, *columns)), anywhere(~found.done)
            each = functools.partial(lax.map, jax.checkpoint(one), flat, batch_size=batch)
            new = loops.cond(pending, each, lambda: flat[0])
            return jax.tree.map(lambda x: x.reshape(len(levels), -1), new)

        found = one_by_one(found, _by_steps) if self.other_lengths else found
        return one_by_one(found, _in_logs) if self.in_logs else found


def densities(
    chain: EulerChain, rule: Quadrature | None, pairs: Pairs, levels: Sequence[int]
) -> Densities:
    """The densities of all pairs, with a row for each number of substeps in `levels`."""

    def at_once(substeps: int) -> Densities:
        if rule is not None and substeps > 1:
            factors = rule.common_factors(chain, pairs, substeps)
            return rule.common_densities(factors, pairs, substeps)
        # One substep is Euler's likelihood.
        logs = jnp.where(pairs.observed, chain.log_step(pairs.start, pairs.dt, pairs.end), 0)
        return Densities(logs, jnp.ones_like(logs), jnp.ones_like(pairs.observed))

    found = jax.tree.map(lambda *rows: jnp.stack(rows), *map(at_once, levels))
    return found if rule is None else rule.remaining_densities(found, chain, pairs, levels)
