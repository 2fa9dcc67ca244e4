"""What each verb estimates from a particle filter, and how those estimates get their derivatives.

Each verb has an `Estimator`, which `Particle.run` applies to every unit. `kernels/reweighting.py`
explains the derivatives by Fisher's identity, and the term "log-ratio". `kernels/pathwise.py`
explains the pathwise ones.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Scalar

from jaxssm._core.law_interface import state_density
from jaxssm._core.steps import Track
from jaxssm._numerics.arrays import without_gradient
from jaxssm._numerics.custom_derivatives import derivative_only, plus_derivatives
from jaxssm._numerics.resampling import systematic

from .kernels.backward_simulation import Paths, lineages
from .kernels.moving_support import CheckPoints
from .kernels.particle_filter import Cloud, draw_each
from .kernels.reweighting import FilterRun


def _moments(draws: Float[Array, "T n d"], ratios: Array | None = None) -> tuple[Array, Array]:
    """The mean and covariance at each step, of draws with equal weights or these log-ratios."""
    size = draws.shape[1]
    weights = 1 / size if ratios is None else jax.nn.softmax(ratios).reshape(-1, size, 1)
    mean = jnp.sum(weights * draws, axis=1)
    errors = draws - mean[:, None]
    return mean, jnp.matmul(errors.mT, weights * errors, precision="highest")


class Sizes(NamedTuple):
    """The dimensions of a problem, from which the memory that it needs is estimated."""

    units: int
    steps: int
    series: int
    states: int
    particles: int

    @property
    def cloud(self) -> int:
        """How many numbers one step's particles take, with their weights and parents."""
        return self.particles * (self.states + 2)

    @property
    def paths(self) -> int:
        """How many numbers one unit's paths take."""
        return self.steps * self.particles * self.states

    @property
    def check_points(self) -> int:
        """How many numbers the test of the supports takes, at about 128 particles a step."""
        return self.steps * min(self.particles, 128) * (2 * self.states + 16)


class Estimator:
    """What a verb estimates from one unit's filter. This base class gives only the log-likelihood.

    Attributes:
        differentiable: whether the log-likelihood and the estimates have derivatives.
        draws_paths: whether the result holds paths of the state.
    """

    differentiable: ClassVar[bool] = True
    draws_paths: ClassVar[bool] = False

    def estimate(self, run: FilterRun) -> tuple[PyTree, Any]:
        """The estimates, which get derivatives from `reweighted`, and any draws, which get none."""
        return (), None

    def reweighted(self, run: FilterRun, draws: Any, whole: Float[Array, " n"]) -> PyTree:
        """The estimates as smooth functions of the model and the data, with the draws held fixed.

        `whole` holds the log-ratios of the `paths` up to the last step.
        """
        return ()

    def paths(self, run: FilterRun, draws: Any) -> Paths:
        """The paths that give the log-likelihood its derivatives, the same for every verb."""
        return run.paths()

    def check_points(self, run: FilterRun, draws: Any) -> CheckPoints:
        """The points at which no support may move, if a derivative is to be valid."""
        return CheckPoints.of(run.track, run.history)

    def memory(self, sizes: Sizes) -> int:
        """How many numbers `estimate` holds at once, beside one step of the filter.

        A CPU filters one unit at a time, but keeps what it draws for them all.
        """
        return 0

    def derivative_memory(self, sizes: Sizes) -> int:
        """The same for a derivative, whose backward pass keeps the paths of every unit."""
        return sizes.steps * sizes.cloud + (2 * sizes.units + 1) * sizes.paths

    def surrogate(self, run: FilterRun, draws: Any) -> tuple[Scalar, PyTree]:
        """Expressions whose derivatives are those of the log-likelihood and of the estimates."""
        observed, whole = run.path_log_ratios(self.paths(run, draws))
        return jnp.log(jnp.exp(observed).mean()), self.reweighted(run, draws, whole)

    def pathwise(self, run: FilterRun) -> tuple[PyTree, Any]:
        """`estimate` with pathwise derivatives, from a filter that has them."""
        return self.estimate(run)


class Filtered(Estimator):
    """The filtered moments, and the last cloud, whose weights carry the derivatives onward."""

    def memory(self, sizes: Sizes) -> int:
        return sizes.units * sizes.cloud

    def derivative_memory(self, sizes: Sizes) -> int:
        return 3 * sizes.units * sizes.steps * sizes.cloud

    def estimate(self, run: FilterRun) -> tuple[PyTree, Array]:
        return (run.history.mean, run.history.cov, *run.last[1:]), run.last.particles

    def reweighted(self, run: FilterRun, draws: Array, whole: Float[Array, " n"]) -> PyTree:
        ratios, clouds = run.filter_log_ratios(), run.history.clouds
        weights = clouds.weights * jnp.exp(ratios)
        return *jax.vmap(Cloud.moments)(clouds._replace(weights=weights)), ratios[-1], weights[-1]


