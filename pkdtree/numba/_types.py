"""How a tree passes between Python and compiled code."""

from __future__ import annotations

import hashlib
import operator
from pathlib import Path
from typing import Any

from numba import TypingError, types
from numba.core import cgutils
from numba.core.targetconfig import ConfigStack
from numba.extending import (
    NativeValue,
    box,
    lower_builtin,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from .._engine import __version__, core
from .._kdtree import cKDTree


def _fingerprint() -> int:
    """A number that changes with the engine's table, and with the code that calls it."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    described = repr((core.TreeEngine.numba_interface(), __version__, sources))
    return int.from_bytes(hashlib.sha256(described.encode()).digest()[:7], "big")


INTERFACE = _fingerprint()


class TreeType(types.Type):
    # Numba caches machine code under its arguments' types, so another interface is compiled anew.
    def __init__(self) -> None:
        super().__init__(f"pkdtree.KDTree(interface {INTERFACE:x})")


TREE = TreeType()
# The addresses of an engine and of its table, and the table's INTERFACE. The table's address
# travels with the tree, since code that held it as a constant could not be cached.
HANDLE = types.UniTuple(types.uint64, 3)


@register_model(TreeType)
class TreeModel(models.StructModel):
    def __init__(self, manager: Any, kind: TreeType) -> None:
        owner = types.MemInfoPointer(types.voidptr)  # keeps the tree and its engine alive
        fields = [("owner", owner), ("python_tree", types.pyobject), ("handle", HANDLE)]
        super().__init__(manager, kind, fields)


@typeof_impl.register(cKDTree)
def _type_of_tree(tree: cKDTree, context: Any) -> TreeType:
    if context.purpose.name == "constant":
        raise TypeError("pass the KDTree to the compiled function as an argument, not as a global")
    return TREE


@lower_builtin(operator.is_, TreeType, TreeType)
def _is_same_tree(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    """Without this, Numba would answer False."""
    first, second = (cgutils.create_struct_proxy(TREE)(context, builder, tree) for tree in given)
    return builder.icmp_unsigned("==", first.python_tree, second.python_tree)


def _open(tree: cKDTree) -> tuple[Any, ...]:
    """Gives the handle's three numbers, and then what must stay alive."""
    engine = tree._core  # calling __init__ again would give the tree another
    return *engine.open_to_numba(), INTERFACE, tree, engine


@unbox(TreeType)
def _unbox_tree(kind: TreeType, tree: Any, c: Any) -> NativeValue:
    flags = ConfigStack.top_or_none()
    if flags and flags.no_rewrites and flags.auto_parallel.enabled:  # see _prange.py
        raise TypingError("no_rewrites=True would lose a KDTree's exceptions in a prange")
    python, builder = c.pyapi, c.builder
    native = cgutils.create_struct_proxy(kind)(c.context, builder)
    with python.err_push(keep_new=True):  # an earlier item of a tuple may have failed
        opener = python.unserialize(python.serialize_object(_open))
        held = python.call_function_objargs(opener, [tree])
        python.decref(opener)
        failed = cgutils.is_null(builder, held)
        with builder.if_then(builder.not_(failed)):
            numbers = [python.long_as_ulonglong(python.tuple_getitem(held, i)) for i in range(3)]
            native.handle = c.context.make_tuple(builder, HANDLE, numbers)
            native.python_tree = tree
            native.owner = python.nrt_meminfo_new_from_pyobject(held, held)
            python.decref(held)
    return NativeValue(native._getvalue(), is_error=failed)


@box(TreeType)
def _box_tree(kind: TreeType, value: Any, c: Any) -> Any:
    tree = cgutils.create_struct_proxy(kind)(c.context, c.builder, value).python_tree
    c.pyapi.incref(tree)
    c.context.nrt.decref(c.builder, kind, value)  # boxing takes over the caller's reference
    return tree
