"""Adding up the log-likelihoods of the units, with the status that names any impossible step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxssm._core.status import Status, StatusCode
from jaxssm.extend import AbstractData, Evaluation, first_failure, status_if, total_of


class Parts(NamedTuple):
    """The log-likelihood of each unit, and the terms that it is the sum of.

    Attributes:
        status: whether the model describes a chain at all.
        conditioned: the steps whose observations it conditions on.
    """

    values: Float[Array, "*units"]
    terms: Float[Array, "*units T"]
    status: Status
    conditioned: Bool[Array, "*units T"]

    def total(self, data: AbstractData) -> Evaluation:
        """The sum over the units."""
        status_of = _status_of if self.terms.ndim == 1 else jax.vmap(_status_of)
        total, value = (
            total_of(self.terms, status_of(self.status, self.terms), data),
            self.values.sum(),
        )
        value = jnp.where(self.status.ok.all() & jnp.isfinite(value), value, -jnp.inf)
        return total._replace(
            log_likelihood=value, conditioned=self.conditioned.sum(dtype=jnp.int32)
        )


def _status_of(status: Status, terms: Float[Array, " T"]) -> Status:
    undefined = status_if(~(terms < jnp.inf), StatusCode.UNDEFINED_DENSITY)
    return first_failure(status, undefined, status_if(terms == -jnp.inf, StatusCode.IMPOSSIBLE))
