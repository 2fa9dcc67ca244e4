"""A model: the values of the parameters, and the hooks through which the verbs learn about it."""

import abc
import inspect
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self

from jaxtyping import Array, Bool, Int, PRNGKeyArray, Scalar

from jaxssm._data.base import AbstractData
from jaxssm._data.labels import AbstractLabelCarrier
from jaxssm._numerics.faults import Fault, raise_first, warn
from jaxssm._parameters.fields import Declaration, parameter_faults
from jaxssm._parameters.layout import AxisNames, Layout

from .method import AbstractMethod
from .simulation import Simulation

# Release 0.1 had these hooks without their underscore. A program may still call or write them so.
_FORMER_FLAGS = {"prefers_em", "independent_rows"}
_FORMER_NAMES = {
    *("title", "state_names", "axis_names", "sized_for", "data_faults", "replicate_offset"),
    *("law_status", "component_states", "profile_correction", "conditions_on_start"),
    *("is_resumable", "log_densities", "unit_log_likelihoods", *_FORMER_FLAGS),
}


class AbstractModel(AbstractLabelCarrier):
    """The base of every model. Its fields hold parameters, and declare their constraints.

    A family writes `default_method` and `draw_simulation`. Its optional hooks begin with an
    underscore, which leaves every ordinary word free to be the name of a parameter. A model that
    was fitted, or whose values were given by name, also remembers the names of its data's columns.

    Attributes:
        _prefers_em: whether `fit` uses `EM()` by default, and before any other optimiser.
        _default_starts: how many starting points `fit` tries unless it is told.
        _independent_rows: whether the rows of a `Series` are independent units, not time steps.
    """

    _prefers_em: ClassVar[bool] = False
    _default_starts: ClassVar[int] = 1
    _independent_rows: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in _FORMER_NAMES:
            hook = getattr(cls, name, None)
            is_hook = isinstance(hook, bool) if name in _FORMER_FLAGS else inspect.isfunction(hook)
            if is_hook and f"_{name}" not in vars(cls):
                setattr(cls, f"_{name}", hook)
        for name in inspect.get_annotations(cls).keys() - {"guess"}:
            if inspect.isfunction(getattr(super(cls, cls), name, None)):
                warn(
                    f"The field `{name}` of {cls.__name__} hides a method that verbs call, so some "
                    "of them will fail. Give the field another name.",
                    UserWarning,
                )

    if not TYPE_CHECKING:  # A type checker would take this to allow every attribute.

        def __getattr__(self, name: str) -> Any:
            return super().__getattribute__(f"_{name}" if name in _FORMER_NAMES else name)

    def __check_init__(self) -> None:
        raise_first(parameter_faults(self))

    @abc.abstractmethod
    def default_method(self) -> AbstractMethod:
        """The method that the verbs use when they are given none."""

    def draw_simulation(self, key: PRNGKeyArray, design: int | AbstractData) -> Simulation:
        """Simulate a number of steps, or data like `design`. Studies and the bootstrap need it."""
        raise TypeError(f"To simulate {type(self).__name__}, write its `draw_simulation`.")

    def guess(self, data: AbstractData) -> Self | None:
        """Optional: rough estimates from the data, computed in JAX so that they can be traced.

        `fit` starts from them if their likelihood is higher than that of the model it was given.
        `EM`, `EMGradient` and Monte Carlo methods always start from the model that is given.
        """

    def _propose_start(self, spread: Any, data: AbstractData, index: Int[Array, ""]) -> Self:
        """The model from which a further start of a fit begins, computed in JAX.

        `self` is the estimate from the first start. `spread` is the point that the fit would take
        by itself, and `index` counts the further starts from 1.
        """
        return spread

    def _needs_several_starts(self) -> bool:
        """Whether the likelihood often has more than one maximum, for which `select` must allow."""
        return True

    def _in_order(self) -> Self | None:
        """The same model with its exchangeable states in their stated order, computed in JAX."""

    def _has_collapsed(self, data: AbstractData, layout: Layout) -> Bool[Array, ""] | bool:
        """Whether a variance in `layout` is only rounding error, so that a fit is UNBOUNDED."""
        return False

    def _effect_ranges(self, data: AbstractData) -> dict[str, Array]:
        """For each field of effects on a logarithm or a logit, the range of their covariates."""
        return {}

    def _embedding(self, smaller: "AbstractModel") -> Self | None:
        """This model with the values that make it equal to a `smaller` one, if that is nested."""

    def _has_fixed_effects(self) -> bool:
        """Whether the likelihood maximises over its implicit parameters, or integrates them."""
        return False

    def _diffuse_volume(self, data: AbstractData) -> Scalar | None:
        """log |XᵀX|, where X holds the effects of any diffuse states on the observed values.

        A flat prior has an arbitrary height. Two likelihoods share it only if they agree in this.
        """

    def _data_faults(self, data: AbstractData) -> Iterator[Fault]:
        """Yield a `Fault` for each requirement on the data, beyond those of every model."""
        yield from ()

    def _packed(self, data: AbstractData) -> AbstractData:
        """Concrete data with the same likelihood, less their empty rows if those are many."""
        return data

    def _sized_for(self, data: AbstractData) -> Self:
        """The model with any parameters that take their shape from the data filled in."""
        return self

    def _axis_names(self, data: AbstractData) -> AxisNames:
        """The user's names along each axis of a parameter, keyed by the path of its field."""
        return self._entry_names()

    def _entry_names(self) -> AxisNames:
        """The `_axis_names` that are known without the data."""
        return {}

    def _state_names(self) -> tuple[str, ...] | None:
        """The name of each hidden state, if they have names."""

    def _title(self) -> str:
        """The model's name in a summary."""
        return type(self).__name__

    def _replicate_offset(self, data: AbstractData) -> Array | None:
        """What a bootstrap adds to a simulated `y`, to give unknown constants their estimates."""

    def _extendable_design(self, design: int | AbstractData) -> AbstractData | None:
        """`design` as data, if the random numbers of a simulated step depend on no later step."""

    def _alias(self, path: str) -> str:
        """A parameter's name in the model that this one wraps, by which a study finds its truth."""
        wrapped = [name for name, x in vars(self).items() if isinstance(x, AbstractModel)]
        return path.removeprefix(f"{wrapped[0]}.") if len(wrapped) == 1 else path

    def _redeclare(self, name: str, declaration: Declaration) -> Declaration:
        """The declaration of a field, for models in which it depends on the field's shape."""
        return declaration

    def _ignores_time(self, data: AbstractData) -> bool:
        """Whether the order and the spacing of the rows of `data` make no difference."""
        return self._independent_rows and len(getattr(data, "axes", ())) == 1

    def _diagnose(self) -> None:
        """Raise an error that names the cause, after compiled code has found the model invalid."""


def guess_of(model: AbstractModel, data: AbstractData) -> Any:
    """The model's `guess`, unless that is the name of one of its parameters."""
    return model.guess(data) if callable(model.guess) else None


def has_own_hook(model: AbstractModel, name: str) -> bool:
    """Whether jaxssm wrote the method of this `name`, in `model` and in any model that it wraps."""
    hook = getattr(type(model), name, None)
    if callable(hook) and not str(getattr(hook, "__module__", "")).startswith("jaxssm."):
        return False
    return all(has_own_hook(x, name) for x in vars(model).values() if isinstance(x, AbstractModel))
