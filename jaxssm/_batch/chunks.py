"""Running one function on many members, a chunk at a time, on all cores or on a mesh.

A member's result depends on its index alone, so it is the same however the work is divided.
"""

import collections
import contextlib
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree

from .._core import platform
from .._core.calling import check_count

_CPU_CHUNK, _ACCELERATOR_CHUNK = 64, 1024
# A batched member may need this many times the memory of its data, and a chunk this many bytes.
_WORKING_FACTOR, _CHUNK_BYTES = 256, 2**31


class Job(NamedTuple):
    """`member(shared, index, item)`, for each index below `size`.

    Attributes:
        items: arrays with a row for each member, or `None`.
        member_bytes: the size of one member's data.
    """

    member: Callable[[Any, Int[Array, ""], Any], PyTree]
    shared: PyTree
    items: PyTree
    size: int
    member_bytes: int


def _is_key(leaf: Any) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _on_one_device(member: Callable, shared: PyTree, indices: Array, items: PyTree) -> PyTree:
    """The arrays of each member's result. Rows whose index is negative are padding."""

    def one(index: Array, item: PyTree) -> PyTree:
        return eqx.filter(member(shared, index, item), eqx.is_array)

    if not platform.on_cpu():
        return jax.vmap(one)(jnp.maximum(indices, 0), items)
    once = jax.jit(one)
    shapes = jax.eval_shape(once, *jax.tree.map(lambda x: x[0], (indices, items)))
    blank = jax.tree.map(lambda x: jnp.zeros((len(indices), *x.shape), x.dtype), shapes)

    def fill(row: Array, results: PyTree) -> PyTree:
        result = once(*jax.tree.map(lambda x: x[row], (indices, items)))
        return jax.tree.map(lambda rows, x: rows.at[row].set(x), results, result)

    return lax.fori_loop(0, jnp.sum(indices >= 0), fill, blank)


@eqx.filter_jit
def _chunk(
    member: Callable, shared: PyTree, indices: Array, items: PyTree, mesh: Mesh | None
) -> PyTree:
    """Results with keys as their raw bits, so that NumPy can hold them."""
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def local(arrays: PyTree, indices: Array, items: PyTree) -> PyTree:
        results = _on_one_device(member, eqx.combine(arrays, rest), indices, items)
        return jax.tree.map(lambda x: jax.random.key_data(x) if _is_key(x) else x, results)

    if mesh is None:
        return local(arrays, indices, items)
    whole, split = PartitionSpec(), PartitionSpec("members")
    spread = jax.shard_map(
        local, mesh=mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False
    )
    return lax.with_sharding_constraint(spread(arrays, indices, items), NamedSharding(mesh, whole))


def _placed(tree: PyTree, mesh: Mesh | None, spec: PartitionSpec) -> PyTree:
    """Arrays that every process holds whole, on the devices."""

    def place(x: Any) -> Any:
        if not eqx.is_array(x) or mesh is None:
            return jax.device_put(x) if isinstance(x, np.ndarray) else x
        if _is_key(x):
            return jax.random.wrap_key_data(
                place(jax.random.key_data(x)), impl=jax.random.key_impl(x)
            )
        host = np.asarray(x)
        return jax.make_array_from_callback(
            host.shape, NamedSharding(mesh, spec), lambda part: host[part]
        )

    return jax.tree.map(place, tree)


def run_chunks(
    job: Job, start: int, mesh: Mesh | None, chunk_size: int | None
) -> Iterator[list[np.ndarray]]:
    """The leaves of the results from member `start` on, in order, one chunk after another."""
    if mesh is not None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"`mesh` must be a jax.sharding.Mesh, but is {mesh!r}.")
        mesh = Mesh(mesh.devices.ravel(), ("members",))
    devices = 1 if mesh is None else mesh.size
    workers = platform.core_count() if platform.on_cpu() and mesh is None else 1
    if chunk_size is not None:
        capacity = used = check_count("chunk_size", chunk_size)
    elif platform.on_cpu():
        # One shape serves every batch, and only the rows in use are run.
        capacity = min(_CPU_CHUNK, max(_CHUNK_BYTES // (16 * job.member_bytes), 1))
        used = min(capacity, math.ceil(job.size / (8 * workers * devices)))
    else:
        affordable = max(_CHUNK_BYTES // (_WORKING_FACTOR * job.member_bytes), 1)
        capacity = used = min(_ACCELERATOR_CHUNK, affordable, math.ceil(job.size / devices))
    shared = _placed(job.shared, mesh, PartitionSpec())
    items = jax.tree.map(np.asarray, job.items)

    def arguments(first: int) -> tuple[np.ndarray, tuple]:
        slots = np.arange(capacity)[None]
        indices = first + used * np.arange(devices)[:, None] + slots
        indices = (
            np.where((slots < used) & (indices < job.size), indices, -1).ravel().astype(np.int32)
        )
        rows = (indices, jax.tree.map(lambda x: x[indices], items))
        return indices >= 0, (
            job.member,
            shared,
            *_placed(rows, mesh, PartitionSpec("members")),
            mesh,
        )

    def run(real: np.ndarray, given: tuple) -> list[np.ndarray]:
        with jax.enable_x64(x64):
            return [
                np.asarray(x.addressable_data(0))[real] for x in jax.tree.leaves(_chunk(*given))
            ]

    # A CPU computation runs on the thread that calls it, and lets go of the interpreter.
    x64, firsts = bool(jax.config.jax_enable_x64), range(start, job.size, used * devices)  # pyright: ignore[reportAttributeAccessIssue]
    with contextlib.ExitStack() as stack:
        pool, waiting = ThreadPoolExecutor(workers), collections.deque()
        stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        if workers > 1 and start < job.size:
            # A chunk of padding compiles, which the workers should not each do.
            run(*arguments(job.size))
        for first in firsts:
            waiting.append(pool.submit(run, *arguments(first)))
            if len(waiting) > 2 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def result_shape(job: Job) -> PyTree:
    """One member's result, with shapes in place of arrays."""
    item = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), job.items)
    return eqx.filter_eval_shape(job.member, job.shared, np.zeros((), np.int32), item)


def assemble(shape: PyTree, leaves: list[np.ndarray]) -> PyTree:
    """The results of all members as one tree, with a leading axis on every array."""
    arrays = iter(leaves)

    def fill(leaf: Any) -> Any:
        if not isinstance(leaf, jax.ShapeDtypeStruct):
            return leaf
        array = jax.device_put(next(arrays))
        is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return jax.random.wrap_key_data(array, dtype=leaf.dtype) if is_key else array

    return jax.tree.map(fill, shape)
