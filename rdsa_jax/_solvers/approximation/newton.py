"""The Newton direction Υ(H)⁻¹g, made to respect bounds and constraints.

g is the gradient, H is the Hessian, and Υ makes H positive definite. The parameters move against
this direction. A diagonal Hessian is held as a vector.

A driver puts each new point back within the bounds and constraints, by the shortest way. That
alone would do for gradient descent, but it makes Newton's method converge to the wrong point. So
the direction has to allow for them first.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.algorithm import Step
from rdsa_jax._core.linalg import matmul
from rdsa_jax._domain.box import Box
from rdsa_jax._domain.domain import Domain

# From a Hessian H and a vector v to Υ(H)⁻¹v.
HessianSolve = Callable[[Array, Array], Array]
# A user's own Υ: from the Hessian and the step's number to a positive definite matrix.
Projection = Callable[[Array, Array], Array]


def newton_direction(
    solve: HessianSolve, hessian: Array, gradient: Array, x: Array, domain: Domain
) -> Array:
    """Υ(H)⁻¹g at the point `x`, without the part that the domain forbids."""
    if domain.region is not None:  # There are constraints, and the region has the bounds too.
        return domain.region.deflect(lambda vector: solve(hessian, vector), gradient, x, step=1)
    if domain.box is not None and hessian.ndim == 2:
        hessian = _decouple_blocked_parameters(hessian, gradient, x, domain.box)
    return solve(hessian, gradient)


def _decouple_blocked_parameters(hessian: Array, gradient: Array, x: Array, box: Box) -> Array:
    """Zero the off-diagonal entries of parameters that press on a bound.

    The others then take the step that is right without them. A parameter presses on a bound if its
    own Newton step, |gᵢ / Hᵢᵢ| downhill, would reach it.
    """
    room_downhill = jnp.where(gradient > 0, x - box.lower, box.upper - x)
    stops_short = room_downhill * jnp.abs(jnp.diag(hessian)) > jnp.abs(gradient)
    is_free = stops_short | jnp.isinf(room_downhill)

    both_free = jnp.outer(is_free, is_free)
    on_diagonal = np.eye(x.size, dtype=bool)
    return jnp.where(both_free | on_diagonal, hessian, 0)


def gradient_before_shift(gradient: Array, hessian: Array, shift: Array | None) -> Array:
    """The gradient at x, from one that was measured at x + shift: g − H·shift."""
    if shift is None:
        return gradient
    change = hessian * shift if hessian.ndim == 1 else matmul(hessian, shift)
    return gradient - change


def solve_projected(hessian: Array, vector: Array, projection: Projection, step: Step) -> Array:
    """Υ(H)⁻¹·vector, with the user's `projection` as Υ."""
    definite = jnp.asarray(projection(hessian, step.number), step.x.dtype)
    if definite.shape != hessian.shape:
        raise ValueError(
            f"projection must keep the Hessian's shape {hessian.shape}, but returned "
            f"{definite.shape}. A diagonal Hessian is a vector."
        )
    if definite.ndim == 1:
        return vector / definite
    return jnp.linalg.solve(definite, vector)
