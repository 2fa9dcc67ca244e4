"""The verbs that evaluate a model: its likelihood, hidden states, forecasts and simulations."""

import dataclasses
import numbers

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from .arrays import Values, cast, common_dtype, is_traced
from .calling import (
    argument_status,
    check_count,
    check_key,
    checked_data,
    checked_model,
    compiled_evaluation,
    impossible_unless,
    in_one_dtype,
    nan_unless,
    prepare,
    report,
)
from .data import AbstractData, AbstractTimeSeries
from .extending import after_origin, future_labels, with_future
from .interfaces import AbstractMethod, AbstractModel
from .labels import Labels, attach
from .results import Simulation, States
from .series import as_data
from .status import Status, first_failure
from .timeline import Origin, time_series, tracks


def log_likelihood(
    model: AbstractModel, data: AbstractData | Values, *, method: AbstractMethod | None = None
) -> Scalar:
    """The log-likelihood of `data`, with every constant kept; for a panel, the sum over units.

    It is -inf for impossible data, and under a trace for invalid arguments too; never NaN.

    Args:
        model: the parameter values.
        data: a `Series`, a `Panel`, or an array that stands for a `Series`.
        method: how to compute it; by default, the model's own choice.

    >>> model = ssm.LocalLevel(level_var=1469.1, noise_var=15099.0)
    >>> print(f"{ssm.log_likelihood(model, ssm.datasets.nile()):.4f}")
    -633.4646
    """
    model, data, method = prepare(model, data, method)
    result = compiled_evaluation(model, data, method)
    report(result.status, model, data.labels)
    return result.log_likelihood


def filter(
    model: AbstractModel,
    data: AbstractData | Values,
    *,
    method: AbstractMethod | None = None,
    start: States | None = None,
) -> States:
    """The law of each hidden state, given the data up to and including its own step.

    Args:
        model: the parameter values. Time-varying arrays cover the steps of `data` alone.
        data: a `Series`, a `Panel`, or an array that stands for a `Series`.
        method: how to compute it; by default, the model's own choice.
        start: an earlier result of `filter`, to continue with `data` as the next steps. The
            log-likelihood then covers the earlier data too.

    >>> model = ssm.LocalLevel(1.0, 1.0)
    >>> so_far = ssm.filter(model, [1.0, 2.0])
    >>> ssm.filter(model, [3.0], start=so_far).mean.round(6).tolist()
    [[2.5]]
    """
    model, data, method = prepare(model, data, method)
    labels, earlier = _state_labels(model, data), None
    if start is not None:
        origin = getattr(start, "_origin", None)
        if origin is None or origin.method != type(method).__name__:
            raise ValueError(f"`start` must be a result of `filter` with {type(method).__name__}.")
        data = checked_data(model, after_origin(time_series(data), origin))
        earlier = (origin, start.log_likelihood, start.status)
    return _reported(_filter(model, data, method, earlier), model, labels)


@eqx.filter_jit
def _filter(
    model: AbstractModel,
    data: AbstractData,
    method: AbstractMethod,
    earlier: tuple[Origin, Scalar, Status] | None,
) -> States:
    model, data, method = in_one_dtype(model, data, method)
    origin = None if earlier is None else cast(earlier[0], common_dtype(data))
    states = _guarded(method.filter(model, data, origin), model, data)
    steps = tracks(data, origin).steps
    last = (steps.index.reshape(-1)[-1], steps.time[..., -1], states._origin)
    states = dataclasses.replace(states, _origin=Origin(*last, type(method).__name__))
    if earlier is None:
        return states
    _, log_likelihood, status = earlier
    step = jnp.where(states.status.step > 0, states.status.step - 1, -1)
    return dataclasses.replace(
        states._from_step(1),
        log_likelihood=log_likelihood + states.log_likelihood,
        status=first_failure(
            dataclasses.replace(status, step=jnp.int32(-1)),
            dataclasses.replace(states.status, step=step),
        ),
    )


def smooth(
    model: AbstractModel, data: AbstractData | Values, *, method: AbstractMethod | None = None
) -> States:
    """The law of each hidden state, given all the data.

    >>> states = ssm.smooth(ssm.LocalLevel(1.0, 1.0), [1.0, 2.0, 3.0])
    >>> [round(mean, 3) for mean in states.mean[:, 0].tolist()]
    [1.5, 2.0, 2.5]
    """
    model, data, method = prepare(model, data, method)
    return _reported(_states("smooth", model, data, method), model, _state_labels(model, data))


