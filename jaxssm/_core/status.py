"""How compiled code reports trouble, and the warnings that trouble becomes outside a trace."""

import enum
import sys
import warnings
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .arrays import describe, is_traced, select
from .labels import Labels


class FitWarning(UserWarning):
    """A fit did not converge, or some of its parameters have no standard error."""


class AccuracyWarning(UserWarning):
    """A likelihood or a state estimate is impossible, or cannot be trusted."""


class StatusCode(enum.IntEnum):
    """The outcomes that a `Status` can hold. Their numbers never change."""

    OK = 0
    INVALID_DATA = 1
    INVALID_PARAMETERS = 2
    UNSTABLE = 3
    IMPOSSIBLE = 4
    OVERFLOW = 5
    LOST_PRECISION = 6
    EXACT_FIT = 7
    NO_Q_FUNCTION = 8
    TOO_MANY_JUMPS = 9
    UNDEFINED_DENSITY = 10
    SINGULAR_NOISE = 11
    COLLAPSE = 12
    GRID_TOO_NARROW = 13
    GRID_TOO_COARSE = 14
    NONPOSITIVE_DIFFUSION = 15
    BOUNDARY_LEAK = 16
    TRUNCATED = 17
    UNINFORMATIVE = 18
    FEW_PARTICLES = 19
    NO_OBSERVATIONS = 20
    MAX_STEPS = 21
    STALLED = 22
    UNBOUNDED = 23
    UNIDENTIFIED = 24
    BOUNDARY = 25
    EMPTY_CLASS = 26
    IDENTICAL_CLASSES = 27
    UNVISITED_STATE = 28
    NOISY_INFORMATION = 29
    NO_MODE = 30
    SINGULAR_SCAN = 31


