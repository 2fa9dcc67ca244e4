"""One unit's particle filter, with the derivatives that are valid for its model.

Fisher's identity needs densities for the state, and fails for what moves their support. A pathwise
derivative needs no density, and fails for what moves the states by jumps. A derivative that neither
can give is NaN.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree, Scalar

from jaxssm._core.distributions import Gaussian
from jaxssm._core.law_interface import IntegerLaws, Laws, densities_of, partly_missing_status
from jaxssm._core.status import Status, StatusCode, first_failure, status_if
from jaxssm._core.steps import Track
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import is_traced, without_gradient
from jaxssm._numerics.custom_derivatives import (
    dependence_on,
    is_traced_float,
    or_when_differentiated,
    plus_derivatives,
    with_derivatives_of,
    with_nan_derivative,
    with_nan_derivative_in,
)

from .kernels.backward_simulation import ancestry_status
from .kernels.particle_filter import Filter, run_filter
from .kernels.reweighting import FilterRun, moved_supports
from .kernels.smoothness import Input, Inputs, inputs_of
from .particle_estimators import Estimator


class Estimates(NamedTuple):
    """The result of an `Estimator`, with a leading unit axis for a panel.

    Attributes:
        estimates: the values that have derivatives.
        draws: the values that have none.
        dependence: a zero that depends on every input. JAX differentiates it whenever it
            differentiates an input, which lets the derivative of a draw be refused with an error.
    """

    estimates: PyTree
    draws: Any
    effective_size: Float[Array, "*units T"]
    dependence: Scalar


UnitResult = tuple[Float[Array, " T"], Status, Estimates]
"""The terms of a unit's log-likelihood, its status, and its estimates."""


def is_pathwise(laws: Laws, track: Track, gradient: str | None) -> bool:
    """Whether derivatives are pathwise from the outset, and do not begin with Fisher's identity."""
    first, later = densities_of(laws, track)
    if gradient == "fisher" and not later:
        raise TypeError(
            "Fisher's identity and the Q function need a density, but `transition_law` has no "
            "`log_prob`. Leave `gradient` out, and use the observed information."
        )
    if gradient is not None or not later or first:
        return gradient == "pathwise" or not later
    return not any(x.rough for x in inputs_of(laws, track, False).model)


