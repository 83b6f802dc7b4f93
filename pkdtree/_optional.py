"""Imports of optional dependencies."""

from __future__ import annotations

import importlib
from typing import Any


def require(module: str, extra: str, feature: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module}: install it with `pip install 'pkdtree[{extra}]'`"
        ) from error
