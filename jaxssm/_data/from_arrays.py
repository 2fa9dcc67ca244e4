"""Reading arrays, wide tables and xarrays into aligned arrays, with their labels.

This serves the arguments of `Series` and `Panel`, and parameters that are given with names.
"""

import inspect
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxssm._numerics.arrays import is_traced, take
from jaxssm._numerics.faults import AccuracyWarning, warn

from .alignment import LabelledArray, RowNumbers, align, column_order
from .columns import Names, blank_cells, index_of, names_of, unpack_table
from .conversion import Values, as_float_array, depth
from .dates import are_years, as_stamps, holds_dates, index_times, is_time_axis, numbers_its_rows
from .labels import Labels
from .time_axis import known_dt, read_index, read_times

_NOUNS = {1: ("index",), 2: ("list of units", "list of times")}


def read_arguments(
    given: Mapping[str, Values], rank: int, numbers: RowNumbers = "lenient", series: Names = None
) -> tuple[dict[str, Any], Labels]:
    """Convert `y`, `inputs`, `state_inputs` and `times`, align their rows, and collect the labels.

    Args:
        given: any of those arguments, and `dt`.
        rank: 1 for a series, and 2 for a panel.
        numbers: as for `align`.
        series: the names of the observed series, if `y` is not given.
    """
    given = {name: values for name, values in given.items() if values is not None}
    dt, times = given.pop("dt", None), given.pop("times", None)
    dims = _ordered_dims(given["y"], rank) if _is_xarray(given.get("y")) else ()
    parts = {name: read_array(values, name, rank, numbers, dims) for name, values in given.items()}
    if "inputs" in parts:
        inputs, series = parts["inputs"], parts["y"].names if "y" in parts else series
        order = column_order(inputs.series, series, "inputs", "`y`, in the rows of each matrix")
        parts["inputs"] = inputs._replace(values=take(inputs.values, order, -2))
    names: dict[str, Any] = {name: part.names for name, part in parts.items()}
    clock = None
    if times is not None:
        values, clock = read_times(times)
        axes = _axes_of(times, np.ndim(values))
        parts["times"] = LabelledArray(values, ((None,) * rank + axes)[-rank:])
    arrays, (*units, index) = align(parts, _NOUNS[rank], numbers)
    if rank == 1 and "y" in arrays:
        arrays, index = _without_empty_rows(arrays, index)
    in_time = read_index(index, known_dt(dt)) if times is None else {"clock": clock}
    if index is None and clock is not None and clock.kind != "f" and np.ndim(arrays["times"]) == 1:
        index = as_stamps(times).values  # pyright: ignore[reportOptionalMemberAccess]
    unordered = tuple(name for name, values in given.items() if was_sorted_by_jax(values))
    labels = Labels(index, *units, **names, **in_time, sorted_by_jax=unordered)
    return arrays | {"dt": dt}, labels


def read_array(
    values: Values, name: str, rank: int, numbers: RowNumbers = "lenient", dims: Sequence[Any] = ()
) -> LabelledArray:
    """Convert one argument, and keep the labels of its `rank` leading axes and of its columns.

    If `y` is an xarray, `dims` are its axes, whose order the other xarrays follow.
    """
    if isinstance(values, LabelledArray):
        return values
    if _is_xarray(values):
        return _read_xarray(values, name, rank, dims)
    if not isinstance(values, Mapping):
        values = unpack_table(values)
        names = names_of(values) if rank == 1 else None
        return LabelledArray(as_float_array(values, name), _axes_of(values, rank), names)
    if rank == 2 and has_a_column_for_each_time(values):
        wide = read_array(values, name, 1)
        return LabelledArray(wide.values, (*wide.axes, np.array(list(values))))
    paths = {f"{name}[{key!r}]": column for key, column in values.items()}
    columns = {path: read_array(x, path, rank, dims=dims) for path, x in paths.items()}
    arrays, axes = align(columns, _NOUNS[rank], numbers)
    # An item that is itself a table has a column for each observed series.
    tables = {path: x.names for path, x in columns.items() if x.values.ndim > rank and x.names}
    series = next(iter(tables.values()), None)
    for path, found in tables.items():
        arrays[path] = take(arrays[path], column_order(found, series, name, "its first item"), -1)
    stacked = as_float_array(dict(zip(values, arrays.values(), strict=True)), name)
    return LabelledArray(stacked, tuple(axes), names_of(values), series)


def read_parameter(values: Values, name: str) -> tuple[Any, list[Names]]:
    """Convert an argument of a model's constructor, and find any labels that it has.

    Args:
        values: numbers in any usual form, a dict of columns, or a table.
        name: the argument's name, for an error.

    Returns:
        A float array, and a list with the names along each axis as text, or `None`. The list has
        one entry at least. Labels that only number the entries are no names.

    Examples:
        >>> values, names = ssm.extend.read_parameter({"price": 2, "income": 3}, "coef")
        >>> values.tolist(), names
        ([2.0, 3.0], [('price', 'income')])
    """
    if isinstance(values := unpack_table(values), Mapping):
        array, (rows,), columns, _ = read_array(values, name, 1)
        axes = [rows, columns][-array.ndim :]
    else:
        array = as_float_array(values, name)
        axes = list(getattr(values, "axes", ())) if index_of(values) is not None else []
    names = [None if x is None or numbers_its_rows(x) else tuple(map(str, x)) for x in axes]
    return array, [None] * (max(array.ndim, 1) - len(names)) + names


