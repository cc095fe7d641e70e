"""Any part of a table of random numbers, drawn without the rest.

A large model's P×N table of directions would not fit in memory, or on one device. JAX's default
generator hashes each entry's position, so a part can be drawn alone, and is the same as in the
whole table. For another generator, the whole table is drawn and cut.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry2x32_p
from jax.typing import DTypeLike

from rdsa_jax._core.leaves import sharded_as
from rdsa_jax._cpu.threefry import is_supported

WORD = 32  # bits
_MANTISSA = 23  # bits of a float32

Shape = tuple[int, ...]


def _words(key: Array, table: tuple[int, int], row: Array, columns: Array) -> Array:
    """`jax.random.bits(key, table, "uint32")[row, columns]`, for the default generator."""
    rows, width = table
    row = row.astype("uint32")
    if rows * width < 2**WORD:
        position = jnp.uint32(0), row * np.uint32(width) + columns
    else:  # No table is that large, so any distinct positions will do.
        position = row, columns
    operands = [*jax.random.key_data(key), *position]
    # Under `vmap`, JAX's hash for the CPU fails unless all its operands have the same batch axes.
    zeros = (operands[0] ^ row ^ columns) & np.uint32(0)
    high, low = threefry2x32_p.bind(*(operand + zeros for operand in operands))
    return high ^ low


def sign_words(key: Array, rows: int, n: int, row: Array) -> Array:
    """One row of `random_signs(key, rows, n)`, packed into words."""
    width = math.ceil(n / WORD)
    if not is_supported(key.dtype):
        return jax.random.bits(key, (rows, width, 1), "uint32")[row, :, 0]
    return _words(key, (rows, width), row, lax.iota("uint32", width))


def unpack_bits(words: Array, start: int, shape: Shape) -> Array:
    """Those from `start` on, as many as fill the `shape`."""
    size = math.prod(shape)
    first, skipped = divmod(start, WORD)
    words = words[first : math.ceil((start + size) / WORD)]
    bits = words[:, None] >> np.arange(WORD, dtype="uint32") & 1
    return bits.reshape(-1)[skipped : skipped + size].reshape(shape)


def as_signs(bits: Array, dtype: DTypeLike) -> Array:
    return 1 - 2 * bits.astype("int32").astype(dtype)


def can_draw_normals_apart(key: Array, n: int, dtype: DTypeLike) -> bool:
    return is_supported(key.dtype) and dtype == jnp.float32 and n < 2**WORD


def normals(key: Array, table: tuple[int, int], row: Array, start: int, leaf: Array) -> Array:
    """A leaf's entries of `jax.random.normal(key, table)[row]`, from `start` on, in float32."""
    places = lax.iota("uint32", leaf.size).reshape(leaf.shape)
    columns = np.uint32(start) + sharded_as(places, leaf)
    mantissa = _words(key, table, row, columns) >> (WORD - _MANTISSA)
    fraction = mantissa.astype("float32") / 2**_MANTISSA
    lowest = np.nextafter(np.float32(-1), np.float32(0))  # The inverse is infinite at −1.
    return math.sqrt(2) * lax.erf_inv(lowest + (1 - lowest) * fraction)
