"""The Kalman filter of one series.

Observations are decorrelated and then taken one entry at a time. A step is then plain
arithmetic, which XLA compiles with its loop into one kernel, and gaps, singular noise and diffuse
states are all questions about a single number, the entry's variance.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from .._core.laws import log_density
from .._core.linalg import (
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
from .._core.status import Status, StatusCode, first_failure, status_if
from .belief import Belief
from .diffuse import Resolution, diffuse_step
from .entries import Entries, decorrelator
from .system import System, scan_in_time


class Update(NamedTuple):
    """What the filter found for one entry.

    Attributes:
        innovation: v, the error of its prediction.
        variance: F, the finite part of the variance of v.
        precision: 1 / F, or zero if F is zero or infinite.
        covariance: M, the finite part of the covariance of the state with v.
        gain: K, by which v moves the state.
    """

    innovation: Float[Array, "*q"]
    variance: Float[Array, "*q"]
    precision: Float[Array, "*q"]
    covariance: Float[Array, "*q d"]
    gain: Float[Array, "*q d"]
    log_likelihood: Float[Array, "*q"]


class Tally(NamedTuple):
    """Each step's log-likelihood, any doubts about it, and the diffuse directions it resolved."""

    terms: Float[Array, " T"]
    overflowed: Bool[Array, " T"]
    imprecise: Bool[Array, " T"]
    exact_fit: Bool[Array, " T"]
    resolved: Int[Array, " T"]
    singular_scan: Bool[Array, " T"] | None = None

    def log_likelihood(self) -> Scalar:
        """The diffuse log-likelihood, which keeps every -log(2π)/2."""
        total = self.terms.sum()
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def status(self) -> Status:
        """The first reason, if any, to distrust the pass."""
        refused = False if self.singular_scan is None else self.singular_scan
        return first_failure(
            status_if(refused, StatusCode.SINGULAR_SCAN),
            status_if(self.overflowed, StatusCode.OVERFLOW),
            status_if(~jnp.isfinite(self.terms), StatusCode.IMPOSSIBLE),
            status_if(self.imprecise, StatusCode.LOST_PRECISION),
            status_if(self.exact_fit, StatusCode.EXACT_FIT),
        )


class Record(NamedTuple):
    """All that the filter found at each step. Compilation discards what a caller leaves unused."""

    predicted: Belief
    filtered: Belief
    loadings: Float[Array, "T q d"]
    resolutions: Resolution
    updates: Update
    tally: Tally

    def weights(self) -> Float[Array, "T q"]:
        """What makes each innovation standard normal; zero for those that are not random."""
        return sqrt_or_zero(self.updates.precision)

    def residuals(self) -> Float[Array, "T q"]:
        """The standardised innovations, whose squares sum to the likelihood's exponent."""
        return self.updates.innovation * self.weights()


class Carry(NamedTuple):
    """The prediction for a step, with the largest variances and observations met so far."""

    belief: Belief
    peak: Float[Array, " d"]
    magnitude: Float[Array, " q"]

    @classmethod
    def first(cls, start: Belief, y: Float[Array, "T q"]) -> "Carry":
        """Before any step."""
        return cls(start, jnp.zeros_like(start.mean), jnp.zeros_like(y[0]))


FilterStep = Callable[[Carry, System, Float[Array, " q"]], tuple[Carry, Record]]


def filter_step(system: System) -> FilterStep:
    """The function that takes in one row of observations, and predicts the next state."""
    decorrelate = decorrelator(system)

    def step(carry: Carry, now: System, y: Float[Array, " q"]) -> tuple[Carry, Record]:
        predicted, peak, magnitude = carry
        magnitude = lax.stop_gradient(jnp.fmax(magnitude, jnp.abs(y)))
        entries = decorrelate(now, y, magnitude)
        resolutions, spread, next_spread = diffuse_step(
            predicted.spread, entries.loading, now.transition
        )
        (mean, cov), updates = short_scan(observe, predicted[:2], (entries, resolutions))
        following = Belief(*predict(now, mean, cov), next_spread)
        peak = lax.stop_gradient(jnp.maximum(peak, diagonal(predicted.cov)))
        record = record_of(
            predicted, Belief(mean, cov, spread), entries, resolutions, updates, peak
        )
        return Carry(following, peak, magnitude), record

    return step


