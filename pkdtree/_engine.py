"""Chooses the compiled engine for this CPU."""

from __future__ import annotations

import importlib
import os
import threading
from typing import TYPE_CHECKING, Any

__all__ = ["__version__", "build_info", "core"]
__version__ = "0.1.0"


def _choose() -> str:
    try:
        has_avx2 = importlib.import_module("._cpu", __package__).has_avx2
    except ModuleNotFoundError as error:
        raise ImportError(
            "pkdtree's compiled modules are not installed for this Python: "
            "run `pip install .` in the source folder"
        ) from error
    supported = ["avx2", "baseline"] if has_avx2 else ["baseline"]
    wanted = os.environ.get("PKDTREE_SIMD") or supported[0]
    if wanted not in supported:
        raise ImportError(f"PKDTREE_SIMD is {wanted!r}, but this CPU supports {supported}")
    return wanted


if TYPE_CHECKING:
    from . import _core_baseline as core
else:
    core = importlib.import_module(f"._core_{_choose()}", __package__)


def _note_main_thread() -> None:
    core.set_main_thread(threading.main_thread().ident or 0)


_note_main_thread()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_main_thread)


def build_info() -> dict[str, Any]:
    """Describe the engine in use.

    The keys are ``version``, ``simd`` (``"avx2"`` or ``"baseline"``), ``openmp``, and
    ``workers``: the threads that a large call would use now by default.

    >>> sorted(build_info())
    ['openmp', 'simd', 'version', 'workers']
    """
    return {
        "version": __version__,
        "simd": core.simd,
        "openmp": core.openmp,
        "workers": core.default_workers(),
    }
