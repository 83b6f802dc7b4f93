"""Imports of optional dependencies."""

from __future__ import annotations

import importlib
import os
import sys
from typing import Any

_imported: set[str] = set()
# The process of each import that is under way. One that a child inherits will never end.
_importers: list[int] = []


def _import(module: str, feature: str) -> None:
    """Raises where the import could wait forever for a thread that a fork has left behind.

    The fork cannot wait for the import instead: by then it may hold locks that the import needs,
    such as that of `logging`.
    """
    process, is_new = os.getpid(), module not in sys.modules
    if set(_importers) - {process}:
        raise RuntimeError(
            f"{feature} cannot import {module}, since this process was forked while another thread "
            f"was importing a library: import {module} before the fork, or use the 'spawn' method"
        )
    if is_new:
        _importers.append(process)
    try:
        importlib.import_module(module)
    finally:
        if is_new:
            _importers.remove(process)
    _imported.add(module)


def require(module: str, extra: str, feature: str) -> Any:
    try:
        if module not in _imported:
            _import(module, feature)
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module}: install it with `pip install 'pkdtree[{extra}]'`"
        ) from error
