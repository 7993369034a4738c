"""Calls to compiled functions by name. They use Numba's calling convention, so are a shortcut."""

from collections.abc import Callable

import llvmlite.binding as llvm
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Context, Signature
from numba.extending import intrinsic


def link_by_name(function: Dispatcher, argument_types: tuple, symbol: str) -> Callable:
    """Return a stand-in for a compiled function, to be called with a tuple of its arguments.

    Numba copies a callee into each caller and optimises it again, several times over in a
    PyTensor graph. A call through a symbol is compiled once.
    """
    compiled = function.overloads[argument_types]
    returned = compiled.signature.return_type
    llvm.add_symbol(symbol, compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name))

    @intrinsic
    def call(typing_context: Context, arguments: types.BaseTuple) -> tuple[Signature, Callable]:
        def generate(
            context: BaseContext, builder: IRBuilder, _: Signature, values: tuple
        ) -> Value:
            passed = cgutils.unpack_tuple(builder, values[0])
            converted = [
                context.cast(builder, value, its_type, wanted_type)
                for value, its_type, wanted_type in zip(
                    passed, arguments, argument_types, strict=True
                )
            ]
            convention = context.call_conv
            callee = cgutils.get_or_insert_function(
                builder.module, convention.get_function_type(returned, argument_types), symbol
            )
            status, result = convention.call_function(
                builder, callee, returned, argument_types, converted
            )
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        return returned(arguments), generate

    return call
