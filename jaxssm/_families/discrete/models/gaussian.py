"""The hidden Markov model with normal observations, of one series or several."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxssm._core.distributions import Gaussian
from jaxssm._core.initial import Stationary
from jaxssm._core.steps import Step
from jaxssm._parameters.fields import covariance, real, simplex
from jaxssm.extend import (
    AbstractData,
    Fault,
    Layout,
    check_count,
    readable,
    relabel,
    solve_semidefinite,
    time_series,
    with_values,
)

from .ready_made import (
    STATIONARY,
    AbstractReadyMade,
    by_unit,
    chain_fields,
    checked_order,
    is_rounding_error,
    refuse_inputs,
    shaped,
    weighted_means,
)


class GaussianHMM(AbstractReadyMade):
    """Normal observations, whose mean and variance depend on a hidden Markov chain.

    `fit` finds its own start, so all values may be left out. For several series it then gives each
    state a full covariance matrix. Any entries of `y` may be missing.

    Args:
        states: the number of hidden states, K.
        mean: shape (K,), or (K, q) for several series. A table or a dict names those.
        var: the variances, in the shape of `mean`; or covariance matrices, shape (K, q, q).
        transition: the probability of going from state i to state j, shape (K, K).
        initial: `Stationary()`, or the probability of each first state. `fit` estimates those,
            unless they are `fixed`.
        order_by: whether a fit puts the states in order of increasing `"mean"` or `"var"`, of the
            first series. Choose the one in which they differ clearly.

    References:
        Zucchini, MacDonald and Langrock (2016), "Hidden Markov models for time series".

    Examples:
        >>> model = ssm.GaussianHMM(2, mean=[0.0, 5.0], var=1.0)
        >>> ssm.most_likely_path(model, [0.1, -1.0, 4.0, None, 6.0]).tolist()
        [0, 0, 1, 1, 1]
    """

    order_by: str = eqx.field(static=True, repr=False)
    mean: Float[Array, "K ..."] = real()
    var: Float[Array, "K ..."] = covariance()
    transition: Float[Array, "K K"] = simplex()
    initial: Float[Array, " K"] | Stationary = simplex()

    def __init__(
        self,
        states: int,
        *,
        mean: Any = None,
        var: Any = None,
        transition: Any = None,
        initial: Any = STATIONARY,
        order_by: str = "mean",
    ) -> None:
        k = check_count("states", states)
        var, of_var = shaped(1.0 if var is None else var, "var", (k,), (k, None), (k, None, None))
        mean = np.arange(float(k)) if mean is None else mean
        mean, names = shaped(mean, "mean", (k,), (k, None))
        if names and of_var and names != of_var:
            raise ValueError(
                f"`mean` has the columns {names}, but `var` {of_var}. Order them alike."
            )
        sizes = {*mean.shape[1:], *var.shape[1:]}
        if len(sizes) > 1:
            raise ValueError(
                f"`mean` has shape {mean.shape}, which does not suit `var`, {var.shape}."
            )
        self.mean, self.var = _for_series(mean, var, sizes.pop()) if sizes else (mean, var)
        self.transition, self.initial = chain_fields(k, transition, initial)
        self.order_by = checked_order(order_by, ("mean", "var"))
        relabel(self, y=names or of_var)

    def observation_law(self, state: Int[Array, ""], step: Step) -> Any:
        return Gaussian(self.mean[state], self.var[state])

    def _redeclare(self, name: str, declaration: Any) -> Any:
        # The rows of a table of variances are states, so it is no covariance matrix.
        if name == "var" and np.ndim(self.var) == 2:
            return declaration._replace(constraint=declaration.constraint.for_shape(()))
        return declaration

    def _sized_for(self, data: AbstractData) -> Self:
        if (series := time_series(data).y.shape[-1]) == 1 or self.mean.ndim == 2:
            return self
        sized = _for_series(self.mean, self.var, series)
        return eqx.tree_at(lambda model: (model.mean, model.var), self, sized)

    def _data_faults(self, data: AbstractData) -> Iterator[Fault]:
        refuse_inputs(data, self)
        return super()._data_faults(data)

    def _axis_names(self, data: AbstractData) -> Any:
        names = data.labels.y
        if self.mean.shape[1:] != (len(set(names or ())),):
            return {}
        return {"mean": [None, names], "var": [None, names, names][: self.var.ndim]}

    def _has_collapsed(self, data: AbstractData, layout: Layout) -> Any:
        if not layout.within(["var"]).any():
            return False
        if self.var.ndim < 3:
            return is_rounding_error(self.var.reshape(len(self.var), -1), data)
        eye = jnp.eye(self.var.shape[-1], dtype=self.var.dtype)
        inverses = jax.vmap(solve_semidefinite, (0, None))(self.var, eye)
        variances, precisions = ((x * eye[None]).sum(axis=-1) for x in (self.var, inverses))
        # One over this is the share of a series' variance that the others leave unexplained.
        inflation = variances * precisions
        is_regular = (inflation > 0) & (inflation < float(jnp.finfo(eye.dtype).eps) ** -0.75)
        return is_rounding_error(variances, data) | ~is_regular.all()

    def _sort_keys(self) -> tuple[Array, ...]:
        keys = tuple(x.reshape(len(x), -1)[:, 0] for x in (self.mean, self.var))
        return keys if self.order_by == "mean" else keys[::-1]

    def _permuted(self, order: Int[Array, " K"]) -> dict[str, Array]:
        return {"mean": self.mean[order], "var": self.var[order]}

    def _from_shares(self, data: AbstractData, shares: Float[Array, "units T K"]) -> Self:
        y = by_unit(time_series(data).y)[:, :, None]
        mean = weighted_means(y, shares, self.mean)
        errors = y - mean[None, None]
        if self.var.ndim < 3:
            var = weighted_means(errors**2, shares, self.var)
        else:
            # Less correlation keeps a small group's matrix away from a singular one.
            shrink = 0.9 + 0.1 * jnp.eye(y.shape[-1], dtype=y.dtype)[None]
            var = shrink * _mean_products(jnp.nan_to_num(errors), 0, shares, self.var)
        return with_values(
            self, mean=mean.reshape(self.mean.shape), var=var.reshape(self.var.shape)
        )

    def _best_laws(
        self, data: AbstractData, smoothed: Array, free: Mapping[str, Any]
    ) -> dict[str, Array]:
        y, old = by_unit(time_series(data).y), self.mean.reshape(len(self.mean), -1)
        movable = np.broadcast_to(free.get("mean", False), self.mean.shape).reshape(old.shape)
        if self.var.ndim < 3:
            mean = jnp.where(movable, weighted_means(y[:, :, None], smoothed, old), old)
            var = weighted_means((y[:, :, None] - mean[None, None]) ** 2, smoothed, self.var)
        elif (movable.any(axis=1) != movable.all(axis=1)).any():
            return {}
        else:
            smoothed = jnp.where(jnp.isnan(y).all(axis=-1, keepdims=True), 0, smoothed)
            each = jax.vmap(
                jax.vmap(lambda row: jax.vmap(_completed, (None, 0, 0))(row, old, self.var))
            )
            values, doubts = each(y)
            mean = jnp.where(movable, weighted_means(values, smoothed, old), old)
            var = _mean_products(values - mean[None, None], doubts, smoothed, self.var)
        return {"mean": mean.reshape(self.mean.shape), "var": var.reshape(self.var.shape)}


def _for_series(mean: Any, var: Any, series: int) -> tuple[Any, Any]:
    """The parameters for this many series. One variance for a state becomes a covariance matrix."""
    if mean.ndim == 1:
        mean, xp = readable(mean)
        mean = xp.tile(mean[:, None], (1, series))
    if var.ndim == 1:
        var = readable(var)[0][:, None, None] * np.eye(series, dtype=var.dtype)[None]
    return mean, var


def _completed(y: Array, mean: Array, cov: Array) -> tuple[Float[Array, " q"], Float[Array, "q q"]]:
    """The mean and the covariance of a row, given those of its entries that are observed."""
    seen = ~jnp.isnan(y)
    across = jnp.where(seen[:, None], cov, 0)
    slopes = solve_semidefinite(jnp.where(seen[None], across, 0), across)
    expected = mean + (slopes * jnp.where(seen, y - mean, 0)[:, None]).sum(axis=0)
    left = cov - (across[:, :, None] * slopes[:, None]).sum(axis=0)
    return jnp.where(seen, y, expected), jnp.where(seen[:, None] | seen[None], 0, left)


def _mean_products(errors: Array, doubts: Any, weights: Array, old: Array) -> Float[Array, "K q q"]:
    products = errors[..., :, None] * errors[..., None, :] + doubts
    flat = weighted_means(products.reshape(*weights.shape, -1), weights, old).reshape(old.shape)
    return (flat + flat.mT) / 2
