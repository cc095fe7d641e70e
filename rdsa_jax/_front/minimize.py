"""The one call that most users need."""

import functools
import os
from collections.abc import Sequence
from typing import Any

import jax
import optax
from jax.extend.core import get_opaque_trace_state

from rdsa_jax._auto.factory import auto
from rdsa_jax._checks import whole_number
from rdsa_jax._execution.cache import cached
from rdsa_jax._execution.devices import CompiledLoop, DeviceSession, as_devices, spans_processes
from rdsa_jax._execution.inline import run_inline
from rdsa_jax._execution.replay import CompiledReplay, ReplaySession
from rdsa_jax._execution.session import Session
from rdsa_jax._front.driver import Callback, drive
from rdsa_jax._loop.plan import Settings
from rdsa_jax._loop.program import Program
from rdsa_jax._loop.result import Result
from rdsa_jax._loop.tiles import Loop
from rdsa_jax._measure.calling import random_argument
from rdsa_jax._measure.host import Host
from rdsa_jax._measure.traced import TracedMeasure
from rdsa_jax._measure.trees import PyTree
from rdsa_jax._methods.transformation import is_bare_estimate
from rdsa_jax._problem.inputs import Inputs, args_by_run, as_args, count_runs, read_inputs
from rdsa_jax._storage.checkpoint import Checkpoint
from rdsa_jax._storage.identity import identify


def minimize(
    fun: Any,
    x0: PyTree,
    budget: int,
    *,
    method: optax.GradientTransformation | None = None,
    runs: int | None = None,
    key: Any = 0,
    bounds: tuple[Any, Any] | None = None,
    args: Any = (),
    scale: PyTree = None,
    mask: Any = None,
    common_random_numbers: bool = False,
    remeasure: int = 0,
    history: int | None = None,
    callback: Callback | None = None,
    callback_every: int = 1,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Sequence[Any] | None = None,
    chunk_size: int | None = None,
    run_chunk_size: int | None = None,
) -> Result:
    """Minimize the mean of a noisy function within a budget of measurements.

    It also works under `jit` and `vmap`. As with `jit`, values that `fun` reads from outside are
    fixed at the first call, so pass whatever changes through `args`. Ctrl-C returns the result so
    far. An exception carries that result in its `partial_result` attribute.

    Args:
        fun: A JAX function `fun(params, key, *args)`, or `fun(params, *args)` if it draws no
            random numbers, that returns a scalar. Wrap any other function in `rdsa.host`.
        x0: The start: an array, a list of numbers or a pytree. It is moved inside `bounds`.
        budget: The most measurements that one run may take, everything included.
        method: `rdsa.auto()` by default. Any rdsa method, or an Optax chain that starts with one.
        runs: The number of independent runs. It adds a leading axis to the result's arrays.
        key: An integer or JAX key. A run depends only on this and on its own index.
        bounds: `(lower, upper)`. Each side is None, a number, or values for each parameter. No
            measurement falls outside them, and equal bounds fix a parameter.
        args: Further arguments for `fun`. Wrap one, or `x0`, in `rdsa.per_run` to vary it by run.
        scale: Each parameter's usual size. The method works on `params / scale`.
        mask: Which leaves to optimize, as booleans in a prefix of the parameters' tree.
        common_random_numbers: Give all measurements of a step the same key or seed.
        remeasure: Measurements kept back to evaluate the answer, for `fun` and `fun_stderr`.
        history: The most records to keep, or 0. The default is 51, or fewer if memory is at stake.
        callback: Called with the `Result` so far. Return True, or raise StopIteration, to stop.
        callback_every: Steps between two calls of `callback`.
        progress: Show a tqdm bar. By default, long runs do on a terminal or in a notebook.
        checkpoint: A directory to save to. The same call resumes from it.
        devices: Where to run. The default is all local devices; `jax.devices()` spans a cluster.
        chunk_size: The most measurements of one run to evaluate at once. Automatic by default.
        run_chunk_size: The most runs that one core or device holds at once. Automatic by default.

    >>> def loss(x, key):
    ...     return jnp.sum((x - 1.5) ** 2) + 0.1 * jax.random.normal(key)
    >>> rdsa.minimize(loss, [0.0, 0.0], budget=2000).x.round(1).tolist()
    [1.5, 1.5]
    """
    settings = read_settings(method, budget, history, remeasure, common_random_numbers)
    callback_every = whole_number("callback_every", callback_every)
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size)
    if run_chunk_size is not None:
        run_chunk_size = whole_number("run_chunk_size", run_chunk_size)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, not {callback!r}.")
    args, on_host = as_args(args), isinstance(fun, Host)
    random_argument(fun.fun if on_host else fun, len(args))
    attended = callback is not None or checkpoint is not None

    if _is_tracing():
        if attended or progress or devices is not None or (on_host and args):
            raise ValueError(
                "Under jit or vmap, minimize cannot take callback, checkpoint, progress, devices, "
                "or args for a host objective. Leave them out, or call minimize directly."
            )
        inputs = read_inputs(x0, args, runs, key, bounds, scale, mask, None)
        loop = _loop(fun, inputs, settings, chunk_size, ())
        return run_inline(loop, inputs, run_chunk_size)

    session: Session
    if on_host:
        runs = count_runs(runs, x0, args)
        session = replay_session(settings, x0, runs, key, bounds, scale, mask)
        session.evaluate = fun.evaluator(args_by_run(args, runs))
    else:
        devices = as_devices(devices)
        if attended and spans_processes(devices):
            raise ValueError(
                "callback and checkpoint need all runs in one process. Leave out devices=, and "
                "give each process its own key and checkpoint directory."
            )
        inputs = read_inputs(x0, args, runs, key, bounds, scale, mask, None)
        session = _device_session(fun, inputs, settings, devices, chunk_size, run_chunk_size)
    store = None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, identify(session, fun, args))
        if not store.resume(session):
            store.check_writable()
    return drive(session, callback, callback_every, store, progress)