def has_a_column_for_each_time(values: Mapping[Any, Values]) -> bool:
    """Whether a dict is a wide table: its keys are times, and its columns run over the units."""
    # Keys such as wave1 and wave2 name the axis.
    stems = {str(key).rstrip("0123456789").rstrip("_ ") for key in values}
    keys = np.fromiter(values, object)
    if not values or not is_time_axis(keys, stems.pop() if len(stems) == 1 else None):
        return False
    first = next(iter(values.values()))
    return depth(first) == 1 and index_times(index_of(first)) is None


def _axes_of(values: Values, rank: int) -> tuple[Any, ...]:
    """The labels of the leading axes of a table. The columns of a panel's table are its times."""
    index = index_of(values)
    if rank != 2:
        return (index,)
    if index is not None:
        return index, getattr(values, "columns", None)
    names = names_of(values)
    return None, None if names is None else np.array(names)


def _is_xarray(values: Values) -> bool:
    return hasattr(values, "dims") and hasattr(values, "indexes") and hasattr(values, "ndim")


def _ordered_dims(values: Any, rank: int, like: Sequence[Any] = ()) -> list[Any]:
    """An xarray's axes in the order of `like`, or else with time in its place."""
    # `Dataset.to_dataarray` puts its variables first.
    dims = sorted(values.dims, key=lambda dim: dim == "variable" and values.ndim > rank)
    if like and set(like[:rank]) <= set(dims):
        return [dim for dim in like if dim in dims] + [dim for dim in dims if dim not in like]
    dated = [dim for dim in dims if holds_dates(values.indexes.get(dim))]
    timed = dated or [dim for dim in dims if is_time_axis(values.indexes.get(dim), dim)]
    if timed and len(dims) >= rank and dims[rank - 1] not in timed:
        dims.remove(timed[0])
        dims.insert(rank - 1, timed[0])
    return dims


def _read_xarray(values: Any, name: str, rank: int, like: Sequence[Any]) -> LabelledArray:
    dims = _ordered_dims(values, rank, like)
    axes = [values.indexes.get(dim) for dim in dims]
    later = [None if axis is None else tuple(map(str, axis)) for axis in axes[rank:]]
    *series, names = later or [names_of(values)]
    array = as_float_array(values.transpose(*dims).data, name)
    return LabelledArray(array, (*axes, None, None)[:rank], names, *series[:1])


def _without_empty_rows(arrays: dict[str, Any], index: Any) -> tuple[dict[str, Any], Any]:
    """Drop the rows that have neither a date nor a value, in which spreadsheets often end."""
    if getattr(index, "nlevels", 0) != 1 or not index.hasnans or is_traced(arrays):
        return arrays, index
    if any(np.shape(array)[:1] != index.shape for array in arrays.values()):
        return arrays, index
    unobserved = np.isnan(np.asarray(arrays["y"])).reshape(len(index), -1).all(axis=1)
    kept = np.flatnonzero(~(blank_cells(np.asarray(index)) & unobserved))
    if index_times(index[kept]) is None:
        return arrays, index
    return {name: take(array, kept, 0) for name, array in arrays.items()}, index[kept]


def refuse_time_in_rows(table: Values, name: str, rows: str) -> None:
    """Raise for a wide table that has its times where its units should be."""
    index, columns = index_of(table), getattr(table, "columns", None)
    if index is None:
        return
    message = f"`{name}` has dates in its rows, but {rows} belong there: use {name}.T."
    stamps = index_times(index) if columns is not None and as_stamps(columns) is None else None
    if holds_dates(index) or (stamps is not None and not stamps.guessed):
        raise ValueError(message)
    if stamps is not None and are_years(stamps.values):
        warn(f"If its index holds years, {message}", AccuracyWarning)


def was_sorted_by_jax(values: Values) -> bool:
    """Whether this dict is, or was made from, an argument of a function that JAX is tracing.

    JAX rebuilds such a dict with its keys sorted, and leaves no mark on it. A dict that the
    function wrote out for itself keeps its order, and must not be refused. So the only way to
    tell them apart is to look at the arguments of the calls that are under way.
    """
    if type(values) is not dict or len(values) < 2 or not all(map(is_traced, values.values())):
        return False
    if list(map(str, values)) != sorted(map(str, values)):
        return False
    return any(values.keys() == other.keys() for other in _dicts_passed_by_jax())


def _dicts_passed_by_jax() -> Iterator[dict]:
    """The dicts among the arguments of every function on the stack that JAX or equinox called."""

    def transforms(frame: Any) -> bool:
        module = frame.f_globals.get("__name__", "")
        # equinox also calls the constructor and the methods of every module, with no tracing.
        return module.startswith(("jax.", "equinox.")) and "module" not in module

    def dicts_in(tree: Any) -> Iterator[dict]:
        for node in jax.tree.leaves(tree, is_leaf=lambda node: type(node) is dict):
            if type(node) is dict:
                yield node
                yield from dicts_in(list(node.values()))

    frame = sys._getframe()
    while frame.f_back is not None:
        if transforms(frame.f_back) and not transforms(frame):
            names, varargs, keywords, local = inspect.getargvalues(frame)
            yield from dicts_in([local.get(name) for name in (*names, varargs or "")])
            yield from dicts_in(list(local.get(keywords or "", {}).values()))
        frame = frame.f_back
