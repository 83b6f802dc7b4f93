"""Imports of optional dependencies."""

from __future__ import annotations

import contextlib
import importlib
import os
import sys
from collections.abc import Iterator
from typing import Any

# The process of each import that is under way. One that a child inherits will never end.
_importers: list[int] = []


def _is_imported(module: str) -> bool:
    spec = getattr(sys.modules.get(module), "__spec__", None)
    return module in sys.modules and not getattr(spec, "_initializing", False)


@contextlib.contextmanager
def _first_import(module: str, feature: str) -> Iterator[None]:
    """Raises where the import could wait forever for a thread that a fork has left behind.

    The fork cannot wait for the import instead: by then it may hold locks that the import needs,
    such as that of `logging`.
    """
    process = os.getpid()
    if set(_importers) - {process}:
        raise RuntimeError(
            f"{feature} cannot import {module}, since this process was forked while another thread "
            f"was importing a library: import {module} before the fork, or use the 'spawn' method"
        )
    _importers.append(process)
    try:
        yield
    finally:
        _importers.remove(process)


def require(module: str, extra: str, feature: str) -> Any:
    try:
        if _is_imported(module):
            return importlib.import_module(module)
        with _first_import(module, feature):
            return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module}: install it with `pip install 'pkdtree[{extra}]'`"
        ) from error
