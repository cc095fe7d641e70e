"""How single operations act on a `Factored` operand, which is `centre + Σᵣ Πₖ factors[k][r]`.

A rule takes the equation and its operands, of which exactly one is factored unless it joins them.
One that only moves
or scales entries returns a `Factored` again. One that uses the weights returns an array: the
operation's result for the centre, plus a cheap term for the shift. None means that it has no rule.

A factor *varies* along the axes on which its length is not 1.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from rdsa_jax._core.jaxprs import bind
from rdsa_jax._core.leaves import (
    Factored,
    explicit_sharding,
    multiplied_out,
    product,
    sum_over_ranks,
    with_factor,
)
from rdsa_jax._cpu.storing import stored_on_cpu

Shape = Sequence[int]


def _varies(shape: Shape, axes: Sequence[int]) -> bool:
    return any(shape[axis] != 1 for axis in axes)


def _filled(factor: Array, full: Shape, axes: Sequence[int]) -> Array:
    """One rank's factor, broadcast to the `full` shape along these `axes`."""
    shape = [full[axis] if axis in axes else length for axis, length in enumerate(factor.shape)]
    return jnp.broadcast_to(factor, shape)


def _changed(x: Factored, centre: Array, change: Callable[[Array], Array]) -> Factored:
    """With a new centre, and the `change` applied to each rank of each factor."""
    return dataclasses.replace(x, centre=centre, factors=tuple(map(jax.vmap(change), x.factors)))


def _on_centre(eqn: Any, x: Factored) -> Factored:
    """For an operation that changes no value."""
    return dataclasses.replace(x, centre=bind(eqn, x.centre))


def _reshard(eqn: Any, x: Factored) -> Factored:
    """It may also turn a mesh's axes from Explicit to Auto, and the factors must then follow."""
    whole = eqn.params["dst_sharding"].update(spec=PartitionSpec(*[None] * x.centre.ndim))
    to_whole = eqn.replace(params=eqn.params | {"dst_sharding": whole})
    return _changed(x, bind(eqn, x.centre), functools.partial(bind, to_whole))


# Moving entries


def _transpose(eqn: Any, x: Factored) -> Factored:
    order = eqn.params["permutation"]
    return _changed(x, bind(eqn, x.centre), lambda factor: factor.transpose(order))


def _reverse(eqn: Any, x: Factored) -> Factored:
    axes = eqn.params["dimensions"]
    return _changed(x, bind(eqn, x.centre), lambda factor: lax.rev(factor, axes))


def _broadcast(eqn: Any, x: Factored) -> Factored:
    centre = bind(eqn, x.centre)
    places = eqn.params["broadcast_dimensions"]

    def with_new_axes(factor: Array) -> Array:
        lengths = dict(zip(places, factor.shape, strict=True))
        shape = [lengths.get(axis, 1) for axis in range(centre.ndim)]
        return lax.broadcast_in_dim(factor, shape, places)

    return _changed(x, centre, with_new_axes)


def _reshape(eqn: Any, x: Factored) -> Factored | None:
    """A factor is filled out along the axes that are merged with one of its own."""
    if eqn.primitive.name == "reshape" and eqn.params["dimensions"] is not None:
        return None
    old, new = x.centre.shape, eqn.outvars[0].aval.shape
    groups = _reshaped_together(old, new)
    if len(groups) < 2 <= sum(length > 1 for length in old):
        return None  # Flattened, each factor would be as large as the leaf.

    def reshaped(factor: Array) -> Array:
        shape = [1] * len(new)
        for old_axes, new_axes in groups:
            if _varies(factor.shape, old_axes):
                factor = _filled(factor, old, old_axes)
                shape[new_axes.start : new_axes.stop] = new[new_axes.start : new_axes.stop]
        return factor.reshape(shape)

    return _changed(x, bind(eqn, x.centre), reshaped)


def _reshaped_together(old: Shape, new: Shape) -> list[tuple[range, range]]:
    """The shortest runs of `old` axes that hold the same entries as runs of `new` ones."""

    def cuts(shape: Shape) -> dict[int, int]:
        """From the number of entries in the axes before a cut, to its place."""
        entries = itertools.accumulate(shape, operator.mul, initial=1)
        return {before: place for place, before in enumerate(entries)}

    old_cuts, new_cuts = cuts(old), cuts(new)
    common = sorted(old_cuts.keys() & new_cuts.keys())
    return [
        (range(old_cuts[first], old_cuts[last]), range(new_cuts[first], new_cuts[last]))
        for first, last in itertools.pairwise(common)
    ]


