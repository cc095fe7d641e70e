"""Repeat every experiment of the paper in float64, and draw its figures into docs/figures."""

import argparse
import csv
import itertools
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import rdsa_jax as rdsa

BUDGET, RUNS = 50_000, 50
DIMENSIONS, SIGMAS = (5, 10), (0.001, 0.1)
METHODS = (*rdsa.paper.METHODS, "auto")
REFERENCE = Path(__file__).with_name("paper_reference.csv")
Errors = dict[tuple[str, int, float, str], "Curve"]


class Curve(NamedTuple):
    nfev: np.ndarray
    errors: np.ndarray  # (runs, records)

    @property
    def mean(self) -> float:
        return float(self.errors[:, -1].mean())

    @property
    def stderr(self) -> float:
        return float(self.errors[:, -1].std(ddof=1) / np.sqrt(len(self.errors)))


def reference() -> dict[tuple[str, str, float], dict[str, float]]:
    """Scores at N = 5: `expected` from a separate NumPy version, `authors` from theirs."""
    with REFERENCE.open() as file:
        return {
            (row.pop("method"), row.pop("objective"), float(row.pop("sigma"))): {
                name: float(value) for name, value in row.items()
            }
            for row in csv.DictReader(file)
        }


def experiment(
    method: str, dim: int, settings: list[tuple[str, float]], runs: int = RUNS
) -> dict[tuple[str, float], Curve]:
    """Run one method on each (problem, sigma). They share one compiled program."""
    names = sorted({name for name, _ in settings})
    exact, noisy = ([rdsa.paper.problem(n, dim, sigma).fun for n in names] for sigma in (0.0, 1.0))

    def loss(x: jax.Array, key: jax.Array, which: jax.Array, sigma: jax.Array) -> jax.Array:
        means = [fun(x, key) for fun in exact]
        return jax.lax.select_n(which, *means) + sigma * (noisy[0](x, key) - means[0])

    chosen = rdsa.auto() if method == "auto" else rdsa.paper.method(method)
    curves = {}
    for seed, (name, sigma) in enumerate(settings):
        problem, args = rdsa.paper.problem(name, dim), (np.int32(names.index(name)), sigma)
        result = rdsa.minimize(
            loss, problem.x0, BUDGET, method=chosen, runs=runs, key=seed, args=args
        )
        assert result.history is not None
        errors = np.asarray(problem.error(result.history.x))
        curves[name, sigma] = Curve(np.asarray(result.history.nfev[0]), errors)
    return curves


def panels(errors: Errors, dim: int) -> Any:
    """Make a figure, and return it with each panel's axes, setting and curves."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(3, 2, figsize=(11, 10), layout="constrained")
    found = []
    for ax, (name, sigma) in zip(
        axes.flat, itertools.product(rdsa.paper.PROBLEMS, SIGMAS), strict=True
    ):
        ax.set_title(f"{name}, N = {dim}, σ = {sigma}")
        curves = {
            m: errors[name, dim, sigma, m] for m in METHODS if (name, dim, sigma, m) in errors
        }
        found.append((ax, name, sigma, curves))
    return figure, found


def draw_bars(errors: Errors, dim: int, folder: Path) -> None:
    figure, found = panels(errors, dim)
    published = reference() if dim == 5 else {}
    for ax, name, sigma, curves in found:
        means, bars = zip(*((curve.mean, curve.stderr) for curve in curves.values()), strict=True)
        ax.barh(list(curves), means, xerr=bars, color="#9ecae1", label="rdsa-jax", log=True)
        theirs = {
            m: published[m, name, sigma]["authors"] for m in curves if (m, name, sigma) in published
        }
        if theirs:
            ax.plot(
                list(theirs.values()), list(theirs), "D", color="C3", ms=5, label="authors' program"
            )
        ax.invert_yaxis()
        ax.set_xlabel("mean parameter error")
    figure.legend(*found[0][0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig(folder / f"paper-bars-{dim}.png", dpi=80)


def draw_curves(errors: Errors, dim: int, folder: Path) -> None:
    figure, found = panels(errors, dim)
    for ax, _, _, curves in found:
        for method, curve in curves.items():
            colour = "black" if method == "auto" else f"C{METHODS.index(method) % 6}"
            style = "--" if method[0] == "1" else "-"
            ax.semilogy(curve.nfev, curve.errors.mean(axis=0), style, color=colour, label=method)
        ax.set(xlabel="measurements", ylabel="mean parameter error")
    figure.legend(*found[0][0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    figure.savefig(folder / f"paper-curves-{dim}.png", dpi=80)


def draw_surfaces(folder: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(10, 4), subplot_kw={"projection": "3d"})
    grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 80)] * 2), axis=-1)
    for ax, name in zip(axes, rdsa.paper.PROBLEMS[1:], strict=True):
        fun = rdsa.paper.problem(name, 2, 0.0).fun
        heights = jax.vmap(fun, (0, None))(jax.numpy.array(grid).reshape(-1, 2), jax.random.key(0))
        ax.plot_surface(grid[..., 0], grid[..., 1], np.reshape(heights, (80, 80)), cmap="viridis")
        ax.set_title(f"{name}, N = 2")
    figure.savefig(folder / "paper-surfaces.png", dpi=70, bbox_inches="tight")


def print_table(errors: Errors, dim: int) -> None:
    columns, published = list(itertools.product(rdsa.paper.PROBLEMS, SIGMAS)), reference()
    print(
        f"\n| N = {dim} | " + " | ".join(f"{name}, σ = {sigma}" for name, sigma in columns) + " |"
    )
    print("|---" + "|--:" * len(columns) + "|")
    for method in METHODS:
        cells = []
        for name, sigma in columns:
            curve, row = (
                errors.get((name, dim, sigma, method)),
                published.get((method, name, sigma)),
            )
            theirs = f" ({row['authors']:.1e})" if row and dim == 5 else ""
            cells.append("–" if curve is None else f"{curve.mean:.1e}{theirs}")
        print(f"| `{method}` | {' | '.join(cells)} |")
    ratios = [
        min(
            errors[key].mean for m in rdsa.paper.METHODS if (key := (name, dim, sigma, m)) in errors
        )
        / errors[name, dim, sigma, "auto"].mean
        for name, sigma in columns
    ]
    print("| best preset ÷ `auto` | " + " | ".join(f"{ratio:.2g}" for ratio in ratios) + " |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", type=Path, default=Path("docs/figures"))
    folder, began = parser.parse_args().figures, time.perf_counter()
    folder.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    draw_surfaces(folder)
    errors: Errors = {}
    for dim in DIMENSIONS:
        for method in METHODS:
            if "lex" in method and 2 * 3**dim > BUDGET:
                continue  # One step would cost more than the budget.
            curves = experiment(method, dim, list(itertools.product(rdsa.paper.PROBLEMS, SIGMAS)))
            errors |= {(name, dim, sigma, method): c for (name, sigma), c in curves.items()}
        print_table(errors, dim)
        draw_bars(errors, dim, folder)
        draw_curves(errors, dim, folder)
    print(f"\nFinished in {(time.perf_counter() - began) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()
