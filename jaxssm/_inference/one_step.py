"""The M-estimator of Surya (2021): one step of EM from a fixed anchor, on each of many samples."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxssm._compilation.program import program
from jaxssm._core.arguments import checked_method, checked_model
from jaxssm._core.batches import as_batch, first_member
from jaxssm._core.capabilities import sized, with_e_step
from jaxssm._core.evaluate import in_one_dtype, raise_if_invalid
from jaxssm._core.method import AbstractMethod
from jaxssm._core.model import AbstractModel
from jaxssm._core.status import Status
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values
from jaxssm._estimation.optimize.em import m_step, surrogate
from jaxssm._estimation.optimize.preconditioner import definite_inverse
from jaxssm._estimation.options import free_layout
from jaxssm._numerics.arrays import describe, is_traced
from jaxssm._numerics.faults import AccuracyWarning, check_choice, warn
from jaxssm._numerics.linalg import matvec, sandwich
from jaxssm._numerics.plan import sweep
from jaxssm._parameters.layout import Fixed, Layout, Vector

from .information import derivative


class OneStepEstimates(eqx.Module):
    """One step from the anchor for each sample. None of this is the uncertainty of a fit.

    Attributes:
        estimates: shape (samples, p), in the order of `parameter_names(anchor, fixed)`.
        spread_around_anchor: J_x⁻¹ J_y J_x⁻¹, the covariance that the rows of `estimates` have
            when the samples are drawn from the anchor.
        observed_information: J_y at the anchor, averaged over the samples.
        complete_information: J_x at the anchor, averaged over the samples.
        status: one for each sample. A bad sample has NaN estimates, and is left out of the rest.
    """

    estimates: Float[Array, "samples p"]
    spread_around_anchor: Float[Array, "p p"]
    observed_information: Float[Array, "p p"]
    complete_information: Float[Array, "p p"]
    status: Status

    def __repr__(self) -> str:
        return f"OneStepEstimates(estimates={describe(self.estimates)}, status={self.status!r})"


def one_step_estimates(
    anchor: AbstractModel,
    batch: AbstractData | Values,
    *,
    step: str = "em",
    method: AbstractMethod | None = None,
    fixed: Fixed = (),
) -> OneStepEstimates:
    """Take one step from `anchor` on each sample, and give the spread of the results.

    This is the M-estimator of Surya (2021), with its sandwich J_x⁻¹ J_y J_x⁻¹ (eq. 20), where J_y
    is the observed information and J_x the complete. **That sandwich is not the uncertainty of an
    estimate from one data set.** It is smaller than J_y⁻¹ only because a single step stays close to
    the anchor, and it leaves out the anchor's own error. If the anchor was fitted to the data that
    were resampled, intervals from it cover far less often than they claim. For inference use `fit`,
    whose `covariance="sandwich"` gives the usual robust standard errors.

    Args:
        anchor: the model to step from; in the paper, the mean of the fits to all samples.
        batch: a list of data sets, or data with one more leading axis.
        step: `"em"`, the maximiser of Q (eq. 25), or `"em_gradient"`, θ + J_x⁻¹ S (eq. 22), which
            has no safeguard and may leave the parameter space.
        method: how to compute the likelihood; by default, the model's own choice.
        fixed: the parameters to hold at their values in `anchor`.

    Returns:
        A `OneStepEstimates`, with `estimates` of shape (samples, p), and their
        `spread_around_anchor` of shape (p, p).

    References:
        Surya (2021), "Some results on maximum likelihood from incomplete data".

    Examples:
        >>> anchor = ssm.JumpMixture([1.0], [[-1.0, 1.0], [2.0, -2.0]])
        >>> keys = jax.random.split(jax.random.key(0), 3)
        >>> batch = jax.vmap(lambda key: ssm.simulate(anchor, key, ssm.Cohort(50, 4.0)).data)(keys)
        >>> ssm.one_step_estimates(anchor, batch).estimates.shape
        (3, 2)
    """
    check_choice("step", step, ("em", "em_gradient"))
    anchor = checked_model(anchor)
    batch = as_batch(batch, anchor)
    layout = free_layout(anchor, first_member(batch), fixed)
    method = sized(with_e_step(checked_method(anchor, method)), anchor, first_member(batch))
    result = _step_on_each_sample(anchor, batch, method, layout, step)
    if not is_traced(result) and not result.status.ok.all():
        raise_if_invalid(jax.tree.map(lambda x: x[0], result.status), anchor)
        warn(f"Some samples failed, and are left out: {result.status.message}.", AccuracyWarning)
    return result


@program("one-step estimates")
def _step_on_each_sample(
    anchor: AbstractModel, batch: AbstractData, method: AbstractMethod, layout: Layout, step: str
) -> OneStepEstimates:
    anchor, batch, method = in_one_dtype(anchor, batch, method)

    def one_sample(data: AbstractData) -> tuple[Vector, Array, Array, Status]:
        observed, _ = derivative("observed", anchor, data, method, layout)
        complete, status = derivative("complete", anchor, data, method, layout)
        if step == "em":
            expectation = with_e_step(method).expect(anchor, data)
            estimates = m_step(surrogate(expectation, anchor, data, layout))
        else:
            score, _ = derivative("score", anchor, data, method, layout)
            estimates = layout.values(anchor) + matvec(definite_inverse(complete), score)
        return jnp.where(status.ok, estimates, jnp.nan), observed, complete, status

    estimates, *matrices, status = sweep(one_sample, batch)
    observed, complete = (jnp.mean(x, 0, where=status.ok[:, None, None]) for x in matrices)
    spread = sandwich(definite_inverse(complete), observed)
    return OneStepEstimates(estimates, spread, observed, complete, status)
