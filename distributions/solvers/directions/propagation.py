"""Expectation propagation on the radii of a few hundred directions, with dense matrices.

With Q = Ω⁻¹ the radii have the density Π rₖ · exp(−½ rᵀTr + bᵀr), where T = Q ∘ cos(θⱼ − θₖ).
Each factor rₖ is replaced by a site exp(−½ τ r² + ν r) that gives the same mean and variance.
"""

import math

import numpy as np

from circopula.distributions.backend.native import as_pointer, jit, jit_sums
from circopula.distributions.backend.scipy_routines import fortran_routine
from circopula.distributions.numerics.lapack import invert_in_place
from circopula.distributions.numerics.radial import log_mass, tilted

TOLERANCE = 1e-7
ROUNDING = 1e-3  # a mismatch below this that stops shrinking is rounding error
SWEEPS, UNDAMPED, REFINEMENTS = 80, 12, 12
GAMMA_LIMIT = -30.0
COSINE, SINE, MEAN, CAVITY, SHIFT, FIRST, SECOND = range(7)
"""The rows of a state: the directions; the radii's means; their cavities' precisions and
standardised means; and Q times each component of the mean of X − offset."""

_gemm = fortran_routine("blas", "dgemm", 13)
PLAIN, SCALARS = np.frombuffer(b"N", np.uint8), np.array([1.0, 0.0])


@jit
def _multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> int:
    count = np.empty(1, np.int32)
    count[0] = len(out)
    n, plain = as_pointer(count.ctypes.data), as_pointer(PLAIN.ctypes.data)
    one, zero = as_pointer(SCALARS.ctypes.data), as_pointer(SCALARS.ctypes.data + 8)
    a, b = as_pointer(right.ctypes.data), as_pointer(left.ctypes.data)
    _gemm(plain, plain, n, n, n, one, a, n, b, n, zero, as_pointer(out.ctypes.data), n)
    return count[0]  # reading it keeps it alive while BLAS holds its address


@jit_sums
def _apply(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.size):
        total = 0.0
        for j in range(out.size):
            total += matrix[i, j] * vector[j]
        out[i] = total


@jit_sums
def _refine(
    covariance: np.ndarray, b: np.ndarray, state: np.ndarray, sites: np.ndarray, goal: float
) -> None:
    """Sweep on without factorising, with the cavities linear in τ. This is Newton's method."""
    size, tau, nu = b.size, sites[0], sites[1]
    work = np.empty((5, size))
    mean, cavity, change, pushed, base = work[0], work[1], work[2], work[3], work[4]
    for i in range(size):
        mean[i], cavity[i], base[i] = state[MEAN, i], state[CAVITY, i], tau[i]
        pushed[i] = b[i] + nu[i]
    last = np.inf
    for _ in range(REFINEMENTS):
        worst, stretch = 0.0, 0.0
        for i in range(size):
            root = math.sqrt(cavity[i])
            shift = root * mean[i] - (pushed[i] - b[i] - base[i] * mean[i]) / root
            _, m, v = tilted(shift)
            site = max(cavity[i] * (1 / v - 1), 0.0)
            worst = max(worst, abs(m - root * mean[i]), abs(site - tau[i]) * covariance[i, i])
            tau[i], nu[i], change[i] = site, (m - shift) * root + site * m / root, site - base[i]
            pushed[i] = b[i] + nu[i] - change[i] * m / root
            stretch = max(stretch, abs(change[i]) * covariance[i, i])
        if worst < goal or worst > last or stretch > 1:
            return
        last = worst
        for i in range(size):
            total, lost, own = 0.0, 0.0, covariance[i, i] ** 2
            for j in range(size):
                total += covariance[i, j] * pushed[j]
                lost += covariance[i, j] * covariance[i, j] * change[j]
            mean[i] = total
            cavity[i] = max(state[CAVITY, i] + lost / own - change[i], state[CAVITY, i] / 2)


