"""The second stage: look along each axis through the leader for a better minimum.

Where parameters have minima of their own, the race seldom gets every one of them right at once.
Each axis takes three steps, of equal cost:

    scan    cut the whole range into cells, and measure the middle of each
    zoom    cut the best few cells into smaller ones, as the scan may have missed a narrow dip
    duel    measure the best of those and the leader afresh, and go on from the lower
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._solvers.search.cube import Cube
from rdsa_jax._solvers.statistics import finite_means

STEPS_PER_AXIS = 3
_SCAN, _ZOOM, _DUEL = range(STEPS_PER_AXIS)
ZOOM = 4  # the parts into which it cuts a cell. A step's points are a multiple of this.
LEFT_TO_LOCAL_RUN = 0.02  # A value this near to the leader's is no rival. In the unit cube.


class Sweep(NamedTuple):
    point: Array  # in the unit cube
    values: Array  # those that the next step tries, for the parameter whose turn it is

    @classmethod
    def at(cls, point: Array, count: int) -> "Sweep":
        return cls(point=point, values=_middles(count, like=point))


def points(sweep: Sweep, number: Array) -> Array:
    """Those of the stage's step with this `number`."""
    on_axis, _ = _turn(sweep, number)
    return jnp.where(on_axis, sweep.values[:, None], sweep.point)


def tell(sweep: Sweep, cube: Cube, number: Array, losses: Array) -> Sweep:
    """Take in the `losses` at the `points`. A failure is infinite."""
    on_axis, phase = _turn(sweep, number)
    count = len(losses)

    is_known = cube.is_within(LEFT_TO_LOCAL_RUN, points(sweep, number), sweep.point)
    best_first = sweep.values[jnp.argsort(jnp.where(is_known, jnp.inf, losses))]
    within_cell = (_middles(ZOOM, like=sweep.point) - 0.5) / count
    to_zoom = (best_first[: count // ZOOM, None] + within_cell).ravel()
    held = jnp.sum(sweep.point, where=on_axis)
    to_duel = jnp.tile(jnp.stack([best_first[0], held]), count // 2)
    to_scan = _middles(count, like=sweep.point)

    rival_loss, held_loss = finite_means(losses.reshape(-1, 2))
    moves = (phase == _DUEL) & (rival_loss < held_loss) & on_axis
    return Sweep(
        point=jnp.where(moves, sweep.values[0], sweep.point),
        values=jnp.select([phase == _SCAN, phase == _ZOOM], [to_zoom, to_duel], to_scan),
    )


def _turn(sweep: Sweep, number: Array) -> tuple[Array, Array]:
    """A mask of the step's axis, and the step's place among that axis's three."""
    axis, phase = jnp.divmod(number, STEPS_PER_AXIS)
    return jnp.arange(len(sweep.point)) == axis, phase


def _middles(cells: int, like: Array) -> Array:
    """Of so many equal cells of [0, 1]."""
    return (jnp.arange(cells, dtype=like.dtype) + 0.5) / cells
