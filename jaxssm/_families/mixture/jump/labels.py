"""Reading the names of the states from tables of weights and rates."""

from typing import Any

import numpy as np

from jaxssm._data.alignment import match
from jaxssm._data.columns import index_of
from jaxssm._data.conversion import Values, as_float_array
from jaxssm._data.dates import numbers_its_rows
from jaxssm._numerics.arrays import take


def by_state(weights: Values, rates: Values) -> tuple[Any, Any, tuple[Any, ...] | None]:
    """The weights and the rates as arrays in one order of states, and any names of the states."""
    regimes = list(rates) if isinstance(rates, list | tuple) else [rates]
    tables = [x for x in (*regimes, weights) if index_of(x) is not None and x.ndim == 2]
    named = [x for x in tables if not numbers_its_rows(x.index)]
    states = tuple(named[0].index.tolist()) if named else None

    def in_order(values: Values, name: str, axes: int) -> Values:
        if not any(values is x for x in named):
            return values
        array = as_float_array(values, name)
        problem = f"The labels of `{name}` are not the states {list(states or ())}"
        for axis, labels in enumerate(values.axes[:axes]):
            if not numbers_its_rows(labels):
                order = match(labels.tolist(), states, problem, "Name them alike.")
                array = take(array, order, axis)
        return np.asarray(array)

    regimes = [in_order(x, "rates", 2) for x in regimes]
    rates = as_float_array(regimes if isinstance(rates, list | tuple) else regimes[0], "rates")
    return as_float_array(in_order(weights, "weights", 1), "weights"), rates, states
