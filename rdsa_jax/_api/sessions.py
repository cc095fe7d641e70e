"""From the user's arguments to settings, and to the session that will run them.

Compiled programs are cached between calls. A program is looked up by its *static* parts, which are
compiled in, and by the shapes and dtypes of the `Values` that it is given.
"""

import dataclasses
import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rdsa_jax._adapters.chain import as_method
from rdsa_jax._api.gains import with_gains_as_values
from rdsa_jax._api.methods import auto
from rdsa_jax._api.search_checks import check_search
from rdsa_jax._core.checks import whole_number
from rdsa_jax._core.jax_settings import on_host
from rdsa_jax._core.jaxprs import fingerprint
from rdsa_jax._core.request import Evaluator, ExtraShapes
from rdsa_jax._door.host import Host
from rdsa_jax._door.inputs import Inputs, Values
from rdsa_jax._door.jax_objective import JaxObjective
from rdsa_jax._door.stop import without_clock
from rdsa_jax._evaluate.vectorized import Vectorized, count_outputs
from rdsa_jax._run.cache import STEPS, cached, weakly
from rdsa_jax._run.device_session import CompiledLoop, DeviceSession
from rdsa_jax._run.host_session import CompiledForHost, HostSession
from rdsa_jax._run.mesh_loop import MeshLoop
from rdsa_jax._run.placement import Placement, choose_placement
from rdsa_jax._run.plan import Settings, first_run
from rdsa_jax._run.program import Program
from rdsa_jax._run.tiles import Loop

# An objective or an argument of one of these types is taken to compute the same at every call.
_UNCHANGING = (type(None), bool, str, bytes, np.dtype, types.FunctionType, jax.stages.Wrapped)


class Hardware(NamedTuple):
    """Where a JAX objective is measured, and in what portions. None leaves a size to be chosen."""

    devices: tuple[Any, ...]
    chunk_size: int | None  # the most measurements of one run to evaluate at once
    run_chunk_size: int | None  # the most runs that one core or device holds at once
    placement: Placement | None = None  # on those devices, once that has been chosen


def read_settings(
    method: Any, budget: Any, history: Any, remeasure: Any, common: Any, stop: Any = None
) -> Settings:
    """Check these arguments of `minimize`. `common` is its `common_random_numbers`."""
    return Settings(
        method=as_method(auto() if method is None else method),
        history=_read_history(history),
        budget=whole_number("budget", budget, least=0),
        remeasure=whole_number("remeasure", remeasure, least=0),
        common_random_numbers=bool(common),
        stop=without_clock(stop),
    )


def _read_history(history: Any) -> int | None:
    if history is None:
        return None
    if history is True or history == 1:
        raise ValueError("history is a number of records: 0 for none, or at least 2.")
    return whole_number("history", history or 0, least=0)  # False stands for 0.


def host_session(inputs: Inputs, settings: Settings) -> HostSession:
    """A session for an objective outside JAX, which is no part of what is compiled."""
    check_search(inputs, settings)
    inputs, settings = with_gains_as_values(inputs, settings)

    def build() -> CompiledForHost:
        return CompiledForHost(Program.of(inputs, settings), inputs)

    static = (*settings, inputs.form, inputs.runs)
    with on_host():
        compiled = cached(build, static, (inputs.shared, inputs.own))
    return HostSession(compiled, inputs)


def device_session(
    fun: Any, inputs: Inputs, hardware: Hardware, settings: Settings
) -> DeviceSession:
    """A session for a JAX objective, which is compiled into the steps.

    The caller must keep `fun` alive for as long as it uses the session.
    """
    check_search(inputs, settings)
    inputs, settings = with_gains_as_values(inputs, settings)
    placement = choose_placement(
        trace=lambda inputs: _trace(fun, inputs).jaxpr,
        known_as=None if _is_changeable(fun, inputs) else (weakly(fun), settings.budget),
        inputs=inputs,
        devices=hardware.devices,
    )
    hardware = hardware._replace(devices=placement.sharing, placement=placement)
    inputs = placement.put_inputs(inputs)
    with placement.context():
        return DeviceSession(_compiled_loop(fun, inputs, hardware, settings), inputs)


def _is_changeable(fun: Any, inputs: Inputs) -> bool:
    """An object's attributes are compiled in and may have changed, which only a trace can show."""
    return not all(isinstance(part, _UNCHANGING) for part in (fun, *inputs.form.constants))


