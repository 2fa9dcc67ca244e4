"""Maximising a likelihood that is known only through Monte Carlo draws of the hidden data.

Each iteration draws afresh, which gives a score by Fisher's identity and an observed information by
that of Louis. The search alternates two phases. While *moving*, an optax optimiser follows the
score (stochastic approximation), and its iterates are averaged once that has begun to change sign.
While *measuring*, the point stays at that average, and draws accumulate until they show either that
it is wrong, or that the error of a last Newton step is a small part of a standard error. If that
step is a long one, the measurements begin again after it.

References:
    Louis (1982), "Finding the observed information matrix when using the EM algorithm".

    Polyak and Juditsky (1992), "Acceleration of stochastic approximation by averaging".
"""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from jaxssm._core.capabilities import AbstractMonteCarlo
from jaxssm._core.status import first_failure, status_if
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import select
from jaxssm._numerics.custom_derivatives import never_differentiated
from jaxssm._numerics.linalg import diagonal, dot, matmul, matvec, outer, sandwich, vecmat
from jaxssm._numerics.platform import check_memory, eigh
from jaxssm._parameters.layout import Vector

from ..autodiff import ENCLOSED_VALUE
from ..information_matrices import negative_hessian
from ..statuses import MAX_STEPS, MOVING_SUPPORT, NOISY_INFORMATION
from .inner_loop import Problem, Progress
from .objective import Iterate, Objective, QuadraticModel, usable_loss
from .optax_adapter import Optax, optax_update
from .outer_loop import Outcome
from .preconditioner import Matrix, decompose_hessian

DEFAULT_TOLERANCE = 0.01
_REVERSALS_BEFORE_AVERAGING, _REVERSALS_BEFORE_MEASURING = 3, 10
# Measurements go into bins in turn, whose spread gives the error of Louis's identity.
_BINS, _ENOUGH_DRAWS = 16, 256
# The search stops once the relative Monte Carlo error of the information is below PRECISE. A
# looser rule would favour draws that overstate the information. The fit warns if that error is
# above ROUGH, since an error twice as large moves a standard error by a quarter.
PRECISE, ROUGH = 0.1, 0.22
_PARAMETERS_AT_ONCE = 16

_NO_SEARCH = (
    "`optimizer` searches along a line or learns curvature from past gradients, as optax.lbfgs() "
    "does, and neither can be trusted on a noisy likelihood. Leave `optimizer` out, or use one "
    "such as optax.sgd(0.5) or optax.adam(0.05): the fit already scales its steps by the curvature."
)


class _Draw(NamedTuple):
    """One Monte Carlo E-step in natural coordinates, or a sum or a mean of several.

    Attributes:
        gradient: of the loss.
        squares: its outer product. In a mean, this is the covariance of one gradient.
        complete: the complete-data information J_x.
        observed: the observed information J_y. A sum keeps one for each bin.
    """

    gradient: Vector
    squares: Matrix
    complete: Matrix
    observed: Float[Array, "*bins p p"]


class _Moving(NamedTuple):
    """The state of the moving phase.

    Attributes:
        reversals: how often the gradient has turned against the one before.
        average: the mean of the last `averaged` iterates.
    """

    optimizer: optax.OptState
    reversals: Int[Array, ""]
    average: Vector
    averaged: Int[Array, ""]


class _State(NamedTuple):
    """The state of the loop.

    Attributes:
        recent: an exponentially weighted mean of the draws.
        measured: the sum of the `measurements` draws that were made at this `point`.
        noisy: whether the information is still too rough for good standard errors.
    """

    point: Vector
    progress: Progress
    moving: _Moving
    recent: _Draw
    measured: _Draw
    measurements: Int[Array, ""]
    noisy: Bool[Array, ""]
    converged: Bool[Array, ""]


