"""Calls from compiled code to the engine's table of C functions, in cpp/python/numba.cpp."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ._types import HANDLE, MESSAGE, TREE

INT, FLOAT = types.int64, types.float64
FLOATS, INTS = types.CPointer(FLOAT), types.CPointer(INT)
# The table's entries, in order. Each takes the engine first, and then these.
FUNCTIONS = {
    "nearest": INT(FLOATS, INT, FLOAT, FLOATS, INT, INTS, INT),
    "within": INT(FLOATS, INT, FLOAT, FLOAT),
    "take_hits": INT(INTS),
    "insert": INT(FLOATS, INT),
    "erase": INT(INT),
    "size": INT(),
    "issued": INT(),
    "dims": INT(),
    "failure_text": types.voidptr(),
}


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
    wanted = FUNCTIONS[name]

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        engine, address, _ = cgutils.unpack_tuple(builder, given[0])
        arguments = [builder.inttoptr(engine, context.get_value_type(types.voidptr))]
        for i, (kind, parameter) in enumerate(zip(signature.args[1], wanted.args, strict=True)):
            value = builder.extract_value(given[1], i)
            if isinstance(parameter, types.CPointer):
                arguments.append(_pointer_to_items(context, builder, kind, value, parameter.dtype))
            else:
                arguments.append(context.cast(builder, value, kind, parameter))
        result = context.get_value_type(wanted.return_type)
        function = ir.FunctionType(result, [argument.type for argument in arguments])
        table = builder.inttoptr(address, function.as_pointer().as_pointer())
        entry = cgutils.gep(builder, table, list(FUNCTIONS).index(name))
        return builder.call(builder.load(entry), arguments)

    def typed(typing_context: Any, handle: Any, arguments: Any) -> Any:
        return wanted.return_type(handle, arguments), generate

    return intrinsic(typed)


nearest, within, take_hits, insert, erase, size, issued, dims, failure_text = map(
    _engine_function, FUNCTIONS
)


@intrinsic
def has_failed(typing_context: Any, handle: Any) -> Any:
    """Reads the flag of the handle's Call."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        flag = builder.inttoptr(builder.extract_value(given[0], 2), cgutils.voidptr_t)
        return builder.load_atomic(flag, "monotonic", 1)

    return types.uint8(handle), generate


@intrinsic
def make_message(typing_context: Any, text: Any, failure: Any, call: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return cgutils.make_anonymous_struct(builder, given)

    return MESSAGE(text, failure, call), generate


@intrinsic
def on_stack(typing_context: Any, value: Any) -> Any:
    """A pointer to a copy of a number, which lasts until the calling function returns."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return cgutils.alloca_once_value(builder, given[0])

    return types.CPointer(value)(value), generate
