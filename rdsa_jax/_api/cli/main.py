"""`python -m rdsa_jax`: compare methods over many seeds, as a table and a plot."""

import argparse
import dataclasses
import os
import re
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import rdsa_jax as rdsa
from rdsa_jax._api.cli import ranking
from rdsa_jax._api.cli.task import USER_MODULE, Task, read_task
from rdsa_jax._api.search_checks import check_search
from rdsa_jax._api.sessions import read_settings
from rdsa_jax._core.checks import check_name, import_extra
from rdsa_jax._door.inputs import ProblemArguments, read_inputs
from rdsa_jax._run.plan import Plan

_SELF_TUNING: dict[str, Callable[[], Any]] = {
    "auto": rdsa.auto,
    "spsa": lambda: rdsa.first_order(rdsa.bernoulli()),
    "perm": lambda: rdsa.first_order(rdsa.permutation()),
    "newton": lambda: rdsa.second_order(rdsa.permutation_pairs()),
}
_SEARCH = "global-search"
_METHODS = (*_SELF_TUNING, _SEARCH, *rdsa.paper.METHODS)
_FOR_THE_PAPER = ("auto", "1spsa", "1rdsa-perm-dp", "2spsa", "2rdsa-lex-dp", "2rdsa-perm-dp")
# Scoring each record of the user's own function costs measurements.
_OWN_RECORDS = 11


def _count(text: str) -> int:
    try:
        if (
            number := float(
                text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text
            )
        ) % 1 == 0:
            return int(number)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text} is not a whole number, such as 10000 or 1e4")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m rdsa_jax",
        description="Minimize a noisy objective from many seeds, and compare methods.",
    )
    add = parser.add_argument
    add(
        "--problem",
        default="quadratic",
        help=f"{', '.join(rdsa.paper.PROBLEMS)}, or your own file.py:function (default: quadratic)",
    )
    add(
        "--methods",
        nargs="+",
        metavar="NAME",
        help=f"'all', or any of: {', '.join(_METHODS)}. The first five tune themselves; the "
        "rest are the paper's presets, which stay within [-2.048, 2.047]",
    )
    add("--runs", type=_count, help="seeds for each method (default: 1000, or 5 with --host)")
    add("--budget", type=_count, default=10_000, help="measurements a run (default: 10000)")
    # Scripts may rely on this abbreviation, which --bounds would make ambiguous.
    add("--b", type=_count, dest="budget", default=argparse.SUPPRESS, help=argparse.SUPPRESS)
    add(
        "--bounds",
        type=float,
        nargs="+",
        metavar="LOW HIGH",
        help=f"one pair for all parameters, or a pair for each. {_SEARCH} needs them on your own "
        "function, and is then among the default methods",
    )
    add("--dim", type=_count, help="number of parameters (default: 5)")
    add("--sigma", type=float, help="noise level of a built-in problem (default: 0.1)")
    add("--x0", type=float, nargs="+", help="start (default: the problem's own, or zeros)")
    add("--host", action="store_true", help="your function is plain Python rather than JAX")
    add("--maximize", action="store_true", help="your function is a reward: higher is better")
    add("--seed", type=int, default=0, help="random seed (default: 0)")
    add("--plot", type=Path, default=Path("comparison.png"), help="default: comparison.png")
    add("--version", action="version", version=f"rdsa-jax {rdsa.__version__}")
    return parser


def _method_names(options: argparse.Namespace) -> tuple[list[str], bool]:
    """The methods to compare, and whether the user named them one by one."""
    words = (word.lower().replace("_", "-") for word in options.methods or ())
    names = [name for word in words for name in word.split(",") if name]
    if "all" in names:
        return list(_METHODS), False
    if names:
        return names, True
    if ":" not in options.problem:
        return list(_FOR_THE_PAPER), False
    if options.bounds:
        return [*_SELF_TUNING, _SEARCH], False
    return list(_SELF_TUNING), False


def _method(name: str) -> Any:
    check_name("method", name, _METHODS)
    if name == _SEARCH:
        return rdsa.global_search()
    return _SELF_TUNING[name]() if name in _SELF_TUNING else rdsa.paper.method(name)


def _bounds(name: str, options: argparse.Namespace, task: Task) -> tuple[Any, Any] | None:
    """Those of one method. A search needs a box, so on a built-in problem it takes the paper's."""
    if name != _SEARCH or (task.bounds and np.isfinite(task.bounds).all()):
        return task.bounds
    if task.bounds is None and ":" not in options.problem:
        return rdsa.paper._BOX
    raise ValueError("A search needs a finite box. Give --bounds LOW HIGH.")


def _methods(options: argparse.Namespace, task: Task) -> dict[str, Any]:
    """Plan every method before any runs. One that the user did not name may be left out."""
    names, chosen = _method_names(options)
    problem = ProblemArguments(task.x0, runs=options.runs, key=options.seed)
    read_inputs(problem)  # A fault in these is no one method's.
    methods = {}
    for name in names:
        method = _method(name)
        try:
            inputs = read_inputs(problem._replace(bounds=_bounds(name, options, task)))
            settings = read_settings(method, options.budget, None, 0, False)
            check_search(inputs, settings)
            Plan.of(inputs, settings._replace(noisy_constraints=task.noisy_constraints))
            methods[name] = method
        except ValueError as error:
            if chosen:
                raise ValueError(f"{name}: {error}") from error
            print(f"Leaving out {name}: {error}", file=sys.stderr)
    if not methods:
        raise ValueError("No method fits this budget. Raise --budget.")
    return methods


