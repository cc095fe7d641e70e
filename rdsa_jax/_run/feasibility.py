"""Noisy constraints at the point that is returned: the evidence on them, and the verdict.

Everything is in the method's flat and scaled units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import BROKEN, Report
from rdsa_jax._core.linalg import matmul
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.region import PRECISION, allowance


class Evidence(NamedTuple):
    levels: Array
    errors: Array
    normals: Array | None

    @classmethod
    def of(cls, report: Report, count: int) -> "Evidence":
        """On the last `count` constraints, which are the noisy ones."""
        assert report.constraints is not None
        normals = None if report.normals is None else report.normals[-count:]
        levels, errors = (part[-count:] for part in report.constraints)
        return cls(levels, errors, normals)

    def rounded(self, report: Report, answer: Array, point: Array) -> "Evidence":
        """Carried from the method's `answer` to a `point` whose integers are whole."""
        if self.normals is None:
            return self
        if report.constraints_at is None:
            return self._replace(levels=self.levels + matmul(self.normals, point - answer))
        levels, errors = report.constraints_at(answer, point)
        count = self.levels.size
        return self._replace(levels=levels[-count:], errors=errors[-count:])

    def excess(self, domain: Domain, x: Array, units: Array | float) -> Array:
        """Above 0 for each constraint that is surely broken."""
        slack: Array | float = PRECISION
        if self.normals is not None:
            slack = allowance(self.normals, x, domain.epsilon, jnp.where(domain.whole, 0, units))
            # Slopes from noisy values may be wild, and must not excuse more than the noise does.
            slack = jnp.where(
                self.errors > 0, jnp.minimum(slack, jnp.maximum(self.errors, PRECISION)), slack
            )
        return self.levels - BROKEN * self.errors - slack

    def pooled(self, means: Array, errors: Array, count: int, spent: int) -> "Evidence":
        """Add `count` fresh measurements of the answer to the `spent` ones of the run."""
        from scipy import special

        # A few values understate their own scatter, and those of a rare event may have none.
        errors *= float(special.stdtrit(count - 1, special.ndtr(BROKEN))) / BROKEN
        errors = jnp.where(errors > 0, errors, self.errors * (spent / count) ** 0.5)
        joint = jnp.hypot(errors, self.errors)
        # The run's figure rests on a model, so where the two disagree the fresh one is right.
        agree = jnp.abs(means - self.levels) < BROKEN * joint
        share = jnp.where(agree, (self.errors / joint) ** 2, 1)
        known = jnp.isfinite(means + errors)
        return self._replace(
            levels=jnp.where(known, self.levels + share * (means - self.levels), self.levels),
            errors=jnp.where(known, errors * jnp.sqrt(share), self.errors),
        )
