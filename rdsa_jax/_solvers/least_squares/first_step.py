"""A fit's first step, whose points were chosen by the algorithm for plain values.

Outside JAX those points are handed out before anyone knows that residuals will come back. So the
fit makes what it can of them:

    the last point is the centre, and becomes the first iterate
    points equal to it are repeats, which give the model's intercept and the noise
    points that differ from it in one parameter make a pair on that axis, which gives a slope
    any point may be remembered as the best probe

A parameter's extent is the most that a probe moves it. Outputs are the residuals and constraints.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import Outcome
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.least_squares.basis import axis_basis
from rdsa_jax._solvers.least_squares.best_points import remember_best_probe
from rdsa_jax._solvers.least_squares.finish import finish_step
from rdsa_jax._solvers.least_squares.learn_centres import with_noise_of
from rdsa_jax._solvers.least_squares.learn_pairs import learn_from_pairs
from rdsa_jax._solvers.least_squares.measurements import (
    CentreSample,
    StepMeasurements,
    pool_repeats,
)
from rdsa_jax._solvers.least_squares.merit import noise_norm
from rdsa_jax._solvers.least_squares.norms import norm
from rdsa_jax._solvers.least_squares.pairs import PairDifferences, fit_parabolas
from rdsa_jax._solvers.least_squares.probe_lengths import probe_targets
from rdsa_jax._solvers.least_squares.ranges import read_ranges
from rdsa_jax._solvers.least_squares.state import FitState, with_start

SAME_COORDINATE = 8  # rounding steps within which two coordinates count as equal


class AxisPairs(NamedTuple):
    """One pair of probes for each parameter."""

    differences: PairDifferences
    extents: Array  # (N,), how far on average the two lie from the centre


def tell_first_step(
    domain: Domain, state: FitState, start: Array, measured: StepMeasurements
) -> Outcome:
    """Build the first model from a blank state, and propose the first move."""
    centre = measured.points[-1]
    before = with_start(state, domain, start, iterate=centre)
    measured = _snap_to_centre(measured, domain, centre, before.extents)

    is_central = jnp.all(measured.points == centre, axis=1)
    sample = _first_sample(domain, centre, measured, is_central)
    state = with_noise_of(before, sample)._replace(
        intercept=sample.as_intercept(),
        last_outputs=sample.mean,
        centre_failure_rate=_first_failure_rate(measured, is_central),
    )

    pairs = _pairs_on_axes(measured, sample, default_extents=before.extents)
    state = _with_basis_of(state, pairs)
    moved_in_failure = (measured.points != centre) & ~measured.succeeded[:, None]
    failed_axes = jnp.any(moved_in_failure, axis=0)
    ranges = read_ranges(domain, start, centre)
    state, _ = learn_from_pairs(state, ranges, pairs.differences, failed_axes)

    first_without_slope = jnp.argmin(state.derivatives.slope_weights > 0)
    state = state._replace(sweep_position=first_without_slope.astype("int32"))
    state = remember_best_probe(state, domain, measured, eligible=measured.succeeded)
    return finish_step(before, state, domain, start, measured.succeeded)


def _snap_to_centre(
    measured: StepMeasurements, domain: Domain, centre: Array, extents: Array
) -> StepMeasurements:
    """Make coordinates equal to the centre's where they differ only by rounding.

    The same coordinate may have been computed in two ways.
    """
    tolerance = SAME_COORDINATE * domain.epsilon * (jnp.abs(centre) + extents)
    is_same = jnp.abs(measured.points - centre) <= tolerance
    return measured._replace(points=jnp.where(is_same, centre, measured.points))


def _first_sample(
    domain: Domain, centre: Array, measured: StepMeasurements, is_central: Array
) -> CentreSample:
    """The mean and the noise of the centre's repeats."""
    sample = pool_repeats(centre, measured.outputs, measured.succeeded & is_central)
    if not domain.common_random_numbers:
        return sample
    # Repeats with the same random numbers are one measurement, and show no noise.
    no_degrees = jnp.zeros_like(sample.size)
    return sample._replace(size=jnp.minimum(sample.size, 1), degrees_of_freedom=no_degrees)


def _first_failure_rate(measured: StepMeasurements, is_central: Array) -> Array:
    """The share of the centre's repeats that failed, with one success added to keep it below 1."""
    failures = jnp.sum(is_central & ~measured.succeeded)
    rate = failures / (is_central.sum() + 1)
    return rate.astype(measured.points.dtype)


def _pairs_on_axes(
    measured: StepMeasurements, sample: CentreSample, default_extents: Array
) -> AxisPairs:
    """Pair up the two outermost points on each axis through the centre.

    An axis without such points gets a pair of no weight, and its default extent.
    """
    offsets = measured.points - sample.point
    changes = measured.outputs - sample.mean
    can_compare = measured.succeeded & (sample.size > 0)

    # These masks are shaped (points, axes).
    moves_along = offsets != 0
    moves_one_parameter = jnp.sum(moves_along, axis=1) == 1
    is_on_axis = moves_along & moves_one_parameter[:, None] & can_compare[:, None]
    has_pair = is_on_axis.any(axis=0)

    def outermost(sign: int) -> Array:
        """For each axis, the index of its furthest point in that sense."""
        return jnp.argmax(jnp.where(is_on_axis, sign * offsets, -jnp.inf), axis=0)

    axes = jnp.arange(default_extents.size)
    ends = jnp.stack([outermost(+1), outermost(-1)])
    signed_distances = offsets[ends, axes]
    extents = jnp.where(has_pair, jnp.abs(signed_distances).mean(axis=0), default_extents)
    differences = fit_parabolas(
        direction_indices=axes,
        positions=signed_distances / extents,
        offsets=offsets[ends],
        changes=changes[ends],
        usable=has_pair,
    )
    return AxisPairs(differences=differences, extents=extents)


def _with_basis_of(state: FitState, pairs: AxisPairs) -> FitState:
    """Take the axes that the pairs followed as the basis, with targets to judge their length by."""
    # The state has no slopes yet, so its noise lacks the rounding of the probes' outputs.
    largest_change = norm(state.residuals_of(pairs.differences.slopes)).max()
    noise = noise_norm(state) + jnp.finfo(state.iterate.dtype).eps * largest_change
    residual_norm = norm(state.residuals_of(state.intercept.mean))
    targets = probe_targets(residual_norm, noise, state.derivatives.slope_weights)
    basis = axis_basis(pairs.extents)._replace(targets=targets)
    return state._replace(basis=basis, extents=pairs.extents)
