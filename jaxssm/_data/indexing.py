"""Selecting units of a panel by position, by label or by a mask."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxssm._numerics.arrays import is_traced, namespace

from .base import AbstractTimeSeries


def selected_units(panel: AbstractTimeSeries, units: Any) -> tuple[dict[str, Any], Any]:
    """The arrays of `panel[units]`, and the labels of its units if there are several."""
    if panel.y.ndim != 3:
        raise ValueError("This Panel is a batch. Take a member with `jax.tree.map` first.")
    positions = units if is_traced(units) else _positions(units, len(panel.y), panel.labels.units)
    if np.ndim(positions) > 1 or positions.dtype.kind not in "iu":
        raise TypeError("Index a Panel by a unit or a list of them. A mask cannot be traced.")
    xp = namespace(panel, positions)

    def taken(array: Any) -> Any:
        return xp.asarray(array)[positions] if array.ndim > 1 else array

    arrays = jax.tree.map(taken, panel.arrays())
    if is_traced(positions):
        # JAX would put the last unit in the place of one that does not exist.
        exists = (-len(panel.y) <= positions) & (positions < len(panel.y))
        return arrays | {"y": jnp.where(exists[..., None, None], arrays["y"], jnp.inf)}, None
    names = panel.labels.units
    return arrays, None if names is None or positions.ndim == 0 else names[positions]


def _positions(units: Any, count: int, names: Any) -> np.ndarray:
    """The positions that a concrete index stands for."""
    known = {} if names is None else {name: i for i, name in enumerate(names)}
    if isinstance(units, tuple):
        if units in known:
            return np.asarray(known[units])
        raise TypeError("A Panel is indexed by units alone. Give several of them as a list.")
    if not isinstance(units, slice):
        given = np.asarray(units)
        if given.dtype.kind == "b" and hasattr(units, "reindex") and set(units.index) == set(known):
            given = np.asarray(units.reindex(list(known)))
        if given.size > 0 and given.dtype.kind not in "biu":
            wanted = [units] if given.ndim == 0 else list(units)
            if unknown := [name for name in wanted if name not in known]:
                raise KeyError(f"The panel has no unit {unknown[0]!r}.")
            given = np.reshape([known[name] for name in wanted], given.shape[:1])
        units = given if given.size > 0 else slice(0)
    try:
        positions = np.asarray(np.arange(count)[units])
    except IndexError as error:
        raise IndexError(
            f"The panel has {count} units, and whole numbers are their positions: {error}. For "
            "labels that are numbers, use `np.isin(panel.labels.units, labels)`."
        ) from None
    if positions.size == 0:
        raise ValueError("The index selects no unit of the panel.")
    return positions
