"""The default's step must stay small, because its size sets the wait for a first result."""

import jax
import numpy as np
import pytest

import rdsa_jax as rdsa
from rdsa_jax._api.sessions import make_loop, read_settings
from rdsa_jax._door.inputs import ProblemArguments, read_inputs
from rdsa_jax._run.plan import first_run
from tests.helpers import noisy_bowl


def noisy_fit(x, key):
    return rdsa.Measured(residuals=x - 1 + 0.01 * jax.random.normal(key, x.shape))


def traced_size(fun, n):
    """The operations in a step, and the leaves of its state. Nothing of the step is compiled."""
    inputs = read_inputs(ProblemArguments(np.zeros(n)))
    settings = read_settings(None, budget=1000, history=None, remeasure=0, common=False)
    loop = make_loop(fun, inputs, settings, chunk_size=None, devices=())
    state = jax.eval_shape(loop.program.start, inputs.shared, first_run(inputs.own))
    return loop.footprint(inputs.shared, inputs.own).operations, len(jax.tree.leaves(state))


# Each limit is 4 to 15% above the size, which differs a little between releases of JAX.
@pytest.mark.parametrize(
    ("fun", "n", "most_operations", "most_leaves"),
    [
        pytest.param(noisy_bowl, 4, 3500, 152, id="newton"),
        pytest.param(noisy_bowl, 120, 890, 72, id="network"),
        pytest.param(noisy_fit, 4, 3400, 69, id="fit"),
    ],
)
def test_the_defaults_step_stays_small(fun, n, most_operations, most_leaves):
    operations, leaves = traced_size(fun, n)
    # The floor shows that the whole step was counted, and that the limit still means something.
    assert most_operations / 2 < operations <= most_operations
    assert leaves <= most_leaves
