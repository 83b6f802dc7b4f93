"""Imports of optional dependencies."""

from __future__ import annotations

import importlib
import re
from typing import Any


def require(module: str, extra: str, feature: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module}: install it with `pip install 'pkdtree[{extra}]'`"
        ) from error


def outdated_sklearn() -> str | None:
    """Why the installed scikit-learn cannot serve, if it cannot."""
    version = require("sklearn", "sklearn", "pkdtree.sklearn").__version__
    if tuple(map(int, re.findall(r"\d+", version)[:2])) >= (1, 6):
        return None
    return f"pkdtree.sklearn needs scikit-learn 1.6 or newer, but {version} is installed"
