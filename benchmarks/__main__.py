"""Time jaxssm beside its peers on JAX's default device, and print a table in Markdown."""

import argparse
import dataclasses
import importlib.metadata
import platform

import jax

from . import competition, diffusion, linear, mixture, multiplicative, particle, wide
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
        ],
        start=1,
    )
)
PACKAGES = ("jax", "numpy", "statsmodels", "statsforecast", "dynamax", "cuthbert", "pypomp")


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
            print(f"| {number} | Skipped: {error.name} is not installed |", flush=True)


def compare(numbers):
    """Print each ratio beside its target, and return the rows of the chart."""
    print(
        "| # | Workload | Call | jaxssm | Peer | Its time | Ratio | Target | First call | Memory |"
    )
    print("|---" * 10 + "|")
    bars, remarks = [], []
    for number, workload, result in _measured(numbers):
        remarks += [f"- {number}, {remark}" for remark in result.remarks]
        about = (workload.name, f"{result.first_seconds:.1f} s | {_megabytes(result)}")
        for call, ours in zip(workload.calls, result.ours, strict=True):
            for peer, theirs in zip(workload.peers, result.peers, strict=True):
                ratio, target = ours.speedup_over(theirs), ""
                if call == workload.calls[0] and peer.target is not None:
                    target = f"{peer.target:.2g}×" if peer.target < 1 else f"{peer.target:g}×"
                    target += ", missed" if ratio < peer.target else ""
                    name, at_first = (
                        f"{workload.name} ({peer.name})",
                        theirs.wall / result.first_seconds,
                    )
                    bars += [(name, ratio, at_first, peer.target)] if peer.target > 1 else []
                cells = (number, about[0], call, _duration(ours), peer.name, _duration(theirs))
                print(
                    "|",
                    *(f"{x} |" for x in (*cells, f"{ratio:.3g}×", target, about[1])),
                    flush=True,
                )
                about = ("", "|")
    print("", *remarks, sep="\n")
    return bars


def scale_up(numbers):
    """Print our time and memory at ten times each workload's size."""
    print("| # | Workload, at ten times its size | jaxssm | Memory |\n|---|---|---|---|")
    for number, workload, result in _measured(numbers, 10):
        cells = (number, workload.name, _duration(result.ours[0]), _megabytes(result))
        print("|", *(f"{x} |" for x in cells), flush=True)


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
