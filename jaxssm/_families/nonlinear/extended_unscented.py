"""The extended and unscented Kalman filters (EKF and UKF), and their RTS smoothers.

They share one Gaussian recursion, and differ only in how they approximate the moments of a
nonlinear function of a Gaussian state.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxssm._core.capabilities import AbstractPadding, AbstractPredicting
from jaxssm._core.distributions import Gaussian
from jaxssm._core.law_interface import Law, observation_density
from jaxssm._core.method import Evaluation
from jaxssm._core.state_space import AbstractStateSpace, AbstractStateSpaceMethod, state_count
from jaxssm._core.states import States
from jaxssm._core.status import Status, StatusCode, first_failure, status_if
from jaxssm._core.steps import Origin, Track, at_last_step
from jaxssm._data.base import AbstractData
from jaxssm._data.padding import Padded
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import prepend, select
from jaxssm._numerics.linalg import (
    covariance_root,
    diagonal,
    ldl,
    matmul,
    matvec,
    outer,
    reciprocal_or_zero,
    sandwich,
    symmetrize,
    vecmat,
)

from .kernels.densities import starting_law
from .statuses import UNINFORMATIVE

Moments = tuple[Float[Array, " n"], Float[Array, "n n"]]
MomentsAt = Callable[[Array], Moments]


def _rounded_off(small: Float[Array, "*n"], large: Float[Array, "*n"]) -> Bool[Array, "*n"]:
    """Where the rounding error of the `large` variance is over 1% of the `small` one."""
    return float(jnp.finfo(large.dtype).eps) * large > 1e-2 * small


class _Prediction(NamedTuple):
    """The joint moments of a Gaussian state and of what a law then draws: a state or observations.

    Attributes:
        mean: the mean of the draw.
        cov: its covariance.
        cross: the covariance of the state with the draw.
        noise: the part of each variance that the law itself adds.
    """

    mean: Float[Array, "*T n"]
    cov: Float[Array, "*T n n"]
    cross: Float[Array, "*T d n"]
    noise: Float[Array, "*T n"]

    def loses_noise(self) -> Bool[Array, "*T n"]:
        """Where the uncertainty of the state is so large that rounding spoils the noise."""
        return (self.noise > 0) & _rounded_off(self.noise, diagonal(self.cov))

    def gain(self) -> Float[Array, "d n"]:
        """The Kalman gain, `cross` times a generalised inverse of `cov`."""
        _, variances, whitener = ldl(self.cov)
        scaled = matmul(self.cross, whitener.T) * reciprocal_or_zero(variances, variances > 0)[None]
        return matmul(scaled, whitener)


class _Record(NamedTuple):
    """What the filter found at each step.

    Attributes:
        observations: the one-step prediction of the observations.
        terms: log p(y[t] | the past).
        noisy: whether every observation has noise, so that no variance can truly vanish.
        imprecise: whether rounding may have spoilt the filtered covariance.
    """

    mean: Float[Array, "T d"]
    cov: Float[Array, "T d d"]
    observations: _Prediction
    terms: Float[Array, " T"]
    noisy: Bool[Array, " T"]
    imprecise: Bool[Array, " T"]


def _moments(law: Law, dtype: Any) -> Moments:
    """The mean and covariance of a law, which must be `Gaussian`."""
    if not isinstance(law, Gaussian):
        raise TypeError(
            f"Extended and Unscented need Gaussian laws, but the model returned a "
            f"{type(law).__name__}. Use Particle, or Grid for one state."
        )
    mean, cov = law.moments(law.size or 1)
    return mean.astype(dtype), cov.astype(dtype)


class _AbstractGaussianFilter(AbstractStateSpaceMethod, AbstractPredicting, AbstractPadding):
    """A filter that approximates the law of the state by a normal one at every step."""

    alternative: ClassVar[str] = "Use Particle, or Grid for one state."
    pads_by_branching: ClassVar[bool] = True
    padded_verbs: ClassVar[tuple[str, ...]] = ("evaluate", "filter", "smooth", "forecast")

    @abc.abstractmethod
    def _transform(self, moments_at: MomentsAt, mean: Array, cov: Array) -> _Prediction:
        """Push N(mean, cov) through a law whose moments, given the state, are `moments_at(x)`."""

    def step_seconds(self, model: AbstractStateSpace, data: AbstractData) -> float:
        return 3e-7 + 2e-9 * (state_count(model) + (data.width("y") or 0)) ** 3

    def evaluate(self, model: AbstractStateSpace, data: AbstractData) -> Evaluation:
        return self._run(model, data, lambda track, record: (None, False))[0]

    def filter(
        self, model: AbstractStateSpace, data: AbstractData, origin: Origin | None
    ) -> States:
        total, (mean, cov) = self._run(model, data, lambda _, record: (record[:2], False), origin)
        return States(mean, cov, *total[:2], _origin=at_last_step((mean, cov), data, mean.ndim - 2))

    def smooth(self, model: AbstractStateSpace, data: AbstractData) -> States:
        def backwards(track: Track, record: _Record) -> tuple[tuple[Array, Array], Array]:
            def step(later: Moments, item: tuple[Array, Array, Track]) -> tuple[Moments, Moments]:
                mean, cov, into = item
                predicted = self._predict(model.transition_law, into, mean, cov)
                gain = predicted.gain()
                mean += matvec(gain, later[0] - predicted.mean)
                cov = symmetrize(cov + sandwich(gain, later[1] - predicted.cov))
                smoothed = select(into.steps.index < 0, item[:2], (mean, cov))
                return smoothed, smoothed

            last = (record.mean[-1], record.cov[-1])
            items = (record.mean[:-1], record.cov[:-1], track.at(slice(1, None)))
            _, earlier = loops.scan(step, last, items, reverse=True)
            mean, cov = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), earlier, last)
            cancelled = _rounded_off(diagonal(cov), diagonal(record.cov)).any(axis=1)
            return (mean, cov), cancelled & record.noisy.all()

        total, (mean, cov) = self._run(model, data, backwards)
        return States(mean, cov, total.log_likelihood, total.status)

    def predictions(self, model: AbstractStateSpace, data: AbstractData) -> States:
        total, y_law = self._run(model, data, lambda _, record: (record.observations, False))
        return States(y_law.mean, y_law.cov, total.log_likelihood, total.status)

    def _predict(self, law_at: Callable, now: Track, mean: Array, cov: Array) -> _Prediction:
        """What the model's transition or observation law draws from the state N(mean, cov)."""
        return self._transform(lambda x: _moments(law_at(x, now.steps), mean.dtype), mean, cov)

    def _filter(self, model: AbstractStateSpace, track: Track, padded: bool) -> _Record:
        def update(mean: Array, cov: Array, vague: Array, now: Track) -> tuple[Moments, _Record]:
            y_law = self._predict(model.observation_law, now, mean, cov)
            term = observation_density(Gaussian(y_law.mean, y_law.cov), now.y, now.y)
            seen = ~jnp.isnan(now.y)
            mask = seen.astype(cov.dtype)
            part = y_law._replace(cov=y_law.cov * outer(mask, mask), cross=y_law.cross * mask[None])
            gain = part.gain()
            mean += matvec(gain, jnp.where(seen, now.y - y_law.mean, 0))
            before, cov = diagonal(cov), symmetrize(cov - matmul(gain, part.cross.T))
            # The subtraction leaves the rounding error of the larger variance in the smaller.
            cancelled = _rounded_off(diagonal(cov), before).any()
            # `vague` says that rounding has already spoilt the transition's noise in `cov`.
            imprecise = (seen & y_law.loses_noise()).any() | (vague & cancelled)
            noisy = (~seen | (y_law.noise > 0)).all()
            return (mean, cov), _Record(mean, cov, y_law, term, noisy, imprecise)

        def step(filtered: Moments, now: Track) -> tuple[Moments, _Record]:
            predicted = self._predict(model.transition_law, now, *filtered)
            return update(predicted.mean, predicted.cov, predicted.loses_noise().any(), now)

        mean, cov = starting_law(track, _moments(model.initial_law(), track.y.dtype))
        first, opening = update(mean, cov, jnp.array(False), track.at(0))

        def step_unless_padding(filtered: Moments, now: Track) -> tuple[Moments, _Record]:
            """The model's laws may be undefined after its data, so the state stays as it is."""
            blank = jax.tree.map(jnp.zeros_like, opening)
            kept = blank._replace(mean=filtered[0], cov=filtered[1], noisy=jnp.array(True))
            return loops.cond(
                now.steps.index < 0, lambda: (filtered, kept), lambda: step(filtered, now)
            )

        each = step_unless_padding if padded else step
        return prepend(opening, loops.scan(each, first, track.at(slice(1, None)))[1])

    def _run(
        self,
        model: AbstractStateSpace,
        data: AbstractData,
        finish: Callable,
        origin: Origin | None = None,
    ) -> tuple[Evaluation, Any]:
        """Filter each unit, and return the log-likelihood and a result.

        `finish(track, record)` returns that result, and the steps at which rounding spoilt it.
        """

        def one_unit(model: AbstractStateSpace, track: Track) -> tuple[Array, Status, Any]:
            record = self._filter(model, track, isinstance(data, Padded))
            result, imprecise = finish(track, record)
            real = (track.steps.index >= 0)[:, None, None]
            unseen = jnp.all(record.observations.cross == 0, where=real)
            uninformative = unseen & jnp.any(record.cov != 0, where=real)
            status = first_failure(
                status_if(jnp.isnan(record.terms), StatusCode.OVERFLOW),
                status_if(record.terms == -jnp.inf, StatusCode.IMPOSSIBLE),
                status_if(record.imprecise | imprecise, StatusCode.LOST_PRECISION),
                status_if(uninformative, UNINFORMATIVE),
            )
            return record.terms, status, result

        return self._filter_units(one_unit, model, data, origin=origin)


