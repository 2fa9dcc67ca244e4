"""The verbs that evaluate a model: likelihood, filter, smoother and simulation."""

import numbers

import equinox as eqx
from jaxtyping import PRNGKeyArray, Scalar

from .arrays import Values, cast, common_dtype, is_traced
from .calling import (
    argument_status,
    check_count,
    check_key,
    checked_data,
    checked_model,
    evaluate,
    impossible_unless,
    in_one_dtype,
    nan_unless,
    prepare,
    report,
)
from .data import AbstractData
from .interfaces import AbstractMethod, AbstractModel, Evaluation
from .labels import Labels, attach
from .results import Simulation, States
from .status import first_failure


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
    result = _evaluate(model, data, method)
    report(result.status, model, data.labels)
    return result.log_likelihood


@eqx.filter_jit
def _evaluate(model: AbstractModel, data: AbstractData, method: AbstractMethod) -> Evaluation:
    return evaluate(*in_one_dtype(model, data, method))._replace(terms=None)


def filter(
    model: AbstractModel, data: AbstractData | Values, *, method: AbstractMethod | None = None
) -> States:
    """The law of each hidden state, given the data up to and including its own step.

    >>> states = ssm.filter(ssm.LocalLevel(1.0, 1.0), [1.0, 2.0, 3.0])
    >>> [round(mean, 3) for mean in states.mean[:, 0].tolist()]
    [1.0, 1.667, 2.5]
    """
    return _states("filter", *prepare(model, data, method))


def smooth(
    model: AbstractModel, data: AbstractData | Values, *, method: AbstractMethod | None = None
) -> States:
    """The law of each hidden state, given all the data.

    >>> states = ssm.smooth(ssm.LocalLevel(1.0, 1.0), [1.0, 2.0, 3.0])
    >>> [round(mean, 3) for mean in states.mean[:, 0].tolist()]
    [1.5, 2.0, 2.5]
    """
    return _states("smooth", *prepare(model, data, method))


def _states(verb: str, model: AbstractModel, data: AbstractData, method: AbstractMethod) -> States:
    states = _compute_states(verb, model, data, method)
    report(states.status, model, data.labels)
    return states if is_traced(states) else attach(states, data.labels)


@eqx.filter_jit
def _compute_states(
    verb: str, model: AbstractModel, data: AbstractData, method: AbstractMethod
) -> States:
    model, data, method = in_one_dtype(model, data, method)
    arguments = argument_status(model, data)
    states = getattr(method, verb)(model, data)
    states = nan_unless(arguments, states)
    return eqx.tree_at(
        lambda result: (result.log_likelihood, result.status),
        states,
        (
            impossible_unless(arguments, states.log_likelihood),
            first_failure(arguments, states.status),
        ),
    )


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
    model = checked_model(model)
    check_key(key)
    labels = Labels()
    if isinstance(design, numbers.Real) or getattr(design, "shape", None) == ():
        design = check_count("design", design)
    else:
        design = checked_data(model, design)
        labels = design.labels
    simulation = _simulate(model, key, design)
    report(simulation.status, model, labels)
    if not is_traced(simulation):
        attach(simulation.data, labels)
    return simulation


@eqx.filter_jit
def _simulate(model: AbstractModel, key: PRNGKeyArray, design: int | AbstractData) -> Simulation:
    model, design = cast((model, design), common_dtype((model, design)))
    arguments = argument_status(model, None if isinstance(design, int) else design)
    draw = model.draw(key, design)
    status = first_failure(arguments, draw.status)
    return Simulation(*nan_unless(status, (draw.states, draw.data)), status)