class Smoothed(Estimator):
    """Paths from the smoothing law, and their moments."""

    draws_paths: ClassVar[bool] = True

    def memory(self, sizes: Sizes) -> int:
        return sizes.steps * sizes.cloud + (sizes.units + 2) * sizes.paths

    def derivative_memory(self, sizes: Sizes) -> int:
        return super().derivative_memory(sizes) + sizes.units * sizes.steps * sizes.cloud

    def estimate(self, run: FilterRun) -> tuple[PyTree, Paths]:
        paths = run.paths()
        return _moments(paths.states), paths

    def reweighted(self, run: FilterRun, draws: Paths, whole: Float[Array, " n"]) -> PyTree:
        return _moments(draws.states, whole)

    def pathwise(self, run: FilterRun) -> tuple[PyTree, Paths]:
        moments, paths = self.estimate(without_gradient(run))
        return plus_derivatives(
            moments, _moments(lineages(run.history), run.last.log_weights)
        ), paths

    def paths(self, run: FilterRun, draws: Paths) -> Paths:
        return draws


class Weighted(Estimator):
    """Paths from the smoothing law with their weights, for an E-step."""

    def memory(self, sizes: Sizes) -> int:
        # An E-step is made in order to differentiate Q, so it needs the memory of a derivative.
        return self.derivative_memory(sizes) + sizes.units * sizes.paths

    def estimate(self, run: FilterRun) -> tuple[PyTree, tuple[Paths, CheckPoints]]:
        even = jnp.full_like(run.last.weights, 1 / len(run.last.weights))
        return even, (run.paths(), CheckPoints.of(run.track, run.history))

    def reweighted(self, run: FilterRun, draws: tuple, whole: Float[Array, " n"]) -> PyTree:
        return jax.nn.softmax(whole)

    def paths(self, run: FilterRun, draws: tuple) -> Paths:
        return draws[0]


@dataclasses.dataclass(frozen=True)
class Sampled(Estimator):
    """A number of paths, and nothing that has a derivative."""

    count: int

    differentiable: ClassVar[bool] = False
    draws_paths: ClassVar[bool] = True

    def memory(self, sizes: Sizes) -> int:
        paths = sizes._replace(particles=self.count).paths
        return sizes.steps * sizes.cloud + 2 * sizes.units * paths

    def estimate(self, run: FilterRun) -> tuple[PyTree, Array]:
        return (), run.paths(self.count).states


@dataclasses.dataclass(frozen=True)
class Forecast(Estimator):
    """Draws of the observations at the last `steps`, and their moments.

    The draws are the indices of the resampled particles, their states, and the observations.

    Attributes:
        first: for padded data, which of those steps is the first of the user's forecast.
    """

    steps: int
    first: Any = None

    def memory(self, sizes: Sizes) -> int:
        drawn = self.steps * sizes.particles * sizes.series
        return sizes.steps * sizes.cloud + 2 * sizes.units * drawn

    def derivative_memory(self, sizes: Sizes) -> int:
        return self.memory(sizes) + 2 * sizes.units * sizes.steps * sizes.cloud

    def estimate(self, run: FilterRun) -> tuple[PyTree, tuple[Array, Array, Array]]:
        def observe(cloud: Cloud, now: Track, key: PRNGKeyArray) -> tuple[Array, Array, Array]:
            pick_key, key = jax.random.split(key)
            rows = systematic(pick_key, cloud.weights, len(cloud.weights))
            states = cloud.particles[rows]
            drawn = draw_each(lambda x: run.model.observation_law(x, now.steps), states, key)
            return rows, states, drawn

        clouds = jax.tree.map(lambda x: x[-self.steps :], run.history.clouds)
        keys = jax.random.split(run.key, self.steps)
        keys = keys if self.first is None else jnp.roll(keys, self.first, axis=0)
        draws = jax.vmap(observe)(clouds, run.track.at(slice(-self.steps, None)), keys)
        return _moments(draws[2]), draws

    def reweighted(self, run: FilterRun, draws: tuple, whole: Float[Array, " n"]) -> PyTree:
        return self._weighted(run, draws, run.filter_log_ratios())

    def pathwise(self, run: FilterRun) -> tuple[PyTree, tuple[Array, Array, Array]]:
        moments, draws = self.estimate(without_gradient(run))
        clouds, (rows, _, drawn) = run.history.clouds, draws
        states = jax.vmap(lambda x, rows: x[rows])(clouds.particles[-self.steps :], rows)
        weighted = self._weighted(run, (rows, states, drawn), derivative_only(clouds.log_weights))
        return plus_derivatives(moments, weighted), draws

    def _weighted(self, run: FilterRun, draws: tuple, filtered: Float[Array, "T n"]) -> PyTree:
        """The moments, given the log-ratios of the `filtered` particles."""

        def step_ratios(ratios: Array, draws: tuple, now: Track) -> Array:
            rows, states, drawn = draws

            def density(x: Array, y: Array) -> Scalar:
                return state_density(run.model.observation_law(x, now.steps), y)

            return ratios[rows] + derivative_only(jax.vmap(density)(states, drawn))

        future = slice(-self.steps, None)
        ratios = jax.vmap(step_ratios)(filtered[future], draws, run.track.at(future))
        return _moments(draws[2], ratios)

    def check_points(self, run: FilterRun, draws: tuple) -> CheckPoints:
        return CheckPoints.of(run.track, run.history, draws[1:])
