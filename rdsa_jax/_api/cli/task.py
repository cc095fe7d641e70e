"""What the command minimizes, and how it scores an answer."""

import argparse
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import rdsa_jax as rdsa
from rdsa_jax._core.checks import check_name, whole_number
from rdsa_jax._door.calling import random_argument
from rdsa_jax._door.jax_objective import JaxObjective
from rdsa_jax._evaluate.vectorized import count_outputs

USER_MODULE = "_rdsa_problem"
_JAX_SEEDS, _HOST_SEEDS = 128, 32
# Shared seeds cancel noise that adds to a loss, but not noise in residuals, so a fit takes more.
_HOST_FIT_SEEDS = 128
_FIT_SCORE = "sum of squared mean residuals"
_RESIDUALS_AT_ONCE = 2**24  # over the points that are scored together, and all their seeds


class Task(NamedTuple):
    title: str
    fun: Any
    x0: Any
    score_name: str
    score: Callable[[Any], Any]  # from points (P, N) to scores (P, seeds), with the same seeds
    sign: int = 1  # −1 if higher scores are better
    noisy_constraints: int = 0
    bounds: tuple[np.ndarray, np.ndarray] | None = None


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
    bounds = _read_bounds(options.bounds, dim)
    task = _own(options, dim, bounds) if ":" in options.problem else _built_in(options, dim)
    return task._replace(bounds=bounds)


def _read_bounds(numbers: list[float] | None, dim: int) -> tuple[np.ndarray, np.ndarray] | None:
    if numbers is None:
        return None
    if len(numbers) not in (2, 2 * dim):
        raise ValueError(
            f"--bounds has {len(numbers)} numbers. Give LOW HIGH once for all parameters, or once "
            f"for each of the {dim}. --dim sets how many there are."
        )
    lower, upper = np.resize(numbers, (whole_number("--dim", dim), 2)).T
    if not np.all(lower <= upper):
        raise ValueError("--bounds takes pairs of LOW HIGH, but a LOW is not at most its HIGH.")
    return lower, upper


def _own(options: argparse.Namespace, dim: int, bounds: Any) -> Task:
    if options.sigma is not None:
        raise ValueError("--sigma is for the built-in problems. Your function has its own noise.")
    fun, x0 = _load(options.problem), np.array(options.x0 or np.zeros(whole_number("--dim", dim)))
    if bounds is not None:
        x0 = np.clip(x0, *bounds)
    title = f"{options.problem}, N = {dim}"
    name, sign = ("reward", -1) if options.maximize else ("loss", 1)
    if options.host:
        first = _measured(fun, x0[None], np.zeros(1, int))[0, 0]
        is_fit = first.residuals is not None
        return Task(
            title=title,
            fun=rdsa.host(fun),
            x0=x0,
            score_name=_FIT_SCORE if is_fit else name,
            score=_host_score(fun, options.seed, _HOST_FIT_SEEDS if is_fit else _HOST_SEEDS),
            sign=sign,
            noisy_constraints=len(first.constraints),
        )
    measure = JaxObjective(fun)
    try:
        constraints, residuals = count_outputs(measure.trace(x0, jax.random.key(0)))
    except TypeError as error:
        error.args = (str(error).replace("rdsa.host(fun)", "--host"),)
        raise
    except AttributeError as error:
        error.add_note("A JAX function gets a JAX key. If yours is plain Python, add --host.")
        raise
    count = 1 if random_argument(fun, 0) is None else _JAX_SEEDS
    keys = jax.random.split(jax.random.key(options.seed + 1), count)
    if residuals:
        fit_score = _jax_fit_score(measure, keys, residuals)
        return Task(title, fun, x0, _FIT_SCORE, fit_score, sign, constraints)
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
        problem = problem._replace(x0=jnp.array(options.x0))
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


def _host_score(fun: Any, seed: int, count: int) -> Callable[[Any], np.ndarray]:
    seeds = np.random.default_rng(abs(seed)).integers(2**31, size=count)

    def at_point(x: np.ndarray) -> np.ndarray:
        (found,) = _measured(fun, x[None], seeds)
        values = np.array([each.value for each in found])
        if not np.isfinite(values).all() or any(each.residuals is None for each in found):
            return values
        return _fit_scores(np.array([each.residuals for each in found]))

    return lambda points: np.array([at_point(x) for x in points])


def _jax_fit_score(measure: JaxObjective, keys: jax.Array, residuals: int) -> Callable[[Any], Any]:
    def at_point(x: jax.Array) -> jax.Array:
        outputs, rows = jax.lax.map(lambda key: measure.parts(x, key), keys)
        return jnp.where(jnp.isfinite(outputs[:, 0]), _fit_scores(rows), jnp.nan)

    at_once = max(_RESIDUALS_AT_ONCE // (len(keys) * residuals), 1)
    return jax.jit(lambda points: jax.lax.map(at_point, points, batch_size=at_once))


def _fit_scores(residuals: Any) -> Any:
    """From a row of residuals r for each seed, a score for each whose mean estimates ‖E r‖².

    Two seeds' rows are independent, so their product has that mean, and none of the noise's
    variance. A seed enters such products on both sides. Its deviation is therefore doubled, and
    resampling the scores then shows how much their mean varies.
    """
    seeds = len(residuals)
    if seeds == 1:  # The objective has no noise.
        return (residuals**2).sum(axis=1)
    mean_of_others = (residuals.sum(axis=0) - residuals) / (seeds - 1)
    products = (residuals * mean_of_others).sum(axis=1)
    return 2 * products - products.mean()
