"""Noticing a run that flies off, as it does on a reward that is minimized by mistake.

    runaway = far from the origin, and still flying outwards or at a loss that is about to overflow

Distances are in *sizes*, the lengths over which the parameters are expected to matter.
"""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._domain.space import FAR_OFF, Space
from rdsa_jax._solvers.auto.state import AutoState, Findings
from rdsa_jax._solvers.newton.state import NewtonState
from rdsa_jax._solvers.statistics import blend, length

# All are empirical.
FAR_OFF_ON_A_DOME = FAR_OFF**0.5  # A network's moves are bounded, but a dome gives it away sooner.
STILL_FLYING = 1.05  # the distance over its own running mean
MEAN_PARTS = 8  # That mean covers about the last 1/this of the run,
FASTEST_RATE = 0.3  # but gives one step no more than this weight.
OVERFLOW_POWER = 0.3  # of the dtype's maximum: a loss below minus this is about to overflow


def distance_from_origin(answer: Array, origin: Array, space: Space) -> Array:
    """That of the furthest parameter. A box or a period ends any flight, so those do not count."""
    distances = jnp.abs(answer - origin) / space.usual
    return jnp.max(jnp.where(space.limited, 0, distances), initial=0)


def watch_for_runaway(state: AutoState, distance: Array, lowest_loss: Array) -> Findings:
    """The findings after a step. Its `lowest_loss` is in the run's unit of loss."""
    findings = state.findings
    is_on_dome = state.network is not None and state.network.is_dome()
    is_far_off = distance > jnp.where(is_on_dome, FAR_OFF_ON_A_DOME, FAR_OFF)
    is_flying = distance > STILL_FLYING * findings.mean_distance
    overflows = lowest_loss < -(float(jnp.finfo(lowest_loss.dtype).max) ** OVERFLOW_POWER)
    runaway = is_far_off & (is_flying | overflows)
    if state.newton is not None:
        runaway &= _has_not_arrived(state.newton) | overflows

    rate = jnp.minimum(MEAN_PARTS / state.steps, FASTEST_RATE)
    return findings._replace(
        mean_distance=blend(findings.mean_distance, distance, rate),
        runaway=runaway & ~findings.blind,
    )


def _has_not_arrived(newton: NewtonState) -> Array:
    """The running mean is slow to show an arrival. Clear curvature and a short move show it now."""
    has_no_clear_curvature = newton.last_estimate.curvature_low <= 0
    moved_beyond_its_probes = length(newton.last_move) > 1
    return has_no_clear_curvature | moved_beyond_its_probes
