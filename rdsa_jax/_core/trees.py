"""Parameters as users write them: starts, values given per parameter, and the flat vector."""

import collections
import dataclasses
import itertools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._core.checks import is_key, is_traced
from rdsa_jax._core.jax_settings import is_tracing
from rdsa_jax._core.leaves import Leaves, Vector, explicit_sharding, unsharded

PyTree = Any
_NOT_COPIED = 2**18


def is_none(value: Any) -> bool:
    return value is None


def is_placed(value: Any) -> bool:
    """Whether it is an array that the user has put on certain devices."""
    return isinstance(value, jax.Array) and not is_traced(value) and value.committed


def unplaced(value: Any) -> Any:
    """A placed array is copied to the host, from where it can go to any device."""
    if not is_placed(value):
        return value
    if not is_key(value):
        return np.asarray(value)
    bits = np.asarray(jax.random.key_data(value))
    return jax.random.wrap_key_data(jnp.asarray(bits), impl=jax.random.key_impl(value))


def is_number_list(value: Any) -> bool:
    """Whether `value` is a list that spells out an array, rather than a pytree of arrays."""
    if type(value) not in (list, tuple) or not value:
        return False
    if all(isinstance(item, numbers.Number) for item in value):
        return True
    return all(is_number_list(item) and np.shape(item) == np.shape(value[0]) for item in value)


def _is_unsortable(node: Any) -> bool:
    if type(node) not in (dict, collections.defaultdict):
        return False
    try:
        sorted(node)
    except TypeError:
        return True
    return False


def sortable(tree: PyTree) -> PyTree:
    """JAX sorts a dict's keys. Where it cannot, as with an Enum's, an OrderedDict stands in."""
    if not any(map(_is_unsortable, jax.tree.leaves(tree, is_leaf=_is_unsortable))):
        return tree
    return jax.tree.map(
        lambda node: sortable(collections.OrderedDict(node)) if _is_unsortable(node) else node,
        tree,
        is_leaf=_is_unsortable,
    )


def as_arrays(tree: PyTree) -> PyTree:
    """Turn numbers and lists of numbers into arrays."""
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, jax.Array) else np.array(leaf),
        tree,
        is_leaf=is_number_list,
    )


def as_start(
    name: str, tree: PyTree, dtype: DTypeLike | None = None, *, keep_placed: bool = False
) -> PyTree:
    """Check arrays as a starting point, and give them a floating dtype.

    With `keep_placed`, an array that the user has put on certain devices stays there.
    """

    def convert(path: Any, leaf: Any) -> Any:
        where = name + jax.tree_util.keystr(path)
        floating = jnp.issubdtype(leaf.dtype, jnp.floating)
        if not (floating or jnp.issubdtype(leaf.dtype, jnp.integer) or leaf.dtype == bool):
            raise TypeError(
                f"{where} must hold real numbers, but its dtype is {leaf.dtype}. Split a complex "
                "parameter into two real ones, and pass other data through args=."
            )
        target = jax.dtypes.canonicalize_dtype(dtype or (leaf.dtype if floating else float))
        if is_traced(leaf):
            return leaf.astype(target)
        if keep_placed and is_placed(leaf) and not is_tracing():
            converted = leaf.astype(target)
            is_finite = jnp.isfinite(converted).all()
        else:
            # A copy is safe from the user's later changes and can go to any device, but takes room.
            large = isinstance(leaf, jax.Array) and leaf.size >= _NOT_COPIED and not leaf.committed
            with np.errstate(over="ignore"):
                converted = leaf if large and leaf.dtype == target else np.array(leaf, target)
            is_finite = np.isfinite(converted).all()
        if not is_finite:
            raise ValueError(
                f"{where} holds NaN or infinity in {target}. Start from finite values."
            )
        return converted

    start = jax.tree_util.tree_map_with_path(convert, tree)
    if not any(leaf.size for leaf in jax.tree.leaves(start)):
        raise ValueError(f"{name} is empty. Give at least one parameter to optimize.")
    return start


def spread(name: str, given: PyTree, params: PyTree, default: Any) -> PyTree:
    """Give each leaf of `params` its part of `given`, a prefix tree in which None means `default`.

    The parts broadcast to their leaves but are not expanded, so a scalar stays a scalar.
    """

    def for_leaf(part: Any, leaf: Any) -> Any:
        if is_traced(part):
            part = jnp.asarray(part)
        elif isinstance(part, list | tuple) or part is None:
            entries = np.array(part, dtype=object)
            part = np.where(np.equal(entries, np.array(None)), default, entries).astype(float)
        else:
            part = np.array(part, float)
        np.broadcast_to(np.empty(part.shape, bool), leaf.shape)
        return part

    def is_part(value: Any) -> bool:
        return value is None or type(value) in (list, tuple)

    def descend(part: Any, subtree: PyTree) -> PyTree:
        if type(part) in (list, tuple) and isinstance(subtree, list | tuple):
            children = jax.tree.structure(subtree, is_leaf=lambda node: node is not subtree)
            return jax.tree.unflatten(
                children, [descend(*pair) for pair in zip(part, subtree, strict=True)]
            )
        if is_part(part) or jax.tree_util.all_leaves([part]):
            return jax.tree.map(lambda leaf: for_leaf(part, leaf), subtree)
        return jax.tree.map(descend, part, subtree, is_leaf=is_part)

    try:
        return descend(given, params)
    except (TypeError, ValueError) as error:
        shapes = jax.tree.map(lambda leaf: leaf.shape, params)
        raise ValueError(
            f"{name} does not fit the parameters, whose shapes are {shapes}. Give one value, or a "
            "tree like the parameters whose entries broadcast to their leaves."
        ) from error


