"""Checking the options of `fit`, and filling in their defaults."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Int, Scalar

from jaxssm._compilation.fingerprint import count_as_own
from jaxssm._core.arguments import checked_method
from jaxssm._core.capabilities import AbstractMonteCarlo, AbstractSimulating, with_e_step
from jaxssm._core.method import AbstractMethod
from jaxssm._core.model import AbstractModel
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values
from jaxssm._numerics.arrays import common_dtype, is_traced
from jaxssm._numerics.faults import FitWarning, check_choice, check_count, warn
from jaxssm._numerics.platform import check_memory
from jaxssm._parameters.layout import Fixed, Layout, layout_of

from .covariance import COVARIANCES
from .fit_result import Model
from .optimize.base import AbstractOptimizer
from .optimize.em import EM, AfterEM, EMGradient
from .optimize.iterated_filtering import IteratedFiltering
from .optimize.lbfgs import LBFGS
from .optimize.monte_carlo import DEFAULT_TOLERANCE
from .optimize.newton import Newton
from .optimize.optax_adapter import Optax
from .optimize.outer_loop import default_tolerance
from .optimize.pathwise_search import PathwiseSearch
from .optimize.response_surface import AbstractSurfaceSearch
from .optimize.starting_points import MOST_STARTS
from .prior import LogPrior, checked_prior

Optimizer = AbstractOptimizer | AbstractSurfaceSearch | optax.GradientTransformation

_STOCHASTIC_DEFAULT = Optax(optax.sgd(0.5))
count_as_own(_STOCHASTIC_DEFAULT, "the default optimiser of Monte Carlo methods")

# A fit holds about this many matrices of the size of its Hessian at once.
_MATRICES_OF_FIT = 12

_warned_of_float32 = False


class Request(eqx.Module):
    """The checked options of a fit. A checkpoint hashes its name and fields, so they must stay.

    Attributes:
        layout: which parameters are free.
        trace_rows: the length of the trace to keep, or 0 for none.
        starts: the number of starting points, or `None` for the smaller program that has only one.
    """

    method: AbstractMethod
    optimizer: AbstractOptimizer | AbstractSurfaceSearch
    layout: Layout = eqx.field(static=True)
    covariance: str = eqx.field(static=True)
    trace_rows: int = eqx.field(static=True)
    max_steps: Int[Array, ""]
    tolerance: Scalar
    starts: Int[Array, ""] | None = eqx.field(default=None, metadata={"added_in": 3})
    log_prior: LogPrior | None = eqx.field(default=None, metadata={"added_in": 4})


def first_start_alone(request: Request) -> Request:
    """The request for one start, by the same compiled program as for several."""
    return dataclasses.replace(request, starts=np.array(1, np.int32))


def needs_e_step(request: Request) -> bool:
    """Whether a fit asks more of its method than the likelihood."""
    by_derivatives = type(request.optimizer) in (LBFGS, Newton, Optax)
    noisy = isinstance(request.method, AbstractMonteCarlo)
    return noisy or request.covariance == "recursive" or not by_derivatives


def checked_request(
    model: Model,
    data: AbstractData,
    method: AbstractMethod | None,
    optimizer: Optimizer | None,
    fixed: Fixed,
    covariance: str,
    max_steps: int,
    tolerance: float | None,
    trace: bool,
    starts: int | None,
    log_prior: LogPrior | None,
) -> tuple[Model, Request]:
    """The starting model with every parameter in place, and the options of `fit`, checked."""
    method, model = checked_method(model, method), model._sized_for(data)
    layout = free_layout(model, data, fixed)
    noisy = isinstance(method, AbstractMonteCarlo)
    check_choice("covariance", covariance, ("observed",) if noisy else tuple(COVARIANCES))
    if log_prior is not None and covariance not in ("observed", "sandwich"):
        raise ValueError(
            f'covariance="{covariance}" would ignore `log_prior`. Use "observed" or "sandwich".'
        )
    dtype = common_dtype((model, data))
    check_hessian_fits(layout, dtype, _MATRICES_OF_FIT)
    if tolerance is None:
        tolerance = DEFAULT_TOLERANCE if noisy else default_tolerance(dtype)
    limits = _checked_limits(max_steps, tolerance, dtype)
    rows = check_count("max_steps", max_steps, 0) + 1 if trace else 0
    chosen = _checked_optimizer(optimizer, model, method)
    if isinstance(method, AbstractSimulating):
        method, chosen = _for_simulator(method, chosen, model, data, layout)
    if isinstance(chosen, EM | EMGradient) or covariance == "recursive":
        method = with_e_step(method)
    _warn_once_of_float32(dtype)
    count, log_prior = _checked_starts(starts, model), checked_prior(log_prior, model, dtype)
    return model, Request(method, chosen, layout, covariance, rows, *limits, count, log_prior)


def check_hessian_fits(layout: Layout, dtype: np.dtype, matrices: int) -> None:
    """Raise unless there is memory for this many matrices of the size of the Hessian."""
    check_memory(
        matrices * float(layout.size) ** 2,
        np.zeros((), dtype),
        f"Working with the Hessian of {layout.size:,} parameters",
        "Use `train`, which forms none, or hold most of them with `fixed=`.",
    )


def _for_simulator(
    method: AbstractSimulating,
    chosen: Any,
    model: AbstractModel,
    data: AbstractData,
    layout: Layout,
) -> tuple[AbstractMethod, Any]:
    """The method and the search that suit what the model's laws offer."""
    if not isinstance(chosen, Optax) or method.uses_fishers_identity(model, data, layout):
        return method, chosen
    if (pathwise := method.pathwise(model, data, layout)) is not None:
        return pathwise, _pathwise_search(chosen)
    if chosen is not _STOCHASTIC_DEFAULT:
        method.require_gradient(model, data, layout)
    return method, IteratedFiltering()


