"""The default is not told that all points of a step share a batch, and must find that out."""

import numpy as np
import pytest

from rdsa_jax._solvers.newton.shared_draws import SharedDraws, read_level, weigh_step
from tests.driving import drive
from tests.marks import slow

ROWS = 16  # in a batch


def regression(truth, own_noise):
    """Its mean is 1 + |x − truth|². Each run gets a new batch at each step."""

    def loss(x, rng):
        rows = rng.normal(size=(len(x), len(truth), ROWS))
        errors = (x - truth) @ rows + rng.normal(size=(len(x), 1, ROWS))
        return (errors**2).mean(-1) + rng.normal(0, own_noise, x.shape[:-1])

    return loss


@pytest.mark.parametrize("own_noise", [0, 0.03])
@pytest.mark.parametrize(("n", "budget"), [(4, 1500), slow(30, 10_000)])
def test_no_run_stalls_on_minibatches_and_the_bars_hold(n, budget, own_noise):
    truth = np.linspace(-1, 2, n)
    result = drive(regression(truth, own_noise), np.zeros(n), budget)
    errors = np.asarray(result.x) - truth
    assert (errors**2).sum(-1).max() < 0.02 * (truth**2).sum()

    bars = np.asarray(result.x_stderr)
    assert np.mean(np.abs(errors) > 2 * bars) < 0.15  # A bar that is withheld is no miss.


def share_of_alarms(draw_repeats, steps=300):
    """How often the test believes in a shared draw, while a run rests at one centre."""
    rng, centre, zero = np.random.default_rng(0), np.zeros(2, "float32"), np.float32(0)
    draws, alarms = SharedDraws.start(centre), 0
    for _ in range(steps):
        step = read_level(centre, np.float32(draw_repeats(rng)), zero)
        draws = weigh_step(draws, step, zero, has_ties=False, has_moved=True)._replace(earlier=step)
        alarms += bool(draws.are_likely)
    return alarms / steps


@pytest.mark.parametrize(
    "draw_repeats",
    [
        pytest.param(lambda rng: [0.3, 0.3], id="none"),
        pytest.param(lambda rng: rng.normal(size=2), id="normal"),
        pytest.param(lambda rng: rng.standard_cauchy(2), id="cauchy"),
        pytest.param(lambda rng: rng.lognormal(0, 2, 2), id="lognormal"),
    ],
)
def test_independent_noise_is_not_taken_for_a_batch(draw_repeats):
    assert share_of_alarms(draw_repeats) < 0.03


def test_a_batch_is_found_although_each_point_has_noise_too():
    assert share_of_alarms(lambda rng: rng.normal() + rng.normal(0, 0.1, 2)) > 0.9
