"""Kinds of parameter: solvers move real numbers, which *decode* to what the user asked for.

Each leaf of the parameters has one of four *codings*:

    coding      the solver moves                 the objective gets
    "plain"     the value itself                 the same
    "log"       its logarithm                    the exponential
    "whole"     a real number                    the nearest integer
    "periodic"  a real number without bounds     that number, wrapped into its range

`limits` are the bounds in the user's units, and `x0` is the start, which gives the tree's
structure. A leaf that comes as a NumPy array is encoded with NumPy, and stays one.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.checks import is_traced
from rdsa_jax._core.trees import PyTree
from rdsa_jax._domain.box import Box
from rdsa_jax._domain.region import nearest_whole

# Above this, float32 has no numbers between the whole ones.
_LARGEST_FLOAT32_INTEGER = 2**23
# How far a solver may go past the first or last integer. Just under ½, it still rounds back.
_PAST_LAST_INTEGER = 0.49
# Which way is outwards, at each side of a box.
_DOWN = -1
_UP = 1

_Leaf = Any  # a NumPy or a JAX array


def wrap(x: _Leaf, lower: _Leaf, upper: _Leaf) -> _Leaf:
    """Bring `x` into the range by adding whole periods, each of length `upper - lower`.

    A value that is already within the range keeps every digit, and its slope.
    """
    xp = _array_module(x, lower, upper)
    with np.errstate(invalid="ignore"):  # A start that is not finite is refused later.
        into_period = (x - lower) % (upper - lower)
        wrapped = xp.clip(lower + into_period, lower, upper)
    is_inside = (lower <= x) & (x <= upper)
    float_dtype = x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else float
    return xp.where(is_inside, x, wrapped).astype(float_dtype)


class Codec(NamedTuple):
    """Converts between the user's parameters and the real numbers that solvers move."""

    codings: tuple[str, ...]  # one for each leaf. Checkpoints rely on this field's name.

    @property
    def trivial(self) -> bool:
        """Whether every leaf is plain, so that there is nothing to convert."""
        return set(self.codings) <= {"plain"}

    def map(self, function: Callable[..., Any], template: PyTree, *trees: PyTree) -> PyTree:
        """Call `function(coding, leaf of each tree...)` for each leaf of `template`.

        A tree may have None in place of a leaf. Where the first tree does, so does the result.
        """
        treedef: Any = jax.tree.structure(template)
        leaves_of_trees = [treedef.flatten_up_to(tree) for tree in trees]
        results: list[Any] = []
        for coding, first_leaf, *other_leaves in zip(self.codings, *leaves_of_trees, strict=True):
            if first_leaf is None:
                results.append(None)
            else:
                results.append(function(coding, first_leaf, *other_leaves))
        return jax.tree.unflatten(treedef, results)

    def encode(self, x0: PyTree) -> PyTree:
        """The start, as the real numbers that solvers move."""
        return self.map(_encode_leaf, x0, x0)

    def encode_box(self, x0: PyTree, box: Box) -> Box | None:
        """The bounds that solvers keep to, or None if the user's were only ranges of periods."""
        encoded = Box(
            lower=self.map(functools.partial(_encode_bound, outwards=_DOWN), x0, box.lower),
            upper=self.map(functools.partial(_encode_bound, outwards=_UP), x0, box.upper),
        )
        if "periodic" not in self.codings or is_traced(encoded):
            return encoded
        limits_anything = any(np.isfinite(bound).any() for bound in jax.tree.leaves(encoded))
        return encoded if limits_anything else None

    def periods(self, x0: PyTree, limits: Box | None) -> PyTree:
        """Each leaf's period, which is infinite if it does not repeat. None if no leaf does."""
        if limits is None or "periodic" not in self.codings:
            return None
        return self.map(_period_of_leaf, x0, limits.lower, limits.upper)

    def decode(self, x0: PyTree, limits: Box | None, params: PyTree, round: bool = True) -> PyTree:
        """From a solver's `params` to the user's.

        Without `round`, nothing is rounded or clipped, so that the result has slopes.
        """
        if self.trivial or limits is None:
            return params
        decode_leaf = _decode_leaf if round else _decode_leaf_smoothly
        return self.map(decode_leaf, x0, params, limits.lower, limits.upper)


def _array_module(*arrays: _Leaf) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def _encode_leaf(coding: str, x: _Leaf) -> _Leaf:
    """One leaf of the start, in the solver's units."""
    if coding == "whole":
        _check_integers_fit(x)
    return _array_module(x).log(x) if coding == "log" else x


def _check_integers_fit(x: _Leaf) -> None:
    """Refuse integers too large for float32. A JAX array may be traced, and is not checked."""
    if isinstance(x, jax.Array) or x.dtype == np.float64:
        return
    if np.abs(x).max() > _LARGEST_FLOAT32_INTEGER:
        raise ValueError("Integers above 2**23 need jax_enable_x64, or rdsa.host.")


def _encode_bound(coding: str, bound: _Leaf, outwards: int) -> _Leaf:
    """One leaf's bound, in the solver's units. `outwards` is −1 if it is the lower one, else 1."""
    xp = _array_module(bound)
    if coding == "whole":
        # Mirrored so that outwards is up. The last integer gets as much room as the others.
        last_integer = xp.floor(outwards * bound)
        return (outwards * (last_integer + _PAST_LAST_INTEGER)).astype(bound.dtype)
    if coding == "periodic":  # It moves freely, and is wrapped when it is decoded.
        return np.array(outwards * np.inf, bound.dtype)
    return xp.log(bound) if coding == "log" else bound


def _period_of_leaf(coding: str, lower: _Leaf, upper: _Leaf) -> _Leaf:
    return upper - lower if coding == "periodic" else np.inf


def _decode_leaf_smoothly(coding: str, x: _Leaf, lower: _Leaf | None, upper: _Leaf | None) -> _Leaf:
    """One leaf in the user's units, neither rounded nor clipped."""
    if coding == "periodic" and lower is not None:
        return wrap(jnp.asarray(x), lower, upper)
    return jnp.exp(x) if coding == "log" else x


def _decode_leaf(coding: str, x: _Leaf, lower: _Leaf | None, upper: _Leaf | None) -> _Leaf:
    """One leaf as the objective gets it: of its own kind, and within the user's limits."""
    value = _decode_leaf_smoothly(coding, x, lower, upper)
    if coding == "whole":
        return _nearest_integer_within(value, lower, upper)
    if coding == "log":  # exp(log(bound)) may round to just outside the bound.
        return jnp.clip(value, lower, upper)
    return value


def _nearest_integer_within(x: _Leaf, lower: _Leaf | None, upper: _Leaf | None) -> Array:
    """Round to an integer dtype. A large bound + 0.49 may round outwards, hence the clip."""
    if lower is not None and upper is not None:
        lower = jnp.ceil(lower)
        upper = jnp.floor(upper)
    return jnp.clip(nearest_whole(x), lower, upper).astype(int)
