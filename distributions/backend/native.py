"""Numba's settings for our compiled functions, and their access to raw memory."""

import ctypes
import sys
from collections.abc import Callable, Sequence

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from circopula.distributions.backend.caching import cache_on_disk
from circopula.distributions.backend.shortcuts import shortcut


def _compiler(*fastmath: str) -> Callable:
    options = {"nopython": True, "nogil": True, "error_model": "numpy", "fastmath": set(fastmath)}

    def compiled(function: Callable) -> Callable:
        if numba.config.DISABLE_JIT:
            return function
        with shortcut("the lean dispatcher"):
            from circopula.distributions.backend.callees import lean_dispatcher

            return cache_on_disk(lean_dispatcher(function, options))
        return cache_on_disk(numba.jit(function, **options))

    return compiled


def thread_count() -> int:
    """As NUMBA_NUM_THREADS sets it."""
    return numba.config.NUMBA_NUM_THREADS


# Fused multiply-add alone: the other fast-math flags would break NaN and infinity checks.
jit = _compiler("contract")
jit_sums = _compiler("contract", "reassoc")


if sys.platform == "linux":
    llvm.add_symbol(
        "circopula_madvise", ctypes.cast(ctypes.CDLL(None).madvise, ctypes.c_void_p).value
    )
    _madvise = types.ExternalFunction(
        "circopula_madvise", types.intc(types.uintp, types.uintp, types.intc)
    )

    @jit
    def prefer_huge_pages(array: np.ndarray) -> None:
        """As NumPy does and Numba does not. Faults in fresh small pages cost a third of a pass."""
        if array.nbytes > 1 << 22:
            start = np.uintp((np.int64(array.ctypes.data) + 4095) // 4096 * 4096)
            _madvise(start, array.nbytes - 4096, 14)  # MADV_HUGEPAGE

else:

    @jit
    def prefer_huge_pages(array: np.ndarray) -> None:
        pass


@intrinsic
def as_pointer(typing_context: object, address: types.Integer) -> tuple:
    """An integer address as a void pointer."""

    def generate(context: object, builder: ir.IRBuilder, _: object, values: Sequence) -> ir.Value:
        return builder.inttoptr(values[0], ir.IntType(8).as_pointer())

    return types.voidptr(address), generate
