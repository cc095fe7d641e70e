"""Plots of results. They need the `plot` extra. Each returns its Matplotlib axes."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from rdsa_jax._core.checks import import_extra
from rdsa_jax._core.jax_settings import without_mesh
from rdsa_jax._core.trees import merge
from rdsa_jax._door.labels import trace_dressed
from rdsa_jax._door.result import History, Result

__all__ = ["compare", "convergence", "path"]

Metric = Callable[[Any], Any]
_MOST_PATHS = 20


def convergence(
    result: Result,
    metric: Metric | None = None,
    *,
    quantiles: tuple[float, float] = (0.1, 0.9),
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot progress against measurements: the median over runs, and a band between `quantiles`.

    `metric(params)` scores one point, such as its distance from a known optimum. Without it, the
    plot shows the values that the run measured: if they are noisy, as dots with a line for their
    trend. The scale is logarithmic if all are positive and span a factor of ten.

    >>> result = rdsa.minimize(rdsa.host(lambda x: np.sum((x - 1) ** 2)), [0.0, 0.0], budget=200)
    >>> rdsa.plot.convergence(result).get_xlabel()
    'measurements'
    """
    return compare({label: result}, metric, quantiles=quantiles, ax=ax)


@without_mesh
def compare(
    results: Mapping[Any, Result],
    metric: Metric | None = None,
    *,
    quantiles: tuple[float, float] = (0.1, 0.9),
    ax: Any = None,
) -> Any:
    """Plot the `convergence` of several results, given as `{name: result}`, on one pair of axes.

    >>> result = rdsa.minimize(rdsa.host(lambda x: np.sum((x - 1) ** 2)), [0.0, 0.0], budget=200)
    >>> len(rdsa.plot.compare({"auto": result}).lines)
    1
    """
    return _draw(results, metric, quantiles, ax, smooth=metric is None)


def _draw(
    results: Mapping[Any, Result], metric: Metric | None, quantiles: Any, ax: Any, smooth: bool
) -> Any:
    if not results:
        raise ValueError("There is nothing to compare. Pass {name: result} for each method.")
    if len(quantiles) != 2 or not 0 <= quantiles[0] <= quantiles[1] <= 1:
        raise ValueError(f"quantiles must be (low, high) between 0 and 1, not {quantiles}.")
    histories = {name: _history(result) for name, result in results.items()}
    ax, lowest, highest = _axes(ax), np.inf, -np.inf
    for name, history in histories.items():
        points = _with_frozen(history.x, results[name])
        scores = np.asarray(history.fun if metric is None else _scores(metric, points), float)
        # A failed run counts as the worst, rather than dropping out of the quantiles.
        scores = np.where(np.isnan(scores), np.inf, scores)
        levels, dots = [quantiles[0], 0.5, quantiles[1]], None
        if smooth and _is_noisy(scores):
            dots, scores = np.quantile(scores, 0.5, axis=0, method="nearest"), _trend(scores)
        low, median, high = np.quantile(scores, levels, axis=0, method="nearest")
        style = "-" if len(ax.lines) < 10 else "--"  # Matplotlib's colours repeat after ten.
        (line,) = ax.plot(history.nfev[0], median, style, label=name)
        if dots is not None:
            ax.scatter(history.nfev[0], dots, s=8, color=line.get_color(), alpha=0.35, lw=0)
            lowest = min(lowest, dots.min())
        if len(scores) > 1:
            ax.fill_between(history.nfev[0], low, high, color=line.get_color(), alpha=0.15, lw=0)
        lowest = min(lowest, low.min() if low.max() > 0 else -1)
        highest = max(highest, high.max())
    ax.set(xlabel="measurements", ylabel="measured value" if metric is None else "metric")
    if 0 <= 10 * lowest < highest:
        ax.set_yscale("log")
    ax.grid(alpha=0.3)
    if any(name is not None for name in results):
        beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if len(results) > 4 else {}
        ax.legend(frameon=False, **beside)
    return ax


