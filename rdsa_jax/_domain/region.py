"""Known constraints on the flat vector: their values, and the nearest point that meets them."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.linalg import matmul
from rdsa_jax._domain.box import Box

_NEWTON_STEPS = 30
_BLOCK_PIVOTS = 8
# A constraint is met if moving one parameter by this share of its size would meet it.
PRECISION = 1e-6
# Slopes are taken for this many parameters at once, so that memory does not grow as N².
_AT_ONCE = 128
_ROUNDING_STEPS = 4


def ridge(dtype: Any) -> float:
    """The share of an excess that `multipliers` leave."""
    return float(jnp.finfo(dtype).eps) ** 0.7


def multipliers(gram: Array, excess: Array, equal: np.ndarray) -> Array:
    """Minimize ½λᵀGλ − excessᵀλ, with λ ≥ 0 where not `equal`, by principal pivoting."""
    size = len(excess)
    norms = jnp.sqrt(jnp.diag(gram))
    units = jnp.where(norms > 0, 1 / jnp.where(norms > 0, norms, 1), 0)
    # The ridge makes dependent or contradictory rows share the work, as in least squares.
    identity = jnp.eye(size, dtype=gram.dtype)
    gram = gram * jnp.outer(units, units) + ridge(excess.dtype) * identity
    present = jnp.isfinite(excess)  # An infinite bound never holds, however long the move.
    excess = jnp.where(present, excess * units, 0)

    def pivot(state: Any) -> Any:
        count, active, _, _ = state
        system = jnp.where(jnp.outer(active, active), gram, identity)
        found = jnp.linalg.solve(system, jnp.where(active, excess, 0))
        wrong = present & ~equal & jnp.where(active, found < 0, excess > matmul(gram, found))
        # Flipping all at once is fast but may cycle. Flipping only the first cannot.
        flip = wrong & ((count < _BLOCK_PIVOTS) | (jnp.cumsum(wrong) == 1))
        return count + 1, active ^ flip, found, wrong.any()

    start = jnp.int32(0), present & (equal | (excess > 0)), jnp.zeros_like(excess), jnp.array(True)
    found = jax.lax.while_loop(lambda s: s[3] & (s[0] < 30 + 3 * size), pivot, start)[2]
    return jnp.where(equal, found, jnp.maximum(found, 0)) * units


def allowance(slopes: Array, x: Array, epsilon: Any, units: Any) -> Array:
    """What each constraint may be off by, in its own units. `units` are the parameters' sizes."""
    rounding = matmul(jnp.abs(slopes), _ROUNDING_STEPS * epsilon * jnp.abs(x))
    return rounding + PRECISION * jnp.max(jnp.abs(slopes) * units, axis=1)


def nearest_whole(x: Array) -> Array:
    """Halves go up. Rounding to even would merge k ± ½."""
    return jnp.where(x == jnp.floor(x), x, jnp.floor(x + 0.5))


def bound_rows(box: Box, x: Array) -> tuple[Array, Array]:
    """The nearer bound of each parameter as a constraint: its value, and the sign of its slope."""
    below, above = box.lower - x, x - box.upper
    return jnp.maximum(below, above), jnp.where(below > above, -1, 1).astype(x.dtype)


