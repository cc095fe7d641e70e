"""A state machine that stops, fails, saves and resumes a run, and checks it after every move.

`python -m tests.storage.machine SEED SECONDS` runs one batch of examples, and prints its counts.
"""

import collections
import json
import shutil
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

import rdsa_jax as rdsa
from tests.helpers import assert_same
from tests.storage.scenarios import flat, inside, scenarios

hosted = precondition(lambda self: self.scenario and not self.scenario.traced)


class Killed(Exception):
    """The files are put back as they were at this moment."""


class Experiment(RuleBasedStateMachine):
    counts = collections.Counter()  # noqa: RUF012
    deadline = np.inf
    scenario = None

    @initialize(
        scenario=scenarios(),
        store=st.sampled_from(["checkpoint", "resume", "both"]),
        budget=st.sampled_from([120, 400, 700]),
        level=st.sampled_from([None, 0.6, 3.0]),
    )
    def begin(self, scenario, store, budget, level):
        if time.monotonic() > self.deadline and not self.counts["failed"]:
            return
        self.counts["examples"] += 1
        self.scenario, self.store, self.target = scenario, store, level
        self.budget = self.first_budget = budget
        self.scratch = tempfile.TemporaryDirectory()
        self.files = Path(self.scratch.name, "files")
        self.files.mkdir()
        self.result, self.calls, self.logged, self.legs = None, 0, [], 1

    def options(self):
        stop = self.target and rdsa.Stop(fun=self.scenario.sign * self.target)
        resume = None if self.store == "checkpoint" else self.result
        return self.scenario.options() | {"budget": self.budget, "stop": stop, "resume": resume}

    def measure(self, x, seed):
        assert inside(flat(x)) or not self.scenario.bounded, x
        self.calls += 1
        return self.scenario.measure(x, seed)

    def minimize(self, saving=True, calls=np.inf, failure=None, steps=None):
        last, seen = self.calls + calls, []

        def objective(x, seed):
            if self.calls == last:
                if failure is Killed:
                    shutil.copytree(self.files, self.files.with_name("at the kill"))
                raise failure
            found = self.measure(x, seed)
            value = getattr(found, "value", found)
            value = np.sum(found.residuals**2) if value is None else value
            self.logged.append([seed, *flat(x), value])
            return found

        fun = rdsa.host(objective, log=self.files / "log.csv")
        saving = self.store == "checkpoint" or (self.store == "both" and saving)
        try:
            result = rdsa.minimize(
                self.scenario.traced_objective if self.scenario.traced else fun,
                checkpoint=self.files / "run" if saving else None,
                callback=steps and (lambda _: seen.append(1) or len(seen) == steps),
                **self.options(),
            )
        except (Killed, OSError) as error:
            assert type(error) is failure
            result = error.partial_result
            if failure is Killed:
                shutil.rmtree(self.files)
                self.files.with_name("at the kill").rename(self.files)
        self.check(result)

    @precondition(lambda self: self.scenario)
    @rule(steps=st.integers(1, 40), saving=st.booleans())
    def stop_by_callback(self, steps, saving):
        self.minimize(saving, steps=steps)

    @hosted
    @rule(
        calls=st.integers(0, 150),
        failure=st.sampled_from([OSError, KeyboardInterrupt, Killed]),
        saving=st.booleans(),
    )
    def fail(self, calls, failure, saving):
        if failure is Killed and self.store != "checkpoint":  # A result would not outlive it.
            failure = OSError
        self.minimize(saving, calls, failure)

    @hosted
    @rule(short_by=st.integers(1, 14))
    def fail_near_the_end(self, short_by):
        left = self.budget * (self.scenario.runs or 1) - self.calls
        self.minimize(calls=max(left - short_by, 0), failure=KeyboardInterrupt)

    @hosted
    @rule(parts=st.lists(st.integers(1, 12), max_size=12), order=st.randoms(), saving=st.booleans())
    def tell_in_parts(self, parts, order, saving):
        path = self.files / "run"
        run = rdsa.AskTell(**self.options())
        if self.store == "checkpoint" and any(path.glob("step-*")):
            run.restore(path)
        for size in parts:
            if run.done:
                break
            shape = run.seeds().shape
            points, seeds = np.reshape(flat(run.ask()), (*shape, 3)), run.seeds()
            places = order.sample(run.missing().tolist(), min(size, len(run.missing())))
            at = [tuple(np.ravel(place)) for place in places]
            run.tell([self.measure(points[i], int(seeds[i])) for i in at], places)
        if self.store == "checkpoint" or (self.store == "both" and saving):
            run.save(path)
        self.check(run.result())

    @precondition(lambda self: self.scenario and self.legs < 4)
    @rule(more=st.sampled_from([1, 60, 300]))
    def raise_the_budget(self, more):
        self.budget, self.legs = self.budget + more, self.legs + 1
        if self.result is None:  # Nothing has been planned yet.
            self.first_budget = self.budget

    @precondition(lambda self: self.scenario and self.legs < 4)
    @rule(level=st.sampled_from([None, 0.3, 0.6, 3.0]))
    def change_the_stop(self, level):
        self.target, self.legs = level, self.legs + 1

    @rule()
    def finish(self):
        if self.scenario:
            self.minimize()
            assert self.scenario.traced or self.calls == np.sum(self.result.nfev)
            assert self.target or np.all(self.result.status != rdsa.Status.TARGET_REACHED.value)

    def check(self, result):
        self.counts["steps"] += 1
        scenario, self.result, x = self.scenario, result, np.asarray(flat(result.x))
        x = x.reshape(-1, 3)
        assert np.all(inside(x, 1e-6 * scenario.traced)) or not scenario.bounded
        assert np.all(result.nfev <= self.budget)
        assert not np.any(np.ravel(result.success) & (scenario.violation(x) > 0)), result
        if scenario.traced:
            assert not np.any(result.nfailed) or not scenario.bounded
        else:
            assert np.sum(result.nfev) <= self.calls
        if result.history is not None:
            assert np.all(np.diff(result.history.nfev) >= 0)
            assert np.all(result.history.nfev[..., -1] <= result.nfev)
            past = np.reshape(flat(result.history.x), (len(x), -1, 3))
            assert_same(past[:, -1], x, 1e-6)
        if self.logged:
            log = pd.read_csv(self.files / "log.csv", dtype=str)
            names = ["x[0]", "x[1]", "x[2]"] if scenario.start == "array" else [*"abc"]
            rows = log[["seed", *names, "value"]].to_numpy().astype(float)
            np.testing.assert_allclose(rows, self.logged, rtol=1e-14)

    def teardown(self):
        if self.scenario:
            with self.scratch:
                # Hypothesis repeats an example that has failed, however late it is.
                self.counts["failed"] += 1
                if sys.exc_info()[0] is None:
                    self.finish()
                    self.compare_with_an_unbroken_run()
                self.counts["failed"] -= not isinstance(sys.exc_info()[1], Exception)

    def compare_with_an_unbroken_run(self):
        scenario, whole = self.scenario, self.legs == 1
        if not whole:  # Each leg may remeasure, and calibration is planned for the first budget.
            if scenario.remeasure or (
                scenario.method == "calibrated" and self.budget != self.first_budget
            ):
                return
            self.target = None
            self.finish()
        self.counts["compared"] += 1
        fun = scenario.traced_objective if scenario.traced else rdsa.host(scenario.measure)
        unbroken = rdsa.minimize(fun, **self.options() | {"resume": None})
        fields = ["x", "nfev", "nit", "status", "nfailed", "fun", "x_stderr"] + ["history"] * whole
        found, expected = (
            [jax.tree.leaves(getattr(each._plain, name)) for name in fields]
            for each in (self.result, unbroken)
        )
        # Another leg is another compiled program, which may round otherwise.
        assert_same(found, expected, 0 if whole else 1e-3 if scenario.traced else 1e-7)


def run_batch(number, examples, steps):
    plan = settings(
        max_examples=examples,
        stateful_step_count=steps,
        phases=[Phase.generate],  # Shrinking would compile for hours.
        suppress_health_check=list(HealthCheck),
        derandomize=False,
        database=None,
        deadline=None,
    )
    run_state_machine_as_test(seed(number)(type("Batch", (Experiment,), {})), settings=plan)


if __name__ == "__main__":
    Experiment.deadline = time.monotonic() + float(sys.argv[2])
    try:
        run_batch(int(sys.argv[1]), examples=12, steps=10)
    finally:
        print(json.dumps(Experiment.counts))