def _part(x: Factored, centre: Array, slices: dict[int, slice]) -> Factored:
    def sliced(factor: Array) -> Array:
        for axis, part in slices.items():
            if factor.shape[axis] != 1:
                factor = lax.slice_in_dim(factor, part.start, part.stop, part.step or 1, axis)
        return factor

    return _changed(x, centre, sliced)


def _slice(eqn: Any, x: Factored) -> Factored:
    strides = eqn.params["strides"] or [1] * x.centre.ndim
    slices = map(slice, eqn.params["start_indices"], eqn.params["limit_indices"], strides)
    return _part(x, bind(eqn, x.centre), dict(enumerate(slices)))


def _split(eqn: Any, x: Factored) -> list[Factored]:
    edges = itertools.accumulate(map(int, eqn.params["sizes"]), initial=0)
    pieces = zip(bind(eqn, x.centre), itertools.pairwise(edges), strict=True)
    return [_part(x, centre, {eqn.params["axis"]: slice(*ends)}) for centre, ends in pieces]


def _unstack(eqn: Any, x: Factored) -> list[Factored]:
    axis = eqn.params["axis"]

    def layer(index: int, factor: Array) -> Array:
        return lax.index_in_dim(factor, min(index, factor.shape[axis] - 1), axis, keepdims=False)

    centres = enumerate(bind(eqn, x.centre))
    return [_changed(x, centre, functools.partial(layer, index)) for index, centre in centres]


def _dynamic_slice(eqn: Any, x: Factored, *starts: Array) -> Factored:
    def sliced(factor: Array) -> Array:
        # Starts are clamped, so on an axis of length 1 they all become 0.
        sizes = list(map(min, factor.shape, eqn.params["slice_sizes"]))
        return lax.dynamic_slice(factor, starts, sizes, allow_negative_indices=False)

    return _changed(x, bind(eqn, x.centre, *starts), sliced)


def _concatenate(eqn: Any, *parts: Any) -> Factored:
    """As an LSTM does with its gates' weights."""
    return _joined(bind(eqn, *_centres(*parts)), parts, eqn.params["dimension"])


def _stack(eqn: Any, *layers: Any) -> Factored:
    axis = eqn.params["axis"]

    def as_part(layer: Any) -> Any:
        with_axis = functools.partial(jnp.expand_dims, axis=axis)
        if isinstance(layer, Factored):
            return _changed(layer, with_axis(layer.centre), with_axis)
        return with_axis(layer)

    return _joined(bind(eqn, *_centres(*layers)), list(map(as_part, layers)), axis)


def _joined(centre: Array, parts: Sequence[Any], axis: int) -> Factored:
    """The ranks of all parts, each with a further factor that is 1 within its part and else 0."""
    lengths = [part.shape[axis] for part in _centres(*parts)]
    spans = itertools.pairwise(itertools.accumulate(lengths, initial=0))
    factored = [(x, span) for x, span in zip(parts, spans, strict=True) if isinstance(x, Factored)]
    most_factors = max(len(x.factors) for x, _ in factored)

    def factors_of(x: Factored, start: int, stop: int) -> list[Array]:
        one = jnp.ones((len(x.factors[0]), *[1] * centre.ndim), x.factors[0].dtype)
        widths = [(0, 0)] * one.ndim
        widths[1 + axis] = start, centre.shape[axis] - stop
        within = jnp.pad(jnp.repeat(one, stop - start, 1 + axis), widths)
        placed = [f if f.shape[1 + axis] == 1 else jnp.pad(f, widths) for f in x.factors]
        return [within, *placed, *[one] * (most_factors - len(placed))]

    def all_ranks(*factors: Array) -> Array:
        shape = jnp.broadcast_shapes(*(factor.shape[1:] for factor in factors))
        return jnp.concatenate([jnp.broadcast_to(f, (len(f), *shape)) for f in factors])

    factors = map(all_ranks, *(factors_of(x, *span) for x, span in factored))
    names = tuple(name for x, _ in factored for name in x.names)
    return Factored(centre, tuple(factors), names)


# Scaling and adding


def _convert(eqn: Any, x: Factored) -> Factored | None:
    """The shift keeps its own dtype, so a cast to half precision does not round it away."""
    return _on_centre(eqn, x) if jnp.issubdtype(eqn.params["new_dtype"], jnp.floating) else None


