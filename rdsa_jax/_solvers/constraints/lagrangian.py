"""The values that the Newton engine is given in place of the loss, under constraints c(x) ≤ 0.

They are the Lagrangian, loss + λ·c, plus a parabola across each *active* constraint: one whose
multiplier λ is not 0. Along such a constraint's *normal* (its gradient) the Lagrangian may be
flat, or concave as for a product, and the engine's probes would then grow without end.

A *block* has a row for each point: the plus ends of N probes, their minus ends, and the centres.
A row holds the loss and then the M constraints. Along a probe, a function's *slope* is
(f₊ − f₋)/2, and its *curvature* is f₊ + f₋ − 2·f₀.
"""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.constraints.blocks import MeasuredBlock, column_norms
from rdsa_jax._solvers.constraints.kinds import noisy_mask
from rdsa_jax._solvers.constraints.state import ConstraintState

# Both are empirical.
SLOPE_PER_RISE = 8  # λ·c's slope along its normal, over the parabola's rise in that one probe
SHARE_RIDGE = 0.1  # Probes that share a normal more evenly than this cannot show its curvature.


def lagrangian_values(domain: Domain, state: ConstraintState, block: MeasuredBlock) -> Array:
    """The value of each point of a block, in loss units. Infinity marks a failure."""
    losses = block.rows[:, 0]
    constraint_values = block.rows[:, 1:]
    lagrangian = losses + matmul(constraint_values, state.multipliers)

    constraint_slopes = matmul(block.probes, state.normals)
    rises = _parabola_rises(lagrangian, constraint_slopes, state.multipliers)
    rises_at_both_ends = jnp.tile(rises, 2)
    centre_count = len(lagrangian) - len(rises_at_both_ends)
    augmented = lagrangian + jnp.pad(rises_at_both_ends, (0, centre_count))

    failed = _is_on_infeasible_plateau(domain, state, constraint_values)
    return jnp.where(failed, jnp.inf, augmented)


def _parabola_rises(lagrangian: Array, slopes: Array, multipliers: Array) -> Array:
    """(N,) How much the parabolas add to either end of each probe.

    `slopes` is (N, M). A probe's *share* of a constraint's normal is its squared cosine with it,
    so the shares of all probes add up to 1. A probe that follows the normal exactly would get

        rise = |λ|·‖slopes‖ / SLOPE_PER_RISE + concavity / 2

    The second term cancels any concavity, since a rise at both ends counts twice in a curvature.
    """
    steepness = column_norms(slopes)
    shares = divided(slopes**2, steepness**2)
    is_active = multipliers != 0
    usual_rise = jnp.abs(multipliers) * steepness / SLOPE_PER_RISE
    cancelling_rise = is_active * _concavity_along_normals(lagrangian, shares) / 2
    return matmul(shares, usual_rise + cancelling_rise)


def _concavity_along_normals(lagrangian: Array, shares: Array) -> Array:
    """(M,) Minus the Lagrangian's curvature along each normal, or 0 where it is convex.

    No probe follows a normal exactly. So the probes' curvatures are regressed on their `shares`
    of it (their squared cosines), and the fitted line is read off at a share of 1.
    """
    n = len(shares)
    plus = lagrangian[:n]
    minus = lagrangian[n : 2 * n]
    centres = lagrangian[2 * n :]
    curvatures = plus + minus - 2 * centres.mean()

    mean_share = 1 / n
    centred_shares = shares - mean_share
    spread_of_shares = jnp.sum(centred_shares**2, axis=0) + SHARE_RIDGE / n
    curvature_per_share = matmul(curvatures, centred_shares) / spread_of_shares

    concavity = -curvatures.mean() - curvature_per_share * (1 - mean_share)
    return jnp.nan_to_num(jnp.maximum(concavity, 0), posinf=0)  # 0 if a point has failed


def _is_on_infeasible_plateau(domain: Domain, state: ConstraintState, values: Array) -> Array:
    """Whether the run has moved to where a noisy constraint is broken and equal at all points.

    A chance of failure that has reached 1 is such a plateau. No slope shows the way back, so the
    block must fail, which makes the engine take its move back. `values` is (points, M).
    """
    lowest = values.min(axis=0)
    highest = values.max(axis=0)
    broken_and_flat = noisy_mask(domain, state.size) & (lowest > 0) & (lowest == highest)
    some_value_has_risen = jnp.any(state.means < values[0])
    has_moved_before = (state.windows > 0).any()
    return (broken_and_flat & some_value_has_risen).any() & has_moved_before
