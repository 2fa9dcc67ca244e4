"""Fast random numbers for many particles: the Threefry generator and the Box-Muller transform.

On a CPU, JAX runs its Threefry generator as a loop over whole arrays, which takes half the time of
a particle filter. Written out as here, the same rounds fuse into one pass.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.random import define_prng_impl
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .arrays import is_key
from .plan import on_cpu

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
    return _counted(jax.random.key_data(key)[-2:], (size,))


def _counted(key: UInt32[Array, " 2"], shape: tuple[int, ...]) -> tuple[Array, Array]:
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    first, second = threefry(key, jnp.zeros_like(counter), counter)
    return first.reshape(shape), second.reshape(shape)


def _apart(words: tuple[Array, Array]) -> Array:
    """The words, stored before they are used.

    jaxlib 0.10 cannot vectorise a logarithm, nor a generator that is fused with one.
    """
    return jax.lax.optimization_barrier(jnp.stack(words))


def _bits(key: UInt32[Array, " 2"], width: int, shape: tuple[int, ...]) -> Array:
    first, second = _apart(_counted(key, shape))
    if width < 64:
        return (first ^ second).astype(f"uint{width}")
    return first.astype(jnp.uint64) << 32 | second.astype(jnp.uint64)


def _folded(key: UInt32[Array, " 2"], data: Any) -> UInt32[Array, " 2"]:
    return jnp.concatenate(threefry(key, jnp.zeros(1, jnp.uint32), data[None]))


# Keys of this kind give the same numbers as JAX's default keys, through the code above.
_WRITTEN_OUT = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="threefry2x32")),
    split=lambda key, shape: jnp.stack(_counted(key, shape), axis=-1),
    random_bits=_bits,
    fold_in=_folded,
    name="jaxssm_threefry",
    tag="fry",
)


def split_for(
    sample: Callable[[PRNGKeyArray], Any], key: PRNGKeyArray, size: int, counted: bool = False
) -> Array:
    """The keys of `jax.random.split`, of a faster kind if the user's function `sample` takes it.

    With `counted` they are consecutive numbers instead, which cost nothing. Threefry is made to
    give independent streams for those too.
    """
    if not draws_by_position(key):
        return jax.random.split(key, size)
    if counted:
        (high, low), steps = jax.random.key_data(key), jnp.arange(size, dtype=jnp.uint32)
        bits = jnp.stack([jnp.broadcast_to(high, (size,)), low + steps], axis=-1)
    else:
        bits = jnp.stack(words(key, size), axis=-1)
    if not is_key(key):
        return bits
    if on_cpu():
        keys = jax.random.wrap_key_data(bits, impl=_WRITTEN_OUT)
        with contextlib.suppress(NotImplementedError):  # `jax.random.poisson` raises this.
            jax.eval_shape(sample, keys[0])
            return keys
    return jax.random.wrap_key_data(bits, impl="threefry2x32")


def normals(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "..."]:
    """Standard normal draws, by the Box-Muller transform.

    The radius is made from 32 bits, so no draw exceeds 6.8. About one exact draw in 10¹⁰ would.
    """
    bits = _apart(words(key, math.prod(shape)))
    radial, uniform = (bits.astype(dtype) + 0.5) / 2.0**32
    angle = math.pi * (uniform - 0.5)
    sine = angle * functools.reduce(lambda rest, term: term + rest * angle**2, _SINE_SERIES)
    return (jnp.sqrt(-2 * jnp.log(radial)) * sine).reshape(shape)


def flat_noise(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Float[Array, "..."]:
    """Uniform draws with mean zero and variance one, which cost far less than normal ones."""
    size = math.prod(shape)
    bits = _apart(words(key, -(-size // 4)))
    halves = jnp.concatenate([bits >> 16, bits & 0xFFFF]).astype(jnp.int32).reshape(-1)[:size]
    return (((halves.astype(dtype) + 0.5) / 2.0**16 - 0.5) * 12**0.5).reshape(shape)
