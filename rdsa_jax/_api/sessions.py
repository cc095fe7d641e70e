"""From the user's arguments to settings, and to the session that will run them."""

import dataclasses
import functools
import types
from typing import Any, NamedTuple

import jax
import numpy as np

from rdsa_jax._adapters.chain import as_method
from rdsa_jax._api.methods import auto
from rdsa_jax._core.checks import whole_number
from rdsa_jax._core.jax_settings import on_host
from rdsa_jax._core.jaxprs import fingerprint
from rdsa_jax._door.host import Host
from rdsa_jax._door.inputs import Inputs, Values
from rdsa_jax._door.jax_objective import JaxObjective
from rdsa_jax._door.stop import without_clock
from rdsa_jax._evaluate.vectorized import Vectorized, count_outputs
from rdsa_jax._run.cache import STEPS, cached
from rdsa_jax._run.device_session import CompiledLoop, DeviceSession
from rdsa_jax._run.host_session import CompiledForHost, HostSession
from rdsa_jax._run.plan import Settings, first_run
from rdsa_jax._run.program import Program
from rdsa_jax._run.tiles import Loop

_UNCHANGING = (type(None), bool, str, bytes, np.dtype, types.FunctionType, jax.stages.Wrapped)


class Hardware(NamedTuple):
    devices: tuple[Any, ...]
    chunk_size: int | None
    run_chunk_size: int | None


def read_settings(
    method: Any, budget: Any, history: Any, remeasure: Any, common: Any, stop: Any = None
) -> Settings:
    method = as_method(auto() if method is None else method)
    if history is not None:
        if history is True or history == 1:
            raise ValueError("history is a number of records: 0 for none, or at least 2.")
        history = whole_number("history", history or 0, least=0)
    budget = whole_number("budget", budget, least=0)
    return Settings(
        method,
        budget,
        history,
        whole_number("remeasure", remeasure, least=0),
        bool(common),
        without_clock(stop),
    )


def host_session(inputs: Inputs, settings: Settings) -> HostSession:
    with on_host():
        compiled = cached(
            lambda: CompiledForHost(Program.of(inputs, settings), inputs),
            (*settings, inputs.form, inputs.runs),
            (inputs.shared, inputs.own),
        )
    return HostSession(compiled, inputs)


def device_session(
    fun: Any, inputs: Inputs, hardware: Hardware, settings: Settings
) -> DeviceSession:
    (devices, chunk_size, run_chunk_size), values = hardware, (inputs.shared, inputs.own)

    def build() -> CompiledLoop:
        loop = make_loop(fun, inputs, settings, chunk_size, devices)
        if (general := loop.program.general) is not None:
            # Each new budget reads the objective anew, and shares the steps if that is unchanged.
            now = contents or fingerprint(_trace(fun, inputs))
            static = (fun, now, *general.settings, inputs.form, inputs.runs, *hardware)
            fresh = functools.partial(Loop, general, loop.evaluator_for)
            loop = dataclasses.replace(loop, general=cached(fresh, static, values, STEPS))
        return CompiledLoop(loop, inputs, devices, run_chunk_size)

    # An object's attributes are compiled in and may have changed, which only a trace can show.
    changeable = not all(isinstance(part, _UNCHANGING) for part in (fun, *inputs.form.constants))
    contents = fingerprint(_trace(fun, inputs)) if changeable else None
    static = (fun, contents, *settings, inputs.form, inputs.runs, *hardware)
    return DeviceSession(cached(build, static, values), inputs)


def _trace(fun: Any, inputs: Inputs) -> Any:
    def outputs(shared: Values, own: Values) -> Any:
        x0, _, args = inputs.form.assemble(shared, own)
        params = inputs.form.codec.decode(x0, shared.limits, x0)
        key = jax.random.wrap_key_data(shared.key_data, impl=inputs.form.key_impl)
        traces.append(JaxObjective(fun, args).trace(params, key))

    traces: list[Any] = []
    jax.eval_shape(outputs, inputs.shared, first_run(inputs.own))
    return traces[0]


def make_loop(
    fun: Any, inputs: Inputs, settings: Settings, chunk_size: int | None, devices: tuple[Any, ...]
) -> Loop:
    # Many runs divide the devices among themselves, so only a single one shares out its steps.
    sharing = devices if (inputs.runs or 1) == 1 else ()
    platform = devices[0].platform if devices else None

    def evaluator_for(args: tuple[Any, ...]) -> Any:
        if isinstance(fun, Host):
            return functools.partial(fun.measure, args)
        return Vectorized(JaxObjective(fun, args), chunk_size, sharing, platform)

    if not isinstance(fun, Host):
        constraints, residuals = count_outputs(_trace(fun, inputs))
        settings = settings._replace(noisy_constraints=constraints, residuals=residuals)
    return Loop(Program.of(inputs, settings), evaluator_for)
