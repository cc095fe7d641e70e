"""Going back, after a round has found that the loss has risen.

A *round* is the measurements at one centre, and at that centre ± each of N *probes*. A probe's
*curvature* is the second difference y₊ + y₋ − 2y₀, and its *slope* is (y₊ − y₋)/2. The *incumbent*
is the best point so far, and its *ceiling* is a value that its loss is surely below.

    partial retreat:  keep a third of the last move, and cut the trust radius to that length
    full retreat:     return to the incumbent
                      forget the noise that was met far from it
                      shorten the probes, if their bias may have led the run astray
    either way:       start the answer's average afresh
"""

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.trees import keep_if
from rdsa_jax._solvers.newton.answer import AnswerAverage
from rdsa_jax._solvers.newton.estimate import RoundEstimate
from rdsa_jax._solvers.newton.state import LEAST_TRUST_RADIUS, NewtonState
from rdsa_jax._solvers.statistics import SURE, Incumbent, length

# Found by tuning.
MOVE_DIVISOR = 3  # A partial retreat divides the last move by this.
MOST_PARTIAL_RETREATS = 2  # in a row, after which a mere rise starts no more
BIASED_PROBE_FACTOR = 0.5  # on probes whose bias may explain the rise
LOST_PROBE_FACTOR = 0.1  # on probes that led so far astray that partial retreats did not help
FULL_RETREAT_TRUST_RADIUS = 1  # the longest move after a full retreat, in probes
STALLS_PER_RETREAT = 0.5  # what a retreat adds to the count of rounds without a fall


def cap_noise(state: NewtonState, largest: Array) -> NewtonState:
    """Forget any noise whose standard deviation is above `largest`."""
    tails = state.tails
    capped_tails = tails._replace(
        typical_deviation=jnp.minimum(tails.typical_deviation, largest),
        centre_gap=jnp.minimum(tails.centre_gap, largest),
        rms_deviation=jnp.minimum(tails.rms_deviation, largest),
    )
    last = state.last_estimate
    capped_estimate = last._replace(
        typical_deviation=jnp.minimum(last.typical_deviation, largest),
        centre_noise=jnp.minimum(last.centre_noise, largest**2),
        slope_variance=jnp.minimum(last.slope_variance, largest**2),
    )
    return state._replace(tails=capped_tails, last_estimate=capped_estimate)


def forget_distant_noise(state: NewtonState, partly: Array) -> NewtonState:
    """On a full retreat, forget any noise that is surely above that at the incumbent."""
    is_unknown = state.incumbent_noise == 0
    largest = jnp.where(partly | is_unknown, jnp.inf, SURE * state.incumbent_noise)
    return cap_noise(state, largest)


def shorten_biased_probes(
    state: NewtonState, estimate: RoundEstimate, partly: Array
) -> NewtonState:
    """On a full retreat, shorten the probes and halve their aim if they may be to blame.

    Bias cannot cost more than the curvature. A greater rise came from noise, which needs long
    probes, unless partial retreats have failed too.
    """
    is_lost = state.retreats >= MOST_PARTIAL_RETREATS
    bias_explains_rise = estimate.loss - state.incumbent.ceiling < jnp.abs(estimate.curvature)
    is_blamed = ~partly & (is_lost | bias_explains_rise)
    if_blamed = jnp.where(is_lost, LOST_PROBE_FACTOR, BIASED_PROBE_FACTOR)
    factor = jnp.where(is_blamed, if_blamed, jnp.ones_like(estimate.curvature))

    last = state.last_estimate
    return state._replace(
        basis=state.basis * factor,
        last_estimate=last._replace(curvature=last.curvature * factor**2),
        last_slope=state.last_slope * factor,
        aim_factor=state.aim_factor / (1 + is_blamed),  # halved if blamed
    )


def restart_average(average: AnswerAverage, point: Array) -> AnswerAverage:
    """An average of no rounds, whose answer is this `point`."""
    return jax.tree.map(jnp.zeros_like, average)._replace(point=point)


def retreat(
    state: NewtonState, estimate: RoundEstimate, challenged: Incumbent, partly: Array
) -> NewtonState:
    """Take back two thirds of the last move if `partly`, and otherwise return to the incumbent.

    `estimate` is the round that went wrong, and `challenged` is the incumbent after that round's
    challenge. Only a full retreat adopts it.
    """
    state = forget_distant_noise(state, partly)
    state = shorten_biased_probes(state, estimate, partly)

    # Multiplying by `partly` leaves nothing of the move on a full retreat.
    origin = jnp.where(partly, state.last_centre, state.incumbent.point)
    centre = origin + partly * (state.centre - origin) / MOVE_DIVISOR
    kept_move = partly * state.last_move / MOVE_DIVISOR
    partial_radius = jnp.maximum(length(kept_move), LEAST_TRUST_RADIUS)

    # After a failure the new centre may fail too, so the answer is a point that was measured.
    answer = jnp.where(estimate.loss < jnp.inf, centre, origin)
    return state._replace(
        centre=centre,
        average=restart_average(state.average, answer),
        incumbent=keep_if(partly, state.incumbent, challenged),
        last_centre=origin,
        last_move=kept_move,
        trust_radius=jnp.where(partly, partial_radius, FULL_RETREAT_TRUST_RADIUS),
        retreats=partly * (state.retreats + 1),
        stalls=state.stalls + STALLS_PER_RETREAT,
    )
