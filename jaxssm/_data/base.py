"""`AbstractData`, and `AbstractTimeSeries`, which stores and checks the arrays of a time series."""

import abc
import contextlib
import contextvars
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxssm._numerics.arrays import describe, is_traced, namespace, readable, take
from jaxssm._numerics.faults import Fault, raise_first

from .conversion import Values, as_float_array
from .labels import AbstractLabelled, Labels, attach

_COLUMNS = ("y", "inputs", "state_inputs")
_SHAPES_ONLY = contextvars.ContextVar("shapes_only", default=False)


@contextlib.contextmanager
def shapes_only() -> Iterator[None]:
    """Check only the shapes of the data that are built in this context.

    A batch needs this, so that a member with bad values gets a status and does not stop the rest.
    """
    token = _SHAPES_ONLY.set(True)
    try:
        yield
    finally:
        _SHAPES_ONLY.reset(token)


class AbstractData(AbstractLabelled):
    """The base of every kind of data set. `Series`, `Panel` and `JumpPaths` derive from it.

    To add a kind of data, declare its arrays as fields, and write `faults` and `observation_count`.
    That is enough for `log_likelihood` and `fit`, with a method that reads those fields. The
    constructor raises a `ValueError` for the first fault that it can see.

    The other methods are optional. A verb that needs one which is missing raises a `TypeError` that
    names it.

    - `resampled` serves `bootstrap(kind="units")`.
    - `as_batch` lets `fit_batch` take data that already have a leading batch axis. A list of data
      sets of one shape needs nothing, and `padded` lets their sizes differ.
    - `width` and `reordered` match named columns with those of a fitted model.

    Attributes:
        labels: the user's names and dates. They are not a field, so they never cause a compilation.

    Examples:
        >>> class Counts(ssm.extend.AbstractData):
        ...     counts: jax.Array
        ...
        ...     def faults(self):
        ...         yield ssm.extend.Fault(self.counts < 0, lambda: "`counts` is negative.")
        ...
        ...     def observation_count(self):
        ...         return len(self.counts)
        >>> Counts(jax.numpy.array([3, -1]))
        Traceback (most recent call last):
        ValueError: `counts` is negative.
    """

    def __check_init__(self) -> None:
        faults = list(self.faults())
        raise_first(() if _SHAPES_ONLY.get() else faults)

    @abc.abstractmethod
    def faults(self) -> Iterator[Fault]:
        """Yield a `Fault` for each requirement on the values, whether or not it is broken.

        It is also called on traced data, so it must not branch on values. It may raise at once for
        a wrong shape.

        Returns:
            An iterator over the faults. A broken one is a `ValueError` outside a trace, and the
            status INVALID_DATA inside one.
        """

    @abc.abstractmethod
    def observation_count(self) -> Int[Array, ""] | np.integer:
        """The sample size, as BIC counts it. The data may be traced.

        Returns:
            A whole number, of shape ().
        """

    def width(self, role: str) -> int | None:
        """Count the columns of one kind.

        Args:
            role: `"y"`, `"inputs"`, `"state_inputs"` or `"states"`.

        Returns:
            By default the length of the last axis of the field of that name, or `None` if there is
            no such field.
        """
        array = getattr(self, role, None)
        return None if array is None else array.shape[-1]

    def reordered(self, role: str, positions: Int[np.ndarray, " n"] | None) -> Self:
        """Optional: put the columns of one kind in another order.

        Args:
            role: which columns, as for `width`.
            positions: the present position of each column of the result, shape (n,); or `None` to
                keep the order.

        Returns:
            A new object, even if nothing moves, with the same labels. The caller renames its
            columns.
        """
        raise _unsupported(self, f"have the columns of `{role}` matched by name", "reordered")

    def as_batch(self) -> "AbstractData":
        """Optional: check that every array has a leading batch axis, for `fit_batch`.

        Returns:
            The data, with one member in each row of every array.
        """
        raise _unsupported(self, "be a `batch`", "as_batch")

    def resampled(self, key: PRNGKeyArray) -> "AbstractData":
        """Optional: draw as many independent units again, with replacement, for the bootstrap.

        Args:
            key: a JAX random key.

        Returns:
            Data of the same kind and shapes.
        """
        raise _unsupported(self, "have its units resampled", "resampled")

    def _unit_count(self) -> int:
        """The number of units, with any that are empty. For a series, it is the number of rows."""
        raise _unsupported(self, "be split into units", "_unit_count")

    def _units_at(self, positions: Int[Array, " n"]) -> Self:
        """The units at these traced positions, where -1 gives one that adds nothing."""
        raise _unsupported(self, "be split into units", "_units_at")

    @classmethod
    def padded(cls, members: Sequence[Any]) -> Sequence[Any]:
        """Optional: bring data sets of this kind to one size, so that they can be stacked.

        Args:
            members: the data sets of a batch.

        Returns:
            The members, filled out with entries that add nothing to the likelihood. By default they
            are unchanged.
        """
        return members


