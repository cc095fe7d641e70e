"""Freezing leaves: the method sees only the free ones, the objective sees them all."""

import dataclasses
from typing import Any

import jax
import numpy as np
import optax

from rdsa_jax._checks import is_traced
from rdsa_jax._measure.bounds import Box
from rdsa_jax._measure.labels import dress
from rdsa_jax._measure.matching import match
from rdsa_jax._measure.models import ModelOutfit, is_model
from rdsa_jax._measure.objective import read_keywords, refuse_functions
from rdsa_jax._measure.trees import PyTree, merge, select, spread
from rdsa_jax._settings import with_usual_settings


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


def with_mask(
    inner: optax.GradientTransformationExtraArgs, mask: Any, random: bool = False
) -> optax.GradientTransformationExtraArgs:
    if mask is None:
        return inner

    def init(params: PyTree) -> Any:
        return inner.init(free_leaves(mask, params))

    @with_usual_settings
    def update(updates: PyTree, state: Any, params: PyTree = None, **keywords: Any) -> Any:
        free = None if params is None else free_leaves(mask, params)
        whole, key = read_keywords(params, random, free, **keywords)
        objective = dataclasses.replace(
            whole,
            box=None if whole.box is None else Box(*(select(free, side) for side in whole.box)),
            scale=select(free, whole.scale),
            whole=select(free, whole.whole),
            period=select(free, whole.period),
            embed=lambda part: whole.embed(merge(part, params)),
        )
        updates, state = inner.update(None, state, free, value_fn=objective, key=key)
        return merge(updates, optax.tree.zeros_like(params)), state

    return optax.GradientTransformationExtraArgs(init, update)
