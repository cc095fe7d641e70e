"""When to end a run before its budget is spent."""

import dataclasses
from typing import Any

import jax
import numpy as np

from rdsa_jax._core.checks import check_number


@dataclasses.dataclass(frozen=True)
class Stop:
    """Conditions that end a run early. Any one is enough, and each run stops on its own.

    Attributes:
        seconds: Time since the call began. The step under way is finished first.
        x_stderr: The standard error that every parameter must reach, as one number or a tree like
            the parameters. It needs `rdsa.auto()`.
        fun: A target that the objective's mean must clearly reach, over at least 16 steps.

    >>> loss = lambda x, key: jnp.sum((x - 1) ** 2) + 0.1 * jax.random.normal(key)
    >>> result = rdsa.minimize(loss, [0.0, 0.0], 100_000, stop=rdsa.Stop(x_stderr=0.01))
    >>> rdsa.Status(int(result.status)).name, bool(result.nfev < 1000)
    ('PRECISE_ENOUGH', True)
    """

    seconds: float | None = None
    x_stderr: Any = None
    fun: float | None = None

    def __post_init__(self) -> None:
        if self.seconds is not None:
            check_number("Stop(seconds=)", self.seconds)
        if self.fun is not None and not np.isfinite(float(self.fun)):
            raise ValueError(f"Stop(fun=) must be one finite number, not {self.fun}.")
        for part in jax.tree.leaves(self.x_stderr):
            if not dataclasses.is_dataclass(part) and not np.all(np.asarray(part, float) > 0):
                raise ValueError(f"Stop(x_stderr=) must be positive, but is {self.x_stderr}.")


@dataclasses.dataclass(frozen=True)
class StepLimit(Stop):
    """SciPy's `maxiter`."""

    steps: int = 0


def without_clock(stop: Any) -> Stop | None:
    """The conditions that the compiled loop checks."""
    if stop is not None and not isinstance(stop, Stop):
        raise TypeError(f"stop must be an rdsa.Stop, such as Stop(seconds=60), not {stop!r}.")
    stop = stop and dataclasses.replace(stop, seconds=None)
    return None if type(stop) is Stop and stop.x_stderr is stop.fun is None else stop
