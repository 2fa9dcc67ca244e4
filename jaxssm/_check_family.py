"""The checks that every family of models should pass, whether it is jaxssm's or the user's."""

import tempfile
import warnings
from collections.abc import Callable, Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ._core import verbs
from ._core.arguments import prepare
from ._core.capabilities import AbstractMonteCarlo, AbstractWithEStep
from ._core.draws import simulate
from ._core.evaluate import compiled_evaluation
from ._core.method import AbstractMethod
from ._core.model import AbstractModel
from ._data.base import AbstractData, AbstractTimeSeries
from ._data.conversion import Values
from ._data.series import Panel, Series
from ._estimation.fit import fit
from ._inference.information import information, score
from ._io.save import load, save
from ._numerics.arrays import cast, common_dtype
from ._numerics.faults import check_choice, raise_first
from ._numerics.linalg import diagonal
from ._parameters.fields import parameter_faults
from ._parameters.layout import layout_of

# A mean of this many replicates fails if it lies this many standard errors from zero.
_REPLICATES, _MOST_ERRORS = 400, 6


def check_family(
    model: AbstractModel,
    data: AbstractData | Values,
    *,
    method: AbstractMethod | None = None,
    skip: Collection[str] = (),
) -> dict[str, str]:
    """Test a model and a method for the faults that new families commonly have.

    The checks compare the family with itself, so they cannot show that its likelihood is the one
    you meant. Compare that with a closed form or another program too. They need float64.

    | Check | What must hold |
    |---|---|
    | `likelihood` | It is finite with an OK status, is the sum of its terms, and survives `vmap` |
    | `constraints` | `constrain` inverts `unconstrain`, and gives valid values everywhere |
    | `derivatives` | The score and the information agree with finite differences |
    | `gaps` | Missing values leave the score finite, and a gap at the end adds nothing |
    | `panels` | The log-likelihood of a panel is the sum of those of its units |
    | `simulation` | Simulated scores have mean zero, and the information as their variance |
    | `e_step` | The gradient of Q is the score, and a closed-form M-step does not lower Q |
    | `states` | Variances are not negative, and `filter` agrees with `smooth` and with `start=` |
    | `devices` | The likelihood is close in float32, and its gradient lowers for a GPU and a TPU |
    | `fit` | A fit converges, and is the same after `save` and `load` |

    Args:
        model: parameter values that are not on a boundary, and that suit the data.
        data: a small data set, such as a few dozen simulated steps.
        method: how to compute the likelihood; by default, the model's own choice.
        skip: the checks to leave out. An approximate likelihood may rightly fail `simulation`.

    Returns:
        "passed", "skipped" or "does not apply" for each check.

    Raises:
        AssertionError: if any check fails. It says what went wrong in each of them.

    Examples:
        >>> slow = "likelihood derivatives gaps panels simulation e_step states devices fit".split()
        >>> ssm.extend.check_family(ssm.LocalLevel(), [1, 2, 3, 2, 1], skip=slow)["constraints"]
        'passed'
    """
    skip = [skip] if isinstance(skip, str) else skip
    for name in skip:
        check_choice("skip", name, tuple(_CHECKS))
    # Rebuilding the trees drops their labels, which the data made below would lack.
    arguments = jax.tree.map(lambda x: x, prepare(model, data, method))
    if common_dtype(arguments[:2]) != np.float64:
        raise ValueError(
            'The checks need float64. Call jax.config.update("jax_enable_x64", True) before '
            "building the model and the data."
        )
    if getattr(arguments[1], "steps", 5) < 5:
        raise ValueError("The checks split the data and add gaps, so they need five steps.")
    outcomes, failures = dict.fromkeys(_CHECKS, "skipped"), {}
    for name in (name for name in _CHECKS if name not in skip):
        try:
            with warnings.catch_warnings(action="ignore"):
                outcomes[name] = "passed" if _CHECKS[name](*arguments) else "does not apply"
        except Exception as error:
            failures[name] = error
    if failures:
        lines = (f"\n- {name}: {type(x).__name__}: {x}" for name, x in failures.items())
        report = f"{len(failures)} of the checks failed.{''.join(lines)}"
        first, *_ = failures.values()
        raise AssertionError(report.replace(": AssertionError", "")) from first
    return outcomes


