"""Fast random numbers for many particles: the Threefry generator and the Box-Muller transform.

On a CPU, JAX runs its Threefry generator as a loop over whole arrays, which takes half the time of
a particle filter. Written out as here, the same rounds fuse into one pass.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .arrays import is_key

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# The Taylor series of the sine, which is exact to rounding on [-π/2, π/2]. XLA's own sine is
# slower, because it is not vectorised.
_SINE_SERIES = [(-1) ** n / math.factorial(2 * n + 1) for n in reversed(range(11))]


def threefry(
    key: UInt32[Array, " 2"], a: UInt32[Array, " n"], b: UInt32[Array, " n"]
) -> tuple[Array, Array]:
    """Encrypt the counters `a` and `b` into random bits, by Threefry-2x32 with 20 rounds.

    References:
        Salmon, Moraes, Dror and Shaw (2011), "Parallel random numbers: as easy as 1, 2, 3".
    """
    schedule = (key[0], key[1], key[0] ^ key[1] ^ jnp.uint32(0x1BD11BDA))
    a, b = a + schedule[0], b + schedule[1]
    for i in range(1, 6):
        for distance in _ROTATIONS[(i - 1) % 2]:
            a += b
            b = a ^ (b << distance | b >> (32 - distance))
        a, b = a + schedule[i % 3], b + schedule[(i + 1) % 3] + i
    return a, b


def draws_by_position(key: PRNGKeyArray) -> bool:
    """Whether a longer draw from `key` begins with a shorter one, as under JAX's defaults."""
    settings, typed = jax.config.values, jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    generator = jax.random.key_impl(key) if typed else settings["jax_default_prng_impl"]
    return generator == "threefry2x32" and settings.get("jax_threefry_partitionable", True)


def words(key: PRNGKeyArray, size: int) -> tuple[UInt32[Array, " size"], UInt32[Array, " size"]]:
    """Two vectors of `size` random 32-bit words."""
    counter = jnp.arange(size, dtype=jnp.uint32)
    return threefry(jax.random.key_data(key)[-2:], jnp.zeros_like(counter), counter)


def split(key: PRNGKeyArray, size: int) -> PRNGKeyArray:
    """The keys that `jax.random.split` gives, in one pass."""
    if not draws_by_position(key):
        return jax.random.split(key, size)
    bits = jnp.stack(words(key, size), axis=-1)
    return jax.random.wrap_key_data(bits, impl="threefry2x32") if is_key(key) else bits


def normals(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "..."]:
    """Standard normal draws, by the Box-Muller transform.

    The radius is made from 32 bits, so no draw exceeds 6.8. About one exact draw in 10¹⁰ would.
    """
    # jaxlib 0.10 cannot vectorise a logarithm, nor a generator that is fused with one.
    bits = jax.lax.optimization_barrier(jnp.stack(words(key, math.prod(shape))))
    radial, uniform = (bits.astype(dtype) + 0.5) / 2.0**32
    angle = math.pi * (uniform - 0.5)
    sine = angle * functools.reduce(lambda rest, term: term + rest * angle**2, _SINE_SERIES)
    return (jnp.sqrt(-2 * jnp.log(radial)) * sine).reshape(shape)
