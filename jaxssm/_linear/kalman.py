"""The default method for linear Gaussian models."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.calling import impossible_unless, nan_unless
from .._core.data import AbstractData
from .._core.interfaces import AbstractMethod, AbstractModel, Concentration, Evaluation
from .._core.laws import as_matrix
from .._core.linalg import matmul, matvec, sandwich, symmetrize
from .._core.parameters import Layout
from .._core.platform import check_memory
from .._core.results import States
from .._core.status import Status, StatusCode, first_failure, status_if
from .._core.timeline import Origin, check_start
from .belief import Belief
from .diffuse import exact_product, with_infinities
from .expectation import LinearExpectation, expectation_from
from .filtering import Record, run_filter
from .least_squares import least_squares
from .regression import COEFFICIENTS, Regression
from .smoothing import run_smoother
from .states import FilteredStates, SmoothedStates
from .system import System, scan_in_time
from .units import Problem, Unit, blank_unknown, pose


class Kalman(AbstractMethod):
    """The exact Kalman filter and smoother.

    In `fit` it concentrates regression coefficients out: it filters the columns of the inputs
    beside `y`, and solves for the coefficients by QR.

    >>> states = ssm.smooth(ssm.LocalLevel(), [1.0, 2.0, 3.0], method=ssm.Kalman())
    >>> states.lag_cov.shape
    (2, 1, 1)
    """

    def evaluate(self, model: AbstractModel, data: AbstractData) -> Evaluation:
        problem = pose(model, data)
        return _run(problem, problem.system_for, lambda _, __, record: ((), record.status()))[0]

    def filter(
        self, model: AbstractModel, data: AbstractData, origin: Origin | None
    ) -> FilteredStates:
        problem = pose(model, data, resumed=origin is not None)
        return filter_problem(problem._replace(resumed=origin and origin.state), problem.system_for)

    def forecast(self, model: AbstractModel, data: AbstractData, steps: int) -> States:
        problem = pose(model, data)

        def finish(unit: Unit, system: System, record: Record) -> tuple[tuple, Status]:
            def observe(_: None, now: System, belief: Belief) -> tuple[None, tuple[Array, ...]]:
                mean = matvec(now.observation, belief.mean) + now.observation_offset
                cov = sandwich(now.observation, belief.cov) + as_matrix(
                    now.observation_cov, len(mean)
                )
                return None, (mean, symmetrize(cov), exact_product(now.observation, belief.spread))

            future = system._replace(**{name: x[-steps:] for name, x in system.varying().items()})
            beliefs = jax.tree.map(lambda x: x[-steps:], record.predicted)
            _, (mean, cov, spread) = scan_in_time(observe, None, future, beliefs)
            unknown = blank_unknown(jnp.zeros_like(unit.y), unit)[-steps:]
            return (mean + unknown, with_infinities(cov, spread, spread)), record.status()

        total, (mean, cov) = _run(problem, problem.system_for, finish)
        return States(mean, cov, total.log_likelihood, total.status)

    def sample(
        self, model: AbstractModel, data: AbstractData, key: PRNGKeyArray, draws: int
    ) -> tuple[Array, Evaluation]:
        """Durbin and Koopman's simulation smoother: a draw from the model lends its error."""

        def error(key: PRNGKeyArray) -> Array:
            draw = model.draw(key, data)
            return draw.states - self.smooth(model, draw.data).mean

        states = self.smooth(model, data)
        check_memory(
            4 * draws * states.mean.size, states.mean, f"{draws:,} paths", "Ask for fewer."
        )
        paths = states.mean[None] + jax.vmap(error)(jax.random.split(key, draws))
        # A state that the data leave diffuse has no law to draw from.
        return jnp.where(jnp.isfinite(states.std)[None], paths, jnp.nan), Evaluation(
            states.log_likelihood, states.status
        )

    def smooth(self, model: AbstractModel, data: AbstractData) -> SmoothedStates:
        problem = pose(model, data)
        return smooth_problem(problem, problem.system_for)

    def expect(self, model: AbstractModel, data: AbstractData) -> LinearExpectation:
        return expectation_from(self.smooth(model, data), pose(model, data))

    def concentrated(self, model: AbstractModel) -> tuple[str, ...]:
        return COEFFICIENTS if isinstance(model, Regression) else ()

    def concentrate(
        self, model: AbstractModel, data: AbstractData, layout: Layout
    ) -> Concentration:
        problem = pose(model, data)

        def one_unit(unit: Unit) -> tuple[Array, Array, Array]:
            def residuals(coefficients: Array) -> tuple[tuple[Array, tuple], Record]:
                trial = problem._replace(model=layout.assign(problem.model, coefficients))
                _, record = run_filter(trial.system_for(unit), problem.start, unit.y)
                effects = trial.model.effects(unit.inputs, unit.state_inputs)
                return (record.residuals(), effects), record

            # Innovations are affine in the coefficients, and their variances are free of them.
            # So forward-mode autodiff is the filter run on each column, with the gains shared.
            zero = jnp.zeros(layout.size, unit.y.dtype)
            (columns, raw), record = jax.jacfwd(residuals, has_aux=True)(zero)
            gross = _gross_effects(problem.system, *raw) * record.weights()[..., None]
            return -columns, record.residuals(), gross

        columns, target, gross = problem.each_unit(one_unit)
        columns, gross = columns.reshape(-1, layout.size), gross.reshape(-1, layout.size)
        values, absorbed = least_squares(columns, target.ravel(), gross)
        return Concentration(values, absorbed, matmul(columns.T, columns))