def _unsupported(data: AbstractData, action: str, method: str) -> TypeError:
    return TypeError(f"A {type(data).__name__} cannot {action}: its class defines no `{method}`.")


class Times(NamedTuple):
    """Times in compensated form: each is a rounded value plus its rounding error.

    float32 cannot tell 59,000.001 from 59,000.002, and models need such differences.
    """

    rounded: Any
    remainder: Any

    @classmethod
    def of(cls, values: Values) -> "Times":
        """Split times, which may have more digits than JAX's precision, into the two parts."""
        if isinstance(values, Times):
            return values
        rounded = as_float_array(values, "times")
        if isinstance(values, np.ndarray):
            with np.errstate(invalid="ignore"):
                remainder = np.nan_to_num(values - np.asarray(rounded))
            return cls(rounded, remainder.astype(rounded.dtype))
        return cls(rounded, np.zeros(rounded.shape, rounded.dtype))

    def exact(self) -> Float[np.ndarray, "..."]:
        """The times in NumPy's float64. They must not be traced."""
        return np.asarray(self.rounded, float) + np.asarray(self.remainder, float)

    def gaps(self) -> Float[Array, "..."] | Float[np.ndarray, "..."]:
        """The differences between neighbours along the last axis."""
        (rounded, xp), (remainder, other) = readable(self.rounded), readable(self.remainder)
        return xp.diff(rounded, axis=-1) + other.diff(remainder, axis=-1)

    def slack(self, longest_gap: Any) -> Any:
        """The tolerance within which two gaps count as equal, given the rounding of the times."""
        xp = jnp if is_traced((self, longest_gap)) else np
        rounded, remainder = map(xp.asarray, self)
        size = xp.where(xp.any(remainder != 0), longest_gap, xp.abs(rounded).max())
        return 4 * float(np.finfo(self.rounded.dtype).eps) * size


