"""`JumpPaths`, the data of a Markov jump process, and `Cohort`, a design for simulating them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxssm._data.base import AbstractData
from jaxssm._data.calendars import DAY, WORKING_DAY, Clock, as_unit, in_units
from jaxssm._data.conversion import Values, as_float_array
from jaxssm._data.dates import Stamps
from jaxssm._data.from_frame import aligned_columns, as_keys, as_times, filled_rows
from jaxssm._data.labels import Labels, attach
from jaxssm._numerics.arrays import describe, is_traced, namespace, readable
from jaxssm._numerics.faults import Fault, check_count
from jaxssm._numerics.linalg import diagonal

from ..protocol import AbstractUnitData


class Path(NamedTuple):
    """One path of `JumpPaths`, as a mixture's `complete_log_density` receives it."""

    start: Int[Array, ""]
    counts: Float[Array, "p p"]
    occupation: Float[Array, " p"]


class JumpPaths(AbstractUnitData):
    """Exactly timed paths among p states (event histories), as their sufficient statistics.

    Most data arrive as events: see `from_events`.

    Args:
        start: the first state of each path, counted from 0; shape (n,).
        counts: how often each path jumps from state i to state j; shape (n, p, p).
        occupation: the time that each path spends in each state; shape (n, p).

    Attributes:
        statistics: shape (p + 1, p, n), with the paths last for speed. Row 0 marks the start
            state. The other rows hold the counts, with the occupation times on their diagonal.
        labels: the user's `units` and `states`.

    Examples:
        >>> ssm.JumpPaths(start=[0], counts=[[[0, 1], [0, 0]]], occupation=[[2.5, 1.0]])
        JumpPaths(1 paths, 2 states)
    """

    statistics: Float[Array, "p+1 p n"]

    def __init__(self, start: Values, counts: Values, occupation: Values) -> None:
        given = {"start": start, "counts": counts, "occupation": occupation}
        arrays = [as_float_array(values, name) for name, values in given.items()]
        xp = jnp if is_traced(arrays) else np
        start, counts, occupation = map(xp.asarray, arrays)
        n, p = occupation.shape if occupation.ndim == 2 else (0, 0)
        if n * p == 0 or start.shape != (n,) or counts.shape != (n, p, p):
            raise ValueError(
                "JumpPaths needs `start`, `counts` and `occupation` of shapes (n,), (n, p, p) and "
                f"(n, p), but got {start.shape}, {counts.shape} and {occupation.shape}."
            )
        eye = np.eye(p, dtype=bool)[None]
        if xp is np and not np.isin(start, range(p)).all():
            raise ValueError(f"`start` holds an unknown state: they run from 0 to {p - 1}.")
        if xp is np and (counts * eye != 0).any():
            raise ValueError("`counts` must be zero on its diagonal: a jump changes the state.")
        first = start[:, None, None] == np.arange(p, dtype=start.dtype)[None, None]
        rest = xp.where(eye, occupation[:, None], counts)
        rows = xp.concatenate([first.astype(rest.dtype), rest], axis=1)
        self.statistics = as_float_array(rows.transpose(1, 2, 0), "counts")

    @classmethod
    def from_events(
        cls,
        unit: Values,
        time: Values,
        state: Values,
        *,
        states: Sequence[Any] | None = None,
        time_unit: Any = None,
    ) -> Self:
        """Paths from a table with a row for each state entered, in any order.

        A unit's first row is its start. A row that repeats the state marks censoring: the path
        was still there at that time. Rows of one unit that are tied in time keep their order.
        pandas columns are matched by their index, and rows that are wholly empty are passed over.

        Args:
            unit: the label of the path.
            time: when the state was entered: numbers from zero, durations, dates or ISO text.
            state: the label of the state.
            states: all labels, in the order of the model's states. By default, those that occur,
                sorted.
            time_unit: the unit of the rates, if `time` holds dates or durations: words such as
                `"year"`, or a duration. By default it is a day.

        Returns:
            One path for each unit, in the sorted order of their labels.

        Examples:
            >>> paths = ssm.JumpPaths.from_events([7, 7, 7], [0, 2, 5], ["well", "ill", "ill"])
            >>> paths.labels.states, paths.occupation.tolist()
            (('ill', 'well'), [[3.0, 2.0]])
        """
        shapes = [(len(x),) if isinstance(x, list) else np.shape(x) for x in (unit, time, state)]
        if len(set(shapes)) > 1 or len(shapes[0]) != 1 or shapes[0] == (0,):
            raise ValueError(
                "`unit`, `time` and `state` must be columns of one length, not empty, but have "
                f"shapes {shapes[0]}, {shapes[1]} and {shapes[2]}."
            )
        columns, _ = aligned_columns({"unit": unit, "time": time, "state": state})
        rows = filled_rows(list(columns.values()))
        if len(rows) == 0:
            raise ValueError("`unit`, `time` and `state` are missing in every row.")
        unit, state = (as_keys(columns[name], f"`{name}`", rows) for name in ("unit", "state"))
        time, clock = _event_times(as_times(columns["time"], "`time`", rows), time_unit)
        units, owner = np.unique(unit, return_inverse=True)
        states, code = _state_codes(state, states)
        order = np.lexsort((time, owner))
        owner, time, code = owner[order], time[order], code[order]

        n, p = len(units), len(states)
        goes_on = owner[1:] == owner[:-1]
        jumps = goes_on & (code[1:] != code[:-1])
        counts, occupation = np.zeros((n, p, p)), np.zeros((n, p))
        np.add.at(counts, (owner[1:], code[:-1], code[1:]), jumps)
        np.add.at(occupation, (owner[1:], code[:-1]), np.diff(time) * goes_on)
        paths = cls(code[np.r_[True, ~goes_on]], counts, occupation)
        return attach(paths, Labels(units=units, states=states, clock=clock))

    @property
    def start(self) -> Int[Array, " n"]:
        """The first state of each path."""
        return jnp.argmax(self.statistics[..., 0, :, :], axis=-2)

    @property
    def counts(self) -> Float[Array, "n p p"]:
        """How often each path jumps from state i to state j."""
        rows = jnp.moveaxis(self.statistics[..., 1:, :, :], -1, -3)
        return jnp.where(np.broadcast_to(np.eye(rows.shape[-1], dtype=bool), rows.shape), 0, rows)

    @property
    def occupation(self) -> Float[Array, "n p"]:
        """The time that each path spends in each state."""
        return diagonal(jnp.moveaxis(self.statistics[..., 1:, :, :], -1, -3))

    @property
    def present(self) -> Bool[Array, " n"]:
        """Which paths are real. Those that pad a batch have no start state."""
        return jnp.any(self.statistics[..., 0, :, :] > 0, axis=-2)

    def _units(self) -> tuple[Path, Bool[Array, " n"]]:
        return Path(self.start, self.counts, self.occupation), self.present

    def observation_count(self) -> Int[Array, ""] | np.integer:
        """The number of paths that last some time or make a jump."""
        rows, xp = readable(self.statistics)
        return xp.sum(xp.any(rows[1:] != 0, axis=(0, 1)))

    def faults(self) -> Iterator[Fault]:
        rows, xp = readable(self.statistics)
        if rows.ndim != 3:
            raise ValueError("These JumpPaths are a batch. Use `fit_batch` or `jax.vmap`.")
        broken = ~(xp.isfinite(rows) & (rows >= 0))

        def message() -> str:
            row, column, path = np.argwhere(broken)[0]
            name = "occupation" if row == column + 1 else "counts"
            value = describe(rows[row, column, path])
            return f"`{name}` must be finite and nonnegative, but holds {value} in path {path}."

        yield Fault(broken, message)

    def width(self, role: str) -> int | None:
        return self.statistics.shape[-2] if role == "states" else None

    def reordered(self, role: str, positions: Int[np.ndarray, " p"] | None) -> Self:
        """A copy with the states taken from these positions. At -1 is one that no path visits."""

        def move(rows: Any) -> Array:
            if positions is None:
                return rows
            xp = namespace(rows)
            blank = xp.pad(rows, [(0, 0)] * (rows.ndim - 3) + [(0, 1), (0, 1), (0, 0)])
            moved = blank[..., np.r_[0, np.where(positions < 0, -1, positions + 1)], :, :]
            return as_float_array(moved[..., positions, :], "counts")

        return attach(jax.tree.map(move, self), self.labels)

    def as_batch(self) -> AbstractData:
        if self.statistics.ndim != 4:
            raise ValueError("`batch` is one set of JumpPaths. Give a list of them.")
        return self

    def resampled(self, key: PRNGKeyArray) -> AbstractData:
        size = self._unit_count()
        return self._units_at(jax.random.randint(key, (size,), 0, size))

    def _units_at(self, positions: Int[Array, " n"]) -> Self:
        rows = jnp.asarray(self.statistics)[..., positions]
        return jax.tree.map(lambda _: jnp.where((positions < 0)[None, None], 0, rows), self)

    @classmethod
    def padded(cls, members: Sequence["JumpPaths"]) -> Sequence["JumpPaths"]:
        size = max(member._unit_count() for member in members)
        return [member._with_empty_units(size) for member in members]

    def _unit_count(self) -> int:
        return self.statistics.shape[-1]

    def _with_empty_units(self, count: int) -> Self:
        rows, xp = readable(self.statistics)
        rows = xp.pad(rows, [(0, 0), (0, 0), (0, count - self._unit_count())])
        return jax.tree.map(lambda _: rows, self)

    def __repr__(self) -> str:
        *batch, _, states, paths = self.statistics.shape
        return f"JumpPaths({' × '.join(map(str, [*batch, paths]))} paths, {states} states)"


