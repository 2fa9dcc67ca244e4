"""What depends on the machine or on the version of jaxlib. `plan.py` chooses the algorithms."""

import contextlib
import enum
import math
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib.version
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PyTree

from . import loops
from .arrays import select
from .plan import default_platform, on_cpu

_OPTIONS = "--xla_backend_extra_options="
_SMALL_LOOP = "xla_cpu_small_while_loop_byte_threshold"

INLINE: Any = getattr(getattr(jax, "Inline", None), "JAX_EARLY", True)
"""The value of `jit(inline=)` that writes a function out in its caller while that is traced."""


def _jaxlib_version() -> tuple[int, ...]:
    return tuple(int(part) for part in jaxlib.version.__version__.split(".")[:2])


def enable_small_loops() -> None:
    """Ask jaxlib before 0.12 to compile a filter's whole loop into one CPU kernel.

    The option can only be given through the environment, before the first JAX operation.
    """
    if _jaxlib_version() < (0, 12) and os.environ.get("JAXSSM_KEEP_XLA_FLAGS", "") in ("", "0"):
        os.environ["XLA_FLAGS"] = with_small_loops(os.environ.get("XLA_FLAGS", ""))


def with_small_loops(flags: str) -> str:
    """`flags` with the small-loop option added, and all that the user set kept."""
    flags = flags.strip()
    names_a_file = flags != "" and not flags.startswith("-")
    if names_a_file or _SMALL_LOOP in flags:
        return flags
    option = f"{_SMALL_LOOP}=65536"
    if _OPTIONS not in flags:
        return f"{flags} {_OPTIONS}{option}".strip()
    start_of_list = rf"({_OPTIONS}[\"']?)(?=([^\s\"'])?)"
    return re.sub(start_of_list, lambda found: found[1] + option + ("," if found[2] else ""), flags)


def _explicit_mesh(tree: PyTree) -> AbstractMesh | None:
    """The mesh of any array whose sharding is part of its type."""
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree) if eqx.is_array(x))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def replicated(tree: PyTree) -> PyTree:
    """Replicate `tree` on every device, if any of its arrays is on a mesh with explicit axes.

    There JAX asks for the sharding of every gather and loop, which the kernels do not give. On a
    mesh with automatic axes it finds them by itself, and nothing is moved.
    """
    if (mesh := _explicit_mesh(tree)) is None:
        return tree
    whole = NamedSharding(mesh, PartitionSpec())
    return jax.tree.map(lambda x: jax.sharding.reshard(x, whole) if eqx.is_array(x) else x, tree)


def on_mesh_of(tree: PyTree) -> contextlib.AbstractContextManager:
    """A context in which new arrays are on the explicit mesh of `tree`, as `vmap` needs them."""
    mesh = _explicit_mesh(tree)
    return contextlib.nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh)


def in_one_kernel(test: Callable[[Any], Array], tree: PyTree) -> Int[Array, ""]:
    """Compute `test(tree)`, a flag or a code made of many tiny operations, as one CPU kernel.

    XLA hands each operation to the CPU's thread pool, which can take longer than a whole filter.
    But it compiles a small loop as one kernel, so this runs the test as a loop of one iteration.
    The barriers keep XLA from noticing that, and from moving the operations out of the loop again.
    """
    arrays, rest = eqx.partition(tree, eqx.is_array)
    arrays = lax.stop_gradient(arrays)
    if not on_cpu():
        return test(eqx.combine(arrays, rest)).astype(jnp.int32)

    def body(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        inside, _ = lax.optimization_barrier((arrays, carry))
        return jnp.array(True), test(eqx.combine(inside, rest)).astype(jnp.int32)

    start, _ = replicated((lax.optimization_barrier((jnp.array(False), jnp.int32(0))), arrays))
    return loops.while_loop(lambda carry: ~carry[0], body, start)[1]


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep a LAPACK call unbatched under `vmap`: batched ones can deadlock on jaxlib 0.10."""
    unbatched = sequential_vmap(function)
    if on_cpu():
        return unbatched
    return lambda *arrays: lax.platform_dependent(*arrays, cpu=unbatched, default=function)


def eigh(matrix: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """Ascending eigenvalues and their vectors. Entries that are not finite count as zero."""
    finite = jnp.nan_to_num(matrix, posinf=0, neginf=0)
    if len(matrix) == 1:
        return finite[0], jnp.ones_like(finite)
    if len(matrix) == 2:
        return _eigh_by_rotation(finite)
    return one_at_a_time(lambda matrix: tuple(jnp.linalg.eigh(matrix)))(finite)


def _eigh_by_rotation(
    matrix: Float[Array, "2 2"],
) -> tuple[Float[Array, " 2"], Float[Array, "2 2"]]:
    """One Jacobi rotation. Loading LAPACK would take longer than loading a whole small fit."""
    first, second, cross = matrix[0, 0], matrix[1, 1], (matrix[0, 1] + matrix[1, 0]) / 2
    half_gap = (second - first) / 2
    length = jnp.abs(half_gap) + jnp.hypot(half_gap, cross)
    tangent = jnp.where(half_gap < 0, -cross, cross) / jnp.where(length > 0, length, 1)
    values = jnp.stack([first - tangent * cross, second + tangent * cross])
    one = jnp.ones_like(tangent)
    vectors = jnp.array([[one, tangent], [-tangent, one]]) * lax.rsqrt(1 + tangent**2)
    return select(half_gap < 0, (values[::-1], vectors[:, ::-1]), (values, vectors))


@custom_vmap
def anywhere(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`flags.any()`, taken over all members of a `vmap` too.

    A `cond` on a flag that differs between members runs both branches. This flag is common to all
    members, so the `cond` can still skip one.
    """
    return flags.any()


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False


def check_memory(numbers: float, like: Any, request: str, advice: str) -> None:
    """Raise before a computation starts if this many `numbers`, typed like `like`, cannot fit.

    The error begins with `request`, which names the computation, and ends with `advice`.
    """
    needed = numbers * like.dtype.itemsize
    if needed > 2**28 and needed > (limit := memory_limit()):
        raise ValueError(
            f"{request} needs about {needed / 1e9:,.1f} GB, but this device has "
            f"{limit / 1e9:,.1f} GB. {advice}"
        )


def memory_limit() -> float:
    """The bytes of memory that the default device has."""
    reported = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if reported or not hasattr(os, "sysconf"):
        return reported or math.inf
    limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(OSError, ValueError):
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit


def core_count() -> int:
    """The CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Effort(enum.Enum):
    """How hard XLA optimises a program on a CPU, which should depend on how long it will run.

    Attributes:
        QUICK: for one that runs for milliseconds. Its machine code is not optimised at all.
        USUAL: without the steps of the compiler that take long and gain little.
        FULL: XLA's own choice, for one that runs many times, as in a batch.
    """

    QUICK, USUAL, FULL = range(3)


def compiler_options(effort: Effort) -> dict[str, Any]:
    """XLA's options for this effort, on the versions of jaxlib that are known to have them."""
    if effort is Effort.FULL or default_platform() != "cpu" or _jaxlib_version() > (0, 12):
        return {}
    # Each part of the machine code has a cost of its own, so there is only one for each core.
    options: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": core_count()}
    if _jaxlib_version() == (0, 10):
        options["xla_cpu_use_fusion_emitters"] = False
        options["xla_disable_hlo_passes"] = "while-loop-invariant-code-motion"
    return options | ({"xla_backend_optimization_level": 0} if effort is Effort.QUICK else {})
