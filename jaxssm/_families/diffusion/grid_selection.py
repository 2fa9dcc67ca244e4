"""How DTQ chooses its substeps, its coordinate and its grid from the model and the data.

These choices decide shapes, so they are made before compilation, in NumPy on concrete values.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxssm._compilation.program import program
from jaxssm._data.base import AbstractTimeSeries, Times
from jaxssm._numerics.arrays import common_dtype, is_traced
from jaxssm._numerics.platform import Effort

from .kernels.euler import Coordinate
from .kernels.shared_steps import FEWEST_STEPS, SharedSteps
from .protocol import AbstractDiffusion

Vector = Float[np.ndarray, " n"]

# The nodes are _SPACING standard deviations of one substep apart. They extend past the data by
# _REACH standard deviations of the change between two observations.
_SPACING, _REACH = 0.6, 4.0
_MOST_NODES, MOST_SUBSTEPS = 1536, 128
# How many values of `dt` may get a matrix power, and how many pairs must share each.
_MOST_LENGTHS, _FEWEST_SHARING = 6, 4
# How many pairs of other lengths share a step, and the longest that does, in typical intervals.
_FEWEST_OTHERS, _LONGEST_SHARED = 64, 64
# The model is evaluated at this many points at a time.
_SAMPLE = 256


class DataSummary(NamedTuple):
    """What the choices depend on, pooled over the units.

    Attributes:
        values: the observed values.
        dts: the times between consecutive observations.
        lasts: the last observed value of each unit.
        horizon: the longest time that a unit's rows go on after its last observation.
        row_dt: the median time between rows, whether they are observed or not.
        tolerance: the rounding error of `dts`.
    """

    values: Vector
    dts: Vector
    lasts: Vector
    horizon: float
    row_dt: float
    tolerance: float


def summarise(data: AbstractTimeSeries) -> DataSummary:
    """Summarise a series or a panel, which must have an observation."""
    y = np.asarray(data.y).reshape(-1, data.steps)
    dt = 1.0 if data.dt is None else np.asarray(data.dt)
    split = data.split_times() or Times.of(np.arange(data.steps, dtype=y.dtype) * dt)
    times = np.broadcast_to(split.exact(), y.shape)
    unit, step = np.nonzero(~np.isnan(y))
    if len(unit) == 0:
        raise ValueError("`data` has no observations, and a diffusion needs one to start from.")
    dts, last = np.diff(times[unit, step])[np.diff(unit) == 0], np.diff(unit, append=-1) != 0
    horizon = float(np.max(times[unit[last], -1] - times[unit, step][last]))
    row_dt = float(np.median(np.diff(times))) if data.steps > 1 else float(dt)
    tolerance = float(split.slack(dts.max(initial=0)))
    values = y[unit, step]
    return DataSummary(values.astype(float), dts, values[last], horizon, row_dt, tolerance)


def common_lengths(summary: DataSummary) -> tuple[Vector, Float[np.ndarray, " others"]]:
    """The values of `dt` that enough pairs of observations share, and the `dt` of the others."""
    dts = np.sort(summary.dts)
    if len(dts) == 0:
        return dts, dts
    starts = np.flatnonzero(np.diff(dts, prepend=-np.inf) > summary.tolerance)
    counts = np.diff(starts, append=len(dts))
    order = np.argsort(-counts)[:_MOST_LENGTHS]
    chosen = order[(counts[order] >= min(_FEWEST_SHARING, len(dts)))]
    lengths = dts[starts[chosen] + counts[chosen] // 2]
    # A much shorter `dt` would force its fine grid on all the others.
    lengths = lengths[lengths > np.median(dts) / 5]
    return lengths, dts[~(np.abs(dts[:, None] - lengths) <= summary.tolerance).any(axis=1)]


def choose_doublings(
    summary: DataSummary, others: Vector, finest: Any, substeps: int
) -> tuple[int, bool]:
    """The `doublings` of `SharedSteps`, and whether some of these `others` lengths are left out.

    It is zero if they are too few to gain by sharing a step. That is the step of `finest`, for
    which the grid was chosen, or with the user's grid that of the median interval.
    """
    many = len(others) >= max(_FEWEST_OTHERS, len(summary.dts) / 20)
    if not many or substeps < 2 * FEWEST_STEPS or is_traced(finest):
        return 0, len(others) > 0
    typical = float(np.median(summary.dts) if finest is None else finest)
    longest = np.clip(1.001 * others.max() / typical, 1, _LONGEST_SHARED)
    shared = SharedSteps(typical, substeps, math.ceil(math.log2(longest * substeps)))
    return shared.doublings, not shared.covers(others).all()


@program("the drift and the diffusion")
def _compiled_coefficients(model: AbstractDiffusion, x: Float[Array, " n"]) -> tuple[Array, Array]:
    return model._coefficients(x)


def _evaluate(model: AbstractDiffusion, x: Vector, power: float = 0.0) -> tuple[Vector, Vector]:
    """The drift and the diffusion in a coordinate. `x` is padded, so this compiles only once."""
    padded = np.resize(x, _SAMPLE).astype(common_dtype(model))
    drift, diffusion = np.asarray(
        _compiled_coefficients(model, padded, effort=Effort.QUICK), float
    )[:, : len(x)]
    with np.errstate(all="ignore"):
        return Coordinate(power).transformed(x, drift, diffusion)


def _quantiles(summary: DataSummary) -> Vector:
    """Evenly spaced quantiles of the observed values."""
    return np.quantile(summary.values, np.linspace(0, 1, _SAMPLE))


def _is_positive(model: AbstractDiffusion, summary: DataSummary) -> bool:
    """Whether the data are positive and the noise vanishes at zero, so that paths stay above it."""
    return bool(summary.values.min() > 0 and not _evaluate(model, np.zeros(1))[1][0] > 0)


def choose_power(model: AbstractDiffusion, summary: DataSummary) -> float:
    """The power of x that the diffusion is most like over the data, rounded to a quarter."""
    if not _is_positive(model, summary):
        return 0.0
    ends = np.quantile(summary.values, [0.05, 0.95]) * [0.9, 1.1]
    with np.errstate(all="ignore"):
        slope = np.diff(np.log(_evaluate(model, ends)[1]))[0] / np.diff(np.log(ends))[0]
    return float(np.clip(np.round(4 * np.nan_to_num(slope)) / 4, 0, 2))


def choose_substeps(model: AbstractDiffusion, summary: DataSummary, power: float) -> int:
    """A power of two so large that the drift and the diffusion change little within a substep."""
    x, coordinate = _quantiles(summary), Coordinate(power)
    typical_dt = float(np.quantile(summary.dts, 0.9)) if len(summary.dts) else summary.row_dt
    z, (drift, diffusion) = coordinate.of(x, np), _evaluate(model, x, power)
    with np.errstate(all="ignore"):
        shift = 0.5 * diffusion * math.sqrt(typical_dt)
        moved = _evaluate(model, coordinate.value(z + shift, np), power)
        stiffness = np.abs(moved[0] - drift) / shift + 4 * ((moved[1] - diffusion) / shift) ** 2
    stiffness = stiffness[np.isfinite(stiffness)]
    change = typical_dt * math.sqrt(np.mean(stiffness**2)) if len(stiffness) else 0.0
    return 2 ** math.ceil(math.log2(min(max(16 * change, 8), MOST_SUBSTEPS / 2)))


def choose_grid(
    model: AbstractDiffusion, summary: DataSummary, power: float, finest: float, substeps: int
) -> Vector:
    """Nodes, evenly spaced in the coordinate, that resolve `substeps` steps in a time `finest`."""
    coordinate, x = Coordinate(power), _quantiles(summary)
    longest = max(float(summary.dts.max(initial=0)), summary.row_dt)
    z, (_, diffusion) = coordinate.of(x, np), _evaluate(model, x, power)
    usable = np.isfinite(z) & np.isfinite(diffusion) & (diffusion > 0)
    if not usable.all():
        # The likelihood is -inf on any grid, and its status says why.
        return np.linspace(1, 2, 64)
    reach = _REACH * diffusion * math.sqrt(longest)
    low, high = _future_range(model, summary, power, (z - reach).min(), (z + reach).max())
    if _is_positive(model, summary) and power < 1:
        low = max(low, 0.0)
    elif power > 1:
        high = min(high, 0.0)

    inside = np.linspace(z.min(), z.max(), _SAMPLE)
    noise = np.r_[diffusion, _evaluate(model, coordinate.value(inside, np), power)[1]]
    spacing = _SPACING * noise[noise > 0].min() * math.sqrt(finest / substeps)
    # Round counts up, so that similar problems share their compiled code.
    count = min(32 * math.ceil((high - low) / spacing / 32), _MOST_NODES)
    return coordinate.value(low + (high - low) * (np.arange(count) + 0.5) / count, np)


def _future_range(
    model: AbstractDiffusion, summary: DataSummary, power: float, low: float, high: float
) -> tuple[float, float]:
    """Widen a range to hold the paths after the last observation, by following their extremes."""
    if summary.horizon <= 0:
        return low, high
    coordinate, count = Coordinate(power), 64
    z = coordinate.of(np.array([summary.lasts.min(), summary.lasts.max()], float), np)
    h, sides = summary.horizon / count, np.array([-1, 1])
    for step in range(count):
        with np.errstate(all="ignore"):
            drift, diffusion = _evaluate(model, coordinate.value(z, np), power)
            growth = math.sqrt(step + 1) - math.sqrt(step)
            spread = 1.3 * _REACH * diffusion * math.sqrt(h) * growth
            # A drift towards the middle may slow the widening, but not stop it, since a step this
            # long could overshoot.
            z = z + np.nan_to_num(sides * np.maximum(spread + sides * drift * h, spread / 4))
    return min(low, z[0]), max(high, z[1])


def is_full(grid: Vector) -> bool:
    """Whether a grid has as many nodes as are ever chosen, and so may be too coarse."""
    return len(grid) >= _MOST_NODES
