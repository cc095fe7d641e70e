"""What an objective may return beside its value."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass(frozen=True)
class Measured:
    """A measurement with noisy constraints, or with other figures worth keeping.

    Attributes:
        value: The loss.
        constraints: Numbers whose means must each be at most 0. They need `rdsa.auto()`.
        extras: Numbers or text by name, for the columns of `host(..., log=)`.

    >>> def cost(x, key):
    ...     shortfall = 2 - x[0] + 0.01 * jax.random.normal(key)
    ...     return rdsa.Measured(x[0] ** 2, constraints=[shortfall])
    >>> rdsa.minimize(cost, [5.0], budget=2000).x.round(1).tolist()
    [2.0]
    """

    value: Any
    constraints: Any = ()
    extras: Mapping[str, Any] = dataclasses.field(default_factory=dict)


def as_values(source: str, values: Any, shape: tuple[int, ...]) -> Any:
    if shape == () and isinstance(values, float):
        return values
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.array(None)
    real = array.dtype.kind in "fiub" or jnp.issubdtype(array.dtype, jnp.floating)
    if not real or not (array.shape == shape or (shape == () and array.size == 1)):
        wanted = f"real values of shape {shape}, one for each point" if shape else "one real scalar"
        raise TypeError(
            f"{source} must give {wanted}, but gave {values!r:.200}. Use NaN for a failed "
            "measurement."
        )
    return array.astype(np.float64).reshape(shape)


def as_measurement(source: str, found: Any) -> Measured:
    """Check one measurement from outside JAX, and give it plain floats."""
    if not isinstance(found, Measured):
        return Measured(float(as_values(source, found, ())))
    if not isinstance(found.extras, Mapping):
        raise TypeError(f"extras must be a dict by name, not {found.extras!r:.80}.")
    limits = np.ravel(found.constraints)
    limits = as_values(f"{source}, for constraints,", limits, limits.shape).tolist()
    return Measured(float(as_values(source, found.value, ())), limits, found.extras)


def as_measurements(source: str, found: Any, shape: tuple[int, ...]) -> list[Measured]:
    """Check many: numbers, a `Measured` for each, or one whose entries each have `shape`."""
    if isinstance(found, Measured):
        values = as_values(source, found.value, shape).ravel()
        row = f"{source}, for each constraint along the first axis,"
        limits = [as_values(row, c, shape) for c in found.constraints]
        extras = {k: np.broadcast_to(np.array(v, object), shape) for k, v in found.extras.items()}
        return [
            Measured(y, [c.flat[i] for c in limits], {k: v.flat[i] for k, v in extras.items()})
            for i, y in enumerate(values.tolist())
        ]
    if isinstance(found, list | tuple):
        entries = np.array(found, object)
        if entries.shape == shape and any(isinstance(each, Measured) for each in entries.flat):
            return [as_measurement(source, each) for each in entries.flat]
    return [Measured(value) for value in as_values(source, found, shape).ravel().tolist()]
