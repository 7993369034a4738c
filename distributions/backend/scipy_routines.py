"""SciPy's special functions, BLAS and LAPACK, callable from compiled code that can be cached."""

import ctypes
from collections.abc import Callable

import llvmlite.binding as llvm
from numba import types
from numba.core.typing import Signature
from numba.extending import get_cython_function_address
from scipy.special import cython_special


def _routine(module: str, name: str, signature: Signature) -> Callable:
    """A routine of one of SciPy's Cython modules, callable from compiled code."""
    symbol = f"circopula_{name}"
    llvm.add_symbol(symbol, get_cython_function_address(module, name))
    return types.ExternalFunction(symbol, signature)


def fortran_routine(library: str, name: str, arguments: int) -> Callable:
    """A routine of "blas" or "lapack". Its arguments are all pointers."""
    signature = types.void(*[types.voidptr] * arguments)
    return _routine(f"scipy.linalg.cython_{library}", name, signature)


def special_function(name: str, arguments: int = 1) -> Callable:
    """A real function of `scipy.special`. Call it with one more argument, 0, for Cython."""
    capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    real = f"double ({'double, ' * arguments}int".encode()
    export = next(
        key
        for key, capsule in cython_special.__pyx_capi__.items()
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name
        and capsule_name(capsule).startswith(real)
    )
    signature = types.float64(*[types.float64] * arguments, types.int32)
    return _routine("scipy.special.cython_special", export, signature)
