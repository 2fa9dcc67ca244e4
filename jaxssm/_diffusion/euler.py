"""The Euler chain of a diffusion on a grid, in a coordinate that evens out its noise."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from .._core.calling import without_gradient
from .._core.laws import LOG_2PI
from .models import AbstractSDE


class Coordinate(NamedTuple):
    """z with dz/dx = x^-power. It is Lamperti's transform if the diffusion is ∝ x^power."""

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

    def log_slope(self, x: Array) -> Array:
        """log dz/dx."""
        return jnp.zeros_like(x) if self.power == 0 else -self.power * jnp.log(x)

    def transformed(self, x: Any, drift: Any, diffusion: Any) -> tuple[Any, Any]:
        """The drift and the diffusion of z, by Itô's formula."""
        if self.power == 0:
            return drift, diffusion
        slope = x**-self.power
        return slope * (drift - self.power * diffusion**2 / (2 * x)), slope * diffusion


class Sources(NamedTuple):
    """Points that Euler steps leave from. One where the model is undefined sends no mass."""

    z: Float[Array, "*n"]
    drift: Float[Array, "*n"]
    diffusion: Float[Array, "*n"]
    valid: Bool[Array, "*n"]

    def log_step(self, h: Array, targets: Array) -> Array:
        """log G(target, source): sources run along the leading axes, and targets along the last."""
        std = self.diffusion * jnp.sqrt(h)
        height = jnp.where(self.valid, -jnp.log(std) - LOG_2PI / 2, far_below(std))
        errors = (targets - (self.z + self.drift * h)[..., None]) * (1 / std)[..., None]
        return height[..., None] - errors**2 / 2


def far_below(like: Array) -> float:
    """A finite stand-in for log 0, which keeps derivatives free of NaN."""
    return -(float(jnp.finfo(like.dtype).max) ** 0.5)


class Process(NamedTuple):
    """A model in a coordinate.

    Attributes:
        safe: a point where the model is defined, evaluated in place of those where it is not.
        tilt: `(ε, other)` adds ε times the log-densities of another model to every step. The
            derivative of the log-likelihood in ε is then Q(other | model).
    """

    model: AbstractSDE
    coordinate: Coordinate
    safe: Scalar
    tilt: tuple[Scalar, AbstractSDE] | None = None

    def sources(self, z: Array) -> Sources:
        """The coefficients at `z`."""

        def at(model: AbstractSDE, z: Array) -> tuple[Array, Array]:
            x = self.coordinate.value(z)
            return self.coordinate.transformed(x, *model.coefficients(x))

        drift, diffusion = at(without_gradient(self.model), lax.stop_gradient(z))
        valid = jnp.isfinite(drift) & jnp.isfinite(diffusion) & (diffusion > 0)
        z = jnp.where(valid, z, self.safe)
        return Sources(z, *at(self.model, z), valid)

    def log_step(self, z: Array, h: Array, targets: Array) -> Array:
        """The log-density of one Euler step from each `z` to its row of `targets`."""
        logs = self.sources(z).log_step(h, targets)
        if self.tilt is None:
            return logs
        return logs + self.tilt[0] * self._replace(model=self.tilt[1], tilt=None).log_step(
            z, h, targets
        )


class Tables(NamedTuple):
    """The logs of the note's Λ, K and Γ, with the quadrature weights in Λ and K."""

    first: Float[Array, "*n nodes"]
    kernel: Float[Array, "nodes nodes"]
    last: Float[Array, "*n nodes"]


def widths(nodes: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
    """The quadrature weight of each node: Δx on an even grid."""
    return jnp.asarray(jnp.gradient(nodes))


def tables(process: Process, nodes: Array, start: Array, end: Array, h: Scalar) -> Tables:
    """The factors for intervals of shape (n,) that share one step length."""
    weights = jnp.log(widths(nodes))[None]
    first = process.log_step(start, h, nodes[None]) + weights
    kernel = process.log_step(nodes, h, nodes[None]) + weights
    return Tables(first, kernel, process.log_step(nodes[None], h, end[:, None, None])[..., 0])