@jit
def propagate(
    matrix: np.ndarray, offset: np.ndarray, state: np.ndarray, covariance: np.ndarray
) -> tuple[float, bool]:
    """log p(θ), and whether it converged; −∞ if Ω is not positive definite.

    Ω's upper triangle in `matrix` becomes Q. The state comes with its directions, and is filled
    in, as is the radii's `covariance`.
    """
    size, log_determinant = len(matrix), invert_in_place(matrix)
    if log_determinant == np.inf:
        return -np.inf, False
    cosine, sine, mean = state[COSINE], state[SINE], state[MEAN]
    work, sites = np.empty((2, size)), np.empty((2, size))
    b, vector, tau, nu = work[0], work[1], sites[0], sites[1]
    for i in range(size):
        vector[i] = 1.0
    _apply(matrix, vector, b)
    for i in range(size):
        b[i] *= offset[0] * cosine[i] + offset[1] * sine[i]
        tau[i], nu[i] = 1.0, 2.0
    converged, last, sweep = False, np.inf, 0
    while True:
        for i in range(size):
            source, target, c, s = matrix[i], covariance[i], cosine[i], sine[i]
            for j in range(size):
                target[j] = source[j] * (c * cosine[j] + s * sine[j])
            target[i] += tau[i]
            vector[i] = b[i] + nu[i]
        log_precision = invert_in_place(covariance)
        if log_precision == np.inf:
            return -np.inf, False
        _apply(covariance, vector, mean)
        worst, damping = 0.0, 0.0 if sweep < UNDAMPED else 0.5
        for i in range(size):
            cavity = max(1 / covariance[i, i] - tau[i], 1e-12 * tau[i])
            root = math.sqrt(cavity)
            shift = root * mean[i] - (nu[i] - tau[i] * mean[i]) / root
            _, m, v = tilted(shift)
            worst = max(worst, abs(m - root * mean[i]), abs(v / (cavity * covariance[i, i]) - 1))
            state[CAVITY, i], state[SHIFT, i] = cavity, shift
        converged = worst < TOLERANCE or last / 1.1 < worst < ROUNDING
        if converged or sweep == SWEEPS:
            break
        last, sweep = worst, sweep + 1
        if damping == 0:
            _refine(covariance, b, state, sites, max(worst * min(worst, 1) / 100, TOLERANCE / 5))
            continue
        for i in range(size):
            root, (_, m, v) = math.sqrt(state[CAVITY, i]), tilted(state[SHIFT, i])
            tau[i] += damping * (max(root * root * (1 / v - 1), 0.0) - tau[i])
            nu[i] += damping * (root * (m / v - state[SHIFT, i]) - nu[i])
    total = -log_determinant - (log_precision + size * math.log(2 * math.pi)) / 2
    for axis in range(2):
        for i in range(size):
            vector[i] = mean[i] * state[axis, i] - offset[axis]
        _apply(matrix, vector, state[FIRST + axis])
        for i in range(size):
            total -= vector[i] * state[FIRST + axis, i] / 2
    for i in range(size):
        cavity, slope = state[CAVITY, i], nu[i] - tau[i] * mean[i]
        total += log_mass(state[SHIFT, i]) + slope * slope / cavity / 2
        total -= math.log(cavity * math.sqrt(covariance[i, i]))
    return (total, converged) if math.isfinite(total) else (-np.inf, False)


@jit_sums
def differentiate(
    precision: np.ndarray, state: np.ndarray, covariance: np.ndarray, by_theta: np.ndarray
) -> None:
    """The gradient at the fixed point. That by Ω, doubled, replaces the `covariance`."""
    size, cosine, sine = len(precision), state[COSINE], state[SINE]
    first, second = state[FIRST], state[SECOND]
    if size == 0:
        return
    for i in range(size):
        total, c, s, line = 0.0, cosine[i], sine[i], covariance[i]
        for j in range(size):
            total += precision[i, j] * line[j] * (s * cosine[j] - c * sine[j])
            line[j] *= c * cosine[j] + s * sine[j]
        by_theta[i] = total + state[MEAN, i] * (first[i] * s - second[i] * c)
    half = np.empty((size, size))
    _multiply(precision, covariance, half)
    _multiply(half, precision, covariance)
    for i in range(size):
        a, b, line = first[i], second[i], covariance[i]
        for j in range(size):
            line[j] += a * first[j] + b * second[j] - 2 * precision[i, j]


@jit
def correction(state: np.ndarray, covariance: np.ndarray) -> float:
    """The leading terms of exact log p(θ) minus ours, from the radii's higher cumulants."""
    shape, total = np.empty((2, len(covariance))), 0.0
    for i in range(len(covariance)):
        shift, skew, kurtosis = state[SHIFT, i], math.sqrt(2), 3.0
        if shift > GAMMA_LIMIT:
            _, m, v = tilted(shift)
            third = (1 - v) * m - (m - shift) * v
            skew = third / (v * math.sqrt(v))
            kurtosis = (2 * v * (1 - v) - third * (2 * m - shift)) / (v * v)
        sd = math.sqrt(covariance[i, i])
        shape[0, i], shape[1, i] = skew / sd**3, kurtosis / sd**4
        for j in range(i):
            c = covariance[i, j]
            total += c**3 * (shape[0, i] * shape[0, j] / 6 + c * shape[1, i] * shape[1, j] / 24)
    return total
