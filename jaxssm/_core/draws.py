"""The verbs that draw at random: paths of the states given the data, and whole simulations."""

import numbers

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxssm._compilation.program import program
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values
from jaxssm._data.labels import Labels, attach
from jaxssm._numerics.arrays import cast, common_dtype
from jaxssm._numerics.faults import check_count, check_key
from jaxssm._numerics.platform import replicated
from jaxssm._numerics.random import draws_by_position

from .arguments import checked_data, checked_model, prepare
from .evaluate import argument_status, in_one_dtype, nan_unless, report, usable
from .method import AbstractMethod
from .model import AbstractModel
from .shared_programs import Form, Task, in_shared_form
from .simulation import Simulation
from .status import Status, first_failure
from .steps import time_series


def sample_states(
    model: AbstractModel,
    data: AbstractData | Values,
    key: PRNGKeyArray,
    *,
    draws: int,
    method: AbstractMethod | None = None,
) -> Float[Array, "draws *units T d"]:
    """Draw whole paths of the hidden states given all the data, as a simulation smoother does.

    Args:
        model: the parameter values.
        data: a `Series`, a `Panel`, or an array that stands for a `Series`.
        key: a JAX random key.
        draws: how many paths to draw.
        method: how to compute it; by default, the model's own choice.

    Returns:
        An array of shape (draws, T, d), or (draws, units, T, d) for a panel. It is NaN if the data
        are impossible under the model. A discrete state comes as its d indicators, as in `smooth`,
        so `argmax(axis=-1)` gives its position.

    Examples:
        >>> ssm.sample_states(ssm.LocalLevel(), [1.0, 2.0, 3.0], jax.random.key(0), draws=5).shape
        (5, 3, 1)
    """
    model, data, method = prepare(model, data, method)
    check_key(key)
    draws = check_count("draws", draws)

    def run(form: Form) -> tuple[tuple[Array, Status], Status]:
        result = _sample(*form[:3], key, draws, effort=form.effort)
        return result, result[1]

    task = Task.for_states("sample", draws, pads=_extendable(model, key, data) is not None)
    (paths, status), form = in_shared_form(run, model, data, method, task, key)
    report(status, model, data.labels)
    return form.cut(paths, data)


@program("a simulation smoother")
def _sample(
    model: AbstractModel, data: AbstractData, method: AbstractMethod, key: PRNGKeyArray, draws: int
) -> tuple[Array, Status]:
    model, data, method = in_one_dtype(model, data, method)
    paths, found = method.sample(model, data, key, draws)
    possible, status = usable(model, data, found)
    return jnp.where(possible, paths, jnp.nan), status


def simulate(
    model: AbstractModel, key: PRNGKeyArray, design: int | AbstractData | Values
) -> Simulation:
    """Draw hidden states and observations. Diffuse states and fixed effects start at zero.

    Args:
        model: the parameter values.
        key: a JAX random key.
        design: a number of steps, or a data set whose shape, times, inputs and gaps to imitate.

    Returns:
        A `Simulation`, with the hidden `states`, and `data` that any verb accepts.

    Examples:
        >>> draw = ssm.simulate(ssm.LocalLevel(), jax.random.key(0), 100)
        >>> draw.states.shape, draw.data.y.shape
        ((100, 1), (100, 1))
    """
    model, design = checked_design(model, key, design)
    labels = Labels() if isinstance(design, int) else design.labels
    simulation = _simulation(model, key, design)
    report(simulation.status, model, labels)
    attach(simulation.data, labels)
    return simulation


def _simulation(model: AbstractModel, key: PRNGKeyArray, design: int | AbstractData) -> Simulation:
    if (data := _extendable(model, key, design)) is None:
        return compiled_simulation(model, key, design)

    def run(form: Form) -> tuple[Simulation, Status]:
        simulation = compiled_simulation(model, key, form.data, effort=form.effort)
        return simulation, simulation.status

    task = Task.for_states("sample")
    found, form = in_shared_form(run, model, data, model.default_method(), task, key)
    if form.data is data:
        return found
    y = form.cut(time_series(found.data).y, data)
    drawn = eqx.tree_at(lambda data: data.y, cast(data, y.dtype), y)
    return Simulation(form.cut(found.states, data), drawn, found.status)


def _extendable(
    model: AbstractModel, key: PRNGKeyArray, design: int | AbstractData
) -> AbstractData | None:
    """`design` as data, if a longer simulation with this key would begin with the same draws."""
    return model._extendable_design(design) if draws_by_position(key) else None


def checked_design(
    model: AbstractModel, key: PRNGKeyArray, design: int | AbstractData | Values
) -> tuple[AbstractModel, int | AbstractData]:
    """Check the arguments of a simulation, and return its model and its design."""
    model = checked_model(model)
    check_key(key)
    if isinstance(design, numbers.Real) or getattr(design, "shape", None) == ():
        return model, check_count("design", design)
    return model, checked_data(model, design)


@program("a simulation")
def compiled_simulation(
    model: AbstractModel, key: PRNGKeyArray, design: int | AbstractData
) -> Simulation:
    """`simulate`, for arguments that have been checked."""
    model, design = replicated(cast((model, design), common_dtype((model, design))))
    arguments = argument_status(model, None if isinstance(design, int) else design)
    draw = model.draw_simulation(key, design)
    status = first_failure(arguments, draw.status)
    return Simulation(*nan_unless(status, (draw.states, draw.data)), status)
