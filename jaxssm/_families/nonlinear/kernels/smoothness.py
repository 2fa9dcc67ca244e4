"""Reading from a model's code which inputs have a pathwise derivative.

A pathwise derivative holds the random numbers fixed, and differentiates the simulated states. It is
valid only if those change continuously, which a count or a random choice does not.
"""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxssm._core.distributions import Gaussian
from jaxssm._core.law_interface import Law, Laws, draw_from, state_density
from jaxssm._core.steps import Track
from jaxssm._numerics.arrays import is_traced
from jaxssm._numerics.dataflow import NOISE, Flow, follow, joined
from jaxssm._parameters.constraints import Covariance, Positive
from jaxssm._parameters.fields import Leaf, float_leaves

_STATE = 2


class Input(NamedTuple):
    """How one float array of the model or of the data acts on the laws.

    Attributes:
        rough: whether it moves a draw or a law by jumps, so that it has no pathwise derivative.
        initial: whether it acts on the first state.
        later: whether it acts on the other laws, except through that state.
        on_variance: whether it acts on the covariance of a Gaussian law of the state.
    """

    value: Array
    rough: bool
    initial: bool
    later: bool
    on_variance: bool


class Inputs(NamedTuple):
    """The `Input` of each float array, in the order of the leaves.

    Attributes:
        enclosed: those for any traced values that the model's code closes over.
        is_noisy: whether the code shows that each law of the state is a Gaussian with one variance,
            which is not meant to be zero.
    """

    model: list[Input]
    data: list[Input]
    enclosed: list[Input]
    is_noisy: bool

    def all(self) -> list[Input]:
        """The three lists in one."""
        return [*self.model, *self.data, *self.enclosed]


def inputs_of(laws: Laws, track: Track, trusts_branches: bool) -> Inputs:
    """Trace the laws once, and follow each input through them.

    A test such as `where(x > c, a, b)` may or may not be continuous. It counts as a jump, unless
    the user has vouched for the model with `trusts_branches`.
    """
    arrays, rest = eqx.partition((laws, track._replace(start=None)), eqx.is_inexact_array)
    size = jax.eval_shape(lambda: draw_from(laws.initial_law(), jax.random.key(0), float)).size

    variances = []

    def results(key: Array, x: Array, arrays: Any) -> list[list[Array]]:
        laws, track = eqx.combine(arrays, rest)
        now = track.at(0)
        first, moves = laws.initial_law(), [laws.transition_law(x, now.steps)]
        moves += [law for law in [laws.proposal_law(x, now.y, now.steps)] if law is not None]
        variances.extend(law.cov if isinstance(law, Gaussian) else None for law in (first, *moves))
        return [
            _drawn(first, key),
            [value for law in moves for value in _drawn(law, key)],
            _observed(laws.observation_law(x, now.steps), now.y),
            [jnp.zeros(()) if cov is None else cov for cov in variances],
        ]

    trace = jax.make_jaxpr(results, return_shape=True)
    closed, shapes = trace(jax.random.key(0), jnp.zeros(size, track.y.dtype), arrays)
    values = [*jax.tree.leaves(arrays), *closed.consts]
    bits = [4 << i for i in range(len(values))]
    flows, given = [Flow(bit) for bit in bits], len(values) - len(closed.consts)
    found = iter(follow(closed, [Flow(NOISE), Flow(_STATE), *flows[:given]], flows[given:]))
    groups = [list(itertools.islice(found, len(x))) for x in shapes]
    first, moves, seen, spreads = map(joined, groups)

    whole = joined([first, moves, seen])
    rough = whole.jump | (0 if trusts_branches else whole.branch)
    rough |= first.sources | moves.sources if rough & _STATE else 0
    masks = (rough, first.sources, moves.sources | seen.sources, spreads.sources)
    inputs = [
        Input(value, *(bool(mask & bit) for mask in masks))
        for value, bit in zip(values, bits, strict=True)
    ]
    own = len(jax.tree.leaves(arrays[0]))
    enclosed = [x for x in inputs[given:] if eqx.is_inexact_array(x.value) and is_traced(x.value)]
    leaves = zip(float_leaves(laws), bits, strict=False)
    vanishing = sum(bit for leaf, bit in leaves if _may_be_zero(leaf)) | sum(bits[given:])
    is_noisy = all(_is_positive(*x, vanishing) for x in zip(variances, groups[3], strict=True))
    return Inputs(inputs[:own], inputs[own:given], enclosed, is_noisy)


def _may_be_zero(leaf: Leaf) -> bool:
    return not leaf.estimated or leaf.constraint in (Positive(closed=True), Covariance())


def _is_positive(cov: Array | None, flow: Flow, vanishing: int) -> bool:
    """Whether this is one variance, which none of the `vanishing` inputs could make zero."""
    if cov is None or cov.size > 1:
        return False
    if not is_traced(cov):
        return bool(np.all(np.asarray(cov) > 0))
    return flow.sources != 0 and not flow.sources & vanishing


def _drawn(law: Law, key: Array) -> list[Array]:
    """What a draw depends on. A Gaussian one is smooth, despite the tests in its factor."""
    return _parameters(law) if isinstance(law, Gaussian) else [draw_from(law, key, float)]


def _observed(law: Law, y: Array) -> list[Array]:
    """What a density depends on. Ours and NumPyro's are smooth, despite their tests."""
    is_known = isinstance(law, Gaussian) or type(law).__module__.startswith("numpyro.")
    return _parameters(law) if is_known else [state_density(law, y)]


def _parameters(law: Law) -> list[Array]:
    """The arrays in a law."""
    leaves = jax.tree.leaves(getattr(law, "__dict__", law))
    return [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
