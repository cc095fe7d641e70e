import dataclasses
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import rdsa_jax as rdsa
from tests.helpers import PERM, Recorder, assert_same, bowl, noisy_bowl, seeded_bowl

ROOT = Path(__file__).parents[2]


def chain(rate):
    return optax.chain(rdsa.estimate_gradient(rdsa.bernoulli(), 0.1), optax.adam(rate))


ADAM = chain(0.05)


def run(path, fun=noisy_bowl, x0=(0, 0), budget=400, **options):
    return rdsa.minimize(fun, x0, budget, checkpoint=path, **{"method": ADAM} | options)


def stop_early(result):
    return np.all(result.nit >= 9)


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "run"
    run(path, callback=stop_early)
    return path


@pytest.fixture
def saved(template, tmp_path):
    return Path(shutil.copytree(template, tmp_path / "run"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"runs": 70},
        {"fun": rdsa.host(seeded_bowl), "method": None, "remeasure": 3, "bounds": (-1, 2)},
        {
            "x0": jnp.zeros(2, jnp.bfloat16),
            "method": rdsa.second_order(rdsa.permutation(), warm_start=PERM),
        },
    ],
)
def test_a_resumed_run_equals_an_unbroken_one(tmp_path, options):
    assert not np.any(run(tmp_path, callback=stop_early, **options).success)
    seen = []
    resumed = run(tmp_path, callback=lambda result: seen.append(np.max(result.nit)), **options)
    assert seen[0] == 10
    assert_same(resumed, run(None, **options))


def test_a_finished_run_measures_nothing_more(tmp_path):
    loss = Recorder(bowl)
    assert_same(run(tmp_path, rdsa.host(loss)), run(tmp_path, rdsa.host(loss)))
    assert len(loss.points) == 400


def test_a_run_that_fails_at_once_leaves_the_path_free(tmp_path):
    with pytest.raises(TypeError, match="scalar"):
        run(tmp_path, rdsa.host(lambda x: None))
    assert run(tmp_path, rdsa.host(bowl)).success


