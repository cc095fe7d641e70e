"""A reference to the user's objective that does not keep it, or the data that it holds, alive."""

import contextlib
import types
import weakref
from collections.abc import Callable
from typing import Any


class WeakObjective:
    """Calling it gives the objective, or None once that has gone. Equal for the same objective.

    A bound method is made anew at each use, so it lasts as long as its object does. An objective
    that compares by value is held after all, since an equal one may come later. So is one that
    Python cannot refer to weakly.
    """

    def __init__(self, fun: Any, when_gone: Callable[[Any], None]) -> None:
        self._get: Callable[[], Any] = lambda: fun
        self._identity: object = id(fun)
        reference: Callable[..., Any] = weakref.ref
        if isinstance(fun, types.MethodType):
            self._identity = id(fun.__self__), id(fun.__func__)
            reference = weakref.WeakMethod
        elif _compares_by_value(fun):
            self._identity = type(fun), fun
            return
        with contextlib.suppress(TypeError):
            self._get = reference(fun, when_gone)

    def __call__(self) -> Any:
        return self._get()

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, WeakObjective):
            return False
        # A new object may have the address of one that has gone.
        return self() is not None and other() is not None and self._identity == other._identity


def _compares_by_value(fun: Any) -> bool:
    try:
        hash(fun)
    except TypeError:
        return False
    return type(fun).__eq__ is not object.__eq__
