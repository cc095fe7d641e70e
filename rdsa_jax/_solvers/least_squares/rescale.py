"""Bring a fit's scales up to date after a step: the constraints' units, and the probes' basis.

Probes follow the N directions of the basis, and a parameter's extent is the most that they move
it. Their lengths are judged by norms over all outputs, residuals and constraints alike. So each
constraint needs a factor that converts it to the residuals' units. Stiff residuals get
a factor below 1, so that they do not set the lengths alone.
"""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._solvers.least_squares import stiff
from rdsa_jax._solvers.least_squares.basis import Coupling, ProbeTargets, whitened_basis
from rdsa_jax._solvers.least_squares.merit import probe_noise_norm
from rdsa_jax._solvers.least_squares.model import change_basis
from rdsa_jax._solvers.least_squares.norms import norm
from rdsa_jax._solvers.least_squares.probe_lengths import probe_targets
from rdsa_jax._solvers.least_squares.ranges import ParameterRanges
from rdsa_jax._solvers.least_squares.state import FitState
from rdsa_jax._solvers.statistics import SURE

# These are tuned, not derived.
LONG_RANGE_FACTOR = 4  # An extent within this factor of the longest allowed counts as long.
LEAST_LEEWAY = 0.1  # in extents. A parameter that is nearer to a bound is probed alone.
RESOLUTION_PER_NOISE = 0.5  # The slopes are known no better than this.
REFINEMENT_RATE = 10.0  # how fast the resolution falls from the target change, with the age


def update_scales(state: FitState, ranges: ParameterRanges) -> FitState:
    """Adapt the state to the `ranges` around its iterate, and to its latest slopes."""
    has_long_probes = LONG_RANGE_FACTOR * state.extents > ranges.longest_extent
    state = state._replace(
        rounding_steps=ranges.rounding_step,
        integer_or_fixed=ranges.is_integer | ~ranges.movable,
        flat_at_long_range=state.flat & has_long_probes,
    )

    at_iterate = state.predict(state.iterate)
    residual_scales = stiff.residual_scales(state)
    constraint_scales = _constraint_scales(state, state.constraints_of(at_iterate), residual_scales)
    state = state._replace(output_scales=jnp.concatenate([residual_scales, constraint_scales]))
    return _with_new_basis(state, ranges, norm(state.residuals_of(at_iterate) * residual_scales))


def _constraint_scales(state: FitState, values: Array, residual_scales: Array) -> Array:
    """What a unit of each constraint is worth in residuals, or 0 for one far from mattering.

    It is the ratio of the residuals' change to the constraint's, over one probe's length along the
    constraint's normal. `values` are the constraints at the iterate.
    """
    slopes_in_basis = matmul(state.basis.directions, state.derivatives.slopes)
    normals = state.constraints_of(slopes_in_basis).T
    constraint_changes = norm(normals)
    unit_normals = divided(normals, constraint_changes[:, None])
    residual_slopes = state.residuals_of(slopes_in_basis) * residual_scales
    residual_changes = norm(matmul(unit_normals, residual_slopes))

    stds = jnp.sqrt(state.noise.constraint_variances)
    is_active = state.multipliers != 0
    may_be_broken = values > -SURE * stds
    # A constraint that changes by less than its noise must not get a huge scale.
    scales = divided(residual_changes, jnp.maximum(constraint_changes, stds))
    return (is_active | may_be_broken) * scales


def _with_new_basis(state: FitState, ranges: ParameterRanges, residual_norm: Array) -> FitState:
    """Whiten the basis by the latest slopes, for targets that suit the residuals and the noise."""
    targets = probe_targets(residual_norm, probe_noise_norm(state), state.derivatives.slope_weights)
    extents = _extents_for(state, ranges, targets)
    basis = whitened_basis(
        slopes=state.residual_slopes * state.residuals_of(state.output_scales),
        extents=extents,
        targets=targets,
        coupling=_coupling(state, ranges, extents, targets),
        is_integer=ranges.is_integer,
    )
    derivatives = change_basis(state.derivatives, old=state.basis, new=basis)
    return state._replace(basis=basis, extents=extents, derivatives=derivatives)


def _coupling(
    state: FitState, ranges: ParameterRanges, extents: Array, targets: ProbeTargets
) -> Coupling:
    """Right after a long move the slopes are stale, so only a coarse resolution is asked for."""
    by_age = targets.change / (1 + REFINEMENT_RATE * (state.age - 1))
    room = ranges.distance_to_bound(state.iterate)
    return Coupling(
        resolution=jnp.maximum(by_age, RESOLUTION_PER_NOISE * probe_noise_norm(state)),
        leeway=jnp.minimum(extents, room),
        alone=ranges.is_integer | (room < LEAST_LEEWAY * extents),
    )


def _extents_for(state: FitState, ranges: ParameterRanges, targets: ProbeTargets) -> Array:
    """Scale the extents to a new target curvature, which goes with the square of a length."""
    old_curvature = state.basis.targets.curvature
    follows_target = (old_curvature > 0) & state.has_seen_effect
    growth = jnp.where(follows_target, jnp.sqrt(divided(targets.curvature, old_curvature)), 1)
    # Only a measurement may take an extent further past its usual length.
    longest = jnp.maximum(ranges.usual_extent, state.extents)
    return ranges.clip_extents(jnp.minimum(state.extents * growth, longest))
