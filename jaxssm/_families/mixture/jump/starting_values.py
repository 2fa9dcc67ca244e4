"""Starting values for a mixture of jump processes: the pooled rates, and random restarts of EM."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray, Scalar

from jaxssm._compilation.program import program
from jaxssm._core.shared_programs import Form, Task, in_shared_form
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values
from jaxssm._numerics import loops
from jaxssm._numerics.plan import sweep
from jaxssm._parameters.layout import layout_of

from ..enumeration import Enumeration
from .data import JumpPaths

_EM_STEPS = 50


def pooled_parameters(
    paths: JumpPaths, regimes: int, allowed: Values
) -> tuple[Float[np.ndarray, "*p M"], Float[np.ndarray, "M p p"]]:
    """Equal weights, and in every regime the rates of one process fitted to all the paths."""
    totals = np.asarray(paths.statistics).sum(axis=-1)
    times, states = np.diagonal(totals[1:]), totals.shape[1]
    if not times.any():
        raise ValueError("`paths` have no observations: none of them lasts any time.")
    counts = totals[1:] - np.diag(times)
    allowed = np.broadcast_to(counts > 0 if allowed is None else allowed, (regimes, states, states))
    allowed = allowed.astype(bool) & ~np.eye(states, dtype=bool)
    # Half a jump keeps an allowed rate above zero, since EM cannot move a rate away from zero.
    pooled = np.maximum(counts, 0.5) / np.where(times > 0, times, times.sum())[:, None]
    by_start = np.all((totals[0] > 0) | ~allowed.any(axis=(0, 2))) and np.sum(totals[0] > 0) > 1
    weights = np.full((states, regimes) if by_start else regimes, 1 / regimes, totals.dtype)
    return weights, (pooled * allowed).astype(totals.dtype)


def best_of_restarts(
    model: Any, paths: AbstractData, key: Values, starts: int
) -> tuple[Any, Scalar]:
    """Scatter the rates of a `JumpMixture` `starts` times, run EM briefly, and keep the best.

    It returns that model and its log-likelihood.
    """

    def run(form: Form) -> tuple[tuple[Any, Scalar], None]:
        return _best_of_restarts(model, form.data, key, starts, effort=form.effort), None

    task = Task(("expect",), starts * _EM_STEPS)
    return in_shared_form(run, model, paths, Enumeration(), task, key)[0]


@program("a search for starting values")
def _best_of_restarts(
    model: Any, paths: AbstractData, key: Values, starts: int
) -> tuple[Any, Scalar]:
    layout, method = layout_of(model), Enumeration()

    def step(model: Any, _: None) -> tuple[Any, Scalar]:
        expectation = method.expect(model, paths)
        return expectation.maximiser(model, layout), expectation.log_likelihood

    def one_start(key: PRNGKeyArray) -> tuple[Any, Scalar]:
        scatter = jnp.exp(jax.random.normal(key, model.rates.shape, model.rates.dtype))
        start = eqx.tree_at(lambda model: model.rates, model, model.rates * scatter)
        end, log_likelihoods = loops.scan(step, start, length=_EM_STEPS)
        return end, log_likelihoods[-1]

    models, log_likelihoods = sweep(one_start, jax.random.split(key, starts))
    return jax.tree.map(lambda x: x[jnp.argmax(log_likelihoods)], (models, log_likelihoods))
