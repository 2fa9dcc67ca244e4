"""The compiled loop of `fit`.

Each round finds the magnitudes of the scale parameters, measures the curvature, and, unless that
shows a maximum, lets the optimiser run along axes that the curvature has whitened. So one Hessian
makes the optimiser blind to units, decides convergence, and in the end gives the standard errors.
Most fits take one round, and a second that only confirms it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, Scalar

from .._core.arrays import select
from .._core.linalg import matvec, rounding, vecmat
from .._core.parameters import Vector
from .._core.status import Status, StatusCode, first_failure, status_if
from .curvature import analyse
from .magnitudes import find_magnitudes
from .objective import Objective, Surface
from .optimizers import Optimizer, descend

# A round may end no better than the last, as after leaving a saddle; this many end the search.
_PATIENCE = 3


class Outcome(NamedTuple):
    """The best point that the search measured, and what it knows about it."""

    surface: Surface
    gain: Scalar
    concave: Bool[Array, ""]
    unbounded: Bool[Array, ""]


class _Search(NamedTuple):
    point: Vector
    best: Outcome
    steps: Int[Array, ""]
    idle_rounds: Int[Array, ""]
    rescale: Bool[Array, ""]
    finished: Bool[Array, ""]


def default_tolerance(dtype: jnp.dtype) -> float:
    """The gain in log-likelihood below which a fit stops: 2e-12 in float64, 6e-6 in float32."""
    return float(jnp.finfo(dtype).eps) ** 0.75


def maximise(
    objective: Objective, optimizer: Optimizer, max_steps: Int[Array, ""], tolerance: Scalar
) -> tuple[Surface, Int[Array, ""], Status]:
    """Search from the objective's model. Returns the best point, the steps and the verdict."""
    size = objective.size

    def one_round(search: _Search) -> _Search:
        budget = max_steps - search.steps
        scaled = find_magnitudes(objective, search.point, jnp.where(search.rescale, budget, 0))
        surface = objective.surface(scaled.point)
        hessian = surface.information + objective.bending(surface.point, surface.natural_gradient)
        curvature = analyse(hessian, surface.gradient, size)
        valid = jnp.isfinite(surface.loss) & jnp.isfinite(hessian).all()
        gain = jnp.where(valid, curvature.gain(), jnp.inf)
        here = Outcome(surface, gain, curvature.concave, scaled.unbounded)

        slack = rounding(size) * (size + jnp.abs(surface.loss))
        change = surface.loss - search.best.surface.loss
        improves = (change < -slack) | ((change <= slack) & (gain < search.best.gain / 2))
        best = select(improves | jnp.isinf(search.best.surface.loss), here, search.best)
        idle_rounds = jnp.where(improves, 0, search.idle_rounds + 1)
        budget -= scaled.steps
        finished = (
            _converged(best, tolerance)
            | best.unbounded
            | jnp.isinf(best.surface.loss)
            | (idle_rounds >= _PATIENCE)
            | (budget <= 0)
        )

        # No gradient leads off a saddle, such as a variance that starts at zero.
        on_saddle = curvature.concave & (gain < 0.1)
        axes = curvature.whitener(size)
        move, steps = descend(
            optimizer,
            lambda move: objective.loss(surface.point + matvec(axes, move)) / size,
            surface.loss / size,
            vecmat(surface.gradient, axes) / size,
            tolerance / (100 * size),
            jnp.where(finished | on_saddle | ~valid, 0, budget),
        )
        step = jnp.where(on_saddle, curvature.escape(), matvec(axes, move))
        return _Search(
            jnp.where(valid, surface.point + step, best.surface.point),
            best,
            search.steps + scaled.steps + jnp.where(finished, 0, jnp.maximum(steps, 1)),
            idle_rounds,
            _changed_scale(objective, surface.point, step) | ~improves,
            finished,
        )

    start = objective.layout.to_chart(objective.model)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(objective.surface, start))
    infinity, no, zero = jnp.array(jnp.inf, start.dtype), jnp.array(False), jnp.int32(0)
    nothing = Outcome(blank._replace(loss=infinity), infinity, no, no)
    search = _Search(start, nothing, zero, zero, ~no, no)
    search = lax.while_loop(lambda search: ~search.finished, one_round, search)

    # Rounding in the likelihood can stop the search a little short of a tight tolerance.
    near_enough = jnp.maximum(tolerance, default_tolerance(start.dtype) ** 0.5)
    failed = ~_converged(search.best, near_enough)
    verdict = first_failure(
        status_if(search.best.unbounded, StatusCode.UNBOUNDED),
        status_if(failed & (search.steps >= max_steps), StatusCode.MAX_STEPS),
        status_if(failed, StatusCode.STALLED),
    )
    return search.best.surface, search.steps, verdict


def _converged(outcome: Outcome, tolerance: Scalar) -> Bool[Array, ""]:
    return (outcome.gain <= tolerance) & ~outcome.concave


def _changed_scale(objective: Objective, point: Vector, step: Vector) -> Bool[Array, ""]:
    """Whether a scale parameter moved so far that its magnitude is again in doubt."""
    ratio = jnp.abs(point + step) / jnp.abs(point)
    return jnp.any((objective.layout.scale_groups() >= 0) & ((ratio > 10) | (ratio < 0.1)))
