"""Arguments that change with the step."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdsa_jax as rdsa
from tests.helpers import assert_same

# On (x − t)², with two measurements a step, it takes x half of the way to t.
HALVING = rdsa.first_order(rdsa.permutation(), learning_rate=0.25, delta=0.5)
ROWS = np.array([1.0, 5.0, -3.0])


def loss(x, target):
    return ((x - target) ** 2).sum()


def by_hand(targets):
    path = [0.0]
    for target in targets:
        path.append((path[-1] + target) / 2)
    return np.array(path)


def run(fun, arg, budget=20, **options):
    return rdsa.minimize(fun, [0.0], budget, method=HALVING, args=(arg,), **options)


BOTH = pytest.mark.parametrize("fun", [loss, rdsa.host(loss)], ids=["jax", "host"])


@BOTH
def test_rows_are_taken_in_turn_and_then_again(fun):
    result = run(fun, rdsa.per_step(ROWS))
    assert_same(result.history.x[:, 0], by_hand(np.resize(ROWS, 10)), 1e-5)


@BOTH
def test_a_function_gets_the_index_of_the_step(fun):
    result = run(fun, rdsa.per_step(jnp.sqrt))
    assert_same(result.history.x[:, 0], by_hand(np.sqrt(np.arange(10))), 1e-5)


@BOTH
def test_rows_may_differ_by_run(fun):
    table = np.array([ROWS, 2 * ROWS[::-1]])
    result = run(fun, rdsa.per_run(rdsa.per_step(table)))
    assert_same(result.x[:, 0], np.array([by_hand(np.resize(r, 10))[-1] for r in table]), 1e-5)


@pytest.mark.parametrize(
    "rows", [{"a": ROWS, "b": np.eye(3)}, [{"a": ROWS[i], "b": np.eye(3)[i]} for i in range(3)]]
)
def test_a_pytree_of_rows_or_a_list_of_pytrees_reaches_an_executor(rows):
    seen = []

    def record(x, row, scale):
        seen.append((row["a"], row["b"].argmax(), scale))
        return loss(x, row["a"])

    with ThreadPoolExecutor(2) as pool:
        args = rdsa.per_step(rows), rdsa.per_run([7, 7])
        rdsa.minimize(rdsa.host(record, executor=pool), [0.0], 8, method=HALVING, args=args)
    assert seen == [(ROWS[step % 3], step % 3, 7) for step in range(4) for _ in range(4)]


def test_under_jit_with_traced_rows():
    found = jax.jit(lambda rows: run(loss, rdsa.per_step(rows), runs=2).x)(ROWS)
    assert_same(found, by_hand(np.resize(ROWS, 10))[-1], 1e-5)


def batched(points, target):
    return ((points - target) ** 2).sum(axis=1)


@pytest.mark.parametrize("fun", [loss, rdsa.host(loss), rdsa.host(batched, batched=True)])
def test_each_remeasurement_gets_the_next_row(fun):
    result = run(fun, rdsa.per_step(ROWS), budget=25, remeasure=5)
    values = (float(result.x[0]) - ROWS[np.arange(10, 15) % 3]) ** 2
    assert_same(result.fun, values.mean(), 1e-5)
    assert_same(result.fun_stderr, values.std(ddof=1) / 5**0.5, 1e-5)


def clock(x, step):
    return rdsa.Measured(loss(x, 1.0), extras={"step": step})


@pytest.mark.parametrize("fun", [clock, rdsa.host(clock)])
def test_remeasuring_follows_the_step_at_which_a_run_stopped(fun):
    result = run(fun, rdsa.per_step(jnp.abs), budget=400, remeasure=3, stop=rdsa.Stop(fun=0.5))
    assert result.nit < 100 and result.extras["step"] == result.nit + 1


@BOTH
def test_the_count_goes_on_after_a_resume_or_a_checkpoint(fun, tmp_path):
    first = run(fun, rdsa.per_step(ROWS), budget=8, checkpoint=tmp_path)
    for options in ({"resume": first}, {"checkpoint": tmp_path}):
        result = run(fun, rdsa.per_step(ROWS), **options)
        assert_same(result.x[0], by_hand(np.resize(ROWS, 10))[-1], 1e-5)
    with pytest.raises(ValueError, match="different args"):
        run(fun, rdsa.per_step(np.array([1.0, 5.0, -4.0])), checkpoint=tmp_path)


def test_a_checkpoint_knows_a_function_by_its_values(tmp_path):
    def go(rate):
        return run(rdsa.host(loss), rdsa.per_step(lambda n: rate**n), checkpoint=tmp_path)

    assert_same(go(0.9).x, go(0.9).x)
    with pytest.raises(ValueError, match="different function in per_step"):
        go(0.8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rdsa.per_step(3.0), "same number of rows"),
        (lambda: rdsa.per_step([]), "at least one"),
        (lambda: rdsa.per_step(iter(ROWS)), "list of an iterator"),
        (lambda: rdsa.per_step((ROWS, ROWS[:2])), "same number of rows"),
        (lambda: rdsa.per_step([ROWS, ROWS[:2]]), "short last batch"),
        (lambda: rdsa.per_step(rdsa.per_run(ROWS)), r"per_run\(rdsa.per_step"),
        (lambda: run(loss, rdsa.per_step(["a", "b"])), "only take numbers"),
        (lambda: run(loss, rdsa.per_step(lambda n: ROWS[n])), "function in per_step"),
        (lambda: run(loss, rdsa.per_step(lambda n: np.random.rand())), "from call to call"),
        (lambda: rdsa.minimize(loss, rdsa.per_step(ROWS), 100), "entry of args"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        call()
