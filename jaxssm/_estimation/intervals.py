"""Confidence intervals from estimates and standard errors. `xp` is NumPy or `jax.numpy`."""

from typing import Any

from jaxtyping import Float

from jaxssm._numerics.faults import check_choice

INTERVALS = {"wald": "Wald", "transformed": "transformed Wald", "profile": "profile likelihood"}
"""The kinds of interval, and the name of each in a summary."""

Row = Float[Any, "*batch p"]


def check_kind_of_fit(kind: str) -> None:
    """Raise unless a fit can give intervals of this `kind` without its data."""
    if kind == "profile":
        raise ValueError("Profile intervals need the data. Call `profile_interval(fit, data)`.")
    check_choice("kind", kind, ("wald", "transformed"))


def wald_limits(xp: Any, estimates: Row, margin: Row) -> Float[Any, "*batch p 2"]:
    """The estimates, plus and minus the margin."""
    return xp.stack([estimates - margin, estimates + margin], axis=-1)


def transformed_limits(
    xp: Any, estimates: Row, margin: Row, low: Row, high: Row
) -> Float[Any, "*batch p 2"]:
    """Wald limits on the scale of log(θ - low) - log(high - θ), carried back to that of θ.

    An infinite bound drops its term. So the scale is a logit, a logarithm, or θ itself.
    """
    lower = _lower_limit(xp, estimates, margin, low, high)
    return xp.stack([lower, -_lower_limit(xp, -estimates, margin, -high, -low)], axis=-1)


def _lower_limit(xp: Any, estimates: Row, margin: Row, low: Row, high: Row) -> Row:
    below, above = estimates - low, high - estimates
    # By the delta method, the margin on that scale multiplies the odds below / above by this.
    logarithm = -margin * (1 / below + 1 / above)
    factor = xp.exp(logarithm)
    bounded = low + below * factor * (1 + below / above) / (1 + factor * below / above)
    unbounded = estimates - xp.where(xp.isinf(high), margin, above * xp.expm1(-logarithm))
    limit = xp.where(xp.isinf(low), unbounded, xp.where(above > 0, bounded, low))
    return xp.where(xp.isnan(margin), margin, xp.where(xp.isinf(margin), low, limit))
