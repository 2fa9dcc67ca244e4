"""What only some methods can do. A method opts into a capability by deriving from its class."""

import abc
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxssm._data.base import AbstractData
from jaxssm._data.padding import Padded
from jaxssm._data.series import Panel, Series
from jaxssm._numerics.least_squares import Concentration
from jaxssm._numerics.plan import on_cpu
from jaxssm._parameters.layout import Layout

from .method import AbstractMethod
from .states import States
from .status import Status, StatusCode
from .steps import time_series


class AbstractExpectation(eqx.Module):
    """The result of an E-step: the law of the hidden data under θ', reduced to what Q needs.

    Attributes:
        log_likelihood: the log-likelihood of the observed data under θ'.
        status: whether that can be trusted.
    """

    log_likelihood: Scalar
    status: Status

    @abc.abstractmethod
    def q(self, model: Any) -> Scalar:
        """Q(θ | θ'), the expected log-likelihood of the complete data, where `model` holds θ."""

    def exists(self, model: Any, layout: Layout) -> Bool[Array, ""]:
        """Whether Q stays finite as the parameters in `layout` move away from θ', the `model`."""
        return jnp.array(True)

    def maximiser(self, model: Any, layout: Layout) -> Any:
        """The M-step in closed form: `model` with the parameters in `layout` at the maximum of Q.

        If it returns `None`, as it does by default, Q is maximised numerically.
        """

    def _partial_maximiser(self, model: Any, layout: Layout) -> tuple[Any, tuple[str, ...]]:
        """`model` after the part of the M-step that has a closed form, and that part's fields."""
        best = self.maximiser(model, layout)
        return (model, ()) if best is None else (best, tuple(x.path for x in layout.blocks))


class AbstractSampledExpectation(AbstractExpectation):
    """An E-step by Monte Carlo, which keeps its draws of the hidden data."""

    @abc.abstractmethod
    def draws(self, model: Any) -> Float[Array, "units draws"]:
        """The complete log-likelihood of each draw under `model`. Q is the sum of their means."""


class AbstractWithEStep(AbstractMethod):
    """A method with an E-step. It gains `EM`, `EMGradient`, and the complete information."""

    @abc.abstractmethod
    def expect(self, model: Any, data: AbstractData) -> AbstractExpectation:
        """The E-step at `model`. It is never differentiated."""

    def with_q(self) -> Self:
        """The variant of this method whose log-likelihood matches Q; by default, itself."""
        return self


class AbstractMonteCarlo(AbstractWithEStep):
    """A method whose likelihood is random. `fit` averages stochastic steps made from its draws."""

    @abc.abstractmethod
    def expect(self, model: Any, data: AbstractData) -> AbstractSampledExpectation:
        """The E-step at `model`, with the draws from which `fit` estimates its own noise."""

    @abc.abstractmethod
    def reseeded(self, index: Int[Array, ""]) -> Self:
        """The method with independent random numbers for each `index`."""


class Swarm(NamedTuple):
    """Parameters that differ from particle to particle, and take a random walk through the data.

    Attributes:
        points: the unconstrained parameters, with a row for each particle.
        first_std: the size of the perturbation at the first step of each unit.
        later_std: its size at each later step.
    """

    points: Float[Array, "particles p"]
    first_std: Float[Array, " p"]
    later_std: Float[Array, " p"]


class AbstractSimulating(AbstractMonteCarlo):
    """A Monte Carlo method that can work from a simulator of the states, without their density."""

    @abc.abstractmethod
    def uses_fishers_identity(self, model: Any, data: AbstractData, layout: Layout) -> bool:
        """Whether `fit` can begin with E-steps, as far as can be told before anything is run."""

    @abc.abstractmethod
    def pathwise(self, model: Any, data: AbstractData, layout: Layout) -> Self | None:
        """The variant with consistent pathwise derivatives, if those are valid and allowed."""

    @abc.abstractmethod
    def require_gradient(self, model: Any, data: AbstractData, layout: Layout) -> None:
        """Raise if the model's code shows that some parameter in `layout` has no derivative."""

    @abc.abstractmethod
    def initial_values(self, model: Any, data: AbstractData) -> tuple[str, ...]:
        """The paths of the parameters that act on the first state alone."""

    @abc.abstractmethod
    def swarm_size(self) -> int:
        """The number of particles."""

    @abc.abstractmethod
    def filter_swarm(
        self, model_at: Callable[[Array], Any], swarm: Swarm, data: AbstractData
    ) -> tuple[Float[Array, "particles p"], Scalar]:
        """One pass of iterated filtering: the points that survive, and the log-likelihood."""


class AbstractAdaptive(AbstractMethod):
    """A method that chooses its own sizes, such as those of a grid, before it is compiled."""

    @abc.abstractmethod
    def chooses_sizes(self) -> bool:
        """Whether the user left out any size, for `sized_for` to choose."""

    @abc.abstractmethod
    def sized_for(self, model: Any, data: AbstractData) -> Self:
        """The method with every size chosen for this model and data, which may be traced."""

    def pilot(self, model: Any, data: AbstractData) -> Self:
        """The method for a first fit, which starts from a `model` that may be far from the data."""
        return self.sized_for(model, data)

    def refined(self, used: Any, fitted: Any, data: AbstractData) -> Self | None:
        """The method to fit again with, or `None` if the one `used` was accurate at `fitted`."""

    def for_other_data(self) -> Self:
        """The method without the choices that suit only its present data, for a bootstrap."""
        return self


