"""How single operations act on arrays whose last axis holds the lanes.

A rule takes the equation and its operands. An operand that all lanes share has a last axis of
length 1. A rule returns None to leave the operation to `vmap`.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdsa_jax._core.jaxprs import bind
from rdsa_jax._cpu import threefry
from rdsa_jax._cpu.storing import stored, uses_barriers

# Sums of up to this many terms are written out: XLA vectorizes those across lanes, but is several
# times slower on a reduction or a batched product of the same size.
_UNROLL = 32
_REPEATS = 8  # uses of each element, from which storing an operand pays
_INLINE = 2  # terms, so few that storing their sum costs more than redoing it
_INLINE_WITH_BARRIERS = 4  # There `lanes` stores a short sum anyway, if it has several uses.

_ELEMENTWISE = """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
convert_element_type copy cos cosh div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow
is_finite le log log1p logistic lt max min mul ne neg nextafter not or pow rem round rsqrt select_n
shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient sub
tan tanh xor bitcast_convert_type""".split()  # noqa: SIM905


def _shape(eqn: Any) -> tuple[int, ...]:
    return eqn.outvars[0].aval.shape


def _lanes(*operands: Any) -> int:
    return max(x.shape[-1] for x in jax.tree.leaves(operands))


def _widen(*operands: Any) -> Any:
    lanes = _lanes(operands)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], lanes)), operands)


def _once(x: Array, eqn: Any) -> Array:
    """XLA would compute an operand anew for each element that it is broadcast to."""
    repeated = x.shape[-1] > 1 and math.prod(_shape(eqn)) >= _REPEATS * math.prod(x.shape[:-1])
    return stored(lambda x: x, x) if repeated else x


def _elementwise(eqn: Any, *operands: Any) -> Array | None:
    resized = len(_shape(eqn)) != max(len(v.aval.shape) for v in eqn.invars)
    if resized or any(isinstance(x, threefry.Words) for x in operands):
        return None
    shape = (*_shape(eqn), _lanes(operands))
    return bind(eqn, *(jnp.broadcast_to(_once(x, eqn), shape) for x in operands))


def _rearranging(rule: Callable[..., Any]) -> Callable[..., Any]:
    """Lift a rule that only moves elements, so that it also moves both words of keys."""
    return lambda eqn, *operands: jax.tree.map(functools.partial(rule, eqn), *operands)


def _broadcast(eqn: Any, x: Array) -> Array:
    axes = (*eqn.params["broadcast_dimensions"], len(_shape(eqn)))
    return lax.broadcast_in_dim(_once(x, eqn), (*_shape(eqn), x.shape[-1]), axes)


def _reshape(eqn: Any, x: Array) -> Array:
    if order := eqn.params.get("dimensions") if eqn.primitive.name == "reshape" else None:
        x = x.transpose(*order, x.ndim - 1)
    return x.reshape(*_shape(eqn), x.shape[-1])


def _slice(eqn: Any, x: Array) -> Array:
    start, limit, strides = (eqn.params[k] for k in ("start_indices", "limit_indices", "strides"))
    return lax.slice(x, (*start, 0), (*limit, x.shape[-1]), strides and (*strides, 1))


def _transpose(eqn: Any, x: Array) -> Array:
    return x.transpose(*eqn.params["permutation"], x.ndim - 1)


def _concatenate(eqn: Any, *parts: Array) -> Array:
    return lax.concatenate(_widen(*parts), eqn.params["dimension"])


def _stack(eqn: Any, *parts: Array) -> Array:
    return jnp.stack(_widen(*parts), eqn.params["axis"])


def _same_axes(eqn: Any, x: Any) -> Any:
    """For an operation that names its axes from the front, and leaves the others alone."""
    return None if isinstance(x, threefry.Words) else bind(eqn, x)


def _update_slice(eqn: Any, x: Any, update: Any, *starts: Array) -> Array | None:
    if not starts or _lanes(starts) > 1 or isinstance(x, threefry.Words):
        return None
    at = [start[0] for start in starts]
    x, update = _widen(x, update)
    return lax.dynamic_update_slice(x, update, [*at, jnp.zeros_like(at[0])])


def _slices(x: Array, axes: tuple[int, ...]) -> list[Array]:
    """Every slice of `x` at a fixed position along `axes`, with those axes removed."""
    pieces = []
    for position in itertools.product(*(range(x.shape[axis]) for axis in axes)):
        start, limit = [0] * x.ndim, list(x.shape)
        for axis, index in zip(axes, position, strict=True):
            start[axis], limit[axis] = index, index + 1
        pieces.append(lax.squeeze(lax.slice(x, start, limit), axes))
    return pieces


def _can_unroll(dtype: Any, *sizes: int) -> bool:
    # Half precision would lose digits in a running sum that XLA accumulates in float32.
    exact = dtype.kind in "biu" or dtype in ("float32", "float64")
    return exact and all(0 < size <= _UNROLL for size in sizes)


def _reduction(combine: Callable[[Array, Array], Array]) -> Callable[..., Any]:
    def rule(eqn: Any, x: Array) -> Array | None:
        axes = sorted(eqn.params["axes"], reverse=True)

        def compute(x: Array) -> Array:
            for axis in axes:
                x = functools.reduce(combine, _slices(x, (axis,)))
            return x

        if not _can_unroll(x.dtype, *(sizes := [x.shape[axis] for axis in axes])):
            return None
        most_inline = _INLINE_WITH_BARRIERS if uses_barriers() else _INLINE
        return stored(compute, x) if math.prod(sizes) > most_inline else compute(x)

    return rule


def _dot(eqn: Any, left: Array, right: Array) -> Array | None:
    sums, batches = eqn.params["dimension_numbers"]
    dtype, shape = eqn.outvars[0].aval.dtype, (*_shape(eqn), _lanes(left, right))
    if dtype.kind != "f" or not _can_unroll(dtype, math.prod(left.shape[a] for a in sums[0])):
        return None

    def terms(x: Array, summed: Any, batch: Any, free_axes: Iterator[int]) -> list[Array]:
        """One factor of each term of the sum, with its axes where the product wants them."""
        kept = [axis for axis in range(x.ndim - 1) if axis not in summed]
        places = [batch.index(axis) if axis in batch else next(free_axes) for axis in kept]
        order = (*sorted(range(len(kept)), key=places.__getitem__), len(kept))
        axes = (*sorted(places), len(shape) - 1)
        pieces = _slices(x.astype(dtype), tuple(summed))
        return [lax.broadcast_in_dim(lax.transpose(piece, order), shape, axes) for piece in pieces]

    def compute(*factors: Array) -> Array:
        free_axes = itertools.count(len(batches[0]))
        sides = [terms(*side, free_axes) for side in zip(factors, sums, batches, strict=True)]
        return functools.reduce(lax.add, map(lax.mul, *sides))

    return stored(compute, left, right)


def _random(rule: Callable[..., Any]) -> Callable[..., Any]:
    def checked(eqn: Any, key: Any, *rest: Array) -> Any:
        if not isinstance(key, threefry.Words) or not 0 < math.prod(_shape(eqn)) < 2**32:
            return None
        return rule(eqn.params, key, *rest)

    return checked


RANDOM_RULES: dict[str, Callable[..., Any]] = {
    "random_bits": _random(lambda p, key: threefry.bits(key, p["bit_width"], tuple(p["shape"]))),
    "random_split": _random(lambda p, key: threefry.split(key, tuple(p["shape"]))),
    "random_fold_in": _random(lambda p, key, data: threefry.fold_in(key, data)),
}
RULES: dict[str, Any] = {
    "broadcast_in_dim": _rearranging(_broadcast),
    "reshape": _rearranging(_reshape),
    "squeeze": _rearranging(_reshape),
    "slice": _rearranging(_slice),
    "transpose": _rearranging(_transpose),
    "concatenate": _rearranging(_concatenate),
    "stack": _rearranging(_stack),
    **dict.fromkeys(("rev", "argmin", "argmax"), _same_axes),
    "dynamic_update_slice": _update_slice,
    "reduce_sum": _reduction(lax.add),
    "reduce_max": _reduction(lax.max),
    "reduce_min": _reduction(lax.min),
    "reduce_and": _reduction(operator.and_),
    "reduce_or": _reduction(operator.or_),
    "dot_general": _dot,
}
RULES.update(RANDOM_RULES)
RULES.update((name, _elementwise) for name in _ELEMENTWISE)


# The operations that XLA fuses into their consumers.
FUSED = RULES.keys() - {"dot_general", *RANDOM_RULES} | {"pad", "split", "tile", "unstack"}
