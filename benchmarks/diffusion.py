"""The workloads for density tracking by quadrature."""

import functools

import jax
import numpy as np

import jaxssm as ssm

from .harness import Peer, Workload

GRID, SUBSTEPS = np.linspace(-4, 4, 201), 65


def numpy_likelihood(x, dt):
    """All intervals together, with the middle steps as a matrix power."""
    h, spacing = dt / SUBSTEPS, GRID[1] - GRID[0]

    def step(to, source):
        errors = to - (source + h * source * (1 - source**2))
        return np.exp(errors**2 / (-2 * h)) / np.sqrt(2 * np.pi * h)

    kernel, density = spacing * step(GRID[:, None], GRID), step(GRID[:, None], x[:-1])
    # Numbers below the normal range are slow, and add nothing.
    kernel[kernel < 1e-100] = density[density < 1e-100] = 0
    density = np.linalg.matrix_power(kernel, SUBSTEPS - 2) @ density
    return np.log(spacing * np.sum(step(x[1:], GRID[:, None]) * density, axis=0)).sum()


def _likelihood(times):
    """Our function and its arguments, for a path of the double well at these times."""
    model, design = ssm.DoubleWell(), ssm.Series(np.ones(len(times)), times=times)
    data = ssm.simulate(model, jax.random.key(0), design).data
    method = ssm.DTQ(SUBSTEPS, GRID, extrapolate=False).sized_for(model, data)
    return lambda *x: ssm.log_likelihood(*x[:2], method=x[2]), (model, data, method)


def dtq(scale=1):
    ours, arguments = _likelihood(0.5 * np.arange(2000 * scale + 1))
    x = np.ravel(arguments[1].y)
    return Workload(
        "DTQ log-likelihood, 2,000 intervals, 201 nodes, 65 substeps",
        ours,
        arguments,
        [Peer("NumPy", lambda: numpy_likelihood(x, 0.5), target=4)],
        calls=("plain", "jit"),
    )


def uneven_dtq(scale=1):
    lengths = np.random.default_rng(0).uniform(0.25, 0.75, 2000 * scale + 1)
    ours, arguments = _likelihood(np.cumsum(lengths))
    even = dtq(scale)

    def compare(value, _):
        exact = ssm.log_likelihood(*arguments[:2])
        return f"our value is {value - exact:+.2f} from that of the extrapolated default."

    run = functools.partial(even.function, *even.arguments)
    return Workload(
        "The same, with intervals of 2,000 lengths from 0.25 to 0.75",
        ours,
        arguments,
        [Peer("our even case", run, target=1 / 5, compare=compare, compiles=True)],
    )
