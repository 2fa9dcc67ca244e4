"""Large and small extremes, which have no peer: `python -m benchmarks.limits`."""

import resource
import sys

import jax
import numpy as np

import jaxssm as ssm

from .harness import Workload, measure


def report(workload):
    result = measure(workload)
    memory = "" if result.peak_bytes is None else f"{result.peak_bytes / 1e6:.3g} MB"
    print(f"| {workload.name} | {1e3 * result.ours[0].wall:.4g} ms | {memory} |", flush=True)


def linear(states, series):
    rng = np.random.default_rng(0)
    return ssm.LinearGaussian(
        transition=0.8 * np.eye(states),
        transition_cov=np.eye(states),
        observation=rng.normal(size=(series, states)),
        observation_cov=np.eye(series) + 0.3,
        initial=ssm.Stationary(),
    )


def main():
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    print("| Job | Time | Peak memory |\n|---|---|---|")
    result = ssm.study(ssm.LocalLevel(), jax.random.key(0), 100, replicates=100_000)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(f"| {result!r}, T = 100 | | {peak / 1e6:.0f} MB, the whole process |")

    gradient = jax.value_and_grad(ssm.log_likelihood)
    for steps in (10**4, 10**5, 10**6):
        name = f"Value and gradient of a Gaussian HMM, 3 states, T = {steps:,}"
        arguments = (ssm.GaussianHMM(3), ssm.Series(np.random.default_rng(0).normal(size=steps)))
        report(Workload(name, gradient, arguments, [], calls=("jit",)))

    arguments = (linear(4, 2), ssm.Series(rng.normal(size=(1_000_000, 2))))
    report(
        Workload(
            "Value and gradient, 4 states, T = 1,000,000",
            jax.value_and_grad(ssm.log_likelihood),
            arguments,
            [],
            calls=("jit",),
        )
    )
    for series in (100, 200):
        y = rng.normal(size=(500, series))
        y[np.arange(500), rng.integers(series, size=500)] = np.nan
        name = f"Likelihood, {series} correlated series on 3 states, a gap in every row, T = 500"
        report(Workload(name, ssm.log_likelihood, (linear(3, series), y), [], ("jit",)))
    nile = (ssm.LocalLevel(), ssm.datasets.nile())
    for verb in (ssm.log_likelihood, ssm.fit):
        report(Workload(f"`{verb.__name__}` of the Nile, without `jit`", verb, nile, []))


if __name__ == "__main__":
    main()
