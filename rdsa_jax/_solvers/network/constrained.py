"""Fitting the network engine's move to the constraints, from the slopes on its own few probes.

A move is a weight for each probe. Momentum repeats it over the next steps, so it makes up only a
share of a violation. A *row* holds one point's loss and then its constraints, and rows come in the
order: the probes' plus ends, their minus ends, the centres.
"""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.constraints.blocks import as_sums, read_block
from rdsa_jax._solvers.constraints.estimates import round_means, update_estimates
from rdsa_jax._solvers.constraints.kinds import noisy_mask
from rdsa_jax._solvers.constraints.state import ConstraintState
from rdsa_jax._solvers.constraints.steering import LinearizedProblem, project_move
from rdsa_jax._solvers.network.engine import MOMENTUM
from rdsa_jax._solvers.network.state import MEMORY
from rdsa_jax._solvers.statistics import blend, length

RESTORED_SHARE = 1 - MOMENTUM  # of a violation: with all its repeats, a move makes up the whole


def fit_to_constraints(
    domain: Domain, state: ConstraintState, rows: Array, weights: Array, curvature: Array
) -> tuple[Array, ConstraintState]:
    """The nearest weights that keep to the linearized constraints, cut to one probe's length.

    `curvature` is the one that the free `weights` were found with.
    """
    pairs = len(weights)
    block = read_block(state, rows, pairs)
    sums = as_sums(state, block, state.normals)  # This engine's normals are empty.
    state = update_estimates(state._replace(sums=sums), block.slopes)
    values = round_means(sums)
    state = state._replace(extra_margins=_next_margins(domain, state, values, block.slopes))

    subproblem = LinearizedProblem(
        values=values + state.extra_margins, slopes=block.slopes, curvature=curvature
    )
    steered = project_move(domain, state, weights, subproblem, RESTORED_SHARE)
    # These probes see only pairs/N of the space, so their multipliers count for no more.
    rate = min(pairs / domain.n, RESTORED_SHARE)
    multipliers = blend(state.multipliers, steered.state.multipliers, rate)
    move = steered.move / jnp.maximum(1, length(steered.move))
    return move, state._replace(multipliers=multipliers)


def _next_margins(domain: Domain, state: ConstraintState, values: Array, slopes: Array) -> Array:
    """How much further inside each noisy constraint the moves aim.

    Each move along a curved constraint leaves it again, so the centres would settle outside. The
    margin sums up the centre's `values`, until they lie one standard error inside. A violation
    that is more than a move of one probe can mend is left to the moves.
    """
    is_within_reach = values < jnp.linalg.norm(slopes, axis=0)
    adapts = noisy_mask(domain, state.size) & is_within_reach
    change = adapts * (values + state.errors) * RESTORED_SHARE / MEMORY
    return jnp.maximum(state.extra_margins + change, 0)
