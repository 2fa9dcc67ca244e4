"""The EM algorithm and its relatives, which climb Q, the expected complete-data log-likelihood.

Equation numbers are those of Surya (2021), "Some results on maximum likelihood from incomplete
data".
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Scalar

from jaxssm._core.capabilities import AbstractExpectation, with_e_step
from jaxssm._core.method import AbstractMethod, Evaluation
from jaxssm._core.model import AbstractModel
from jaxssm._data.base import AbstractData
from jaxssm._numerics.arrays import select
from jaxssm._numerics.linalg import dot
from jaxssm._parameters.layout import Layout, Vector

from ..prior import LogPrior
from .base import AbstractOptimizer, Proposal
from .inner_loop import Problem
from .lbfgs import LBFGS
from .newton import Newton, newton_step
from .objective import Iterate, Objective, QuadraticModel, usable_loss
from .outer_loop import maximise
from .preconditioner import Preconditioner
from .scale_search import RpropState, ScaleStep


class _Surrogate(AbstractMethod):
    """Q in the place of a log-likelihood, so that the search which fits models can maximise it."""

    expectation: AbstractExpectation

    sequential: ClassVar[bool] = False

    def evaluate(self, model: AbstractModel, data: AbstractData) -> Evaluation:
        return Evaluation(self.expectation.q(model), self.expectation.status)


def surrogate(
    expectation: AbstractExpectation,
    model: AbstractModel,
    data: AbstractData,
    layout: Layout,
    log_prior: LogPrior | None = None,
) -> Objective:
    """Minus Q(· | model) and any log-prior, as a function of the parameters in `layout`."""
    return Objective(model, data, _Surrogate(expectation), layout, log_prior=log_prior)


def m_step(minus_q: Objective) -> Vector:
    """The natural coordinates that maximise Q: in closed form as far as the family has one."""
    assert isinstance(minus_q.method, _Surrogate)
    expectation, layout = minus_q.method.expectation, minus_q.layout
    model, solved = minus_q.model, ()
    if minus_q.log_prior is None:
        model, solved = expectation._partial_maximiser(model, layout)
    if (rest := layout.without(solved)).size == 0:
        return layout.values(model)
    # Near its limit EM gains very little in a step, so this must be far tighter than a fit.
    tolerance = jnp.finfo(minus_q.size.dtype).eps ** 1.5 * minus_q.size
    objective = surrogate(expectation, model, minus_q.data, rest, minus_q.log_prior)
    found = maximise(Problem(objective, LBFGS(), jnp.int32(200), tolerance)).progress.best.values
    return layout.values(rest.assign(model, found))


class _AbstractEM(AbstractOptimizer):
    """An optimiser for which one E-step gives the likelihood, its gradient and the next point.

    The gradient is that of Q, by Fisher's identity (eq. 13).
    """

    def opens_with_scale_search(self, has_scales: Bool[Array, ""]) -> Bool[Array, ""]:
        return jnp.array(False)

    @abc.abstractmethod
    def update(self, minus_q: Objective, iterate: Iterate) -> Vector:
        """The next point, given minus Q and its `iterate` at the current one."""

    def evaluate(self, objective: Objective, point: Vector) -> Iterate:
        values, found = objective.concentrate(objective.constrain(point))
        model, point = objective.model_at(values), objective.unconstrain(values)
        expectation = with_e_step(objective.method).expect(model, objective.data)
        loss, lacks_q = -expectation.log_likelihood, jnp.array(False)
        loss = loss if objective.log_prior is None else loss - objective.log_prior_at(values)
        gradient, update = jnp.zeros_like(point), point
        # Concentrated parameters maximise the likelihood itself, as in ECME (Liu and Rubin, 1994).
        moved = np.flatnonzero(~objective.concentrated)
        layout = objective.layout.without(objective.concentrated_paths)
        if layout.size > 0:
            minus_q = surrogate(expectation, model, objective.data, layout, objective.log_prior)
            lacks_q = jnp.isfinite(loss) & ~expectation.exists(model, layout)
            local = minus_q.evaluate(point[moved])
            gradient = gradient.at[moved].set(local.gradient)
            update = update.at[moved].set(self.update(minus_q, local))
        loss = jnp.where(lacks_q, jnp.inf, usable_loss(loss, gradient))
        return Iterate(point, values, loss, gradient, found, update, lacks_q)

    def propose(
        self, state: Any, iterate: Iterate, preconditioner: Preconditioner, objective: Objective
    ) -> Proposal:
        assert iterate.em_update is not None
        gain = jnp.abs(dot(iterate.gradient, iterate.em_update - iterate.point)) / 2
        return Proposal(state, iterate.em_update, gain)


class _Squarem(NamedTuple):
    """SQUAREM's place in its cycle of a step of EM, an extrapolation, and a step to stabilise it.

    Attributes:
        phase: which of the three comes next, counted from 0.
        step: the last step of plain EM.
        gradient: where that step began.
        longest: the greatest step length that an extrapolation may have.
    """

    phase: Int[Array, ""]
    step: Vector
    gradient: Vector
    longest: Scalar


class EM(_AbstractEM):
    """The expectation-maximisation (EM) algorithm.

    The M-step is in closed form where the family has one, and is otherwise numerical.

    Args:
        accelerate: whether to extrapolate from pairs of steps, by SQUAREM. An extrapolation that
            would lower the likelihood gives way to the plain step.

    References:
        Dempster, Laird and Rubin (1977), "Maximum likelihood from incomplete data via the EM
        algorithm".

        Varadhan and Roland (2008), "Simple and globally convergent methods for accelerating the
        convergence of any EM algorithm".

    Examples:
        >>> ssm.EM(accelerate=False)
        EM(accelerate=False)
    """

    accelerate: bool = eqx.field(default=True, static=True, converter=bool)

    def update(self, minus_q: Objective, iterate: Iterate) -> Vector:
        return minus_q.unconstrain(m_step(minus_q))

    def init(self, point: Vector) -> _Squarem:
        return _Squarem(jnp.int32(0), 0 * point, 0 * point, jnp.array(1, point.dtype))

    def propose(
        self, state: Any, iterate: Iterate, preconditioner: Preconditioner, objective: Objective
    ) -> Proposal:
        plain = super().propose(state, iterate, preconditioner, objective)
        if not self.accelerate:
            return plain
        step = plain.point - iterate.point
        change = step - state.step
        # Lengths are measured by J_x, which takes steps to gradients, so units do not matter.
        ratio = dot(state.gradient, state.step) / dot(iterate.gradient - state.gradient, change)
        length = jnp.clip(jnp.nan_to_num(jnp.sqrt(jnp.abs(ratio))), 1, state.longest)
        extrapolated = iterate.point + (2 * length - 1) * state.step + length**2 * change
        is_due = state.phase == 1
        longest = jnp.where(is_due & (length == state.longest), 4 * state.longest, state.longest)
        state = _Squarem((state.phase + 1) % 3, step, iterate.gradient, longest)
        return Proposal(state, jnp.where(is_due, extrapolated, plain.point), plain.gain)

    def backtrack(self, state: _Squarem, best: Iterate, shorter: Vector) -> tuple[Any, Vector]:
        assert best.em_update is not None
        restarted = state._replace(phase=jnp.int32(0))
        # A rejected extrapolation gives way to the plain step, and the next one must be shorter.
        cautious = restarted._replace(longest=jnp.maximum(state.longest / 4, 1))
        return select(state.phase == 2, (cautious, best.em_update), (restarted, shorter))


class EMGradient(_AbstractEM):
    """The EM-gradient algorithm, θ + J_x⁻¹ S: one Newton step on Q in place of the M-step.

    S is the score and J_x the complete-data information. It has the safeguards of `Newton`, and
    converges at the rate of plain EM.

    References:
        Lange (1995), "A gradient algorithm locally equivalent to the EM algorithm".

        Surya (2021), "Some results on maximum likelihood from incomplete data", eq. 19.

    Examples:
        >>> ssm.EMGradient()
        EMGradient()
    """

    def update(self, minus_q: Objective, iterate: Iterate) -> Vector:
        return newton_step(minus_q, minus_q.quadratic(iterate))


class AfterEM(AbstractOptimizer):
    """Another optimiser, with plain EM in place of the scale search.

    From a poor start, steps along the gradient tend to empty a class of a mixture, and EM does not.
    So EM runs until no unconstrained coordinate moves by more than 1%.
    """

    inner: LBFGS | Newton

    def opens_with_scale_search(self, has_scales: Bool[Array, ""]) -> Bool[Array, ""]:
        return jnp.array(True)

    def evaluate(self, objective: Objective, point: Vector) -> Iterate:
        iterate = self.inner.evaluate(objective, point)
        return iterate._replace(em_update=EM().evaluate(objective, point).em_update)

    def scale_search(
        self, objective: Objective, state: RpropState, iterate: Iterate, best: Iterate
    ) -> ScaleStep:
        assert best.em_update is not None
        settled = jnp.all(jnp.abs(best.em_update - best.point) <= 1e-2 * jnp.abs(best.point))
        return state, best.em_update, settled

    def first_trial(self, objective: Objective, quadratic: QuadraticModel) -> Vector | None:
        return self.inner.first_trial(objective, quadratic)

    def init(self, point: Vector) -> Any:
        return self.inner.init(point)

    def propose(
        self, state: Any, iterate: Iterate, preconditioner: Preconditioner, objective: Objective
    ) -> Proposal:
        return self.inner.propose(state, iterate, preconditioner, objective)

    def backtrack(self, state: Any, best: Iterate, shorter: Vector) -> tuple[Any, Vector]:
        return self.inner.backtrack(state, best, shorter)