def _require(holds: Any, complaint: str) -> None:
    if not np.all(holds):
        raise AssertionError(complaint)


def _require_close(found: Any, expected: Any, what: str, tolerance: float = 1e-6) -> None:
    """Compare on the scale of the largest finite entry, so that units of measure do not matter."""
    size = np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max()
    close = np.isclose(found, expected, rtol=0, atol=tolerance * size)
    _require(close, f"{what} is {np.asarray(found)}, but should be {np.asarray(expected)}.")


def _require_score(found: Any, what: str, model: AbstractModel, **options: Any) -> None:
    """Compare with the score. At a maximum that is zero, so the log-likelihood sets the scale."""
    expected, sizes = score(model, **options), _sizes(model)
    scale = max(np.abs(expected * sizes).max(), 0.01 * abs(verbs.log_likelihood(model, **options)))
    close = np.abs(found - expected) * sizes <= 1e-5 * scale
    _require(close, f"{what} is {np.asarray(found)}, but the score is {np.asarray(expected)}.")


def _sizes(model: AbstractModel) -> np.ndarray:
    """The magnitude of each free parameter, or one if it is zero."""
    values = np.abs(layout_of(model).values(model))
    return np.where(values == 0, 1, values)


def _series(model: AbstractModel, data: AbstractData, rows: slice) -> dict[str, Any] | None:
    """The arguments of a `Series` with these rows of the first unit, if the rows are time steps."""
    if not isinstance(data, AbstractTimeSeries) or model._independent_rows:
        return None
    times = None if data.times is None else np.broadcast_to(data.times, data.y.shape[:-1])
    arrays = {"y": data.y, "inputs": data.inputs, "state_inputs": data.state_inputs, "times": times}
    index = (0, rows) if isinstance(data, Panel) else rows
    return jax.tree.map(lambda x: np.array(x)[index], arrays) | {"dt": data.dt}


def _pair(series: dict[str, Any], gap: bool = True) -> tuple[list[Series], Panel]:
    """Two copies of a series, the second with a `gap` at step 1, and the panel of both."""
    units = (series, series | {"y": series["y"].copy()})
    if gap:
        units[1]["y"][1] = np.nan
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *units)
    return [Series(**unit) for unit in units], Panel(**stacked | {"dt": series["dt"]})


def _writes(method: AbstractMethod, verb: str) -> bool:
    return getattr(type(method), verb) is not getattr(AbstractMethod, verb)


def _likelihood(model: AbstractModel, data: AbstractData, method: AbstractMethod) -> bool:
    found = compiled_evaluation(model, data, method, terms=True)
    value = found.log_likelihood
    _require(found.status.ok & np.isfinite(value), f"It is {value}, with {found.status}")
    if found.terms is not None:
        _require_close(found.terms.sum(), value, "The sum of `terms`")
    pair = jax.tree.map(lambda x: jnp.stack([x, x]) if eqx.is_array(x) else x, (model, data))
    batch = eqx.filter_vmap(lambda *one: verbs.log_likelihood(*one, method=method))(*pair)
    _require_close(batch, value, "Under `vmap` the log-likelihood")
    return True


def _constraints(model: AbstractModel, data: AbstractData, method: AbstractMethod) -> bool:
    layout = layout_of(model)
    point, constrain = layout.unconstrain(model), eqx.filter_jit(layout.constrain)
    _require_close(constrain(model, point), layout.values(model), "constrain(unconstrain(values))")
    for other in np.random.default_rng(0).normal(0, 2, (10, layout.size)):
        raise_first(parameter_faults(layout.assign(model, constrain(model, jnp.asarray(other)))))
    return True


