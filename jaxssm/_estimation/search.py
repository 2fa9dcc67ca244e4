"""The compiled loop of `fit`.

Each round is one run, of the optimiser or of the search for magnitudes, and then one Hessian.
That Hessian decides convergence, gives the next run axes that are blind to units, and in the end
gives the standard errors. Most fits take two or three rounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, Scalar

from .._core.parameters import Vector
from .._core.status import Status, StatusCode, first_failure, status_if
from .curvature import Frame, analyse
from .magnitudes import is_unbounded
from .objective import Objective, Surface
from .optimizers import AbstractOptimizer
from .run import Plan, Progress, Trace, run

# This many rounds in a row that end no better than the last end the search.
_PATIENCE = 4


class Outcome(NamedTuple):
    """Where the search ended, the loss to second order there, and whether it is a maximum."""

    progress: Progress
    surface: Surface
    verdict: Status


class _Search(NamedTuple):
    progress: Progress
    surface: Surface
    plan: Plan
    least_gain: Scalar
    idle_rounds: Int[Array, ""]
    near_enough: Bool[Array, ""]
    finished: Bool[Array, ""]


def default_tolerance(dtype: jnp.dtype) -> float:
    """The gain in log-likelihood below which a fit stops: 2e-12 in float64, 6e-6 in float32."""
    return float(jnp.finfo(dtype).eps) ** 0.75


def maximise(
    objective: Objective,
    optimizer: AbstractOptimizer,
    max_steps: Int[Array, ""],
    tolerance: Scalar,
    trace_rows: int = 0,
) -> Outcome:
    """Search from the objective's model, and keep a trace if it is given rows."""
    layout, size = objective.layout, objective.size
    # Rounding in the likelihood can stop the search a little short of a tight tolerance.
    loose_tolerance = jnp.maximum(tolerance, default_tolerance(size.dtype) ** 0.5)

    def one_round(search: _Search) -> _Search:
        before, plan = search.progress.best, search.plan
        progress = run(objective, optimizer, search.progress, plan, max_steps)
        best = progress.best
        surface = objective.surface(best)
        hessian = surface.information + objective.bending(best.point, surface.natural_gradient)
        curvature = analyse(hessian, surface.gradient, size)
        valid = jnp.isfinite(best.loss) & jnp.isfinite(hessian).all()
        gain = jnp.where(valid, curvature.gain(), jnp.inf)

        falls = best.loss < before.loss - objective.slack(best.loss)
        improves = falls | (gain < search.least_gain / 2)
        idle_rounds = jnp.where(improves, 0, search.idle_rounds + 1)
        near_enough = (gain <= loose_tolerance) & ~curvature.concave
        finished = (
            (near_enough & ((gain <= tolerance) | ~(improves | plan.surveys)))
            | is_unbounded(layout, best)
            | jnp.isinf(best.loss)
            | (idle_rounds >= _PATIENCE)
            | (progress.steps >= max_steps)
        )

        surveys = ~plan.surveys & (~improves | _changed_scale(objective, before.point, best.point))
        # No gradient leads off a saddle, such as a variance that starts at zero.
        on_saddle = curvature.concave & (gain < 0.1)
        opening = optimizer.opening(objective, surface)
        first = jnp.where(
            on_saddle, best.point + curvature.escape(), best.point if opening is None else opening
        )
        plan = Plan(
            first,
            surveys | (~on_saddle & (opening is None)),
            surveys,
            curvature.frame(best.point, size),
            jnp.where(plan.surveys, plan.tolerance, plan.tolerance / 10),
        )
        least_gain = jnp.where(falls, gain, jnp.minimum(gain, search.least_gain))
        return _Search(progress, surface, plan, least_gain, idle_rounds, near_enough, finished)

    start = _start(objective, optimizer, tolerance, trace_rows)
    end = lax.while_loop(lambda search: ~search.finished, one_round, start)
    best = end.progress.best
    lacks_q = False if best.lacks_q is None else best.lacks_q
    verdict = first_failure(
        status_if(lacks_q, StatusCode.NO_Q_FUNCTION),
        status_if(is_unbounded(layout, best), StatusCode.UNBOUNDED),
        status_if(~end.near_enough & (end.progress.steps >= max_steps), StatusCode.MAX_STEPS),
        status_if(~end.near_enough, StatusCode.STALLED),
    )
    return Outcome(end.progress, end.surface, verdict)


def _start(
    objective: Objective, optimizer: AbstractOptimizer, tolerance: Scalar, trace_rows: int
) -> _Search:
    """A search that has measured nothing."""
    point = objective.layout.to_chart(objective.model)
    vector, matrix = jnp.zeros_like(point), jnp.zeros((len(point),) * 2, point.dtype)
    infinity, no, zero = jnp.array(jnp.inf, point.dtype), jnp.array(False), jnp.int32(0)
    shapes = jax.eval_shape(lambda: optimizer.probe(objective, point))
    nothing = jax.tree.map(jnp.zeros_like, shapes)._replace(point=point, loss=infinity)
    progress = Progress(nothing, zero, Trace.blank(trace_rows, point))
    frame = Frame(point, matrix, matrix, objective.size)
    plan = Plan(point, no, jnp.array(optimizer.surveys_first), frame, tolerance / 20)
    surface = Surface(point, vector, vector, vector, matrix, matrix)
    return _Search(progress, surface, plan, infinity, zero, no, no)


def _changed_scale(objective: Objective, before: Vector, after: Vector) -> Bool[Array, ""]:
    """Whether a scale parameter moved so far that its magnitude is again in doubt."""
    ratio = jnp.abs(after / before)
    return jnp.any((objective.layout.scale_groups() >= 0) & ((ratio > 10) | (ratio < 0.1)))
