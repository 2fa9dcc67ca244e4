"""The fraction of missing information, and the recursion that inverts the observed information.

Both compare the observed information J_y with the complete-data information J_x. "Missing" refers
to the hidden data, such as states or classes, and not to gaps in the observations.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from jaxssm._compilation.program import program
from jaxssm._core.method import AbstractMethod
from jaxssm._core.model import AbstractModel
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values, as_float_array
from jaxssm._estimation.information_matrices import inverse_by_recursion
from jaxssm._estimation.optimize.preconditioner import definite_inverse
from jaxssm._numerics.arrays import describe, is_traced
from jaxssm._numerics.faults import AccuracyWarning, check_count, warn
from jaxssm._numerics.linalg import covariance_root, diagonal, matmul, sandwich
from jaxssm._numerics.platform import eigh
from jaxssm._parameters.layout import Fixed

from .information import information


class MissingFraction(eqx.Module):
    """How much of the complete information the hidden data hold.

    Attributes:
        matrix: I - J_x⁻¹ J_y, which is also the Jacobian of an EM step at a maximum.
        by_parameter: the share of each estimate's variance that is due to the hidden data.
        largest: the largest eigenvalue of `matrix`, the rate at which EM converges.
    """

    matrix: Float[Array, "p p"]
    by_parameter: Float[Array, " p"]
    largest: Scalar

    def __repr__(self) -> str:
        parts = f"largest={describe(self.largest)}, by_parameter={describe(self.by_parameter)}"
        return f"MissingFraction({parts})"


def missing_fraction(
    model: AbstractModel,
    data: AbstractData | Values,
    *,
    method: AbstractMethod | None = None,
    fixed: Fixed = (),
) -> MissingFraction:
    """The fraction of missing information, which is also the rate of convergence of EM.

    It says how much more precise the estimates would be if the hidden data had been observed.

    Args:
        model: parameter values at or near a maximum of the likelihood, usually `fit.model`.
        data: a `Series`, a `Panel`, an array that stands for a `Series`, or any other data set.
        method: one that has an E-step; by default, the model's own choice.
        fixed: the parameters to leave out.

    Returns:
        A `MissingFraction`: a `matrix` of shape (p, p), a share `by_parameter` of shape (p,), and
        the `largest` fraction. Away from a regular maximum it may hold NaN, with a warning.

    References:
        Dempster, Laird and Rubin (1977), "Maximum likelihood from incomplete data via the EM
        algorithm".

    Examples:
        >>> nile = ssm.LocalLevel(1469.2, 15098.5), ssm.datasets.nile()
        >>> print(f"{ssm.missing_fraction(*nile).largest:.3f}")
        0.974
    """
    observed, complete = (
        information(model, data, kind=kind, method=method, fixed=fixed)
        for kind in ("observed", "complete")
    )
    result = _fractions(observed, complete)
    _warn_unless_finite(result.by_parameter)
    return result


@program("the missing fractions")
def _fractions(observed: Float[Array, "p p"], complete: Float[Array, "p p"]) -> MissingFraction:
    inverse = definite_inverse(complete)
    matrix = jnp.eye(len(observed), dtype=observed.dtype) - matmul(inverse, observed)
    by_parameter = 1 - diagonal(inverse) / diagonal(definite_inverse(observed))
    least = eigh(sandwich(covariance_root(inverse).T, observed))[0][0]
    largest = jnp.where(jnp.isnan(matrix).any(), jnp.nan, 1 - least)
    return MissingFraction(matrix, by_parameter, largest)


def recursive_inverse(
    observed: Values, complete: Values, *, steps: int | None = None
) -> Float[Array, "p p"]:
    """Invert the observed Fisher information J_y by a recursion that inverts only J_x.

    The recursion is Ψ ← (I - J_x⁻¹ J_y) Ψ + J_x⁻¹, from Ψ = 0. Its iterates rise towards J_y⁻¹ at
    the rate of EM, so an early one understates every variance.

    Args:
        observed: the observed information J_y, of shape (p, p).
        complete: the complete-data information J_x, of the same shape.
        steps: how many steps to take. By default, as many as the limit needs.

    Returns:
        The last iterate, of shape (p, p). It is NaN, with a warning, if J_x is not positive
        definite, or if the limit is asked for and does not exist.

    References:
        Surya (2021), "Some results on maximum likelihood from incomplete data", eq. 17.

    Examples:
        >>> print(ssm.recursive_inverse([[1.0]], [[2.0]], steps=2))
        [[0.75]]
    """
    observed, complete = as_float_array(observed, "observed"), as_float_array(complete, "complete")
    if observed.ndim != 2 or not observed.shape == complete.shape == observed.shape[::-1]:
        raise ValueError(
            f"`observed` and `complete` must be square matrices of one size, but have shapes "
            f"{observed.shape} and {complete.shape}."
        )
    steps = None if steps is None else check_count("steps", steps, 0)
    result = inverse_by_recursion(observed, complete, steps)
    _warn_unless_finite(result)
    return result


def _warn_unless_finite(result: Array) -> None:
    if not is_traced(result) and not jnp.isfinite(result).all():
        warn(
            "The result holds NaN, because J_x ≥ J_y > 0 does not hold. That needs a maximum of "
            "the likelihood: leave out parameters that are unidentified or on a boundary.",
            AccuracyWarning,
        )
