"""Up to format 3, the default held a large model as flat vectors. It now holds `Leaves`."""

import itertools

import numpy as np

from rdsa_jax._core.leaves import Vector
from rdsa_jax._storage.leaves import Mismatch


def in_leaves(flat: np.ndarray, like: Vector) -> Vector:
    """The runs' `flat` vectors, cut into leaves if today's vectors, which are `like` this, are."""
    if not isinstance(like, tuple):
        return flat
    *cuts, size = itertools.accumulate(leaf.size // len(leaf) for leaf in like)
    if flat.shape != (len(like[0]), size):
        raise Mismatch("method")
    parts = np.split(flat, cuts, axis=1)
    return tuple(part.reshape(leaf.shape) for part, leaf in zip(parts, like, strict=True))
