"""Whether an objective wants a key or seed, read from its signature."""

import inspect
import re
from collections.abc import Callable
from typing import Any

import numpy as np

_RANDOM_NAMES = ("key", "rng", "rng_key", "prng_key", "seed", "random_state")
_POINT_NAMES = ("x", "params", "theta")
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
    first, second = [*positional, None, None][:2]
    key_is_first = first in _RANDOM_NAMES and second not in (*_RANDOM_NAMES, None)
    unnamed = set(signature.parameters).isdisjoint(_RANDOM_NAMES) and not accepts(1 + extra)
    if key_is_first or (second in _POINT_NAMES and unnamed and accepts(2 + extra)):
        raise TypeError(
            f"The objective's signature {signature} seems to take the key first, as evosax does. "
            f"Here the parameters come first: pass lambda {second}, key: fun(key, {second}). If "
            f"{second} is other data, pass it in args=."
        )
    if second in _RANDOM_NAMES and accepts(2 + extra):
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


def named_keywords(fun: Any, keywords: dict[str, Any]) -> dict[str, Any]:
    """Those of `keywords` that `fun` has a parameter for, after that of the point."""
    try:
        parameters = list(inspect.signature(fun).parameters.values())[1:]
    except (TypeError, ValueError):
        return {}
    by_name = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return {
        p.name: keywords[p.name] for p in parameters if p.kind in by_name and p.name in keywords
    }


def call(fun: Callable[..., Any], where: int | str | None, x: Any, key: Any, args: Any) -> Any:
    if where is None:
        return fun(x, *args)
    return fun(x, *args, **{where: key}) if isinstance(where, str) else fun(x, key, *args)


def wants_generator(fun: Callable[..., Any], where: int | str | None) -> bool:
    """Whether the random argument is annotated as a NumPy Generator, and as nothing else."""
    if where is None:
        return False
    parameters = inspect.signature(fun).parameters
    found = parameters.get(where) if isinstance(where, str) else [*parameters.values(), None][where]
    annotation = getattr(found, "annotation", None)
    named = isinstance(annotation, str) and re.fullmatch(r"'?([\w.]+\.)?Generator'?", annotation)
    return annotation is np.random.Generator or bool(named)


def call_on_host(
    fun: Callable[..., Any], where: int | str | None, generator: bool, x: Any, seed: Any, args: Any
) -> Any:
    try:
        return call(fun, where, x, np.random.default_rng(seed) if generator else seed, args)
    except AttributeError as error:
        if error.obj is seed:
            error.add_note(
                "The objective gets an integer seed. For a Generator, annotate the parameter as "
                "`rng: np.random.Generator`, or call np.random.default_rng(seed)."
            )
        raise
