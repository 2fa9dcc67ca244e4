"""The derivatives of a fit, by the implicit function theorem.

At a maximum the gradient g(θ, x) of the loss is zero, whatever the data and the fixed parameters x.
So dθ = -H⁻¹ (∂g/∂x) dx. The fit has already inverted the Hessian H, for moves along any boundary,
and the search itself is never differentiated.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Scalar

from jaxssm._core.capabilities import AbstractMonteCarlo, integrates_coefficients
from jaxssm._core.evaluate import cached_log_likelihood, in_one_dtype
from jaxssm._core.model import AbstractModel
from jaxssm._data.base import AbstractData
from jaxssm._numerics.arrays import without_gradient
from jaxssm._numerics.custom_derivatives import (
    dependence_on,
    never_differentiated,
    with_derivatives_of,
    with_nan_derivative,
    with_tangent_rule,
)
from jaxssm._numerics.linalg import matmul, matvec
from jaxssm._parameters.layout import Vector

from .autodiff import ENCLOSED_VALUE, expand, value_and_gradient
from .fit_result import Fit
from .optimize.objective import Objective
from .optimize.preconditioner import Matrix
from .options import Request

Solver = Callable[[AbstractModel, AbstractData, Request], tuple[Fit, Matrix]]
"""Gives a fit, and the inverse Hessian of its loss."""


def differentiable_fit(
    solve: Solver, model: AbstractModel, data: AbstractData, request: Request
) -> Fit:
    """The fit that `solve` makes of traced arguments, with its derivatives."""
    model, data, method = in_one_dtype(model, data, request.method)
    request, log_prior = dataclasses.replace(request, method=method), request.log_prior
    fit, inverse = solve(*without_gradient((model, data, request)))
    # A tangent that is left did not come from the arguments, so the rules below would miss it.
    fit = dataclasses.replace(fit, estimates=never_differentiated(fit.estimates, ENCLOSED_VALUE))
    objective = Objective(model, data, method, request.layout, log_prior=log_prior)
    dependence = dependence_on((model, data, log_prior), fit.estimates.dtype)
    if integrates_coefficients(method) or isinstance(method, AbstractMonteCarlo):
        reason = f"`fit` cannot be differentiated under {method.title()}: use an exact likelihood."
        return with_nan_derivative(fit, never_differentiated(dependence, reason))

    sound = fit.converged & jnp.isfinite(inverse).all()
    # An entry that is bounded by itself stays on its boundary. A singular matrix moves along it.
    alone = [block.path for block in request.layout.blocks if block.constraint.elementwise]
    moves = sound & ~(fit.at_boundary & request.layout.within(alone))
    inverse = jnp.where(moves[:, None] & moves[None, :], inverse, 0)
    estimates = with_tangent_rule(_change_of_estimates, fit.estimates, objective, inverse)
    value = with_derivatives_of(_log_likelihood, fit.log_likelihood, objective, estimates)
    rest = with_nan_derivative(fit, dependence)
    estimates = jnp.where(sound & ~fit.unidentified, estimates, rest.estimates)
    return dataclasses.replace(
        rest,
        model=objective.model_at(estimates),
        estimates=estimates,
        log_likelihood=jnp.where(sound, value, rest.log_likelihood),
        log_prior=None if log_prior is None else objective.log_prior_at(estimates),
    )


def _log_likelihood(objective: Objective, values: Vector) -> Scalar:
    return cached_log_likelihood(objective.model_at(values), objective.data, objective.method)


def _change_of_estimates(values: Vector, given: tuple, changes: tuple) -> Vector:
    objective, inverse = given

    def gradient(objective: Objective) -> Vector:
        return value_and_gradient(objective.method, objective.natural_loss, values)[1]

    change = eqx.filter_jvp(gradient, (objective,), changes[:1])[1]
    inverse = with_tangent_rule(_change_of_inverse, inverse, objective, values)
    return jnp.zeros_like(values) if change is None else -matvec(inverse, change)


def _change_of_inverse(inverse: Matrix, given: tuple, changes: tuple) -> Matrix:
    """d(H⁻¹) = -H⁻¹ dH H⁻¹, which only a second derivative of the estimates needs."""

    def hessian(objective: Objective, values: Vector) -> Matrix:
        eye = jnp.eye(len(values), dtype=values.dtype)
        return expand(objective.method, objective.natural_loss, values, eye).products

    change = eqx.filter_jvp(hessian, given, changes)[1]
    return jnp.zeros_like(inverse) if change is None else -matmul(matmul(inverse, change), inverse)