_MESSAGES = {
    StatusCode.OK: "All is well.",
    StatusCode.INVALID_DATA: (
        "The data are invalid: they hold an infinite value, a missing input that is needed, or "
        "times that this model cannot use. Call without `jit` or `vmap` to learn which."
    ),
    StatusCode.INVALID_PARAMETERS: (
        "A parameter breaks its constraint, or the model builds an invalid matrix from it. "
        "Call without `jit` or `vmap` to learn which."
    ),
    StatusCode.UNSTABLE: (
        "`initial` asks for a stationary start, but the transition is not stable: the stationary "
        "states need eigenvalues inside the unit circle, and must not depend on other states. "
        "Use `Diffuse()` for states that wander."
    ),
    StatusCode.IMPOSSIBLE: (
        "The data are impossible under the model{place}: their probability is zero, or too "
        "small for floating point. Look for a variance, a rate or a weight that is zero."
    ),
    StatusCode.OVERFLOW: (
        "The computation overflowed{place}. Look for an explosive transition, or rescale the data."
    ),
    StatusCode.LOST_PRECISION: (
        "Rounding may have spoilt the result{place}, because variances of very different sizes "
        "meet. Use `Diffuse()` in place of a huge initial or prior variance, and float64."
    ),
    StatusCode.EXACT_FIT: (
        "The model predicts the data to within their rounding error{place}, so the likelihood "
        "measures only rounding, and may be unbounded. Check whether the data are constant or an "
        "exact function of the inputs; in float32, centre them."
    ),
    StatusCode.NO_Q_FUNCTION: (
        "The Q function, which EM, EM-gradient and the complete information need, does not exist "
        "here. Either a free parameter enters an equation that has no noise, so that the complete "
        "data would fix it exactly, or the data leave a diffuse state undetermined. Start free "
        "variances above zero, hold such parameters with `fixed=`, or use LBFGS() and the observed "
        "information."
    ),
    StatusCode.TOO_MANY_JUMPS: (
        "A path could make over a million jumps before its horizon. Check that the rates and the "
        "horizon are in the same units of time."
    ),
    StatusCode.UNDEFINED_DENSITY: (
        "The model's log-density is NaN or +inf{place}. Check that it allows for missing values "
        "and for these parameters."
    ),
    StatusCode.SINGULAR_NOISE: (
        "This method needs densities, so the covariances of the first state and of both noises "
        "must be nonsingular. Use Kalman()."
    ),
    StatusCode.COLLAPSE: (
        "The particle filter collapsed{place}: every particle has zero weight. The observation is "
        "impossible, or needs more `particles` or a `proposal_law`."
    ),
    StatusCode.FEW_PARTICLES: (
        "One particle took nearly all the weight{place}, so the result is unreliable. Raise "
        "`particles`, give the model a `proposal_law`, or check that observation."
    ),
    StatusCode.GRID_TOO_NARROW: (
        "The grid is too narrow: probability reaches its edge{place}. Extend it."
    ),
    StatusCode.GRID_TOO_COARSE: (
        "The grid is too coarse{place}: a density is narrower than the spacing of its points. Use "
        "more points, or for DTQ fewer `substeps`."
    ),
    StatusCode.NONPOSITIVE_DIFFUSION: (
        "`diffusion(x)` is not positive, or `drift(x)` is not finite, at the observation{place}. "
        "Check that the data lie in the model's range, and declare scales with `positive()`."
    ),
    StatusCode.BOUNDARY_LEAK: (
        "Probability is lost through the boundary where the diffusion vanishes{place}, so the "
        "likelihood is too low. Raise `substeps`. If the process can reach the boundary, as CIR "
        "does when 2 · rate · mean < sigma², DTQ does not converge."
    ),
    StatusCode.TRUNCATED: (
        "The mixture is too short: more than 1e-8 of its mass was discarded{place}. Raise "
        "`components` in GammaMixture(components)."
    ),
    StatusCode.UNINFORMATIVE: (
        "The mean of the observations does not depend on the state, so a Gaussian filter learns "
        "nothing from them. Use Grid or Particle."
    ),
    StatusCode.NOISY_INFORMATION: (
        "The standard errors are rough, and may be off by a quarter or more: most of the "
        "information is missing, so Louis's identity is noisy. Four times the `particles` halve "
        "that noise, and for one state Grid has none."
    ),
    StatusCode.NO_MODE: (
        "The iteration did not reach a maximum{place}, so the estimate and its variance there are "
        'unreliable. Raise `max_steps`, or use iteration="newton".'
    ),
    StatusCode.SINGULAR_SCAN: (
        "ParallelKalman needs H Q Hᵀ + R to be nonsingular, and it is not{place}: an observation "
        "would be certain if the state before it were known. Use Kalman() or SquareRootKalman()."
    ),
    StatusCode.NO_OBSERVATIONS: "The data hold no observations, so there is nothing to fit.",
    StatusCode.MAX_STEPS: (
        "The fit did not converge within `max_steps`. Raise it, or fit again from `fit.model`."
    ),
    StatusCode.STALLED: (
        "The fit did not converge: the optimiser can make no more progress, but this is not a "
        "maximum. Try other starting values, or float64."
    ),
    StatusCode.UNBOUNDED: (
        "The fit did not converge: the likelihood is unbounded, and keeps rising as a variance or "
        "scale shrinks to zero, or a rate grows without limit. The model can match some of the "
        "data exactly: look for constant series, and for tied times."
    ),
    StatusCode.UNIDENTIFIED: (
        "Some parameters are not identified, and have no finite standard error. Drop collinear "
        "inputs, or hold some parameters with `fixed=`."
    ),
    StatusCode.BOUNDARY: (
        "The maximum is on the boundary of the parameter space. Parameters there have no standard "
        "error, and the others' treat them as known."
    ),
    StatusCode.EMPTY_CLASS: (
        "A class of the mixture is empty: no unit belongs to it, so its parameters are not "
        "identified. Use fewer classes, or other starting values."
    ),
    StatusCode.IDENTICAL_CLASSES: (
        "Two classes of the mixture are identical, so their parameters are not identified. Use "
        "fewer classes, or other starting values."
    ),
    StatusCode.UNVISITED_STATE: (
        "A state is never visited, so the rates out of it are not identified. Drop the state, or "
        "hold its rates with `fixed=`."
    ),
}


