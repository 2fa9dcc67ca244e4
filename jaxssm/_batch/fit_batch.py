"""Independent fits to many data sets."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Int, PyTree

from jaxssm._compilation.program import is_under_trace
from jaxssm._core.arguments import checked_model, holds_nothing
from jaxssm._core.batches import as_batch, first_member, member_count, pooled
from jaxssm._core.capabilities import AbstractAdaptive, AbstractMonteCarlo
from jaxssm._core.evaluate import raise_if_invalid
from jaxssm._core.model import AbstractModel, has_own_hook
from jaxssm._core.shared_programs import Form, in_shared_form
from jaxssm._core.status import Status, StatusCode
from jaxssm._core.steps import time_series
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values
from jaxssm._data.labels import attach
from jaxssm._data.padding import Padded
from jaxssm._estimation.fit import plan_fit
from jaxssm._estimation.fit_program import compiled_fit, fit_in_program, status_of_search, task_of
from jaxssm._estimation.fit_result import Fit, Model
from jaxssm._estimation.options import Request, needs_e_step, pathwise_request
from jaxssm._estimation.supports import support_status
from jaxssm._numerics.arrays import is_traced
from jaxssm._numerics.faults import FitWarning, warn
from jaxssm._numerics.plan import sweep

from .executor import Job, Options, Shortcut
from .progress import run_job

_PILOT_UNITS = 8
# One doubtful member of a padded batch has them all fitted again, so only a short job is padded.
_SHORT_SECONDS = 2.0
DOUBTS_OF_SHORTCUT = (StatusCode.LOST_PRECISION, StatusCode.STALLED, StatusCode.UNBOUNDED)


def fit_batch(
    model: Model,
    batch: AbstractData | Values,
    *,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    **fit_options: Any,
) -> Fit[Model]:
    """Fit a model separately to each of many data sets, in parallel.

    A member with bad values, or whose fit fails, gets its own status and leaves the others alone.
    On a CPU the work goes to every core, and on an accelerator it is batched with `vmap`.

    Args:
        model: the starting point of every fit.
        batch: a list of data sets, or a dict of `Series` or of columns; an array with a series in
            each row; a `Panel`, whose units become separate series; or data with one more leading
            axis, as `jax.vmap` makes.
        mesh: a `jax.sharding.Mesh` of any shape, to spread the members over its devices.
        chunk_size: the members that one core or device takes at a time. Lower it to save memory.
        progress: whether to show a bar. By default, on a long run in a terminal or a notebook.
        checkpoint: a file that holds the results so far, from which the same call resumes.
        **fit_options: those of `fit`.

    Returns:
        One `Fit`, in which every array has a leading axis of members. So `log_likelihood` has shape
        (members,), and `estimates` has shape (members, p).

    Examples:
        >>> flow = ssm.datasets.nile().y[:, 0]
        >>> ssm.fit_batch(ssm.LocalLevel(), [flow, 2 * flow]).model.noise_var.round().tolist()
        [15099.0, 60394.0]
    """
    model = checked_model(model)
    batch = as_batch(batch, model, lenient=holds_nothing(fit_options.get("fixed")))
    example = first_member(batch)
    start, request, given = plan_fits(model, example, lambda: batch, fit_options)
    count = member_count(batch)
    if is_under_trace():
        members = (jnp.arange(count), batch)
        return sweep(lambda x: compiled_fit(start, x[1], _of_member(request, x[0])), members)
    with (options := Options(mesh, chunk_size, progress, checkpoint)).planned():
        fits = _run_fits(start, batch, request, options, given)
    label_fits(fits, start, example, request, batch.labels.units)
    if not np.asarray(fits.converged).all():
        warn(f"Some fits did not converge: {fits.status.message}. See `status`.", FitWarning)
    return fits


def _run_fits(
    model: Model, batch: AbstractData, request: Request, options: Options, before_pilot: PyTree
) -> Fit[Model]:
    """Fit every member. A short job is padded, so that it shares its program with similar ones."""
    example, count = first_member(batch), member_count(batch)

    def run(form: Form) -> tuple[Fit, Status]:
        members = batch
        if isinstance(form.data, Padded):
            shape = (count, *form.data.y.shape[:-1])
            members = Padded.to_shape(time_series(batch), shape, checked=False)
        shortcut = shortcut_for(model, request, batch)
        sizes = (count, byte_count(form.data))
        job = Job(fit_member, (model, request), members, *sizes, shortcut, before_pilot)
        fits = as_requested(run_job(job, options), request, shortcut)
        return fits, status_of_search(fits, request)

    task = task_of(model, example, request)
    # A checkpoint recognises its data as they were given, and a user's check might refuse the gaps.
    pads = task.pads and options.checkpoint is None and has_own_hook(model, "_data_faults")
    task = task._replace(
        passes=count * task.passes, stands_in=False, pads=pads, longest=_SHORT_SECONDS
    )
    return in_shared_form(run, model, example, request.method, task)[0]


def plan_fits(
    model: Model, example: AbstractData, batch: Callable[[], AbstractData], options: dict[str, Any]
) -> tuple[Model, Request, PyTree]:
    """The starting model and the options for fits to data like `example`, with every size chosen.

    A method's sizes, such as those of a grid, must suit every member at parameters near its
    estimates. So if any are left to choose, a pilot fit to the pooled data comes first, and becomes
    the start. `batch` returns the members, and is called only in that case. The last result is then
    the model and the options as they were before, and is otherwise `None`.
    """
    model, request = plan_fit(model, example, **options)
    method = request.method
    if not is_under_trace() and (pathwise := pathwise_request(model, example, request)) is not None:
        holds = support_status(model, example, method, request.layout).ok
        return model, request if holds else pathwise, None
    if not (isinstance(method, AbstractAdaptive) and method.chooses_sizes()):
        return model, request, None
    if is_traced((model, example)):
        return model, dataclasses.replace(request, method=method.sized_for(model, example)), None
    everything = pooled(batch())
    few = jax.tree.map(lambda x: x[:_PILOT_UNITS], everything)
    pilot = dataclasses.replace(request, method=method.pilot(model, few), covariance="observed")
    rough = compiled_fit(model, few, dataclasses.replace(pilot, starts=None))
    start = rough.model if rough.converged else model
    sized = dataclasses.replace(request, method=method.sized_for(start, everything))
    return start, sized, (model, request)


def shortcut_for(model: AbstractModel, request: Request, data: AbstractData) -> Shortcut | None:
    """A quicker way to make these fits to `data`, or to data like them, if the method knows one."""
    if needs_e_step(request):
        return None
    needs_terms = request.covariance in ("outer", "sandwich")
    method = request.method._shortcut(model, data, request.layout.size, needs_terms)
    if method is None:
        return None
    quicker = (model, dataclasses.replace(request, method=method))
    return Shortcut(quicker, lambda fits: np.isin(fits.status.code, DOUBTS_OF_SHORTCUT))


def as_requested(fits: Fit[Model], request: Request, shortcut: Shortcut | None) -> Fit[Model]:
    """`fits`, which name the user's method even if they were made by a shortcut."""
    return fits if shortcut is None else dataclasses.replace(fits, method=request.method)


def fit_member(
    shared: tuple[Model, Request], index: Int[Array, ""], data: AbstractData
) -> Fit[Model]:
    """One fit, with random numbers of its own if its method needs any."""
    return fit_in_program(shared[0], data, _of_member(shared[1], index))


def _of_member(request: Request, index: Int[Array, ""]) -> Request:
    if not isinstance(request.method, AbstractMonteCarlo):
        return request
    return dataclasses.replace(request, method=request.method.reseeded(index))


def label_fits(
    fits: Fit, model: AbstractModel, example: AbstractData, request: Request, members: Any = None
) -> None:
    """Attach the names of the parameters, and raise if every member found the model invalid."""
    codes = np.asarray(fits.status.code)
    if (codes == codes[0]).all():
        raise_if_invalid(jax.tree.map(lambda x: np.asarray(x)[0], fits.status), model)
    names = request.layout.names(model._axis_names(example))
    attach(fits, example.labels.columns().replace(units=members, parameters=names))


def byte_count(tree: PyTree) -> int:
    """The bytes in the arrays of `tree`, and at least one."""
    return max(sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree) if eqx.is_array(x)), 1)
