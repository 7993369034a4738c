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

_PAGE_BYTES = 4096
_FEWEST_BYTES_FOR_HUGE_PAGES = 1 << 22  # 4 MiB, NumPy's own threshold
_MADV_HUGEPAGE = 14  # from Linux's <sys/mman.h>


def _compiler(*fastmath: str) -> Callable:
    """Return a decorator that compiles with these fast-math flags, and caches on disk."""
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
    """Return the number of threads that NUMBA_NUM_THREADS allows."""
    return numba.config.NUMBA_NUM_THREADS


# Fused multiply-add alone: the other fast-math flags would break NaN and infinity checks.
jit = _compiler("contract")
# This one may also reorder a sum, which lets the processor add several terms at once.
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
        """Ask Linux for huge pages behind a large new array, as NumPy does and Numba does not.

        Faults in fresh small pages cost a third of a pass over the array.
        """
        if array.nbytes > _FEWEST_BYTES_FOR_HUGE_PAGES:
            first_whole_page = (np.int64(array.ctypes.data) + _PAGE_BYTES - 1) // _PAGE_BYTES
            start = np.uintp(first_whole_page * _PAGE_BYTES)
            _madvise(start, array.nbytes - _PAGE_BYTES, _MADV_HUGEPAGE)

else:

    @jit
    def prefer_huge_pages(array: np.ndarray) -> None:
        pass


@intrinsic
def as_pointer(typing_context: object, address: types.Integer) -> tuple:
    """Turn an integer address into a void pointer, in compiled code."""

    def generate(context: object, builder: ir.IRBuilder, _: object, values: Sequence) -> ir.Value:
        return builder.inttoptr(values[0], ir.IntType(8).as_pointer())

    return types.voidptr(address), generate
