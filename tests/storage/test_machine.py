"""With RDSA_MACHINE_SECONDS set, and `pytest -s`, the state machine runs for that long instead."""

import collections
import itertools
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.storage.machine import Experiment, run_batch

SECONDS = float(os.environ.get("RDSA_MACHINE_SECONDS", 0))


def run_for(seconds):
    """Each batch has a process of its own, since compiled programs pile up."""
    deadline, counts, failed = time.monotonic() + seconds, collections.Counter(), []
    for number in itertools.count(int(os.environ.get("RDSA_MACHINE_SEED", 1))):
        if (left := deadline - time.monotonic()) <= 0:
            break
        command = [sys.executable, "-m", "tests.storage.machine", str(number), str(left)]
        batch = subprocess.run(
            command, cwd=Path(__file__).parents[2], capture_output=True, text=True
        )
        counts.update(json.loads((batch.stdout.splitlines() or ["{}"])[-1]))
        if batch.returncode:
            failed.append(number)
            print(batch.stderr)
        print(
            f"After seed {number}: {counts['examples']} examples, {counts['steps']} steps, "
            f"{counts['compared']} compared with an unbroken run. Seeds that failed: {failed}",
            flush=True,
        )
    assert not failed
    return counts


@pytest.mark.slow
@pytest.mark.timeout(SECONDS + 900)
def test_any_sequence_of_stops_and_resumes_keeps_the_promises():
    if SECONDS:
        counts = run_for(SECONDS)
    else:
        run_batch(0, examples=2, steps=8)
        counts = Experiment.counts
    assert counts["steps"] > counts["examples"] > 0
