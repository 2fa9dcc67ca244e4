"""One fit of checked arguments as a compiled program, which neither warns nor attaches labels."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree, Scalar

from jaxssm._compilation.program import ProgramInTwoParts, by_tracing, is_under_trace, traced_once
from jaxssm._core.capabilities import AbstractMonteCarlo, AbstractProfiling
from jaxssm._core.evaluate import argument_status, evaluate, in_one_dtype
from jaxssm._core.method import Evaluation
from jaxssm._core.model import AbstractModel, has_own_hook
from jaxssm._core.shared_programs import Form, Task, in_shared_form
from jaxssm._core.status import Status, first_failure, status_if
from jaxssm._data.base import AbstractData
from jaxssm._numerics.arrays import cast, common_dtype, is_traced, select
from jaxssm._parameters.layout import Layout, layout_of

from .boundaries import snapped
from .covariance import estimate_covariance
from .fit_result import Fit, Model
from .implicit import differentiable_fit
from .information_matrices import has_enough_terms
from .optimize.first_guess import first_guess
from .optimize.fresh_likelihood import Purpose, fresh_likelihood
from .optimize.inner_loop import Problem, Trace
from .optimize.monte_carlo import maximise_stochastically
from .optimize.multistart import Starts, best_of_starts
from .optimize.objective import Held, Objective, hessian_cost
from .optimize.optax_adapter import Optax
from .optimize.outer_loop import Outcome, maximise
from .optimize.preconditioner import Matrix
from .optimize.response_surface import AbstractSurfaceSearch
from .options import Request, needs_e_step
from .statuses import MAX_STEPS, NO_OBSERVATIONS, STALLED, UNBOUNDED

# A fit takes about as long as this many evaluations of the likelihood. The number is the same for
# all small models, so that ARIMA models of different orders are padded and compiled alike.
_PASSES, _PASSES_OF_MONTE_CARLO = 150, 2000
# Several starts count as this many fits, whatever their number, so that all share one program.
_FITS_OF_STARTS = 6


class _Searched(NamedTuple):
    """Where the search ended, why it was refused if it was, and what became of its starts."""

    outcome: Outcome
    refusal: Status
    starts: Starts | None


def _objective(model: AbstractModel, data: AbstractData, request: Request, held: Held) -> Objective:
    model, data, method = in_one_dtype(model, data, request.method)
    return Objective(model, data, method, request.layout, held, log_prior=request.log_prior)


def _search(model: AbstractModel, data: AbstractData, request: Request, held: Held) -> _Searched:
    """The search for the maximum, with a method whose sizes are all set."""
    objective = _objective(model, data, request, held)
    empty = status_if(objective.data.observation_count() == 0, NO_OBSERVATIONS)
    refusal = first_failure(argument_status(objective.model, objective.data), empty)
    steps = jnp.where(refusal.ok, request.max_steps, 0).astype(jnp.int32)
    optimizer: Any = request.optimizer
    problem = Problem(objective, optimizer, steps, request.tolerance, request.trace_rows)
    search = maximise_stochastically
    if isinstance(optimizer, AbstractSurfaceSearch):
        search = optimizer.maximise
    elif not isinstance(objective.method, AbstractMonteCarlo):
        search, problem = (
            maximise,
            problem._replace(guess=first_guess(objective), checks_flatness=True),
        )
    if request.starts is None:
        return _Searched(search(problem), refusal, None)
    outcome, starts = best_of_starts(search, problem, jnp.where(refusal.ok, request.starts, 1))
    return _Searched(outcome, refusal, starts)


def _result(
    searched: _Searched, model: Model, data: AbstractData, request: Request, held: Held
) -> tuple[Fit[Model], Matrix]:
    """The estimates where the search ended, and the inverse Hessian that their derivatives need."""
    (outcome, refusal, starts), objective = searched, _objective(model, data, request, held)
    model, data, method = objective.model, objective.data, objective.method  # pyright: ignore[reportAssignmentType]
    layout, count = request.layout, jnp.asarray(data.observation_count())
    began = refusal.ok & jnp.isfinite(outcome.progress.best.loss)
    uncertainty = estimate_covariance(objective, outcome, request.covariance, began)
    best = snapped(layout, layout.assign(model, outcome.quadratic.values), uncertainty.boundary)
    estimates = jnp.where(began, best, layout.values(model))
    fitted = layout.assign(model, estimates)
    final, error = _final_evaluation(fitted, objective, request)
    # An unbounded likelihood is the cause of any failure in the last evaluation, so it comes first.
    at_estimates = select(outcome.status == UNBOUNDED, outcome.status, final.status)
    fit = Fit(
        model=fitted,
        stderr=uncertainty.stderr,
        estimates=estimates,
        cov=uncertainty.cov,
        at_boundary=uncertainty.boundary.reached,
        unidentified=uncertainty.unidentified,
        log_likelihood=final.log_likelihood,
        converged=began & outcome.status.ok & final.status.ok,
        status=first_failure(
            refusal, at_estimates, outcome.status, *outcome.noise, uncertainty.status
        ),
        iterations=outcome.progress.steps,
        method=method,
        observation_count=count - jnp.asarray(final.conditioned, count.dtype),
        parameter_count=jnp.int32(layout.size) + final.implicit_parameters,
        trace=outcome.progress.trace,
        covariance=request.covariance,
        starts=starts,
        _plain_names=layout.names(),
        _fixed=layout.held(model),
        log_prior=None if request.log_prior is None else objective.log_prior_at(estimates),
        log_likelihood_error=error,
        searches=outcome.searches,
    )
    return fit, uncertainty.inverse_hessian


def _final_evaluation(
    fitted: AbstractModel, objective: Objective, request: Request
) -> tuple[Evaluation, Scalar | None]:
    """The likelihood to report, and for a simulator its Monte Carlo error."""
    data, method = objective.data, objective.method
    if not isinstance(request.optimizer, AbstractSurfaceSearch):
        return evaluate(fitted, data, method), None
    assert isinstance(method, AbstractMonteCarlo)
    fresh = fresh_likelihood(fitted, data, method, Purpose.REPORT)
    return fresh.typical._replace(log_likelihood=fresh.log_likelihood), fresh.error


_fit_program = ProgramInTwoParts(_search, _result, "a fit")


@traced_once
def fit_in_program(model: Model, data: AbstractData, request: Request) -> Fit[Model]:
    """A fit as a part of a larger program, such as that of a batch. It has no derivative."""
    return _fit_program.function(model, data, request, None)[0]


def compiled_fit(model: Model, data: AbstractData, request: Request) -> Fit[Model]:
    """A fit by itself. Outside a trace, it shares its program with fits of a similar size."""
    if is_under_trace():
        return differentiable_fit(lambda *given: _fit_program(*given, None), model, data, request)

    def run(form: Form) -> tuple[Fit, Status]:
        layout, held = layout_in_form(form, model, request.layout)
        asked = dataclasses.replace(request, method=form.method, layout=layout)
        result = _fit_program(form.model, form.data, asked, held, effort=form.effort)[0]
        return result, status_of_search(result, request)

    task = task_of(model, data, request)
    result, form = in_shared_form(run, model, data, request.method, task, request)
    if form.stand_in is None:
        return result
    result = result if form.model is model else _from_stand_in(result, model, request)
    return dataclasses.replace(result, method=cast(request.method, result.estimates.dtype))


def layout_in_form(form: Form, model: AbstractModel, layout: Layout) -> tuple[Layout, Any]:
    """The layout for the model of a `form`, and the coordinates to hold if that is a stand-in."""
    if form.model is model:
        return layout, None
    whole = _whole_layout(form.model)
    return whole, ~np.isin(whole.names(), layout.names())


def status_of_search(fit: Fit, request: Request) -> Status:
    """The status of a fit, but STALLED if it says MAX_STEPS early, as a Monte Carlo one can."""
    if is_traced(fit):
        return fit.status
    code, steps = np.asarray(fit.status.code), np.asarray(fit.iterations)
    stuck = (code == MAX_STEPS) & (steps < np.asarray(request.max_steps))
    return Status(np.where(stuck, STALLED, code), fit.status.step, fit.status.unit)  # pyright: ignore[reportArgumentType]


def task_of(model: AbstractModel, data: AbstractData, request: Request) -> Task:
    """What a fit asks of its method, and whether its data may be padded and its model replaced."""
    method, optimizer, layout = request.method, request.optimizer, request.layout
    solved = method.concentrated(model) if isinstance(method, AbstractProfiling) else ()
    passes = _PASSES * hessian_cost(layout.without(solved).size)
    passes = _PASSES_OF_MONTE_CARLO if isinstance(method, AbstractMonteCarlo) else passes
    passes *= 1 if request.starts is None else _FITS_OF_STARTS
    has_e_step, on_surface = needs_e_step(request), isinstance(optimizer, AbstractSurfaceSearch)
    by_terms = request.covariance in ("outer", "sandwich")
    # A stand-in's spare parameters are held by a mask. It would not hold those that the method
    # solves for, and it changes the axes on which an optax optimiser works.
    solves_all = not solved or layout.only(solved) == _whole_layout(model).only(solved)
    # A prior is a function of the user's own model, so it rules a stand-in out too.
    is_plain = not has_e_step and request.log_prior is None
    can_pad = not on_surface and (not by_terms or has_enough_terms(data, layout))
    return Task(
        ("evaluate", "expect") if has_e_step else ("evaluate",),
        passes,
        stands_in=solves_all and is_plain and not isinstance(optimizer, Optax),
        # Only jaxssm's own `guess` is known to ignore gaps at the end.
        pads=has_own_hook(model, "guess") and can_pad,
    )


_whole_layout = by_tracing(layout_of)


def _from_stand_in(found: Fit, model: Model, request: Request) -> Fit[Model]:
    """The fit of the user's `model`, from that of its stand-in. NumPy does the work."""
    found, layout = jax.tree.map(np.asarray, found), request.layout
    kept = np.array([found._plain_names.index(name) for name in layout.names()])
    trace = found.trace and Trace(found.trace.log_likelihood, found.trace.estimates[:, kept])
    zeros = jax.tree.map(
        lambda x: np.zeros(x.shape, x.dtype) if eqx.is_inexact_array(x) else x, model
    )
    result = dataclasses.replace(
        found,
        model=_free_entries_from(found.model, model, layout),
        stderr=_free_entries_from(found.stderr, zeros, layout),
        estimates=found.estimates[kept],
        cov=found.cov[np.ix_(kept, kept)],
        at_boundary=found.at_boundary[kept],
        unidentified=found.unidentified[kept],
        parameter_count=found.parameter_count - np.int32(len(found.estimates) - len(kept)),
        trace=trace,
        _plain_names=layout.names(),
        _fixed=layout.held(model),
    )
    return jax.device_put(result)


def _free_entries_from(stand_in: PyTree, model: Model, layout: Layout) -> Model:
    """`model` in the precision of `stand_in`, with that one's values for its free entries."""
    arrays = jax.tree.leaves(stand_in)
    sources = {block.path: arrays[block.position] for block in _whole_layout(stand_in).blocks}
    dtype, (leaves, structure) = common_dtype(stand_in), jax.tree.flatten(model)
    leaves: list[Any] = [np.asarray(x, dtype) if eqx.is_inexact_array(x) else x for x in leaves]
    for block in layout.blocks:
        first = sources[block.path].ravel()[: block.free.size].reshape(block.shape)
        leaves[block.position] = np.where(block.free, first, leaves[block.position])
    return jax.tree.unflatten(structure, leaves)
