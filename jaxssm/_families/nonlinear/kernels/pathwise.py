"""What makes a particle filter differentiable along its paths: the MOP-α estimator.

The states are differentiated with their random numbers held fixed. Resampling is not, but each
particle inherits the derivative of its parent's log-weight, discounted by α at every step. With
α = 1 the derivatives are consistent. A smaller α forgets the distant past, which trades variance
for bias. None of this changes a value of the filter.

References:
    Tan, Hooker and Ionides (2024), "Accelerated inference for partially observed Markov processes
    using automatic differentiation".
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from jaxssm._numerics import loops
from jaxssm._numerics.arrays import select
from jaxssm._numerics.custom_derivatives import derivative_only
from jaxssm._numerics.plan import branch

# An edge of the support is found by this many bisections. It is harmless if the log-density there
# is this far below that of the best particle, as it is where a Poisson mean goes to zero.
_BISECTIONS, _NEGLIGIBLE = 20, 9.0


def inherited_changes(
    log_weights: Float[Array, " n"], weights: Float[Array, " n"], alpha: float
) -> Float[Array, " n"]:
    """Zeros with α times the derivatives of the parents' `log_weights`.

    They are shifted so that the `weights` of the offspring go on summing to one.
    """
    changes = derivative_only(alpha * log_weights) if alpha > 0 else jnp.zeros_like(weights)
    return changes - derivative_only(jnp.log(jnp.sum(weights * jnp.exp(changes))))


def guarded_densities(
    density: Callable[[Array], Scalar], xs: Float[Array, "n d"]
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """The log-density at each particle, and whether it falls abruptly to zero between two.

    Particles would cross such an edge as a parameter changes, which no derivative can see.
    """
    held = lax.stop_gradient(xs)
    plain = lax.stop_gradient(jax.vmap(density)(held))
    possible = plain != -jnp.inf

    def find_edge() -> tuple[Array, Array]:
        best = jnp.argmax(plain).astype(jnp.int32)

        def halve(_: Array, ends: tuple[Array, Array, Scalar]) -> tuple[Array, Array, Scalar]:
            inside, outside, height = ends
            value = lax.stop_gradient(density(middle := (inside + outside) / 2))
            return select(value > -jnp.inf, (middle, outside, value), (inside, middle, height))

        ends = (held[best], held[jnp.argmin(possible)], plain[best])
        height = loops.fori_loop(0, _BISECTIONS, halve, ends)[2]
        return best, ~possible.all() & (height > plain[best] - _NEGLIGIBLE)

    best, at_edge = branch(possible.all(), lambda: (jnp.int32(0), jnp.array(False)), find_edge)
    # The density of an impossible particle may have no derivative, so the best takes its place.
    safe = jnp.where(possible[:, None], xs, held[best][None])
    return plain + jnp.where(possible, derivative_only(jax.vmap(density)(safe)), 0), at_edge
