"""`Series` and `Panel`, built from whatever form the user holds their data in."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import jax

from jaxssm._numerics.arrays import namespace
from jaxssm._numerics.faults import warn

from .base import AbstractData, AbstractTimeSeries
from .conversion import Values
from .dates import holds_dates
from .from_arrays import read_arguments, refuse_time_in_rows
from .from_frame import Columns, read_long_table
from .from_units import is_given_by_unit, split_by_unit, stack_units
from .indexing import selected_units
from .labels import Labels
from .padding import to_one_length
from .time_axis import MisorderedRows


class Series(AbstractTimeSeries):
    """One observed time series, univariate or multivariate. NaN marks a missing value.

    Every verb takes a bare array, list, table or column in place of `Series(y)`. Arguments that
    have an index of dates, years or names are matched by it.

    Args:
        y: the observations, shape (T,) or (T, q). Any entry may be missing. The names of a table or
            of a dict of columns are kept, and label the results.
        inputs: exogenous variables (covariates, regressors) of the observation equation, shape
            (T,), (T, k) or (T, q, k).
        state_inputs: exogenous variables of the transition into each step, shape (T,), (T, m) or
            (T, d, m). Entry 0 is not used.
        times: increasing observation times, shape (T,), which may be irregular. They are numbers,
            or dates or durations, whose unit is chosen as by `from_frame`.
        dt: the spacing of evenly spaced observations; 1 if neither it nor `times` is given.

    Examples:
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
        given = {"y": y, "inputs": inputs, "state_inputs": state_inputs, "times": times, "dt": dt}
        self._store(*_read_series(given))
        _warn_if_misordered(self.labels)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        y: Columns,
        time: str | None = None,
        inputs: Columns | None = None,
        state_inputs: Columns | None = None,
        time_unit: Any = None,
    ) -> Self:
        """Take named columns from a pandas, polars or pyarrow data frame, or a dict of columns.

        Args:
            frame: the table. With `time`, rows that are wholly empty are passed over.
            y: the name of the observed column, or a list of names.
            time: the column of numbers, dates, durations or ISO text. With it, rows may come in any
                order, and absent periods become gaps.
            inputs: the name or names of the exogenous variables (covariates) of the observations.
            state_inputs: the name or names of the exogenous variables of the transition.
            time_unit: what a time of one means to the model, if `time` holds dates or durations:
                words such as `"week"` or `"15 minutes"`, or a duration. By default it is the
                spacing of the dates if they lie on an even grid, and otherwise a day.

        Returns:
            A `Series` whose `y` has shape (T, q). T counts the gaps too.

        Examples:
            >>> table = {"day": ["2024-01-15", "2024-01-01", "2024-01-22"], "sales": [3, 1, 4]}
            >>> ssm.Series.from_frame(table, y="sales", time="day", time_unit="day")
            Series(y=[[1], [nan], [3], [4]], dt=7)
        """
        wanted = {"y": y, "inputs": inputs, "state_inputs": state_inputs}
        series = _checked(cls.of(*read_long_table(frame, None, time, wanted, time_unit)))
        _warn_if_misordered(series.labels)
        return series

    @classmethod
    def padded(cls, members: Sequence["Series"]) -> Sequence["Series"]:
        return to_one_length(members)


def _read_series(given: Mapping[str, Values]) -> tuple[dict[str, Any], Labels]:
    _require_y(given)
    arrays, labels = read_arguments(given, 1, "strict")
    index = labels.index
    dated = hasattr(index, "is_unique") and holds_dates(index)
    if dated and not (index.is_monotonic_increasing and index.is_unique):
        raise ValueError("The dates in the index of `y` repeat or go back. Sort the rows by date.")
    return arrays, labels


def _require_y(given: Mapping[str, Values]) -> None:
    if given["y"] is None:
        raise TypeError("`y` must hold numbers, but is None.")


def _checked(data: Any) -> Any:
    """Run the checks of the constructor on data that were built by `of`."""
    data.__check_init__()
    return data


def _bare_series(**given: Values) -> Series:
    """`Series(...)` without its warning, for a caller that judges the order of the rows itself."""
    return _checked(Series.of(*_read_series(given)))


def _warn_if_misordered(labels: Labels) -> None:
    """Warn of rows that are out of order.

    A verb refuses them unless its model ignores their order. But under `jit` a verb cannot see the
    labels, so the constructor warns as well.
    """
    if labels.misordered is not None:
        warn(labels.misordered, MisorderedRows)


