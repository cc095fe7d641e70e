"""The compiled side of `Stop`: after each step, whether one run may end before its budget does.

A run ends once its parameters are precise enough, its steps have reached a limit, or its mean loss
is clearly below a target. The mean is taken over *blocks* of consecutive steps. Two run at once:

    the short block   ends every 16 steps, and so notices soon when the loss is far below the target
    the long block    ends at each power of two, and so comes to see a small margin through noise

When a block ends, its mean is tested against the target, and it starts again empty.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._door.result import Status
from rdsa_jax._door.stop import StepLimit, Stop

# The short block's steps, and the fewest values from which any block may give a verdict (tuned).
_SHORTEST_BLOCK = 16
# By so many a block's mean must be below the target (tuned). A run looks again and again, so each
# look asks for more than the usual evidence.
_STANDARD_ERRORS = 4
_BLOCKS = 2  # the short one and the long one


class Watch(NamedTuple):
    """One run's evidence that it may end. Checkpoints rely on the fields' names and order."""

    verdict: Array  # the `Status` that stopped the run, or RUNNING
    stopped_at: Array  # The run's next step. After a resume, it may wait there for other runs.
    # These have an entry for the short block, and one for the long block.
    counts: Array  # how many losses the block holds
    means: Array  # their mean
    squares: Array  # the sum of their squared deviations from that mean

    @classmethod
    def start(cls, stop: Stop, step: int, dtype: DTypeLike) -> "Watch":
        """The watch of a run whose next step is `step`, which may already be past its limit."""
        is_over = isinstance(stop, StepLimit) and stop.steps <= step
        verdict = Status.STOPPED_BY_CALLBACK if is_over else Status.RUNNING
        counts, means, squares = jnp.zeros((3, _BLOCKS), dtype)
        return cls(
            verdict=jnp.int32(verdict.value),
            stopped_at=jnp.int32(step),
            counts=counts,
            means=means,
            squares=squares,
        )

    @property
    def running(self) -> Array:
        return self.verdict == Status.RUNNING.value

    def after(
        self, stop: Stop, steps: Array, value: Array, precise: Array | bool, fit: Array
    ) -> "Watch":
        """The watch after one more step.

        Args:
            stop: The conditions that end the run.
            steps: How many steps have now been taken.
            value: The last step's loss.
            precise: Whether the parameters' standard errors are as small as `stop` asks.
            fit: Whether the loss counts, which it does if the step was usable and feasible.
        """
        watch = self._with_loss(value, counts_it=fit)
        block_ends = _blocks_ending_at(steps)

        # Of several reasons to stop, the last one here is reported.
        verdict = jnp.where(precise, Status.PRECISE_ENOUGH.value, self.verdict)
        if stop.fun is not None:
            reached = watch._is_clearly_below(stop.fun, block_ends)
            verdict = jnp.where(reached, Status.TARGET_REACHED.value, verdict)
        if isinstance(stop, StepLimit):
            verdict = jnp.where(steps >= stop.steps, Status.STOPPED_BY_CALLBACK.value, verdict)

        return Watch(
            verdict=verdict.astype("int32"),
            stopped_at=steps.astype("int32"),
            counts=jnp.where(block_ends, 0, watch.counts),
            means=jnp.where(block_ends, 0, watch.means),
            squares=jnp.where(block_ends, 0, watch.squares),
        )

    def _with_loss(self, loss: Array, counts_it: Array) -> "Watch":
        """Add a loss to both blocks if `counts_it`, by Welford's running mean and variance."""
        counts = self.counts + counts_it
        from_old_mean = jnp.where(counts_it, loss - self.means, 0)
        means = self.means + from_old_mean / jnp.maximum(counts, 1)
        from_new_mean = loss - means
        squares = self.squares + jnp.where(counts_it, from_old_mean * from_new_mean, 0)
        return self._replace(counts=counts, means=means, squares=squares)

    def _is_clearly_below(self, target: float, block_ends: Array) -> Array:
        """Whether a block that ends now has enough losses, and a mean surely below the target."""
        standard_errors = jnp.sqrt(self.squares / (self.counts * (self.counts - 1)))
        highest_plausible = self.means + _STANDARD_ERRORS * standard_errors
        can_judge = block_ends & (self.counts >= _SHORTEST_BLOCK)
        return jnp.any(can_judge & (highest_plausible <= target))


def _blocks_ending_at(steps: Array) -> Array:
    """Whether the short block, and whether the long block, ends after so many steps."""
    short_block_ends = steps % _SHORTEST_BLOCK == 0
    is_power_of_two = (steps & (steps - 1)) == 0
    return jnp.stack([short_block_ends, is_power_of_two])
