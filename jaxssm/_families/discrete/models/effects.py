"""Checks and summaries of the covariates whose effects a model estimates."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxssm.extend import read_parameter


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