def _negate(eqn: Any, x: Factored) -> Factored:
    return _scaled(x, bind(eqn, x.centre), -1)


def _scaled(x: Factored, centre: Array, factor: Any) -> Factored:
    return dataclasses.replace(x, centre=centre, factors=with_factor(x.factors, jnp.array(factor)))


def _sides(left: Any, right: Any) -> tuple[Factored, Any]:
    """The factored operand, and then the other."""
    return (left, right) if isinstance(left, Factored) else (right, left)


def _centres(*operands: Any) -> list[Any]:
    return [x.centre if isinstance(x, Factored) else x for x in operands]


def _is_one_line(other: Any) -> bool:
    """Whether it is a number, or a vector along one axis."""
    return sum(length != 1 for length in jnp.shape(other)) <= 1


def _multiply(eqn: Any, left: Any, right: Any) -> Factored | None:
    x, other = _sides(left, right)
    if not _is_one_line(other):
        return None
    return _scaled(x, bind(eqn, *_centres(left, right)), other)


def _divide(eqn: Any, top: Any, bottom: Any) -> Factored | None:
    if not isinstance(top, Factored) or not _is_one_line(bottom):
        return None
    inverse = 1 / jnp.asarray(bottom, top.factors[0].dtype)
    return _scaled(top, bind(eqn, top.centre, bottom), inverse)


def _add(eqn: Any, left: Any, right: Any) -> Factored:
    """As when a trained change is added to frozen weights."""
    x, _ = _sides(left, right)
    is_subtracted = eqn.primitive.name == "sub" and x is right
    total = _scaled(x, bind(eqn, *_centres(left, right)), -1 if is_subtracted else 1)
    return dataclasses.replace(total, is_sum=True)


# Using the weights


def _with_shift(eqn: Any, of_centre: Array, shift: Array) -> Array:
    return (of_centre + shift).astype(eqn.outvars[0].aval.dtype)


def _has_real_result(eqn: Any) -> bool:
    return jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating)


def _unrounded(eqn: Any, x: Factored, *operands: Any) -> Array:
    """A product for the centre. In half precision a small shift would vanish in its rounding."""
    wide = jnp.promote_types(eqn.outvars[0].aval.dtype, x.factors[0].dtype)
    widened = eqn.replace(params=eqn.params | {"preferred_element_type": wide})
    is_half = eqn.outvars[0].aval.dtype.itemsize < jnp.dtype("float32").itemsize
    return bind(widened if is_half else eqn, *_centres(*operands))


def _sorted_by_sum(factors: Sequence[Array], summed: Sequence[int]) -> tuple[Array, list[Array]]:
    """The product of one rank's factors that vary along the `summed` axes, and the others."""
    one = jnp.ones((1,) * factors[0].ndim, factors[0].dtype)
    inside = [factor for factor in factors if _varies(factor.shape, summed)]
    outside = [factor for factor in factors if not _varies(factor.shape, summed)]
    return product(inside or [one]), sorted(outside, key=jnp.size)


def _dot(eqn: Any, left: Any, right: Any) -> Array | None:
    """x @ (W + a·bᵀ) = x @ W + (x @ a)·bᵀ, for any axes."""
    if not _has_real_result(eqn):
        return None
    x, other = _sides(left, right)
    side = 0 if x is left else 1
    numbers = eqn.params["dimension_numbers"]
    summed, batch = numbers[0][side], numbers[1][side]
    free = [axis for axis in range(x.centre.ndim) if axis not in (*summed, *batch)]
    of_centre = _unrounded(eqn, x, left, right)

    # The result's axes are the batch's, then the left operand's free ones, then the right's.
    first_free = len(batch) if x is left else of_centre.ndim - len(free)
    places = [*range(len(batch)), *range(first_free, first_free + len(free))]
    others_places = [axis for axis in range(of_centre.ndim) if axis not in places]

    def as_in_result(factor: Array) -> Array:
        kept = factor.transpose(*batch, *free, *summed).squeeze(range(-len(summed), 0))
        return jnp.expand_dims(kept, others_places)

    def shift(*factors: Array) -> Array:
        inside, outside = _sorted_by_sum(factors, summed)
        inside = _filled(inside, x.centre.shape, (*summed, *batch))
        wide = jnp.asarray(other, inside.dtype)
        inner = lax.dot_general(
            inside if x is left else wide,
            wide if x is left else inside,
            numbers,
            precision=eqn.params["precision"],
            out_sharding=_sharding_without(of_centre, places[len(batch) :]),
        )
        # Stored, it keeps a CPU from fusing the layers' products into one slower kernel.
        inner = stored_on_cpu(lambda: inner)
        return product([inner, *map(as_in_result, outside)])

    return _with_shift(eqn, of_centre, sum_over_ranks(shift, x.factors))


