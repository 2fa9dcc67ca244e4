"""The user's `log_prior`: checking it, evaluating it, and finding which parameters it reads."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Scalar

from jaxssm._core.model import AbstractModel
from jaxssm._numerics.arrays import common_dtype, is_traced
from jaxssm._parameters.fields import float_leaves

LogPrior = Callable[[Any], Any]


def log_prior_at(log_prior: LogPrior | None, model: AbstractModel) -> Scalar:
    """The log-prior of `model`, which is zero if there is no prior."""
    dtype = common_dtype(model)
    if log_prior is None:
        return jnp.zeros((), dtype)
    with jax.numpy_dtype_promotion("standard"):  # NumPyro's laws mix integers with floats.
        value = log_prior(model)
    if not (eqx.is_array_like(value) and jnp.size(value) == 1):
        found = f"shape {value.shape}" if eqx.is_array(value) else repr(value)
        raise TypeError(f"`log_prior` must return one number, but returned {found}. Sum its terms.")
    return jnp.asarray(value).astype(dtype).reshape(())


def check_log_prior(log_prior: Any) -> None:
    """Raise unless this is `None` or could be a function of the model."""
    if log_prior is not None and not callable(log_prior):
        raise TypeError(f"`log_prior` must be a function of the model, but is {log_prior!r}.")


def _traced(log_prior: LogPrior, model: AbstractModel) -> Any:
    """The operations of the prior, as a function of the model's float arrays."""
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)
    return jax.make_jaxpr(lambda arrays: log_prior_at(log_prior, eqx.combine(arrays, rest)))(arrays)


def paths_read_by(log_prior: LogPrior, model: AbstractModel) -> set[str]:
    """The paths of the arrays on which the prior depends."""
    used = dce_jaxpr(_traced(log_prior, model).jaxpr, [True])[1]
    return {leaf.path for leaf, is_used in zip(float_leaves(model), used, strict=True) if is_used}


class _OpenedPrior(eqx.Module):
    """A prior that holds the values which the user's function closed over."""

    operations: Any = eqx.field(static=True)
    values: list[Any]

    def __call__(self, model: AbstractModel) -> Scalar:
        arrays = (leaf.value for leaf in float_leaves(model))
        return eval_jaxpr(self.operations, self.values, *arrays)[0]


def with_closure_opened(log_prior: LogPrior | None, model: AbstractModel) -> LogPrior | None:
    """The prior as a tree whose leaves include any traced values in it, such as a penalty's weight.

    A custom derivative sees only the leaves of its arguments.
    """
    if log_prior is None or not is_traced((closed := _traced(log_prior, model)).consts):
        return log_prior
    return _OpenedPrior(closed.jaxpr, list(closed.consts))
