"""The inverse of a positive definite matrix, in place, from compiled code."""

import math

import numpy as np

from circopula.distributions.backend.native import as_pointer, jit
from circopula.distributions.backend.scipy_routines import fortran_routine

_potrf = fortran_routine("lapack", "dpotrf", 5)
_trtri = fortran_routine("lapack", "dtrtri", 6)
_lauum = fortran_routine("lapack", "dlauum", 5)
_trmm = fortran_routine("blas", "dtrmm", 11)

# Fortran takes every argument by its address, so letters and numbers live in arrays.
LETTERS = np.frombuffer(b"LRN", np.uint8)
SIGNS = np.array([1.0, -1.0])
SIZE, ROWS, COLUMNS, STATUS = range(4)  # places in the array of integer arguments
# The largest triangle that LAPACK inverts for us. Chosen, not measured: smaller ones mean more
# calls, and larger ones more of OpenBLAS's slow inversion.
LEAF = 16


@jit
def _address(array: np.ndarray, offset: int) -> object:
    """Return a pointer to the element at this flat offset."""
    return as_pointer(array.ctypes.data + offset * array.itemsize)


@jit
def invert_in_place(matrix: np.ndarray) -> float:
    """Replace a matrix, given by its upper triangle, with its whole inverse.

    Returns the log-determinant, or infinity and zeros if it is not positive definite.
    docs/mathematics.md, "The dense solver", has the steps.
    """
    size = len(matrix)
    if size == 0:
        return 0.0
    integers = np.zeros(4, np.int32)
    integers[SIZE] = size
    n, status = _address(integers, SIZE), _address(integers, STATUS)
    rows, columns = _address(integers, ROWS), _address(integers, COLUMNS)
    left = lower = _address(LETTERS, 0)  # Fortran reads our upper triangle as a lower one
    right = _address(LETTERS, 1)
    plain = _address(LETTERS, 2)  # not transposed; and not of unit diagonal
    plus, minus = _address(SIGNS, 0), _address(SIGNS, 1)

    # The Cholesky factor L.
    _potrf(lower, n, _address(matrix, 0), n, status)
    log_determinant = 0.0
    for k in range(size):
        log_determinant += 2 * math.log(matrix[k, k])
    if integers[STATUS] != 0 or not math.isfinite(log_determinant):
        matrix[:] = 0.0
        return np.inf

    # L⁻¹. OpenBLAS inverts a triangle slowly, so give it small ones and join them with products.
    for start in range(0, size, LEAF):
        integers[ROWS] = min(LEAF, size - start)
        _trtri(lower, plain, rows, _address(matrix, start * (size + 1)), n, status)
    width = LEAF
    while width < size:
        for start in range(0, size - width, 2 * width):
            middle = start + width
            integers[ROWS] = min(width, size - middle)
            integers[COLUMNS] = width
            first = _address(matrix, start * (size + 1))
            second = _address(matrix, middle * (size + 1))
            between = _address(matrix, start * size + middle)
            _trmm(right, lower, plain, plain, rows, columns, plus, first, n, between, n)
            _trmm(left, lower, plain, plain, rows, columns, minus, second, n, between, n)
        width *= 2

    # L⁻ᵀL⁻¹, and then its other triangle, in bands for the processor's cache.
    _lauum(lower, n, _address(matrix, 0), n, status)
    for band in range(0, size, LEAF):
        for j in range(band, size):
            for i in range(band, min(band + LEAF, j)):
                matrix[j, i] = matrix[i, j]
    # Reading `integers` keeps it alive while LAPACK holds its address.
    return log_determinant if integers[STATUS] == 0 else np.inf