def _pathwise_search(chosen: Optax) -> PathwiseSearch:
    return PathwiseSearch(None if chosen is _STOCHASTIC_DEFAULT else chosen.transformation)


def pathwise_request(model: AbstractModel, data: AbstractData, request: Request) -> Request | None:
    """What can replace a request for which Fisher's identity turns out not to hold, if anything."""
    method, chosen = request.method, request.optimizer
    if not (isinstance(method, AbstractSimulating) and isinstance(chosen, Optax)):
        return None
    if (pathwise := method.pathwise(model, data, request.layout)) is None:
        return None
    return dataclasses.replace(request, method=pathwise, optimizer=_pathwise_search(chosen))


def _checked_starts(starts: Values, model: AbstractModel) -> Values:
    """The number as an array, so that changing it compiles nothing, or `None` if it is one."""
    if is_traced(starts):
        return jnp.clip(starts, 1, MOST_STARTS).astype(jnp.int32)
    count = check_count("starts", model._default_starts if starts is None else starts)
    if count > MOST_STARTS:
        raise ValueError(f"`starts` must be at most {MOST_STARTS}, but is {count}.")
    return None if count == 1 else np.asarray(count, np.int32)


def _checked_optimizer(
    optimizer: Optimizer | None, model: AbstractModel, method: AbstractMethod
) -> AbstractOptimizer | AbstractSurfaceSearch:
    """The optimiser that will run: the default if none is given, or the given one, wrapped."""
    if isinstance(optimizer, optax.GradientTransformation):
        return Optax(optimizer)
    if isinstance(optimizer, IteratedFiltering):
        if not isinstance(method, AbstractSimulating):
            raise TypeError(f"IteratedFiltering needs method=Particle(key), not {method.title()}.")
        return optimizer
    if isinstance(method, AbstractMonteCarlo):
        if optimizer is not None:
            raise TypeError(
                f"The likelihood of {type(method).__name__} is noisy, so `optimizer` must be left "
                "out, or be IteratedFiltering() or an optax transformation such as optax.sgd(0.5), "
                f"but is {optimizer!r}."
            )
        return _STOCHASTIC_DEFAULT
    if optimizer is None:
        return EM() if model._prefers_em else LBFGS()
    if not isinstance(optimizer, AbstractOptimizer):
        raise TypeError(
            "`optimizer` must be LBFGS(), Newton(), EM(), EMGradient() or an optax transformation "
            f"such as optax.adam(0.05), but is {optimizer!r}."
        )
    needs_em = isinstance(optimizer, LBFGS | Newton) and model._prefers_em
    return AfterEM(optimizer) if needs_em else optimizer  # pyright: ignore[reportArgumentType]


def _checked_limits(max_steps: Values, tolerance: Values, dtype: np.dtype) -> tuple[Values, Values]:
    """The limits as arrays, so that changing them compiles nothing."""
    if not is_traced(max_steps):
        max_steps = np.asarray(min(check_count("max_steps", max_steps, 0), 2**30), np.int32)
    if not is_traced(tolerance):
        given = np.asarray(tolerance)
        if given.ndim > 0 or given.dtype.kind not in "iuf" or not given >= 0:
            raise ValueError(f"`tolerance` must be a number from 0, but is {tolerance!r}.")
        tolerance = given.astype(dtype)
    return max_steps, tolerance


def _warn_once_of_float32(dtype: np.dtype) -> None:
    global _warned_of_float32
    if dtype == np.float32 and not _warned_of_float32:
        _warned_of_float32 = True
        warn(
            "Fitting in float32, so estimates and standard errors may have only three good "
            'digits. For float64, call jax.config.update("jax_enable_x64", True) before building '
            "the model and the data.",
            FitWarning,
        )


def free_layout(model: AbstractModel, data: AbstractData | None, fixed: Fixed) -> Layout:
    """The layout of the free parameters, of which there must be some."""
    layout = layout_of(model, fixed, None if data is None else model._axis_names(data))
    if layout.size == 0:
        raise ValueError("The model has no free parameters: all are constants or in `fixed`.")
    return layout
