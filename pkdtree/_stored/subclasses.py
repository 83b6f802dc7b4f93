"""Pickles of a client's subclass of a patched tree, such as ``class Mine(scipy.spatial.KDTree)``.

Its base is ours in a process that has called `patch`, and the original in one that has not, such as
a joblib worker. So the state may come from either base, and is then used to build the tree again.
"""

from __future__ import annotations

import copyreg
from typing import Any

from .._patch import has_patched

_CURE = "call pkdtree.patch() in this process too, before its module is imported"


def _library(cls: type) -> str:
    return cls.__module__.partition(".")[0]


def may_change_base(cls: type) -> bool:
    return has_patched() and _library(cls) != "pkdtree"


def for_either_base(reduced: Any) -> Any:
    """Makes what protocol 2 would pickle call `new_instance`. The result suits every protocol."""
    if reduced[0] is not copyreg.__newobj__:  # type: ignore[attr-defined]
        return reduced  # The subclass pickles itself in its own way.
    cls, *arguments = reduced[1]
    ours = next(base for base in cls.__mro__ if _library(base) == "pkdtree")
    return new_instance, (cls, ours, *arguments), *reduced[2:]


def new_instance(cls: Any, ours: Any, *arguments: Any) -> Any:
    """Pickles name this function, so it keeps its address and its arguments."""
    instance = cls.__new__(cls, *arguments)
    if issubclass(cls, ours):
        return instance
    base = next(base for base in cls.__mro__ if "__setstate__" in vars(base))
    build = {"scipy": _build_scipys, "sklearn": _build_scikit_learns}.get(_library(base))
    if build is None or not hasattr(instance, "__dict__"):
        raise TypeError(
            f"this {cls.__name__} was pickled under pkdtree.patch(), and has its own __setstate__ "
            f"or __slots__: {_CURE}"
        )

    def convert(state: dict[str, Any]) -> None:
        del instance.__setstate__
        build(instance, base, ours, state)

    instance.__setstate__ = convert  # pickle looks on the instance first
    return instance


def _build_scipys(instance: Any, original: Any, ours: Any, state: dict[str, Any]) -> None:
    tree = ours.__new__(ours)
    tree.__setstate__({**state, "slots": {}})
    if len(tree) != tree.n:
        raise TypeError(
            "this tree was pickled under pkdtree.patch(), and SciPy's cannot hold its deleted "
            f"ids: {_CURE}"
        )
    original.__init__(instance, tree.data, tree.leafsize, boxsize=tree.boxsize)
    for name, value in (state["dict"] | state["slots"]).items():
        setattr(instance, name, value)


def _build_scikit_learns(instance: Any, original: Any, ours: Any, state: dict[str, Any]) -> None:
    weights = state.get("sample_weight")
    original.__init__(instance, state["data"], sample_weight=weights, **state["_arguments"])
    clients = state.keys() - {*dir(ours), "_arguments", "_fields", "_tree"}
    vars(instance).update({name: state[name] for name in clients})
