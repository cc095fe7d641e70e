import functools

import numpy as np
import pytest
from scipy import optimize

import rdsa_jax as rdsa
from tests.helpers import PERM, Recorder, assert_same, bowl

minimize = functools.partial(optimize.minimize, method=rdsa.scipy_method, options={"budget": 600})


@pytest.mark.parametrize(
    "bounds", [[(None, 2), (0, None)], optimize.Bounds([-np.inf, 0], [2, np.inf])]
)
def test_args_bounds_and_result(bounds):
    found = minimize(lambda x, seed: bowl(x - seed), [0, 0], args=(2,), bounds=bounds)
    assert isinstance(found, optimize.OptimizeResult)
    assert_same((found.x, found.fun), (np.array([2, 3]), 1), 1e-3)
    assert (found.success, found.status, type(found.nfev), type(found.fun)) == (True, 0, int, float)
    assert not any(name.startswith("_") for name in found)


@pytest.mark.slow
def test_both_forms_of_callback():
    points, loss = [], Recorder(bowl)
    found = minimize(loss, [0, 0], callback=points.append)
    assert (len(points), len(loss.points)) == (found.nit, found.nfev)

    def stop(intermediate_result):
        if intermediate_result.nit == 3:
            raise StopIteration

    stopped = minimize(bowl, [0, 0], callback=stop)
    assert (stopped.status, stopped.success) == (99, False)
    assert_same(stopped.x, points[2])
    assert minimize(bowl, [0, 0], options={"maxfev": 600, "maxiter": 2}).nit == 2


def test_what_it_cannot_honour_is_refused():
    with pytest.raises(ValueError, match="constraint type"):
        minimize(bowl, [0, 0], constraints={"type": "less", "fun": np.sum})
    with pytest.raises(ValueError, match=r"Unknown option 'budgit'.*budget"):
        minimize(bowl, [0, 0], options={"budgit": 5})


@pytest.mark.slow
def test_as_the_optimizer_of_qiskits_vqe():
    from qiskit.circuit.library import real_amplitudes
    from qiskit.primitives import StatevectorEstimator
    from qiskit.quantum_info import SparsePauliOp
    from qiskit_algorithms import VQE

    hamiltonian = SparsePauliOp(["IZ", "ZI", "ZZ", "XX"], [0.4, -0.4, -0.01, 0.18])
    optimizer = functools.partial(rdsa.scipy_method, budget=500)
    vqe = VQE(
        StatevectorEstimator(), real_amplitudes(2, reps=1), optimizer, initial_point=np.ones(4)
    )
    found = vqe.compute_minimum_eigenvalue(hamiltonian)
    assert found.eigenvalue == pytest.approx(
        np.linalg.eigvalsh(hamiltonian.to_matrix())[0], abs=1e-3
    )


def test_with_jac_every_measurement_is_made_and_the_objective_is_known(tmp_path):
    def near(x):
        return bowl(x), 2 * (x - 1)

    def far(x):
        return bowl(x - 3), 2 * (x - 4)

    options, counted = {"method": PERM, "budget": 45, "remeasure": 5}, Recorder(near)
    assert minimize(counted, [0, 0], jac=True, options=options).nfev == len(counted.points)
    options["checkpoint"] = tmp_path
    assert_same(*(minimize(near, [0, 0], jac=True, options=options).x for _ in range(2)))
    with pytest.raises(ValueError, match="different objective"):
        minimize(far, [0, 0], jac=True, options=options)
