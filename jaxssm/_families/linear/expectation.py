"""The E-step of EM for linear Gaussian models, and its Q function.

The complete data are the states and the observed values, as in Shumway and Stoffer (1982), "An
approach to time series smoothing and forecasting using the EM algorithm".
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from jaxssm._core.capabilities import AbstractExpectation
from jaxssm._core.steps import Track, each_track
from jaxssm._data.base import AbstractTimeSeries
from jaxssm._numerics import loops
from jaxssm._parameters.layout import Layout, Vector

from .kernels.equations import Equation, Statistics, equations_at, expected_density, keeps_support
from .m_step import Sample, regress
from .problem import Problem, build_problem
from .protocol import AbstractLinearModel
from .states import SmoothedStates


class LinearExpectation(AbstractExpectation):
    """The smoothed moments of every unit, from which Q follows in closed form.

    Attributes:
        mean: the smoothed means of the states.
        stats: the rest of the moments, for each of the three equations.
        determined: whether every smoothed variance is finite, so that no state is left diffuse.
    """

    data: AbstractTimeSeries
    mean: Float[Array, "*units T d"]
    stats: tuple[Statistics, ...]
    determined: Bool[Array, ""]

    def q(self, model: AbstractLinearModel) -> Scalar:
        problem = build_problem(model, self.data)

        def one_unit(track: Track, mean: Array, stats: tuple[Statistics, ...]) -> Scalar:
            terms = map(expected_density, _equations(problem, track, mean), stats)
            return sum(terms, problem.model._profile_correction(track.y))

        total = each_track(one_unit, problem.data, self.mean, self.stats, batched=True).sum()
        return jnp.where(problem.status.ok, total, -jnp.inf)

    def exists(self, model: AbstractLinearModel, layout: Layout) -> Bool[Array, ""]:
        values = layout.values(model)
        # Any direction in general position shows whether some parameter has an effect.
        direction = jnp.asarray(np.sqrt(np.arange(layout.size) + 2), values.dtype)

        def one_unit(track: Track, mean: Array, stats: tuple[Statistics, ...]) -> Bool[Array, ""]:
            def equations(values: Vector) -> tuple[Equation, ...]:
                problem = build_problem(layout.assign(model, values), self.data)
                return _equations(problem, track, mean)

            pairs = loops.jvp(equations, (values,), (direction,))
            return jnp.array(list(map(keeps_support, *pairs, stats))).all()

        kept = each_track(one_unit, self.data, self.mean, self.stats, batched=True)
        return self.determined & kept.all()

    def _partial_maximiser(self, model: Any, layout: Layout) -> tuple[Any, tuple[str, ...]]:
        problem, solved = build_problem(model, self.data), ()

        def one_unit(track: Track, mean: Array, stats: tuple[Statistics, ...]) -> list[Sample]:
            equations = _equations(problem, track, mean)[1:]
            return list(map(Sample.of, equations, stats[1:], (mean[:-1], mean)))

        samples = each_track(one_unit, self.data, self.mean, self.stats, batched=True)
        samples = jax.tree.map(lambda x: jax.lax.collapse(x, 0, self.mean.ndim - 1), samples)
        known = zip(model._equation_fields(), samples, self.stats[1:], strict=True)
        for fields, sample, stats in known:
            if fields is not None and (free := layout.only(fields)).size > 0:
                has_gaps = stats.entries.ndim == stats.present.ndim
                if (better := regress(model, free, fields, sample, has_gaps)) is not None:
                    model, solved = better, (*solved, *(block.path for block in free.blocks))
        return model, solved


def expectation_from(states: SmoothedStates, problem: Problem) -> LinearExpectation:
    """The E-step. Steps after a unit's last observation are no part of the complete data."""
    proper = ~(problem.start.spread != 0).any(axis=1)
    whole_rows = problem.system.whole_rows is not None or problem.data.y.shape[-1] == 1

    def one_unit(track: Track, mean: Array, cov: Array, lag_cov: Array) -> tuple:
        seen = ~jnp.isnan(track.y)
        in_sample = jnp.cumsum(seen.any(axis=1)[::-1])[::-1] > 0
        mean = jnp.where(in_sample[:, None], mean, 0)
        cov = jnp.where(in_sample[:, None, None], cov, 0)
        covs = (cov[:1], jnp.block([[cov[1:], lag_cov], [lag_cov.mT, cov[:-1]]]), cov)
        steps = (in_sample[:1], in_sample[1:], seen.any(axis=1))
        entries = (proper, jnp.ones_like(proper), jnp.ones_like(seen[0]) if whole_rows else seen)
        noises = (equation.noise for equation in _equations(problem, track, mean))
        stats = tuple(map(Statistics.of, noises, covs, steps, entries))
        return mean, stats, jnp.isfinite(cov).all()

    data, moments = problem.data, (states.mean, states.cov, states.lag_cov)
    mean, stats, finite = each_track(one_unit, data, *moments, batched=True)
    return LinearExpectation(states.log_likelihood, states.status, data, mean, stats, finite.all())


def _equations(problem: Problem, track: Track, mean: Float[Array, "T d"]) -> tuple[Equation, ...]:
    return equations_at(problem.system_for(track), problem.start, track.y, mean)
