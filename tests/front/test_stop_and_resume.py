import functools
import pickle
import time

import jax
import numpy as np
import pytest
import scipy.optimize

import rdsa_jax as rdsa
from rdsa_jax import Status, Stop
from tests.helpers import PERM, SPSA, Recorder, assert_same, bowl, noisy_bowl, seeded_bowl
from tests.marks import slow

WARMED = rdsa.second_order(rdsa.permutation(), warm_start=PERM)


@pytest.mark.slow
@pytest.mark.parametrize("fun", [noisy_bowl, rdsa.host(seeded_bowl)])
@pytest.mark.parametrize("method", [None, slow(SPSA)])
def test_several_budgets_take_the_path_of_one(fun, method):
    results = [None]
    for budget in (250, 1000):
        results.append(
            rdsa.minimize(fun, [0, 0], budget, method=method, runs=2, resume=results[-1])
        )
    first, last, whole = (
        results[1],
        results[-1],
        rdsa.minimize(fun, [0, 0], 1000, method=method, runs=2),
    )
    assert_same((last.x, last.nfev, last.nit), (whole.x, whole.nfev, whole.nit), 1e-6)
    assert_same(last.history.x[:, : first.history.x.shape[1]], first.history.x)
    assert (np.diff(last.history.nfev) > 0).all()
    assert_same(last.history.nfev[:, -1], last.nfev)


@pytest.mark.slow
@pytest.mark.parametrize(("on_host", "step"), [(False, "jit(advance)"), (True, "jit(tell)")])
def test_the_defaults_step_is_compiled_once_for_all_budgets_and_legs(on_host, step, caplog):
    start = {"only here": [0, 0]}  # No other test has compiled a step for it.

    def loss(p, key):
        return bowl(p["only here"])

    fun = rdsa.host(loss) if on_host else loss
    with jax.log_compiles():
        first = rdsa.minimize(fun, start, 250, runs=2)
        assert f"Compiling {step}" in caplog.text
        caplog.clear()
        rdsa.minimize(fun, start, 77, runs=2)
        rdsa.minimize(fun, start, 555, runs=2, resume=first)
    assert "Compiling jit(_report_blocks)" in caplog.text
    assert f"Compiling {step}" not in caplog.text


def test_a_new_budget_shares_a_step_only_if_the_objective_is_unchanged():
    def shared_by(budget, order):
        roles[:] = order
        result = rdsa.minimize(loss, [0, 0], budget, stop=Stop(seconds=1e-9))
        return result._source.session.compiled.loop.general

    def loss(x):
        parts = x[0], x[1]
        return (parts[roles[0]] - 2 * parts[roles[1]]) ** 2

    roles = []
    assert shared_by(100, [0, 1]) is shared_by(200, [0, 1]) is not shared_by(300, [1, 0])


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, slow(WARMED)])
def test_a_checkpoint_goes_on_with_a_larger_budget_and_counts_every_call(method, tmp_path):
    loss, options = Recorder(bowl), {"method": method, "remeasure": 7, "checkpoint": tmp_path}
    rdsa.minimize(rdsa.host(loss), [0, 0], 200, callback=lambda r: r.nit == 3, **options)
    for budget in (300, 301, 301):
        result = rdsa.minimize(rdsa.host(loss), [0, 0], budget, **options)
        assert budget - 17 < result.nfev == len(loss.points) <= budget
    assert result.success


@pytest.mark.slow
@pytest.mark.parametrize(("n", "options"), [(12, {"scale": 2.0}), (120, {"history": 3})])
def test_legs_take_the_path_of_one_run_at_any_size(n, options, tmp_path):
    options = options | {"fun": rdsa.host(seeded_bowl), "x0": np.zeros(n)}
    whole = rdsa.minimize(budget=1000, **options)
    for budget in (400 if n > 100 else 100, 1000):
        last = rdsa.minimize(budget=budget, checkpoint=tmp_path, **options)
    assert_same((last.x, last.nfev, last.nit), (whole.x, whole.nfev, whole.nit), 1e-9)


SLOW = rdsa.first_order(rdsa.permutation(), learning_rate=0.02, delta=0.1)


