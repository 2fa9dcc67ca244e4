"""The steady-state Kalman filter, which stops updating a covariance once it has converged.

The series is filtered in blocks. Each is run in full until the filter has converged, and again
after a gap. Testing the covariance is not enough, because it can sit at its limit while its
derivatives have not reached theirs. Every such transient dies with the square of the filter's
memory of its start. So that memory is tested: it is what remains of a perturbation that is added to
the mean when the last gap ends. The effect of the diffuse values must also have fallen below
rounding error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm._numerics import loops
from jaxssm._numerics.linalg import diagonal, matmul, matvec, outer, sqrt_or_zero
from jaxssm._numerics.plan import on_cpu
from jaxssm._numerics.platform import anywhere

from .filter import Carry, LikelihoodTerms, Record, filter_step, likelihood_terms
from .initial import Belief
from .system import System, scan_in_time

_BLOCK = 25
# With fewer states or steps than these, the steady-state recursion is not worth compiling. Even a
# short series may have been padded to 256 steps.
_FEWEST_STATES, _FEWEST_STEPS = 8, {False: 8 * _BLOCK, True: 257}


class _SteadyState(NamedTuple):
    """A step of the converged filter, at which nothing is missing.

    Attributes:
        matrix: the linear map from (mean, y - offset) to (next mean, standardised innovations).
        constant: the step's log-density without its exponent.
        weights: one over the standard deviation of each innovation.
    """

    matrix: Float[Array, "d+q d+q"]
    constant: Float[Array, ""]
    weights: Float[Array, " q"]


def steady_state_terms(
    system: System, start: Belief, y: Float[Array, "T q"], padded: bool = False
) -> LikelihoodTerms:
    """The result of `likelihood_terms`, by the steady state where the system has one, on a CPU.

    If the series is `padded`, the blocks after its last observation are skipped.
    """
    (steps, q), (d, k) = y.shape, start.spread.shape
    constant = all(name.endswith(("offset", "gain")) for name in system.varying())
    worthwhile = system.sparsity is None and d >= _FEWEST_STATES and steps >= _FEWEST_STEPS[padded]
    if not (constant and worthwhile and on_cpu()):
        return likelihood_terms(system, start, y)
    step, eps = filter_step(system), jnp.finfo(y.dtype).eps
    homogeneous = system.at(0)._replace(
        transition_offset=0 * start.mean, observation_offset=jnp.zeros_like(y[0]), diffuse_gain=None
    )

    def full_block(state: tuple, now: System, y: Array) -> tuple[tuple, LikelihoodTerms]:
        """Run the ordinary filter, and then test whether it has reached its steady state."""
        before, _, memory, squares, _ = state
        carry, (*_, terms) = scan_in_time(step, before, now, y)

        def move(both: Array) -> tuple[Array, tuple[Array, Record]]:
            belief = carry.belief._replace(mean=both[:d])
            after, record = step(carry._replace(belief=belief), homogeneous, both[d:])
            moved = jnp.concatenate([after.belief.mean, record.terms.residuals])
            return moved, (after.belief.cov, record)

        matrix, (cov, record) = jax.jacfwd(move, has_aux=True)(jnp.zeros(d + q, y.dtype))
        recent = lax.stop_gradient(terms.regressors**2).sum(axis=(0, 1))
        doubts = record.terms.imprecise | record.terms.exact_fit
        regular = jnp.all(record.updates.precision > 0) & ~doubts & ~_interrupts(now, y)
        closed_loop, std = lax.stop_gradient((matrix[:d, :d], sqrt_or_zero(diagonal(cov))))
        scale = jnp.where(std > 0, std, 1)
        decayed = loops.fori_loop(0, _BLOCK, lambda _, x: matvec(closed_loop, x), memory * scale)
        memory = jnp.where(regular, decayed / scale, perturbation)
        converged = jnp.all(jnp.abs(cov - carry.belief.cov) <= eps**0.85 * outer(std, std))
        forgotten = jnp.all(memory**2 < eps) & jnp.all(recent <= eps**2 * squares)
        steady = _SteadyState(matrix, record.terms.log_densities, record.terms.weights)
        return (carry, steady, memory, squares + recent, regular & converged & forgotten), terms

    def steady_block(state: tuple, now: System, y: Array) -> tuple[tuple, LikelihoodTerms]:
        """Move only the mean, by the linear map of the steady state."""
        carry, steady, *rest = state
        values = y - jnp.broadcast_to(now.observation_offset, y.shape)
        forcing = matmul(values, steady.matrix[:, d:].T)
        offsets = jnp.broadcast_to(now.transition_offset, (_BLOCK, d))

        def move(mean: Array, forced: Array) -> tuple[Array, Array]:
            return matvec(steady.matrix[:d, :d], mean) + forced, mean

        last, means = loops.scan(move, carry.belief.mean, forcing[:, :d] + offsets)
        residuals = forcing[:, d:] + matmul(means, steady.matrix[d:, :d].T)
        exponents, no = (residuals**2).sum(axis=1) / 2, jnp.zeros(_BLOCK, bool)
        log_densities = steady.constant - (exponents if k == 0 else jnp.zeros_like(exponents))
        weights = jnp.tile(steady.weights, (_BLOCK, 1))
        regressors, overflowed = jnp.zeros((*y.shape, k), y.dtype), ~jnp.isfinite(exponents)
        terms = LikelihoodTerms(log_densities, weights, residuals, regressors, overflowed, no, no)
        belief = Belief(last, carry.belief.cov, jnp.zeros_like(start.spread))
        return (carry._replace(belief=belief), steady, *rest), terms

    def block(state: tuple, item: tuple[dict[str, Array], Array]) -> tuple[tuple, LikelihoodTerms]:
        now, y = system._replace(**item[0]), item[1]
        branches = (lambda: full_block(state, now, y), lambda: steady_block(state, now, y))
        return loops.cond(anywhere(~state[-1] | _interrupts(now, y)), *branches)

    def block_or_skip(state: tuple, item: tuple[tuple, Array]) -> tuple[tuple, LikelihoodTerms]:
        zeros, no = jnp.zeros((_BLOCK, q, k + 1), y.dtype), jnp.zeros(_BLOCK, bool)
        nothing = LikelihoodTerms(
            zeros[:, 0, 0], zeros[..., 0], zeros[..., 0], zeros[..., 1:], no, no, no
        )
        return loops.cond(
            anywhere(item[1]), lambda: block(state, item[0]), lambda: (state, nothing)
        )

    def in_blocks(x: Array, fill: float) -> Array:
        padded = jnp.pad(x, [(0, -steps % _BLOCK)] + [(0, 0)] * (x.ndim - 1), constant_values=fill)
        return padded.reshape(-1, _BLOCK, *x.shape[1:])

    perturbation = jnp.asarray(np.cos(np.arange(d) ** 2), y.dtype)
    unknown = _SteadyState(*(jnp.zeros(shape, y.dtype) for shape in ((d + q, d + q), (), (q,))))
    items = ({name: in_blocks(x, 0) for name, x in system.varying().items()}, in_blocks(y, np.nan))
    # The state holds the filter's carry, the steady state, what is left of the perturbation, the
    # sums of squares of the regressors on δ, and whether the next block may use the steady state.
    first = (Carry.first(start, y), unknown, perturbation, jnp.zeros(k, y.dtype), jnp.array(False))
    if padded:
        needed = lax.cummax(
            jnp.any(~jnp.isnan(items[1]), axis=(1, 2)).astype(jnp.int32), reverse=True
        )
        _, terms = loops.scan(block_or_skip, first, (items, needed > 0))
    else:
        _, terms = loops.scan(block, first, items)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:steps], terms)


def _interrupts(system: System, y: Float[Array, "T q"]) -> Bool[Array, ""]:
    """Whether these steps leave the steady state: they have a gap, or a diffuse gain."""
    gaps = jnp.isnan(y).any()
    return gaps if system.diffuse_gain is None else gaps | (system.diffuse_gain != 0).any()
