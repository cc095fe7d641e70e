"""Stepping a run by hand, for experiments that happen elsewhere."""

import os
from typing import Any

import jax
import numpy as np
import optax

from rdsa_jax._front.minimize import read_settings, replay_session
from rdsa_jax._loop.result import Result, Status
from rdsa_jax._measure.host import as_values
from rdsa_jax._measure.trees import PyTree
from rdsa_jax._storage.checkpoint import Checkpoint
from rdsa_jax._storage.identity import identify


class AskTell:
    """`minimize` turned inside out: ask for a step's points, measure them, and tell the values.

    The arguments are those of `minimize`, and the run follows the same path as it does with
    `rdsa.host`. Points are NumPy float64, stacked along a leading axis (after that of `runs`).

    >>> run = rdsa.AskTell([0.0, 0.0], budget=300)
    >>> while not run.done:
    ...     run.tell([np.sum((x - 1) ** 2) for x in run.ask()])
    >>> run.result().x.round(3)
    array([1., 1.])
    """

    def __init__(
        self,
        x0: PyTree,
        budget: int,
        *,
        method: optax.GradientTransformation | None = None,
        runs: int | None = None,
        key: Any = 0,
        bounds: tuple[Any, Any] | None = None,
        scale: PyTree = None,
        mask: Any = None,
        common_random_numbers: bool = False,
        remeasure: int = 0,
        history: int | None = None,
    ) -> None:
        settings = read_settings(method, budget, history, remeasure, common_random_numbers)
        self._session = replay_session(settings, x0, runs, key, bounds, scale, mask)
        self._identity: dict[str, Any] | None = None

    @property
    def done(self) -> bool:
        """Whether the budget is spent."""
        return self._session.done

    def ask(self) -> PyTree:
        """Return the next step's points. Until `tell`, it returns the same ones."""
        return self._request()[0]

    def seeds(self) -> np.ndarray:
        """Return a seed for each point of `ask`: the ones that `rdsa.host` would pass."""
        return self._request()[1]

    def tell(self, values: Any) -> None:
        """Give one value for each point of `ask`, in order. NaN marks a failed measurement."""
        self._check_unfinished()
        session = self._session
        size = session.program.cost_at(session.step)
        shape = (session.inputs.runs, size) if session.inputs.runs else (size,)
        session.tell(as_values("tell()", values, shape).reshape(-1, size))

    def result(self) -> Result:
        """Return the result so far."""
        return self._session.result(Status.RUNNING)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save to a directory, at any time. This needs the `checkpoint` extra."""
        checkpoint = self._checkpoint(path)
        checkpoint.check_replaceable(self._session)
        checkpoint.save(self._session)

    def restore(self, path: str | os.PathLike[str]) -> "AskTell":
        """Continue from a saved run that had the same arguments as this one. Returns self."""
        if not self._checkpoint(path).resume(self._session):
            raise FileNotFoundError(f"There is no checkpoint in {path}. Write one with save().")
        return self

    def _checkpoint(self, path: str | os.PathLike[str]) -> Checkpoint:
        self._identity = identity = self._identity or identify(self._session, None, ())
        return Checkpoint(path, identity)

    def _request(self) -> tuple[PyTree, np.ndarray]:
        self._check_unfinished()
        request = self._session.ask()
        return request if self._session.inputs.runs else jax.tree.map(lambda x: x[0], request)

    def _check_unfinished(self) -> None:
        if self.done:
            raise RuntimeError("The budget is spent. Check .done first, and read .result().")
