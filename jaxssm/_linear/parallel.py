"""The filter and the smoother as associative scans, whose depth is logarithmic in time.

The filter is that of Särkkä and García-Fernández, "Temporal parallelization of Bayesian smoothers".
Its elements, and its record, come from the ordinary filter's own step, taken at all times at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.linalg import matmul, matvec, outer, sandwich, short_scan, symmetrize, vecmat
from .._core.platform import anywhere
from .belief import Belief
from .diffuse import exact_product
from .filtering import Carry, Record, filter_step, predict, run_filter
from .smoothing import Hindsight, Smoothed, collect, moments, no_hindsight, step_back
from .system import System, map_in_time


class _Span(NamedTuple):
    """A run of steps, given the state x before it.

    The state at its end is N(slope x + mean, cov), and its observations have a log-density of
    score · x - xᵀ information x / 2, up to a constant.
    """

    slope: Float[Array, "d d"]
    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]
    score: Float[Array, " d"]
    information: Float[Array, "d d"]


def _inverse(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Gauss-Jordan elimination with row pivoting, which batches without LAPACK."""
    size = len(matrix)

    def eliminate(rows: Array, column: Array) -> tuple[Array, None]:
        index = jnp.arange(size)
        pivot = jnp.argmax(jnp.where(index >= column, jnp.abs(rows[:, column]), -1))
        rows = rows[jnp.where(index == column, pivot, jnp.where(index == pivot, column, index))]
        row = rows[column] / rows[column, column]
        return jnp.where(
            index[:, None] == column, row[None], rows - outer(rows[:, column], row)
        ), None

    both = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    return short_scan(eliminate, both, jnp.arange(size))[0][:, size:]


@jax.jit
@jax.vmap
def _join(first: _Span, second: _Span) -> _Span:
    eye = jnp.eye(len(first.mean), dtype=first.mean.dtype)
    damping = _inverse(eye + matmul(first.cov, second.information))
    forward, backward = matmul(second.slope, damping), matmul(damping, first.slope)
    return _Span(
        matmul(forward, first.slope),
        matvec(forward, first.mean + matvec(first.cov, second.score)) + second.mean,
        symmetrize(matmul(matmul(forward, first.cov), second.slope.T)) + second.cov,
        vecmat(second.score - matvec(second.information, first.mean), backward) + first.score,
        symmetrize(matmul(backward.T, matmul(second.information, first.slope))) + first.information,
    )


def _continued(system: System, opening: Record, y: Float[Array, "T q"]) -> Record:
    """The record of the steps after `opening`, by which time nothing is diffuse."""
    done, step = len(opening.loadings), filter_step(system)
    mean, cov, spread = jax.tree.map(lambda x: x[-1], opening.filtered)
    before, now = system.over(slice(done - 1, -1)), system.over(slice(done, None))
    entering = {name: x for name, x in before._asdict().items() if name.startswith("transition")}
    system, y, spread = now._replace(**entering), y[done:], jnp.zeros_like(spread)

    def observe(now: System, y: Array, mean: Array, cov: Array) -> Record:
        return step(Carry.first(Belief(*predict(now, mean, cov), spread), y[None]), now, y)[1]

    def element(now: System, y: Array) -> tuple[_Span, Bool[Array, ""]]:
        def given(x: Array) -> tuple[tuple[Array, ...], Record]:
            record = observe(now, y, x, jnp.zeros_like(cov))
            return (record.filtered.mean, record.residuals(), record.updates.innovation), record

        (slope, loadings, raw), record = jax.jacfwd(given, has_aux=True)(jnp.zeros_like(mean))
        score, information = -vecmat(record.residuals(), loadings), matmul(loadings.T, loadings)
        singular = jnp.any((record.updates.precision == 0) & (raw != 0).any(axis=1))
        return _Span(slope, record.filtered.mean, record.filtered.cov, score, information), singular

    spans, singular = map_in_time(element, system, y)
    known = _Span(0 * cov, mean, cov, 0 * mean, 0 * cov)
    spans = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), known, spans)
    filtered = lax.associative_scan(_join, spans)
    record = map_in_time(
        lambda now, item: observe(now, *item), system, (y, filtered.mean, filtered.cov)
    )
    terms = jnp.where(singular, -jnp.inf, record.tally.terms)
    record = record._replace(tally=record.tally._replace(terms=terms, singular_scan=singular))
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), opening, record)


def run_parallel_filter(system: System, start: Belief, y: Float[Array, "T q"]) -> Record:
    """The record of `run_filter`.

    A diffuse start is resolved by a few ordinary steps first. If gaps keep it diffuse for longer,
    all the steps are ordinary ones.
    """

    def in_order(steps: int) -> Record:
        _, record = run_filter(system.over(slice(steps)), start, y[:steps])
        return record._replace(tally=record.tally._replace(singular_scan=jnp.zeros(steps, bool)))

    opening = in_order(min(len(y), 1 + 3 * start.spread.shape[1]))
    if len(opening.loadings) == len(y):
        return opening
    if start.spread.size == 0:
        return _continued(system, opening, y)
    diffuse = anywhere(opening.filtered.spread[-1] != 0)
    return lax.cond(diffuse, lambda: in_order(len(y)), lambda: _continued(system, opening, y))


def run_parallel_smoother(system: System, record: Record) -> Smoothed:
    """The result of `run_smoother`, whose steps are affine maps and so compose."""
    nothing = no_hindsight(record)

    def element(now: System, item: Record) -> tuple[Array, Hindsight]:
        def back(score: Array) -> tuple[Array, Hindsight]:
            earlier = step_back(nothing._replace(score=score), now, item)
            return earlier.score, earlier

        return jax.jacfwd(back, has_aux=True)(nothing.score)

    @jax.vmap
    def compose(
        later: tuple[Array, Hindsight], earlier: tuple[Array, Hindsight]
    ) -> tuple[Array, Hindsight]:
        slope, own = earlier
        return matmul(slope, later[0]), Hindsight(
            own.score + matvec(slope, later[1].score),
            own.information + sandwich(slope, later[1].information),
            exact_product(own.unresolved, later[1].unresolved),
        )

    _, known = lax.associative_scan(compose, map_in_time(element, system, record), reverse=True)
    later = jax.tree.map(lambda a, b: jnp.concatenate([a[1:], b[None]]), known, nothing)
    items = (later, record.filtered)
    return collect(*map_in_time(lambda now, item: moments(item[0], now, item[1]), system, items))
