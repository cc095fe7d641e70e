"""A whole run as one traceable computation, for `minimize` under `jit` or `vmap`.

No Python runs between its steps, so it has no session, and nothing can save or interrupt it.
"""

import functools

import jax
import jax.numpy as jnp

from rdsa_jax._core.jax_settings import checks_varying_axes
from rdsa_jax._door.inputs import Inputs, Values
from rdsa_jax._door.result import Result, Status
from rdsa_jax._run.report import report
from rdsa_jax._run.tiles import Loop, choose_tiling, pad_runs

_WORKERS = 1  # The runs are not shared out among threads or devices.


def run_inline(loop: Loop, inputs: Inputs, run_chunk_size: int | None) -> Result:
    try:
        return _run(loop, inputs, run_chunk_size)
    except TypeError as error:
        if checks_varying_axes() and "varying" in str(error):
            raise TypeError(
                "Inside jax.shard_map, minimize's state starts the same on all devices and then "
                "differs, which JAX's types forbid. Pass check_vma=False to shard_map."
            ) from error
        raise


def _run(loop: Loop, inputs: Inputs, run_chunk_size: int | None) -> Result:
    program = loop.program
    runs = inputs.runs or 1
    footprint = loop.footprint(inputs.shared, inputs.own)
    # The CPU's rewrites keep neither the shardings nor the varying axes of a value's type.
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs.shared)]
    meshes.append(jax.sharding.get_abstract_mesh())
    is_on_mesh = checks_varying_axes() or any(mesh.explicit_axes for mesh in meshes)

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
        if footprint.observable or is_on_mesh:
            return for_others(shared, own)
        # The platform is not known until the caller's computation is lowered.
        return jax.lax.platform_dependent(shared, own, cpu=for_cpu, default=for_others)

    return run(inputs.shared, inputs.own)._for_user()
