"""Ten times the job takes about ten times the work, counted in calls rather than in seconds."""

from concurrent.futures import BrokenExecutor, Executor, Future

import jax
import numpy as np
import pytest

import rdsa_jax as rdsa
from tests.helpers import SPSA


class Counted(str):
    comparisons = 0
    __hash__ = str.__hash__

    def __eq__(self, other):
        Counted.comparisons += 1
        return str.__eq__(self, other)


def test_a_dead_pools_calls_are_cancelled_once():
    cancelled = []

    class Dead(Executor):
        def submit(self, *_):
            future = Future()
            future.set_exception(BrokenExecutor())
            future.cancel = lambda: cancelled.append(1)
            return future

    with pytest.raises(BrokenExecutor):
        rdsa.minimize(rdsa.host(sum, executor=Dead()), [1.0, 1.0], 4, method=SPSA, runs=100)
    assert 0 < len(cancelled) <= 200


def test_telling_a_point_does_not_go_over_those_told_before():
    class Watched(dict):
        passes = 0

        def __iter__(self):
            Watched.passes += 1
            return super().__iter__()

        def values(self):
            return (self[key] for key in self)

    run = rdsa.AskTell([1.0, 1.0], 4, method=SPSA, runs=100)
    session = run._session
    session.ledger[session.moment] = Watched()
    for place in run.missing():
        run.tell([1.0], [place])
    assert run.result().nit.min() == 1
    assert Watched.passes <= 2


def test_a_row_of_the_log_does_not_search_its_columns(tmp_path, monkeypatch):
    names = [Counted(f"p{i}") for i in range(300)]
    monkeypatch.setattr("rdsa_jax._storage.log.parameter_names", lambda _: names)
    monkeypatch.setattr("rdsa_jax._storage.log._cell", lambda cell: Counted(cell))
    log = tmp_path / "log.csv"
    rdsa.minimize(rdsa.host(sum, log=log), np.zeros(300), 2, method=SPSA)
    assert Counted.comparisons < 10 * 300
    assert len(log.read_text().splitlines()) == 3


def test_the_compiled_step_grows_with_the_number_of_leaves():
    def lines(leaves):
        def run(x0):
            return rdsa.minimize(lambda p: sum(p.values()), x0, 4, method=SPSA, history=0).x

        start = {f"p{i}": 0.0 for i in range(leaves)}
        return jax.jit(run).lower(start).compile().as_text().count("\n")

    assert lines(40) < 5 * lines(8)
