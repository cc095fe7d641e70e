"""What an algorithm reports about its run reaches the status and the message."""

import dataclasses
import pickle

import jax.numpy as jnp
import numpy as np

import rdsa_jax as rdsa
from rdsa_jax._adapters.optax import as_transformation
from rdsa_jax._core.algorithm import Algorithm, Offers, Outcome, Report, Stage
from rdsa_jax._core.method import BareMethod
from rdsa_jax._core.request import Request
from tests.helpers import bowl


@dataclasses.dataclass(frozen=True)
class Standing(Algorithm):
    """Stays at its start, and gives a verdict that depends on where that is."""

    offers = Offers(needs_key=False)

    def stages(self, domain, budget):
        return (Stage(steps=(budget or 0) // 2, cost=2),)

    def init(self, domain, start):
        return jnp.zeros((), domain.dtype)

    def ask(self, domain, state, step):
        return Request.at(step.x + jnp.arange(2.0)[:, None], centre=step.x)

    def tell(self, domain, state, step, request, observed):
        return Outcome(0 * step.x, step.x[0], observed.values[0], observed.failures, True)

    def report(self, domain, state):
        return Report(runaway=state > 5, blind=state < -5)


def test_running_away_fails_and_blindness_is_told(tmp_path):
    starts, method = rdsa.per_run([[0.0], [9.0], [-9.0]]), as_transformation(BareMethod(Standing()))
    run = rdsa.AskTell(starts, 4, method=method)
    while not run.done:
        run.tell(((run.ask() - 1) ** 2).sum(-1))
    run.save(tmp_path)
    restored = rdsa.AskTell(starts, 4, method=method).restore(tmp_path).result()
    for result in (
        pickle.loads(pickle.dumps(restored)),
        rdsa.minimize(bowl, starts, 4, method=method),
    ):
        assert result.success.tolist() == [True, False, True]
        assert "1 of 3 runs: The run could not tell" in result.message
        assert ["could not tell" in result.run(i).message for i in range(3)] == [0, 0, 1]
        assert "maximize=True" in result.run(1).message
        assert "bounds" in result.run(1).message


def test_an_answer_that_overflows_is_no_success():
    method = rdsa.first_order(rdsa.permutation(), learning_rate=1e3, delta=0.1)
    start = rdsa.real(1.0, 1e-3, log=True)
    result = rdsa.minimize(lambda x: -jnp.arctan(x), start, 6, method=method)
    assert np.isinf(result.x)
    assert result.status == rdsa.Status.RAN_AWAY


def test_no_status_recommends_the_default_method():
    assert not [status for status in rdsa.Status if "auto" in status.message]
