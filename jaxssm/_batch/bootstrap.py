"""The parametric bootstrap, and the nonparametric bootstrap over independent units."""

import os
from typing import Any

from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from jaxssm._compilation.program import program
from jaxssm._core.arguments import checked_data
from jaxssm._core.capabilities import AbstractAdaptive
from jaxssm._core.model import AbstractModel
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values
from jaxssm._data.series import Series
from jaxssm._estimation.fit_result import Fit, check_single_fit
from jaxssm._numerics.faults import check_choice, check_key

from .executor import Options
from .replicates import resampling_source, run_replicates, simulation_source
from .study_result import Study


def bootstrap(
    fit: Fit,
    data: AbstractData | Values,
    key: PRNGKeyArray,
    *,
    replicates: int,
    kind: str = "parametric",
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike | None = None,
    **fit_options: Any,
) -> Study:
    """Repeat a fit on data sets like `data`, by the parametric bootstrap or by resampling units.

    Args:
        fit: the result of `fit`. Its method, fixed parameters, kind of covariance and number of
            starts carry over. Any `log_prior` must be given again.
        data: the data that it was fitted to.
        key: a JAX random key.
        replicates: the number of bootstrap samples.
        kind: `"parametric"` simulates the fitted model, with diffuse states and fixed effects at
            their smoothed values. `"units"` is the nonparametric (cluster) bootstrap, which
            resamples the units of a panel, a mixture or paths with replacement.
        mesh: a `jax.sharding.Mesh`, to spread the replicates over its devices.
        chunk_size: how many replicates one core or device takes at a time.
        progress: whether to show a bar. By default, on a long run in a terminal or a notebook.
        checkpoint: a file that holds the results so far, from which the same call resumes.
        **fit_options: those of `fit`.

    Returns:
        A `Study` whose truth is `fit.model`. Its `std` holds the bootstrap standard errors, and its
        `conf_int()` the percentile intervals, of shape (p, 2) for p free parameters.

    References:
        Efron and Tibshirani (1993), "An Introduction to the Bootstrap".

    Examples:
        >>> flow = ssm.datasets.nile()
        >>> fit = ssm.fit(ssm.LocalLevel(), flow)
        >>> result = ssm.bootstrap(fit, flow, jax.random.key(0), replicates=20)
        >>> result.names, result.conf_int().shape
        (('level_var', 'noise_var'), (2, 2))
    """
    check_single_fit(fit, "fit")
    check_choice("kind", kind, ("parametric", "units"))
    check_key(key)
    if fit.log_prior is not None and "log_prior" not in fit_options:
        raise ValueError("`fit` had a prior, which it does not keep. Pass `log_prior=` again.")
    model, data = fit.model, checked_data(fit.model, data, pack=True)
    if kind == "parametric":
        offset = _replicate_offset(model, data)
        source = simulation_source(model, key, data, offset)
    elif isinstance(data, Series) and not model._independent_rows:
        raise ValueError('The steps of one series are not independent. Use kind="parametric".')
    else:
        source = resampling_source(data, key)
    method = fit.method.for_other_data() if isinstance(fit.method, AbstractAdaptive) else fit.method
    carried = {"method": method, "fixed": fit._held(), "covariance": fit.covariance}
    carried["starts"] = 1 if fit.starts is None else int(fit.starts.count)
    options = Options(mesh, chunk_size, progress, checkpoint)
    return run_replicates(source, replicates, (model, carried | fit_options), None, model, options)


@program("a smoother")
def _replicate_offset(model: AbstractModel, data: AbstractData) -> Array | None:
    return model._replicate_offset(data)
