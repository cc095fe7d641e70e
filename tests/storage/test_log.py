"""The log, among other writers, editors, spreadsheets and failing disks."""

import csv
import os
import pathlib
import resource
import threading

import numpy as np
import pandas as pd
import pytest

import rdsa_jax as rdsa
from rdsa_jax._storage.log import Log
from tests.helpers import PERM, Recorder, assert_same, bowl


def run(path, fun=bowl, **options):
    return rdsa.minimize(rdsa.host(fun, log=path), [0.0, 0.0], 40, method=PERM, **options)


def write(path, values, **extras):
    log = Log(path, np.zeros(2))
    log.write([log.entry(0, 0, 7, np.ones(2), rdsa.Measured(y, extras=extras)) for y in values])


def rows(path, encoding="utf-8-sig"):
    with open(path, newline="", encoding=encoding) as file:
        return list(csv.DictReader(file))


def values(path):
    return [float(row["value"]) for row in rows(path)]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.csv"


@pytest.mark.parametrize(
    ("encoding", "newline", "end"),
    [
        ("cp1252", "\r\n", "\r\n"),
        ("utf-8-sig", "\r\n", ""),
        ("utf-8", "\n", ""),
        ("utf-8", "\r", "\r"),
    ],
)
def test_a_log_that_was_saved_again_is_appended_to_in_its_own_form(encoding, newline, end, path):
    write(path, [0.5, 0.25], note="20 °C", ø=2)
    path.write_bytes((newline.join(path.read_text("utf-8").splitlines()) + end).encode(encoding))
    write(path, [3.0], note="é\nand 温", ø=3, seconds=4)
    found = rows(path, encoding)
    assert [(row["value"], row["ø"], row["seconds"]) for row in found] == [
        ("0.5", "2", ""),
        ("0.25", "2", ""),
        ("3.0", "3", "4"),
    ]
    assert [row["note"][:5] for row in found] == ["20 °C", "20 °C", "é\nand"]
    assert path.read_bytes().endswith(f",4{newline}".encode())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text.replace(b",", b";"), "commas"),
        (lambda text: text.replace(b",", b"\t"), "commas"),
        (lambda text: text.decode().encode("utf-16"), "UTF-16"),
        (lambda text: b"My results\r\n" + text, "first line"),
    ],
)
def test_a_log_that_cannot_be_continued_is_refused_before_any_measurement(change, cause, path):
    write(path, [0.5])
    path.write_bytes(before := change(path.read_bytes()))
    loss = Recorder(bowl)
    with pytest.raises(ValueError, match=f"log.csv.*{cause}.*untouched"):
        run(path, loss)
    assert (path.read_bytes(), loss.points) == (before, [])


@pytest.mark.parametrize("last", [1.2345678901234567e-07, 123.456, -0.12345678901234568])
@pytest.mark.parametrize("extras", [{}, {"note": 'a,\r\n"b"', "seconds": 12.5}])
def test_a_row_torn_anywhere_never_reads_as_another_number(last, extras, path):
    write(path, [2e-7], **extras)
    start = path.stat().st_size
    write(path, [last], **extras)
    whole = path.read_bytes()
    for cut in range(start, len(whole)):
        path.write_bytes(whole[:cut])
        write(path, [9.0], **extras)
        first, *torn, added = values(path)
        assert (first, added) == (2e-7, 9.0)
        assert torn in ([], [pytest.approx(last, rel=1e-14)])
        assert {row.get("seconds") for row in rows(path)} <= {None, "", "12.5"}
        if not torn and cut > start:
            assert path.with_suffix(".csv.torn").read_bytes().endswith(whole[start:cut] + b"\n")


@pytest.mark.parametrize("through", ["resume", "checkpoint"])
def test_a_full_disk_leaves_no_half_row_and_loses_none(through, path, tmp_path, monkeypatch):
    run(tmp_path / "whole.csv")
    whole, loss, limits = (tmp_path / "whole.csv").read_bytes(), Recorder(bowl), []
    options = {"checkpoint": tmp_path / "run"} if through == "checkpoint" else {}
    opened = pathlib.Path.open

    def limited(self, *args, **keywords):
        """Only the log's disk is full."""
        most = len(whole) // 3 if self.name == "log.csv" else limits[0]
        resource.setrlimit(resource.RLIMIT_FSIZE, (most, limits[1]))
        return opened(self, *args, **keywords)

    limits += resource.getrlimit(resource.RLIMIT_FSIZE)
    with monkeypatch.context() as patch:
        patch.setattr(pathlib.Path, "open", limited)
        try:
            with pytest.raises(OSError, match="too large") as caught:
                run(path, loss, **options)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes().endswith(b"\r\n")
    run(path, loss, **options or {"resume": caught.value.partial_result})
    assert (path.read_bytes(), len(loss.points)) == (whole, 40)


