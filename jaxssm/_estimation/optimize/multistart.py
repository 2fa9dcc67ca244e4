"""Searching from several starting points, and keeping the best maximum.

The starts take turns in one loop, so the program holds one copy of the search, and their number
needs no compilation. `starting_points.py` places them, and `rival.py` ends the hopeless ones early.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxssm._compilation.program import traced_once
from jaxssm._core.capabilities import AbstractMonteCarlo
from jaxssm._core.evaluate import evaluate
from jaxssm._core.status import StatusCode
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import select
from jaxssm._parameters.layout import Vector

from ..statuses import UNBOUNDED
from .fresh_likelihood import Purpose, fresh_likelihood
from .inner_loop import Problem
from .objective import Objective
from .outer_loop import Outcome
from .rival import SAME_MAXIMUM, Rival
from .starting_points import Region, starting_point

# A start at which the model is invalid moves halfway to the first estimate, down to this share.
_LEAST_REACH = 1 / 8


class Starts(eqx.Module):
    """What became of the starting points of a fit. In a batch, each field has a leading axis.

    Attributes:
        count: how many there were. Those that the next three do not count failed to converge.
        at_best: how many ended within 0.01 of the fit's log-likelihood.
        lower: how many ended at lower maxima.
        dropped: how many were dropped as hopeless. None is, until a lower maximum is known.
        next_best: the log-likelihood at the highest of the lower maxima, or -inf if there is none.
        best_unconverged: the highest log-likelihood of a start that failed to converge, or -inf.
    """

    count: Int[Array, "*batch"]
    at_best: Int[Array, "*batch"]
    lower: Int[Array, "*batch"]
    dropped: Int[Array, "*batch"]
    next_best: Float[Array, "*batch"]
    best_unconverged: Float[Array, "*batch"]

    def outdone_by_one(self, former_best: Scalar) -> "Starts":
        """The record of one finished fit, after one more start has found a higher maximum."""
        old = jax.tree.map(np.asarray, self)
        next_best = np.where(old.at_best > 0, former_best, old.next_best)
        one, lower = np.ones_like(old.count), old.lower + old.at_best
        fields = (old.count + one, one, lower, old.dropped, next_best, old.best_unconverged)
        return Starts(*jax.device_put(fields))


class _End(NamedTuple):
    """Where one start ended.

    Attributes:
        value: the log-likelihood there. It is -inf if that is invalid, or rises without limit.
        margin: how much another value must differ to count as another maximum.
        sound: whether the method vouches for the value. On too coarse a grid it does not.
    """

    outcome: Outcome
    value: Scalar
    margin: Scalar
    sound: Bool[Array, ""]
    converged: Bool[Array, ""]
    dropped: Bool[Array, ""]


class _State(NamedTuple):
    """The state of the loop, in which `starts.count` is the number of the next start."""

    best: _End
    starts: Starts
    region: Region
    reach: Scalar


def best_of_starts(
    search: Callable[[Problem], Outcome], problem: Problem, count: Int[Array, ""]
) -> tuple[Outcome, Starts]:
    """The best outcome of `search` from `count` points, of which the first is the problem's own."""
    objective, own = problem.objective, problem.first_point()

    @traced_once
    def end_from(point: Vector, is_first: Bool[Array, ""], rival: Rival) -> _End:
        asked = problem._replace(start=point, rival=rival, has_scales=~is_first)
        return _end_of(objective, search(asked))

    def one_start(state: _State) -> _State:
        best, starts, region, reach = state
        is_first = starts.count == 0
        point = jnp.where(is_first, own, starting_point(objective, region, starts.count, reach))
        end = end_from(point, is_first, _rival(best, starts))
        region = select(is_first, Region.around(objective, end.outcome.quadratic, own), region)
        onward = _State(*_after(best, starts, end), region, jnp.ones_like(reach))
        again = jnp.isinf(end.outcome.progress.best.loss) & ~is_first & (reach > _LEAST_REACH)
        return select(again, state._replace(reach=reach / 2), onward)

    zero, one = jnp.int32(0), jnp.ones_like(objective.size)
    shapes = jax.eval_shape(end_from, own, zero == 0, Rival(one, zero == 0))
    nothing = jax.tree.map(jnp.zeros_like, shapes)._replace(value=-jnp.inf * one)
    starts = Starts(zero, zero, zero, zero, nothing.value, nothing.value)
    first = _State(nothing, starts, Region(own, own), one)
    last = loops.while_loop(lambda state: state.starts.count < count, one_start, first)
    return last.best.outcome, last.starts


def _rival(best: _End, starts: Starts) -> Rival:
    """No start is dropped until one has shown that there are other maxima."""
    return Rival(jnp.where(best.converged, -best.value, jnp.inf), drops=starts.lower > 0)


def _end_of(objective: Objective, outcome: Outcome) -> _End:
    """The value that a search has reached, and whether that is a maximum which can be trusted."""
    data, method, best = objective.data, objective.method, outcome.progress.best
    if isinstance(method, AbstractMonteCarlo):
        values = outcome.quadratic.values
        fresh = fresh_likelihood(objective.model_at(values), data, method, Purpose.CHOICE)
        value, sound = fresh.log_likelihood + objective.log_prior_at(values), jnp.array(True)
        # This is three standard errors of the difference of two such estimates.
        margin = 10 * SAME_MAXIMUM + jnp.nan_to_num(3 * 2**0.5 * fresh.error)
    else:
        value, margin = -best.loss, jnp.full_like(best.loss, SAME_MAXIMUM)
        status = evaluate(objective.model_at(best.values), data, method).status
        # After a loss of precision, a shortcut's fit is made again in full.
        sound = status.ok | (status == StatusCode.LOST_PRECISION)
    dropped = jnp.array(False) if outcome.dropped is None else outcome.dropped
    valid = jnp.isfinite(best.loss) & (dropped | (outcome.status != UNBOUNDED))
    converged = valid & outcome.status.ok & sound & ~dropped
    return _End(outcome, jnp.where(valid, value, -jnp.inf), margin, sound, converged, dropped)


def _after(best: _End, starts: Starts, new: _End) -> tuple[_End, Starts]:
    """The best end and the record, once a `new` start has ended.

    Only a maximum can replace the end of the first start, and only if it is at least as high.
    """
    margin = jnp.maximum(best.margin, new.margin)
    higher, level = new.value > best.value + margin, new.value >= best.value - margin
    mends = ~best.converged & (new.value >= best.value - 1e-4 * margin)
    wins = (starts.count == 0) | (new.converged & (higher | mends))
    # The starts that were at the old best are now at a lower maximum.
    demoted = jnp.where(wins & higher, starts.at_best, 0)
    is_lower, failed = new.converged & ~level, ~new.converged & ~new.dropped
    lower_value = jnp.select([demoted > 0, is_lower], [best.value, new.value], -jnp.inf)

    def plus(count: Int[Array, ""], flag: Bool[Array, ""]) -> Int[Array, ""]:
        return count + flag.astype(count.dtype)

    record = Starts(
        count=starts.count + 1,
        at_best=plus(starts.at_best - demoted, level & ~failed),
        lower=plus(starts.lower + demoted, is_lower),
        dropped=plus(starts.dropped, new.dropped & ~level),
        next_best=jnp.maximum(starts.next_best, lower_value),
        best_unconverged=jnp.maximum(
            starts.best_unconverged, jnp.where(failed & new.sound, new.value, -jnp.inf)
        ),
    )
    return select(wins, new, best), record
