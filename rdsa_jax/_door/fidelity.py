"""The user's fidelity of two quantum states, as an evaluator for `natural_gradient`."""

import dataclasses
import functools
from typing import Any

from jax import Array

from rdsa_jax._core.request import Batch, Observed
from rdsa_jax._door.calling import call, call_on_host, random_argument, wants_generator
from rdsa_jax._door.host import Host
from rdsa_jax._door.jax_objective import JaxObjective
from rdsa_jax._evaluate.vectorized import Vectorized


def fidelity_key(fidelity: Any) -> int | str | None:
    """Where the key goes once the first point is bound."""
    fun = fidelity.fun if isinstance(fidelity, Host) else fidelity
    if not callable(fun):
        raise TypeError(f"fidelity must be a function of two points, not {fun!r}.")
    return random_argument(functools.partial(fun, None), 0)


def half_infidelity(fidelity: Any, batch: Batch) -> Observed:
    """(1 − F)/2 between the centre and each point, whose Hessian is the metric."""
    pairs = _paired_with_centre(batch)
    if not isinstance(fidelity, Host):
        return Observed((1 - Vectorized(_of_a_pair(fidelity))(pairs).values) / 2)
    where = fidelity_key(fidelity)
    generator = wants_generator(functools.partial(fidelity.fun, None), where)
    of_a_pair = functools.partial(_call_on_host, fidelity.fun, where, generator)
    found = dataclasses.replace(fidelity, fun=of_a_pair).measure((), pairs)
    return Observed(-found.values / 2, offset=(1 - found.offset) / 2)


def is_paid_for(fidelity: Any, batch: Batch) -> bool:
    """Whether the user would notice a call: it runs on the host, or calls back to it."""
    if isinstance(fidelity, Host):
        return True
    return _of_a_pair(fidelity).inspect(*_paired_with_centre(batch).example()).observable


def _paired_with_centre(batch: Batch) -> Batch:
    def to_pair(point: Array) -> tuple[Any, Any]:
        return batch.to_params(batch.request.centre), batch.to_params(point)

    return dataclasses.replace(batch, to_params=to_pair)


def _of_a_pair(fidelity: Any) -> JaxObjective:
    where = fidelity_key(fidelity)

    def between(pair: Any, key: Array) -> Any:
        return call(functools.partial(fidelity, pair[0]), where, pair[1], key, ())

    return JaxObjective(between)


def _call_on_host(fun: Any, where: int | str | None, generator: bool, pair: Any, seed: Any) -> Any:
    return call_on_host(functools.partial(fun, pair[0]), where, generator, pair[1], seed, ())
