"""Which points a step measures: a centre, and pairs of probes on lines through it.

The centre is usually the proposed point, and otherwise the iterate, which is the last accepted
one. Pairs follow the directions of the basis that `allocation` gives them. Direction i belongs to
parameter i, and is skipped if that is fixed. The points come in this order:

    each pair's first probe, each pair's second probe, the centres

A pair that is not `probing` stays at the centre, and so gives two more repeats of it. Under common
random numbers a repeat tells nothing. Every pair then probes, and the last point is the iterate,
so that it can be compared with the centre under the same noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.least_squares.allocation import allocate_pairs
from rdsa_jax._solvers.least_squares.basis import ProbeBasis
from rdsa_jax._solvers.least_squares.merit import probe_noise_norm
from rdsa_jax._solvers.least_squares.probe_lengths import measure_effects
from rdsa_jax._solvers.least_squares.ranges import ParameterRanges
from rdsa_jax._solvers.least_squares.state import FitState

# Where the two compared points stand among a step's points, under common random numbers.
CENTRE_ROW = -2
ITERATE_ROW = -1

LEAST_ROOM = 0.25  # of a probe, to the nearer bound. With less, two on one side are more precise.
LEAST_CHORD_ROOM = 0.1  # likewise for a chord, whose curvature would be all noise with less
FAINT_SLOPE = 5.0  # norms of the noise: a probe that changes less cannot spare any length. Tuned.
INTERACTION_SHARE = 0.25  # of the steps, in which flat parameters are moved together. Tuned.
GOLDEN_RATIO = 0.6180339887  # Multiples of an irrational never fall into step with the sweep.
PHASE_PERIOD = 1000  # steps, after which those multiples start again, so that they stay small


class PointCounts(NamedTuple):
    """How a step divides its points."""

    pairs: int
    centres: int

    @property
    def total(self) -> int:
        return 2 * self.pairs + self.centres


class StepDesign(NamedTuple):
    """A step's points, and what each is for."""

    points: Array  # (points, N), in the order of this file's docstring
    centre: Array  # (N,)
    is_central: Array  # (points,), whether a point counts as a measurement of the centre
    direction_indices: Array  # (pairs,), the direction that each pair follows
    positions: Array  # (2, pairs), its probes as multiples of that direction
    as_chord: Array  # (pairs,), whether its slope is to be that of the chord between them
    probing: Array  # (pairs,), whether it leaves the centre
    tests_interaction: Array  # (pairs,), whether it moves the flat parameters instead
    next_sweep_position: Array

    def by_pair(self, rows: Array) -> Array:
        """From a row for each point to the probes' rows, shaped (2, pairs, row length)."""
        pairs = len(self.direction_indices)
        return rows[: 2 * pairs].reshape(2, pairs, -1)

    def holds_for_both_probes(self, flags: Array) -> Array:
        """From a flag for each point to one for each pair."""
        pairs = len(self.direction_indices)
        return flags[:pairs] & flags[pairs : 2 * pairs]


class InteractionPairs(NamedTuple):
    """Pairs that move several parameters at once, in place of their usual direction."""

    chosen: Array  # (pairs,), which pairs do so
    offsets: Array  # (2, pairs, N), from the centre


def design_step(
    state: FitState, domain: Domain, ranges: ParameterRanges, counts: PointCounts, number: Array
) -> StepDesign:
    """The points of the step with this `number`."""
    common_noise = domain.common_random_numbers
    allocation = allocate_pairs(state, domain, ranges, counts.pairs, number)
    probing = allocation.probing
    centre = _choose_centre(state, counts, probing)

    direction_indices = allocation.direction_indices
    as_chord = _needs_chord(state, ranges, centre)
    all_positions = _probe_positions(state.basis, ranges, centre, as_chord)
    positions = all_positions[:, direction_indices] * probing
    offsets = positions[..., None] * state.basis.directions[direction_indices]
    interactions = _interaction_pairs(state, ranges, direction_indices, number)
    offsets = jnp.where((interactions.chosen & probing)[:, None], interactions.offsets, offsets)
    probes = centre + offsets.reshape(2 * counts.pairs, -1)

    centres = [centre] * counts.centres
    if common_noise:
        centres[ITERATE_ROW] = state.iterate
    return StepDesign(
        points=jnp.concatenate([probes, jnp.stack(centres)]),
        centre=centre,
        is_central=_central_points(counts, probing, common_noise),
        direction_indices=direction_indices,
        positions=positions,
        as_chord=as_chord[direction_indices],
        probing=probing,
        tests_interaction=interactions.chosen,
        next_sweep_position=allocation.next_sweep_position,
    )


