"""Reading the arguments of `MultiState`: its states, and the matrices that run over them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxssm.extend import Visits, read_parameter, readable


class StateLabels(NamedTuple):
    """The value that stands for each state in `y`, and the name that results give it."""

    values: tuple[int, ...]
    names: tuple[str, ...]

    def position(self, label: Any, argument: str) -> int:
        """The position of a state, which the user gave by name or by value."""
        if str(label) in self.names:
            return self.names.index(str(label))
        if (number := _whole_number(label)) in self.values:
            return self.values.index(number)
        raise ValueError(f"`{argument}` has the state {label!r}, which is not among {self.names}.")

    def in_order(self, values: Any, argument: str, axes: int) -> Any:
        """An argument whose first `axes` run over the states, matched by any labels that it has."""
        array, names = read_parameter(values, argument)
        array, shape = readable(array)[0], (len(self.values),) * axes
        if array.shape[:axes] != shape or (argument != "coef" and array.ndim != axes):
            raise ValueError(f"`{argument}` has shape {array.shape}, but the states need {shape}.")
        for axis, labels in enumerate(_labels(values, names)[:axes]):
            if labels is not None:
                positions = [self.position(label, argument) for label in labels]
                if len(set(positions)) < len(positions):
                    raise ValueError(f"`{argument}` has a state twice among its labels.")
                array = array.take(np.argsort(positions), axis)
        return array


def _whole_number(label: Any) -> int | None:
    try:
        return int(float(label)) if float(label) == int(float(label)) else None
    except (TypeError, ValueError, OverflowError):
        return None


def _labels(values: Any, names: list[Any]) -> list[Any]:
    """The labels along each axis. Numbers count, unless they are pandas's own 0, 1, 2, ...."""
    if not hasattr(values, "iloc"):
        return names
    return [None if list(x) == list(range(len(x))) else list(x) for x in values.axes]


def read_states(states: Any, rates: Any) -> StateLabels:
    """The states as they were given, or else as the labels of a table of `rates`, or 0, 1, ...."""
    array, names = read_parameter(rates, "rates")
    if array.ndim != 2 or array.shape[0] != array.shape[1] or len(array) < 2:
        raise ValueError(
            f"`rates` must be a square matrix of two or more states, not {array.shape}."
        )
    if states is None:
        labels = next((x for x in _labels(rates, names) if x is not None), range(len(array)))
        numbered = all(_whole_number(x) is not None for x in labels)
        states = (
            list(map(_whole_number, labels))
            if numbered
            else {name: i for i, name in enumerate(labels)}
        )
    values = Visits.checked_states(states.values() if isinstance(states, Mapping) else states)
    return StateLabels(values, tuple(map(str, states if isinstance(states, Mapping) else values)))


def nonzero_entries(array: Any, argument: str) -> np.ndarray:
    """Which entries are not zero. They decide the parameters, so they cannot be traced."""
    array, xp = readable(array)
    if xp is not np:
        raise TypeError(
            f"The zeros of `{argument}` decide which parameters there are, so it cannot be traced. "
            "Build the model outside, and change its values with `eqx.tree_at`."
        )
    return array != 0


def nested(mask: np.ndarray) -> tuple:
    """An array as tuples, which can be hashed."""
    return tuple(map(nested, mask)) if mask.ndim > 1 else tuple(mask.tolist())


def read_misclassification(matrix: np.ndarray, exact: list[int]) -> np.ndarray:
    """The probabilities of the readings. The diagonal may have been given as zeros."""
    eye = np.eye(len(matrix), dtype=bool)
    errors = np.where(eye, 0, matrix)
    if errors[exact].any() or errors[:, exact].any():
        raise ValueError("A state in `exact` is never misread, so `misclassification` must say so.")
    rest = 1 - errors.sum(axis=1, keepdims=True)
    return np.where(eye & (matrix == 0), np.where(abs(rest) < 1e-6, 0, rest), matrix)
