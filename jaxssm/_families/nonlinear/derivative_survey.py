"""Which parameters of a model have a derivative under `Particle`, as far as its code shows."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax

from jaxssm._core.law_interface import densities_of, laws_of
from jaxssm._core.state_space import AbstractStateSpace
from jaxssm._core.steps import is_panel, tracks
from jaxssm._data.base import AbstractData
from jaxssm._numerics.arrays import cast, common_dtype
from jaxssm._parameters.fields import float_leaves
from jaxssm._parameters.layout import Layout

from .kernels.smoothness import Input, inputs_of
from .particle_derivatives import is_pathwise

_JUMPS = (
    "The simulator or the law of the observations moves by jumps, as counts do. Use `fit` with "
    "optimizer=IteratedFiltering(), or hold these parameters with `fixed=`."
)
_BRANCHES = (
    "A test such as jnp.where(x > c, a, b) counts as a jump. If yours are continuous, say so with "
    'Particle(gradient="pathwise").'
)
_NO_INITIAL_DENSITY = (
    "Fisher's identity needs a `log_prob` in `initial_law`. Write one, use `fit` with "
    "optimizer=IteratedFiltering(), or hold these parameters with `fixed=`."
)


@dataclasses.dataclass(frozen=True)
class Survey:
    """What is known before anything is run. Parameters are named by their paths.

    Attributes:
        is_pathwise: whether derivatives are pathwise from the outset.
        rough: the parameters that have no pathwise derivative.
        without_gradient: those that have no derivative of the kind that is in use.
        cause: why they have none, and what to do.
        initial_values: those that act on the first state alone.
    """

    is_pathwise: bool
    rough: tuple[str, ...]
    without_gradient: tuple[str, ...]
    cause: str
    initial_values: tuple[str, ...]

    def require_gradient(self, layout: Layout) -> None:
        """Raise if any parameters in `layout` have no derivative."""
        if names := ", ".join(f"`{x.path}`" for x in layout.only(self.without_gradient).blocks):
            raise ValueError(f"There is no derivative with respect to {names}. {self.cause}")


def survey(model: AbstractStateSpace, data: AbstractData, gradient: str | None) -> Survey:
    """Trace the laws of `model`, for a `Particle` with this choice of `gradient`."""

    def look() -> Survey:
        typed, series = cast((model, data), common_dtype((model, data)))
        track = jax.tree.map(lambda x: x[0] if is_panel(data) else x, tracks(series))
        laws = laws_of(typed, track)
        inputs = inputs_of(laws, track, gradient == "pathwise").model

        def paths(test: Callable[[Input], bool]) -> tuple[str, ...]:
            pairs = zip(float_leaves(model), inputs, strict=True)
            return tuple(leaf.path for leaf, x in pairs if test(x))

        rough, initial_values = paths(lambda x: x.rough), paths(lambda x: x.initial and not x.later)
        if is_pathwise(laws, track, gradient):
            cause = _JUMPS if gradient == "pathwise" else f"{_JUMPS} {_BRANCHES}"
            return Survey(True, rough, rough, cause, initial_values)
        unseen = () if densities_of(laws, track)[0] else paths(lambda x: x.initial)
        return Survey(False, rough, unseen, _NO_INITIAL_DENSITY, initial_values)

    return eqx.filter_eval_shape(look)
