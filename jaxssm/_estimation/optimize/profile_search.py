"""The search for one limit of a profile likelihood interval.

The profile log-likelihood of a parameter is the maximum over all the others. Holding the parameter
would need a program for each, and is impossible inside a covariance matrix or a lag polynomial. So
each refit leaves it free, and adds a penalty that draws it towards a trial value. Wherever it then
ends, the others are at their best, so that is an exact point of the profile. The penalty's slope
there is also the profile's.

The limit is where the profile has dropped by z² / 2. The root of twice the drop is nearly linear
in the parameter, so Newton's method on it needs few refits. Bisection safeguards it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxssm._core.evaluate import evaluate
from jaxssm._core.status import Status, first_failure, ok_status
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import select
from jaxssm._parameters.layout import Vector

from ..statuses import STALLED
from .anchor import Anchor
from .inner_loop import Problem
from .lbfgs import LBFGS
from .objective import Objective
from .outer_loop import Outcome, default_tolerance, maximise
from .rival import SAME_MAXIMUM
from .starting_points import Region

_MOST_REFITS, _MOST_STEPS = 40, 200
# The penalty is this many times as curved as a quadratic profile that had its limit at the trial.
_STIFFNESS = 25.0
# Until a trial has fallen outside the interval, each may be this many times as far as the last.
_GROWTH = 8.0
# A parameter that is within this share of the interval's scale from its bound is at that bound.
_AT_BOUND = 1e-3
_ROUGHLY = 0.02


class Side(NamedTuple):
    """One limit to find.

    Attributes:
        coordinate: which of the natural coordinates.
        sign: -1 for its lower limit, and 1 for the upper.
        bound: the end of its range on that side.
        stderr: its standard error, which may be missing.
        wanted: whether to search at all. If not, the limit is the bound.
    """

    coordinate: Int[Array, "*sides"]
    sign: Float[Array, "*sides"]
    bound: Float[Array, "*sides"]
    stderr: Float[Array, "*sides"]
    wanted: Bool[Array, "*sides"]


class Limit(NamedTuple):
    """The result of a search.

    Attributes:
        top: the log-likelihood at the estimates, from which the drop is measured.
        doubtful: whether the search ended without finding the limit.
        beaten: whether a refit found a higher likelihood than `top`.
        status: the reason for that doubt, if the likelihood failed at some refit.
    """

    value: Float[Array, "*sides"]
    top: Float[Array, "*sides"]
    doubtful: Bool[Array, "*sides"]
    beaten: Bool[Array, "*sides"]
    status: Status


class _Bracket(NamedTuple):
    """What is known of the limit. All distances are from the estimate, towards the bound.

    Attributes:
        inside: the farthest distance that is known to be in the interval.
        outside: the nearest that is known not to be, or +inf.
        aim: the distance of the next trial, or of the limit once the search is done.
        slope: what the profile's is expected to be there.
        first: the distance of the first trial, which gives the interval's scale.
    """

    inside: Scalar
    outside: Scalar
    aim: Scalar
    slope: Scalar
    first: Scalar
    doubtful: Bool[Array, ""]
    done: Bool[Array, ""]


class _Refit(NamedTuple):
    """A point of the profile, and the least that the profile can have dropped at the trial."""

    distance: Scalar
    drop: Scalar
    slope: Scalar
    drop_at_aim: Scalar
    converged: Bool[Array, ""]


class _State(NamedTuple):
    """The state of the loop. Its first pass takes no step, and only measures the estimates."""

    bracket: _Bracket
    start: Vector
    top: Scalar
    beaten: Bool[Array, ""]
    status: Status
    passes: Int[Array, ""]


def find_limit(objective: Objective, side: Side, z: Scalar) -> Limit:
    """The limit on one `side` of the objective's model, which must be a maximum."""
    model, data, method, layout = (
        objective.model,
        objective.data,
        objective.method,
        objective.layout,
    )
    estimate = layout.values(model)[side.coordinate]
    room = jnp.maximum(side.sign * (side.bound - estimate), 0)
    # No penalty can move a coefficient that the method cannot determine, and none is needed.
    is_aliased = jnp.asarray(objective.concentrated)[side.coordinate] & jnp.isinf(side.stderr)
    tolerance = jnp.asarray(default_tolerance(z.dtype) ** 0.75, z.dtype)

    def one_pass(state: _State) -> _State:
        is_first, (_, _, aim, slope, *_) = state.passes == 0, state.bracket
        weight = jnp.where(is_first, 0, _STIFFNESS * jnp.maximum(z / aim, slope / z) ** 2)
        # Aiming past the trial by this much makes up for the profile's own pull.
        lead = jnp.where(is_first, 0, slope / weight)
        anchor = Anchor(side.coordinate, estimate + side.sign * (aim + lead), weight)
        anchored = Objective(model, data, method, layout, objective.held, anchor)
        steps = jnp.where(is_first, 0, _MOST_STEPS).astype(jnp.int32)
        options = {"checks_flatness": True, "start": state.start, "has_scales": True}
        outcome = maximise(Problem(anchored, LBFGS(), steps, tolerance, **options))

        # A likelihood that cannot be trusted, as on too coarse a grid, counts as impossible.
        best = outcome.progress.best
        status = evaluate(objective.model_at(best.values), data, method).status
        distance = side.sign * (best.values[side.coordinate] - estimate)
        # So does one that overpowers the penalty, which it can do only by rising without limit.
        ran_away = ~is_first & (jnp.abs(distance) > _GROWTH * aim)
        loss = jnp.where(status.ok & ~ran_away, best.loss, jnp.inf)
        top = jnp.where(is_first, -loss, state.top)
        drop = top + loss - anchor.penalty(best.values)
        least = top + loss - weight * lead**2 / 2
        refit = _Refit(
            distance, drop, weight * (aim + lead - distance), least, _is_near_maximum(outcome)
        )
        opened = _first_bracket(_first_distance(objective, outcome, side, z), room, z, is_aliased)
        bracket = select(is_first, opened, _narrowed(state.bracket, refit, room, z))
        # A refit that is clearly outside may have left the branch of the profile that matters.
        start = jnp.where(
            drop < jnp.where(refit.converged, 0.55, 0.5) * z**2, best.point, state.start
        )
        beaten = state.beaten | (drop < -SAME_MAXIMUM)
        return _State(
            bracket, start, top, beaten, first_failure(status, state.status), state.passes + 1
        )

    def goes_on(state: _State) -> Bool[Array, ""]:
        return ~state.bracket.done & (state.passes <= _MOST_REFITS) & jnp.isfinite(state.top)

    no, zero = jnp.array(False), jnp.zeros_like(z)
    unopened = _Bracket(zero, zero, jnp.where(side.wanted, 1, room), zero, zero, no, ~side.wanted)
    first = _State(unopened, objective.point_of(model), zero, no, ok_status(), jnp.int32(0))
    end = loops.while_loop(goes_on, one_pass, first)
    aim, doubtful = end.bracket.aim, end.bracket.doubtful | ~end.bracket.done | jnp.isinf(end.top)
    value = jnp.where(aim >= room, side.bound, estimate + side.sign * aim)
    return Limit(value, end.top, doubtful, end.beaten, select(doubtful, end.status, ok_status()))


