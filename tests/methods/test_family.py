import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdsa_jax as rdsa
from tests.helpers import Recorder, assert_same, bowl, random_quadratic
from tests.marks import slow

pytestmark = pytest.mark.heavy

MANY = 400_000


@pytest.mark.slow
@pytest.mark.parametrize("q", [None, -2, 0.5, 1.2])
@pytest.mark.parametrize("n", [1, 3])
def test_spherical_schemes_are_unbiased_on_quadratics(q, n, x64):
    scheme = rdsa.sphere(directions=MANY) if q is None else rdsa.q_gaussian(q, directions=MANY)
    loss, x = random_quadratic(n, 0)
    for found, truth in ((rdsa.gradient, jax.grad), (rdsa.hessian, jax.hessian)):
        error = found(loss, x, scheme, 0.1, key=0) - truth(loss)(x)
        assert np.linalg.norm(error) < 0.03 * np.linalg.norm(truth(loss)(x))


def test_q_past_its_limit_is_refused():
    with pytest.raises(ValueError, match=r"below 1 \+ 2/N"):
        rdsa.q_gaussian(1.5).matrix(4, key=0)


@pytest.mark.parametrize(
    "scheme", [slow(rdsa.bernoulli()), slow(rdsa.asymmetric_bernoulli()), rdsa.sphere()]
)
def test_feedback_cuts_the_hessians_error_a_hundredfold(scheme, x64):
    loss, x = random_quadratic(5, 0)

    def error(feedback):
        method = rdsa.second_order(scheme, 0.0, 0.5, feedback=feedback)
        return np.linalg.norm(
            rdsa.minimize(loss, x, 4000, method=method).hess - jax.hessian(loss)(x)
        )

    assert error(True) < error(False) / 100


@pytest.mark.parametrize(
    ("scheme", "steps"), [(rdsa.hadamard(), 8), slow(rdsa.bernoulli(), 200_000)]
)
def test_one_measurement_estimates_average_to_the_gradient(scheme, steps, x64):
    shifted, x = random_quadratic(4, 0)
    method = rdsa.first_order(scheme, 1e-12, 1e-3, one_measurement=True)
    result = rdsa.minimize(lambda y: shifted(y) - shifted(x), x, steps, method=method)
    error = (x - result.x) / (1e-12 * steps) - jax.grad(shifted)(x)
    assert np.linalg.norm(error) < 0.02 * np.linalg.norm(jax.grad(shifted)(x))


@pytest.mark.slow
def test_one_call_a_step_and_hadamard_rows_beat_random_ones():
    def run(scheme):
        method = rdsa.first_order(scheme, 0.002, 0.2, one_measurement=True)
        loss = Recorder(lambda x: bowl(x) + 1)
        result = rdsa.minimize(rdsa.host(loss), np.zeros(4), 2000, method=method)
        assert (len(loss.points), result.nit, result.success) == (2000, 2000, True)
        return bowl(result.x)

    assert run(rdsa.hadamard()) < run(rdsa.bernoulli()) / 5


@pytest.mark.parametrize("on_host", [False, slow(True)])
def test_the_metric_converges_to_pennylanes(on_host):
    qml = pytest.importorskip("pennylane")

    @qml.qnode(qml.device("default.qubit", wires=2))
    def circuit(x):
        qml.RY(x[0], 0)
        qml.CNOT([0, 1])
        qml.RY(x[1], 0)
        qml.RY(x[2], 1)
        return qml.expval(qml.Z(0))

    def state(x):
        xp = np if on_host else jnp
        c, s = xp.cos(x / 2), xp.sin(x / 2)
        first, second = (xp.array([[c[i], -s[i]], [s[i], c[i]]]) for i in (1, 2))
        return xp.kron(first, second) @ xp.array([c[0], 0, 0, s[0]])

    x, fidelity = np.array([0.9, 0.4, -0.7]), lambda a, b: (state(a) @ state(b)) ** 2
    wrap = rdsa.host if on_host else lambda f: f
    method = rdsa.natural_gradient(rdsa.bernoulli(), wrap(fidelity), 0.0, 0.03)
    truth = qml.adjoint_metric_tensor(circuit)(qml.numpy.array(x))
    assert_same(rdsa.minimize(wrap(bowl), x, 1000, method=method).hess, np.asarray(truth), 3e-3)
