"""What the Kalman filter and smoother return."""

import copy
import dataclasses
from collections import OrderedDict
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from jaxssm._core.states import States
from jaxssm._data.labels import attach

from .kernels.diffuse_augmented import AugmentedBelief


class FilteredStates(States):
    """`States` given the data so far, and the predictions made one step before.

    Attributes:
        predicted_mean: the mean of x[t] given the data before step t; shape (T, d).
        predicted_cov: its covariance; shape (T, d, d).
    """

    predicted_mean: Float[Array, "*units T d"]
    predicted_cov: Float[Array, "*units T d d"]


class SmoothedStates(States):
    """`States` given all the data, and the covariances of neighbouring steps.

    Attributes:
        lag_cov: `lag_cov[t]` is Cov(x[t + 1], x[t]); shape (T - 1, d, d).
        components: the `States` of each named part of a `Structural` model.
    """

    lag_cov: Float[Array, "*units T-1 d d"]
    _components: dict[str, States] = eqx.field(default_factory=OrderedDict)

    @property
    def components(self) -> dict[str, States]:
        """Each named component, on the index of the data."""
        labels = self.labels.replace(states=None)
        return {name: attach(copy.copy(part), labels) for name, part in self._components.items()}


def with_states(states: States, kept: Int[np.ndarray, " d"], diffuse: int) -> States:
    """Filtered or smoothed `states` in NumPy, with only the states that are `kept`.

    The first `diffuse` of the diffuse values are kept too. The others must never have affected an
    observation, so that they are the last in the order in which directions are resolved.
    """
    changes: dict[str, Any] = {}
    for field in dataclasses.fields(states):
        if field.name.endswith(("mean", "cov")):
            rows = getattr(states, field.name)[..., kept]
            changes[field.name] = rows[..., kept, :] if field.name.endswith("cov") else rows
    if (origin := states._origin) is not None:
        last, k = origin.state, slice(diffuse)
        state = AugmentedBelief(
            last.mean[..., kept],
            last.cov[..., kept, :][..., kept],
            last.effect[..., kept, k],
            last.added[..., k],
            last.spread[..., kept, k],
            last.basis[..., k, k],
            last.resolved[..., k],
            last.columns[..., k, k],
            last.target[..., k],
            last.counted,
        )
        changes["_origin"] = dataclasses.replace(origin, state=state)
    return dataclasses.replace(states, **changes)
