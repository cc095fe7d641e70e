"""Bounds on each parameter."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from rdsa_jax._core.trees import PyTree


class Box(NamedTuple):
    """Each side is a pytree like the parameters, or a flat vector."""

    lower: PyTree
    upper: PyTree

    def clip(self, params: PyTree) -> PyTree:
        return jax.tree.map(jnp.clip, params, self.lower, self.upper)
