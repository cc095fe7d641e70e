"""Appending to a CSV file that other runs, editors and spreadsheets also write."""

import codecs
import contextlib
import csv
import io
import locale
import logging
import os
import re
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from rdsa_jax._storage.directory import sync

# The cells under the first columns, and further cells by the name of their column.
Entry = tuple[list[str], dict[str, str]]

_END_OF_LINE = re.compile(r"\r\n|\n|\r")
_NUMBER = re.compile(r"-?[\d.]*(e[+-]?\d*)?")
_WITH_EXPONENT = re.compile(r"-?\d(\.\d+)?e[+-]\d\d+")
_WHOLE_DIGITS = 15  # A float cut after so many digits is still right to rounding.
_logger = logging.getLogger("rdsa_jax")


class Foreign(ValueError):
    """The file holds something else. The message says what, and what to do."""


class Table:
    """It keeps the file's encoding and line ends, and never leaves half a row."""

    def __init__(self, path: Path, first_columns: list[str]) -> None:
        self.path, self._first = Path(os.path.realpath(path)), first_columns
        self._columns: list[str] = []
        self._encoding, self._newline = "utf-8", "\r\n"
        self._left_as: os.stat_result | None = None
        self._header = b""
        self._locked: Any = None  # the open file, during a turn at it

    def append(self, entries: Sequence[Entry]) -> None:
        """Write all of the entries, or raise and write none."""
        if self.path.exists() and not self.path.is_file():
            raise Foreign("is a folder or a device. Name a file")
        while True:  # Widening makes a new file, at which another run may get the first turn.
            with self._turn():
                if not self._is_as_left():
                    self._study()
                known = set(self._columns[len(self._first) :])
                names = dict.fromkeys(self._spelled(name) for _, named in entries for name in named)
                if not (added := [name for name in names if name not in known]):
                    return self._write(self._lines(map(self._cells, entries)))
                self._widen(added)

    def entries(self) -> list[Entry]:
        with self._turn():
            self._study()
            _, *rows = self._rows(self._read())
        split = len(self._first)
        further = self._columns[split:]
        return [(row[:split], dict(zip(further, row[split:], strict=False))) for row in rows if row]

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        with _turn_at(self.path) as self._locked:
            yield

    def _file(self) -> contextlib.AbstractContextManager[Any]:
        """On an SMB share, a lock bars reads and writes through any descriptor but its own."""
        return _open(self.path) if self._locked is None else contextlib.nullcontext(self._locked)

    def _read(self, start: int = 0, size: int = -1) -> bytes:
        with self._file() as file:
            file.seek(start)
            return file.read(size)

    def _truncate(self, size: int) -> None:
        with self._file() as file:
            file.truncate(size)

    def _spelled(self, name: str) -> str:
        """As a name reads back from this file."""
        return name.encode(self._encoding, "backslashreplace").decode(self._encoding).strip()

    def _cells(self, entry: Entry) -> list[str]:
        named = {self._spelled(name): cell for name, cell in entry[1].items()}
        return entry[0] + [named.get(name, "") for name in self._columns[len(self._first) :]]

    def _lines(self, rows: Iterable[Iterable[str]], errors: str = "backslashreplace") -> bytes:
        def line(row: Iterable[str]) -> str:
            text = io.StringIO()
            csv.writer(text).writerow(row)  # Only with its own line end does it quote both kinds.
            return text.getvalue().removesuffix("\r\n") + self._newline

        return "".join(map(line, rows)).encode(self._encoding, errors)

    def _rows(self, content: bytes) -> Iterator[list[str]]:
        csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))
        text = content.removeprefix(codecs.BOM_UTF8).decode(self._encoding, "surrogateescape")
        return csv.reader(io.StringIO(text, newline=""))

    def _write(self, data: bytes) -> None:
        with self._file() as file:
            size, left = file.seek(0, os.SEEK_END), memoryview(data)
            try:
                while left:  # One system call, which a kill cannot split, unless the disk is full.
                    left = left[file.write(left) :]
            finally:
                if left:
                    file.truncate(size)
            self._left_as = os.fstat(file.fileno())

    def _is_as_left(self) -> bool:
        """Or has only gained another run's rows, which is no reason to read all of it again."""
        before = self._left_as
        if before is None or not self.path.exists():
            return False
        now = self.path.stat()
        if not os.path.samestat(before, now) or now.st_size < before.st_size:
            return False
        if now.st_size == before.st_size:
            return now.st_mtime_ns == before.st_mtime_ns
        header = self._read(size=len(self._header))
        added = self._read(start=before.st_size - 1)
        end = self._newline[-1].encode()
        same_text = added.isascii() or _encoding_of(added) == self._encoding
        return header == self._header and added[:1] == added[-1:] == end and same_text

    def _study(self) -> None:
        content = self._read()
        ours = self._first[0].encode()
        if not content.removeprefix(codecs.BOM_UTF8).strip():
            self._encoding, self._newline = "utf-8", "\r\n"
            self._truncate(0)
            self._write(content := self._lines([self._first]))
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in content[:2]:
            raise Foreign("is in UTF-16. Save it as CSV UTF-8")
        if ours in content[:16] and re.match(rb"[^,\r\n]*[;\t|]", content):
            raise Foreign("has its columns divided by something other than commas. Use commas")
        self._encoding = _encoding_of(content)
        end = _END_OF_LINE.search(content.decode("latin-1"))
        self._newline = end[0] if end else "\r\n"
        self._header = content[: end.end() if end else None]
        self._columns = [name.strip() for name in next(self._rows(content))]
        if self._columns[: len(self._first)] != list(map(self._spelled, self._first)):
            shown = ",".join(self._first[:6]) + ",…" * (len(self._first) > 6)
            raise Foreign(
                "holds something other than a log of these parameters. Its first line must start "
                f"with {shown}"
            )
        self._end_last_row(content)

    def _end_last_row(self, content: bytes) -> None:
        """An editor may have left it open, or a power cut may have torn it."""
        start, quoted = _last_row(content)
        if start == len(content):
            return
        above = content[max(start - 2000, 0) : start]
        (cells,) = self._rows(content[start:])
        rewritten = self._newline != "\r\n" or content.startswith(codecs.BOM_UTF8)
        ours = start > 0 and (cells[0].isdigit() or not content[start:].strip(b"\0"))
        short = len(cells) < len(self._columns) or (
            len(cells) == len(self._first) and not cells[-1]
        )
        cut = _may_be_cut(cells[-1], above)
        if cut and rewritten and len(cells) > len(self._first):
            # An editor may have dropped the line end. That is sure only if the column never varies.
            _, *rows = self._rows(content[:start])
            cut = {tuple(row[len(cells) - 1 :]) for row in rows if row} != {(cells[-1],)}
        if not ours or not (quoted or short or cut):
            self._write(b'"' * quoted + self._newline.encode())
            return
        aside = self.path.with_name(f"{self.path.name}.torn")
        with aside.open("ab") as file:
            file.write(content[start:] + b"\n")
        self._truncate(start)
        _logger.warning("The last row of %s seems cut short. It was moved to %s.", self.path, aside)

    def _widen(self, added: list[str]) -> None:
        content = self._read()
        header, *rows = self._rows(content)
        # Cells that someone put beyond the last column must not come under a new one.
        width = max(map(len, [header, *rows]))
        header += [""] * (width - len(header)) + added
        rows = [row and row + [""] * (len(header) - len(row)) for row in rows]
        mark = codecs.BOM_UTF8 * content.startswith(codecs.BOM_UTF8)
        scratch = self.path.with_name(f".{self.path.name}.new")
        try:
            scratch.write_bytes(mark + self._lines([header, *rows], "surrogateescape"))
            shutil.copymode(self.path, scratch)
            sync(scratch)
            self._left_as = None
            os.replace(scratch, self.path)
        finally:
            scratch.unlink(missing_ok=True)


