"""The directions to probe along. A probe is a point's offset for a finite difference.

Each direction moves its own parameter, and moves the earlier ones so as to cancel as much of that
one's effect as they can. So a narrow valley gets a direction of its own, whose slope is measured
directly, and not as a small difference of large ones. With J the residuals' Jacobian, the
directions are orthogonal in the metric

    JᵀJ / resolution² + diag(1 / leeway²)

The *resolution* is the least change in the residuals that is worth cancelling. A parameter's
*leeway* is how far the others' directions may move it: its extent, or less near a bound.

A direction is no longer than the residuals' curvature allows, which the extents stand for, and no
longer than it takes to change the residuals clearly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from rdsa_jax._core.linalg import diagonal_of, matmul
from rdsa_jax._solvers.least_squares.norms import squared_norm


class ProbeTargets(NamedTuple):
    """What a probe should do to the residuals. Both are norms, in the residuals' units."""

    curvature: Array  # the second difference that a probe of a whole extent aims at
    change: Array  # the first difference that is enough


class ProbeBasis(NamedTuple):
    """N directions for N parameters, each as long as a probe."""

    directions: Array  # (N, N). Row i moves parameter i, which is its own, and those before it.
    inverse: Array  # (N, N), the inverse of `directions`
    extents: Array  # (N,), the most that any direction moves each parameter
    targets: ProbeTargets  # those that the basis was built for, or zeros if there were none

    @property
    def own_lengths(self) -> Array:
        """How far each direction moves its own parameter."""
        return jnp.abs(diagonal_of(self.directions))

    @property
    def axis_curvatures(self) -> Array:
        """The norm of the residuals' second derivative in each parameter, as the extents imply.

        Each extent is adapted until a probe of that length has the target second difference.
        """
        return self.targets.curvature / self.extents**2

    def coordinates_of(self, move: Array) -> Array:
        """A move of the parameters, as multiples of the directions."""
        return matmul(move, self.inverse)

    def move_of(self, coordinates: Array) -> Array:
        """The move of the parameters that these multiples of the directions add up to."""
        return matmul(coordinates, self.directions)


def axis_basis(extents: Array) -> ProbeBasis:
    """A direction along each parameter's axis, for when no slope is known."""
    zero = jnp.zeros((), extents.dtype)
    return ProbeBasis(
        directions=jnp.diag(extents),
        inverse=jnp.diag(1 / extents),
        extents=extents,
        targets=ProbeTargets(curvature=zero, change=zero),
    )


class Coupling(NamedTuple):
    """How far a direction may use other parameters to cancel its own one's effect."""

    resolution: Array  # in the residuals' units
    leeway: Array  # (N,)
    alone: Array  # (N,), whether a parameter is probed along its axis, and by no other direction


def whitened_basis(
    slopes: Array, extents: Array, targets: ProbeTargets, coupling: Coupling, is_integer: Array
) -> ProbeBasis:
    """The directions of this file's docstring.

    Args:
        slopes: Jᵀ, with a row for each parameter and a column for each residual.
        extents: The most that a direction may move each parameter.
        targets: What a probe should do to the residuals.
        coupling: How the directions may mix parameters.
        is_integer: Which parameters must move by a whole number. They must be `alone`.
    """
    in_target_changes = slopes * (extents / targets.change)[:, None]
    lone_shrinkage = _shrinkage_if_alone(in_target_changes, extents, is_integer)

    # With parameters in leeways and residuals in resolutions, the metric is I + scaled·scaledᵀ.
    leeway = jnp.where(coupling.alone, extents, coupling.leeway)
    scaled_slopes = slopes * (leeway / coupling.resolution)[:, None]
    root = _metric_root(scaled_slopes, coupling.alone, lone_shrinkage)
    identity = jnp.diag(jnp.ones_like(extents))
    directions = solve_triangular(root, identity).T * leeway

    limits = jnp.where(identity > 0, extents, leeway)
    changes = matmul(directions, slopes) / targets.change
    overlength = jnp.sqrt(squared_norm(directions / limits) + squared_norm(changes))
    overlength = jnp.where(coupling.alone, 1, overlength)
    return ProbeBasis(
        directions=directions / overlength[:, None],
        inverse=root.T / leeway[:, None] * overlength,
        extents=extents,
        targets=targets,
    )


def _shrinkage_if_alone(scaled_slopes: Array, extents: Array, is_integer: Array) -> Array:
    """Each parameter's extent over the length of a probe that moves only that parameter.

    `scaled_slopes` are in target changes for each extent. An integer's probe is whole.
    """
    shrinkage = jnp.sqrt(1 + squared_norm(scaled_slopes))
    whole_length = jnp.maximum(jnp.floor(extents / shrinkage), 1)
    return jnp.where(is_integer, extents / whole_length, shrinkage)


def _metric_root(scaled_slopes: Array, alone: Array, lone_shrinkage: Array) -> Array:
    """The upper triangular R with RᵀR = I + scaled_slopes·scaled_slopesᵀ, found by QR.

    The row and column of a parameter that is `alone` hold only its `lone_shrinkage`.
    """
    identity = jnp.diag(jnp.ones_like(lone_shrinkage))
    coupled_slopes = scaled_slopes * ~alone[:, None]
    diagonal = identity * jnp.where(alone, lone_shrinkage, 1)
    root = jnp.linalg.qr(jnp.concatenate([coupled_slopes.T, diagonal]), mode="r")

    has_negative_pivot = diagonal_of(root)[:, None] < 0
    root = jnp.where(has_negative_pivot, -root, root)
    # Rounding would mix a lone parameter with the others.
    in_lone_row_or_column = alone | alone[:, None]
    return jnp.where(in_lone_row_or_column, identity * root, root)
