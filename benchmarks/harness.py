"""Timing two implementations side by side."""

import dataclasses
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_ROUNDS, _FEWEST_ROUNDS = 7, 3
_SECONDS_PER_ROUND, _SECONDS_PER_WORKLOAD = 0.1, 6.0
# After a product, OpenBLAS keeps its threads spinning on the cores that the next side needs.
_SECONDS_TO_SETTLE = 0.2


@dataclasses.dataclass
class Peer:
    """Another library's way to the same answer, and the ratio that we aim for, if any.

    Attributes:
        distance: reduces the differences between the two answers to one number.
        share: the part of the job that `run` does, if it is a loop too slow to finish.
    """

    name: str
    run: Callable[[], Any]
    target: float | None
    tolerance: float = 1e-8
    distance: Callable[[Any], float] = np.max
    share: float = 1.0


@dataclasses.dataclass
class Workload:
    """One job: our function with its arguments, and the peers that do the same.

    Every side returns a tree of numbers. As many of ours as a peer returns must match them.
    """

    name: str
    function: Callable[..., Any]
    arguments: tuple
    peers: list[Peer]
    jit: bool = True


@dataclasses.dataclass
class Measurement:
    seconds: float
    peer_seconds: list[float]
    compile_seconds: float
    peak_bytes: int | None


def measure(workload: Workload) -> Measurement:
    """Compile, check that all sides agree, then time them in alternating rounds."""
    jax.clear_caches()
    function, peak = workload.function, None
    start = time.perf_counter()
    if workload.jit:
        function = jax.jit(function)
        memory = function.lower(*workload.arguments).compile().memory_analysis()
        peak = (
            memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        )
    ours = jax.tree.leaves(jax.block_until_ready(function(*workload.arguments)))
    first_seconds = time.perf_counter() - start

    for peer in workload.peers:
        for mine, theirs in zip(ours, jax.tree.leaves(peer.run()), strict=False):
            error = peer.distance(np.abs(mine - theirs)) / np.max(np.abs(mine))
            if not error <= peer.tolerance:
                raise AssertionError(f"{workload.name}: {peer.name} differs by {error:.1e}")

    sides = [lambda: function(*workload.arguments), *(peer.run for peer in workload.peers)]
    rounds, deadline = [], time.perf_counter() + _SECONDS_PER_WORKLOAD
    while len(rounds) < _FEWEST_ROUNDS or (
        len(rounds) < _ROUNDS and time.perf_counter() < deadline
    ):
        rounds.append([_median_seconds(side) for side in sides])
    seconds, *theirs = (statistics.median(column) for column in zip(*rounds, strict=True))
    theirs = [part / peer.share for part, peer in zip(theirs, workload.peers, strict=True)]
    return Measurement(seconds, theirs, max(first_seconds - seconds, 0), peak)


def _median_seconds(run: Callable[[], Any]) -> float:
    time.sleep(_SECONDS_TO_SETTLE)
    times, deadline = [], time.perf_counter() + _SECONDS_PER_ROUND
    while not times or time.perf_counter() < deadline:
        start = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return statistics.median(times)
