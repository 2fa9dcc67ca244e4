"""A linear model paired with a data set: the checked input of every method in this family."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxssm._core.status import Status, StatusCode, first_failure, status_if
from jaxssm._core.steps import Track, check_width, time_series
from jaxssm._data.base import AbstractData, AbstractTimeSeries
from jaxssm._data.padding import Padded
from jaxssm._numerics.arrays import cast, is_traced
from jaxssm._parameters.fields import breaks_constraints

from .kernels.initial import Belief, initial_belief
from .kernels.sparse_transition import sparsity_of
from .kernels.system import System, WholeRows
from .protocol import AbstractLinearModel, AbstractMatrices
from .statuses import UNSTABLE


class Problem(NamedTuple):
    """A linear model and data whose shapes are known to fit each other.

    The units of a panel share `system` and `start`. So the methods loop over the units with
    `each_track(..., batched=True)`, which does once whatever work does not depend on the unit.

    Attributes:
        system: the matrices, without regression effects.
        start: the law of the first state.
        status: whether the matrices are valid.
        exact_initial: whether Koopman's exact initial filter is safe, because there is one series
            and its first observations cannot be nearly collinear.
        has_effects: whether `system` allows for the inputs already, as an augmented one does.
    """

    model: AbstractLinearModel
    data: AbstractTimeSeries
    system: System
    start: Belief
    status: Status
    exact_initial: bool
    has_effects: bool = False

    def system_for(self, track: Track) -> System:
        """The system with the effects of one unit's inputs."""
        if self.has_effects:
            return self.system
        return self.system.with_effects(self.model._effects(track.steps))


def build_problem(model: AbstractLinearModel, data: AbstractData, resumed: bool = False) -> Problem:
    """Build the system of `model`, and check its shapes against `data`.

    The data of a `resumed` filter begin with a gap, which time-varying matrices do not cover.
    """
    linear, data = model._matrices(), time_series(data)
    _, series, steps = linear.sizes()
    check_width(series, data.y.shape[-1])
    if steps is not None and (steps != data.steps - resumed or isinstance(data, Padded)):
        raise ValueError(
            f"The model varies over {steps} steps, but the data, with any forecast, cover "
            f"{data.steps - resumed}."
        )
    # The verbs have checked the model's own fields, but not the matrices built from them.
    invalid = False if linear is model else breaks_constraints(linear)
    well_conditioned = model._conditions_on_start() or _only_adds(linear)
    sparsity, linear = sparsity_of(linear.transition), cast(linear, data.y.dtype)
    whole_rows = WholeRows() if isinstance(data, Padded) and data.whole_rows else None
    system = linear.arrays()._replace(sparsity=sparsity, whole_rows=whole_rows)
    if resumed:
        longer = {name: jnp.concatenate([x[:1], x]) for name, x in system.varying().items()}
        system = system._replace(**longer)
    system = system.with_outgoing_transitions()
    start, stable = initial_belief(linear.initial, system)
    status = first_failure(
        status_if(invalid, StatusCode.INVALID_PARAMETERS), status_if(~stable, UNSTABLE)
    )
    exact_initial = well_conditioned and series == 1 and start.spread.size > 0
    return Problem(model, data, system, start, status, exact_initial)


def _only_adds(linear: AbstractMatrices) -> bool:
    """Whether the transition and the loadings are constants that only add and subtract states.

    That is true of levels, slopes and seasonal dummies. Like the differences of an ARIMA model,
    these hold no parameter, and their first observations cannot be nearly collinear.
    """
    matrices = (linear.transition, linear.observation)
    return not is_traced(matrices) and all(
        x.ndim < 3 and np.isin(np.asarray(x), (-1, 0, 1)).all() for x in matrices
    )


def blank_unknown(
    means: Float[Array, "*units T n"], state_inputs: Float[Array, "..."] | None
) -> Float[Array, "*units T n"]:
    """Set `means` to NaN from the first missing state input on, since the state is unknown there.

    Such an input can only follow the last observation. `state_inputs` must come from the data,
    because a `Track` has zeros in place of the missing ones.
    """
    if state_inputs is None:
        return means
    missing = jnp.isnan(state_inputs).reshape(*means.shape[:-1], -1).any(axis=-1)
    missing = missing.at[..., 0].set(False)  # No transition leads into the first step.
    return jnp.where(jnp.cumsum(missing, axis=-1)[..., None] > 0, jnp.nan, means)
