"""The verb `unconstrain`, for the user's own optimiser or sampler."""

from typing import Any

from jaxssm._core.arguments import Model, checked_model
from jaxssm._estimation.options import free_layout
from jaxssm._parameters.layout import Fixed
from jaxssm._parameters.unconstrained import Restore


def unconstrain(model: Model, fixed: Fixed = ()) -> tuple[Any, Restore[Model]]:
    """The free parameters as a tree of real numbers, and the way back to a valid model.

    A positive value becomes its logarithm, a bounded one its logit, and probabilities their
    log-odds. A covariance matrix becomes log standard deviations and unconstrained correlations,
    and a lag polynomial Fisher's z of its partial autocorrelations. These maps are one to one.

    Args:
        model: any model. It warns if a free parameter is on the boundary of its range.
        fixed: the parameters to leave out; see `parameter_names`.

    Returns:
        `free` and `restore`. `free` is a tree like the model, with `None` for constants and fixed
        fields. An array that has fewer free numbers than entries is a vector of those numbers.
        `restore(free)` is a valid model for any finite `free`, and `restore.log_jacobian(free)` is
        the term that a sampler adds to a log-density of the parameters.

    Examples:
        >>> free, restore = ssm.unconstrain(ssm.LocalLevel(1.0, 4.0), fixed=["level_var"])
        >>> print(free.level_var, f"{free.noise_var:.3f}", f"{restore(free).noise_var:.3f}")
        None 1.386 4.000
    """
    model = checked_model(model)
    restore = Restore(model, free_layout(model, None, fixed))
    return restore.coordinates(), restore
