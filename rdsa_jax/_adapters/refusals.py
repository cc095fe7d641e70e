"""Chains that cannot be a `method=`, and what to tell their users."""

import re
from typing import Any

import jax
import optax

_INSTEAD = "Use a link such as optax.adam or optax.polyak_sgd, or use rdsa.second_order."
KEYWORDS_DROPPED = (
    "A wrapper around the rdsa part of method, such as optax.MultiSteps, does not pass the "
    "objective on to it. Put the wrapper after that part: optax.chain(estimate, "
    "optax.MultiSteps(optimizer, k).gradient_transformation())."
)
SEARCH_NEEDS_A_RUN = (
    "rdsa.global_search() divides a budget among stages, so it cannot run in update, an Optax "
    "chain, a warm start or Solver. Give it alone to rdsa.minimize, which works under jit and "
    "vmap, or to rdsa.AskTell. In your own loop, use rdsa.auto()."
)
# Optax's links are closures, so only the type of a state says which one made it.
_DIFFERENTIATING = {
    "ScaleByZoomLinesearchState": "optax.lbfgs's line search, optax.scale_by_zoom_linesearch,",
    "ScaleByBacktrackingLinesearchState": "optax.scale_by_backtracking_linesearch",
    "HutchinsonState": "optax.contrib.sophia",
}
_MISSING_KEYWORD = re.compile(r"(\w+)\S*\(\) missing \d+ required keyword-only arguments?: (.+)")


def needs_gradient_function(link: str) -> ValueError:
    return ValueError(
        f"{link} needs a gradient function or calls the objective itself, but only the rdsa part "
        f"of a chain may measure. {_INSTEAD}"
    )


def refuse_differentiating_links(state: optax.OptState) -> None:
    for node in jax.tree.leaves(state, is_leaf=lambda node: _differentiator(node) is not None):
        if (link := _differentiator(node)) is not None:
            raise needs_gradient_function(link)


def _differentiator(state: Any) -> str | None:
    kind = type(state).__name__
    if kind == "SAMState" and state.cache is None:
        return "optax.contrib.sam with opaque_mode=True"
    return _DIFFERENTIATING.get(kind)


def refuse_missing_keyword(error: TypeError) -> None:
    """Raise a clearer error, if this one says that a link lacks a keyword."""
    found = _MISSING_KEYWORD.match(str(error))
    if found is None:
        return
    link, keywords = found.groups()
    if keywords == "'value'":
        raise ValueError(
            f"{link} needs value=, which a wrapper keeps from it. Take it out of "
            "optax.MultiSteps, and put wrappers such as apply_if_finite after the rdsa part of "
            "the chain, not around it."
        ) from error
    raise ValueError(
        f"{link} needs {keywords}, but the links of a method get only value=, and no gradient "
        f"function. {_INSTEAD}"
    ) from error
