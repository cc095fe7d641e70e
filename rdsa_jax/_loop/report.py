"""From the runs' states to a `Result`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from rdsa_jax._loop.plan import our_state
from rdsa_jax._loop.program import Carry, Program
from rdsa_jax._loop.result import History, Result, Status
from rdsa_jax._measure.trees import PyTree, merge, select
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
    tally, algorithm_state = our_state(carry.state)
    found, nit = algorithm_state.report(), jnp.minimum(step, program.iterations)
    x0 = program.form.assemble(shared, own)[0]
    hess, x_stderr = _in_user_units(program, shared, x0, found.hessian, found.standard_error)
    fun, fun_stderr, failures = tally.last_value, None, tally.failed_measurements
    if carry.remeasured is not None:
        mean, error, failed = carry.remeasured
        fun = jnp.where(step == program.end, mean, fun)
        failures += failed.astype("int32")
        if program.settings.remeasure > 1:
            fun_stderr = jnp.where(step == program.end, error, jnp.nan)
    history = None
    if program.stride and carry.past_values is not None:
        steps = jnp.minimum(np.arange(program.records) * program.stride, nit)
        values = jnp.where(steps == nit, fun, carry.past_values)
        history = History(program.spent(steps), carry.past_params, values)
    # A few skipped steps at the end are bad luck; a long streak is a stall.
    streak = jnp.clip(nit // 4, jnp.clip(nit, 1, 10), 200)
    trouble = jnp.where(tally.delta_vanished, Status.DELTA_TOO_SMALL.value, status)
    trouble = jnp.where(tally.skipped_in_a_row >= streak, Status.NOT_FINITE.value, trouble)
    return Result(
        x=merge(carry.params, x0),
        fun=fun,
        nfev=program.spent(step),
        nit=nit,
        status=jnp.where(status == Status.BUDGET_SPENT.value, trouble, status),
        hess=hess,
        history=history,
        x_stderr=x_stderr,
        fun_stderr=fun_stderr,
        gains=found.gains,
        nskipped=tally.steps_skipped,
        nfailed=failures,
    )


def _in_user_units(
    program: Program, shared: Values, x0: PyTree, hessian: Array | None, error: Array | None
) -> tuple[Array | None, PyTree]:
    layout = program.description.layout
    if shared.scale is not None:
        scale = layout.ravel(select(layout.treedef.unflatten(layout.dtypes), shared.scale))
        if hessian is not None:
            hessian /= scale**2 if hessian.ndim == 1 else jnp.outer(scale, scale)
        error = None if error is None else error * scale
    if error is None:
        return hessian, None
    return hessian, merge(layout.unravel(error), optax.tree.zeros_like(x0))
