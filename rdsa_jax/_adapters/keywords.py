"""The keywords of `update`: the objective, its data, and what describes the problem."""

import dataclasses
import difflib
import functools
import inspect
import warnings
from typing import Any, NamedTuple

from jax import Array

from rdsa_jax._core.checks import as_flag, as_key, whole_number
from rdsa_jax._core.method import MethodState, StepContext
from rdsa_jax._core.request import Evaluator
from rdsa_jax._core.trees import PyTree
from rdsa_jax._domain.domain import TreeDomain
from rdsa_jax._door.bounds import as_box
from rdsa_jax._door.calling import _RANDOM_NAMES, named_keywords, random_argument
from rdsa_jax._door.fidelity import half_infidelity
from rdsa_jax._door.host import Host
from rdsa_jax._door.jax_objective import JaxObjective
from rdsa_jax._door.mask import refuse_functions
from rdsa_jax._evaluate.vectorized import Vectorized

_USAGE = "Call tx.update(None, state, params, value_fn=loss, key=key)."
# What `update` reads itself, and what chains pass for Optax's own members.
_NOT_DATA = ("bounds", "budget", "maximize", "common_random_numbers", "value", "grad", "grad_fn")
_OURS = ("value_fn", "key", "bounds", "budget", "maximize", "common_random_numbers")
_CLOSE = 0.75  # difflib's ratio for a likely slip: "bound", "maximise" and "minimize" reach it
_DATA_NAMES = ("batch", "minibatch", "data", "inputs", "targets", "labels")
_Parameter = inspect.Parameter


class MissingObjectiveError(ValueError):
    """`update` got no `value_fn`."""


def _parameters(fun: Any) -> list[_Parameter]:
    try:
        return list(inspect.signature(fun).parameters.values())
    except (TypeError, ValueError):
        return []


def _refuse_missing(parameters: list[_Parameter], keywords: dict[str, Any]) -> None:
    """A second parameter may be the key under any name, unless something shows it to be data."""
    names = [p.name for p in parameters]
    unused = [name for name in keywords if name not in (*names, *_NOT_DATA)]
    for index, p in enumerate(parameters[1:], 1):
        variadic = p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        if variadic or p.default is not p.empty or p.name in (*keywords, *_RANDOM_NAMES):
            continue
        similar = difflib.get_close_matches(p.name, unused, 1, _CLOSE)
        may_be_key = index == 1 and p.kind != p.KEYWORD_ONLY and p.name not in _DATA_NAMES
        if may_be_key and not similar and set(names[1:]).isdisjoint(_RANDOM_NAMES):
            continue
        given = f" It got {similar[0]}=." if similar else ""
        raise TypeError(
            f"The objective takes {p.name}, but got no {p.name}=.{given} Pass it to update, or "
            "bind it with functools.partial. If it is the random key, name it key."
        )


def _warn_of_slips(ignored: list[str]) -> None:
    """It is no error, because another link of a chain may take the keyword."""
    for name in ignored:
        for meant in difflib.get_close_matches(name.lower(), _OURS, 1, _CLOSE):
            warnings.warn(
                f"update got {name}=, which neither rdsa nor the objective takes. Did you mean "
                f"{meant}=?",
                UserWarning,
                stacklevel=6,  # the caller of `update`
            )


@dataclasses.dataclass(frozen=True)
class _Offering:
    """Calls a wrapper of `*args, **kwargs`, less the keywords that what it wraps refuses."""

    __wrapped__: Any
    offered: tuple[str, ...]

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        try:
            return self.__wrapped__(*args, **keywords)
        except TypeError as error:
            refused = [
                k for k in self.offered if f"unexpected keyword argument '{k}'" in str(error)
            ]
            if not refused or refused[0] not in keywords:
                raise
        del keywords[refused[0]]
        return self(*args, **keywords)


def _with_keywords(fun: Any, keywords: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The function to call, and those of `keywords` that are for it."""
    parameters, named = _parameters(fun), named_keywords(fun, keywords)
    _refuse_missing(parameters, keywords)
    taken = (*_NOT_DATA, *(p.name for p in parameters))
    rest = {name: value for name, value in keywords.items() if name not in taken}
    if all(p.kind != p.VAR_KEYWORD for p in parameters):
        _warn_of_slips(list(rest))
        return fun, named
    return (_Offering(fun, tuple(rest)) if rest else fun), named | rest


class UpdateCall(NamedTuple):
    """The keywords of one `update`, checked."""

    domain: TreeDomain
    evaluate: Evaluator
    objective: JaxObjective | None  # None for a host objective
    key: Array
    budget: int | None

    def context(self, stage: int, state: MethodState, params: PyTree) -> StepContext:
        return StepContext(
            domain=self.domain,
            params=params,
            key=self.key,
            budget=self.budget,
            step=state.tally.steps_taken,
            stage=stage,
            evaluate_fidelity=half_infidelity,
        )


def check_params(params: PyTree) -> None:
    if params is None:
        raise ValueError(f"params is missing: the objective is measured around it. {_USAGE}")
    refuse_functions(params)


def read_keywords(
    params: PyTree,
    random_method: bool,
    free: PyTree,
    /,
    *,
    value_fn: Any = None,
    key: Any = None,
    **keywords: Any,
) -> UpdateCall:
    """In a chain every member gets every keyword, so those that nothing here takes are ignored."""
    if value_fn is None:
        raise MissingObjectiveError(
            f"value_fn, the objective to measure, is missing. {_USAGE} If you did, a wrapper such "
            "as optax.MultiSteps has dropped it: put that after the rdsa part of the chain."
        )
    on_host = isinstance(value_fn, Host)
    fun, named = _with_keywords(value_fn.fun if on_host else value_fn, keywords)
    bound = functools.partial(fun, **named) if named else fun
    random_objective = random_argument(bound, 0) is not None
    if key is None and (random_method or random_objective):
        raise ValueError(
            f"key is missing, and the {'objective' if random_objective else 'method'} is random. "
            "Pass key=, an integer or a JAX key. The same key at every step is correct."
        )

    evaluate: Evaluator
    if on_host:
        objective = None
        host = dataclasses.replace(value_fn, fun=fun)
        evaluate = functools.partial(host.measure, (), keywords=named)
    else:
        objective = JaxObjective(bound)
        evaluate = Vectorized(objective)
    domain = TreeDomain(
        box=as_box(keywords.get("bounds"), params, free),
        common_random_numbers=bool(keywords.get("common_random_numbers")),
        maximize=as_flag("maximize", keywords.get("maximize", False)),
    )
    budget = keywords.get("budget")
    return UpdateCall(
        domain=domain,
        evaluate=evaluate,
        objective=objective,
        key=as_key(0 if key is None else key),
        budget=None if budget is None else whole_number("budget", budget),
    )