def _event_times(given: Stamps, time_unit: Any) -> tuple[Float[np.ndarray, " rows"], Clock | None]:
    """The times as numbers, and the clock that records their unit if they were dates."""
    stamps, clock = given.values, None
    if given.dated:
        unit = DAY if time_unit is None else as_unit(time_unit)
        if unit.base == WORKING_DAY.base:
            raise ValueError("`time_unit` cannot be a working day: a path goes on at weekends.")
        stamps, clock = in_units(given, unit), Clock(stamps.max(), given.offset, 0, None, unit)
    elif time_unit is not None:
        raise ValueError("`time_unit` is for dates. Times that are numbers have their own unit.")
    bad = ~np.isfinite(stamps) | (stamps < 0)
    if bad.any():
        row = np.argmax(bad)
        raise ValueError(
            f"`time` must be finite and not negative, but is {stamps.flat[row]} in row {row}. "
            "Measure it from the start of the study."
        )
    return stamps.astype(float), clock


def _state_codes(
    state: np.ndarray, states: Sequence[Any] | None
) -> tuple[tuple[Any, ...], Int[np.ndarray, " rows"]]:
    """The labels of the states in their order, and each row's position among them."""
    found, code = np.unique(state, return_inverse=True)
    if states is None:
        return tuple(found.tolist()), code
    position = {label: i for i, label in enumerate(np.asarray(states).tolist())}
    if len(position) < len(states):
        raise ValueError(f"`states` repeats a label: {list(states)}.")
    unknown = [label for label in found.tolist() if label not in position]
    if unknown:
        raise ValueError(f"`state` holds the unknown {unknown}, which `states` does not list.")
    return tuple(position), np.array([position[label] for label in found.tolist()])[code]


