"""What `Enumeration` needs of a mixture and its data. `base.py` builds the public class on it."""

import abc
import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from jaxssm._core.capabilities import AbstractExpectation
from jaxssm._core.method import Evaluation
from jaxssm._core.model import AbstractModel
from jaxssm._core.status import Status, ok_status
from jaxssm._data.base import AbstractData, AbstractTimeSeries


class Unit(NamedTuple):
    """One row of a `Series`, or one unit of a `Panel`.

    Attributes:
        y: shape (q,), or (T, q) for a panel. NaN marks what is missing.
        inputs: shape (k,), or (T, k) for a panel; `None` if the data have none.
        times: one number, or (T,) for a panel; `None` if the data have none.
    """

    y: Float[Array, "*T q"]
    inputs: Float[Array, "*T k"] | None
    times: Float[Array, "*T"] | None


class AbstractUnitData(AbstractData):
    """Data other than a `Series` or a `Panel`, which tell a mixture what their units are."""

    @abc.abstractmethod
    def _units(self) -> tuple[Any, Bool[Array, " n"]]:
        """What `units_of` returns for these data."""

    @abc.abstractmethod
    def _unit_count(self) -> int:
        """The number of units, with any that are empty."""

    @abc.abstractmethod
    def _with_empty_units(self, count: int) -> Self:
        """The data, followed by units that add nothing, up to `count` units in all."""


def units_of(data: AbstractData) -> tuple[Any, Bool[Array, " n"]]:
    """The units, as a tree of arrays with a leading unit axis, and which of them hold any data.

    One entry of the tree is what `complete_log_density` receives. A unit without data adds nothing
    to the likelihood.
    """
    if isinstance(data, AbstractUnitData):
        return data._units()
    if not isinstance(data, AbstractTimeSeries):
        raise TypeError(f"A mixture needs data to fit, not a {type(data).__name__}.")
    if data.state_inputs is not None:
        raise ValueError("A mixture would ignore `state_inputs`. Pass them as `inputs`.")
    times = None if data.times is None else jnp.broadcast_to(data.times, data.y.shape[:-1])
    return Unit(data.y, data.inputs, times), ~jnp.isnan(data.y).reshape(len(data.y), -1).all(axis=1)


class AbstractLatentClass(AbstractModel):
    """A density for each latent class, and the hooks through which a model can be faster.

    Users derive from `AbstractMixture`.
    """

    _independent_rows: ClassVar[bool] = True

    @abc.abstractmethod
    def complete_log_density(self, unit: Any) -> Float[Array, " classes"]:
        """log p(unit, class) for each class: the log of its weight plus the unit's log-density.

        Args:
            unit: the data of one unit. For a `Series` or a `Panel` it has `y`, `inputs` and
                `times`, where `y` has shape (q,) or (T, q). For `JumpPaths` it has `start`,
                `counts` and `occupation`.

        Returns:
            Shape (classes,).
        """

    def _log_densities(self, data: AbstractData) -> Float[Array, "classes n"]:
        """`complete_log_density` of every unit.

        A unit without data gets the values of one that has some, so that no NaN reaches a gradient.
        """
        units, present = units_of(data)
        stand_in = jnp.where(present, jnp.arange(len(present)), jnp.argmax(present))
        densities = jax.vmap(self.complete_log_density)(jax.tree.map(lambda x: x[stand_in], units))
        if jnp.ndim(densities) != 2:
            raise ValueError(
                "`complete_log_density` must return a vector with one entry for each class, but "
                f"returned shape {jnp.shape(densities)[1:]}."
            )
        return densities.T

    def _unit_log_likelihoods(self, data: AbstractData) -> Float[Array, " n"]:
        """The log-likelihood of each unit."""
        return marginalise(self._log_densities(data))[0]

    def _expectation(
        self, data: AbstractData, memberships: Float[Array, "classes n"], total: Evaluation
    ) -> AbstractExpectation:
        """The result of the E-step, given the class probabilities of the units."""
        return _ClassExpectation(total.log_likelihood, total.status, data, memberships)

    def _class_log_densities(self, data: AbstractData) -> Float[Array, "classes n"]:
        """The log-density of each unit given each class, plus any constant for each class.

        Two rows differ by a constant exactly when the two classes are the same.
        """
        return self._log_densities(data)

    def _conditioned(self, data: AbstractData) -> Any:
        """How many observations the likelihood conditions on."""
        return 0

    def _identification_status(self, data: AbstractData) -> Status:
        """A reason, peculiar to this model, why the data cannot identify it; or OK."""
        return ok_status()


@jax.custom_jvp
def marginalise(
    log_densities: Float[ArrayLike, "classes n"],
) -> tuple[Float[Array, " n"], Float[Array, "classes n"]]:
    """Sum out the class: the log-likelihood of each unit, and its probability of each class."""
    log_densities = jnp.asarray(log_densities)
    # Row by row, because a reduction over a short axis does not fuse with its neighbours.
    peak = functools.reduce(jnp.maximum, log_densities)
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    parts = jnp.exp(log_densities - peak[None])
    total = functools.reduce(jnp.add, parts)
    return peak + jnp.log(total), parts / total[None]


@marginalise.defjvp
def _marginalise_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    """The derivative in terms of the class probabilities alone, which makes a Hessian cheaper."""
    terms, shares = marginalise(*primals)
    mean = functools.reduce(jnp.add, shares * tangents[0])
    return (terms, shares), (mean, shares * (tangents[0] - mean[None]))


class _ClassExpectation(AbstractExpectation):
    """The E-step of any mixture: the probability of each class for each unit."""

    data: AbstractData
    memberships: Float[Array, "classes n"]

    def q(self, model: AbstractLatentClass) -> Scalar:
        densities = jnp.where(self.memberships > 0, model._log_densities(self.data), 0)
        return jnp.sum(self.memberships * densities)
