"""The score and the Fisher information matrices, by automatic differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxssm._compilation.program import program
from jaxssm._core.arguments import prepare
from jaxssm._core.capabilities import AbstractMonteCarlo, AbstractSimulating, with_e_step
from jaxssm._core.evaluate import cached_log_likelihood, evaluate, in_one_dtype, report
from jaxssm._core.method import AbstractMethod
from jaxssm._core.model import AbstractModel
from jaxssm._core.shared_programs import Form, Task, in_shared_form
from jaxssm._core.status import Status, first_failure, status_if
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values
from jaxssm._estimation import information_matrices
from jaxssm._estimation.optimize.objective import Objective
from jaxssm._estimation.options import check_hessian_fits, free_layout
from jaxssm._estimation.statuses import MOVING_SUPPORT, NO_Q_FUNCTION
from jaxssm._estimation.supports import support_status
from jaxssm._numerics.arrays import common_dtype, is_traced
from jaxssm._numerics.faults import check_choice
from jaxssm._parameters.layout import Fixed, Layout, Vector

# An information matrix is computed beside about this many of its size.
_MATRICES_OF_INFORMATION = 4


def score(
    model: AbstractModel,
    data: AbstractData | Values,
    *,
    method: AbstractMethod | None = None,
    fixed: Fixed = (),
) -> Vector:
    """The score: the gradient of the log-likelihood, by automatic differentiation.

    Args:
        model: the parameter values.
        data: a `Series`, a `Panel`, an array that stands for a `Series`, or any other data set.
        method: how to compute the likelihood; by default, the model's own choice.
        fixed: the parameters to leave out.

    Returns:
        A vector of shape (p,), in the order of `parameter_names(model, fixed)` and in the
        parameters' own units. Where the log-likelihood is -inf, it is NaN.

    Examples:
        >>> print(ssm.score(ssm.LocalLevel(1.0, 1.0), [0.0, 3.0]))
        [0.33333333 0.66666667]
    """
    return _checked_derivative("score", model, data, method, fixed)


def information(
    model: AbstractModel,
    data: AbstractData | Values,
    *,
    kind: str = "observed",
    method: AbstractMethod | None = None,
    fixed: Fixed = (),
) -> Float[Array, "p p"]:
    """The observed Fisher information, or the complete, missing or outer-product information.

    None of these is the expected Fisher information, which averages over data sets. At a maximum,
    the inverse of the observed information is the usual covariance matrix of the estimates.

    Args:
        model: the parameter values.
        data: a `Series`, a `Panel`, an array that stands for a `Series`, or any other data set.
        kind: `"observed"` is J_y, minus the Hessian of the log-likelihood. `"complete"` is J_x, the
            same for the complete data, averaged over the hidden part given the observed.
            `"missing"` is J_x - J_y. `"outer"` is the outer product of the gradients (OPG), summed
            over the units, or over the steps of one series.
        method: how to compute the likelihood; by default, the model's own choice.
        fixed: the parameters to leave out.

    Returns:
        A matrix of shape (p, p), in the order of `parameter_names(model, fixed)`. It is a total
        over the data, in the parameters' own units. Where the log-likelihood is -inf, it is NaN.

    References:
        Louis (1982), "Finding the observed information matrix when using the EM algorithm".

        Surya (2021), "Some results on maximum likelihood from incomplete data", whose letters
        these are.

    Examples:
        >>> model = ssm.LocalLevel(1.0, 1.0)
        >>> print(ssm.information(model, [0.0, 3.0], fixed=["noise_var"]))
        [[0.27777778]]
    """
    check_choice("kind", kind, ("observed", "complete", "missing", "outer"))
    return _checked_derivative(kind, model, data, method, fixed)


def _checked_derivative(
    kind: str,
    model: AbstractModel,
    data: AbstractData | Values,
    method: AbstractMethod | None,
    fixed: Fixed,
) -> Array:
    """`derivative`, with its arguments checked before it and its status reported after it."""
    model, data, method = prepare(model, data, method, pack=True)
    layout = free_layout(model, data, fixed)
    arguments = (model, data, method, layout)
    if kind != "score":
        check_hessian_fits(layout, common_dtype((model, data)), _MATRICES_OF_INFORMATION)
    if isinstance(method, AbstractSimulating):
        method.require_gradient(model, data, layout)

    def run(form: Form) -> tuple[tuple[Array, Status], Status]:
        result, status = derivative(kind, *form[:3], layout, effort=form.effort)
        # A derivative can overflow in the padding, or be undefined there, when the value is not.
        if form.data is not data and status.ok and not np.isfinite(result).all():
            raise ValueError("The derivative is not finite.")
        return (result, status), status

    verbs = ("evaluate", "expect") if kind in ("complete", "missing") else ("evaluate",)
    pads = kind != "outer" or information_matrices.has_enough_terms(data, layout)
    task = Task(verbs, 10 * (1 if kind == "score" else layout.size), pads=pads)
    result, status = in_shared_form(run, model, data, method, task)[0]
    # The cause of a NaN is found by another program, so that only those who meet one compile it.
    explains = isinstance(method, AbstractMonteCarlo) and not is_traced(result)
    if explains and np.isnan(result).any() and not (cause := support_status(*arguments)).ok:
        lacks = np.isnan(derivative("score", *arguments)[0])
        names = ", ".join(f"`{x}`" for x in np.array(layout.names(model._axis_names(data)))[lacks])
        raise ValueError(f"There is no derivative with respect to {names}. {cause.message}")
    report(status, model, data.labels)
    return result


@program("a derivative of the likelihood")
def derivative(
    kind: str, model: AbstractModel, data: AbstractData, method: AbstractMethod, layout: Layout
) -> tuple[Array, Status]:
    """The score or one kind of information, for arguments that have been prepared."""
    model, data, method = in_one_dtype(model, data, method)
    method = with_e_step(method) if kind in ("complete", "missing") else method
    checked, at = evaluate(model, data, method), Objective(model, data, method, layout)
    usable, status = jnp.isfinite(checked.log_likelihood), checked.status

    def log_likelihood(model: AbstractModel) -> Scalar:
        return cached_log_likelihood(model, data, method)

    if kind == "score":
        result = jax.grad(lambda x: log_likelihood(layout.assign(model, x)))(layout.values(model))
    elif kind == "outer":
        result = information_matrices.outer_product(at)
    elif kind == "observed":
        result = information_matrices.negative_hessian(at, log_likelihood)
    else:
        result, exists = information_matrices.complete_information(at)
        cause = MOVING_SUPPORT if isinstance(method, AbstractMonteCarlo) else NO_Q_FUNCTION
        status = first_failure(status_if(usable & ~exists, cause), status)
        if kind == "missing":
            result -= derivative("observed", model, data, method, layout)[0]
    return jnp.where(usable, result, jnp.nan), status
