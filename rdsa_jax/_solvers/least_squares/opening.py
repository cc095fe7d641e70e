"""A fit's first step, which measures the points of the plain default's first step.

Outside JAX those points are handed out before anyone knows that residuals will come back.
"""

import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import Outcome
from rdsa_jax._domain.domain import Domain
from rdsa_jax._solvers.least_squares import lengths
from rdsa_jax._solvers.least_squares.frame import along_axes
from rdsa_jax._solvers.least_squares.learn import learn_from_pairs, pool, with_tip
from rdsa_jax._solvers.least_squares.limits import read_limits
from rdsa_jax._solvers.least_squares.model import Level
from rdsa_jax._solvers.least_squares.noise import length
from rdsa_jax._solvers.least_squares.probes import Pairs, read_pairs
from rdsa_jax._solvers.least_squares.propose import noise_floor
from rdsa_jax._solvers.least_squares.state import FitState
from rdsa_jax._solvers.least_squares.step import begin, conclude


def pairs_on_axes(offsets: Array, rises: Array, good: Array, lengths: Array) -> tuple[Pairs, Array]:
    """Each axis's two outermost points, among those that move one parameter. And their reach."""
    alone = (offsets != 0) & (jnp.sum(offsets != 0, axis=1) == 1)[:, None]
    usable, axes = alone & good[:, None], jnp.arange(lengths.size)
    ends = jnp.stack(
        [jnp.argmax(jnp.where(usable, s * offsets, -jnp.inf), axis=0) for s in (1, -1)]
    )
    found = usable.any(axis=0)
    reach = jnp.where(found, jnp.abs(offsets[ends, axes]).mean(axis=0), lengths)
    return read_pairs(axes, offsets[ends, axes] / reach, offsets[ends], rises[ends], found), reach


def open_with(
    state: FitState, domain: Domain, x: Array, points: Array, rows: Array, good: Array
) -> Outcome:
    """The last point is a centre. Of the others, only those on its axes tell their slopes."""
    anchor, m = points[-1], state.residuals
    state = old = begin(state, domain, x, anchor)
    # The same coordinate may have been computed in two ways.
    slack = 8 * domain.epsilon * (jnp.abs(anchor) + state.extents)
    points = jnp.where(jnp.abs(points - anchor) <= slack, anchor, points)
    central = jnp.all(points == anchor, axis=1)
    centres = pool(anchor, rows, good & central)
    if domain.common_random_numbers:
        centres = centres._replace(
            weight=jnp.minimum(centres.weight, 1), degrees=0 * centres.weight
        )
    usable = good & (centres.weight > 0)
    pairs, reach = pairs_on_axes(points - anchor, rows - centres.mean, usable, state.extents)
    state = state._replace(
        level=Level(anchor, centres.mean, centres.weight),
        last_row=centres.mean,
        noise=state.noise.heard(centres.deviations, centres.degrees, centres.mean[:m]),
        extents=reach,
        failure_rate=(jnp.sum(central & ~good) / (central.sum() + 1)).astype(x.dtype),
    )
    noise = noise_floor(state) + jnp.finfo(x.dtype).eps * length(pairs.differences[:, :m]).max()
    bend, signal = lengths.aims(length(centres.mean[:m]), noise, state.slopes.counts)
    state = state._replace(frame=along_axes(reach)._replace(bend=bend, signal=signal))
    failed = jnp.any((points != anchor) & ~good[:, None], axis=0)
    state, _, _ = learn_from_pairs(state, read_limits(domain, x, anchor), pairs, failed)
    state = state._replace(column=jnp.argmin(state.slopes.counts > 0).astype("int32"))
    state = with_tip(state, domain, points, rows, good)
    return conclude(old, state, domain, x, good)
