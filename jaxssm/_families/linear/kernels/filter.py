"""The Kalman filter of one series, in its univariate form.

The observations of a step are decorrelated and then taken one entry at a time, as in Koopman and
Durbin (2000), "Fast filtering and smoothing for multivariate state space models". A step then needs
no matrix inverse, so XLA compiles it with its loop into one kernel. Gaps and singular noise become
questions about a single number, the variance of the entry's innovation.

The filter takes the initial values δ of the diffuse states as given, and carries their effect
beside the mean. `diffuse_augmented.py` integrates them out afterwards.

In formulas, P is the covariance of the state, z an entry's loading, r the variance of its noise,
v its innovation, F the variance of v, and K the Kalman gain.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxssm._core.distributions import finite_or_impossible, log_density
from jaxssm._core.status import Status, StatusCode, first_failure, status_if
from jaxssm._numerics import loops
from jaxssm._numerics.linalg import (
    accumulated_rounding,
    diagonal,
    dot,
    flush,
    matvec,
    outer,
    reciprocal_or_zero,
    rounding,
    sandwich,
    short_scan,
    sqrt_or_zero,
    symmetrize,
    vecmat,
)
from jaxssm._numerics.plan import branch

from ..statuses import EXACT_FIT, SINGULAR_SCAN
from .decorrelate import ScalarObs, decorrelator
from .initial import Belief
from .system import System, scan_in_time


class UpdateInfo(NamedTuple):
    """The by-products of the update for one entry, or for each entry of a step.

    Attributes:
        innovation: v, the error of the entry's prediction if δ is zero.
        diffuse_loading: the effect of δ on the prediction. The error is v - diffuse_loading · δ.
        variance: F, the variance of the error.
        precision: 1 / F, or zero if F is zero.
        gain: K, by which the error moves the state.
        log_likelihood: the entry's log-density, without the exponent if that depends on δ.
    """

    innovation: Float[Array, "*q"]
    diffuse_loading: Float[Array, "*q k"]
    variance: Float[Array, "*q"]
    precision: Float[Array, "*q"]
    gain: Float[Array, "*q d"]
    log_likelihood: Float[Array, "*q"]


class LikelihoodTerms(NamedTuple):
    """The prediction error decomposition of the likelihood, and the steps at which it is in doubt.

    Attributes:
        log_densities: the sum of the entries' `log_likelihood` at each step.
        weights: 1 / √F, which standardises an innovation; zero for one that is not random.
        residuals: the standardised innovations.
        regressors: the diffuse loadings times the weights. δ is estimated by regressing the
            residuals on them.
        overflowed: whether an innovation or its variance is not finite.
        imprecise: whether rounding may have spoilt a variance.
        exact_fit: whether an innovation's standard deviation is below the data's rounding error.
        singular_scan: whether the parallel filter met a step that it cannot handle.
    """

    log_densities: Float[Array, " T"]
    weights: Float[Array, "T q"]
    residuals: Float[Array, "T q"]
    regressors: Float[Array, "T q k"]
    overflowed: Bool[Array, " T"]
    imprecise: Bool[Array, " T"]
    exact_fit: Bool[Array, " T"]
    singular_scan: Bool[Array, " T"] | None = None

    def status(self) -> Status:
        """The first reason, if any, to distrust the likelihood."""
        refused = False if self.singular_scan is None else self.singular_scan
        return first_failure(
            status_if(refused, SINGULAR_SCAN),
            status_if(self.overflowed, StatusCode.OVERFLOW),
            status_if(~jnp.isfinite(self.log_densities), StatusCode.IMPOSSIBLE),
            status_if(self.imprecise, StatusCode.LOST_PRECISION),
            status_if(self.exact_fit, EXACT_FIT),
        )


class Likelihood(NamedTuple):
    """The diffuse log-likelihood of one series, which keeps every -log(2π)/2.

    Attributes:
        resolved: how many diffuse directions the data resolve.
        residuals: errors whose squares sum to the exponent, and which are affine in the data.
        weights: one over the standard deviation of each innovation.
        by_step: computes the share of each step, which is costly and seldom needed.
    """

    value: Scalar
    status: Status
    resolved: Int[Array, ""]
    residuals: Float[Array, " n"]
    weights: Float[Array, "T q"]
    by_step: Callable[[], Float[Array, " T"]]

    @classmethod
    def of(cls, terms: LikelihoodTerms, resolved: int | Array = 0) -> "Likelihood":
        """The likelihood from a filter that left no δ to estimate."""
        by_step, residuals = terms.log_densities, terms.residuals.ravel()
        value, count = finite_or_impossible(by_step.sum()), jnp.asarray(resolved, jnp.int32)
        return cls(value, terms.status(), count, residuals, terms.weights, lambda: by_step)


class Record(NamedTuple):
    """All that the filter found at each step. Compilation discards what a caller leaves unused."""

    predicted: Belief
    filtered: Belief
    loadings: Float[Array, "T q d"]
    updates: UpdateInfo
    terms: LikelihoodTerms


class Carry(NamedTuple):
    """What the filter passes from one step to the next.

    Attributes:
        belief: the predicted law of the state.
        max_var: the largest variance that each state has had, which sets the rounding error of P.
        magnitude: the largest absolute value of each series, which sets the rounding error of v.
    """

    belief: Belief
    max_var: Float[Array, " d"]
    magnitude: Float[Array, " q"]

    @classmethod
    def first(cls, start: Belief, y: Float[Array, "T q"]) -> "Carry":
        """The carry before any step."""
        return cls(start, jnp.zeros_like(start.mean), jnp.zeros_like(y[0]))

    def with_maxima(self, y: Float[Array, " q"]) -> "Carry":
        """The carry with this step's observations and predicted variances in its maxima."""
        magnitude = lax.stop_gradient(jnp.fmax(self.magnitude, jnp.abs(y)))
        max_var = lax.stop_gradient(jnp.maximum(self.max_var, diagonal(self.belief.cov)))
        return Carry(self.belief, max_var, magnitude)


