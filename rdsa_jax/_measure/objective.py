"""From the keywords of `update` to an `Objective`."""

import functools
from typing import Any

from jax import Array

from rdsa_jax._checks import as_flag, as_key, whole_number
from rdsa_jax._measure.bounds import as_box
from rdsa_jax._measure.calling import named_keywords, random_argument
from rdsa_jax._measure.host import Host
from rdsa_jax._measure.seam import Objective
from rdsa_jax._measure.traced import TracedMeasure
from rdsa_jax._measure.trees import PyTree

_USAGE = "Call tx.update(None, state, params, value_fn=loss, key=key)."


def read_keywords(
    params: PyTree,
    random_method: bool,
    free: PyTree = None,
    /,
    *,
    value_fn: Any = None,
    key: Any = None,
    **keywords: Any,
) -> tuple[Objective, Array]:
    """In a chain every member gets every keyword, so those that nothing here names are ignored."""
    if params is None:
        raise ValueError(f"params is missing: the objective is measured around it. {_USAGE}")
    if value_fn is None:
        raise ValueError(f"value_fn, the objective to measure, is missing. {_USAGE}")
    if isinstance(value_fn, Objective):
        return value_fn, key
    on_host = isinstance(value_fn, Host)
    fun = value_fn.fun if on_host else value_fn
    named = named_keywords(fun, keywords)
    fun = functools.partial(fun, **named) if named else fun
    random_objective = random_argument(fun, 0) is not None
    if key is None and (random_method or random_objective):
        raise ValueError(
            f"key is missing, and the {'objective' if random_objective else 'method'} is random. "
            "Pass key=, an integer or a JAX key. The same key at every step is correct."
        )
    budget = keywords.get("budget")
    objective = Objective(
        functools.partial(value_fn.measure, (), keywords=named) if on_host else TracedMeasure(fun),
        box=as_box(keywords.get("bounds"), params, params if free is None else free),
        budget=None if budget is None else whole_number("budget", budget),
        common_random_numbers=bool(keywords.get("common_random_numbers")),
        maximize=as_flag("maximize", keywords.get("maximize", False)),
    )
    return objective, as_key(0 if key is None else key)
