"""Helps to declare public objects and their attributes."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


def publish(namespace: dict[str, Any]) -> None:
    """Pickles name a class or function by its module, so that must be the one that exports it.

    `inspect.getsource` follows the same attribute, and so finds a class's methods but not the
    class. The alternative is pickles that name private modules, which could then never move.
    """
    for name in namespace["__all__"]:
        if callable(namespace.get(name)):  # A module that loads on first use is not there yet.
            namespace[name].__module__ = namespace["__name__"]


def attribute(path: str, doc: str) -> Any:
    """A read-only attribute that runs no Python code, since loops read these."""
    return property(operator.attrgetter(path), doc=doc)


class OverridableProperty(Generic[T]):
    """Unlike a property it gives way to an instance's attribute, which a subclass written for
    another library may set under the same name."""

    def __init__(self, get: Callable[[Any], T]) -> None:
        self._get, self.__doc__ = get, get.__doc__

    def __get__(self, instance: Any, owner: Any = None) -> T:
        return self if instance is None else self._get(instance)  # type: ignore[return-value]
