"""What an objective may return beside its value."""

import collections
import dataclasses
import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rdsa_jax._door.extras import numeric_extras
from rdsa_jax._door.labels import is_series
from rdsa_jax._door.outputs import unlabelled_parts


@dataclasses.dataclass(frozen=True)
class Measured:
    """A measurement with residuals, with noisy constraints, or with other figures worth keeping.

    Attributes:
        value: The loss. With `residuals` it may be left out, and is only logged.
        constraints: Numbers whose means must each be at most 0. They need `rdsa.auto()`.
            Those in a Series or dict are matched by label from call to call.
        extras: Other figures by name. The means of numbers over a step's measurements are in
            `result.extras` and `result.history.extras`. `host(..., log=)` also keeps text.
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


def _flatten(measured: Measured) -> tuple[list[Any], None]:
    return [getattr(measured, field.name) for field in dataclasses.fields(Measured)], None


def _unflatten(_: None, parts: Iterable[Any]) -> Measured:
    """Without the constructor's check, as JAX may put anything in a leaf's place."""
    measured = object.__new__(Measured)
    for field, part in zip(dataclasses.fields(Measured), parts, strict=True):
        object.__setattr__(measured, field.name, part)
    return measured


# It can leave `vmap`, so that whatever cannot take it gets to say why.
jax.tree_util.register_pytree_node(Measured, _flatten, _unflatten)


class Named(list[float]):
    """A measurement's constraints, with a name for each if they had labels."""

    def __init__(self, numbers: Iterable[float], names: Sequence[str] = ()) -> None:
        super().__init__(numbers)
        self.names = list(names)


