"""When a parameter belongs on a bound, judged by the mean force on it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdsa_jax._auto.model import Model
from rdsa_jax._auto.space import Space


class Force(NamedTuple):
    """Each parameter's mean downhill slope, in the learned metric, and its standard error."""

    mean: Array
    doubt: Array

    def exceeds(self, errors: float) -> Array:
        return jnp.abs(self.mean) > errors * self.doubt

    def pushes(self, direction: Array) -> Array:
        return self.mean * direction > 2 * self.doubt

    def jump(self, model: Model, extents: Array, short: Array) -> tuple[Array, Array]:
        """A jump downhill, and how much of it is believed.

        Probes shrink as a bound nears, and moves with them, so the last stretch takes a jump.
        Noise would cause false ones, so a cautious Newton step must reach the bound, unless that
        parameter's probes are already too `short` to say where its minimum is.
        """
        ahead = 3 * jnp.sign(self.mean) * extents
        cautious = (jnp.abs(self.mean) - self.doubt) / (model.bend + model.bend_error)
        believed = jnp.where(short, ahead, jnp.clip(ahead, -cautious, cautious))
        return ahead, jnp.where(self.exceeds(2), believed, 0)

    def releases(self, space: Space, answer: Array, can_feel: Array, clear: float) -> Array:
        """Whether an answer may leave its bound. Very short probes need a `clear` pull inwards."""
        inwards = -self.mean * space.side(answer)
        return (inwards >= -self.doubt) & (can_feel | (inwards > clear * self.doubt))
