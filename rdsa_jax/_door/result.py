"""What a run returns."""

import dataclasses
import enum
import textwrap
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np

from rdsa_jax._core.algorithm import DELTA_VANISHED, RunCounts
from rdsa_jax._core.checks import is_traced
from rdsa_jax._core.jax_settings import with_usual_settings
from rdsa_jax._core.trees import PyTree
from rdsa_jax._door.labels import dress, has_labels, is_table


class Status(enum.IntEnum):
    """Why a run stopped. `result.status` holds these codes, one for each run.

    >>> result = rdsa.minimize(rdsa.host(lambda x: 7.0), [1.0, 2.0], budget=100)
    >>> rdsa.Status(int(result.status)).name
    'LOSS_NEVER_CHANGED'
    """

    BUDGET_SPENT = 0
    RUNNING = 1
    STOPPED_BY_CALLBACK = 2
    INTERRUPTED = 3
    RAISED = 4
    NOT_FINITE = 5
    DELTA_TOO_SMALL = 6
    OUT_OF_TIME = 7
    PRECISE_ENOUGH = 8
    TARGET_REACHED = 9
    INFEASIBLE = 10
    DIVERGED = 11
    LOSS_NEVER_CHANGED = 12
    RAN_AWAY = 13

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.BUDGET_SPENT: "The budget is spent. A larger one may improve the answer.",
    Status.RUNNING: "The run is not finished.",
    Status.STOPPED_BY_CALLBACK: "The callback stopped the run.",
    Status.INTERRUPTED: "The run was interrupted. To continue, repeat the call with resume=.",
    Status.RAISED: "An exception ended the run. To continue, repeat the call with resume=.",
    Status.NOT_FINITE: (
        "The objective kept returning NaN or infinity, so the run stalled. Check it near "
        "result.x. If the run diverged, add bounds, or lower a learning rate that you set."
    ),
    Status.DELTA_TOO_SMALL: DELTA_VANISHED,
    Status.OUT_OF_TIME: "The time is up. To continue, repeat the call with resume=.",
    Status.PRECISE_ENOUGH: "Every standard error is as small as was asked.",
    Status.TARGET_REACHED: "The objective's mean has reached the target.",
    Status.INFEASIBLE: (
        "No point was found that meets the constraints; result.constraints shows which fail. "
        "Check that they can all hold within the bounds, or try another start or a larger budget."
    ),
    Status.DIVERGED: (
        "The run diverged: the objective ended far worse than it began. Add bounds or a scale. "
        "If the method has gains, lower the learning rate or raise delta."
    ),
    Status.LOSS_NEVER_CHANGED: (
        "The loss never changed from probe to probe, so nothing was optimized. Check that the "
        "objective works at the start and depends on the parameters, or give scale or bounds."
    ),
    Status.RAN_AWAY: (
        "The run flew off, with no optimum in sight. A reward needs maximize=True, and a loss "
        "must go without it. If the direction is right, the parameters need bounds, or the "
        "optimum is far off and needs a larger budget."
    ),
}
_ALL_FAILED = (
    "Every measurement failed, from the start on. Choose a start at which the objective is "
    "finite, or give every parameter finite bounds, within which rdsa.auto() looks elsewhere."
)
_BLIND = (
    "The run could not tell any point from its start: noise hid every difference, or it ended too "
    "soon. Give it a larger budget, common_random_numbers=True, or a scale over which the "
    "objective changes."
)
SUCCESSES = (Status.BUDGET_SPENT.value, Status.PRECISE_ENOUGH.value, Status.TARGET_REACHED.value)
_STILL_MOVING = (
    "The fit has not settled: it was still moving towards a better answer, so it gives no error "
    "bars. Continue it with resume=, or raise the budget."
)
_MAY_BE_MISSED = "A better one may have been missed: see whether a search with another key agrees."
_STILL_EXPLORING = "The search was still exploring, so this is only the point that led last."
_UNSETTLED = (
    "not given: the run has not settled at a clear, smooth minimum, or the loss has no noise."
)


class _Records(NamedTuple):
    nfev: Any
    x: PyTree
    fun: Any


class History(_Records):
    """The run at evenly spaced steps, from the start to the answer. Axes: (runs, records, ...).

    It unpacks as `nfev, x, fun`, on which programs rely. So `extras` is only an attribute.
    """

    extras: dict[str, Any] | None = None

    def __new__(cls, nfev: Any, x: PyTree, fun: Any, extras: Any = None) -> "History":
        history = super().__new__(cls, nfev, x, fun)
        history.extras = extras
        return history

    def _replace(self, **fields: Any) -> "History":  # type: ignore[override]
        return History(**{**self._asdict(), "extras": self.extras, **fields})


def _flatten_history(history: History) -> tuple[list[tuple[Any, Any]], None]:
    names = (*history._fields, "extras")
    return [(jax.tree_util.GetAttrKey(name), getattr(history, name)) for name in names], None


