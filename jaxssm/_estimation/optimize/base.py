"""What an optimiser must provide. It only proposes points, and `inner_loop.py` evaluates them."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Scalar

from jaxssm._parameters.layout import Vector

from .objective import Iterate, Objective, QuadraticModel
from .preconditioner import Preconditioner
from .scale_search import RpropState, ScaleStep, rprop_step


class Proposal(NamedTuple):
    """The optimiser's next state, the point to try, and the log-likelihood it expects to gain.

    A gain of zero ends the run, and so asks for a new Hessian.
    """

    state: Any
    point: Vector
    gain: Scalar


class AbstractOptimizer(eqx.Module):
    """A rule for the next point to try.

    Attributes:
        monotone: whether to backtrack from a point that lowers the likelihood.
    """

    monotone: ClassVar[bool] = True

    def opens_with_scale_search(self, has_scales: Bool[Array, ""]) -> Bool[Array, ""]:
        """Whether the first run is a scale search, from a start that may be in the right units."""
        return ~has_scales

    def evaluate(self, objective: Objective, point: Vector) -> Iterate:
        """The loss at `point`, with all else that this optimiser needs to know there."""
        return objective.evaluate(point)

    def scale_search(
        self, objective: Objective, state: RpropState, iterate: Iterate, best: Iterate
    ) -> ScaleStep:
        """One step of the rough search that comes before the optimiser's own steps."""
        return rprop_step(objective.layout, state, iterate, best)

    def first_trial(self, objective: Objective, quadratic: QuadraticModel) -> Vector | None:
        """The point to try straight after a Hessian, or `None` to go on from the best point."""

    def init(self, point: Vector) -> Any:
        """The optimiser's state at the start of a run, if it has one."""

    @abc.abstractmethod
    def propose(
        self, state: Any, iterate: Iterate, preconditioner: Preconditioner, objective: Objective
    ) -> Proposal:
        """The step from an iterate that was accepted."""

    def backtrack(self, state: Any, best: Iterate, shorter: Vector) -> tuple[Any, Vector]:
        """The state and the point to try after a rejection. The line search suggests `shorter`."""
        return state, shorter
