import dataclasses
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import rdsa_jax as rdsa
from rdsa_jax._api.cli.main import _parser, main
from rdsa_jax._api.cli.task import read_task
from tests.helpers import PERM, assert_same, bowl, noisy_bowl

OWN = """
import jax, numpy as np, rdsa_jax as rdsa
def traced(x, key):
    return ((x - 3) ** 2).sum() + 0.001 * jax.random.normal(key)
def plain(x):
    return float(np.sum((x - 3) ** 2))
def drawing(x, rng: np.random.Generator):
    return plain(x) + 2 * rng.normal()
def unannotated(x, rng):
    return rng.normal()
def limited(x):
    return rdsa.Measured(x @ x, [1 - x[0]])
def traced_fit(x, key):
    return rdsa.Measured(residuals=x * (1 + 0.5 * jax.random.normal(key, (2,))) - 1)
def plain_fit(x, rng: np.random.Generator):
    return rdsa.Measured(residuals=x * (1 + 0.5 * rng.normal(size=2)) - 1)
def exact_fit(x):
    return rdsa.Measured(residuals=x - 1)
def wells(x):
    return min(np.sum((x - [-4, 3]) ** 2) / 8 + 1, np.sum((x - 3) ** 2))
def broken(x):
    raise ValueError("my own fault")
"""


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "own.py").write_text(OWN)
    yield
    plt.close("all")


@pytest.mark.parametrize(
    "options",
    ["--dim 2 --sigma 0.001", "--problem own.py:traced --x0 1 -2", "--problem own.py:plain --host"],
)
def test_the_command_prints_a_table_and_saves_a_plot(options, capsys, tmp_path):
    assert main(f"--methods perm --runs 4 --budget 1500 {options}".split()) == 0
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("perm"))
    assert abs(float(row.split()[1])) < 0.01
    assert plt.imread(tmp_path / "comparison.png").std() > 0


@pytest.mark.parametrize("problem", ["traced_fit", "plain_fit --host", "exact_fit"])
def test_a_fit_is_scored_by_its_mean_residuals(problem):
    """With noise, the mean of the squares would be 0.5 at the best point, and 0.4 at the next."""
    task = read_task(_parser().parse_args(f"--problem own.py:{problem} --dim 2".split()))
    scores = task.score(np.array([[1.0, 1.0], [0.8, 0.8], [0.0, 0.0]]))
    np.testing.assert_allclose(np.mean(scores, axis=1), [0, 0.08, 2], atol=0.06)


def test_without_matplotlib_it_still_prints(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(["--methods", "1spsa", "--runs", "2", "--budget", "20"]) == 0
    output = capsys.readouterr().out
    assert "1spsa" in output
    assert "rdsa-jax[plot]" in output


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--methods 1spsa adam", "auto, spsa"),
        ("--methods 1spsa 2rdsa-lex-dp --budget 500", "costs 729"),
        ("--problem cubic", "file.py:function"),
        ("--problem missing.py:f", "no Python file"),
        ("--problem own.py:nope", "traced, plain"),
        ("--problem own.py:plain", "--host"),
        ("--problem own.py:limited --methods auto spsa", "spsa: Noisy constraints"),
        ("--problem own.py:limited --methods auto spsa --host", "spsa: Noisy constraints"),
        ("--plot missing/a.png", "does not exist"),
        ("--plot /proc/a.png", "cannot be written"),
        ("--budget 1.5", "whole number"),
        ("--runs 0", "runs must be"),
        ("--dim 3 --x0 1 2", "2 values"),
        ("--dim 3 --bounds 0 1 0 1", "each of the 3"),
        ("--bounds 1 0", "LOW HIGH"),
        ("--problem own.py:traced --methods global-search", "Give --bounds"),
        ("--bounds 0 inf --methods global-search", "Give --bounds"),
        ("--problem own.py:limited --bounds 0 2 --methods global-search", "add a penalty"),
    ],
)
def test_bad_options_fail_before_any_run(options, message, capsys):
    with pytest.raises(SystemExit):
        main(options.split())
    output = capsys.readouterr()
    assert message in output.err
    assert output.out == ""


