"""A whole run as one traceable computation, for `minimize` under `jit` or `vmap`.

No Python runs between its steps, so it has no session, and nothing can save or interrupt it.
"""

import functools

import jax
import jax.numpy as jnp

from rdsa_jax._door.inputs import Inputs, Values
from rdsa_jax._door.result import Result, Status
from rdsa_jax._run.report import report
from rdsa_jax._run.tiles import Loop, choose_tiling, pad_runs

_WORKERS = 1  # The runs are not shared out among threads or devices.


def run_inline(loop: Loop, inputs: Inputs, run_chunk_size: int | None) -> Result:
    program = loop.program
    runs = inputs.runs or 1
    footprint = loop.footprint(inputs.shared, inputs.own)

    def run_all(on_cpu: bool, shared: Values, own: Values) -> Result:
        tiling = choose_tiling(runs, _WORKERS, footprint, on_cpu, run_chunk_size)
        padded = pad_runs(own, tiling.block)
        run_state = jax.vmap(program.start, (None, 0))(shared, padded)
        for stage, start, stop in program.pieces(0, program.end):
            run_state = loop.advance(tiling, stage, shared, padded, run_state, start, stop)
        without_padding = jax.tree.map(lambda x: x[:runs], run_state)
        step = jnp.int32(program.end)
        status = jnp.int32(Status.BUDGET_SPENT.value)
        return report(program, shared, own, without_padding, step, status)

    @jax.jit
    def run(shared: Values, own: Values) -> Result:
        for_cpu = functools.partial(run_all, True)
        for_others = functools.partial(run_all, False)
        if footprint.observable:
            return for_others(shared, own)
        # The platform is not known until the caller's computation is lowered.
        return jax.lax.platform_dependent(shared, own, cpu=for_cpu, default=for_others)

    return run(inputs.shared, inputs.own)._for_user()
