"""Maximizing a reward is minimizing its negative, with every figure in the user's sign."""

import csv

import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import rdsa_jax as rdsa
from rdsa_jax._api.cli.main import main
from tests.helpers import NEWTON, PERM, assert_same, bowl, noisy_bowl


def reward(x):
    return 7 - bowl(x)


def test_a_run_mirrors_that_of_the_negated_reward():
    options = {"method": NEWTON, "remeasure": 4, "runs": 2}
    low = rdsa.minimize(noisy_bowl, [0, 0], 900, stop=rdsa.Stop(fun=0.1), **options)
    high = rdsa.minimize(
        lambda x, key: -noisy_bowl(x, key),
        [0, 0],
        900,
        stop=rdsa.Stop(fun=-0.1),
        maximize=True,
        **options,
    )
    assert (high.status == rdsa.Status.TARGET_REACHED).all()
    assert_same((high.x, high.nfev, high.fun_stderr), (low.x, low.nfev, low.fun_stderr), 1e-5)
    assert_same(
        (-high.fun, -high.hess, -high.history.fun), (low.fun, low.hess, low.history.fun), 1e-5
    )


@pytest.mark.slow
def test_a_host_its_log_and_ask_tell_keep_the_sign(tmp_path):
    log = tmp_path / "log.csv"
    result = rdsa.minimize(rdsa.host(reward, log=log), [0, 0], 300, maximize=True)
    assert_same((result.x, result.fun, result.history.fun[0]), (np.ones(2), 7, 5), 0.05)
    with log.open() as file:
        assert max(float(row["value"]) for row in csv.DictReader(file)) == pytest.approx(7, 0.01)
    run = rdsa.AskTell([0, 0], 300, maximize=True)
    while not run.done:
        run.tell([reward(x) for x in run.ask()])
    assert_same((run.result().x, run.result().fun), (result.x, result.fun))


def test_scipy_takes_it_as_an_option():
    options = {"maximize": True, "method": PERM, "budget": 200}
    found = scipy.optimize.minimize(reward, [0, 0], method=rdsa.scipy_method, options=options)
    assert_same((found.x, found.fun), (np.ones(2), 7), 1e-3)


def test_a_chain_climbs():
    tx, x = (
        optax.chain(rdsa.estimate_gradient(rdsa.permutation(), 0.5), optax.sgd(0.5)),
        jnp.zeros(2),
    )
    assert_same(tx.update(None, tx.init(x), x, value_fn=reward, maximize=True)[0], np.ones(2))


def test_the_metric_of_a_natural_gradient_has_no_sign():
    overlap = lambda x, y: jnp.prod(jnp.cos((x - y) / 2) ** 2)  # noqa: E731
    method = rdsa.natural_gradient(rdsa.permutation(), overlap, 0.05, 0.05)
    result = rdsa.minimize(reward, [0.0], 60, method=method, maximize=True)
    assert_same((result.x, result.hess), (np.ones(1), np.array([0.25])), 0.01)


def test_the_command_ranks_the_highest_first(tmp_path, capsys):
    (tmp_path / "task.py").write_text("def reward(x):\n    return 7 - ((x - 1) ** 2).sum()\n")
    words = "--maximize --dim 2 --runs 2 --budget 80 --methods 1spsa perm --problem"
    main([*words.split(), f"{tmp_path}/task.py:reward", "--plot", str(tmp_path / "plot.png")])
    printed = capsys.readouterr().out
    medians = {row[0]: float(row[1]) for row in map(str.split, printed.splitlines()[4:6])}
    assert 5 < medians["1spsa"] < medians["perm"] == pytest.approx(7, abs=0.01)
    assert "Best: perm" in printed
    assert "Higher is better" in printed


def test_text_is_no_flag():
    with pytest.raises(TypeError, match="maximize must be True or False"):
        rdsa.minimize(reward, [0.0], 100, maximize="False")
