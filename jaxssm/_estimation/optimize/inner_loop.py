"""The inner loop: one run of trial points between two Hessians, until nothing more is gained.

Compile time grows with each place in a program that calls the likelihood. So this loop is the only
place that takes its gradient. The first guess, the scale search and the line search each receive
an evaluated trial, and return their own state, the next point to try, and whether they are done.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxssm._numerics import loops
from jaxssm._numerics.arrays import select
from jaxssm._parameters.layout import Vector

from .base import AbstractOptimizer
from .first_guess import step_with_guess
from .line_search import LineSearchState, compare, line_search_step, start_line_search
from .objective import Iterate, Objective
from .preconditioner import Preconditioner
from .rival import Rival, lap_length
from .scale_search import RpropState, ScaleStep, must_stop, start_rprop


class Trace(eqx.Module):
    """The path of a fit: row 0 is the start, and row i the best point after i steps.

    Under `jit` or `vmap` there are `max_steps + 1` rows, and those after the last step are NaN.

    Attributes:
        log_likelihood: shape (steps + 1,).
        estimates: shape (steps + 1, p), in the order of `Fit.names`.
    """

    log_likelihood: Float[Array, "*batch steps"]
    estimates: Float[Array, "*batch steps p"]


class Problem(NamedTuple):
    """What to maximise and how. None of it changes during a search.

    Attributes:
        max_steps: the most steps to take, over all runs.
        tolerance: stop when a Newton step would raise the log-likelihood by less than this.
        trace_rows: the length of the trace to keep, or 0 for none.
        guess: a second starting point, which the first scale search tries.
        checks_flatness: whether the result is for the user. The search then tests for flat
            directions at the end, as standard errors need, and keeps any states in order.
        start: the unconstrained point to start from, if not that of the objective's model.
        rival: the best maximum that earlier starts have found, if there are several.
        has_scales: whether the start is known to be in the right units. It then needs no scale
            search, and does not give way to the `guess`.
    """

    objective: Objective
    optimizer: AbstractOptimizer
    max_steps: Int[Array, ""]
    tolerance: Scalar
    trace_rows: int = 0
    guess: Vector | None = None
    checks_flatness: bool = False
    start: Vector | None = None
    rival: Rival | None = None
    has_scales: Bool[Array, ""] | bool = False

    def first_point(self) -> Vector:
        """The unconstrained point at which the search begins."""
        return self.objective.point_of(self.objective.model) if self.start is None else self.start

    def slack(self, loss: Scalar) -> Scalar:
        """The gain that is not worth another step at this `loss`, since the rival is better."""
        return jnp.zeros_like(loss) if self.rival is None else self.rival.slack(loss)


class Progress(NamedTuple):
    """What carries over from run to run: the best iterate, the count of steps and the trace."""

    best: Iterate
    steps: Int[Array, ""]
    trace: Trace | None

    @staticmethod
    def start(best: Iterate, trace_rows: int) -> "Progress":
        """The progress before any step, with an empty trace if that is given any rows."""
        empty = jnp.full((trace_rows, len(best.point)), jnp.nan, best.point.dtype)
        return Progress(best, jnp.int32(0), Trace(empty[:, 0], empty) if trace_rows else None)

    def record(self, best: Iterate, steps: Int[Array, ""]) -> "Progress":
        """The progress with `best` as the iterate after `steps` steps, in the trace too."""
        if self.trace is None:
            return Progress(best, steps, None)
        log_likelihood = self.trace.log_likelihood.at[steps].set(-best.loss)
        estimates = self.trace.estimates.at[steps].set(best.values)
        return Progress(best, steps, Trace(log_likelihood, estimates))


class Plan(NamedTuple):
    """The outer loop's instructions for one run.

    Attributes:
        first: the first point to try, unless the run `resumes`.
        resumes: whether to go on from the best iterate, which needs no new evaluation.
        searches_scales: whether the scale search chooses the points, and not the line search.
        preconditioner: the coordinates in which the optimiser works.
        tolerance: the expected gain in log-likelihood at which the line search stops.
    """

    first: Vector
    resumes: Bool[Array, ""]
    searches_scales: Bool[Array, ""]
    preconditioner: Preconditioner
    tolerance: Scalar

    @property
    def is_first_scale_search(self) -> Bool[Array, ""]:
        """Whether this scale search opens the fit. Every later one resumes."""
        return self.searches_scales & ~self.resumes


class _Run(NamedTuple):
    """The state of the loop, in which `point` is the next one to try.

    Attributes:
        lap_before: the best loss when the present lap of trials began; see `rival.py`.
    """

    progress: Progress
    line: LineSearchState
    scales: RpropState
    point: Vector
    trials: Int[Array, ""]
    lap_before: Scalar
    dropped: Bool[Array, ""]
    done: Bool[Array, ""]


def run(
    problem: Problem, progress: Progress, plan: Plan, skipped: Bool[Array, ""]
) -> tuple[Progress, Bool[Array, ""]]:
    """Follow `plan`, unless the run is `skipped`. The best iterate never gets worse.

    Both searches are computed at every trial and one result is kept. Their arithmetic costs little
    beside a likelihood. The second result says whether the start was dropped for its rival.
    """
    objective, optimizer, guess = problem.objective, problem.optimizer, problem.guess

    def one_trial(run: _Run) -> _Run:
        best, steps, _ = run.progress
        known = plan.resumes & (run.trials == 0)
        iterate = loops.cond(known, lambda: best, lambda: optimizer.evaluate(objective, run.point))
        may_rise = ~plan.searches_scales & (not optimizer.monotone)
        trial = compare(objective, run.point, iterate, best, may_rise)
        steps += (trial.followed & jnp.isfinite(best.loss) & ~known).astype(steps.dtype)

        def scale_step(seen: Iterate) -> ScaleStep:
            scales, point, done = optimizer.scale_search(objective, run.scales, seen, trial.best)
            return scales, point, done | must_stop(objective.layout, trial.best, run.trials)

        if guess is None:
            scales, *by_scales = scale_step(iterate)
        else:
            number = jnp.where(plan.is_first_scale_search, run.trials, -1)
            scales, *by_scales = step_with_guess(guess, scale_step, run.scales, trial, number)
        tolerance = jnp.maximum(plan.tolerance, problem.slack(trial.best.loss) / 20)
        line, *by_line = line_search_step(
            objective, optimizer, plan.preconditioner, tolerance, run.line, trial
        )
        point, done = select(plan.searches_scales, by_scales, by_line)
        progress, done = run.progress.record(trial.best, steps), done | (steps >= problem.max_steps)
        lap_before, dropped = run.lap_before, run.dropped
        if problem.rival is not None and optimizer.monotone:
            is_due = (run.trials % lap_length(objective) == 0) & ~plan.searches_scales
            dropped = is_due & problem.rival.ends(trial.best.loss, lap_before)
            lap_before = jnp.where(is_due, trial.best.loss, lap_before)
        return _Run(
            progress, line, scales, point, run.trials + 1, lap_before, dropped, done | dropped
        )

    line = start_line_search(optimizer, plan.first)
    scales = start_rprop(objective.layout, plan.first.dtype)
    infinity = jnp.full_like(progress.best.loss, jnp.inf)
    start = _Run(
        progress, line, scales, plan.first, jnp.int32(0), infinity, jnp.array(False), skipped
    )
    end = loops.while_loop(lambda run: ~run.done, one_trial, start)
    return end.progress, end.dropped
