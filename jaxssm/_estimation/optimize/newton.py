"""Newton's method, with a damped step wherever the full one is unsafe."""

import jax.numpy as jnp

from jaxssm._numerics.linalg import matvec
from jaxssm._parameters.fields import breaks_constraints
from jaxssm._parameters.layout import Vector

from .base import AbstractOptimizer, Proposal
from .objective import Iterate, Objective, QuadraticModel
from .preconditioner import Preconditioner, decompose_hessian


class Newton(AbstractOptimizer):
    """The Newton-Raphson method, θ + J_y⁻¹ S, with a new Hessian at each step.

    S is the score and J_y the observed information. A step that lowers the likelihood is shortened.
    Where J_y is not positive definite, or the step would leave the parameter space, it takes a
    damped step in unconstrained coordinates.

    It needs a fair start. From a mean that is more than about 30 standard deviations off, every
    step is damped, and the fit may run out of steps. `LBFGS` recovers from such a start.

    References:
        Surya (2021), "Some results on maximum likelihood from incomplete data", eq. 18.

    Examples:
        >>> ssm.Newton()
        Newton()
    """

    def evaluate(self, objective: Objective, point: Vector) -> Iterate:
        # A Newton step ends on the transform's principal branch, so its line must start there too.
        return objective.evaluate(objective.unconstrain(objective.constrain(point)))

    def first_trial(self, objective: Objective, quadratic: QuadraticModel) -> Vector:
        return newton_step(objective, quadratic)

    def propose(
        self, state: None, iterate: Iterate, preconditioner: Preconditioner, objective: Objective
    ) -> Proposal:
        # Each run is a single step, since the next one needs a new Hessian.
        return Proposal(None, iterate.point, jnp.zeros_like(iterate.loss))


def newton_step(objective: Objective, quadratic: QuadraticModel) -> Vector:
    """The point θ + J⁻¹ S for the information J of `quadratic`, or a safe one in its place."""
    gradient, size = quadratic.gradient, objective.size
    curvature = decompose_hessian(quadratic.information, gradient, size)
    step = -matvec(quadratic.jacobian, matvec(curvature.inverse(), gradient))
    model = objective.model_at(quadratic.values + step)
    point = objective.point_of(model)
    unconstrained = decompose_hessian(objective.hessian(quadratic), gradient, size)
    preconditioner = unconstrained.preconditioner(quadratic.point, size)
    damped = quadratic.point - matvec(preconditioner.axes, preconditioner.gradient(gradient))
    # A flat direction that still slopes, like a rate of which no event was seen, has no full step.
    regular = jnp.all((curvature.eigenvalues > curvature.resolution) | (curvature.slopes == 0))
    return jnp.where(regular & ~breaks_constraints(model), point, damped)
