"""Drawing from a user's laws and evaluating their densities, whichever of the two they offer.

Filters keep states and observations as floats. A law that works with integers is given integers.
"""

from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from .distributions import Gaussian
from .status import Status, StatusCode, status_if
from .steps import Step, Track, check_width

# What code raises when it is given a float where it needs an integer, as for an index.
_NEEDS_INTEGERS = (TypeError, ValueError, IndexError, AssertionError)

Law = Any
"""A probability distribution: an object with `sample(key)`, `log_prob(value)`, or both."""


class Laws(Protocol):
    """The laws of a state-space model, as `AbstractStateSpace` describes them."""

    def initial_law(self) -> Law: ...
    def transition_law(self, x: Array, step: Step) -> Law: ...
    def observation_law(self, x: Array, step: Step) -> Law: ...
    def proposal_law(self, x: Array, y: Array, step: Step) -> Law | None: ...


class IntegerLaws(eqx.Module):
    """The laws of a model whose state is an integer, for a filter that keeps it as a float."""

    model: Any
    dtype: np.dtype = eqx.field(static=True)

    def initial_law(self) -> Law:
        return self.model.initial_law()

    def transition_law(self, x: Array, step: Step) -> Law:
        return self.model.transition_law(x.astype(self.dtype), step)

    def observation_law(self, x: Array, step: Step) -> Law:
        return self.model.observation_law(x.astype(self.dtype), step)

    def proposal_law(self, x: Array, y: Array, step: Step) -> Law | None:
        return self.model.proposal_law(x.astype(self.dtype), y, step)


def laws_of(model: Laws, track: Track) -> Laws:
    """The model's laws, which are given integers if the first state and the later ones are those.

    A model whose laws have densities and also accept floats is given floats, as it may expect.
    """
    first, step = (
        jax.eval_shape(lambda: _sample(model.initial_law(), _any_key())),
        track.at(0).steps,
    )
    if jnp.issubdtype(first.dtype, jnp.inexact):
        return model

    def draws_from(dtype: Any) -> Any:
        def draw() -> Array:
            x = jnp.zeros(first.shape, dtype)
            model.observation_law(x, step)
            return _sample(model.transition_law(x, step), _any_key())

        try:
            return jax.eval_shape(draw).dtype
        except _NEEDS_INTEGERS:
            return None

    if (later := draws_from(first.dtype)) is None or jnp.issubdtype(later, jnp.inexact):
        return model
    if draws_from(track.y.dtype) is not None and densities_of(model, track) == (True, True):
        return model
    return IntegerLaws(model, np.promote_types(first.dtype, later))


def densities_of(laws: Laws, track: Track) -> tuple[bool, bool]:
    """Whether the initial law has a density, and whether the transition has."""
    found = []

    def look() -> None:
        x = draw_from(first := laws.initial_law(), _any_key(), track.y.dtype)
        found.extend(map(has_density, (first, laws.transition_law(x, track.at(0).steps))))

    jax.eval_shape(look)
    return found[0], found[1]


def has_density(law: Law) -> bool:
    """Whether the law has a `log_prob`."""
    return hasattr(law, "log_prob")


def _any_key() -> PRNGKeyArray:
    return jax.random.key(0)


def _require(law: Law, method: str, use: str) -> None:
    if not hasattr(law, method):
        raise TypeError(
            f"The model returned a {type(law).__name__} as a law, which has no `{method}`. {use} "
            "A full law has `log_prob(value)` and `sample(key)`, as Gaussian(mean, cov) has."
        )


def _sample(law: Law, key: PRNGKeyArray) -> Array:
    _require(law, "sample", "The laws of the state need it, and so does simulating or forecasting.")
    with jax.numpy_dtype_promotion("standard"):
        value = jnp.atleast_1d(jnp.asarray(law.sample(key)))
    if value.ndim > 1:
        raise ValueError(f"A law must draw a number or a vector, but drew shape {value.shape}.")
    return value


def draw_from(law: Law, key: PRNGKeyArray, dtype: Any) -> Float[Array, " n"]:
    """One draw, as a float vector."""
    return _sample(law, key).astype(dtype)


def log_prob(law: Law, value: Float[Array, " n"]) -> Float[Array, "..."]:
    """The law's own `log_prob`, for each entry of `value` or for all together."""
    _require(law, "log_prob", "Only Particle can do without it, and only in the laws of the state.")
    # NumPyro's laws mix integers with floats, which strict promotion would refuse.
    with jax.numpy_dtype_promotion("standard"):
        try:
            density = law.log_prob(value)
        except _NEEDS_INTEGERS:
            drawn = draws_of(law)
            if drawn is None or jnp.issubdtype(drawn.dtype, jnp.inexact):
                raise
            whole = value.astype(drawn.dtype)
            density = jnp.where((whole == value).all(), law.log_prob(whole), -jnp.inf)
        return jnp.asarray(density).astype(value.dtype)


def draws_of(law: Law) -> jax.ShapeDtypeStruct | None:
    """The shape and the type of a draw, or `None` if the law cannot be sampled."""
    return jax.eval_shape(lambda: _sample(law, _any_key())) if hasattr(law, "sample") else None


def state_density(law: Law, x: Float[Array, " d"]) -> Scalar:
    """The log-density of a state."""
    return log_prob(law, x).sum()


def stand_in(y: Float[Array, "T q"]) -> Float[Array, " q"]:
    """An observed value of each series to put in its gaps, so that no NaN reaches a gradient."""
    return jnp.nan_to_num(y[jnp.argmax(~jnp.isnan(y), axis=0), jnp.arange(y.shape[1])], nan=1)


def partly_missing_status(model: Laws, track: Track, x: Float[Array, " d"]) -> Status:
    """PARTLY_MISSING if a row has gaps, and the observation law at `x` has only a joint density."""

    def parts() -> Array:
        law = model.observation_law(x, track.at(0).steps)
        return track.y[0] if isinstance(law, Gaussian) else log_prob(law, track.y[0])

    series, gaps = track.y.shape[1], jnp.isnan(track.y)
    joint = series > 1 and jax.eval_shape(parts).size != series
    return status_if(joint and gaps.any(axis=1) & ~gaps.all(axis=1), StatusCode.PARTLY_MISSING)


def observation_density(law: Law, y: Float[Array, " q"], filler: Float[Array, " q"]) -> Scalar:
    """The log-density of the entries of `y` that were observed; NaN if the law cannot give it."""
    if (drawn := draws_of(law)) is not None:
        check_width(drawn.size, len(y))
    if isinstance(law, Gaussian):
        return law.log_prob(y).astype(y.dtype)
    seen = ~jnp.isnan(y)
    density = log_prob(law, jnp.where(seen, y, filler))
    if drawn is None and density.size > 1:
        check_width(density.size, len(y))
    if density.size == len(y):
        return jnp.where(seen, density.reshape(-1), 0).sum()
    return jnp.where(seen.all(), density.sum(), jnp.where(seen.any(), jnp.nan, 0))
