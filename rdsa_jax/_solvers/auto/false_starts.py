"""What a run tries next, when its first step gives it nothing to go on from.

    every measurement failed, twice:  try other points of the box, until one can be measured
    the way off a bound explodes:     go a shorter way

A start on a bound is first moved inwards by one *probe*, whose length is only a guess. Its *sides*
are that centre ± the probe, so one of them is back on the bound.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._domain.space import Space
from rdsa_jax._solvers.auto.state import AutoState
from rdsa_jax._solvers.newton.survey import SHORTEN_BY

TRIES_AT_START = 2  # steps that must fail there, as one may be an accident
MOST_SHORTENINGS = 3  # of the way off a bound
EXPLOSION = 1e3  # one side's rise over the other's fall; it is 3 on a parabola, and 15 on a quartic


def place_to_try(state: AutoState, x: Array, space: Space) -> Array:
    """The start `x`, or once that has failed, the box's middle and then points all over it.

    They are a Kronecker sequence, which spreads evenly and costs no random draws in each step.
    """
    if space.fold is None:
        return x
    strides = np.random.default_rng(0).uniform(0.2, 0.8, x.size).astype(x.dtype)
    tries_elsewhere = state.failed_starts - TRIES_AT_START
    shares = (0.5 + tries_elsewhere * strides) % 1

    has_box = space.limited & jnp.isfinite(space.fold.lower) & jnp.isfinite(space.fold.upper)
    moves = has_box & (tries_elsewhere >= 0)
    lower = jnp.where(moves, space.fold.lower, x)
    upper = jnp.where(moves, space.fold.upper, x)
    return lower + shares * (upper - lower)


def first_probe_shares(state: AutoState, unfolded: Array, space: Space) -> Array:
    """A factor on each first probe. Those of reals on a bound shorten with each false start."""
    shortenings = jnp.minimum(state.false_starts, MOST_SHORTENINGS)
    is_shortened = space.is_on_bound(unfolded) & (space.shortest == 0)
    return jnp.where(is_shortened, SHORTEN_BY**-shortenings, 1)


def explodes_off_bound(
    state: AutoState, x: Array, space: Space, probes: Array, losses: Array
) -> Array:
    """Whether the loss rises so steeply from a bound that the centre is no stand-in for `x`.

    The `probes` are a first step's rows. `losses` has their plus sides, minus sides and centres.
    """
    pairs = len(probes)
    sides = losses[: 2 * pairs].reshape(2, pairs)
    centre = losses[2 * pairs :].min()
    fall = centre - sides.min(axis=0)
    rise = sides.max(axis=0) - centre
    # A side that failed says nothing of the centre's height.
    explodes = (fall > 0) & (rise > EXPLOSION * fall) & (rise < jnp.inf)

    was_moved = space.is_on_bound(space.unfolded(x)) & (space.shortest == 0)
    leaves_bound = jnp.all((probes == 0) | was_moved, axis=1)
    return jnp.any(explodes & leaves_bound) & (state.false_starts < MOST_SHORTENINGS)
