"""Running one function on many members, a chunk at a time, on all cores or on a mesh.

A member's result depends on its index alone, so it is the same however the work is divided.
"""

import collections
import contextlib
import dataclasses
import math
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Int, PyTree

from jaxssm._compilation.executable import Outline
from jaxssm._compilation.program import is_debugging, program
from jaxssm._data.padding import rounded_up
from jaxssm._numerics import platform
from jaxssm._numerics.faults import check_count
from jaxssm._numerics.plan import on_cpu, planned_for
from jaxssm._numerics.platform import Effort

from .chunk_program import ChunkProgram, flat_mesh

_CPU_CHUNK, _ACCELERATOR_CHUNK = 64, 1024
# A chunk may need this many bytes. Before its program has been compiled, a batched member is taken
# to need this many times the memory of its data.
_CHUNK_BYTES, _WORKING_FACTOR = 2**31, 64
# Compiled code cannot be interrupted, so a chunk on a CPU takes on only this much work.
CHUNK_SECONDS = 0.2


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
        before_pilot: the user's own settings, if `shared` holds the results of a pilot fit.
    """

    member: Callable[[Any, Int[Array, ""], Any], PyTree]
    shared: PyTree
    items: PyTree
    size: int
    member_bytes: int
    shortcut: Shortcut | None = None
    before_pilot: PyTree = None


class Options(NamedTuple):
    """The user's choices of how to run a job, as `fit_batch` takes them. None changes a result."""

    mesh: Mesh | None = None
    chunk_size: int | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike | None = None

    def planned(self) -> contextlib.AbstractContextManager:
        """A context with the plan that suits the devices of any mesh."""
        return planned_for(self.mesh.devices.flat if isinstance(self.mesh, Mesh) else ())


class Part(NamedTuple):
    """The leaves of the results of some consecutive members, and how many members they are."""

    size: int
    leaves: list[np.ndarray]


class _Chunk(NamedTuple):
    """Some members that are to be computed.

    Attributes:
        first: the first member of the part that they belong to.
        earlier: the leaves of that part, if these are members for which a shortcut has failed.
    """

    first: int
    members: Int[np.ndarray, " n"]
    earlier: list[np.ndarray] | None = None


