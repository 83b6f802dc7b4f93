"""Carries an exception out of a `prange` that may use a tree.

Numba compiles the body of such a loop as a function of its own, the kernel, and ignores what the
kernel returns. So an exception only ends one thread's share of the loop. This module uses Numba's
hook for rewriting a function to add three calls:

    slot = _slot_address()
    for i in prange(n):
        ...
        _keep_exceptions(slot)
    _raise_kept_exception()

They follow the convention of Numba's CPUCallConv: a function that raises puts a pointer to the
exception in its second argument, and returns a code.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any
from weakref import WeakKeyDictionary

from llvmlite import ir as llvm
from numba import TypingError, pndindex, prange, types
from numba.core import callconv, cgutils, ir
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.rewrites import Rewrite, register_rewrite
from numba.extending import intrinsic
from numba.parfors.parfor import internal_prange
from numba.stencils.stencil import StencilFunc

from ._table import COPY_MESSAGE
from ._types import TREE

# Numba makes an internal_prange of an array comprehension.
_PARALLEL_RANGES = prange, pndindex, internal_prange
_POINTER = callconv.excinfo_ptr_t
_VARIABLE = "pkdtreePrange"  # Numba would respell an underscore
_slots: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def _slot(builder: Any) -> Any:
    """A place on the current function's stack for the first exception of its loops."""
    if builder.function not in _slots:
        _slots[builder.function] = cgutils.alloca_once(builder, _POINTER)  # it starts as null
    return _slots[builder.function]