class AbstractTimeSeries(AbstractData):
    """The base of `Series` and `Panel`. `y` has shape (*units, T, q), however it was given.

    Attributes:
        _time_remainder: the rounding error of `times`, if they are float32. See `Times`.
        axes: what an error calls each leading axis of `y`.
    """

    y: Float[Array, "*units T q"]
    inputs: Float[Array, "*rows k"] | None
    state_inputs: Float[Array, "*rows k"] | None
    times: Float[Array, "*#units T"] | None
    dt: Float[Array, ""] | None
    _time_remainder: Float[Array, "*#units T"] | None = eqx.field(
        default=None, metadata={"added_in": 2}
    )

    axes: ClassVar[tuple[str, ...]]

    @classmethod
    def of(cls, arrays: Mapping[str, Values], labels: Labels) -> Self:
        """Data of this kind from arrays that are already aligned. Nothing is checked."""
        data = object.__new__(cls)
        data._store(arrays, labels)
        return data

    def _store(self, given: Mapping[str, Values], labels: Labels) -> None:
        times = None if given.get("times") is None else Times.of(given["times"])
        narrow = times is not None and times.rounded.dtype == np.float32
        arrays = {name: given.get(name) for name in ("y", "inputs", "state_inputs", "dt")}
        arrays["times"] = None if times is None else times.rounded
        arrays["_time_remainder"] = times.remainder if times and narrow else None
        for name, values in arrays.items():
            array = None if values is None else as_float_array(values, name)
            if array is not None and name in _COLUMNS and array.ndim == len(self.axes):
                array = as_float_array(namespace(array).asarray(array)[..., None], name)
            object.__setattr__(self, name, array)
        if labels.index is None and times and times.rounded.ndim == 1 and not is_traced(times):
            labels = labels.replace(index=times.exact())
        attach(self, labels)

    def arrays(self) -> dict[str, Any]:
        """The fields, as `of` takes them."""
        fields = {name: getattr(self, name) for name in (*_COLUMNS, "dt")}
        return fields | {"times": self.split_times()}

    def replace(self, labels: Labels | None = None, **arrays: Values) -> Self:
        """A copy with other arrays or labels. Nothing is checked."""
        return self.of(self.arrays() | arrays, self.labels if labels is None else labels)

    def split_times(self) -> Times | None:
        """`times` together with their rounding errors, or `None` if the data have no `times`."""
        if self.times is None:
            return None
        remainder = self._time_remainder
        if remainder is None or remainder.shape != self.times.shape:
            return Times.of(self.times)
        # A tree operation may have put in other times, to which the remainder does not belong.
        times, remainder = readable(self.times)[0], readable(remainder)[0]
        xp = namespace(times, remainder)
        belongs = abs(remainder) <= float(np.finfo(np.float32).eps) * abs(times)
        return Times(self.times, xp.where(belongs, remainder, 0))

    @property
    def steps(self) -> int:
        """The number of time steps, T."""
        return self.y.shape[-2]

    def observation_count(self) -> Int[Array, ""] | np.integer:
        """The number of time steps with at least one observed value, over all units."""
        y, xp = readable(self.y)
        return xp.sum(xp.any(~xp.isnan(y), axis=-1))

    def reordered(self, role: str, positions: Int[np.ndarray, " n"] | None) -> Self:
        arrays = {role: take(getattr(self, role), positions, -1)}
        if role == "y" and self.inputs is not None and self.inputs.ndim > self.y.ndim:
            arrays["inputs"] = take(self.inputs, positions, -2)
        return self.replace(**arrays)

    def as_batch(self) -> AbstractData:
        if self.y.ndim != len(self.axes) + 2:
            raise ValueError(
                f"`batch` is one {type(self).__name__}. Give a list of data sets, or data with one "
                "more leading axis, as `jax.vmap` makes."
            )
        return self

    def resampled(self, key: PRNGKeyArray) -> AbstractData:
        return self._units_at(jax.random.randint(key, self.y.shape[:1], 0, len(self.y)))

    def _unit_count(self) -> int:
        return len(self.y)

    def _units_at(self, positions: Int[Array, " n"]) -> Self:
        if self.y.ndim == 2 and self.times is not None:
            raise ValueError("Rows with `times` cannot be resampled. Pass the times as `inputs`.")
        taken = jax.tree.map(lambda x: jnp.asarray(x)[positions] if x.ndim > 1 else x, self)
        empty = (positions < 0).reshape(-1, *(1,) * (self.y.ndim - 1))
        return eqx.tree_at(lambda data: data.y, taken, jnp.where(empty, jnp.nan, taken.y))

    def faults(self) -> Iterator[Fault]:
        """Raise for a wrong shape, then yield what could be wrong with the values."""
        self._check_shapes()
        y, xp = readable(self.y)
        yield self._fault("y", xp.isinf(y), "is infinite", "Mark missing values with NaN.")
        for name in ("inputs", "state_inputs"):
            if getattr(self, name) is not None:
                yield from self._input_faults(name)
        if (split := self.split_times()) is not None:
            times, xp = readable(self.times)
            yield self._fault("times", ~xp.isfinite(times), "is not finite", "")
            stuck, xp = readable(split.gaps() <= 0)
            stuck = xp.pad(stuck, [(0, 0)] * (stuck.ndim - 1) + [(1, 0)])
            advice = "Sort the data, and merge rows that share a time."
            if times.dtype == np.float32:
                advice += (
                    " Large times may round together in float32: give them in NumPy's float64."
                )
            yield self._fault("times", stuck, "repeats or goes back", advice)
        if self.dt is not None:
            dt, xp = readable(self.dt)
            problem = ~(xp.isfinite(dt) & (dt > 0))
            yield Fault(problem, lambda: f"`dt` must be positive, but is {describe(dt)}.")

    def _input_faults(self, name: str) -> Iterator[Fault]:
        inputs, xp = readable(getattr(self, name))
        y, y_xp = readable(self.y)
        observed = ~y_xp.isnan(y)
        yield self._fault(name, xp.isinf(inputs), "is infinite", "")
        if name == "state_inputs":
            # A state input matters whenever it precedes an observation. Entry 0 is not used.
            steps = np.arange(self.steps).reshape((1,) * (y.ndim - 2) + (-1, 1))
            last = y_xp.where(observed, steps, 0).max(axis=(-2, -1), keepdims=True)
            needed, why = (steps > 0) & (steps <= last), "Later observations depend on it."
        else:
            needed = observed if inputs.ndim > y.ndim else observed.any(axis=-1, keepdims=True)
            why = "`y` is observed there: fill the input in, or set `y` to NaN."
        needed = needed[..., None] if inputs.ndim > y.ndim else needed
        yield self._fault(name, xp.isnan(inputs) & needed, "is NaN", why)

    def _fault(self, name: str, broken: Bool[ArrayLike, "..."], what: str, advice: str) -> Fault:
        def message() -> str:
            position = np.argwhere(broken)[0]
            axes = self.axes[-len(position) :]
            place = ", ".join(f"{axis} {i}" for axis, i in zip(axes, position, strict=False))
            columns = getattr(self.labels, name, None)
            if columns is not None:
                place += f", column {columns[position[-1]]!r}"
            return f"`{name}` {what} at {place}. {advice}".strip()

        return Fault(broken, message)

    def _check_shapes(self) -> None:
        kind, rank = type(self).__name__, len(self.axes)
        if self.y.ndim != rank + 1:
            lead = ", ".join(f"{axis}s" for axis in self.axes)
            raise ValueError(
                f"`y` of a {kind} must have shape ({lead}) or ({lead}, series), but has shape "
                f"{self.y.shape}. Use Panel for several units, and `jax.vmap` for a batch."
            )
        if self.y.size == 0:
            raise ValueError(f"`y` is empty: it has shape {self.y.shape}.")
        lead = self.y.shape[:rank]
        for name in ("inputs", "state_inputs"):
            inputs = getattr(self, name)
            if inputs is None:
                continue
            if inputs.shape[:rank] != lead or inputs.ndim > rank + 2 or inputs.size == 0:
                raise ValueError(
                    f"`{name}` has shape {inputs.shape}, but needs leading axes {lead}, like `y`, "
                    "and at least one column. Is it transposed?"
                )
        if self.inputs is not None and self.inputs.shape[rank:-1] not in ((), self.y.shape[-1:]):
            raise ValueError(
                f"`inputs` has shape {self.inputs.shape}, but a matrix of inputs needs one row for "
                f"each of the {self.y.shape[-1]} series in `y`."
            )
        if self.times is not None and self.dt is not None:
            raise ValueError("Give `times` or `dt`, not both.")
        if self.times is not None and self.times.shape not in (lead, lead[-1:]):
            raise ValueError(f"`times` has shape {self.times.shape}, but `y` needs {lead}.")
        if self.dt is not None and self.dt.ndim > 0:
            raise ValueError("`dt` must be one number. For uneven spacing, give `times`.")

    def __repr__(self) -> str:
        present = [(name, getattr(self, name)) for name in (*_COLUMNS, "times", "dt")]
        parts = [f"{name}={describe(value)}" for name, value in present if value is not None]
        return f"{type(self).__name__}({', '.join(parts)})"
