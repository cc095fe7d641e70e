import jax
import pytest

from rdsa_jax._solvers.newton import basin
from tests.auto.by_hand import ONES


@pytest.fixture(scope="module")
def fresh():
    return jax.device_get(jax.jit(basin.start_rounds)(0 * ONES, ONES))
