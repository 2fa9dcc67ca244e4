"""The verb `train`, and its result."""

import os
from typing import Any, Generic

import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxssm._batch.executor import Options
from jaxssm._compilation.program import is_under_trace
from jaxssm._core.arguments import checked_method
from jaxssm._core.capabilities import (
    AbstractAdaptive,
    AbstractSimulating,
    integrates_coefficients,
    sized,
)
from jaxssm._core.evaluate import compiled_evaluation, in_one_dtype, raise_if_invalid
from jaxssm._core.method import AbstractMethod
from jaxssm._core.status import Status, StatusCode, explain, first_failure, status_if
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values
from jaxssm._data.labels import AbstractLabelled, Labels, attach
from jaxssm._estimation.fit import checked_pair
from jaxssm._estimation.fit_result import Model
from jaxssm._estimation.options import free_layout
from jaxssm._estimation.prior import LogPrior, checked_prior
from jaxssm._estimation.statuses import SKIPPED_STEPS
from jaxssm._numerics.arrays import common_dtype, describe, is_traced, select
from jaxssm._numerics.faults import FitWarning, check_count, warn
from jaxssm._parameters.layout import Fixed
from jaxssm._parameters.unconstrained import Restore

from .loss import Loss, checked_batches, window_status
from .running import run_steps
from .steps import first_state, take_steps

# A grid that was chosen for the start may change the log-likelihood at the end by this much.
_ERROR_OF_SIZES = 0.1


class Training(AbstractLabelled, Generic[Model]):
    """The result of `train`.

    Attributes:
        model: the model after the last step.
        losses: the loss before each step, or NaN if that step was skipped; shape (steps,). It is
            minus the log-likelihood and any log-prior, divided by the number of observations.
        log_likelihood: that of `model` on all the data, without any prior.
        status: whether that can be trusted, whether any windows agree with it, and whether steps
            were skipped. It does not say that training has converged: look at the losses.
        skipped: the number of steps whose loss or gradient was not finite.

    Examples:
        >>> import optax
        >>> result = ssm.train(ssm.LocalLevel(), [1.0, 3.0, 2.0, 5.0], optax.adam(0.1), steps=50)
        >>> result.losses.shape, result.status
        ((50,), Status(OK))
    """

    model: Model
    losses: Float[Array, "*batch steps"]
    log_likelihood: Float[Array, "*batch"]
    status: Status
    skipped: Int[Array, "*batch"]

    def _labelled(self, labels: Labels) -> None:
        attach(self.model, labels.columns())

    def __repr__(self) -> str:
        return (
            f"Training({self.model._title()}, steps={self.losses.shape[-1]}, "
            f"log_likelihood={describe(self.log_likelihood)}, status={self.status!r})"
        )


