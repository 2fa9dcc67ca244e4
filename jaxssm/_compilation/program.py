"""`Program`, which takes the place of `jit` for each computation that a verb runs.

Outside a trace, a program is looked for in memory and then on disk, and is compiled only if it is
in neither. Inside the user's `jit`, `grad` or `vmap` it is an ordinary jitted function.
"""

import concurrent.futures
import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state

from jaxssm._numerics.plan import devices_of, planned_for
from jaxssm._numerics.platform import INLINE, Effort, compiler_options

from . import disk_cache
from .executable import Executable, Outline, from_bytes, to_bytes, trace
from .fingerprint import key_of_traced, key_without_tracing
from .notice import notice_if_slow

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

# JAX reads these settings while a computation runs, and only on the thread that set them.
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "jax_debug_key_reuse")
_REFUSES_CALLBACKS = contextvars.ContextVar("refuses_callbacks", default=False)


class Runner(NamedTuple):
    """A compiled function, with the machine code of each of its parts."""

    run: Callable[..., Any]
    parts: tuple[jax.stages.Compiled, ...]

    def peak_bytes(self) -> int:
        """The memory that it needs on one device, or zero if the backend does not say."""
        found = (part.memory_analysis() for part in self.parts)
        kinds = ("temp_size_in_bytes", "argument_size_in_bytes", "output_size_in_bytes")
        return max(sum(getattr(memory, kind, 0) for kind in kinds) for memory in found)


class Program(Generic[Result]):
    """A function of trees, compiled once for each structure and shape of its arguments.

    Attributes:
        task: what the notice of a long compilation calls it.
        jitted: the function under `jit`, for the calls that JAX has to handle itself.
    """

    def __init__(self, function: Callable[..., Result], task: str) -> None:
        functools.update_wrapper(self, function)
        self.function, self.task, self.jitted = function, task, eqx.filter_jit(function)

    def __call__(self, *arguments: Any, effort: Effort = Effort.USUAL) -> Result:
        """Run the function. `effort` says how hard to optimise it, if it has to be compiled."""
        outline, arrays = Outline.of(arguments)
        if not runs_at_once(arrays):
            with planned_for(devices_of(arrays)):
                return self.jitted(*arguments)
        return self._runner(outline, arrays, effort).run(arrays)

    def compiled_for(self, *arguments: Any, effort: Effort) -> Runner:
        """The function, compiled now for arguments like these. Any thread may then call it."""
        outline, arrays = Outline.of(arguments)
        if not runs_at_once(arrays):
            with notice_if_slow(self.task, kept_on_disk=False):
                function = self.jitted.lower(*arguments).compile()  # pyright: ignore[reportFunctionMemberAccess]
            return Runner(function, (function.compiled,))
        run, parts = self._runner(outline, arrays, effort)
        return Runner(lambda *arguments: run(Outline.of(arguments)[1]), parts)

    def _runner(self, given: Outline, arrays: Sequence[Any], effort: Effort) -> Runner:
        memory, call = _in_memory(), (self, given, effort)
        if call not in memory or (memory[call] is None and not _REFUSES_CALLBACKS.get()):
            with notice_if_slow(self.task, kept_on_disk=disk_cache.folder() is not None):
                memory[call] = self._load_or_compile(given, arrays, compiler_options(effort))
        if memory[call] is None:
            raise TypeError("The program calls back into Python.")
        return memory[call]

    def _load_or_compile(
        self, given: Outline, arrays: Sequence[Any], options: Mapping[str, Any]
    ) -> Runner | None:
        """A function of the arrays alone, or `None` if the program is refused."""
        if (found := _prepared(self, given, arrays, options)) is None:
            return None
        executable = found.finish()
        return Runner(executable.run, (executable.code,))


class ProgramInTwoParts(Program[Result]):
    """The program `second(first(*arguments), *arguments)`, whose parts are compiled side by side.

    XLA does much of its work on one core, and Python traces on one too.
    """

    def __init__(self, first: Callable[..., Any], second: Callable[..., Result], task: str) -> None:
        super().__init__(lambda *arguments: second(first(*arguments), *arguments), task)
        self.first, self.second = first, second

    def _load_or_compile(
        self, given: Outline, arrays: Sequence[Any], options: Mapping[str, Any]
    ) -> Runner | None:
        if (first := _prepared(self.first, given, arrays, options)) is None:
            return None
        pool = concurrent.futures.ThreadPoolExecutor(1)
        compiling = pool.submit(first.finish)
        pool.shutdown(wait=False)  # An error in tracing the second part need not wait for it.
        both = Outline.of((first.result.with_slots(), *given.with_slots()))[0]
        second = _prepared(self.second, both, [*first.result.shapes(), *arrays], options)
        if second is None:
            return None
        end, start = second.finish(), compiling.result()
        return Runner(lambda x: end.run([*start.outputs(x), *x]), (start.code, end.code))


