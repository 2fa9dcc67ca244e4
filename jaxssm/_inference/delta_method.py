"""Standard errors and intervals for a function of the parameters, by the delta method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxssm._core.states import normal_quantile
from jaxssm._data.labels import attach, labels_of
from jaxssm._estimation.fit_result import Fit, check_single_fit
from jaxssm._estimation.intervals import transformed_limits
from jaxssm._numerics.arrays import is_traced, without_compiling
from jaxssm._parameters.layout import Vector


class DerivedEstimate(NamedTuple):
    """A function of the estimates, with its standard error and its confidence limits."""

    estimate: Float[Array, "*shape"]
    stderr: Float[Array, "*shape"]
    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]


def delta_method(
    fit: Fit,
    function: Callable[[Any], Any],
    *,
    level: float = 0.95,
    bounds: tuple[float, float] = (-np.inf, np.inf),
) -> DerivedEstimate:
    """Estimate a smooth function of the parameters, with a standard error and an interval.

    Parameters on a boundary are taken as known, as they are for the standard errors of the fit.

    Args:
        fit: the result of `fit`.
        function: takes a model and returns an array, computed in JAX.
        level: the confidence level.
        bounds: the range of its values, such as (0, 1) for probabilities or (0, inf) for times. The
            interval is found on the logit or the log scale, and so stays inside it.

    Returns:
        The `estimate`, its `stderr`, and the `lower` and `upper` limits, each in the shape of the
        result of `function`. The error is infinite if that depends on an unidentified parameter.

    Examples:
        >>> fit = ssm.fit(ssm.LocalLevel(), ssm.datasets.nile())
        >>> def signal_to_noise(model):
        ...     return model.level_var / model.noise_var
        >>> ratio = ssm.delta_method(fit, signal_to_noise, bounds=(0, float("inf")))
        >>> print(*(f"{x:.3f}" for x in ratio))
        0.097 0.098 0.013 0.707
    """
    check_single_fit(fit, "fit")
    (low, high), z, layout = map(float, bounds), normal_quantile(level), fit._layout()
    if not low < high:
        raise ValueError(f"`bounds` must be a lower and a higher value, but is {bounds}.")

    @eqx.filter_jit
    def linearised(model: Any, values: Vector) -> tuple[Array, Array]:
        def at(values: Vector) -> tuple[Array, Array]:
            moved = attach(layout.assign(model, values), labels_of(fit.model))
            found = jnp.asarray(function(moved), values.dtype)
            return found, found

        return jax.jacfwd(at, has_aux=True)(values)

    slopes, estimate = linearised(fit.model, fit.estimates)
    if not is_traced(estimate) and np.any(
        (np.asarray(estimate) < low) | (np.asarray(estimate) > high)
    ):
        raise ValueError(f"`function` has a value outside `bounds`, which is {bounds}.")

    def limits(xp: Any, estimate: Any, slopes: Any, cov: Any, known: Any, unknown: Any) -> Any:
        flat = xp.where(known[None], 0, slopes.reshape(-1, len(cov)))
        cov = xp.where((known | unknown)[:, None] | (known | unknown)[None], 0, cov)
        stderr = xp.sqrt(xp.abs(((flat[:, :, None] * cov[None]).sum(axis=1) * flat).sum(axis=1)))
        stderr = xp.where(((flat != 0) & unknown[None]).any(axis=1), xp.inf, stderr)
        estimate = estimate.reshape(-1)
        ends = (xp.full_like(estimate, x) for x in (low, high))
        found = transformed_limits(xp, estimate, z * stderr, *ends).T
        found = xp.where(stderr[None] == 0, estimate[None], found)
        return tuple(x.reshape(slopes.shape[:-1]) for x in (stderr, *found))

    flags = (fit.at_boundary, fit.unidentified)
    return DerivedEstimate(estimate, *without_compiling(limits, estimate, slopes, fit.cov, *flags))
