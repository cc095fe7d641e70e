"""Weights for a Hessian average with feedback: each estimate counts by its inverse variance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._solvers.approximation.differences import Stencil


class Weighing(NamedTuple):
    """Under steady noise the variance goes as 1/δ⁴, which gives Spall's optimal weights.

    Without noise it falls with the average's own error, so the weight stays up and that error
    falls geometrically.
    """

    next_weight: Array
    correction_size: Array

    def after(self, correction: Array, most: float) -> "Weighing":
        size, largest = self.correction_size, jnp.abs(correction).max()
        fresh = largest * jnp.sqrt(jnp.mean((correction / jnp.where(largest > 0, largest, 1)) ** 2))
        rate = min(most, 0.25)
        ratio = jnp.where(size > 0, 1 + rate * ((fresh / size) ** 2 - 1), 1)
        # An early correction may be tiny by chance, and must not silence all later ones.
        weight = self.next_weight / jnp.minimum(ratio, 5)
        size = jnp.where(size > 0, size * jnp.sqrt(ratio), fresh)
        return Weighing(weight / (1 + weight), size)


def largest_weight(stencil: Stencil, n: int) -> float:
    """One random direction tells about one of the Hessian's entries, so no more can be stable."""
    entries = n * (n + 1) / 2 if stencil.full_hessian else n
    return min(1.0, stencil.scheme.count(n) / entries) if stencil.scheme.sampled else 1.0