class Panel(AbstractTimeSeries):
    """Panel or longitudinal data: independent units that share one model's parameters.

    Each argument is that of `Series` with a leading unit axis. Wide tables, with a row for each
    unit, are matched by their units and times, and an xarray may have its time axis anywhere.

    Each argument may instead be a list or a dict with one item for each unit, where an item of `y`
    may be a `Series`. The units of a list all begin at step 0, and shorter ones are padded with
    gaps at the end. Those of a dict are matched by their dates, if they have any.

    `panel[units]` selects units by position, by label or by a mask, and `len(panel)` counts them.

    Args:
        y: the observations, shape (units, T) or (units, T, q). NaN marks a missing value, so the
            panel may be unbalanced.
        inputs: exogenous variables (covariates, regressors) of the observation equation, shape
            (units, T), (units, T, k) or (units, T, q, k).
        state_inputs: exogenous variables of the transition into each step, shape (units, T),
            (units, T, m) or (units, T, d, m). Step 0 is not used.
        times: increasing observation times, shape (units, T), or (T,) if all units share them.
        dt: the spacing of evenly spaced observations, one number for all units; 1 if neither it nor
            `times` is given.

    Examples:
        >>> ssm.Panel([[1, 2, 3], [1, 2]]).y.shape
        (2, 3, 1)
        >>> ssm.Panel({"north": [1, 2, 3], "south": [4, 5, 6]}).labels.units.tolist()
        ['north', 'south']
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
        given = {"y": y, "inputs": inputs, "state_inputs": state_inputs, "times": times, "dt": dt}
        _require_y(given)
        if is_given_by_unit(y):
            self._store(*stack_units(*split_by_unit(given, _bare_series), given))
        else:
            refuse_time_in_rows(y, "y", "a Panel's units")
            self._store(*read_arguments(given, 2))
        _warn_if_misordered(self.labels)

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
        time_unit: Any = None,
        grid: bool = True,
    ) -> Self:
        """Build a panel from longitudinal data in long format, with a row for each unit and time.

        The rows may come in any order, and the panel may be unbalanced. If the times lie on an even
        grid, all units share that grid and absent rows become gaps. Otherwise each unit keeps its
        own times.

        Args:
            frame: a pandas, polars or pyarrow data frame, or a dict of columns. Rows that are
                wholly empty are passed over.
            unit: the column that identifies the unit, such as a subject or a firm.
            time: the column of numbers, dates, durations or ISO text.
            y: the name of the observed column, or a list of names.
            inputs: the name or names of the exogenous variables (covariates) of the observations.
            state_inputs: the name or names of the exogenous variables of the transition.
            time_unit: what a time of one means to the model, as for `Series.from_frame`.
            grid: whether to use such a grid. If not, each unit has a step for each of its rows and
                no other, which suits occasional visits. A forecast then follows its last visit.

        Returns:
            A `Panel` whose `y` has shape (units, T, q), with the units sorted by their labels.

        Examples:
            >>> table = {"firm": ["b", "a", "a"], "year": [2001, 2001, 2000], "sales": [3, 2, 1]}
            >>> panel = ssm.Panel.from_frame(table, unit="firm", time="year", y="sales")
            >>> panel.y[..., 0].tolist()
            [[1.0, 2.0], [nan, 3.0]]
        """
        wanted = {"y": y, "inputs": inputs, "state_inputs": state_inputs}
        return _checked(cls.of(*read_long_table(frame, unit, time, wanted, time_unit, grid)))

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, units: Any) -> "Series | Panel":
        """One unit as a `Series`, or several as a `Panel`.

        Whole numbers are positions, and may be traced. Slices and boolean masks work as in NumPy.
        Anything else is a label, or a list of labels.

        Examples:
            >>> panel = ssm.Panel({"north": [1, 2], "south": [3, 4], "west": [5, 6]})
            >>> panel["south"], panel[[2, 0]].labels.units.tolist()
            (Series(y=[[3], [4]]), ['west', 'north'])
        """
        arrays, names = selected_units(self, units)
        kind = Panel if arrays["y"].ndim == 3 else Series
        return kind.of(arrays, self.labels.replace(units=names))

    def as_batch(self) -> AbstractData:
        """Keep a batch of panels as it is, or turn one panel into a batch of separate series."""
        if self.y.ndim != 3:
            return super().as_batch()

        def broadcast(tree: Any, shape: tuple[int, ...]) -> Any:
            return jax.tree.map(lambda x: namespace(tree).broadcast_to(x, shape), tree)

        times = broadcast(self.split_times(), self.y.shape[:2])
        dt = broadcast(self.dt, self.y.shape[:1])
        return Series.of(self.arrays() | {"times": times, "dt": dt}, self.labels)


def as_data(data: AbstractData | Values) -> AbstractData:
    """Data as they are, or a bare array as a `Series`."""
    if isinstance(data, AbstractData):
        return data
    items = data.values() if isinstance(data, Mapping) else data
    if isinstance(data, list | tuple | Mapping) and any(isinstance(x, AbstractData) for x in items):
        raise TypeError("`data` is a list of data sets. Wrap it in Panel to share parameters.")
    return _bare_series(y=data)
