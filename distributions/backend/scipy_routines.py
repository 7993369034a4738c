"""SciPy's special functions, BLAS and LAPACK, callable from compiled code that can be cached."""

import ctypes
from collections.abc import Callable

import llvmlite.binding as llvm
from numba import types
from numba.core.typing import Signature
from numba.extending import get_cython_function_address
from scipy.special import cython_special


def _routine(module: str, name: str, signature: Signature) -> Callable:
    """Return a routine of one of SciPy's Cython modules, callable from compiled code."""
    symbol = f"circopula_{name}"
    llvm.add_symbol(symbol, get_cython_function_address(module, name))
    return types.ExternalFunction(symbol, signature)


def fortran_routine(library: str, name: str, arguments: int) -> Callable:
    """Return a routine of "blas" or "lapack". Its arguments are all pointers."""
    signature = types.void(*[types.voidptr] * arguments)
    return _routine(f"scipy.linalg.cython_{library}", name, signature)


def _cython_export(name: str, arguments: int) -> str:
    """Return the name under which `cython_special` exports a function's version for doubles.

    A function of several types is exported as `__pyx_fuse_0<name>`, `__pyx_fuse_1<name>` and so
    on, each in a capsule that is named by its C signature.
    """
    c_signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    for_doubles = f"double ({'double, ' * arguments}int".encode()
    return next(
        export
        for export, capsule in cython_special.__pyx_capi__.items()
        if export.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name
        and c_signature_of(capsule).startswith(for_doubles)
    )


def special_function(name: str, arguments: int = 1) -> Callable:
    """Return a real function of `scipy.special`. Call it with one more argument, 0, for Cython."""
    signature = types.float64(*[types.float64] * arguments, types.int32)
    return _routine("scipy.special.cython_special", _cython_export(name, arguments), signature)
