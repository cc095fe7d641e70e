"""How long and how short the probes may be, and how far bounds hold them back.

A *probe* is a vector along which the engine measures, on both sides of its centre. A parameter's
*extent* is how far a move of one probe can take it. `Space` describes each parameter:

    size     the scale that its start, its box or its period suggests
    usual    what that would be if it had started at 0
    limited  whether a box or a period sets its `longest` extent, which then cannot yield
    fold     a smooth map of all space into the bounds, which turns back within `margin` of each

A *lone* bound is one of a parameter that no box limits. The *room* is the way from the centre to
the nearer turn of the fold. A probe that passes a turn blurs an optimum next to it, so probes
shorten as the room does.
"""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._domain.space import Space
from rdsa_jax._solvers.newton.estimate import RoundEstimate
from rdsa_jax._solvers.newton.state import NewtonContext
from rdsa_jax._solvers.statistics import SURE, TINY

# Found by tuning.
ROOM_SHARE = 0.22  # the most of the way to a lone bound that a probe goes
BOX_ROOM_SHARE = 0.6  # the same in a box
LEAST_BOX_ROOM = 0.6  # in sizes, the least that the room in a box counts for
LEAST_MIXING = 1.5  # the least that `mixing_factor` gives
KEPT_NEAR_BOUND = 0.7  # the share of its extent that a probe keeps, per round, as a bound nears
CRAMPED_SHARE = 0.55  # of the longest extent, from which that limit is about to cut a probe short
LONGEST_PER_CROWDED = 4  # Probes fill a box from the longest extent over this.
ROUNDING_MARGIN = 4  # The least extent is this many times epsilon^`ROUNDING_POWER` of the centre.
ROUNDING_POWER = 0.8  # below 1, which leaves a difference some digits

EXACT_INTEGER_ERROR = 0.5 / SURE  # a standard error at which rounding surely gives the right number
LEAST_EXTENT = TINY**0.4  # in sizes, so that its square stays above TINY


def mixing_factor(n: int) -> float:
    """An extent over the way that one probe goes. A mixed probe goes about 1/√N of each extent."""
    return max(LEAST_MIXING, n**0.5)


def crowding(extents: Array, space: Space) -> Array:
    """From 0 without a box, to 1 where doubled probes fill a box in every parameter."""
    has_box = space.fold is not None and space.fold.upper - space.fold.lower < jnp.inf
    filled = jnp.minimum(LONGEST_PER_CROWDED * has_box * extents / space.longest, 1)
    return jnp.mean(filled**2)


def pinned_share(extents: Array, centre: Array, space: Space) -> Array:
    """The share of the parameters whose extents are about as long as a lone bound allows."""
    if space.fold is None:
        return jnp.zeros((), extents.dtype)
    longest = ROOM_SHARE * space.fold.room(centre) * mixing_factor(centre.size)
    is_pinned = ~space.limited & (extents > KEPT_NEAR_BOUND * longest)
    return jnp.mean(is_pinned, dtype=extents.dtype)


def is_cramped(extents: Array, centre: Array, space: Space) -> Array:
    """For each parameter without a box or a period, whether its extent is near the longest."""
    longest = space.longest + jnp.abs(centre)
    return ~space.limited & (extents > CRAMPED_SHARE * longest)


def longest_by_size(
    wanted: Array, centre: Array, context: NewtonContext, has_seen_signal: Array
) -> Array:
    """The longest extents that are not absurd for the parameters' sizes.

    Unless a box or a period sets it, the limit yields in two ways. It grows with the shortest of
    the `wanted` extents, once all have outgrown their usual sizes. And it grows with the centre's
    magnitude, once the run has told one point from another.
    """
    space = context.space
    outgrown_by = jnp.clip(jnp.min(wanted / space.usual), 1, 1 / context.epsilon)
    yielding = space.longest * outgrown_by + has_seen_signal * jnp.abs(centre)
    return jnp.where(space.limited, space.longest, yielding)


def hides_rounding(extents: Array, estimate: RoundEstimate, blocks_spent: Array) -> Array:
    """For each parameter, whether noise leaves its whole number in doubt after so many blocks."""
    error_in_probes = jnp.sqrt(estimate.slope_variance / blocks_spent) / estimate.curvature_high
    return extents * error_in_probes > EXACT_INTEGER_ERROR


def longest_by_bounds(
    centre: Array, context: NewtonContext, has_seen_signal: Array, is_in_doubt: Array | bool
) -> Array:
    """The longest extents that keep the probes clear of the bounds.

    An integer gets a real's long probes only while its value `is_in_doubt`. After that, less noise
    gains it nothing, whereas their bias could tip it to the next number.
    """
    space = context.space
    assert space.fold is not None
    room = space.fold.room(centre)

    # A box states the scale, whereas a lone bound often guards a pole. Under noisy constraints no
    # incumbent would show that a box is far too wide, so there it is not believed.
    is_like_real = (space.shortest == 0) | (is_in_doubt & context.is_unconstrained)
    believes_box = space.limited & is_like_real & (not context.noisy_constraints)
    in_box = BOX_ROOM_SHARE * jnp.maximum(room, LEAST_BOX_ROOM * space.size)
    at_lone_bound = ROOM_SHARE * jnp.maximum(room, space.fold.margin)
    way = jnp.where(believes_box, in_box, at_lone_bound)

    # A tiny start next to a bound says nothing of the scale, until the run has seen a signal.
    is_scale_known = has_seen_signal | (space.size >= space.usual)
    way = jnp.where(is_scale_known, way, jnp.maximum(way, ROOM_SHARE * space.usual))
    return way * mixing_factor(centre.size)


def shortest_extents(centre: Array, context: NewtonContext) -> Array:
    """The shortest extents that stand out of rounding error, and that change an integer."""
    above_rounding = ROUNDING_MARGIN * context.epsilon**ROUNDING_POWER * jnp.abs(centre)
    for_reals = jnp.maximum(above_rounding, LEAST_EXTENT * context.space.size)
    return jnp.maximum(for_reals, context.space.shortest)


def allowed_extents(
    wanted: Array,
    old: Array,
    centre: Array,
    context: NewtonContext,
    has_seen_signal: Array,
    is_in_doubt: Array | bool = False,
) -> Array:
    """The `wanted` extents at this `centre`, within their limits. The lower limit wins a conflict.

    A bound shortens the `old` extents only step by step. `is_in_doubt` is from `hides_rounding`.
    """
    longest = longest_by_size(wanted, centre, context, has_seen_signal)
    if context.space.fold is not None:
        clear_of_bounds = longest_by_bounds(centre, context, has_seen_signal, is_in_doubt)
        eased = jnp.maximum(clear_of_bounds, KEPT_NEAR_BOUND * old)
        longest = jnp.minimum(longest, eased)
    return jnp.maximum(jnp.minimum(wanted, longest), shortest_extents(centre, context))
