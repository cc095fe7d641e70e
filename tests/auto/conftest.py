import jax
import pytest

from rdsa_jax._solvers.newton.state import start_newton
from tests.auto.by_hand import ONES


@pytest.fixture(scope="module")
def fresh():
    return jax.device_get(jax.jit(start_newton)(0 * ONES, ONES))