class Extended(_AbstractGaussianFilter):
    """The extended Kalman filter (EKF) and smoother, for models whose laws are `Gaussian`.

    It linearises each mean at the current estimate, by automatic differentiation. It is exact for
    linear models, and has no settings.

    References:
        Särkkä (2013), "Bayesian filtering and smoothing".

    Examples:
        >>> ssm.smooth(ssm.TanhModel(), [0.5, 0.2], method=ssm.Extended()).mean.shape
        (2, 1)
    """

    def _transform(self, moments_at: MomentsAt, mean: Array, cov: Array) -> _Prediction:
        centre, noise = moments_at(mean)
        slopes = jax.jacfwd(lambda x: moments_at(x)[0])(mean)
        spread = symmetrize(sandwich(slopes, cov)) + noise
        return _Prediction(centre, spread, matmul(cov, slopes.T), diagonal(noise))


class Unscented(_AbstractGaussianFilter):
    """The unscented Kalman filter (UKF) and smoother, for models whose laws are `Gaussian`.

    It takes the moments of each law from 2d + 1 sigma points, where d is the number of states.

    Args:
        kappa: the sigma points lie √(d + kappa) standard deviations out. By default it is 3 - d, or
            zero from three states up, so that no weight and no variance is negative.

    References:
        Julier and Uhlmann (1997), "A new extension of the Kalman filter to nonlinear systems".

    Examples:
        >>> ssm.smooth(ssm.TanhModel(), [0.5, 0.2], method=ssm.Unscented()).mean.shape
        (2, 1)
    """

    kappa: float | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.kappa is not None and not 0 <= self.kappa < math.inf:
            raise ValueError(f"`kappa` must be zero or more, but is {self.kappa}.")

    def _transform(self, moments_at: MomentsAt, mean: Array, cov: Array) -> _Prediction:
        d = len(mean)
        kappa = max(3 - d, 0) if self.kappa is None else self.kappa
        axes = math.sqrt(d + kappa) * covariance_root(cov, pivot=False).T
        offsets = jnp.concatenate([0 * axes[:1], axes, -axes])
        weights = jnp.array([kappa] + [0.5] * 2 * d, mean.dtype) / (d + kappa)
        centres, noises = jax.vmap(moments_at)(mean[None] + offsets)
        # Measured from the first point, a constant mean has errors of exactly zero.
        shifts = centres - centres[:1]
        errors = shifts - vecmat(weights, shifts)[None]
        noise = (weights[:, None, None] * noises).sum(0)
        spread = matmul(errors.T, weights[:, None] * errors) + noise
        cross = matmul(offsets.T, weights[:, None] * errors)
        centre = centres[0] + vecmat(weights, shifts)
        return _Prediction(centre, symmetrize(spread), cross, diagonal(noise))