jax.tree_util.register_pytree_with_keys(History, _flatten_history, lambda _, parts: History(*parts))


# What is not a field stays out of a result's pytree and pickle, and is freed along with it.
_behind: weakref.WeakKeyDictionary[Any, tuple[Any, Any]] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `minimize`. With `runs`, every array has a leading axis of that length.

    Attributes:
        x: The answer, a pytree like the start.
        fun: The objective's value. With `remeasure`, a mean of fresh measurements at `x`. Otherwise
            a rough figure from the last step: the value at its centre, or its probes' mean.
        nfev: Measurements taken.
        nit: Steps taken, including calibration and warm start.
        status: A `Status` code.
        hess: The Hessian estimate of a second-order method or of `auto`, else None.
        history: `nfev`, `x`, `fun` and `extras` along the way, or None.
        x_stderr: From `auto`, the standard error of `x`. It is NaN where it cannot be trusted.
        fun_stderr: With `remeasure` of 2 or more, the standard error of `fun`.
        gains: The gains that were calibrated, as keywords for `first_order` or `second_order`.
        nskipped: Steps that changed nothing because of NaN or infinity.
        nfailed: Measurements that were NaN or infinite, or that `host` caught or timed out.
        constraints: Their values at `x`, known ones first, each at most 0 if met. Or None.
        blind: From `auto`, whether the run could not tell any point from its start. Or None.
        extras: The means of the numeric extras of `Measured`, by name, or None. They are over the
            last step's measurements that did not fail, or over those of `remeasure`.

    >>> loss = rdsa.host(lambda x: np.sum((x - 1) ** 2))
    >>> result = rdsa.minimize(loss, [0.0, 0.0], budget=200, runs=2)
    >>> result.x.shape, result.run(0).x.round(2).tolist(), bool(result.success.all())
    ((2, 2), [1.0, 1.0], True)
    """

    x: PyTree
    fun: Any
    nfev: Any
    nit: Any
    status: Any
    hess: Any
    history: History | None
    x_stderr: PyTree
    fun_stderr: Any
    gains: dict[str, Any] | None
    nskipped: Any
    nfailed: Any
    constraints: Any = None
    blind: Any = None
    extras: dict[str, Any] | None = None
    _unsettled: Any = None  # for the message of a fit
    _run_counts: RunCounts | None = None  # for that of a global search

    def _for_user(self, source: Any = None) -> "Result":
        """Give the parameters the user's types back, and remember the state to resume from."""
        if not has_labels(self.x):
            _behind[self] = source, None
            return self
        result = _to_dress(self, source)
        for name in () if is_traced(self) else _HOLD_PARAMETERS:
            getattr(result, name)
        return result

    def __getattr__(self, name: str) -> Any:
        if name not in _HOLD_PARAMETERS or self._plain is self:
            raise AttributeError(f"'Result' object has no attribute {name!r}")
        vars(self)[name] = dress(getattr(self._plain, name))
        return vars(self)[name]

    def __reduce_ex__(self, protocol: Any) -> Any:
        plain = self._plain
        return (
            object.__reduce_ex__(self, protocol) if plain is self else (Result._for_user, (plain,))
        )

    @property
    def _source(self) -> Any:
        return _behind.get(self, (None, None))[0]

    @property
    def _plain(self) -> "Result":
        """The result as a pytree of arrays."""
        return _behind.get(self, (None, None))[1] or self

    @property
    @with_usual_settings
    def success(self) -> Any:
        """Whether each run spent its budget or met its `Stop`. It does not certify a minimum."""
        spent, precise, reached = (self.status == code for code in SUCCESSES)
        return spent | precise | reached

    @property
    @with_usual_settings
    def message(self) -> str:
        """What happened and what to try. With many runs, one line for each status."""
        codes, counts = np.unique(self.status, return_counts=True)
        lines = [(n, Status(code).message) for n, code in zip(counts, codes, strict=True)]
        all_failed = (self.status == Status.NOT_FINITE.value) & (self.nfailed == self.nfev)
        if np.any(all_failed):
            lines.append((np.sum(all_failed), _ALL_FAILED))
        if np.any(self.blind):
            lines.append((np.sum(self.blind), _BLIND))
        if np.any(self._unsettled):
            lines.append((np.sum(self._unsettled), _STILL_MOVING))
        if self._run_counts is not None:
            lines += _search_lines(self._run_counts, among=~np.asarray(all_failed))
        if np.ndim(self.status) == 0:
            return " ".join(text for _, text in lines)
        return "\n".join(f"{n} of {counts.sum()} runs: {text}" for n, text in lines)

    @with_usual_settings
    def run(self, index: int) -> "Result":
        """Return one run of many."""
        if np.ndim(self.status) == 0:
            raise ValueError("This result holds a single run. Pass runs= to minimize for more.")
        if not is_traced(index) and not -len(self.status) <= index < len(self.status):
            raise IndexError(f"There is no run {index}: the result holds {len(self.status)}.")

        def pick(leaf: Any) -> Any:  # An older pickle holds tables rather than arrays.
            return leaf.loc[index % len(self.status)] if is_table(leaf) else leaf[index]

        return jax.tree.map(pick, self._plain)._for_user()

    @with_usual_settings
    def __repr__(self) -> str:
        if self._plain is not self:
            return repr(self._plain)
        leaves = jax.tree.leaves(self)
        if is_traced(self) or not all(hasattr(leaf, "__array__") for leaf in leaves):
            return f"Result({vars(self)})"
        value = _summary(self.fun)
        if self.fun_stderr is not None and np.ndim(self.status) == 0:
            value += f" ± {float(self.fun_stderr):.2g}"
        rows = {"status": self.message, "x": _arrays(self.x)}
        if self.x_stderr is not None:
            rows["x_stderr"] = self._errors()
        rows |= {"fun": value, "nfev": _summary(self.nfev), "nit": _summary(self.nit)}
        if self.constraints is not None:
            rows["limits"] = _arrays(self.constraints) + " (constraints, met if at most 0)"
        if self.extras is not None:
            rows["extras"] = _arrays(self.extras)
        if np.any(self.nfailed) or np.any(self.nskipped):
            rows |= {"nfailed": _summary(self.nfailed), "nskipped": _summary(self.nskipped)}
        if self.gains is not None and np.ndim(self.status) == 0:
            rows["gains"] = str(jax.tree.map(lambda gain: float(f"{gain:.3g}"), self.gains))
        lines = (
            f"{name:>8}: " + textwrap.indent(text, " " * 10)[10:] for name, text in rows.items()
        )
        return "\n".join(lines)

    def _errors(self) -> str:
        runs = np.size(self.status)
        gaps = [
            np.isnan(np.asarray(e, float)).reshape(runs, -1) for e in jax.tree.leaves(self.x_stderr)
        ]
        unsettled = np.concatenate(gaps, axis=1).any(axis=1).sum()
        if unsettled == runs:
            return _UNSETTLED
        note = f"\nIn {unsettled} of {runs} runs, {_UNSETTLED}" if unsettled else ""
        return _arrays(self.x_stderr) + note