def forecast(
    model: AbstractModel,
    data: AbstractData | Values,
    steps: int,
    *,
    future: Values = None,
    method: AbstractMethod | None = None,
) -> States:
    """The law of the next `steps` observations, with the parameters taken as known.

    Args:
        model: the parameter values. Time-varying arrays cover the past and the future.
        data: the past. The units of a panel are all forecast from its last step.
        steps: how many.
        future: the future inputs; or a dict with any of `"inputs"`, `"state_inputs"` and
            `"times"`; or a `Series` or `Panel` that holds them, whose `y` is not used.
        method: how to compute it; by default, the model's own choice.

    >>> ahead = ssm.forecast(ssm.LocalLevel(1469.1, 15099.0), ssm.datasets.nile(), 2)
    >>> print(ahead.labels.index, ahead.mean[:, 0].round(), ahead.std[:, 0].round())
    [1971 1972] [798. 798.] [144. 149.]
    """
    steps, past = check_count("steps", steps), as_data(data)
    if not isinstance(past, AbstractTimeSeries):
        raise TypeError("Only a Series or a Panel can be forecast. Use `transition_probabilities`.")
    model, data, method = prepare(model, with_future(past, steps, future), method)
    result = _states("forecast", model, data, method, steps)
    report(result.status, model, data.labels)
    return result if is_traced(result) else attach(result, future_labels(past, steps, future))


@eqx.filter_jit
def _states(
    verb: str, model: AbstractModel, data: AbstractData, method: AbstractMethod, *options: int
) -> States:
    model, data, method = in_one_dtype(model, data, method)
    return _guarded(getattr(method, verb)(model, data, *options), model, data)


def _guarded(states: States, model: AbstractModel, data: AbstractData) -> States:
    arguments = argument_status(model, data)
    return dataclasses.replace(
        nan_unless(arguments, states),
        log_likelihood=impossible_unless(arguments, states.log_likelihood),
        status=first_failure(arguments, states.status),
    )


def _state_labels(model: AbstractModel, data: AbstractData) -> Labels:
    return dataclasses.replace(data.labels, states=model.state_names())


def _reported(states: States, model: AbstractModel, labels: Labels) -> States:
    report(states.status, model, labels)
    return states if is_traced(states) else attach(states, states._relabelled(labels))


def sample_states(
    model: AbstractModel,
    data: AbstractData | Values,
    key: PRNGKeyArray,
    *,
    draws: int,
    method: AbstractMethod | None = None,
) -> Float[Array, "draws *units T d"]:
    """Joint draws of all the hidden states, given all the data. They are NaN if there are none.

    >>> ssm.sample_states(ssm.LocalLevel(), [1.0, 2.0, 3.0], jax.random.key(0), draws=5).shape
    (5, 3, 1)
    """
    model, data, method = prepare(model, data, method)
    check_key(key)
    paths, status = _sample(model, data, method, key, check_count("draws", draws))
    report(status, model, data.labels)
    return paths


@eqx.filter_jit
def _sample(
    model: AbstractModel, data: AbstractData, method: AbstractMethod, key: PRNGKeyArray, draws: int
) -> tuple[Array, Status]:
    model, data, method = in_one_dtype(model, data, method)
    arguments = argument_status(model, data)
    paths, found = method.sample(model, data, key, draws)
    possible = jnp.isfinite(impossible_unless(arguments, found.log_likelihood))
    return jnp.where(possible, paths, jnp.nan), first_failure(arguments, found.status)


def simulate(
    model: AbstractModel, key: PRNGKeyArray, design: int | AbstractData | Values
) -> Simulation:
    """Draw hidden states and observations. Diffuse states and fixed effects start at zero.

    Args:
        model: the parameter values.
        key: a JAX random key.
        design: a number of steps, or a data set whose shape, times, inputs and gaps to imitate.

    >>> draw = ssm.simulate(ssm.LocalLevel(), jax.random.key(0), 100)
    >>> draw.states.shape, draw.data.y.shape
    ((100, 1), (100, 1))
    """
    model, design = checked_design(model, key, design)
    labels = Labels() if isinstance(design, int) else design.labels
    simulation = compiled_simulation(model, key, design)
    report(simulation.status, model, labels)
    if not is_traced(simulation):
        attach(simulation.data, labels)
    return simulation


def checked_design(
    model: AbstractModel, key: PRNGKeyArray, design: int | AbstractData | Values
) -> tuple[AbstractModel, int | AbstractData]:
    """The model and the design of a simulation, checked with its key."""
    model = checked_model(model)
    check_key(key)
    if isinstance(design, numbers.Real) or getattr(design, "shape", None) == ():
        return model, check_count("design", design)
    return model, checked_data(model, design)


@eqx.filter_jit
def compiled_simulation(
    model: AbstractModel, key: PRNGKeyArray, design: int | AbstractData
) -> Simulation:
    """`simulate`, for arguments that have been checked."""
    model, design = cast((model, design), common_dtype((model, design)))
    arguments = argument_status(model, None if isinstance(design, int) else design)
    draw = model.draw(key, design)
    status = first_failure(arguments, draw.status)
    return Simulation(*nan_unless(status, (draw.states, draw.data)), status)
