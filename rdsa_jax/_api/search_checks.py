"""What a global search needs of its problem, checked before anything is compiled or measured."""

import math
import warnings

import jax
import numpy as np

from rdsa_jax._core.checks import is_traced
from rdsa_jax._core.method import BareMethod, Method
from rdsa_jax._door.inputs import Inputs
from rdsa_jax._run.plan import Settings
from rdsa_jax._solvers.search.schedule import MAX_PARAMETERS, least_budget

_NO_CONSTRAINTS = (
    "rdsa.global_search() cannot keep to constraints. Add a penalty to the loss for the search, "
    "and then run rdsa.auto() with the constraints from its answer."
)


def is_search(method: Method) -> bool:
    return isinstance(method, BareMethod) and method.algorithm.offers.explores


def check_search(inputs: Inputs, settings: Settings) -> None:
    """Any other method passes."""
    if not is_search(settings.method):
        return
    if inputs.form.known is not None:
        raise ValueError(_NO_CONSTRAINTS)
    free = inputs.form.free_part(inputs.first_start())
    n = sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(free))
    if n > MAX_PARAMETERS:
        raise ValueError(
            f"rdsa.global_search() takes at most {MAX_PARAMETERS} parameters, but there are {n:,}. "
            "Freeze some with mask=, or run rdsa.auto() from many starts with rdsa.per_run."
        )
    _check_box(inputs)
    _warn_if_local(settings, n)


def _check_box(inputs: Inputs) -> None:
    """Bounds that are traced cannot be read. If one is infinite, the exploration fails."""
    shared = inputs.shared
    # A periodic parameter has its range only among the limits.
    box = shared.limits or shared.box
    if box is None:
        raise _needs_box("x")
    sides = jax.tree.leaves_with_path(box.lower), jax.tree.leaves(box.upper)
    for (path, lower), upper in zip(*sides, strict=True):
        if not is_traced((lower, upper)) and not np.all(np.isfinite(lower) & np.isfinite(upper)):
            raise _needs_box(f"x{jax.tree_util.keystr(path)}")


def _needs_box(name: str) -> ValueError:
    return ValueError(
        f"rdsa.global_search() explores a finite box, but {name} lacks a bound. Give every "
        "parameter both, by bounds=(lower, upper) or rdsa.real, or use rdsa.auto(), which is local."
    )


def _warn_if_local(settings: Settings, n: int) -> None:
    planned = settings.leg.planned_budget if settings.leg else settings.budget
    least = least_budget(n) + settings.remeasure
    if planned < least:
        warnings.warn(
            f"This run began with budget={planned:,}, which is too small for rdsa.global_search() "
            "to explore the box. It is a local run of rdsa.auto(), and stays so if it is resumed. "
            f"Begin a new search with at least {least:,}.",
            RuntimeWarning,
            stacklevel=1,
        )
