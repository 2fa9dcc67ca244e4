"""The E-step of DTQ, and its Q function.

This is equation (13) of the undated note "Expectation Maximization for the DTQ method". The letters
Λ, K and Γ are explained in `kernels/transition_density.py`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Scalar

from jaxssm._core.capabilities import AbstractExpectation
from jaxssm._core.method import Evaluation
from jaxssm._numerics import loops

from .kernels.euler import EulerChain, Factors
from .kernels.pairs import Densities, Pairs
from .kernels.transition_density import Quadrature, densities
from .protocol import AbstractDiffusion


class ExpectedSteps(AbstractExpectation):
    """How often the Euler chain is expected to take each step between nodes, given the data.

    Q is the sum of these counts times the log-densities of the steps. A pair of observations with a
    K of its own would need a matrix of counts to itself, so its part of Q is computed afresh each
    time, as the derivative in `EulerChain.tilt`.

    Attributes:
        counts: for each common length, the gradient of the log-likelihood in log Λ, log K and log
            Γ, which equals the expected counts.
        done: the pairs that `counts` covers, or that add nothing.
        constant: the log-Jacobian of the coordinate, summed over the observations.
    """

    chain: EulerChain
    rule: Quadrature | None
    pairs: Pairs
    substeps: int
    counts: list[Factors]
    done: Bool[Array, " n"]
    constant: Scalar

    def q(self, model: AbstractDiffusion) -> Scalar:
        moved, rule, pairs = self.chain._replace(model=model), self.rule, self.pairs
        if rule is None:
            return densities(moved, None, pairs, [1]).logs.sum() + self.constant
        zeros = jnp.zeros_like(pairs.dt)[None]

        def rest(tilt: Scalar) -> Scalar:
            found = Densities(zeros, zeros, self.done[None])
            tilted = self.chain._replace(tilt=(tilt, model))
            return rule.remaining_densities(found, tilted, pairs, [self.substeps]).logs.sum()

        total = loops.jvp(rest, (zeros[0, 0],), (zeros[0, 0] + 1,))[1] + self.constant
        factors = rule.common_factors(moved, pairs, self.substeps)
        products = jax.tree.map(lambda count, logs: jnp.sum(count * logs), self.counts, factors)
        return total + sum(jax.tree.leaves(products))


def expected_steps(
    total: Evaluation, chain: EulerChain, rule: Quadrature | None, pairs: Pairs, substeps: int
) -> ExpectedSteps:
    """The E-step, at the cost of one gradient."""
    counts, done = [], ~pairs.observed
    if rule is not None:

        def log_likelihood(factors: list[Factors]) -> tuple[Scalar, Array]:
            found = rule.common_densities(factors, pairs, substeps)
            return found.logs.sum(), found.done

        factors = rule.common_factors(chain, pairs, substeps)
        counts, done = jax.grad(log_likelihood, has_aux=True)(factors)
    constant = jnp.where(pairs.observed, chain.coordinate.log_jacobian(pairs.end), 0).sum()
    return ExpectedSteps(*total[:2], chain, rule, pairs, substeps, counts, done, constant)