def _choose_centre(state: FitState, counts: PointCounts, probing: Array) -> Array:
    """The proposed point if this step can judge it, and otherwise the iterate.

    Unless a clear decrease is predicted, that takes repeats: a single measurement could not tell
    the move's harm from an outlier.
    """
    has_repeats = (counts.centres > 1) | ~probing.all()
    can_judge = state.proposal.is_testable | has_repeats
    return jnp.where(can_judge, state.proposal.point, state.iterate)


def _central_points(counts: PointCounts, probing: Array, common_noise: bool) -> Array:
    """Which of the step's points are independent measurements of the centre."""
    if common_noise:
        return jnp.arange(counts.total) == counts.total + CENTRE_ROW
    stays = ~probing
    return jnp.concatenate([stays, stays, jnp.ones(counts.centres, bool)])


def _needs_chord(state: FitState, ranges: ParameterRanges, centre: Array) -> Array:
    """Which directions are too faint to be cut short by a bound, and show no curvature.

    A curvature too small to see biases a chord by about as much as noise upsets a parabola.
    """
    noise = probe_noise_norm(state)
    effects = measure_effects(state, noise)
    is_cut_short = ranges.distance_to_bound(centre) < state.basis.own_lengths
    is_faint = (effects.slopes < FAINT_SLOPE * noise) | ~effects.slope_is_visible
    return is_cut_short & is_faint & (effects.least_curvatures == 0) & ~ranges.is_integer


def _probe_positions(
    basis: ProbeBasis, ranges: ParameterRanges, centre: Array, as_chord: Array
) -> Array:
    """Where along each direction its two probes go, shaped (2, N).

    They go to ±1, or less far if a bound is near. If it is too near, they go to 1 and 2 on the
    side away from it. A chord keeps its length, and slides away from the bound.
    """
    room = jnp.minimum(ranges.distance_to_bound(centre) / basis.own_lengths, 1)
    fits_both_sides = jnp.where(ranges.is_integer, room > 0, room >= LEAST_ROOM)

    lower_is_nearer = centre - ranges.lower < ranges.upper - centre
    one_inward = jnp.where(lower_is_nearer, 1, -1).astype(centre.dtype)
    # An integer's second probe stays at the centre, as the next value may be the only other one.
    two_inward = jnp.where(ranges.is_integer, 0, 2 * one_inward)

    first = jnp.where(fits_both_sides, room, one_inward)
    second = jnp.where(fits_both_sides, -room, two_inward)
    near_end = jnp.where(room >= LEAST_CHORD_ROOM, -room, LEAST_ROOM)
    slid = one_inward * jnp.stack([2 - room, near_end])
    return jnp.where(as_chord, slid, jnp.stack([first, second]))


def _interaction_pairs(
    state: FitState, ranges: ParameterRanges, direction_indices: Array, step_number: Array
) -> InteractionPairs:
    """Look for parameters that act only together, as a and b do in a·b at 0.

    A parameter is flat if it shows no effect alone. In some steps, a flat parameter's pair also
    shifts all the other flat ones. Such a pair tells no slope, but may find a better point.
    """
    flat = state.flat & ~state.integer_or_fixed
    lengths = flat * jnp.minimum(state.basis.own_lengths, ranges.usual_extent)
    phases = _quasi_random_phases(step_number, flat.size)
    signed_lengths = jnp.where(phases < 0.5, lengths, -lengths)

    is_own_parameter = direction_indices[:, None] == jnp.arange(flat.size)
    shift_of_others = ~is_own_parameter * signed_lengths
    own_probe = is_own_parameter * lengths

    several_are_flat = flat.sum() > 1
    is_interaction_step = phases[0] < INTERACTION_SHARE
    return InteractionPairs(
        chosen=flat[direction_indices] & several_are_flat & is_interaction_step,
        offsets=jnp.stack([shift_of_others + own_probe, shift_of_others - own_probe]),
    )


def _quasi_random_phases(step_number: Array, count: int) -> Array:
    """`count` numbers in [0, 1), each of which covers that interval evenly over the steps."""
    rotation = (1 + step_number % PHASE_PERIOD) * GOLDEN_RATIO
    return (rotation * (1 + jnp.arange(count))) % 1
