"""One function, traced and compiled for one kind of arguments, and its form on disk."""

import contextlib
import copyreg
import functools
import gc
import inspect
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable
from jax.extend.core import ClosedJaxpr, Literal, jaxpr_as_fun
from jax.extend.mlir import passmanager
from jaxtyping import PyTree

from jaxssm._numerics.arrays import is_key

from .fingerprint import Slot


class Outline(NamedTuple):
    """A tree whose arrays have been taken out, and have left a `Slot` each. It is hashable.

    Random keys are taken out as raw bits. Their type must never be pickled with a program: JAX
    would reuse the copy for the user's own keys, which `jax.random.poisson` would then refuse.
    """

    structure: Any
    leaves: tuple[Any, ...]
    # Python takes 1, 1.0 and True for one value, and a program may not.
    types: tuple[type, ...]

    @staticmethod
    def of(tree: PyTree) -> tuple["Outline", list[Any]]:
        """The outline of `tree`, and its arrays."""
        leaves, structure = jax.tree.flatten(tree)
        arrays = [jax.random.key_data(x) if is_key(x) else x for x in leaves if eqx.is_array(x)]
        rest = iter(arrays)
        slots = tuple(_slot(x, next(rest)) if eqx.is_array(x) else x for x in leaves)
        return Outline(structure, slots, tuple(map(type, slots))), arrays

    def filled(self, arrays: Sequence[Any]) -> PyTree:
        """The tree with these arrays in its slots."""
        rest = iter(arrays)
        leaves = [x.holding(next(rest)) if type(x) is Slot else x for x in self.leaves]
        return self.structure.unflatten(leaves)

    def with_slots(self) -> PyTree:
        """The tree with its slots left empty."""
        return self.structure.unflatten(self.leaves)

    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        """What stands for its arrays in a trace."""
        slots = (x for x in self.leaves if type(x) is Slot)
        return [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in slots]


def _slot(leaf: Any, array: Any) -> Slot:
    dtype, impl = jax.dtypes.canonicalize_dtype(array.dtype), None
    if is_key(leaf):
        impl = jax.random.key_impl(leaf)
    return Slot(array.shape, dtype, getattr(array, "weak_type", False), impl)


class Executable(NamedTuple):
    """Machine code for a list of arrays, with all that turns it into a function of trees.

    Attributes:
        result: the outline of what the function returns.
        constants: arrays that the function closes over. The code takes them before its arguments.
    """

    code: jax.stages.Compiled
    result: Outline
    constants: Sequence[Any] = ()

    def outputs(self, arrays: Sequence[Any]) -> list[Any]:
        """The arrays of the result, for arguments that hold these arrays."""
        return self.code(*self.constants, *arrays)

    def run(self, arrays: Sequence[Any]) -> PyTree:
        """The result for arguments that hold these arrays."""
        return self.result.filled(self.outputs(arrays))


class Traced(NamedTuple):
    """A function that is ready for the compiler.

    Attributes:
        hides_arrays: whether arrays that may be a user's are written into it.
        calls_back: whether it calls a Python function as it runs.
    """

    lowered: jax.stages.Lowered
    result: Outline
    constants: Sequence[Any]
    hides_arrays: bool = False
    calls_back: bool = False

    def compile(self, options: Mapping[str, Any]) -> Executable:
        """Compile it with these options of XLA's."""
        return Executable(self.lowered.compile(dict(options)), self.result, self.constants)


def trace(function: Callable[..., Any], given: Outline, arrays: Sequence[Any], own: bool) -> Traced:
    """Trace `function` for arguments like those `given`.

    Unless all the code is jaxssm's `own`, an array that it closes over may be a user's data. So
    every such array becomes an argument, and stays out of the machine code.
    """
    results = []

    def flat(*arrays: Any) -> list[Any]:
        outline, outputs = Outline.of(function(*given.filled(arrays)))
        results.append(outline)
        return outputs

    flat.__name__ = function.__name__
    with _without_garbage_collection():
        if own:
            constants, flags, lowered = [], (), jax.jit(flat).lower(*arrays)
        else:
            closed = jax.make_jaxpr(flat)(*arrays)
            opened, constants = _with_constants_as_arguments(closed)
            opened.__name__ = function.__name__
            # If unused arguments were dropped, programs that read different ones could look alike.
            lowered = jax.jit(opened, keep_unused=True).lower(*constants, *arrays)
            flags = _hides_arrays(closed.jaxpr), "callback" in lowered.as_text()
    _strip_locations(lowered)
    return Traced(lowered, results[-1], constants, *flags)


def _with_constants_as_arguments(closed: ClosedJaxpr) -> tuple[Callable[..., Any], list[Any]]:
    """A function that takes the arrays among the constants first, and those arrays."""
    positions = [i for i, x in enumerate(closed.consts) if _is_more_than_a_number(x)]

    def opened(*arrays: Any) -> Any:
        passed = dict(zip(positions, arrays, strict=False))
        constants = [passed.get(i, x) for i, x in enumerate(closed.consts)]
        return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, constants))(*arrays[len(positions) :])

    return opened, [jax.device_put(closed.consts[i]) for i in positions]


def _is_more_than_a_number(constant: Any) -> bool:
    return getattr(constant, "size", 1) > 1


def _hides_arrays(jaxpr: Any) -> bool:
    """Whether an array is written into the program, as by an inner `jit` that closes over one."""
    for equation in jaxpr.eqns:
        found = [x.val for x in equation.invars if isinstance(x, Literal)]
        values = (x if isinstance(x, tuple) else (x,) for x in equation.params.values())
        for inner in (x for group in values for x in group if hasattr(x, "eqns")):
            found += getattr(inner, "consts", ())
            if _hides_arrays(inner):
                return True
        if any(map(_is_more_than_a_number, found)):
            return True
    return False


def _strip_locations(lowered: jax.stages.Lowered) -> None:
    """Remove the names of the files and functions that were running, which include the user's."""
    module: Any = lowered.compiler_ir("stablehlo")
    with module.context:
        passmanager.PassManager.parse("builtin.module(strip-debuginfo)").run(module.operation)


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Tracing makes millions of objects that live long, and each collection would walk them all."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def to_bytes(code: jax.stages.Compiled, result: Outline | None) -> bytes:
    """The machine code, with the outline of its `result` if no trace will supply that."""
    _keep_default_layout()
    serialized, inputs, outputs = serialize_executable.serialize(code)
    tree = None if result is None else result.with_slots()
    return pickle.dumps((serialized, inputs.num_leaves, outputs.num_leaves, tree))


@functools.cache
def _keep_default_layout() -> None:
    """Have the default layout of jax 0.12 pickled by its name.

    JAX compares it by identity. With a copy, a loop would refuse the results of a loaded program.
    """
    layout = getattr(jax.typeof(0), "layout", None)
    if layout is not None and getattr(inspect.getmodule(layout), repr(layout), None) is layout:
        copyreg.pickle(type(layout), repr)


def from_bytes(content: bytes) -> Executable:
    """The inverse of `to_bytes`."""
    serialized, inputs, outputs, result = pickle.loads(content)
    if b"lapack_" in serialized:
        _load_lapack()
    trees = jax.tree.structure(((0,) * inputs, {})), jax.tree.structure([0] * outputs)
    device = jax.local_devices()[0]
    code = serialize_executable.deserialize_and_load(serialized, *trees, device.client, [device])
    return Executable(code, Outline.of(result)[0])


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. Until then, such a call would crash."""
    jax.jit(jax.lax.linalg.lu).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))
