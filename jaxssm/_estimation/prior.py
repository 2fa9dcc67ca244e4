"""The user's `log_prior`: checking it, evaluating it, and finding which parameters it reads."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context, eval_jaxpr
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Scalar

from jaxssm._core.model import AbstractModel
from jaxssm._numerics.arrays import cast, common_dtype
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


def _traced(log_prior: LogPrior, model: AbstractModel) -> Any:
    """The operations of the prior, as a function of the model's float arrays."""
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)
    return jax.make_jaxpr(lambda arrays: log_prior_at(log_prior, eqx.combine(arrays, rest)))(arrays)


def paths_read_by(log_prior: LogPrior, model: AbstractModel) -> set[str]:
    """The paths of the arrays on which the prior depends."""
    used = dce_jaxpr(_traced(log_prior, model).jaxpr, [True])[1]
    return {leaf.path for leaf, is_used in zip(float_leaves(model), used, strict=True) if is_used}


class _Operations:
    """What a prior computes from some arrays. Two that compute the same share compiled programs."""

    def __init__(self, closed: Any) -> None:
        self.jaxpr = closed.jaxpr
        variables = (*self.jaxpr.constvars, *self.jaxpr.invars)
        shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in variables]
        with eval_context():
            self.text = jax.jit(lambda *x: self(*x), keep_unused=True).lower(*shapes).as_text()

    def __call__(self, *arrays: Any) -> Scalar:
        count = len(self.jaxpr.constvars)
        return eval_jaxpr(self.jaxpr, arrays[:count], *arrays[count:])[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Operations) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)


class _TracedPrior(eqx.Module):
    """A prior whose leaves are the arrays that the user's function closed over."""

    operations: _Operations = eqx.field(static=True)
    values: list[Any]

    def __call__(self, model: AbstractModel) -> Scalar:
        return self.operations(*self.values, *(leaf.value for leaf in float_leaves(model)))


def checked_prior(log_prior: Any, model: AbstractModel, dtype: np.dtype) -> LogPrior | None:
    """The user's function as it stands now, for models like this one in the precision `dtype`.

    It is traced at every call. Otherwise a program that was compiled for it would miss a change in
    a variable that it reads, such as a penalty's weight, and a custom derivative could not see one.
    """
    if log_prior is None:
        return None
    if not callable(log_prior):
        raise TypeError(f"`log_prior` must be a function of the model, but is {log_prior!r}.")
    closed = _traced(log_prior, cast(model, dtype))
    return _TracedPrior(_Operations(closed), [jnp.asarray(x) for x in closed.consts])
