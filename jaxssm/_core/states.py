"""The results of `filter`, `smooth` and `forecast`: the law of the state at each step."""

import dataclasses
import statistics
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree, Scalar

from jaxssm._data.labels import AbstractLabelled, Labels
from jaxssm._data.to_frame import moments_frame
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import describe, take, without_compiling
from jaxssm._numerics.linalg import diagonal, sqrt_or_zero

from .status import Status


def tail_of(level: float) -> float:
    """The probability on each side of a central interval."""
    if not 0 < level < 1:
        raise ValueError(f"`level` must be between 0 and 1, such as 0.95, but is {level}.")
    return (1 - level) / 2


def normal_quantile(level: float) -> float:
    """How many standard deviations a central normal interval of this level spans each way."""
    return -statistics.NormalDist().inv_cdf(tail_of(level))


def invert(cdf: Callable[[Array], Array], probability: Any, low: Array, high: Array) -> Array:
    """Where an elementwise increasing function reaches `probability`, by bisection."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        below = cdf(middle) < probability
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    return loops.fori_loop(0, jnp.finfo(high.dtype).nmant + 4, halve, (low, high))[1]


def _standard_deviations(xp: Any, cov: Any) -> Any:
    if xp is jnp:
        return sqrt_or_zero(diagonal(cov))
    return np.sqrt(np.maximum(np.diagonal(cov, 0, -2, -1), 0))


class States(AbstractLabelled):
    """The law of the hidden state at each step. For a panel, arrays have a leading unit axis.

    A forecast is of this kind too, with the observed series in the place of the states. Quantiles
    are normal ones, unless the method that made the result knows better.

    Attributes:
        mean: shape (T, d).
        cov: shape (T, d, d). A state that is still diffuse has infinite variance.
        log_likelihood: of all the data.
        status: whether the result can be trusted.
        labels: the user's `index` and `units`, until a tree operation drops them.

    Examples:
        >>> states = ssm.smooth(ssm.LocalLevel(1.0, 1.0), [1.0, 2.0, 3.0])
        >>> states.mean.shape, states.cov.shape
        ((3, 1), (3, 1, 1))
    """

    mean: Float[Array, "*units T d"]
    cov: Float[Array, "*units T d d"]
    log_likelihood: Scalar
    status: Status
    _origin: PyTree = eqx.field(default=None, kw_only=True)

    # The fields that have no time axis, and those whose last axis runs over the forecast series.
    _timeless: ClassVar[tuple[str, ...]] = ("log_likelihood", "status", "_origin")
    _by_column: ClassVar[tuple[str, ...]] = ("mean",)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__repr__" not in vars(cls):
            cls.__repr__ = States.__repr__

    @property
    def std(self) -> Float[Array, "*units T d"]:
        """The standard deviation of each state."""
        return without_compiling(_standard_deviations, self.cov)

    def quantile(self, probability: float) -> Float[Array, "*units T d"]:
        """The value that each state stays below with a given probability.

        Args:
            probability: between 0 and 1.

        Returns:
            An array like `mean`.
        """
        if not 0 < probability < 1:
            raise ValueError(f"`probability` must be between 0 and 1, but is {probability}.")
        return self._quantile(probability)

    def _quantile(self, probability: float) -> Float[Array, "*units T d"]:
        z = statistics.NormalDist().inv_cdf(probability)
        return without_compiling(lambda xp, mean, std: mean + z * std, self.mean, self.std)

    def interval(
        self, level: float = 0.95
    ) -> tuple[Float[Array, "*units T d"], Float[Array, "*units T d"]]:
        """A central interval for each state.

        Args:
            level: the probability that it holds.

        Returns:
            The lower and the upper ends, each an array like `mean`.
        """
        return self.quantile(tail_of(level)), self.quantile(1 - tail_of(level))

    def to_frame(self, level: float = 0.95) -> Any:
        """A pandas table of `mean`, `std`, `lower` and `upper`, on the index of the data.

        Args:
            level: the probability between `lower` and `upper`.

        Returns:
            A table with a row for each step, or for each unit and step of a panel. With several
            states its columns have two levels, and `frame["mean"]` has one for each state.
        """
        lower, upper = self.interval(level)
        columns = {"mean": self.mean, "std": self.std, "lower": lower, "upper": upper}
        return moments_frame(columns, self.labels)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(mean={describe(self.mean)}, cov={describe(self.cov)}, "
            f"log_likelihood={describe(self.log_likelihood)}, status={self.status!r})"
        )

    def _relabelled(self, labels: Labels) -> Labels:
        """The labels of this result, from those of the data."""
        return labels

    def _from_step(self, first: int) -> Self:
        """The result without its steps before `first`."""
        return self._along_time(lambda x, axis: lax.slice_in_dim(x, first, None, axis=axis))

    def _at_steps(self, rows: Any) -> Self:
        """The result at these steps alone; at all of them if `rows` is `None`."""
        return self if rows is None else self._along_time(lambda x, axis: take(x, rows, axis))

    def _cropped(self, first: int, extra: int, units: tuple[int, ...]) -> Self:
        """The result in NumPy, from step `first`, without `extra` last steps and other units."""
        kept = tuple(map(slice, units))

        def crop(x: Array, axis: int) -> np.ndarray:
            return np.asarray(x)[(*kept, slice(first, x.shape[axis] - extra))]

        origin = jax.tree.map(lambda x: np.asarray(x)[kept] if x.ndim else x, self._origin)
        return self._along_time(crop, _origin=origin)

    def _along_time(self, cut: Callable[[Array, int], Any], **changes: Any) -> Self:
        """The result with `cut(array, axis)` for each array that has a time axis, at any depth."""
        axis = self.mean.ndim - 2

        def apply(x: Any) -> Any:
            if isinstance(x, States):
                return x._along_time(cut)
            return cut(x, axis) if np.ndim(x) > axis else x

        fields = [field.name for field in dataclasses.fields(self)]
        timed = {name: getattr(self, name) for name in fields if name not in self._timeless}
        timed = jax.tree.map(apply, timed, is_leaf=lambda x: isinstance(x, States))
        return dataclasses.replace(self, **timed, **changes)

    def _with_columns(self, order: Any) -> Self:
        """A forecast with its series in another order; as it is if `order` is `None`."""
        if order is None:
            return self
        moved = {name: take(getattr(self, name), order, -1) for name in self._by_column}
        return dataclasses.replace(self, cov=take(take(self.cov, order, -1), order, -2), **moved)


class GridStates(States):
    """`States` of one dimension, whose law is known on a grid.

    Attributes:
        nodes: the values that the state can take at each step; shape (T, points).
        probabilities: the probability of each.
    """

    nodes: Float[Array, "*units T points"]
    probabilities: Float[Array, "*units T points"]

    @classmethod
    def of(cls, nodes: Array, probabilities: Array, total: Any, **fields: Any) -> Self:
        """The result with these probabilities, and the log-likelihood and status of `total`."""
        nodes = jnp.broadcast_to(nodes, probabilities.shape)
        mean = jnp.sum(probabilities * nodes, axis=-1, keepdims=True)
        variance = jnp.sum(probabilities * (nodes - mean) ** 2, axis=-1)[..., None, None]
        return cls(
            mean, variance, total.log_likelihood, total.status, nodes, probabilities, **fields
        )

    @property
    def density(self) -> Float[Array, "*units T points"]:
        """The density at `nodes`. It is infinite where the state is known."""
        return self.probabilities / jnp.asarray(jnp.gradient(self.nodes, axis=-1))

    def _quantile(self, probability: float) -> Float[Array, "*units T 1"]:
        def one(nodes: Array, masses: Array) -> Array:
            # The Euler-Maclaurin formula gives the distribution function at the nodes. Between
            # them it is interpolated on the probit scale, which is exact for a normal law.
            below = jnp.cumsum(masses) - masses / 2 - jnp.asarray(jnp.gradient(masses)) / 12
            margin = jnp.finfo(below.dtype).eps
            scores = jax.scipy.special.ndtri(jnp.clip(lax.cummax(below), margin, 1 - margin))
            return (
                jnp.interp(statistics.NormalDist().inv_cdf(probability), scores, nodes)
                + 0 * masses[0]
            )

        return jnp.vectorize(one, signature="(n),(n)->()")(self.nodes, self.probabilities)[
            ..., None
        ]


class DiscreteStates(States):
    """The probability of each of K discrete states: `States` of their indicators.

    So `mean` has shape (T, K) and holds the probabilities, which `probabilities` also gives.

    Examples:
        >>> model = ssm.PoissonHMM(2, rate=[1.0, 9.0])
        >>> ssm.smooth(model, [0, 1, 12]).probabilities.round(2).tolist()
        [[1.0, 0.0], [1.0, 0.0], [0.0, 1.0]]
    """

    @classmethod
    def of(cls, probabilities: Float[Array, "*units T K"], total: Any) -> Self:
        """The result with these probabilities.

        Args:
            probabilities: shape (T, K), with a leading unit axis for a panel.
            total: the `Evaluation` of the data.

        Returns:
            The states.
        """
        column, eye = probabilities[..., None], np.eye(probabilities.shape[-1], dtype=bool)
        eye = np.broadcast_to(eye, (*probabilities.shape, len(eye)))
        cov = jnp.where(eye, jnp.maximum(column * (1 - column), 0), -column * column.mT)
        return cls(probabilities, cov, total.log_likelihood, total.status)

    @property
    def probabilities(self) -> Float[Array, "*units T K"]:
        """The probability of each state."""
        return self.mean

    def _quantile(self, probability: float) -> Float[Array, "*units T K"]:
        def quantile(xp: Any, mean: Any) -> Any:
            return 0 * mean + (mean > 1 - probability).astype(mean.dtype)

        return without_compiling(quantile, self.mean)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(probabilities={describe(self.mean)}, status={self.status!r})"


def resumable(states: States, last: PyTree) -> States:
    """Let the result of a method's `filter` be continued with `start=`.

    Args:
        states: the filtered states.
        last: the law of the last state, as any tree of arrays, with a leading unit axis for a
            panel. The continued filter receives it as `track.start`.

    Returns:
        `states`, holding `last`.

    Examples:
        >>> states = ssm.filter(ssm.LocalLevel(), [1.0, 2.0, 3.0])
        >>> ssm.extend.resumable(states, (states.mean[-1], states.cov[-1])).mean.shape
        (3, 1)
    """
    return dataclasses.replace(states, _origin=last)
