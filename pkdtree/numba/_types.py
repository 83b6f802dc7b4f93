"""How a tree passes from Python into compiled code, and how it or a failure comes back."""

from __future__ import annotations

import ctypes
import operator
import sys
import warnings
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import (
    NativeValue,
    box,
    lower_builtin,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from .._kdtree import cKDTree

# Numba caches machine code under the names of its arguments' types. So this must rise with any
# change to the engine's table or to this folder's compiled code, or the old code would be run.
INTERFACE_VERSION = 7

# By the numbers of Failure in cpp/python/failure.hpp.
ERRORS = {-1: ValueError, -2: IndexError, -3: MemoryError, -4: OverflowError, -5: RuntimeError}


class Call:
    """One call of a compiled function that was given trees, all of which share it.

    Inside a prange, Numba turns an exception into a Python one, loses it, and goes on. So one that
    is made while the call is still running is kept here, and raised when the call ends.
    """

    def __init__(self) -> None:
        self.error: BaseException | None = None
        self.failed = ctypes.c_bool()  # compiled code reads this, and then refuses updates


_running: dict[int, Call] = {}  # by the address of `failed`


class TreeType(types.Type):
    def __init__(self) -> None:
        super().__init__(f"pkdtree.KDTree(interface {INTERFACE_VERSION})")


class MessageType(types.Type):
    """The argument of an exception, which becomes a str if that reaches Python."""

    def __init__(self) -> None:
        super().__init__("pkdtree.Message")


TREE, MESSAGE = TreeType(), MessageType()
# The addresses of an engine and of its table, and that of a Call's flag. The table's address
# travels with the tree, since code that held it as a constant could not be cached.
HANDLE = types.UniTuple(types.uint64, 3)


@register_model(TreeType)
class TreeModel(models.StructModel):
    def __init__(self, manager: Any, kind: TreeType) -> None:
        owner = types.MemInfoPointer(types.voidptr)  # keeps the tree, its engine and the Call alive
        fields = [("owner", owner), ("python_tree", types.pyobject), ("handle", HANDLE)]
        super().__init__(manager, kind, fields)


@register_model(MessageType)
class MessageModel(models.StructModel):
    def __init__(self, manager: Any, kind: MessageType) -> None:
        fields = [("text", types.voidptr), ("failure", types.int64), ("call", types.uint64)]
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


def _join_call(tree: cKDTree, address: int, is_argument: bool) -> tuple[Any, ...]:
    """Gives the handle's three numbers, and then what must stay alive.

    `address` is that of the Call that an earlier argument has begun, or 0.
    """
    engine = tree._core  # calling __init__ again would give the tree another
    addresses, call = engine.open_to_numba(), _running.get(address) or Call()
    address = ctypes.addressof(call.failed)
    if is_argument:  # nothing would end any other Call
        _running[address] = call
    return *addresses, address, call, tree, engine


def _report(text: str, failure: int, address: int, interruption: Any = None) -> None:
    if call := _running.get(address):
        if interruption is not None:
            call.error = interruption
        elif call.error is None:
            call.error = ERRORS[failure](text)
        call.failed.value = True
    elif sys._getframe().f_back is None:  # a thread of a prange, with a tree from a container
        warnings.warn(f"Numba has dropped an exception in a prange: {text}", RuntimeWarning, 1)


def _end_call(address: int) -> None:
    if (call := _running.pop(address, None)) and call.error is not None:
        call.failed.value = False  # the tree may have been stored for later calls
        try:
            raise call.error
        finally:
            call.error = None  # or its traceback would live as long as the Call


def _call_python(c: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    """Emits a call that takes over the references to its arguments, and gives null if it raises."""
    callee = c.pyapi.unserialize(c.pyapi.serialize_object(function))
    result = c.pyapi.call_function_objargs(callee, arguments)
    for value in callee, *arguments:
        c.pyapi.decref(value)
    return result


def _call_c(c: Any, name: str, result: Any, *arguments: Any) -> None:
    """Emits a call to a function of Python's C interface that Numba does not offer."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    c.builder.call(cgutils.get_or_insert_function(c.builder.module, signature, name), arguments)


def _take_exception(c: Any) -> Any:
    """Clears the pending exception and gives it."""
    places = [cgutils.alloca_once(c.builder, c.pyapi.pyobj) for _ in range(3)]
    c.pyapi.err_fetch(*places)
    # Before Python 3.12, the value may be only the exception's argument, and has no traceback.
    _call_c(c, "PyErr_NormalizeException", ir.VoidType(), *places)
    kind, instance, traceback = map(c.builder.load, places)
    with c.builder.if_then(cgutils.is_not_null(c.builder, traceback)):
        _call_c(c, "PyException_SetTraceback", ir.IntType(32), instance, traceback)
    c.pyapi.decref(kind)
    c.pyapi.decref(traceback)
    return instance


def _current_call(c: Any) -> Any:
    """A variable for the address of the Call, in the wrapper through which Python calls a function.

    Each return that is emitted from here on first ends that Call. An argument's cleanup cannot do
    it: the other cleanups and the boxing of the result come later, and could clear the exception.
    """
    builder, python = c.builder, c.pyapi
    if hasattr(builder, "pkdtree_call"):
        return builder.pkdtree_call
    current = builder.pkdtree_call = cgutils.alloca_once(builder, ir.IntType(64))  # zeroed
    emit_return = builder.ret

    def end(replace_exception: bool) -> Any:
        with python.err_push(keep_new=replace_exception):
            return _call_python(c, _end_call, python.long_from_ulonglong(builder.load(current)))

    def end_and_return(result: Any) -> Any:
        ended = end(replace_exception=True)
        raised = cgutils.is_null(builder, ended)
        with builder.if_then(raised):
            # A pending Ctrl-C stops the first try before it has begun.
            python.decref(end(replace_exception=False))
        python.decref(builder.select(raised, result, ended))
        return emit_return(builder.select(raised, python.get_null_object(), result))

    builder.ret = end_and_return
    return current


@unbox(TreeType)
def _unbox_tree(kind: TreeType, tree: Any, c: Any) -> NativeValue:
    python, builder = c.pyapi, c.builder
    # Numba also unboxes what an objmode block gives back, in the middle of a function.
    in_wrapper = builder.function.function_type.return_type == python.pyobj
    current = (
        _current_call(c) if in_wrapper else cgutils.alloca_once(builder, ir.IntType(64), zfill=True)
    )
    native = cgutils.create_struct_proxy(kind)(c.context, builder)
    with python.err_push(keep_new=True):  # an earlier item of a tuple may have failed
        python.incref(tree)
        address = python.long_from_ulonglong(builder.load(current))
        is_argument = python.bool_from_bool(cgutils.bool_t(in_wrapper))
        held = _call_python(c, _join_call, tree, address, is_argument)
        failed = cgutils.is_null(builder, held)
        with builder.if_then(builder.not_(failed)):
            numbers = [python.long_as_ulonglong(python.tuple_getitem(held, i)) for i in range(3)]
            builder.store(numbers[2], current)
            native.handle = c.context.make_tuple(builder, HANDLE, numbers)
            native.python_tree = tree
            native.owner = python.nrt_meminfo_new_from_pyobject(held, held)
            python.decref(held)

    def cleanup() -> None:
        """Boxing a result can crash while a prange's exception is pending. The Call has a copy."""
        flag = builder.inttoptr(builder.extract_value(native.handle, 2), cgutils.voidptr_t)
        with builder.if_then(cgutils.is_not_null(builder, builder.load(flag))):
            python.err_clear()

    return NativeValue(native._getvalue(), is_error=failed, cleanup=cleanup if in_wrapper else None)


@box(TreeType)
def _box_tree(kind: TreeType, value: Any, c: Any) -> Any:
    tree = cgutils.create_struct_proxy(kind)(c.context, c.builder, value).python_tree
    c.pyapi.incref(tree)
    c.context.nrt.decref(c.builder, kind, value)  # boxing takes over the caller's reference
    return tree


@box(MessageType)
def _box_message(kind: MessageType, value: Any, c: Any) -> Any:
    message = cgutils.create_struct_proxy(kind)(c.context, c.builder, value)
    python, builder = c.pyapi, c.builder
    text = python.string_from_string(message.text)

    def report(*interruption: Any) -> Any:
        python.incref(text)
        numbers = c.box(types.int64, message.failure), c.box(types.uint64, message.call)
        return _call_python(c, _report, text, *numbers, *interruption)

    reported = report()
    # A pending Ctrl-C stops the first try before it has begun.
    with builder.if_then(cgutils.is_null(builder, reported)):
        python.decref(report(_take_exception(c)))
    python.decref(reported)
    return text
