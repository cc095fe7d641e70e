"""From one block's measurements to the values, noise and gradients of M constraints.

A *block* measures centre + p and centre − p for each of K probes p, and then the centre at least
twice. It is a table with a *row* for each point, in the order: K plus ends, K minus ends, centres.
A row holds the loss, and then each constraint. An entry that is not finite marks a failure.

Along a probe, the *slope* of a function f is (f₊ − f₋)/2. A constraint's *normal* is its gradient
in the N parameters, so that slopes = probes @ normals.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.linalg import matmul
from rdsa_jax._core.request import Observed, Request
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.constraints.kinds import has_rounding, noisy_mask
from rdsa_jax._solvers.constraints.state import ConstraintState, ConstraintSums

RIDGE = 0.2  # the share of a probe that rounding must leave for it to show a slope; empirical


class MeasuredBlock(NamedTuple):
    """A block with as many probes as parameters, which therefore shows whole gradients."""

    rows: Array  # (points, 1 + M)
    probes: Array  # (N, N) a probe in each row
    rounding_shifts: Array  # (points, N) how far rounding its integers moved each point


class ConstraintReading(NamedTuple):
    """What one block shows, in each constraint's own units."""

    values: Array  # (M,) the mean at the centre
    noise_variances: Array  # (M,) the variance of that mean
    slopes: Array  # (K, M) along each probe
    loss_steepness: Array  # the norm of the loss's K slopes, in loss units


def column_norms(matrix: Array) -> Array:
    """The Euclidean norm of each column, or of a vector."""
    return jnp.sqrt(jnp.sum(matrix**2, axis=0))


def read_rows(domain: Domain, request: Request, observed: Observed) -> Array:
    """A row for each point of a step: the loss, the known constraints, and the noisy ones."""
    columns = [observed.values[:, None]]
    if domain.region is not None:
        known_constraints = jax.vmap(domain.region.values)(request.points())
        columns.append(known_constraints)
    if observed.constraints is not None:
        columns.append(observed.constraints)
    dtype = observed.values.dtype
    return jnp.hstack([column.astype(dtype) for column in columns])


def read_block(state: ConstraintState, rows: Array, pairs: int) -> ConstraintReading:
    """Read a block of K = `pairs` probes.

    Failures give no news: a failed probe has no slope, and a failed centre has the running mean.
    """
    values = rows[:, 1:]
    plus, minus, centres = jnp.split(values, [pairs, 2 * pairs])
    succeeded = jnp.isfinite(values).all(axis=1, keepdims=True)

    both_ends_succeeded = succeeded[:pairs] & succeeded[pairs : 2 * pairs]
    slopes = jnp.where(both_ends_succeeded, (plus - minus) / 2, 0)

    centres = jnp.where(succeeded[2 * pairs :], centres, state.means)
    deviations = centres - centres[0]  # so that equal values have a variance of exactly 0
    measurement_variances = jnp.var(deviations, axis=0, ddof=1)
    return ConstraintReading(
        values=centres.mean(axis=0),
        noise_variances=measurement_variances / len(centres),
        slopes=slopes,
        loss_steepness=_loss_steepness(rows[:, 0], pairs),
    )


def _loss_steepness(losses: Array, pairs: int) -> Array:
    """The norm of the loss's slopes along the probes that did not fail."""
    plus = losses[:pairs]
    minus = losses[pairs : 2 * pairs]
    slopes = jnp.nan_to_num((plus - minus) / 2, posinf=0, neginf=0)
    return column_norms(slopes)


def as_sums(state: ConstraintState, reading: ConstraintReading, normals: Array) -> ConstraintSums:
    """One block's terms in the sums that are kept until the next move."""
    return ConstraintSums(
        blocks=jnp.ones((), reading.values.dtype),
        loss_steepness=reading.loss_steepness,
        normals=normals,
        values=reading.values,
        squared_deviations=(reading.values - state.means) ** 2,
        noise_variances=reading.noise_variances,
    )


def block_sums(domain: Domain, state: ConstraintState, block: MeasuredBlock) -> ConstraintSums:
    """Read a block, turn its slopes into normals, and return its terms in the sums."""
    reading = read_block(state, block.rows, pairs=len(block.probes))
    normals = _solve_for_normals(block.probes, reading.slopes)
    if not has_rounding(domain, state.size):
        return as_sums(state, reading, normals)

    # Known constraints were computed at the points as asked, but noisy ones at the rounded points.
    noisy = noisy_mask(domain, state.size)
    fitted_normals = _fit_normals(domain, block, reading.slopes, state.normals)
    normals = jnp.where(noisy, fitted_normals, normals)

    centre_shift = block.rounding_shifts[-1]
    change_by_rounding = matmul(centre_shift, state.normals)
    at_unrounded_centre = reading.values - noisy * change_by_rounding
    return as_sums(state, reading._replace(values=at_unrounded_centre), normals)


def _solve_for_normals(probes: Array, slopes: Array) -> Array:
    """Solve probes @ normals = slopes, in units that give every parameter the same scale."""
    extents = column_norms(probes)
    scaled_normals = jnp.linalg.solve(probes / extents, slopes)
    return scaled_normals / extents[:, None]


def _fit_normals(domain: Domain, block: MeasuredBlock, slopes: Array, old_normals: Array) -> Array:
    """The least change Δ to the old normals that explains `slopes` along the probes as rounded.

    Rounding can make probes vanish or coincide, so this is a ridge regression, solved by QR:

        minimize ‖rounded_probes @ (old + Δ) − slopes‖² + RIDGE²·(‖probes @ Δ‖² + ‖Δ[integers]‖²)

    To undo the rounding with the old normals would feed their errors back, which can diverge.
    """
    n = len(block.probes)
    plus_shifts = block.rounding_shifts[:n]
    minus_shifts = block.rounding_shifts[n : 2 * n]
    rounded_probes = block.probes + (plus_shifts - minus_shifts) / 2
    unexplained_slopes = slopes - matmul(rounded_probes, old_normals)

    # However thin the probes are in some direction, an integer shows no slope below one unit.
    integer_units = np.diag(domain.whole).astype(block.probes.dtype)
    design = jnp.vstack([rounded_probes, RIDGE * block.probes, RIDGE * integer_units])

    extents = column_norms(block.probes)
    q, r = jnp.linalg.qr(design / extents)
    right_side = matmul(q[:n].T, unexplained_slopes)  # The ridge's rows have a target of 0.
    scaled_change = jax.scipy.linalg.solve_triangular(r, right_side)
    return old_normals + scaled_change / extents[:, None]
