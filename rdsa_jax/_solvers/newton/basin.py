"""What the engine for a loss with a basin carries, and what it is told of the problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._domain.space import Space
from rdsa_jax._solvers.newton import answer
from rdsa_jax._solvers.newton.survey import Survey
from rdsa_jax._solvers.newton.tails import Tails
from rdsa_jax._solvers.newton.tally import Estimate, Sums, Tally
from rdsa_jax._solvers.statistics import Incumbent

USUAL_TRUST, LEAST_TRUST = 2.0, 0.3  # the longest move, in probes: at rest, and after a retreat


class Setting(NamedTuple):
    space: Space
    epsilon: Array | float
    common: bool  # whether a step's points share their random numbers
    offset: Array  # of a step's values
    steer: Callable[..., Any] | None = None  # bends a move to the constraints
    wary: bool = False  # Some of those are unknown beyond the probes.


class Rounds(NamedTuple):
    centre: Array
    frame: Array  # a probe in each row
    pool: Array  # the blocks in this round
    spent: Array
    survey: Survey
    tally: Tally
    tails: Tails
    last: Estimate
    average: answer.Average
    own: answer.Own
    record: Incumbent
    calm: Array  # the most that a value's noise can be at the record's point
    last_centre: Array
    last_slope: Array
    last_move: Array
    boldness: Array  # the factor on the bend that probes aim at
    trust: Array  # the longest move
    retreats: Array
    stalls: Array
    seen: Array  # whether any round has told one point from another
    limits: Any = None  # what `Setting.steer` knows, during a step

    @property
    def extents(self) -> Array:
        """How far a move of one probe can take each parameter."""
        return jnp.sqrt(jnp.sum(self.frame**2, axis=0))


def start_rounds(z: Array, lengths: Array) -> Rounds:
    zero, zeros, no = jnp.zeros((), z.dtype), jnp.zeros_like(z), jnp.array(False)
    tally = Tally(jnp.zeros(len(Sums._fields), z.dtype), jnp.stack([zeros] * 4), jnp.diag(zeros))
    return Rounds(
        *(z, jnp.diag(lengths), zero + 1, zero),
        Survey(zero, zero, jnp.stack([zeros, zeros]), zeros, zeros == 0),
        *(tally, Tails(zero, zero, zero, zero, zero, no, no)),
        Estimate(*[zero] * len(Estimate._fields))._replace(level=zero + jnp.inf),
        answer.Average(z, zero, zero, zeros, zeros, zeros, zero, zeros, zero, zero),
        *(answer.Own(zeros, zeros), Incumbent(z, zero + jnp.inf, zero + jnp.inf)),
        *(zero, z, zeros, zeros, zero + 1, zero + USUAL_TRUST, zero, zero, no),
    )


def axis_probes(state: Rounds, space: Space) -> Array:
    """After the survey they are doubled, as far as a box allows."""
    doubled = jnp.minimum(2 * state.extents, jnp.where(space.limited, 1.5 * space.size, jnp.inf))
    return jnp.where(state.survey.open.any(), state.extents, jnp.maximum(doubled, space.shortest))
