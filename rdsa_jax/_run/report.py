"""From the runs' states to a `Result`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.algorithm import Report
from rdsa_jax._core.method import method_state
from rdsa_jax._core.tally import Tally
from rdsa_jax._core.trees import PyTree, all_finite, keep_if, select
from rdsa_jax._door.inputs import Values
from rdsa_jax._door.result import SUCCESSES, History, Result, Status
from rdsa_jax._run.feasibility import Evidence
from rdsa_jax._run.program import Program, RunState
from rdsa_jax._run.remeasure import Remeasured
from rdsa_jax._run.run_problem import RunProblem

# A few bad steps at the end are bad luck, and a long streak is not. Each pair holds the least
# and the most steps that make a streak, which is otherwise a share of the run.
_STALLED_STEPS = (10, 200)
_DIVERGED_STEPS = (2, 10)


def report(
    program: Program, shared: Values, own: Values, runs: RunState, step: Array, status: Array
) -> Result:
    """Report every run after `step` steps. One that has nothing worse to say gets `status`."""
    each = functools.partial(report_run, program)
    result = jax.vmap(each, (None, 0, 0, None, None))(shared, own, runs, step, status)
    return result if program.runs else jax.tree.map(lambda leaf: leaf[0], result)


def report_run(
    program: Program, shared: Values, own: Values, run: RunState, step: Array, status: Array
) -> Result:
    """Counts and history are those of the current leg."""
    problem = RunProblem.of(program, shared, own)
    ours = method_state(run.state)
    found = problem.findings(run.params, ours)

    steps = jnp.minimum(step, program.iterations)
    spent_on_remeasuring = program.spent(step) - program.spent(steps)
    if run.watch is not None:
        steps = run.watch.stopped_at
        status = jnp.where(run.watch.running, status, run.watch.verdict)

    answer = problem.answer(run.params)
    x = problem.as_the_user_has_them(answer)
    x_stderr = None
    if found.standard_error is not None:
        x_stderr = problem.in_user_units(run.params, found.standard_error)

    fun, _ = problem.loss_at_answer(run.params, found, ours.tally.last_value)
    failures = ours.tally.failed_measurements
    fresh = None  # the remeasured figures, if there are enough of them to have errors
    if run.remeasured is not None:
        remeasured, ended = Remeasured.unpack(run.remeasured), step == program.end
        fun = jnp.where(ended, remeasured.mean, fun)
        failures += remeasured.failures.astype("int32")
        if program.settings.remeasure > 1:
            fresh = Remeasured.unpack(jnp.where(ended, run.remeasured, jnp.nan))

    constraints, feasible = _constraints(problem, run.params, answer, found, fresh)
    finite = all_finite(select(run.params, x))
    return Result(
        x=x,
        fun=program.form.sign * fun,
        nfev=program.spent(steps) + spent_on_remeasuring,
        nit=steps - program.first_step,
        status=_status(status, ours.tally, steps, feasible, found.runaway, finite),
        hess=_hessian(problem, run.params, found.hessian),
        history=_history(problem, run, steps, x, fun),
        x_stderr=x_stderr,
        fun_stderr=None if fresh is None else fresh.error,
        gains=found.gains,
        nskipped=ours.tally.steps_skipped,
        nfailed=failures,
        constraints=constraints,
        blind=None if found.blind is None else found.blind & (steps > 0),
        extras=ours.tally.last_extras,
        _unsettled=found.unsettled,
        _run_counts=found.run_counts,
    )


def _history(
    problem: RunProblem, run: RunState, steps_taken: Array, x: PyTree, fun: Array
) -> History | None:
    """The records from a run's last step onwards show its answer, `x` and `fun`."""
    plan = problem.plan
    if not plan.stride or run.past_values is None:
        return None

    def as_reported(params: PyTree) -> PyTree:
        return select(params, problem.as_the_user_has_them(problem.answer(params)))

    steps = jnp.minimum(plan.first_step + np.arange(plan.records) * plan.stride, steps_taken)
    is_last = steps == steps_taken
    past = jax.tree.map(lambda leaf: leaf[: plan.records], run.past_params)
    if run.watch is not None or plan.form.known or not plan.form.codec.trivial:
        past = jax.vmap(as_reported)(past)
        past = jax.vmap(keep_if, (0, None, 0))(is_last, select(run.params, x), past)
    values = jnp.where(is_last, fun, run.past_values[: plan.records])
    past_extras = jax.tree.map(lambda leaf: leaf[: plan.records], run.past_extras)
    last_extras = method_state(run.state).tally.last_extras
    extras = jax.vmap(keep_if, (0, None, 0))(is_last, last_extras, past_extras)
    return History(nfev=plan.spent(steps), x=past, fun=plan.form.sign * values, extras=extras)


