"""The general state-space model, given by the laws of its first state, moves and observations."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Num, PRNGKeyArray, PyTree

from jaxssm._compilation.program import by_tracing
from jaxssm._data.base import AbstractData
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import common_dtype

from .evaluate import impossible_unless
from .law_interface import Law, draw_from, laws_of
from .method import AbstractMethod, Evaluation, total_of
from .model import AbstractModel
from .simulation import Simulation, simulate_tracks
from .status import Status, first_failure, ok_status
from .steps import Origin, Step, Track, each_track


class AbstractStateSpace(AbstractModel):
    """A state-space model in your own parameters. Declare them, and write its three laws.

    A law is any object with `log_prob(value)` and `sample(key)`: `Gaussian`, or a NumPyro
    distribution. The state `x` has shape (d,), and `step` is a `Step`. A partly missing row needs
    `Gaussian`, or a `log_prob` with one entry for each series. There is no default method: pass
    `Particle`, `Grid`, `Extended` or `Unscented`.

    Under `Particle` the model may be a simulator. The laws of the state then need only `sample`,
    and may draw integers. That of the observations needs only `log_prob`, unless it is simulated.

    Examples:
        >>> class Growth(ssm.AbstractStateSpace):
        ...     rate: float = ssm.real()
        ...
        ...     def initial_law(self):
        ...         return ssm.Gaussian(0.0, 1.0)
        ...
        ...     def transition_law(self, x, step):
        ...         return ssm.Gaussian(x + self.rate * jax.numpy.sin(x) * step.dt, step.dt)
        ...
        ...     def observation_law(self, x, step):
        ...         return ssm.Gaussian(x, 1.0)
        >>> print(f"{ssm.log_likelihood(Growth(0.0), [1, 2, 3], method=ssm.Extended()):.4f}")
        -5.2316
    """

    @abc.abstractmethod
    def initial_law(self) -> Law:
        """The law of the state at the first observation.

        Returns:
            A law whose draws have shape (d,), or are one number.
        """

    @abc.abstractmethod
    def transition_law(self, x: Num[Array, " d"], step: Step) -> Law:
        """The law of the next state, given the one before.

        Args:
            x: the earlier state, of shape (d,).
            step: the step of the next state.

        Returns:
            A law whose draws have shape (d,).
        """

    @abc.abstractmethod
    def observation_law(self, x: Num[Array, " d"], step: Step) -> Law:
        """The law of an observation, given the state at the same step.

        Args:
            x: the state, of shape (d,).
            step: the step of both.

        Returns:
            A law whose draws have shape (q,).
        """

    def proposal_law(self, x: Num[Array, " d"], y: Float[Array, " q"], step: Step) -> Law | None:
        """Optional: a law that `Particle` draws from in place of the transition.

        Args:
            x: the earlier state, of shape (d,).
            y: the observation at `step`, of shape (q,).
            step: the step of the state to be drawn.

        Returns:
            A law for that state, or `None` for the bootstrap filter.
        """

    def _law_status(self, data: AbstractData) -> Status:
        """A bad status if the three laws have no densities, or do not describe the model."""
        return ok_status()

    def _continued_after(self, index: Int[Array, ""]) -> "AbstractStateSpace":
        """The model as a continued filter sees it, whose earlier part ended at step `index`."""
        return self

    def default_method(self) -> AbstractMethod:
        raise TypeError(
            f"{type(self).__name__} has no exact likelihood, so choose a `method`: "
            "Particle(key, particles), Grid(lower, upper, points) for one state, or Extended() or "
            "Unscented() for Gaussian laws."
        )

    def draw_simulation(self, key: PRNGKeyArray, design: int | AbstractData) -> Simulation:
        def draw(track: Track, key: PRNGKeyArray) -> tuple[Array, Array]:
            laws = laws_of(self, track)

            def move(x: Array, item: tuple[Step, PRNGKeyArray]) -> tuple[Array, Array]:
                x = draw_from(laws.transition_law(x, item[0]), item[1], x.dtype)
                return x, x

            def observe(x: Array, step: Step, key: PRNGKeyArray) -> Array:
                return draw_from(laws.observation_law(x, step), key, x.dtype)

            state_keys, noise_keys = jax.random.split(key, (2, len(track.y)))
            first = draw_from(self.initial_law(), state_keys[0], track.y.dtype)
            _, rest = loops.scan(move, first, (track.at(slice(1, None)).steps, state_keys[1:]))
            states = jnp.concatenate([first[None], rest])
            return states, jax.vmap(observe)(states, track.steps, noise_keys)

        return simulate_tracks(draw, self, key, design)


class AbstractStateSpaceMethod(AbstractMethod):
    """A method that needs only the three laws, and so serves every `AbstractStateSpace`."""

    model_type: ClassVar[type] = AbstractStateSpace
    model_description: ClassVar[str] = "a state-space model with three laws"

    def _filter_units(
        self,
        one_unit: Callable[..., tuple[Array, Status, Any]],
        model: AbstractStateSpace,
        data: AbstractData,
        *more: PyTree,
        origin: Origin | None = None,
    ) -> tuple[Evaluation, Any]:
        """Apply `one_unit(model, track, *more)` to each unit, and add up the log-likelihood.

        `one_unit` returns the terms of a unit's log-likelihood, its status, and any result, which
        is passed on. The log-likelihood is -inf if the three laws do not describe the model.
        """
        model = model if origin is None else model._continued_after(origin.index)
        terms, statuses, results = each_track(partial(one_unit, model), data, *more, origin=origin)
        total, status = total_of(terms, statuses, data), model._law_status(data)
        value = impossible_unless(status, total.log_likelihood)
        return Evaluation(value, first_failure(status, total.status), terms=total.terms), results


@by_tracing
def state_count(model: AbstractStateSpace) -> int:
    """The dimension of the state."""
    return draw_from(model.initial_law(), jax.random.key(0), common_dtype(model)).size
