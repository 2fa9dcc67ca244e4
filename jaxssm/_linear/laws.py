"""A linear model as three laws, so that approximate methods can be measured against it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.data import AbstractData
from .._core.laws import Gaussian, as_matrix
from .._core.linalg import ldl, matvec
from .._core.status import Status, StatusCode, first_failure, status_if
from .._core.timeline import Step
from .belief import initial_belief
from .model import AbstractLinearGaussian
from .units import linear_system, pose


def initial_law(model: AbstractLinearGaussian) -> Gaussian:
    """The law of the first state, which must be proper."""
    linear = linear_system(model)
    start, _ = initial_belief(linear.initial, linear.arrays().leaving())
    if start.spread.size > 0:
        raise ValueError(
            "This method cannot draw from a diffuse start. Give the model "
            "initial=Gaussian(mean, cov), or use Kalman()."
        )
    return Gaussian(start.mean, start.cov)


def step_law(
    model: AbstractLinearGaussian, part: str, x: Float[Array, " d"], step: Step
) -> Gaussian:
    """The law of the `"transition"` or of the `"observation"` at one step."""
    system = linear_system(model).arrays()
    now = system._replace(**{name: array[step.index] for name, array in system.varying().items()})
    effects = model.effects(*jax.tree.map(lambda row: row[None], (step.inputs, step.state_inputs)))
    effect = effects[part == "transition"]
    mean = matvec(getattr(now, part), x) + getattr(now, f"{part}_offset")
    return Gaussian(mean if effect is None else mean + effect[0], getattr(now, f"{part}_cov"))


def law_status(model: AbstractLinearGaussian, data: AbstractData) -> Status:
    """Whether the model is valid, and its three laws have densities."""
    problem = pose(model, data)
    singular = jnp.array(False)
    for cov in (problem.start.cov, problem.system.transition_cov, problem.system.observation_cov):
        size = cov.shape[-1]
        matrices = as_matrix(cov, size).reshape(-1, size, size)
        singular |= jnp.any(jax.vmap(ldl)(matrices)[1] <= 0)
    return first_failure(problem.status, status_if(singular, StatusCode.SINGULAR_NOISE))
