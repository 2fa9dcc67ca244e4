"""Checks and summaries of the covariates whose effects a model estimates."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxssm._numerics.faults import FitWarning
from jaxssm.extend import AbstractData, read_parameter, readable, time_series

# An input needs centring if it stays this many times its own range away from zero.
_FAR = 10


def checked_inputs(coef: Array | None, inputs: Array | None, name: str, role: str) -> None:
    """Raise unless the coefficients of this `name` suit the data's inputs of this `role`."""
    if coef is None and inputs is not None:
        raise ValueError(f"The data have `{role}`, but the model has no `{name}`. Give it, or fit.")
    if coef is not None and (inputs is None or inputs.shape[-1] != coef.shape[-1]):
        found = "none" if inputs is None else inputs.shape[-1]
        raise ValueError(f"`{name}` is for {coef.shape[-1]} `{role}`, but the data have {found}.")


def observed_ranges(inputs: Array, y: Array) -> Float[Array, " k"]:
    """The greatest value of each input less its least, over the steps that are observed."""
    kept = jnp.where(jnp.isnan(y), jnp.nan, inputs).reshape(-1, inputs.shape[-1])
    return jnp.nanmax(kept, axis=0) - jnp.nanmin(kept, axis=0)


def in_order_of(wanted: tuple[str, ...] | None, inputs: Any) -> Float[Array, " k"]:
    """One value for each input. If they have names, those are matched with the `wanted` ones."""
    values, (*_, found) = read_parameter(inputs, "inputs")
    if found is None:
        return jnp.ravel(values)
    if wanted is None or sorted(found) != sorted(wanted):
        raise ValueError(f"`inputs` names {found}, but the model's are {wanted or 'unnamed'}.")
    return jnp.ravel(values)[jnp.array([found.index(name) for name in wanted])]


def warn_if_far_from_zero(data: AbstractData, role: str, baseline: str) -> None:
    """Warn of an input, such as a calendar year, at whose zero the `baseline` is extreme."""
    data = time_series(data)
    if (inputs := getattr(data, role)) is None:
        return
    (inputs, xp), (y, other) = readable(inputs), readable(data.y)
    if xp is not np or other is not np:
        return
    for i, column in enumerate(inputs[~np.isnan(y[..., 0])].T):
        if column.size and np.abs(column).min() > _FAR * np.ptp(column):
            names = getattr(data.labels, role)
            warnings.warn(
                f"Column {i if names is None else names[i]!r} of `{role}` lies between "
                f"{column.min():g} and {column.max():g}, but `{baseline}` is estimated where it is "
                "zero, so the fit may fail. Centre it, or leave it out if it is constant.",
                FitWarning,
                stacklevel=5,
            )