class Status(eqx.Module):
    """The outcome of a computation, as arrays, so that it passes through `jit` and `vmap`.

    Compare it with a `StatusCode`, test `ok`, or print it for the reason.

    Attributes:
        code: a `StatusCode`.
        step: the first time step concerned, counted from 0, or -1.
        unit: the first unit of a panel concerned, counted from 0, or -1.
    """

    code: Int[Array, "*batch"]
    step: Int[Array, "*batch"]
    unit: Int[Array, "*batch"]

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether there is nothing to report."""
        return self.code == 0

    @property
    def message(self) -> str:
        """What happened and what to do. For a batch, how many members had each outcome."""
        if np.ndim(self.code) == 0:
            return explain(self, Labels())
        codes, counts = np.unique(np.asarray(self.code), return_counts=True)
        return ", ".join(f"{n} {StatusCode(c).name}" for c, n in zip(codes, counts, strict=True))

    def __eq__(self, other: object) -> Any:
        if isinstance(other, int):
            return self.code == int(other)
        return eqx.tree_equal(self, other)

    def __ne__(self, other: object) -> Any:
        return jnp.logical_not(self == other)

    def __hash__(self) -> int:
        return hash(int(self.code))

    def __bool__(self) -> bool:
        raise TypeError("A Status is neither true nor false: test `status.ok`.")

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Status({describe(self.code)})"
        batched = np.ndim(self.code) > 0
        return f"Status({self.message if batched else StatusCode(int(self.code)).name})"

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.code) > 0:
            return repr(self)
        return f"{StatusCode(int(self.code)).name}: {self.message}"


def status_if(failed: Any, code: StatusCode) -> Status:
    """`code` if `failed`, else OK. A vector of failures is read as one for each time step."""
    failed = jnp.asarray(failed)
    nowhere = jnp.int32(-1)
    step = nowhere
    if failed.ndim == 1:
        steps = jnp.arange(len(failed), dtype=jnp.int32)
        step = jnp.where(failed.any(), steps.min(where=failed, initial=len(failed)), nowhere)
    return Status(jnp.where(failed.any(), jnp.int32(code), jnp.int32(0)), step, nowhere)


def status_of_units(failed: Bool[Array, " units"], code: StatusCode) -> Status:
    """`code` for the first unit that failed, else OK."""
    status = status_if(failed, code)
    return Status(status.code, status.unit, status.step)


def first_failure(*statuses: Status) -> Status:
    """The first status that is not OK."""
    result = statuses[-1]
    for status in reversed(statuses[:-1]):
        result = select(status.ok, result, status)
    return result


def worst_unit(statuses: Status) -> Status:
    """One status for a panel: the gravest, which has the lowest code, in its first unit."""
    unit = jnp.argmin(jnp.where(statuses.ok, max(StatusCode) + 1, statuses.code))
    status = jax.tree.map(lambda x: x[unit], statuses)
    return Status(status.code, status.step, jnp.where(status.ok, -1, unit).astype(jnp.int32))


def explain(status: Status, labels: Labels) -> str:
    """The message of one status, which names the step and the unit as the user does."""
    place = ""
    for words, position, names in (
        ("at step", int(status.step), labels.index),
        ("in unit", int(status.unit), labels.units),
    ):
        if position >= 0:
            place += f" {words} {position}" + ("" if names is None else f" ({names[position]})")
    return _MESSAGES[StatusCode(int(status.code))].format(place=place)


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the user's line, however deep in the package the call is."""
    package = str(Path(__file__).parents[1] / "_")
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
