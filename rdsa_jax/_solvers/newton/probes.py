"""How the probes change after a round: their shape, and their common length."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.linalg import matmul
from rdsa_jax._domain.space import Space
from rdsa_jax._solvers.newton.basin import Setting
from rdsa_jax._solvers.newton.tally import CUSHION, Estimate, Sums
from rdsa_jax._solvers.statistics import SURE, TINY, chi_square_bound, length

RESHAPE = 0.6  # the share of the bends' unevenness that a single block removes
UNEVEN = 0.15  # the variance of the axes' log bends that a round expects beforehand
MIXING = 0.5  # the most that each pooled block may add to the gain on how the axes mix
NOISE_MOVE = 0.4  # the belief in BFGS that a move made of noise alone would earn
WALLED = 0.1  # the share of blocks with a failure above which probes shorten
RESIZE = 0.75  # the share of the way to the wanted length, in logs, that a round goes
AIM, AIM_COMMON = 3.0, 0.6  # the bend to aim at in noise levels, without and with common seeds
FALL_POWER = 0.5  # A loss that has fallen far is a parabola over a wider range.
VISIBLE = 8.0  # the least bend on the way, in noise levels
ROUGHNESS = 1.3  # noise allowed at the probes, over that at the centre
ROOM = 0.22  # the most of the way to a bound that a probe goes, lest it hide an optimum there
BOX_ROOM, LEAST_ROOM = 0.6, 0.6  # the same in a box, and the least way there, in sizes
RELAX = 0.6  # how fast the probes return to the axes while noise hides their bend
POOLED_CHANGE, CLEAR_CHANGE = 1.5, 8.0  # the most for a bend's log: under noise, and without
EASE = 0.7  # the share of its length that a probe keeps when a bound comes near


def even_out(shape: Array, now: Estimate, mean: Sums) -> Array:
    """The log of the bends' shape, shrunk by the share of it that is signal."""
    n, blocks, cushioned = len(shape), mean.blocks, now.size + CUSHION * jnp.sqrt(now.scatter)
    belief = jnp.clip(
        cushioned * now.least / (now.most**2 + 8 * now.doubt + TINY), now.moving**2, 1
    )
    unit = (n + 2) / 2 * cushioned / now.most  # A mixed probe shows 2 / (N + 2) of the shape.
    diagonal = np.eye(n, dtype=bool)
    total, own = jnp.sum(shape**2), jnp.sum(shape**2, where=diagonal)
    noise = 2 * jnp.maximum(mean.shape_squares - total, 0) / jnp.maximum(blocks - 1, 1) / (n**2 + n)

    def gain(squares: Array, count: int, prior: float) -> Array:
        signal = jnp.maximum(squares / count - chi_square_bound(count, 1) * noise, 0)
        signal += prior * now.least / now.most / unit**2
        return unit * signal / (signal + noise + TINY)

    # The axes' scales are few, and so are learned sooner than how the axes mix.
    others = gain(total - own, max(n * (n - 1) // 2, 1), UNEVEN * 2 / n)
    others = jnp.minimum(others, MIXING * blocks * cushioned / now.most)
    gains = jnp.where(diagonal, gain(own, max(n - 1, 1), UNEVEN), others)
    shape *= jnp.where(blocks > 1, gains, RESHAPE * belief)
    largest = jnp.where(blocks > 1, POOLED_CHANGE, 1 + (CLEAR_CHANGE - 1) * now.moving**4)
    return shape / jnp.maximum(1, jnp.sum(matmul(shape, shape) ** 2) ** 0.25 / largest)


def relax(units: Array, now: Estimate, mean: Sums) -> Array:
    """The shape whose removal turns the probes, in `units` of their extents, towards the axes.

    An early outlier can flatten them into a plane, which noise would then hide for good.
    """
    skew = matmul(units, units.T) - np.eye(len(units), dtype=units.dtype)
    doubt = (mean.blocks > 1) * (1 - mean.blocked) * now.bend_error / now.most
    return RELAX * doubt / jnp.maximum(1, length(skew)) * skew


def reshape(shape: Array, now: Estimate, slope_change: Array, last_move: Array) -> Array:
    """The change of basis that removes `shape`, and then agrees with the last move (BFGS)."""
    both = jnp.eye(len(shape), dtype=shape.dtype) + jnp.stack([-shape, shape]) / 32
    for _ in range(4):  # about exp(∓shape / 2), with no factorization
        both = matmul(both, both)
    response, moved = matmul(both, jnp.stack([slope_change, last_move])[..., None])[..., 0]
    heading, foreseen = moved / length(moved), length(moved) * now.most + TINY
    blur = 2 * SURE**2 * now.doubt * len(shape) ** 0.5 / (foreseen**2 + TINY)
    belief = (length(moved) > 1e-9) * jnp.maximum(1 / (1 + blur) - NOISE_MOVE, 0) / (1 - NOISE_MOVE)
    response = heading + belief * (response / foreseen - heading)
    along = jnp.sum(response * heading)
    across = (response - along * heading) / jnp.maximum(along, 1 / 4)
    shear = across / jnp.maximum(1, length(across))
    shear += (1 - jnp.clip(along, 1 / 4, 4) ** -0.5) * heading
    return both[0] - jnp.outer(shear, matmul(heading, both[0]))


def aimed_bend(now: Estimate, first_level: Array, effort: Array, common: bool) -> Array:
    """The bend that balances noise against bias, after `effort` blocks for each parameter."""
    sigma = jnp.sqrt(2 * (now.scatter if common else jnp.maximum(now.noise, now.scatter / 8)))
    fall = jnp.clip((first_level - now.level) / sigma, 1, 1 / TINY)
    return (AIM_COMMON if common else AIM) * sigma * fall**FALL_POWER / (1 + effort) ** (1 / 3)


def growth(
    now: Estimate, mean: Sums, move: Array, aim: Array, checked: Array, common: bool
) -> Array:
    """The factor on the probes' length. On the way they follow the moves, and then the `aim`.

    Once far blocks have `checked` that aim, short moves no longer take them below it.
    """
    floor = jnp.log(VISIBLE * jnp.sqrt(2 * now.noise) / (now.size + TINY) + TINY) / 2
    floor *= jnp.where(now.size > SURE * now.bend_error, 1, 0.1 * (now.moving < 0.9))
    floor = jnp.maximum(floor, jnp.where(checked, jnp.log(aim / now.most + TINY) / 2, floor))
    travel = jnp.clip(jnp.maximum(jnp.log(length(move) / 2), floor), -1.5, 1)
    aim = jnp.maximum(aim, SURE * now.bend_error)  # The bend must stay visible.
    settle = aim / (jnp.maximum(now.bend, 1.5 * now.bend_error) + TINY)
    settle = jnp.log(settle + TINY) / 2
    if not common:  # Equal seeds show no noise at the centre.
        smooth = jnp.log(ROUGHNESS**2 * (now.noise + TINY) / now.scatter) / 2 + mean.blocks**-0.5
        settle = jnp.where(now.bend < now.bend_error, settle, jnp.minimum(settle, smooth))
    settle = jnp.clip(settle, -1, jnp.where(mean.blocked > WALLED, -mean.blocked / 2, 1))
    return jnp.exp(
        jnp.where(mean.flat == 1, 1.5, RESIZE * jnp.where(mean.blocks > 1, settle, travel))
    )


def pinned(extents: Array, centre: Array, space: Space) -> Array:
    """The share of the parameters whose probes are about as long as a lone bound allows."""
    if space.fold is None:
        return jnp.zeros((), extents.dtype)
    room = ROOM * space.fold.room(centre) * max(1.5, centre.size**0.5)
    return jnp.mean(~space.limited & (extents > EASE * room), dtype=extents.dtype)


def allowed(extents: Array, old: Array, centre: Array, setting: Setting, seen: Array) -> Array:
    """Above rounding error, and not absurdly long unless nothing nearer makes a difference."""
    space, epsilon = setting.space, setting.epsilon
    longest = space.longest * jnp.clip(jnp.min(extents / space.usual), 1, 1 / epsilon)
    longest = jnp.where(space.limited, space.longest, longest + seen * jnp.abs(centre))
    if space.fold is not None:  # A start next to a bound says nothing of scale, until it sees.
        room, boxed = space.fold.room(centre), space.limited & (space.shortest == 0)
        # A box states the scale, whereas a lone bound often guards a pole. Under noisy constraints
        # no record would show that a box is far too wide, so there it is not believed.
        boxed &= not setting.wary
        in_box = BOX_ROOM * jnp.maximum(room, LEAST_ROOM * space.size)
        room = jnp.where(boxed, in_box, ROOM * jnp.maximum(room, space.fold.margin))
        room = jnp.where(
            seen | (space.size >= space.usual), room, jnp.maximum(room, ROOM * space.usual)
        )
        longest = jnp.minimum(longest, jnp.maximum(room * max(1.5, centre.size**0.5), EASE * old))
    shortest = jnp.maximum(4 * epsilon**0.8 * jnp.abs(centre), TINY**0.4 * space.size)
    return jnp.maximum(jnp.minimum(extents, longest), jnp.maximum(shortest, space.shortest))
