import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdsa_jax as rdsa
from tests.helpers import SPSA, noisy_bowl
from tests.marks import slow_except

ROOT = Path(__file__).parents[2]
FOUR_DEVICES = """
import tempfile, jax, jax.numpy as jnp
import rdsa_jax as rdsa
from rdsa_jax._run import cache
from tests.helpers import NEWTON, PERM, assert_same, noisy_bowl

assert jax.device_count() == 4

def heavy(x, key):
    return noisy_bowl(x, key) + jnp.mean(jnp.sin(x[0] + jax.random.normal(key, (20_000,))))

def check(fun, **options):
    with tempfile.TemporaryDirectory() as path:
        rdsa.minimize(fun, [0, 0, 0], 200, checkpoint=path, callback=lambda _: True, **options)
        spread = rdsa.minimize(fun, [0, 0, 0], 200, checkpoint=path, **options)
    program = next(reversed(cache._entries.values()))._executables[0]
    alone = rdsa.minimize(fun, [0, 0, 0], 200, devices=jax.devices()[2], **options)
    assert_same(spread, alone, 1e-9)
    return program

for runs in (3, 70):
    placed = check(noisy_bowl, method=NEWTON, runs=runs).output_shardings.params
    assert len(placed.device_set) == 4 and not placed.is_fully_replicated
assert "all-gather" in check(heavy, method=PERM).as_text()
assert "all-gather" in check(heavy, method=NEWTON, chunk_size=4).as_text()
assert "all-gather" not in check(noisy_bowl, method=PERM).as_text()
"""


@pytest.mark.slow
def test_four_devices_match_one():
    settings = {"JAX_NUM_CPU_DEVICES": "4", "JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu"}
    subprocess.run(
        [sys.executable, "-c", FOUR_DEVICES], env=os.environ | settings, cwd=ROOT, check=True
    )


def passes_on_four_devices(selection):
    command = [sys.executable, "-m", "pytest", "tests/execution/on_four_devices.py", "-q"]
    settings = {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    subprocess.run([*command, "-k", selection], env=os.environ | settings, cwd=ROOT, check=True)


@pytest.mark.slow
def test_a_sharded_model_stays_sharded():
    passes_on_four_devices("minimize_keeps and spsa or chosen_devices")


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_placed_and_sharded_arrays():
    passes_on_four_devices("on_four_devices")


@pytest.mark.slow
def test_two_processes_match_one_device():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "benchmarks.multihost", "--coordinator", address]
    command += ["--processes", "2", "--runs", "37", "--budget", "400", "--process-id"]
    settings = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    settings |= {"JAX_PLATFORMS": "cpu", "GLOO_SOCKET_IFNAME": "lo"}
    children = [
        subprocess.Popen(
            [*command, rank], env=settings, cwd=ROOT, stdout=subprocess.PIPE, text=True
        )
        for rank in "01"
    ]
    try:
        outputs = [child.communicate(timeout=180)[0] for child in children]
    finally:
        for child in children:
            child.kill()
    assert all("37 runs on 2 × cpu match one device" in output for output in outputs)


METHODS = {name: rdsa.paper.method(name) for name in rdsa.paper.METHODS} | {
    "auto": rdsa.auto(),
    "hadamard": rdsa.first_order(rdsa.hadamard()),
    "pairs": rdsa.second_order(rdsa.permutation_pairs(), 0.5, 0.1),
    "two-permutations": rdsa.second_order(rdsa.two_permutations(), 0.5, 0.1),
    "jacobi": rdsa.second_order(rdsa.gaussian(), diagonal=True),
}


def foreign_calls(fun, method):
    @jax.jit
    def run(x0):
        return rdsa.minimize(fun, x0, 1000, method=method, runs=32, bounds=(-2, 2)).x

    text = jax.export.export(run, platforms=["cuda", "tpu"])(jnp.zeros(3)).mlir_module()
    assert "stablehlo.while" in text
    return " ".join(re.findall(r"custom_call @\w+|stablehlo\.(?:send|recv|infeed|outfeed)", text))


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_except(METHODS, "auto", "1spsa", "2spsa"))
def test_lowers_for_cuda_and_tpu_without_host_callbacks(name):
    calls = foreign_calls(noisy_bowl, METHODS[name])
    assert not re.search("callback|lapack|stablehlo", calls)


def test_a_host_callback_would_be_noticed():
    with pytest.raises((NotImplementedError, ValueError), match="callback"):
        foreign_calls(rdsa.host(lambda x: 0.0), METHODS["1spsa"])


@pytest.mark.timeout(60, method="thread")
def test_linear_algebra_on_many_runs_does_not_deadlock_the_threads():
    def loss(x, key):
        matrix = jnp.outer(x, x) + jnp.eye(12)
        return jnp.linalg.eigvalsh(matrix)[-1] + 0.01 * jax.random.normal(key)

    result = rdsa.minimize(loss, jnp.ones(12), 200, method=SPSA, runs=256)
    assert np.median(np.abs(result.x)) < 0.1
