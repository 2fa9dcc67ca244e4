"""Evaluating a likelihood in compiled code, and reporting its status afterwards."""

import dataclasses
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Scalar

from jaxssm._compilation.program import program, traced_once
from jaxssm._data.base import AbstractData
from jaxssm._data.labels import Labels
from jaxssm._data.padding import Padded
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import Tree, cast, common_dtype, is_traced
from jaxssm._numerics.faults import AccuracyWarning, any_fault, warn
from jaxssm._numerics.platform import in_one_kernel, on_mesh_of, replicated
from jaxssm._parameters.fields import parameter_faults

from .arguments import Model
from .method import AbstractMethod, Evaluation
from .method_results import checked_result
from .model import AbstractModel
from .shared_programs import Form, Task, in_shared_form
from .states import States
from .status import Status, StatusCode, explain, first_failure, status_if
from .status_codes import Severity, meaning_of


def in_one_dtype(
    model: Model, data: AbstractData, method: AbstractMethod
) -> tuple[Model, AbstractData, AbstractMethod]:
    """The arguments in the widest float type of the model and the data, and sharded alike."""
    return loops.alike(replicated(cast((model, data, method), common_dtype((model, data)))))


def argument_status(model: AbstractModel, data: AbstractData | None) -> Status:
    """The checks of `prepare` as a status, since traced values cannot raise an error."""

    def code(arguments: tuple[AbstractModel, AbstractData | None]) -> Int[Array, ""]:
        model, data = arguments
        checked = isinstance(data, Padded) and data.checked
        faults = (
            ()
            if data is None or checked
            else itertools.chain(data.faults(), model._data_faults(data))
        )
        return first_failure(
            status_if(any_fault(faults), StatusCode.INVALID_DATA),
            status_if(any_fault(parameter_faults(model)), StatusCode.INVALID_PARAMETERS),
        ).code

    return Status(in_one_kernel(code, (model, data)), jnp.int32(-1), jnp.int32(-1))


def impossible_unless(status: Status, log_likelihood: Scalar) -> Scalar:
    """-inf if the status is bad or the value is NaN."""
    return jnp.where(status.ok & ~jnp.isnan(log_likelihood), log_likelihood, -jnp.inf)


def nan_unless(status: Status, tree: Tree) -> Tree:
    """`tree` with NaN in every float array if the status is bad."""
    return jax.tree.map(
        lambda x: jnp.where(status.ok, x, jnp.nan) if eqx.is_inexact_array(x) else x, tree
    )


def guarded(states: States, model: AbstractModel, data: AbstractData) -> States:
    """`states`, made NaN if traced arguments turn out to be invalid."""
    arguments = argument_status(model, data)
    return dataclasses.replace(
        nan_unless(arguments, states),
        log_likelihood=impossible_unless(arguments, states.log_likelihood),
        status=first_failure(arguments, states.status),
    )


def usable(
    model: AbstractModel, data: AbstractData, found: Evaluation
) -> tuple[Bool[Array, ""], Status]:
    """Whether a result that comes with the likelihood `found` means anything, and its status."""
    arguments = argument_status(model, data)
    possible = jnp.isfinite(impossible_unless(arguments, found.log_likelihood))
    return possible, first_failure(arguments, found.status)


@traced_once
def cached_evaluation(
    model: AbstractModel, data: AbstractData, method: AbstractMethod
) -> Evaluation:
    """`method.evaluate`, traced once however many times one program calls it."""
    return checked_result(method, method.evaluate(model, data), Evaluation)


@traced_once
def cached_log_likelihood(
    model: AbstractModel, data: AbstractData, method: AbstractMethod
) -> Scalar:
    """The value of `cached_evaluation` alone, which is what derivatives are taken of."""
    method = method._for_derivatives()
    return loops.pruned(lambda: cached_evaluation(model, data, method).log_likelihood)


def evaluate(model: AbstractModel, data: AbstractData, method: AbstractMethod) -> Evaluation:
    """The method's log-likelihood, or -inf for invalid arguments."""
    arguments = argument_status(model, data)
    result = cached_evaluation(model, data, method)
    return result._replace(
        log_likelihood=impossible_unless(arguments, result.log_likelihood),
        status=first_failure(arguments, result.status),
    )


@program("a likelihood")
def _evaluation(
    model: AbstractModel, data: AbstractData, method: AbstractMethod, terms: bool
) -> Evaluation:
    with on_mesh_of((model, data)):
        result = evaluate(*in_one_dtype(model, data, method))
    return result if terms else result._replace(terms=None)


def compiled_evaluation(
    model: AbstractModel, data: AbstractData, method: AbstractMethod, *, terms: bool = False
) -> Evaluation:
    """`evaluate` as one program, for arguments that have been prepared."""
    if terms:
        return _evaluation(model, data, method, True)

    def run(form: Form) -> tuple[Evaluation, Status]:
        result = _evaluation(*form[:3], False, effort=form.effort)
        return result, result.status

    # A likelihood is often called in a loop, so it counts as several passes.
    return in_shared_form(run, model, data, method, Task(("evaluate",), 50, stands_in=True))[0]


def raise_if_invalid(status: Status, model: AbstractModel) -> None:
    """Raise for a mistake in the model that only compiled code could see."""
    code = int(status.code)
    if code == StatusCode.INVALID_PARAMETERS:
        model._diagnose()
    if meaning_of(code).severity == Severity.MISTAKE:
        raise ValueError(explain(status, Labels()))


def report(status: Status, model: AbstractModel, labels: Labels) -> None:
    """Outside a trace, turn a bad status into an error or a warning."""
    if not is_traced(status) and int(status.code) != StatusCode.OK:
        raise_if_invalid(status, model)
        warn(explain(status, labels), AccuracyWarning)