FilterStep = Callable[[Carry, System, Float[Array, " q"]], tuple[Carry, Record]]
UpdateRule = Callable[[Belief, ScalarObs], tuple[Belief, UpdateInfo]]


def update(belief: Belief, entry: ScalarObs) -> tuple[Belief, UpdateInfo]:
    """The measurement update: condition the law of the state on one entry.

    The short update P - P z Kᵀ loses its digits when r is a tiny part of F, as after a huge prior.
    One more rank-one step then turns it into Joseph's form, (I - Kzᵀ) P (I - Kzᵀ)ᵀ + K r Kᵀ. That
    form holds for any gain, so it serves a diffuse gain too.
    """
    (mean, cov, spread), loading, noise = loops.alike((belief, entry.loading, entry.noise))
    covariance = vecmat(loading, cov)
    variance = dot(covariance, loading) + noise
    random = variance > rounding(cov) * dot(loading**2, diagonal(cov))
    cancels = noise < jnp.finfo(cov.dtype).eps ** 0.2 * variance
    if entry.diffuse_gain is not None:
        resolves = dot(loading, entry.diffuse_gain) != 0
        random, cancels = random & ~resolves, cancels | resolves
    mean, spread, info = update_mean(mean, spread, entry, covariance, variance, random)
    short = cov - outer(covariance, info.gain)

    def joseph() -> Float[Array, "d d"]:
        full = short - outer(info.gain, vecmat(loading, short) - noise * info.gain)
        # A variance that an exact observation removes must become zero, not rounding error.
        residue = jnp.where(noise == 0, rounding(cov), 0) * jnp.abs(cov)
        return flush(full, jnp.abs(full) < residue)

    return Belief(mean, branch(cancels, joseph, lambda: short), spread), info


def update_mean(
    mean: Float[Array, " d"],
    spread: Float[Array, "d k"],
    entry: ScalarObs,
    covariance: Float[Array, " d"],
    variance: Scalar,
    random: Bool[Array, ""],
) -> tuple[Float[Array, " d"], Float[Array, "d k"], UpdateInfo]:
    """Update the mean and the effect of δ, which is the same in every form of the filter.

    `covariance` is P z, `variance` is F, and `random` says whether F is more than rounding error.
    """
    innovation = entry.value - dot(entry.loading, mean)
    diffuse_loading = vecmat(entry.loading, spread)
    if entry.variance_floor is not None:
        random &= variance > entry.variance_floor
    precision = reciprocal_or_zero(variance, random)
    gain = covariance * precision
    error = innovation if spread.size == 0 else jnp.where(random, 0, innovation)
    if entry.diffuse_gain is not None:
        gain += entry.diffuse_gain
        error = jnp.where(dot(entry.loading, entry.diffuse_gain) != 0, 0, error)
    log_likelihood = _density(entry, error, jnp.where(random, variance, 0))
    info = UpdateInfo(innovation, diffuse_loading, variance, precision, gain, log_likelihood)
    return mean + gain * innovation, spread - outer(gain, diffuse_loading), info