@pytest.mark.parametrize("closed_at", [20, None])
def test_a_log_that_a_spreadsheet_holds_does_not_end_the_run(closed_at, path, monkeypatch, caplog):
    loss, opened = Recorder(lambda x: rdsa.Measured(bowl(x), extras={"n": len(loss.points)})), open

    def as_on_windows(self, mode="r", *args, **keywords):
        if self == path and mode != "rb" and 10 <= len(loss.points) < (closed_at or 99):
            raise PermissionError(13, "Permission denied")
        return opened(self, mode, *args, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(pathlib.Path, "open", as_on_windows)
        assert run(path, loss).success
    assert caplog.text.count("Rows wait") == 1
    if closed_at is None:
        assert len(rows(path)) == 9
        write(path, [])  # as the next run does
    assert [int(row["n"]) for row in rows(path)] == list(range(1, 41))
    assert os.listdir(path.parent) == ["log.csv"]


def test_writers_side_by_side_keep_each_others_rows_and_columns(path):
    def work(name):
        log = Log(path, np.zeros(2))
        for i in range(60):
            found = rdsa.Measured(i, extras={f"{name}{i // 10}": i})
            log.write([log.entry(0, 0, 7, np.ones(2), found)])

    threads = [threading.Thread(target=work, args=name) for name in "abc"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    table = pd.read_csv(path)
    assert table.shape == (180, 6 + 18)
    for name in table.columns[6:]:
        assert table[name].dropna().tolist() == [10 * int(name[1]) + i for i in range(10)]


def test_a_link_and_the_files_mode_outlast_a_new_column(path, tmp_path):
    (tmp_path / "real.csv").touch(0o600)
    path.symlink_to(tmp_path / "real.csv")
    write(path, [1.0], note="new")
    assert path.is_symlink()
    assert (values(tmp_path / "real.csv"), path.stat().st_mode & 0o777) == ([1.0], 0o600)


def test_the_log_may_be_in_the_checkpoints_directory(tmp_path):
    with pytest.raises(ZeroDivisionError):
        run(tmp_path / "log.csv", lambda x: 1 / 0, checkpoint=tmp_path)
    for _ in range(2):
        assert run(tmp_path / "log.csv", checkpoint=tmp_path).success
    assert len(rows(tmp_path / "log.csv")) == 40
    with pytest.raises(ValueError, match="checkpoint needs"):
        run(tmp_path / "journal.jsonl", checkpoint=tmp_path)


def test_the_log_keeps_a_rewards_sign_and_an_angles_range(path):
    angle = rdsa.real(3.1, -np.pi, np.pi, periodic=True)
    reward = rdsa.host(lambda x: 2 + np.cos(x + 2.5), log=path)
    rdsa.minimize(reward, angle, 40, method=PERM, maximize=True)
    table = pd.read_csv(path)
    assert -np.pi <= table.x.min() < 0 < table.x.max() <= np.pi
    assert_same(table.value.to_numpy(), 2 + np.cos(table.x.to_numpy() + 2.5), 1e-12)


@pytest.mark.parametrize(("mark", "newline"), [(b"", b"\n"), (b"\xef\xbb\xbf", b"\r\n")])
@pytest.mark.parametrize("extras", [{}, {"seconds": 12.5}])
def test_a_row_torn_after_the_log_was_saved_again_is_set_aside(mark, newline, extras, path):
    write(path, [2e-7], **extras)
    path.write_bytes(mark + path.read_bytes().replace(b"\r\n", newline))
    start = path.stat().st_size
    write(path, [last := 1.2345678901234567e-07], **extras)
    whole = path.read_bytes()
    for cut in range(start, len(whole)):
        path.write_bytes(whole[:cut])
        write(path, [9.0], **extras)
        assert values(path) in ([2e-7, 9.0], [2e-7, last, 9.0])
        assert {row.get("seconds") for row in rows(path)} <= {None, "", "12.5"}


def test_extras_may_be_a_series(path):
    run(path, lambda x: rdsa.Measured(bowl(x), extras=pd.Series({"wait": 2.5})))
    assert {row["wait"] for row in rows(path)} == {"2.5"}


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"Create the folder .*logs"):
        run(tmp_path / "logs" / "log.csv")


@pytest.mark.parametrize("form", [np.asarray, list, lambda rows: pd.DataFrame(rows)[::-1]])
def test_a_batchs_extras_are_split_by_row(form, path, tmp_path):
    shared = {"site": "A", "grid": [1, 2, 3], "one": [7]}

    def batch(points):
        extras = {"trace": form(2 * points), "first": points[:, 0], **shared}
        return rdsa.Measured(list(map(bowl, points)), extras=extras)

    def single(x):
        return rdsa.Measured(bowl(x), extras={"trace": 2 * x, "first": x[0], **shared, "one": 7})

    rdsa.minimize(rdsa.host(batch, batched=True, log=path), [0.0, 0.0], 40, method=PERM)
    run(tmp_path / "single.csv", single)
    assert rows(path) == rows(tmp_path / "single.csv")


@pytest.mark.parametrize(
    "start", [[0.0, 0.0], rdsa.per_run(pd.DataFrame({"b": [0.0, 1], "a": [0.0, 1]}))]
)
def test_repeating_a_finished_run_adds_the_rows_that_wait(start, path, tmp_path, caplog):
    def loss(x):
        if len(counted.points) == 3:
            path.rename(tmp_path / "kept")
            path.write_text("run;step\n")
        return bowl(x)

    def repeat():
        host = rdsa.host(counted, log=path)
        return np.sum(rdsa.minimize(host, start, 8, method=PERM, checkpoint=tmp_path / "run").nfev)

    counted = Recorder(loss)
    assert repeat() == repeat()
    (tmp_path / "kept").replace(path)
    assert repeat() == len(rows(path)) == len(counted.points)
    assert caplog.text.count("still wait") == 1
