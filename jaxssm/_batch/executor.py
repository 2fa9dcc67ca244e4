"""Running one function on many members, a chunk at a time, on all cores or on a mesh.

A member's result depends on its index alone, so it is the same however the work is divided.
"""

import collections
import contextlib
import functools
import math
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int, PyTree

from jaxssm._compilation.program import is_debugging, program
from jaxssm._data.padding import rounded_up
from jaxssm._numerics import platform
from jaxssm._numerics.arrays import is_key
from jaxssm._numerics.faults import check_count
from jaxssm._numerics.platform import Effort

_CPU_CHUNK, _ACCELERATOR_CHUNK = 64, 1024
# A batched member may need this many times the memory of its data, and a chunk this many bytes.
_WORKING_FACTOR, _CHUNK_BYTES = 256, 2**31
# Compiled code cannot be interrupted, so a chunk on a CPU takes on only this much work.
_CHUNK_SECONDS = 0.2


class Shortcut(NamedTuple):
    """A quicker way to do a job, which may fail for some members. Those are then done in full.

    Attributes:
        shared: what takes the place of the job's own. The results must have the same arrays.
        failed: finds those members from the results of a chunk.
    """

    shared: PyTree
    failed: Callable[[PyTree], Bool[np.ndarray, " rows"]]


class Job(NamedTuple):
    """The work of calling `member(shared, index, item)` for each index below `size`.

    Attributes:
        items: arrays with a row for each member, or `None`.
        member_bytes: the size of one member's data.
    """

    member: Callable[[Any, Int[Array, ""], Any], PyTree]
    shared: PyTree
    items: PyTree
    size: int
    member_bytes: int
    shortcut: Shortcut | None = None


class Options(NamedTuple):
    """The user's choices of how to run a job, as `fit_batch` takes them. None changes a result."""

    mesh: Mesh | None = None
    chunk_size: int | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike | None = None


def _on_one_device(member: Callable, shared: PyTree, indices: Array, items: PyTree) -> PyTree:
    """The arrays of each member's result. Rows whose index is negative are padding."""

    def one(index: Array, item: PyTree) -> PyTree:
        return eqx.filter(member(shared, index, item), eqx.is_array)

    if not platform.on_cpu():
        return jax.vmap(one)(jnp.maximum(indices, 0), items)
    once = jax.jit(one, inline=platform.INLINE)
    shapes = jax.eval_shape(once, *jax.tree.map(lambda x: x[0], (indices, items)))
    blank = jax.tree.map(lambda x: jnp.zeros((len(indices), *x.shape), x.dtype), shapes)

    def fill(row: Array, results: PyTree) -> PyTree:
        result = once(*jax.tree.map(lambda x: x[row], (indices, items)))
        return jax.tree.map(lambda rows, x: rows.at[row].set(x), results, result)

    return lax.fori_loop(0, jnp.sum(indices >= 0), fill, blank)


@program("a batch")
def _run_chunk(
    member: Callable, shared: PyTree, indices: Array, items: PyTree, mesh: Mesh | None
) -> PyTree:
    """Compute one chunk. Random keys in the results become raw bits, which NumPy can hold."""
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def local(arrays: PyTree, indices: Array, items: PyTree) -> PyTree:
        results = _on_one_device(member, eqx.combine(arrays, rest), indices, items)
        return jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, results)

    if mesh is None:
        return local(arrays, indices, items)
    whole, split = PartitionSpec(), PartitionSpec("members")
    spread = jax.shard_map(
        local, mesh=mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False
    )
    return lax.with_sharding_constraint(spread(arrays, indices, items), NamedSharding(mesh, whole))


def _on_devices(tree: PyTree, mesh: Mesh | None, spec: PartitionSpec) -> PyTree:
    """Put arrays on the default device, or on the mesh by `spec`. Each process has them whole."""

    def place(x: Any) -> Any:
        if not eqx.is_array(x) or mesh is None:
            return jax.device_put(x) if isinstance(x, np.ndarray | np.generic) else x
        if is_key(x):
            bits = place(jax.random.key_data(x))
            return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(x))
        host, sharding = np.asarray(x), NamedSharding(mesh, spec)
        return jax.make_array_from_callback(host.shape, sharding, lambda part: host[part])

    return jax.tree.map(place, tree)


class Part(NamedTuple):
    """The leaves of the results of some consecutive members, and how many members they are."""

    size: int
    leaves: list[np.ndarray]


