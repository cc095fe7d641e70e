"""Refusing at once what cannot fit."""

import os
from typing import Any


def check_fits(runs: int | None, bytes_a_run: int, devices: tuple[Any, ...] = ()) -> None:
    limits = [(d.memory_stats() or {}).get("bytes_limit", 0) for d in devices if _is_local(d)]
    if limits and all(limits):
        available = min(limits) * len(devices)
    elif hasattr(os, "sysconf"):
        processes = len({device.process_index for device in devices}) or 1
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") * processes
    else:
        return
    if (needed := (runs or 1) * bytes_a_run) > available:
        raise ValueError(
            f"runs={runs or 1:,} needs at least {needed / 1e9:,.1f} GB, but the memory is "
            f"{available / 1e9:,.1f} GB. Use fewer runs in each call, with another key for each."
        )


def _is_local(device: Any) -> bool:
    return device.process_index == device.client.process_index()
