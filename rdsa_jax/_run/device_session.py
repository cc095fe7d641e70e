"""Running a JAX objective: blocks of runs on a CPU's threads, or sharded over devices."""

import contextlib
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rdsa_jax._core.checks import is_key, jax_setting
from rdsa_jax._core.jaxprs import Footprint
from rdsa_jax._cpu.xla import cpu_options, release_memory
from rdsa_jax._door.inputs import Inputs, Values
from rdsa_jax._door.result import Result, Status
from rdsa_jax._run.placement import Placement
from rdsa_jax._run.program import RunState
from rdsa_jax._run.session import Compiled, Session
from rdsa_jax._run.tiles import Loop, choose_tiling, pad_runs, wants_barriers

# Elements of work in a step that repay a thread of their own.
_WORK_FOR_A_THREAD = 2**14
# A state of this many bytes is updated in place, rather than held both before and after a stretch.
_LARGE_STATE = 2**25


def as_devices(devices: Any) -> tuple[Any, ...]:
    if devices is None:
        chosen = jax_setting("default_device")
        if isinstance(chosen, jax.Device):
            return (chosen,)
        return tuple(jax.local_devices(backend=chosen))
    devices = tuple(devices) if isinstance(devices, list | tuple) else (devices,)
    if not devices or not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError(f"devices must be a list such as jax.devices(), not {devices!r}.")
    return devices