def train(
    model: Model,
    data: AbstractData | Values,
    optimizer: optax.GradientTransformation,
    *,
    steps: int,
    key: PRNGKeyArray | None = None,
    batch_size: int | None = None,
    method: AbstractMethod | None = None,
    fixed: Fixed = (),
    log_prior: LogPrior | None = None,
    burn_in: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Training[Model]:
    """Raise the likelihood by (stochastic) gradient steps, for a model with many parameters.

    It never forms a Hessian, so it suits neural networks, and gives no standard errors. A step
    whose loss or gradient is not finite is skipped and counted, and the update before it is halved.

    Args:
        model: the starting values.
        data: a `Series`, a `Panel`, or an array that stands for a `Series`.
        optimizer: any optax transformation. It sees the loss per observation, as a function of the
            tree that `unconstrain(model, fixed)` gives, so masks work by field name.
        steps: the number of steps to take.
        key: a JAX random key, which minibatches need.
        batch_size: how many units each step takes, or for one series, how many consecutive time
            steps. By default each step takes all the data.
        method: how to compute the likelihood; by default, the model's own choice. `Particle` draws
            new random numbers at each step.
        fixed: the parameters to hold at their values in `model`; see `parameter_names`.
        log_prior: a function of the model, whose value is added to the log-likelihood.
        burn_in: how many earlier time steps a window of a series is conditioned on; by default a
            quarter of `batch_size`. It should be long enough for a filter to forget its start.
        mesh: a `jax.sharding.Mesh`, to share the units of each step among its devices.
        progress: whether to show a bar. By default, on a long run in a terminal or a notebook.
        checkpoint: a file that holds the state so far, from which the same call resumes. That call
            may ask for more `steps`.

    Returns:
        A `Training`, with the trained `model`, the `losses` of shape (steps,), and a `status`.

    Examples:
        >>> import optax
        >>> start, flow = ssm.LocalLevel(1e3, 1e4), ssm.datasets.nile()
        >>> result = ssm.train(start, flow, optax.adam(0.05), steps=400)
        >>> print(f"{result.model.noise_var:.0f} {result.log_likelihood:.2f}")
        15099 -633.46
    """
    model, data = checked_pair(model, data, fixed)
    labels, steps = data.labels, check_count("steps", steps)
    model, asked = model._sized_for(data), checked_method(model, method)
    layout = free_layout(model, data, fixed)
    _check_choices(optimizer, asked)
    if isinstance(asked, AbstractSimulating):
        asked.require_gradient(model, data, layout)
    batches = checked_batches(model, data, key, batch_size, burn_in, spread=mesh is not None)
    model, data, method = in_one_dtype(model, data, sized(asked, model, data))
    restore = Restore(model, layout)
    loss = Loss(
        restore, data, method, batches, checked_prior(log_prior, model, common_dtype(model))
    )
    state = first_state(restore.coordinates(), optimizer)
    if not is_under_trace():
        with (how := Options(mesh, None, progress, checkpoint)).planned():
            state, losses = run_steps(loss, optimizer, state, steps, how)
    elif mesh is None and checkpoint is None:
        state, losses = take_steps(loss, optimizer, state, jnp.int32(0), steps, steps, None)
    else:
        raise TypeError("With a `mesh` or a `checkpoint`, call `train` outside `jit` and `vmap`.")

    # No step has yet tried the point to which the last update led.
    free, final = state.free, compiled_evaluation(restore(state.free), data, method)
    if is_traced(final) or not np.isfinite(final.log_likelihood):
        free = select(jnp.isfinite(final.log_likelihood), free, state.last_finite)
        final = compiled_evaluation(restore(free), data, method)
    windows = window_status(loss, free, final.log_likelihood)
    status = first_failure(final.status, windows, status_if(state.skipped > 0, SKIPPED_STEPS))
    result = Training(restore(free), losses, final.log_likelihood, status, state.skipped)
    _report(attach(result, labels))
    if isinstance(asked, AbstractAdaptive) and asked.chooses_sizes() and not is_traced(result):
        _check_sizes(result, data, asked)
    return result


def _check_choices(optimizer: Any, method: AbstractMethod) -> None:
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            "`optimizer` must be an optax transformation such as optax.adam(0.01), but is "
            f"{optimizer!r}. For LBFGS(), Newton() or EM(), use `fit`."
        )
    if integrates_coefficients(method):
        raise ValueError(
            f"The likelihood of {method.title()} integrates the coefficients out, so they would "
            "not be trained. Leave `method` out."
        )


def _report(result: Training) -> None:
    """Outside a trace, turn a bad status into an error or a warning."""
    if is_traced(result) or int(result.status.code) == StatusCode.OK:
        return
    raise_if_invalid(result.status, result.model)
    skipped, steps = int(result.skipped), len(result.losses)
    count = f" Of {steps} steps, {skipped} were skipped." if skipped else ""
    untrained = " The model has not moved from its start." if skipped == steps else ""
    warn(explain(result.status, result.labels) + count + untrained, FitWarning)


def _check_sizes(result: Training, data: AbstractData, asked: AbstractAdaptive) -> None:
    """Warn if sizes that were chosen for the starting values do not suit the trained ones."""
    again = compiled_evaluation(result.model, data, asked.sized_for(result.model, data))
    if (error := abs(float(again.log_likelihood - result.log_likelihood))) > _ERROR_OF_SIZES:
        warn(
            f"The settings of {type(asked).__name__} were chosen for the starting values, and put "
            f"the final log-likelihood off by about {error:.2g}. Train again from `.model`.",
            FitWarning,
        )
