"""Every verb of an exact linear method, built from its filter and its smoother."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxssm._core.capabilities import (
    AbstractPadding,
    AbstractPredicting,
    AbstractProfiling,
    AbstractWithEStep,
)
from jaxssm._core.distributions import LOG_2PI, as_matrix
from jaxssm._core.evaluate import impossible_unless, nan_unless
from jaxssm._core.method import Evaluation
from jaxssm._core.states import States
from jaxssm._core.status import StatusCode, first_failure, status_if
from jaxssm._core.steps import (
    Origin,
    Track,
    at_last_step,
    check_start,
    each_track,
    is_panel,
    overall,
)
from jaxssm._data.base import AbstractData
from jaxssm._numerics.least_squares import Concentration
from jaxssm._numerics.linalg import flush, matmul, matvec, sandwich
from jaxssm._numerics.platform import check_memory
from jaxssm._parameters.layout import Layout

from .expectation import LinearExpectation, expectation_from
from .kernels.diffuse_augmented import AugmentedBelief, DiffusePosterior, diffuse_likelihood
from .kernels.diffuse_exact_initial import exact_product
from .kernels.filter import (
    Likelihood,
    Record,
)
from .kernels.initial import Belief
from .kernels.smoother import Smoothed
from .kernels.system import System, map_in_time
from .problem import Problem, blank_unknown, build_problem
from .protocol import AbstractLinearModel
from .regression_gls import gls_coefficients
from .states import FilteredStates, SmoothedStates
from .statuses import SINGULAR_SCAN

_Finish = Callable[[DiffusePosterior, Any, Array | None], tuple]
"""Makes a unit's results from its posterior of δ, its `Record` or `Smoothed`, and its state inputs.

