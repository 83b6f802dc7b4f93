"""Pickles of a client's subclass of a patched tree, such as ``class Mine(scipy.spatial.KDTree)``.

Its base is ours in a process that has called `patch`, and the original in one that has not, such as
a joblib worker. So the state may come from either base, and is then used to build the tree again.
"""

from __future__ import annotations

from typing import Any

from ._patch import has_patched


def may_change_base(cls: type) -> bool:
    return has_patched() and cls.__module__.partition(".")[0] != __package__


def new_instance(cls: Any, ours: Any, *arguments: Any) -> Any:
    """Pickles name this function, so it keeps its address and its arguments."""
    instance = cls.__new__(cls, *arguments)
    if issubclass(cls, ours):
        return instance
    base = next(base for base in cls.__mro__ if "__setstate__" in vars(base))
    is_original = base.__module__.partition(".")[0] in ("scipy", "sklearn")
    if not (is_original and hasattr(instance, "__dict__")):
        raise TypeError(
            f"this {cls.__name__} was pickled under pkdtree.patch(), and has its own __setstate__ "
            "or __slots__: call pkdtree.patch() in this process too, before its module is imported"
        )

    def convert(state: dict[str, Any]) -> None:
        del instance.__setstate__
        ours._build_original(base, instance, state)

    instance.__setstate__ = convert  # pickle looks on the instance first
    return instance
