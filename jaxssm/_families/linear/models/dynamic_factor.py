"""The dynamic factor model, with starting values from principal components."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxssm._core.initial import Stationary
from jaxssm._core.steps import time_series
from jaxssm._data.alignment import in_one_order
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values, as_float_array
from jaxssm._data.from_arrays import read_parameter
from jaxssm._data.labels import Labels, attach
from jaxssm._numerics.arrays import readable
from jaxssm._numerics.faults import check_count
from jaxssm._numerics.linalg import diagonal, invert, ldl, matmul, matvec, outer, symmetrize, vecmat
from jaxssm._numerics.platform import eigh
from jaxssm._parameters.constraints import AbstractConstraint, Mask, Value
from jaxssm._parameters.fields import declare, nonnegative, real, with_values
from jaxssm._parameters.layout import AxisNames

from ..base import AbstractLinearGaussian
from ..linear_gaussian import LinearGaussian
from ..protocol import EquationFields


class _LowerTriangular(AbstractConstraint):
    """The constraint on the loadings, whose entries above the diagonal are zero and not free."""

    def requirements(self, value: Value) -> Iterator[tuple[str, Any]]:
        yield from super().requirements(value)
        value, xp = readable(value)
        yield "zero above the diagonal, which identifies the factors", xp.triu(value, 1) == 0

    def coordinates(self, free: Mask, name: str) -> Mask:
        return np.tril(free)


class DynamicFactor(AbstractLinearGaussian):
    """Many series driven by a few factors. Any entries may be missing, so data may be ragged.

        y[t] = mean + loadings f[t] + N(0, diag(noise_var))
        f[t] = transition (f[t-1], ..., f[t-order]) + N(0, I)

    The factors are identified by their unit innovations and by loadings that are zero above the
    diagonal: series 0 sees factor 0 alone, series 1 the first two, and so on. The sign of a factor
    follows the start of the fit, whose diagonal loadings are positive.

    Args:
        series: the number of observed series, q.
        factors: the number of factors, k. They are the first k states.
        order: the lags in their autoregression.
        mean: whether each series has a mean, or their values.
        loadings: shape (q, k).
        transition: shape (k, k · order). It must be stable.
        noise_var: shape (q,), or one number for all. It, `mean` and `loadings` may be dicts or
            pandas objects, whose names are then matched with those of the observed series.

    References:
        Harvey (1989), "Forecasting, structural time series models and the Kalman filter".

    Examples:
        >>> len(ssm.parameter_names(ssm.DynamicFactor(5, factors=2)))
        23
    """

    mean: Float[Array, " q"] | None = real()
    loadings: Float[Array, "q k"] = declare(_LowerTriangular())
    transition: Float[Array, "k k*order"] = real()
    noise_var: Float[Array, " q"] = nonnegative()

    def __init__(
        self,
        series: int,
        factors: int = 1,
        order: int = 1,
        *,
        mean: Values = True,
        loadings: Values = None,
        transition: Values = None,
        noise_var: Values = 1.0,
    ) -> None:
        k, order = check_count("factors", factors), check_count("order", order)
        q = check_count("series", series, k + 1)
        lacks_mean = mean is False or mean is None
        given = {
            "loadings": np.tri(q, k) if loadings is None else loadings,
            "mean": 0.0 if lacks_mean or mean is True else mean,
            "noise_var": noise_var,
        }
        read = {name: read_parameter(values, name) for name, values in given.items()}
        (loadings, mean, noise_var), names = in_one_order(
            {name: (array, axes[0]) for name, (array, axes) in read.items()}
        )
        attach(self, Labels(y=names))
        self.loadings = _shaped(loadings, (q, k), "loadings")
        transition = 0.5 * np.eye(k, k * order) if transition is None else transition
        self.transition = _shaped(transition, (k, k * order), "transition")
        self.noise_var = _shaped(noise_var, (q,), "noise_var")
        self.mean = None if lacks_mean else _shaped(mean, (q,), "mean")

    def system(self) -> LinearGaussian:
        (k, size), dtype = self.transition.shape, self.transition.dtype
        return LinearGaussian(
            transition=jnp.concatenate([self.transition, jnp.eye(size - k, size, dtype=dtype)]),
            transition_cov=np.arange(size) < k,
            observation=jnp.pad(self.loadings, [(0, 0), (0, size - k)]),
            observation_cov=self.noise_var,
            observation_offset=self.mean,
            initial=Stationary(),
        )

    def _equation_fields(self) -> tuple[None, EquationFields | None]:
        own = type(self) is DynamicFactor
        return None, EquationFields("loadings", "mean", "noise_var") if own else None

    def _axis_names(self, data: AbstractData) -> AxisNames:
        names = data.labels.y
        if names is None or len(set(names)) != len(self.loadings):
            return {}
        return {"mean": [names], "loadings": [names, None], "noise_var": [names]}

    def _state_names(self) -> tuple[str, ...]:
        k, size = self.transition.shape
        return tuple(f"factor {i % k}" + (f", lag {i // k}" if i >= k else "") for i in range(size))

    def guess(self, data: AbstractData) -> Self:
        """Principal components and their autoregression, rotated to identify the factors."""
        (q, k), y = self.loadings.shape, time_series(data).y
        if y.shape[-1] != q:
            return self
        steps, y = y.shape[-2], y.reshape(-1, q)
        mean = jnp.nanmean(y, axis=0)
        errors = y if self.mean is None else y - mean[None]
        seen, errors = (~jnp.isnan(y)).astype(y.dtype), jnp.nan_to_num(errors)
        cov = matmul(errors.T, errors) / jnp.maximum(matmul(seen.T, seen), 1)
        std = jnp.sqrt(diagonal(cov))
        values, vectors = eigh(cov / outer(std, std))
        signal = jnp.maximum(values[-k:] - values[:-k].mean(), 0.01)
        common = vectors[:, -k:] * jnp.sqrt(signal)[None]
        noise_var = std**2 * jnp.maximum(1 - (common**2).sum(axis=1), 0.1)
        common *= std[:, None]
        weighted = common / noise_var[:, None]

        def scores(seen: Array, errors: Array) -> Array:
            """The mean of factors of unit variance, given one row."""
            precision = jnp.eye(k, dtype=y.dtype) + matmul(weighted.T, seen[:, None] * common)
            return matvec(invert(precision)[0], vecmat(errors, weighted))

        slope, shocks = _autoregression(jax.vmap(scores)(seen, errors).reshape(-1, steps, k))
        # The scores are `rotation` times factors with unit shocks and triangular loadings.
        first = matmul(common[:k], shocks)
        _, variances, whitener = ldl(matmul(first, common[:k].T), pivot=False)
        rotation = matmul(first.T, whitener.T) / jnp.sqrt(variances)[None]
        slope = matmul(invert(rotation)[0], matmul(slope, rotation))
        return with_values(
            self,
            loadings=jnp.tril(matmul(common, rotation)),
            transition=jnp.pad(slope, [(0, 0), (0, self.transition.shape[1] - k)]),
            noise_var=noise_var,
            **({} if self.mean is None else {"mean": mean}),
        )


def _autoregression(x: Float[Array, "units T k"]) -> tuple[Float[Array, "k k"], Array]:
    """The slope of a first-order autoregression, and the covariance of its shocks.

    The Yule-Walker equations give a slope that is always stable.
    """
    cov, lagged = (
        jnp.einsum("uti,utj->ij", *pair, precision="highest") / (x.size / x.shape[-1])
        for pair in ((x, x), (x[:, 1:], x[:, :-1]))
    )
    slope = matmul(lagged, invert(cov)[0])
    return slope, symmetrize(cov - matmul(slope, lagged.T))


def _shaped(values: Values, shape: tuple[int, ...], name: str) -> Float[Array, "..."]:
    """`values` in `shape`. One number is repeated, and axes of length one may be left out."""
    array, xp = readable(as_float_array(values, name))
    if array.shape not in (shape, (), tuple(n for n in shape if n > 1)):
        raise ValueError(f"`{name}` has shape {array.shape}, but needs {shape}.")
    array = xp.reshape(array, shape) if array.ndim else xp.broadcast_to(array, shape)
    return as_float_array(array, name)
