"""A block, which is the Newton engine's unit of measurement.

A *probe* is a vector, and its two *sides* are the points centre + probe and centre − probe. A
*block* measures both sides of each of N probes, and the centre itself a few times. Its values lie
in one vector:

    [ N plus sides | N minus sides | 2 or more centres ]

With y₊ and y₋ at a probe's sides and y₀ at the centre, the probe's *slope* is (y₊ − y₋)/2. Its
*curvature* is the second difference y₊ + y₋ − 2y₀. Neither is divided by the probe's length, so
both are in the loss's units, and doubling a probe quadruples a parabola's curvature.
"""

from typing import NamedTuple

# The kinds of block.
NEAR = 0  # the usual probes, mixed at random
FAR = 1  # doubled ones, which show how far the loss is from a parabola
AXES = 2  # one probe along each parameter, which shows that parameter's own curvature

FAR_LENGTH = 2  # a far probe's length, over the usual one
FAR_CURVATURE = FAR_LENGTH**2  # the curvature that it finds on a parabola, over the usual one


class BlockParts(NamedTuple):
    """Where each part of a block lies in the vector of its values."""

    plus: slice
    minus: slice
    sides: slice  # plus and minus together
    centres: slice


def block_parts(n: int) -> BlockParts:
    """The parts of a block of `n` probes."""
    return BlockParts(
        plus=slice(0, n),
        minus=slice(n, 2 * n),
        sides=slice(0, 2 * n),
        centres=slice(2 * n, None),
    )
