"""What the network engine carries from step to step. It is SPSA with momentum, in O(N) memory.

A step measures the loss y at a *centre*, and at both ends of some *probes*. A probe shifts every
parameter by the same share of its *size* (its usual scale), with a random sign. Along a probe, the
*slope* is (y₊ − y₋)/2 and the *curvature* is y₊ + y₋ − 2·y₀. So both are in loss units, and both
grow with the probe's length.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.leaves import Vector
from rdsa_jax._solvers.statistics import Incumbent

# All are empirical.
FIRST_PROBE_LENGTH = 0.3  # in sizes
MEMORY = 10.0  # steps in the running means
LOSS_WINDOW = 2 * MEMORY  # An exponential mean is about as precise as a plain one of so many steps.
WARM_UP = MEMORY / 2  # steps after which those means are trusted
BOWL_RATIO = 3.0  # a mean curvature over the curvatures' scatter that no network's loss reaches


class StartRecord(NamedTuple):
    """What the steps at the run's start have found. `check_back.py` keeps it."""

    steps: Array  # how many there have been
    level: Array  # their mean loss at the centre, in loss units
    squares: Array  # the sum of their squared deviations from it
    checks_left: Array  # the steps that the present check still takes, or 0
    due_at: Array  # the engine's step from which it may check again


class NetworkState(NamedTuple):
    """Means are running means over recent steps."""

    centre: Vector  # where the next step measures
    answer: Vector  # the mean of the latest centres
    velocity: Vector  # the last move of the centre, in the parameters' units
    probe_length: Array  # in sizes
    steps: Array  # how many have been observed
    slope_rms: Array  # the mean of the steps' root mean square slopes, in loss units
    curvature: Array  # the mean over probes, in loss units
    curvature_variance: Array  # between the probes of one step, in loss units²
    noise_variance: Array  # between the measurements of one step's centre, in loss units²
    loss: Array  # the mean at the centre, in loss units
    loss_variance: Array  # of one step's loss about that mean, in loss units²
    incumbent: Incumbent  # the best answer so far, to go back to
    seen_signal: Array  # whether the run has ever told one point from another
    at_start: StartRecord
    longest_probe: Array  # in sizes, once longer ones have led above the start; until then 0

    @classmethod
    def start(cls, point: Vector) -> "NetworkState":
        """At rest at `point`, before any measurement."""
        zero = jnp.zeros((), jax.tree.leaves(point)[0].dtype)
        return cls(
            centre=point,
            answer=point,
            velocity=jax.tree.map(jnp.zeros_like, point),
            probe_length=jnp.full_like(zero, FIRST_PROBE_LENGTH),
            steps=zero,
            slope_rms=zero,
            curvature=zero,
            curvature_variance=zero,
            noise_variance=zero,
            loss=zero,
            loss_variance=zero,
            incumbent=Incumbent(point=point, ceiling=jnp.full_like(zero, jnp.inf), start_loss=zero),
            seen_signal=jnp.array(False),
            at_start=StartRecord(
                steps=zero, level=zero, squares=zero, checks_left=zero, due_at=zero
            ),
            longest_probe=zero,
        )

    def is_warmed_up(self) -> Array:
        """Whether the running means have enough steps behind them to be trusted."""
        return self.steps > WARM_UP

    def is_bowl(self) -> Array:
        """Whether the loss curves upwards about equally along every probe."""
        return self._curves_evenly(sign=1)

    def is_dome(self) -> Array:
        """Whether the loss curves downwards about equally along every probe."""
        return self._curves_evenly(sign=-1)

    def _curves_evenly(self, sign: int) -> Array:
        """Whether the mean curvature has this `sign`, and far exceeds its scatter over probes."""
        scatter = jnp.sqrt(self.curvature_variance)
        return (sign * self.curvature > BOWL_RATIO * scatter) & self.is_warmed_up()
