"""Checkpoints that releases 7e07423 and 18e4e7c wrote, beside what those went on to return."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rdsa_jax as rdsa
from tests.fixtures import version_2
from tests.fixtures.version_2 import ADAM, CASES, figures
from tests.helpers import PERM, assert_same, bowl, noisy_bowl, seeded_bowl
from tests.marks import slow, slow_except

FIXTURES = Path(__file__).parents[1] / "fixtures"


class Saved:
    def __init__(self, version, folder):
        self.source, self.folder = FIXTURES / version, folder
        with np.load(self.source / "results.npz") as results:
            self.then = dict(results)

    def path(self, name):
        """A copy, at a path that Orbax would take for a pattern."""
        copy = self.folder / f"{name} [old]"
        return copy if copy.exists() else shutil.copytree(self.source / name, copy)

    def check(self, name, result, fields=version_2.FIELDS, tolerance=1e-4):
        found = {k: v for k, v in figures(result).items() if k.split(".")[0] in fields}
        then = {k.removeprefix(f"{name}."): v for k, v in self.then.items()}
        assert found.keys() == {k for k in then if k.split(".")[0] in fields and k.count(".") == 1}
        for field, value in found.items():
            np.testing.assert_allclose(value, then[field], tolerance, 1e-6, err_msg=field)


@pytest.fixture
def v1(tmp_path):
    return Saved("v1", tmp_path)


@pytest.fixture
def v2(tmp_path):
    return Saved("v2", tmp_path)


def never(x, seed):
    raise AssertionError("A finished run was measured again.")


def journal_lines(path):
    journal = path / "journal.jsonl"
    return len({*journal.read_text().splitlines()} - {""}) if journal.exists() else 0


ENDED = [name for name in CASES if name.endswith(("finished", "stopped"))]
OTHER_METHODS = [name for name in CASES if not name.startswith("auto")]


@pytest.mark.parametrize("name", slow_except(ENDED, "auto-finished", "auto-kinds-finished"))
def test_a_finished_auto_opens_whole(name, v2):
    opened = CASES[name].run(v2.path(name), never)
    v2.check(name, opened)
    if name == "auto-finished":  # The figures are real ones, and they survive the present format.
        assert np.isfinite(opened.x_stderr).all()
        CASES[name].run(v2.folder / "new", resume=opened)
        v2.check(name, CASES[name].run(v2.folder / "new"))


@pytest.mark.slow
def test_a_finished_auto_goes_on_with_a_larger_budget(v2):
    case, path = CASES["auto-finished"], v2.path("auto-finished")
    more = case.run(path, budget=2000)
    assert np.all((more.nfev > 1950) & (more.nfev <= 2000) & more.success)
    past = v2.then["auto-finished.history.1"]
    assert_same(more.history.x[:, : past.shape[1]], past)
    assert_same(more.x, np.ones((2, 2)), 0.1)
    assert json.loads(next(path.glob("step-*/run.json")).read_text())["version"] == 4


@pytest.mark.parametrize("name", ["auto", "auto-legs", "auto-series"])
def test_an_unfinished_auto_opens_whole(name, v2):
    opened = CASES[name].run(v2.path(name), never, stop=rdsa.Stop(seconds=1e-9))
    v2.check(name, opened, ("x", "fun", "nfev", "nit", "nfailed", "history", "x_stderr", "hess"))


@pytest.mark.parametrize("name", ["auto-journal", slow("auto-constrained"), slow("auto-many")])
def test_an_unfinished_auto_spends_the_rest_and_counts_what_was_paid(name, v2):
    case, path, seeds = CASES[name], v2.path(name), []
    paid = v2.then[f"{name}.nfev.0"] + journal_lines(path)
    assert paid == (case.calls or paid)
    opened = case.run(path, never, stop=rdsa.Stop(seconds=1e-9))
    v2.check(name, opened, ("x", "history", "x_stderr", "hess", "constraints"))
    log = v2.source / f"{name}.csv"
    log = shutil.copy(log, v2.folder) if log.exists() else None
    result = case.run(path, lambda x, seed: seeds.append(seed), log)
    assert result.success
    assert 0.85 * case.budget < result.nfev == paid + len(seeds) <= case.budget
    past = v2.then[f"{name}.history.0"]
    assert_same(result.history.nfev[: len(past)], past)
    assert (np.diff(result.history.nfev) > 0).all()
    if name == "auto-many":
        assert bowl(result.x) < bowl(opened.x) / 2
    else:
        assert_same(np.asarray(result.x), v2.then[f"{name}.end.x.0"], 0.1)
    if log:
        table = pd.read_csv(log)
        assert table.seed.nunique() == len(table) == result.nfev
        assert table.value.isna().sum() == result.nfailed
    assert_same(figures(case.run(path, never)), figures(result))


def test_an_auto_that_was_remeasuring_needs_only_the_rest(v2):
    seeds = []
    result = CASES["auto-remeasuring"].run(
        v2.path("auto-remeasuring"), lambda *call: seeds.append(1)
    )
    assert len(seeds) == 5
    v2.check("auto-remeasuring.end", result)


@pytest.mark.slow
def test_runs_of_auto_that_had_stopped_stay_as_they_were(v2):
    result = CASES["auto-stopping"].run(v2.path("auto-stopping"))
    for field in ("x", "nfev", "nit", "status", "x_stderr"):
        assert_same(getattr(result, field)[:2], v2.then[f"auto-stopping.{field}.0"][:2], 1e-6)
    assert 1450 < result.nfev[2] <= 1500


@pytest.mark.parametrize("name", slow_except(OTHER_METHODS, "chain-journal"))
def test_other_methods_resume_exactly(name, v2):
    v2.check(f"{name}.end", CASES[name].run(v2.path(name)))


def test_scipys_checkpoint_is_recognized(v2):
    assert_same(version_2.through_scipy(v2.path("scipy")).x, v2.then["scipy.x"])


@pytest.mark.parametrize(
    ("name", "told", "options"),
    [
        slow("auto-asked", [], {}),
        slow("auto-told", [7, 0, 30], {}),
        ("perm-told", [7, 0], {"method": PERM}),
    ],
)
def test_a_step_that_was_handed_out_is_accepted(name, told, options, v2):
    run = version_2.asked(**options).restore(v2.path(name))
    v2.check(name, run.result())
    points, left = v2.then[f"{name}.points"], run.missing()
    assert sorted([*left, *told]) == list(range(len(points)))
    assert_same(run.seeds(), v2.then[f"{name}.seeds"])
    run.tell([np.nan], left[:1])
    run.save(v2.path(name))
    run = rdsa.AskTell(np.zeros(12), 1000, scale=2.0, **options).restore(v2.path(name))
    run.tell([bowl(x) for x in points[left[1:]]], left[1:])
    spent = v2.then[f"{name}.nfev.0"] + len(points)
    assert (run.result().nfev, run.result().nit, run.result().nfailed) == (spent, 6, 1)
    while not run.done:
        spent += len(run.ask())
        run.tell([bowl(x) for x in run.ask()])
    assert 900 < run.result().nfev == spent <= 1000
    assert bowl(run.result().x) < 1e-3


@pytest.mark.parametrize(
    ("name", "change", "named"),
    [
        ("auto-journal", {"maximize": True}, "maximize"),
        ("auto-journal", {"method": rdsa.auto(width=30)}, "width"),
        ("auto-journal", {"method": PERM}, "method"),
        ("auto-journal", {"history": 7}, "history"),
        ("chain-journal", {"method": None}, "method"),
        ("constrained", {"method": ADAM}, "method"),
        ("natural", {"key": 1}, "key"),
    ],
)
def test_another_run_is_still_refused(name, change, named, v2):
    with pytest.raises(ValueError, match=f"different.*{named}"):
        CASES[name].run(v2.path(name), never, **change)


def run_1(path, fun=noisy_bowl, budget=400, **options):
    return rdsa.minimize(fun, (0, 0), budget, checkpoint=path, **options)


VERSION_1 = {
    "chain": {"method": ADAM},
    "auto": {"fun": rdsa.host(seeded_bowl)},
    "calibrated": {"method": rdsa.second_order(rdsa.permutation_pairs(), warm_start=PERM)},
}


@pytest.mark.parametrize("name", slow_except(VERSION_1, "chain", "auto"))
def test_version_1_runs_go_on(name, v1):
    seen, options = [], VERSION_1[name]
    result = run_1(v1.path(name), callback=lambda result: seen.append(result.nit), **options)
    assert (seen[0], result.success) == (10, True)
    kept = 10 if name == "auto" else None
    assert_same(result.history.x[:kept], v1.then[f"{name}.history"][:kept], 1e-5)
    assert_same(result.history.nfev[:kept], v1.then[f"{name}.spent"][:kept])
    # The budget has no room for another step.
    assert result.nfev <= 400 < result.nfev + np.diff(result.history.nfev).max()
    assert_same(result.x, np.ones(2), 0.05)
    assert_same(run_1(v1.path(name), **options), result)


@pytest.mark.slow
def test_a_finished_version_1_auto_opens_whole_and_can_be_continued(v1):
    options = {"runs": 2, "remeasure": 5, "bounds": (-1, 3)}
    result = run_1(v1.path("auto-finished"), **options)
    found = {"history": result.history.x, "spent": result.history.nfev}
    for name in ("x", "fun", "nfev", "nit", "history", "spent"):
        assert_same((vars(result) | found)[name], v1.then[f"auto-finished.{name}"])
    assert_same(result.hess, np.tile(2 * np.eye(2), (2, 1, 1)), 0.5)
    more = run_1(v1.path("auto-finished"), budget=800, **options)
    step = np.diff(more.history.nfev)[:, -1]
    assert np.all((more.nfev > 800 - step) & (more.nfev <= 800) & more.success)
    assert_same(more.history.x[:, : result.history.x.shape[1]], result.history.x)


@pytest.mark.slow
def test_a_version_1_ask_tell_accepts_the_step_that_it_handed_out(v1):
    run = rdsa.AskTell(np.zeros(12), 400, scale=2.0).restore(v1.path("auto-asked"))
    assert_same(run.result().x, v1.then["auto-asked.x"])
    points = v1.then["auto-asked.points"]
    run.tell([bowl(x) for x in points])
    assert run.result().nfev == v1.then["auto-asked.nfev"] + len(points)
    while not run.done:
        run.tell([bowl(x) for x in run.ask()])
    assert run.result().nfev <= 400
    assert bowl(run.result().x) < 1e-6
