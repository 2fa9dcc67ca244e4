"""The time steps of one unit as a recursion sees them, and the loop over the units of a panel."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, Shaped

from jaxssm._data.base import AbstractData, AbstractTimeSeries
from jaxssm._data.padding import Padded, Window
from jaxssm._numerics import loops
from jaxssm._numerics.faults import Fault
from jaxssm._numerics.plan import sweep

from .status import Status, worst_unit

Result = TypeVar("Result")


class Step(NamedTuple):
    """The time step for which a law is wanted. In a `Track`, each field has a leading time axis.

    Attributes:
        index: the number of the step, from 0.
        time: its time; `index * dt` if the data have no `times`.
        dt: the time since the previous step. At the first step, the time until the next.
        inputs: the data's `inputs` at this step, or `None`.
        state_inputs: the data's `state_inputs` at this step, or `None`.
    """

    index: Int[Array, "*T"]  # pyright: ignore[reportIncompatibleMethodOverride]
    time: Float[Array, "*T"]
    dt: Float[Array, "*T"]
    inputs: Float[Array, "*T k"] | None
    state_inputs: Float[Array, "*T m"] | None


class Origin(eqx.Module):
    """Where a filter stopped, which is the origin of one that continues it with `start=`.

    Attributes:
        index: the number of its last step.
        time: the time of that step.
        state: the law of the last state, as the method gave it to `resumable`.
        method: the name of the method's class.
        remainder: the part of `time` that was lost in rounding it to float32.
    """

    index: Int[Array, ""]
    time: Float[Array, "*units"]
    state: PyTree
    method: str = eqx.field(static=True)
    remainder: Float[Array, "*units"] | None = eqx.field(default=None, metadata={"added_in": 2})


class Track(NamedTuple):
    """The data of one series, or of one unit of a panel.

    Attributes:
        y: the observations, of shape (T, q), with NaN where they are missing.
        steps: a `Step` whose fields have a leading time axis. A missing input is zero there, since
            one may be missing only where it cannot affect an observation.
        start: `None`, unless a filter is being continued. Then the first step is an added gap, at
            which the state has this law.
    """

    y: Float[Array, "T q"]
    steps: Step
    start: PyTree

    def at(self, rows: Any) -> "Track":
        """One step, or a slice of them."""
        return jax.tree.map(lambda x: x[rows], self._replace(start=None))


def time_series(data: AbstractData) -> AbstractTimeSeries:
    """Refuse data that are neither a `Series` nor a `Panel`.

    Args:
        data: any data set.

    Returns:
        `data`, whose `y` has shape (T, q), or (units, T, q) for a panel.

    Examples:
        >>> ssm.extend.time_series(ssm.Series([1.0, 2.0])).y.shape
        (2, 1)
    """
    if not isinstance(data, AbstractTimeSeries):
        raise TypeError(f"This model needs a Series or a Panel, not {type(data).__name__}.")
    return data


def is_panel(data: AbstractData) -> bool:
    """Whether the data have a unit axis."""
    return time_series(data).y.ndim == 3


def tracks(data: AbstractData, origin: Origin | None = None) -> Track:
    """The track of a series, or those of a panel with a leading unit axis."""
    data = time_series(data)
    shape, dtype = data.y.shape[:-1], data.y.dtype
    count = jnp.broadcast_to(jnp.arange(data.steps, dtype=jnp.int32), shape)
    count = count + data.first if isinstance(data, Window) else count
    dt = jnp.full(shape, 1 if data.dt is None else data.dt, dtype)
    if (times := data.split_times()) is None:
        time = count.astype(dtype) * dt + (0 if origin is None else origin.time[..., None])
    else:
        time = jnp.broadcast_to(times.rounded, shape)
        if data.steps > 1:
            gaps = jnp.broadcast_to(times.gaps(), (*shape[:-1], data.steps - 1))
            dt = jnp.concatenate([gaps[..., :1], gaps], axis=-1)
    inputs = jax.tree.map(lambda x: jnp.where(jnp.isnan(x), 0, x), (data.inputs, data.state_inputs))
    index = count + (0 if origin is None else origin.index)
    if (real := real_rows(data)) is not None:
        index = jnp.where(real, index, -1)
    steps = Step(index, time, dt, *inputs)
    return loops.alike(Track(data.y, steps, None if origin is None else origin.state))


def real_rows(data: AbstractData) -> Bool[Array, "*units T"] | None:
    """Which rows are not padding, or `None` if the data have none. The others have the index -1."""
    if not isinstance(data, Padded):
        return None
    real = jnp.arange(data.steps, dtype=jnp.int32) < data.real_steps
    if not is_panel(data):
        return real
    return (jnp.arange(len(data.y), dtype=jnp.int32) < data.real_units)[:, None] & real[None]


def at_last_step(tree: PyTree, data: AbstractData, axis: int) -> PyTree:
    """Arrays at the last step of `data` that is not padding, where time runs along `axis`."""
    if not isinstance(data, Padded):
        return jax.tree.map(lambda x: lax.index_in_dim(x, -1, axis, keepdims=False), tree)
    last = data.real_steps - 1
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, last, axis, keepdims=False), tree)


def each_track(
    function: Callable[..., Result],
    data: AbstractData,
    *more: PyTree,
    origin: Origin | None = None,
    batched: bool = False,
) -> Result:
    """Apply `function` to a series, or to each unit of a panel. It is the one loop over units.

    Args:
        function: takes a `Track`, followed by that unit's part of each of `more`.
        data: a `Series` or a `Panel`.
        *more: trees of arrays, which for a panel have a leading unit axis.
        origin: what a method's `filter` was given, so that the tracks go on from an earlier filter.
        batched: whether to use `vmap` on a CPU too, as an accelerator always does. That pays when
            the units share much of their work, such as the gains of a Kalman filter.

    Returns:
        The result of `function`, which for a panel has a leading unit axis.

    Examples:
        >>> data = ssm.Panel([[1.0, 2.0], [3.0, 4.0]], times=[[0, 1], [0, 5]])
        >>> ssm.extend.each_track(lambda track: track.steps.dt[-1], data).tolist()
        [1.0, 5.0]
    """
    items = (tracks(data, origin), *more)
    if not is_panel(data):
        return function(*items)
    return jax.vmap(function)(*items) if batched else sweep(lambda item: function(*item), items)


def ignores_step(function: Callable[[Step], PyTree], steps: Step, regular: bool) -> bool:
    """Whether a function of a step is known, from its code alone, to be the same at every step.

    Args:
        function: takes one `Step`, as a model's laws do.
        steps: those of a `Track`.
        regular: whether every step has the same `dt`, as in data without `times`.

    Returns:
        Whether it is enough to call `function` once.

    Examples:
        >>> def steady(track):
        ...     return ssm.extend.ignores_step(lambda step: 2 * step.dt, track.steps, True)
        >>> ssm.extend.each_track(steady, ssm.Series([1.0, 2.0]))
        True
    """
    axes = Step(0, 0, None if regular else 0, 0, 0)  # pyright: ignore[reportArgumentType]
    given = steps._replace(dt=steps.dt[0]) if regular else steps
    try:
        # While it traces, `vmap` refuses `out_axes=None` for a result that depends on the step.
        jax.eval_shape(jax.vmap(function, (axes,), out_axes=None), given)
    except ValueError:
        return False
    return True


def unit_keys(key: PRNGKeyArray, data: AbstractData) -> Shaped[PRNGKeyArray, "*units"]:
    """Independent random keys for the units, to pass to `each_track`.

    Args:
        key: a JAX random key.
        data: a `Series` or a `Panel`.

    Returns:
        `key` for a series. For a panel, one key for each unit, which depends only on its position.

    Examples:
        >>> ssm.extend.unit_keys(jax.random.key(0), ssm.Panel([[1.0], [2.0], [3.0]])).shape
        (3,)
    """
    if not is_panel(data):
        return key
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(len(time_series(data).y)))


def overall(statuses: Status, data: AbstractData) -> Status:
    """The status of a series, or the gravest of the statuses of a panel's units."""
    return worst_unit(statuses) if is_panel(data) and statuses.code.ndim else statuses


