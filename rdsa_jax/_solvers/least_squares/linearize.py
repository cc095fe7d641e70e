"""The constraints as linear functions of a move from the iterate (the last accepted point).

A constraint is met at or below 0. Known ones are differentiated directly. Noisy ones take their
values and slopes from the fit's model, which averages measurements and finite differences over
probes. They are tightened by a margin, and a broken one may be mended only in part.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.region import ridge
from rdsa_jax._solvers.least_squares.norms import norm
from rdsa_jax._solvers.least_squares.ranges import PROBES_PER_SIZE, ParameterRanges
from rdsa_jax._solvers.least_squares.state import FitState
from rdsa_jax._solvers.least_squares.subproblem import LinearizedConstraints
from rdsa_jax._solvers.statistics import SURE

# The margin for the quadratic program's own error is this many times its ridge, as fixed parameters
# and bounds add their own. Tuned.
RIDGE_MARGIN = 10


def linearize_constraints(
    state: FitState, domain: Domain, ranges: ParameterRanges, at_iterate: Array
) -> LinearizedConstraints:
    """All constraints but the bounds, known ones first. `at_iterate` are the model's outputs."""
    noisy = _linearize_noisy(state, domain, ranges, at_iterate)
    if domain.region is None:
        return noisy
    values, normals, _ = domain.region.linearized(state.iterate)
    without_bounds = slice(domain.known_constraints)
    return LinearizedConstraints(
        values=jnp.concatenate([values[without_bounds], noisy.values]),
        normals=jnp.concatenate([normals[without_bounds], noisy.normals]),
        is_equality=np.concatenate([domain.region.equal, noisy.is_equality]),
    )


def _linearize_noisy(
    state: FitState, domain: Domain, ranges: ParameterRanges, at_iterate: Array
) -> LinearizedConstraints:
    """The noisy constraints, with values that are adjusted to what the next move should mend."""
    values = state.noisy_constraints_of(at_iterate, domain)
    normals = state.noisy_constraints_of(state.derivatives.slopes, domain).T
    variances = state.noisy_constraints_of(state.noise.variances, domain)

    # Aim one standard error inside, so that a constraint is more often met than not.
    values += jnp.sqrt(divided(variances, state.intercept.weight))
    # Without noise, what the quadratic program leaves would keep a constraint just broken.
    usual_changes = matmul(jnp.abs(normals), ranges.usual_extent * ~ranges.is_integer)
    values += RIDGE_MARGIN * ridge(values.dtype) * usual_changes

    mendable = jnp.minimum(values, _most_mendable(state, ranges, normals, variances))
    values = jnp.where(values > 0, state.control.restoration_share * mendable, values)
    return LinearizedConstraints(
        values=values, normals=normals, is_equality=np.zeros(len(values), bool)
    )


def _most_mendable(
    state: FitState, ranges: ParameterRanges, normals: Array, variances: Array
) -> Array:
    """The largest violation of each constraint that one move may try to remove.

    A clear normal is followed for about the parameters' own size. One that may be all noise is
    followed for one probe only. `variances` are those of one measurement of each constraint.
    """
    change_over_probe = norm(matmul(normals, state.basis.directions.T))
    # The normal's squared error sums over the directions, each of which averages some pairs.
    inverse_pair_counts = 1 / jnp.maximum(state.derivatives.slope_weights, 1)
    is_clear = change_over_probe**2 > SURE * variances * jnp.sum(inverse_pair_counts)
    change_over_size = norm(normals * PROBES_PER_SIZE * ranges.usual_extent)
    return jnp.where(is_clear, change_over_size, change_over_probe)
