"""The Kalman filter of one series.

Observations are decorrelated and then taken one entry at a time. A step is then plain
arithmetic, which XLA compiles with its loop into one kernel, and gaps, singular noise and diffuse
states are all questions about a single number, the entry's variance.
"""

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


class Record(NamedTuple):
    """All that the filter found at each step. Compilation discards what a caller leaves unused."""

    predicted: Belief
    filtered: Belief
    loadings: Float[Array, "T q d"]
    resolutions: Resolution
    updates: Update
    step_log_likelihood: Float[Array, " T"]
    imprecise: Bool[Array, " T"]
    exact_fit: Bool[Array, " T"]

    def log_likelihood(self) -> Scalar:
        """The diffuse log-likelihood, which keeps every -log(2π)/2."""
        total = self.step_log_likelihood.sum()
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def resolved(self) -> Int[Array, ""]:
        """How many diffuse directions the data pinned down."""
        return jnp.sum(self.resolutions.variance > 0, dtype=jnp.int32)

    def weights(self) -> Float[Array, "T q"]:
        """What makes each innovation standard normal; zero for those that are not random."""
        return sqrt_or_zero(self.updates.precision)

    def residuals(self) -> Float[Array, "T q"]:
        """The standardised innovations, whose squares sum to the likelihood's exponent."""
        return self.updates.innovation * self.weights()

    def status(self) -> Status:
        """The first reason, if any, to distrust the pass."""
        finite = jnp.isfinite(self.updates.variance + self.updates.innovation**2).all(axis=-1)
        return first_failure(
            status_if(~finite, StatusCode.OVERFLOW),
            status_if(~jnp.isfinite(self.step_log_likelihood), StatusCode.IMPOSSIBLE),
            status_if(self.imprecise, StatusCode.LOST_PRECISION),
            status_if(self.exact_fit, StatusCode.EXACT_FIT),
        )


def run_filter(system: System, start: Belief, y: Float[Array, "T q"]) -> tuple[Belief, Record]:
    """Filter `y` from `start`. Returns the prediction for one step past the end, and the record."""
    decorrelate = decorrelator(system)

    def step(
        carry: tuple[Belief, Array, Array], now: System, y: Float[Array, " q"]
    ) -> tuple[tuple[Belief, Array, Array], Record]:
        predicted, peak, magnitude = carry
        magnitude = lax.stop_gradient(jnp.fmax(magnitude, jnp.abs(y)))
        entries = decorrelate(now, y, magnitude)
        resolutions, spread, next_spread = diffuse_step(
            predicted.spread, entries.loading, now.transition
        )
        (mean, cov), updates = short_scan(observe, predicted[:2], (entries, resolutions))
        following = Belief(
            matvec(now.transition, mean) + now.transition_offset,
            symmetrize(sandwich(now.transition, cov)) + now.transition_cov,
            next_spread,
        )
        peak = lax.stop_gradient(jnp.maximum(peak, diagonal(predicted.cov)))
        record = Record(
            predicted,
            Belief(mean, cov, spread),
            entries.loading,
            resolutions,
            updates,
            updates.log_likelihood.sum(),
            *_doubts(entries, updates, peak),
        )
        return (following, peak, magnitude), record

    carry = (start, jnp.zeros_like(start.mean), jnp.zeros_like(y[0]))
    (last, *_), record = scan_in_time(step, carry, system, y)
    return last, record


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
    updated = lax.cond(
        resolves | cancels, joseph, lambda short: short, cov - outer(covariance, gain)
    )

    log_likelihood = log_density(
        jnp.where(resolves, 0, innovation),
        jnp.where(random, variance, diffuse.variance),
        accumulated_rounding(cov) * entry.magnitude,
    )
    update = Update(innovation, variance, precision, covariance, gain, log_likelihood)
    return (mean + gain * innovation, updated), update


def _doubts(
    entries: Entries, updates: Update, peak: Float[Array, " d"]
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether rounding threatens the variances of this step, and whether it swamps the errors.

    `peak` is the largest variance that each state has had. With several states, its rounding
    error stays in the covariance after the data have shrunk it.
    """
    eps = jnp.finfo(peak.dtype).eps
    inherited = eps * matvec(entries.loading**2, peak) * updates.precision
    imprecise = (len(peak) > 1) & jnp.any(inherited > 1e-2)
    exact_fit = jnp.any((8 * eps * entries.magnitude) ** 2 * updates.precision > 1)
    return imprecise, exact_fit
