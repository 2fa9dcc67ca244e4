"""The user's names and dates, which travel beside a pytree and never inside it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """What the user calls each axis; `None` where they gave no names.

    Attributes:
        index: one label for each time step.
        units: one label for each unit of a panel.
        y: the names of the observed series.
        inputs: the names of the inputs.
        state_inputs: the names of the state inputs.
        states: one label for each state of a jump process, or each column of a result.
        parameters: for a fit, the names of its parameters, in terms of the above.
    """

    index: Any = None
    units: Any = None
    y: tuple[str, ...] | None = None
    inputs: tuple[str, ...] | None = None
    state_inputs: tuple[str, ...] | None = None
    states: tuple[Any, ...] | None = None
    parameters: tuple[str, ...] | None = None


class AbstractLabelled(eqx.Module):
    """A pytree with labels that are not among its fields.

    Flattening drops them. So they never cause a compilation, and a compiled function can never
    hand back the labels of an earlier call.
    """

    labels: ClassVar[Labels] = Labels()


Labelled = TypeVar("Labelled", bound=AbstractLabelled)


def attach(target: Labelled, labels: Labels) -> Labelled:
    """Put `labels` on an object that has just been made."""
    object.__setattr__(target, "labels", labels)
    return target


def index_of(values: object) -> Any:
    """The index of a pandas object, or `None`."""
    return getattr(values, "index", None) if hasattr(values, "iloc") else None


def names_of(values: Any) -> tuple[str, ...] | None:
    """The column names of a table or mapping, or the name of a single column."""
    if isinstance(values, Mapping):
        return tuple(map(str, values))
    if hasattr(values, "columns"):
        return tuple(map(str, values.columns))
    name = getattr(values, "name", None) if np.iterable(values) else None
    return None if name in (None, "") else (str(name),)
