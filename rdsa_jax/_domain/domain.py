"""The one owner of bounds, kinds, masks, scales, known constraints and rounding."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.leaves import Leaves, Vector
from rdsa_jax._core.request import Batch, LeafRequest, Request, point_key
from rdsa_jax._core.trees import Layout, PyTree, merge, select
from rdsa_jax._domain.box import Box
from rdsa_jax._domain.known import Known
from rdsa_jax._domain.region import Region, nearest_whole


def _unchanged(params: PyTree, round: bool = True) -> PyTree:
    return params


@dataclasses.dataclass(frozen=True)
class TreeDomain:
    """Where the parameters may lie, in pytrees like them, and what measuring them gives.

    Attributes:
        box: The bounds.
        scale: Each parameter's usual size.
        whole: For each leaf, whether it holds integers.
        period: For each leaf, and infinite where it does not repeat.
        known: The constraints that can be computed without measuring.
        embed: Restores the leaves that a mask took out.
        decode: From the real numbers that solvers move to the user's kinds. Its second argument
            says whether to round.
        common_random_numbers: Whether a step's points share their key.
        maximize: Whether the objective is a reward.
        noisy_constraints: How many the objective returns.
        residuals: How many the objective returns, if the run is to fit them.
    """

    box: Box | None = None
    scale: PyTree = None
    whole: PyTree = None
    period: PyTree = None
    known: Known | None = None
    embed: Callable[[PyTree], PyTree] = _unchanged
    decode: Callable[[PyTree, bool], PyTree] = _unchanged
    common_random_numbers: bool = False
    maximize: bool = False
    noisy_constraints: int = 0
    residuals: int = 0

    def flat(self, params: PyTree, free: PyTree = None) -> "Domain":
        """The domain of the `free` leaves. Those that are None there stay as in `params`."""
        if free is None or free is params:
            return Domain(self, Layout.of(params))
        of_free = functools.partial(select, free)
        restricted = dataclasses.replace(
            self,
            box=None if self.box is None else Box(*map(of_free, self.box)),
            scale=of_free(self.scale),
            whole=of_free(self.whole),
            period=of_free(self.period),
            embed=lambda part: self.embed(merge(part, params)),
        )
        return Domain(restricted, Layout.of(free))


@dataclasses.dataclass(eq=False)
class DomainPart:
    """What holds for each parameter by itself, in one leaf or in the whole flat vector.

    A leaf's arrays broadcast against it.

    Attributes:
        n: The number of free parameters in the whole problem.
        scale: What the vector has been divided by, or None if the user gave no scale.
        box: The bounds, or None.
        period: Infinite for a parameter that does not repeat, and None if none does.
        epsilon: Each parameter's relative rounding step, in its own dtype.
        whole: Which parameters are integers: a NumPy mask, or one flag for them all.
        basin: If a search has found the start, lengths that stay within its basin. Or None.
    """

    n: int
    scale: Array | None
    box: Box | None
    period: Array | None
    epsilon: Array | float
    whole: np.ndarray
    basin: Array | None = None


class Domain(DomainPart):
    """The problem as a solver sees it: one vector of the free parameters, over their scales.

    That vector is flat, or for a large model it is `Leaves`.

    Attributes:
        dtype: The vector's, which is at least float32.
        region: The known constraints, or None.
        known_constraints: How many rows those have.
        noisy_constraints, residuals, common_random_numbers: As in `TreeDomain`.
    """

    def __init__(self, tree: TreeDomain, layout: Layout) -> None:
        self._tree = tree
        self.layout = layout
        self.n = layout.size
        self.dtype = layout.dtype
        self.scale = None if tree.scale is None else layout.ravel(tree.scale)
        self.box = None if tree.box is None else Box(*map(self.flatten, tree.box))
        self.period = None if tree.period is None else self.flatten(tree.period)
        self.epsilon = layout.epsilon()
        self.whole = _for_each_parameter(jax.tree.leaves(tree.whole), layout)
        self.region = None if tree.known is None else self._region_of(tree.known)
        self.known_constraints = 0 if tree.known is None else len(tree.known.equal)
        self.noisy_constraints = tree.noisy_constraints
        self.residuals = tree.residuals
        self.common_random_numbers = tree.common_random_numbers

    @property
    def constraints(self) -> int:
        """How many there are in all. Solvers list the known ones first."""
        return self.known_constraints + self.noisy_constraints

    def with_basin(self, basin: Array) -> "Domain":
        domain = copy.copy(self)
        domain.basin = basin
        return domain

    def flatten(self, tree: PyTree) -> Array:
        vector = self.layout.ravel(tree)
        return vector if self.scale is None else vector / self.scale

    def leaves(self, tree: PyTree) -> Leaves:
        """As `flatten`, but each leaf keeps its shape."""
        pairs = zip(jax.tree.leaves(tree), self._for_each_leaf(self._tree.scale), strict=True)
        return tuple(self._over(leaf, scale) for leaf, scale in pairs)

    def parts(self, vector: Vector) -> list[tuple[DomainPart, Array]]:
        """Each of the vector's arrays, after its part of the domain. A flat one has one part."""
        if not isinstance(vector, tuple):
            return [(self, vector)]
        return list(zip(self._leaf_parts(), vector, strict=True))

    def map(self, fun: Callable[..., Array], vector: Vector, *others: Vector) -> Vector:
        """`fun(part, array, *other arrays)` for each of the `parts`."""
        if not isinstance(vector, tuple):
            return fun(self, vector, *others)
        return tuple(map(fun, self._leaf_parts(), vector, *others))

    def unscaled(self, vector: Vector) -> Vector:
        return self.map(lambda part, x: x if part.scale is None else x * part.scale, vector)

    def _leaf_parts(self) -> Iterator[DomainPart]:
        tree = self._tree
        lower, upper = tree.box or (None, None)
        fields = map(self._for_each_leaf, (tree.scale, lower, upper, tree.period, tree.whole))
        for dtype, scale, low, high, period, whole in zip(self.layout.dtypes, *fields, strict=True):
            yield DomainPart(
                n=self.n,
                scale=None if scale is None else jnp.asarray(scale, self.dtype),
                box=None if low is None else Box(self._over(low, scale), self._over(high, scale)),
                period=None if period is None else self._over(period, scale),
                epsilon=float(jnp.finfo(dtype).eps),
                whole=np.array(bool(whole)),
            )

    def _for_each_leaf(self, tree: PyTree) -> list[Any]:
        return jax.tree.leaves(tree) or [None] * len(self.layout.shapes)

    def _over(self, leaf: Any, scale: Any) -> Array:
        leaf = jnp.asarray(leaf, self.dtype)
        return leaf if scale is None else leaf / jnp.asarray(scale, self.dtype)

    def unflatten(self, point: Vector) -> PyTree:
        """The free leaves, within their bounds even if the scale's rounding would pass them."""
        params = self._as_params(point)
        return params if self._tree.box is None else self._tree.box.clip(params)

    def rounded(self, point: Array) -> Array:
        """A flat point with its integers rounded."""
        return jnp.where(self.whole, nearest_whole(point), point)

    def measured_at(self, point: Array) -> Array:
        """Where a flat point is measured: in the box, feasible if it must be, and rounded."""
        return self.rounded(self._admissible(point))

    def batch(self, request: Request | LeafRequest, step_key: Array) -> Batch:
        """The request as an evaluator takes it."""
        return Batch(
            request=request,
            to_params=self._as_measured,
            key_of=lambda index: point_key(step_key, index, self.common_random_numbers),
            names=self.layout.names if isinstance(request, LeafRequest) else (),
        )

    @property
    def _keeps_feasible(self) -> bool:
        return self._tree.known is not None and self._tree.known.keep_feasible

    def _admissible(self, point: Array) -> Array:
        if self.box is not None:
            point = jnp.clip(point, *self.box)
        if self.region is not None and self._keeps_feasible:
            point = self.region.project_whole(point)
        return point

    def _as_params(self, point: Vector) -> PyTree:
        point = self.unscaled(point)
        if not isinstance(point, tuple):
            return self.layout.unravel(point)
        # A plain cast, since saturating it as `unravel` does would write out a probe of low rank.
        return self.layout.treedef.unflatten(map(jnp.astype, point, self.layout.dtypes))

    def _as_measured(self, point: Vector) -> PyTree:
        """What the objective gets for a point."""
        if self._keeps_feasible:
            point = self._admissible(point)
        return self._tree.decode(self._tree.embed(self.unflatten(point)), True)

    def _region_of(self, known: Known) -> Region:
        def values(point: Array) -> Array:
            # Neither rounded nor clipped: a clip would halve the slope of a parameter on its bound.
            params = self._tree.decode(self._tree.embed(self._as_params(point)), False)
            return known.rows(params).astype(self.dtype)

        return Region(
            values=values,
            equal=known.equal,
            differentiable=known.differentiable,
            box=self.box,
            whole=self.whole,
            bounds=known.bound,
            epsilon=self.epsilon,
            strict=known.keep_feasible,
        )


def _for_each_parameter(flags: list[bool], layout: Layout) -> np.ndarray:
    """From a flag for each leaf. Without any, a large model needs no mask of its size."""
    if not any(flags):
        return np.zeros((), bool)
    return np.repeat(flags, [math.prod(shape) for shape in layout.shapes])
