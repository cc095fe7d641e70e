import multiprocessing
import os
import signal
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdsa_jax as rdsa
from rdsa_jax._door.measured import as_measurement
from tests.helpers import NEWTON, PERM, SPSA, Recorder, assert_same, bowl, noisy_bowl, seeded_bowl
from tests.marks import slow

WARMED = rdsa.second_order(rdsa.uniform(), warm_start=rdsa.first_order(rdsa.bernoulli()))


def test_arithmetic_is_float64_while_jax_stays_float32():
    def loss(x):
        assert type(x) is np.ndarray
        assert (x.dtype, x.shape, jnp.zeros(1).dtype) == (np.float64, (2,), np.float32)
        return 1e6 + 1e-3 * bowl(x)

    assert_same(rdsa.minimize(rdsa.host(loss), jnp.zeros(2), 500).x, np.ones(2), 1e-4)
    assert_same(
        rdsa.gradient(rdsa.host(lambda x: 1e6 + 1e-3 * bowl(x)), [0], rdsa.permutation(), 1),
        -2e-3,
        1e-9,
    )


def test_inside_a_compiled_float32_pipeline():
    loss, tx = (
        rdsa.host(lambda x: 1e6 + 1e-3 * bowl(x)),
        rdsa.estimate_gradient(rdsa.permutation(), 0.5),
    )
    gradient = jax.jit(jax.vmap(lambda x: tx.update(None, tx.init(x), x, value_fn=loss)[0]))
    assert_same(gradient(jnp.array([[0.0], [3.0]])), np.array([[-2e-3], [4e-3]]), 1e-8)


@pytest.mark.slow
def test_it_follows_the_same_path_as_a_jax_objective(x64):
    runs = [
        rdsa.minimize(fun, [0.0, 3.0], 300, method=WARMED, runs=2)
        for fun in (bowl, rdsa.host(bowl))
    ]
    assert_same(*runs, 1e-8)


@pytest.mark.parametrize("method", [None, NEWTON, WARMED, slow(rdsa.paper.method("2spsa"))])
def test_a_counter_equals_nfev(method):
    loss = Recorder(bowl)
    result = rdsa.minimize(rdsa.host(loss), [0, 0], 333, method=method, remeasure=5)
    assert 320 < len(loss.points) == result.nfev <= 333
    assert_same(loss.points[-1], result.x)
    assert_same(result.fun, bowl(result.x), 1e-12)


def test_a_batched_function_gets_one_call_a_step():
    calls = []

    def loss(points, seeds):
        calls.append(points.shape)
        return [seeded_bowl(*pair) for pair in zip(points, seeds, strict=True)]

    result = rdsa.minimize(rdsa.host(loss, batched=True), [0, 0], 40, method=PERM)
    assert calls == [(4, 2)] * 10
    assert_same(result, rdsa.minimize(rdsa.host(seeded_bowl), [0, 0], 40, method=PERM))


def test_args_arrive_untouched_or_split_by_run():
    marker = object()

    def loss(x, target, other):
        assert other is marker
        return bowl(x - target)

    result = rdsa.minimize(
        rdsa.host(loss), [0], 200, method=PERM, args=(rdsa.per_run([1, 2]), marker)
    )
    assert_same(result.x, np.array([[2], [3]]), 1e-6)


def on(executor):
    return rdsa.minimize(rdsa.host(seeded_bowl, executor=executor), [0, 0], 40, method=PERM)


@pytest.mark.slow
def test_pools_give_the_same_result():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as processes:
        assert_same(on(processes), on(None))
    for workers in (1, 5):
        with ThreadPoolExecutor(workers) as threads:
            assert_same(on(threads), on(None))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_dask_cluster_gives_the_same_result():
    from dask.distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        assert_same(on(client.get_executor(pure=False)), on(None))


def test_the_callers_arrays_are_safe_and_a_method_can_be_reused():
    def vandal(x):
        value, x[:] = bowl(x), 99
        return value

    x0, upper = np.zeros(2), np.full(2, 5.0)
    first, second = (
        rdsa.minimize(rdsa.host(f), x0, 200, method=WARMED, bounds=(None, upper))
        for f in (vandal, bowl)
    )
    assert_same(first, second)
    assert_same((x0, upper), (np.zeros(2), np.full(2, 5.0)))


def queue_cost(x, seed):
    """Mean wait of 200 customers at one server, by Lindley's recursion, plus the server's price."""
    arrivals, work = np.random.default_rng(seed).exponential(size=(2, 200))
    walk = np.concatenate([[0], np.cumsum(work / x[0] - arrivals)])
    return np.mean(walk - np.minimum.accumulate(walk)) + x[0]


def test_common_random_numbers_cut_a_queues_variance():
    def slopes(common):
        method = rdsa.first_order(rdsa.permutation(), 1.0, 0.05)
        options = {"method": method, "runs": 300, "common_random_numbers": common}
        return 2 - rdsa.minimize(rdsa.host(queue_cost), [2.0], 2, **options).x

    independent, common = slopes(False), slopes(True)
    assert independent.var() > 20 * common.var()
    assert common.mean() == pytest.approx(1 - 3 / 4, abs=0.08)  # The wait is 1 / (μ² − μ).


