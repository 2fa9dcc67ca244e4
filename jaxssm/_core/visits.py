"""`Visits`: a Markov jump process that is seen only now and then, which is called panel data.

An interval from state a to state b adds log exp(Q dt)[a, b] to the log-likelihood. If the entry
into b is timed exactly, it adds the log of the sum over k of exp(Q dt)[a, k] Q[k, b].
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxssm._data.base import AbstractData
from jaxssm._data.padding import Padded, rounded_up, with_own_rows
from jaxssm._data.series import Panel
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import readable
from jaxssm._numerics.faults import Fault
from jaxssm._numerics.jump_probabilities import hazards, interval_likelihoods, transition_matrices
from jaxssm._numerics.linalg import row_sums

from .steps import time_series, tracks

# A smaller panel keeps its rows, so that a message counts its steps as the user does.
_LARGE_PANEL = 2**14

Cells = tuple[Int[Any, " cells"], ...] | None
"""The positions of the only rows that a likelihood needs, with an array for each axis."""


class Visits(NamedTuple):
    """The rows of a series or a panel whose `y` holds states. A row with a state is a visit.

    Each array has shape (T,), or (units, T) for a panel.

    Attributes:
        state: the position of the row's state among all states, or -1 if it has none.
        previous: that of the unit's previous visit, or -1 if there was none.
        elapsed: the time since that visit, or zero.
        dt: the time since the row before, which is zero up to the first visit.
        exact: whether the row is the exactly timed entry into an absorbing state.
        followed: whether the row comes after the unit's first visit, and not after its last.
        inputs: the covariates that hold in the interval into the row, with a last axis for their
            columns. They are the latest that were given.

    References:
        Kalbfleisch and Lawless (1985), "The analysis of panel data under a Markov assumption".

    Examples:
        >>> visits = ssm.extend.Visits.of(ssm.Series([1, None, 2], times=[0, 1, 3]), (1, 2))
        >>> visits.previous.tolist(), visits.elapsed.tolist()
        ([-1, 0, 0], [0.0, 1.0, 3.0])
    """

    state: Int[Array, "*units T"]
    previous: Int[Array, "*units T"]
    elapsed: Float[Array, "*units T"]
    dt: Float[Array, "*units T"]
    exact: Bool[Array, "*units T"]
    followed: Bool[Array, "*units T"]
    inputs: Float[Array, "*units T k"] | None

    @staticmethod
    def of(
        data: AbstractData, states: Sequence[int], exact: Sequence[int] = (), ahead: int = 0
    ) -> "Visits":
        """Read the visits from data.

        Args:
            data: a `Series` or a `Panel`, in which `faults` finds none.
            states: the value that stands for each state in `y`.
            exact: the values of the absorbing states whose entry is timed exactly.
            ahead: the `steps` of a method's `forecast`.

        Returns:
            The visits.
        """
        data = time_series(data)
        y, dt = data.y[..., 0], tracks(data).steps.dt
        state = sum((jnp.where(y == x, i + 1, 0) for i, x in enumerate(states)), -1)
        state = jnp.asarray(state, jnp.int32)
        row = jnp.broadcast_to(jnp.arange(data.steps, dtype=jnp.int32), y.shape)
        until_last = row <= row.max(axis=-1, where=state >= 0, initial=-1, keepdims=True)
        inputs = data.inputs
        if inputs is not None:
            past = data.real_steps - data.ahead if isinstance(data, Padded) else data.steps - ahead
            inputs = Visits.given_inputs(inputs, until_last | (row >= past))

        def advance(before: tuple, now: tuple) -> tuple[tuple, tuple]:
            (previous, elapsed, held), (state, dt, given) = before, now
            elapsed = jnp.where(previous >= 0, elapsed + dt, 0)
            latest = None if given is None else jnp.where(jnp.isnan(given), held, given)
            after = (jnp.where(state >= 0, state, previous), jnp.where(state >= 0, 0, elapsed))
            return (*after, latest), (previous, elapsed, held)

        axis = y.ndim - 1
        rows = jax.tree.map(lambda x: jnp.moveaxis(x, axis, 0), (state, dt, inputs))
        _, zero, none = jax.tree.map(lambda x: jnp.zeros_like(x[0]), rows)
        found = loops.scan(advance, (jnp.full(zero.shape, -1, jnp.int32), zero, none), rows)[1]
        previous, elapsed, inputs = jax.tree.map(lambda x: jnp.moveaxis(x, 0, axis), found)
        begun = previous >= 0
        enters = begun & (state != previous) & is_among(y, exact, jnp)
        dt = jnp.where(begun, dt, 0)
        return Visits(state, previous, elapsed, dt, enters, begun & until_last, inputs)

    @staticmethod
    def given_inputs(inputs: Array, is_real: Bool[Array, "*units T"]) -> Float[Array, "*units T k"]:
        """Tell the user's inputs from the zeros with which a panel fills a shorter unit.

        Args:
            inputs: those of the data.
            is_real: the rows that are known not to be filler.

        Returns:
            The inputs, with NaN in any other row that holds only zeros.
        """
        return jnp.where(is_real[..., None] | (inputs != 0).any(-1, keepdims=True), inputs, jnp.nan)

    @staticmethod
    def checked_states(states: Any) -> tuple[int, ...]:
        """Check the `states` of a model's constructor.

        Args:
            states: the value that stands for each state in `y`.

        Returns:
            Those values, which are distinct whole numbers from zero.
        """
        values = np.array(list(states))
        whole = values.dtype.kind in "iuf" and np.all((values >= 0) & (values % 1 == 0))
        if not (whole and len(np.unique(values)) == len(values) > 0):
            raise ValueError(
                "`states` must be the distinct whole numbers, from 0, that stand for the states in "
                f"`y`, but is {values.tolist()}."
            )
        return tuple(map(int, values))

    @staticmethod
    def checked_exact(exact: Any, states: Sequence[int], jumps: Any) -> tuple[int, ...]:
        """Check the `exact` of a model's constructor, and that its `states` suit its rates.

        Args:
            exact: the values of the states whose entry is timed exactly, or one such value.
            states: the value of each state.
            jumps: which jumps are allowed, shape (p, p).

        Returns:
            The values of `exact`, in order.
        """
        if len(states) != len(jumps):
            raise ValueError(
                f"`states` has {len(states)} values, but `rates` has {len(jumps)} rows."
            )
        absorbing = [x for x, row in zip(states, jumps, strict=True) if not row.any()]
        given = np.atleast_1d(exact).tolist()
        if not set(given) <= set(absorbing):
            raise ValueError(
                f"`exact` is {given}, but must be among the absorbing states, {absorbing}."
            )
        return tuple(x for x in absorbing if x in given)

    @staticmethod
    def faults(data: AbstractData, states: Sequence[int]) -> Iterator[Fault]:
        """Refuse data whose `y` is not one column of these states.

        Args:
            data: any data set.
            states: the value that stands for each state in `y`.

        Returns:
            The `Fault`, for a model's `_data_faults`.
        """
        data = time_series(data)
        if data.y.shape[-1] != 1:
            raise ValueError(f"`y` must be one column of states, but has {data.y.shape[-1]}.")
        y, xp = readable(data.y)
        unknown = ~xp.isnan(y) & ~is_among(y, states, xp)

        def message() -> str:
            *unit, step, _ = np.argwhere(unknown)[0]
            units = data.labels.units
            place = "".join(f" of unit {i if units is None else units[i]}" for i in unit)
            return (
                f"`y` is {y[unknown][0]:g} at step {step}{place}, but the model's states are "
                f"{list(states)}. List the values of `y` in `states=`, and mark others with NaN."
            )

        yield Fault(unknown, message)

    @staticmethod
    def packed(data: AbstractData) -> AbstractData:
        """Drop the empty rows of a large panel that is mostly gaps, for a model's `_packed`.

        Visits on whole days put a panel on a daily grid, of which they may fill a thousandth.

        Args:
            data: any data set that is not traced.

        Returns:
            Data with the same likelihood.
        """
        if not isinstance(data, Panel) or data.y.size < _LARGE_PANEL or data.y.shape[2:] != (1,):
            return data
        kept: Any = ~np.isnan(np.asarray(data.y)[..., 0])
        if data.inputs is not None and data.inputs.ndim == 3:
            first, last = kept.argmax(axis=1), data.steps - kept[:, ::-1].argmax(axis=1)
            row, inputs = np.arange(data.steps)[None], np.asarray(data.inputs)
            between = (row > first[:, None]) & (row < last[:, None]) & kept.any(axis=1)[:, None]
            kept |= between & ~np.isnan(inputs).all(axis=-1)
        unit, step = np.divmod(np.flatnonzero(kept), data.steps)
        is_sparse = 4 * np.bincount(unit).max(initial=0) < data.steps
        return with_own_rows(data, unit, step) if is_sparse else data

    @staticmethod
    def cells(data: AbstractData) -> Cells:
        """Find the rows that are `followed`. In an unbalanced panel, most are not.

        Args:
            data: a `Series` or a `Panel` that is not traced.

        Returns:
            Their positions, with some more that are out of range, so that few lengths occur.
        """
        seen = ~np.isnan(np.asarray(time_series(data).y)[..., 0])
        so_far = np.cumsum(seen, axis=-1) - seen
        found = np.nonzero((so_far > 0) & (so_far < seen.sum(axis=-1, keepdims=True)))
        spare = max(rounded_up(len(found[0])), 256) - len(found[0])
        return tuple(np.pad(x, (0, spare), constant_values=2**30).astype(np.int32) for x in found)

    @property
    def first(self) -> Bool[Array, "*units T"]:
        """Whether the row is the unit's first visit."""
        return (self.state >= 0) & (self.previous < 0)

    @property
    def begun(self) -> Bool[Array, "*units T"]:
        """Whether the row is that visit or a later one."""
        return (self.state >= 0) | (self.previous >= 0)

    @property
    def start(self) -> Int[Array, "*units"]:
        """The position of each unit's first state, or zero if it has no visit."""
        return jnp.where(self.first, self.state, 0).max(axis=-1)

    def until_last(self) -> "Visits":
        """Stop each unit's clock at its last visit.

        Returns:
            The visits, in which later rows last no time.
        """
        return self._replace(dt=jnp.where(self.followed, self.dt, 0))

    def at(self, cells: Cells) -> "Visits":
        """Select some rows.

        Args:
            cells: their positions, or `None` for all rows.

        Returns:
            The rows along one axis. One that is out of range is an interval that lasts no time.
        """
        if cells is None:
            return jax.tree.map(lambda x: x.reshape(-1, *x.shape[self.state.ndim :]), self)
        return jax.tree.map(lambda x: x.at[cells].get(mode="fill", fill_value=0), self)

    def placed(self, values: Array, cells: Cells, filler: Any) -> Array:
        """Undo `at`.

        Args:
            values: a result for each of the selected rows, along the first axis.
            cells: their positions, as for `at`.
            filler: the result for the other rows.

        Returns:
            The results, with the leading axes of these visits.
        """
        shape = (*self.state.shape, *values.shape[1:])
        if cells is None:
            return values.reshape(shape)
        blank = jnp.broadcast_to(jnp.asarray(filler, values.dtype), shape)
        return blank.at[cells].set(values, mode="drop")

    def transitions(self, generators: Float[Array, "*rows p p"]) -> Float[Array, "rows p p"]:
        """The transition matrix into each row, for rows that `at` has put along one axis.

        Args:
            generators: the intensity matrix, or one for the interval into each row.

        Returns:
            The matrices. Into an `exact` row, the column of its state holds densities.
        """
        matrices = transition_matrices(generators, self.dt)
        arrives = self.state[:, None] == np.arange(generators.shape[-1], dtype=np.int32)[None]
        rates = jnp.broadcast_to(hazards(generators), matrices.shape)
        into = jnp.take_along_axis(rates, jnp.maximum(self.state, 0)[:, None, None], axis=2)
        densities = row_sums(matrices * into.mT)[..., None]
        return jnp.where((arrives & self.exact[:, None])[:, None], densities, matrices)

    def log_likelihoods(self, generator: Float[Array, "p p"], cells: Cells) -> Array:
        """The log-likelihood of each row, given the visit before, if states are never misread.

        Args:
            generator: the intensity matrix. Its diagonal has a derivative of its own.
            cells: the only rows to compute, or `None` for all.

        Returns:
            An array like `state`, which is zero at a first visit and in a row without a state.
        """
        rows = self.at(cells)
        counts = rows.followed & (rows.state >= 0)
        dt, before, after = (
            jnp.where(counts, x, 0) for x in (rows.elapsed, rows.previous, rows.state)
        )
        chances = interval_likelihoods(generator, dt, before, after, rows.exact)
        logs = jnp.log(jnp.where(counts & (chances != 0), chances, 1))
        return self.placed(jnp.where(counts & (chances == 0), -jnp.inf, logs), cells, 0)


def is_among(values: Any, choices: Sequence[int], xp: Any) -> Any:
    """`isin` for a few choices, as comparisons that XLA fuses."""
    found = xp.zeros(values.shape, bool)
    for choice in choices:
        found |= values == choice
    return found
