"""`Labels`: the user's names and dates, which an object carries outside its pytree structure."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx

from .calendars import Clock

ROLES = ("y", "inputs", "state_inputs", "states")
"""The fields of `Labels` that name columns, which are matched between a model and its data."""

_NEW = {"added_in": 2}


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
        clock: how the steps lie in the user's time, if the labels say.
        keys: the names of the unit column and the time column of a long table.
        misordered: why the rows are not in the order of time, if their labels show that.
        caution: why they may not be consecutive steps, if their labels show that.
        sorted_by_jax: the arguments that came as a dict through `jit` or the like, which sorts it.
    """

    index: Any = None
    units: Any = None
    y: tuple[str, ...] | None = None
    inputs: tuple[str, ...] | None = None
    state_inputs: tuple[str, ...] | None = None
    states: tuple[Any, ...] | None = None
    parameters: tuple[str, ...] | None = None
    clock: Clock | None = dataclasses.field(default=None, metadata=_NEW)
    keys: tuple[Any, Any] = dataclasses.field(default=(None, None), metadata=_NEW)
    misordered: str | None = dataclasses.field(default=None, metadata=_NEW)
    caution: str | None = dataclasses.field(default=None, metadata=_NEW)
    sorted_by_jax: tuple[str, ...] = dataclasses.field(default=(), metadata=_NEW)

    def replace(self, **changes: Any) -> "Labels":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def columns(self) -> "Labels":
        """What a model remembers of its data: the names of the columns, and the unit of time."""
        return Labels(clock=self.clock, **{role: getattr(self, role) for role in ROLES})


NO_LABELS = Labels()


class AbstractLabelCarrier(eqx.Module):
    """A pytree that can carry labels which are not among its fields.

    Flattening drops them. So they never cause a compilation, and a compiled function can never
    hand back the labels of an earlier call. They live in a slot, because equinox makes the size
    of an object's `__dict__` part of its tree structure.
    """

    __slots__ = ("_labels",)

    def __setstate__(self, state: Any) -> None:
        """Let `copy` and `pickle` fill the slot of an object that is frozen."""
        fields, slots = state if isinstance(state, tuple) else (state, {})
        for name, value in ((fields or {}) | slots).items():
            # The first release pickled the labels among the fields.
            object.__setattr__(self, "_labels" if isinstance(value, Labels) else name, value)

    def _labelled(self, labels: Labels) -> None:
        """A hook that `attach` calls, so that an object can hand its new labels to its parts."""


class AbstractLabelled(AbstractLabelCarrier):
    """Data or a result, whose labels are public as `labels`.

    A model does not derive from this class, because one of its parameters may be called `labels`.
    """

    @property
    def labels(self) -> Labels:
        """The user's `index`, `units` and names of columns, until a tree operation drops them."""
        return labels_of(self)


Carrier = TypeVar("Carrier", bound=AbstractLabelCarrier)


def labels_of(carrier: object) -> Labels:
    """The labels of a model, a data set or a result. A traced one has none.

    Args:
        carrier: the object.

    Returns:
        Its labels. Their `y`, `inputs` and `state_inputs` are names of columns, or `None`.

    Examples:
        >>> ssm.extend.labels_of(ssm.datasets.nile()).y
        ('flow',)
    """
    return getattr(carrier, "_labels", NO_LABELS)


def attach(target: Carrier, labels: Labels) -> Carrier:
    """Put `labels` on `target` in place, and return it. Nobody else may hold `target` yet."""
    object.__setattr__(target, "_labels", labels)
    target._labelled(labels)
    return target


def relabel(target: Carrier, **changes: Any) -> Carrier:
    """Change some labels in place, as a constructor does for values that were given by name.

    The verbs match the columns of any data with the names that a model has.

    Args:
        target: a model, or another object with labels, which nobody else holds yet.
        **changes: the new labels, such as `y`, `inputs` or `state_inputs`.

    Returns:
        `target`.

    Examples:
        >>> model = ssm.extend.relabel(ssm.LocalLevel(), y=("flow",))
        >>> ssm.extend.labels_of(model).y
        ('flow',)
    """
    return attach(target, labels_of(target).replace(**changes))
