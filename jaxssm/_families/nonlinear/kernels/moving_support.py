"""Finding the inputs that move the support of a model's laws.

Fisher's identity differentiates the densities at fixed states. It misses whatever a parameter does
by moving the set on which a density is positive, such as the mean of an equation without noise, or
an end of a uniform law. A law need offer no more than `log_prob`, so the test is an experiment: it
perturbs the inputs, and sees whether particles that were possible have become impossible.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree, Scalar

from jaxssm._core.distributions import Gaussian
from jaxssm._core.law_interface import (
    Law,
    Laws,
    has_density,
    observation_density,
    stand_in,
    state_density,
)
from jaxssm._core.steps import Step, Track
from jaxssm._numerics import loops
from jaxssm._numerics.linalg import rounding

from .particle_filter import History

# Each row is a relative and a fixed change. The first changes nothing, the next two go up and down
# by a share of the value, and the last goes away from zero by a fixed amount, for a value so small
# that a share of it would not show. They serve only this test, so no result depends on the units of
# the data.
_PERTURBATIONS = np.array([[0, 0], [0.02, 0], [-0.02, 0], [0, 0.02]], np.float32)
# The test uses at least this many particles, if the filter has them.
_FEWEST_PER_STEP, _FEWEST_IN_ALL = 128, 8192


class CheckPoints(NamedTuple):
    """The particles at which the supports of the laws are tested.

    Attributes:
        first: all the particles of the first step, unless the filter was continued.
        states: some of the particles of each step, whatever their weights.
        parents: the ancestors of `states`, from the second step on.
        forecasts: the states and the observations that were drawn at the last steps, if any.
    """

    first: Float[Array, "*units n d"] | None
    states: Float[Array, "*units T m d"]
    parents: Float[Array, "*units moves m d"]
    forecasts: tuple[Array, Array] | None

    @classmethod
    def of(cls, track: Track, history: History, forecasts: tuple | None = None) -> "CheckPoints":
        """An evenly spaced sample of a filter's particles."""
        particles = history.clouds.particles
        steps, size = history.parents.shape
        some = slice(None, None, max(1, size // max(_FEWEST_PER_STEP, _FEWEST_IN_ALL // steps)))
        parents = jax.vmap(lambda x, rows: x[rows])(particles[:-1], history.parents[1:, some])
        first = particles[0] if track.start is None else None
        drawn = jax.tree.map(lambda x: x[:, some], forecasts)
        return cls(first, particles[:, some], parents, drawn)


class _Support(NamedTuple):
    """What a law shows of its support at one value.

    Attributes:
        density: the log-density of the value.
        edges: numbers that describe the support, if the law offers any.
        matters: whether the support can have an edge whose movement would bias a derivative.
    """

    density: Float[Array, "*points"]
    edges: Float[Array, "*points k"]
    matters: Bool[Array, "*points"]


def _support_at(law: Law, value: Float[Array, " n"], density: Scalar) -> _Support:
    if isinstance(law, Gaussian):
        count = law.noiseless_directions(value)
        return _Support(density, count[None].astype(density.dtype), count > 0)
    # The support of a NumPyro law is a pytree of its bounds.
    bounds = jax.tree.leaves(eqx.filter(getattr(law, "support", None), eqx.is_array))
    edges = [jnp.ravel(x).astype(density.dtype) for x in (jnp.zeros(0), *bounds)]
    return _Support(density, jnp.concatenate(edges), jnp.array(True))


def supports_at(model: Laws, track: Track, points: CheckPoints) -> list[_Support]:
    """The `_Support` of each of the model's laws at the test points."""
    filler = stand_in(track.y)

    def drawn(law: Law, value: Array) -> _Support:
        return _support_at(law, value, state_density(law, value))

    def each(law_at: Callable[[Array, Step], Law], pairs: tuple, steps: Step) -> _Support:
        one_step = jax.vmap(lambda x, value, step: drawn(law_at(x, step), value), (0, 0, None))
        return jax.vmap(one_step)(pairs[0], pairs[1], steps)

    def observed(states: Array, now: Track) -> _Support:
        def one(x: Array) -> _Support:
            law = model.observation_law(x, now.steps)
            return _support_at(law, now.y, observation_density(law, now.y, filler))

        # An edge that is the same for all states is harmless, as zero is for counts.
        found = jax.vmap(one)(states)
        return found._replace(matters=found.matters & (found.density == -jnp.inf).any())

    moves = (points.parents, points.states[1:])
    supports = [
        each(model.transition_law, moves, track.at(slice(1, None)).steps),
        jax.vmap(observed)(points.states, track.at(slice(None))),
    ]
    if points.first is not None and has_density(model.initial_law()):
        supports.append(jax.vmap(lambda x: drawn(model.initial_law(), x))(points.first))
    if points.forecasts is not None:
        future = track.at(slice(-len(points.forecasts[0]), None)).steps
        supports.append(each(model.observation_law, points.forecasts, future))
    return supports


def _compare(supports: list[_Support]) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether a perturbation moved a support, and whether one made a density NaN.

    The first row of each array is unperturbed. A NaN could hide a support that moved.
    """
    moved = undefined = jnp.array(False)
    for density, edges, matters in supports:
        possible = matters[:1] & (density[:1] > -jnp.inf)
        shifted = jnp.abs(edges[1:] - edges[:1]) > rounding(edges) * jnp.abs(edges[:1])
        moved |= jnp.any(possible & ((density[1:] == -jnp.inf) | shifted.any(axis=-1)))
        undefined |= jnp.any(possible & jnp.isnan(density[1:]))
    return moved, undefined


def _perturbed(x: Array, first: int, relative: Scalar, fixed: Scalar) -> Array:
    # Entries move by unequal shares, so that their effects do not cancel.
    position = first + jnp.arange(x.size, dtype=x.dtype).reshape(x.shape)
    share = 1 + position * 0.618034 % 1 / 2
    step = relative.astype(x.dtype) * jnp.where(x == 0, 1, jnp.abs(x))
    return x + share * (step + fixed.astype(x.dtype) * jnp.sign(x))


def _search_order(sizes: list[int]) -> Int[np.ndarray, "tests 3"]:
    """The ranges of inputs to test: all of them, and then each array followed by its entries.

    A row holds the two ends of a range, and the row to go on with if the range moves no support.
    """
    rows, low = [], 0
    for size in sizes:
        entries = range(low, low + size) if size > 1 else ()
        rows.append((low, low + size, len(rows) + len(entries) + 2))
        for entry in entries:
            rows.append((entry, entry + 1, len(rows) + 2))
        low += size
    return np.array([(0, low, len(rows) + 1), *rows], np.int32)


def moves_support(
    check: Callable[[PyTree, PyTree], list[_Support]], by_entry: PyTree, by_array: PyTree
) -> tuple[PyTree, PyTree]:
    """Flags for the inputs that move a support, as `check(by_entry, by_array)` shows it.

    The parameters, `by_entry`, get a flag for each entry. The data, `by_array`, are too many for
    that, and get one for each array. A model whose supports are fixed, as most are, costs a single
    test.
    """
    leaves, structure = jax.tree.flatten((by_entry, by_array))
    shapes = [x.shape for x in jax.tree.leaves(by_entry)] + [()] * len(jax.tree.leaves(by_array))
    sizes = [int(np.prod(shape)) for shape in shapes]
    starts = np.cumsum([0, *sizes]).tolist()
    numbers = [
        start + jnp.arange(size, dtype=jnp.int32).reshape(shape)
        for start, size, shape in zip(starts, sizes, shapes, strict=False)
    ]
    order = jnp.asarray(_search_order(sizes))

    def test(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        row, flags, found = state
        low, high, onward = order[row]

        def check_after(change: Array) -> list[_Support]:
            inputs = [
                jnp.where((low <= number) & (number < high), _perturbed(x, start, *change), x)
                for x, number, start in zip(leaves, numbers, starts, strict=False)
            ]
            return check(*jax.tree.unflatten(structure, inputs))

        # One loop evaluates the laws with and without the changes, so that all are rounded alike.
        moved, undefined = _compare(lax.map(check_after, jnp.asarray(_PERTURBATIONS)))
        flags = flags.at[low].max(moved & (high - low == 1), mode="drop")
        return jnp.where(moved | undefined, row + 1, onward), flags, found | moved

    start = (jnp.int32(0), jnp.zeros(starts[-1], bool), jnp.array(False))
    _, flags, found = loops.while_loop(lambda state: state[0] < len(order), test, start)
    # If some inputs move a support together and none does so alone, all are flagged.
    flags |= found & ~flags.any()
    return jax.tree.unflatten(structure, [flags[number] for number in numbers])