def _sharding_without(result: Array, axes: Sequence[int]) -> Any:
    """On Explicit axes: the `result`'s sharding, but whole along these `axes`."""
    sharding = jax.typeof(result).sharding
    if not sharding.mesh.explicit_axes:
        return None
    spec = [None if axis in axes else name for axis, name in enumerate(sharding.spec)]
    return sharding.update(spec=PartitionSpec(*spec))


def _convolve(eqn: Any, image: Any, kernel: Any) -> Array | None:
    """The shift needs one output channel, which each of the kernel's channels then scales."""
    is_grouped = eqn.params["feature_group_count"] > 1 or eqn.params["batch_group_count"] > 1
    if not isinstance(kernel, Factored) or is_grouped or not _has_real_result(eqn):
        return None
    if explicit_sharding(kernel.centre) or explicit_sharding(image):
        return None
    numbers = eqn.params["dimension_numbers"]
    _, *summed = numbers.rhs_spec
    of_centre = _unrounded(eqn, kernel, image, kernel)
    along_channels = [1] * of_centre.ndim
    along_channels[numbers.out_spec[1]] = -1
    plain = eqn.replace(params=eqn.params | {"preferred_element_type": None})

    def shift(*factors: Array) -> Array:
        inside, outside = _sorted_by_sum(factors, summed)
        inside = _filled(inside, kernel.centre.shape, summed)
        inner = bind(plain, jnp.asarray(image, inside.dtype), inside)
        return product([inner, *(factor.reshape(along_channels) for factor in outside)])

    return _with_shift(eqn, of_centre, sum_over_ranks(shift, kernel.factors))


def _gather(eqn: Any, x: Factored, indices: Array) -> Array | None:
    """Rows of an embedding, say. The same entries are taken from each factor."""
    modes = lax.GatherScatterMode
    mode = eqn.params["mode"]
    if mode not in (modes.CLIP, modes.PROMISE_IN_BOUNDS, modes.FILL_OR_DROP):
        return None
    numbers = eqn.params["dimension_numbers"]
    of_centre = bind(eqn, x.centre, indices)
    sharding = _sharding_without(of_centre, numbers.offset_dims)

    def gathered(factor: Array, mode: Any = modes.CLIP) -> Array:
        # Clipping makes every index 0 on an axis of length 1.
        factor = _filled(factor, x.centre.shape, numbers.operand_batching_dims)
        sizes = list(map(min, factor.shape, eqn.params["slice_sizes"]))

        def take(factor: Array, indices: Array) -> Array:
            return lax.gather(factor, indices, numbers, sizes, mode=mode, fill_value=0)

        if sharding is None:
            return take(factor, indices)
        return jax.sharding.auto_axes(take, out_sharding=sharding)(factor, indices)

    shift = multiplied_out(tuple(map(jax.vmap(gathered), x.factors)))
    if mode == modes.FILL_OR_DROP:
        one = jnp.ones((1,) * x.centre.ndim, shift.dtype)
        is_in_range = gathered(_filled(one, x.centre.shape, numbers.start_index_map), mode)
        shift *= is_in_range
    return _with_shift(eqn, of_centre, shift)


def _unless_empty(rule: Callable[..., Any]) -> Callable[..., Any]:
    def checked(eqn: Any, *operands: Any) -> Any:
        is_empty = any(math.prod(v.aval.shape) == 0 for v in (*eqn.invars, *eqn.outvars))
        return None if is_empty else rule(eqn, *operands)

    return checked


_KEEP_VALUES = "copy", "name", "sharding_constraint", "stop_gradient"
_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_KEEP_VALUES, _on_centre),
    "reshard": _reshard,
    "transpose": _transpose,
    "rev": _reverse,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _reshape,
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "dynamic_slice": _dynamic_slice,
    "convert_element_type": _convert,
    "neg": _negate,
    "mul": _multiply,
    "div": _divide,
    "add": _add,
    "sub": _add,
    "dot_general": _dot,
    "conv_general_dilated": _convolve,
    "gather": _gather,
}
JOINS = {"concatenate": _unless_empty(_concatenate), "stack": _unless_empty(_stack)}
RULES = {name: _unless_empty(rule) for name, rule in _RULES.items()}
