"""A mixture of jump processes whose paths are seen only at visits.

The complete data are still the regimes and the whole paths, so the M-step is that of exactly timed
paths. The expected jumps and occupation times between the visits are derivatives of the
log-likelihood, as in Bladt and Sørensen (2005), "Statistical inference for discretely observed
Markov jump processes".
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxssm._compilation.program import program
from jaxssm._core.simulation import Simulation
from jaxssm._core.status import ok_status
from jaxssm._core.visit_simulation import simulate_visits
from jaxssm._core.visits import Visits
from jaxssm._data.base import AbstractData
from jaxssm._numerics.plan import sweep

from .data import JumpPaths


def _path_log_likelihoods(rates: Float[Array, "p p"], visits: Visits) -> Float[Array, " n"]:
    return visits.log_likelihoods(rates, None).sum(axis=-1)


def log_densities(
    weights: Float[Array, "p M"], rates: Float[Array, "M p p"], visits: Visits
) -> Float[Array, "M n"]:
    """log p(regime, visits | the first state) for each unit."""
    priors = weights[visits.start].T
    logs = jnp.where(priors > 0, jnp.log(jnp.where(priors > 0, priors, 1)), -jnp.inf)
    return logs + sweep(lambda rates: _path_log_likelihoods(rates, visits), rates)


def expected_statistics(
    rates: Float[Array, "M p p"], visits: Visits, memberships: Float[Array, "M n"]
) -> Float[Array, "M rows p"]:
    """The expected starts, jumps and occupation times in each regime, as `JumpPaths` has them."""
    size = rates.shape[-1]

    def of_regime(item: tuple[Array, Array]) -> Float[Array, "rows p"]:
        rates, shares = item

        def weighted(rates: Array) -> Array:
            return jnp.sum(shares * jnp.where(shares > 0, _path_log_likelihoods(rates, visits), 0))

        slopes = jax.grad(weighted)(rates)
        starts = jnp.zeros(size, rates.dtype).at[visits.start].add(shares)
        return jnp.vstack([starts, jnp.where(np.eye(size, dtype=bool), slopes, rates * slopes)])

    return sweep(of_regime, (rates, memberships))


def simulate(
    weights: Float[Array, "p M"],
    rates: Float[Array, "M p p"],
    states: Sequence[int],
    exact: Sequence[int],
    key: PRNGKeyArray,
    design: AbstractData,
) -> Simulation:
    """Each unit's regime, and its states at the visits of `design`, from the same first state."""
    visits, (regime_key, path_key) = Visits.of(design, states, exact), jax.random.split(key)
    regime = jax.random.categorical(regime_key, jnp.log(weights)[visits.start]).astype(jnp.int32)
    timed = [states.index(x) for x in exact]
    process = (visits.until_last(), visits.start, rates[regime][:, None], timed)
    data = simulate_visits(path_key, design, *process, lambda path: jnp.asarray(states)[path])[1]
    return Simulation(regime, data, ok_status())


def as_if_exact(data: AbstractData, states: Sequence[int]) -> JumpPaths:
    """The paths if every change of state had been one jump at a visit, for starting values."""
    visits, start = jax.tree.map(np.asarray, _read(data, tuple(states)))
    unit, row = np.nonzero(visits.followed & (visits.state >= 0))
    before, after = visits.previous[unit, row], visits.state[unit, row]
    counts = np.zeros((len(visits.state), len(states), len(states)), visits.dt.dtype)
    occupation = counts[:, 0].copy()
    np.add.at(counts, (unit, before, after), before != after)
    np.add.at(occupation, (unit, before), visits.elapsed[unit, row])
    return JumpPaths(start, counts, occupation)


@program("starting values")
def _read(data: AbstractData, states: tuple[int, ...]) -> tuple[Visits, Array]:
    visits = Visits.of(data, states)
    return visits, visits.start
