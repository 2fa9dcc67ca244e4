"""Checking the model, the data and the method that a verb is given, before anything is compiled."""

import itertools
from typing import TypeVar

from jaxssm._data.alignment import check_key_order, check_rows, check_time_unit, in_columns_of
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values
from jaxssm._data.labels import attach, labels_of
from jaxssm._data.series import as_data
from jaxssm._numerics.arrays import is_traced
from jaxssm._numerics.faults import raise_first
from jaxssm._parameters.fields import parameter_faults, with_array_leaves
from jaxssm._parameters.layout import Fixed

from .capabilities import sized
from .method import AbstractMethod, check_model_type
from .model import AbstractModel

Model = TypeVar("Model", bound=AbstractModel)


def checked_model(model: Model) -> Model:
    """`model` with array leaves. It is checked again, since tree operations skip `__init__`."""
    if isinstance(model, type):
        raise TypeError(f"`model` is the class {model.__name__}; call it: {model.__name__}(...).")
    if not isinstance(model, AbstractModel):
        hint = "Pass `fit.model`." if hasattr(model, "model") else "It is the first argument."
        raise TypeError(f"`model` must be a jaxssm model, but is a {type(model).__name__}. {hint}")
    model = attach(with_array_leaves(model), labels_of(model))
    raise_first(parameter_faults(model))
    return model


def aligned_data(
    model: AbstractModel, data: AbstractData, *, lenient: bool = False
) -> AbstractData:
    """`data` with its columns in the model's order, once its labels are found to suit the model.

    With `lenient` the model is only the start of a fit, and names that do not match are passed
    over.
    """
    known = labels_of(model)
    check_key_order(data.labels, known, lenient=lenient)
    if not model._ignores_time(data):
        check_rows(data.labels)
        if not lenient:
            check_time_unit(data.labels, known, "the data that the model was fitted to")
    return in_columns_of(data, known, "the model", lenient=lenient)


def checked_data(
    model: AbstractModel, data: AbstractData | Values, *, lenient: bool = False, pack: bool = False
) -> AbstractData:
    """`data` as a data object in the model's order of columns, or an error if it does not suit.

    A verb whose result has no row for each step lets the model `pack` the data.
    """
    data = aligned_data(model, as_data(data), lenient=lenient)
    data = model._packed(data) if pack and not is_traced(data) else data
    raise_first(itertools.chain(data.faults(), model._data_faults(data)))
    return data


def checked_method(model: AbstractModel, method: AbstractMethod | None) -> AbstractMethod:
    """`method`, or the model's own choice."""
    method = model.default_method() if method is None else method
    if not isinstance(method, AbstractMethod):
        raise TypeError(f"`method` must be a method object such as Kalman(), but is {method!r}.")
    check_model_type(method, model)
    return method


def prepare(
    model: Model, data: AbstractData | Values, method: AbstractMethod | None, pack: bool = False
) -> tuple[Model, AbstractData, AbstractMethod]:
    """The arguments of a verb, with an error for anything that can be seen to be wrong."""
    model = checked_model(model)
    data = checked_data(model, data, pack=pack)
    return model, data, sized(checked_method(model, method), model, data)


def holds_nothing(fixed: Fixed) -> bool:
    """Whether this `fixed` argument leaves every parameter free."""
    return fixed is None or (isinstance(fixed, list | tuple | set | frozenset) and not fixed)
