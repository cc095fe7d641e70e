"""The new basis after a round, in which the Hessian is nearer to a multiple of the identity.

The basis has a *probe* in each row. Along a probe, the *slope* is (y₊ − y₋)/2 and the *curvature*
is the second difference y₊ + y₋ − 2y₀. A *round* is the measurements at one centre. Its *log
shape* S is a symmetric matrix such that the Hessian in the basis is proportional to about exp(S).

    change = exp(−S/2)
    correct it, so that it explains how the slope changed over the last move (BFGS)
    basis  = change @ basis

Slopes transform as the basis does, and a move's coordinates by the inverse transpose.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import matmul
from rdsa_jax._solvers.newton.estimate import RoundEstimate
from rdsa_jax._solvers.newton.round_sums import RoundMeans
from rdsa_jax._solvers.newton.shape import pull_towards_axes, trusted_shape
from rdsa_jax._solvers.newton.state import NewtonState, extents_of
from rdsa_jax._solvers.statistics import SURE, TINY, blend, length

SQUARINGS = 4  # exp(A) is taken to be (I + A/2ᵏ) squared k times, for this k.
SPARED_SQUARINGS = 2  # Where only a vector is needed, 2² products with it cost less than these.
NO_MOVE = 1e-9  # in probes, a move too short to have a direction

# Found by tuning.
BELIEF_FROM_NOISE = 0.4  # the belief in BFGS that a move made of noise alone would earn
MOST_SECANT_RATIO = 4  # the most that BFGS changes the curvature along a move, either way
LEAST_ROUNDING_STEPS = 10  # in a move that BFGS learns from. A shorter one shows only rounding.


class ReshapedBasis(NamedTuple):
    """The new basis, before its probes are resized, and the round's slopes in it."""

    basis: Array  # a probe in each row, in the parameters' units
    extents: Array  # how far a move of one probe can take each parameter
    slope: Array  # along each new probe
    near_and_far_slopes: Array  # 2×N: `slope`, and the same as doubled probes measured it
    old_mean_square_slope: Array  # along the old probes, to which the round's variances refer
    lengthening: Array  # the log of the factor by which the shape alone grew each extent


def half_exponentials(log_shape: Array, vector: Array) -> tuple[Array, Array]:
    """About exp(−S/2), and exp(S/2) times `vector`. Repeated squaring needs no factorization."""
    identity = jnp.eye(len(log_shape), dtype=log_shape.dtype)
    powers = identity + jnp.stack([-log_shape, log_shape]) / (2 * 2**SQUARINGS)
    for _ in range(SQUARINGS - SPARED_SQUARINGS):
        powers = matmul(powers, powers)
    negative, positive = powers

    for _ in range(SPARED_SQUARINGS):
        negative = matmul(negative, negative)
    for _ in range(2**SPARED_SQUARINGS):
        vector = matmul(positive, vector)
    return negative, vector


def secant_belief(move_length: Array, expected: Array, estimate: RoundEstimate, n: int) -> Array:
    """From 0 to 1, how far the `expected` change in the slope would stand out of its noise.

    That change is a difference of two rounds' slopes, and so has twice the variance of one.
    """
    noise = 2 * SURE**2 * estimate.mean_slope_variance * n**0.5
    noise_per_signal = noise / (expected**2 + TINY)
    beyond_chance = jnp.maximum(1 / (1 + noise_per_signal) - BELIEF_FROM_NOISE, 0)
    has_moved = move_length > NO_MOVE
    return has_moved * beyond_chance / (1 - BELIEF_FROM_NOISE)


def secant_shear(direction: Array, response: Array) -> Array:
    """The vector v for which I − v·uᵀ is the BFGS update of the basis, within limits.

    A move along the unit `direction` u changed the slope by `response` r, scaled so that r = u if
    the basis is right. With a = r·u, the update has v = (r − a·u)/a + (1 − 1/√a)·u.
    """
    along = jnp.sum(response * direction)
    across = (response - along * direction) / jnp.maximum(along, 1 / MOST_SECANT_RATIO)
    limited_across = across / jnp.maximum(1, length(across))
    limited_along = jnp.clip(along, 1 / MOST_SECANT_RATIO, MOST_SECANT_RATIO)
    return limited_across + (1 - 1 / jnp.sqrt(limited_along)) * direction


def change_of_basis(
    log_shape: Array, estimate: RoundEstimate, slope_change: Array, last_move: Array
) -> Array:
    """The matrix that removes `log_shape`, and then agrees with the last move (BFGS).

    `slope_change` is what `last_move` did to the slope. Both are in the old basis.
    """
    evening, new_move = half_exponentials(log_shape, last_move)
    new_slope_change = matmul(evening, slope_change)

    move_length = length(new_move)
    direction = new_move / move_length
    expected = move_length * estimate.curvature_high + TINY
    belief = secant_belief(move_length, expected, estimate, len(log_shape))
    response = blend(direction, new_slope_change / expected, belief)

    shear = secant_shear(direction, response)
    return evening - jnp.outer(shear, matmul(direction, evening))


def reshape_basis(
    state: NewtonState, estimate: RoundEstimate, means: RoundMeans, epsilon: Array | float
) -> ReshapedBasis:
    """Turn and stretch the probes by what a round has found. `epsilon` is that of the dtype."""
    unit_basis = state.basis / state.extents
    measured_shape = trusted_shape(means, estimate)
    # To first order, exp(−S/2) changes the log of a unit column u's length by −uᵀSu/2.
    lengthening = -jnp.sum(unit_basis * matmul(measured_shape, unit_basis), axis=0) / 2

    log_shape = measured_shape + pull_towards_axes(unit_basis, estimate, means)
    slope_change = means.slope - state.last_slope
    rounding_in_probes = jnp.max(epsilon * jnp.abs(state.centre) / state.extents)
    is_real_move = length(state.last_move) > LEAST_ROUNDING_STEPS * rounding_in_probes
    change = change_of_basis(log_shape, estimate, slope_change, is_real_move * state.last_move)

    basis = matmul(change, state.basis)
    slopes = matmul(means.near_and_far_slopes, change.T)
    return ReshapedBasis(
        basis=basis,
        extents=extents_of(basis),
        slope=slopes[0],
        near_and_far_slopes=slopes,
        old_mean_square_slope=jnp.mean(means.slope**2),
        lengthening=lengthening,
    )
