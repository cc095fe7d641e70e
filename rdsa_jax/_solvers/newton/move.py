"""The move that ends a round, before any constraints.

A *round* is the measurements at one centre, and at that centre ± each of N *probes*. Along a probe,
the *slope* is (y₊ − y₋)/2 and the *curvature* is the second difference y₊ + y₋ − 2y₀. The probes
are kept at equal curvature, so in their basis Newton's move needs no matrix:

    slope = slope · signal / (signal + noise)
    move  = −slope / curvature, cut to the trust radius

Moves are "in probes", which means that they are coordinates in that basis.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._domain.space import Space
from rdsa_jax._solvers.newton.basis import ReshapedBasis
from rdsa_jax._solvers.newton.estimate import RoundEstimate
from rdsa_jax._solvers.newton.probe_limits import crowding, pinned_share
from rdsa_jax._solvers.newton.round_sums import RoundMeans
from rdsa_jax._solvers.newton.state import NewtonState
from rdsa_jax._solvers.newton.tails import TailStatistics
from rdsa_jax._solvers.statistics import (
    SURE,
    blend,
    chi_square_bound,
    length,
    strict_chi_square_bound,
)

# Found by tuning.
PRIOR_SQUARED_DISTANCE = 0.5  # to the minimum, in probes, that a move expects beforehand
PINNED_CURVATURE = 3.0  # what that prior assumes for pinned probes, in high estimates
CROWDED_DISCOUNT = 3.0  # Probes that fill a box divide that prior by 1 + this.
MOST_PINNED_GAIN = 2  # how many times lower than its high estimate a pinned curvature may count
SIGNAL_ERRORS = SURE + 0.5  # standard errors that show a signal; high, as every round tries
LEAST_DIP_SHARE = 0.3  # of a round's blocks, that must agree on a way off a saddle
LONGEST_BLIND_PROBE = 2  # in usual sizes; with longer ones, a run that has seen nothing stays put
LONGEST_BLIND_PROBE_IN_BOX = (
    1.4  # the same for most parameters at once, if a box or period limits them
)


class RoundMove(NamedTuple):
    """A round's move, and what it rests on. Vectors are in the reshaped probes."""

    step: Array  # the move that is made
    pace: Array  # the move whose length the probes follow: `step`, unless constraints capped it
    minima: Array  # 2×N: where the usual and the doubled probes put the minimum, from the centre
    slope: Array  # along each probe, in the loss's units
    mean_square_slope: Array  # infinite if constraints push the move, and 0 if their noise does
    constraint_variance: Array  # what the constraints' noise adds to the move, in probes squared


class FinishedRound(NamedTuple):
    """A round with its move."""

    means: RoundMeans
    estimate: RoundEstimate
    move: RoundMove


class Confinement(NamedTuple):
    """How far bounds hold the probes back. Each runs from 0 to 1."""

    crowding: Array  # 1 where doubled probes fill a box
    pinned_share: Array  # of the parameters, whose probes a nearby bound keeps from growing


def prior_signal(estimate: RoundEstimate, confinement: Confinement, n: int) -> Array:
    """A slope's expected square before it is measured: curvature² · distance² / N.

    The curvature² is the product of its high and low estimates, so it vanishes while the curvature
    is unclear. Pinned probes cannot grow to show the curvature, so they do not wait for it.
    """
    high = estimate.curvature_high
    low = blend(estimate.curvature_low, PINNED_CURVATURE * high, confinement.pinned_share)
    prior = PRIOR_SQUARED_DISTANCE * high * low / n
    # The minimum cannot be far, in probes that fill a box.
    return prior / (1 + CROWDED_DISCOUNT * confinement.crowding)


def newton_step(
    slope: Array,
    mean_square_slope: Array,
    estimate: RoundEstimate,
    trust_radius: Array,
    confinement: Confinement,
) -> Array:
    """−slope/curvature, shrunk by the share of the slope that is signal: no evidence, no move.

    `mean_square_slope` is that of the slope as it was measured, to which the noise refers.
    """
    noise = estimate.mean_slope_variance
    by_chance = chi_square_bound(slope.size, 1) * noise
    measured_signal = jnp.maximum(mean_square_slope - by_chance, 0)
    signal = measured_signal + prior_signal(estimate, confinement, slope.size)
    shrunk_slope = slope * (signal / (signal + noise))

    # The high estimate is the cautious one. Pinned probes do without its standard error.
    bolder = estimate.curvature_high - confinement.pinned_share * estimate.curvature_error
    curvature = jnp.maximum(bolder, estimate.curvature_high / MOST_PINNED_GAIN)
    within_trust = length(shrunk_slope) / trust_radius
    return -shrunk_slope / jnp.maximum(curvature, within_trust)


def may_move_blindly(extents: Array, space: Space) -> Array:
    """Whether the probes are short enough for a move that may be all noise to do little harm.

    Probes that have grown long without finding anything show that the start is hard to beat. In a
    box it takes most of them, as one parameter without effect soon fills its range.
    """
    runs_far = ~space.limited & (extents >= LONGEST_BLIND_PROBE * space.usual)
    fills_box = space.limited & (extents >= LONGEST_BLIND_PROBE_IN_BOX * space.usual)
    return ~runs_far.any() & (2 * fills_box.sum() <= extents.size)


def unconstrained_move(
    state: NewtonState, estimate: RoundEstimate, reshaped: ReshapedBasis, space: Space
) -> RoundMove:
    """Newton's move in the `reshaped` basis, or none if long probes have never shown a signal."""
    extents = state.extents
    confinement = Confinement(
        crowding=crowding(extents, space),
        pinned_share=pinned_share(extents, state.centre, space),
    )
    mean_square_slope = reshaped.old_mean_square_slope
    step = newton_step(reshaped.slope, mean_square_slope, estimate, state.trust_radius, confinement)

    may_move = state.has_seen_signal | may_move_blindly(extents, space)
    step *= may_move
    no_variance = jnp.zeros_like(mean_square_slope)
    return RoundMove(
        step=step,
        pace=step,
        minima=-reshaped.near_and_far_slopes / estimate.curvature_high,
        slope=reshaped.slope,
        mean_square_slope=mean_square_slope,
        constraint_variance=no_variance,
    )


def is_on_saddle(estimate: RoundEstimate, dip: Array, tails: TailStatistics) -> Array:
    """Whether there is no slope, and yet blocks agree on a `dip`: a probe lower on both sides.

    Where outliers fall low too, a dip may be a glitch, unless the centre has no noise at all.
    """
    has_no_slope = estimate.signal_share == 0
    blocks_agree = length(dip) > LEAST_DIP_SHARE
    is_no_glitch = ~tails.symmetric | (tails.centre_gap == 0)
    return has_no_slope & blocks_agree & is_no_glitch


def shows_signal(estimate: RoundEstimate, mean_square_slope: Array, n: int) -> Array:
    """Whether a round of `n` probes shows a curvature or a slope that noise cannot explain."""
    inflation = estimate.error_inflation
    curvature_by_chance = SIGNAL_ERRORS * inflation * estimate.curvature_error
    shows_curvature = jnp.abs(estimate.curvature) > curvature_by_chance
    chance_factor = strict_chi_square_bound(n, SIGNAL_ERRORS) * inflation**2
    shows_slope = mean_square_slope > chance_factor * estimate.mean_slope_variance
    return shows_curvature | shows_slope
