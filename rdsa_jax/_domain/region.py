"""The region in which the known constraints hold, and the way back into it.

*Known* constraints can be computed from the parameters x, without measuring. Each is a *row* c(x),
which must be at most 0, or exactly 0 for an equality. Its *slopes* are its gradient, and A is the
matrix with a row of slopes for each. Bounds on single parameters join them as further rows.

    violation   c(x), or |c(x)| for an equality. It is at most 0 where the row is met.
    allowance   the violation that is put down to rounding, and still counts as met

To *project* a point is to find one nearby that meets every row, by Gauss–Newton steps:

    repeat until x is feasible or stops moving:
        λ ← the multipliers that minimize ½·λᵀ(A·Aᵀ)λ − cᵀλ, with λ ≥ 0 for inequalities
        x ← x − Aᵀλ, which is the shortest move that meets the linearized rows

`multipliers` solves the inner problem, and `Region` does the rest.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from rdsa_jax._core.linalg import matmul
from rdsa_jax._domain.box import Box

# A constraint is met if moving one parameter by this share of its size would meet it.
PRECISION = 1e-6
# Slopes are taken for this many parameters at once, so that memory does not grow as N².
_AT_ONCE = 128

# The rest are tuned.
_ROUNDING_STEPS = 4  # by which each term of a constraint may be off
_RIDGE_POWER = 0.7  # The ridge is the dtype's rounding step to this power.
_BLOCK_PIVOTS = 8  # pivots that flip every wrong row, before they flip only one
_BASE_PIVOTS = 30  # Pivoting gives up after so many,
_PIVOTS_PER_ROW = 3  # and so many more for each row.
_NEWTON_STEPS = 30  # the most that one projection takes
_NUDGE = 0.01  # the size of a move off a point at which no constraint has a slope
_WELL_MET = 0.5  # a violation, as a share of its allowance, that is not worth more effort
_STILL_ROUNDING_STEPS = 2  # A move of no more than this is no move.
# How far inside an inequality a point is put, in multiples of its rounding error. The projection
# may use up one, and the user's own order of summation the others.
_MARGIN_ROUNDINGS = 4
_NEARLY_WHOLE = 1e-3  # A number this little below a whole one is taken to be that one.


# Lagrange multipliers


def ridge(dtype: DTypeLike) -> float:
    """What `multipliers` adds to a unit diagonal, and so the share of an excess that it leaves."""
    return float(jnp.finfo(dtype).eps) ** _RIDGE_POWER


def multipliers(gram: Array, excess: Array, equal: np.ndarray) -> Array:
    """Minimize ½·λᵀGλ − excessᵀλ, with λ ≥ 0 except in the rows that are `equal`.

    If constraints with the slopes A are broken by `excess`, and `gram` is G = A·Aᵀ, then −Aᵀλ is
    the shortest move that meets them. A row whose excess is not finite is ignored.
    """
    # Scale each row to unit length, so that one ridge suits rows in any units.
    norms = jnp.sqrt(jnp.diag(gram))
    safe_norms = jnp.where(norms > 0, norms, 1)
    row_scales = jnp.where(norms > 0, 1 / safe_norms, 0)
    unit_gram = gram * jnp.outer(row_scales, row_scales)

    # The ridge makes dependent or contradictory rows share the work, as in least squares.
    identity = jnp.eye(len(excess), dtype=gram.dtype)
    present = jnp.isfinite(excess)  # No move is long enough to reach an infinite bound.
    problem = _DualProblem(
        gram=unit_gram + ridge(excess.dtype) * identity,
        excess=jnp.where(present, excess * row_scales, 0),
        equal=equal,
        present=present,
    )
    solution = _solve_by_pivoting(problem, identity)
    return jnp.where(equal, solution, jnp.maximum(solution, 0)) * row_scales


class _DualProblem(NamedTuple):
    """The problem of `multipliers`, with its rows scaled."""

    gram: Array  # G, which is positive definite
    excess: Array
    equal: np.ndarray  # the rows whose multiplier may have either sign
    present: Array  # the rows that count at all


class _Pivoting(NamedTuple):
    """The state of the search for the *active* rows: those that the move must meet exactly."""

    pivots: Array  # how many have been made
    active: Array  # the next guess at those rows
    solution: Array  # the multipliers for the last guess
    unsettled: Array  # whether the last guess was wrong


def _solve_by_pivoting(problem: _DualProblem, identity: Array) -> Array:
    """Principal pivoting: guess the active rows, solve for them, and flip the wrong guesses."""
    most_pivots = _BASE_PIVOTS + _PIVOTS_PER_ROW * len(problem.excess)

    def should_go_on(state: _Pivoting) -> Array:
        return state.unsettled & (state.pivots < most_pivots)

    is_broken = problem.excess > 0
    start = _Pivoting(
        pivots=jnp.int32(0),
        active=problem.present & (problem.equal | is_broken),
        solution=jnp.zeros_like(problem.excess),
        unsettled=jnp.array(True),
    )
    pivot = functools.partial(_pivot, problem, identity)
    return jax.lax.while_loop(should_go_on, pivot, start).solution


def _pivot(problem: _DualProblem, identity: Array, state: _Pivoting) -> _Pivoting:
    """Solve G·λ = excess in the active rows, with λ = 0 in the others, and revise the guess."""
    system = jnp.where(jnp.outer(state.active, state.active), problem.gram, identity)
    solution = jnp.linalg.solve(system, jnp.where(state.active, problem.excess, 0))

    # An active inequality must not have a negative multiplier. An inactive one must be met.
    is_negative = solution < 0
    is_still_broken = problem.excess > matmul(problem.gram, solution)
    is_inequality = problem.present & ~problem.equal
    is_wrong = is_inequality & jnp.where(state.active, is_negative, is_still_broken)

    # Flipping all at once is fast but may cycle. Flipping only the first cannot.
    may_flip_all = state.pivots < _BLOCK_PIVOTS
    is_first = jnp.cumsum(is_wrong) == 1
    flips = is_wrong & (may_flip_all | is_first)
    return _Pivoting(
        pivots=state.pivots + 1,
        active=state.active ^ flips,
        solution=solution,
        unsettled=is_wrong.any(),
    )


# Rounding and bounds


def allowance(slopes: Array, x: Array, epsilon: Array | float, units: Array | float) -> Array:
    """What each constraint may be off by at `x`, in its own units.

    That is a few rounding steps in each of its terms, plus the most that it changes when one
    parameter moves by `PRECISION` of its size. `epsilon` is each parameter's relative rounding
    step, and `units` are the parameters' sizes.
    """
    rounding_of_x = _ROUNDING_STEPS * epsilon * jnp.abs(x)
    from_rounding = matmul(jnp.abs(slopes), rounding_of_x)
    largest_change_per_size = jnp.max(jnp.abs(slopes) * units, axis=1)
    return from_rounding + PRECISION * largest_change_per_size


def nearest_whole(x: Array) -> Array:
    """Round, with halves going up. Rounding to even would merge the probes k − ½ and k + ½."""
    is_whole = x == jnp.floor(x)  # Adding ½ to a large one could round it up to the next.
    return jnp.where(is_whole, x, jnp.floor(x + 0.5))


def whole_bounds(box: Box, whole: np.ndarray) -> Box:
    """The box, with the bounds of the parameters marked `whole` moved in to whole numbers."""
    return Box(
        lower=jnp.where(whole, jnp.ceil(box.lower), box.lower),
        upper=jnp.where(whole, jnp.floor(box.upper), box.upper),
    )


def bound_rows(box: Box, x: Array) -> tuple[Array, Array]:
    """The nearer bound of each parameter as a constraint: its value, and its slope of −1 or 1."""
    below_lower = box.lower - x
    above_upper = x - box.upper
    values = jnp.maximum(below_lower, above_upper)
    slopes = jnp.where(below_lower > above_upper, -1, 1).astype(x.dtype)
    return values, slopes


# The region


class Linearization(NamedTuple):
    """The rows at one point: first the constraints, and then any bounds, one for each parameter."""

    values: Array
    slopes: Array  # shaped (rows, N)
    equal: np.ndarray  # which rows are equalities


class _Projecting(NamedTuple):
    """The state of a projection."""

    steps: Array  # Gauss–Newton steps so far
    point: Array  # where the last one ended
    best_point: Array  # the least infeasible so far
    best_violations: Array  # each constraint's, at that point
    unfinished: Array  # whether `point` is infeasible, and still moving


class _Rounding(NamedTuple):
    """The state of the loop that rounds one integer after another."""

    point: Array
    fixed: Array  # which parameters have been rounded, and must not move again


@dataclasses.dataclass(frozen=True)
class Region:
    """The points that meet the known constraints and the bounds. A point is a flat vector.

    Attributes:
        values: From a point to the constraints' rows: at most 0 where met, or 0 where `equal`.
        equal: Which rows are equalities.
        differentiable: Whether JAX can differentiate `values`. If not, differences are taken.
        box: The parameters' bounds, if there are any.
        whole: Which parameters are integers.
        bounds: The limit that `values` has subtracted in each row, whose size adds to its rounding.
        epsilon: Each parameter's relative rounding step.
        strict: Whether `project_whole` must meet inequalities exactly, and not just to rounding.
    """

    values: Callable[[Array], Array]
    equal: np.ndarray
    differentiable: bool
    box: Box | None
    whole: np.ndarray
    bounds: np.ndarray
    epsilon: Array | float
    strict: bool = False

    # Slopes

    def linearized(self, x: Array) -> Linearization:
        """Every row's value and slopes at `x`, with the bounds as further rows."""
        values = self.values(x)
        slopes = self._slopes(x)
        if self.box is None:
            return Linearization(values=values, slopes=slopes, equal=self.equal)

        bound_values, bound_slopes = bound_rows(self.box, x)
        return Linearization(
            values=jnp.concatenate([values, bound_values]),
            slopes=jnp.concatenate([slopes, jnp.diag(bound_slopes)]),
            equal=np.pad(self.equal, (0, x.size)),  # No bound is an equality.
        )

    def _slopes(self, x: Array) -> Array:
        """The constraints' slopes, shaped (rows, N). One that is not finite counts as 0."""
        return jnp.nan_to_num(self._jacobian(x), posinf=0, neginf=0)

    def _jacobian(self, x: Array) -> Array:
        """Column by column for few parameters. For many, in reverse mode if that is possible."""
        column = functools.partial(self._jacobian_column, x)
        if x.size <= _AT_ONCE:
            return jax.vmap(column)(jnp.arange(x.size)).T
        if self.differentiable:
            # Some functions have no reverse mode, such as those with a while loop.
            with contextlib.suppress(ValueError, NotImplementedError):
                return jax.jacrev(self.values)(x)
        return jax.lax.map(column, jnp.arange(x.size), batch_size=_AT_ONCE).T

    def _jacobian_column(self, x: Array, index: Array) -> Array:
        """Every constraint's slope along the parameter `index`."""
        axis = (jnp.arange(x.size) == index).astype(x.dtype)
        if self.differentiable:
            _, slopes = jax.jvp(self.values, (x,), (axis,))
            return slopes

        # A central difference, with the usual step of ε^⅓ that balances rounding against bias.
        relative_step = jnp.finfo(x.dtype).eps ** (1 / 3)
        step = relative_step * (1 + jnp.abs(x)) * axis
        ends = self._clip_to_box(jnp.stack([x + step, x - step]))
        plus, minus = jax.vmap(self.values)(ends)
        distance = ends[0, index] - ends[1, index]
        return (plus - minus) / distance

    def _clip_to_box(self, points: Array) -> Array:
        return points if self.box is None else jnp.clip(points, self.box.lower, self.box.upper)

    # Whether a point is feasible

    def excess(self, x: Array, units: Array | float = 1) -> Array:
        """The worst violation, as a multiple of its allowance. Up to 1, all constraints are met.

        `units` are the parameters' sizes.
        """
        allowances = self._allowances(self._slopes(x), x, units)
        return jnp.max(self._violations(x) / allowances)

    def _violations(self, x: Array) -> Array:
        """By how much each constraint is broken: at most 0 if it is met, and ∞ if it is NaN."""
        values = self.values(x)
        violations = jnp.where(self.equal, jnp.abs(values), values)
        return jnp.where(jnp.isnan(values), jnp.inf, violations)

    def _allowances(self, slopes: Array, x: Array, units: Array | float) -> Array:
        """Each constraint's `allowance` plus the rounding of its limit, and never quite 0.

        `units` are the parameters' sizes. With 0 for those, only rounding is allowed for.
        """
        float_info = jnp.finfo(x.dtype)
        limit_sizes = jnp.asarray(np.abs(self.bounds), x.dtype)
        of_limits = _ROUNDING_STEPS * float_info.eps * limit_sizes

        sizes_of_reals = jnp.where(self.whole, 0, units)  # An integer cannot move by a little.
        of_parameters = allowance(slopes, x, self.epsilon, sizes_of_reals)
        safe_to_divide_by = float_info.tiny**0.5
        return jnp.maximum(of_limits + of_parameters, safe_to_divide_by)

    def rows_of_integers(self, x: Array) -> tuple[Array, Array]:
        """The constraints as inequalities for a search over the integers: values and slopes.

        A value has its allowance taken off, so it is met if it is at most 0. An equality gives two
        rows. A row that some real parameter moves gets slopes of 0, since that can make up for it.
        """
        values = self.values(x)
        slopes = self._slopes(x)
        allowances = self._allowances(slopes, x, units=1)

        only_integers_move_it = jnp.all(self.whole | (slopes == 0), axis=1, keepdims=True)
        slopes = slopes * only_integers_move_it

        # An equality c = 0 is c ≤ 0 together with −c ≤ 0.
        opposite_values = (-values - allowances)[self.equal]
        opposite_slopes = -slopes[self.equal]
        all_values = jnp.concatenate([values - allowances, opposite_values])
        all_slopes = jnp.concatenate([slopes, opposite_slopes])
        return all_values, all_slopes

    # Projection

    def project(self, x: Array, fixed: Array | None = None) -> Array:
        """A feasible point near `x`, or the least infeasible one seen if none is found.

        The parameters marked in `fixed` do not move.
        """
        free = jnp.ones_like(x) if fixed is None else (~fixed).astype(x.dtype)
        improve = functools.partial(self._improve, free=free, start_sizes=jnp.abs(x))

        def should_go_on(state: _Projecting) -> Array:
            return state.unfinished & (state.steps < _NEWTON_STEPS)

        violations = self._violations(x)
        start = _Projecting(
            steps=jnp.int32(0),
            point=x,
            best_point=x,
            best_violations=violations,
            unfinished=violations.max() > 0,
        )
        return jax.lax.while_loop(should_go_on, improve, start).best_point

    def _improve(self, state: _Projecting, free: Array, start_sizes: Array) -> _Projecting:
        """Take one step of a projection, and keep the new point if it is the best so far.

        `free` is 1 for a parameter that may move, else 0. `start_sizes` is |x| at the first step.
        """
        rows = self.linearized(state.point)
        new_point = self._gauss_newton_step(state.point, rows, free)
        violations = self._violations(new_point)

        # Constraints in different units are compared as multiples of their rounding errors.
        constraint_slopes = rows.slopes[: len(self.equal)]
        sizes = jnp.maximum(jnp.abs(state.point), start_sizes)
        rounding = self._allowances(constraint_slopes, sizes, units=0)
        worst = jnp.max(violations / rounding)
        is_best = worst < jnp.max(state.best_violations / rounding)

        return _Projecting(
            steps=state.steps + 1,
            point=new_point,
            best_point=jnp.where(is_best, new_point, state.best_point),
            best_violations=jnp.where(is_best, violations, state.best_violations),
            unfinished=_is_still_moving(state.point, new_point, worst) & (worst > 0),
        )

    def _gauss_newton_step(self, x: Array, rows: Linearization, free: Array) -> Array:
        """The nearest point to `x` that meets the linearized `rows`, by moves where `free` is 1."""
        slopes = rows.slopes * free
        gram = matmul(slopes, slopes.T)
        correction = matmul(multipliers(gram, rows.values, rows.equal), slopes)

        # At the centre of a sphere every slope vanishes, and any direction will do.
        has_slope = jnp.any(slopes[: len(self.equal)] != 0)
        arbitrary_direction = jnp.cos(jnp.arange(x.size, dtype=x.dtype))
        nudge = _NUDGE * free * arbitrary_direction
        return self._clip_to_box(x - jnp.where(has_slope, correction, -nudge))

    def settle(self, x: Array) -> Array:
        """Project, but leave parameters on their bounds if the others can easily make up for it.

        It projects both with and without holding them. Holding is easy if the result is about as
        feasible, and no more than N times as far from `x`.
        """
        if self.box is None:
            return self.project(x)
        bound_values, _ = bound_rows(self.box, x)
        is_on_bound = bound_values >= 0

        held, released = 0, 1  # the two projections' places in the batch
        fixed = jnp.stack([is_on_bound, jnp.zeros_like(is_on_bound)])
        candidates = jax.vmap(self.project, in_axes=(None, 0))(x, fixed)
        excess_if_held, excess_if_released = jax.vmap(self.excess)(candidates)
        distances = jnp.linalg.norm(candidates - x[None], axis=1)

        is_as_feasible = excess_if_held <= jnp.maximum(excess_if_released, _WELL_MET)
        is_near_enough = distances[held] <= x.size * distances[released]
        return jnp.where(is_as_feasible & is_near_enough, candidates[held], candidates[released])

    def project_whole(self, x: Array) -> Array:
        """As `settle`, but with whole numbers for the integers, and with a margin if `strict`."""
        point = self._settle_whole(x)
        return self._with_margin(point) if self.strict and not self.equal.all() else point

    def _with_margin(self, x: Array) -> Array:
        """Move the reals of a feasible point so far in that rounding cannot break an inequality."""
        slopes = self._slopes(x)
        # A move that mends one row spills a little into the others. So a parameter near 0 needs a
        # margin too, which follows the largest one that any row holds.
        largest = jnp.max(jnp.abs(x) * jnp.any(slopes != 0, axis=0))
        sizes = jnp.maximum(jnp.abs(x), jnp.finfo(x.dtype).eps ** 0.5 * largest)
        rounding = self._allowances(slopes, sizes, units=0)

        fixed = jnp.broadcast_to(self.whole, x.shape)
        if self.box is not None:
            fixed |= self.box.lower == self.box.upper
        can_move = jnp.any((slopes != 0) & ~fixed, axis=1)
        margins = jnp.where(can_move & ~self.equal, _MARGIN_ROUNDINGS * rounding, 0)
        narrower = dataclasses.replace(self, values=lambda point: self.values(point) + margins)
        inside = narrower.project(x, fixed)

        # Where the region is too thin for a margin, the point stays as it is.
        is_met = self._violations(inside) <= jnp.where(self.equal, rounding, 0)
        return jnp.where(is_met.all(), inside, x)

    def _settle_whole(self, x: Array) -> Array:
        """`settle`, and round the integers.

        It rounds one integer at a time, and lets the parameters that are left make up for each.
        That is greedy, so it may miss the nearest feasible point, or all of them.
        """
        if not self.whole.any():
            return self.settle(x)
        region = self
        if self.box is not None:  # An integer cannot make up for others beyond its last value.
            region = dataclasses.replace(self, box=whole_bounds(self.box, self.whole))
            x = region._clip_to_box(x)

        def round_next(state: _Rounding, index: Any) -> tuple[_Rounding, None]:
            return region._round_one(state, index), None

        start = _Rounding(point=region.settle(x), fixed=jnp.zeros(x.size, bool))
        end, _ = jax.lax.scan(round_next, start, np.flatnonzero(self.whole))
        return end.point

    def _round_one(self, state: _Rounding, index: Array) -> _Rounding:
        """Fix the parameter `index` at a neighbouring whole number, and project the rest.

        It takes the nearer one, unless that is infeasible and the farther one is less so.
        """
        nearer, farther = _whole_neighbours(state.point[index])
        at_nearer = state.point.at[index].set(nearer)
        at_farther = state.point.at[index].set(farther)
        rounded = self._clip_to_box(jnp.stack([at_nearer, at_farther]))

        fixed = state.fixed.at[index].set(True)
        projected = jax.vmap(self.project, in_axes=(0, None))(rounded, fixed)
        excess_if_nearer, excess_if_farther = jax.vmap(self.excess)(projected)
        take_farther = (excess_if_nearer > 1) & (excess_if_farther < excess_if_nearer)
        return _Rounding(point=jnp.where(take_farther, projected[1], projected[0]), fixed=fixed)

    # Keeping a move inside

    def deflect(
        self, solve: Callable[[Array], Array], slope: Array, x: Array, step: Array | float
    ) -> Array:
        """The direction p = M⁻¹g, changed so that the move x − step·p stays in the region.

        g is the loss's gradient `slope`, and `solve` applies M⁻¹: the identity for gradient
        descent, or an inverse Hessian for Newton's method. The result is M⁻¹(g + Aᵀλ), which is
        the least change, as M measures it, that keeps to the linearized rows.
        """
        rows = self.linearized(x)
        direction = solve(slope)
        change_per_multiplier = jax.vmap(solve)(rows.slopes)

        # A row that is broken already counts as just met, since projection will repair it.
        values = jnp.minimum(rows.values, 0)
        excess_per_step = values / step - matmul(rows.slopes, direction)
        gram = matmul(rows.slopes, change_per_multiplier.T)
        row_multipliers = multipliers(gram, excess_per_step, rows.equal)
        return direction + matmul(row_multipliers, change_per_multiplier)


def _is_still_moving(old: Array, new: Array, worst: Array) -> Array:
    """Whether a projection's step from `old` to `new` was more than rounding.

    Beside a large parameter, a small one's move would look like rounding. So any move counts while
    the `worst` violation, as a multiple of its rounding error, is not yet small.
    """
    largest_move = jnp.abs(new - old).max()
    rounding = _STILL_ROUNDING_STEPS * jnp.finfo(old.dtype).eps * jnp.abs(old).max()
    return largest_move > jnp.where(worst > _WELL_MET, 0, rounding)


def _whole_neighbours(value: Array) -> tuple[Array, Array]:
    """The whole numbers on either side of `value`: first the nearer, and then the farther."""
    below = jnp.floor(value + _NEARLY_WHOLE)
    nearer = jnp.where(value - below < 0.5, below, below + 1)
    sum_of_both = 2 * below + 1
    return nearer, sum_of_both - nearer