@pytest.mark.parametrize("hosted", [slow(True), False])
def test_runs_that_stopped_at_different_steps_each_go_on_from_their_own(hosted):
    def loss(x, seed, floor):
        calls.append(floor)
        return floor + (seeded_bowl if hosted else noisy_bowl)(x, seed)

    calls, fun = [], rdsa.host(loss) if hosted else loss
    options = {"method": SLOW, "args": (rdsa.per_run([0.0, 0.9, 5.0]),)}
    first = rdsa.minimize(fun, [0, 0], 400, stop=Stop(fun=1.0), **options)
    assert first.nit.tolist() == [32, 64, 100]
    second = rdsa.minimize(fun, [0, 0], 400, resume=first, **options)
    assert not hosted or len(calls) == 1200
    whole = rdsa.minimize(fun, [0, 0], 400, **options)
    for name in ("x", "nfev", "nit", "status"):
        assert_same(getattr(second, name), getattr(whole, name), 1e-6)
    for run, spent in enumerate(np.asarray(second.history.nfev)):
        assert (np.diff(spent) >= 0).all()
        both = np.intersect1d(spent, whole.history.nfev[run], return_indices=True)
        assert_same(second.history.x[run][both[1]], whole.history.x[run][both[2]], 1e-6)


def test_a_run_that_stays_stopped_is_not_measured_again():
    def loss(x, floor):
        calls.append(floor)
        return floor + bowl(x)

    calls, options = [], {"method": SLOW, "remeasure": 3, "stop": Stop(fun=1.0)}
    options["args"] = (rdsa.per_run([0.0, 5.0]),)
    first = rdsa.minimize(rdsa.host(loss), [0, 0], 203, **options)
    second = rdsa.minimize(rdsa.host(loss), [0, 0], 406, resume=first, **options)
    assert second.nfev.tolist() == [calls.count(0), calls.count(5)] == [first.nfev[0], 406]
    for name in ("x", "fun", "nit", "status", "nfailed"):
        assert_same(getattr(second, name)[0], getattr(first, name)[0])


def test_a_stricter_stop_does_not_keep_the_old_verdict_when_no_step_is_left():
    options = {"fun": rdsa.host(bowl), "x0": [0, 0], "budget": 131, "method": SLOW, "remeasure": 3}
    first = rdsa.minimize(stop=Stop(fun=1.0), **options)
    second = rdsa.minimize(stop=Stop(fun=1e-9), resume=first, **options)
    assert (first.status, second.status) == (Status.TARGET_REACHED, Status.BUDGET_SPENT)
    assert (second.nfev, second.fun) == (first.nfev, first.fun)


def test_values_of_one_answer_are_not_used_for_the_next():
    def fragile(x):
        if len(loss.points) == 130:
            raise KeyboardInterrupt
        return bowl(x)

    loss, options = Recorder(fragile), {"method": SLOW, "remeasure": 3}
    first = rdsa.minimize(rdsa.host(loss), [0, 0], 406, stop=Stop(fun=1.0), **options)
    second = rdsa.minimize(rdsa.host(loss), [0, 0], 406, resume=first, **options)
    assert (first.nfev, second.nfev) == (128, len(loss.points) - 1)
    assert second.fun == pytest.approx(bowl(second.x), abs=1e-12)


def test_points_that_were_handed_out_outlast_a_larger_budget(tmp_path):
    first = rdsa.AskTell([0, 0], 8, method=PERM, remeasure=4)
    first.tell([bowl(x) for x in first.ask()])
    points = first.ask()  # the answer, four times
    first.save(tmp_path)
    second = rdsa.AskTell([0, 0], 16, method=PERM, remeasure=4).restore(tmp_path)
    assert_same(second.ask(), points)
    while not second.done:
        second.tell([bowl(x) for x in second.ask()])
    assert (second.result().nfev, second.result().nit) == (16, 2)


def test_resume_refuses_another_run():
    first = rdsa.minimize(noisy_bowl, [0, 0], 200, method=PERM)
    with pytest.raises(ValueError, match="different objective"):
        rdsa.minimize(lambda x: bowl(x - 1), [0, 0], 400, method=PERM, resume=first)
    with pytest.raises(ValueError, match="checkpoint="):
        rdsa.minimize(
            noisy_bowl, [0, 0], 400, method=PERM, resume=pickle.loads(pickle.dumps(first))
        )