def _draw(objective: Objective, point: Vector, index: Array) -> tuple[Iterate, _Draw, int]:
    """One E-step, and its number of paths. The first also tests that Fisher's identity holds."""
    values, layout = objective.constrain(point), objective.layout
    assert isinstance(objective.method, AbstractMonteCarlo)
    model, method = objective.model_at(values), objective.method.reseeded(index)
    expectation = method.expect(model, objective.data)
    # The model may close over a traced value, which `fit` cannot see among its arguments.
    loss = -never_differentiated(expectation.log_likelihood, ENCLOSED_VALUE)
    lacks_q = loops.cond(
        (index == 0) & jnp.isfinite(loss),
        lambda: ~expectation.exists(model, layout),
        lambda: jnp.array(False),
    )
    scores = _scores(lambda values: expectation.draws(objective.model_at(values)), values)
    means = scores.mean(axis=2, keepdims=True)
    errors, paths = (scores - means).reshape(len(values), -1), scores.shape[2]
    complete = negative_hessian(Objective(model, objective.data, method, layout), expectation.q)
    gradient = -means.sum(axis=(1, 2))
    if objective.log_prior is not None:
        log_prior, slope = jax.value_and_grad(objective.log_prior_at)(values)
        loss, gradient = loss - log_prior, gradient - slope
        complete -= jax.hessian(objective.log_prior_at)(values)
    observed = complete - matmul(errors, errors.T) / paths
    loss = jnp.where(lacks_q, jnp.inf, usable_loss(loss, observed.ravel()))
    iterate = Iterate(point, values, loss, gradient, lacks_q=lacks_q)
    return iterate, _Draw(gradient, outer(gradient, gradient), complete, observed), paths