@pytest.mark.parametrize("metric", [bowl, lambda x: float(bowl(x))])
def test_convergence_draws_the_median_and_a_band(metric):
    result = rdsa.minimize(noisy_bowl, [0, 0], 80, method=PERM, runs=5)
    ax = rdsa.plot.convergence(result, metric)
    expected = np.median(((np.asarray(result.history.x) - 1) ** 2).sum(-1), axis=0)
    assert_same(ax.lines[0].get_xydata(), np.stack([result.history.nfev[0], expected], 1), 1e-6)
    assert (len(ax.collections), ax.get_yscale()) == (1, "log")


def test_comparison_and_path():
    result = rdsa.minimize(rdsa.host(lambda p: bowl(p["a"]) - 5), {"a": [0, 3]}, 80, method=PERM)
    ax = rdsa.plot.compare({"one": result, "two": result})
    assert [text.get_text() for text in ax.get_legend().texts] == ["one", "two"]
    assert ax.get_yscale() == "linear"
    ax = rdsa.plot.path(result, lambda p: bowl(p["a"]))
    assert_same(ax.lines[0].get_xydata(), result.history.x["a"])
    with pytest.raises(ValueError, match="no history"):
        rdsa.plot.path(rdsa.minimize(rdsa.host(bowl), [0, 0], 8, method=PERM, history=0))


@pytest.mark.slow
def test_methods_are_ranked_through_noise_that_swamps_their_differences(capsys):
    options = "--problem own.py:drawing --host --x0 -1e0 0 --budget 1e3 --runs 8 --methods"
    main(f"{options} auto 1spsa".split())
    output = capsys.readouterr().out
    assert "Best: auto" in output
    assert "told apart" not in output


def test_equal_methods_cannot_be_told_apart():
    from rdsa_jax._api.cli import ranking

    rng = np.random.default_rng(0)
    trials = [ranking.rank({k: rng.normal(size=(9, 4)) for k in "ab"}) for _ in range(50)]
    assert np.mean(["told apart" in ranking.describe(trial) for trial in trials]) > 0.9


def test_the_users_exception_keeps_its_traceback():
    with pytest.raises(ValueError, match="my own fault") as caught:
        main(["--problem", "own.py:broken"])
    assert any(str(entry.path).endswith("own.py") for entry in caught.traceback)
    with pytest.raises(AttributeError, match=r"np.random.Generator"):
        main(["--problem", "own.py:unannotated", "--host", "--methods", "1spsa"])


def test_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert rdsa.__version__ in capsys.readouterr().out


def test_a_noisy_history_is_drawn_with_its_trend():
    result = rdsa.minimize(bowl, [0.0, 0.0], 200, method=PERM)
    truth = 10 * np.exp(-np.arange(51) / 20)
    noisy = truth + np.random.default_rng(0).normal(size=51)

    def drawn(values):
        history = result.history._replace(fun=values)
        return rdsa.plot.convergence(dataclasses.replace(result, history=history))

    ax = drawn(noisy)
    assert np.std(ax.lines[0].get_ydata() - truth) < 0.6 * np.std(noisy - truth)
    assert ax.collections[0].get_offsets()[:, 1].tolist() == noisy.tolist()
    assert drawn(np.where(np.arange(51) < 14, noisy, 0)).collections
    assert drawn(truth).lines[0].get_ydata().tolist() == truth.tolist()


def test_bounds_hold_for_every_method_and_move_the_start_inside(capsys):
    options = "--problem own.py:plain --host --dim 2 --bounds 1 2 -inf 1 --budget 400 --runs 2"
    assert main(f"{options} --methods perm".split()) == 0
    row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("perm"))
    assert float(row.split()[1]) == pytest.approx(1 + 4, abs=0.1)


@pytest.mark.slow
def test_the_search_beats_the_default_on_many_minima(capsys):
    options = "--problem own.py:wells --host --x0 -4 4 --bounds -5 5 --budget 2000 --runs 8"
    assert main(f"{options} --methods auto global_search".split()) == 0
    output = capsys.readouterr().out
    assert "Best: global-search" in output
    assert "local runs reached this minimum" in output


def test_the_abbreviation_of_budget_still_works():
    assert _parser().parse_args(["--b", "70"]).budget == 70
