"""The outer loop of a fit, which alternates runs of the inner loop with exact Hessians.

Each round is one run, of the optimiser or of the scale search, and then one Hessian. That Hessian
decides convergence, preconditions the next run so that units do not matter, and in the end gives
the standard errors. Most fits take two or three rounds. If the last Hessian may hide a flat
direction, one or two rounds without a run follow: see `flat_directions.py`.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Scalar

from jaxssm._core.status import Status, first_failure, status_if
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import select
from jaxssm._numerics.linalg import diagonal
from jaxssm._parameters.layout import Vector

from ..statuses import MAX_STEPS, NO_Q_FUNCTION, STALLED, UNBOUNDED
from .flat_directions import FlatnessCheck, FlatnessEvidence
from .inner_loop import Plan, Problem, Progress, run
from .objective import Iterate, Objective, QuadraticModel
from .preconditioner import Curvature, HessianError, Matrix, Preconditioner, decompose_hessian
from .profile_hessian import padded
from .relabelling import can_relabel, relabelled
from .scale_search import changed_scale, has_collapsed, is_singular_by_rounding, is_unbounded
from .unit_roots import NEGLIGIBLE_GAIN, at_unit_root

_MOST_IDLE_ROUNDS = 4
# A search that stalls with more than this to gain was not stopped by rounding in the likelihood.
_LARGE_GAIN = 0.01


class Outcome(NamedTuple):
    """Where the search ended, the loss to second order there, and whether that is a maximum.

    Attributes:
        unit_roots: the coordinates that ended at a unit root, or at another boundary that the
            gradient cannot show.
        noise: any doubt about the Monte Carlo error of the information.
        dropped: whether the search gave way to its rival. Only `progress` then means anything.
        gain: what a Newton step would still gain, by the best Hessian since the loss last fell.
        scatter: the Monte Carlo covariance of the point, along the axes of `quadratic`.
        searches: the record of iterated filtering.
    """

    progress: Progress
    quadratic: QuadraticModel
    status: Status
    flatness: FlatnessEvidence | None = None
    unit_roots: Bool[Array, " p"] | None = None
    noise: tuple[Status, ...] = ()
    dropped: Bool[Array, ""] | None = None
    gain: Scalar | None = None
    scatter: Matrix | None = None
    searches: Any = None


class _Convergence(NamedTuple):
    """What the Hessians so far say about convergence.

    Attributes:
        least_gain: the least that a Newton step has expected to gain since the loss last fell.
        idle_rounds: how many rounds in a row have neither lowered the loss nor halved that gain.
        at_maximum: whether the last Hessian shows a maximum, to within the loose tolerance.
    """

    least_gain: Scalar
    idle_rounds: Int[Array, ""]
    at_maximum: Bool[Array, ""]

    def after(self, gain: Scalar, fell: Bool[Array, ""], at_maximum: Bool[Array, ""]) -> Self:
        """The record after a round that left this `gain`, and in which the loss perhaps `fell`."""
        idle_rounds = jnp.where(fell | (gain < self.least_gain / 2), 0, self.idle_rounds + 1)
        least_gain = jnp.where(fell, gain, jnp.minimum(gain, self.least_gain))
        return self._replace(least_gain=least_gain, idle_rounds=idle_rounds, at_maximum=at_maximum)


class _Search(NamedTuple):
    """The state of the loop, in which `scaled_start` is where the first scale search ended."""

    progress: Progress
    quadratic: QuadraticModel
    check: FlatnessCheck | None
    plan: Plan
    scaled_start: Vector
    convergence: _Convergence
    unit_roots: Bool[Array, " r"] | None
    dropped: Bool[Array, ""]
    done: Bool[Array, ""]


def default_tolerance(dtype: jnp.dtype) -> float:
    """The gain in log-likelihood below which a fit stops: 2e-12 in float64, 6e-6 in float32."""
    return float(jnp.finfo(dtype).eps) ** 0.75


def maximise(problem: Problem) -> Outcome:
    """Search for a maximum from one starting point."""
    objective, max_steps, tolerance = problem.objective, problem.max_steps, problem.tolerance
    if objective.concentrated.all():
        return _without_search(objective, problem.trace_rows)
    # Rounding in the likelihood can stop the search a little short of a tight tolerance.
    loose_tolerance = jnp.maximum(tolerance, default_tolerance(objective.size.dtype) ** 0.5)
    relabels = problem.checks_flatness and can_relabel(objective.model)
    relabels &= not objective.concentrated.any()

    def one_round(search: _Search) -> _Search:
        checking = jnp.array(False) if search.check is None else search.check.stage > 0
        progress, dropped = run(problem, search.progress, search.plan, checking)
        if problem.rival is None:
            return judged(search, progress, checking)
        given_up = search._replace(progress=progress, done=dropped, dropped=dropped)
        return loops.cond(dropped, lambda: given_up, lambda: judged(search, progress, checking))

    def judged(search: _Search, progress: Progress, checking: Bool[Array, ""]) -> _Search:
        before, plan, best = search.progress.best, search.plan, progress.best
        best, moved = relabelled(objective, best) if relabels else (best, None)
        quadratic, curvature, gain, check = _take_hessian(objective, search, best)
        if moved is not None:
            best = best._replace(gradient=jnp.where(moved, quadratic.gradient, best.gradient))
            progress = progress.record(best, progress.steps)

        stationary = gain <= loose_tolerance
        fell = best.loss < before.loss - objective.rounding_error(best)
        roots, arrived = None, jnp.array(False)
        if search.unit_roots is not None:
            roots = at_unit_root(objective, quadratic, curvature) & ~checking  # pyright: ignore[reportOptionalOperand]
            arrived = roots.any() & (gain <= NEGLIGIBLE_GAIN) & ~plan.searches_scales
            arrived &= ~curvature.indefinite
        interior = True if roots is None else ~roots.any()
        outdone = (gain < problem.slack(best.loss)) & ~curvature.indefinite
        at_maximum = arrived | outdone | (stationary & ~curvature.indefinite)
        convergence = search.convergence.after(gain, fell, at_maximum)
        idle = convergence.idle_rounds > 0
        # The loose tolerance is enough only once the optimiser itself has failed to do better.
        converged = convergence.at_maximum & ((gain <= tolerance) | (idle & ~plan.searches_scales))
        hopeless = is_unbounded(objective.layout, best) | jnp.isinf(best.loss)
        exhausted = (convergence.idle_rounds >= _MOST_IDLE_ROUNDS) | (progress.steps >= max_steps)
        done = converged | arrived | outdone | hopeless | exhausted | checking
        if check is not None:
            ends_inside = done & stationary & interior & ~outdone
            check, goes_on = check.next_stage(quadratic, curvature, ends_inside)
            done &= ~goes_on

        scaled_start = jnp.where(plan.is_first_scale_search, best.point, search.scaled_start)
        doubts_scales = idle | changed_scale(objective.layout, before.point, best.point)
        found = (scaled_start, convergence, roots, search.dropped, done)
        search = _Search(progress, quadratic, check, plan, *found)
        return search._replace(plan=_next_plan(problem, search, curvature, gain, doubts_scales))

    start = _start(problem)
    end = loops.while_loop(lambda search: ~search.done, one_round, start)
    return _outcome(problem, start.plan.first, end)


def _start(problem: Problem) -> _Search:
    """The state before anything has been evaluated, so that its best loss is infinite."""
    objective, optimizer, _, tolerance, rows, _, checks_flatness, *_ = problem
    point = problem.first_point()
    matrix = jnp.zeros((len(point),) * 2, point.dtype)
    infinity, no = jnp.array(jnp.inf, point.dtype), jnp.array(False)
    shapes = jax.eval_shape(lambda: optimizer.evaluate(objective, point))
    best = jax.tree.map(jnp.zeros_like, shapes)._replace(point=point, loss=infinity)
    unset = Preconditioner(point, matrix, matrix, objective.size)
    searches_scales = optimizer.opens_with_scale_search(jnp.asarray(problem.has_scales))
    plan = Plan(point, no, searches_scales, unset, tolerance / 20)
    quadratic = objective.zero_quadratic(best)
    check = FlatnessCheck.start(quadratic.point) if checks_flatness else None
    convergence = _Convergence(infinity, jnp.int32(0), no)
    has_roots = objective.searched.layout._angles_to_unit_root(quadratic.point) is not None
    roots = jnp.zeros(len(quadratic.point), bool) if has_roots and checks_flatness else None
    progress = Progress.start(best, rows)
    return _Search(progress, quadratic, check, plan, point, convergence, roots, no, no)


def _take_hessian(
    objective: Objective, search: _Search, best: Iterate
) -> tuple[QuadraticModel, Curvature, Scalar, FlatnessCheck | None]:
    """The quadratic model at `best`, its eigensystem, its Newton gain, and the updated check.

    During the check for flat directions, the Hessian is taken beside `best` and only corrects the
    one that was taken there.
    """
    at, check, error = best, search.check, None
    if check is not None:
        point = objective.moved(search.quadratic, best.point, check.shift)
        beside = (point, objective.constrain(point))
        point, values = select(check.stage > 0, beside, (best.point, best.values))
        at = best._replace(point=point, values=values)
    quadratic = objective.quadratic(at)
    hessian = objective.searched.hessian(quadratic)
    if check is not None:
        check, quadratic = check.compare(search.quadratic, quadratic, hessian)
        hessian, error = check.hessian, HessianError(check.hessian_error, check.measured)
    curvature = decompose_hessian(hessian, quadratic.gradient, objective.size, error)
    valid = jnp.isfinite(best.loss) & jnp.isfinite(hessian).all()
    return quadratic, curvature, jnp.where(valid, curvature.gain(), jnp.inf), check


def _next_plan(
    problem: Problem, search: _Search, curvature: Curvature, gain: Scalar, doubts_scales: Array
) -> Plan:
    """Plan a run of the optimiser, or a scale search, though never two of those in a row."""
    objective, optimizer = problem.objective, problem.optimizer
    last, best, quadratic = search.plan, search.progress.best, search.quadratic
    searches_scales = doubts_scales & ~last.searches_scales
    # No gradient leads off a saddle point, such as a variance that starts at zero.
    on_saddle = curvature.indefinite & (gain < 0.1)
    off_saddle = objective.moved(quadratic, best.point, curvature.negative_curvature_step())
    own = optimizer.first_trial(objective, objective.with_concentrated_axes(quadratic, best))
    first = jnp.where(on_saddle, off_saddle, best.point if own is None else own)
    resumes = searches_scales | (~on_saddle & (own is None))
    preconditioner = objective.preconditioner(quadratic, curvature, best.point)
    # An optimiser that stopped short of the maximum has underestimated what it could gain.
    tolerance = jnp.where(last.searches_scales, last.tolerance, last.tolerance / 10)
    return Plan(first, resumes, searches_scales, preconditioner, tolerance)


def _outcome(problem: Problem, start: Vector, end: _Search) -> Outcome:
    """The result of a search that has ended, with the reason if it found no maximum."""
    objective, layout, best = problem.objective, problem.objective.layout, end.progress.best
    failed, has_steps = ~end.convergence.at_maximum, end.progress.steps < problem.max_steps
    quadratic = objective.with_concentrated_axes(end.quadratic, best)
    curvature = diagonal(quadratic.information)
    collapsed = has_collapsed(layout, start, end.scaled_start, best, curvature)
    collapsed &= failed & has_steps & (end.convergence.least_gain > _LARGE_GAIN)
    collapsed |= has_steps & is_singular_by_rounding(layout, best)
    if problem.checks_flatness:
        fitted = objective.model_at(best.values)
        collapsed |= jnp.isfinite(best.loss) & fitted._has_collapsed(objective.data, layout)
    status = first_failure(
        status_if(False if best.lacks_q is None else best.lacks_q, NO_Q_FUNCTION),
        status_if(is_unbounded(layout, best) | collapsed, UNBOUNDED),
        status_if(failed & ~has_steps, MAX_STEPS),
        status_if(failed, STALLED),
    )
    flatness = None if end.check is None else end.check.evidence(objective.concentrated)
    roots = None if end.unit_roots is None else padded(end.unit_roots, objective.concentrated)
    return Outcome(
        end.progress,
        quadratic,
        status,
        flatness,
        roots,
        dropped=end.dropped,
        gain=end.convergence.least_gain,
    )


def _without_search(objective: Objective, trace_rows: int) -> Outcome:
    """The maximum of a likelihood whose free parameters are all concentrated out."""
    best = objective.evaluate(objective.point_of(objective.model))
    progress = Progress.start(best, trace_rows).record(best, jnp.int32(0))
    quadratic = objective.with_concentrated_axes(objective.zero_quadratic(best), best)
    return Outcome(progress, quadratic, status_if(jnp.isinf(best.loss), STALLED))
