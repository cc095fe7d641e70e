"""What `auto` carries from step to step. Its arrays are part of the checkpoint format."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import Report
from rdsa_jax._core.linalg import matmul
from rdsa_jax._core.trees import keep_if
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.auto.slices import PendingBlock
from rdsa_jax._solvers.constraints.prediction import predict_constraints
from rdsa_jax._solvers.constraints.state import ConstraintState
from rdsa_jax._solvers.constraints.visits import Visits
from rdsa_jax._solvers.network.state import NetworkState
from rdsa_jax._solvers.newton.basin import Rounds, start_rounds
from rdsa_jax._solvers.statistics import SURE

KEPT_CENTRES = 8  # by the network engine, each with other integers


class Shape(NamedTuple):
    """Of a step, and which engines it may use."""

    pairs: int
    centres: int
    slices: int  # steps to a block
    blocks: int  # in a step
    rounds: bool
    many: bool

    @property
    def cost(self) -> int:
        return self.blocks * (2 * self.pairs + self.centres)


class Findings(NamedTuple):
    """For the result. Negative stands for unknown, so that the state holds no NaN."""

    standard_error: Array
    point: Array  # the answer before folding
    centre: Array  # where the last step's was measured, if it has integers and constraints
    stretch: Array  # of each parameter by the fold
    trusted_bend: Array
    steepens: Array  # Far probes bend more than a parabola would.
    distance: Array  # a running mean of that from the origin, in sizes
    runaway: Array
    blind: Array


class AutoState(NamedTuple):
    auto_steps: Array
    origin: Array
    shown: Array  # the answer as it was last given
    unit: Array  # of the loss, which keeps its squares within float32's range
    weights_size: Array
    in_rounds: Array
    smoothness: Array
    basin: Rounds | None
    network: NetworkState | None
    pending: PendingBlock | None
    limits: ConstraintState
    findings: Findings

    @classmethod
    def start(cls, shape: Shape, n: int, dtype: Any) -> "AutoState":
        zero, zeros, no = jnp.zeros((), dtype), jnp.zeros(n, dtype), jnp.array(False)
        rows = jnp.zeros((shape.slices, shape.cost, 1), dtype)
        pending = PendingBlock(jnp.ones((1, 2, n), dtype), rows, zero, zero)
        each = zeros if shape.rounds else zero
        return cls(
            *(zero, zeros, zeros, zero, zero, no, zero),
            start_rounds(zeros, zeros + 1) if shape.rounds else None,
            NetworkState.start(zeros) if shape.many else None,
            pending if shape.slices > 1 else None,
            ConstraintState.start(n if shape.rounds else 0, 0, dtype),
            Findings(each - 1, each, zero, each + 1, zero - 1, no, zero, no, ~no),
        )

    def with_constraints(self, count: int) -> "AutoState":
        n, dtype = self.origin.size, self.origin.dtype
        limits = ConstraintState.start(len(self.limits.normals), count, dtype)
        if self.basin is None:
            limits = limits._replace(visits=Visits.start(n, count, dtype, slots=KEPT_CENTRES))
        found = self.findings._replace(centre=jnp.zeros(n, dtype))
        state = self._replace(limits=limits, findings=found)
        if self.pending is None:
            return state
        rows = jnp.zeros((*self.pending.rows.shape[:2], 1 + count), dtype)
        return state._replace(pending=self.pending._replace(rows=rows))

    def constraints_at(self, domain: Domain, answer: Array, point: Array) -> tuple[Array, Array]:
        """Carried from the `answer` to a `point` whose integers are whole."""
        unfolded = jnp.where(domain.whole, point, self.findings.point + (point - answer))
        return predict_constraints(domain, self.limits.visits, self.limits.linear_model, unfolded)

    def loss_at(self, domain: Domain, point: Array, last: Array) -> tuple[Array, Array]:
        """The `last` centre may round to a point whose value no feasible one has."""
        seen, found = self.limits.visits, self.findings
        own = seen.nearest_with_same_integers(domain, point)
        loss, count = jnp.sum(seen.losses, where=own), jnp.sum(seen.counts, where=own)
        noise = 2 * self.basin.last.scatter if self.basin else self.network.noise_variance  # type: ignore[union-attr]
        error = self.unit * jnp.sqrt(noise / jnp.maximum(count, 1))
        # Common seeds hide the level's noise, and real parameters differ from visit to visit.
        sure = own.any() & (domain.whole.all() and not domain.common_random_numbers)
        apart = jnp.where(own.any(), loss, last), jnp.where(sure, loss + SURE * error, jnp.inf)
        return keep_if(jnp.any(domain.whole & (found.centre != point)), apart, (last, last))

    def report(self, domain: Domain) -> Report:
        found, limits, unknown = self.findings, self.limits, jnp.nan + self.origin
        error = jnp.where(found.standard_error < 0, unknown, found.standard_error)
        report = Report(unknown, error, runaway=found.runaway, blind=found.blind)
        if limits.size:
            levels = limits.means + limits.visit_corrections
            if self.basin is not None:
                levels = jnp.where(limits.windows > 0, limits.values_at(found.point), levels)
            report = report._replace(
                constraints=(levels, limits.errors), loss_at=functools.partial(self.loss_at, domain)
            )
        if self.basin is None:
            return report
        # A flat valley that curves bends under straight probes, along parameters that are coupled.
        units = self.basin.frame / self.basin.extents
        coupled = jnp.sum(matmul(units.T, units) ** 2, axis=0) > 4 / 3
        error = jnp.where(found.steepens & coupled, unknown, error)
        stretch = jnp.where(found.stretch > 0, found.stretch, jnp.inf)[:, None]
        # The Hessian is that under which every probe has the same bend.
        root = jnp.sqrt(found.trusted_bend) * jnp.linalg.inv(self.basin.frame) / stretch
        if limits.size:
            report = report._replace(
                normals=(limits.normals / stretch).T,
                constraints_at=functools.partial(self.constraints_at, domain),
            )
        return report._replace(hessian=matmul(root, root.T), standard_error=error)
