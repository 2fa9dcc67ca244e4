"""`IteratedFiltering`, the IF2 search for the maximum likelihood of a simulator."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Scalar

from jaxssm._core.capabilities import AbstractSimulating, Swarm
from jaxssm._core.steps import time_series
from jaxssm._estimation.prior import log_prior_at
from jaxssm._numerics import loops
from jaxssm._numerics.faults import check_count
from jaxssm._numerics.plan import sweep
from jaxssm._numerics.resampling import systematic
from jaxssm._parameters.layout import Vector
from jaxssm._parameters.unconstrained import Restore

from .fresh_likelihood import Purpose, fresh_likelihood
from .inner_loop import Problem
from .objective import Objective
from .outer_loop import Outcome
from .quadratic_regression import FromValues
from .response_surface import AbstractSurfaceSearch, climb

# The further searches start this far from the first, and by default one pass may go this far.
_SPREAD_OF_STARTS, _REACH_OF_PASS = 0.5, 0.3
_LARGEST_DEFAULT_STEP = 0.05


class Searches(eqx.Module):
    """The record of iterated filtering, as `fit.searches`. `plot.searches` draws it.

    Attributes:
        estimates: the mean of each search's parameters at its start and after each pass, in the
            order of `Fit.names`.
        perturbed_log_likelihood: that of each pass, in which the parameters wander. It shows
            progress, and is not the likelihood of the model.
        log_likelihood: the likelihood of the model at the end of each search, from new filters.
        log_likelihood_error: the Monte Carlo standard error of that.
    """

    estimates: Float[Array, "*batch searches rows p"]
    perturbed_log_likelihood: Float[Array, "*batch searches passes"]
    log_likelihood: Float[Array, "*batch searches"]
    log_likelihood_error: Float[Array, "*batch searches"]


class IteratedFiltering(AbstractSurfaceSearch):
    """Iterated filtering (IF2), which needs only a simulator of the states, and no derivative.

    Each particle carries its own parameters, which take a random walk as the filter passes through
    the data, and the walk shrinks from pass to pass. A parameter that acts on the first state alone
    moves only there. The best of several searches is then refined by fitting a quadratic to noisy
    likelihoods around it, which also gives the standard errors. It needs `method=Particle(key)`.

    Args:
        passes: how often each search passes through the data.
        searches: how many searches to run. The first starts at the model, and the others around it.
        step: the standard deviation of the walk in one time step of the first pass, in the
            coordinates of `unconstrain`. For a parameter without bounds it is a share of its
            starting value. That counts as one if it is zero, and in every second search if it is
            below one. By default `step` is 0.3 / √n for n observations, and at most 0.05.
        cooling: the share of that which is left in the last pass.

    References:
        Ionides, Nguyen, Atchadé, Stoev and King (2015), "Inference for dynamic and latent variable
        models via iterated, perturbed Bayes maps".

        Bretó, Ionides and King (2020), "Panel data analysis via mechanistic models".

    Examples:
        >>> ssm.IteratedFiltering(passes=100, searches=8)
        IteratedFiltering(passes=100, searches=8)
    """

    passes: int = eqx.field(static=True, default=50)
    searches: int = eqx.field(static=True, default=4)
    step: float | None = eqx.field(static=True, default=None)
    cooling: float = eqx.field(static=True, default=0.2)

    def __init__(
        self, passes: int = 50, searches: int = 4, step: float | None = None, cooling: float = 0.2
    ) -> None:
        if not (step is None or 0 < step < float("inf")):
            raise ValueError(f"`step` must be a positive number, but is {step!r}.")
        if not 0 < cooling <= 1:
            raise ValueError(f"`cooling` must be above 0 and at most 1, but is {cooling!r}.")
        self.passes, self.searches = (
            check_count("passes", passes),
            check_count("searches", searches),
        )
        self.step, self.cooling = None if step is None else float(step), float(cooling)

    def maximise(self, problem: Problem) -> Outcome:
        start, noise, record = self._best_end(problem)
        design = FromValues(problem.objective.layout.size)
        return climb(problem, design, start, noise)._replace(searches=record)

    def _best_end(self, problem: Problem) -> tuple[Vector, Scalar, Searches]:
        """The point where the best search ends, the noise of one filter there, and the record."""
        objective = problem.objective
        model = objective.model_at(objective.constrain(problem.first_point()))
        record, noise = self._searched(eqx.tree_at(lambda x: x.model, objective, model))
        ends = record.estimates[:, -1]
        heights = record.log_likelihood + jax.vmap(objective.log_prior_at)(ends)
        best = jnp.argmax(jnp.where(jnp.isnan(heights), -jnp.inf, heights))
        return objective.unconstrain(ends[best]), noise[best], record

    def _searched(self, objective: Objective) -> tuple[Searches, Float[Array, " searches"]]:
        """The record of all the searches, and the noise of one filter at the end of each."""
        method, data, layout = objective.method, objective.data, objective.layout
        assert isinstance(method, AbstractSimulating)
        restore = Restore(objective.model, layout)
        origin, unravel = ravel_pytree(restore.coordinates())
        sizes = jnp.where(restore.has_units() & (origin != 0), jnp.abs(origin), 1)
        first_std, later_std = self._steps(objective)

        def model_at(point: Vector) -> object:
            return restore(unravel(point))

        def search(index: Array) -> tuple[Searches, Scalar]:
            key = jax.random.fold_in(jax.random.key(0), index)
            # A small start may show the scale of a parameter, or may only stand for zero.
            units = jnp.where(index % 2 == 1, jnp.maximum(sizes, 1), sizes)
            shift = _SPREAD_OF_STARTS * units * jax.random.normal(key, origin.shape, origin.dtype)
            start = origin + jnp.where(index > 0, shift, 0)

            def one_pass(points: Array, number: Array) -> tuple[Array, tuple[Vector, Scalar]]:
                if objective.log_prior is not None:
                    priors = jax.vmap(lambda x: log_prior_at(objective.log_prior, model_at(x)))  # pyright: ignore[reportArgumentType]
                    weights = jax.nn.softmax(jnp.nan_to_num(priors(points), nan=-jnp.inf))
                    points = points[
                        systematic(jax.random.fold_in(key, number), weights, len(points))
                    ]
                share = self.cooling ** (number.astype(origin.dtype) / max(self.passes - 1, 1))
                seeded = Purpose.SEARCH.of(method).reseeded(index).reseeded(number)
                assert isinstance(seeded, AbstractSimulating)
                swarm = Swarm(points, share * units * first_std, share * units * later_std)
                points, value = seeded.filter_swarm(model_at, swarm, data)
                return points, (points.mean(axis=0), value)

            points = jnp.broadcast_to(start, (method.swarm_size(), len(start)))
            means, values = loops.scan(one_pass, points, jnp.arange(self.passes, dtype="int32"))[1]
            path = jax.vmap(lambda x: layout.values(model_at(x)))(jnp.vstack([start, means]))
            seeded = method.reseeded(index)
            end = fresh_likelihood(objective.model_at(path[-1]), data, seeded, Purpose.CHOICE)
            return Searches(path, values, end.log_likelihood, end.error), end.spread

        return sweep(search, jnp.arange(self.searches, dtype=jnp.int32))

    def _steps(self, objective: Objective) -> tuple[Vector, Vector]:
        """The size of the walk at the first time step and at the later ones, before cooling."""
        method, step = objective.method, self.step
        assert isinstance(method, AbstractSimulating)
        if step is None:
            step = jnp.minimum(_REACH_OF_PASS / jnp.sqrt(objective.size), _LARGEST_DEFAULT_STEP)
        initial = objective.layout.within(method.initial_values(objective.model, objective.data))
        step = jnp.full(initial.shape, step, objective.size.dtype)
        # An initial value takes in one step what the others take in a whole series.
        whole = step * time_series(objective.data).steps ** 0.5
        return jnp.where(initial, whole, step), jnp.where(initial, 0, step)
