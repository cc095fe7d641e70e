"""Fitting a step's probes to bounds, periods and integers.

A *probe* is a point x ± δd at which the loss is measured. Clipping one to the bounds would bias
the finite differences. So all probes of a step are changed alike, in a way that the estimate can
allow for afterwards:

    probe = (x + shift) ± length_factors · δd        (parameter by parameter)

The probes' *reach* is the furthest that they would move any one parameter if left unchanged.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._domain.box import Box
from rdsa_jax._domain.domain import DomainPart
from rdsa_jax._solvers.approximation.stencil import Stencil

# Next to a bound, probes shorten to this share of their length before their centre moves (tuned).
LEAST_SHARE = 0.1
# A full Hessian can undo the centre's shift, so it keeps longer and less noisy probes (tuned).
LEAST_SHARE_WITH_FULL_HESSIAN = 0.5


class Placement(NamedTuple):
    """How the probes differ from x ± δd. A field is None where nothing calls for a change."""

    shift: Array | None = None  # from x to the probes' centre
    length_factors: Array | None = None  # for each parameter, and 0 if its bounds fix it

    def centre(self, x: Array) -> Array:
        """The point that the probes surround."""
        return x if self.shift is None else x + self.shift


def place_probes(stencil: Stencil, domain: DomainPart, x: Array, deltas: Array) -> Placement:
    """Fit probes around `x` to the domain. `deltas` holds each direction's δ."""
    # 2SPSA's probes go along two directions at once.
    directions_added = 2 if stencil.has_second_direction else 1
    reach = deltas.max() * stencil.scheme.reach * directions_added

    placement = Placement()
    if domain.box is not None:
        least_share = LEAST_SHARE_WITH_FULL_HESSIAN if stencil.full_hessian else LEAST_SHARE
        placement = fit_in_box(domain.box, x, reach, least_share)
    if domain.period is not None:
        placement = fit_in_period(placement, domain.period, reach)
    if not domain.whole.any():
        return placement

    usual_move = deltas.mean() * stencil.scheme.entry_size
    if stencil.second_order:
        return _whole_moves_for_integers(placement, domain, x, usual_move)
    return _half_moves_for_integers(placement, domain.whole, x, usual_move)


def fit_in_box(box: Box, x: Array, reach: Array, least_share: float) -> Placement:
    """Keep the probes within the bounds.

    They shorten as a bound comes near. Once they are down to `least_share` of their length, their
    centre moves away from the bound instead.
    """
    half_width = (box.upper - box.lower) / 2
    longest = jnp.minimum(reach, half_width)
    to_nearer_bound = jnp.minimum(x - box.lower, box.upper - x)
    fitted_reach = jnp.clip(to_nearer_bound, least_share * longest, longest)
    centre = jnp.clip(x, box.lower + fitted_reach, box.upper - fitted_reach)
    return Placement(shift=centre - x, length_factors=fitted_reach / reach)


def fit_in_period(placement: Placement, period: Array, reach: Array) -> Placement:
    """Shorten the probes to a quarter of a period. At a half, x + δd and x − δd would coincide.

    `period` is infinite for a parameter that does not repeat.
    """
    so_far = 1 if placement.length_factors is None else placement.length_factors
    at_quarter_period = period / (4 * reach)
    return placement._replace(length_factors=jnp.minimum(so_far, at_quarter_period))


def clip_to_quarter_period(move: Array, period: Array | None) -> Array:
    """Cut off what `fit_in_period` misses: a rare Gaussian entry, say, that passes the reach."""
    if period is None:
        return move
    return jnp.clip(move, -period / 4, period / 4)


def _half_moves_for_integers(
    placement: Placement, is_integer: np.ndarray, x: Array, usual_move: Array
) -> Placement:
    """For a gradient: make the probes move each integer by k + ½, for a whole k ≥ 0.

    A pair of probes then rounds to different whole numbers, and the slope changes sign at the best
    one, as in discrete SPSA. `usual_move` is how far an unchanged probe moves a parameter.
    """
    factors = _length_factors_or_ones(placement, x)
    half_move = jnp.floor(usual_move * factors) + 0.5
    factors = jnp.where(is_integer, half_move / usual_move, factors)

    shift = placement.shift
    if shift is not None:
        # Such a move needs no shift, as an integer's box reaches almost ½ past its last value.
        moves_by_one_half = is_integer & (usual_move < 1)
        shift = jnp.where(moves_by_one_half, 0, shift)
    return Placement(shift=shift, length_factors=factors)


def _whole_moves_for_integers(
    placement: Placement, domain: DomainPart, x: Array, usual_move: Array
) -> Placement:
    """For a Hessian: give each integer a whole centre, and a whole move of at least 1 from it.

    Rounding would otherwise space the three points of a second difference unevenly. `usual_move`
    is how far an unchanged probe moves a parameter.
    """
    is_integer = domain.whole
    factors = _length_factors_or_ones(placement, x)
    whole_move = jnp.maximum(jnp.floor(usual_move * factors), 1)

    whole_centre = jnp.round(x)
    if domain.box is not None:
        lowest_centre = jnp.ceil(domain.box.lower) + whole_move
        highest_centre = jnp.floor(domain.box.upper) - whole_move
        whole_centre = jnp.clip(whole_centre, lowest_centre, highest_centre)

    shift_of_reals = 0 if placement.shift is None else placement.shift
    return Placement(
        shift=jnp.where(is_integer, whole_centre - x, shift_of_reals),
        length_factors=jnp.where(is_integer, whole_move / usual_move, factors),
    )


def _length_factors_or_ones(placement: Placement, x: Array) -> Array:
    return jnp.ones_like(x) if placement.length_factors is None else placement.length_factors
