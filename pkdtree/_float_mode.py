"""Shields NumPy's arithmetic from a floating-point mode that another library has set."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from ._engine import core

_Function = TypeVar("_Function", bound=Callable[..., Any])


class DefaultFloatMode:
    """In this context, arithmetic ignores any rounding or flushing that another library has set."""

    def __enter__(self) -> None:
        self._callers = core.enter_default_float_mode()

    def __exit__(self, *error: object) -> None:
        core.restore_float_mode(self._callers)


def in_default_float_mode(function: _Function) -> _Function:
    @functools.wraps(function)
    def guarded(*args: Any, **kwargs: Any) -> Any:
        with DefaultFloatMode():
            return function(*args, **kwargs)

    return cast(_Function, guarded)
