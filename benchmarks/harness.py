"""Timing two implementations side by side."""

import dataclasses
import functools
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

_ROUNDS, _FEWEST_ROUNDS = 7, 3
_SECONDS_PER_ROUND, _SECONDS_PER_WORKLOAD = 0.1, 6.0
# A peer that takes longer than this is timed once, in the run that checks its answer.
_LONG_SECONDS = 4.0
# After their work, threads keep spinning on the cores that the next side needs.
_SECONDS_TO_SETTLE = 0.1


@dataclasses.dataclass
class Peer:
    """Another library's way to the same answer, and the ratio that we aim for, if any.

    Attributes:
        distance: reduces the differences between the two answers to one number.
        share: the part of the job that `run` does, if it is a loop too slow to finish.
        compare: takes the place of the test for equal answers, and describes how they differ.
        compiles: whether its first run includes compilation, and so must not be timed.
        elsewhere: whether it runs on one core in another process, whose CPU time cannot be read.
    """

    name: str
    run: Callable[[], Any]
    target: float | None
    tolerance: float = 1e-8
    distance: Callable[[Any], float] = np.max
    share: float = 1.0
    compare: Callable[[Any, Any], str] | None = None
    compiles: bool = False
    elsewhere: bool = False


@dataclasses.dataclass
class Workload:
    """One job: our function with its arguments, and the peers that do the same.

    Every side returns a tree of numbers. As many of ours as a peer returns must match them.

    Attributes:
        calls: how to call the function: "plain", under "jit", or both. The targets are the first's.
        overhead: a call whose time is subtracted, to time one part of a job.
    """

    name: str
    function: Callable[..., Any]
    arguments: tuple
    peers: list[Peer]
    calls: tuple[str, ...] = ("plain",)
    overhead: Callable[[], Any] | None = None


class Time(NamedTuple):
    """Seconds on the clock, and seconds of all the cores together."""

    wall: float
    cpu: float

    def speedup_over(self, peer: "Time") -> float:
        """The lower of the two ratios, so that a second core is no advantage."""
        on_cpu = jax.default_backend() == "cpu"
        return min(peer.wall / self.wall, peer.cpu / self.cpu if on_cpu else np.inf)


@dataclasses.dataclass
class Measurement:
    """Our time for each way of calling, the peers' times, and what their `compare` said."""

    ours: list[Time]
    peers: list[Time]
    first_seconds: float
    peak_bytes: int | None
    remarks: list[str]


def measure(workload: Workload) -> Measurement:
    """Compile, check that all sides agree, then time them in alternating rounds."""
    jax.clear_caches()
    functions = {"plain": workload.function, "jit": jax.jit(workload.function)}
    ours = [functools.partial(functions[x], *workload.arguments) for x in workload.calls]
    (answer, first), *_ = [_timed(x) for x in ours]
    peak, remarks, long = None, [], {}
    if "jit" in workload.calls:
        memory = functions["jit"].lower(*workload.arguments).compile().memory_analysis()
        peak = sum(getattr(memory, f"{x}_size_in_bytes", 0) for x in ("temp", "argument", "output"))
    for peer in workload.peers:
        theirs, taken = _timed(peer.run)
        remarks += _checked(workload, peer, answer, theirs)
        if taken.wall > _LONG_SECONDS and not peer.compiles:
            long[peer.run] = taken

    sides = [*ours, *(peer.run for peer in workload.peers), workload.overhead or (lambda: None)]
    rounds, deadline = [], time.perf_counter() + _SECONDS_PER_WORKLOAD
    while len(rounds) < _FEWEST_ROUNDS or (
        len(rounds) < _ROUNDS and time.perf_counter() < deadline
    ):
        rounds.append([long.get(side) or _median_time(side) for side in sides])
    *times, overhead = np.median(rounds, axis=0)
    mine = [Time(*(x - overhead * bool(workload.overhead))) for x in times[: len(ours)]]
    peers = [
        Time(wall / peer.share, (wall if peer.elsewhere else cpu) / peer.share)
        for (wall, cpu), peer in zip(times[len(ours) :], workload.peers, strict=True)
    ]
    return Measurement(mine, peers, first.wall, peak, remarks)


def _checked(workload: Workload, peer: Peer, ours: Any, theirs: Any) -> list[str]:
    if peer.compare is not None:
        return [f"{peer.name}: {peer.compare(ours, theirs)}"]
    for mine, other in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=False):
        error = peer.distance(np.abs(mine - other)) / np.max(np.abs(mine))
        if not error <= peer.tolerance:
            raise AssertionError(f"{workload.name}: {peer.name} differs by {error:.1e}")
    return []


def _timed(run: Callable[[], Any]) -> tuple[Any, Time]:
    """Among many real series some end on a boundary, so warnings are expected on every side."""
    with warnings.catch_warnings(action="ignore"):
        wall, cpu = time.perf_counter(), time.process_time()
        result = jax.block_until_ready(run())
        return result, Time(time.perf_counter() - wall, time.process_time() - cpu)


def _median_time(run: Callable[[], Any]) -> Time:
    time.sleep(_SECONDS_TO_SETTLE)
    times, deadline, cpu = [], time.perf_counter() + _SECONDS_PER_ROUND, time.process_time()
    while not times or time.perf_counter() < deadline:
        times.append(_timed(run)[1].wall)
    # The CPU time of other threads is updated too seldom to be read after each short call.
    cores = (time.process_time() - cpu) / (time.perf_counter() - deadline + _SECONDS_PER_ROUND)
    return Time(statistics.median(times), cores * statistics.median(times))
