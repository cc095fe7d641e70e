"""What `auto` says about its answer: error bars, the Hessian, and the constraints' values.

Nothing here changes a step, so it runs only for a result, or for a `Stop` that watches it.

The Newton engine works on *unfolded* points, which a `Fold` maps smoothly into the bounds. The rows
of its *basis* are its probes, and a parameter's *extent* is how far one probe moves it. A *visit*
is a measured point with whole integers.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from rdsa_jax._core.algorithm import Report
from rdsa_jax._core.linalg import matmul
from rdsa_jax._domain.domain import Domain
from rdsa_jax._domain.fold import Fold
from rdsa_jax._domain.space import read_space
from rdsa_jax._solvers.auto.newton_step import ON_BOUND
from rdsa_jax._solvers.auto.state import AutoState, BarEvidence
from rdsa_jax._solvers.constraints.prediction import predict_constraints
from rdsa_jax._solvers.newton import error_bars
from rdsa_jax._solvers.newton.state import NewtonState
from rdsa_jax._solvers.statistics import SURE

# All are empirical.
COUPLED = 1 / 3  # a parameter's squared correlations with the others, in the basis, summed
# A variance inflation factor, from which only a valley's floor places a parameter. Flat valleys
# were seen to pass 16, and this is regression's usual mark of collinearity.
IN_VALLEY = 10
LEAST_FOLD_SLOPE = 0.5  # Nearer to a bound than this, the fold distorts the Hessian too much.
FOLDED_ERRORS = 2  # An error bar is carried through the fold at so many times its length.


def report(domain: Domain, state: AutoState) -> Report:
    found = Report(
        hessian=jnp.full(domain.n, jnp.nan, domain.dtype),
        standard_error=jax.tree.map(lambda part: jnp.full_like(part, jnp.nan), state.origin),
        runaway=state.findings.runaway,
        blind=state.findings.blind,
    )
    if state.newton is not None:
        # Only once: a batched LAPACK call waits on XLA's threads, and two can deadlock them.
        inverse_basis = jnp.linalg.inv(state.newton.basis)
        found = found._replace(
            hessian=_hessian(domain, state, inverse_basis),
            standard_error=_standard_errors(domain, state, inverse_basis),
        )
    return _with_constraints(found, domain, state) if domain.constraints else found


def _standard_errors(domain: Domain, state: AutoState, inverse_basis: Array) -> Array:
    """Of each parameter, or NaN where none can be trusted."""
    evidence = state.bar_evidence
    assert evidence is not None and state.newton is not None
    space = read_space(domain, state.origin)
    error, given = error_bars.standard_error(
        evidence.average,
        evidence.axis_curvature,
        evidence.estimate,
        evidence.extents,
        state.newton.has_common_seeds(domain.common_random_numbers),
    )
    given &= ~error_bars.overgrown(evidence.extents, space)
    # The check of each axis does not show how well a mixture of parameters is placed.
    is_coupled = _is_coupled(state.newton)
    error *= jnp.where(is_coupled, error_bars.uneven_widening(evidence.estimate, domain.n), 1)
    if space.fold is not None:
        error = folded_error(space.fold, evidence.average.point, error, evidence.extents)
        is_fixed = space.fold.lower == space.fold.upper
        given |= is_fixed
    if not domain.constraints:  # Holding the answer back towards the start is a bias.
        minimum = space.snapped(evidence.average.point, ON_BOUND * evidence.extents)
        error = jnp.hypot(error, state.answer - minimum)
    error = jnp.maximum(error, domain.epsilon * jnp.abs(state.answer))  # its rounding
    given &= ~_may_lie_in_straight_valley(evidence, state.newton, inverse_basis)
    given &= ~_may_lie_in_curved_valley(evidence, state.newton)

    inherited = evidence.inherited_errors
    error = jnp.where(evidence.is_current, error, inherited)
    given = jnp.where(evidence.is_current, given, inherited > 0)
    return jnp.where(given, error, jnp.nan)


def folded_error(fold: Fold, unfolded: Array, error: Array, extents: Array) -> Array:
    """The standard `error` of an `unfolded` answer, as one of the answer in the box."""
    answer = fold.snapped(unfolded, ON_BOUND * extents)
    ends = fold(unfolded + jnp.stack([-FOLDED_ERRORS * error, FOLDED_ERRORS * error]))
    carried = jnp.abs(ends - answer).max(axis=0) / FOLDED_ERRORS

    # Probes that pass a bound blur an optimum near it. A mixed one goes about 1/√N of an extent.
    overshoot = jnp.maximum(extents / unfolded.size**0.5 - fold.room(unfolded), 0)
    can_move = fold.lower < fold.upper
    return jnp.where(can_move, carried + overshoot / 2, 0)


def _is_coupled(newton: NewtonState) -> Array:
    """The parameters that move together with others in the basis."""
    unit_columns = newton.basis / newton.extents
    correlations = matmul(unit_columns.T, unit_columns)
    return jnp.sum(correlations**2, axis=0) > 1 + COUPLED  # The 1 is its own.


def _may_lie_in_straight_valley(
    evidence: BarEvidence, newton: NewtonState, inverse_basis: Array
) -> Array:
    """The parameters along which the basis has found a valley, unless its floor is known to curve.

    Probes that cross a valley show a curvature even if there is none along it.
    """
    inverse_of_unit_columns = newton.extents[:, None] * inverse_basis
    variance_inflation = jnp.sum(inverse_of_unit_columns**2, axis=1)
    floor_curves = error_bars.rules_out_flat_direction(evidence.estimate, newton.centre.size)
    return (variance_inflation > IN_VALLEY) & ~floor_curves


def _may_lie_in_curved_valley(evidence: BarEvidence, newton: NewtonState) -> Array:
    """The parameters that may lie along a flat valley, although straight probes curve upwards.

    They do if the valley bends away from them. Doubled probes then curve more than a parabola
    would, and the valley's parameters move together in the basis.
    """
    n = newton.centre.size
    return error_bars.steepens(evidence.average, evidence.estimate, n) & _is_coupled(newton)


def _fold_slopes(state: AutoState) -> Array:
    """As a column to divide by. On a bound the slope is 0, and the quotient is made 0 too."""
    slopes = state.findings.fold_slope
    return jnp.where(slopes > 0, slopes, jnp.inf)[:, None]


def _hessian(domain: Domain, state: AutoState, inverse_basis: Array) -> Array:
    """The one under which every probe has the same curvature c, or NaN if that is too rough.

    For a basis B, that is H = c · B⁻¹B⁻ᵀ. Under constraints it would be the Lagrangian's, so none
    is given.
    """
    newton = state.newton
    assert newton is not None
    is_trusted = error_bars.is_sharp(newton.average, newton.last_estimate, domain.n)
    is_trusted &= (state.findings.fold_slope > LEAST_FOLD_SLOPE).all()
    is_trusted &= (state.loss_unit > 0) & (not domain.constraints)
    curvature = jnp.where(is_trusted, newton.last_estimate.curvature * state.loss_unit, jnp.nan)
    root = jnp.sqrt(curvature) * inverse_basis / _fold_slopes(state)
    return matmul(root, root.T)


def _with_constraints(found: Report, domain: Domain, state: AutoState) -> Report:
    known = state.constraints
    values = known.means + known.visit_corrections
    found = found._replace(loss_at=functools.partial(_loss_at, domain, state))
    if state.newton is None:
        return found._replace(constraints=(values, known.errors))

    has_normals = known.windows > 0
    values = jnp.where(has_normals, known.values_at(state.findings.unfolded_answer), values)
    return found._replace(
        constraints=(values, known.errors),
        measured_constraints=known.means,
        normals=(known.normals / _fold_slopes(state)).T,
        constraints_at=functools.partial(_constraints_at, domain, state),
    )


def _constraints_at(
    domain: Domain, state: AutoState, answer: Array, point: Array
) -> tuple[Array, Array]:
    """Their values and errors at a `point` near the `answer` whose integers are whole."""
    unfolded_reals = state.findings.unfolded_answer + (point - answer)
    unfolded = jnp.where(domain.whole, point, unfolded_reals)
    known = state.constraints
    return predict_constraints(domain, known.visits, known.linear_model, unfolded)


def _loss_at(domain: Domain, state: AutoState, point: Array, last: Array) -> tuple[Array, Array]:
    """The loss at a rounded `point`, and a sure upper bound on it or else infinity.

    The `last` step's value serves only if its centre had the same integers: one that breaks a
    constraint may have a loss that no feasible point has. Otherwise the point's own visit does.
    """
    visits = state.constraints.visits
    is_own = visits.nearest_with_same_integers(domain, point)
    loss = jnp.sum(visits.losses, where=is_own)
    count = jnp.sum(visits.counts, where=is_own)
    error = state.loss_unit * jnp.sqrt(_noise_variance(state) / jnp.maximum(count, 1))

    # Common seeds hide the loss's noise, and real parameters differ from visit to visit.
    visits_can_tell = domain.whole.all() and not domain.common_random_numbers
    estimate = jnp.where(is_own.any(), loss, last)
    ceiling = jnp.where(is_own.any() & visits_can_tell, loss + SURE * error, jnp.inf)

    has_other_integers = jnp.any(domain.whole & (state.findings.measured_centre != point))
    return jnp.where(has_other_integers, estimate, last), jnp.where(
        has_other_integers, ceiling, last
    )


def _noise_variance(state: AutoState) -> Array:
    """Of one measurement, in the run's unit of loss squared."""
    if state.newton is not None:
        return 2 * state.newton.last_estimate.slope_variance  # A slope is (y₊ − y₋)/2.
    assert state.network is not None
    return state.network.noise_variance
