"""Room for the objective's extras in a run's state, which holds NaN until they are measured.

The latest means are in the method's tally, since a chain lets nothing else out of a step.
"""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from rdsa_jax._core.method import method_state, with_method_state
from rdsa_jax._core.request import ExtraShapes
from rdsa_jax._door.extras import shapes_of

if TYPE_CHECKING:
    from rdsa_jax._run.program import RunState
    from rdsa_jax._run.session import Earlier


def extras_in(run: "RunState") -> ExtraShapes:
    """Those that the state of one run, or of many, has room for."""
    tally = method_state(run.state).tally
    return shapes_of(tally.last_extras or {}, leading_axes=tally.last_value.ndim)


def with_room_for(shapes: ExtraShapes, run: "RunState") -> "RunState":
    """The state with just these extras. It keeps the values of those that it already has."""
    tally = method_state(run.state).tally
    if not shapes and tally.last_extras is None and run.past_extras is None:
        return run
    latest = _fitted(shapes, tally.last_extras, like=tally.last_value)
    return run._replace(
        state=with_method_state(run.state, tally=tally._replace(last_extras=latest)),
        past_extras=_fitted(shapes, run.past_extras, like=run.past_values),
    )


def earlier_with_room_for(shapes: ExtraShapes, earlier: "Earlier | None") -> "Earlier | None":
    """The same for the history of earlier legs."""
    if earlier is None or earlier.history is None:
        return earlier
    history = earlier.history
    extras = _fitted(shapes, history.extras, like=history.fun)
    return earlier._replace(history=history._replace(extras=extras))


def _fitted(shapes: ExtraShapes, held: dict[str, Any] | None, like: Any) -> dict[str, Any] | None:
    """An array for each extra, with the dtype and the leading axes of the losses in `like`."""
    if like is None or not shapes:
        return None
    full: Any = np.full if isinstance(like, np.ndarray) else jnp.full
    fitted = {}
    for name, shape in shapes:
        array = (held or {}).get(name)
        if array is None or array.shape != like.shape + shape:
            array = full(like.shape + shape, np.nan, like.dtype)
        fitted[name] = array
    return fitted
