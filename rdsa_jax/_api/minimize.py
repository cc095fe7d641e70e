"""The one call that most users need.

It checks its arguments, and then runs in one of three ways:

    under `jit` or `vmap`    as part of the caller's trace, by `run_inline`
    with a host objective    in a `HostSession`, whose points are measured in Python
    with a JAX objective     in a `DeviceSession`, whose compiled loop measures them too
"""

import functools
import math
import os
import time
from collections.abc import Sequence
from typing import Any

import optax

from rdsa_jax._api.driver import Attention, Callback, drive
from rdsa_jax._api.hosting import Hosting
from rdsa_jax._api.run import Run
from rdsa_jax._api.sessions import (
    Hardware,
    device_session,
    host_session,
    make_loop,
    read_settings,
)
from rdsa_jax._core.checks import whole_number
from rdsa_jax._core.jax_settings import is_tracing, on_host, without_mesh
from rdsa_jax._core.trees import PyTree
from rdsa_jax._door.calling import random_argument
from rdsa_jax._door.host import Host
from rdsa_jax._door.inputs import ProblemArguments, as_args, match_stop, read_inputs
from rdsa_jax._door.result import Result
from rdsa_jax._door.runs import args_by_run
from rdsa_jax._door.stop import Stop
from rdsa_jax._run.device_session import as_devices, spans_processes
from rdsa_jax._run.inline import run_inline
from rdsa_jax._run.legs import Build

_NOT_UNDER_A_TRACE = (
    "Under jit or vmap, minimize cannot take callback, checkpoint, progress, devices, "
    "resume, Stop(seconds=), or args for a host objective. Leave them out, or call "
    "minimize directly."
)


@without_mesh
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
    constraints: Any = None,
    stop: Stop | None = None,
    resume: Result | None = None,
    maximize: bool = False,
) -> Result:
    """Minimize the mean of a noisy function within a budget of measurements.

    It also works under `jit` and `vmap`. As with `jit`, values that `fun` reads from outside are
    fixed at the first call, so pass whatever changes through `args`. Ctrl-C returns the result so
    far. An exception carries that result in its `partial_result` attribute.

    Args:
        fun: A JAX function `fun(params, key, *args)`, or `fun(params, *args)` if it draws no
            random numbers, that returns a scalar or an `rdsa.Measured`. Wrap any other function in
            `rdsa.host`.
        x0: The start: an array, a list of numbers, a pytree, a dataclass, a pandas Series, or an
            Equinox or Flax NNX model. `rdsa.real` and `rdsa.integer` may stand in it. It is moved
            inside `bounds`.
        budget: The most measurements that one run may take, everything included.
        method: `rdsa.auto()` by default. Any rdsa method, or an Optax chain that starts with one.
        runs: The number of independent runs. It adds a leading axis to the result's arrays.
        key: An integer or JAX key. A run depends only on this and on its own index.
        bounds: `(lower, upper)`. Each side is None, a number, or values for each parameter. No
            free parameter is measured outside them, and equal bounds fix a parameter.
        args: Further arguments for `fun`. Wrap one, or `x0`, in `rdsa.per_run` to vary it by run.
            Wrap one in `rdsa.per_step` to vary it by step.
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
        constraints: SciPy's `LinearConstraint` or `NonlinearConstraint`, one or a list.
        stop: An `rdsa.Stop`, to end by time, by precision or at a target.
        resume: The result of the same call, to go on from. `budget` counts what it has spent.
        maximize: Seek the largest mean, as of a reward. Everything you read keeps your sign.

    >>> def loss(x, key):
    ...     return jnp.sum((x - 1) ** 2) + 0.1 * jax.random.normal(key)
    >>> rdsa.minimize(loss, [0.0, 0.0], budget=2000).x.round(1).tolist()
    [1.0, 1.0]
    """
    began = time.monotonic()
    settings = read_settings(method, budget, history, remeasure, common_random_numbers, stop)
    settings = settings._replace(stop=match_stop(settings.stop, x0))
    callback_every = whole_number("callback_every", callback_every)
    chunk_size = _whole_number_or_none("chunk_size", chunk_size)
    run_chunk_size = _whole_number_or_none("run_chunk_size", run_chunk_size)
    _check_callback(callback)
    args = as_args(args)
    is_hosted = isinstance(fun, Host)
    if is_hosted:  # This checks its signature. Tracing checks any other objective's.
        random_argument(fun.fun, len(args))
    problem = ProblemArguments(
        x0=x0,
        args=args,
        runs=runs,
        key=key,
        bounds=bounds,
        scale=scale,
        mask=mask,
        constraints=constraints,
        maximize=maximize,
    )
    seconds = None if stop is None else stop.seconds
    # Each of these needs Python between the steps, with all runs at hand.
    is_attended = any(option is not None for option in (callback, checkpoint, resume, seconds))

    if is_tracing():
        if is_attended or progress or devices is not None or (is_hosted and args):
            raise ValueError(_NOT_UNDER_A_TRACE)
        inputs = read_inputs(problem)
        loop = make_loop(fun, inputs, settings, chunk_size, devices=())
        return run_inline(loop, inputs, run_chunk_size)

    build: Build
    if is_hosted:
        with on_host():
            inputs = read_inputs(problem, on_host=True)
        build = functools.partial(host_session, inputs)
    else:
        hardware = _read_hardware(devices, chunk_size, run_chunk_size, is_attended)
        inputs = read_inputs(problem)
        build = functools.partial(device_session, fun, inputs, hardware)

    run = Run(build=build, settings=settings, fun=fun, args=args)
    with run.opened(checkpoint, resume) as store:
        hosting = Hosting(run, fun, args_by_run(args, inputs.runs), store) if is_hosted else None
        attention = Attention(
            callback=callback,
            callback_every=callback_every,
            progress=progress,
            deadline=began + (seconds or math.inf),
        )
        return drive(run, hosting, store, attention)


def _whole_number_or_none(name: str, value: Any) -> int | None:
    return None if value is None else whole_number(name, value)


def _check_callback(callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, not {callback!r}.")


def _read_hardware(
    devices: Any, chunk_size: int | None, run_chunk_size: int | None, is_attended: bool
) -> Hardware:
    devices = as_devices(devices)
    if is_attended and spans_processes(devices):
        raise ValueError(
            "callback and checkpoint need all runs in one process, as do resume and "
            "Stop(seconds=). Leave out devices=, and give each process its own key and "
            "checkpoint directory."
        )
    return Hardware(devices=devices, chunk_size=chunk_size, run_chunk_size=run_chunk_size)
