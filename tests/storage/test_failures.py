import multiprocessing
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rdsa_jax as rdsa
from tests.helpers import PERM, Recorder, assert_same, bowl, seeded_bowl

ROOT = Path(__file__).parents[2]


def counted(x, seed):
    if path := os.environ.get("CALLS"):
        with open(path, "a") as file:
            file.write(f"{seed}\n")
        time.sleep(0.005)
    return seeded_bowl(x, seed)


def experiment(folder=None):
    with ThreadPoolExecutor(2) as pool:
        loss = rdsa.host(counted, executor=pool, log=folder and f"{folder}/log.csv")
        return rdsa.minimize(loss, [0, 0], 400, method=PERM, checkpoint=folder and f"{folder}/run")


@pytest.mark.slow
def test_kills_repeat_only_the_calls_in_flight(tmp_path, monkeypatch):
    unbroken, calls = experiment(), tmp_path / "calls"
    calls.touch()
    other = rdsa.AskTell([0, 0], 400, method=PERM)
    other.save(tmp_path / "other")  # The first save is slow, and the child would not wait for it.
    monkeypatch.setenv("CALLS", str(calls))
    code = f"from tests.storage.test_failures import experiment; experiment({str(tmp_path)!r})"
    for moment in np.sort(np.random.default_rng(0).integers(10, 350, 2)):
        with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT) as child:
            target = max(moment, len(calls.read_text().split()) + 5)
            while len(calls.read_text().split()) < target and child.poll() is None:
                time.sleep(0.001)
            with pytest.raises(RuntimeError, match="in use"):
                other.save(tmp_path / "run")
            child.kill()
    assert_same(experiment(tmp_path), unbroken)
    # Each kill may catch a call on each worker, and one more on its way to the journal.
    assert 400 <= len(calls.read_text().split()) <= 400 + 2 * 4
    assert pd.read_csv(tmp_path / "log.csv").seed.nunique() == 400


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("stored", [True, False])
def test_an_exception_loses_no_finished_measurement(failure, stored, tmp_path):
    def fragile(x):
        if len(loss.points) == 15:
            raise failure
        return bowl(x)

    loss, options = Recorder(fragile), {"checkpoint": tmp_path} if stored else {}
    try:
        first = rdsa.minimize(rdsa.host(loss), [0, 0], 90, **options)
    except RuntimeError as error:
        first = error.partial_result
    result = rdsa.minimize(rdsa.host(loss), [0, 0], 90, **options or {"resume": first})
    assert len(loss.points) == 91
    assert_same(result, rdsa.minimize(rdsa.host(bowl), [0, 0], 90))


@pytest.mark.parametrize("threads", [0, 2])
def test_hung_and_crashing_calls_count_as_failures(threads):
    calls, release = iter(range(999)), threading.Event()

    def flaky(x):
        if (call := next(calls)) == 5:
            release.wait()
        return bowl(x) if call not in (2, 50) else 1 / 0

    with ThreadPoolExecutor(threads or 1) as pool, pytest.warns(RuntimeWarning) as shown:
        loss = rdsa.host(
            flaky, executor=pool if threads else None, timeout=1, catch=ArithmeticError
        )
        result = rdsa.minimize(loss, [0, 0], 200)
    release.set()
    assert (result.nfailed, len(shown)) == (3, 1)
    assert "ZeroDivisionError" in str(shown[0].message)
    assert_same(result.x, np.ones(2), 1e-3)


def test_a_dead_worker_gives_a_clear_error():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(os._exit, 1).exception()
        with pytest.raises(BrokenExecutor, match="new executor") as caught:
            rdsa.minimize(rdsa.host(bowl, executor=pool), [0, 0], 90)
    assert rdsa.minimize(rdsa.host(bowl), [0, 0], 90, resume=caught.value.partial_result).success


def test_a_step_is_told_in_parts_across_saves(tmp_path):
    whole, parts = (rdsa.AskTell([0, 0], 90) for _ in range(2))
    values = np.array([bowl(x) for x in whole.ask()])
    whole.tell(values)
    for indices in ([3, 0], [5], [1, 4, 2]):
        parts.tell(values[indices], indices)
        parts.save(tmp_path)
        parts = rdsa.AskTell([0, 0], 90).restore(tmp_path)
        if indices == [5]:
            assert parts.missing().tolist() == [1, 2, 4]
            with pytest.raises(ValueError, match="already has a value"):
                parts.tell([1.0], [3])
    assert_same(parts.result(), whole.result())


def test_ask_tell_takes_the_whole_steps_that_a_killed_run_left_in_its_journal(
    tmp_path, monkeypatch
):
    def killed(x):
        if len(loss.points) == 14:
            shutil.copytree(tmp_path / "run", tmp_path / "as killed")
        return bowl(x)

    monkeypatch.setattr("rdsa_jax._storage.checkpoint._LEAST_SECONDS_BETWEEN_SAVES", 1e9)
    loss = Recorder(killed)
    rdsa.minimize(rdsa.host(loss), [0, 0], 40, method=PERM, checkpoint=tmp_path / "run")
    run = rdsa.AskTell([0, 0], 40, method=PERM).restore(tmp_path / "as killed")
    assert run.missing().tolist() == [1, 2, 3]
    assert_same(run.ask(), np.array(loss.points[12:16]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The 'float_precision'")  # It is the default in newer pandas.
def test_the_log_reads_back_exactly_and_keeps_text_as_text(tmp_path):
    texts, seen = ["=1+1", "+a", "-b", "@c", 'comma, "quote"\nand ünïcode'], []

    def measure(p, seed):
        seen.append([seed, p["rate"], p["w"][1], bowl(p["w"]), -p["rate"]])
        extras = {"note": texts[len(seen) % 5]} | ({"late": -1} if len(seen) > 20 else {})
        return rdsa.Measured(bowl(p["w"]), [-p["rate"]], extras)

    x0 = {"rate": rdsa.real(0.1, 1e-3, 1, log=True), "w": [0, 0]}
    rdsa.minimize(rdsa.host(measure, log=tmp_path / "log.csv"), x0, 90)
    log = pd.read_csv(tmp_path / "log.csv", float_precision="round_trip")
    assert_same(log[["seed", "rate", "w[1]", "value", "constraints[0]"]].to_numpy(), np.array(seen))
    assert set(log.note) == {f"'{text}" for text in texts[:4]} | {texts[4]}
    assert log.late.sum() == 20 - len(seen)
    with pytest.raises(ValueError, match="left untouched"):
        rdsa.minimize(rdsa.host(bowl, log=tmp_path / "log.csv"), [0, 0], 90)


@pytest.mark.parametrize("path", ["gs://bucket/run", Path("s3://bucket/run")])
def test_a_url_is_refused(path):
    with pytest.raises(ValueError, match="local paths"):
        rdsa.minimize(bowl, [0, 0], 90, checkpoint=path)
