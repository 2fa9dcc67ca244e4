"""`Enumeration`, the exact method for finite mixtures, which sums over the latent classes."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxssm._core.capabilities import (
    AbstractExpectation,
    AbstractIdentifying,
    AbstractPadding,
    AbstractWithEStep,
)
from jaxssm._core.distributions import finite_or_impossible
from jaxssm._core.method import Evaluation
from jaxssm._core.states import DiscreteStates
from jaxssm._core.status import Status, StatusCode, first_failure, status_if, status_of_units
from jaxssm._core.steps import time_series
from jaxssm._data.base import AbstractData
from jaxssm._data.labels import Labels
from jaxssm._numerics import loops
from jaxssm._parameters.layout import Layout, Vector

from .protocol import AbstractLatentClass, AbstractUnitData, marginalise, units_of
from .statuses import EMPTY_CLASS, IDENTICAL_CLASSES

# A class is empty if it is expected to hold fewer units than this. Two classes are identical if
# their log-densities keep within this of a constant difference. A fit that has converged to such a
# point comes far closer than either limit.
_NEGLIGIBLE = 1e-3


class Memberships(DiscreteStates):
    """The latent class of each unit: `States` whose hidden state is the indicator of the class.

    `mean` has shape (units, classes), and holds the membership probabilities given the data, which
    are also called responsibilities. They are NaN for a unit without data.
    """

    @property
    def classes(self) -> Int[Array, " units"]:
        """The most probable class of each unit, or -1 where the probabilities are NaN."""
        return jnp.where(jnp.isnan(self.mean).any(axis=-1), -1, jnp.argmax(self.mean, axis=-1))

    def _relabelled(self, labels: Labels) -> Labels:
        return Labels(index=labels.index if labels.units is None else labels.units)

    __repr__ = DiscreteStates.__repr__


class Enumeration(AbstractWithEStep, AbstractIdentifying, AbstractPadding):
    """The exact method for a finite mixture: it sums each unit's density over the latent classes.

    It is the default for every `AbstractMixture`, and has no settings.

    Examples:
        >>> ssm.Enumeration()
        Enumeration()
    """

    model_type: ClassVar[type] = AbstractLatentClass
    model_description: ClassVar[str] = "a mixture"
    sequential: ClassVar[bool] = False
    alternative: ClassVar[str] = "A mixture has no order in time: `smooth` gives its memberships."
    padded_verbs: ClassVar[tuple[str, ...]] = ("evaluate", "expect")
    suspect: ClassVar[tuple[StatusCode, ...]] = ()  # The model sees only copies of real data.

    def evaluate(self, model: AbstractLatentClass, data: AbstractData) -> Evaluation:
        total = _total(model._unit_log_likelihoods(data), units_of(data)[1])
        return total._replace(conditioned=model._conditioned(data))

    def sample(
        self, model: AbstractLatentClass, data: AbstractData, key: PRNGKeyArray, draws: int
    ) -> tuple[Float[Array, "draws units classes"], Evaluation]:
        states = self.smooth(model, data)
        shape = (draws, len(states.mean))
        classes = jax.random.categorical(key, jnp.log(states.mean)[None], shape=shape)
        indicators = jax.nn.one_hot(classes, states.mean.shape[1]) + 0 * states.mean[None]
        return indicators, Evaluation(states.log_likelihood, states.status)

    def smooth(self, model: AbstractLatentClass, data: AbstractData) -> Memberships:
        total, memberships = _memberships(model, data)
        mean = jnp.where(units_of(data)[1][:, None], memberships.T, jnp.nan)
        return Memberships.of(mean, total)

    def expect(self, model: AbstractLatentClass, data: AbstractData) -> AbstractExpectation:
        total, memberships = _memberships(model, data)
        return model._expectation(data, memberships, total)

    def identification_status(
        self, model: AbstractLatentClass, data: AbstractData, layout: Layout
    ) -> tuple[Status, Bool[Array, " p"]]:
        empty = _memberships(model, data)[1].sum(axis=1) < _NEGLIGIBLE
        pairs = _identical_pairs(model._class_log_densities(data))
        identical = (pairs & ~empty[:, None] & ~empty[None, :]).any(axis=1)

        def both(values: Vector) -> Float[Array, "2 classes n"]:
            moved = layout.assign(model, values)
            rows = jnp.stack([moved._log_densities(data), moved._class_log_densities(data)])
            return jnp.where(jnp.isfinite(rows), rows, 0)

        def unidentified() -> Bool[Array, " p"]:
            """The parameters that affect identical classes, or that affect only empty ones."""
            # The point and the weights are in general position, so that no dependence cancels.
            rows, pull = jax.vjp(both, 0.999 * layout.values(model))
            weights = jnp.sqrt(jnp.arange(2, rows.size + 2, dtype=rows.dtype)).reshape(rows.shape)
            none = jnp.zeros_like(empty)
            groups = jnp.array([[identical, none], [none, empty], [none, ~empty]])
            affects = jax.vmap(lambda x: pull(jnp.where(x[..., None], weights, 0))[0] != 0)(groups)
            return affects[0] | (affects[1] & ~affects[2])

        degenerate = (empty | identical).any()
        flags = loops.cond(degenerate, unidentified, lambda: jnp.zeros(layout.size, bool))
        status = first_failure(
            status_if(empty.any(), EMPTY_CLASS),
            status_if(identical.any(), IDENTICAL_CLASSES),
            model._identification_status(data),
        )
        return status, flags

    def step_seconds(self, model: AbstractLatentClass, data: AbstractData) -> float:
        sizes = self.sizes_to_pad(data) or (1,)
        return 1e-8 * sum(np.size(x) for x in jax.tree.leaves(data)) / sizes[0]

    def sizes_to_pad(self, data: AbstractData) -> tuple[int, ...] | None:
        """Only the units are padded, since a model sees all the steps of a unit at once."""
        if isinstance(data, AbstractUnitData):
            return (data._unit_count(),)
        sizes = super().sizes_to_pad(data)
        return sizes and sizes[:1]

    def padded(self, data: AbstractData, sizes: tuple[int, ...], ahead: int) -> AbstractData:
        if isinstance(data, AbstractUnitData):
            return data._with_empty_units(sizes[0])
        return super().padded(data, (*sizes, *time_series(data).y.shape[1:-1]), ahead)

    def title(self) -> str:
        return "exact"


def _total(terms: Float[Array, " n"], present: Bool[Array, " n"]) -> Evaluation:
    """The sum of the log-likelihoods of the units that are `present`, with its status."""
    terms = jnp.where(present, terms, 0)
    total = terms.sum()
    undefined = status_of_units(jnp.isnan(terms) | (terms == jnp.inf), StatusCode.UNDEFINED_DENSITY)
    status = first_failure(undefined, status_of_units(terms == -jnp.inf, StatusCode.IMPOSSIBLE))
    return Evaluation(finite_or_impossible(total), status, terms=terms)


def _memberships(
    model: AbstractLatentClass, data: AbstractData
) -> tuple[Evaluation, Float[Array, "classes n"]]:
    """The log-likelihood, and the class probabilities, which are zero for a unit without data."""
    _, present = units_of(data)
    terms, memberships = marginalise(model._log_densities(data))
    return _total(terms, present), jnp.where(present[None], memberships, 0)


def _identical_pairs(log_densities: Float[Array, "classes n"]) -> Bool[Array, "classes classes"]:
    """Which pairs of distinct rows differ by a constant, and rule out the same units."""
    first, second = log_densities[:, None], log_densities[None, :]
    counted = (first > -jnp.inf) | (second > -jnp.inf)
    differences = first - second
    largest = differences.max(-1, where=counted, initial=-jnp.inf)
    spread = largest - differences.min(-1, where=counted, initial=jnp.inf)
    return (spread < _NEGLIGIBLE) & ~np.eye(len(log_densities), dtype=bool)
