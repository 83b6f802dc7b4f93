"""Calls from compiled code to the engine's table of C functions, in cpp/python/numba.cpp."""

from __future__ import annotations

from types import ModuleType
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import box, intrinsic, models, register_jitable, register_model

from .._engine import core
from ._types import HANDLE, INTERFACE, TREE

# The types of each entry's result and parameters, in the table's order, and each failure's class.
_ENTRIES, _ERRORS = core.TreeEngine.numba_interface()
_TYPES = {
    "int64": types.int64,
    "float64": types.float64,
    "int64*": types.CPointer(types.int64),
    "float64*": types.CPointer(types.float64),
    "void*": types.voidptr,
}
_STALE = "this function was cached with another version of pkdtree: delete Numba's cache of it"
# All machine code in which a search or an update can fail has a function of this name.
COPY_MESSAGE = "pkdtree_copy_message"


@intrinsic
def borrow(typing_context: Any, tree: Any) -> Any:
    """A handle for the functions below, which is good for as long as the caller holds the tree.

    Numba counts the references to a tree in one word, which the threads of a `prange` would fight
    over. It leaves the counting out only where no branch lies between a use and its end. So each
    function takes a handle first, and does not name the tree again.
    """

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return cgutils.create_struct_proxy(TREE)(context, builder, given[0]).handle

    return HANDLE(tree), generate


def _pointer_to_items(context: Any, builder: Any, kind: Any, value: Any, item: Any) -> Any:
    """A contiguous array is passed where it lies, and a tuple is copied to the stack."""
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    if isinstance(kind, types.CPointer):
        return value
    first = cgutils.alloca_once(builder, context.get_value_type(item), max(len(kind), 1))
    for i, each in enumerate(kind):
        number = context.cast(builder, builder.extract_value(value, i), each, item)
        builder.store(number, cgutils.gep(builder, first, i))
    return first


def _engine_function(name: str) -> Any:
    """Makes `function(handle, arguments)`, whose arguments are a tuple."""
    returned, *parameters = (_TYPES[kind] for kind in _ENTRIES[name])

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        engine, address, interface = cgutils.unpack_tuple(builder, given[0])
        # A function that is given no tree, but gets one from objmode, stays in Numba's cache.
        is_stale = builder.icmp_unsigned("!=", interface, interface.type(INTERFACE))
        with builder.if_then(is_stale, likely=False):
            context.call_conv.return_user_exc(builder, RuntimeError, (_STALE,))
        arguments = [builder.inttoptr(engine, context.get_value_type(types.voidptr))]
        for i, (kind, parameter) in enumerate(zip(signature.args[1], parameters, strict=True)):
            value = builder.extract_value(given[1], i)
            if isinstance(parameter, types.CPointer):
                arguments.append(_pointer_to_items(context, builder, kind, value, parameter.dtype))
            else:
                arguments.append(context.cast(builder, value, kind, parameter))
        result = context.get_value_type(returned)
        function = ir.FunctionType(result, [argument.type for argument in arguments])
        table = builder.inttoptr(address, function.as_pointer().as_pointer())
        entry = cgutils.gep(builder, table, list(_ENTRIES).index(name))
        return builder.call(builder.load(entry), arguments)

    def typed(typing_context: Any, handle: Any, arguments: Any) -> Any:
        return returned(handle, arguments), generate

    return intrinsic(typed)


# Numba looks up a module's attributes when it compiles, so each entry becomes one.
engine: Any = ModuleType("engine")
vars(engine).update({name: _engine_function(name) for name in _ENTRIES})


class MessageType(types.Opaque):
    """A C string on the heap, which becomes a str if its exception reaches Python."""


register_model(MessageType)(models.OpaqueModel)
_MESSAGE = MessageType("pkdtree.Message")


@box(MessageType)
def _box_message(kind: MessageType, text: Any, c: Any) -> Any:
    message = c.pyapi.string_from_string(text)
    c.context.nrt.free(c.builder, text)
    return message


def _copy_message(context: Any, builder: Any, text: Any, size: Any) -> Any:
    """A thread of a prange may fail again, and overwrite its message, before the loop ends."""
    signature = ir.FunctionType(ir.VoidType(), [text.type, text.type, size.type])
    function = cgutils.get_or_insert_function(builder.module, signature, COPY_MESSAGE)
    if function.is_declaration:
        function.linkage = "linkonce_odr"
        function.attributes.add("noinline")  # _prange.py looks for its name
        body = ir.IRBuilder(function.append_basic_block())
        cgutils.raw_memcpy(body, *function.args, itemsize=1)
        body.ret_void()
    copy = context.nrt.allocate(builder, size)
    builder.call(function, [copy, text, size])
    return copy


@intrinsic
def _raise(typing_context: Any, failure: Any, text: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        message = _copy_message(context, builder, *given[1:])
        for number, error in _ERRORS.items():
            with builder.if_then(builder.icmp_signed("==", given[0], given[0].type(number))):
                context.call_conv.return_dynamic_user_exc(builder, error, (message,), [_MESSAGE])

    return types.none(failure, text, size), generate


@register_jitable
def checked(handle: Any, result: int) -> int:
    """Gives an entry's result, or raises the exception that a negative one stands for."""
    if result < 0:
        _raise(result, engine.message(handle, ()), engine.message_size(handle, ()))
    return result


@intrinsic
def on_stack(typing_context: Any, value: Any) -> Any:
    """A pointer to a copy of a number, which lasts until the calling function returns."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return cgutils.alloca_once_value(builder, given[0])

    return types.CPointer(value)(value), generate
