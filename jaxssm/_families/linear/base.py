"""The class that every linear Gaussian model derives from.

From `system()` it gives a model its simulation, and the three laws of a general state-space model,
so that the approximate methods can be measured against the Kalman filter.
"""

import abc
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jaxssm._core.distributions import Gaussian, as_matrix
from jaxssm._core.law_interface import Law
from jaxssm._core.method import AbstractMethod
from jaxssm._core.model import has_own_hook
from jaxssm._core.simulation import Simulation, simulate_tracks
from jaxssm._core.state_space import AbstractStateSpace
from jaxssm._core.status import Status, first_failure, status_if
from jaxssm._core.steps import Step, Track, each_track, uneven_time_faults
from jaxssm._data.base import AbstractData
from jaxssm._data.series import Series
from jaxssm._numerics.arrays import common_dtype, namespace
from jaxssm._numerics.faults import Fault
from jaxssm._numerics.linalg import ldl, matmul, matvec

from .kalman import Kalman
from .kernels.initial import initial_belief
from .kernels.simulation import simulate_series
from .kernels.system import System, scan_in_time
from .problem import blank_unknown, build_problem
from .protocol import AbstractLinearModel, AbstractMatrices
from .statuses import SINGULAR_NOISE


class AbstractLinearGaussian(AbstractLinearModel):
    """A linear Gaussian model in your own parameters. Declare them, and write `system`.

    Examples:
        >>> class NoisyAR(ssm.AbstractLinearGaussian):
        ...     persistence: float = ssm.interval(-1, 1)
        ...     signal_var: float = ssm.nonnegative()
        ...     noise_var: float = ssm.nonnegative()
        ...
        ...     def system(self):
        ...         return ssm.LinearGaussian(
        ...             transition=self.persistence,
        ...             transition_cov=self.signal_var,
        ...             observation=1.0,
        ...             observation_cov=self.noise_var,
        ...             initial=ssm.Stationary(),
        ...         )
        >>> print(f"{ssm.log_likelihood(NoisyAR(0.5, 0.75, 1.0), [0.0]):.4f}")
        -1.2655
    """

    @abc.abstractmethod
    def system(self) -> AbstractMatrices:
        """Build the system matrices from the parameters, which may be traced.

        Returns:
            A `LinearGaussian`, whose arguments give the shapes of the matrices.
        """

    def default_method(self) -> AbstractMethod:
        return Kalman()

    def draw_simulation(self, key: PRNGKeyArray, design: int | AbstractData) -> Simulation:
        design = self._as_data(design)
        problem = build_problem(self, design)

        def draw(track: Track, key: PRNGKeyArray) -> tuple[Array, Array]:
            return simulate_series(problem.system_for(track), problem.start, key, len(track.y))

        drawn = simulate_tracks(draw, self, key, design, batched=True)
        states = blank_unknown(drawn.states, problem.data.state_inputs)
        return Simulation(states, drawn.data, first_failure(problem.status, drawn.status))

    def _extendable_design(self, design: int | AbstractData) -> AbstractData | None:
        return self._as_data(design) if has_own_hook(self, "draw_simulation") else None

    def _as_data(self, design: int | AbstractData) -> AbstractData:
        if not isinstance(design, int):
            return design
        shape = (design, self._sizes()[1])
        # Inside a program, NumPy's zeros would be a constant as long as the series.
        return Series(namespace(self).zeros(shape, common_dtype(self)))

    def _replicate_offset(self, data: AbstractData) -> Array | None:
        """How the observations move if diffuse states start at their smoothed values, not zero."""
        problem = build_problem(self, data)
        if problem.start.spread.size == 0:
            return None
        diffuse = (problem.start.spread != 0).any(axis=1)
        first = self.default_method().smooth(self, data).mean[..., 0, :]

        def step(state: Array, now: System, _: Array) -> tuple[Array, Array]:
            return matvec(now.transition, state), matvec(now.observation, state)

        def one_unit(track: Track, state: Float[Array, " d"]) -> Float[Array, "T q"]:
            return scan_in_time(step, jnp.where(diffuse, state, 0), problem.system, track.y)[1]

        return each_track(one_unit, data, first, batched=True)

    def initial_law(self) -> Gaussian:
        linear = self._matrices()
        start, _ = initial_belief(linear.initial, linear.arrays().with_outgoing_transitions())
        if start.spread.size > 0:
            raise ValueError(
                "This method cannot draw from a diffuse start. Give the model "
                "initial=Gaussian(mean, cov), or use Kalman()."
            )
        return Gaussian(start.mean, start.cov)

    def transition_law(self, x: Float[Array, " d"], step: Step) -> Gaussian:
        return self._law_of("transition", x, step)

    def observation_law(self, x: Float[Array, " d"], step: Step) -> Gaussian:
        return self._law_of("observation", x, step)

    def _law_of(self, part: str, x: Float[Array, " d"], step: Step) -> Gaussian:
        """The law of the `"transition"` or of the `"observation"` at one step."""
        now = self._matrices().arrays().at(step.index)
        effects = self._effects(jax.tree.map(lambda row: jnp.asarray(row)[None], step))
        effect = effects[part == "transition"]
        mean = matvec(getattr(now, part), x) + getattr(now, f"{part}_offset")
        return Gaussian(mean if effect is None else mean + effect[0], getattr(now, f"{part}_cov"))

    def _law_status(self, data: AbstractData, resumed: bool = False) -> Status:
        """Whether the model is valid, and its three laws have densities."""
        problem = build_problem(self, data, resumed)
        singular, system = jnp.array(False), problem.system
        for cov in (problem.start.cov, system.transition_cov, system.observation_cov):
            size = cov.shape[-1]
            matrices = as_matrix(cov, size).reshape(-1, size, size)
            singular |= jnp.any(jax.vmap(ldl)(matrices)[1] <= 0)
        return first_failure(problem.status, status_if(singular, SINGULAR_NOISE))

    def _continued_after(self, index: Int[Array, ""]) -> AbstractStateSpace:
        return self if self._matrices().sizes()[2] is None else _Continued(self, index + 1)

    def _diffuse_volume(self, data: AbstractData) -> Scalar:
        problem = build_problem(self, data)

        def step(effects: Array, now: System, y: Array) -> tuple[Array, Array]:
            seen = jnp.where(jnp.isnan(y)[:, None], 0, matmul(now.observation, effects))
            return now.move(effects), seen

        def one_unit(track: Track) -> Scalar:
            seen = scan_in_time(step, problem.start.spread, problem.system, track.y)[1]
            sizes = jnp.abs(jnp.diagonal(jnp.linalg.qr(seen.reshape(track.y.size, -1), mode="r")))
            # A direction that the data never reach is no part of the likelihood.
            reached = sizes > jnp.finfo(sizes.dtype).eps ** 0.75 * sizes.max(initial=0)
            return 2 * jnp.log(jnp.where(reached, sizes, 1)).sum()

        return each_track(one_unit, problem.data, batched=True).sum()

    def _data_faults(self, data: AbstractData) -> Iterator[Fault]:
        return uneven_time_faults(data, type(self).__name__)

    def _diagnose(self) -> None:
        self.system()


class _Continued(AbstractStateSpace):
    """The laws of a time-varying model in a continued filter.

    Its arrays cover only the later data, whose first step has the index `first`.
    """

    model: AbstractLinearGaussian
    first: Int[Array, ""]

    def _row(self, step: Step) -> Step:
        return step._replace(index=jnp.maximum(step.index - self.first, 0))

    def initial_law(self) -> Law:
        return self.model.initial_law()

    def transition_law(self, x: Float[Array, " d"], step: Step) -> Law:
        return self.model.transition_law(x, self._row(step))

    def observation_law(self, x: Float[Array, " d"], step: Step) -> Law:
        return self.model.observation_law(x, self._row(step))

    def proposal_law(self, x: Float[Array, " d"], y: Float[Array, " q"], step: Step) -> Law | None:
        return self.model.proposal_law(x, y, step)

    def _law_status(self, data: AbstractData) -> Status:
        return self.model._law_status(data, resumed=True)