class Row(list[float]):
    """A measurement as plain numbers: its value, its constraints, and then its residuals."""

    def __init__(
        self,
        numbers: Iterable[float],
        residuals: int = 0,
        form: int = 0,
        names: Sequence[str] = (),
        extras: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(numbers)
        self.residuals = residuals
        self.form = form  # a checksum of the residuals' shapes and labels
        self.names = list(names)  # of the constraints, if they had labels
        self.extras = dict(extras or {})  # the numeric ones, as floats or lists of them

    @property
    def constraints(self) -> int:
        return len(self) - 1 - self.residuals

    def arrange(self, names: list[str]) -> None:
        """Put labelled constraints in the order of their run's `names`."""
        if self.names == names or len(self.names) != len(names):
            return
        places = {name: 1 + i for i, name in enumerate(self.names)}
        if places.keys() == set(names) and len(places) == len(names):
            self[1 : 1 + len(names)], self.names = [self[places[name]] for name in names], names
            return
        # One alone cannot be swapped, and other rows of a table stand for the same constraints.
        by_position = len(names) == 1 or _unnumbered(self.names) == _unnumbered(names)
        if math.isfinite(self[0]) and not by_position:
            raise ValueError(
                f"A measurement's constraints have the labels {self.names!r:.200}, but others have "
                f"{names!r:.200}. Return the same labels each time, each once, or a plain list."
            )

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


def _unnumbered(names: list[str]) -> list[list[str]]:
    return [[label for label in name.split(".") if not label.isdigit()] for name in names]


def as_row(found: Measured) -> Row:
    """For what `as_measurement` or `as_measurements` has returned."""
    names = getattr(found.constraints, "names", ())
    extras = {
        name: np.asarray(extra, float).tolist()
        for name, extra in numeric_extras(found.extras).items()
    }
    if (flat := found.residuals) is None:
        return Row([found.value, *found.constraints], names=names, extras=extras)
    extras.pop("value", None)  # A value beside residuals is only logged.
    return Row([found.value, *found.constraints, *flat], flat.residuals, flat.form, names, extras)


def refuse_pair(found: Any) -> None:
    """Say what to write for the `(loss, aux)` of `jax.grad(..., has_aux=True)`."""
    if not isinstance(found, tuple | list) or len(found) != 2:
        return
    extras = "aux" if isinstance(found[1], Mapping) else '{"aux": aux}'
    raise TypeError(
        f"The objective must return one real scalar, but returned a {type(found).__name__} of two "
        f"values. If they are (loss, aux), return rdsa.Measured(loss, extras={extras}), whose "
        "means minimize keeps in result.extras. Otherwise reduce them to one."
    )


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


def _filled(values: Any) -> Any:
    """NaN for whatever is masked, since NumPy's conversions keep the data under a mask."""
    if isinstance(values, list | tuple):
        return list(map(_filled, values))
    if isinstance(values, np.ma.MaskedArray) and _is_real(values):
        return np.ma.filled(values.astype(np.float64), math.nan)
    return values


def as_values(source: str, values: Any, shape: tuple[int, ...]) -> Any:
    if shape == () and isinstance(values, float):
        return values
    try:
        array = np.asarray(_filled(values))
        if array.dtype == object:  # pandas marks a gap in a nullable column with its own object.
            plain = [math.nan if type(y).__name__ == "NAType" else y for y in array.flat]
            array = np.array(_filled(plain)).reshape(array.shape)
    except ValueError:
        array = np.array(None)
    if not _is_real(array) or not (array.shape == shape or (shape == () and array.size == 1)):
        wanted = f"real values of shape {shape}, one for each point" if shape else "one real scalar"
        raise TypeError(
            f"{source} must give {wanted}, but gave {values!r:.200}. Use NaN for a failed "
            "measurement."
        )
    return array.astype(np.float64).reshape(shape)


def _name(path: Iterable[Any]) -> str:
    return ".".join(map(str, path))


def _constraints(source: str, given: Any) -> list[float]:
    if isinstance(given, Named):
        return given
    numbers, names = list[float](), list[str]()
    for path, part in unlabelled_parts(given):
        flat = np.ravel(_filled(part))
        numbers += as_values(f"{source}, for constraints,", flat, flat.shape).tolist()
        if path:
            names += [_name((*path, i) if flat.size > 1 else path) for i in range(flat.size)]
    return Named(numbers, names)


def _constraints_by_point(source: str, given: Any, shape: tuple[int, ...]) -> list[Named]:
    names = list[str]()
    if isinstance(given, Mapping):
        parts = list(unlabelled_parts(given))
        names, given = [_name(path) for path, _ in parts], [part for _, part in parts]
    row = f"{source}, for each constraint along the first axis,"
    limits = [as_values(row, part, shape) for part in given]
    return [Named([part.flat[i] for part in limits], names) for i in range(math.prod(shape))]


def as_measurement(source: str, found: Any) -> Measured:
    """Check one measurement from outside JAX, and give it plain floats."""
    refuse_pair(found)
    if not isinstance(found, Measured):
        return Measured(float(as_values(source, found, ())))
    if is_series(found.extras):
        found = dataclasses.replace(found, extras=dict(found.extras.items()))
    if not isinstance(found.extras, Mapping):
        raise TypeError(f"extras must be a dict by name, not {found.extras!r:.80}.")
    limits = _constraints(source, found.constraints)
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
        limits = _constraints_by_point(source, found.constraints, shape)
        extras = {k: _extra_by_point(v, shape) for k, v in found.extras.items()}
        residuals = _by_point(source, found.residuals, shape)
        each = (
            Measured(y, limits[i], {k: v[i] for k, v in extras.items()}, r)
            for i, (y, r) in enumerate(zip(values, residuals, strict=True))
        )
        return [y if y.residuals is None else as_measurement(source, y) for y in each]
    if isinstance(found, list | tuple):
        entries = np.array(found, object)
        if entries.shape == shape and any(isinstance(each, Measured) for each in entries.flat):
            return [as_measurement(source, each) for each in entries.flat]
    return [Measured(value) for value in np.ravel(as_values(source, found, shape)).tolist()]


def _extra_by_point(extra: Any, shape: tuple[int, ...]) -> list[Any]:
    """Split it along the leading axes that fit `shape`. Whatever does not fit is every point's."""
    if not shape:
        return [extra]
    if hasattr(extra, "__array__"):
        extra = np.asanyarray(extra)
        extra = extra.astype(object) if extra.ndim == 1 else extra
    listed = isinstance(extra, Sequence) and not isinstance(extra, str | bytes)
    if not listed and not (isinstance(extra, np.ndarray) and extra.ndim):
        return [extra] * math.prod(shape)
    if len(extra) not in (1, shape[0]):
        return _extra_by_point(extra, shape[1:]) * shape[0]
    each = [one for part in extra for one in _extra_by_point(part, shape[1:])]
    return each * (shape[0] if len(extra) == 1 else 1)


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


def has_measured(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(map(has_measured, values))
    return isinstance(values, Measured)
