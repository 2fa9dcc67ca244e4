"""Maximising the likelihood of a simulator, by Newton steps on quadratics fitted to noisy values.

A simulator has no Q function, so Louis's identity cannot give its information. Instead each round
runs the particle filter at a batch of points around a centre, and `quadratic_regression.py` fits a
quadratic to them. If that shows the centre to be off the maximum, or the points to be badly spread,
the centre moves and the axes are rescaled. Otherwise batches accumulate until the last Newton step
and the curvature are precise. The regression also gives the Monte Carlo covariance of that step.

References:
    Box and Wilson (1951), "On the experimental attainment of optimum conditions".

    Ionides, Bretó, Park, Smith and King (2017), "Monte Carlo profile confidence intervals for
    dynamic systems", who allow for Monte Carlo error in this way along one parameter.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Int, Scalar

from jaxssm._core.capabilities import AbstractMonteCarlo
from jaxssm._core.status import first_failure, status_if
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import select
from jaxssm._numerics.linalg import diagonal, dot, matmul, matvec, sandwich, vecmat
from jaxssm._numerics.plan import sweep
from jaxssm._numerics.platform import eigh
from jaxssm._parameters.layout import Vector

from ..statuses import MAX_STEPS, MOVING_SUPPORT, NOISY_INFORMATION, STALLED
from .fresh_likelihood import Purpose
from .inner_loop import Problem, Progress
from .monte_carlo import PRECISE, ROUGH, first_state, refuse_line_search
from .objective import Iterate, Objective, QuadraticModel
from .optax_adapter import optax_update
from .outer_loop import Outcome
from .preconditioner import Matrix
from .quadratic_regression import AbstractDesign, Sums, Surface

# The centre stays where it is after this many moves in a row that gained nothing.
_PATIENCE, _MOST_BATCHES = 12, 48
# A search that ends with more than this to gain, or to lose by noise, has not converged.
_LARGE_GAIN = 0.25
# A coordinate is on its boundary if it is within this many standard errors of it.
_NEAR_BOUNDARY = 0.7


class AbstractSurfaceSearch(eqx.Module):
    """A search for the maximum of a simulator's likelihood, which ends on a response surface."""

    @abc.abstractmethod
    def maximise(self, problem: Problem) -> Outcome:
        """Search for a maximum from the problem's starting point."""


class _Site(NamedTuple):
    """A centre in unconstrained coordinates, with its axes as columns, and the loss there."""

    centre: Vector
    axes: Matrix
    loss: Scalar
    loss_error: Scalar


class _Newton(NamedTuple):
    """What a surface says of the way to the maximum, along the axes of its site.

    Attributes:
        root: the symmetric inverse root of the curvature, with what is too small to trust raised.
        curvature: that of the surface, but zero along any direction that seems flat.
        gain: the log-likelihood that the step is expected to gain.
        lost: how much of that Monte Carlo error is expected to cost.
        error: the relative Monte Carlo error of the least curvature.
        rescaling: the matrix that would give the axes the curvature that is aimed at.
        misfits: whether the curvature is clearly far from that, or negative.
        is_rough: whether that is so along a direction that does not seem flat.
    """

    step: Vector
    root: Matrix
    curvature: Matrix
    gain: Scalar
    lost: Scalar
    error: Scalar
    rescaling: Matrix
    misfits: Bool[Array, ""]
    is_rough: Bool[Array, ""]


class _State(NamedTuple):
    """The state of the loop.

    Attributes:
        last: the site from which the search came to this one.
        offset: what is subtracted from the losses in `sums`, to keep their digits.
        reach: the longest step that is trusted, in standard errors.
        idle: the number of moves since the loss last fell.
    """

    site: _Site
    last: _Site
    sums: Sums
    batches: Int[Array, ""]
    offset: Scalar
    reach: Scalar
    idle: Int[Array, ""]
    optimizer: Any
    progress: Progress
    done: Bool[Array, ""]


