"""`StateLaws`: the law of the observations in each of a few discrete states, at every step."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxssm._data.base import AbstractData
from jaxssm._data.padding import Padded
from jaxssm._numerics import loops
from jaxssm._numerics.linalg import ldl, matvec
from jaxssm._numerics.plan import on_cpu
from jaxssm._numerics.platform import anywhere

from .distributions import LOG_2PI, Gaussian, as_matrix
from .law_interface import Law, draw_from, draws_of, log_prob, observation_density, stand_in
from .status import Status, StatusCode, ok_status, status_if
from .steps import check_width


class StateLaws(NamedTuple):
    """The laws of one unit's observations, which may be Gaussian, NumPyro's or your own.

    Attributes:
        law_of: a function of a state, which is a traced whole number, and of one row of `steps`.
        states: the number of states, K.
        y: the observations, shape (T, q), with NaN where they are missing.
        steps: a tree of arrays with a leading time axis, such as the `steps` of a `Track`.

    Examples:
        >>> def law_of(state, step):
        ...     return ssm.Gaussian(1.0 * state, 1.0)
        >>> laws = ssm.extend.StateLaws(law_of, 2, jax.numpy.zeros((1, 1)), jax.numpy.zeros(1))
        >>> [round(x, 2) for x in laws.log_densities()[0].tolist()]
        [-0.92, -1.42]
    """

    law_of: Callable[[Int[Array, ""], Any], Law]
    states: int
    y: Float[Array, "T q"]
    steps: PyTree

    def log_densities(self, data: AbstractData | None = None) -> Float[Array, "T K"]:
        """The log-density of the observed entries of each row, in each state.

        Args:
            data: the data that the unit is part of, which may show that no row is partly missing.

        Returns:
            Shape (T, K).
        """
        filler, gaps = stand_in(self.y), jnp.isnan(self.y)

        def in_general() -> Array:
            return self._each(lambda law, y: observation_density(law, y, filler))

        def of_whole_rows() -> Array:
            # The covariance is then factorised once, and not for the gaps of each row.
            return self._each(lambda law, y: law._of_whole_row(y).astype(y.dtype))

        if not self._is(lambda law: isinstance(law, Gaussian) and law.cov.ndim == 2):
            return in_general()
        self._is(lambda law: check_width(law.size, self.y.shape[1]))
        if isinstance(data, Padded) and data.whole_rows:
            return of_whole_rows()
        if not on_cpu():
            return in_general()
        partly = anywhere(gaps.any(axis=1) & ~gaps.all(axis=1))
        return loops.cond(partly, jax.checkpoint(in_general), of_whole_rows)

    def status(self) -> Status:
        """Whether each row has a density.

        Returns:
            PARTLY_MISSING if a row has gaps, and the law has only a joint density.
        """
        gaps = jnp.isnan(self.y)
        if not self._is(self._is_joint):
            return ok_status()
        return status_if(gaps.any(axis=1) & ~gaps.all(axis=1), StatusCode.PARTLY_MISSING)

    def moments(self) -> tuple[Float[Array, "T K q"], Float[Array, "T K q q"]]:
        """The moments of each law. One that is not Gaussian needs a `mean` and a `variance`.

        Returns:
            The means, shape (T, K, q), and the covariance matrices, shape (T, K, q, q).
        """

        def of(law: Law, y: Array) -> tuple[Array, Array]:
            if isinstance(law, Gaussian):
                return law.moments(len(y))
            _require(law, ("mean", "variance"), "A forecast needs")
            cov = law.covariance_matrix if self._is_joint(law) else law.variance
            return jnp.broadcast_to(law.mean, y.shape), as_matrix(jnp.asarray(cov, y.dtype), len(y))

        return jax.tree.map(lambda x: x.astype(self.y.dtype), self._each(of))

    def log_tails(self) -> tuple[Float[Array, "T K q"], ...]:
        """The law of each entry of `y`, given its state and the entries before it in its row.

        A law that is not Gaussian needs a `cdf`. If it draws integers, each tail takes half the
        probability of the value itself.

        Returns:
            The logarithms of the density, of the lower tail and of the upper tail, each of shape
            (T, K, q). They are zero where `y` is missing.
        """
        filler = stand_in(self.y)

        def of(law: Law, y: Array) -> tuple[Array, ...]:
            seen = ~jnp.isnan(y)
            if isinstance(law, Gaussian):
                found = _gaussian_tails(law, y)
            elif self._is_joint(law):
                raise TypeError(
                    "Residuals need a Gaussian law, or independent series in each state."
                )
            else:
                found = _tails(law, jnp.where(seen, y, filler))
            return tuple(jnp.where(seen, x.astype(y.dtype), 0) for x in found)

        return self._each(of)

    def draw(self, key: PRNGKeyArray, path: Int[Array, " T"]) -> Float[Array, "T q"]:
        """Draw the observations.

        Args:
            key: a JAX random key.
            path: the state at each step.

        Returns:
            Shape (T, q).
        """

        def one(key: PRNGKeyArray, state: Array, step: Any) -> Array:
            return draw_from(self.law_of(state, step), key, self.y.dtype)

        return jax.vmap(one)(jax.random.split(key, len(path)), path, self.steps)

    def is_gaussian(self) -> bool:
        """Whether the laws are `Gaussian`.

        Returns:
            A plain boolean, even under a trace.
        """
        return self._is(lambda law: isinstance(law, Gaussian))

    def _each(self, function: Callable[[Law, Array], PyTree]) -> PyTree:
        """`function(law, y)`, with leading axes for the steps and the states."""

        def in_state(state: Int[Array, ""]) -> PyTree:
            return jax.vmap(lambda y, step: function(self.law_of(state, step), y))(
                self.y, self.steps
            )

        # With the steps as the inner axis, a CPU vectorises along them.
        return jax.vmap(in_state, out_axes=1)(jnp.arange(self.states, dtype=jnp.int32))

    def _is(self, test: Callable[[Law], Any]) -> bool:
        """A test of the type or the shapes of a law, which computes nothing."""
        found = []

        def look(state: Array, steps: PyTree) -> None:
            found.append(test(self.law_of(state, jax.tree.map(lambda x: x[0], steps))))

        jax.eval_shape(look, jnp.int32(0), self.steps)
        return bool(found[0])

    def _is_joint(self, law: Law) -> bool:
        """Whether a law other than `Gaussian` has one density for several series."""
        if isinstance(law, Gaussian) or self.y.shape[1] == 1:
            return False
        return jax.eval_shape(lambda: log_prob(law, self.y[0])).size == 1


def _require(law: Law, names: tuple[str, ...], use: str) -> None:
    if lacking := [name for name in names if not hasattr(law, name)]:
        raise TypeError(
            f"{use} the `{lacking[0]}` of the observation law, which {type(law).__name__} lacks. "
            "Use Gaussian, or a NumPyro distribution."
        )


def _gaussian_tails(law: Gaussian, y: Float[Array, " q"]) -> tuple[Array, Array, Array]:
    (mean, cov), seen = law.moments(len(y)), ~jnp.isnan(y)
    cov = jnp.where(seen[:, None] & seen[None, :], cov, jnp.eye(len(y), dtype=cov.dtype))
    _, variances, whitener = ldl(cov, pivot=False)
    scores = matvec(whitener, jnp.where(seen, y - mean, 0)) / jnp.sqrt(variances)
    density = -(LOG_2PI + jnp.log(variances) + scores**2) / 2
    return density, log_ndtr(scores, 5), log_ndtr(-scores, 5)


def _tails(law: Law, y: Float[Array, " q"]) -> tuple[Array, Array, Array]:
    _require(law, ("cdf",), "Residuals need")
    density, drawn = log_prob(law, y), draws_of(law)
    with jax.numpy_dtype_promotion("standard"):
        lower = jnp.asarray(law.cdf(y), y.dtype)
    # A tail is cut off where rounding hides it. The value's own probability still shows it.
    tails = jnp.stack([lower, 1 - lower])
    if drawn is None or jnp.issubdtype(drawn.dtype, jnp.inexact):
        return density, *jnp.log(jnp.maximum(tails, jnp.finfo(y.dtype).eps))
    beyond = tails.at[0].subtract(jnp.exp(density))
    logs = jnp.where(beyond > 0, jnp.log(jnp.where(beyond > 0, beyond, 1)), -jnp.inf)
    return density, *jnp.logaddexp(logs, density.reshape(1, -1) - math.log(2))
