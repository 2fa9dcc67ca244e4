"""What the methods of this family need of a model.

The methods import this module and not `base.py`, so that `base.py` can import its default method.
"""

import abc
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxssm._compilation.program import by_tracing
from jaxssm._core.capabilities import StandIn
from jaxssm._core.initial import InitialLaw
from jaxssm._core.state_space import AbstractStateSpace
from jaxssm._core.steps import Step
from jaxssm._data.base import AbstractTimeSeries

from .kernels.system import Effects, System


class AbstractMatrices(abc.ABC):
    """What the methods need of the `LinearGaussian` that a model's `system()` returns."""

    transition: Float[Array, "..."]
    observation: Float[Array, "..."]
    initial: InitialLaw

    @abc.abstractmethod
    def sizes(self) -> tuple[int, int, int | None]:
        """The numbers of states and of series, and of steps if anything varies with time."""

    @abc.abstractmethod
    def arrays(self) -> System:
        """The matrices at full size, with transitions indexed by the step that they enter."""


class AbstractLinearModel(AbstractStateSpace):
    """A model that has system matrices. Users derive from `AbstractLinearGaussian`.

    The hooks begin with an underscore, because they share a namespace with the user's parameters.
    """

    @abc.abstractmethod
    def system(self) -> AbstractMatrices:
        """The matrices that the parameters stand for."""

    def _matrices(self) -> AbstractMatrices:
        """The result of `system()`, whose type is checked because users write that method."""
        matrices = self.system()
        if not isinstance(matrices, AbstractMatrices):
            raise TypeError(
                f"{type(self).__name__}.system() must return a LinearGaussian, but returned a "
                f"{type(matrices).__name__}."
            )
        return matrices

    def _sizes(self) -> tuple[int, int, int | None]:
        """The `sizes` of the matrices, found without computing them."""
        return _traced_sizes(self)

    def _stand_ins(self, data: AbstractTimeSeries, only_likelihood: bool) -> Iterable[StandIn]:
        """What `Kalman` may compute with in place of this concrete model."""
        return ()

    def _reduced_form(self) -> "ReducedForm | None":
        """The model as an ARMA process in some differences, if it knows how to write itself so."""
        return None

    def _values_lost_to_differences(self) -> int | None:
        """That number for the reduced form, or `None` if this concrete model has no valid one."""
        return _traced_lost_values(self)

    def _equation_fields(self) -> tuple["EquationFields | None", ...]:
        """The fields that are the transition's and the observation's own arrays, for the M-step.

        They must affect nothing else, such as a stationary start.
        """
        return None, None

    def _effects(self, steps: Step) -> Effects:
        """What the inputs at one unit's steps add to its observations and to its transitions."""
        if steps.inputs is not None or steps.state_inputs is not None:
            raise ValueError(
                f"The data have inputs, which {type(self).__name__} would ignore. Wrap the model "
                "in Regression(...), or leave the inputs out."
            )
        return None, None

    def _coefficient_fields(self) -> tuple[str, ...]:
        """The fields in which `_effects` is linear, so that `fit` can concentrate them out."""
        return ()

    def _profile_correction(self, y: Float[Array, "T q"]) -> Scalar:
        """What to add to one unit's log-likelihood to maximise over its diffuse states.

        It is zero for a model that integrates them out, as the filter does.
        """
        return jnp.zeros((), y.dtype)

    def _conditions_on_start(self) -> bool:
        """Whether the likelihood conditions on the observations that resolve the diffuse states."""
        return False

    def _is_resumable(self) -> bool:
        """Whether the log-likelihood of later data can be added to that of earlier data."""
        return True

    def _component_states(self) -> dict[str, Sequence[int]]:
        """Named components for the result of `smooth`, each the sum of some states."""
        return {}


@by_tracing
def _traced_sizes(model: AbstractLinearModel) -> tuple[int, int, int | None]:
    return model._matrices().sizes()


@by_tracing
def _traced_lost_values(model: AbstractLinearModel) -> int | None:
    form = model._reduced_form()
    return None if form is None else sum(form.difference_lags)


class EquationFields(NamedTuple):
    """The paths of an equation's noise, offset and matrix, or of the first columns of that."""

    matrix: str | None
    offset: str | None
    noise: str


class ReducedForm(NamedTuple):
    """A model of one series as ar(L) (w - mean) = u, for differences w and a moving average u.

    Attributes:
        difference_lags: w is the product of 1 - Lˢ over these s, applied to `y`. Zeros are skipped.
        ar: by rising powers, with as many as `autocovariances`; `None` without autoregression.
        autocovariances: those of u, from lag zero to at least lag one.
        least_variance: a lower bound on the variance of every prediction error.
        constant: what the model's likelihood adds to that of the differences, for each unit.
    """

    difference_lags: Any
    mean: Scalar | float
    ar: Float[Array, " n"] | None
    autocovariances: Float[Array, " n"]
    least_variance: Scalar
    constant: float = 0.0


class AbstractRegression(AbstractLinearModel):
    """A linear model with regression coefficients, as `AugmentedState` needs: a `Regression`."""

    def _coefficient_fields(self) -> tuple[str, ...]:
        return ("coef", "state_coef")
