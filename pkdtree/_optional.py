"""Imports of optional dependencies."""

from __future__ import annotations

import importlib
import os
import sys
from typing import Any

_imported: set[str] = set()
# The process and module of each import that is under way. One that a child inherits never ends.
_under_way: list[tuple[int, str]] = []


def _import(module: str, feature: str) -> None:
    """Raises where the import could wait forever for a thread that a fork has left behind.

    The fork cannot wait for the import instead: by then it may hold locks that the import needs,
    such as that of `logging`.
    """
    process, is_new, library = os.getpid(), module not in sys.modules, module.partition(".")[0]
    for owner, other in _under_way.copy():
        if owner != process and (is_new or other.partition(".")[0] == library):
            raise RuntimeError(
                f"{feature} cannot import {module}, since this process was forked while another "
                f"thread was importing {other}: import that first, or use the 'spawn' method"
            )
    if is_new:
        _under_way.append((process, module))
    try:
        importlib.import_module(module)
    finally:
        if is_new:
            _under_way.remove((process, module))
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
