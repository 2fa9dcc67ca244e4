"""The verbs that evaluate a model: its likelihood, its hidden states and its forecasts."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Scalar

from jaxssm._compilation.program import program
from jaxssm._data.alignment import back_to_users_order
from jaxssm._data.base import AbstractData, AbstractTimeSeries
from jaxssm._data.conversion import Values
from jaxssm._data.future import with_future
from jaxssm._data.labels import Labels, attach, labels_of, relabel
from jaxssm._data.padding import Padded
from jaxssm._data.series import as_data
from jaxssm._numerics.arrays import cast, common_dtype, is_traced
from jaxssm._numerics.faults import check_count

from .arguments import checked_method, checked_model, prepare
from .capabilities import AbstractPredicting, sized
from .evaluate import compiled_evaluation, guarded, in_one_dtype, report
from .method import AbstractMethod, cannot
from .method_results import checked_result
from .model import AbstractModel
from .predictions import one_step_predictions
from .resuming import after_origin, resume
from .shared_programs import Form, Task, in_shared_form
from .states import States
from .status import Status, first_failure, without_provisional
from .steps import Origin, at_last_step, time_series, tracks

_Earlier = tuple[Origin, Scalar, Status] | None
"""What a continued filter is given of the earlier one: its origin, log-likelihood and status."""


def log_likelihood(
    model: AbstractModel, data: AbstractData | Values, *, method: AbstractMethod | None = None
) -> Scalar:
    """The log-likelihood of `data`, with every constant kept; for a panel, the sum over units.

    Args:
        model: the parameter values.
        data: a `Series`, a `Panel`, or an array that stands for a `Series`.
        method: how to compute it; by default, the model's own choice.

    Returns:
        One number, which is never NaN. It is -inf for impossible data. Under `jit`, `grad` or
        `vmap`, where no error can be raised, it is -inf for invalid arguments too.

    Examples:
        >>> model = ssm.LocalLevel(level_var=1469.1, noise_var=15099.0)
        >>> print(f"{ssm.log_likelihood(model, ssm.datasets.nile()):.4f}")
        -633.4646
    """
    model, data, method = prepare(model, data, method, pack=True)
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
    """The distribution of each hidden (latent) state, given the data up to and including its step.

    Args:
        model: the parameter values. Time-varying arrays cover the steps of `data` alone.
        data: a `Series`, a `Panel`, or an array that stands for a `Series`.
        method: how to compute it; by default, the model's own choice.
        start: an earlier result of `filter`, to continue with `data`. The log-likelihood then
            covers the earlier data too. Columns, units and dates are matched where both have
            them: absent periods are gaps, and units that have left follow those of `data`.

    Returns:
        `States`, with `mean` of shape (T, d) and `cov` of shape (T, d, d). For a panel they have a
        leading unit axis. Each method adds what else it knows.

    Examples:
        >>> model = ssm.LocalLevel(1.0, 1.0)
        >>> so_far = ssm.filter(model, [1.0, 2.0])
        >>> ssm.filter(model, [3.0], start=so_far).mean.round(6).tolist()
        [[2.5]]
    """
    if start is not None:
        return _continue_filter(checked_model(model), as_data(data), method, start)
    model, data, method = prepare(model, data, method)
    return _reported(_filtered(model, data, method, None), model, data.labels)


def _continue_filter(
    model: AbstractModel, data: AbstractData, method: AbstractMethod | None, start: States
) -> States:
    method = checked_method(model, method)
    if getattr(getattr(start, "_origin", None), "method", None) != type(method).__name__:
        raise ValueError(f"`start` must be a result of `filter` with {type(method).__name__}.")

    def from_scratch(blank: AbstractData) -> States:
        return _filtered(model, blank, sized(method, model, data), None)

    later = resume(start, time_series(data), from_scratch)
    _, aligned, chosen = prepare(model, later.data, method)
    extended = after_origin(model, time_series(aligned), later.origin, start.labels)
    states = _filtered(model, extended, chosen, (later.origin, start.log_likelihood, later.status))
    if later.rows is not None:
        step = jnp.searchsorted(later.rows.astype("int32"), states.status.step).astype(jnp.int32)
        status = dataclasses.replace(
            states.status, step=jnp.where(states.status.step < 0, -1, step)
        )
        states = dataclasses.replace(states._at_steps(later.rows), status=status)
    return _reported(states, model, aligned.labels.replace(index=later.index))


def _filtered(
    model: AbstractModel, data: AbstractData, method: AbstractMethod, earlier: _Earlier
) -> States:
    def run(form: Form) -> tuple[States, Status]:
        states = _filter(*form[:3], earlier, effort=form.effort)
        return states, states.status

    # A continued filter has the user's states to start from, and usually a few steps to take.
    task = Task.for_states("filter", stands_in=earlier is None, coarse=earlier is None)
    states, form = in_shared_form(run, model, data, method, task, earlier)
    return form.cut_states(states, data)


@program("a filter")
def _filter(
    model: AbstractModel, data: AbstractData, method: AbstractMethod, earlier: _Earlier
) -> States:
    model, data, method = in_one_dtype(model, data, method)
    origin = None if earlier is None else cast(earlier[0], common_dtype(data))
    states = checked_result(method, method.filter(model, data, origin), States)
    states = guarded(states, model, data)
    if origin is not None and origin.state is None:
        raise cannot(method, "continue a filter")
    steps = tracks(data, origin).steps
    index, time = at_last_step((steps.index, steps.time), data, -1)
    last = (index.reshape(-1)[0], time, states._origin)
    remainder = time_series(data)._time_remainder
    if remainder is not None:
        remainder = at_last_step(jnp.broadcast_to(remainder, steps.time.shape), data, -1)
    states = dataclasses.replace(states, _origin=Origin(*last, type(method).__name__, remainder))
    if earlier is None:
        return states
    # The first step repeats the earlier filter's last one, so it is dropped.
    _, log_likelihood, status = earlier
    step = jnp.where(states.status.step > 0, states.status.step - 1, -1)
    return dataclasses.replace(
        states._from_step(1),
        log_likelihood=log_likelihood + states.log_likelihood,
        status=first_failure(
            dataclasses.replace(without_provisional(status), step=jnp.int32(-1)),
            dataclasses.replace(states.status, step=step),
        ),
    )


def smooth(
    model: AbstractModel, data: AbstractData | Values, *, method: AbstractMethod | None = None
) -> States:
    """The distribution of each hidden (latent) state, given all the data.

    Args:
        model: the parameter values.
        data: a `Series`, a `Panel`, or an array that stands for a `Series`.
        method: how to compute it; by default, the model's own choice.

    Returns:
        `States`, with the shapes that `filter` gives. For a mixture they hold the probability of
        each class, and for a diffusion the law of the path between the observations.

    Examples:
        >>> states = ssm.smooth(ssm.LocalLevel(1.0, 1.0), [1.0, 2.0, 3.0])
        >>> [round(mean, 3) for mean in states.mean[:, 0].tolist()]
        [1.5, 2.0, 2.5]
    """
    model, data, method = prepare(model, data, method)

    def run(form: Form) -> tuple[States, Status]:
        states = _states("smooth", *form[:3], effort=form.effort)
        return states, states.status

    states, form = in_shared_form(
        run, model, data, method, Task.for_states("smooth", stands_in=True)
    )
    return _reported(form.cut_states(states, data), model, data.labels)


def forecast(
    model: AbstractModel,
    data: AbstractData | Values,
    steps: int,
    *,
    future: Values = None,
    method: AbstractMethod | None = None,
) -> States:
    """The distribution of the next `steps` observations, with the parameters taken as known.

    Args:
        model: the parameter values. Time-varying arrays cover the past and the future.
        data: the past. The units of a panel are all forecast from its last step.
        steps: how many steps ahead to forecast.
        future: the future inputs; or a dict with any of `"inputs"`, `"state_inputs"` and
            `"times"`; or a `Series` or `Panel` that holds them, whose `y` is not used; or a long
            table like that of the past. Its columns, units and dates are matched with the past's.
        method: how to compute it; by default, the model's own choice.

    Returns:
        `States` of the observed series, with `mean` of shape (steps, q) and the future dates. For a
        panel they have a leading unit axis. `interval()` gives prediction intervals.

    Examples:
        >>> ahead = ssm.forecast(ssm.LocalLevel(1469.1, 15099.0), ssm.datasets.nile(), 2)
        >>> print(ahead.labels.index, ahead.mean[:, 0].round(), ahead.std[:, 0].round())
        [1971 1972] [798. 798.] [144. 149.]
    """
    steps, past = check_count("steps", steps), as_data(data)
    if not isinstance(past, AbstractTimeSeries):
        raise TypeError("Only a Series or a Panel can be forecast. Use `transition_probabilities`.")
    model, known = checked_model(model), labels_of(model)
    # The future is first matched with the past, in the user's order of columns, and both are then
    # matched with the model. A past without names takes the model's, which the future may use.
    names = {
        role: getattr(known, role)
        for role in ("inputs", "state_inputs")
        if getattr(past.labels, role) is None
        and past.width(role) == len(getattr(known, role) or ())
    }
    past = relabel(past.replace(), **names) if names else past
    horizon = with_future(past, steps, future, timed=not model._ignores_time(past))
    model, data, method = prepare(model, horizon.data, method)
    result = _forecast(model, time_series(data), method, horizon.steps)
    report(result.status, model, data.labels)
    result = result._at_steps(horizon.rows)._with_columns(back_to_users_order(data, past))
    y = past.labels.y or data.labels.y
    return attach(result, Labels(horizon.index, past.labels.units, y=y, states=y))


def _forecast(
    model: AbstractModel, data: AbstractTimeSeries, method: AbstractMethod, steps: int
) -> States:
    """The law of the last `steps` observations. One program serves padded data at any horizon."""

    def run(form: Form) -> tuple[States, Status]:
        if not isinstance(form.data, Padded):
            states = _states("forecast", *form[:3], steps, effort=form.effort)
        elif form.is_small and isinstance(method, AbstractPredicting):
            states = one_step_predictions(*form[:3], effort=form.effort)[0]
        else:
            states = _states("forecast", *form[:3], form.data.steps, effort=form.effort)
        return states, states.status

    states, form = in_shared_form(
        run,
        model,
        data,
        method,
        Task.for_states("forecast", stands_in=True, ahead=steps),
    )
    return form._replace(stand_in=None).cut_states(states, data, data.steps - steps)


@program("a smoother or a forecast")
def _states(
    verb: str, model: AbstractModel, data: AbstractData, method: AbstractMethod, *steps: int
) -> States:
    """`smooth`, or `forecast` with its number of `steps`, as a compiled program."""
    model, data, method = in_one_dtype(model, data, method)
    states = checked_result(method, getattr(method, verb)(model, data, *steps), States, *steps)
    return guarded(states, model, data)


def _reported(states: States, model: AbstractModel, labels: Labels) -> States:
    """Raise or warn for a bad status, and attach the user's labels."""
    report(states.status, model, labels)
    labels = labels.replace(states=model._state_names())
    return attach(states, labels if is_traced(states) else states._relabelled(labels))
