"""What all data have in common, and the checks on observations in time."""

import abc
import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .arrays import Values, as_float_array, describe, is_traced, readable
from .labels import AbstractLabelled, Labels, attach
from .validity import Fault, raise_first

_SHAPES_ONLY = contextvars.ContextVar("shapes_only", default=False)


@contextlib.contextmanager
def shapes_only() -> Iterator[None]:
    """Let data be built from bad values, which then get a status in place of an error."""
    token = _SHAPES_ONLY.set(True)
    try:
        yield
    finally:
        _SHAPES_ONLY.reset(token)


class AbstractData(AbstractLabelled):
    """What the verbs need to know about any kind of data."""

    def __check_init__(self) -> None:
        faults = list(self.faults())
        raise_first(() if _SHAPES_ONLY.get() else faults)

    @abc.abstractmethod
    def faults(self) -> Iterator[Fault]:
        """Everything that could be wrong with the values."""

    @abc.abstractmethod
    def observation_count(self) -> Int[Array, ""]:
        """The sample size, as BIC counts it."""

    def as_batch(self) -> "AbstractData":
        """These data, if they have a leading batch axis."""
        raise TypeError(f"A {type(self).__name__} cannot be a `batch`.")

    def resampled(self, key: PRNGKeyArray) -> "AbstractData":
        """As many units again, drawn with replacement."""
        raise TypeError(f"A {type(self).__name__} has no units to resample.")

    @classmethod
    def padded(cls, members: Sequence[Any]) -> Sequence[Any]:
        """Data sets of this kind, filled out to one size with what adds no likelihood."""
        return members


class AbstractTimeSeries(AbstractData):
    """Observations in time. `y` has shape (*units, T, q), whatever shape it was given in."""

    y: Float[Array, "*units T q"]
    inputs: Float[Array, "*rows k"] | None
    state_inputs: Float[Array, "*rows k"] | None
    times: Float[Array, "*#units T"] | None
    dt: Float[Array, ""] | None

    axes: ClassVar[tuple[str, ...]]

    def _store(self, given: Mapping[str, Values], labels: Labels) -> None:
        if given["y"] is None:
            raise TypeError("`y` must hold numbers, but is None.")
        arrays = {
            name: None if values is None else _with_columns(values, name, len(self.axes))
            for name, values in given.items()
        }
        for name, array in arrays.items():
            setattr(self, name, array)
        times = arrays["times"]
        if labels.index is None and times is not None and times.ndim == 1 and not is_traced(times):
            labels = dataclasses.replace(labels, index=np.asarray(times))
        attach(self, labels)

    @property
    def steps(self) -> int:
        """The number of time steps, T."""
        return self.y.shape[-2]

    def observation_count(self) -> Int[Array, ""]:
        """The number of time steps with at least one observed value, over all units."""
        y, xp = readable(self.y)
        return xp.sum(xp.any(~xp.isnan(y), axis=-1))

    def as_batch(self) -> AbstractData:
        if self.y.ndim != len(self.axes) + 2:
            raise ValueError(
                f"`batch` is one {type(self).__name__}. Give a list of data sets, or data with one "
                "more leading axis, as `jax.vmap` makes."
            )
        return self

    def resampled(self, key: PRNGKeyArray) -> AbstractData:
        if self.y.ndim == 2 and self.times is not None:
            raise ValueError("Rows with `times` cannot be resampled. Pass the times as `inputs`.")
        chosen = jax.random.randint(key, self.y.shape[:1], 0, len(self.y))
        return jax.tree.map(lambda x: x[chosen] if x.ndim > 1 else x, self)

    def faults(self) -> Iterator[Fault]:
        """Raise for a wrong shape, then yield what could be wrong with the values."""
        self._check_shapes()
        y, xp = readable(self.y)
        yield self._fault("y", xp.isinf(y), "is infinite", "Mark missing values with NaN.")
        for name in ("inputs", "state_inputs"):
            if getattr(self, name) is not None:
                yield from self._input_faults(name)
        if self.times is not None:
            times, xp = readable(self.times)
            yield self._fault("times", ~xp.isfinite(times), "is not finite", "")
            stuck = xp.diff(times, axis=-1, prepend=-np.inf) <= 0
            advice = "Sort the data, and merge rows that share a time."
            if times.dtype == np.float32:
                advice += " In float32, large times may round together: subtract the first."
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

    def _fault(self, name: str, broken: Bool[Array, "..."], what: str, advice: str) -> Fault:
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
        present = [(f.name, getattr(self, f.name)) for f in dataclasses.fields(self)]
        parts = [f"{name}={describe(value)}" for name, value in present if value is not None]
        return f"{type(self).__name__}({', '.join(parts)})"


def _with_columns(values: Values, name: str, rank: int) -> Float[Array, "..."]:
    """Convert one argument, and give a lone column its axis."""
    array = as_float_array(values, name)
    if name in ("times", "dt") or array.ndim != rank:
        return array
    return as_float_array(readable(array)[0][..., None], name)