@intrinsic
def _slot_address(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return builder.ptrtoint(_slot(builder), cgutils.intp_t)

    return types.uintp(), generate


def _keeper(context: Any, module: Any) -> Any:
    """Makes `keep(code, exception, slot)`, which moves an exception to the slot if that is empty.

    It then gives the code of success, or Numba would free the exception.
    """
    place = _POINTER.as_pointer()
    signature = llvm.FunctionType(callconv.errcode_t, [callconv.errcode_t, place, cgutils.intp_t])
    function = cgutils.get_or_insert_function(module, signature, "pkdtree_keep_exception")
    if function.is_declaration:
        function.linkage = "internal"
        builder = llvm.IRBuilder(function.append_basic_block())
        code, exception, slot = function.args
        for success in callconv.RETCODE_OK, callconv.RETCODE_NONE:
            with builder.if_then(builder.icmp_signed("==", code, success)):
                builder.ret(code)
        with builder.if_then(builder.icmp_signed("<", code, callconv.RETCODE_USEREXC)):
            # Python kept this exception in the state of a thread, which a worker has given up.
            message = "Python code, such as an objmode block, raised an exception in a prange"
            context.call_conv.set_static_user_exc(builder, RuntimeError, (message,))
        raised = builder.load(exception)
        builder.cmpxchg(builder.inttoptr(slot, place), _POINTER(None), raised, "seq_cst")
        builder.ret(callconv.RETCODE_OK)
    return function


@intrinsic
def _keep_exceptions(typing_context: Any, slot: Any) -> Any:
    """Makes each return that the kernel has so far pass through the keeper."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        if not context.fndesc.qualname.startswith("__numba_parfor_gufunc"):
            return  # an option has left the loop in its function, where it raises as usual
        kernel, keep = builder.function, _keeper(context, builder.module)
        # Using the slot has made it an argument. Unlike `given`, that is valid in earlier blocks.
        (address,) = (each for each in kernel.args if _VARIABLE in each.name)
        for block in kernel.blocks:
            if isinstance(end := block.terminator, llvm.Ret):
                code = end.return_value
                if getattr(code, "callee", None) is not keep:
                    with builder.goto_block(block):
                        end.replace_usage(code, builder.call(keep, [code, kernel.args[1], address]))

    return types.none(slot), generate


@intrinsic
def _raise_kept_exception(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        kept = builder.load(_slot(builder))
        with builder.if_then(cgutils.is_not_null(builder, kept), likely=False):
            builder.store(kept, builder.function.args[1])
            builder.ret(callconv.RETCODE_USEREXC)

    return types.none(), generate


def _holds_tree(kind: Any) -> bool:
    """The name of a container's type includes those of its contents."""
    return TREE.name in str(kind)


@register_rewrite("after-inference")
class _RaiseAfterLoops(Rewrite):
    def __init__(self, state: Any) -> None:
        self.state = state
        self.pending = state.flags.auto_parallel.enabled

    def match(self, func_ir: Any, block: Any, typemap: Any, calltypes: Any) -> bool:
        """Numba asks about each block. The first answer is for the whole function."""
        pending, self.pending, self.block = self.pending, False, block
        return bool(pending) and self._may_use_tree(func_ir.blocks)

    def apply(self) -> Any:
        self._refuse_stencils()
        blocks = self.state.func_ir.blocks
        graph = compute_cfg_from_blocks(blocks)
        # An added call would keep Numba from fusing the loops that it makes of sums and the like.
        loops = [
            loop
            for loop in graph.loops().values()
            if not self._is_parallel(loop) or self._may_use_tree(loop.body)
        ]
        parallel = list(filter(self._is_parallel, loops))
        for loop in parallel:
            if any(loop.body < outer.body for outer in parallel):
                continue  # it becomes part of the outer loop's kernel
            (before,), (after,) = loop.entries, loop.exits
            slot = self._add_call(blocks[before], -1, _slot_address)
            # A call at the end of each loop's iteration sees every return before it, since Numba
            # emits blocks in topological order.
            for inner in (each for each in loops if each.body <= loop.body):
                for label in inner.body & dict(graph.predecessors(inner.header)).keys():
                    self._add_call(blocks[label], -1, _keep_exceptions, slot)
            self._add_call(blocks[after], 0, _raise_kept_exception)
        return self.block

    def _is_parallel(self, loop: Any) -> bool:
        """This is the test of Numba's ConvertLoopPass."""
        if len(loop.entries) != 1 or len(loop.exits) != 1:
            return False
        called = (self.state.typemap[call.func.name] for call in self._calls(loop.entries))
        return any(getattr(kind, "typing_key", None) in _PARALLEL_RANGES for kind in called)

    def _calls(self, labels: Iterable[int]) -> list[Any]:
        blocks = self.state.func_ir.blocks
        return [call for label in labels for call in blocks[label].find_exprs("call")]

    def _may_use_tree(self, labels: Collection[int]) -> bool:
        """Other code is left alone. What cannot be seen from here may use one."""
        unseen = types.ClassInstanceType | types.FunctionType | types.Generator
        statements = (each for label in labels for each in self.state.func_ir.blocks[label].body)
        kinds = (self.state.typemap.get(v.name) for each in statements for v in each.list_vars())
        if any(_holds_tree(kind) or isinstance(kind, unseen) for kind in kinds):
            return True
        return any(map(self._may_fail_on_tree, self._calls(labels)))

    def _may_fail_on_tree(self, call: Any) -> bool:
        """A function that is given no tree can still get one from an objmode block."""
        kind, signature = self.state.typemap[call.func.name], self.state.calltypes.get(call)
        compiled = types.Dispatcher | types.Function | types.BoundFunction
        if signature is None or not isinstance(kind, compiled):
            return False
        try:
            callee = self.state.targetctx.get_function(kind, signature)
        except NotImplementedError:  # Numba lowers this call in some other way
            return False
        for library in getattr(callee, "libs", ()):
            names = {function.name for function in library.get_defined_functions()}
            if COPY_MESSAGE in names or not names:  # one from the cache lists nothing
                return True
        return False

    def _refuse_stencils(self) -> None:
        """Numba makes a stencil's loop only after this rewrite."""
        for call in self._calls(self.state.func_ir.blocks):
            function, *given = (self.state.typemap[each.name] for each in call.list_vars())
            is_stencil = isinstance(getattr(function, "typing_key", None), StencilFunc)
            if is_stencil and any(map(_holds_tree, given)):
                message = "a parallel stencil would lose a KDTree's exceptions: use a prange"
                raise TypingError(message, call.loc)

    def _add_call(self, block: Any, position: int, function: Any, *arguments: Any) -> Any:
        """Inserts a call with its types, and gives the variable for its result."""
        typemap, context, place = self.state.typemap, self.state.typingctx, block.loc
        callee, result = (block.scope.redefine(f"${_VARIABLE}", place) for _ in range(2))
        call = ir.Expr.call(callee, list(arguments), (), place)
        typemap[callee.name] = kind = context.resolve_value_type(function)
        signature = kind.get_call_type(context, [typemap[each.name] for each in arguments], {})
        self.state.calltypes[call], typemap[result.name] = signature, signature.return_type
        load = ir.Assign(ir.Global(function.__name__, function, place), callee, place)
        block.body[position:position] = [load, ir.Assign(call, result, place)]
        return result