def require_scalar_series(data: AbstractData, model: str) -> AbstractTimeSeries:
    """Refuse data that have several columns, or inputs that a model would ignore.

    Args:
        data: any data set.
        model: the model's name, for the error.

    Returns:
        `data`, which is a `Series` or a `Panel` with one column in `y`.

    Examples:
        >>> ssm.extend.require_scalar_series(ssm.Series([1.0], inputs=[2.0]), "Walk")
        Traceback (most recent call last):
        ValueError: The data have inputs, which Walk would ignore. Leave them out.
    """
    data = time_series(data)
    if data.y.shape[-1] != 1:
        raise ValueError(
            f"{model} observes one series, but `y` has {data.y.shape[-1]} columns. Is it "
            "transposed? For independent paths, use Panel."
        )
    if data.inputs is not None or data.state_inputs is not None:
        raise ValueError(f"The data have inputs, which {model} would ignore. Leave them out.")
    return data


def uneven_time_faults(data: AbstractData, model: str) -> Iterator[Fault]:
    """Refuse uneven `times`. A model in discrete time returns this from its `_data_faults`.

    Args:
        data: any data set.
        model: the model's name, for the error.

    Returns:
        The `Fault`, if the data have `times`. It allows gaps to differ by 2%, as decimal years and
        times that were rounded for printing do.

    Examples:
        >>> data = ssm.Series([1.0, 2.0, 3.0], times=[0, 1, 5])
        >>> [bool(fault.broken) for fault in ssm.extend.uneven_time_faults(data, "Walk")]
        [True]
    """
    times = data.split_times() if isinstance(data, AbstractTimeSeries) else None
    if times is not None and (gaps := times.gaps()).size > 0:
        yield Fault(
            gaps.max() > 1.02 * gaps.min(),
            lambda: (
                f"`times` are unevenly spaced, from {gaps.min():g} to {gaps.max():g} apart, but "
                f"{model} moves in equal steps. Use an even grid, and mark gaps with NaN."
            ),
        )


def check_start(start: PyTree, like: PyTree) -> None:
    """Raise unless a filter's record of the state has the shapes that this filter needs."""
    found, needed = ([jnp.shape(x) for x in jax.tree.leaves(tree)] for tree in (start, like))
    if found != needed:
        raise ValueError(
            f"`start` holds a state of shapes {found}, but this model and method need {needed}. "
            "Continue with those that made it."
        )


def check_width(series: int, given: int) -> None:
    """Raise unless the model observes as many series as the data have."""
    if series != given:
        raise ValueError(
            f"The model observes {series} series, but `y` has {given} column(s). Time runs down "
            "the rows: is `y` transposed? For independent units, use Panel."
        )
