"""The system matrices of a linear Gaussian model, and loops that step through them in time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxssm._numerics import loops
from jaxssm._numerics.linalg import matmul

from .sparse_transition import Sparsity

Effects = tuple[Float[Array, "T q"] | None, Float[Array, "T d"] | None]
"""What the inputs of one series add to its observations, and to the transitions into its steps."""

_Step = Callable[[Any, "System", Any], tuple[Any, Any]]


class WholeRows(NamedTuple):
    """A mark that no row of the data is partly missing. It holds no array, so is not traced."""


class System(NamedTuple):
    """The matrices of one series. Each is constant, or has a leading time axis.

    The first six fields are those of `LinearGaussian`, with two differences. The transition at
    index t leads *out of* step t, because every recursion first handles an observation and then
    moves on. And `observation_cov` is a vector of variances when it is known to be diagonal.

    Attributes:
        sparsity: the pattern of the transition, if most of its rows only copy a state.
        diffuse_gain: the gains of Koopman's exact initial filter, if that is used. They are zero
            for every observation but those that resolve a diffuse direction.
        whole_rows: if given, the filter leaves out its code for rows that are partly missing.
    """

    transition: Float[Array, "*T d d"]
    transition_cov: Float[Array, "*T d d"]
    transition_offset: Float[Array, "*T d"]
    observation: Float[Array, "*T q d"]
    observation_cov: Float[Array, "*T q q"] | Float[Array, " q"]
    observation_offset: Float[Array, "*T q"]
    sparsity: Sparsity | None = None
    diffuse_gain: Float[Array, "*T q d"] | None = None
    whole_rows: WholeRows | None = None

    def varying(self) -> dict[str, Array]:
        """The fields that have a time axis."""
        return {name: x for name, x in self._asdict().items() if varies(name, x)}

    def at(self, steps: int | slice | Array) -> "System":
        """The system at one step, or at a slice of the steps."""
        return self._replace(**{name: x[steps] for name, x in self.varying().items()})

    def move(self, states: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """`transition @ states`, for the system at one step."""
        return (matmul if self.sparsity is None else self.sparsity.apply)(self.transition, states)

    def with_outgoing_transitions(self) -> "System":
        """Re-index transitions from the step that they enter to the step that they leave."""
        moves = {name: x for name, x in self.varying().items() if name.startswith("transition")}
        return self._replace(**{name: outgoing(x) for name, x in moves.items()})

    def with_effects(self, effects: Effects) -> "System":
        """The system with regression effects added to its offsets."""
        (on_y, on_state), offsets = effects, {}
        if on_y is not None:
            offsets["observation_offset"] = _add_in_time(self.observation_offset, on_y)
        if on_state is not None:
            offsets["transition_offset"] = _add_in_time(self.transition_offset, outgoing(on_state))
        return self._replace(**offsets)


def varies(name: str, value: Array) -> bool:
    """Whether a field of this name has a time axis."""
    return getattr(value, "ndim", 0) == (2 if name.endswith("offset") else 3)


def outgoing(incoming: Float[Array, "T ..."]) -> Float[Array, "T ..."]:
    """Index transitions by the step that they leave. The last is repeated, and has no effect."""
    return jnp.concatenate([incoming[1:], incoming[-1:]])


def _add_in_time(offset: Float[Array, "*T n"], effect: Float[Array, "T n"]) -> Float[Array, "T n"]:
    return jnp.broadcast_to(offset, effect.shape) + effect


def scan_in_time(
    step: _Step, carry: PyTree, system: System, items: PyTree, *, reverse: bool = False
) -> tuple[Any, Any]:
    """`lax.scan` over `items`, where `step(carry, now, item)` gets the system at its own step.

    Reverse-mode differentiation stores only the carry and recomputes each step. That is no slower
    for small states, and takes a tenth of the memory.
    """

    def body(carry: PyTree, slices: tuple[dict[str, Array], PyTree]) -> tuple[Any, Any]:
        return step(carry, system._replace(**slices[0]), slices[1])

    lean_body = jax.checkpoint(body, prevent_cse=False)
    return loops.scan(lean_body, carry, (system.varying(), items), reverse=reverse)


def map_in_time(function: Callable[[System, Any], Any], system: System, items: PyTree) -> Any:
    """Evaluate `function(now, item)` at all steps at once, where `now` is the system there."""

    def at_step(slices: dict[str, Array], item: PyTree) -> Any:
        return function(system._replace(**slices), item)

    return jax.vmap(at_step)(system.varying(), items)