@without_mesh
def path(
    result: Result,
    background: Metric | None = None,
    *,
    dims: tuple[int, int] = (0, 1),
    ax: Any = None,
) -> Any:
    """Plot the path of two parameters, for up to 20 runs. `dims` index the flattened parameters.

    `background(params)`, a loss without noise, adds contours. Other parameters are held at the
    first run's answer.

    >>> result = rdsa.minimize(rdsa.host(lambda x: np.sum((x - 1) ** 2)), [0.0, 0.0], budget=200)
    >>> rdsa.plot.path(result).get_xlabel()
    'parameter 0'
    """
    leaves, treedef = jax.tree.flatten(_history(result).x)
    parts = [leaf.reshape(*leaf.shape[:2], -1).astype(float) for leaf in leaves]
    flat = np.concatenate(parts, axis=-1)
    if len(set(dims)) != 2 or not all(0 <= dim < flat.shape[-1] for dim in dims):
        raise ValueError(f"dims must be two different indices below {flat.shape[-1]}, not {dims}.")
    ax, paths = _axes(ax), flat[:_MOST_PATHS, :, list(dims)]
    for points in paths:
        ax.plot(*points.T, ".-", color="C0", lw=1, ms=3, alpha=len(paths) ** -0.5)
    ax.plot(*paths[:, 0].T, "o", color="black", label="start")
    ax.plot(*paths[:, -1].T, "*", color="C3", ms=11, label="answer")
    ax.margins(0.15)
    if background is not None:
        limits = ax.get_xlim(), ax.get_ylim()
        mesh = np.meshgrid(*(np.linspace(low, high, 50) for low, high in limits))
        grid = np.tile(flat[0, -1], (50, 50, 1))
        grid[..., dims[0]], grid[..., dims[1]] = mesh
        pieces = np.split(grid, np.cumsum([part.shape[-1] for part in parts])[:-1], axis=-1)
        shaped = [p.reshape(50, 50, *x.shape[2:]) for p, x in zip(pieces, leaves, strict=True)]
        first = result.run(0) if np.ndim(result.status) else result
        heights = _scores(background, _with_frozen(jax.tree.unflatten(treedef, shaped), first))
        levels = np.unique(np.nanquantile(heights, np.linspace(0.1, 0.98, 12) ** 2))
        ax.contour(*mesh, heights, levels, colors="0.75", linewidths=0.8, zorder=0)
    ax.set(xlabel=f"parameter {dims[0]}", ylabel=f"parameter {dims[1]}")
    ax.legend(frameon=False)
    return ax


def _is_noisy(scores: np.ndarray) -> bool:
    """Whether the curves zigzag. Pure noise turns at two records in three."""
    with np.errstate(invalid="ignore"):
        changes = np.sign(np.diff(scores, axis=1))
    pairs = changes[:, 1:] * changes[:, :-1]  # 0 on a plateau, which tells nothing
    return scores.shape[1] > 8 and bool(np.sum(pairs < 0) > max(np.sum(pairs > 0) / 2, 2))


def _trend(scores: np.ndarray) -> np.ndarray:
    """Running means. Their window starts short, for a run changes fastest at first."""
    records, columns = scores.shape[1], []
    for record in range(records):
        half = min((record + 1) // 3, max(records // 10, 2))
        window = np.sort(scores[:, record - half : record + half + 1], axis=1)
        # Leaving out the two extremes keeps one outlier from making a bump.
        columns.append((window[:, 1:-1] if half > 1 else window).mean(axis=1))
    return np.stack(columns, axis=1)


def _axes(ax: Any) -> Any:
    if ax is None:
        _, ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    return ax


def _history(result: Result) -> History:
    """The history as NumPy arrays that always have a leading axis of runs."""
    if result.history is None:
        raise ValueError("This result has no history to plot. Pass history=50 to minimize.")
    if np.ndim(result.status) > 1:
        raise ValueError("This result comes from a sweep. Pick one setting with result.run(i).")
    index = ... if np.ndim(result.status) else None
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], result._plain.history)


def _with_frozen(points: Any, result: Result) -> Any:
    """Put back the leaves that a history leaves out. `points` has the axes (runs, records)."""
    shape, many = jax.tree.leaves(points)[0].shape[:2], np.ndim(result.status)

    def repeated(leaf: Any) -> np.ndarray:
        by_run = np.asarray(leaf)[:, None] if many else np.asarray(leaf)[None, None]
        return np.broadcast_to(by_run, shape + by_run.shape[2:])

    return merge(points, jax.tree.map(repeated, result._plain.x))


def _scores(metric: Metric, points: Any) -> np.ndarray:
    """Apply `metric` over two leading axes, in Python if JAX cannot trace it."""
    leaves, given = jax.tree.leaves(points), metric
    metric = lambda params: trace_dressed(given, params)  # noqa: E731
    shape, scores = leaves[0].shape[:2], None
    # JAX would round a host run's float64 points.
    if all(jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype for leaf in leaves):
        try:
            scores = np.asarray(jax.jit(jax.vmap(jax.vmap(metric)))(points))
        except (TypeError, ValueError):
            scores = None
    if scores is None:
        each = [metric(jax.tree.map(lambda x, i=i: x[i], points)) for i in np.ndindex(shape)]
        scores = np.reshape(each, shape + np.shape(each[0]))
    if scores.shape != shape:
        raise ValueError(f"The metric must give one number a point, not shape {scores.shape[2:]}.")
    return scores
