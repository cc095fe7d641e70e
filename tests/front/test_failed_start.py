"""The default gives up on a start at which every measurement fails."""

import jax.numpy as jnp
import numpy as np
import pytest

import rdsa_jax as rdsa
from tests.helpers import PERM, Recorder, assert_same, bowl
from tests.marks import slow

BUDGET, EARLY = 1500, 150


def broken(x):
    return jnp.nan * x.sum()


@pytest.mark.parametrize("options", [{}, slow({"bounds": (0, None)}), slow({"runs": 2})])
def test_a_host_objective_is_not_paid_for_the_whole_budget(options):
    loss = Recorder(lambda x: np.nan)
    result = rdsa.minimize(rdsa.host(loss), [0, 0], BUDGET, **options)
    assert np.all(result.status == rdsa.Status.NOT_FINITE)
    assert np.sum(result.nfev) == np.sum(result.nfailed) == len(loss.points)
    assert np.all(result.nfev < EARLY)


@pytest.mark.slow
@pytest.mark.parametrize("stop", [None, rdsa.Stop(fun=0.0)])
def test_a_jax_objective_stops_at_the_same_step(stop):
    result = rdsa.minimize(broken, [0, 0], BUDGET, stop=stop)
    hosted = rdsa.minimize(rdsa.host(lambda x: np.nan), [0, 0], BUDGET)
    assert (result.status, result.nfev) == (rdsa.Status.NOT_FINITE, hosted.nfev)


def test_a_run_whose_objective_was_mended_can_be_resumed():
    loss = Recorder(lambda x: np.nan if len(loss.points) < EARLY else bowl(x))
    first = rdsa.minimize(rdsa.host(loss), [0, 0], BUDGET)
    assert not first.success
    second = rdsa.minimize(rdsa.host(loss), [0, 0], BUDGET, resume=first)
    assert second.success
    assert_same(second.x, np.ones(2), 0.01)


def test_ask_tell_stops_stays_stopped_when_restored_and_tries_again_when_resumed(tmp_path):
    run = rdsa.AskTell([0, 0], BUDGET)
    while not run.done:
        run.tell(np.full(len(run.ask()), np.nan))
    result = run.result()
    assert result.status == rdsa.Status.NOT_FINITE
    assert result.nfev < EARLY
    with pytest.raises(RuntimeError, match="Every measurement has failed"):
        run.ask()
    run.save(tmp_path)
    assert rdsa.AskTell([0, 0], BUDGET).restore(tmp_path).done
    assert not rdsa.AskTell([0, 0], BUDGET, resume=result).done


def test_one_good_measurement_keeps_the_run_going():
    loss = Recorder(lambda x: bowl(x) if len(loss.points) == 20 else np.nan)
    assert rdsa.minimize(rdsa.host(loss), [0, 0], BUDGET).nfev == BUDGET


@pytest.mark.parametrize("options", [{"method": PERM}, slow({"bounds": (-1, 1)})])
def test_other_methods_and_a_finite_box_spend_the_budget(options):
    assert rdsa.minimize(rdsa.host(lambda x: np.nan), [0, 0], 300, **options).nfev == 300
