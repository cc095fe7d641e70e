"""How many points a step of `auto` measures, and which engines it may use.

A *pair* is the two ends of a probe, centre ± probe. The Newton engine needs a *block* of N pairs
at a time. A step is a slice of a block, or as many whole blocks as its width allows. Every step
also measures the centre a few times, which shows the noise.
"""

import math
from typing import NamedTuple

MAX_NEWTON_PARAMETERS = 100  # Above this, a learned N×N basis costs more than it gives.
USUAL_PAIRS = 16  # in a step, unless the user gives a width: more make a network's moves too dear
LEAST_CENTRES = 2  # so that their scatter shows the noise
PAIRS_PER_CENTRE = 4
NARROWEST = 2 + LEAST_CENTRES  # the points of the smallest step, which has one pair


class StepShape(NamedTuple):
    pairs: int  # in each of the step's blocks, or in its slice
    centres: int  # likewise
    slices: int  # the steps that make one block
    blocks: int  # in a step
    has_newton: bool
    has_network: bool

    @property
    def all_pairs(self) -> int:
        return self.blocks * self.pairs

    @property
    def all_centres(self) -> int:
        return self.blocks * self.centres

    @property
    def cost(self) -> int:
        return 2 * self.all_pairs + self.all_centres


def centres_for(pairs: int) -> int:
    return max(LEAST_CENTRES, math.ceil(pairs / PAIRS_PER_CENTRE))


def points_for(pairs: int) -> int:
    return 2 * pairs + centres_for(pairs)


def most_pairs(points: int) -> int:
    """As many pairs as fit into so many points, along with their centres."""
    pairs = (points - LEAST_CENTRES) // 2
    while (too_many := points_for(pairs) - points) > 0:
        # Dropping a pair saves at most three points, so this never drops too many.
        pairs -= max(1, too_many // 3)
    return pairs


def network_shape(pairs: int) -> StepShape:
    return StepShape(
        pairs=pairs,
        centres=centres_for(pairs),
        slices=1,
        blocks=1,
        has_newton=False,
        has_network=True,
    )


def usual_shape(n: int, width: int | None) -> StepShape:
    """For N parameters, in steps of at most `width` points."""
    allowed_pairs = USUAL_PAIRS if width is None else most_pairs(width)
    if n > MAX_NEWTON_PARAMETERS:
        return network_shape(allowed_pairs)
    slices = math.ceil(n / allowed_pairs)
    pairs = math.ceil(n / slices)
    whole_blocks = 0 if width is None else width // points_for(n)
    return StepShape(
        pairs=pairs,
        centres=centres_for(pairs),
        slices=slices,
        blocks=max(whole_blocks, 1),
        has_newton=True,
        # With fewer parameters a block is a single step, and the network engine no cheaper.
        has_network=n > USUAL_PAIRS,
    )


def shape_within(budget: int, usual: StepShape) -> StepShape:
    """The `usual` shape if the budget pays for one such step, and otherwise a smaller one."""
    for shape in usual, usual._replace(blocks=1):
        if shape.cost <= budget:
            return shape
    affordable_pairs = most_pairs(max(budget, NARROWEST))
    return network_shape(min(affordable_pairs, USUAL_PAIRS))
