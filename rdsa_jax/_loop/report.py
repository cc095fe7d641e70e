"""From the runs' states to a `Result`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._loop.feasibility import Evidence
from rdsa_jax._loop.plan import our_state
from rdsa_jax._loop.program import Carry, Program
from rdsa_jax._loop.result import SUCCESSES, History, Result, Status
from rdsa_jax._measure.trees import PyTree, merge, select
from rdsa_jax._methods.transformation import Tally, all_finite, keep_if
from rdsa_jax._problem.inputs import Values


def report(program: Program, shared: Values, own: Values, carry: Carry, *ending: Array) -> Result:
    """Report every run after `step` steps, given `ending = (step, status)`."""
    result = jax.vmap(functools.partial(_report_run, program), (None, 0, 0, None, None))(
        shared, own, carry, *ending
    )
    return result if program.runs else jax.tree.map(lambda leaf: leaf[0], result)


def _report_run(
    program: Program, shared: Values, own: Values, carry: Carry, step: Array, status: Array
) -> Result:
    """Counts and history are those of the current leg."""
    tally, algorithm_state = ours = our_state(carry.state)
    found, nit = algorithm_state.report(), jnp.minimum(step, program.iterations)
    unspent = program.spent(nit)
    if carry.watch is not None:
        nit = carry.watch.stopped_at
        status = jnp.where(carry.watch.running, status, carry.watch.verdict)
    x0 = program.form.assemble(shared, own)[0]

    def in_user_units(params: PyTree) -> PyTree:
        return program.form.codec.decode(x0, shared.limits, merge(params, x0))

    def as_recorded(params: PyTree) -> PyTree:
        return select(params, in_user_units(program.feasible(shared, x0, params, whole=True)))

    answer = program.feasible(shared, x0, carry.params, whole=True)
    x, x_stderr = in_user_units(answer), None
    if found.standard_error is not None:
        x_stderr = program.standard_error(shared, x0, carry.params, found.standard_error)
    fun = program.loss_at_answer(shared, x0, carry.params, ours)[0]
    fun_stderr, fresh, failures = None, None, tally.failed_measurements
    if carry.remeasured is not None:
        (mean, error, failed), ended = carry.remeasured[:3], step == program.end
        fun = jnp.where(ended, mean, fun)
        failures += failed.astype("int32")
        if program.settings.remeasure > 1:
            fun_stderr = jnp.where(ended, error, jnp.nan)
            fresh = jnp.where(ended, carry.remeasured[3:].reshape(2, -1), jnp.nan)
    history, sign = None, program.form.sign
    if program.stride and carry.past_values is not None:
        steps = jnp.minimum(program.first_step + np.arange(program.records) * program.stride, nit)
        last, kept = steps == nit, (carry.past_params, carry.past_values)
        past, values = jax.tree.map(lambda leaf: leaf[: program.records], kept)
        if carry.watch is not None or program.form.known or not program.form.codec.trivial:
            past = jax.vmap(as_recorded)(past)
            past = jax.vmap(keep_if, (0, None, 0))(last, select(answer, x), past)
        values = jnp.where(last, fun, values)
        history = History(program.spent(steps), past, sign * values)
    constraints, feasible = None, jnp.array(True)
    if program.form.known is not None or program.settings.noisy_constraints:
        constraints, feasible = _constraints(program, shared, x0, carry, answer, fresh)
    finite = all_finite(select(carry.params, x))
    return Result(
        x=x,
        fun=sign * fun,
        nfev=program.spent(step) - unspent + program.spent(nit),
        nit=nit - program.first_step,
        status=_status(status, tally, nit, feasible, found.runaway, finite),
        hess=_hessian(program, shared, x0, carry.params, found.hessian),
        history=history,
        x_stderr=x_stderr,
        fun_stderr=fun_stderr,
        gains=found.gains,
        nskipped=tally.steps_skipped,
        nfailed=failures,
        constraints=constraints,
        blind=None if found.blind is None else found.blind & (nit > 0),
    )


def _constraints(
    program: Program, shared: Values, x0: PyTree, carry: Carry, answer: PyTree, fresh: Array | None
) -> tuple[Array, Array]:
    """Their values at the point that is returned, and whether it meets them all."""
    settings, known = program.settings, program.form.known
    meter, point = program.meter(shared, x0, answer)
    point, parts, feasible = meter.rounded(point), [], jnp.array(True)
    # A parameter's size is 1 in the method's units, unless its start or its bounds say less.
    start = jnp.abs(program.meter(shared, x0, program.form.free_part(x0))[1])
    units = jnp.where(start > 0, jnp.minimum(start, 1), 1)
    if meter.box is not None:
        units = jnp.minimum(units, meter.box.upper - meter.box.lower)
    if known is not None and meter.region is not None:
        parts.append(known.figures(program.form.codec.decode(x0, shared.limits, merge(answer, x0))))
        feasible = meter.region.excess(point, units) <= 1
    if settings.noisy_constraints:
        found = our_state(carry.state).algorithm_state.report()
        noisy = Evidence.of(found, settings.noisy_constraints)
        if meter.whole.any():
            noisy = noisy.rounded(meter, program.meter(shared, x0, carry.params)[1], point)
        if fresh is not None:
            noisy = noisy.pooled(fresh[0], fresh[1], settings.remeasure, settings.budget)
        parts.append(noisy.levels)
        feasible &= jnp.all(noisy.excess(meter, point, units) <= 0)
    return jnp.concatenate(parts), feasible


def _status(
    status: Array, tally: Tally, nit: Array, feasible: Array, runaway: Array | None, finite: Array
) -> Array:
    # A few such steps at the end are bad luck; a long streak is not.
    streak = jnp.clip(nit // 4, jnp.clip(nit, 1, 10), 200)
    # Later entries are more specific, and win.
    troubles = {
        Status.LOSS_NEVER_CHANGED: jnp.isinf(tally.alarm_level),
        Status.INFEASIBLE: ~feasible,
        Status.DELTA_TOO_SMALL: tally.delta_vanished,
        Status.DIVERGED: tally.steps_above_alarm >= jnp.clip(nit // 2, 2, 10),
        Status.NOT_FINITE: tally.skipped_in_a_row >= streak,
        Status.RAN_AWAY: ~finite if runaway is None else ~finite | runaway,
    }
    trouble = status
    for code, found in troubles.items():
        trouble = jnp.where(found, code.value, trouble)
    good = jnp.isin(status, np.array(SUCCESSES))
    reached = (status == Status.TARGET_REACHED.value) & feasible & finite
    return jnp.where(good & ~reached, trouble, status).astype("int32")


def _hessian(
    program: Program, shared: Values, x0: PyTree, params: PyTree, hessian: Array | None
) -> Array | None:
    """In the user's units. For a logarithmic parameter, that holds where the slope is zero."""
    if hessian is None:
        return None
    if not program.description.reports_metric:
        hessian *= program.form.sign
    if shared.scale is None and program.form.codec.trivial:
        return hessian
    layout = program.description.layout
    units = program.standard_error(shared, x0, params, jnp.ones(layout.size, layout.dtype))
    units = layout.ravel(select(layout.treedef.unflatten(layout.dtypes), units))
    return hessian / (units**2 if hessian.ndim == 1 else jnp.outer(units, units))
