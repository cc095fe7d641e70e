"""The compiled loop over a block of runs, taken one tile at a time to bound its memory."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdsa_jax._core.jaxprs import Footprint, footprint
from rdsa_jax._core.request import Evaluator
from rdsa_jax._cpu.lanes import map_lanes, with_fast_random
from rdsa_jax._cpu.xla import keeps_barriers
from rdsa_jax._door.inputs import Values
from rdsa_jax._evaluate.sizes import CACHE_ELEMENTS
from rdsa_jax._run.plan import Cadence, first_run
from rdsa_jax._run.program import AllRuns, OneRun, Program, RunState

# The most elements in a tile's largest array: on a CPU, and as a small share of an accelerator.
_MOST_CPU_ELEMENTS = 2**20
_ACCELERATOR_ELEMENTS = 2**27
_LANES = 16
_MOST_LANES = 512
# A shorter step gains nothing from stored values, and may be compiled as one kernel without them.
_LONG_STEP = 1000
# A long step has many arrays alive at once, which leave the cache in a wider tile. At half this
# width, calling its kernels costs more than the cache saves.
_LONG_STEP_LANES = 64
_NO_STEP = Footprint(
    largest=1, work=0, operations=0, observable=False, sharded=False, self_threaded=False
)


class Tiling(NamedTuple):
    workers: int
    tiles: int  # for each worker
    width: int  # runs in a tile
    on_cpu: bool
    in_lanes: bool
    barriers: bool = False  # whether the program is compiled so that barriers store values

    @property
    def block(self) -> int:
        return self.tiles * self.width


def choose_tiling(
    runs: int, workers: int, step: Footprint, on_cpu: bool, widest: int | None
) -> Tiling:
    if step.observable:  # The objective would see the calls of padded runs.
        return exact_tiling(runs, step, on_cpu, widest)
    fits_lanes = on_cpu and step.largest * _LANES <= _MOST_CPU_ELEMENTS
    if fits_lanes:
        limit = min(max(CACHE_ELEMENTS // step.largest, _LANES), _MOST_LANES)
        if step.operations >= _LONG_STEP:
            limit = min(limit, _LONG_STEP_LANES)
    else:
        limit = _runs_that_fit(step, on_cpu)
    limit = min(widest or limit, runs)
    tiles = math.ceil(runs / (workers * limit))
    width = math.ceil(runs / (workers * tiles))
    in_lanes = fits_lanes and width >= _LANES // 2
    if in_lanes and widest is None:
        width += -width % (_LANES // 2)
    return Tiling(workers, tiles, width, on_cpu, in_lanes)


def exact_tiling(runs: int, step: Footprint, on_cpu: bool, widest: int | None) -> Tiling:
    """For one worker, with no padded run and none of the CPU's rewrites."""
    limit = min(widest or _runs_that_fit(step, on_cpu), runs)
    width = next(width for width in range(limit, 0, -1) if runs % width == 0)
    return Tiling(workers=1, tiles=runs // width, width=width, on_cpu=False, in_lanes=False)


def _runs_that_fit(step: Footprint, on_cpu: bool) -> int:
    return max((_MOST_CPU_ELEMENTS if on_cpu else _ACCELERATOR_ELEMENTS) // step.largest, 1)


def wants_barriers(tiling: Tiling, step: Footprint) -> bool:
    """For a program whose compiler options are ours to set."""
    rewritten = tiling.in_lanes or (tiling.on_cpu and tiling.width == 1)
    return rewritten and step.operations >= _LONG_STEP and keeps_barriers()


@dataclasses.dataclass(frozen=True, eq=False)
class Loop:
    program: Program
    evaluator_for: Callable[[tuple[Any, ...]], Evaluator]
    general: "Loop | None" = None  # the loop of `program.general`, which other plans share
    executables: dict[Any, Callable[..., RunState]] = dataclasses.field(default_factory=dict)

    def taking(self, stage: int, run_state: RunState) -> tuple["Loop", RunState, Cadence | None]:
        """The loop that takes a stage's steps, and what it must be given."""
        if self.general is None or not self.program.is_general(stage):
            return self, run_state, None
        return self.general, run_state.for_steps(), self.program.cadence(stage)

    def release(self) -> None:
        """Free the machine code, which is compiled again if it is needed."""
        self.executables.clear()

    @functools.cached_property
    def steps(self) -> list[Callable[..., RunState]]:
        """Each stage's step. `jit` lets sizing and compiling share one trace."""
        step = functools.partial(self.program.step, self.evaluator_for)
        return [
            jax.jit(functools.partial(step, stage)) for stage in range(len(self.program.stages))
        ]

    def footprint(self, shared: Values, own: Values) -> Footprint:
        one = first_run(own)
        run_state = jax.eval_shape(self.program.start, shared, one)
        key = jax.eval_shape(self.program.run_key, shared, one)

        def measure(stage: int) -> Footprint:
            loop, given, cadence = self.taking(stage, run_state)
            common = AllRuns(shared, jax.ShapeDtypeStruct((), "int32"), cadence)
            return footprint(
                jax.make_jaxpr(loop.steps[stage])(common, OneRun(one, key, given)).jaxpr
            )

        pieces = self.program.pieces(self.program.first_step, self.program.end)
        found = [measure(stage) for stage, _, _ in pieces] or [_NO_STEP]
        return Footprint(*map(max, zip(*found, strict=True)))

    def advance(
        self,
        tiling: Tiling,
        stage: int,
        shared: Values,
        own: Values,
        run_state: RunState,
        start: Any,
        stop: Any,
        cadence: Cadence | None = None,
    ) -> RunState:
        """Take a block of runs through the steps `range(start, stop)` of one stage."""
        step = self.steps[stage]

        def on_tile(tile: tuple[Values, RunState]) -> RunState:
            own, run_state = tile
            keys = jax.vmap(self.program.run_key, (None, 0))(shared, own)
            batched: Callable[..., RunState]
            if tiling.in_lanes:
                batched = functools.partial(map_lanes, step, barriers=tiling.barriers)
                enter, leave = (
                    (lambda x: jnp.moveaxis(x, 0, -1)),
                    (lambda x: jnp.moveaxis(x, -1, 0)),
                )
            elif tiling.width == 1:
                # Without vmap, an objective's conditionals run only the branch they take.
                rewritten = functools.partial(with_fast_random, step, barriers=tiling.barriers)
                batched = rewritten if tiling.on_cpu else step
                enter, leave = (lambda x: x[0]), (lambda x: x[None])
            else:
                batched = jax.vmap(step, (None, 0))
                enter = leave = lambda x: x
            own, keys, run_state = jax.tree.map(enter, (own, keys, run_state))

            def body(count: Array, run_state: RunState) -> RunState:
                return batched(
                    AllRuns(shared, count.astype("int32"), cadence), OneRun(own, keys, run_state)
                )

            if run_state.watch is None or self.program.is_remeasuring(stage):
                return jax.tree.map(leave, jax.lax.fori_loop(start, stop, body, run_state))
            _, run_state = jax.lax.while_loop(
                lambda loop: (loop[0] < stop) & loop[1].watch.running.any(),
                lambda loop: (loop[0] + 1, body(*loop)),
                (jnp.maximum(start, run_state.watch.stopped_at.min()), run_state),
            )
            return jax.tree.map(leave, run_state)

        if tiling.tiles == 1:
            return on_tile((own, run_state))
        tiles = jax.tree.map(
            lambda x: x.reshape(tiling.tiles, tiling.width, *x.shape[1:]), (own, run_state)
        )
        return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), jax.lax.map(on_tile, tiles))


def pad_runs(tree: Any, size: int) -> Any:
    """Repeat the last run until there are `size`."""

    def pad(x: Any) -> Any:
        return x if len(x) == size else x[np.minimum(np.arange(size), len(x) - 1)]

    return jax.tree.map(pad, tree)
