"""Monte Carlo studies: simulate from a known model, estimate, and compare with the truth."""

import os
from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jaxssm._core.arguments import checked_model
from jaxssm._core.draws import checked_design
from jaxssm._core.model import AbstractModel
from jaxssm._data.alignment import column_order
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values
from jaxssm._data.labels import ROLES, Labels, labels_of
from jaxssm._numerics.arrays import is_traced

from .executor import Options
from .replicates import run_replicates, simulation_source
from .study_result import Study


def study(
    model: AbstractModel,
    key: PRNGKeyArray,
    design: int | AbstractData | Values,
    *,
    replicates: int,
    start: AbstractModel | None = None,
    estimator: Callable[[Any], PyTree] | None = None,
    truth: PyTree = None,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    profile_level: float | None = None,
    **fit_options: Any,
) -> Study:
    """Run a Monte Carlo study: simulate many data sets, fit each, and compare with the truth.

    Replicate i is `simulate(model, jax.random.fold_in(key, i), design)`, so the results depend on
    the key alone, and a longer study extends a shorter one. Failures are counted, not raised.

    Args:
        model: the true model, which generates the data.
        key: a JAX random key.
        design: a number of steps, or a data set whose shape, times, inputs and gaps to imitate.
        replicates: the number of data sets.
        start: the model to fit, and its starting point; by default `model`. It may be of another
            kind: its parameters are then compared with those of `model` that have the same name.
        estimator: a JAX function of one data set, in place of `fit`. It returns a `Fit`, any tree
            of estimates, or `{"estimate": tree, "stderr": tree}`.
        truth: the true values, as a tree like the estimates. By default each estimate is compared
            with the parameter of `model` that has its name.
        mesh: a `jax.sharding.Mesh`, to spread the replicates over its devices.
        chunk_size: how many replicates one core or device takes at a time.
        progress: whether to show a bar. By default, on a long run in a terminal or a notebook.
        checkpoint: a file that holds the results so far, from which the same call resumes.
        profile_level: a confidence level, such as 0.95, at which to find the profile intervals of
            every replicate, so that their coverage can be reported. They take much longer than
            the fits. Wald and transformed intervals need nothing.
        **fit_options: those of `fit`.

    Returns:
        A `Study`, with the bias, root mean squared error and coverage of each parameter. Every
        array of its `estimates` has a leading axis of length `replicates`.

    References:
        Morris, White and Crowther (2019), "Using simulation studies to evaluate statistical
            methods".

    Examples:
        >>> result = ssm.study(ssm.LocalLevel(), jax.random.key(0), 100, replicates=200)
        >>> bool(abs(result.bias.noise_var) < 4 * result.monte_carlo_error("bias").noise_var)
        True
    """
    model, design = checked_design(model, key, design)
    if estimator is not None and (start is not None or profile_level is not None or fit_options):
        raise TypeError("With an `estimator` nothing calls `fit`, so its options would be ignored.")
    if estimator is not None and not callable(estimator):
        raise TypeError(f"`estimator` must be a function of one data set, but is {estimator!r}.")
    start = model if start is None else checked_model(start)
    _check_same_order(labels_of(model if isinstance(design, int) else design), labels_of(start))
    if estimator is None and not isinstance(design, int) and not is_traced(design):
        design = model._packed(design)
    source = simulation_source(model, key, design)
    options = Options(mesh, chunk_size, progress, checkpoint)
    estimation = estimator or (start, fit_options)
    return run_replicates(source, replicates, estimation, truth, model, options, profile_level)


def _check_same_order(simulated: Labels, start: Labels) -> None:
    """Estimates are compared with the truth entry by entry, so their columns must agree."""
    for role in ROLES:
        found, wanted = getattr(start, role), getattr(simulated, role)
        if len(wanted or ()) > 1 and column_order(found, wanted, role, "`model`") is not None:
            raise ValueError(
                f"`start` has its `{role}` in the order {found}, but the simulated data have them "
                f"in the order {wanted}. Give `start` its values in that order."
            )
