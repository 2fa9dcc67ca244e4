"""The Kalman filter of one series.

Observations are decorrelated and then taken one entry at a time. A step is then plain
arithmetic, which XLA compiles with its loop into one kernel, and gaps, singular noise and diffuse
states are all questions about a single number, the entry's variance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from .._core.laws import log_density
from .._core.linalg import (
    accumulated_rounding,
    diagonal,
    dot,
    flush,
    ldl,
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
from .diffuse import Resolution, diffuse_step, exact_product
from .system import System, scan_in_time


class Entries(NamedTuple):
    """Independent observations: value = loading · state + N(0, noise).

    A missing entry reads 0 = 0 with no noise, which says nothing and costs no likelihood.
    `magnitude` is the size of the data behind the value, which sets its rounding error.
    """

    value: Float[Array, "*q"]
    loading: Float[Array, "*q d"]
    noise: Float[Array, "*q"]
    magnitude: Float[Array, "*q"]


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
    magnitude = jnp.where(jnp.isnan(y), 0, jnp.abs(y)).max(axis=0)

    def step(
        carry: tuple[Belief, Array], now: System, y: Float[Array, " q"]
    ) -> tuple[tuple[Belief, Array], Record]:
        predicted, peak = carry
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
        peak = jnp.maximum(peak, diagonal(predicted.cov))
        record = Record(
            predicted,
            Belief(mean, cov, spread),
            entries.loading,
            resolutions,
            updates,
            updates.log_likelihood.sum(),
            *_doubts(entries, updates, peak),
        )
        return (following, peak), record

    (last, _), record = scan_in_time(step, (start, jnp.zeros_like(start.mean)), system, y)
    return last, record


def decorrelate(now: System, y: Float[Array, " q"], magnitude: Float[Array, " q"]) -> Entries:
    """The observations of one step as independent entries. The transform has determinant one."""
    seen = ~jnp.isnan(y)
    value = jnp.where(seen, y - now.observation_offset, 0)
    loading = jnp.where(seen[:, None], now.observation, 0)
    if now.observation_cov.size == len(y):
        noise = jnp.where(seen, now.observation_cov.reshape(-1), 0)
        return Entries(value, loading, noise, magnitude)
    _, noise, whitener = ldl(jnp.where(seen[:, None] & seen[None, :], now.observation_cov, 0))
    return Entries(
        matvec(whitener, value),
        exact_product(whitener, loading),
        noise,
        matvec(jnp.abs(whitener), magnitude),
    )


def observe(
    moments: tuple[Float[Array, " d"], Float[Array, "d d"]], item: tuple[Entries, Resolution]
) -> tuple[tuple[Array, Array], Update]:
    """Condition the finite mean and covariance on one entry.

    The covariance is updated in Joseph's form, (I - Kzᵀ) P (I - Kzᵀ)ᵀ + K r Kᵀ, as two rank-one
    steps. That form holds for any gain, so it serves diffuse entries too, and it survives a prior
    variance so large that adding r to it changes nothing.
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

    half = cov - outer(covariance, gain)
    updated = half - outer(gain, vecmat(loading, half) - noise * gain)
    # What an exact observation settles must become exactly certain, not nearly so.
    residue = jnp.where(noise == 0, rounding(cov), 0) * jnp.abs(cov)
    updated = flush(updated, jnp.abs(updated) < residue)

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