def _check_plot_path(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg") or path.is_dir():
        raise ValueError(f"--plot must name a .png, .pdf, .svg or .jpg file, not {path}.")
    if not path.parent.is_dir():
        raise ValueError(f"The folder {path.parent} of --plot does not exist. Create it first.")
    existed = path.exists()
    try:
        path.open("ab").close()
    except OSError as error:
        raise ValueError(f"--plot {path} cannot be written ({error}). Choose another.") from None
    if not existed:
        os.remove(path)


def _scored(result: rdsa.Result, task: Task) -> tuple[rdsa.Result, np.ndarray]:
    """The result with each record's score as its value, and the answers' losses by seed."""
    assert result.history is not None
    records = [np.asarray(task.score(x), float) for x in np.swapaxes(result.history.x, 0, 1)]
    losses = np.where(np.isnan(records), np.inf, task.sign * np.array(records))
    history = result.history._replace(fun=task.sign * losses.mean(axis=2).T)
    return dataclasses.replace(result, history=history), losses[-1]


def _save_plot(results: dict[str, Any], standings: Any, task: Task, title: str, path: Path) -> None:
    try:
        figure = import_extra("matplotlib.figure", "plot").Figure((10, 4.5), layout="constrained")
    except ImportError as error:
        print(f"\nNo plot was saved. {error}")
        return
    curves, ends = figure.subplots(1, 2, width_ratios=(2, 1))
    rdsa.plot._draw(results, None, (0.1, 0.9), curves, smooth=False)  # They hold scores.
    corner, side = ("upper right", "above") if task.sign > 0 else ("lower right", "below")
    curves.legend(frameon=False, loc=corner, fontsize="small", ncols=1 + len(results) // 5)
    curves.set(title="median and 10–90% band", ylabel=task.score_name)
    for row, (name, (excess, low, high)) in enumerate(standings.items()):
        colour = f"C{list(results).index(name)}"
        ends.plot([low, high], [row, row], "|-", [excess], [row], "o", color=colour)
    sizes = [each.excess for each in standings.values() if 0 < each.excess < np.inf]
    if sizes and max(sizes) > 30 * min(sizes):
        ends.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(min(sizes))))
        ends.xaxis.get_major_locator().set_params(numticks=5)
    else:
        ends.locator_params(axis="x", nbins=3)
    ends.axvline(0, color="0.6", lw=1, zorder=0)
    ends.set_yticks(range(len(standings)), standings)
    ends.set(title=f"median {side} the best, 95% CI", ylim=(len(standings) - 0.5, -0.5))
    figure.suptitle(title, parse_math=False)
    figure.savefig(path, dpi=110)
    print(f"\nSaved {path}")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    # argparse takes -1e-3 for an option, unless something comes before the minus.
    words = sys.argv[1:] if argv is None else argv
    options = parser.parse_args([re.sub(r"^-(?=\.?\d|inf$)", " -", word) for word in words])
    if options.runs is None:
        options.runs = 5 if options.host else 1000
    try:
        _check_plot_path(options.plot)
        task = read_task(options)
        methods = _methods(options, task)
    except (TypeError, ValueError) as error:
        frames = traceback.walk_tb(error.__traceback__)
        if any(frame.f_globals.get("__name__") == USER_MODULE for frame, _ in frames):
            raise
        parser.error(str(error))

    title, own = (
        f"{task.title}: {options.runs:,} runs of {options.budget:,} measurements",
        ":" in options.problem,
    )
    how = ", remeasured with the same seeds for every answer" * own
    best = "Higher" if options.maximize else "Lower"
    print(
        f"{title}\nFinal {task.score_name}{how}. {best} is better. Seconds include compilation.\n"
    )
    print(f"{'method':<15}{'median':>11}{'10%':>11}{'90%':>11}{'steps':>9}{'seconds':>9}")
    results, scores = {}, {}
    for name, method in methods.items():
        began = time.perf_counter()
        settings = {
            "runs": options.runs,
            "key": options.seed,
            "history": _OWN_RECORDS if own else None,
            "maximize": options.maximize,
            "bounds": _bounds(name, options, task),
        }
        result = rdsa.minimize(task.fun, task.x0, options.budget, method=method, **settings)
        if np.any(result.status == rdsa.Status.INTERRUPTED.value):
            return 130
        seconds = time.perf_counter() - began
        results[name], scores[name] = _scored(result, task)
        levels = [0.5, 0.9, 0.1] if options.maximize else [0.5, 0.1, 0.9]
        quantiles = task.sign * np.quantile(scores[name].mean(axis=1), levels, method="nearest")
        figures = "".join(f"{q:>11.4g}" for q in quantiles)
        print(f"{name:<15}{figures}{int(result.nit[0]):>9,}{seconds:>9.1f}", flush=True)
        if not result.success.all() or np.any(result.blind) or name == _SEARCH:
            print(result.message)
    standings = ranking.rank(scores)
    if len(standings) > 1:
        print(f"\n{ranking.describe(standings, options.maximize)}")
    _save_plot(results, standings, task, title, options.plot)
    return 0
