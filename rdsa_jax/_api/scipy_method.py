"""A custom method for `scipy.optimize.minimize`."""

import inspect
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from rdsa_jax._api.minimize import minimize
from rdsa_jax._core.checks import check_name, whole_number
from rdsa_jax._door.host import host
from rdsa_jax._door.result import Result, Status
from rdsa_jax._door.stop import StepLimit, Stop

_PASSED_ON = ("method", "key", "scale", "remeasure", "history", "progress", "checkpoint", "stop")
_OPTIONS = ("budget", "maxfev", "maxiter", "disp", "executor", "maximize", *_PASSED_ON)
_UNUSED = ("jac", "hess", "hessp", "tol")
_STOPPED_BY_CALLBACK = 99  # SciPy's own code


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    budget: int | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    executor: Executor | None = None,
    **options: Any,
) -> Any:
    """Run `minimize` under SciPy's protocol, which qiskit-algorithms' VQE also accepts.

    Options are `budget` (or `maxfev`; 1,000·N by default), `maxiter`, `disp`, `executor`, and
    `method`, `key`, `scale`, `remeasure`, `history`, `progress`, `checkpoint`, `stop` and
    `maximize` of `minimize`.
    `remeasure` defaults to 1, so that `fun` is a value at `x`. `jac`, `hess`, `hessp` and `tol`
    are not used. Constraints may be SciPy's classes or dicts.

    >>> import scipy.optimize
    >>> loss = lambda x: np.sum((x - 3) ** 2)
    >>> scipy.optimize.minimize(loss, [0.0, 0.0], method=rdsa.scipy_method).x.round(3)
    array([3., 3.])
    """
    from scipy.optimize import OptimizeResult  # Slow to import; JAX already depends on it.

    for name in _UNUSED:
        options.pop(name, None)
    for name in options:
        check_name("option", name, _OPTIONS)
    if budget is not None and maxfev is not None:
        raise ValueError("budget and maxfev are the same option. Pass one of them.")
    options = {"remeasure": 1, "history": 0} | options
    if maxiter is not None:
        steps = whole_number("maxiter", min(maxiter, 2**31 - 1), least=0)
        options["stop"] = StepLimit(**vars(options.get("stop") or Stop()), steps=steps)
    x0 = np.atleast_1d(np.asarray(x0))
    budget = next(size for size in (budget, maxfev, 1000 * x0.size) if size is not None)

    def convert(result: Result) -> Any:
        public = {name: value for name, value in vars(result).items() if name[0] != "_"}
        fields = {name: value for name, value in public.items() if value is not None}
        counts = {name: int(fields[name]) for name in ("nfev", "nit", "status")}
        extra = {
            "fun": float(result.fun),
            "success": bool(result.success),
            "message": result.message,
        }
        return OptimizeResult(fields | counts | extra)

    def watch(result: Result) -> None:
        assert callback is not None
        if _wants_result(callback):
            callback(intermediate_result=convert(result))
        else:
            callback(result.x)

    found = convert(
        minimize(
            host(_WithArgs(fun), executor=executor),
            x0,
            budget,
            args=tuple(args),
            bounds=_as_bounds(bounds, x0.size),
            callback=None if callback is None else watch,
            constraints=_as_constraints(constraints),
            **options,
        )
    )
    if found.status == Status.STOPPED_BY_CALLBACK:
        if maxiter is not None and found.nit >= maxiter:
            found.message = "maxiter was reached before the budget was spent."
        else:
            found.status = _STOPPED_BY_CALLBACK
    if disp:
        print(found)
    return found


class _WithArgs:
    """SciPy objectives never take a seed, whatever their parameters are called."""

    def __init__(self, fun: Any) -> None:
        # Checkpoints of formats 1 and 2 know their objective by this name.
        self.__name__ = getattr(fun, "__name__", type(fun).__name__)
        # With jac=True, SciPy's wrapper would answer a repeated point from its cache.
        self.with_jac = type(fun).__name__ == "MemoizeJac"
        self.fun = fun.fun if self.with_jac else fun
        self.stands_for = self.fun  # A checkpoint knows its objective by this.

    def __call__(self, x: np.ndarray, *args: Any) -> Any:
        found = self.fun(x, *args)
        return found[0] if self.with_jac else found


def _wants_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        return False


def _as_bounds(bounds: Any, n: int) -> tuple[Any, Any] | None:
    if bounds is None:
        return None
    if hasattr(bounds, "lb"):
        return bounds.lb, bounds.ub
    pairs = list(bounds)
    if len(pairs) not in (1, n) or any(np.shape(pair) != (2,) for pair in pairs):
        raise ValueError(f"bounds must be a Bounds object or {n} (min, max) pairs, not {bounds!r}.")
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]


def _as_constraints(given: Any) -> list[Any]:
    from scipy.optimize import NonlinearConstraint

    def convert(each: Any) -> Any:
        if not isinstance(each, dict):
            return each
        kind = str(each.get("type")).lower()
        check_name("constraint type", kind, ("eq", "ineq"))
        upper = 0 if kind == "eq" else np.inf
        return NonlinearConstraint(lambda x: each["fun"](x, *each.get("args", ())), 0, upper)

    listed = given if isinstance(given, list | tuple) else [given] * (given is not None)
    return [convert(each) for each in listed]