Those come from the data and not from the `Track`, because `blank_unknown` needs their NaN.
"""


class AbstractKalman(AbstractPredicting, AbstractWithEStep, AbstractProfiling, AbstractPadding):
    """An exact method for linear models, which builds every verb from two recursions.

    Attributes:
        forward: filters one series with the diffuse values δ as given, like `run_filter`.
        forward_backward: filters and smooths it, like `run_smoother`.
    """

    model_type: ClassVar[type] = AbstractLinearModel
    model_description: ClassVar[str] = "a linear Gaussian model"
    cheap: ClassVar[bool] = True
    padded_verbs: ClassVar[tuple[str, ...]] = (
        "evaluate",
        "expect",
        "filter",
        "smooth",
        "forecast",
        "sample",
    )
    forward: ClassVar[Callable[..., Record]]
    forward_backward: ClassVar[Callable[..., tuple[Record, Smoothed]]]

    def step_seconds(self, model: AbstractLinearModel, data: AbstractData) -> float | None:
        d, q, steps = model._sizes()
        inputs = sum(data.width(role) or 0 for role in ("inputs", "state_inputs"))
        operations = 20 + q * (q + 3 * d * d) + d**3 / 4 + inputs * (d * d + inputs / 8)
        return None if steps is not None else 1e-9 * operations

    def likelihood(self, problem: Problem, track: Track, shortcuts: bool = True) -> Likelihood:
        """The likelihood of one unit. With `shortcuts` it may lack the residuals and weights."""
        system = problem.system_for(track)
        return diffuse_likelihood(lambda *x: self.forward(*x).terms, system, problem.start, track.y)

    def evaluate(self, model: AbstractLinearModel, data: AbstractData) -> Evaluation:
        problem = build_problem(model, data)

        def one_unit(track: Track) -> Evaluation:
            found = self.likelihood(problem, track)
            return _evaluation(problem, track, found, with_terms=not is_panel(data))

        return _total(problem, each_track(one_unit, data, batched=True))

    def filter(
        self, model: AbstractLinearModel, data: AbstractData, origin: Origin | None
    ) -> States:
        problem = build_problem(model, data, resumed=origin is not None)
        if origin is not None and not model._is_resumable():
            raise TypeError("Fixed effects depend on all the data, so filter the data at once.")
        return self.filtered(problem, origin)

    def smooth(self, model: AbstractLinearModel, data: AbstractData) -> SmoothedStates:
        return self.smoothed(build_problem(model, data))

    def predictions(self, model: AbstractLinearModel, data: AbstractData) -> States:
        return self._predictions(build_problem(model, data), 0)

    def forecast(self, model: AbstractLinearModel, data: AbstractData, steps: int) -> States:
        return self._predictions(build_problem(model, data), steps)

    def _predictions(self, problem: Problem, ahead: int) -> States:
        """The one-step predictions of `y` at the last `ahead` steps, or if that is zero at all.

        The last steps of a forecast are gaps, so one estimate of δ from all the data serves them.
        Any gaps at the end get that estimate, so that they are a forecast in either case.
        """

        def predict(now: System, item: tuple[Belief, Array]) -> tuple[Belief, Array]:
            (mean, cov, effect), spread = item
            mean = matvec(now.observation, mean) + now.observation_offset
            cov = sandwich(now.observation, cov) + as_matrix(now.observation_cov, len(mean))
            given = Belief(mean, cov, matmul(now.observation, effect))
            return given, exact_product(now.observation, spread)

        def finish(posterior: DiffusePosterior, record: Record, state_inputs: Any) -> tuple:
            estimate, spread = posterior.given_all() if ahead else posterior.for_predictions()
            given, spread = map_in_time(predict, posterior.system, (record.predicted, spread))
            mean, cov = posterior.marginal(given, estimate, spread).moments()
            # Where the filter found every observation certain, a variance is only rounding error.
            seen = ~jnp.isnan(posterior.y)
            certain = seen & (record.terms.weights == 0).all(axis=1, keepdims=True)
            cov = flush(cov, certain[:, :, None] & jnp.isfinite(cov))
            return blank_unknown(mean, state_inputs)[-ahead:], cov[-ahead:]

        total, (mean, cov) = self._run(problem, finish)
        return States(mean, cov, total.log_likelihood, total.status)

    def sample(
        self, model: AbstractLinearModel, data: AbstractData, key: PRNGKeyArray, draws: int
    ) -> tuple[Array, Evaluation]:
        """The simulation smoother of Durbin and Koopman (2002).

        The error of the smoothed mean has a law that does not depend on the observed values. So a
        draw is the smoothed mean of the data, plus the smoothing error in a simulated data set.
        """

        def error(key: PRNGKeyArray) -> Array:
            draw = model.draw_simulation(key, data)
            return draw.states - self.smooth(model, draw.data).mean

        states = self.smooth(model, data)
        size = 4 * draws * states.mean.size
        check_memory(size, states.mean, f"{draws:,} paths", "Ask for fewer.")
        paths = states.mean[None] + jax.vmap(error)(jax.random.split(key, draws))
        # A state that the data leave diffuse has no law to draw from.
        paths = jnp.where(jnp.isfinite(states.std)[None], paths, jnp.nan)
        return paths, Evaluation(states.log_likelihood, states.status)

    def expect(self, model: AbstractLinearModel, data: AbstractData) -> LinearExpectation:
        return expectation_from(self.smooth(model, data), build_problem(model, data))

    def concentrated(self, model: AbstractLinearModel) -> tuple[str, ...]:
        return model._coefficient_fields()

    def concentrate(
        self, model: AbstractLinearModel, data: AbstractData, layout: Layout
    ) -> Concentration:
        return gls_coefficients(build_problem(model, data), layout, self.likelihood)

    def filtered(self, problem: Problem, origin: Origin | None = None) -> FilteredStates:
        """The filtered states of every unit."""

        def finish(posterior: DiffusePosterior, record: Record, state_inputs: Any) -> tuple:
            before, after = posterior.given_past()
            moments = ()
            for given, estimates in ((record.filtered, after), (record.predicted, before)):
                mean, cov = posterior.marginal(given, *estimates).moments()
                moments += (blank_unknown(mean, state_inputs), cov)
            given = record.filtered._replace(mean=blank_unknown(record.filtered.mean, state_inputs))
            last = at_last_step((given, after[1]), problem.data, 0)
            return *moments, posterior.continuation(*last)

        total, (mean, cov, *before, last) = self._run(problem, finish, origin)
        return FilteredStates(mean, cov, total.log_likelihood, total.status, *before, _origin=last)

    def smoothed(self, problem: Problem) -> SmoothedStates:
        """The smoothed states of every unit."""

        def finish(posterior: DiffusePosterior, given: Smoothed, state_inputs: Any) -> tuple:
            law = posterior.marginal(given.belief, *posterior.given_all())
            mean, cov = law.moments()
            doubt = status_if(given.imprecise, StatusCode.LOST_PRECISION)
            return blank_unknown(mean, state_inputs), cov, law.lag_cov(given.lag_cov[:-1]), doubt

        total, (mean, cov, lag_cov, doubts) = self._run(problem, finish, smooth=True)
        status = first_failure(total.status, problem.status, overall(doubts, problem.data))
        components = OrderedDict()
        for name, states in problem.model._component_states().items():
            rows = np.array(states)
            variance = cov[..., rows[:, None], rows].sum(axis=(-2, -1), keepdims=True)
            summed = mean[..., rows].sum(axis=-1, keepdims=True)
            components[name] = States(summed, variance, total.log_likelihood, status)
        return SmoothedStates(mean, cov, total.log_likelihood, status, lag_cov, components)

    def _run(
        self, problem: Problem, finish: _Finish, origin: Origin | None = None, smooth: bool = False
    ) -> tuple[Evaluation, Any]:
        """Filter or smooth every unit, and return the likelihood and the results of `finish`."""
        data, y, states = problem.data, problem.data.y, len(problem.start.mean)
        request = f"The law of {states} states at {y[..., 0].size:,} steps"
        check_memory(3 * y[..., 0].size * states**2, y, request, "Filter in parts, with `start=`.")

        def one_unit(track: Track, state_inputs: Array | None) -> tuple[Evaluation, Any]:
            system = problem.system_for(track)
            start = AugmentedBelief.of(track.start or problem.start)
            check_start(start.given, problem.start)
            start = start.with_added_variance(system)
            if smooth:
                record, result = self.forward_backward(system, start.given, track.y)
            else:
                record = result = self.forward(system, start.given, track.y)
            posterior = DiffusePosterior(system, start, track.y, record.terms)
            evaluation = _evaluation(problem, track, posterior.likelihood(), with_terms=False)
            return evaluation, finish(posterior, result, state_inputs)

        units, results = each_track(one_unit, data, data.state_inputs, origin=origin, batched=True)
        total = _total(problem, units)
        refused = status_if(total.status == SINGULAR_SCAN, SINGULAR_SCAN)
        return total, nan_unless(first_failure(problem.status, refused), results)


def _evaluation(problem: Problem, track: Track, found: Likelihood, with_terms: bool) -> Evaluation:
    """One unit's likelihood, under the model's convention for its diffuse states."""
    count = found.resolved if problem.model._conditions_on_start() else jnp.int32(0)
    correction = problem.model._profile_correction(track.y)
    correction += count.astype(track.y.dtype) * LOG_2PI / 2
    terms = found.by_step().at[0].add(correction) if with_terms else None
    return Evaluation(found.value + correction, found.status, found.resolved - count, terms, count)


def _total(problem: Problem, units: Evaluation) -> Evaluation:
    """The likelihood of the data from those of the units."""
    return Evaluation(
        impossible_unless(problem.status, units.log_likelihood.sum()),
        first_failure(problem.status, overall(units.status, problem.data)),
        jnp.sum(units.implicit_parameters, dtype=jnp.int32),
        units.log_likelihood if is_panel(problem.data) else units.terms,
        jnp.sum(units.conditioned, dtype=jnp.int32),
    )
