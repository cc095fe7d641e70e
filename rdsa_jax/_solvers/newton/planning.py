"""Where a step of the Newton engine measures.

A *block* measures the centre ± each of N *probes*, and a *round* is the blocks at one centre. The
state's basis has a probe in each row. A parameter's *extent* is the norm of its column. For each
block of a step:

    near block:  probes = a random orthogonal matrix @ basis
    far block:   the same, doubled
    axis block:  one probe along each parameter

Most blocks are near. In a round of several blocks, every fourth is a check of one of the other
kinds. While the opening survey of the axes runs, a step's first block follows the axes too.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.linalg import matmul
from rdsa_jax._domain.space import Space
from rdsa_jax._solvers.newton.blocks import AXES, FAR, FAR_LENGTH, NEAR
from rdsa_jax._solvers.newton.state import NewtonState

# Found by tuning.
BLOCKS_PER_CHECK = 4  # One block in this many is far or follows the axes.
LONGEST_BOXED_AXIS_PROBE = 1.5  # in sizes, where a box or a period limits the parameter


class BlockPlan(NamedTuple):
    """A step's blocks, which lie along the first axis of each field."""

    rotations: Array  # orthogonal matrices, whose rows are the block's directions in the basis
    kinds: Array  # NEAR, FAR or AXES
    probes: Array  # one in each row, in the parameters' units


def ask(state: NewtonState, signs: Array, space: Space, rows: Array | None = None) -> BlockPlan:
    """The probes of a step's blocks.

    Args:
        state: The engine's.
        signs: Random ±1 of shape (blocks, 2, N), which mix each block's probes.
        space: The parameters' sizes and limits.
        rows: Which of the N probes to give, if a step measures only part of a block.
    """
    positions = np.arange(len(signs), dtype="int32")
    kinds = block_kinds(state, positions)
    is_survey_block = state.survey.is_running & (positions == 0)
    follows_axes = (is_survey_block | (kinds == AXES))[:, None, None]

    rotations = block_rotations(signs, follows_axes, rows)
    is_doubled = kinds == FAR
    lengths = (1 + is_doubled)[:, None, None].astype(signs.dtype)  # 1 or 2
    mixed_probes = matmul(rotations, state.basis) * lengths
    axis_probes = rotations * axis_probe_lengths(state, space)
    probes = jnp.where(follows_axes, axis_probes, mixed_probes)
    return BlockPlan(rotations=rotations, kinds=kinds, probes=probes)


def block_kinds(state: NewtonState, positions: np.ndarray) -> Array:
    """The kind of the block at each of these `positions` in the step.

    Checks are far blocks. Every other one follows the axes instead, for as long as some
    parameter's probes may be too short to show its curvature.
    """
    block_numbers = state.blocks_spent + positions + 1
    check_numbers, since_check = jnp.divmod(block_numbers, BLOCKS_PER_CHECK)
    is_check = (since_check == 0) & state.in_long_round & ~state.survey.is_running
    checks_axes = state.axis_curvature.may_be_too_low() & (check_numbers % 2 == 1)
    check_kinds = FAR + checks_axes  # AXES is FAR + 1.
    return jnp.where(is_check, check_kinds, NEAR)


def block_rotations(signs: Array, follows_axes: Array, rows: Array | None) -> Array:
    """These `rows` of each block's orthogonal matrix, which is the identity if it `follows_axes`.

    Otherwise it is C·diag(s₁)·C·diag(s₂), for the cosine transform C and the block's two rows of
    `signs`. That mixes well, and needs no factorization.
    """
    n = signs.shape[2]
    cosines: Any = cosine_transform(n).astype(signs.dtype)  # in NumPy, so it is a constant
    fixed = np.stack([np.eye(n, dtype=signs.dtype), cosines])
    identity_rows, cosine_rows = fixed if rows is None else jnp.asarray(fixed)[:, rows]
    first_signs = signs[:, :1]
    second_signs = signs[:, 1:]
    mixed = matmul(cosine_rows * first_signs, cosines) * second_signs
    return jnp.where(follows_axes, identity_rows, mixed)


def cosine_transform(n: int) -> np.ndarray:
    """The orthogonal DCT-IV matrix, √(2/N)·cos(π/N·(i + ½)·(j + ½))."""
    midpoints = np.arange(n) + 0.5
    return np.cos(np.pi / n * np.outer(midpoints, midpoints)) * (2 / n) ** 0.5


def axis_probe_lengths(state: NewtonState, space: Space) -> Array:
    """For each parameter: its extent during the survey, and then twice that if a box allows."""
    extents = state.extents
    longest = jnp.where(space.limited, LONGEST_BOXED_AXIS_PROBE * space.size, jnp.inf)
    doubled = jnp.minimum(FAR_LENGTH * extents, longest)
    after_survey = jnp.maximum(doubled, space.shortest)
    return jnp.where(state.survey.is_running, extents, after_survey)
