"""Whether the point that a run returns meets the noisy constraints.

A *noisy* constraint is a number that the objective returns with each measurement, and whose mean
must be at most 0. Its *level* is an estimate of that mean. The verdict is reached like this:

    of        take the levels and their standard errors from the solver's report
    rounded   if the answer's integers were rounded, carry the levels to the rounded point
    pooled    if that point was measured afresh, combine the two estimates
    excess    a constraint is broken if its level is above 0 by `BROKEN` standard errors, and by
              more than the parameters' precision can explain

Points are flat vectors, in the solver's scaled units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import BROKEN, Report
from rdsa_jax._core.linalg import matmul
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.region import PRECISION, allowance

# The standard errors that excuse a level above 0, if a last move by noisy slopes is all that
# speaks for it. Such a move would otherwise pass a fifth of the runs that cannot be feasible.
_UNMEASURED_EXCUSE = 0.5


class Evidence(NamedTuple):
    """What is known of the noisy constraints at one point, with an entry or a row for each."""

    levels: Array  # their estimated means
    errors: Array  # the standard errors of those
    normals: Array | None  # their estimated gradients, if the solver has any
    # Whether they were surely broken where last measured, so that only a model says otherwise.
    were_broken: Array | bool = False

    @classmethod
    def of(cls, report: Report, count: int) -> "Evidence":
        """The report's evidence on its last `count` constraints, which are the noisy ones."""
        assert report.constraints is not None
        levels, errors = report.constraints
        measured = report.measured_constraints
        return cls(
            were_broken=False if measured is None else (measured > BROKEN * errors)[-count:],
            levels=levels[-count:],
            errors=errors[-count:],
            normals=None if report.normals is None else report.normals[-count:],
        )

    def rounded(self, report: Report, answer: Array, point: Array) -> "Evidence":
        """Carry the evidence from the solver's `answer` to a `point` whose integers are whole.

        The solver's own estimate for that point is used if it has one, and otherwise the gradients.
        """
        if self.normals is None:
            return self
        if report.constraints_at is None:
            change = matmul(self.normals, point - answer)
            return self._replace(levels=self.levels + change, were_broken=False)

        levels, errors = report.constraints_at(answer, point)
        noisy_count = self.levels.size  # The noisy constraints are listed last.
        return self._replace(
            levels=levels[-noisy_count:], errors=errors[-noisy_count:], were_broken=False
        )

    def pooled(self, means: Array, errors: Array, count: int, spent: int) -> "Evidence":
        """Combine the run's evidence with fresh measurements of the point.

        The two are weighted by their inverse variances. But the run's figure rests on a model, so
        where they clearly disagree, the fresh one alone stands.

        Args:
            means: Each constraint's mean over the fresh measurements.
            errors: The standard errors of those means.
            count: How many fresh measurements there were.
            spent: How many measurements the run took.
        """
        fresh_errors = self._cautious_errors(errors, count, spent)
        difference = means - self.levels
        error_of_difference = jnp.hypot(fresh_errors, self.errors)
        they_agree = jnp.abs(difference) < BROKEN * error_of_difference
        fresh_weight = jnp.where(they_agree, (self.errors / error_of_difference) ** 2, 1)

        pooled_levels = self.levels + fresh_weight * difference
        pooled_errors = fresh_errors * jnp.sqrt(fresh_weight)
        fresh_is_usable = jnp.isfinite(means + fresh_errors)
        return self._replace(
            levels=jnp.where(fresh_is_usable, pooled_levels, self.levels),
            errors=jnp.where(fresh_is_usable, pooled_errors, self.errors),
            were_broken=self.were_broken & ~fresh_is_usable,
        )

    def _cautious_errors(self, errors: Array, count: int, spent: int) -> Array:
        """The standard `errors` of `count` fresh values, allowing for how few they are."""
        widened = errors * _student_factor(count)
        # The values of a rare event may show no scatter at all. Then the run's own error stands
        # in, rescaled from its `spent` measurements to these few.
        from_the_run = self.errors * (spent / count) ** 0.5
        return jnp.where(widened > 0, widened, from_the_run)

    def excess(self, domain: Domain, x: Array, units: Array | float) -> Array:
        """Above 0 for each constraint that is surely broken at `x`.

        `units` are the parameters' sizes.
        """
        excused = jnp.where(self.were_broken, _UNMEASURED_EXCUSE, BROKEN)
        lowest_plausible = self.levels - excused * self.errors
        return lowest_plausible - self._allowances(domain, x, units)

    def _allowances(self, domain: Domain, x: Array, units: Array | float) -> Array | float:
        """How much of each level rounding, or a negligible move of `x`, could explain."""
        if self.normals is None:
            return PRECISION
        sizes_of_reals = jnp.where(domain.whole, 0, units)  # An integer cannot move by a little.
        by_slopes = allowance(self.normals, x, domain.epsilon, sizes_of_reals)

        # Slopes from noisy values may be wild, and must not excuse more than the noise does.
        most_under_noise = jnp.maximum(self.errors, PRECISION)
        is_noisy = self.errors > 0
        return jnp.where(is_noisy, jnp.minimum(by_slopes, most_under_noise), by_slopes)


def _student_factor(count: int) -> float:
    """By how much to widen a standard error from `count` values, as few may understate it.

    `BROKEN` widened errors are then as rare under Student's t as `BROKEN` are under the normal law.
    """
    from scipy import special

    confidence = special.ndtr(BROKEN)
    degrees_of_freedom = count - 1
    student_quantile = float(special.stdtrit(degrees_of_freedom, confidence))
    return student_quantile / BROKEN
