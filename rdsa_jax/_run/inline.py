"""A whole run as one traceable computation, for `minimize` under `jit` or `vmap`."""

import functools

import jax
import jax.numpy as jnp

from rdsa_jax._door.inputs import Inputs, Values
from rdsa_jax._door.result import Result, Status
from rdsa_jax._run.report import report
from rdsa_jax._run.tiles import Loop, choose_tiling, pad_runs


def run_inline(loop: Loop, inputs: Inputs, run_chunk_size: int | None) -> Result:
    program, runs = loop.program, inputs.runs or 1
    size = loop.footprint(inputs.shared, inputs.own)

    def run_all(on_cpu: bool, shared: Values, own: Values) -> Result:
        tiling = choose_tiling(runs, 1, size, on_cpu, run_chunk_size)
        padded = pad_runs(own, tiling.block)
        run_state = jax.vmap(program.start, (None, 0))(shared, padded)
        for stage, start, stop in program.pieces(0, program.end):
            run_state = loop.advance(tiling, stage, shared, padded, run_state, start, stop)
        run_state = jax.tree.map(lambda x: x[:runs], run_state)
        ending = jnp.int32(program.end), jnp.int32(Status.BUDGET_SPENT.value)
        return report(program, shared, own, run_state, *ending)

    @jax.jit
    def run(shared: Values, own: Values) -> Result:
        cpu, other = functools.partial(run_all, True), functools.partial(run_all, False)
        if size.observable:
            return other(shared, own)
        return jax.lax.platform_dependent(shared, own, cpu=cpu, default=other)

    return run(inputs.shared, inputs.own)._for_user()