def _constraints(
    problem: RunProblem, params: PyTree, answer: PyTree, found: Report, fresh: Remeasured | None
) -> tuple[Array | None, Array]:
    """Their values at the point that is returned, and whether it meets them all."""
    settings, known = problem.plan.settings, problem.plan.form.known
    feasible = jnp.array(True)
    if known is None and not settings.noisy_constraints:
        return None, feasible
    domain, point = problem.flat(answer)
    point = domain.rounded(point)

    # A parameter's size is 1 in the method's units, unless its start or its bounds say less.
    start = jnp.abs(problem.flat(problem.start)[1])
    sizes = jnp.where(start > 0, jnp.minimum(start, 1), 1)
    if domain.box is not None:
        sizes = jnp.minimum(sizes, domain.box.upper - domain.box.lower)

    values = []
    if known is not None and domain.region is not None:
        values.append(known.figures(problem.as_the_user_has_them(answer)))
        feasible = domain.region.excess(point, sizes) <= 1
    if settings.noisy_constraints:
        noisy = Evidence.of(found, settings.noisy_constraints)
        if domain.whole.any():
            noisy = noisy.rounded(found, problem.flat(params)[1], point)
        if fresh is not None:
            means, errors = fresh.constraint_means, fresh.constraint_errors
            noisy = noisy.pooled(means, errors, settings.remeasure, settings.budget)
        values.append(noisy.levels)
        feasible &= jnp.all(noisy.excess(domain, point, sizes) <= 0)
    return jnp.concatenate(values), feasible


def _status(
    status: Array, tally: Tally, steps: Array, feasible: Array, runaway: Array | None, finite: Array
) -> Array:
    """A success gives way to any trouble, unless the run has reached its target."""
    least, most = _STALLED_STEPS
    stalled = tally.skipped_in_a_row >= jnp.clip(steps // 4, jnp.clip(steps, 1, least), most)
    diverged = tally.steps_above_alarm >= jnp.clip(steps // 2, *_DIVERGED_STEPS)
    # Later entries are more specific, and win.
    troubles = {
        Status.LOSS_NEVER_CHANGED: jnp.isinf(tally.alarm_level),
        Status.INFEASIBLE: ~feasible,
        Status.DELTA_TOO_SMALL: tally.delta_vanished,
        Status.DIVERGED: diverged,
        Status.NOT_FINITE: stalled,
        Status.RAN_AWAY: ~finite if runaway is None else ~finite | runaway,
    }
    trouble = status
    for code, found in troubles.items():
        trouble = jnp.where(found, code.value, trouble)
    good = jnp.isin(status, np.array(SUCCESSES))
    reached = (status == Status.TARGET_REACHED.value) & feasible & finite
    return jnp.where(good & ~reached, trouble, status).astype("int32")


def _hessian(problem: RunProblem, params: PyTree, hessian: Array | None) -> Array | None:
    """In the user's units. For a logarithmic parameter, that holds where the slope is zero."""
    plan = problem.plan
    if hessian is None:
        return None
    if not plan.offers.metric:
        hessian *= plan.form.sign
    if problem.shared.scale is None and plan.form.codec.trivial:
        return hessian
    layout = plan.description.layout
    units = problem.in_user_units(params, jnp.ones(layout.size, layout.dtype))
    units = layout.ravel(problem.moving(units))
    return hessian / (units**2 if hessian.ndim == 1 else jnp.outer(units, units))