def read_settings(method: Any, budget: Any, history: Any, remeasure: Any, common: Any) -> Settings:
    if method is None:
        method = auto()
    if not isinstance(method, optax.GradientTransformation):
        raise TypeError(
            f"method must be an Optax transformation, not {method!r:.80}. Use rdsa.auto(), "
            "rdsa.first_order(scheme), rdsa.second_order(scheme) or rdsa.paper.method(name)."
        )
    if is_bare_estimate(method):
        raise ValueError(
            "An estimate on its own points uphill. Chain it with an optimizer, as in "
            "optax.chain(estimate, optax.sgd(0.1)), or use rdsa.first_order or rdsa.second_order."
        )
    if history is not None:
        if history is True or history == 1:
            raise ValueError("history is a number of records: 0 for none, or at least 2.")
        history = whole_number("history", history or 0, least=0)
    budget = whole_number("budget", budget, least=0)
    return Settings(
        method, budget, history, whole_number("remeasure", remeasure, least=0), bool(common)
    )


def replay_session(
    settings: Settings, x0: PyTree, runs: Any, key: Any, bounds: Any, scale: Any, mask: Any
) -> ReplaySession:
    with jax.enable_x64(True):
        inputs = read_inputs(x0, (), runs, key, bounds, scale, mask, float)
        compiled = cached(
            lambda: CompiledReplay(Program.of(inputs, settings)),
            (*settings, inputs.form, inputs.runs),
            (inputs.shared, inputs.own),
        )
    return ReplaySession(compiled, inputs)


def _device_session(
    fun: Any,
    inputs: Inputs,
    settings: Settings,
    devices: tuple[Any, ...],
    chunk_size: int | None,
    run_chunk_size: int | None,
) -> DeviceSession:
    def build() -> CompiledLoop:
        loop = _loop(fun, inputs, settings, chunk_size, devices if (inputs.runs or 1) == 1 else ())
        return CompiledLoop(loop, inputs, devices, run_chunk_size)

    static = (fun, *settings, inputs.form, inputs.runs, devices, chunk_size, run_chunk_size)
    return DeviceSession(cached(build, static, (inputs.shared, inputs.own)), inputs)


def _loop(
    fun: Any, inputs: Inputs, settings: Settings, chunk_size: int | None, devices: tuple[Any, ...]
) -> Loop:
    def measure_with(args: tuple[Any, ...]) -> Any:
        if isinstance(fun, Host):
            return functools.partial(fun.measure, args)
        return TracedMeasure(fun, args, chunk_size, devices)

    return Loop(Program.of(inputs, settings), measure_with)


def _is_tracing() -> bool:
    """Looking for tracers among the arguments would miss those that a method closes over."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()