class AbstractProfiling(AbstractMethod):
    """A method that concentrates (profiles) some parameters out, so `fit` searches the rest."""

    @abc.abstractmethod
    def concentrated(self, model: Any) -> tuple[str, ...]:
        """The paths of the fields that `concentrate` solves for. They must be unconstrained."""

    @abc.abstractmethod
    def concentrate(self, model: Any, data: AbstractData, layout: Layout) -> Concentration:
        """Maximise over `layout`, the free entries of those fields. It is never differentiated."""

    def maximises_likelihood(self) -> bool:
        """Whether they are maximised over, as likelihood ratios need, and not integrated out."""
        return True


class AbstractIdentifying(AbstractMethod):
    """A method that can say why a fit is not identified. A singular Hessian gives no reason."""

    @abc.abstractmethod
    def identification_status(
        self, model: Any, data: AbstractData, layout: Layout
    ) -> tuple[Status, Bool[Array, " p"]]:
        """The reason, which is OK if there is none, and which free parameters it concerns."""


class AbstractPredicting(AbstractMethod):
    """A method with Gaussian one-step predictions. It gains `residuals` and `forecast`."""

    @abc.abstractmethod
    def predictions(self, model: Any, data: AbstractData) -> States:
        """The Gaussian law of every observation, given those before it."""

    def forecast(self, model: Any, data: AbstractData, steps: int) -> States:
        return self.predictions(model, data)._from_step(time_series(data).steps - steps)


class StandIn(NamedTuple):
    """A model and a method that give the answers of the user's, with less to compile.

    The model is the user's own, or a larger one that serves many. Then each parameter of the user's
    is the first part of the stand-in's array of the same name, and the rest of that is zero.

    Attributes:
        restore: turns the stand-in's filtered or smoothed states into those of the user's model.
        suspect: the statuses after which the problem is solved again without this stand-in.
    """

    model: Any
    method: AbstractMethod
    restore: Callable[[States], States] = lambda states: states
    suspect: tuple[StatusCode, ...] = ()


class AbstractPadding(AbstractMethod):
    """A method whose answers stay the same if gaps and empty units are added after the data.

    Outside a trace, the verbs then pad the data to one of a few sizes, so that similar problems
    share a compiled program. A padded step has the `index` -1. The method's filter must record the
    state at the last step that has another.

    Attributes:
        padded_verbs: the names of the functions of which this is true.
        suspect: the statuses after which the problem is solved again without padding. An explosive
            state overflows in a long gap, a user's laws may be undefined there, and a search stalls
            at parameters for which either happens.
        pads_by_branching: whether each step tests if it is padding, which only a CPU can afford.
        unoptimised_seconds: a program that is expected to run for less than this is compiled
            without optimisation, which makes a recursion several times slower.
    """

    padded_verbs: ClassVar[tuple[str, ...]]
    suspect: ClassVar[tuple[StatusCode, ...]] = (
        StatusCode.OVERFLOW,
        StatusCode.UNDEFINED_DENSITY,
        StatusCode.STALLED,
    )
    pads_by_branching: ClassVar[bool] = False
    unoptimised_seconds: ClassVar[float] = 0.015

    @abc.abstractmethod
    def step_seconds(self, model: Any, data: AbstractData) -> float | None:
        """Roughly how long one step of the likelihood takes, or `None` if it cannot be padded."""

    def sizes_to_pad(self, data: AbstractData) -> tuple[int, ...] | None:
        """The numbers of any units and of steps, or `None` for data that cannot be padded."""
        return time_series(data).y.shape[:-1] if type(data) in (Series, Panel) else None

    def padded(self, data: AbstractData, sizes: tuple[int, ...], ahead: int) -> AbstractData:
        """Valid `data` padded to these `sizes`, where the last `ahead` steps are to be forecast."""
        return Padded.to_shape(time_series(data), sizes, checked=True, ahead=ahead)

    def stand_ins(
        self, model: Any, data: AbstractData, verbs: tuple[str, ...]
    ) -> Iterable[StandIn]:
        """What may replace this concrete model and this method, in the order to try them."""
        return ()

    def pads(self, verbs: tuple[str, ...]) -> bool:
        """Whether all these functions allow padding. A user's subclass must list them anew."""
        if self.pads_by_branching and not on_cpu():
            return False
        vouches = type(self).__module__.startswith("jaxssm.") or "padded_verbs" in vars(type(self))
        return vouches and set(verbs) <= set(self.padded_verbs)


def integrates_coefficients(method: AbstractMethod) -> bool:
    """Whether the method integrates coefficients out, so that its likelihood ignores them."""
    return isinstance(method, AbstractProfiling) and not method.maximises_likelihood()


def sized(method: AbstractMethod, model: Any, data: AbstractData) -> AbstractMethod:
    """`method`, with its sizes chosen if it has any to choose."""
    return method.sized_for(model, data) if isinstance(method, AbstractAdaptive) else method


def with_e_step(method: AbstractMethod) -> AbstractWithEStep:
    """The form of `method` that has a Q function, or an error if there is none."""
    if not isinstance(method, AbstractWithEStep):
        raise TypeError(
            f"{method.title()} has no Q function, which EM, EM-gradient and the complete "
            "information need. Choose another `method`, or use LBFGS() and the observed "
            "information."
        )
    return method.with_q()
