"""Time jaxssm beside its peers, on JAX's default device."""

import argparse
import dataclasses
import platform
from importlib.metadata import version

import jax

from . import diffusion, linear, mixture, multiplicative, particle
from .harness import measure

WORKLOADS = {
    1: linear.likelihood,
    2: linear.gradient,
    3: linear.structural_gradient,
    4: linear.large_likelihood,
    5: linear.regression_fit,
    6: linear.many_fits,
    7: particle.bootstrap_filter,
    8: particle.ml_smoother,
    9: diffusion.dtq,
    10: mixture.jump_fit,
    11: multiplicative.exact_filter,
}


def _megabytes(result):
    return "" if result.peak_bytes is None else f"{result.peak_bytes / 1e6:.2f} MB"


def compare(numbers):
    """Print each ratio beside its target, and return those that have one."""
    print("| # | Workload | jaxssm | Peer | Its time | Ratio | Target | Compile | Peak memory |")
    print("|---|---|---|---|---|---|---|---|---|")
    ratios = []
    for number in numbers:
        workload = WORKLOADS[number]()
        result = measure(workload)
        for peer, seconds in zip(workload.peers, result.peer_seconds, strict=True):
            ratio = seconds / result.seconds
            target = "" if peer.target is None else f"{peer.target:.3g}×"
            target += " MISSED" if ratio < (peer.target or 0) else ""
            print(
                f"| {number} | {workload.name} | {1e3 * result.seconds:.4g} ms | {peer.name} "
                f"| {1e3 * seconds:.5g} ms | {ratio:.3g}× | {target} "
                f"| {result.compile_seconds:.1f} s | {_megabytes(result)} |",
                flush=True,
            )
            if peer.target is not None:
                ratios.append((f"{workload.name} ({peer.name})", ratio, peer.target))
    return ratios


def scale_up(numbers):
    """Print our time and memory at ten times each workload's size."""
    print("| # | Workload, at ten times its size | jaxssm | Peak memory |\n|---|---|---|---|")
    for number in numbers:
        workload = dataclasses.replace(WORKLOADS[number](10), peers=[])
        result = measure(workload)
        print(
            f"| {number} | {workload.name} | {1e3 * result.seconds:.5g} ms "
            f"| {_megabytes(result)} |",
            flush=True,
        )


def draw(ratios, path):
    import matplotlib.pyplot as plt

    names, found, targets = zip(*reversed(ratios), strict=True)
    figure, ax = plt.subplots(figsize=(10, 4.2), layout="constrained")
    ax.hlines(names, 1, found, linewidth=9)
    ax.plot(targets, names, "k|", markersize=14, label="target")
    ax.axvline(1, color="0.5", linewidth=1)
    ax.set(xscale="log", xlabel="times faster than the peer")
    figure.legend(loc="outside upper right")
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("workloads", nargs="*", type=int, help="their numbers; by default all")
    parser.add_argument("--scale", action="store_true", help="run ours at ten times the size")
    parser.add_argument("--chart", metavar="PNG", help="also draw the ratios to this file")
    options = parser.parse_args()
    if not set(options.workloads) <= set(WORKLOADS):
        parser.error(f"the workloads are numbered 1 to {len(WORKLOADS)}")
    jax.config.update("jax_enable_x64", True)
    packages = ("jax", "numpy", "statsmodels", "dynamax", "cuthbert", "particles")
    versions = ", ".join(f"{package} {version(package)}" for package in packages)
    print(f"Python {platform.python_version()}, {versions}; on {jax.devices()[0].device_kind}\n")
    numbers = options.workloads or list(WORKLOADS)
    if options.scale:
        scale_up(numbers)
    elif (ratios := compare(numbers)) and options.chart:
        draw(ratios, options.chart)


if __name__ == "__main__":
    main()
