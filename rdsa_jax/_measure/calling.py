"""Whether an objective wants a key or seed, read from its signature."""

import inspect
from collections.abc import Callable
from typing import Any

_RANDOM_NAMES = ("key", "rng", "rng_key", "prng_key", "seed", "random_state")
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def random_argument(fun: Callable[..., Any], extra: int) -> int | str | None:
    """Return where the key goes: position 1, a keyword, or nowhere. `extra` counts the `args`."""
    if not callable(fun):
        raise TypeError(f"The objective must be a function, not {fun!r}.")
    try:
        signature = inspect.signature(fun)
    except ValueError:
        return None

    def accepts(count: int, *keywords: str) -> bool:
        try:
            signature.bind(*range(count), **dict.fromkeys(keywords))
        except TypeError:
            return False
        return True

    positional = [p.name for p in signature.parameters.values() if p.kind in _POSITIONAL]
    if positional[1:2] and positional[1] in _RANDOM_NAMES and accepts(2 + extra):
        return 1
    for name in _RANDOM_NAMES:
        if name in signature.parameters and accepts(1 + extra, name):
            return name
    if accepts(1 + extra):
        return None
    if accepts(2 + extra):
        return 1
    raise TypeError(
        f"The objective's signature {signature} does not fit. With {extra} value(s) in args=, it "
        "must take (params, *args), or (params, key, *args) if it is random."
    )


def call(fun: Callable[..., Any], where: int | str | None, x: Any, key: Any, args: Any) -> Any:
    if where is None:
        return fun(x, *args)
    return fun(x, *args, **{where: key}) if isinstance(where, str) else fun(x, key, *args)