@pytest.mark.parametrize(("common", "distinct"), [(False, 40), (True, 10)])
def test_seeds_are_shared_only_on_request(common, distinct):
    seeds = []
    loss = rdsa.host(lambda x, seed: seeds.append(seed) or 0.0)
    rdsa.minimize(loss, [0, 0], 40, method=PERM, common_random_numbers=common)
    assert len(set(seeds)) == distinct
    assert all(type(seed) is int and 0 <= seed < 2**31 for seed in seeds)


@pytest.mark.parametrize("method", [SPSA, rdsa.first_order(rdsa.permutation()), None])
def test_occasional_nan_converges_and_constant_nan_says_so(method):
    def flaky(x, seed):
        return np.nan if seed % 10 == 0 else seeded_bowl(x, seed)

    result = rdsa.minimize(rdsa.host(flaky), [0, 0], 1500, method=method)
    assert_same(result.x, np.ones(2), 0.05)
    assert result.success
    assert result.nfailed == pytest.approx(150, abs=45)
    broken = rdsa.minimize(rdsa.host(lambda x: np.nan), [0, 0], 1500, method=method)
    assert (broken.status, broken.x.tolist()) == (rdsa.Status.NOT_FINITE, [0, 0])


def failing_after(calls, fail):
    loss = Recorder(lambda x: fail() if len(loss.points) > calls else bowl(x))
    return rdsa.host(loss)


def test_an_exception_arrives_as_it_is_with_the_progress():
    error = KeyError("licence server")

    def fail():
        raise error

    with pytest.raises(KeyError) as caught:
        rdsa.minimize(failing_after(41, fail), [0, 0], 400, method=PERM)
    assert caught.value is error
    assert (error.partial_result.status, error.partial_result.nit) == (rdsa.Status.RAISED, 10)
    assert_same(error.partial_result.x, np.full(2, 1 - 0.8**10), 1e-12)


def test_ctrl_c_leaves_a_usable_result():
    loss = failing_after(41, lambda: signal.raise_signal(signal.SIGINT))
    result = rdsa.minimize(loss, [0, 0], 400, method=PERM)
    assert (result.status, result.nit, result.history.nfev[-1]) == (rdsa.Status.INTERRUPTED, 10, 40)
    assert_same(result.history.x[-1], result.x)


def test_ctrl_c_interrupts_compiled_code():
    import threading

    def run(**options):
        return rdsa.minimize(noisy_bowl, [0, 0], 2 * 10**9, method=SPSA, runs=256, **options)

    run(callback=lambda _: True)
    threading.Timer(1.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    result = run()
    assert (result.status == rdsa.Status.INTERRUPTED.value).all()
    assert (result.nit > 0).all()


@pytest.mark.parametrize("fun", [noisy_bowl, rdsa.host(seeded_bowl)])
def test_a_callback_watches_and_stops_without_changing_the_path(fun):
    def run(**options):
        return rdsa.minimize(fun, [0, 0], 60, method=SPSA, history=31, **options)

    seen, plain = [], run()
    assert_same(run(callback=seen.append, callback_every=10), plain)
    assert [(r.nit, r.nfev) for r in seen] == [(10, 20), (20, 40), (30, 60)]
    stopped = run(callback=lambda result: result.nit == 7)
    assert stopped.status == rdsa.Status.STOPPED_BY_CALLBACK
    assert_same(stopped.x, plain.history.x[7])


def test_the_progress_bar_shows_on_a_terminal_only(capsys, monkeypatch):
    monkeypatch.setattr("rdsa_jax._api.driver._BAR_DELAY_SECONDS", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    on(None)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    on(None)
    assert "/40" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, slow(WARMED)])
def test_ask_tell_follows_minimize(method):
    options = {"method": method, "key": 5, "bounds": ([-1, -1], [2, 2]), "remeasure": 4}
    run = rdsa.AskTell([0, 0], 300, **options)
    with pytest.raises(TypeError, match="one for each point"):
        run.tell([1.0])
    while not run.done:
        run.tell(list(map(seeded_bowl, run.ask(), run.seeds())))
    assert_same(run.result(), rdsa.minimize(rdsa.host(seeded_bowl), [0, 0], 300, **options))
    with pytest.raises(RuntimeError, match="budget is spent"):
        run.ask()


GAPPED = np.ma.array([1, 0, 2, 3], mask=[False, True, False, False])


@pytest.mark.parametrize(
    ("values", "runs"),
    [(GAPPED, None), (list(GAPPED), None), (rdsa.Measured(GAPPED), None), ([GAPPED, GAPPED], 2)],
)
def test_a_masked_value_that_is_told_is_a_failure(values, runs):
    run = rdsa.AskTell([0.0, 0.0], 40, method=PERM, runs=runs)
    run.tell(values)
    assert np.all(run.result().nfailed == 1)


def test_a_masked_value_from_a_host_is_a_failure():
    loss = Recorder(lambda x: np.ma.masked if len(loss.points) == 3 else bowl(x))
    assert rdsa.minimize(rdsa.host(loss), [0.0, 0.0], 40, method=PERM).nfailed == 1


@pytest.mark.parametrize("limits", [GAPPED, [GAPPED], list(GAPPED), {"a": GAPPED}])
def test_a_masked_constraint_is_nan(limits):
    found = as_measurement("It", rdsa.Measured(1.0, limits))
    assert_same(np.array(found.constraints), np.array([1, np.nan, 2, 3]))
