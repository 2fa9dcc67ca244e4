"""A multi-state model as a hidden Markov chain over the rows of its data."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxssm._core.status import Status, StatusCode
from jaxssm.extend import (
    AbstractData,
    Evaluation,
    MarkovChain,
    Visits,
    scan,
    status_if,
    time_series,
)

from ..protocol import Chains
from ..totals import Parts


class Process(NamedTuple):
    """The arrays of which the likelihood is a function.

    Attributes:
        generators: the intensity matrix, or one for each interval.
    """

    generators: Float[Array, "*rows p p"]
    misclassification: Float[Array, "p p"] | None
    initial: Float[Array, " p"] | None


def chains_of(process: Process, visits: Visits, cells: PyTree) -> Chains:
    """Each unit's chain, where `process` has the generators of the rows at `cells`."""
    size = process.generators.shape[-1]
    eye = jnp.eye(size, dtype=visits.dt.dtype)
    matrices = visits.placed(visits.at(cells).transitions(process.generators), cells, eye)
    # The chain waits until a unit's first visit, and there it takes the law of the first state.
    first = eye[visits.start] if process.initial is None else process.initial
    first = jnp.broadcast_to(first, (*visits.start.shape, size))
    matrices = jnp.where(visits.first[..., None, None], first[..., None, None, :], matrices)
    initial = jnp.where(visits.first[..., :1], first, 1 / size)

    readings = eye if process.misclassification is None else process.misclassification
    logs = jnp.where(readings > 0, jnp.log(jnp.where(readings > 0, readings, 1)), -jnp.inf)
    conditioned = visits.first & (process.initial is None)
    says_nothing = (visits.state < 0) | conditioned
    emissions = jnp.where(says_nothing[..., None], 0, logs.T[visits.state])
    status = _overflow(jnp.isnan(matrices).any(axis=(-2, -1)))
    return Chains(MarkovChain(initial, matrices, emissions), status, visits.begun, conditioned)


def of_pairs(generator: Array, visits: Visits, cells: PyTree, data: AbstractData) -> Evaluation:
    """The log-likelihood if it is a product over pairs of visits, which needs no recursion."""
    terms = visits.log_likelihoods(generator, cells)
    return Parts(terms.sum(axis=-1), terms, _overflow(jnp.isnan(terms)), visits.first).total(data)


def _overflow(failed: Array) -> Status:
    """OVERFLOW at the first step of each unit that has `failed`."""
    status = functools.partial(status_if, code=StatusCode.OVERFLOW)
    return status(failed) if failed.ndim == 1 else jax.vmap(status)(failed)


def memory_of(visits: Visits, data: AbstractData) -> tuple[Array, Array | None]:
    """At each row, the latest state that was seen, and the inputs that hold after it."""
    seen, inputs, given = visits.state >= 0, visits.inputs, time_series(data).inputs
    if inputs is not None and given is not None:
        given = Visits.given_inputs(given, seen)
        inputs = jnp.where(jnp.isnan(given), inputs, given)
    return jnp.where(seen, visits.state, visits.previous), inputs


def with_memory(data: Any, memory: tuple[Array, Array | None], states: Sequence[int]) -> Any:
    """The data of a continued filter, whose first row is given what the earlier one last saw."""
    state, inputs = memory
    y = jnp.where(state < 0, jnp.nan, jnp.asarray(states, data.y.dtype)[state])
    if data.inputs is not None and inputs is not None:
        given = Visits.given_inputs(
            data.inputs, jnp.cumsum(~jnp.isnan(data.y[..., 0]), axis=-1) > 0
        )
        data = eqx.tree_at(lambda x: x.inputs, data, given.at[..., 0, :].set(inputs))
    return eqx.tree_at(lambda x: x.y, data, data.y.at[..., 0, 0].set(y))


def path_through_visits(chain: MarkovChain, seen: Bool[Array, " T"]) -> Int[Array, " T"]:
    """The most probable states at the visits, and then the most probable ones between those.

    The first step sums over the rows without a visit, since their number must not matter.
    """
    eye = jnp.eye(len(chain.initial), dtype=chain.initial.dtype)

    def since_last_visit(so_far: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        so_far = (so_far[:, :, None] * row[0][None]).sum(axis=1)
        return jnp.where(row[1], eye, so_far), jnp.where(row[1], so_far, eye)

    merged = scan(since_last_visit, eye, (chain.transitions, seen))[1]
    at_visits = chain._replace(transitions=merged).most_likely_path(seen)
    pinned = jnp.where(seen[:, None], jnp.log(eye[at_visits]), 0)
    return chain._replace(log_emissions=pinned).most_likely_path(seen)
