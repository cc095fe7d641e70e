"""The CSV file of `host(..., log=)`: one row for each measurement, written as it finishes."""

import logging
import numbers
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rdsa_jax._core.trees import PyTree
from rdsa_jax._door.labels import is_labelled
from rdsa_jax._door.measured import Measured
from rdsa_jax._storage.directory import local_path
from rdsa_jax._storage.table import Entry, Foreign, Table

MAX_COLUMNS = 16_384  # a spreadsheet's limit
_logger = logging.getLogger("rdsa_jax")


def parameter_names(tree: PyTree, prefix: str = "") -> list[str]:
    """Such as `x[0]`, `rate` or `layer.weights[1,2]`, in `ravel_pytree` order."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(tree, is_leaf=is_labelled):
        name = ".".join(
            filter(None, [prefix, jax.tree_util.keystr(path, simple=True, separator=".")])
        )
        if not is_labelled(leaf):
            places = (",".join(map(str, index)) for index in np.ndindex(np.shape(leaf)))
            names += [(name or "x") + (f"[{place}]" if place else "") for place in places]
            continue
        parts = leaf.parts[0] if leaf.is_packed else leaf.parts
        for label, part in zip(leaf.names, parts, strict=True):
            names += parameter_names(part, f"{name}.{label}" if name else str(label))
    return names


def _cell(value: Any) -> str:
    value = None if value is np.ma.masked else value
    value = np.asarray(value)[()] if getattr(value, "ndim", None) == 0 else value
    if value is None or isinstance(value, bool | np.bool_ | numbers.Integral):
        return "" if value is None else str(value)
    if isinstance(value, numbers.Real):
        return repr(float(value))
    text = str(value)
    return f"'{text}" if text.lstrip(" \n")[:1] in tuple("=+-@\t\r") else text


def _waiting_for(path: Path) -> Path:
    return path.with_name(f".{path.name}.waiting")


def add_waiting_rows(path: Any, point: PyTree) -> None:
    """For a run with nothing left to measure, whose result must not depend on its log."""
    try:
        if _waiting_for(local_path("log", path)).exists():
            Log(path, point)
    except ValueError as error:
        _logger.warning("Rows still wait for the log. %s", error)


class Log:
    """While a spreadsheet holds the file, rows wait in a hidden one beside it."""

    def __init__(self, path: Any, point: PyTree) -> None:
        path = local_path("log", path)
        if sum(np.size(leaf) for leaf in jax.tree.leaves(point)) > MAX_COLUMNS:
            raise ValueError(f"A log holds at most {MAX_COLUMNS:,} parameters. Leave out log=.")
        taken = ("run", "step", "seed", "value")
        names = [_cell(f"x.{name}" if name in taken else name) for name in parameter_names(point)]
        first = [*taken[:3], *names, "value"]
        self._names, self._table = set(first), Table(path, first)
        self._waiting = Table(_waiting_for(path), first)
        self._told = False
        try:
            self._write([])
        except Foreign as fault:
            raise ValueError(
                f"log={path} {fault}, or choose another path. It was left untouched."
            ) from None
        except OSError as error:
            fix = "Close any program that has it open"
            if not path.parent.exists():
                fix = f"Create the folder {path.parent}"
            raise ValueError(
                f"log={path} cannot be written ({error}). {fix}, or choose another path."
            ) from error

    def entry(self, run: int, step: int, seed: int, point: PyTree, found: Measured) -> Entry:
        values = (value for leaf in jax.tree.leaves(point) for value in np.ravel(leaf).tolist())
        cells = [_cell(value) for value in (run, step, seed, *values, found.value)]
        named = {f"constraints[{i}]": value for i, value in enumerate(found.constraints)}
        if found.residuals is not None and len([*cells, *named, *found.residuals]) <= MAX_COLUMNS:
            named |= {f"residuals[{i}]": value for i, value in enumerate(found.residuals)}
        for name, value in found.extras.items():
            name = _cell(str(name))
            named[f"extras.{name}" if name in self._names or name in named else name] = value
        return cells, {name: _cell(value) for name, value in named.items()}

    def write(self, entries: Sequence[Entry]) -> None:
        """Keep all of the entries, or raise and keep none."""
        try:
            self._write(entries)
        except (PermissionError, BlockingIOError, Foreign) as error:
            self._waiting.append(entries)
            if not self._told:
                self._told = True
                # Not through `warnings`, which a filter may turn into the end of the run.
                message = "The log %s cannot be written (%s). Rows wait in %s until it can."
                _logger.warning(message, self._table.path, error, self._waiting.path)

    def _write(self, entries: Sequence[Entry]) -> None:
        if not self._waiting.path.exists():
            return self._table.append(entries)
        self._table.append([])  # While this fails, reading what waits would be a waste.
        self._table.append([*self._waiting.entries(), *entries])
        self._waiting.path.unlink()
        return None