class _Chunk(NamedTuple):
    """Some members that are to be computed.

    Attributes:
        first: the first member of the part that they belong to.
        indices: the member in each row, over all devices. Padding is -1, and last on each device.
        earlier: the leaves of that part, if these are members for which a shortcut has failed.
    """

    first: int
    indices: Int[np.ndarray, " rows"]
    earlier: list[np.ndarray] | None = None


class Chunks:
    """The run of one job, whose finished results can be read whenever it stops.

    JAX keeps its settings for each thread. So the calling thread traces, compiles and places the
    arguments, under all of the caller's settings, and the workers only execute.

    Attributes:
        capacity: the rows of a chunk on each device. It is fixed, so that one program serves.
        used: how many of those rows hold members in the next chunk. The rest are padding.
        max_used: the limit of `used`.
        adapts_size: whether `used` follows the time that the members take.
        parts: the finished results, by the index of their first member.
    """

    def __init__(self, job: Job, options: Options, saved: Part | None = None) -> None:
        if (mesh := options.mesh) is not None:
            if not isinstance(mesh, Mesh):
                raise TypeError(f"`mesh` must be a jax.sharding.Mesh, but is {mesh!r}.")
            mesh = Mesh(mesh.devices.ravel(), ("members",))
        self.job, self.mesh = job._replace(items=jax.tree.map(np.asarray, job.items)), mesh
        self.devices = 1 if mesh is None else mesh.size
        self.workers = platform.core_count() if platform.on_cpu() and mesh is None else 1
        self.capacity, self.max_used = _chunk_rows(job, options, self.workers, self.devices)
        # Several processes must agree on every chunk, so they cannot size it by their own timings.
        self.adapts_size = platform.on_cpu() and (mesh is None or jax.process_count() == 1)
        self.used = 1 if self.adapts_size else self.max_used
        # Each part is stored under its first member, so no interruption can put one out of place.
        self.parts: dict[int, Part] = {} if saved is None else {0: saved}
        self.x64 = bool(jax.config.jax_enable_x64)  # pyright: ignore[reportAttributeAccessIssue]
        self.pool = ThreadPoolExecutor(self.workers)
        self._programs: dict[bool, tuple[Callable, PyTree]] = {}

    def run(self) -> Iterator[int]:
        """Run the members that have no result yet, and yield the size of each finished chunk."""
        start = self.finished().size
        first, waiting = start, collections.deque[Future[int | _Chunk]]()
        while first < self.job.size or waiting:
            if first < self.job.size:
                chunk = _Chunk(first, self._indices(first))
                waiting.append(self._submit(chunk))
                first += int(np.sum(chunk.indices >= 0))
            # A queue keeps the workers busy behind a slow member. It starts short, since the
            # first chunks are sized before any member has been timed.
            queue = self.workers * (1 if first - start <= 8 * self.workers else 4)
            while waiting and (first == self.job.size or len(waiting) > queue or waiting[0].done()):
                if isinstance(outcome := waiting.popleft().result(), _Chunk):
                    waiting.appendleft(self._submit(outcome))
                else:
                    yield outcome

    def stop(self, wait: bool) -> None:
        """Begin no more chunks. With `wait`, let those that are running add their results."""
        self.pool.shutdown(wait=wait, cancel_futures=True)

    def finished(self) -> Part:
        """The results of all members before the first that has none."""
        firsts, done = [], 0
        while done in self.parts:
            firsts.append(done)
            done += self.parts[done].size
        if len(firsts) > 1:
            columns = zip(*(self.parts[first].leaves for first in firsts), strict=True)
            self.parts[0] = Part(done, [np.concatenate(column) for column in columns])
            for first in firsts[1:]:
                del self.parts[first]
        return self.parts[0] if firsts else Part(0, [])

    def _indices(self, first: int) -> Int[np.ndarray, " rows"]:
        """The member in each row of the next chunk, or -1."""
        slots, used = np.arange(self.capacity)[None], self.used
        indices = first + used * np.arange(self.devices)[:, None] + slots
        return np.where((slots < used) & (indices < self.job.size), indices, -1).ravel()

    def _submit(self, chunk: _Chunk) -> Future[int | _Chunk]:
        """Start a chunk, by the job's shortcut unless that has failed for it already."""
        job, mesh = self.job, self.mesh
        shortcut = job.shortcut if chunk.earlier is None else None
        rows = (chunk.indices.astype(np.int32), jax.tree.map(lambda x: x[chunk.indices], job.items))
        rows = _on_devices(rows, mesh, PartitionSpec("members"))
        if (kind := shortcut is None) not in self._programs:
            shared = _on_devices((shortcut or job).shared, mesh, PartitionSpec())
            with self._own_mesh():
                given = (job.member, shared, *rows, mesh)
                compiled = (
                    None if is_debugging() else _run_chunk.compiled_for(*given, effort=Effort.FULL)
                )
            self._programs[kind] = compiled or _run_chunk, shared
        execute, shared = self._programs[kind]
        work = functools.partial(execute, job.member, shared, *rows, mesh)
        if not is_debugging():
            # A CPU computation runs on the thread that calls it, and frees the interpreter.
            return self.pool.submit(self._execute, work, chunk, shortcut)
        with self._own_mesh():
            (done := Future[int | _Chunk]()).set_result(self._execute(work, chunk, shortcut))
        return done

    def _own_mesh(self) -> contextlib.AbstractContextManager:
        """A context that sets the job's flat mesh, with which the caller's own would conflict."""
        return contextlib.nullcontext() if self.mesh is None else jax.set_mesh(self.mesh)

    def _execute(self, work: Callable, chunk: _Chunk, shortcut: Shortcut | None) -> int | _Chunk:
        """Run one chunk. Store its results and count them, or else say what must be done again."""
        began, real = time.perf_counter(), chunk.indices >= 0
        with jax.enable_x64(self.x64):
            results = jax.tree.map(lambda x: np.asarray(x.addressable_data(0)), work())
        leaves = [x[real] for x in jax.tree.leaves(results)]
        if chunk.earlier is not None:
            for whole, new in zip(chunk.earlier, leaves, strict=True):
                whole[chunk.indices[real] - chunk.first] = new
            leaves = chunk.earlier
        elif self.adapts_size:
            # A few quick members say little about the rest, so the chunks grow by steps.
            growth = min(_CHUNK_SECONDS / (time.perf_counter() - began), 8)
            rows = math.ceil(real.sum() / self.devices)
            self.used = min(max(int(growth * rows), 1), self.max_used)
        if shortcut is not None and (failed := real & shortcut.failed(results)).any():
            again = np.where(failed, chunk.indices, -1).reshape(self.devices, -1)
            return _Chunk(chunk.first, np.sort(again)[:, ::-1].ravel(), leaves)
        self.parts[chunk.first] = Part(len(leaves[0]), leaves)
        return len(leaves[0])


