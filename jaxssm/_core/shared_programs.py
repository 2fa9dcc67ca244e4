"""Putting a problem in a form that shares its compiled program with problems of a similar size.

A program serves one shape of data, and takes far longer to compile than to run. So outside a trace
the steps and the units are padded with gaps to one of a few sizes, and the result is cut back. A
method may also offer a stand-in for the model, as one large ARIMA stands in for many orders.

Neither changes an answer. If a form cannot be traced, or its status may be due to the padding, the
next form is tried. The last is the problem as it was given, so errors are always about that.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxssm._compilation.program import refusing_callbacks, runs_at_once
from jaxssm._data.base import AbstractData, AbstractTimeSeries
from jaxssm._data.padding import Padded, rounded_up
from jaxssm._numerics.platform import Effort

from .capabilities import AbstractPadding, StandIn
from .method import AbstractMethod
from .model import AbstractModel
from .states import States
from .status import Status

Result = TypeVar("Result")

# The least sizes that steps and units are padded to, as far as `_UNNOTICED_SECONDS` allows.
_COARSE_SIZES = ((256, 16), (32, 16), (8, 4))
# Padding is coarse while the whole run is shorter than the first of these. A run that is longer
# than the second gains less from sharing a program than it loses, and is fully optimised too.
_UNNOTICED_SECONDS, _LONG_SECONDS = 0.05, 20.0
# Padding copies the data on the host, which is not worth it for more values than this.
_MOST_VALUES = 2**20
# What a step of a `cheap` method is taken to cost, if the method does not say.
_CHEAP_STEP_SECONDS = 1e-7


class Task(NamedTuple):
    """What a verb asks of a method.

    Attributes:
        verbs: the functions of the method that are called.
        passes: about how many evaluations of the likelihood would take as long.
        stands_in: whether the verb can translate the result of a stand-in.
        pads: whether the verb itself allows padding.
        coarse: whether the verb is likely to be called again with data of another size.
        ahead: how many of the last steps are to be forecast.
        longest: the seconds of the longest run that is still padded.
    """

    verbs: tuple[str, ...]
    passes: float
    stands_in: bool = False
    pads: bool = True
    coarse: bool = True
    ahead: int = 0
    longest: float = _LONG_SECONDS

    @staticmethod
    def for_states(verb: str, draws: int = 0, **options: Any) -> "Task":
        """The task of a verb whose result has a row for each step.

        Cutting that back copies it, so the limit on time is lower, and serves as one on memory.
        """
        return Task((verb,), 8 + draws, longest=2.0, **options)


class Form(NamedTuple):
    """The arguments that a program is given for a problem, and how hard to optimise that program.

    Attributes:
        is_small: whether the run is too short for anyone to notice.
        stand_in: what replaces the user's model and method, if anything does.
    """

    model: Any
    data: AbstractData
    method: Any
    effort: Effort = Effort.USUAL
    is_small: bool = False
    stand_in: StandIn | None = None

    def cut_states(self, states: States, given: AbstractData, first: int = 0) -> States:
        """`states` at the steps from `first` on and the units of the data that were `given`."""
        if not (isinstance(self.data, Padded) and isinstance(given, AbstractTimeSeries)):
            return states
        states = states._cropped(first, self.data.steps - given.steps, given.y.shape[:-2])
        return jax.device_put(states if self.stand_in is None else self.stand_in.restore(states))

    def cut(self, array: Any, given: AbstractData) -> Any:
        """An array whose last axes are (*units, T, n), without its padding."""
        if not (isinstance(self.data, Padded) and isinstance(given, AbstractTimeSeries)):
            return array
        kept = (..., *map(slice, given.y.shape[:-1]), slice(None))
        return jax.device_put(np.asarray(array)[kept])


def in_shared_form(
    run: Callable[[Form], tuple[Result, Status | None]],
    model: AbstractModel,
    data: AbstractData,
    method: AbstractMethod,
    task: Task,
    *more: Any,
) -> tuple[Result, Form]:
    """The result of `run` for the first form that serves, and that form.

    `run` returns any status too. `more` are any other arguments that it gives to its program.
    """
    if not runs_at_once(jax.tree.leaves((model, data, method, more))):
        return run(form := Form(model, data, method))[0], form
    for form in _padded_forms(model, data, method, task):
        try:
            # A user's function that prints or checks each step would see the padding.
            with refusing_callbacks():
                result, status = run(form)
        except (TypeError, ValueError):
            continue
        if status is None or not _may_be_spurious(status, form):
            return result, form
    seconds = _step_seconds(model, data, method)
    if seconds is not None:
        sizes = method.sizes_to_pad(data) if isinstance(method, AbstractPadding) else None
        seconds *= task.passes * np.prod(sizes or _value_count(data))
    return run(form := _form(model, data, method, seconds))[0], form


def _padded_forms(
    model: AbstractModel, data: AbstractData, method: AbstractMethod, task: Task
) -> Iterator[Form]:
    """The forms to try before the problem as it was given."""
    if not (task.pads and isinstance(method, AbstractPadding) and method.pads(task.verbs)):
        return
    sizes = method.sizes_to_pad(data)
    if sizes is None or _value_count(data) > _MOST_VALUES:
        return
    stand_ins = method.stand_ins(model, data, task.verbs) if task.stands_in else ()
    for stand_in in (*stand_ins, None):
        shown, used = (model, method) if stand_in is None else stand_in[:2]
        if (seconds := _step_seconds(shown, data, used)) is None:
            continue
        seconds *= task.passes
        shape = _padded_shape(sizes, seconds, task.coarse)
        if (seconds := seconds * np.prod(shape)) < task.longest:
            padded = method.padded(data, shape, task.ahead)
            yield _form(shown, padded, used, seconds)._replace(stand_in=stand_in)


def _padded_shape(shape: tuple[int, ...], step_seconds: float, coarse: bool) -> tuple[int, ...]:
    """The numbers of any units and of steps to pad to: powers of two if time allows."""
    for least in _COARSE_SIZES if coarse else ():
        sizes = [
            max(1 << (n - 1).bit_length(), low) for n, low in zip(shape[::-1], least, strict=False)
        ]
        if step_seconds * np.prod(sizes) < _UNNOTICED_SECONDS:
            return tuple(sizes[::-1])
    return tuple(map(rounded_up, shape))


def _form(model: Any, data: AbstractData, method: Any, seconds: float | None) -> Form:
    if seconds is None:
        return Form(model, data, method)
    long = Effort.USUAL if seconds < _LONG_SECONDS else Effort.FULL
    kind = method if isinstance(method, AbstractPadding) else AbstractPadding
    effort = Effort.QUICK if seconds < kind.unoptimised_seconds else long
    return Form(model, data, method, effort, is_small=bool(seconds < _UNNOTICED_SECONDS))


def _step_seconds(model: Any, data: AbstractData, method: AbstractMethod) -> float | None:
    if not isinstance(method, AbstractPadding):
        return _CHEAP_STEP_SECONDS if method.cheap else None
    try:
        return method.step_seconds(model, data)
    except (TypeError, ValueError):  # The program meets the same mistake, and reports it.
        return None


def _value_count(data: AbstractData) -> int:
    return sum(np.size(x) for x in jax.tree.leaves(data))


def _may_be_spurious(status: Status, form: Form) -> bool:
    """Whether the problem as it was given might not have had this status."""
    code, step, unit = (np.asarray(x) for x in (status.code, status.step, status.unit))
    if not code.any():
        return False
    spurious = np.isin(code, (form.stand_in or form.method).suspect)
    if isinstance(data := form.data, Padded):
        spurious |= (step >= np.max(data.real_steps)) | (unit >= np.max(data.real_units))
    return bool(spurious.any())
