"""What an objective may return beside its value."""

import collections
import dataclasses
import math
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

NO_MAXIMUM = (
    "maximize=True cannot be used with residuals: their sum of squares is always minimized. "
    "Leave it out, or return a plain value."
)


@dataclasses.dataclass(frozen=True)
class Measured:
    """A measurement with residuals, with noisy constraints, or with other figures worth keeping.

    Attributes:
        value: The loss. With `residuals` it may be left out, and is only logged.
        constraints: Numbers whose means must each be at most 0. They need `rdsa.auto()`.
        extras: Numbers or text by name, for the columns of `host(..., log=)`.
        residuals: An array or pytree of misfits, of the same shape in every call. `rdsa.auto()`
            minimizes the sum of their squared means, and other methods their sum of squares.

    >>> def cost(x, rng: np.random.Generator):
    ...     shortfall = 4 - x.sum() + 0.01 * rng.normal()
    ...     return rdsa.Measured(x @ x, constraints=[shortfall])
    >>> rdsa.minimize(rdsa.host(cost), [5.0, 3.0], budget=2000).x.round(1).tolist()
    [2.0, 2.0]
    """

    value: Any = None
    constraints: Any = ()
    extras: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    residuals: Any = None

    def __post_init__(self) -> None:
        if self.value is None and self.residuals is None:
            raise TypeError("rdsa.Measured needs a value, or residuals=. Use NaN for a failure.")


class Row(list[float]):
    """A measurement as plain numbers: its value, its constraints, and then its residuals."""

    def __init__(self, numbers: Iterable[float], residuals: int = 0, form: int = 0) -> None:
        super().__init__(numbers)
        self.residuals = residuals
        self.form = form  # a checksum of the residuals' shapes and labels

    @property
    def constraints(self) -> int:
        return len(self) - 1 - self.residuals

    def check_like(self, constraints: int, residuals: int, form: int | None) -> None:
        """Refuse a measurement that is not shaped like the others of its run."""
        counts = (
            ("residuals", self.residuals, residuals),
            ("constraints", self.constraints, constraints),
        )
        for name, ours, theirs in counts:
            if ours != theirs:
                raise ValueError(
                    f"A measurement has {ours} {name}, but others have {theirs}. Return "
                    "rdsa.Measured with the same number each time, or NaN for a failure."
                )
        if self.form != form:
            raise ValueError(
                "A measurement's residuals differ from the others' in their shape, their labels or "
                "their labels' order. Return the same shape each time, or NaN for a failure."
            )


def as_row(found: Measured) -> Row:
    """For what `as_measurement` or `as_measurements` has returned."""
    if (flat := found.residuals) is None:
        return Row([found.value, *found.constraints])
    return Row([found.value, *found.constraints, *flat], flat.residuals, flat.form)


def _has_labels(value: Any) -> bool:
    return hasattr(value, "axes") or isinstance(value, Mapping)


def number_leaves(tree: Any) -> list[Any]:
    """The leaves, with those of a pandas value that holds tracers or numbers of mixed types."""

    def unboxed(leaf: Any) -> Any:
        values = leaf.to_numpy() if hasattr(leaf, "iloc") else leaf
        return values.tolist() if values is not leaf and values.dtype == object else values

    return jax.tree.leaves(jax.tree.map(unboxed, tree))


def _check_unmasked(residuals: Any) -> None:
    if any(map(np.ma.is_masked, jax.tree.leaves(residuals))):
        raise TypeError(
            "Some residuals are masked. Give residuals.filled(0) to leave those out, or "
            "residuals.filled(np.nan) to fail the measurement."
        )


def residual_leaves(residuals: Any) -> list[Any]:
    """Check that residuals are real numbers, and that there are some."""
    _check_unmasked(residuals)
    leaves = [x if isinstance(x, jax.Array) else np.asarray(x) for x in number_leaves(residuals)]
    if not all(map(_is_real, leaves)) or not sum(leaf.size for leaf in leaves):
        raise TypeError(
            f"residuals must be one or more real numbers, not {residuals!r:.200}. Give a complex "
            "one as its real and imaginary parts, and use NaN for a failed measurement."
        )
    return leaves


def _is_real(array: Any) -> bool:
    return array.dtype.kind in "fiub" or jnp.issubdtype(array.dtype, jnp.floating)


