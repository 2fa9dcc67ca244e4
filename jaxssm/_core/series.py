"""`Series` and `Panel`, built from whatever form the user holds their data in."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Values, is_traced
from .data import AbstractData, AbstractTimeSeries
from .dates import holds_dates
from .frames import Columns, read_long_table
from .labels import Labels, attach, index_of, names_of


class Series(AbstractTimeSeries):
    """One observed time series. NaN marks a missing value, entry by entry.

    Every verb takes a bare array, list or pandas object in place of `Series(y)`.

    Args:
        y: shape (T,) or (T, q). A pandas object or a dict of columns lends its names.
        inputs: regressors of the observation equation: (T,), (T, k) or (T, q, k).
        state_inputs: regressors of the transition into each step: (T,), (T, m) or (T, d, m).
            Entry 0 is not used.
        times: increasing observation times, shape (T,).
        dt: the spacing of evenly spaced observations; 1 if neither it nor `times` is given.

    >>> ssm.Series([1.0, None, 3.0], inputs={"price": [2, 3, 5]})
    Series(y=[[1], [nan], [3]], inputs=[[2], [3], [5]])
    """

    axes: ClassVar[tuple[str, ...]] = ("step",)

    def __init__(
        self,
        y: Values,
        *,
        inputs: Values = None,
        state_inputs: Values = None,
        times: Values = None,
        dt: Values = None,
    ) -> None:
        columns = {"y": y, "inputs": inputs, "state_inputs": state_inputs}
        names = {name: names_of(values) for name, values in columns.items()}
        labels = Labels(index=_common_index(columns | {"times": times}), **names)
        self._store(columns | {"times": times, "dt": dt}, labels)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        y: Columns,
        time: str | None = None,
        inputs: Columns | None = None,
        state_inputs: Columns | None = None,
    ) -> Self:
        """Take named columns from a data frame or a dict of columns.

        With `time`, rows may come in any order, and absent periods become gaps.
        """
        table = read_long_table(frame, None, time, y, inputs, state_inputs)
        columns = {name: _first_unit(values) for name, values in table.columns.items()}
        series = cls(columns.pop("y"), times=table.times, **columns)
        return attach(series, table.labels)

    @classmethod
    def padded(cls, members: Sequence["Series"]) -> Sequence["Series"]:
        if len({member.steps for member in members}) == 1:
            return members
        arrays, _ = _stack(members)
        rows = [
            {k: None if x is None else x[i] for k, x in arrays.items()} for i in range(len(members))
        ]
        return [cls(**row, dt=member.dt) for row, member in zip(rows, members, strict=True)]


def _first_unit(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: values[0] for name, values in columns.items()}


def _common_index(arguments: Mapping[str, Values]) -> Any:
    """The pandas index that the arguments share. Rows are never realigned or reordered."""
    index: Any = None
    for name, values in arguments.items():
        for column in values.values() if isinstance(values, Mapping) else [values]:
            other = index_of(column)
            if other is None:
                continue
            if index is not None and len(other) == len(index) and not other.equals(index):
                raise ValueError(
                    f"The index of `{name}` differs from that of the other columns, so their rows "
                    "may not match. Align them, or pass plain arrays."
                )
            index = other if index is None else index
    if holds_dates(index) and not (index.is_monotonic_increasing and index.is_unique):
        raise ValueError("The dates in the index of `y` repeat or go back. Sort the rows by date.")
    return index


class Panel(AbstractTimeSeries):
    """Independent units that share one model's parameters.

    Each argument is that of `Series` with a leading unit axis, or a list with one item for each
    unit; shorter units are padded with gaps at the end. `times` may also be one (T,) array for
    all units, and `y` a list of `Series`.

    >>> ssm.Panel([[1, 2, 3], [1, 2]]).y.shape
    (2, 3, 1)
    """

    axes: ClassVar[tuple[str, ...]] = ("unit", "step")

    def __init__(
        self,
        y: Values,
        *,
        inputs: Values = None,
        state_inputs: Values = None,
        times: Values = None,
        dt: Values = None,
    ) -> None:
        given = {"y": y, "inputs": inputs, "state_inputs": state_inputs, "times": times}
        if _is_list_of_units(y):
            shared_times = times is not None and not np.iterable(next(iter(times), None))
            units = _split_units(given | ({"times": None} if shared_times else {}))
            stacked, labels = _stack(units)
            given = stacked | ({"times": times} if shared_times else {})
            dt = _common_dt(units) if dt is None else dt
        else:
            if holds_dates(index_of(y)):
                raise ValueError("`y` has dates in its rows, but a Panel has units there: use y.T.")
            names = {k: names_of(v) for k, v in given.items() if isinstance(v, Mapping)}
            labels = Labels(getattr(y, "columns", None), index_of(y), **names)
        self._store(given | {"dt": dt}, labels)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        unit: str,
        time: str,
        y: Columns,
        inputs: Columns | None = None,
        state_inputs: Columns | None = None,
    ) -> Self:
        """Build a panel from a long table, in any row order, balanced or not.

        Units are sorted. If the times lie on an even grid, all units share that grid and absent
        rows become gaps; otherwise each unit keeps its own times.

        >>> table = {"firm": ["b", "a", "a"], "year": [2001, 2001, 2000], "sales": [3, 2, 1]}
        >>> panel = ssm.Panel.from_frame(table, unit="firm", time="year", y="sales")
        >>> panel.y[..., 0].tolist()
        [[1.0, 2.0], [nan, 3.0]]
        """
        table = read_long_table(frame, unit, time, y, inputs, state_inputs)
        columns = dict(table.columns)
        return attach(cls(columns.pop("y"), times=table.times, **columns), table.labels)

    def as_batch(self) -> AbstractData:
        """A batch of panels as it is; the units of one panel as a batch of separate series."""
        if self.y.ndim != 3:
            return super().as_batch()
        count, steps = self.y.shape[:2]
        times = None if self.times is None else jnp.broadcast_to(self.times, (count, steps))
        dt = None if self.dt is None else jnp.broadcast_to(self.dt, (count,))
        fields = {
            "inputs": self.inputs,
            "state_inputs": self.state_inputs,
            "times": times,
            "dt": dt,
        }
        return attach(jax.vmap(lambda y, rest: Series(y, **rest))(self.y, fields), self.labels)


def _is_list_of_units(values: Values) -> bool:
    if not isinstance(values, list | tuple) or len(values) == 0:
        return False
    return isinstance(values[0], Series) or np.iterable(values[0])


def _split_units(given: Mapping[str, Values]) -> list[Series]:
    """One `Series` for each unit of arguments that are given unit by unit."""
    count = len(given["y"])
    given = {name: values for name, values in given.items() if values is not None}
    if isinstance(given["y"][0], Series):
        if len(given) > 1 or not all(isinstance(unit, Series) for unit in given["y"]):
            raise ValueError("In a list of Series, every unit is a Series with its own inputs.")
        return list(given["y"])

    def by_unit(name: str, values: Values) -> Sequence[Values]:
        if isinstance(values, Mapping):
            columns = [by_unit(name, column) for column in values.values()]
            return [dict(zip(values, row, strict=True)) for row in zip(*columns, strict=True)]
        if len(values) != count:
            raise ValueError(f"`{name}` has {len(values)} units, but `y` has {count}.")
        return values if index_of(values) is None else values.to_numpy()

    given = {name: by_unit(name, values) for name, values in given.items()}
    units = []
    for i in range(count):
        try:
            units.append(Series(**{name: values[i] for name, values in given.items()}))
        except (TypeError, ValueError) as error:
            raise type(error)(f"In unit {i}: {error}") from None
    return units


def _stack(units: Sequence[Series]) -> tuple[dict[str, Values], Labels]:
    """Pad units to one length, and stack them."""
    longest = max(units, key=lambda unit: unit.steps)
    xp = jnp if is_traced(units) else np
    stacked, names = {}, {}
    for name, fill in (("y", np.nan), ("inputs", 0.0), ("state_inputs", 0.0), ("times", 0.0)):
        arrays = [getattr(unit, name) for unit in units]
        if len({None if array is None else array.shape[1:] for array in arrays}) > 1:
            raise ValueError(f"`{name}` must be given for every unit, with the same columns.")
        if arrays[0] is None:
            stacked[name] = None
        elif name == "times":
            stacked[name] = xp.stack([_continued(times, longest.times) for times in arrays])
        else:
            widths = [(0, 0)] * (arrays[0].ndim - 1)
            stacked[name] = xp.stack(
                [
                    xp.pad(x, [(0, longest.steps - len(x)), *widths], constant_values=fill)
                    for x in arrays
                ]
            )
            names[name] = _common_names(units, name)
    index = longest.labels.index
    aligned = index is not None and all(
        np.array_equal(index[: unit.steps], unit.labels.index) for unit in units
    )
    return stacked, Labels(index=index if aligned else None, **names)


def _continued(times: Any, longest: Any) -> Any:
    """Extend a short unit's times at its last spacing, so that even times stay even."""
    xp = jnp if is_traced((times, longest)) else np
    times, longest = xp.asarray(times), xp.asarray(longest)
    if len(times) == len(longest):
        return times
    spacing = xp.diff(times if len(times) > 1 else longest)[-1]
    extra = xp.arange(1, len(longest) - len(times) + 1, dtype=times.dtype)
    return xp.concatenate([times, times[-1] + spacing * extra])


def _common_names(units: Sequence[Series], name: str) -> tuple[str, ...] | None:
    found = {getattr(unit.labels, name) for unit in units} - {None}
    if len(found) > 1 and getattr(units[0], name).shape[-1] > 1:
        raise ValueError(f"The columns of `{name}` differ between units: {sorted(found)}.")
    return found.pop() if len(found) == 1 else None


def _common_dt(units: Sequence[Series]) -> Values:
    if not is_traced([unit.dt for unit in units]):
        found = {None if unit.dt is None else float(unit.dt) for unit in units}
        if len(found) > 1:
            raise ValueError("`dt` differs between units. Give each its `times` instead.")
    return units[0].dt


def as_data(data: AbstractData | Values) -> AbstractData:
    """Data as they are, or a bare array as a `Series`."""
    if isinstance(data, AbstractData):
        return data
    if isinstance(data, list | tuple) and any(isinstance(item, AbstractData) for item in data):
        raise TypeError("`data` is a list of data sets. Wrap it in Panel to share parameters.")
    return Series(data)
