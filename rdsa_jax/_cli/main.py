"""`python -m rdsa_jax`: compare methods over many seeds, as a table and a plot."""

import argparse
import importlib.util
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import rdsa_jax as rdsa
from rdsa_jax._checks import check_name, import_extra, whole_number
from rdsa_jax._front.minimize import read_settings
from rdsa_jax._loop.plan import Plan
from rdsa_jax._measure.calling import random_argument
from rdsa_jax._measure.traced import TracedMeasure
from rdsa_jax._problem.inputs import read_inputs

_SELF_TUNING: dict[str, Callable[[], Any]] = {
    "auto": rdsa.auto,
    "spsa": lambda: rdsa.first_order(rdsa.bernoulli()),
    "perm": lambda: rdsa.first_order(rdsa.permutation()),
    "newton": lambda: rdsa.second_order(rdsa.permutation_pairs()),
}
_METHODS = (*_SELF_TUNING, *rdsa.paper.METHODS)
_FOR_THE_PAPER = ("auto", "1spsa", "1rdsa-perm-dp", "2spsa", "2rdsa-lex-dp", "2rdsa-perm-dp")
_SCORING_MEASUREMENTS = 32


class _Task(NamedTuple):
    title: str
    fun: Any
    x0: Any
    score_name: str
    score: Callable[[Any], Any] | None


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
        help=f"'all', or any of: {', '.join(_METHODS)}. The first four choose their own gains; the "
        "rest are the paper's presets, which stay within [-2.048, 2.047]",
    )
    add("--runs", type=int, help="seeds for each method (default: 1000, or 5 with --host)")
    add("--budget", type=int, default=10_000, help="measurements a run (default: 10000)")
    add("--dim", type=int, help="number of parameters (default: 5)")
    add("--sigma", type=float, help="noise level of a built-in problem (default: 0.1)")
    add("--x0", type=float, nargs="+", help="start (default: the problem's own, or zeros)")
    add("--host", action="store_true", help="your function is plain Python rather than JAX")
    add("--seed", type=int, default=0, help="random seed (default: 0)")
    add("--plot", type=Path, default=Path("comparison.png"), help="default: comparison.png")
    return parser


def _load(spec: str) -> Any:
    filename, _, name = spec.rpartition(":")
    path = Path(filename).expanduser()
    module_spec = importlib.util.spec_from_file_location("_rdsa_problem", path)
    if not path.is_file() or module_spec is None or module_spec.loader is None:
        raise ValueError(f"There is no Python file {filename}. Write --problem file.py:function.")
    module = sys.modules[module_spec.name] = importlib.util.module_from_spec(module_spec)
    sys.path.insert(0, str(path.resolve().parent))
    module_spec.loader.exec_module(module)
    functions = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
    check_name(
        f"function of {filename}", name, functions + [name] * callable(vars(module).get(name))
    )
    return getattr(module, name)


def _task(options: argparse.Namespace) -> _Task:
    dim = next(d for d in (options.dim, options.x0 and len(options.x0), 5) if d is not None)
    if options.x0 and len(options.x0) != dim:
        raise ValueError(f"--x0 has {len(options.x0)} values, but --dim is {dim}. Drop --dim.")
    if ":" not in options.problem:
        check_name("problem", options.problem, (*rdsa.paper.PROBLEMS, "file.py:function"))
        if options.host:
            raise ValueError("--host is for your own function. The built-in problems are JAX.")
        sigma = 0.1 if options.sigma is None else options.sigma
        problem = rdsa.paper.problem(options.problem, dim, sigma)
        if options.x0:
            problem = problem._replace(x0=jax.numpy.array(options.x0))
        title = f"{options.problem}, N = {dim}, sigma = {sigma:g}"
        return _Task(title, problem.fun, problem.x0, "parameter error", problem.error)
    if options.sigma is not None:
        raise ValueError("--sigma is for the built-in problems. Your function has its own noise.")
    fun, x0 = _load(options.problem), np.array(options.x0 or np.zeros(whole_number("--dim", dim)))
    title = f"{options.problem}, N = {dim}"
    if options.host:
        return _Task(title, rdsa.host(fun), x0, "loss", None)
    measure = TracedMeasure(fun)
    try:
        measure.inspect(x0, jax.random.key(0))
    except TypeError as error:
        raise TypeError(str(error).replace("rdsa.host(fun)", "--host")) from error
    count = 1 if random_argument(fun, 0) is None else _SCORING_MEASUREMENTS
    keys = jax.random.split(jax.random.key(options.seed + 1), count)
    return _Task(
        title, fun, x0, "loss", lambda x: jax.lax.map(lambda k: measure.value(x, k), keys).mean()
    )


def _methods(options: argparse.Namespace, task: _Task, remeasure: int) -> dict[str, Any]:
    """Plan every method before any runs. One that the user did not name may be left out."""
    names = [name for word in options.methods or () for name in word.lower().split(",") if name]
    chosen = bool(names) and "all" not in names
    if not chosen:
        own = ":" in options.problem
        names = list(_METHODS if names else _SELF_TUNING if own else _FOR_THE_PAPER)
    inputs = read_inputs(task.x0, (), options.runs, options.seed, None, None, None, None)
    methods = {}
    for name in names:
        check_name("method", name, _METHODS)
        method = _SELF_TUNING[name]() if name in _SELF_TUNING else rdsa.paper.method(name)
        try:
            Plan.of(inputs, read_settings(method, options.budget, None, remeasure, False))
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


def _save_plot(results: dict[str, rdsa.Result], task: _Task, title: str, path: Path) -> None:
    try:
        figure = import_extra("matplotlib.figure", "plot").Figure((8, 4.5), layout="constrained")
    except ImportError as error:
        print(f"\nNo plot was saved. {error}")
        return
    ax = rdsa.plot.compare(results, task.score, ax=figure.subplots())
    ax.set(title=f"{title}\nmedian and 10–90% band", ylabel=task.score_name)
    figure.savefig(path, dpi=120)
    print(f"\nSaved {path}")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(argv)
    if options.runs is None:
        options.runs = 5 if options.host else 1000
    remeasure = min(_SCORING_MEASUREMENTS, options.budget // 10 + 1) if options.host else 0
    try:
        _check_plot_path(options.plot)
        task = _task(options)
        methods = _methods(options, task, remeasure)
    except (TypeError, ValueError) as error:
        parser.error(str(error))

    title = f"{task.title}: {options.runs:,} runs of {options.budget:,} measurements"
    print(f"{title}\nFinal {task.score_name}, lower is better. Seconds include compilation.\n")
    print(f"{'method':<15}{'median':>11}{'10%':>11}{'90%':>11}{'steps':>9}{'seconds':>9}")
    results = {}
    for name, method in methods.items():
        began = time.perf_counter()
        result = rdsa.minimize(
            task.fun,
            task.x0,
            options.budget,
            method=method,
            runs=options.runs,
            key=options.seed,
            remeasure=remeasure,
        )
        if np.any(result.status == rdsa.Status.INTERRUPTED.value):
            return 130
        scores = result.fun if task.score is None else jax.jit(jax.vmap(task.score))(result.x)
        scores = np.where(np.isnan(scores), np.inf, scores)
        figures = "".join(
            f"{q:>11.3g}" for q in np.quantile(scores, [0.5, 0.1, 0.9], method="nearest")
        )
        print(
            f"{name:<15}{figures}{int(result.nit[0]):>9,}{time.perf_counter() - began:>9.1f}",
            flush=True,
        )
        if not result.success.all():
            print(result.message)
        results[name] = result
    _save_plot(results, task, title, options.plot)
    return 0
