"""The resident memory that a call needs, on Linux."""

import ctypes
import gc
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pkdtree._engine import core

MEASURABLE = sys.platform == "linux"


def status_bytes(key: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{key}:")[1].split()[0])


def resident_bytes() -> int:
    """The process's resident memory, once the engine and malloc have released their spares."""
    gc.collect(0)
    core.before_fork()  # ends the team, which releases its spare pages
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)  # only glibc has it
    return status_bytes("VmRSS")


def peak_bytes(call: Callable[[], Any]) -> int:
    """How far the process's resident memory rises during the call."""
    before = resident_bytes()  # spare memory would serve the call unseen
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    call()
    return status_bytes("VmHWM") - before
