"""The loss of one step of training, on all the data, a minibatch of units or a window of time.

The data are divided into `parts`, which are units or windows. An epoch visits them in a random
order, and each step's log-likelihood is scaled up to an unbiased estimate of their sum.
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int, PRNGKeyArray, PyTree, Scalar

from jaxssm._compilation.program import program
from jaxssm._core.capabilities import AbstractMonteCarlo
from jaxssm._core.evaluate import cached_log_likelihood
from jaxssm._core.method import AbstractMethod
from jaxssm._core.model import AbstractModel
from jaxssm._core.status import Status, ok_status, status_if
from jaxssm._core.steps import time_series
from jaxssm._data.base import AbstractData, AbstractTimeSeries
from jaxssm._data.padding import Window, lengthened
from jaxssm._estimation.prior import LogPrior, log_prior_at
from jaxssm._estimation.statuses import SHORT_BURN_IN
from jaxssm._numerics.arrays import common_dtype
from jaxssm._numerics.faults import check_count, check_key
from jaxssm._numerics.plan import sweep
from jaxssm._parameters.unconstrained import Restore

# The log-likelihoods of the windows may miss that of the series by one, and this for each step.
_ERROR_PER_OBSERVATION = 0.005


class Batches(eqx.Module):
    """How the data are divided. A checkpoint hashes the name and the fields of this class.

    Attributes:
        key: the source of the order of the parts, or `None` if every step takes them all.
        parts: the number of units or of windows.
        taken: how many of them one step takes.
        window: the number of steps in a window, if the parts are windows.
        burn_in: the number of earlier steps on which a window is conditioned.
    """

    key: PRNGKeyArray | None
    parts: int = eqx.field(static=True)
    taken: int = eqx.field(static=True)
    window: int | None = eqx.field(static=True, default=None)
    burn_in: int = eqx.field(static=True, default=0)

    @property
    def per_epoch(self) -> int:
        """The steps of an epoch. Parts that are left over are other ones in each epoch."""
        return self.parts // self.taken

    def order(self, step: Int[Array, ""]) -> Int[Array, " parts"]:
        """The order of the parts in the epoch of this step."""
        parts = jnp.arange(self.parts, dtype=jnp.int32)
        if self.key is None:
            return parts
        return jax.random.permutation(jax.random.fold_in(self.key, step // self.per_epoch), parts)

    def chosen(self, order: Int[Array, " parts"], step: Int[Array, ""]) -> Int[Array, " taken"]:
        """The parts that this step takes."""
        return lax.dynamic_slice_in_dim(order, step % self.per_epoch * self.taken, self.taken)


def checked_batches(
    model: AbstractModel, data: AbstractData, key: Any, batch_size: Any, burn_in: Any, spread: bool
) -> Batches | None:
    """The division that `train` was asked for, or `None` if the data stay whole.

    With `spread`, the units are to be shared among devices.
    """
    is_series = isinstance(data, AbstractTimeSeries) and data.y.ndim == 2
    by_time = is_series and not model._independent_rows
    if spread and by_time:
        raise ValueError("`mesh` shares units among devices, but `data` is one series.")
    if burn_in is not None and not (by_time and batch_size is not None):
        raise ValueError("`burn_in` is for windows of one series, whose length is `batch_size`.")
    if key is not None:
        check_key(key)
    if batch_size is None:
        return Batches(None, data._unit_count(), data._unit_count()) if spread else None
    size, count = check_count("batch_size", batch_size), data._unit_count()
    if size > count:
        what = "steps" if by_time else "units"
        raise ValueError(f"`batch_size` is {size}, but the data have only {count} {what}.")
    if key is None:
        raise TypeError("Minibatches are random, so `batch_size` needs a `key`: jax.random.key(0).")
    if not by_time:
        return Batches(key, count, size)
    burn_in = math.ceil(size / 4) if burn_in is None else check_count("burn_in", burn_in, 0)
    windows = math.ceil((count - burn_in) / size)
    return Batches(key, windows, 1, size, burn_in) if windows > 1 else None


class Loss(eqx.Module):
    """Minus the log-likelihood and the log-prior, per observation, in unconstrained coordinates.

    Attributes:
        size: the number of observations in all the data.
    """

    restore: Restore
    data: AbstractData
    method: AbstractMethod
    batches: Batches | None
    log_prior: LogPrior | None
    size: Scalar

    def __init__(
        self,
        restore: Restore,
        data: AbstractData,
        method: AbstractMethod,
        batches: Batches | None,
        log_prior: LogPrior | None,
    ) -> None:
        self.size = jnp.asarray(data.observation_count(), common_dtype(restore))
        if batches is not None and batches.window is not None:
            series, steps = time_series(data), batches.burn_in + batches.parts * batches.window
            data = lengthened(series, steps, series)
        self.restore, self.data, self.method = restore, data, method
        self.batches, self.log_prior = batches, log_prior

    def value(self, free: PyTree, step: Int[Array, ""], parts: Array | None) -> Scalar:
        """The loss of a step that takes these `parts`, on one device."""
        return self._share(free, step, parts, 1)

    def value_and_gradient(
        self, free: PyTree, step: Int[Array, ""], parts: Array | None, mesh: Mesh | None
    ) -> tuple[Scalar, PyTree]:
        """That loss and its gradient, with the parts shared among the devices of any `mesh`."""
        if mesh is None or parts is None:
            return jax.value_and_grad(self.value)(free, step, parts)
        arrays, rest = eqx.partition(self, eqx.is_array)

        def local(arrays: PyTree, free: PyTree, step: Array, parts: Array) -> PyTree:
            share = jax.value_and_grad(eqx.combine(arrays, rest)._share)
            return lax.psum(share(free, step, parts, mesh.size), mesh.axis_names)

        whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
        specs = {"in_specs": (whole, whole, whole, split), "out_specs": whole}
        parts = jnp.pad(parts, (0, -len(parts) % mesh.size), constant_values=-1)
        return jax.shard_map(local, mesh=mesh, **specs, check_vma=False)(arrays, free, step, parts)

    def _share(self, free: PyTree, step: Array, parts: Array | None, devices: int) -> Scalar:
        """What one of this many devices adds to the loss."""
        model, method, batches = self.restore(free), self.method, self.batches
        method = method.reseeded(step) if isinstance(method, AbstractMonteCarlo) else method
        if batches is None or parts is None:
            total = _whole(model, self.data, method)
        elif batches.window is None:
            total = _of_units(model, self.data, method, parts) * (batches.parts / batches.taken)
        else:
            total = _of_window(model, self.data, method, batches, parts[0]) * batches.parts
        return -(total + log_prior_at(self.log_prior, model) / devices) / self.size


def _whole(model: AbstractModel, data: AbstractData, method: AbstractMethod) -> Scalar:
    is_panel = isinstance(data, AbstractTimeSeries) and data.y.ndim == 3
    if is_panel and isinstance(method, AbstractMonteCarlo):
        return _of_units(model, data, method, jnp.arange(data._unit_count(), dtype=jnp.int32))
    return cached_log_likelihood(model, data, method)


def _of_units(
    model: AbstractModel, data: AbstractData, method: AbstractMethod, units: Int[Array, " n"]
) -> Scalar:
    if not isinstance(method, AbstractMonteCarlo):
        return cached_log_likelihood(model, data._units_at(units), method)

    # A unit's random numbers must not depend on the device that it falls to.
    def one(unit: Array) -> Scalar:
        return cached_log_likelihood(model, data._units_at(unit[None]), method.reseeded(unit))

    return sweep(one, units).sum()


def _of_window(
    model: AbstractModel, data: AbstractData, method: AbstractMethod, batches: Batches, k: Array
) -> Scalar:
    """log p(window k | its burn-in). The first window keeps its burn-in, so none is left out."""
    assert batches.window is not None
    first, burn_in = k * batches.window, batches.burn_in

    def of_steps(steps: int) -> Scalar:
        window = Window.in_series(time_series(data), first, steps)
        return cached_log_likelihood(model, window, method)

    total = of_steps(burn_in + batches.window)
    return total - jnp.where(k > 0, of_steps(burn_in), 0) if burn_in else total


def window_status(loss: Loss, free: PyTree, log_likelihood: Scalar) -> Status:
    """SHORT_BURN_IN unless any windows add up to about the `log_likelihood` of the whole series."""
    if loss.batches is None or loss.batches.window is None:
        return ok_status()
    error = jnp.abs(_sum_of_windows(loss, free) - log_likelihood)
    return status_if(~(error < 1 + _ERROR_PER_OBSERVATION * loss.size), SHORT_BURN_IN)


@program("a likelihood")
def _sum_of_windows(loss: Loss, free: PyTree) -> Scalar:
    batches = loss.batches
    assert batches is not None
    one = functools.partial(_of_window, loss.restore(free), loss.data, loss.method, batches)
    return lax.map(one, jnp.arange(batches.parts, dtype=jnp.int32)).sum()