def _newton(surface: Surface, aim: Scalar, idle: Int[Array, ""]) -> _Newton:
    """The more `idle` moves there have been, the faster an axis without curvature grows."""
    curvatures, vectors = eigh(surface.curvature)
    doubt = surface.curvature_error * (1 + len(curvatures)) ** 0.5
    sizes = jnp.abs(curvatures)
    trusted = jnp.maximum(sizes, jnp.maximum(doubt, aim / 100))

    def with_eigenvalues(values: Vector) -> Matrix:
        return matmul(vectors * values[None], vectors.T)

    slopes = vecmat(surface.slope, vectors)
    variances = diagonal(sandwich(vectors.T, surface.slope_cov))
    too_short, too_long = sizes + doubt < aim / 2, sizes - doubt > 2 * aim
    uncurved = too_short & (sizes < 2 * doubt + aim / 100)
    flat = uncurved & (slopes**2 < 16 * variances + aim / 1000)
    # No slope leads off a saddle point, such as a variance that starts at zero.
    on_saddle = (curvatures < -2 * doubt) & ~flat
    inverses = jnp.where(flat, 0, 1 / trusted)
    moves = -slopes * inverses - jnp.where(on_saddle, jnp.copysign(1.0, slopes), 0)

    likely = aim + jnp.sign(sizes - aim) * jnp.maximum(jnp.abs(sizes - aim) - doubt / 2, 0)
    factors = jnp.sqrt(aim / jnp.where(too_short, jnp.maximum(sizes, doubt / 2), likely))
    haste = jnp.where(uncurved, 1 + idle.astype(aim.dtype), 1)
    return _Newton(
        step=matvec(vectors, moves),
        root=with_eigenvalues(jnp.sqrt(inverses)),
        curvature=with_eigenvalues(jnp.where(flat, 0, curvatures)),
        gain=dot(slopes**2, inverses) / 2,
        lost=dot(variances, inverses) / 2,
        error=jnp.where(flat, 0, surface.curvature_error / jnp.maximum(curvatures, 0)).max(),
        rescaling=with_eigenvalues(jnp.clip(factors, 0.1, 3) * haste),
        misfits=jnp.any(too_short | too_long | on_saddle),
        is_rough=jnp.any(~flat & (too_short | too_long | on_saddle)),
    )


def _measured(objective: Objective, design: AbstractDesign, site: _Site, index: Array) -> tuple:
    """The points of one batch and the responses there, each from random numbers of its own."""
    assert isinstance(objective.method, AbstractMonteCarlo)
    method = Purpose.SURFACE.of(objective.method).reseeded(index)
    points = design.points(jax.random.fold_in(jax.random.key(0), index), site.centre.dtype)

    def respond(item: tuple[Vector, Array]) -> Array:
        at = eqx.tree_at(lambda x: x.method, objective, method.reseeded(item[1]))
        return design.responses(lambda z: at.loss(site.centre + matvec(site.axes, z)), item[0])

    return points, sweep(respond, (points, jnp.arange(len(points), dtype=jnp.int32)))


