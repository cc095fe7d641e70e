"""What a fit carries from step to step. Its arrays are part of the checkpoint format."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import Report
from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._solvers.constraints.lagrangian import Duals
from rdsa_jax._solvers.least_squares.bars import Evidence, standard_errors
from rdsa_jax._solvers.least_squares.frame import Frame, along_axes
from rdsa_jax._solvers.least_squares.model import Level, Slopes
from rdsa_jax._solvers.least_squares.noise import Noise

FIRST_DAMPING = 0.1
MOST_REFUSALS = 3


class Proposal(NamedTuple):
    """The next centre."""

    point: Array
    leap: Array  # whether it is so far that one measurement must confirm it
    promised: Array  # whether one measurement should show its fall
    fall: Array
    resistance: Array  # the further damping that would halve the move
    forces: Array  # of the bounds


class Trust(NamedTuple):
    damping: Array
    restoring: Array  # the share of a broken constraint that one move may mend
    refusals: Array  # in a row


class Mark(NamedTuple):
    """A point, with a loss that it is sure not to exceed."""

    point: Array
    ceiling: Array


class FitState(NamedTuple):
    origin: Array
    anchor: Array  # the last centre that was accepted
    last_row: Array  # its last measurement
    age: Array  # steps since the last leap, or 0 before the first step
    column: Array  # the next direction to probe
    level: Level
    slopes: Slopes
    noise: Noise
    frame: Frame
    extents: Array
    wariness: Array  # the share of each direction's recent pairs that failed
    idle: Array  # the parameters that show no effect
    inert: Array  # those that show none even to long probes
    failure_rate: Array  # of the centres
    units: Array  # 1 for a residual, and a constraint's worth in residuals
    proposal: Proposal
    trust: Trust
    record: Mark  # the best of the anchors
    tip: Mark  # the best of the probes
    scatter: Array  # the covariance of the gradient and the constraints' levels
    duals: Duals
    unmoved: Array  # Integers and fixed parameters are not the Newton step's to move.
    rounding: Array
    departed: Array  # whether there has been a reason to leave the start
    sighted: Array  # whether any point has differed clearly from another
    runaway: Array

    @classmethod
    def start(cls, n: int, residuals: int, constraints: int, dtype: Any) -> "FitState":
        zero, zeros, no = jnp.zeros((), dtype), jnp.zeros(n, dtype), jnp.array(False)
        row, table = (jnp.zeros((*rows, residuals + constraints), dtype) for rows in ((), (n,)))
        return cls(
            origin=zeros,
            anchor=zeros,
            last_row=row,
            age=zero,
            column=jnp.zeros((), "int32"),
            level=Level(zeros, row, zero),
            slopes=Slopes(table, table, zeros, zeros),
            noise=Noise(row, zero, zero, zero, row[:residuals], zero),
            frame=along_axes(zeros + 1),
            extents=zeros + 1,
            wariness=zeros,
            idle=zeros > 0,
            inert=zeros > 0,
            failure_rate=zero,
            units=(jnp.arange(row.size) < residuals).astype(dtype),
            proposal=Proposal(zeros, no, no, zero, zero, zeros),
            trust=Trust(zero + FIRST_DAMPING, zero + 1, zero),
            record=Mark(zeros, zero + jnp.inf),
            tip=Mark(zeros, zero + jnp.inf),
            scatter=jnp.zeros((n + constraints, n + constraints), dtype),
            duals=Duals.start(constraints, dtype),
            unmoved=zeros > 0,
            rounding=zeros,
            departed=no,
            sighted=no,
            runaway=no,
        )

    @property
    def residuals(self) -> int:
        return self.units.size - self.duals.prices.size

    @property
    def answer(self) -> Array:
        """A leap is not an answer until it has been measured."""
        return jnp.where(self.proposal.leap, self.anchor, self.proposal.point)

    @property
    def unsure(self) -> Array:
        """Whether the anchor must be measured again before any move can be judged against it."""
        unknown = (self.level.weight == 0) | (self.noise.degrees == 0)
        return unknown | (self.trust.refusals >= MOST_REFUSALS)

    def needs_measuring(self, point: Array, known: int) -> Array:
        """Slopes cannot vouch for a noisy constraint at other whole numbers than the anchor's."""
        return jnp.any(self.unmoved & (point != self.anchor)) & (self.duals.prices.size > known)

    def expected(self, x: Array) -> Array:
        return self.level.at(x, self.slopes.jacobian)

    def loss_at(self, point: Array, last: Array) -> tuple[Array, Array]:
        """By the model, as the `last` value is at an answer that may break a known constraint."""
        loss = jnp.sum(self.expected(point)[: self.residuals] ** 2)
        loss = jnp.where(self.level.weight > 0, loss, last)
        return loss, loss

    def report(self) -> Report:
        m, jacobian = self.residuals, self.slopes.jacobian
        evidence = Evidence(
            self.answer,
            self.level,
            self.slopes,
            self.noise,
            self.frame,
            self.scatter,
            self.duals.prices,
            self.proposal.forces,
            self.unmoved,
            self.inert,
        )
        errors = jnp.maximum(standard_errors(evidence), self.rounding)
        hessian = 2 * matmul(jacobian[:, :m], jacobian[:, :m].T)
        hessian = jnp.where(self.sighted, hessian, jnp.nan)
        found = Report(hessian, errors, runaway=self.runaway, blind=~self.sighted & ~self.departed)
        if not self.duals.prices.size:
            return found
        spreads = jnp.sqrt(divided(self.noise.variances[m:], self.level.weight))
        # The model's own error: it is linear, and the answer is not where the level was measured.
        away = jnp.sum(matmul(self.answer - self.level.point, self.frame.inverse) ** 2)
        spreads += away * jnp.abs(self.slopes.bends[:, m:]).max(axis=0) / 2
        levels = self.expected(self.answer)[m:]
        return found._replace(
            constraints=(levels, spreads), normals=jacobian[:, m:].T, loss_at=self.loss_at
        )