def select(free: PyTree, tree: PyTree) -> PyTree:
    """Keep the parts of `tree` where `free` has a leaf rather than None."""
    if tree is None:
        return None
    return jax.tree.map(lambda f, t: None if f is None else t, free, tree, is_leaf=is_none)


def merge(free: PyTree, rest: PyTree) -> PyTree:
    """Fill the None gaps of `free` from `rest`."""
    return jax.tree.map(lambda f, r: r if f is None else f, free, rest, is_leaf=is_none)


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a pytree maps to one vector, in `ravel_pytree` order.

    Unlike `ravel_pytree`, it widens half precision for the arithmetic, broadcasts on the way in,
    and holds no array, so it can outlive a trace.
    """

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    shardings: tuple[Any, ...]  # over a mesh's Explicit axes, or None

    @classmethod
    def of(cls, params: PyTree) -> "Layout":
        nodes = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
        if any(isinstance(node, optax.MaskedNode) for node in nodes):
            raise ValueError(
                "optax.masked and optax.partition hide some parameters, so the objective could "
                "not be evaluated. Pass mask= to the rdsa method instead, or apply them after it."
            )
        leaves, treedef = jax.tree.flatten(params)
        dtypes = tuple(jnp.result_type(leaf) for leaf in leaves)
        if not all(jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes):
            raise TypeError(
                f"Parameters must be real floating-point arrays, but their dtypes are "
                f"{', '.join(map(str, dtypes))}. Convert them, or freeze the others with mask=."
            )
        layout = cls(
            treedef=treedef,
            shapes=tuple(np.shape(leaf) for leaf in leaves),
            dtypes=dtypes,
            shardings=tuple(map(explicit_sharding, leaves)),
        )
        if layout.size == 0:
            raise ValueError("The parameters are empty. Give or unmask at least one.")
        return layout

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype("float64" if np.dtype("float64") in self.dtypes else "float32")

    def ravel(self, tree: PyTree) -> Array:
        leaves = zip(jax.tree.leaves(tree), self.shapes, strict=True)
        return jnp.concatenate(
            [
                jnp.broadcast_to(unsharded(jnp.asarray(x, self.dtype)), shape).ravel()
                for x, shape in leaves
            ]
        )

    def unravel(self, vector: Vector) -> PyTree:
        """The pytree of a flat vector or of `Leaves`. Half precision saturates at its limits."""
        leaves = []
        for part, dtype in zip(self._cut(vector), self.dtypes, strict=True):
            if dtype != part.dtype:
                part = jnp.clip(part, float(jnp.finfo(dtype).min), float(jnp.finfo(dtype).max))
            leaves.append(part.astype(dtype))
        return self.treedef.unflatten(leaves)

    def _cut(self, vector: Vector) -> Leaves:
        if isinstance(vector, tuple):
            return vector
        edges = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        spans = zip(itertools.pairwise(edges), self.shapes, strict=True)
        parts = (vector[start:stop].reshape(shape) for (start, stop), shape in spans)
        return tuple(
            part if sharding is None else jax.sharding.reshard(part, sharding)
            for part, sharding in zip(parts, self.shardings, strict=True)
        )

    @property
    def names(self) -> tuple[str, ...]:
        """Each leaf's path."""
        paths = jax.tree.leaves_with_path(self.treedef.unflatten(self.dtypes))
        return tuple(jax.tree_util.keystr(path) for path, _ in paths)

    def epsilon(self) -> Array | float:
        """Each parameter's relative rounding step."""
        steps = [float(jnp.finfo(dtype).eps) for dtype in self.dtypes]
        return steps[0] if len(set(steps)) == 1 else self.ravel(steps)


def keep_if(condition: Array, new: PyTree, old: PyTree) -> PyTree:
    """`new` where the condition holds, and otherwise `old`, leaf by leaf."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)


def all_finite(tree: PyTree) -> Array:
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)])
    # XLA would write `finite.all()` out, and compile a copy of it into the update of every leaf.
    return finite[0] if len(finite) == 1 else jnp.sum(~finite, dtype="int32") == 0


def with_own_buffers(tree: PyTree) -> PyTree:
    """Leaves that share a buffer, with each other or with the user's arrays, cannot be donated."""
    return jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), tree)