def climb(
    problem: Problem,
    design: AbstractDesign,
    start: Vector,
    noise: Scalar,
    rule: optax.GradientTransformation | None = None,
) -> Outcome:
    """Search from the unconstrained point `start`.

    If one value of the loss has a `noise` above one, the points spread further, to outweigh it.
    """
    objective, aim = problem.objective, jnp.maximum(jnp.nan_to_num(noise), 1)

    def proposed(state: _State, surface: Surface, newton: _Newton) -> tuple[Vector, Any]:
        if rule is None:
            return newton.step, None
        # The optimiser sees the loss per observation, on axes of unit curvature.
        size, origin = objective.size, jnp.zeros_like(start)
        gradient = matvec(newton.root, surface.slope) / jnp.sqrt(size)
        extras = {"value": (state.offset + surface.value) / size, "value_fn": refuse_line_search}
        updates, inner = optax_update(rule, gradient, state.optimizer, origin, **extras)
        return matvec(newton.root, updates) * jnp.sqrt(size), inner

    def one_round(state: _State) -> _State:
        site, last, (_, steps, _) = state.site, state.last, state.progress
        points, responses = _measured(objective, design, site, steps)
        losses, is_first = responses[:, 0], state.batches == 0
        possible = jnp.isfinite(losses)
        offset = jnp.where(is_first, losses.mean(where=possible), state.offset)
        batch = design.sums(points, responses.at[:, 0].add(-offset))
        sums = select(is_first, batch, jax.tree.map(jnp.add, state.sums, batch))
        surface = design.surface(sums)
        newton = _newton(surface, aim, state.idle)
        site = site._replace(loss=offset + surface.value, loss_error=surface.value_error)
        state = state._replace(site=site, sums=sums, batches=state.batches + 1, offset=offset)

        margin, patient = jnp.hypot(site.loss_error, last.loss_error), state.idle < _PATIENCE
        usable = jnp.isfinite(newton.lost) & (~is_first | (batch.gram[0, 0] > design.pairs))
        retreats = ~usable | (is_first & patient & (site.loss > last.loss + 1 + 4 * margin))
        fell = usable & is_first & (site.loss < last.loss - 0.2 - 2 * margin)
        moves = patient & (newton.misfits | (newton.gain > 0.02 * aim + 3 * newton.lost))
        precise = (newton.lost <= problem.tolerance) & (newton.error < PRECISE)
        state = state._replace(idle=jnp.where(fell, 0, state.idle))
        anew = state._replace(batches=jnp.int32(0), idle=state.idle + 1)

        step, inner = proposed(state, surface, newton)
        length = jnp.linalg.norm(step)
        centre = site.centre + matvec(site.axes, step) * jnp.minimum(1, state.reach / length)
        onward = anew._replace(
            site=site._replace(centre=centre, axes=matmul(site.axes, newton.rescaling)),
            last=site,
            reach=jnp.where(length > state.reach, 2 * state.reach, state.reach),
            optimizer=inner,
        )
        shorter = last._replace(axes=last.axes * jnp.where(usable, 1, 0.5).astype(aim.dtype))
        back = anew._replace(
            site=shorter._replace(centre=(site.centre + last.centre) / 2),
            last=shorter,
            reach=jnp.maximum(state.reach / 4, 1),
            done=~patient,
        )
        stays = state._replace(done=precise | (state.batches >= _MOST_BATCHES))

        lacks_gradient = possible.mean(dtype=aim.dtype) > 0.9
        best = Iterate(site.centre, objective.constrain(site.centre), site.loss, 0 * start)
        best = select(retreats, state.progress.best._replace(lacks_q=None), best)
        best = best._replace(lacks_q=lacks_gradient & ~usable)
        progress = state.progress.record(best, steps)._replace(steps=steps + 1)
        return select(retreats, back, select(moves, onward, stays))._replace(progress=progress)

    zero, no, infinity = jnp.int32(0), jnp.array(False), jnp.full_like(aim, jnp.inf)
    site = _Site(start, jnp.diag(0.05 * jnp.where(start == 0, 1, start)), infinity, 0 * aim)
    unknown = Iterate(start, objective.constrain(start), infinity, 0 * start, lacks_q=no)
    shapes = jax.eval_shape(lambda: design.sums(*_measured(objective, design, site, zero)))
    sums, progress = (
        jax.tree.map(jnp.zeros_like, shapes),
        Progress.start(unknown, problem.trace_rows),
    )
    inner = None if rule is None else first_state(rule, 0 * start)
    first = _State(
        site, site, sums, zero, 0 * aim, jnp.full_like(aim, 3), zero, inner, progress, no
    )
    end = loops.while_loop(
        lambda state: ~state.done & (state.progress.steps <= problem.max_steps), one_round, first
    )
    return _outcome(objective, end, design.surface(end.sums), aim)


def _outcome(objective: Objective, end: _State, surface: Surface, aim: Scalar) -> Outcome:
    """The result of a search that has ended, after its last Newton step."""
    newton, axes, best = _newton(surface, aim, end.idle), end.site.axes, end.progress.best
    measured = end.batches > 0
    converged = end.done & measured & (newton.gain < _LARGE_GAIN + 3 * newton.lost)
    converged &= newton.lost < _LARGE_GAIN
    point = jnp.where(converged, end.site.centre + matvec(axes, newton.step), best.point)
    inverse_axes, inverse = jnp.linalg.inv(axes), matmul(newton.root, newton.root)
    information = jnp.where(measured, sandwich(inverse_axes.T, newton.curvature), jnp.nan)
    jacobian, zeros = jax.jacfwd(objective.constrain)(point), jnp.zeros_like(point)
    status = first_failure(
        status_if(best.lacks_q, MOVING_SUPPORT),
        status_if(~end.done, MAX_STEPS),
        status_if(~converged, STALLED),
    )
    return Outcome(
        # The batch at the start was counted, but is not a step.
        end.progress._replace(steps=end.progress.steps - 1),
        QuadraticModel(point, objective.constrain(point), zeros, zeros, jacobian, information),
        status,
        unit_roots=_near_boundary(objective, point, information) & (newton.error < 1),
        noise=(status_if(newton.is_rough | ~(newton.error < ROUGH), NOISY_INFORMATION),),
        scatter=sandwich(matmul(axes, inverse), surface.slope_cov),
    )


def _near_boundary(objective: Objective, point: Vector, information: Matrix) -> Bool[Array, " p"]:
    """The coordinates that are close to a fold of the transform, where its slope vanishes."""

    def distance(axis: Vector) -> Scalar:
        def slope(point: Vector) -> Scalar:
            return dot(axis, loops.jvp(objective.constrain, (point,), (axis,))[1])

        first, second = loops.jvp(slope, (point,), (axis,))
        return first / second

    distances = jax.vmap(distance)(jnp.eye(len(point), dtype=point.dtype))
    return distances**2 * diagonal(information) < _NEAR_BOUNDARY**2
