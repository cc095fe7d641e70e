"""Spread runs over several processes or hosts, and check the result against one device.

Start this once in each process. Under Slurm, Open MPI or on a TPU pod it needs no arguments.
"""

import argparse
import time

import jax
import numpy as np

import rdsa_jax as rdsa


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", help="address:port of process 0")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--process-id", type=int)
    parser.add_argument("--runs", type=int, default=4096)
    parser.add_argument("--budget", type=int, default=10_000)
    options = parser.parse_args()
    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.process_id,
        coordinator_bind_address=options.coordinator,
        cluster_detection_method="deactivate" if options.coordinator else None,
    )
    problem = rdsa.paper.problem("quadratic", dim=10)
    method = rdsa.paper.method("1rdsa-perm-dp")

    def timed(devices: list[jax.Device]) -> tuple[np.ndarray, float]:
        for _ in ("compile", "measure"):
            began = time.perf_counter()
            result = rdsa.minimize(
                problem.fun,
                problem.x0,
                options.budget,
                method=method,
                runs=options.runs,
                devices=devices,
            )
            answers = np.asarray(result.x)
        return answers, time.perf_counter() - began

    together, shared_seconds = timed(jax.devices())
    alone, seconds = timed(jax.local_devices()[:1])
    np.testing.assert_allclose(together, alone, atol=1e-5)
    print(
        f"Process {jax.process_index()}: {len(together):,} runs on {jax.device_count()} × "
        f"{jax.devices()[0].device_kind} match one device, "
        f"at {seconds / shared_seconds:.1f}× its speed."
    )
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()
