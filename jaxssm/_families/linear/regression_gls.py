"""Generalised least squares (GLS) for the coefficients of a `Regression`, by the Kalman filter.

Given the other parameters, the filter turns `y` and each column of the inputs into standardised
innovations. Regressing the first on the others gives the maximum likelihood coefficients, so `fit`
can concentrate them out. The diffuse states have their own regression, in
`kernels/diffuse_least_squares.py`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxssm._core.steps import Track, each_track
from jaxssm._numerics.least_squares import Concentration, least_squares
from jaxssm._parameters.layout import Layout

from .kernels.filter import Likelihood
from .kernels.system import Effects, System
from .problem import Problem


def gls_coefficients(
    problem: Problem, layout: Layout, likelihood: Callable[..., Likelihood]
) -> Concentration:
    """The GLS estimate of the coefficients in `layout`, where `likelihood` filters one unit."""

    def one_unit(track: Track) -> tuple[Array, Array, Array]:
        def residuals(coefficients: Array) -> tuple[tuple[Array, Effects], tuple[Array, Array]]:
            trial = problem._replace(model=layout.assign(problem.model, coefficients))
            found = likelihood(trial, track, shortcuts=False)
            effects = trial.model._effects(track.steps)
            return (found.residuals, effects), (found.residuals, found.weights)

        # The innovations are affine in the coefficients, and their variances do not depend on them.
        # So forward-mode differentiation runs the filter on each input, with the gains shared.
        zero = jnp.zeros(layout.size, track.y.dtype)
        (columns, raw), (target, weights) = jax.jacfwd(residuals, has_aux=True)(zero)
        gross = _gross_effects(problem.system, *raw) * weights[..., None]
        return -columns, target, gross

    columns, target, gross = each_track(one_unit, problem.data, batched=True)
    columns, gross = columns.reshape(-1, layout.size), gross.reshape(-1, layout.size)
    return least_squares(columns, target.ravel(), gross)


def _gross_effects(
    system: System, on_y: Float[Array, "T q k"] | None, on_state: Float[Array, "T d k"] | None
) -> Float[Array, "T q k"]:
    """How far each coefficient moves each observation, before the filter explains any of it.

    `least_squares` compares a filtered column with this, to tell whether only rounding is left.
    """
    parts = [] if on_y is None else [jnp.abs(on_y)]
    if on_state is not None:
        loadings = jnp.abs(system.observation)
        parts.append(jnp.einsum("...qd,...dk->...qk", loadings, jnp.abs(on_state)))
    return sum(parts[1:], parts[0])