_FIELDS = tuple(field.name for field in dataclasses.fields(Result))
_HOLD_PARAMETERS = ("x", "x_stderr", "history")


def _to_dress(plain: Result, source: Any = None) -> Result:
    """Its parameters take the user's types only when read: JAX may put anything in `plain`."""
    result = object.__new__(Result)
    vars(result).update((k, v) for k, v in vars(plain).items() if k not in _HOLD_PARAMETERS)
    _behind[result] = source, plain
    return result


def _flatten(result: Result) -> tuple[list[tuple[Any, Any]], bool]:
    plain = result._plain
    return [(jax.tree_util.GetAttrKey(k), getattr(plain, k)) for k in _FIELDS], plain is not result


def _unflatten(dressed: bool, fields: Any) -> Result:
    return _to_dress(Result(*fields)) if dressed else Result(*fields)


jax.tree_util.register_pytree_with_keys(Result, _flatten, _unflatten)


def _search_lines(counts: RunCounts, among: np.ndarray) -> list[tuple[int, str]]:
    """How well the searches `among` these back their answers, and how many each line is about."""
    at_answer, in_all, is_final = (np.asarray(field)[among] for field in counts)
    lines = []
    if not is_final.all():
        lines.append((int(np.sum(~is_final)), _STILL_EXPLORING))
    is_backed = at_answer > in_all / 2  # A few runs often agree on a minimum that is not the best.
    backed = is_final & is_backed
    doubtful = is_final & ~is_backed
    for group, advice in (backed, ""), (doubtful, f" {_MAY_BE_MISSED}"):
        if group.any():
            share = f"{_span(at_answer[group])} of the search's {_span(in_all[group])} local runs"
            lines.append((int(group.sum()), f"{share} reached this minimum.{advice}"))
    return lines


def _span(counts: np.ndarray) -> str:
    least, most = counts.min(), counts.max()
    return f"{least:,}" if least == most else f"{least:,} to {most:,}"


def _arrays(tree: PyTree) -> str:
    def text(leaf: Any) -> str:
        return np.array2string(np.asarray(leaf), precision=5, threshold=20, edgeitems=2)

    leaves = jax.tree.leaves_with_path(tree)
    lines = [f"{jax.tree_util.keystr(path)} {text(leaf)}".strip() for path, leaf in leaves[:10]]
    return "\n".join(lines + ([f"… and {len(leaves) - 10} more leaves"] if leaves[10:] else []))


def _summary(values: Any) -> str:
    values = np.asarray(values)
    if not np.isfinite(values).any():
        return "no finite measurement"
    values, style = values[np.isfinite(values)], ".6g" if values.dtype.kind == "f" else ",.0f"
    low, middle, high = (format(value, style) for value in np.quantile(values, [0, 0.5, 1]))
    return low if low == high else f"median {middle}, from {low} to {high}"
