"""Run the benchmarks whose names contain any of the arguments, or all of them."""

import platform
import sys
from importlib.metadata import version

import jax

from . import diffusion, linear, mixture, multiplicative, particle
from .harness import measure

WORKLOADS = [
    linear.likelihood,
    linear.gradient,
    linear.regression_fit,
    particle.bootstrap_filter,
    particle.ml_smoother,
    diffusion.dtq,
    mixture.jump_fit,
    multiplicative.exact_filter,
]


def main(patterns: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    packages = ", ".join(f"{p} {version(p)}" for p in ("jax", "statsmodels", "dynamax", "cuthbert"))
    print(f"Python {platform.python_version()}, {packages}; on {jax.devices()[0].device_kind}\n")
    print("| Workload | jaxssm | Peer | Its time | Ratio | Target | Compile | Peak memory |")
    print("|---|---|---|---|---|---|---|---|")
    for build in WORKLOADS:
        if patterns and not any(pattern in build.__name__ for pattern in patterns):
            continue
        workload = build()
        result = measure(workload)
        for peer, seconds in zip(workload.peers, result.peer_seconds, strict=True):
            ratio = seconds / result.seconds
            target = "" if peer.target is None else f"{peer.target:g}×"
            target += " MISSED" if ratio < (peer.target or 0) else ""
            print(
                f"| {workload.name} | {1e3 * result.seconds:.3g} ms | {peer.name} "
                f"| {1e3 * seconds:.4g} ms | {ratio:.1f}× | {target} "
                f"| {result.compile_seconds:.1f} s | {result.peak_bytes / 1e6:.2f} MB |",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:])
