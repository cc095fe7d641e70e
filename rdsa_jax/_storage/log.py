"""The CSV file of `host(..., log=)`: one row for each measurement, written as it finishes."""

import csv
import io
import numbers
import os
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from rdsa_jax._measure.labels import is_labelled
from rdsa_jax._measure.measured import Measured
from rdsa_jax._measure.trees import PyTree
from rdsa_jax._storage.directory import local_path

MAX_COLUMNS = 16_384  # a spreadsheet's limit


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
    value = np.asarray(value)[()] if getattr(value, "ndim", None) == 0 else value
    if value is None or isinstance(value, bool | np.bool_ | numbers.Integral):
        return "" if value is None else str(value)
    if isinstance(value, numbers.Real):
        return repr(float(value))
    text = str(value)
    return f"'{text}" if text.lstrip(" \n")[:1] in tuple("=+-@\t\r") else text


def _lines(rows: Iterable[Iterable[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode(errors="backslashreplace")


class Log:
    def __init__(self, path: Any, point: PyTree) -> None:
        self._path, names = local_path("log", path), parameter_names(point)
        if len(names) > MAX_COLUMNS:
            raise ValueError(f"A log holds at most {MAX_COLUMNS:,} parameters. Leave out log=.")
        taken = ("run", "step", "seed", "value")
        names = [_cell(f"x.{name}" if name in taken else name) for name in names]
        self._fixed = [*taken[:3], *names, "value"]
        try:
            with self._path.open("ab+") as file:
                file.seek(0)
                content = file.read()
        except OSError as error:
            raise ValueError(f"log={path} cannot be written ({error}). Choose another.") from error
        self._columns = list(self._fixed)
        if not content:
            self._append([self._columns])
            return
        self._columns = next(csv.reader(io.StringIO(content.decode("utf-8-sig", "replace"))))
        if self._columns[: len(self._fixed)] != self._fixed:
            raise ValueError(
                f"log={path} holds something other than a log of these parameters, so it was left "
                "untouched. Choose another path, or restore its first row, with commas."
            )
        if not content.endswith(b"\n"):
            self._mend(content)

    def _mend(self, content: bytes) -> None:
        """End the last row, which an editor left open or a power cut tore."""
        with self._path.open("ab") as file:
            file.write(b'"' * (content.count(b'"') % 2) + b"\r\n")

    def _append(self, rows: list[list[str]]) -> None:
        with self._path.open("ab", buffering=0) as file:
            file.write(_lines(rows))  # One system call, which a kill cannot split.

    def write(self, run: int, step: int, seed: int, point: PyTree, found: Measured) -> None:
        entries = (entry for leaf in jax.tree.leaves(point) for entry in np.ravel(leaf).tolist())
        row = dict(zip(self._fixed, (run, step, seed, *entries, found.value), strict=True))
        row |= {f"constraints[{i}]": value for i, value in enumerate(found.constraints)}
        for name, value in found.extras.items():
            name = _cell(str(name))
            row[f"extras.{name}" if name in row else name] = value
        if added := [name for name in row if name not in self._columns]:
            self._widen(added)
        self._append([[_cell(row.get(name)) for name in self._columns]])

    def _widen(self, added: list[str]) -> None:
        self._columns += added
        csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))
        with self._path.open(newline="", encoding="utf-8-sig") as file:
            _, *rows = csv.reader(file)
        scratch = self._path.with_name(f".{self._path.name}.new")
        scratch.write_bytes(_lines([self._columns, *(row + [""] * len(added) for row in rows)]))
        os.replace(scratch, self._path)