def _compiled_loop(
    fun: Any, inputs: Inputs, hardware: Hardware, settings: Settings
) -> CompiledLoop:
    contents = _trace(fun, inputs).contents() if _is_changeable(fun, inputs) else None

    def build() -> CompiledLoop:
        loop = _loop_of(weakly(fun), inputs, settings, hardware.chunk_size, hardware.devices)
        loop = _with_shared_steps(loop, fun, contents, inputs, hardware)
        assert hardware.placement is not None
        kind = MeshLoop if hardware.placement.spans_mesh else CompiledLoop
        return kind(loop, inputs, hardware.placement, hardware.run_chunk_size)

    static = (weakly(fun), contents, *settings, inputs.form, inputs.runs, *hardware)
    return cached(build, static, (inputs.shared, inputs.own))


def _with_shared_steps(
    loop: Loop, fun: Any, contents: Any, inputs: Inputs, hardware: Hardware
) -> Loop:
    """Let the loop use the compiled steps of other budgets, if its method's steps allow it.

    `contents` is the fingerprint of the objective's trace, or None if none has been taken yet.
    """
    general = loop.program.general
    if general is None:
        return loop
    # Each new budget reads the objective anew, and shares the steps if that is unchanged.
    contents = contents or _trace(fun, inputs).contents()
    static = (weakly(fun), contents, *general.settings, inputs.form, inputs.runs, *hardware)
    build = functools.partial(Loop, general, loop.evaluator_for)
    general_loop = cached(build, static, (inputs.shared, inputs.own), STEPS)
    return dataclasses.replace(loop, general=general_loop)


class _Trace(NamedTuple):
    """One measurement of a JAX objective."""

    jaxpr: Any
    extras: ExtraShapes

    def contents(self) -> tuple[str, ExtraShapes]:
        """Equal for objectives that compute the same."""
        return fingerprint(self.jaxpr), self.extras


def _trace(fun: Any, inputs: Inputs) -> _Trace:
    """Nothing is computed. Any functions in `per_step` are traced as part of the objective."""
    traces: list[_Trace] = []

    def outputs(shared: Values, own: Values, step: jax.Array) -> None:
        x0, _, args = inputs.form.assemble(shared, own)
        params = inputs.form.codec.decode(x0, shared.limits, x0)
        key = jax.random.wrap_key_data(shared.key_data, impl=inputs.form.key_impl)
        objective = JaxObjective(fun, args, step=step, keeps_extras=True)
        jaxpr = objective.trace(params, key)
        extras = objective.extra_shapes(params, key)
        traces.append(_Trace(jaxpr=jaxpr, extras=extras))

    jax.eval_shape(outputs, inputs.shared, first_run(inputs.own), np.int32(0))
    return traces[0]


def make_loop(
    fun: Any, inputs: Inputs, settings: Settings, chunk_size: int | None, devices: tuple[Any, ...]
) -> Loop:
    """A loop that measures `fun` within its steps. A host objective is reached by a callback."""
    check_search(inputs, settings)
    return _loop_of(lambda: fun, inputs, settings, chunk_size, devices)


def _loop_of(
    objective: Callable[[], Any],
    inputs: Inputs,
    settings: Settings,
    chunk_size: int | None,
    devices: tuple[Any, ...],
) -> Loop:
    """The loop calls `objective` to get the function, so that a cached one need not hold it."""
    # Many runs divide the devices among themselves, so only a single one shares out its steps.
    sharing = devices if (inputs.runs or 1) == 1 else ()
    platform = devices[0].platform if devices else None
    if not isinstance(objective(), Host):
        jaxpr, extras = _trace(objective(), inputs)
        constraints, residuals = count_outputs(jaxpr, extras)
        settings = settings._replace(
            noisy_constraints=constraints, residuals=residuals, extras=extras
        )

    def evaluator_for(args: tuple[Any, ...]) -> Evaluator:
        fun = objective()
        if isinstance(fun, Host):
            return functools.partial(fun.measure, args)
        return Vectorized(
            objective=JaxObjective(fun, args, keeps_extras=True),
            chunk_size=chunk_size,
            devices=sharing,
            platform=platform,
            extras=settings.extras,
        )

    return Loop(Program.of(inputs, settings), evaluator_for)
