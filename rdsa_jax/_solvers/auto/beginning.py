"""Where the engines stand when a step begins: at a fresh start, or wherever the parameters went.

The engines work on *unfolded* points, which `space.inside` maps into the bounds.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._domain.space import Space
from rdsa_jax._solvers.auto import choice, false_starts
from rdsa_jax._solvers.auto.state import AutoState, StartEvidence
from rdsa_jax._solvers.network.state import NetworkState
from rdsa_jax._solvers.newton.state import start_newton

ROUNDING_STEPS = 4  # A parameter that is off by more of these was moved, and not just rounded.


def starting_point(x: Array, space: Space) -> Array:
    """The unfolded point at which an engine starts for the parameters `x`."""
    return space.off_bounds(space.unfolded(x))


def begin_at(state: AutoState, x: Array, space: Space) -> AutoState:
    """Start both engines at `x`, and let its look choose the one in charge.

    A run that has outgrown its unit of loss begins again in order to find a new one. Its Newton
    engine stays in charge, and keeps its probes' lengths, or it would find the old unit again.
    """
    is_again = state.has_outgrown_unit
    unfolded = space.unfolded(x)
    shares = false_starts.first_probe_shares(state, unfolded, space)
    centre = space.off_bounds(unfolded, shares)
    newton = state.newton
    if newton is not None:
        lengths = jnp.where(is_again, newton.extents, shares * space.first_probes())
        has_seen_signal = is_again & newton.has_seen_signal
        newton = start_newton(centre, lengths)._replace(has_seen_signal=has_seen_signal)
        # A run that begins again has left its origin behind, or found it wanting.
        assert state.start_evidence is not None
        evidence = StartEvidence.none(x.dtype)._replace(
            can_hold=(state.false_starts == 0) & ~is_again,
            is_beaten=state.start_evidence.is_beaten,
        )
        state = state._replace(start_evidence=evidence)

    weights_size = choice.weights_size(x)
    suits_network = (weights_size > 0) & (weights_size <= choice.LARGEST_WEIGHTS_SIZE)
    return state._replace(
        answer=x,
        loss_unit=jnp.zeros_like(state.loss_unit),
        weights_size=weights_size,
        newton_in_charge=is_again | ~suits_network,
        newton=newton,
        network=None if state.network is None else NetworkState.start(centre),
    )


class Displacement(NamedTuple):
    """How far something else has moved the parameters since the last answer.

    An Optax chain may clip or decay them. Where they are only that answer rounded to their dtype,
    the engines keep their own more precise points.
    """

    shift: Array
    was_moved: Array  # for each parameter
    answer: Array  # the last one, shifted
    space: Space

    @classmethod
    def between(
        cls, answer: Array, x: Array, space: Space, epsilon: Array | float
    ) -> "Displacement":
        """`epsilon` is the relative precision of the parameters `x`."""
        shift = x - answer
        magnitude = jnp.maximum(jnp.abs(x), jnp.abs(answer))
        was_moved = jnp.abs(shift) > ROUNDING_STEPS * epsilon * magnitude
        return cls(
            shift=shift, was_moved=was_moved, answer=jnp.where(was_moved, x, answer), space=space
        )

    def applied_to(self, unfolded: Array) -> Array:
        moved = self.space.unfolded(self.space.inside(unfolded) + self.shift)
        return jnp.where(self.was_moved, moved, unfolded)


def follow(state: AutoState, x: Array, space: Space, epsilon: Array | float) -> AutoState:
    """Shift the engines' points by as much as something else has moved the parameters `x`."""
    displacement = Displacement.between(state.answer, x, space, epsilon)
    shifted = displacement.applied_to
    newton = state.newton
    if newton is not None:
        average = newton.average._replace(point=shifted(newton.average.point))
        # Under weight decay no centre would ever be measured twice, and no minibatch be noticed.
        draws = newton.shared_draws
        earlier = draws.earlier._replace(centre=shifted(draws.earlier.centre))
        newton = newton._replace(
            centre=shifted(newton.centre),
            average=average,
            shared_draws=draws._replace(earlier=earlier),
        )
        # Falling back on the origin would undo the shift.
        assert state.start_evidence is not None
        can_hold = state.start_evidence.can_hold & ~displacement.was_moved.any()
        state = state._replace(start_evidence=state.start_evidence._replace(can_hold=can_hold))
    network = state.network
    if network is not None:
        network = network._replace(centre=shifted(network.centre), answer=shifted(network.answer))
    return state._replace(answer=displacement.answer, newton=newton, network=network)
