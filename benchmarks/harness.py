"""Timing two implementations side by side."""

import dataclasses
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_ROUNDS = 7
_SECONDS_PER_ROUND = 0.2


@dataclasses.dataclass
class Peer:
    """Another library's way to the same answer, and the ratio that we aim for, if any."""

    name: str
    run: Callable[[], Any]
    target: float | None
    tolerance: float = 1e-8
    distance: Callable[[Any], float] = np.max


@dataclasses.dataclass
class Workload:
    """One job: our function with its arguments, and the peers that do the same.

    Every side returns a tree of numbers. As many of ours as a peer returns must match them.
    """

    name: str
    function: Callable[..., Any]
    arguments: tuple
    peers: list[Peer]


@dataclasses.dataclass
class Measurement:
    seconds: float
    peer_seconds: list[float]
    compile_seconds: float
    peak_bytes: int


def measure(workload: Workload) -> Measurement:
    """Compile, check that all sides agree, then time them in alternating rounds."""
    jax.clear_caches()
    function = jax.jit(workload.function)
    start = time.perf_counter()
    memory = function.lower(*workload.arguments).compile().memory_analysis()
    compile_seconds = time.perf_counter() - start
    peak = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes

    ours = jax.tree.leaves(function(*workload.arguments))
    for peer in workload.peers:
        for mine, theirs in zip(ours, jax.tree.leaves(peer.run()), strict=False):
            error = peer.distance(np.abs(mine - theirs)) / np.max(np.abs(mine))
            if not error <= peer.tolerance:
                raise AssertionError(f"{workload.name}: {peer.name} differs by {error:.1e}")

    sides = [lambda: function(*workload.arguments), *(peer.run for peer in workload.peers)]
    rounds = [[_median_seconds(side) for side in sides] for _ in range(_ROUNDS)]
    seconds = [statistics.median(column) for column in zip(*rounds, strict=True)]
    return Measurement(seconds[0], seconds[1:], compile_seconds, peak)


def _median_seconds(run: Callable[[], Any]) -> float:
    times, deadline = [], time.perf_counter() + _SECONDS_PER_ROUND
    while not times or time.perf_counter() < deadline:
        start = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return statistics.median(times)
