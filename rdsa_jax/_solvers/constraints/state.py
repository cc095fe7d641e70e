"""What a run knows of its M constraints c(x) ≤ 0, in N parameters.

A *block* measures a centre several times, and both ends of some probes around it. A *round* is the
blocks between two moves of that centre. A constraint's *normal* is its gradient.

Arrays have one entry for each constraint, in that constraint's own units, unless a field says
otherwise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._core.linalg import divided
from rdsa_jax._solvers.constraints.linear_model import LinearModel
from rdsa_jax._solvers.constraints.visits import Visits

# In standard errors, how far the normals may carry a reported value from its mean. Empirical.
LARGEST_FALL = 3.0
LARGEST_RISE = 9.0


class ConstraintSums(NamedTuple):
    """Sums over the blocks of the current round."""

    blocks: Array  # scalar: how many there are
    loss_steepness: Array  # scalar: the norm of the loss's slopes, in loss units per probe
    normals: Array  # (N, M) per unit of each parameter
    values: Array  # each block's mean value at the centre
    squared_deviations: Array  # of those values from `ConstraintState.means`
    noise_variances: Array  # of each block's value, as the scatter of its centres shows it

    @classmethod
    def start(cls, n: int, count: int, dtype: DTypeLike) -> "ConstraintSums":
        """Empty sums, for `n` parameters and `count` constraints."""
        return cls(
            blocks=jnp.zeros((), dtype),
            loss_steepness=jnp.zeros((), dtype),
            normals=jnp.zeros((n, count), dtype),
            values=jnp.zeros(count, dtype),
            squared_deviations=jnp.zeros(count, dtype),
            noise_variances=jnp.zeros(count, dtype),
        )

    @property
    def divisor(self) -> Array:
        """What turns these sums into means: the number of blocks, but at least 1."""
        return jnp.maximum(self.blocks, 1)


class ConstraintState(NamedTuple):
    """Running estimates of the constraints. The network engine stores no normals: its N is 0."""

    multipliers: Array  # Lagrange's, in loss units per unit of the constraint
    means: Array  # the running mean of the values at the centres
    block_variances: Array  # the variance of one block's value
    normals: Array  # (N, M) a gradient in each column, per unit of each parameter
    anchors: Array  # (N, M) the running mean of the centres, which is where `means` holds
    errors: Array  # the standard errors of `means`, from noise and `drift_variances`
    windows: Array  # in blocks, the weight behind each mean; 0 until a round has ended
    drift_variances: Array  # of the values from round to round, beyond what noise explains
    sums: ConstraintSums  # of the round in progress
    visits: Visits  # what was measured at points with whole integers
    visit_corrections: Array  # what those measurements add to the values at the answer
    extra_margins: Array  # how much further inside the network engine aims, if constraints curve

    @classmethod
    def start(cls, n: int, count: int, dtype: DTypeLike) -> "ConstraintState":
        """Before any measurement, for `n` parameters and `count` constraints."""
        multipliers, means, block_variances = jnp.zeros((3, count), dtype)
        return cls(
            multipliers=multipliers,
            means=means,
            block_variances=block_variances,
            normals=jnp.zeros((n, count), dtype),
            anchors=jnp.zeros((n, count), dtype),
            errors=jnp.zeros(count, dtype),
            windows=jnp.zeros(count, dtype),
            drift_variances=jnp.zeros(count, dtype),
            sums=ConstraintSums.start(n, count, dtype),
            visits=Visits.start(n, count, dtype),
            visit_corrections=jnp.zeros(count, dtype),
            extra_margins=jnp.zeros(count, dtype),
        )

    @property
    def size(self) -> int:
        """M, the number of constraints. It is 0 in a run without any."""
        return self.multipliers.size

    @property
    def linear_model(self) -> LinearModel:
        """Its errors come from noise alone, as a model's misfit must not excuse a violation."""
        noise_errors = jnp.sqrt(divided(self.block_variances, self.windows))
        round_has_ended = self.windows > 0
        return LinearModel(
            means=self.means,
            errors=jnp.where(round_has_ended, noise_errors, self.errors),
            anchors=self.anchors,
            normals=self.normals,
        )

    def values_at(self, answer: Array) -> Array:
        """The values to report for the `answer`: the means, carried there along the normals.

        The normals are followed only about as far as noise moves an answer from its anchors.
        """
        displacements = answer[:, None] - self.anchors
        change = jnp.sum(displacements * self.normals, axis=0)
        trusted_change = jnp.clip(change, -LARGEST_FALL * self.errors, LARGEST_RISE * self.errors)
        return self.means + trusted_change + self.visit_corrections
