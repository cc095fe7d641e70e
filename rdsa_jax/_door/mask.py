"""Freezing leaves: the method sees only the free ones, the objective sees them all."""

import dataclasses
from typing import Any

import jax
import numpy as np

from rdsa_jax._core.checks import is_traced
from rdsa_jax._core.trees import PyTree, spread
from rdsa_jax._door.labels import dress
from rdsa_jax._door.matching import match
from rdsa_jax._door.models import ModelOutfit, is_model


def free_leaves(mask: Any, params: PyTree) -> PyTree:
    """Return `params` with None in place of each frozen leaf."""
    if mask is None:
        return params
    refuse_functions(params)
    if is_traced(mask):
        raise TypeError(
            "mask must be made of Python booleans, not traced ones. Under inject_hyperparams, "
            "pass static_args='mask'."
        )
    if callable(mask) and not is_model(mask):
        mask = mask(dress(params, only=ModelOutfit))
    flags = spread("mask", match("mask", mask, params), params, False)
    if any(np.ndim(flag) for flag in jax.tree.leaves(flags)):
        raise ValueError(
            "mask takes one boolean for each leaf. To fix single entries of an array, give them "
            "equal bounds, or split the array into leaves."
        )
    free = jax.tree.map(lambda leaf, flag: leaf if flag else None, params, flags)
    if not jax.tree.leaves(free):
        raise ValueError("mask freezes every leaf. True marks the leaves to optimize.")
    return free


@dataclasses.dataclass(frozen=True, eq=False)
class Mask:
    """A method's own `mask=`. It compares by identity, as the user's value may have no hash."""

    given: Any

    def __call__(self, params: PyTree) -> PyTree:
        return free_leaves(self.given, params)


def refuse_functions(params: PyTree) -> None:
    for path, leaf in jax.tree_util.tree_leaves_with_path(params):
        if callable(leaf):
            raise TypeError(
                f"params{jax.tree_util.keystr(path)} is a function, but init and update take only "
                "arrays. Split an Equinox model with params, rest = eqx.partition(model, "
                "eqx.is_inexact_array), and call eqx.combine(params, rest) in the loss. "
                "rdsa.minimize takes the whole model."
            )
