"""Gains: the learning rate, the probe length δ and the weight of a new Hessian estimate.

Each is a number, or a schedule: a function of a count that starts at 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike


class Decay(NamedTuple):
    """The schedule `initial / (1 + count / steps) ** power`.

    Unlike a closure it is a pytree, so a state can hold it, and it prints legibly. Each field is a
    Python number or a scalar array.
    """

    initial: Any  # the gain at count 0
    power: Any  # how fast it falls in the long run
    steps: Any = 1.0  # about how long it stays near its initial value

    def __call__(self, count: Array, /) -> Array:
        return self.initial / (1 + count / self.steps) ** self.power


Gain = ArrayLike | Decay | Callable[[Array], ArrayLike]


def gain_at(gain: Gain, count: Array, dtype: DTypeLike) -> Array:
    """The value of a schedule at `count`, or a constant gain as it is."""
    value = gain(count) if callable(gain) else gain
    return jnp.asarray(value, dtype)
