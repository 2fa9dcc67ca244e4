"""The workload for density tracking by quadrature."""

import jax
import numpy as np

import jaxssm as ssm

from .harness import Peer, Workload

GRID, SUBSTEPS = np.linspace(-4, 4, 201), 65


def numpy_likelihood(x, dt):
    """All intervals together, one substep at a time."""
    h, spacing = dt / SUBSTEPS, GRID[1] - GRID[0]

    def step(to, source):
        errors = to - (source + h * source * (1 - source**2))
        return np.exp(errors**2 / (-2 * h)) / np.sqrt(2 * np.pi * h)

    kernel, density = spacing * step(GRID[:, None], GRID), step(GRID[:, None], x[:-1])
    # Numbers below the normal range are slow, and add nothing.
    kernel[kernel < 1e-100] = density[density < 1e-100] = 0
    for _ in range(SUBSTEPS - 2):
        density = kernel @ density
    return np.log(spacing * np.sum(step(x[1:], GRID[:, None]) * density, axis=0)).sum()


def dtq(scale=1):
    model = ssm.DoubleWell()
    data = ssm.simulate(
        model, jax.random.key(0), ssm.Series(np.ones(2000 * scale + 1), dt=0.5)
    ).data
    method = ssm.DTQ(SUBSTEPS, GRID, extrapolate=False).sized_for(model, data)
    x = np.ravel(data.y)

    def ours(model, data, method):
        return ssm.log_likelihood(model, data, method=method)

    with_gradient = jax.jit(jax.value_and_grad(ours))
    return Workload(
        "DTQ log-likelihood, 2,000 intervals, 201 nodes, 65 substeps",
        ours,
        (model, data, method),
        [
            Peer("NumPy", lambda: numpy_likelihood(x, 0.5), target=12),
            Peer("our gradient (at most 4×)", lambda: with_gradient(model, data, method), None),
        ],
    )