class _Prepared(NamedTuple):
    """A function that was found on disk or else traced, so that the outline of its result is known.

    Attributes:
        finish: gives the executable, compiling and storing it if need be. Any thread may call it.
    """

    result: Outline
    finish: Callable[[], Executable]


def _prepared(
    function: Callable[..., Any], given: Outline, arrays: Sequence[Any], options: Mapping[str, Any]
) -> _Prepared | None:
    """`function` for arguments like those `given`, or `None` if it is refused."""
    key = key_without_tracing((function, given.with_slots(), options))
    if key is not None and (stored := _load(key)) is not None:
        return _Prepared(stored.result, lambda: stored)
    function = function.function if isinstance(function, Program) else function
    traced = trace(function, given, arrays, own=key is not None)
    if traced.calls_back and _REFUSES_CALLBACKS.get():
        return None
    if key is None and not (traced.hides_arrays or traced.calls_back):
        key = key_of_traced(traced.lowered.as_text(), options)
        if (stored := _load(key)) is not None:
            loaded = Executable(stored.code, traced.result, traced.constants)
            return _Prepared(traced.result, lambda: loaded)
        result = None  # It may hold the user's names, and the next trace will give it again.
    else:
        result = traced.result
    is_kept = disk_cache.folder() is not None

    def finish() -> Executable:
        executable = traced.compile(options)
        if key is not None and is_kept:
            with contextlib.suppress(Exception):  # Not every backend can serialise its programs.
                disk_cache.write(key, to_bytes(executable.code, result))
        return executable

    return _Prepared(traced.result, finish)


def program(task: str) -> Callable[[Callable[..., Result]], Program[Result]]:
    """Make a function a `Program`, which a notice will call `task`."""
    return functools.partial(Program, task=task)


def traced_once(function: Function) -> Function:
    """A part of several programs, or a part that one calls several times, traced only once.

    It is written out in its caller, so the arrays that it closes over become the caller's.
    """
    return eqx.filter_jit(function, inline=INLINE)  # pyright: ignore[reportCallIssue]


def by_tracing(function: Function) -> Function:
    """A function that only reads shapes, traced once for each structure of its arguments."""

    @functools.wraps(function)
    def remembered(*arguments: Any) -> Any:
        memory, call = _in_memory(), (function, Outline.of(arguments)[0])
        if call not in memory:
            memory[call] = eqx.filter_eval_shape(function, *arguments)
        return memory[call]

    return remembered  # pyright: ignore[reportReturnType]


@contextlib.contextmanager
def refusing_callbacks() -> Iterator[None]:
    """A context in which a program that would call back into Python raises a `TypeError`."""
    token = _REFUSES_CALLBACKS.set(True)
    try:
        yield
    finally:
        _REFUSES_CALLBACKS.reset(token)


def is_debugging() -> bool:
    """Whether one of JAX's settings for debugging is on."""
    return any(getattr(jax.config, name) for name in _DEBUGGING)


def runs_at_once(arrays: Sequence[Any]) -> bool:
    """Whether a call is a plain one: under no transformation, and left to the default device."""
    if any(isinstance(x, Tracer) or getattr(x, "committed", False) for x in arrays):
        return False
    if is_debugging() or jax.config.jax_default_device is not None:  # pyright: ignore[reportAttributeAccessIssue]
        return False
    return not is_under_trace() and jax.sharding.get_abstract_mesh().empty


def is_under_trace() -> bool:
    """Whether the caller is inside `jit`, `grad`, `vmap` or another transformation."""
    now = get_opaque_trace_state()
    with eval_context():
        return now != get_opaque_trace_state()


def _load(key: str) -> Executable | None:
    content = disk_cache.read(key)
    with contextlib.suppress(Exception):  # Whatever is wrong with it, compiling gives the answer.
        return None if content is None else from_bytes(content)


@jax.tree_util.register_static
class _Memory:
    """What has been compiled or traced, by its function and the outline of its arguments."""

    def __init__(self) -> None:
        self.table: dict[tuple, Any] = {}


_new_memory = jax.jit(lambda: _Memory())


def _in_memory() -> dict[tuple, Any]:
    """The executables that were made under JAX's present settings, such as its precision.

    JAX traces a function once for each state of those settings, and remembers the result until
    `jax.clear_caches()`. So a table that is the result of a trace follows the same two rules.
    """
    return _new_memory.eval_shape().table
