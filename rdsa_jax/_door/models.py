"""Equinox and Flax NNX models, taken apart into arrays. Neither library is imported here."""

import dataclasses
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rdsa_jax._core.checks import is_key


def _is_instance(value: Any, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _is_nnx(value: Any) -> bool:
    return _is_instance(value, "flax.nnx", "Module")


def is_variable(value: Any) -> bool:
    return _is_instance(value, "flax.nnx", "Variable")


def is_model(value: Any) -> bool:
    return _is_nnx(value) or _is_instance(value, "equinox", "Module")


def has_weights(value: Any) -> bool:
    return _is_nnx(value) or (is_model(value) and any(map(_is_weight, jax.tree.leaves(value))))


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _is_weight(leaf: Any) -> bool:
    """A floating array, or what `rdsa.real`, `rdsa.integer` or `rdsa.per_run` made."""
    if _is_array(leaf):
        return bool(jnp.issubdtype(leaf.dtype, jnp.inexact))
    return dataclasses.is_dataclass(leaf) and type(leaf).__module__.startswith("rdsa_jax.")


def _trained_in(node: Any) -> list[bool]:
    """For each leaf of one entry of an NNX state."""
    is_param = _is_instance(node, "flax.nnx", "Param")
    return [is_param and (_is_weight(x) or isinstance(x, float)) for x in jax.tree.leaves(node)]


class ModelOutfit(NamedTuple):
    graph: Any  # of an NNX model, whose state `treedef` then describes
    treedef: Any
    constants: tuple[Any, ...]  # for each leaf, with None where a part goes
    # For each part:
    paths: tuple[tuple[str, ...], ...]
    trained: tuple[bool, ...]
    key_impls: tuple[Any, ...]  # A key travels as its data, which NumPy can hold.

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(".".join(path) for path in self.paths)

    @classmethod
    def split(cls, model: Any) -> tuple["ModelOutfit", list[Any]]:
        if _is_nnx(model):
            graph, tree = sys.modules["flax.nnx"].split(model)
            trained = [
                f for n in jax.tree.leaves(tree, is_leaf=is_variable) for f in _trained_in(n)
            ]
        else:
            graph, tree = None, model
            trained = [_is_weight(leaf) for leaf in jax.tree.leaves(model)]
        leaves, treedef = jax.tree.flatten_with_path(tree)
        constants, paths, flags, key_impls, parts = [], [], [], [], []
        for (path, leaf), flag in zip(leaves, trained, strict=True):
            is_part = flag or _is_array(leaf)
            constants.append(None if is_part else leaf)
            if is_part:
                paths.append(tuple(map(label_of, path)))
                flags.append(flag)
                key_impls.append(jax.random.key_impl(leaf) if is_key(leaf) else None)
                parts.append(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        return cls(graph, treedef, *map(tuple, (constants, paths, flags, key_impls))), parts  # type: ignore[arg-type]

    def dress(self, parts: Any) -> Any:
        arrays = map(_restored, parts, self.trained, self.key_impls)
        tree = self.treedef.unflatten([next(arrays) if c is None else c for c in self.constants])
        return tree if self.graph is None else sys.modules["flax.nnx"].merge(self.graph, tree)

    def __reduce__(self) -> Any:
        """Pickle and copy it as a model: Equinox's tree structures survive neither."""
        blanks = [
            jax.random.key_data(jax.random.key(0, impl=impl))
            if impl
            else np.zeros((), float if trained else int)
            for trained, impl in zip(self.trained, self.key_impls, strict=True)
        ]
        return _outfit_of, (self.dress(blanks),)


def _outfit_of(model: Any) -> ModelOutfit:
    return ModelOutfit.split(model)[0]


def _restored(part: Any, trained: bool, key_impl: Any) -> Any:
    """A host run hands out NumPy values, on which a model could not update its own state."""
    if trained or not _is_array(part):
        return part
    return jax.random.wrap_key_data(part, impl=key_impl) if key_impl else jnp.asarray(part)


def label_of(key: Any) -> str:
    return jax.tree_util.keystr((key,), simple=True)
