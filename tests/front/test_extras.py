"""The means of a measurement's extras, in the result and its history."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rdsa_jax as rdsa
from tests.helpers import PERM, assert_same, bowl

START = [0.0, 3.0]


def measure(x):
    return rdsa.Measured(bowl(x), extras={"at": x, "twice": 2 * bowl(x), "is": {"on": True}})


def run(fun, budget=40, method=PERM, **options):
    return rdsa.minimize(fun, START, budget, method=method, **options)


def check(result, first=0):
    """A step's probes lie evenly around its start, and `fun` is their mean."""
    extras, history = result.history.extras, result.history
    assert_same(extras["at"][..., first:-1, :], history.x[..., first:-1, :], 1e-5)
    assert_same(result.extras["twice"], 2 * result.fun, 1e-5)
    assert_same(extras["twice"][..., -1], result.extras["twice"])
    assert_same(result.extras["is.on"], 1)


BOTH = pytest.mark.parametrize("fun", [measure, rdsa.host(measure)], ids=["jax", "host"])


@BOTH
def test_they_are_the_means_of_each_recorded_step(fun):
    result = run(fun, runs=2, history=6)
    check(result)
    check(result.run(1))
    check(pickle.loads(pickle.dumps(result)))
    assert_same(result.history.extras["twice"], 2 * result.history.fun, 1e-5)
    assert "twice" in repr(result)


def test_they_leave_a_chain_that_measures_inside_a_conditional():
    chain = optax.chain(rdsa.estimate_gradient(rdsa.permutation(), 0.1), optax.sgd(0.1))
    check(jax.jit(lambda: run(measure, method=optax.apply_if_finite(chain, 3)))())


def fails_on_the_right(x):
    fails = x[0] > 0.05
    return rdsa.Measured(jnp.where(fails, jnp.nan, bowl(x)), extras={"x": x[0] / (1 - fails)})


@pytest.mark.parametrize("fun", [fails_on_the_right, rdsa.host(fails_on_the_right)])
def test_failed_measurements_are_left_out(fun):
    with np.errstate(divide="ignore"):
        assert_same(run(fun).extras["x"], (-0.1 + 0 + 0) / 3, 1e-6)


@BOTH
def test_they_go_on_through_checkpoints_and_are_remeasured(fun, tmp_path):
    for budget in (22, 42, 62, 62):
        result = run(fun, budget, remeasure=2, checkpoint=tmp_path)
        assert_same(result.extras["at"], result.x, 1e-6)
        check(result)


def test_an_objective_may_gain_extras_after_a_checkpoint(tmp_path):
    for budget in (20, 40):
        before = run(bowl, budget, checkpoint=tmp_path)
    assert before.extras is None and before.history.extras is None
    result = run(measure, 60, checkpoint=tmp_path)
    records = len(before.history.fun)
    assert np.isnan(result.history.extras["twice"][:records]).all()
    check(result, first=records)


def test_those_of_a_half_told_step_are_saved(tmp_path):
    first = rdsa.AskTell(START, 40, method=PERM)
    points = first.ask()
    first.tell([measure(x) for x in points[:3]], [0, 1, 2])
    first.save(tmp_path)
    second = rdsa.AskTell(START, 40, method=PERM).restore(tmp_path)
    second.tell([measure(points[3])], [3])
    assert_same(second.result().extras["at"], np.array(START), 1e-12)


def test_a_history_still_has_three_fields():
    history = run(rdsa.host(measure)).history
    nfev, _, fun = history
    assert history[0] is nfev and history[-1] is fun and history._fields == ("nfev", "x", "fun")
    assert history._replace(fun=None).extras is history.extras


def test_what_cannot_be_kept_gets_a_warning():
    def wordy(x):
        return rdsa.Measured(bowl(x), extras={"note": "hi", "all": jnp.zeros(2000), "n": 3})

    with pytest.warns(UserWarning, match="'(note|all)' is left out"):
        assert run(wordy).extras == {"n": 3}


@pytest.mark.parametrize(
    "wrap", [lambda fun: fun, rdsa.host, lambda fun: rdsa.host(fun, batched=True)]
)
def test_a_loss_with_aux_is_shown_the_measured_to_write(wrap):
    with pytest.raises(TypeError, match=r"rdsa.Measured\(loss, extras=aux\)"):
        run(wrap(lambda x: (bowl(x), {"at": x})))
    with pytest.raises(TypeError, match=r'rdsa.Measured\(loss, extras=\{"aux": aux\}\)'):
        run(wrap(lambda x: (bowl(x), x[0])))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["constraints", "residuals"])
def test_they_change_nothing_that_the_default_sees(kind):
    def objective(extras):
        def fun(x):
            named = {"at": x} if extras else {}
            if kind == "residuals":
                return rdsa.Measured(residuals=x - 1, extras=named)
            return rdsa.Measured(bowl(x), constraints=[x[0] - 0.5], extras=named)

        return fun

    plain, kept = (run(objective(each), 400, None, remeasure=2) for each in (False, True))
    assert_same(kept.x, plain.x, 1e-3)
    assert_same(kept.extras["at"], kept.x, 1e-6)


@pytest.mark.slow
def test_a_large_model_takes_batches_and_gives_extras():
    def loss(weights, batch):
        return rdsa.Measured(jnp.mean((batch @ weights - 1) ** 2), extras={"mean": batch.mean()})

    batches = rdsa.per_step(jnp.arange(3.0)[:, None, None] * jnp.ones((3, 4, 300)))
    method = rdsa.first_order(rdsa.low_rank(directions=2), 1e-4, 1e-3)
    result = rdsa.minimize(
        loss, jnp.zeros((300, 300)), 23, method=method, args=(batches,), remeasure=3
    )
    assert_same(result.history.extras["mean"], np.array([0, 1, 2, 0, 1, 1]), 1e-6)