class Chunks:
    """The run of one job, whose finished results can be read whenever it stops.

    JAX keeps its settings for each thread. So the calling thread traces, compiles and places the
    arguments, under all of the caller's settings, and the workers only execute.

    Attributes:
        capacity: the most rows of a chunk on each device. A program always has the same number.
        used: how many of those rows hold members in the next chunk. The rest are padding.
        max_used: the limit of `used`.
        budget: the bytes that a chunk may need on each device, if its size is left to us.
        adapts_size: whether `used` follows the time that the members take.
        parts: the finished results, by the index of their first member.
    """

    def __init__(self, job: Job, options: Options, saved: Part | None = None) -> None:
        mesh = flat_mesh(options.mesh)
        self.job, self.mesh = job._replace(items=jax.tree.map(np.asarray, job.items)), mesh
        self.devices = 1 if mesh is None else mesh.size
        self.workers = platform.core_count() if on_cpu() and mesh is None else 1
        self.capacity, self.max_used = _chunk_rows(job, options, self.workers, self.devices)
        self.budget = None if on_cpu() or options.chunk_size is not None else _CHUNK_BYTES
        # Several processes must agree on every chunk, so they cannot size it by their own timings.
        self.adapts_size = on_cpu() and (mesh is None or jax.process_count() == 1)
        self.used = 1 if self.adapts_size else self.max_used
        # Each part is stored under its first member, so no interruption can put one out of place.
        self.parts: dict[int, Part] = {} if saved is None else {0: saved}
        self.x64 = bool(jax.config.jax_enable_x64)  # pyright: ignore[reportAttributeAccessIssue]
        self.pool = ThreadPoolExecutor(self.workers)
        self._programs: dict[bool, ChunkProgram] = {}

    def run(self) -> Iterator[int]:
        """Run the members that have no result yet, and yield the size of each finished chunk."""
        start = self.finished().size
        first, waiting = start, collections.deque[Future[int | _Chunk]]()
        while first < self.job.size or waiting:
            if first < self.job.size:
                rows = min(self.used, self._program(self.job.shortcut).capacity) * self.devices
                members = np.arange(first, min(first + rows, self.job.size))
                waiting.append(self._submit(_Chunk(first, members)))
                first += len(members)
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

    def _program(self, shortcut: Shortcut | None) -> ChunkProgram:
        """The program of this shortcut, or else of the job in full, compiled when first needed."""
        if (kind := shortcut is None) not in self._programs:
            job, sizes = self.job, (self.capacity, self.budget)
            shared = (shortcut or job).shared
            self._programs[kind] = ChunkProgram(job.member, shared, job.items, self.mesh, *sizes)
        return self._programs[kind]

    def _submit(self, chunk: _Chunk) -> Future[int | _Chunk]:
        """Start as much of a chunk as fits, by the job's shortcut unless that has failed for it."""
        compiled = self._program(self.job.shortcut if chunk.earlier is None else None)
        indices = np.full((self.devices, compiled.capacity), -1)
        shares = np.array_split(chunk.members[: indices.size], self.devices)
        for row, share in zip(indices, shares, strict=True):
            row[: len(share)] = share
        given = (compiled.work(indices.ravel()), chunk, indices.ravel() >= 0)
        if not is_debugging():
            # A CPU computation runs on the thread that calls it, and frees the interpreter.
            return self.pool.submit(self._execute, *given)
        with compiled.own_mesh():
            (done := Future[int | _Chunk]()).set_result(self._execute(*given))
        return done

    def _execute(
        self, work: Callable, chunk: _Chunk, real: Bool[np.ndarray, " rows"]
    ) -> int | _Chunk:
        """Compute the `real` rows. Store and count a finished part, or else say what it lacks."""
        began, (done, left) = time.perf_counter(), np.split(chunk.members, [real.sum()])
        with jax.enable_x64(self.x64):
            results = jax.tree.map(lambda x: np.asarray(x.addressable_data(0))[real], work())
        leaves = jax.tree.leaves(results)
        if chunk.earlier is not None:
            for whole, new in zip(chunk.earlier, leaves, strict=True):
                whole[done - chunk.first] = new
            leaves = chunk.earlier
        else:
            left = left if self.job.shortcut is None else done[self.job.shortcut.failed(results)]
            self._adapt_size(len(done), time.perf_counter() - began)
        if len(left) > 0:
            return _Chunk(chunk.first, left, leaves)
        count = len(leaves[0]) if leaves else len(done)
        self.parts[chunk.first] = Part(count, leaves)
        return count

    def _adapt_size(self, count: int, seconds: float) -> None:
        """A few quick members say little about the rest, so the chunks grow by steps."""
        if self.adapts_size:
            rows = min(CHUNK_SECONDS / seconds, 8) * math.ceil(count / self.devices)
            self.used = min(max(int(rows), 1), self.max_used)


def _chunk_rows(job: Job, options: Options, workers: int, devices: int) -> tuple[int, int]:
    """The rows that a chunk has on each device, and the most of them that hold members."""
    if options.chunk_size is not None:
        capacity = check_count("chunk_size", options.chunk_size)
    elif on_cpu():
        # One shape serves every batch, and only the rows in use are run.
        capacity = min(_CPU_CHUNK, max(_CHUNK_BYTES // (16 * job.member_bytes), 1))
        return capacity, min(capacity, math.ceil(job.size / (8 * workers * devices)))
    else:
        affordable = max(_CHUNK_BYTES // (_WORKING_FACTOR * job.member_bytes), 1)
        capacity = min(_ACCELERATOR_CHUNK, affordable, rounded_up(math.ceil(job.size / devices)))
    return capacity, capacity


@dataclasses.dataclass(frozen=True)
class _Shape:
    """A tree with slots, as one leaf, so that a program does not take them for its own results."""

    tree: PyTree


def result_shape(job: Job) -> Outline:
    """The outline of one member's result."""
    item = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), job.items)
    shared = job.shared if job.shortcut is None else job.shortcut.shared
    return Outline.of(_member_shape(job.member, shared, item, effort=Effort.QUICK).tree)[0]


@program("a batch")
def _member_shape(member: Callable, shared: PyTree, item: PyTree) -> _Shape:
    """This computes nothing. It is a program so that a later process need not trace the member."""

    def shape(index: Int[Array, ""]) -> _Shape:
        return _Shape(Outline.of(member(shared, index, item))[0].with_slots())

    return eqx.filter_eval_shape(shape, np.zeros((), np.int32))
