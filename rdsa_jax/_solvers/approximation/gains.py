"""Gains: numbers, or schedules of a count that starts at 0."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Decay(NamedTuple):
    """The schedule `initial / (1 + count / steps) ** power`. It is a pytree, and prints legibly."""

    initial: Any
    power: Any
    steps: Any = 1.0

    def __call__(self, count: Array, /) -> Array:
        return self.initial / (1 + count / self.steps) ** self.power


Gain = ArrayLike | Decay | Callable[[Array], ArrayLike]


def gain_at(gain: Gain, count: Array, dtype: Any) -> Array:
    return jnp.asarray(gain(count) if callable(gain) else gain, dtype)