def test_a_failed_save_does_not_lose_the_result(saved, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    before = contents(saved)
    monkeypatch.setattr("rdsa_jax._storage.checkpoint._LEAST_SECONDS_BETWEEN_SAVES", 1e9)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space") as caught:
        patch.setattr("rdsa_jax._storage.checkpoint._pack", full_disk)
        run(saved, callback=lambda result: result.nit == 20)
    partial, whole = caught.value.partial_result, run(None)
    assert (partial.nit, partial.nfev) == (20, 40)
    assert_same(partial.x, run(None, callback=lambda result: result.nit == 20).x)
    assert {file: file.read_bytes() for file in before} == before
    assert_same(run(None, resume=partial), whole)
    assert_same(run(saved), whole)


def test_a_save_is_on_the_disk_before_the_older_one_goes(saved, monkeypatch):
    events, fsync, remove = [], os.fsync, shutil.rmtree

    def sync(descriptor):
        events.append((os.fstat(descriptor).st_ino, any(saved.glob("step-1?"))))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", sync)
    monkeypatch.setattr(shutil, "rmtree", lambda p, **k: events.append(p.name) or remove(p, **k))
    run(saved, callback=lambda _: True)
    in_time = events[: events.index("step-9")]
    for path in [saved / "step-10", *(saved / "step-10").rglob("*")]:
        assert (path.stat().st_ino, False) in in_time
    assert (saved.stat().st_ino, True) in in_time


def test_the_lock_outlasts_a_backup_of_the_directory(saved):
    probe = "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'ab'), fcntl.LOCK_EX | fcntl.LOCK_NB)"

    def back_up(_):
        shutil.copytree(saved, saved.with_name("backup"))
        other = [sys.executable, "-S", "-c", probe, saved / ".lock"]
        assert b"BlockingIOError" in subprocess.run(other, capture_output=True).stderr
        return True

    assert run(saved, callback=back_up).nit == 10


def test_of_a_checkpoint_and_a_result_the_further_one_counts(tmp_path):
    loss = Recorder(bowl)
    first = run(tmp_path, rdsa.host(loss), callback=stop_early)
    second = run(None, rdsa.host(loss), resume=first, callback=lambda result: result.nit == 50)
    run(tmp_path, rdsa.host(loss), resume=second, callback=lambda result: result.nit == 90)
    assert run(tmp_path, rdsa.host(loss), resume=first).nfev == len(loss.points) == 400


def test_a_journal_is_not_read_into_another_leg(tmp_path):
    options = {"method": PERM, "remeasure": 4}
    first = rdsa.AskTell([0, 0], 12, **options)
    for indices in (None, None, [0, 1]):
        first.tell(np.ones(2 if indices else 4), indices)
    first.save(tmp_path)
    journal = (tmp_path / "journal.jsonl").read_bytes()
    first.tell(np.ones(2), [2, 3])
    second = rdsa.AskTell([0, 0], 20, resume=first.result(), **options)
    second.save(tmp_path)
    # A kill during that save leaves the old lines. Give them the place of the next step.
    (tmp_path / "journal.jsonl").write_bytes(journal.replace(b"[1, 2,", b"[0, 2,"))
    assert len(rdsa.AskTell([0, 0], 20, **options).restore(tmp_path).missing()) == 4


def test_a_read_only_checkpoint_is_refused_before_any_measurement(tmp_path, monkeypatch):
    def read_only(_):
        raise PermissionError("Read-only file system")

    loss = Recorder(bowl)
    finished = run(tmp_path, rdsa.host(loss))
    monkeypatch.setattr("rdsa_jax._storage.checkpoint.locked", read_only)
    assert_same(run(tmp_path, rdsa.host(loss)), finished)
    with pytest.raises(ValueError, match="cannot be written"):
        run(tmp_path, rdsa.host(loss), budget=500)
    assert len(loss.points) == 400


@dataclasses.dataclass
class Pair:
    a: float
    b: float


@pytest.mark.parametrize("x0", [pd.Series({"b": 0.0, "a": 2.0}), Pair(2.0, 0.0)])
@pytest.mark.parametrize("wrap", [rdsa.host, lambda fun: fun])
def test_labelled_parameters_are_saved_and_come_back_by_label(x0, wrap, tmp_path):
    fun = wrap(lambda p: (p.a - 1) ** 2 + (p.b - 5) ** 2)
    run(tmp_path, fun, x0, method=PERM, callback=stop_early)
    resumed = run(tmp_path, fun, x0, method=PERM, callback=lambda r: r.nit <= 9)
    assert type(resumed.x) is type(x0)
    assert_same([resumed.x.a, resumed.x.b], [1, 5], 1e-4)
    assert_same(resumed._plain, run(None, fun, x0, method=PERM)._plain)


KILLED = """
import os, pathlib, shutil, signal, sys
import rdsa_jax._storage.checkpoint as checkpoint
from tests.storage.test_checkpoint import run

checkpoint._LEAST_SECONDS_BETWEEN_SAVES, checkpoint._MOST_TIME_SPENT_SAVING = 0, 1e9
path, moment = pathlib.Path(sys.argv[1]), sys.argv[2]

def kill(event, args):
    if moment == "writing" and event == "os.rename" and "arrays" in str(args[0]):
        os.kill(os.getpid(), signal.SIGKILL)
    if moment == "publishing" and event == "os.rename" and "step-" in str(args[1]):
        os.kill(os.getpid(), signal.SIGKILL)
    if moment == "cleaning" and event == "os.rmdir" and len(list(path.glob("step-*"))) > 1:
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(kill)
run(path)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "moment",
    [
        pytest.param("writing", marks=pytest.mark.slow),
        "publishing",
        pytest.param("cleaning", marks=pytest.mark.slow),
    ],
)
def test_sigkill_in_the_middle_of_a_save(saved, moment):
    child = subprocess.run([sys.executable, "-c", KILLED, saved, moment], cwd=ROOT)
    assert child.returncode == -signal.SIGKILL
    assert_same(run(saved), run(None))
    assert [entry.name for entry in saved.iterdir()] == ["step-200"]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"fun": lambda x, key: noisy_bowl(x - 0.1, key)}, "objective"),
        ({"method": chain(0.06)}, "method"),
        ({"method": None}, "method"),
        ({"x0": (0, 1)}, "start"),
        ({"key": 1}, "key"),
        ({"budget": 300}, "budget"),
        ({"bounds": (0, 2)}, "bounds"),
    ],
)
def test_another_run_is_refused_and_nothing_is_overwritten(saved, change, named):
    before = contents(saved)
    with pytest.raises(ValueError, match=f"different.*{named}"):
        run(saved, **change)
    assert contents(saved) == before


@pytest.mark.parametrize("damage", ["truncate", "delete", "edit", "future"])
def test_damage_is_refused_and_nothing_is_overwritten(saved, damage):
    header = saved / "step-9" / "run.json"
    if damage == "truncate":
        for file in contents(saved / "step-9" / "arrays"):
            file.write_bytes(file.read_bytes()[:-9])
    elif damage == "delete":
        header.unlink()
    else:
        change = {"step": 10} if damage == "edit" else {"version": 5}
        header.write_text(json.dumps(json.loads(header.read_text()) | change))
    before = contents(saved)
    with pytest.raises(ValueError, match="newer" if damage == "future" else "damaged"):
        run(saved)
    assert contents(saved) == before


def test_a_folder_of_other_files_is_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("…")
    with pytest.raises(ValueError, match="other files"):
        run(tmp_path)


def test_a_path_that_cannot_be_written_is_refused_before_any_measurement(tmp_path):
    (tmp_path / "file").touch()
    loss = Recorder(bowl)
    with pytest.raises(ValueError, match="cannot be written"):
        run(tmp_path / "file" / "run", rdsa.host(loss))
    assert not loss.points


def test_ask_tell_is_saved_between_an_ask_and_its_tell(tmp_path):
    first = rdsa.AskTell([0, 0], 400, method=ADAM)
    first.tell(list(map(bowl, first.ask())))
    points = first.ask()
    first.save(tmp_path)
    second = rdsa.AskTell([0, 0], 400, method=ADAM)
    with pytest.raises(ValueError, match="would undo"):
        second.save(tmp_path)
    second.restore(tmp_path)
    for each in (first, second):
        each.tell(list(map(bowl, points)))
    assert_same(second.result(), first.result())
