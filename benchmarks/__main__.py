"""Time jaxssm beside its peers on JAX's default device, and print a table in Markdown."""

import argparse
import dataclasses
import importlib.metadata
import itertools
import platform

import jax

from . import (
    competition,
    diffusion,
    discrete,
    linear,
    mixture,
    multiplicative,
    particle,
    research,
    wide,
)
from .harness import measure

WORKLOADS = dict(
    enumerate(
        [
            competition.airline,
            competition.seasonal_arima,
            competition.plain_arima,
            competition.structural,
            competition.yearly_difference,
            wide.factor_model,
            wide.em_steps,
            linear.many_fits,
            linear.regression_fit,
            diffusion.dtq,
            diffusion.uneven_dtq,
            mixture.jump_fit,
            particle.beside_pypomp,
            particle.bootstrap_filter,
            particle.ml_smoother,
            linear.likelihood,
            linear.large_likelihood,
            linear.gradient,
            linear.square_root_gradient,
            linear.structural_gradient,
            multiplicative.exact_filter,
            research.pathwise_gradient,
            research.iterated_filtering,
            research.training,
            research.training_a_large_network,
            discrete.hamilton,
            discrete.gaussian_fit,
            discrete.gradient,
            discrete.multi_state,
        ],
        start=1,
    )
)
PACKAGES = (
    "jax",
    "numpy",
    "statsmodels",
    "statsforecast",
    "dynamax",
    "hmmlearn",
    "cuthbert",
    "pypomp",
)


def _duration(time):
    return f"{time.wall:.3g} s" if time.wall >= 1 else f"{1e3 * time.wall:.3g} ms"


def _megabytes(result):
    return "" if result.peak_bytes is None else f"{result.peak_bytes / 1e6:.2f} MB"


def _measured(numbers, scale=1):
    """Each workload with its result. One that lacks a peer or its data is skipped, with a line."""
    for number in numbers:
        try:
            workload = WORKLOADS[number](scale)
            workload = workload if scale == 1 else dataclasses.replace(workload, peers=[])
            yield number, workload, measure(workload)
        except ModuleNotFoundError as error:
            _print_row(number, f"Skipped: {error.name} is not installed")


def _print_row(*cells):
    print("|", *(f"{cell} |" for cell in cells), flush=True)


def _print_heading(names):
    _print_row(*names)
    print("|---" * len(names) + "|")


def _verdict(ratio, target):
    return "" if target is None else f"{round(target, 2):g}×" + ", missed" * bool(ratio < target)


def compare(numbers):
    """Print each ratio beside its target, and return the rows of the chart."""
    names = "#, Workload, Call, jaxssm, Peer, Its time, Ratio, Target, First call, Memory"
    _print_heading(names.split(", "))
    bars, remarks = [], []
    for number, workload, result in _measured(numbers):
        remarks += [f"- {number}, {remark}" for remark in result.remarks]
        name, *costs = workload.name, f"{result.first_seconds:.1f} s", _megabytes(result)
        ours = zip(workload.calls, result.ours, strict=True)
        peers = zip(workload.peers, result.peers, strict=True)
        for (call, mine), (peer, theirs) in itertools.product(ours, peers):
            ratio = mine.speedup_over(theirs)
            target = peer.target if call == workload.calls[0] else None
            times = (_duration(mine), peer.name, _duration(theirs), f"{ratio:.3g}×")
            _print_row(number, name, call, *times, _verdict(ratio, target), *costs)
            if target is not None and target > 1:
                at_first = theirs.wall / result.first_seconds
                bars.append((f"{workload.name} ({peer.name})", ratio, at_first, target))
            name, *costs = "", "", ""
    print("", *remarks, sep="\n")
    return bars


def scale_up(numbers):
    """Print our time and memory at ten times each workload's size."""
    _print_heading(["#", "Workload, at ten times its size", "jaxssm", "Memory"])
    for number, workload, result in _measured(numbers, 10):
        _print_row(number, workload.name, _duration(result.ours[0]), _megabytes(result))


def draw(bars, path):
    import matplotlib.pyplot as plt

    names, compiled, at_first, targets = zip(*reversed(bars), strict=True)
    figure, ax = plt.subplots(figsize=(11, 5.6), layout="constrained")
    ax.hlines(names, 1, compiled, linewidth=9, label="once compiled")
    ax.plot(targets, names, "k|", markersize=14, label="target")
    ax.plot(at_first, names, "o", color="C1", label="the first call, with compilation")
    ax.axvline(1, color="0.5", linewidth=1)
    ax.set(xscale="log", xlabel="times faster than the peer, per core")
    figure.legend(loc="outside upper right", ncols=3)
    figure.savefig(path, dpi=90)


def describe_machine():
    installed = {x.name.lower(): x.version for x in importlib.metadata.distributions()}
    versions = ", ".join(f"{x} {installed[x]}" for x in PACKAGES if x in installed)
    device = jax.devices()[0]
    print(f"Python {platform.python_version()}, {versions}; on {device.device_kind}\n")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("workloads", nargs="*", type=int, help="their numbers; by default all")
    parser.add_argument("--scale", action="store_true", help="run ours at ten times the size")
    parser.add_argument("--all", action="store_true", help="let the peers fit every M3 series")
    parser.add_argument("--chart", metavar="PNG", help="also draw the ratios to this file")
    options = parser.parse_args()
    if not set(options.workloads) <= set(WORKLOADS):
        parser.error(f"the workloads are numbered 1 to {len(WORKLOADS)}")
    jax.config.update("jax_enable_x64", True)
    competition.EVERY = 1 if options.all else competition.EVERY
    describe_machine()
    numbers = options.workloads or list(WORKLOADS)
    if options.scale:
        scale_up(numbers)
    elif (bars := compare(numbers)) and options.chart:
        draw(bars, options.chart)


if __name__ == "__main__":
    main()
