"""Finding out whether a parameter moves the support of a law, which Fisher's identity misses."""

import jax.numpy as jnp

from jaxssm._compilation.program import program
from jaxssm._core.capabilities import AbstractSimulating, with_e_step
from jaxssm._core.evaluate import evaluate, in_one_dtype
from jaxssm._core.method import AbstractMethod
from jaxssm._core.model import AbstractModel
from jaxssm._core.status import Status, status_if
from jaxssm._data.base import AbstractData
from jaxssm._parameters.layout import Layout

from .statuses import MOVING_SUPPORT


@program("a test of the supports")
def support_status(
    model: AbstractModel, data: AbstractData, method: AbstractMethod, layout: Layout
) -> Status:
    """MOVING_SUPPORT if the likelihood is finite, and Fisher's identity does not apply."""
    model, data, method = in_one_dtype(model, data, method)
    if isinstance(method, AbstractSimulating) and not method.uses_fishers_identity(
        model, data, layout
    ):
        return status_if(jnp.isfinite(evaluate(model, data, method).log_likelihood), MOVING_SUPPORT)
    expectation = with_e_step(method).expect(model, data)
    moves = jnp.isfinite(expectation.log_likelihood) & ~expectation.exists(model, layout)
    return status_if(moves, MOVING_SUPPORT)
