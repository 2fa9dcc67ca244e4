"""Random numbers for many particles at once.

On a CPU, JAX runs its Threefry generator as a loop over whole arrays, which takes half the time
of a particle filter. Written out, the same rounds fuse into one pass.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(
    key: UInt32[Array, " 2"], a: UInt32[Array, " n"], b: UInt32[Array, " n"]
) -> tuple[Array, Array]:
    """Threefry-2x32-20, of Salmon et al., "Parallel random numbers: as easy as 1, 2, 3"."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ jnp.uint32(0x1BD11BDA))
    a, b = a + schedule[0], b + schedule[1]
    for i in range(1, 6):
        for distance in _ROTATIONS[(i - 1) % 2]:
            a += b
            b = a ^ (b << distance | b >> (32 - distance))
        a, b = a + schedule[i % 3], b + schedule[(i + 1) % 3] + i
    return a, b


def words(key: PRNGKeyArray, size: int) -> tuple[UInt32[Array, " size"], UInt32[Array, " size"]]:
    """Two vectors of random bits."""
    counter = jnp.arange(size, dtype=jnp.uint32)
    return threefry(jax.random.key_data(key)[-2:], jnp.zeros_like(counter), counter)


def normals(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "..."]:
    """Standard normal draws, by inversion at the full precision of `dtype`."""
    bits, low = words(key, math.prod(shape))
    precision = jnp.finfo(dtype)
    if precision.bits == 64:
        bits = bits.astype(jnp.uint64) << 32 | low.astype(jnp.uint64)
    # Random digits after "1." make a number in [1, 2); half a digit more centres it.
    one = lax.bitcast_convert_type(jnp.ones((), dtype), bits.dtype)
    uniform = lax.bitcast_convert_type(bits >> (precision.bits - precision.nmant) | one, dtype)
    return math.sqrt(2) * lax.erf_inv(2 * uniform - 3 + float(precision.eps)).reshape(shape)