def predict(now: System, mean: Float[Array, " d"], cov: Float[Array, "d d"]) -> tuple[Array, Array]:
    """The finite moments of the next state."""
    spread = symmetrize(
        (sandwich if now.shifts is None else now.shifts.sandwich)(now.transition, cov)
    )
    return matvec(now.transition, mean) + now.transition_offset, spread + now.transition_cov


def run_filter(system: System, start: Belief, y: Float[Array, "T q"]) -> tuple[Belief, Record]:
    """Filter `y` from `start`. Returns the prediction for one step past the end, and the record."""
    last, record = scan_in_time(filter_step(system), Carry.first(start, y), system, y)
    return last.belief, record


def observe(
    moments: tuple[Float[Array, " d"], Float[Array, "d d"]], item: tuple[Entries, Resolution]
) -> tuple[tuple[Array, Array], Update]:
    """Condition the finite mean and covariance on one entry.

    The short update P - M Kᵀ cancels when the noise r is a tiny part of the variance, as after a
    huge prior. One more rank-one step then turns it into Joseph's form,
    (I - Kzᵀ) P (I - Kzᵀ)ᵀ + K r Kᵀ. That holds for any gain, so it serves diffuse entries too.
    """
    (mean, cov), (entry, diffuse) = moments, item
    loading, noise = entry.loading, entry.noise
    innovation = entry.value - dot(loading, mean)
    covariance = vecmat(loading, cov)
    variance = dot(covariance, loading) + noise
    resolves = diffuse.variance > 0
    random = (variance > rounding(cov) * dot(loading**2, diagonal(cov))) & ~resolves
    precision = reciprocal_or_zero(variance, random)
    gain = covariance * precision + diffuse.gain

    def joseph(short: Float[Array, "d d"]) -> Float[Array, "d d"]:
        full = short - outer(gain, vecmat(loading, short) - noise * gain)
        # What an exact observation settles must become exactly certain, not nearly so.
        residue = jnp.where(noise == 0, rounding(cov), 0) * jnp.abs(cov)
        return flush(full, jnp.abs(full) < residue)

    cancels = noise < jnp.finfo(cov.dtype).eps ** 0.2 * variance
    short = cov - outer(covariance, gain)
    updated = lax.cond(resolves | cancels, joseph, lambda short: short, short)

    log_likelihood = entry_density(entry, diffuse, innovation, variance, random)
    update = Update(innovation, variance, precision, covariance, gain, log_likelihood)
    return (mean + gain * innovation, updated), update


def entry_density(
    entry: Entries, diffuse: Resolution, innovation: Scalar, variance: Scalar, random: Array
) -> Scalar:
    """An entry's term in the diffuse log-likelihood."""
    return log_density(
        jnp.where(diffuse.variance > 0, 0, innovation),
        jnp.where(random, variance, diffuse.variance),
        accumulated_rounding(variance) * entry.magnitude,
    )


def record_of(
    predicted: Belief,
    filtered: Belief,
    entries: Entries,
    resolutions: Resolution,
    updates: Update,
    peak: Float[Array, " d"],
) -> Record:
    """One step's record, with whether rounding threatens its variances or swamps its errors.

    `peak` is the largest variance that each state has had. With several states, its rounding
    error stays in the covariance after the data have shrunk it.
    """
    eps = jnp.finfo(peak.dtype).eps
    inherited = eps * matvec(entries.loading**2, peak) * updates.precision
    tally = Tally(
        updates.log_likelihood.sum(),
        ~jnp.isfinite(updates.variance + updates.innovation**2).all(),
        (len(peak) > 1) & jnp.any(inherited > 1e-2),
        jnp.any((8 * eps * entries.magnitude) ** 2 * updates.precision > 1),
        jnp.sum(resolutions.variance > 0, dtype=jnp.int32),
    )
    return Record(predicted, filtered, entries.loading, resolutions, updates, tally)