def _chunk_rows(job: Job, options: Options, workers: int, devices: int) -> tuple[int, int]:
    """The rows that a chunk has on each device, and the most of them that hold members."""
    if options.chunk_size is not None:
        capacity = check_count("chunk_size", options.chunk_size)
    elif platform.on_cpu():
        # One shape serves every batch, and only the rows in use are run.
        capacity = min(_CPU_CHUNK, max(_CHUNK_BYTES // (16 * job.member_bytes), 1))
        return capacity, min(capacity, math.ceil(job.size / (8 * workers * devices)))
    else:
        affordable = max(_CHUNK_BYTES // (_WORKING_FACTOR * job.member_bytes), 1)
        capacity = min(_ACCELERATOR_CHUNK, affordable, rounded_up(math.ceil(job.size / devices)))
    return capacity, capacity


def result_shape(job: Job) -> PyTree:
    """One member's result, with shapes in place of arrays."""
    item = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), job.items)
    shared = job.shared if job.shortcut is None else job.shortcut.shared
    return _member_shape(job.member, shared, item, effort=Effort.QUICK)


@program("a batch")
def _member_shape(member: Callable, shared: PyTree, item: PyTree) -> PyTree:
    """This computes nothing. It is a program so that a later process need not trace the member."""
    return eqx.filter_eval_shape(member, shared, np.zeros((), np.int32), item)


def assemble(shape: PyTree, leaves: list[np.ndarray]) -> PyTree:
    """The results of all members as one tree, with a leading axis on every array."""
    arrays = iter(leaves)

    def fill(leaf: Any) -> Any:
        if not isinstance(leaf, jax.ShapeDtypeStruct):
            return leaf
        array = jax.device_put(next(arrays))
        if not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return array
        return jax.random.wrap_key_data(array, impl=jax.random.key_impl(jnp.zeros((), leaf.dtype)))

    return jax.tree.map(fill, shape)
