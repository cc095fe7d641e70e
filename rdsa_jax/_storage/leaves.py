"""A run's arrays by name, so that a checkpoint outlives changes to the state.

The fields of our own records give the names, as in `run.state.tally.steps_taken`. The leaves of
any other pytree are numbered, as in `run.params.0`: its structure is the user's or Optax's, and is
checked by other means. A field that a save lacks keeps its value from `init`. So a new field needs
only that default, whereas renaming or removing one needs a migration.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from rdsa_jax._core.checks import is_key
from rdsa_jax._core.method import is_method_state


class Mismatch(ValueError):
    """The snapshot is of another run. The message names what differs."""


def _is_our_record(node: Any) -> bool:
    return hasattr(node, "_fields") and type(node).__module__.startswith("rdsa_jax.")


def names_in(tree: Any, prefix: str) -> Iterator[str]:
    """A name for each of `jax.tree.leaves(tree)`, in that order."""
    if _is_our_record(tree):
        for field in tree._fields:
            yield from names_in(getattr(tree, field), f"{prefix}.{field}")
        return
    for number, part in enumerate(jax.tree.leaves(tree, is_leaf=_is_our_record)):
        # A method's state has one name, wherever in a chain it sits.
        name = prefix if part is tree or is_method_state(part) else f"{prefix}.{number}"
        yield from names_in(part, name) if _is_our_record(part) else [name]


def plain_leaves(tree: Any) -> list[np.ndarray]:
    leaves = jax.tree.leaves(tree)
    return [np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf) for leaf in leaves]


def dtypes_and_shapes(leaves: list[np.ndarray]) -> list[Any]:
    return [[leaf.dtype.name, list(leaf.shape)] for leaf in leaves]


def under(prefix: str, saved: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: leaf for name, leaf in saved.items() if f"{name}.".startswith(f"{prefix}.")}


def read_named(fresh: Any, prefix: str, saved: Mapping[str, np.ndarray]) -> Any:
    """The saved twin of a `fresh` tree, whose leaves are the defaults."""
    left, leaves = under(prefix, saved), []
    for name, default in zip(names_in(fresh, prefix), plain_leaves(fresh), strict=True):
        is_numbered = name.rpartition(".")[2].isdecimal()
        if is_numbered and name not in left:
            raise Mismatch("method")
        leaves.append(left.pop(name, default))
    if left:
        raise Mismatch("method")
    return as_tree(fresh, leaves)


def as_tree(like: Any, leaves: list[np.ndarray], what: str = "method") -> Any:
    """Make a tree of `leaves`, which must have the dtypes and shapes of those in `like`."""
    expected, treedef = jax.tree.flatten(like)
    if dtypes_and_shapes(leaves) != dtypes_and_shapes(plain_leaves(expected)):
        raise Mismatch(what)

    def restored(leaf: Any, other: Any) -> Any:
        if not is_key(other):
            return leaf
        return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(other))

    return jax.tree.unflatten(treedef, map(restored, leaves, expected))