def _derivatives(model: AbstractModel, data: AbstractData, method: AbstractMethod) -> bool:
    if isinstance(method, AbstractMonteCarlo):
        return False
    layout, options = layout_of(model), {"data": data, "method": method}
    values, sizes = np.asarray(layout.values(model)), _sizes(model)

    def slopes(verb: Callable[..., Any]) -> np.ndarray:
        """Central differences, with respect to a relative change in each parameter."""
        moves = 1e-5 * np.vstack([np.diag(sizes), -np.diag(sizes)])
        found = np.array([verb(layout.assign(model, values + move), **options) for move in moves])
        return (found[: layout.size] - found[layout.size :]) / 2e-5

    _require_score(slopes(verbs.log_likelihood) / sizes, "The finite difference", model, **options)
    curvature = information(model, **options) * np.outer(sizes, sizes)
    _require_close(curvature, -slopes(score) * sizes[None], "The scaled information", 1e-4)
    return True


def _gaps(model: AbstractModel, data: AbstractData, method: AbstractMethod) -> bool:
    whole, shorter = (_series(model, data, slice(stop)) for stop in (None, -1))
    if whole is None or shorter is None:
        return False
    whole["y"][[0, 2, -1]] = shorter["y"][[0, 2]] = np.nan
    gradient = score(model, Series(**whole), method=method)
    _require(np.isfinite(gradient), "A gap makes the score NaN.")
    if not isinstance(method, AbstractMonteCarlo):
        values = [verbs.log_likelihood(model, Series(**x), method=method) for x in (whole, shorter)]
        _require_close(values[0], values[1], "With a gap at the end, the log-likelihood")
    return True


def _panels(model: AbstractModel, data: AbstractData, method: AbstractMethod) -> bool:
    series = _series(model, data, slice(None))
    if series is None or isinstance(method, AbstractMonteCarlo):
        return False
    units, panel = _pair(series)
    *parts, total = (verbs.log_likelihood(model, x, method=method) for x in (*units, panel))
    _require_close(total, sum(parts), "For two units the log-likelihood")
    return True


def _simulation(model: AbstractModel, data: AbstractData, method: AbstractMethod) -> bool:
    """Bartlett's identities, which hold only if the simulation has the law of the likelihood."""
    if type(model).draw_simulation is AbstractModel.draw_simulation:
        return False

    def identities(index: jax.Array) -> jax.Array:
        drawn = simulate(model, jax.random.key(index), data).data
        used = method.reseeded(index) if isinstance(method, AbstractMonteCarlo) else method
        gradient, curvature = (verb(model, drawn, method=used) for verb in (score, information))
        return jnp.stack([gradient, gradient**2 - jnp.diag(curvature)])

    found = np.asarray(jax.lax.map(identities, jnp.arange(_REPLICATES, dtype=jnp.int32)))
    _require(np.isfinite(found), "Some simulated data have no finite score or information.")
    fails = np.abs(found.mean(axis=0)) > _MOST_ERRORS * found.std(axis=0) / _REPLICATES**0.5
    names = np.array(layout_of(model).names())
    _require(~fails[0], f"The score of {names[fails[0]]} does not have mean zero.")
    _require(~fails[1], f"The variance of the score of {names[fails[1]]} is not the information.")
    return True


def _e_step(model: AbstractModel, data: AbstractData, method: AbstractMethod) -> bool:
    if not isinstance(method, AbstractWithEStep) or isinstance(method, AbstractMonteCarlo):
        return False
    layout, method = layout_of(model), method.with_q()
    expectation, values = eqx.filter_jit(method.expect)(model, data), layout.values(model)
    if not expectation.exists(model, layout):
        return False
    q = jax.jit(jax.value_and_grad(lambda values: expectation.q(layout.assign(model, values))))
    before, gradient = q(values)
    _require_score(gradient, "The gradient of Q", model, data=data, method=method)
    if (best := expectation.maximiser(model, layout)) is not None:
        _require(q(layout.values(best))[0] >= before - 1e-9 * abs(before), "The M-step lowers Q.")
    return True


