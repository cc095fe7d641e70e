"""Locks and syncs on imitations of macOS and of an SMB share."""

import builtins
import errno
import fcntl
import io
import os
import struct
import sys

import numpy as np
import pytest

import rdsa_jax as rdsa
from rdsa_jax._storage import directory
from rdsa_jax._storage.log import Log

F_FULLFSYNC = 51


def test_the_lock_holds_on_macos(tmp_path, monkeypatch):
    def control(descriptor, command, argument):
        _start, _length, _pid, kind, _whence = struct.unpack_from("qqihh", argument)
        if kind != fcntl.F_WRLCK:
            raise OSError(errno.EINVAL, "Invalid argument")
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_OFD_SETLK", 90, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    with directory.locked(tmp_path), (tmp_path / ".lock").open("ab") as other:  # noqa: SIM117
        with pytest.raises(BlockingIOError):
            fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)


@pytest.mark.parametrize("supported", [True, False])
def test_macos_flushes_the_drive_where_it_can(supported, tmp_path, monkeypatch):
    calls = []

    def control(descriptor, command):
        calls.append(command)
        if not supported:
            raise OSError(errno.ENOTSUP, "Operation not supported")

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", F_FULLFSYNC, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", lambda _: calls.append("fsync"))
    directory.sync(tmp_path)
    assert calls == ([F_FULLFSYNC] if supported else [F_FULLFSYNC, "fsync"])


@pytest.fixture
def smb_share(tmp_path, monkeypatch):
    """A folder in which a locked file can be used only through the descriptor that locked it."""
    plain_open = builtins.open

    def unless_locked(function):
        def checked(path, *args, **keywords):
            if str(path).startswith(str(tmp_path)) and os.path.isfile(path):
                with plain_open(path, "rb") as probe:
                    try:
                        fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    except BlockingIOError:
                        raise PermissionError(errno.EACCES, "Permission denied") from None
            return function(path, *args, **keywords)

        return checked

    for module, name in [(io, "open"), (builtins, "open"), (os, "truncate")]:
        monkeypatch.setattr(module, name, unless_locked(getattr(module, name)))
    return tmp_path


def test_a_log_is_written_mended_and_widened_on_an_smb_share(smb_share):
    def write(log, value, **extras):
        log.write([log.entry(0, 0, 7, np.ones(1), rdsa.Measured(value, extras=extras))])

    path = smb_share / "log.csv"
    one, other = Log(path, np.zeros(1)), Log(path, np.zeros(1))
    write(one, 1.0)
    write(other, 2.0)
    with path.open("ab") as file:
        file.write(b"0,0")  # as a power cut leaves it
    write(one, 3.0, note="late")
    assert path.read_text().splitlines() == [
        "run,step,seed,x[0],value,note",
        "0,0,7,1.0,1.0,",
        "0,0,7,1.0,2.0,",
        "0,0,7,1.0,3.0,late",
    ]
