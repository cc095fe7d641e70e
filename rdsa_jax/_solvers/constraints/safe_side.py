"""A last small move of the answer's real parameters, to just inside the noisy constraints.

The engine's moves aim inside c(x) ≤ 0, but its answer is a mean of centres with a correction for
bias, and that need not be inside. *Noisy* constraints are those that the objective returns, and
*known* ones can be computed anywhere. Distances are *in probes*: they are coefficients of the
engine's probe vectors.

SUSPECT is the number of standard errors at which an effect is taken seriously.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.region import multipliers
from rdsa_jax._solvers.constraints.kinds import equality_mask
from rdsa_jax._solvers.constraints.linear_model import LinearModel
from rdsa_jax._solvers.constraints.visits import SUSPECT

LONGEST_NUDGE = 0.5  # in probes, how far the model is followed without a measurement; empirical


def nudge_inside(
    domain: Domain, model: LinearModel, noisy: np.ndarray, basis: Array, answer: Array
) -> Array:
    """Project `answer` to one standard error inside the constraints that `noisy` marks.

    `basis` has a probe in each row. Integers stay as they are.
    """
    real_basis = basis * ~domain.whole
    integer_basis = basis * domain.whole
    real_slopes = matmul(real_basis, model.normals)
    integer_slopes = matmul(integer_basis, model.normals)
    real_energy = jnp.sum(real_slopes**2, axis=0)
    integer_energy = jnp.sum(integer_slopes**2, axis=0)

    # A known constraint is met later on, and so is one that integers move more than reals do.
    to_meet_here = noisy & (real_energy > integer_energy)
    equal = equality_mask(domain, len(noisy))
    excess = model.at(answer) + noisy * model.errors
    excess = jnp.where(to_meet_here, excess, _excess_to_do_no_harm(excess, equal))

    # A slope that hardly stands out of the value's error is not worth following.
    signal_share = divided(real_energy, real_energy + (SUSPECT * model.errors) ** 2)
    move = _shortest_move(real_slopes, excess * signal_share, equal)
    return answer + matmul(move, real_basis)


def _excess_to_do_no_harm(excess: Array, equal: np.ndarray) -> Array:
    """What to ask of a constraint that only must not get worse.

    An equality is held where it is. An inequality may use up its slack, and need not improve.
    """
    return jnp.where(equal, 0, jnp.minimum(excess, 0))


def _shortest_move(slopes: Array, excess: Array, equal: np.ndarray) -> Array:
    """The shortest move with excess + slopesᵀ·move ≤ 0 (or = 0), cut to LONGEST_NUDGE probes."""
    gram = matmul(slopes.T, slopes)
    move = -matmul(slopes, multipliers(gram, excess, equal))
    too_long_by = jnp.linalg.norm(move) / LONGEST_NUDGE
    return move / jnp.maximum(1, too_long_by)
