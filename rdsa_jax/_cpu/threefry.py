"""JAX's default generator, bit for bit, in a form that XLA vectorizes on a CPU.

XLA's own CPU version is a loop over rounds that passes whole arrays through memory. Here the
rounds are unrolled, and a key is two separate arrays of words. Lanes are on the last axis.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdsa_jax._core.checks import jax_setting
from rdsa_jax._cpu.storing import in_memory

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


class Words(NamedTuple):
    high: Array
    low: Array

    @classmethod
    def of(cls, key: Array) -> "Words":
        data = jax.random.key_data(key)
        return cls(data[..., 0], data[..., 1])

    def key(self) -> Array:
        return jax.random.wrap_key_data(jnp.stack(self, axis=-1), impl="threefry2x32")


def is_supported(dtype: Any) -> bool:
    return str(dtype) == "key<fry>" and jax_setting("threefry_partitionable")


def _hash(key: Words, counter: Array) -> Words:
    """Threefry-2x32 with 20 rounds, of the block (0, counter)."""
    high, low, counter = jnp.broadcast_arrays(*key, counter)
    schedule = (high, low, high ^ low ^ _PARITY)
    a, b = high, lax.add(counter, low)
    for group in range(5):
        for bits in map(np.uint32, _ROTATIONS[group % 2]):
            a = lax.add(a, b)
            rotated = lax.bitwise_or(lax.shift_left(b, bits), lax.shift_right_logical(b, 32 - bits))
            b = lax.bitwise_xor(rotated, a)
        a = lax.add(a, schedule[(group + 1) % 3])
        b = lax.add(b, lax.add(schedule[(group + 2) % 3], np.uint32(group + 1)))
    return Words(a, b)


def _hash_range(key: Words, shape: tuple[int, ...]) -> Words:
    *keys, lanes = key.high.shape
    key = Words(*(word.reshape(*keys, *[1] * len(shape), lanes) for word in key))
    return _hash(key, lax.iota("uint32", math.prod(shape)).reshape(*shape, 1))


@jax.jit
def fold_in(key: Words, data: Array) -> Words:
    return in_memory(_hash, key, data.astype("uint32"))


@functools.partial(jax.jit, static_argnums=1)
def split(key: Words, shape: tuple[int, ...]) -> Words:
    return in_memory(lambda key: _hash_range(key, shape), key)


@functools.partial(jax.jit, static_argnums=(1, 2))
def bits(key: Words, width: int, shape: tuple[int, ...]) -> Array:
    def compute(key: Words) -> Array:
        a, b = _hash_range(key, shape)
        if width == 64:
            return a.astype("uint64") << 32 | b.astype("uint64")
        return (a ^ b).astype(f"uint{width}")

    return in_memory(compute, key)
