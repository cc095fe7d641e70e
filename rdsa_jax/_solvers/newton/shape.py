"""How uneven the probes' curvatures are, as far as that can be told from noise.

A *probe* is a row of the basis, and its *curvature* is the second difference y₊ + y₋ − 2y₀. A
*block* measures N random orthogonal mixtures of the probes, and a *round* is the blocks at one
centre. The engine wants every direction in the basis to have the same curvature, so that the
Hessian there is a multiple of the identity.

The *log shape* S is a symmetric matrix that says how far off that is: the Hessian in the basis is
proportional to about exp(S). A block with rotation R measures Rᵀ·diag(log curvatures)·R, with the
logs' mean taken out. This file turns a round's mean of those into the S that is to be removed:

    one block:       a fixed share, less if the curvature is unclear
    several blocks:  the share that is signal, judged by the blocks' scatter
                     plus a pull towards the axes, while noise hides the curvature
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.linalg import matmul
from rdsa_jax._solvers.newton.block_sums import CUSHION
from rdsa_jax._solvers.newton.estimate import RoundEstimate, between_block_freedom
from rdsa_jax._solvers.newton.round_sums import RoundMeans
from rdsa_jax._solvers.statistics import TINY, chi_square_bound, length

# Found by tuning.
SINGLE_BLOCK_GAIN = 0.6  # the share of the measured shape that one clear block removes
SINGLE_BLOCK_NOISE = 8  # slope variances that count against the squared curvature in that share
PRIOR_VARIANCE = 0.15  # of a diagonal entry of the log shape; the others expect 2/N of this
MIXING_GAIN_PER_BLOCK = 0.5  # the most that each block may add to the gain off the diagonal
MOST_NOISY_CHANGE = 1.5  # in a log curvature, after a round of several blocks
MOST_CLEAR_CHANGE = 8.0  # the same after one block whose slope is all signal; it is 1 with none
CLEAR_CHANGE_POWER = 4  # of the slope's signal share, by which that limit rises
RELAX_RATE = 0.6  # how fast the probes return to the axes while noise hides their curvature


class ShapeEvidence(NamedTuple):
    """What all entries of a round's measured log shape have in common."""

    noise: Array  # the variance of a measured entry
    dilution: Array  # how many times larger a true entry is than its measurement
    estimate: RoundEstimate  # the round's, which says how clear the curvature is


def cushioned_curvature(estimate: RoundEstimate) -> Array:
    """The curvature, with the cushion that each block added to it before taking logs."""
    return estimate.curvature_size + CUSHION * jnp.sqrt(estimate.slope_variance)


def single_block_gain(estimate: RoundEstimate, cushioned: Array) -> Array:
    """The factor on the shape that one block has measured, which has no scatter to judge by.

    It is believed as far as the curvature stands out of the noise, or else the slope does.
    """
    noise = SINGLE_BLOCK_NOISE * estimate.mean_slope_variance
    clarity = cushioned * estimate.curvature_low / (estimate.curvature_high**2 + noise + TINY)
    belief = jnp.clip(clarity, estimate.signal_share**2, 1)
    return SINGLE_BLOCK_GAIN * belief


def shrinkage_gain(squares: Array, count: int, prior: float, evidence: ShapeEvidence) -> Array:
    """The Wiener gain signal/(signal + noise) for a group of entries, with the dilution undone.

    The group has `count` free entries, whose measured `squares` are summed. Its signal is what
    they hold beyond noise, plus a `prior` variance as far as the curvature is clear.
    """
    estimate = evidence.estimate
    by_chance = chi_square_bound(count, 1) * evidence.noise
    measured = jnp.maximum(squares / count - by_chance, 0)
    expected = prior * estimate.curvature_low / estimate.curvature_high / evidence.dilution**2
    signal = measured + expected
    return evidence.dilution * signal / (signal + evidence.noise + TINY)


def long_round_gains(means: RoundMeans, estimate: RoundEstimate, cushioned: Array) -> Array:
    """The factor on each entry of the shape that a round of several blocks has measured.

    The diagonal has few entries, so it gets a gain of its own and is learned sooner than the rest.
    """
    n = len(means.log_shape)
    is_diagonal = np.eye(n, dtype=bool)
    squares = means.log_shape**2
    all_squares = jnp.sum(squares)
    diagonal_squares = jnp.sum(squares, where=is_diagonal)

    # The blocks' scatter about their mean is shared among the (N² + N)/2 distinct entries.
    scatter = jnp.maximum(means.shape_squares - all_squares, 0)
    noise = 2 * scatter / between_block_freedom(means.blocks) / (n**2 + n)
    # A mixed probe shows 2/(N + 2) of the shape, and the cushion flattens the logs further.
    dilution = (n + 2) / 2 * cushioned / estimate.curvature_high
    evidence = ShapeEvidence(noise=noise, dilution=dilution, estimate=estimate)

    free_scales = max(n - 1, 1)  # The diagonal sums to 0.
    diagonal_gain = shrinkage_gain(diagonal_squares, free_scales, PRIOR_VARIANCE, evidence)

    pairs = max(n * (n - 1) // 2, 1)
    mixing_squares = all_squares - diagonal_squares
    mixing_gain = shrinkage_gain(mixing_squares, pairs, PRIOR_VARIANCE * 2 / n, evidence)
    most_mixing_gain = MIXING_GAIN_PER_BLOCK * means.blocks * cushioned / estimate.curvature_high
    return jnp.where(is_diagonal, diagonal_gain, jnp.minimum(mixing_gain, most_mixing_gain))


def limit_eigenvalues(matrix: Array, largest: Array) -> Array:
    """Scale a symmetric `matrix` down until no eigenvalue's magnitude can exceed `largest`.

    (Σλ⁴)^¼ bounds them from above, and needs no factorization.
    """
    bound = jnp.sqrt(jnp.sqrt(jnp.sum(matmul(matrix, matrix) ** 2)))
    return matrix / jnp.maximum(1, bound / largest)


def trusted_shape(means: RoundMeans, estimate: RoundEstimate) -> Array:
    """The round's log shape, shrunk by the share of it that is signal, and limited in size."""
    is_long_round = means.blocks > 1
    cushioned = cushioned_curvature(estimate)
    gains = jnp.where(
        is_long_round,
        long_round_gains(means, estimate, cushioned),
        single_block_gain(estimate, cushioned),
    )
    single_block_limit = 1 + (MOST_CLEAR_CHANGE - 1) * estimate.signal_share**CLEAR_CHANGE_POWER
    largest = jnp.where(is_long_round, MOST_NOISY_CHANGE, single_block_limit)
    return limit_eigenvalues(means.log_shape * gains, largest)


def pull_towards_axes(unit_basis: Array, estimate: RoundEstimate, means: RoundMeans) -> Array:
    """A log shape whose removal makes the probes more like the axes, at right angles.

    An early outlier can flatten the probes into a plane, which noise would then hide for good. So
    the pull acts in a round of several blocks, as far as the curvature is uncertain and no probe
    has hit a wall of failures. `unit_basis` is the basis with columns of length 1.
    """
    identity = np.eye(len(unit_basis), dtype=unit_basis.dtype)
    skew = matmul(unit_basis, unit_basis.T) - identity
    applies = (means.blocks > 1) * (1 - means.walled_share)
    uncertainty = applies * estimate.curvature_error / estimate.curvature_high
    return RELAX_RATE * uncertainty / jnp.maximum(1, length(skew)) * skew
