"""`Grid`, the point-mass filter and smoother, which integrates one state by the midpoint rule."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from jaxssm._core.capabilities import AbstractExpectation, AbstractPadding, AbstractWithEStep
from jaxssm._core.distributions import Gaussian
from jaxssm._core.law_interface import draw_from
from jaxssm._core.method import Evaluation
from jaxssm._core.mixture_forecast import FiniteMixtureForecast
from jaxssm._core.state_space import AbstractStateSpace, AbstractStateSpaceMethod
from jaxssm._core.states import GridStates, States
from jaxssm._core.steps import Origin, Step, Track, at_last_step, each_track, time_series, unit_keys
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values, as_float_array
from jaxssm._numerics.arrays import is_traced
from jaxssm._numerics.faults import check_count
from jaxssm._numerics.forward_backward import Forward, sample_backward
from jaxssm._numerics.platform import check_memory

from .kernels.grid_filter import GridChain, checked_terms


class GridForecast(States):
    """A forecast that is a mixture of normal laws, one for each node of a grid.

    Attributes:
        probabilities: the probability of each node.
        means: the mean of the observations, given that the state is at each node.
        stds: their standard deviations, likewise.
    """

    probabilities: Float[Array, "*units T n 1"]
    means: Float[Array, "*units T n q"]
    stds: Float[Array, "*units T n q"]

    _by_column = ("mean", "means", "stds")

    def _quantile(self, probability: float) -> Float[Array, "*units T q"]:
        summary = (self.mean, self.cov, self.log_likelihood, self.status)
        components = (self.probabilities[..., 0], self.means, self.stds)
        return FiniteMixtureForecast(*summary, *components)._quantile(probability)


class Grid(AbstractStateSpaceMethod, AbstractWithEStep, AbstractPadding):
    """A deterministic, differentiable filter and smoother for a model with one state.

    This is the point-mass filter. It confines the state to the midpoints of equal cells, which
    makes the model a hidden Markov chain. The status says when probability reaches an edge or the
    cells are too wide. If they are far too wide the log-likelihood is -inf, so that an optimiser
    cannot profit from the error.

    Args:
        lower: the lower end of the first cell.
        upper: the upper end of the last cell.
        points: the number of cells, at least four.

    References:
        Kitagawa (1987), "Non-Gaussian state-space modeling of nonstationary time series".

    Examples:
        >>> states = ssm.smooth(ssm.TanhModel(), [0.5, 0.2], method=ssm.Grid(-6.0, 6.0, 200))
        >>> states.density.shape
        (2, 200)
    """

    lower: Scalar
    upper: Scalar
    points: int = eqx.field(static=True)

    # Probability leaves the grid in a gap, so one at the end would change the smoothed laws.
    padded_verbs: ClassVar[tuple[str, ...]] = ("evaluate", "filter", "forecast")

    def __init__(self, lower: Values, upper: Values, points: int = 200) -> None:
        self.lower, self.upper = as_float_array(lower, "lower"), as_float_array(upper, "upper")
        self.points = check_count("points", points, 4)
        ends = (self.lower, self.upper)
        scalars = not any(end.ndim for end in ends)
        if not (scalars and (is_traced(ends) or -np.inf < lower < upper < np.inf)):
            raise ValueError(f"Grid needs finite numbers with lower < upper, not {lower}, {upper}.")

    def evaluate(self, model: AbstractStateSpace, data: AbstractData) -> Evaluation:
        return self._run(model, data, lambda chain, found: None)[0]

    def filter(
        self, model: AbstractStateSpace, data: AbstractData, origin: Origin | None
    ) -> States:
        total, filtered = self._run(model, data, lambda _, x: x.filtered.shares(), origin=origin)
        return GridStates.of(
            self._nodes(), filtered, total, _origin=at_last_step(filtered, data, -2)
        )

    def smooth(self, model: AbstractStateSpace, data: AbstractData) -> GridStates:
        total, (_, smoothed, _) = self._run(model, data, None)
        return GridStates.of(self._nodes(), smoothed, total)

    def sample(
        self, model: AbstractStateSpace, data: AbstractData, key: PRNGKeyArray, draws: int
    ) -> tuple[Array, Evaluation]:
        def draw(chain: GridChain, found: Forward, key: PRNGKeyArray) -> Array:
            def log_arrival(step: Step, nodes: Array) -> Array:
                return chain.log_transition(step).T[nodes]

            steps = chain.track.steps
            return chain.nodes[sample_backward(found.filtered, log_arrival, steps, key, draws)]

        total, paths = self._run(model, data, draw, unit_keys(key, data))
        return jnp.moveaxis(paths, -1, 0)[..., None], total

    def forecast(self, model: AbstractStateSpace, data: AbstractData, steps: int) -> GridForecast:
        def moments(chain: GridChain, found: Forward) -> tuple[Array, Array, Array]:
            def at(x: Array, step: Step) -> tuple[Array, Array]:
                law = chain.model.observation_law(x[None], step)
                if not isinstance(law, Gaussian):
                    raise TypeError("Grid forecasts only Gaussian observations. Use Particle.")
                return law.moments(chain.track.y.shape[1])

            future = chain.track.at(slice(-steps, None)).steps
            at_all = jax.vmap(jax.vmap(at, (0, None)), (None, 0))
            return found.filtered.shares()[-steps:], *at_all(chain.nodes, future)

        total, components = self._run(model, data, moments)
        found = FiniteMixtureForecast.of(*components, total)
        mixture = (found.weights[..., None], found.means, found.stds)
        return GridForecast(found.mean, found.cov, *total[:2], *mixture)

    def expect(self, model: AbstractStateSpace, data: AbstractData) -> AbstractExpectation:
        total, marginals = self._run(model, data, None)
        return _GridExpectation(total.log_likelihood, total.status, self, model, data, marginals)

    def step_seconds(self, model: AbstractStateSpace, data: AbstractData) -> float:
        return 1e-9 * self.points**2

    def title(self) -> str:
        return f"Grid({self.points})"

    def _nodes(self) -> Float[Array, " n"]:
        shares = (jnp.arange(self.points, dtype=self.lower.dtype) + 0.5) / self.points
        return self.lower + (self.upper - self.lower) * shares

    def _chain(self, model: AbstractStateSpace, track: Track, data: AbstractData) -> GridChain:
        return GridChain(model, track, self._nodes(), time_series(data).times is None)

    def _run(
        self,
        model: AbstractStateSpace,
        data: AbstractData,
        finish: Callable | None,
        *more: Array,
        origin: Origin | None = None,
    ) -> tuple[Evaluation, Any]:
        """Filter each unit, and return the log-likelihood and `finish(chain, forward, *more)`.

        Without a `finish` it smooths too, and returns the marginals.
        """
        y = time_series(data).y
        first = jax.eval_shape(lambda: draw_from(model.initial_law(), jax.random.key(0), y.dtype))
        if first.size != 1:
            raise ValueError(f"Grid needs one state, but the model has {first.size}. Use Particle.")
        numbers = self.points * (4 * self.points + 8 * y.shape[-2])
        check_memory(numbers, y, f"A grid of {self.points:,} points", "Use fewer.")

        def one_unit(model: AbstractStateSpace, track: Track, *more: Array) -> tuple:
            chain = self._chain(model, track, data)
            if finish is None:
                found, result = chain.marginals()
            else:
                found = chain.forward(chain.log_emissions())
                result = finish(chain, found, *more)
            return *checked_terms(chain, found), result

        return self._filter_units(one_unit, model, data, *more, origin=origin)


class _GridExpectation(AbstractExpectation):
    """The E-step: the `marginals` of a chain, from which the laws of consecutive states follow."""

    grid: Grid
    model: AbstractStateSpace
    data: AbstractData
    marginals: tuple[Array, Array, Array]

    def q(self, model: AbstractStateSpace) -> Scalar:
        def expected(weights: Array, log_values: Array) -> Scalar:
            return jnp.sum(weights * jnp.where(weights > 0, log_values, 0))

        def one_unit(track: Track, marginals: tuple[Array, Array, Array]) -> Scalar:
            old, new = (self.grid._chain(m, track, self.data) for m in (self.model, model))
            (filtered, smoothed, ratios), steps = marginals, track.at(slice(1, None)).steps

            def transition_terms(item: tuple[Array, Array, Step]) -> Scalar:
                before, ratios, step = item
                pairs = jnp.matmul(before.T, ratios, precision="highest")
                return expected(pairs * jnp.exp(old.log_transition(step)), new.log_transition(step))

            if old.is_homogeneous():
                total = transition_terms((filtered[:-1], ratios, track.at(0).steps))
            else:
                items = (filtered[:-1, None], ratios[:, None], steps)
                total = lax.map(jax.checkpoint(transition_terms), items).sum()
            total += expected(smoothed[0], new.log_masses(model.initial_law()))
            return total + expected(smoothed, new.log_emissions())

        return each_track(one_unit, self.data, self.marginals).sum()
