"""The inverse of a positive definite matrix, in place, from compiled code."""

import math

import numpy as np

from circopula.distributions.backend.native import as_pointer, jit
from circopula.distributions.backend.scipy_routines import fortran_routine

_potrf = fortran_routine("lapack", "dpotrf", 5)
_trtri = fortran_routine("lapack", "dtrtri", 6)
_lauum = fortran_routine("lapack", "dlauum", 5)
_trmm = fortran_routine("blas", "dtrmm", 11)
LETTERS = np.frombuffer(b"LRN", np.uint8)
SIGNS = np.array([1.0, -1.0])
LEAF = 16


@jit
def _at(array: np.ndarray, offset: int) -> object:
    return as_pointer(array.ctypes.data + offset * array.itemsize)


@jit
def invert_in_place(matrix: np.ndarray) -> float:
    """Replace a matrix, given by its upper triangle, with its whole inverse.

    Returns the log-determinant, or infinity and zeros if it is not positive definite.
    """
    size = len(matrix)
    if size == 0:
        return 0.0
    counts = np.zeros(4, np.int32)
    counts[0] = size
    n, rows, columns, status = _at(counts, 0), _at(counts, 1), _at(counts, 2), _at(counts, 3)
    left = lower = _at(LETTERS, 0)  # Fortran reads our upper triangle as a lower one
    right, plain = _at(LETTERS, 1), _at(LETTERS, 2)
    _potrf(lower, n, _at(matrix, 0), n, status)
    log_determinant = 0.0
    for k in range(size):
        log_determinant += 2 * math.log(matrix[k, k])
    if counts[3] != 0 or not math.isfinite(log_determinant):
        matrix[:] = 0.0
        return np.inf
    # OpenBLAS inverts a triangle slowly, so give it small ones and join them with products.
    for start in range(0, size, LEAF):
        counts[1] = min(LEAF, size - start)
        _trtri(lower, plain, rows, _at(matrix, start * (size + 1)), n, status)
    width = LEAF
    while width < size:
        for start in range(0, size - width, 2 * width):
            middle = start + width
            counts[1], counts[2] = min(width, size - middle), width
            first, second = _at(matrix, start * (size + 1)), _at(matrix, middle * (size + 1))
            block = _at(matrix, start * size + middle)
            _trmm(right, lower, plain, plain, rows, columns, _at(SIGNS, 0), first, n, block, n)
            _trmm(left, lower, plain, plain, rows, columns, _at(SIGNS, 1), second, n, block, n)
        width *= 2
    _lauum(lower, n, _at(matrix, 0), n, status)
    for band in range(0, size, LEAF):
        for j in range(band, size):
            for i in range(band, min(band + LEAF, j)):
                matrix[j, i] = matrix[i, j]
    # Reading `counts` keeps it alive while LAPACK holds its address.
    return log_determinant if counts[3] == 0 else np.inf
