"""What the command minimizes, and how it scores an answer."""

import argparse
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import rdsa_jax as rdsa
from rdsa_jax._core.checks import check_name, whole_number
from rdsa_jax._door.calling import random_argument
from rdsa_jax._door.jax_objective import JaxObjective
from rdsa_jax._evaluate.vectorized import count_outputs

USER_MODULE = "_rdsa_problem"
_JAX_SEEDS, _HOST_SEEDS = 128, 32


class Task(NamedTuple):
    title: str
    fun: Any
    x0: Any
    score_name: str
    score: Callable[[Any], Any]  # from points (P, N) to scores (P, seeds), with the same seeds
    sign: int = 1  # −1 if higher scores are better
    noisy_constraints: int = 0


def _load(spec: str) -> Any:
    filename, _, name = spec.rpartition(":")
    path = Path(filename).expanduser()
    module_spec = importlib.util.spec_from_file_location(USER_MODULE, path)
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


def read_task(options: argparse.Namespace) -> Task:
    dim = next(d for d in (options.dim, options.x0 and len(options.x0), 5) if d is not None)
    if options.x0 and len(options.x0) != dim:
        raise ValueError(f"--x0 has {len(options.x0)} values, but --dim is {dim}. Drop --dim.")
    if ":" not in options.problem:
        return _built_in(options, dim)
    if options.sigma is not None:
        raise ValueError("--sigma is for the built-in problems. Your function has its own noise.")
    fun, x0 = _load(options.problem), np.array(options.x0 or np.zeros(whole_number("--dim", dim)))
    title = f"{options.problem}, N = {dim}"
    name, sign = ("reward", -1) if options.maximize else ("loss", 1)
    if options.host:
        count = len(_measured(fun, x0[None], np.zeros(1, int))[0, 0].constraints)
        return Task(title, rdsa.host(fun), x0, name, _host_score(fun, options.seed), sign, count)
    measure = JaxObjective(fun)
    try:
        constraints, _ = count_outputs(measure.trace(x0, jax.random.key(0)))
    except TypeError as error:
        error.args = (str(error).replace("rdsa.host(fun)", "--host"),)
        raise
    except AttributeError as error:
        error.add_note("A JAX function gets a JAX key. If yours is plain Python, add --host.")
        raise
    count = 1 if random_argument(fun, 0) is None else _JAX_SEEDS
    keys = jax.random.split(jax.random.key(options.seed + 1), count)
    at_all_points = jax.vmap(measure.value, (0, None))
    score = jax.jit(lambda xs: jax.lax.map(lambda key: at_all_points(xs, key), keys).T)
    return Task(title, fun, x0, name, score, sign, constraints)


def _built_in(options: argparse.Namespace, dim: int) -> Task:
    check_name("problem", options.problem, (*rdsa.paper.PROBLEMS, "file.py:function"))
    if options.host:
        raise ValueError("--host is for your own function. The built-in problems are JAX.")
    if options.maximize:
        raise ValueError("--maximize is for your own function. The built-in problems are losses.")
    sigma = 0.1 if options.sigma is None else options.sigma
    problem = rdsa.paper.problem(options.problem, dim, sigma)
    if options.x0:
        problem = problem._replace(x0=jax.numpy.array(options.x0))
    title = f"{options.problem}, N = {dim}, sigma = {sigma:g}"
    return Task(
        title, problem.fun, problem.x0, "parameter error", lambda x: problem.error(x)[:, None]
    )


def _measured(fun: Any, points: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """A `Measured` for each point and seed."""
    table = np.empty((len(points), len(seeds)), object)

    def keep(point: int, indices: list[int], found: list[Any], failure: Any) -> None:
        table[point, indices[0]] = found[0]

    repeated, grid = np.repeat(points[:, None], len(seeds), 1), np.tile(seeds, (len(points), 1))
    rdsa.host(fun).evaluate(repeated, grid, [()] * len(points), np.ones(grid.shape, bool), keep)
    return table


def _host_score(fun: Any, seed: int) -> Callable[[Any], np.ndarray]:
    seeds = np.random.default_rng(abs(seed)).integers(2**31, size=_HOST_SEEDS)
    return lambda points: np.array(
        [[y.value for y in row] for row in _measured(fun, points, seeds)]
    )
