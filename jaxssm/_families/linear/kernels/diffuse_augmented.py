"""De Jong's augmented filter, the general treatment of a diffuse start.

See de Jong (1991), "The diffuse Kalman filter". The first state is mean + spread · δ + N(0, cov),
and δ has a flat prior. The filters and smoothers take δ as given, and carry its effect on the state
beside the mean. Their innovations are then a regression on δ, and this module integrates δ out of
their results. It draws on three others:

- `diffuse_least_squares.py` solves the regression.
- `diffuse_added_variance.py` chooses a finite variance that keeps the filter regular.
- `diffuse_exact_initial.py`, Koopman's exact initial filter, says which variances are infinite.

Koopman's better-known filter would estimate δ from the first k observations alone. If those are
nearly collinear, as for a few yearly harmonics of daily data, it leaves a covariance so large that
rounding ruins all that follows.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxssm._core.distributions import finite_or_impossible
from jaxssm._core.status import first_failure, status_if
from jaxssm._numerics.arrays import select
from jaxssm._numerics.linalg import matmul, matvec, symmetrize

from ..statuses import NEARLY_COLLINEAR
from .diffuse_added_variance import added_variances
from .diffuse_exact_initial import exact_product, products, resolve, spreads_until, with_infinities
from .diffuse_least_squares import Estimate, RunningQR, running_norms, running_qr, solve
from .filter import Likelihood, LikelihoodTerms
from .initial import Belief
from .system import System


class AugmentedBelief(eqx.Module):
    """The state of the augmented filter, from which a later filter can continue.

    It is the law N(mean + effect · δ, cov) of the state given δ, with what the earlier data say
    about δ. Saved filters hold this class, so its name and those of its fields cannot change.

    Attributes:
        mean: the mean of the state if δ is zero.
        cov: its covariance given δ.
        effect: the effect of δ on the mean.
        added: the finite variance added for each δ, which `cov` includes although δ is given.
        spread: the factor of P∞: the effect of each unresolved direction, free of rounding error.
        basis: the directions of δ, as columns.
        resolved: which of those directions the earlier data have resolved.
        columns: the regressors of a few rows that stand for the earlier data in the regression.
        target: the responses of those rows.
        counted: the part of the earlier log-likelihood that is due to those rows. A continued
            filter subtracts it, so as not to count it twice.
    """

    mean: Float[Array, "*units d"]
    cov: Float[Array, "*units d d"]
    effect: Float[Array, "*units d k"]
    added: Float[Array, "*units k"]
    spread: Float[Array, "*units d k"]
    basis: Float[Array, "*units k k"]
    resolved: Bool[Array, "*units k"]
    columns: Float[Array, "*units m k"]
    target: Float[Array, "*units m"]
    counted: Float[Array, "*units"]

    @classmethod
    def of(cls, start: "Belief | AugmentedBelief") -> "AugmentedBelief":
        """`start` in this form. A `Belief` has no earlier data behind it."""
        if isinstance(start, AugmentedBelief):
            return start
        k, dtype = start.spread.shape[1], start.mean.dtype
        added, *no_rows = (jnp.zeros(shape, dtype) for shape in ((k,), (0, k), (0,), ()))
        eye = jnp.eye(k, dtype=dtype)
        return cls(*start, added, start.spread, eye, jnp.zeros(k, bool), *no_rows)

    def converted(self, earlier: Belief) -> "AugmentedBelief":
        """Convert a panel that was saved as a `Belief`, so that its units stack with these."""
        found = jax.vmap(self.of)(earlier)
        return dataclasses.replace(found, columns=0 * found.basis, target=0 * found.added)

    def with_added_variance(self, system: System) -> "AugmentedBelief":
        """The same law, with a finite variance added for each δ that no data have touched."""
        if self.effect.size == 0:
            return self
        more = jnp.where((self.columns == 0).all(axis=0), added_variances(system, self.effect), 0)
        cov = self.cov + matmul(self.effect * more[None], self.effect.T)
        return dataclasses.replace(self, cov=cov, added=self.added + more)

    @property
    def given(self) -> Belief:
        """The law given δ, from which a filter starts."""
        return Belief(self.mean, self.cov, self.effect)


class Marginal(NamedTuple):
    """The law of some variables at each step, with δ integrated out.

    Attributes:
        cov: their covariance given δ.
        root: a factor of the covariance that the error in the estimate of δ adds to `cov`.
        added_root: a factor of the added variance that is still in `cov`, and must be removed.
        spread: a factor of the infinite part of the covariance.
    """

    mean: Float[Array, "T d"]
    cov: Float[Array, "T d d"]
    root: Float[Array, "T d k"]
    added_root: Float[Array, "T d k"]
    spread: Float[Array, "T d k"]

    def moments(self) -> tuple[Float[Array, "T d"], Float[Array, "T d d"]]:
        """The means, and the covariances with their infinite entries."""
        cov = symmetrize(self._finite(self.cov, slice(None), slice(None)))
        return self.mean, with_infinities(cov, self.spread, self.spread)

    def lag_cov(self, given: Float[Array, "n d d"]) -> Float[Array, "n d d"]:
        """The covariances of neighbours, from those `given` δ."""
        cov = self._finite(given, slice(1, None), slice(-1))
        return with_infinities(cov, self.spread[1:], self.spread[:-1])

    def _finite(self, given: Float[Array, "n d d"], left: slice, right: slice) -> Array:
        more, less = (products(x[left], x[right]) for x in (self.root, self.added_root))
        return given + more - less


class DiffusePosterior:
    """What one series says about δ, from the `terms` of a filter that began at `start.given`.

    Attributes:
        size: the number of diffuse values, k. The attributes below exist only if it is positive.
        columns: the regressors of δ, in the rows of any earlier data and then in those of `y`.
        target: the responses in the same rows.
        ends: the numbers of rows that are known before the first step and after each step.
        rotation: turns the directions of `start` into the order in which they are resolved.
        step: the step that resolves each direction, as in `DiffuseUpdate`.
        basis: the directions, in that order.
        resolved: which of them are resolved by the last step.
        solution: the regression on all the rows.
    """

    def __init__(
        self, system: System, start: AugmentedBelief, y: Float[Array, "T q"], terms: LikelihoodTerms
    ) -> None:
        self.system, self.start, self.y, self.terms = system, start, y, terms
        self.steps, self.size = len(y), start.effect.shape[1]
        if self.size == 0:
            return
        self.columns = jnp.vstack([start.columns, terms.regressors.reshape(y.size, self.size)])
        self.target = jnp.concatenate([start.target, terms.residuals.ravel()])
        self.ends = slice(len(start.target), None, y.shape[1])
        self.rotation, self.step = resolve(system, start.spread, start.resolved, ~jnp.isnan(y))
        self.basis = exact_product(start.basis, self.rotation)
        self.resolved = self.step < self.steps
        self.solution = solve(self.columns, self.target, self.basis, self.resolved)

    def likelihood(self) -> Likelihood:
        """The likelihood with δ integrated out."""
        if self.size == 0:
            return Likelihood.of(self.terms)
        terms, solution = self.terms, self.solution

        def by_step() -> Float[Array, " T"]:
            totals = self._running_qr.log_integrals(self._resolved_before())
            return terms.log_densities + jnp.diff(totals)

        value = terms.log_densities.sum() + (solution.log_integral - self.start.counted)
        value = finite_or_impossible(value)
        status = first_failure(terms.status(), status_if(solution.imprecise, NEARLY_COLLINEAR))
        count = jnp.sum(self.resolved & (self.step >= 0), dtype=jnp.int32)
        return Likelihood(value, status, count, solution.residuals, terms.weights, by_step)

    def given_all(self) -> tuple[Estimate, Float[Array, "T d k"]]:
        """The estimate of δ from all the data, and the factor of P∞ left at each step."""
        if self.size == 0:
            return self._empty_estimate()
        return self.solution.estimate, self._spreads(jnp.where(self.resolved, -1, self.steps))

    def given_past(self) -> list[tuple[Estimate, Float[Array, "T d k"]]]:
        """The estimate of δ and the factor of P∞, before and after each step's observations."""
        if self.size == 0:
            return [self._empty_estimate()] * 2
        basis, resolved = self.basis, self._resolved_before()
        estimates = jax.vmap(RunningQR.estimate, (0, 0, None, 0))(
            self._running_qr, running_norms(self.columns)[self.ends], basis, resolved.sum(axis=1)
        )
        spread = self._spreads(self.step)
        return [
            (jax.tree.map(lambda x: x[:-1], estimates), spread),
            (jax.tree.map(lambda x: x[1:], estimates), jnp.where(resolved[1:, None], 0, spread)),
        ]

    def for_predictions(self) -> tuple[Estimate, Float[Array, "T d k"]]:
        """`given_past` before each step, but `given_all` once the observations have ended."""
        estimates, spread = self.given_past()[0]
        if self.size == 0:
            return estimates, spread
        ended = jax.lax.cummin(jnp.isnan(self.y).all(axis=1).astype(jnp.int32), reverse=True) > 0
        return jax.vmap(select, (0, None, 0))(ended, self.solution.estimate, estimates), spread

    def marginal(
        self, given: Belief, estimate: Estimate, spread: Float[Array, "T d k"]
    ) -> Marginal:
        """Integrate δ out of laws that take it as `given`, by one estimate or one for each step."""
        if self.size == 0:
            return Marginal(given.mean, given.cov, spread, spread, spread)
        parts = (estimate.mean[..., None, :], estimate.root.mT, estimate.vague.mT)
        mean, root, vague = (x if estimate.mean.ndim == 2 else x[None] for x in parts)
        added = self.basis * jnp.sqrt(self.start.added)[:, None]
        return Marginal(
            given.mean + products(given.spread, mean)[..., 0],
            given.cov,
            products(given.spread, root),
            products(spread, added[None]),
            spread + products(given.spread, vague),
        )

    def continuation(self, last: Belief, spread: Float[Array, "d k"]) -> AugmentedBelief:
        """All that a later filter needs, from the `last` filtered law given δ and its spread."""
        if self.size == 0:
            return AugmentedBelief.of(last)
        triangle, target, leftover = jax.tree.map(lambda x: x[-1], self._running_qr)
        # Rounding error was cleared from the basis, so it is not exactly orthogonal. One Newton
        # step turns its transpose into its inverse.
        inverse = 2 * self.basis.T - matmul(self.basis.T, matmul(self.basis, self.basis.T))
        columns = matmul(triangle, inverse)
        counted = self.solution.log_integral + leftover / 2
        return AugmentedBelief(
            *last, self.start.added, spread, self.basis, self.resolved, columns, target, counted
        )

    def collapsed(self, last: Belief) -> Belief:
        """The `last` filtered law with δ integrated out, as the start of another recursion."""
        if self.size == 0:
            return last
        (mean, root, _), spreads = self.given_all()
        root, unresolved = matmul(last.spread, root), matmul(last.spread, self.solution.unresolved)
        # The second term is zero, and supplies the derivatives that `spreads` lacks.
        spread = spreads[-1] + (unresolved - jax.lax.stop_gradient(unresolved))
        mean = last.mean + matvec(last.spread, mean)
        return Belief(mean, last.cov + matmul(root, root.T), spread)

    @functools.cached_property
    def _running_qr(self) -> RunningQR:
        return running_qr(self.columns, self.target, self.basis, self.ends)

    def _resolved_before(self) -> Bool[Array, "n k"]:
        return self.step[None] < jnp.arange(self.steps + 1, dtype=jnp.int32)[:, None]

    def _spreads(self, until: Int[Array, " k"]) -> Float[Array, "T d k"]:
        first = exact_product(self.start.spread, self.rotation)
        return spreads_until(self.system, first, until, self.steps)

    def _empty_estimate(self) -> tuple[Estimate, Float[Array, "T d k"]]:
        d, dtype = len(self.start.mean), self.start.mean.dtype
        empty = jnp.zeros((0, 0), dtype)
        return Estimate(jnp.zeros(0, dtype), empty, empty), jnp.zeros((self.steps, d, 0), dtype)


def diffuse_likelihood(
    run: Callable[..., LikelihoodTerms], system: System, start: Belief, y: Float[Array, "T q"]
) -> Likelihood:
    """The likelihood of one series, where `run(system, start, y)` filters with δ as given."""
    first = AugmentedBelief.of(start).with_added_variance(system)
    return DiffusePosterior(system, first, y, run(system, first.given, y)).likelihood()
