"""A run whose loop is the user's own: a program's functions over one self-contained state."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.algorithm import stage_index
from rdsa_jax._core.jax_settings import is_tracing
from rdsa_jax._core.request import Observed
from rdsa_jax._core.trees import PyTree, is_none, merge, with_own_buffers
from rdsa_jax._cpu.xla import quick_jit
from rdsa_jax._door.inputs import Inputs, Values
from rdsa_jax._door.result import Result, Status
from rdsa_jax._run.program import AllRuns, OneRun, Program, RunState
from rdsa_jax._run.report import report_run


class SolverState(NamedTuple):
    """The state of `rdsa.Solver`. Its fields may change between releases."""

    step: Array  # the number of steps taken
    # The bits of the key that `init` was given, under its generator's name. Any library can then
    # save a state, as it holds only plain arrays.
    key_data: dict[str, Array]
    start: PyTree  # with None for each leaf that is no longer needed
    run: RunState


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit`, with options for a quick compilation wherever JAX allows them: outside a trace."""
    nested = jax.jit(function)
    outermost = quick_jit(nested)
    return lambda *arguments: (nested if is_tracing() else outermost)(*arguments)


class UserLoop:
    """Its `init`, `ask`, `tell` and `result` take the problem's shared values first."""

    def __init__(self, program: Program, inputs: Inputs) -> None:
        self._program = program
        self._own = Values([None] * len(inputs.own.leaves), run_index=np.uint32(0))
        self.width = program.stages[0].cost
        self.init = _compiled(self._init)
        self.ask = _compiled(self._ask)
        self.tell = _compiled(self._tell)
        self.result = _compiled(self._result)

    def _init(self, shared: Values, key: Array, x0: PyTree) -> SolverState:
        run = self._program.start(shared._replace(leaves=jax.tree.leaves(x0)), self._own)
        if self._program.form.known is None:  # Only a verdict on constraints reads the free leaves.
            x0 = jax.tree.map(_unless_free, run.params, x0, is_leaf=is_none)
        state = SolverState(
            step=jnp.zeros((), "int32"),
            key_data={str(jax.random.key_impl(key)): jax.random.key_data(key)},
            start=x0,
            run=run,
        )
        return with_own_buffers(state)

    def _ask(self, shared: Values, state: SolverState) -> tuple[PyTree, Array]:
        def ask(stage: int) -> tuple[PyTree, Array]:
            batch = self._program.ask(stage, *self._operands(shared, state)).batch
            return batch.stacked_params(), jax.vmap(batch.key_of)(batch.indices())

        return self._in_its_stage(ask, state.step)

    def _tell(self, shared: Values, state: SolverState, values: Array) -> SolverState:
        dtype = jnp.promote_types(values.dtype, self._program.description.layout.dtype)
        observed = Observed(values.astype(dtype))

        def tell(stage: int) -> RunState:
            common, run = self._operands(shared, state)
            asked = self._program.ask(stage, common, run)
            return self._program.tell(stage, common, run, asked, observed)

        return state._replace(step=state.step + 1, run=self._in_its_stage(tell, state.step))

    def _result(self, shared: Values, state: SolverState) -> Result:
        """The user's loop stands for the budget, so a run is judged as if that were spent."""
        status = jnp.where(state.step > 0, Status.BUDGET_SPENT.value, Status.RUNNING.value)
        common, run = self._operands(shared, state)
        return report_run(self._program, common.shared, run.own, run.state, state.step, status)

    def _operands(self, shared: Values, state: SolverState) -> tuple[AllRuns, OneRun]:
        x0 = merge(state.start, state.run.params)
        common = AllRuns(shared._replace(leaves=jax.tree.leaves(x0)), state.step)
        ((generator, bits),) = state.key_data.items()
        key = jax.random.wrap_key_data(bits, impl=generator)
        key = jax.random.fold_in(key, self._own.run_index)  # as for the first run of `minimize`
        return common, OneRun(self._own, key, state.run)

    def _in_its_stage(self, function: Callable[[int], Any], step: Array) -> Any:
        stages = self._program.stages
        if len(stages) == 1:
            return function(0)
        branches = [functools.partial(function, stage) for stage in range(len(stages))]
        return jax.lax.switch(stage_index(stages, step), branches)


def _unless_free(free: Array | None, leaf: Array) -> Array | None:
    return leaf if free is None else None