class Cohort(AbstractData):
    """The design for simulating jump paths.

    Args:
        size: the number of paths.
        horizon: how long they are followed: one number, or one for each path.
        start: the first state of every path, counted from 0, or the probability of each state.
            By default all are equally likely.

    Examples:
        >>> ssm.Cohort(4000, 30.0)
        Cohort(size=4000, horizon=30)
    """

    size: int = eqx.field(static=True)
    horizon: Float[Array, "*size"]
    start: Float[Array, "*p"] | None

    def __init__(self, size: int, horizon: Values, start: Values = None) -> None:
        self.size = check_count("size", size)
        self.horizon = as_float_array(horizon, "horizon")
        self.start = None if start is None else as_float_array(start, "start")

    def observation_count(self) -> Int[Array, ""]:
        return jnp.int32(self.size)

    def faults(self) -> Iterator[Fault]:
        horizon, xp = readable(self.horizon)
        if horizon.shape not in ((), (self.size,)):
            raise ValueError(
                f"`horizon` must have shape () or ({self.size},), not {horizon.shape}."
            )
        yield Fault(
            ~(xp.isfinite(horizon) & (horizon >= 0)),
            lambda: f"`horizon` must be finite and not negative, but is {describe(horizon)}.",
        )
        if self.start is not None:
            start, xp = readable(self.start)
            valid = start % 1 == 0 if start.ndim == 0 else xp.abs(start.sum() - 1) < 1e-6
            rule = "must be one state, counted from 0, or probabilities that sum to one"
            broken = ~(xp.all(start >= 0) & valid)
            yield Fault(broken, lambda: f"`start` {rule}, but is {describe(start)}.")

    def __repr__(self) -> str:
        start = "" if self.start is None else f", start={describe(self.start)}"
        return f"Cohort(size={self.size}, horizon={describe(self.horizon)}{start})"
