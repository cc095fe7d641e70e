"""What passes between a solver and an evaluator: where to measure, and what was found."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.leaves import Factored, Leaves, Vector, count, written_out
from rdsa_jax._core.trees import PyTree

ExtraShapes = tuple[tuple[str, tuple[int, ...]], ...]  # each extra's name and shape, by name
NO_MAXIMUM = (
    "maximize=True cannot be used with residuals: their sum of squares is always minimized. "
    "Leave it out, or return a plain value."
)


class _Rows:
    """The order of a request's points.

    First comes every row's first point, then every row's second point, and so on, and then the
    repeats of the centre.
    """

    if TYPE_CHECKING:
        points_per_row: int
        repeats: int
        centre: Vector

        @property
        def rows(self) -> int: ...

    @property
    def size(self) -> int:
        return self.rows * self.points_per_row + self.repeats

    @property
    def n(self) -> int:
        """The number of parameters."""
        return count(self.centre)

    @property
    def dtype(self) -> Any:
        return jax.tree.leaves(self.centre)[0].dtype

    def split(self, values: Array) -> tuple[Array, Array]:
        """The probes' values, shaped (points_per_row, rows), and the centre's."""
        probes = self.rows * self.points_per_row
        return values[:probes].reshape(self.points_per_row, self.rows), values[probes:]


@dataclasses.dataclass(frozen=True)
class Request(_Rows):
    """One step's points, described rather than stored, so that they can be made in chunks.

    Points are flat vectors, in the domain's scaled units.

    Attributes:
        table: Arrays with a leading axis of rows. A row usually stands for one direction.
        expand: Makes a row's points, shaped (points_per_row, N).
        points_per_row: 2 for the usual pair, `centre ± length · direction`.
        centre: The point that the probes surround.
        repeats: How often the centre itself is measured.
        memo: What `ask` worked out and `tell` needs again. Only the solver reads it.
        fidelities: Further points, at which a fidelity is wanted rather than the objective.
    """

    table: PyTree
    expand: Callable[[PyTree], Array]
    points_per_row: int
    centre: Array
    repeats: int = 0
    memo: Any = None
    fidelities: "FidelityRequest | None" = None

    @classmethod
    def at(cls, points: Array, centre: Array, memo: Any = None) -> "Request":
        """A request for points that are already written out, one in each row."""
        return cls(
            table=points,
            expand=lambda point: point[None],
            points_per_row=1,
            centre=centre,
            memo=memo,
        )

    @property
    def rows(self) -> int:
        return len(jax.tree.leaves(self.table)[0])

    def points(self) -> Array:
        """All of them written out, shaped (size, N)."""
        probes = jax.vmap(self.expand, out_axes=1)(self.table).reshape(-1, self.n)
        if not self.repeats:
            return probes
        return jnp.concatenate([probes, jnp.broadcast_to(self.centre, (self.repeats, self.n))])


@dataclasses.dataclass(frozen=True)
class LeafRequest(_Rows):
    """A `Request` for a large model, whose points keep the shapes of its leaves.

    Attributes:
        point: From a point's index to its leaves. Those of low rank are not written out.
    """

    point: Callable[[Array], tuple[Array | Factored, ...]]
    rows: int = dataclasses.field()
    points_per_row: int
    centre: Leaves
    repeats: int = 0
    memo: Any = None
    fidelities: None = None

    def points(self) -> Leaves:
        """All of them written out, with a leading axis in each leaf."""
        indices = jnp.arange(self.size, dtype="uint32")
        return jax.vmap(lambda index: tuple(map(written_out, self.point(index))))(indices)


class FidelityRequest(NamedTuple):
    """Asks for (1 − F)/2 between a request's centre and each of its points."""

    fidelity: Any  # the user's function F of two points, which the solver only passes along
    request: Request
    key: Array  # from which the points' keys are derived


@dataclasses.dataclass(frozen=True)
class Batch:
    """A request as an evaluator gets it: with the way to each point's parameters and key."""

    request: Request | LeafRequest
    to_params: Callable[[Vector], PyTree]  # from a point to what the objective takes
    key_of: Callable[[Array], Array]  # from a point's index to its random key
    names: tuple[str, ...] = ()  # of a `LeafRequest`'s leaves, as paths in the parameters

    def indices(self) -> Array:
        return jnp.arange(self.request.size, dtype="uint32")

    def stacked_params(self) -> PyTree:
        return jax.vmap(self.to_params)(self.request.points())

    def example(self) -> tuple[PyTree, Array]:
        """Parameters and a key, for tracing the objective."""
        return self.to_params(self.request.centre), self.key_of(jnp.uint32(0))


class Observed(NamedTuple):
    """What was found at a request's points, with a row for each. NaN or infinity is a failure."""

    values: Array
    # The losses are `offset + values`. The split lets float32 carry a float64 host loss.
    offset: Array | float = 0.0
    constraints: Array | None = None  # the noisy ones
    residuals: Array | None = None
    fidelities: "Observed | None" = None  # the answer to `Request.fidelities`
    extras: dict[str, Array] | None = None  # figures for the user, which no solver reads

    @classmethod
    def from_rows(cls, rows: Array, residuals: int, extras: ExtraShapes = ()) -> "Observed":
        """Each row holds a value, any constraints, so many residuals, and then these extras."""
        by_name = {}
        for name, shape in reversed(extras):
            start = rows.shape[1] - math.prod(shape)
            by_name[name] = rows[:, start:].reshape(len(rows), *shape)
            rows = rows[:, :start]
        first_residual = rows.shape[1] - residuals
        return cls(
            values=rows[:, 0],
            constraints=rows[:, 1:first_residual] if first_residual > 1 else None,
            residuals=rows[:, first_residual:] if residuals else None,
            extras=by_name or None,
        )

    @property
    def succeeded(self) -> Array:
        good = jnp.isfinite(self.values)
        if self.constraints is not None:
            good &= jnp.isfinite(self.constraints).all(axis=1)
        return good

    @property
    def failures(self) -> Array:
        return jnp.sum(~self.succeeded, dtype="int32")

    def as_losses(self, maximize: bool) -> "Observed":
        """Solvers always minimize, so a reward is negated."""
        if not maximize:
            return self
        if self.residuals is not None:
            raise ValueError(NO_MAXIMUM)
        return self._replace(values=-self.values, offset=-self.offset)


Evaluator = Callable[[Batch], Observed]
# It takes the user's fidelity, and the batch of a `FidelityRequest`.
FidelityEvaluator = Callable[[Any, Batch], Observed]


def direction_key(step_key: Array) -> Array:
    """The key for a solver's own draws."""
    return jax.random.fold_in(step_key, 0)


def point_key(step_key: Array, index: Array, common_random_numbers: bool) -> Array:
    """The key with which the objective is measured at one of a step's points."""
    return jax.random.fold_in(step_key, 1 if common_random_numbers else index + 1)


def both_ways(centre: Array, step: Array) -> Array:
    """A pair of probes: `centre + step` and `centre - step`."""
    return centre + jnp.array([[1], [-1]], centre.dtype) * step


def written_request(points: Vector) -> Request | LeafRequest:
    """A request for the points that another one's `points()` gave."""
    if not isinstance(points, tuple):
        return Request.at(points, centre=points[0])

    def point(index: Any) -> Leaves:
        return tuple(leaf[index] for leaf in points)

    return LeafRequest(point=point, rows=len(points[0]), points_per_row=1, centre=point(0))
