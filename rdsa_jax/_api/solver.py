"""Ask and tell as pure functions of a state, for the user's own `jit`, `scan` and `vmap`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from rdsa_jax._adapters.refusals import SEARCH_NEEDS_A_RUN
from rdsa_jax._api.search_checks import is_search
from rdsa_jax._api.sessions import read_settings
from rdsa_jax._core.checks import as_key, is_key, is_traced
from rdsa_jax._core.jax_settings import is_tracing, on_one_device, without_mesh
from rdsa_jax._core.leaves import unsharded
from rdsa_jax._core.trees import PyTree, unplaced
from rdsa_jax._door.inputs import Inputs, ProblemArguments, read_another_start, read_inputs
from rdsa_jax._door.labels import dress, needs_host
from rdsa_jax._door.measured import has_measured
from rdsa_jax._door.result import Result
from rdsa_jax._run.cache import STEPS, cached
from rdsa_jax._run.plan import AMPLE_BUDGET, Settings, describe
from rdsa_jax._run.program import Program
from rdsa_jax._run.user_loop import SolverState, UserLoop


class Solver:
    """Ask and tell inside your own `jit`, `scan` and `vmap`.

    You measure the points, so your loop can keep a vectorized environment, running statistics or
    a data loader between steps. The solver holds only the problem, and all that changes is in a
    state, which is a pytree of arrays. With the same key, the steps are those of `minimize`.

    The arguments are those of `minimize`. There is no budget, so `method` must measure as many
    points in every step: give `first_order` and `second_order` both their gains.

    Attributes:
        width: The number of points in a step.

    >>> def loss(x, key):
    ...     return jnp.sum((x - 1) ** 2) + 0.1 * jax.random.normal(key)
    >>> solver = rdsa.Solver(jnp.zeros(2))
    >>> def step(state, _):
    ...     points, keys = solver.ask(state)
    ...     return solver.tell(state, jax.vmap(loss)(points, keys)), None
    >>> state, _ = jax.lax.scan(step, solver.init(jax.random.key(0)), length=300)
    >>> solver.result(state).x.round(1).tolist()
    [1.0, 1.0]
    """

    @without_mesh
    def __init__(
        self,
        x0: PyTree,
        *,
        method: optax.GradientTransformation | None = None,
        bounds: tuple[Any, Any] | None = None,
        scale: PyTree = None,
        mask: Any = None,
        constraints: Any = None,
        common_random_numbers: bool = False,
        maximize: bool = False,
    ) -> None:
        settings = read_settings(
            method, AMPLE_BUDGET, history=0, remeasure=0, common=common_random_numbers
        )
        if is_search(settings.method):
            raise ValueError(SEARCH_NEEDS_A_RUN)
        problem = ProblemArguments(
            x0, bounds=bounds, scale=scale, mask=mask, constraints=constraints, maximize=maximize
        )
        inputs = read_inputs(problem)
        if not is_tracing():  # The start must be free to follow the state to any device.
            inputs = inputs._replace(shared=jax.tree.map(unplaced, inputs.shared))
        _check_start(inputs)
        build = functools.partial(_user_loop, inputs, settings)
        if is_tracing():  # The method may hold traced gains, which must not outlive their trace.
            self._loop = build()
        else:
            self._loop = cached(build, (UserLoop, *settings, inputs.form), inputs.shared, STEPS)
        self._inputs = inputs
        self._device = _device_of(x0)
        self.width: int = self._loop.width

    @without_mesh
    def init(self, key: Any, start: PyTree = None) -> SolverState:
        """Return the state before the first step.

        Args:
            key: An integer or JAX key, from which the whole run's randomness comes.
            start: Values in the structure of `x0`, to start from instead. They take its dtypes
                and kinds, and are moved inside the bounds.
        """
        if start is None:
            x0, device = self._inputs.first_start(), self._device
        else:
            x0, device = read_another_start(self._inputs, start), _device_of(start) or self._device
        state = self._loop.init(self._inputs.shared, as_key(key), x0)
        if device is None:
            return state
        # Unlike `device_put`, this also holds under `jit`.
        return jax.lax.with_sharding_constraint(state, on_one_device(device))

    @without_mesh
    def ask(self, state: SolverState) -> tuple[PyTree, Array]:
        """Return the step's points, and a key for each. Both have a leading axis of `width`.

        The state does not change, so asking again gives the same points.
        """
        _check_state("ask", state)
        points, keys = self._loop.ask(self._inputs.shared, state)
        return dress(points), keys

    @without_mesh
    def tell(self, state: SolverState, values: Any) -> SolverState:
        """Return the next state, given a value for each point of `ask`. NaN marks a failure."""
        _check_state("tell", state)
        return self._loop.tell(self._inputs.shared, state, self._checked(values))

    @without_mesh
    def result(self, state: SolverState) -> Result:
        """Return the result of a run that ended here. It has no history, as your loop can keep one.

        The error bars and the Hessian are worked out here, and not in `tell`.
        """
        _check_state("result", state)
        return self._loop.result(self._inputs.shared, state)._for_user()

    def _checked(self, values: Any) -> Any:
        if has_measured(values):
            raise TypeError(
                "Solver.tell takes one number for each point, not an rdsa.Measured. For noisy "
                "constraints or residuals use rdsa.AskTell or rdsa.minimize, or tell a penalized "
                "loss or a sum of squares."
            )
        wanted = f"one real value for each of the {self.width} points of ask (solver.width)"
        try:
            array = jnp.asarray(values) if is_traced(values) else _as_array(values)
        except (TypeError, ValueError) as error:
            raise ValueError(f"tell needs {wanted}, but got {values!r:.200}.") from error
        if array.shape != (self.width,):
            raise ValueError(
                f"tell needs {wanted}, in an array of shape ({self.width},), but got shape "
                f"{array.shape}. Reduce each point's values to one, and use NaN for a failure."
            )
        if is_key(array) or array.dtype.kind in "OSUc":
            raise TypeError(f"tell needs {wanted}, but got the dtype {array.dtype}.")
        return unsharded(array) if isinstance(array, jax.Array) else array


def _as_array(values: Any) -> Any:
    """A device array stays where it is. What NumPy has masked counts as a failure."""
    if isinstance(values, jax.Array):
        return values
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values)


def _user_loop(inputs: Inputs, settings: Settings) -> UserLoop:
    program = Program.of(inputs, settings)
    _check_equal_steps(program, inputs)
    return UserLoop(program, inputs)


def _check_equal_steps(program: Program, inputs: Inputs) -> None:
    """A compiled loop needs one shape for all steps, and has no budget to share among stages."""
    # Damping is calibrated only along with the learning rate.
    if gains := [f"{gain}=" for gain in program.offers.calibrates if gain != "damping"]:
        raise ValueError(
            "Solver needs steps of one size, but this method first calibrates its gains, in steps "
            f"of their own. Give it {' and '.join(gains)}, or use rdsa.auto(). To find good gains, "
            "run rdsa.minimize once and read result.gains."
        )
    stages = program.description.stages
    costs = list(dict.fromkeys(stage.cost for stage in stages))
    if len(costs) > 1:
        raise ValueError(
            f"Solver needs steps of one size, but this method's warm start measures {costs[0]} "
            f"points and its later steps {costs[-1]}. Use rdsa.second_order with learning_rate= "
            "and delta= and no warm_start. To warm up, run one Solver and start another from "
            "its answer."
        )
    if len(stages) > 1:
        under_less = describe(inputs, program.settings, AMPLE_BUDGET // 2).stages
        if under_less[0].steps != stages[0].steps:
            raise ValueError(
                "This method's warm start takes a share of the budget, and Solver has none. Give "
                "rdsa.second_order warm_steps= instead."
            )


def _check_start(inputs: Inputs) -> None:
    if inputs.runs is not None:
        raise ValueError(
            "Solver takes one start, not rdsa.per_run. For many, use "
            "jax.vmap(solver.init)(keys, starts)."
        )
    if needs_host(inputs.first_start()):
        raise TypeError(
            "Solver hands its points to JAX, which cannot hold a pandas Series or an unregistered "
            "dataclass. Use a dict, jax.tree_util.register_dataclass, or rdsa.AskTell."
        )


def _check_state(name: str, state: Any) -> None:
    if not isinstance(state, SolverState):
        raise TypeError(
            f"{name} takes the state first, as init or tell returned it, but got {state!r:.80}. "
            "The key is given once, to init."
        )
    if np.ndim(state.step):
        raise ValueError(
            f"This state holds runs of shape {np.shape(state.step)}. Map over them, as in "
            f"jax.vmap(solver.{name})."
        )


def _device_of(start: PyTree) -> Any:
    """The one device that the user has put the start on, if there is one."""
    arrays = (leaf for leaf in jax.tree.leaves(start) if isinstance(leaf, jax.Array))
    placed = [leaf for leaf in arrays if not is_traced(leaf) and leaf.committed]
    devices = {device for leaf in placed for device in leaf.devices()}
    return devices.pop() if len(devices) == 1 else None