@dataclasses.dataclass(frozen=True)
class UnitFilter:
    """Filters one unit, and estimates from it.

    Attributes:
        gradient: the user's choice of derivative, or `None`.
        before_derivative: is called when one is traced, to check the memory that it needs.
    """

    settings: Filter
    estimator: Estimator
    gradient: str | None
    alpha: float
    before_derivative: Callable[[], None]

    def __call__(self, laws: Laws, track: Track, key: PRNGKeyArray) -> UnitResult:
        if not (is_pathwise(laws, track, self.gradient) and self.estimator.differentiable):
            return self._by_reweighting(laws, track, key)
        # A custom derivative rule cannot see traced values that the model closes over.
        if inputs_of(laws, track, True).enclosed:
            return self._pathwise(laws, track, key)
        return or_when_differentiated(self._plain, self._pathwise, laws, track, key)

    def _run(self, laws: Laws, track: Track, key: Array, alpha: float | None) -> FilterRun:
        filter_key, key = jax.random.split(key)
        found = run_filter(laws, track, filter_key, self.settings._replace(alpha=alpha))
        return FilterRun(laws, track, *found, key)

    def _result(self, run: FilterRun, estimates: PyTree, draws: Any, inputs: PyTree) -> UnitResult:
        (laws, track, last, history, _), dtype = run, run.track.y.dtype
        statuses = [partly_missing_status(laws, track, last.particles[0]), history.status()]
        if isinstance(laws, IntegerLaws):
            largest = jnp.abs(history.clouds.particles).max(axis=(1, 2))
            statuses.append(
                status_if(largest * jnp.finfo(dtype).eps > 2, StatusCode.LOST_PRECISION)
            )
        if self.estimator.draws_paths and not densities_of(laws, track)[1]:
            statuses.append(ancestry_status(without_gradient(history), track))
        dependence = dependence_on(inputs, dtype)
        sizes = with_nan_derivative(without_gradient(history.effective_size), dependence)
        return (
            history.terms,
            first_failure(*statuses),
            Estimates(estimates, draws, sizes, dependence),
        )

    def _plain(self, laws: Laws, track: Track, key: Array) -> UnitResult:
        run = self._run(laws, track, key, None)
        return self._result(run, *self.estimator.estimate(run), ())

    def _pathwise(self, laws: Laws, track: Track, key: Array) -> UnitResult:
        self.before_derivative()
        inputs = inputs_of(laws, track, self.gradient == "pathwise")
        run = self._run(*_held_where_rough(laws, track, inputs), key, self.alpha)
        values = [x.value for x in inputs.all()]
        terms, status, found = self._result(run, *self.estimator.pathwise(run), (values, track))
        terms, estimates = _refusing((terms, found.estimates), inputs, run, _is_broken(run))
        return terms, status, found._replace(estimates=estimates)

    def _by_reweighting(self, laws: Laws, track: Track, key: Array) -> UnitResult:
        """The filter itself is never differentiated. Its results take a surrogate's derivatives."""

        def estimate(laws: Laws, track: Track, key: Array) -> tuple:
            run = self._run(laws, track, key, None)
            return run[2:], self.estimator.estimate(run)

        # The conversion finds any traced values that the model closes over.
        closed = eqx.filter_closure_convert(estimate, laws, track, key)
        constant, arguments = without_gradient((closed, (laws, track, key)))
        filtered, (estimates, draws) = constant(*arguments)
        run, values = FilterRun(laws, track, *filtered), (jnp.zeros((), track.y.dtype), estimates)
        # A custom derivative rule cannot see enclosed values, so then the surrogate is added as a
        # term whose value is zero.
        if self.estimator.differentiable and is_traced(closed):
            values = plus_derivatives(values, self._surrogate(run, draws, key, encloses=True))
        elif self.estimator.differentiable:
            values = with_derivatives_of(self._surrogate, values, run, draws, key)
        terms, status, found = self._result(run, values[1], draws, (closed, laws, track))
        return terms.at[0].add(values[0]), status, found

    def _surrogate(self, run: FilterRun, draws: Any, key: Array, encloses: bool = False) -> tuple:
        """Expressions with the derivatives of the log-likelihood and of the estimates."""
        self.before_derivative()
        laws, track, dtype = run.model, run.track, run.track.y.dtype
        given, flags = moved_supports(run, self.estimator.check_points(run, draws), encloses)
        values = with_nan_derivative_in(self.estimator.surrogate(run, draws), given, flags, dtype)
        inputs = inputs_of(laws, track, False)
        if not densities_of(laws, track)[0]:
            unseen = [x.value for x in inputs.all() if x.initial]
            return with_nan_derivative(values, dependence_on(unseen, dtype))
        is_smooth = not any(x.rough for x in (*inputs.model, *inputs.enclosed))
        # The second estimator doubles the time of compilation, so it is left out if it cannot help.
        may_help = is_smooth and not inputs.is_noisy and jax.tree.leaves(flags[0])
        if self.gradient is not None or not may_help:
            return values

        # Its values are computed again in the backward pass, so it costs nothing unless it is used.
        @jax.checkpoint
        def pathwise() -> tuple[Scalar, Bool[Array, ""]]:
            again = self._run(*_held_where_rough(laws, track, inputs), key, self.alpha)
            return _refusing(again.history.terms.sum(), inputs, again, False), ~_is_broken(again)

        moves = functools.reduce(jnp.logical_or, [x.any() for x in jax.tree.leaves(flags[0])])
        other, serves = loops.cond(moves, pathwise, lambda: (jnp.zeros((), dtype), moves))
        return jnp.where(serves, other, values[0]), values[1]


def _held_where_rough(laws: Laws, track: Track, inputs: Inputs) -> tuple[Laws, Track]:
    """The arguments, without the derivatives that are not valid, which a sampler may lack."""
    arrays, rest = eqx.partition((laws, track._replace(start=None)), eqx.is_inexact_array)
    leaves = [without_gradient(x.value) if x.rough else x.value for x in inputs.model + inputs.data]
    laws, held = eqx.combine(jax.tree.structure(arrays).unflatten(leaves), rest)
    return laws, held._replace(start=track.start)


def _is_broken(run: FilterRun) -> Bool[Array, ""]:
    """Whether the filter has collapsed, or has particles that could cross an edge of a support."""
    assert run.history.at_edge is not None
    return run.history.at_edge.any() | ~jnp.isfinite(run.history.terms).all()


def _refusing(tree: PyTree, inputs: Inputs, run: FilterRun, broken: Any) -> PyTree:
    """`tree`, with NaN derivatives in the inputs that have no pathwise one."""
    laws, track, last = without_gradient(run[:3])
    both = (laws.initial_law(), laws.transition_law(x := last.particles[0], track.at(-1).steps))
    counts = [law.noiseless_directions(x) for law in both if isinstance(law, Gaussian)]

    def lacks(given: Input) -> Bool[Array, "..."]:
        # A draw changes with the root of its variance, which has no derivative at zero.
        at_zero = given.on_variance and (given.value == 0) & (sum(counts) > 0)
        return jnp.broadcast_to(broken | given.rough | at_zero, given.value.shape)

    traced = [x for x in inputs.all() if is_traced_float(x.value)]
    return with_nan_derivative_in(
        tree, [x.value for x in traced], list(map(lacks, traced)), x.dtype
    )
