"""How far the answer leaves the start: only as far as the evidence goes.

Under a weak signal the Newton engine's moves are mostly noise, which can cost far more than the
start had to gain. The engine goes on exploring, but its estimate of the minimum is shrunk towards
the start, by James and Stein's rule:

    answer = start + (1 − the estimate's variance / its squared distance from the start) · the way

A sure fall of the loss, or a clear slope, is evidence enough for the whole way. A parameter's
*extent* is how far one probe moves it, and distances are in extents.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._solvers.auto.shape import LEAST_CENTRES
from rdsa_jax._solvers.auto.state import AutoState
from rdsa_jax._solvers.newton.advance import TRAVELLING_SIGNAL
from rdsa_jax._solvers.newton.estimate import small_sample_factor
from rdsa_jax._solvers.newton.move import SIGNAL_ERRORS
from rdsa_jax._solvers.newton.state import NewtonState
from rdsa_jax._solvers.statistics import TINY, blend

# A share this near to 1 counts as 1, so that a clear answer is not touched and can lie on a bound.
WHOLE_SHARE = 0.9


class Departure(NamedTuple):
    """The answer to give, and what the evidence for it amounts to."""

    answer: Array
    has_fallen: Array  # for `Findings.has_fallen`
    blind: Array  # whether nothing has told any point from the start


def depart(
    state: AutoState, newton: NewtonState, minimum: Array, common_seeds: Array | bool
) -> Departure:
    """Go from the run's origin towards the `minimum`, which `newton` has estimated in the box."""
    way = minimum - state.origin
    squared_distance = jnp.mean((way / newton.extents) ** 2)
    has_fallen = state.findings.has_fallen | (_is_below_start(newton) & (squared_distance > 0))

    # Levels do not compare between minibatches, so there any signal has to do.
    is_proven = jnp.where(common_seeds, newton.has_seen_signal, has_fallen)
    is_travelling = newton.last_estimate.signal_share > TRAVELLING_SIGNAL
    share = _signal_share(newton, squared_distance) / WHOLE_SHARE
    is_held = state.findings.can_hold_start & ~is_proven & ~is_travelling & (share < 1)
    answer = jnp.where(is_held, blend(state.origin, minimum, share), minimum)

    has_left = state.findings.can_hold_start & jnp.any(answer != state.origin)
    has_evidence = newton.has_seen_signal | is_proven | has_left
    return Departure(answer=answer, has_fallen=has_fallen, blind=~has_evidence)


def _signal_share(newton: NewtonState, squared_distance: Array) -> Array:
    """The share of the answer's `squared_distance` from the start that its noise does not explain.

    It is 0 while the curvature may be 0, as the minimum could then be anywhere.
    """
    estimate = newton.last_estimate
    # This is the slope that the start must have, if the minimum is where it seems to be.
    squared_slope = estimate.curvature_low**2 * squared_distance
    blocks = jnp.maximum(newton.average.window, 1)  # A retreat empties the average.
    return jnp.maximum(1 - estimate.slope_variance / (blocks * squared_slope + TINY), 0)


def _is_below_start(newton: NewtonState) -> Array:
    """Whether the loss is surely below the start's, allowing for a look in every round.

    If no point differed from the start, nor would its noise. So the present estimate serves for
    the start too, which had too few measurements to show its own.
    """
    estimate = newton.last_estimate
    value_variance = 2 * estimate.centre_noise  # A slope has half a value's variance.
    inflation = small_sample_factor(jnp.maximum(estimate.centre_freedom, 1))
    start_variance = inflation**2 * value_variance / LEAST_CENTRES
    by_chance = SIGNAL_ERRORS * jnp.sqrt(start_variance + estimate.loss_error**2)
    start_loss = newton.incumbent.start_loss
    return (estimate.loss + by_chance < start_loss) & (start_loss < jnp.inf)
