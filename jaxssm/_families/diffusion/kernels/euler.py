"""The Euler-Maruyama chain of a diffusion on a grid, in a coordinate that evens out its noise.

The letters G, Λ, K and Γ are explained in `transition_density.py`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from jaxssm._core.distributions import LOG_2PI
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import without_gradient

from ..protocol import AbstractDiffusion


class Coordinate(NamedTuple):
    """The coordinate z in which the chain steps, defined by dz/dx = x^-power.

    If the diffusion is proportional to x^power, this is Lamperti's transform, which makes it
    constant. `xp` is NumPy or `jax.numpy`, since the grid is chosen in NumPy.
    """

    power: float

    def of(self, x: Any, xp: Any = jnp) -> Any:
        """z from x."""
        if self.power == 0:
            return x
        return xp.log(x) if self.power == 1 else x ** (1 - self.power) / (1 - self.power)

    def value(self, z: Any, xp: Any = jnp) -> Any:
        """x from z."""
        if self.power == 0:
            return z
        return xp.exp(z) if self.power == 1 else ((1 - self.power) * z) ** (1 / (1 - self.power))

    def log_jacobian(self, z: Array) -> Array:
        """log dz/dx at `z`, which turns a log-density of z into one of x."""
        return jnp.zeros_like(z) if self.power == 0 else -self.power * jnp.log(self.value(z))

    def transformed(self, x: Any, drift: Any, diffusion: Any) -> tuple[Any, Any]:
        """The drift and the diffusion of z, by Itô's formula."""
        if self.power == 0:
            return drift, diffusion
        slope = x**-self.power
        return slope * (drift - self.power * diffusion**2 / (2 * x)), slope * diffusion


class Coefficients(NamedTuple):
    """The drift and the diffusion at the points `z`, in the chain's coordinate.

    Attributes:
        valid: whether the model is defined at the point that was asked for. If it is not, the other
            fields are those of a point where it is.
    """

    z: Float[Array, "*n"]
    drift: Float[Array, "*n"]
    diffusion: Float[Array, "*n"]
    valid: Bool[Array, "*n"]


class NormalKernel(NamedTuple):
    """Normal laws of Euler steps, with log-densities peak - precision · (target - mean)² / 2."""

    peak: Float[Array, "*n"]
    mean: Float[Array, "*n"]
    precision: Float[Array, "*n"]

    def at(self, targets: Array) -> Array:
        """The log-density of each law at its own target."""
        return self.peak - self.precision * (targets - self.mean) ** 2 / 2


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def pairwise(axis: int, kernel: NormalKernel, targets: Float[Array, " m"]) -> Float[Array, "a b"]:
    """The log-density of every law at every target. The targets run along `axis`."""
    expanded = NormalKernel(*(jnp.expand_dims(x, axis) for x in kernel))
    return expanded.at(jnp.expand_dims(targets, 1 - axis))


@pairwise.defjvp
def _pairwise_jvp(axis: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate the table as a product of rank three, which needs no large temporary arrays."""
    origin = lax.stop_gradient(primals[1].mean())

    def product(kernel: NormalKernel, targets: Array) -> Array:
        slope = kernel.precision * (kernel.mean - origin)
        coefficients = jnp.stack([kernel.at(origin), slope, -kernel.precision / 2])
        powers = jnp.stack([jnp.ones_like(targets), targets - origin, (targets - origin) ** 2])
        rows, columns = (coefficients, powers) if axis == 1 else (powers, coefficients)
        return jnp.matmul(rows.T, columns, precision="highest")

    return pairwise(axis, *primals), loops.jvp(product, primals, tangents)[1]


class EulerChain(NamedTuple):
    """The Euler-Maruyama approximation of a model, in a coordinate.

    Attributes:
        safe: a point where the model is defined. It is evaluated in place of any where it is not,
            so that no NaN reaches a gradient.
        tilt: `(ε, other)` adds ε times the log-density under another model to that of every step.
            The derivative of the log-likelihood in ε is then Q(other | model).
    """

    model: AbstractDiffusion
    coordinate: Coordinate
    safe: Scalar
    tilt: tuple[Scalar, AbstractDiffusion] | None = None

    def coefficients(self, z: Array) -> Coefficients:
        """The coefficients at `z`."""

        def at(model: AbstractDiffusion, z: Array) -> tuple[Array, Array]:
            x = self.coordinate.value(z)
            return self.coordinate.transformed(x, *model._coefficients(x))

        drift, diffusion = at(without_gradient(self.model), lax.stop_gradient(z))
        valid = jnp.isfinite(drift) & jnp.isfinite(diffusion) & (diffusion > 0)
        z = jnp.where(valid, z, self.safe)
        return Coefficients(z, *at(self.model, z), valid)

    def log_step(self, z: Array, h: Array, targets: Array, axis: int | None = None) -> Array:
        """log G, the log-density of an Euler step of length `h` from each `z`.

        Each step goes to its own target or, if `axis` is given, to all the targets along that axis.
        """
        source, drift, diffusion, valid = self.coefficients(z)
        # No step leaves a point where the model is undefined. A finite stand-in for log 0 keeps the
        # derivatives free of NaN.
        log_zero = -(float(jnp.finfo(diffusion.dtype).max) ** 0.5)
        peak = jnp.where(valid, -jnp.log(diffusion), log_zero) - (jnp.log(h) + LOG_2PI) / 2
        kernel = NormalKernel(peak, source + drift * h, 1 / (diffusion * jnp.sqrt(h)) ** 2)
        logs = kernel.at(targets) if axis is None else pairwise(axis, kernel, targets)
        if self.tilt is None:
            return logs
        other = self._replace(model=self.tilt[1], tilt=None)
        return logs + self.tilt[0] * other.log_step(z, h, targets, axis)


class Factors(NamedTuple):
    """The logarithms of Λ, K and Γ: the first step, each middle step, and the last step.

    The first two include the quadrature weights of the nodes that they lead to.
    """

    first: Float[Array, "*n nodes"]
    kernel: Float[Array, "nodes nodes"]
    last: Float[Array, "*n nodes"]


def widths(nodes: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
    """The quadrature weight of each node: Δx on an even grid."""
    return jnp.asarray(jnp.gradient(nodes))


def log_factors(chain: EulerChain, nodes: Array, start: Array, end: Array, h: Scalar) -> Factors:
    """The factors for n transitions from `start` to `end`, whose substeps all have length `h`."""
    weights = jnp.log(widths(nodes))[None]
    first, kernel = (chain.log_step(z, h, nodes, axis=1) + weights for z in (start, nodes))
    return Factors(first, kernel, chain.log_step(nodes, h, end, axis=0))