def _is_near_maximum(outcome: Outcome) -> Bool[Array, ""]:
    """Only the value of a refit matters, so it may stall where rounding hides the last digits."""
    assert outcome.gain is not None
    return outcome.status.ok | ((outcome.status == STALLED) & (outcome.gain < SAME_MAXIMUM / 10))


def _first_distance(objective: Objective, outcome: Outcome, side: Side, z: Scalar) -> Scalar:
    """The Wald limit; or without a standard error, the limit if the other parameters were held."""
    centre, unit = Region.around(objective, outcome.quadratic, outcome.quadratic.point)
    step = (
        jnp.zeros_like(unit)
        .at[side.coordinate]
        .set(z * unit[side.coordinate] / jnp.sqrt(objective.size))
    )
    values = [objective.constrain(centre + sign * step)[side.coordinate] for sign in (-1, 0, 1)]
    held = jnp.maximum(jnp.abs(values[0] - values[1]), jnp.abs(values[2] - values[1]))
    held = jnp.where(held > 0, held, 1)
    return jnp.where(jnp.isfinite(side.stderr) & (side.stderr > 0), z * side.stderr, held)


def _first_bracket(distance: Scalar, room: Scalar, z: Scalar, is_free: Bool[Array, ""]) -> _Bracket:
    at_bound = is_free | (room < _AT_BOUND * distance)
    aim = jnp.where(at_bound, room, jnp.minimum(distance, room / 2))
    zero, slope = jnp.zeros_like(z), z**2 * aim / distance**2
    return _Bracket(zero, zero + jnp.inf, aim, slope, distance, jnp.array(False), at_bound)


def _narrowed(before: _Bracket, refit: _Refit, room: Scalar, z: Scalar) -> _Bracket:
    """The bracket after a refit, with the next trial or the limit."""
    (distance, drop, slope, drop_at_aim, converged), critical = refit, z**2 / 2
    eps, is_inside = float(jnp.finfo(z.dtype).eps), drop <= critical
    inside = jnp.where(is_inside, jnp.maximum(before.inside, distance), before.inside)
    outside = jnp.where(drop_at_aim <= critical, before.outside, before.aim)
    outside = jnp.where(~is_inside & jnp.isfinite(drop), jnp.minimum(outside, distance), outside)

    root = jnp.sqrt(2 * jnp.maximum(drop, 0))
    has_newton = (slope > 0) & (root > 0) & jnp.isfinite(drop)
    newton = jnp.where(has_newton, distance + (z - root) * root / slope, jnp.inf)
    farthest = jnp.minimum(_GROWTH * jnp.maximum(inside, before.aim), room)
    bisection = jnp.maximum(jnp.sqrt(inside) * jnp.sqrt(outside), outside / _GROWTH)
    takes_newton = (newton > inside) & (newton < jnp.minimum(outside, farthest))
    aim = jnp.select([takes_newton, jnp.isinf(outside)], [newton, farthest], bisection)
    expected = jnp.where(takes_newton, slope * z / root, z**2 / aim)
    expected += jnp.where(aim >= room, 2 * jnp.maximum(slope, 0), 0)

    # Newton's last step leaves an error of about the square of this one.
    found = has_newton & (jnp.abs(root - z) < max(3e-4, eps**0.3) * z)
    left = room - distance
    reaches_bound = (
        is_inside & (left < _AT_BOUND * room) & (slope * left < 0.01 * (critical - drop))
    )
    # Far along a level ridge, rounding would make the refits fail, so there the search ends sooner.
    far = jnp.where(jnp.abs(slope * distance) < 0.01, min(1e5, eps**-0.45), eps**-0.55)
    never_drops = jnp.isinf(room) & jnp.isinf(outside) & (inside > far * before.first)
    # Failing refits are slow, so the place where they begin is found only roughly.
    width = jnp.where(converged & jnp.isfinite(drop), eps**0.375, _ROUGHLY)
    jumps = outside - inside < width * inside
    ends = [found, reaches_bound | never_drops, jumps]
    aim = jnp.select(ends, [jnp.minimum(newton, room), room, inside], aim)
    doubtful = jnp.select(ends, [~converged, False, True], False)
    return _Bracket(inside, outside, aim, expected, before.first, doubtful, jnp.stack(ends).any())