def update_single_state(belief: Belief, entry: ScalarObs) -> tuple[Belief, UpdateInfo]:
    """`update` for a model with one state, which starts diffuse.

    The first entry that loads on the state resolves it at once, as in Koopman's exact initial
    filter. One state cannot be collinear with another, so no regression on δ is needed.
    """
    (mean, cov, spread), loading = belief, entry.loading
    innovation, diffuse_loading = entry.value - dot(loading, mean), vecmat(loading, spread)
    resolves, covariance = diffuse_loading[0] != 0, vecmat(loading, cov)
    variance = dot(covariance, loading) + entry.noise
    random = (variance > 0) & ~resolves
    precision = reciprocal_or_zero(variance, random)
    inverse = reciprocal_or_zero(loading, resolves[None])
    gain = covariance * precision + inverse
    cov = jnp.where(random | resolves, entry.noise * (cov * precision + inverse[None] ** 2), cov)
    error = jnp.where(resolves, 0, innovation)
    log_likelihood = _density(entry, error, jnp.where(random, variance, diffuse_loading[0] ** 2))
    info = UpdateInfo(innovation, diffuse_loading, variance, precision, gain, log_likelihood)
    return Belief(mean + gain * innovation, cov, jnp.where(resolves, 0, spread)), info


def _density(entry: ScalarObs, error: Scalar, variance: Scalar) -> Scalar:
    """The log-density of an error. Without variance, an error at rounding level counts as zero."""
    return log_density(error, variance, accumulated_rounding(variance) * entry.magnitude)


def filter_step(system: System, update: UpdateRule = update) -> FilterStep:
    """The function that takes in one row of observations, and predicts the next state."""
    decorrelate = decorrelator(system)

    def step(carry: Carry, now: System, y: Float[Array, " q"]) -> tuple[Carry, Record]:
        carry = carry.with_maxima(y)
        entries = with_variance_floor(decorrelate(now, y, carry.magnitude), now, carry)
        filtered, updates = short_scan(update, carry.belief, entries)
        record = step_record(carry, filtered, entries, updates)
        return carry._replace(belief=predict(now, filtered)), record

    return step


def with_variance_floor(entries: ScalarObs, now: System, carry: Carry) -> ScalarObs:
    """Give the entries of a model without any noise a level below which F counts as zero.

    In such a model, exact observations use up the finite variance that was added to the diffuse
    states. What is left of it is rounding error, which must not pass for a tiny variance.
    """
    if carry.belief.spread.size == 0:
        return entries
    noiseless = (entries.noise == 0) & (now.transition_cov == 0).all()
    residue = accumulated_rounding(carry.max_var) * matvec(entries.loading**2, carry.max_var)
    return entries._replace(variance_floor=jnp.where(noiseless, residue, 0))


def predict(now: System, belief: Belief) -> Belief:
    """The time update: the law of the next state."""
    sparse, cov = now.sparsity is not None, belief.cov
    moved = now.move(now.move(cov).T) if sparse else sandwich(now.transition, cov)
    return Belief(
        matvec(now.transition, belief.mean) + now.transition_offset,
        symmetrize(moved) + now.transition_cov,
        now.move(belief.spread),
    )


def run_filter(
    system: System, start: Belief, y: Float[Array, "T q"], update: UpdateRule = update
) -> Record:
    """Filter `y` from `start`."""
    return scan_in_time(filter_step(system, update), Carry.first(start, y), system, y)[1]


def likelihood_terms(system: System, start: Belief, y: Float[Array, "T q"]) -> LikelihoodTerms:
    """Filter `y` from `start`, and keep only what the likelihood needs."""
    return run_filter(system, start, y).terms


def step_record(carry: Carry, filtered: Belief, entries: ScalarObs, updates: UpdateInfo) -> Record:
    """One step's record, with whether rounding threatens its variances or swamps its errors.

    With several states, the rounding error of the largest variance so far stays in the covariance
    after the data have shrunk it.
    """
    predicted, max_var, _ = carry
    eps, weights = jnp.finfo(max_var.dtype).eps, sqrt_or_zero(updates.precision)
    inherited = eps * matvec(entries.loading**2, max_var) * updates.precision
    terms = LikelihoodTerms(
        updates.log_likelihood.sum(),
        weights,
        updates.innovation * weights,
        updates.diffuse_loading * weights[:, None],
        ~jnp.isfinite(updates.variance + updates.innovation**2).all(),
        (len(max_var) > 1) & jnp.any(inherited > 1e-2),
        jnp.any((8 * eps * entries.magnitude) ** 2 * updates.precision > 1),
    )
    return Record(predicted, filtered, entries.loading, updates, terms)
