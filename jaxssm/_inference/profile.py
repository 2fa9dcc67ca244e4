"""Profile likelihood confidence intervals, which invert the likelihood-ratio test."""

import dataclasses
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from jaxssm._compilation.program import program
from jaxssm._core.arguments import checked_data
from jaxssm._core.evaluate import in_one_dtype
from jaxssm._core.method import AbstractMethod
from jaxssm._core.model import AbstractModel
from jaxssm._core.shared_programs import Form, in_shared_form
from jaxssm._core.states import normal_quantile
from jaxssm._core.status import Status
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values
from jaxssm._estimation.fit import plan_fit
from jaxssm._estimation.fit_program import layout_in_form, task_of
from jaxssm._estimation.fit_result import Fit
from jaxssm._estimation.optimize.lbfgs import LBFGS
from jaxssm._estimation.optimize.objective import Held, Objective
from jaxssm._estimation.optimize.profile_search import Limit, Side, find_limit
from jaxssm._numerics.arrays import cast, namespace
from jaxssm._numerics.faults import FitWarning, warn
from jaxssm._numerics.plan import sweep
from jaxssm._parameters.layout import Layout

from .likelihood_ratio import check_maximum

# The intervals of a small model take about as long as this many fits.
_FITS = 20


@overload
def profile_interval(
    fit: Fit, data: AbstractData | Values, name: None = None, level: float = 0.95
) -> Float[Array, "p 2"]: ...
@overload
def profile_interval(
    fit: Fit, data: AbstractData | Values, name: str, level: float = 0.95
) -> tuple[float, float]: ...
def profile_interval(
    fit: Fit, data: AbstractData | Values, name: str | None = None, level: float = 0.95
) -> Float[Array, "p 2"] | tuple[float, float]:
    """Profile likelihood confidence intervals, of every parameter or of one.

    An interval holds the values that a likelihood-ratio test would not reject. It is asymmetric,
    stays in the parameter's range, and exists on a boundary too. Each limit takes a few refits of
    the other parameters. There is a warning if those fail, or find a higher likelihood than `fit`.

    Args:
        fit: a converged fit.
        data: the data that it was fitted to.
        name: one of `fit.names`, or `None` for all of them.
        level: the confidence level.

    Returns:
        The lower and upper limits: an array of shape (p, 2) with a row for each of `fit.names`, or
        a pair of numbers for one `name`. If the likelihood never falls enough, an interval ends
        where the range does: at 0 for a variance, and perhaps at infinity.

    References:
        Venzon and Moolgavkar (1988), "A method for computing profile-likelihood-based confidence
        intervals".

    Examples:
        >>> flow = ssm.datasets.nile()
        >>> fit = ssm.fit(ssm.LocalLevel(), flow)
        >>> (100 * (ssm.profile_interval(fit, flow) / 100).round()).tolist()
        [[300.0, 6000.0], [9600.0, 22100.0]]
    """
    check_maximum(fit, "fit")
    names = fit.names if name in fit.names else fit._plain_names
    if name is not None and name not in names:
        raise ValueError(f"`name` must be one of {list(fit.names)}, but is {name!r}.")
    wanted = np.array([name in (None, x) for x in names])
    data = checked_data(fit.model, data, pack=True)
    found = _compiled_limits(fit, data, wanted, normal_quantile(level))
    rounding = 0.1 * float(np.finfo(found.top.dtype).eps) ** 0.5 * int(fit.observation_count)
    if not np.allclose(found.top[wanted], fit.log_likelihood, atol=rounding):
        raise ValueError("`data` are not those that `fit` was fitted to.")
    _warn_of_doubts(found, fit.names)
    if name is None:
        return jax.device_put(found.value)
    lower, upper = found.value[wanted][0].tolist()
    return lower, upper


def _warn_of_doubts(found: Limit, names: tuple[str, ...]) -> None:
    def listed(flags: Bool[Any, "p 2"]) -> str:
        return ", ".join(np.array(names)[flags.any(axis=1)])

    if found.beaten.any():
        warn(
            f"The profile of {listed(found.beaten)} rose above `fit`, so a maximum was missed: "
            "doubt the intervals. Fit again with `starts=12` or more.",
            FitWarning,
        )
    elif found.doubtful.any():
        warn(f"A refit failed for {listed(found.doubtful)}: doubt the interval.", FitWarning)


def _compiled_limits(
    fit: Fit, data: AbstractData, wanted: Bool[np.ndarray, " p"], z: float
) -> Limit:
    """The limits as NumPy arrays of shape (p, 2), by a program that similar problems share."""
    model, request = plan_fit(fit.model, data, method=fit.method, fixed=fit._held(), starts=1)
    sides = sides_of(fit, wanted)

    def run(form: Form) -> tuple[Limit, Status]:
        layout, held = layout_in_form(form, model, request.layout)
        rows = np.array([layout.names().index(x) for x in fit._plain_names], np.int32)
        # Every order of a stand-in gives it as many sides, so that they share its program.
        spare = ((0, layout.size - len(rows)), (0, 0))
        given = jax.tree.map(
            lambda x: np.pad(x, spare), sides._replace(coordinate=rows[sides.coordinate])
        )
        found = profile_limits(*form[:3], layout, held, given, np.asarray(z), effort=form.effort)
        found = jax.tree.map(lambda x: np.asarray(x)[: len(rows)], found)
        return found, found.status

    task = task_of(model, data, dataclasses.replace(request, optimizer=LBFGS()))
    task = task._replace(passes=_FITS * task.passes)
    return in_shared_form(run, model, data, request.method, task)[0]


def sides_of(fit: Fit, wanted: Bool[Any, " p"]) -> Side:
    """Both sides of each parameter of a fit, which may be traced, in arrays of shape (p, 2)."""
    xp, size = namespace(fit.cov, wanted), len(wanted)
    stderr = xp.sqrt(xp.abs(xp.diagonal(xp.asarray(fit.cov))))
    columns = Side(
        coordinate=xp.arange(size, dtype=np.int32)[:, None],
        sign=xp.array([[-1, 1]], stderr.dtype),
        bound=xp.stack(fit._ranges(), axis=-1),
        stderr=stderr[:, None],
        wanted=wanted[:, None],
    )
    return jax.tree.map(lambda x: xp.broadcast_to(x, (size, 2)), columns)


@program("profile intervals")
def profile_limits(
    model: AbstractModel,
    data: AbstractData,
    method: AbstractMethod,
    layout: Layout,
    held: Held,
    sides: Side,
    z: Scalar,
) -> Limit:
    """The limit on each of the `sides` of a fitted model, in arrays of shape (p, 2)."""
    objective = Objective(*in_one_dtype(model, data, method), layout, held)
    sides, z = cast((jax.tree.map(jnp.ravel, sides), z), objective.size.dtype)
    found = sweep(lambda side: find_limit(objective, side, z), sides)
    return jax.tree.map(lambda x: x.reshape(-1, 2), found)