@dataclasses.dataclass(frozen=True)
class Region:
    values: Callable[[Array], Array]  # at most 0 where met, or exactly 0 where `equal`
    equal: np.ndarray
    differentiable: bool
    box: Box | None
    whole: np.ndarray  # which parameters are integers
    bounds: np.ndarray  # what `values` has subtracted, whose size sets their rounding
    epsilon: Any

    def _slopes(self, x: Array) -> Array:
        def column(index: Array) -> Array:
            axis = (jnp.arange(x.size) == index).astype(x.dtype)
            if self.differentiable:
                return jax.jvp(self.values, (x,), (axis,))[1]
            step = jnp.finfo(x.dtype).eps ** (1 / 3) * (1 + jnp.abs(x)) * axis
            ends = jnp.stack([x + step, x - step])
            ends = ends if self.box is None else jnp.clip(ends, *self.box)
            plus, minus = jax.vmap(self.values)(ends)
            return (plus - minus) / (ends[0, index] - ends[1, index])

        def slopes() -> Array:
            if x.size <= _AT_ONCE:
                return jax.vmap(column)(jnp.arange(x.size)).T
            if self.differentiable:
                with contextlib.suppress(ValueError, NotImplementedError):  # as for a while loop
                    return jax.jacrev(self.values)(x)
            return jax.lax.map(column, jnp.arange(x.size), batch_size=_AT_ONCE).T

        return jnp.nan_to_num(slopes(), posinf=0, neginf=0)

    def linearized(self, x: Array) -> tuple[Array, Array, np.ndarray]:
        """Values, slopes and which are equalities, with the bounds as further rows."""
        values, slopes = self.values(x), self._slopes(x)
        if self.box is None:
            return values, slopes, self.equal
        gaps, signs = bound_rows(self.box, x)
        equal = np.pad(self.equal, (0, x.size))
        return jnp.concatenate([values, gaps]), jnp.concatenate([slopes, jnp.diag(signs)]), equal

    def _gaps(self, x: Array) -> Array:
        values = self.values(x)
        return jnp.where(jnp.isnan(values), jnp.inf, jnp.where(self.equal, jnp.abs(values), values))

    def _allowance(self, slopes: Array, x: Array, units: Any) -> Array:
        own = _ROUNDING_STEPS * jnp.finfo(x.dtype).eps * jnp.asarray(np.abs(self.bounds), x.dtype)
        total = own + allowance(slopes, x, self.epsilon, jnp.where(self.whole, 0, units))
        return jnp.maximum(total, jnp.finfo(x.dtype).tiny ** 0.5)

    def excess(self, x: Array, units: Any = 1) -> Array:
        """The worst constraint, as a multiple of its allowance. Up to 1, all are met."""
        return jnp.max(self._gaps(x) / self._allowance(self._slopes(x), x, units))

    def rows_of_integers(self, x: Array) -> tuple[Array, Array]:
        """As inequalities: the levels and slopes of constraints that no real parameter moves."""
        values, slopes = self.values(x), self._slopes(x)
        slack = self._allowance(slopes, x, 1)
        slopes *= jnp.all(self.whole | (slopes == 0), axis=1, keepdims=True)
        levels = jnp.concatenate([values - slack, (-values - slack)[self.equal]])
        return levels, jnp.concatenate([slopes, -slopes[self.equal]])

    def project(self, x: Array, fixed: Array | None = None) -> Array:
        """Gauss–Newton steps of least length. Without a feasible point, the best one seen."""
        epsilon, count, first = jnp.finfo(x.dtype).eps, len(self.equal), jnp.abs(x)
        free = jnp.ones_like(x) if fixed is None else (~fixed).astype(x.dtype)

        def improve(state: Any) -> Any:
            steps, x, best, least, _ = state
            values, slopes, equal = self.linearized(x)
            # Constraints in different units compare by their rounding.
            rounding = self._allowance(slopes[:count], jnp.maximum(jnp.abs(x), first), 0)
            slopes *= free
            move = matmul(multipliers(matmul(slopes, slopes.T), values, equal), slopes)
            # At the centre of a sphere every slope vanishes, and any direction will do.
            nudge = 0.01 * free * jnp.cos(jnp.arange(x.size, dtype=x.dtype))
            new = x - jnp.where(jnp.any(slopes[:count] != 0), move, -nudge)
            new = new if self.box is None else jnp.clip(new, *self.box)
            gaps, change = self._gaps(new), jnp.abs(new - x).max()
            excess = jnp.max(gaps / rounding)
            # Beside a large parameter, a small one's move would look like rounding.
            going = change > jnp.where(excess > 0.5, 0, 2 * epsilon * jnp.abs(x).max())
            better = excess < jnp.max(least / rounding)
            best, least = jnp.where(better, new, best), jnp.where(better, gaps, least)
            return steps + 1, new, best, least, going & (excess > 0)

        gaps = self._gaps(x)
        start = jnp.int32(0), x, x, gaps, gaps.max() > 0
        return jax.lax.while_loop(lambda s: s[4] & (s[0] < _NEWTON_STEPS), improve, start)[2]

    def settle(self, x: Array) -> Array:
        """Project, but leave a parameter on its bound if the others can easily make up for it."""
        if self.box is None:
            return self.project(x)
        on_bound = bound_rows(self.box, x)[0] >= 0
        masks = jnp.stack([on_bound, jnp.zeros_like(on_bound)])
        ends = jax.vmap(self.project, (None, 0))(x, masks)
        held, moved = jax.vmap(self.excess)(ends)
        distances = jnp.linalg.norm(ends - x[None], axis=1)
        easy = (held <= jnp.maximum(moved, 0.5)) & (distances[0] <= x.size * distances[1])
        return jnp.where(easy, ends[0], ends[1])

    def project_whole(self, x: Array) -> Array:
        """Round one integer at a time, and let the other parameters make up for each."""
        if not self.whole.any():
            return self.settle(x)
        region = self
        if self.box is not None:  # An integer cannot make up for others beyond its last value.
            lower = jnp.where(self.whole, jnp.ceil(self.box.lower), self.box.lower)
            upper = jnp.where(self.whole, jnp.floor(self.box.upper), self.box.upper)
            region, x = dataclasses.replace(self, box=Box(lower, upper)), jnp.clip(x, lower, upper)

        def fix(state: tuple[Array, Array], index: Any) -> tuple[tuple[Array, Array], None]:
            x, fixed = state[0], state[1].at[index].set(True)
            below = jnp.floor(x[index] + 1e-3)
            nearer = jnp.where(x[index] - below < 0.5, below, below + 1)
            tries = jnp.stack([x.at[index].set(k) for k in (nearer, 2 * below + 1 - nearer)])
            tries = tries if region.box is None else jnp.clip(tries, *region.box)
            ends = jax.vmap(region.project, (0, None))(tries, fixed)
            first, second = jax.vmap(region.excess)(ends)
            return (jnp.where((first > 1) & (second < first), ends[1], ends[0]), fixed), None

        start = region.settle(x), jnp.zeros(x.size, bool)
        return jax.lax.scan(fix, start, np.flatnonzero(self.whole))[0][0]

    def deflect(self, solve: Callable[[Array], Array], slope: Array, x: Array, step: Any) -> Array:
        """`solve(slope)`, less what would carry `x − step·solve(slope)` out of the region."""
        values, rows, equal = self.linearized(x)
        direction, turns = solve(slope), jax.vmap(solve)(rows)
        excess = jnp.minimum(values, 0) / step - matmul(rows, direction)
        return direction + matmul(multipliers(matmul(rows, turns.T), excess, equal), turns)