def _states(model: AbstractModel, data: AbstractData, method: AbstractMethod) -> bool:
    whole, early, late = (_series(model, data, slice(*x)) for x in ([None], [-2], [-2, None]))
    if not (whole and early and late) or isinstance(method, AbstractMonteCarlo):
        return False
    # A panel is used because a method that serves one nearly always serves a series too.
    whole, early, late = _pair(whole)[1], _pair(early)[1], _pair(late, gap=False)[1]
    value = verbs.log_likelihood(model, whole, method=method)
    calls = {"filter": (whole,), "smooth": (whole,), "forecast": (early, 2)}
    found = {}
    for verb in (verb for verb in calls if _writes(method, verb)):
        future = {"future": late} if verb == "forecast" else {}
        found[verb] = getattr(verbs, verb)(model, *calls[verb], method=method, **future)
        variances = np.nan_to_num(diagonal(found[verb].cov), nan=-1, posinf=0)
        _require(variances >= -1e-9 * variances.max(), f"`{verb}` has a negative variance, or NaN.")
    if (filtered := found.get("filter")) is not None:
        _require_close(filtered.log_likelihood, value, "The log-likelihood of `filter`")
        last = found.get("smooth", filtered).mean[:, -1]
        _require_close(last, filtered.mean[:, -1], "The last smoothed mean")
        if filtered._origin.state is not None:
            start = verbs.filter(model, early, method=method)
            later = verbs.filter(model, late, method=method, start=start)
            _require_close(later.mean, filtered.mean[:, -2:], "After `start=` the mean")
            _require_close(later.log_likelihood, value, "After `start=` the log-likelihood")
    return bool(found)


def _devices(model: AbstractModel, data: AbstractData, method: AbstractMethod) -> bool:
    expected = verbs.log_likelihood(model, data, method=method)
    arrays, rest = eqx.partition(cast((model, data, method), np.float32), eqx.is_array)

    @jax.jit
    def value_and_score(arrays: Any) -> tuple[jax.Array, jax.Array]:
        model, data, method = eqx.combine(arrays, rest)
        return verbs.log_likelihood(model, data, method=method), score(model, data, method=method)

    with jax.enable_x64(False):
        value, gradient = jax.tree.map(np.asarray, value_and_score(arrays))
        traced = value_and_score.trace(arrays)
        _require("callback" not in str(traced.jaxpr), "It calls back to Python, stalling a GPU.")
        traced.lower(lowering_platforms=("cuda", "tpu"))
    _require(np.isfinite(gradient), "In float32 the score is not finite.")
    tolerance = 0.1 if isinstance(method, AbstractMonteCarlo) else 1e-3
    _require_close(value, expected, "In float32 the log-likelihood", tolerance)
    return True


def _fit(model: AbstractModel, data: AbstractData, method: AbstractMethod) -> bool:
    result = fit(model, data, method=method)
    _require(result.converged, f"It ended with {result.status}")
    with tempfile.TemporaryDirectory() as folder:
        save(f"{folder}/fit.npz", result)
        loaded = load(f"{folder}/fit.npz", like=(model, method))
    again = verbs.log_likelihood(loaded.model, data, method=loaded.method)
    _require_close(again, result.log_likelihood, "After `load` the log-likelihood")
    return True


_OF_LIKELIHOOD = (_likelihood, _constraints, _derivatives, _gaps, _panels, _simulation, _e_step)
_CHECKS = {check.__name__[1:]: check for check in (*_OF_LIKELIHOOD, _states, _devices, _fit)}
"""Each raises if it fails, and returns whether it applies to the family."""