def _scores(draws: Callable[[Vector], Array], values: Vector) -> Float[Array, "p units paths"]:
    """The complete-data score of each path, for a few parameters at a time to bound the memory."""
    size, directions = len(values), jnp.eye(len(values), dtype=values.dtype)
    batches = -(-size // _PARAMETERS_AT_ONCE)
    padded = jnp.pad(directions, ((0, -size % batches), (0, 0))).reshape(batches, -1, size)
    scores = lax.map(jax.vmap(lambda axis: loops.jvp(draws, (values,), (axis,))[1]), padded)
    shape = scores.shape[2:]
    request = f"A fit of {size:,} parameters with {shape[1]:,} particles in {shape[0]:,} unit(s)"
    check_memory(2 * scores.size, values, request, "Use fewer particles.")
    return scores.reshape(-1, *shape)[:size]


def refuse_line_search(*_: Any, **__: Any) -> NoReturn:
    """What an optax optimiser is given in place of the loss function."""
    raise TypeError(_NO_SEARCH)


def _average(moving: _Moving, point: Vector, has_reversed: Array) -> tuple[_Moving, Vector]:
    """Take in the end of a step. The next point is that end, or finally the average."""
    reversals = moving.reversals + has_reversed.astype(jnp.int32)
    averaged = jnp.where(reversals >= _REVERSALS_BEFORE_AVERAGING, moving.averaged + 1, 1)
    average = moving.average + (point - moving.average) / averaged.astype(point.dtype)
    point = jnp.where(reversals >= _REVERSALS_BEFORE_MEASURING, average, point)
    return _Moving(moving.optimizer, reversals, average, averaged), point


def first_state(optimizer: optax.GradientTransformation, origin: Vector) -> optax.OptState:
    """The optimiser's first state, or an error if it is a quasi-Newton method."""

    def remembers_curvature(part: Any) -> bool:
        return isinstance(part, optax.ScaleByLBFGSState)

    state = optimizer.init(origin)
    if any(map(remembers_curvature, jax.tree.leaves(state, is_leaf=remembers_curvature))):
        raise TypeError(_NO_SEARCH)
    return state


def _axes(objective: Objective, point: Vector, draw: _Draw, noise: Scalar) -> tuple[Matrix, Matrix]:
    """Unconstrained axes that whiten the loss per observation, and the same in natural units.

    J_x is accurate but may be a hundred times J_y, whose estimate is noisy. So J_y counts as no
    less than the share `noise` of J_x. Symmetric roots keep the axes from flipping between steps.
    """
    jacobian, size = jax.jacfwd(objective.constrain)(point), objective.size
    transform = objective.transform_hessian(point, draw.gradient)
    complete, observed = (sandwich(jacobian.T, x) + transform for x in draw[2:])
    gradient = vecmat(draw.gradient, jacobian)
    curvature = decompose_hessian(complete, gradient, size)
    axes = matmul(curvature.preconditioner(point, size).axes, curvature.eigenvectors.T)
    shares, vectors = eigh(sandwich(axes.T, observed) / size)
    damping = 3 * jnp.linalg.norm(vecmat(gradient, axes)) / size
    lengths = lax.rsqrt(jnp.maximum(jnp.abs(shares), jnp.maximum(noise, damping)))
    axes = matmul(axes, matmul(vectors * lengths[None], vectors.T))
    return axes, matmul(jacobian, axes)


def _mean(measured: _Draw, count: Array) -> _Draw:
    """The mean of `count` measurements, with the covariance of one score as its `squares`.

    The paths of one draw share their particles, so their own spread misses that covariance.
    """
    count = jnp.maximum(count, 2).astype(measured.gradient.dtype)
    gradient = measured.gradient / count
    scatter = (measured.squares - count * outer(gradient, gradient)) / (count - 1)
    observed = measured.observed.sum(axis=0) / count - scatter
    return _Draw(gradient, scatter, measured.complete / count, observed)


def _errors(
    measured: _Draw, mean: _Draw, count: Array, axes: Matrix, size: Scalar
) -> tuple[Scalar, Scalar]:
    """The log-likelihood that noise costs a Newton step, and the information's relative error."""
    draws = count.astype(size.dtype)
    lost = diagonal(sandwich(axes.T, mean.squares)).sum() / (2 * size * draws)
    bins = jax.vmap(lambda x: diagonal(sandwich(axes.T, x)))(measured.observed)
    found = jnp.abs(diagonal(sandwich(axes.T, mean.observed)))
    return lost, jnp.max(bins.std(axis=0, ddof=1) / found) * _BINS**0.5 / draws


def maximise_stochastically(problem: Problem) -> Outcome:
    """Search for a maximum from one starting point."""
    objective, max_steps, tolerance = problem.objective, problem.max_steps, problem.tolerance
    assert isinstance(problem.optimizer, Optax)
    optimizer = problem.optimizer.transformation
    size, start = objective.size, problem.first_point()
    vector, matrix = jnp.zeros_like(start), jnp.zeros((len(start),) * 2, start.dtype)
    no_draws = _Draw(vector, matrix, matrix, jnp.stack([matrix] * _BINS))

    def one_draw(state: _State) -> _State:
        last, steps, _ = state.progress
        iterate, draw, paths = _draw(objective, state.point, steps)
        measuring = state.moving.reversals >= _REVERSALS_BEFORE_MEASURING
        weight = jnp.where(steps == 0, 1, 0.3).astype(size.dtype)
        recent = jax.tree.map(lambda old, new: old + weight * (new - old), state.recent, draw)
        slot = (jnp.arange(_BINS, dtype=jnp.int32) == state.measurements % _BINS)[:, None, None]
        binned = draw._replace(observed=jnp.where(slot, draw.observed[None], 0))
        measured = select(measuring, jax.tree.map(jnp.add, state.measured, binned), no_draws)
        count = jnp.where(measuring, state.measurements + 1, 0)
        mean = _mean(measured, count)

        noise = 3 * lax.rsqrt(paths * jnp.maximum(count, 4).astype(size.dtype))
        known = select(count > 1, mean, recent._replace(gradient=draw.gradient))
        axes, natural_axes = _axes(objective, state.point, known, noise)
        gradient = vecmat(known.gradient, natural_axes) / size
        has_reversed = dot(gradient, vecmat(last.gradient, natural_axes)) < 0
        # The optimiser works on the whitened axes, whose origin is the present point.
        extras = {"value": iterate.loss / size, "value_fn": refuse_line_search}
        updates, inner = optax_update(optimizer, gradient, state.moving.optimizer, vector, **extras)
        moving, moved = _average(state.moving, state.point + matvec(axes, updates), has_reversed)

        # The measurements are judged whenever every bin holds the same number of them.
        is_due, gain = measuring & (count % _BINS == 0), size * dot(gradient, gradient) / 2
        lost, error = _errors(measured, mean, count, natural_axes, size)
        wrong = is_due & (gain > 0.1 + 6 * lost)
        # The information can change fast, so it must be measured close to the final estimate.
        too_far = is_due & (gain > tolerance / 2 + 2 * lost)
        precise = (lost <= tolerance) & ((error < PRECISE) | (count >= _ENOUGH_DRAWS))
        restarts = wrong | (too_far & (steps < max_steps // 2))
        converged = is_due & precise & ~restarts
        held = jnp.where(restarts | converged, state.point - matvec(axes, gradient), state.point)

        point, inner = select(measuring, (held, moving.optimizer), (moved, inner))
        moving = moving._replace(optimizer=inner, reversals=jnp.where(wrong, 0, moving.reversals))
        measured, count = select(restarts, no_draws, measured), jnp.where(restarts, 0, count)
        progress = state.progress.record(iterate, steps)._replace(steps=steps + 1)
        noisy = too_far | ~(error < ROUGH)
        onward = _State(point, progress, moving, recent, measured, count, noisy, converged)
        back = state._replace(
            point=(state.point + last.point) / 2,
            progress=progress._replace(best=last._replace(lacks_q=iterate.lacks_q)),
            moving=state.moving._replace(reversals=jnp.int32(0)),
        )
        return select(jnp.isfinite(iterate.loss), onward, back)

    def goes_on(state: _State) -> Bool[Array, ""]:
        best, steps, _ = state.progress
        return (steps == 0) | (~state.converged & (steps <= max_steps) & jnp.isfinite(best.loss))

    zero, no, infinity = jnp.int32(0), jnp.array(False), jnp.full_like(size, jnp.inf)
    unknown = Iterate(start, objective.constrain(start), infinity, vector, lacks_q=no)
    progress = Progress.start(unknown, problem.trace_rows)
    moving = _Moving(first_state(optimizer, vector), zero, start, zero)
    recent = no_draws._replace(observed=matrix)
    first = _State(start, progress, moving, recent, no_draws, zero, no, no)
    return _outcome(objective, loops.while_loop(goes_on, one_draw, first))


def _outcome(objective: Objective, end: _State) -> Outcome:
    """The result of a search that has ended, and whether its information is noisy."""
    point = jnp.where(end.converged, end.point, end.progress.best.point)
    known = select(end.measurements > 1, _mean(end.measured, end.measurements), end.recent)
    values, jacobian = objective.constrain(point), jax.jacfwd(objective.constrain)(point)
    information, zeros = sandwich(jacobian.T, known.observed), jnp.zeros_like(point)
    quadratic = QuadraticModel(point, values, zeros, known.gradient, jacobian, information)
    # The draw at the start was counted, but is not a step.
    progress = end.progress._replace(steps=end.progress.steps - 1)
    noisy = end.noisy | decompose_hessian(information, zeros, objective.size).indefinite
    status = first_failure(
        status_if(progress.best.lacks_q, MOVING_SUPPORT), status_if(~end.converged, MAX_STEPS)
    )
    return Outcome(progress, quadratic, status, noise=(status_if(noisy, NOISY_INFORMATION),))
