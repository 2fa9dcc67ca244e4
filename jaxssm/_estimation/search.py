"""The compiled loop of `fit`.

Each round is one run, of the optimiser or of the search for magnitudes, and then one Hessian.
That Hessian decides convergence, gives the next run axes that are blind to units, and in the end
gives the standard errors. Most fits take two or three rounds. If the last Hessian may hide a flat
direction, one or two rounds without a run follow: see `ridges.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, Scalar

from .._core.arrays import select
from .._core.linalg import diagonal
from .._core.parameters import Vector
from .._core.status import Status, StatusCode, first_failure, status_if
from .curvature import Frame, analyse
from .magnitudes import has_collapsed, is_unbounded
from .objective import Objective, Probe, Surface
from .optimizers import AbstractOptimizer
from .ridges import RidgeCheck
from .run import Plan, Progress, Trace, run

# This many rounds in a row that end no better than the last end the search.
_PATIENCE = 4
# A search that stalls with more than this to gain was not stopped by rounding in the likelihood.
_LARGE_GAIN = 0.01


class Outcome(NamedTuple):
    """Where the search ended, the loss to second order there, and whether it is a maximum."""

    progress: Progress
    surface: Surface
    verdict: Status
    ridges: RidgeCheck | None = None


class _Search(NamedTuple):
    progress: Progress
    surface: Surface
    ridges: RidgeCheck | None
    plan: Plan
    surveyed: Vector
    gain: Scalar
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
    *,
    judges: bool = True,
) -> Outcome:
    """Search from the objective's model, and keep a trace if it is given rows.

    A caller that needs only the best point saves the check for ridges with `judges=False`.
    """
    layout, size = objective.layout, objective.size
    # Rounding in the likelihood can stop the search a little short of a tight tolerance.
    loose_tolerance = jnp.maximum(tolerance, default_tolerance(size.dtype) ** 0.5)

    def one_round(search: _Search) -> _Search:
        before, plan, ridges = search.progress.best, search.plan, search.ridges
        checks = jnp.array(False) if ridges is None else ridges.stage > 0
        progress = run(objective, optimizer, search.progress, plan, max_steps, checks)
        best = progress.best
        surface = objective.surface(_measured_at(objective, search, best))
        hessian = surface.information + objective.bending(surface.point, surface.natural_gradient)
        error = drift = None
        if ridges is not None:
            ridges, surface, drift = ridges.compare(search.surface, surface, hessian)
            hessian, error = ridges.hessian, ridges.hessian_error
        curvature = analyse(hessian, surface.gradient, size, error)
        valid = jnp.isfinite(best.loss) & jnp.isfinite(hessian).all()
        gain = jnp.where(valid, curvature.gain(), jnp.inf)

        falls = best.loss < before.loss - objective.slack(best)
        improves = falls | (gain < search.least_gain / 2)
        idle_rounds = jnp.where(improves, 0, search.idle_rounds + 1)
        near_enough = (gain <= loose_tolerance) & ~curvature.concave
        finished = (
            (near_enough & ((gain <= tolerance) | ~(improves | plan.surveys)))
            | is_unbounded(layout, best)
            | jnp.isinf(best.loss)
            | (idle_rounds >= _PATIENCE)
            | (progress.steps >= max_steps)
            | checks
        )
        if ridges is not None and drift is not None:
            stationary = finished & (gain <= loose_tolerance)
            ridges, goes_on = ridges.next_stage(objective, surface, curvature, drift, stationary)
            finished &= ~goes_on

        surveys = ~plan.surveys & (~improves | _changed_scale(objective, before.point, best.point))
        # No gradient leads off a saddle, such as a variance that starts at zero.
        on_saddle = curvature.concave & (gain < 0.1)
        opening = optimizer.opening(objective, surface)
        first = jnp.where(
            on_saddle, best.point + curvature.escape(), best.point if opening is None else opening
        )
        surveyed = jnp.where(plan.surveys & ~plan.resumes, best.point, search.surveyed)
        plan = Plan(
            first,
            surveys | (~on_saddle & (opening is None)),
            surveys,
            _searched_axes(objective, surface, curvature.frame(best.point, size)),
            jnp.where(plan.surveys, plan.tolerance, plan.tolerance / 10),
        )
        least_gain = jnp.where(falls, gain, jnp.minimum(gain, search.least_gain))
        return _Search(
            progress,
            surface,
            ridges,
            plan,
            surveyed,
            gain,
            least_gain,
            idle_rounds,
            near_enough,
            finished,
        )

    start = _start(objective, optimizer, tolerance, trace_rows)
    if judges and not objective.concentrated.all():
        start = start._replace(ridges=RidgeCheck.blank(start.surveyed))
    end = lax.while_loop(lambda search: ~search.finished, one_round, start)
    best = end.progress.best
    lacks_q = False if best.lacks_q is None else best.lacks_q
    has_steps, bends = end.progress.steps < max_steps, diagonal(end.surface.information)
    collapsed = has_collapsed(layout, start.surveyed, end.surveyed, best, bends)
    collapsed &= has_steps & ~end.near_enough & (end.gain > _LARGE_GAIN) & jnp.isfinite(best.loss)
    verdict = first_failure(
        status_if(lacks_q, StatusCode.NO_Q_FUNCTION),
        status_if(is_unbounded(layout, best) | collapsed, StatusCode.UNBOUNDED),
        status_if(~end.near_enough & ~has_steps, StatusCode.MAX_STEPS),
        status_if(~end.near_enough, StatusCode.STALLED),
    )
    return Outcome(end.progress, end.surface, verdict, end.ridges)


def _measured_at(objective: Objective, search: _Search, best: Probe) -> Probe:
    """Where to take the Hessian: at `best`, or beside it during the check for ridges."""
    if search.ridges is None:
        return best
    point = best.point + objective.on_chart(search.surface, search.ridges.shift[:, None])[:, 0]
    beside = (point, objective.natural(point))
    point, values = select(search.ridges.stage > 0, beside, (best.point, best.values))
    return best._replace(point=point, values=values)


def _searched_axes(objective: Objective, surface: Surface, frame: Frame) -> Frame:
    """A frame for the axes of `surface`, as one for the chart that ignores concentrated values."""
    if not objective.concentrated.any():
        return frame
    inverse_axes = jnp.where(objective.concentrated[None, :], 0, frame.inverse_axes)
    return frame._replace(axes=objective.on_chart(surface, frame.axes), inverse_axes=inverse_axes)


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
    aliased = jnp.zeros(len(point), bool) if objective.concentrated.any() else None
    surface = Surface(point, vector, vector, vector, matrix, matrix, aliased)
    return _Search(progress, surface, None, plan, point, infinity, infinity, zero, no, no)


def _changed_scale(objective: Objective, before: Vector, after: Vector) -> Bool[Array, ""]:
    """Whether a scale parameter moved so far that its magnitude is again in doubt."""
    ratio = jnp.abs(after / before)
    return jnp.any((objective.layout.scale_groups() >= 0) & ((ratio > 10) | (ratio < 0.1)))
