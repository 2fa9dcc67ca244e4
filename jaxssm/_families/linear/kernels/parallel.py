"""The Kalman filter and smoother as associative scans, whose depth is logarithmic in time.

The filter is that of Särkkä and García-Fernández (2021), "Temporal parallelization of Bayesian
smoothers". Both its elements and its record come from the ordinary filter's own step, applied to
all steps at once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm._numerics import loops
from jaxssm._numerics.linalg import (
    diagonal,
    invert,
    ldl,
    matmul,
    matvec,
    sandwich,
    symmetrize,
    vecmat,
)
from jaxssm._numerics.plan import on_cpu
from jaxssm._numerics.platform import anywhere

from .filter import Carry, Record, filter_step, predict, run_filter
from .initial import Belief
from .smoother import (
    BackwardState,
    Smoothed,
    backward_step,
    run_smoother,
    smoothed_moments,
    terminal_state,
)
from .system import System, map_in_time

# An accelerator takes the parallel form by itself for this many steps, of at most this many states.
LONG_SERIES, _FEW_STATES = 1024, 16

_AffineMap = tuple[Float[Array, "d d"], BackwardState]
"""Backward steps as a map of r: its slope, and the r and N that it gives from zero."""


class _Element(NamedTuple):
    """A filtering element: what a run of steps says, given the state x before the run.

    The state at its end is N(slope x + mean, cov), and its observations have a log-density of
    score · x - xᵀ information x / 2, up to a constant. The paper calls the fields A, b, C, η and J.
    """

    slope: Float[Array, "d d"]
    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]
    score: Float[Array, " d"]
    information: Float[Array, "d d"]


@jax.jit
@jax.vmap
def _combine(first: _Element, second: _Element) -> _Element:
    """The element of two consecutive runs of steps."""
    eye = jnp.eye(len(first.mean), dtype=first.mean.dtype)
    damping = invert(eye + matmul(first.cov, second.information))[0]
    forward, backward = matmul(second.slope, damping), matmul(damping, first.slope)
    return _Element(
        matmul(forward, first.slope),
        matvec(forward, first.mean + matvec(first.cov, second.score)) + second.mean,
        symmetrize(matmul(matmul(forward, first.cov), second.slope.T)) + second.cov,
        vecmat(second.score - matvec(second.information, first.mean), backward) + first.score,
        symmetrize(matmul(backward.T, matmul(second.information, first.slope))) + first.information,
    )


def run_parallel_filter(system: System, start: Belief, y: Float[Array, "T q"]) -> Record:
    """The result of `run_filter`, by a scan over the elements of the steps after the first."""
    head = run_filter(system.at(slice(1)), start, y[:1])
    terms = head.terms._replace(singular_scan=jnp.zeros(1, bool))
    head = head._replace(terms=terms)
    if len(y) == 1:
        return head
    step, (d, k) = filter_step(system), start.spread.shape
    mean, cov, spread = jax.tree.map(lambda x: x[0], head.filtered)
    before, now = system.at(slice(-1)), system.at(slice(1, None))
    entering = {name: x for name, x in before._asdict().items() if name.startswith("transition")}
    system, y = now._replace(**entering), y[1:]

    def filter_from(now: System, y: Array, earlier: Belief) -> Record:
        return step(Carry.first(predict(now, earlier), y[None]), now, y)[1]

    def element(now: System, y: Array) -> tuple[_Element, Bool[Array, ""]]:
        # The state before the step takes the place of δ, so that the filter finds its effects.
        given = Belief(jnp.zeros_like(mean), jnp.zeros_like(cov), jnp.eye(d, dtype=mean.dtype))
        _, after, _, updates, terms = filter_from(now, y, given)
        score = vecmat(terms.residuals, terms.regressors)
        information = matmul(terms.regressors.T, terms.regressors)
        singular = jnp.any((updates.precision == 0) & (updates.diffuse_loading != 0).any(axis=1))
        return _Element(after.spread, after.mean, after.cov, score, information), singular

    elements, singular = map_in_time(element, system, y)
    # Likewise δ takes the place of the state before the first element.
    known = _Element(jnp.pad(spread, [(0, 0), (0, d - k)]), mean, cov, 0 * mean, 0 * cov)
    elements = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), known, elements)
    prefixes = lax.associative_scan(_combine, elements)
    filtered = Belief(prefixes.mean, prefixes.cov, prefixes.slope[..., :k])
    record = map_in_time(lambda now, item: filter_from(now, *item), system, (y, filtered))
    log_densities = jnp.where(singular, -jnp.inf, record.terms.log_densities)
    terms = record.terms._replace(log_densities=log_densities, singular_scan=singular)
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), head, record._replace(terms=terms))


def run_parallel_smoother(
    system: System, start: Belief, y: Float[Array, "T q"]
) -> tuple[Record, Smoothed]:
    """The results of `run_smoother`. Its backward steps are affine maps, and so they compose."""
    record = run_parallel_filter(system, start, y)
    terminal = terminal_state(record)

    def element(now: System, item: Record) -> _AffineMap:
        def back(score: Array) -> tuple[Array, BackwardState]:
            later = terminal._replace(score=terminal.score.at[:, 0].set(score))
            earlier = backward_step(later, now, item)
            return earlier.score[:, 0], earlier

        return jax.jacfwd(back, has_aux=True)(terminal.score[:, 0])

    @jax.vmap
    def compose(later: _AffineMap, earlier: _AffineMap) -> _AffineMap:
        slope, own = earlier
        return matmul(slope, later[0]), BackwardState(
            own.score + matmul(slope, later[1].score),
            own.information + sandwich(slope, later[1].information),
        )

    _, known = lax.associative_scan(compose, map_in_time(element, system, record), reverse=True)
    later = jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b[None]]), known, terminal)
    items = (later, record.filtered)
    return record, map_in_time(lambda now, x: smoothed_moments(x[0], now, x[1]), system, items)


def prefers_parallel(system: System, start: Belief, y: Float[Array, "T q"]) -> bool:
    """Whether the device and the sizes call for the parallel form."""
    varies = {"observation", "observation_cov", "transition_cov"} & system.varying().keys()
    suits = len(y) >= LONG_SERIES and len(start.mean) <= _FEW_STATES and not varies
    return suits and not on_cpu()


def filter_for_device(system: System, start: Belief, y: Float[Array, "T q"]) -> Record:
    """`run_filter`, in the parallel form where that is preferred and safe."""

    def parallel(*given: Any) -> Record:
        return _as_sequential(run_parallel_filter(*given))

    return _either(run_filter, parallel, system, start, y)


def smoother_for_device(
    system: System, start: Belief, y: Float[Array, "T q"]
) -> tuple[Record, Smoothed]:
    """`run_smoother`, in the parallel form where that is preferred and safe."""

    def parallel(*given: Any) -> tuple[Record, Smoothed]:
        record, smoothed = run_parallel_smoother(*given)
        return _as_sequential(record), smoothed

    return _either(run_smoother, parallel, system, start, y)


def _either(
    sequential: Callable, parallel: Callable, system: System, start: Belief, y: Array
) -> Any:
    """The elements hold the inverse of the noise, so that must be a fair part of each variance."""
    if not prefers_parallel(system, start, y):
        return sequential(system, start, y)
    noise, eps = system.observation_cov, float(jnp.finfo(y.dtype).eps)
    signal = diagonal(sandwich(system.observation, start.cov + system.transition_cov))
    safe = (noise if noise.ndim == 1 else ldl(noise)[1]) > eps**0.5 * signal
    branches = (lambda: sequential(system, start, y), lambda: parallel(system, start, y))
    return loops.cond(anywhere(~safe), *branches)


def _as_sequential(record: Record) -> Record:
    return record._replace(terms=record.terms._replace(singular_scan=None))