def test_values_that_are_told_again_are_not_taken_for_the_next_steps(tmp_path):
    run = rdsa.AskTell([0.0, 0.0], 40, method=PERM)
    values = list(map(bowl, run.ask()))
    run.save(tmp_path)
    run = rdsa.AskTell([0.0, 0.0], 40, method=PERM).restore(tmp_path)
    run.tell(values)
    for again in (values,), (values[3], 3):
        with pytest.raises(RuntimeError, match="told twice"):
            run.tell(*again)
    assert (run.result().nfev, len(run.missing())) == (4, 4)
    run.tell([1.0, 2, 3, 4])  # as when saved values are replayed
    assert run.result().nfev == 8


@pytest.mark.slow
def test_each_run_stops_at_its_own_precision_and_is_measured_no_more():
    calls = {0.01: 0, 1.0: 0, 1000.0: 0}

    def loss(x, seed, noise):
        calls[noise] += 1
        return bowl(x) + noise * np.random.default_rng(seed).normal()

    options = {"args": (rdsa.per_run(list(calls)),), "remeasure": 2}
    result = rdsa.minimize(rdsa.host(loss), [0, 0], 3000, stop=Stop(x_stderr=0.01), **options)
    assert result.status.tolist() == [Status.PRECISE_ENOUGH] * 2 + [Status.BUDGET_SPENT]
    assert result.nfev.tolist() == sorted(set(calls.values()))
    assert result.success.all()
    assert result.x_stderr[:2].max() <= 0.01
    assert_same(result.history.x[:, -1], result.x)


@pytest.mark.slow
def test_a_stopped_run_goes_on_under_a_stricter_stop():
    run = functools.partial(rdsa.minimize, noisy_bowl, [0, 0], 10**6, runs=9)
    first = run(stop=Stop(x_stderr=1e-2))
    second = run(stop=Stop(x_stderr=3e-6), resume=first)
    assert (first.nfev < second.nfev).all()
    assert np.median(second.nfev) < 80_000  # One run in ten takes twice the usual 56,000.
    assert (second.status == Status.PRECISE_ENOUGH.value).all()
    assert np.abs(second.x - 1).max() < 4 * 3e-6


@pytest.mark.parametrize("method", [slow(None), PERM])
def test_a_target_needs_more_than_lucky_measurements(method):
    @jax.jit
    def run(floor):
        loss = lambda x, key: floor + bowl(x) + 0.1 * jax.random.normal(key)  # noqa: E731
        return rdsa.minimize(loss, [0, 0], 9000, method=method, runs=50, stop=Stop(fun=0.1))

    assert (run(0.15).status == Status.BUDGET_SPENT.value).all()
    reached = run(0.0)
    assert (reached.status == Status.TARGET_REACHED.value).all()
    assert (reached.nfev < 4500).all()
    assert max(map(bowl, reached.x)) < 0.1


def test_time_runs_out_and_the_run_can_go_on():
    def sluggish(x):
        time.sleep(0.01)
        return bowl(x)

    first = rdsa.minimize(rdsa.host(sluggish), [0, 0], 10**6, method=PERM, stop=Stop(seconds=0.2))
    assert (first.status, first.success) == (Status.OUT_OF_TIME, False)
    more = rdsa.minimize(
        rdsa.host(sluggish), [0, 0], 10**6, method=PERM, resume=first, callback=lambda _: True
    )
    assert more.nit == first.nit + 1


def test_precision_needs_auto():
    with pytest.raises(ValueError, match="error bars"):
        rdsa.minimize(bowl, [0, 0], 100, method=PERM, stop=Stop(x_stderr=0.1))


@pytest.mark.parametrize("maxiter", [0, 2])
def test_scipys_maxiter_is_exact_and_fun_is_the_value_at_x(maxiter):
    found = scipy.optimize.minimize(
        bowl, [0, 0], method=rdsa.scipy_method, options={"maxiter": maxiter}
    )
    assert (found.nit, found.nfev, found.success) == (maxiter, 6 * maxiter + 1, False)
    assert found.fun == bowl(found.x)
    assert maxiter or not found.x.any()
