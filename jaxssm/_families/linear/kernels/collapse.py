"""The likelihood of many series, collapsed onto their few states.

All that a row of q values says about the d states is in its information C = Zᵀ R⁻¹ Z and its score
Zᵀ R⁻¹ y, summed over the series that are present. These are matrix products over all steps at once,
and a step of the filter then costs the same for any q. See Jungbacker and Koopman (2015),
"Likelihood-based dynamic factor analysis for measurement and forecasting".

Correlated noise is decorrelated first, if no row is partly missing.

The update is in information form, which needs the inverse of neither C nor the covariance P. So it
has the right derivatives where a row has few values, or where no series loads on some state.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxssm._core.distributions import LOG_2PI
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import select
from jaxssm._numerics.linalg import dot, invert, ldl, matmul, matvec, reciprocal_or_zero
from jaxssm._numerics.platform import anywhere

from .filter import LikelihoodTerms, predict
from .initial import Belief
from .system import System, scan_in_time

_FEWEST_SERIES, _SERIES_PER_STATE = 12, 3


def collapsed_terms(
    otherwise: Callable[..., LikelihoodTerms], system: System, start: Belief, y: Float[Array, "T q"]
) -> LikelihoodTerms:
    """The terms that `otherwise(system, start, y)` gives, by collapsing `y` where that pays.

    They then lack the `weights` and the `residuals` of single entries. Collapsing loses digits as
    the ratio of signal to noise grows, so `otherwise` still does the work if that is ever huge.
    """
    (steps, q), noise = y.shape, system.observation_cov
    wide = q >= max(_FEWEST_SERIES, _SERIES_PER_STATE * len(start.mean))
    separable = noise.ndim == 1 or (noise.ndim == 2 and system.whole_rows is not None)
    if not (wide and separable and system.observation.ndim == 2 and start.spread.size == 0):
        return otherwise(system, start, y)
    plain, values = (system, y) if noise.ndim == 1 else _decorrelated(system, y)
    found, nothing = _collapsed(plain, start, values), jnp.zeros((steps, 0), y.dtype)
    rounding = 1e3 * jnp.finfo(y.dtype).eps * jnp.where(jnp.isnan(y), 0, jnp.abs(y)).max(axis=0)
    fails = ~jnp.isfinite(found).all() | ~jnp.all(plain.observation_cov > rounding**2)

    def general() -> tuple[Array, ...]:
        terms = otherwise(system, start, y)
        return terms.log_densities, terms.overflowed, terms.imprecise, terms.exact_fit

    no = jnp.zeros(steps, bool)
    found, *flags = loops.cond(anywhere(fails), general, lambda: (found, no, no, no))
    return LikelihoodTerms(found, nothing, nothing, nothing[..., None][..., :0], *flags)


def _decorrelated(system: System, y: Float[Array, "T q"]) -> tuple[System, Float[Array, "T q"]]:
    """A system with independent noise, and the data in its terms. No row may be partly missing."""
    _, variances, whitener = ldl(system.observation_cov)
    gaps, offset = jnp.isnan(y), jnp.broadcast_to(system.observation_offset, y.shape)
    values = matmul(jnp.where(gaps, 0, y - offset), whitener.T)
    plain = system._replace(
        observation=matmul(whitener, system.observation),
        observation_cov=variances,
        observation_offset=jnp.zeros_like(variances),
    )
    return plain, jnp.where(gaps, jnp.nan, values)


def _collapsed(system: System, start: Belief, y: Float[Array, "T q"]) -> Float[Array, " T"]:
    """The log-density of each step. If any is in doubt, one is -inf, with finite derivatives."""
    loadings, noise, d = system.observation, system.observation_cov, len(start.mean)
    limit = float(jnp.finfo(y.dtype).eps) ** (-1 / 3)
    cov = start.cov + system.transition_cov.reshape(-1, d, d).mean(axis=0)
    noisy = limit * noise > (matmul(loadings, cov) * loadings).sum(axis=1)
    seen, precision = (~jnp.isnan(y)).astype(y.dtype), reciprocal_or_zero(noise, noisy)
    values = jnp.where(jnp.isnan(y), 0, y - jnp.broadcast_to(system.observation_offset, y.shape))
    weighted = loadings * precision[:, None]
    products = (weighted[:, :, None] * loadings[:, None, :]).reshape(-1, d * d)
    information = matmul(seen, products).reshape(-1, d, d)

    def step(belief: Belief, now: System, item: tuple[Array, Array]) -> tuple[Belief, tuple]:
        (mean, cov, spread), (information, score) = belief, item
        precise = jnp.sum(cov * information) < limit
        information, score = select(precise, (information, score), (0 * information, 0 * score))
        score -= matvec(information, mean)
        shrinkage, log_ratio = invert(jnp.eye(d, dtype=y.dtype) + matmul(cov, information))
        filtered = matmul(shrinkage, cov)
        shift = matvec(filtered, score)
        # The exponent is split at the filtered mean into two parts, neither of them negative.
        of_prior = dot(shift, score - matvec(information, shift))
        found = (mean + shift, log_ratio + of_prior, precise)
        return predict(now, Belief(mean + shift, filtered, spread)), found

    items = (information, matmul(values, weighted))
    _, (means, of_states, precise) = scan_in_time(step, start, system, items)
    errors = values - matmul(means, loadings.T)
    constants = LOG_2PI + jnp.log(jnp.where(noisy, noise, 1))
    of_noise = (seen * (constants[None] + errors**2 * precision[None])).sum(axis=1)
    return jnp.where(precise & noisy.all(), -(of_states + of_noise) / 2, -jnp.inf)