def _encoding_of(content: bytes) -> str:
    try:
        content.decode()
    except UnicodeDecodeError as error:
        cut_short = error.reason == "unexpected end of data"
        if not cut_short and not content.startswith(codecs.BOM_UTF8):
            # A spreadsheet's plain CSV is in the code page of the machine that saved it.
            return locale.getencoding() if sys.platform == "win32" else "cp1252"
    return "utf-8"


def _last_row(content: bytes) -> tuple[int, bool]:
    """Where the row that has no line end starts, and whether it ends inside quotes."""
    if content.endswith((b"\n", b"\r")) and content.count(b'"') % 2 == 0:
        return len(content), False
    start = 0
    # Quotes count only at the start of a cell.
    for found in re.finditer(rb'(?<![^,\r\n])"(?:[^"]+|"")*+("?)|\r\n|[\r\n]', content):
        if found[1] == b"":
            return start, True
        start = found.end() if found[1] is None else start
    return start, False


def _may_be_cut(cell: str, above: bytes) -> bool:
    """Whether this could be the beginning of another number, given the rows `above`."""
    if not cell or not _NUMBER.fullmatch(cell) or _WITH_EXPONENT.fullmatch(cell):
        return False
    if "e" in cell or sum(map(str.isdigit, cell.lstrip("-0."))) < _WHOLE_DIGITS:
        return True
    return bool(re.match(r"-?[1-9]\.", cell) and re.search(rb"\de[+-]\d+[\r\n]", above))


def _open(path: Path) -> Any:
    """To read anywhere, and to write at the end."""
    return path.open("a+b", buffering=0)


@contextlib.contextmanager
def _turn_at(path: Path) -> Iterator[Any]:
    """Wait until no other run is writing the file, and yield it open and locked.

    Windows cannot replace a file that is open, so there this yields None.
    """
    if sys.platform == "win32":
        yield None
        return
    import fcntl

    while True:
        with _open(path) as file:
            with contextlib.suppress(OSError):  # A file system may have no locks.
                fcntl.flock(file, fcntl.LOCK_EX)
            try:
                if _is_at(path, file):  # Otherwise the other run has replaced it.
                    yield file
                    return
            finally:
                with contextlib.suppress(OSError):  # A forked worker would keep it.
                    fcntl.flock(file, fcntl.LOCK_UN)


def _is_at(path: Path, file: Any) -> bool:
    return path.exists() and os.path.samestat(os.fstat(file.fileno()), path.stat())
