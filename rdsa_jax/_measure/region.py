"""Known constraints on the flat vector: their values, and the nearest point that meets them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._measure.bounds import Box
from rdsa_jax._schemes.base import matmul

_NEWTON_STEPS = 30
_BLOCK_PIVOTS = 8


def multipliers(gram: Array, excess: Array, equal: np.ndarray) -> Array:
    """Minimize ½λᵀGλ − excessᵀλ, with λ ≥ 0 where not `equal`, by principal pivoting."""
    size, epsilon = len(excess), jnp.finfo(excess.dtype).eps
    norms = jnp.sqrt(jnp.diag(gram))
    units = jnp.where(norms > 0, 1 / jnp.where(norms > 0, norms, 1), 0)
    # The ridge makes dependent or contradictory rows share the work, as in least squares.
    identity = jnp.eye(size, dtype=gram.dtype)
    gram = gram * jnp.outer(units, units) + epsilon**0.7 * identity
    excess = jnp.where(jnp.isfinite(excess), excess * units, -1)

    def pivot(state: Any) -> Any:
        count, active, _, _ = state
        system = jnp.where(jnp.outer(active, active), gram, identity)
        found = jnp.linalg.solve(system, jnp.where(active, excess, 0))
        wrong = ~equal & jnp.where(active, found < 0, excess > matmul(gram, found))
        # Flipping all at once is fast but may cycle. Flipping only the first cannot.
        flip = wrong & ((count < _BLOCK_PIVOTS) | (jnp.cumsum(wrong) == 1))
        return count + 1, active ^ flip, found, wrong.any()

    start = jnp.int32(0), equal | (excess > 0), jnp.zeros_like(excess), jnp.array(True)
    found = jax.lax.while_loop(lambda s: s[3] & (s[0] < 30 + 3 * size), pivot, start)[2]
    return jnp.where(equal, found, jnp.maximum(found, 0)) * units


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

    def _slopes(self, x: Array) -> Array:
        if self.differentiable:
            return jnp.nan_to_num(jax.jacfwd(self.values)(x), posinf=0, neginf=0)
        steps = jnp.diag(jnp.finfo(x.dtype).eps ** (1 / 3) * (1 + jnp.abs(x)))
        ends = jnp.stack([x + steps, x - steps])
        ends = ends if self.box is None else jnp.clip(ends, *self.box)
        plus, minus = jax.vmap(jax.vmap(self.values))(ends)
        return jnp.nan_to_num((plus - minus).T / jnp.diag(ends[0] - ends[1]), posinf=0, neginf=0)

    def linearized(self, x: Array) -> tuple[Array, Array, np.ndarray]:
        """Values, slopes and which are equalities, with the bounds as further rows."""
        values, slopes = self.values(x), self._slopes(x)
        if self.box is None:
            return values, slopes, self.equal
        gaps, signs = bound_rows(self.box, x)
        equal = np.pad(self.equal, (0, x.size))
        return jnp.concatenate([values, gaps]), jnp.concatenate([slopes, jnp.diag(signs)]), equal

    def violation(self, x: Array) -> Array:
        values = self.values(x)
        worst = jnp.max(jnp.where(self.equal, jnp.abs(values), values))
        return jnp.where(jnp.isnan(worst), jnp.inf, worst)

    def project(self, x: Array, fixed: Array | None = None) -> Array:
        """Gauss–Newton steps of least length. Without a feasible point, the best one seen."""
        epsilon = jnp.finfo(x.dtype).eps
        free = jnp.ones_like(x) if fixed is None else (~fixed).astype(x.dtype)

        def improve(state: Any) -> Any:
            count, x, best, least, _ = state
            values, slopes, equal = self.linearized(x)
            slopes *= free
            move = matmul(multipliers(matmul(slopes, slopes.T), values, equal), slopes)
            # At the centre of a sphere every slope vanishes, and any direction will do.
            nudge = 0.01 * free * jnp.cos(jnp.arange(x.size, dtype=x.dtype))
            new = x - jnp.where(jnp.any(slopes[: len(self.equal)] != 0), move, -nudge)
            new = new if self.box is None else jnp.clip(new, *self.box)
            violation = self.violation(new)
            going = (violation > 0) & (jnp.abs(new - x).max() > 2 * epsilon * jnp.abs(x).max())
            best = jnp.where(violation < least, new, best)
            return count + 1, new, best, jnp.minimum(violation, least), going

        violation = self.violation(x)
        start = jnp.int32(0), x, x, violation, violation > 0
        return jax.lax.while_loop(lambda s: s[4] & (s[0] < _NEWTON_STEPS), improve, start)[2]

    def settle(self, x: Array) -> Array:
        """Project, but leave a parameter on its bound if the others can easily make up for it."""
        if self.box is None:
            return self.project(x)
        on_bound = bound_rows(self.box, x)[0] >= 0
        masks = jnp.stack([on_bound, jnp.zeros_like(on_bound)])
        ends = jax.vmap(self.project, (None, 0))(x, masks)
        violations = jnp.maximum(jax.vmap(self.violation)(ends), 0)
        distances = jnp.linalg.norm(ends - x[None], axis=1)
        rounding = 4 * jnp.finfo(x.dtype).eps * jnp.abs(x).max()
        easy = (violations[0] <= violations[1] + rounding) & (distances[0] <= x.size * distances[1])
        return jnp.where(easy, ends[0], ends[1])

    def project_whole(self, x: Array) -> Array:
        """Round one integer at a time, and let the other parameters make up for each."""

        def fix(state: tuple[Array, Array], index: Any) -> tuple[tuple[Array, Array], None]:
            x, fixed = state[0], state[1].at[index].set(True)
            below = jnp.floor(x[index] + 1e-3)
            nearer = jnp.where(x[index] - below < 0.5, below, below + 1)
            tries = jnp.stack([x.at[index].set(k) for k in (nearer, 2 * below + 1 - nearer)])
            ends = jax.vmap(self.project, (0, None))(tries, fixed)
            first, second = jax.vmap(self.violation)(ends)
            swap = (first > 1e-4) & (second < first) & (ends[1, index] == tries[1, index])
            return (jnp.where(swap, ends[1], ends[0]), fixed), None

        x = self.settle(x)
        if not self.whole.any():
            return x
        return jax.lax.scan(fix, (x, jnp.zeros(x.size, bool)), np.flatnonzero(self.whole))[0][0]

    def deflect(self, solve: Callable[[Array], Array], slope: Array, x: Array, step: Any) -> Array:
        """`solve(slope)`, less what would carry `x − step·solve(slope)` out of the region."""
        values, rows, equal = self.linearized(x)
        direction, turns = solve(slope), jax.vmap(solve)(rows)
        excess = jnp.minimum(values, 0) / step - matmul(rows, direction)
        return direction + matmul(multipliers(matmul(rows, turns.T), excess, equal), turns)
