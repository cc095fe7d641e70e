"""The linear model of the mean measurement: its level, and its slopes.

A measurement is a row of M residuals and then the constraints. The level comes from the centres
and the slopes from the probes, and both are averages. So the error of their product, which is the
gradient of ‖E r‖², vanishes even where the noise depends on the parameters.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.linalg import divided, matmul
from rdsa_jax._solvers.least_squares.frame import Frame
from rdsa_jax._solvers.least_squares.probes import Pairs

MUCH_LONGER = 1.6  # Old pairs that were this much longer count no more than new ones.
_NO_KNOWLEDGE = 1e-3  # in pairs: what keeps a slope that no pair has measured in its place


class Level(NamedTuple):
    """The mean of the recent centres, and of what they measured."""

    point: Array
    mean: Array
    weight: Array  # how many measurements it is worth

    def at(self, x: Array, jacobian: Array) -> Array:
        return self.mean + matmul(x - self.point, jacobian)

    def with_centres(self, point: Array, mean: Array, count: Array, keep: Array) -> "Level":
        total = keep * self.weight + count
        gain = divided(count, total)
        return Level(
            jnp.where(gain < 1, self.point + gain * (point - self.point), point),
            jnp.where(gain < 1, self.mean + gain * (mean - self.mean), mean),
            total,
        )


class Slopes(NamedTuple):
    jacobian: Array  # a row for each parameter
    bends: Array  # the second difference along each of the frame's directions
    counts: Array  # how many pairs each direction's slope is worth
    bend_counts: Array

    def faded(self, keep: Array, most: float = jnp.inf) -> "Slopes":
        counts, bend_counts = (keep * jnp.minimum(each, most) for each in self[2:])
        return self._replace(counts=counts, bend_counts=bend_counts)

    def with_secant(self, move: Array, surprise: Array, stiffness: Array) -> "Slopes":
        """Broyden's update: blame the parameters along which the residuals bend most."""
        blame = divided(stiffness * move, jnp.sum(stiffness * move**2))
        return self._replace(jacobian=self.jacobian + jnp.outer(blame, surprise))

    def with_pairs(self, frame: Frame, pairs: Pairs) -> tuple["Slopes", Array, Array]:
        """Least squares, with the old slopes as a prior.

        Also returns each pair's surprise, and the change in the Jacobian that one unit of it makes.
        """
        secants = matmul(pairs.secants, frame.inverse)
        weighted = secants.T * pairs.worth
        known = matmul(weighted, secants) + jnp.diag(self.counts)
        gains = jnp.linalg.solve(known + _NO_KNOWLEDGE * jnp.diag(self.counts < 1e-2), weighted)
        gains = matmul(frame.inverse, gains)
        surprises = pairs.differences - matmul(pairs.secants, self.jacobian)
        jacobian = self.jacobian + matmul(gains, surprises)
        visits = (pairs.columns == jnp.arange(len(known))[:, None]) * pairs.worth
        added = visits.sum(axis=1)
        change = matmul(visits, pairs.bends_given(jacobian)) - added[:, None] * self.bends
        bends = self.bends + divided(change, (self.bend_counts + added)[:, None])
        slopes = Slopes(jacobian, bends, self.counts + added, self.bend_counts + added)
        return slopes, surprises, gains

    def reframed(self, old: Frame, new: Frame) -> "Slopes":
        """Pairs that were shorter are noisier, and those that were much longer are biased."""
        growth = new.lengths / old.lengths
        worth = jnp.minimum(1 / growth, MUCH_LONGER * growth) ** 2
        bends = self.bends * growth[:, None] ** 2
        return Slopes(self.jacobian, bends, self.counts * worth, self.bend_counts * worth**2)
