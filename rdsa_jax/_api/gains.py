"""A method's numeric gains as arguments of its compiled program, which then serves any numbers."""

import enum
from typing import Any

import jax

from rdsa_jax._core.algorithm import Algorithm
from rdsa_jax._core.method import BareMethod, Gains
from rdsa_jax._door.inputs import Inputs
from rdsa_jax._run.plan import Settings
from rdsa_jax._solvers.approximation.algorithm import Approximation
from rdsa_jax._solvers.approximation.gains import Decay
from rdsa_jax._solvers.approximation.warm_start import WarmStart

_GAINS = ("learning_rate", "delta", "damping", "hessian_weight")


class _StandIn(enum.Enum):
    """It is no number, so a step that was not given the real one fails rather than uses it."""

    GIVEN_LATER = enum.auto()


def with_gains_as_values(inputs: Inputs, settings: Settings) -> tuple[Inputs, Settings]:
    """Move the numbers from the method to the shared values. A chain hides its own in closures."""
    if not isinstance(settings.method, BareMethod):
        return inputs, settings
    gains = _numeric_gains(settings.method.algorithm)
    if not gains:
        return inputs, settings
    stand_ins = jax.tree.map(lambda _: _StandIn.GIVEN_LATER, gains)
    return (
        inputs._replace(shared=inputs.shared._replace(gains=gains)),
        settings._replace(method=settings.method.with_gains(stand_ins)),
    )


def _numeric_gains(algorithm: Algorithm) -> Gains:
    """As Python floats, which have one type however they were given, and take the run's dtype."""
    if isinstance(algorithm, WarmStart):
        return {"warm": _numeric_gains(algorithm.warm), "main": _numeric_gains(algorithm.main)}
    if not isinstance(algorithm, Approximation):
        return {}
    given = {name: getattr(algorithm, name) for name in _GAINS}
    return {name: jax.tree.map(float, gain) for name, gain in given.items() if _is_numeric(gain)}


def _is_numeric(gain: Any) -> bool:
    return type(gain) is Decay or not (gain is None or callable(gain))