def _gross_effects(
    system: System, on_y: Float[Array, "T q k"] | None, on_state: Float[Array, "T d k"] | None
) -> Float[Array, "T q k"]:
    """How far each coefficient moves each observation, before the filter explains any of it."""
    parts = [] if on_y is None else [jnp.abs(on_y)]
    if on_state is not None:
        loadings = jnp.abs(system.observation)
        parts.append(jnp.einsum("...qd,...dk->...qk", loadings, jnp.abs(on_state)))
    return sum(parts[1:], parts[0])


def _run(
    problem: Problem,
    system_for: Callable[[Unit], System],
    finish: Callable[[Unit, System, Record], tuple[tuple, Status]],
) -> tuple[Evaluation, tuple]:
    """Filter every unit, and let `finish` make arrays and a status of each record."""

    def one_unit(unit: Unit) -> tuple[Evaluation, tuple]:
        system = system_for(unit)
        if unit.start is not None:
            check_start(unit.start, problem.start)
        _, record = run_filter(system, problem.start if unit.start is None else unit.start, unit.y)
        arrays, status = finish(unit, system, record)
        correction = problem.model.profile_correction(unit.y)
        terms = record.step_log_likelihood.at[0].add(correction)
        total = record.log_likelihood() + correction
        return Evaluation(total, status, record.resolved(), terms), arrays

    units, arrays = problem.each_unit(one_unit)
    total = Evaluation(
        impossible_unless(problem.status, units.log_likelihood.sum()),
        problem.overall(units.status),
        jnp.sum(units.implicit_parameters, dtype=jnp.int32),
        units.log_likelihood if problem.is_panel else units.terms,
    )
    return total, nan_unless(problem.status, arrays)


def filter_problem(problem: Problem, system_for: Callable[[Unit], System]) -> FilteredStates:
    """The filtered states of every unit."""

    def finish(unit: Unit, system: System, record: Record) -> tuple[tuple, Status]:
        moments = ()
        for mean, cov, spread in (record.filtered, record.predicted):
            moments += (blank_unknown(mean, unit), with_infinities(symmetrize(cov), spread, spread))
        last = jax.tree.map(lambda x: x[-1], record.filtered)
        return (*moments, last._replace(mean=moments[0][-1])), record.status()

    total, (mean, cov, *predicted, last) = _run(problem, system_for, finish)
    return FilteredStates(mean, cov, *total[:2], *predicted, _origin=last)


def smooth_problem(problem: Problem, system_for: Callable[[Unit], System]) -> SmoothedStates:
    """The smoothed states of every unit."""

    def finish(unit: Unit, system: System, record: Record) -> tuple[tuple, Status]:
        mean, cov, lag_cov, imprecise = run_smoother(system, record)
        status = first_failure(record.status(), status_if(imprecise, StatusCode.LOST_PRECISION))
        return (blank_unknown(mean, unit), cov, lag_cov), status

    total, (mean, cov, lag_cov) = _run(problem, system_for, finish)
    return SmoothedStates(mean, cov, total.log_likelihood, total.status, lag_cov)
