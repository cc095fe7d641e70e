"""What is kept of a step's calls on an executor, after Ctrl-C or an exception."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pytest

import rdsa_jax as rdsa
from tests.helpers import PERM, Recorder, assert_same, bowl

PATIENCE = 60  # seconds, after which a wait has surely gone wrong


def run(fun, resume=None, **options):
    return rdsa.minimize(rdsa.host(fun, **options), [0, 0], 40, method=PERM, resume=resume)


class InterruptedAtTheLastCall(Executor):
    """Of a step's four calls, three have ended by the time that Ctrl-C is noticed."""

    calls = 0

    def submit(self, task, *arguments):
        self.calls += 1
        if self.calls == 4:
            raise KeyboardInterrupt
        future = Future()
        future.set_result(task(*arguments))
        return future


@pytest.mark.parametrize(
    "die",
    [lambda: 1 / 0, lambda: np.nan, lambda: rdsa.Measured(np.inf), lambda: None],
    ids=["caught", "nan", "infinity", "nothing"],
)
def test_a_call_that_fails_along_with_ctrl_c_is_measured_again(die, tmp_path):
    loss = Recorder(lambda x: die() if len(loss.points) == 2 else bowl(x))
    options = {"catch": ArithmeticError, "log": tmp_path / "log.csv"}
    first = run(loss, executor=InterruptedAtTheLastCall(), **options)
    assert first.status == rdsa.Status.INTERRUPTED
    assert_same(run(loss, resume=first, **options), run(bowl))
    assert len(loss.points) == 41  # The two good calls were kept.
    assert len((tmp_path / "log.csv").read_text().splitlines()) == 1 + 40


TUNER = """
import signal, subprocess
from concurrent.futures import ThreadPoolExecutor
import rdsa_jax as rdsa

def simulate(x):
    command = ["sh", "-c", "echo started; exec sleep 60"] if hangs else ["true"]
    subprocess.run(command, check=True)
    return float(x @ x)

signal.signal(signal.SIGINT, signal.default_int_handler)
method, result = rdsa.first_order(rdsa.permutation(), 0.1, 0.1), None
for hangs in [True] * 20 + [False]:
    with ThreadPoolExecutor(4) as pool:
        fun = rdsa.host(simulate, executor=pool, catch=subprocess.SubprocessError)
        result = rdsa.minimize(fun, [1.0, 1.0], 8, method=method, resume=result)
print(result.nfev, result.nfailed)
"""


@pytest.mark.slow
def test_ctrl_c_to_a_process_group_leaves_no_failures():
    command = [sys.executable, "-c", TUNER]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as tuner:
        try:
            for _ in range(20):
                assert [tuner.stdout.readline() for _ in range(4)] == [b"started\n"] * 4
                os.killpg(tuner.pid, signal.SIGINT)
            assert tuner.stdout.read().split() == [b"8", b"0"]
        finally:
            tuner.kill()


class LikeDask(Executor):
    """Its futures never say that they are running. The first call ends well before the others."""

    def submit(self, task, *arguments):
        future = Future()
        try:
            value = task(*arguments)
        except RuntimeError as error:
            future.set_exception(error)
            return future
        timer = threading.Timer(0.2, lambda: future.cancelled() or future.set_result(value))
        timer.start()
        return future


def test_an_exception_drops_no_call_that_may_be_running():
    def fragile(x):
        if len(loss.points) == 1:
            raise RuntimeError("one bad point")
        return bowl(x)

    loss = Recorder(fragile)
    with pytest.raises(RuntimeError, match="one bad point") as caught:
        run(loss, executor=LikeDask())
    assert_same(run(loss, resume=caught.value.partial_result), run(bowl))
    assert len(loss.points) == 41


def test_an_error_in_submitting_drops_no_running_call():
    begun, may_end = threading.Semaphore(0), threading.Event()

    class Full(ThreadPoolExecutor):
        def submit(self, *arguments):
            if len(loss.points) == 2:
                threading.Timer(0.2, may_end.set).start()
                raise OSError("the queue is full")
            future = super().submit(*arguments)
            assert begun.acquire(timeout=PATIENCE)
            return future

    def slow(x):
        begun.release()
        assert may_end.wait(PATIENCE)
        return bowl(x)

    loss = Recorder(slow)
    with Full(4) as pool, pytest.raises(OSError, match="queue is full") as caught:
        run(loss, executor=pool)
    run(loss, resume=caught.value.partial_result)
    assert len(loss.points) == 40


def test_an_exception_cancels_the_calls_that_have_not_begun():
    class FirstCallOnly(ThreadPoolExecutor):
        def submit(self, *arguments):
            futures.append(Future() if futures else super().submit(*arguments))
            return futures[-1]

    futures = []
    with FirstCallOnly(1) as pool, pytest.raises(ZeroDivisionError):
        run(lambda x: 1 / 0, executor=pool)
    assert [future.cancelled() for future in futures] == [False, True, True, True]