def spans_processes(devices: tuple[Any, ...]) -> bool:
    return any(device.process_index != jax.process_index() for device in devices)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class CompiledLoop(Compiled):
    def __init__(
        self, loop: Loop, inputs: Inputs, placement: Placement, run_chunk_size: int | None
    ) -> None:
        super().__init__(loop.program, inputs, placement.devices)
        self.loop, self.placement = loop, placement
        size = loop.footprint(inputs.shared, inputs.own)
        if size.observable and loop.program.settings.stop is not None:
            run_chunk_size = 1  # Only a run on its own can skip its measurements.
        # An exception from the host would lose a state that was given up.
        self.in_place = self.state_bytes >= _LARGE_STATE and not size.observable
        self._options: dict[str, Any] | None = None
        self._divide_work(inputs.runs or 1, size, run_chunk_size)
        self._shapes = jax.eval_shape(lambda *values: values, inputs.shared, inputs.own)
        self._executables: dict[int, Callable[..., RunState]] = {}

    def release(self) -> None:
        super().release()
        self.loop.release()
        self._executables.clear()

    def _divide_work(self, runs: int, size: Footprint, run_chunk_size: int | None) -> None:
        """Among devices, threads and tiles, for steps of this `size`."""
        devices = self.placement.devices
        on_cpu = devices[0].platform == "cpu"
        if size.observable or (runs == 1 and not size.sharded):
            devices = (self.placement.home,)
        self.devices = devices
        self.shares_work = len(devices) > 1  # whether each device has its own runs or points
        # One run has nothing to split here. Its measurements may be, in the measuring seam.
        self.sharded = runs > 1 and len(devices) > 1
        if self.sharded:
            workers = len(devices)
        elif on_cpu and not size.self_threaded:  # One such call on each core would deadlock.
            workers = min(_cores(), runs, 1 + runs * size.work // _WORK_FOR_A_THREAD)
        else:
            workers = 1
        tiling = choose_tiling(runs, workers, size, on_cpu, run_chunk_size)
        self.tiling = tiling._replace(barriers=wants_barriers(tiling, size))
        self.threads = 1 if self.sharded else self.tiling.workers
        if self.tiling.on_cpu:
            self._options = cpu_options(
                threaded=self.threads > 1,
                in_lanes=self.tiling.in_lanes,
                barriers=self.tiling.barriers,
                largest=size.largest,
            )
        self.mesh = Mesh(np.array(devices), ("runs",))
        self.by_run = PartitionSpec("runs") if self.sharded else PartitionSpec()

    def _sharding(self, spec: PartitionSpec) -> NamedSharding | None:
        return NamedSharding(self.mesh, spec) if len(self.devices) > 1 else None

    def place(self, tree: Any, spec: PartitionSpec) -> Any:
        if jax.device_count() == 1 and jax.default_backend() == "cpu":
            return tree  # Everything is there already, and asking would slow a short run down.
        if spans_processes(self.devices):
            tree = jax.tree.map(_in_jax_dtype, tree)
        return jax.device_put(tree, self._sharding(spec) or self.devices[0])

    def place_inputs(self, inputs: Inputs) -> tuple[Values, list[Values]]:
        """The shared values, and each block's own."""
        return self.place(inputs.shared, PartitionSpec()), self.scatter(inputs.own)

    def scatter(self, tree: Any) -> list[Any]:
        """Split arrays of all runs into one block for each thread."""
        size = self.tiling.workers * self.tiling.block
        if self.threads > 1 or len(self.devices) > 1:
            tree = jax.tree.map(_to_numpy, tree)
        tree, block = pad_runs(tree, size), size // self.threads
        if self.threads == 1:
            return [self.place(tree, self.by_run)]
        parts = [np.s_[start : start + block] for start in range(0, size, block)]
        return self.place([jax.tree.map(lambda x, p=p: x[p], tree) for p in parts], self.by_run)

    def gather(self, blocks: list[Any], runs: int) -> Any:
        if not self.shares_work and self.threads == 1 and self.tiling.block == runs:
            return blocks[0]
        if spans_processes(self.devices):
            blocks = multihost_utils.process_allgather(blocks, tiled=True)
        return jax.tree.map(lambda *parts: _concatenate(parts)[:runs], *blocks)

    def stretch(
        self, shared: Values, own: Values, run_state: RunState, start: int, stop: int
    ) -> Callable[[], RunState]:
        """A block's steps. They compile here, since threads do not inherit JAX's settings."""
        stage = self.program.stage_at(start)
        loop, given, cadence = self.loop.taking(stage, run_state)
        operands = shared, own, given, np.int32(start), np.int32(stop), cadence
        executable = self._executables.get(stage)
        if executable is None:
            layout = stage, self.tiling, self.devices, self.in_place, repr(self._options)
            executable = loop.executables.get(layout) or self._compile(loop, stage, operands)
            self._executables[stage] = loop.executables[layout] = executable
        return lambda: executable(*operands).completed_by(run_state)

    def _compile(self, loop: Loop, stage: int, example: tuple[Any, ...]) -> Callable[..., RunState]:
        advance = functools.partial(loop.advance, self.tiling, stage)
        if self.sharded:
            everywhere = PartitionSpec()
            advance = jax.shard_map(  # type: ignore[assignment]
                advance,
                mesh=self.mesh,
                in_specs=(everywhere, self.by_run, self.by_run, *[everywhere] * 3),
                out_specs=self.by_run,
                check_vma=False,
            )
        sharding, donated = self._sharding(self.by_run), (2,) * self.in_place
        jitted = jax.jit(advance, out_shardings=sharding, donate_argnums=donated)
        lowered = jitted.lower(*example)
        if not self.tiling.barriers:
            return lowered.compile(self._options)
        # So long a step keeps the compiler busy for a while, and Python free for the report.
        with ThreadPoolExecutor(1) as aside:
            compiling = aside.submit(
                _with_x64, jax_setting("enable_x64"), lowered.compile, self._options
            )
            self._prepare_report(example[1])
            return compiling.result()

    def _prepare_report(self, own_block: Values) -> None:
        """Compile `finish` ahead of its first call."""
        shared, own = self._shapes
        block = jax.eval_shape(self.start, shared, own_block if len(self.devices) == 1 else own)
        moment = np.int32(0), np.int32(0)
        self.finish.lower(shared, own, [block] * self.threads, *moment).compile()  # type: ignore[attr-defined]

    def compile_early(self, shared: Values, own: Values) -> None:
        """On a CPU, so that the compiler and a large state do not need their memory at once."""
        program = self.program
        if self.in_place and self.tiling.on_cpu and len(self.devices) == 1:
            run_state = jax.eval_shape(jax.vmap(program.start, (None, 0)), shared, own)
            for _, start, stop in program.pieces(program.first_step, program.end):
                self.stretch(shared, own, run_state, start, stop)
            release_memory()


def _in_jax_dtype(x: Any) -> Any:
    """JAX compares each process's value with a rounded copy, and so would refuse a float64."""
    return x if isinstance(x, jax.Array) else np.asarray(x, jnp.result_type(x))


def _to_numpy(x: Any) -> Any:
    return x if is_key(x) else np.asarray(x)


def _concatenate(parts: tuple[Any, ...]) -> Any:
    if is_key(parts[0]):
        return jnp.concatenate(parts)
    return np.concatenate([np.asarray(part) for part in parts])


class DeviceSession(Session):
    compiled: CompiledLoop
    _lent: bool  # whether the state's arrays may be held elsewhere too

    def __init__(self, compiled: CompiledLoop, inputs: Inputs) -> None:
        self._shared, self._own = compiled.place_inputs(inputs)
        compiled.compile_early(self._shared, self._own[0])
        super().__init__(compiled, inputs)
        self._lent = False

    def _first_state(self) -> list[RunState]:
        compiled = self.compiled
        if compiled.shares_work:
            return compiled.scatter(super()._first_state())
        return [compiled.start(self._shared, block) for block in self._own]

    def precision(self) -> contextlib.AbstractContextManager[None]:
        return self.compiled.placement.context()

    def result(self, status: Status) -> Result:
        with self.precision():
            result = super().result(status)
        return self.compiled.placement.put_result(result)

    def __copy__(self) -> "DeviceSession":
        self._lent, twin = True, object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def restore(self, step: int, run_state: RunState) -> None:
        self._lent, self.position = True, (step, self.compiled.scatter(run_state))

    def run_state(self) -> RunState:
        self._lent = True
        return self.compiled.gather(self.position[1], self.inputs.runs or 1)

    def blocks(self) -> list[RunState]:
        self._lent = True
        return super().blocks() if self.compiled.shares_work else self.position[1]

    def watch(self) -> Any:
        return self.compiled.gather([c.watch for c in self.position[1]], self.inputs.runs or 1)

    def advance(self, stop: int) -> None:
        """Take the steps up to `stop`, which must not pass the end of the current stage."""
        if self.compiled.in_place and self._lent:
            self.position, self._lent = (self.step, jax.tree.map(jnp.copy, self.position[1])), False
        blocks = zip(self._own, self.position[1], strict=True)
        with self.precision():
            stretch = functools.partial(self.compiled.stretch, self._shared)
            calls = [stretch(*block, self.step, stop) for block in blocks]
        if len(calls) == 1 and not self.compiled.in_place:
            self.position = stop, [jax.block_until_ready(calls[0]())]
            return
        run = functools.partial(_call_on_thread, jax_setting("enable_x64"))

        def run_all() -> None:
            with ThreadPoolExecutor(len(calls)) as pool:
                others = pool.map(run, calls[1:])
                self.position = stop, [run(calls[0]), *others]

        if not self.compiled.in_place:
            run_all()
            return
        release_memory()
        # Ctrl-C reaches only this thread, so it cannot fall between the old state and the new.
        with ThreadPoolExecutor(1) as aside:
            aside.submit(run_all).result()
        release_memory()


def _with_x64(x64: bool, function: Callable[..., Any], *args: Any) -> Any:
    with jax.enable_x64(x64):
        return function(*args)


def _call_on_thread(x64: bool, stretch: Callable[[], RunState]) -> RunState:
    with jax.enable_x64(x64), jax.transfer_guard("allow"), jax.debug_nans(False):
        return jax.block_until_ready(stretch())