def _form(residuals: Any) -> int:
    """A list of numbers counts as the array that it would make."""
    if isinstance(residuals, Mapping):
        parts: Any = [(str(name), _form(part)) for name, part in residuals.items()]
        parts = parts if isinstance(residuals, collections.OrderedDict) else sorted(parts)
    elif hasattr(residuals, "axes"):  # pandas
        parts = [list(axis) for axis in residuals.axes]
    elif isinstance(residuals, list | tuple) and any(map(_has_labels, residuals)):
        parts = list(map(_form, residuals))
    else:
        try:
            parts = np.shape(residuals)
        except ValueError:
            parts = list(map(_form, residuals))
    return zlib.crc32(repr(parts).encode())


def _with_residuals(source: str, found: Measured, limits: list[float]) -> Measured:
    """The value becomes the sum of squares, and one that was given moves to the extras."""
    leaves = residual_leaves(found.residuals)
    flat = np.concatenate([np.asarray(leaf, np.float64).ravel() for leaf in leaves])
    with np.errstate(all="ignore"):
        value, extras = float(flat @ flat), found.extras
    if found.value is not None:
        given = float(as_values(source, found.value, ()))
        value, extras = value if math.isfinite(given) else math.nan, {"value": given, **extras}
    return Measured(value, limits, extras, Row(flat.tolist(), flat.size, _form(found.residuals)))


def as_values(source: str, values: Any, shape: tuple[int, ...]) -> Any:
    if shape == () and isinstance(values, float):
        return values
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.array(None)
    if not _is_real(array) or not (array.shape == shape or (shape == () and array.size == 1)):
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
    if found.residuals is not None:
        return _with_residuals(source, found, limits)
    return Measured(float(as_values(source, found.value, ())), limits, found.extras)


def as_measurements(source: str, found: Any, shape: tuple[int, ...]) -> list[Measured]:
    """Check many: numbers, a `Measured` for each, or one whose entries each have `shape`."""
    if isinstance(found, Measured):
        if not shape:
            return [as_measurement(source, found)]
        values = [None] * math.prod(shape)
        if found.value is not None:
            values = as_values(source, found.value, shape).ravel().tolist()
        row = f"{source}, for each constraint along the first axis,"
        limits = [as_values(row, c, shape) for c in found.constraints]
        extras = {k: np.broadcast_to(np.array(v, object), shape) for k, v in found.extras.items()}
        residuals = _by_point(source, found.residuals, shape)
        each = (
            Measured(y, [c.flat[i] for c in limits], {k: v.flat[i] for k, v in extras.items()}, r)
            for i, (y, r) in enumerate(zip(values, residuals, strict=True))
        )
        return [y if y.residuals is None else as_measurement(source, y) for y in each]
    if isinstance(found, list | tuple):
        entries = np.array(found, object)
        if entries.shape == shape and any(isinstance(each, Measured) for each in entries.flat):
            return [as_measurement(source, each) for each in entries.flat]
    return [Measured(value) for value in as_values(source, found, shape).ravel().tolist()]


def _by_point(source: str, residuals: Any, shape: tuple[int, ...]) -> list[Any]:
    """Split residuals whose leading axes are `shape`."""
    if residuals is None:
        return [None] * math.prod(shape)
    if not shape:
        return [residuals]
    _check_unmasked(residuals)
    if hasattr(residuals, "columns") and len(residuals) == math.prod(shape):
        return [row for _, row in residuals.iterrows()]
    if isinstance(residuals, list | tuple) and len(residuals) == shape[0]:
        return [one for part in residuals for one in _by_point(source, part, shape[1:])]
    if isinstance(residuals, Mapping):
        parts = [_by_point(source, part, shape) for part in residuals.values()]
        return [dict(zip(residuals, one, strict=True)) for one in zip(*parts, strict=True)]
    try:
        array = np.asarray(residuals)
    except ValueError:
        array = np.array(None)
    if array.shape[: len(shape)] != shape:
        raise TypeError(
            f"{source} must give residuals with a row for each point: an array whose shape starts "
            f"with {shape}, or a dict of such arrays. It gave {residuals!r:.200}."
        )
    return list(array.reshape(math.prod(shape), *array.shape[len(shape) :]))
