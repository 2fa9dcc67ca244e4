"""What `ForwardBackward` needs of a model. `base.py` builds the public class on it."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxssm._core.states import States
from jaxssm._core.status import Status
from jaxssm.extend import (
    AbstractData,
    AbstractExpectation,
    AbstractModel,
    Evaluation,
    MarkovChain,
    Origin,
    StateLaws,
    Track,
)


class Chains(NamedTuple):
    """A model's chain for each unit. For a panel, every array has a leading unit axis.

    Attributes:
        status: whether the model describes a chain at all.
        begun: the steps at which the unit has a state.
        conditioned: the steps whose observations the likelihood conditions on.
        memory: at each step, what a continued filter needs to know beside the law of the state.
    """

    chain: MarkovChain
    status: Status
    begun: Bool[Array, "*units T"]
    conditioned: Bool[Array, "*units T"]
    memory: PyTree = None


class Resumed(NamedTuple):
    """Where a filter stopped: the log-probability of each joint state, and the model's memory."""

    log_probabilities: Float[Array, "*units n"]
    memory: PyTree


class Context(NamedTuple):
    """What a model's chains depend on beside the data.

    Attributes:
        origin: where an earlier filter stopped, if it is being continued.
        ahead: how many of the last steps are to be forecast.
        for_likelihood: whether the likelihood alone is wanted, to which later gaps add nothing.
        cells: the only rows that it needs, if the model has named them.
    """

    origin: Origin | None = None
    ahead: int = 0
    for_likelihood: bool = False
    cells: PyTree = None


class AbstractDiscreteState(AbstractModel):
    """A model whose hidden state takes a few values. Users derive from `AbstractHMM`."""

    # Whether the forward pass is enough of the likelihood's cost to try a quicker one first.
    _suits_one_scale: ClassVar[bool] = False

    @abc.abstractmethod
    def _chains(self, data: AbstractData, context: Context) -> Chains:
        """The chain of each unit."""

    @abc.abstractmethod
    def _step_seconds(self, data: AbstractData) -> float:
        """Roughly how long one step of the likelihood takes."""

    @abc.abstractmethod
    def _expectation(
        self, data: AbstractData, evaluate: Callable[[Chains], Evaluation], parallel: bool | None
    ) -> AbstractExpectation:
        """The E-step. `evaluate` gives the log-likelihood of some chains."""

    @abc.abstractmethod
    def _components(self, track: Track, chain: MarkovChain, filtered: Array) -> tuple[Array, ...]:
        """The weights, means and covariances of the mixture that is the forecast of each step."""

    @abc.abstractmethod
    def _forecast_type(self, data: AbstractData) -> type[States]:
        """The class of forecast that knows the laws of those components."""

    def _laws(self, track: Track) -> StateLaws:
        """The law of each observation in each joint state, given the earlier observations."""
        raise TypeError(
            f"The states that {type(self).__name__} observes have no order, and so no residuals. "
            "Use `simulate` to compare the data with the model."
        )

    def _shorter_route(self, data: AbstractData, cells: PyTree) -> Evaluation | None:
        """The log-likelihood, if no recursion is needed for it."""

    def _cells(self, data: AbstractData) -> PyTree:
        """The rows of concrete data that the likelihood needs, if it pays to skip the others."""

    def _decoded(self, chain: MarkovChain, seen: Bool[Array, " T"]) -> Int[Array, " T"]:
        """The most likely path of one unit, which is observed at the steps that are `seen`."""
        return chain.most_likely_path(seen)

    def _state_values(self, positions: Int[Array, "*shape"]) -> Any:
        """What the user calls the states at these positions."""
        return positions
