"""Maximum likelihood filtering and smoothing: the modes of the states, from a particle filter.

Equation numbers are those of Surya (2023), "Maximum likelihood smoothing estimation in state-space
models".
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxssm._compilation.program import program
from jaxssm._core.arguments import prepare
from jaxssm._core.distributions import Gaussian
from jaxssm._core.evaluate import argument_status, in_one_dtype, report
from jaxssm._core.law_interface import Laws, state_density
from jaxssm._core.state_space import AbstractStateSpace
from jaxssm._core.states import normal_quantile
from jaxssm._core.status import Status, first_failure, gravest_position
from jaxssm._core.steps import Step, each_track, is_panel
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values
from jaxssm._data.labels import AbstractLabelled, attach
from jaxssm._data.to_frame import moments_frame
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import describe, is_traced, prepend, select
from jaxssm._numerics.custom_derivatives import with_refused_derivative
from jaxssm._numerics.faults import check_choice, check_count
from jaxssm._numerics.linalg import diagonal, matmul, sandwich, sqrt_or_zero
from jaxssm._numerics.resampling import systematic

from .kernels.densities import LogDensities
from .kernels.mode_finding import ITERATIONS, Target, absolute_inverse, find_mode
from .kernels.reweighting import FilterRun
from .particle import Particle
from .particle_estimators import Estimator, Sizes
from .statuses import FEW_PARTICLES, NO_MODE

_CANDIDATES = 50
_NO_DERIVATIVE = (
    "`ml_filter` and `ml_smooth` have no derivative: their modes jump as particles are resampled. "
    "Use the `mean` and `cov` of `filter` or `smooth`, or hold the model and the data constant "
    "with jax.lax.stop_gradient."
)


class StateEstimates(AbstractLabelled):
    """The most likely states. For a panel, arrays have a leading unit axis.

    `cov` is the curvature at one mode. Where the law has several, its intervals are too short.

    Attributes:
        estimate: shape (T, d), averaged over the repeats.
        cov: shape (T, d, d), by the recursion (32).
        monte_carlo_std: the spread of one repeat's estimate; NaN if there is only one.
        observed_information: about each state, J^ξ of (31), averaged over the repeats.
        complete_information: J^z, which treats the state before as known, likewise.
        cross_information: minus the mixed derivative in x[k] and x[k + 1]; zero for a filter.
        iterations: the most that any repeat took at each step.
        status: one for each step.
    """

    estimate: Float[Array, "*units T d"]
    cov: Float[Array, "*units T d d"]
    monte_carlo_std: Float[Array, "*units T d"]
    observed_information: Float[Array, "*units T d d"]
    complete_information: Float[Array, "*units T d d"]
    cross_information: Float[Array, "*units T d d"]
    iterations: Int[Array, "*units T"]
    status: Status

    @property
    def std(self) -> Float[Array, "*units T d"]:
        """The standard error of each estimate."""
        return sqrt_or_zero(diagonal(self.cov))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """A normal interval for each state: the estimate minus and plus a quantile times `std`.

        Args:
            level: the nominal coverage, between 0 and 1.

        Returns:
            The lower and the upper ends, each of shape (T, d).
        """
        margin = normal_quantile(level) * self.std
        return self.estimate - margin, self.estimate + margin

    def to_frame(self, level: float = 0.95) -> Any:
        """The estimates as a table.

        Args:
            level: the nominal coverage of the interval.

        Returns:
            A pandas table of `estimate`, `std`, `lower` and `upper`, on the index of the data.
        """
        lower, upper = self.interval(level)
        columns = {"estimate": self.estimate, "std": self.std, "lower": lower, "upper": upper}
        return moments_frame(columns, self.labels)

    def __repr__(self) -> str:
        return f"StateEstimates(estimate={describe(self.estimate)}, status={self.status!r})"


def ml_filter(
    model: AbstractStateSpace,
    data: AbstractData | Values,
    *,
    method: Particle,
    iteration: str = "newton",
    repeats: int = 1,
    max_steps: int = 1000,
) -> StateEstimates:
    """The maximum likelihood filter: the mode of each state's law, given the data so far.

    Args:
        model: any model with the three laws of `AbstractStateSpace`.
        data: a `Series`, a `Panel`, or an array that stands for a `Series`.
        method: the `Particle` filter that supplies each step's prediction and starting point.
        iteration: `"newton"`, `"em_gradient"`, `"bhhh"` or `"em"`, as in `ml_smooth`.
        repeats: how many independent filters to average.
        max_steps: the most iterations for one state.

    Returns:
        `StateEstimates`, with `estimate` of shape (T, d), `cov` of shape (T, d, d), and a `status`
            for each step.

    References:
        Surya (2023), "Maximum likelihood smoothing estimation in state-space models".

    Examples:
        >>> method = ssm.Particle(jax.random.key(0), 500)
        >>> def modes(y):
        ...     return ssm.ml_filter(ssm.TanhModel(), y, method=method).estimate
        >>> jax.eval_shape(modes, jax.numpy.ones(3)).shape
        (3, 1)
    """
    return _estimate(model, data, method, _ModeSearch(False, iteration, repeats, max_steps))


def ml_smooth(
    model: AbstractStateSpace,
    data: AbstractData | Values,
    *,
    method: Particle,
    iteration: str = "newton",
    repeats: int = 1,
    max_steps: int = 1000,
) -> StateEstimates:
    """The maximum likelihood smoother (17): the modes of the states, from the last to the first.

    Each state is the most likely one given the data and the estimate of the next state. For a
    linear Gaussian model that is the RTS smoother. Otherwise it follows one mode and is biased:
    the mean from `smooth` has the smaller squared error, and its intervals cover as they should.

    Args:
        model: any model with the three laws of `AbstractStateSpace`.
        data: a `Series`, a `Panel`, or an array that stands for a `Series`.
        method: the `Particle` filter that supplies each step's prediction and starting point.
        iteration: `"newton"` (21), the fastest; `"em_gradient"` (24); `"bhhh"` (25); or `"em"`
            (Theorem 3). Each starts from the best of 50 particles, and halves a step that fails.
        repeats: how many independent filters to average (section 3.4).
        max_steps: the most iterations for one state.

    Returns:
        `StateEstimates`, with `estimate` of shape (T, d), `cov` of shape (T, d, d), and a `status`
            for each step.

    References:
        Surya (2023), "Maximum likelihood smoothing estimation in state-space models".

    Examples:
        >>> method = ssm.Particle(jax.random.key(0), 500)
        >>> bool(ssm.ml_smooth(ssm.TanhModel(), [0.5, 0.2, 1.0], method=method).status.ok.all())
        True
    """
    return _estimate(model, data, method, _ModeSearch(True, iteration, repeats, max_steps))


class _Modes(NamedTuple):
    """The mode `x` at each step, the three informations there, and how its iteration ended."""

    x: Float[Array, "*T d"]
    observed: Float[Array, "*T d d"]
    complete: Float[Array, "*T d d"]
    cross: Float[Array, "*T d d"]
    steps: Int[Array, "*T"]
    found: Bool[Array, "*T"]


@dataclasses.dataclass(frozen=True)
class _ModeSearch(Estimator):
    """The options of `ml_filter` and `ml_smooth`, and their search on one run of the filter."""

    smooths: bool
    iteration: str
    repeats: int
    max_steps: int

    differentiable: ClassVar[bool] = False

    def memory(self, sizes: Sizes) -> int:
        curvatures = sizes.particles * sizes.states**2
        return sizes.steps * sizes.cloud + _CANDIDATES * sizes.particles + curvatures

    def estimate(self, run: FilterRun) -> tuple[tuple, _Modes]:
        """The modes, from the last step to the first, since each may depend on the next one."""
        model, track, clouds = run.model, run.track, run.history.clouds
        densities, last = LogDensities(model, track), len(track.y) - 1

        def solve(k: Any, following: Array, first: bool) -> _Modes:
            now, ahead = track.at(k), track.at(jnp.minimum(k + 1, last)).steps
            linked = self.smooths & (k < last)

            def onward(x: Array, following: Array) -> Scalar:
                return jnp.where(linked, densities.transition(x, following, ahead), 0)

            def local(x: Array) -> Scalar:
                return densities.observation(x, now) + onward(x, following)

            if first:
                # The initial law takes the place of the mixture over the particles.
                prior, log_one = model.initial_law(), jnp.zeros(1, track.y.dtype)
                target = Target(local, lambda x: state_density(prior, x)[None], log_one)
            else:
                transitions = _transitions_from(model, clouds.particles[k - 1], now.steps)
                target = Target(local, transitions, clouds.log_weights[k - 1])
            chosen = systematic(jax.random.fold_in(run.key, k), clouds.weights[k], _CANDIDATES)
            start = target.best_of(clouds.particles[k][chosen])
            point, steps, found = find_mode(target, start, self.iteration, self.max_steps)
            cross = -jax.jacfwd(jax.grad(onward), 1)(point.x, following)
            return _Modes(point.x, point.observed, point.complete, cross, steps, found)

        def step(following: Array, k: Array) -> tuple[Array, _Modes]:
            modes = solve(k, following, False)
            return jnp.where(jnp.isfinite(modes.x), modes.x, following), modes

        indices = jnp.arange(1, last + 1, dtype=jnp.int32)
        second, later = loops.scan(step, clouds.particles[-1, 0], indices, reverse=True)
        return (), prepend(solve(0, second, True), later)


def _transitions_from(model: Laws, parents: Array, step: Step) -> Callable:
    """The function of a state that gives its log-density from each of `parents`."""
    example = model.transition_law(parents[0], step)
    if isinstance(example, Gaussian) and example.cov.ndim < 2:
        # Laws with a diagonal covariance are built once for all the iterations. A full matrix is
        # faster when all the parents share it.
        laws = jax.vmap(lambda parent: model.transition_law(parent, step))(parents)
        return lambda x: jax.vmap(state_density, (0, None))(laws, x)
    return lambda x: jax.vmap(lambda p: state_density(model.transition_law(p, step), x))(parents)


def _estimate(
    model: AbstractStateSpace, data: Values, method: Particle, search: _ModeSearch
) -> StateEstimates:
    """Check the arguments, compute the modes, and report the gravest status."""
    if not isinstance(method, Particle):
        raise TypeError(f"`method` must be Particle(key, particles), but is {method!r}.")
    check_choice("iteration", search.iteration, ITERATIONS)
    counts = {name: check_count(name, getattr(search, name)) for name in ("repeats", "max_steps")}
    model, data, _ = prepare(model, data, method)
    result = _compute(model, data, method, dataclasses.replace(search, **counts))
    if is_traced(result):
        return result
    if np.any(np.asarray(result.status.code)):
        worst = gravest_position(result.status)
        report(jax.tree.map(lambda x: x.ravel()[worst], result.status), model, data.labels)
    return attach(result, data.labels)


@program("a search for modes")
def _compute(
    model: AbstractStateSpace, data: AbstractData, method: Particle, search: _ModeSearch
) -> StateEstimates:
    """The modes, averaged over the repeats, with their covariances and a status for each step."""
    model, data, particle = in_one_dtype(model, data, method)
    assert isinstance(particle, Particle)

    @jax.jit
    def one_repeat(index: Array) -> tuple[Status, _Modes, Scalar]:
        total, found = particle.reseeded(index).run(model, data, search)
        return total.status, found.draws, found.dependence

    def accumulate(carry: tuple[Status, _Modes, Array], index: Array) -> tuple[tuple, Scalar]:
        (status, so_far, squares), (latest, new, dependence) = carry, one_repeat(index)
        # Welford's updates of the mean and of the sum of squares need no memory for the repeats.
        count = (index + 1).astype(squares.dtype)
        means = jax.tree.map(lambda old, x: old + (x - old) / count, so_far[:4], new[:4])
        steps, found = jnp.maximum(so_far.steps, new.steps), so_far.found & new.found
        merged = _Modes._make((*means, steps, found))
        squares += (new.x - so_far.x) * (new.x - merged.x)
        return (first_failure(status, latest), merged, squares), dependence

    indices = jnp.arange(search.repeats, dtype=jnp.int32)
    fine, zeros, _ = jax.tree.map(jnp.zeros_like, jax.eval_shape(one_repeat, indices[0]))
    start = (fine, zeros._replace(found=~zeros.found), zeros.x)
    (filtering, modes, squares), dependences = loops.scan(accumulate, start, indices)
    cov = each_track(lambda _, unit: _covariances(unit), data, modes, batched=True)

    shape = modes.found.shape
    step = jnp.broadcast_to(jnp.arange(shape[-1], dtype=jnp.int32), shape)
    unit = jnp.indices(shape, jnp.int32)[0] if is_panel(data) else -jnp.ones_like(step)
    by_step = Status(jnp.where(modes.found, 0, jnp.int32(NO_MODE)), step, unit)
    general = first_failure(argument_status(model, data), filtering)
    # Doubt about one step of the filter concerns that step; any other fault concerns them all.
    elsewhere = (general == FEW_PARTICLES) & ((step != general.step) | (unit != general.unit))
    status = select(general.ok | elsewhere, by_step, general)
    valid = general.ok | (general == FEW_PARTICLES)
    spread = jnp.sqrt(squares / (search.repeats - 1))
    arrays = [jnp.where(valid, x, jnp.nan) for x in (modes.x, cov, spread, *modes[1:4])]
    arrays = with_refused_derivative(arrays, dependences[0], _NO_DERIVATIVE)
    return StateEstimates(*arrays, modes.steps, status)  # pyright: ignore[reportCallIssue]


def _covariances(modes: _Modes) -> Float[Array, "T d d"]:
    """The recursion (32). Absolute eigenvalues keep it positive where an iteration has failed."""

    def step(later: Array, now: _Modes) -> tuple[Array, Array]:
        inverse, _ = absolute_inverse(now.observed)
        cov = inverse + sandwich(matmul(inverse, now.cross), later)
        return cov, cov

    return loops.scan(step, jnp.zeros_like(modes.observed[0]), modes, reverse=True)[1]
