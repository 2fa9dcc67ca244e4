"""What a study and a bootstrap share: draw many data sets, estimate from each, and collect."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree, Scalar

from jaxssm._compilation.program import program
from jaxssm._core.draws import compiled_simulation, simulate
from jaxssm._core.model import AbstractModel
from jaxssm._core.states import normal_quantile
from jaxssm._data.base import AbstractData
from jaxssm._data.labels import Labels, attach
from jaxssm._estimation.fit_result import Fit
from jaxssm._estimation.optimize.profile_search import Limit
from jaxssm._estimation.optimize.relabelling import can_relabel, in_stated_order
from jaxssm._inference.likelihood_ratio import check_exact, check_unpenalised
from jaxssm._inference.profile import profile_limits, sides_of
from jaxssm._numerics.arrays import is_traced
from jaxssm._numerics.faults import check_count
from jaxssm._parameters.layout import entry_name

from .executor import Job, Options, Shortcut
from .fit_batch import (
    DOUBTS_OF_SHORTCUT,
    as_requested,
    byte_count,
    fit_member,
    label_fits,
    plan_fits,
    shortcut_for,
)
from .progress import run_job
from .study_result import Profiles, Study

# Sizes are chosen from this many replicates, however many are asked for.
_PILOT_REPLICATES = 64


class _Source(NamedTuple):
    """Where the data of each replicate come from. Checkpoints hash this name and these fields.

    Attributes:
        model: the model to simulate, or `None` to resample the units of `design`.
        key: the random key, into which the index of each replicate is folded.
        design: a number of steps, or a data set.
        offset: what is added to each simulated `y`, if anything.
    """

    model: AbstractModel | None
    key: PRNGKeyArray
    design: Any
    offset: Array | None

    def draw(self, index: Int[Array, ""]) -> AbstractData:
        key = jax.random.fold_in(self.key, index)
        if self.model is None:
            return self.design.resampled(key)
        data = compiled_simulation(self.model, key, self.design).data
        if self.offset is None:
            return data
        return eqx.tree_at(lambda data: data.y, data, replace_fn=lambda y: y + self.offset)


def simulation_source(
    model: AbstractModel, key: PRNGKeyArray, design: Any, offset: Array | None = None
) -> _Source:
    """Replicates that are simulated from `model` like `design`, with `offset` added to `y`."""
    return _Source(model, key, design, offset)


def resampling_source(data: AbstractData, key: PRNGKeyArray) -> _Source:
    """Replicates that are drawn from the units of `data`, with replacement."""
    return _Source(None, key, data, None)


def _replicate(shared: tuple[_Source, Any], index: Int[Array, ""], _: None) -> PyTree:
    source, estimator = shared
    data = source.draw(index)
    return estimator(data) if callable(estimator) else fit_member(estimator, index, data)


def _profiled_replicate(
    shared: tuple[_Source, Any, Scalar], index: Int[Array, ""], _: None
) -> tuple[Fit, Limit]:
    source, (model, request), z = shared
    data = source.draw(index)
    fit = fit_member((model, request), index, data)
    sides = sides_of(fit, jnp.full(request.layout.size, fit.converged))
    return fit, profile_limits(fit.model, data, request.method, request.layout, None, sides, z)


@program("a simulation")
def _pilot(source: _Source) -> AbstractData:
    return jax.vmap(source.draw)(jnp.arange(_PILOT_REPLICATES))


def run_replicates(
    source: _Source,
    count: int,
    estimator: Any,
    truth: PyTree,
    model: AbstractModel,
    how: Options,
    profile_level: float | None = None,
) -> Study:
    """Draw `count` data sets from `source`, and estimate from each.

    Args:
        source: from `simulation_source` or `resampling_source`.
        count: the number of replicates.
        estimator: the user's function of one data set, or a starting model and options for `fit`.
        truth: the true values, or `None` to take them from `model` by name.
        model: the true model.
        how: how to run the job.
        profile_level: the level of the profile intervals to find for each fit, if any.
    """
    if is_traced(source):
        raise TypeError("A study compiles itself and runs in chunks. Call it outside `jit`.")
    count, example = check_count("replicates", count), source.design
    if source.model is not None:
        example = simulate(source.model, source.key, source.design).data
    job = Job(_replicate, (source, estimator), None, count, byte_count(example))
    with how.planned():
        if callable(estimator):
            return _as_study(run_job(job, how), truth, model)
        fits, profiles = _fits(job, example, how, profile_level)
    return _as_study(fits, truth, model, profiles)


def _fits(
    job: Job, example: AbstractData, how: Options, profile_level: float | None
) -> tuple[Fit, Profiles | None]:
    """Run a job whose estimator is a starting model and options for `fit`."""
    source, (model, options) = job.shared
    z = () if profile_level is None else (np.asarray(normal_quantile(profile_level)),)
    start, request, given = plan_fits(model, example, lambda: _pilot(source), options)
    shortcut = shortcut_for(start, request, example)
    shortcut = shortcut and shortcut._replace(shared=(source, shortcut.shared, *z))
    given = given and (source, given, *z)
    job = job._replace(shared=(source, (start, request), *z), shortcut=shortcut, before_pilot=given)
    if profile_level is None:
        fits, profiles = run_job(job, how), None
    else:
        check_exact(request.method)
        check_unpenalised(request.log_prior)
        shortcut = shortcut and Shortcut(shortcut.shared, _shortcut_failed)
        fits, found = run_job(job._replace(member=_profiled_replicate, shortcut=shortcut), how)
        doubtful = jax.device_put(np.logical_or(found.doubtful, found.beaten).any(axis=-1))
        profiles = Profiles(found.value, doubtful, float(profile_level))
    fits = as_requested(fits, request, shortcut)
    label_fits(fits, start, example, request)
    return fits, profiles


def _shortcut_failed(results: tuple[Fit, Limit]) -> Bool[np.ndarray, " rows"]:
    in_fit, in_limits = (np.isin(x.status.code, DOUBTS_OF_SHORTCUT) for x in results)
    return in_fit | in_limits.any(axis=(1, 2))


def _as_study(
    results: PyTree, truth: PyTree, model: AbstractModel, profiles: Profiles | None = None
) -> Study:
    """Split the stacked results into estimates and standard errors, and add the true values."""
    fits, estimates, stderr = None, results, None
    if isinstance(results, Fit):
        fits, estimates, stderr = results, results.model, results.stderr
    elif isinstance(results, Mapping) and set(results) == {"estimate", "stderr"}:
        estimates, stderr = results["estimate"], results["stderr"]
    first = jax.tree.map(lambda x: np.asarray(x)[0] if eqx.is_array(x) else x, estimates)
    if fits is not None:
        rows = [(b.position, int(i)) for b in fits._layout().blocks for i in b.index]
        names, usable = fits.names, np.asarray(fits.converged)
    else:
        leaves = [(position, path or "estimate", x) for position, path, x in _float_arrays(first)]
        if not leaves:
            raise TypeError("`estimator` must return a Fit or floating-point estimates.")
        rows = [(position, i) for position, _, x in leaves for i in range(x.size)]
        names = tuple(entry_name(path, i, {}) for _, path, x in leaves for i in np.ndindex(x.shape))
        finite = [np.isfinite(x).reshape(len(x), -1) for _, _, x in _float_arrays(estimates)]
        usable = np.hstack(finite).all(axis=1)
    if fits is not None and can_relabel(model) and _is_like(first, model):
        # The fits have their states in order, which the truth need not have.
        model = _in_order(model, fits._layout())
    known = _truth_by_name(first, model) if truth is None else _checked_truth(first, truth)
    result = Study(fits, estimates, stderr, known, jnp.asarray(usable), tuple(rows), profiles)
    return attach(result, Labels(parameters=names))


_in_order = program("an order of states")(in_stated_order)


def _is_like(first: PyTree, second: PyTree) -> bool:
    shapes = [[np.shape(x) for x in jax.tree.leaves(tree)] for tree in (first, second)]
    return type(first) is type(second) and shapes[0] == shapes[1]


def _float_arrays(tree: PyTree) -> list[tuple[int, str, Any]]:
    """The position, path and value of each float leaf. The key of a dict counts as a field."""
    return [
        (position, jax.tree_util.keystr(keys, simple=True, separator="."), leaf)
        for position, (keys, leaf) in enumerate(jax.tree.leaves_with_path(tree))
        if eqx.is_inexact_array(leaf)
    ]


def _truth_by_name(like: PyTree, model: AbstractModel) -> PyTree:
    """A tree like `like`, with the values in `model` of the same name and shape, or else NaN."""
    known, estimated = {path: x for _, path, x in _float_arrays(model)}, _float_arrays(like)
    # A `Regression` and its base name one parameter differently. But a model may have both names.
    unclaimed = known.keys() - {path for _, path, _ in estimated}
    aliases = {model._alias(path): known[path] for path in unclaimed}
    leaves, structure = jax.tree.flatten(like)
    for position, path, leaf in estimated:
        alias = like._alias(path) if isinstance(like, AbstractModel) else model._alias(path)
        value = known.get(path, aliases.get(alias))
        same = value is not None and value.shape == leaf.shape
        leaves[position] = jnp.asarray(value if same else np.full_like(leaf, np.nan))
    return jax.tree.unflatten(structure, leaves)


def _checked_truth(like: PyTree, truth: PyTree) -> PyTree:
    """The user's `truth`, broadcast to the shapes and types of the estimates in `like`."""

    def convert(leaf: Any, value: Any) -> Any:
        is_float = eqx.is_inexact_array(leaf)
        return jnp.asarray(np.broadcast_to(value, leaf.shape), leaf.dtype) if is_float else leaf

    try:
        return jax.tree.map(convert, like, truth)
    except ValueError as error:
        raise ValueError(f"`truth` must be a tree like the estimates. {error}") from None
