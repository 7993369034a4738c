"""Expectation propagation on the radii of a few hundred directions, with dense matrices.

With Q = Ω⁻¹ the radii have the density Π rₖ · exp(−½ rᵀTr + bᵀr), where T = Q ∘ cos(θⱼ − θₖ).
Each factor rₖ is replaced by a site exp(−½ τ r² + ν r) that gives the same mean and variance.
docs/mathematics.md, "The sweeps on a dense matrix", has the formulas in the same symbols.
"""

import math

import numpy as np

from circopula.distributions.backend.native import as_pointer, jit, jit_sums
from circopula.distributions.backend.scipy_routines import fortran_routine
from circopula.distributions.numerics.lapack import invert_in_place
from circopula.distributions.numerics.radial import log_mass, tilted
from circopula.distributions.solvers.directions.ray_sites import GAMMA_LIMIT, skewness_and_kurtosis

# The rows of a `state`, which has a column for each direction.
COSINE, SINE = 0, 1
MEAN = 2  # μ, the radius's mean
CAVITY_PRECISION = 3  # p
CAVITY_SHIFT = 4  # δ, the cavity's mean in its standard deviations
FIRST, SECOND = 5, 6  # α and β: Q times each component of the mean of X − offset
STATE_ROWS = 7

# Mismatches of a radius's moments, relative to its spread. Chosen, not measured: they balance the
# number of factorisations against the error of the gradient, which holds at the fixed point only.
CONVERGED_MISMATCH = 1e-7
ACCEPTED_MISMATCH = 1e-3  # one below this that stops shrinking is rounding error
LEAST_PROGRESS = 1.1  # a mismatch that falls by a smaller factor has stopped shrinking
# Chosen, not measured: Newton's steps are the fastest, and damped ones stop an oscillation.
NEWTON_SWEEPS = 12
STEPS_IN_A_NEWTON_SWEEP = 12
DAMPED_RATE = 0.5
MOST_SWEEPS = 80
# Of a cavity, as a share of τ. Chosen, not measured: above the rounding error of 1 / Σₖₖ − τ.
LEAST_CAVITY_PRECISION = 1e-12

_gemm = fortran_routine("blas", "dgemm", 13)
NO_TRANSPOSE = np.frombuffer(b"N", np.uint8)
ONE_AND_ZERO = np.array([1.0, 0.0])


@jit
def _matrix_product(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> int:
    """Write the product of two square matrices to `out`."""
    size = np.empty(1, np.int32)
    size[0] = len(out)
    n = as_pointer(size.ctypes.data)
    plain = as_pointer(NO_TRANSPOSE.ctypes.data)
    one, zero = as_pointer(ONE_AND_ZERO.ctypes.data), as_pointer(ONE_AND_ZERO.ctypes.data + 8)
    # Fortran sees each matrix transposed, so the factors change places.
    a, b = as_pointer(right.ctypes.data), as_pointer(left.ctypes.data)
    _gemm(plain, plain, n, n, n, one, a, n, b, n, zero, as_pointer(out.ctypes.data), n)
    return size[0]  # reading it keeps it alive while BLAS holds its address


@jit_sums
def _matrix_times_vector(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.size):
        total = 0.0
        for j in range(out.size):
            total += matrix[i, j] * vector[j]
        out[i] = total


@jit
def _update_cavities(
    covariance: np.ndarray, state: np.ndarray, tau: np.ndarray, nu: np.ndarray
) -> float:
    """Write each radius's cavity to the state, and return the largest mismatch of moments."""
    mismatch = 0.0
    for i in range(tau.size):
        mean, variance = state[MEAN, i], covariance[i, i]
        cavity = max(1 / variance - tau[i], LEAST_CAVITY_PRECISION * tau[i])
        root = math.sqrt(cavity)
        shift = root * mean - (nu[i] - tau[i] * mean) / root
        _, m, v = tilted(shift)
        mismatch = max(mismatch, abs(m - root * mean), abs(v / (cavity * variance) - 1))
        state[CAVITY_PRECISION, i], state[CAVITY_SHIFT, i] = cavity, shift
    return mismatch


@jit_sums
def _newton_update(
    covariance: np.ndarray,
    b: np.ndarray,
    state: np.ndarray,
    tau: np.ndarray,
    nu: np.ndarray,
    goal: float,
) -> None:
    """Update the sites several times without factorising, with the cavities linear in τ.

    It stops when the mismatch is below `goal`, or grows, or τ has moved too far for linearity.
    """
    size = b.size
    work = np.empty((5, size))
    mean, cavity, factorised_tau = work[0], work[1], work[2]
    more_tau, linear = work[3], work[4]  # Δ, and b + ν − Δ μ
    for i in range(size):
        mean[i] = state[MEAN, i]
        cavity[i] = state[CAVITY_PRECISION, i]
        factorised_tau[i] = tau[i]
        linear[i] = b[i] + nu[i]
    last_mismatch = np.inf
    for _ in range(STEPS_IN_A_NEWTON_SWEEP):
        mismatch, largest_move = 0.0, 0.0
        for i in range(size):
            root = math.sqrt(cavity[i])
            shift = root * mean[i] - (linear[i] - b[i] - factorised_tau[i] * mean[i]) / root
            _, m, v = tilted(shift)
            new_tau = max(cavity[i] * (1 / v - 1), 0.0)
            tau_mismatch = abs(new_tau - tau[i]) * covariance[i, i]
            mismatch = max(mismatch, abs(m - root * mean[i]), tau_mismatch)
            tau[i] = new_tau
            nu[i] = (m - shift) * root + new_tau * m / root
            more_tau[i] = new_tau - factorised_tau[i]
            linear[i] = b[i] + nu[i] - more_tau[i] * m / root
            largest_move = max(largest_move, abs(more_tau[i]) * covariance[i, i])
        if mismatch < goal or mismatch > last_mismatch or largest_move > 1:
            return
        last_mismatch = mismatch
        for i in range(size):
            new_mean, lost_variance = 0.0, 0.0
            for j in range(size):
                new_mean += covariance[i, j] * linear[j]
                lost_variance += covariance[i, j] * covariance[i, j] * more_tau[j]
            mean[i] = new_mean
            before = state[CAVITY_PRECISION, i]
            cavity[i] = max(
                before + lost_variance / covariance[i, i] ** 2 - more_tau[i], before / 2
            )


@jit
def _damped_update(state: np.ndarray, tau: np.ndarray, nu: np.ndarray) -> None:
    """Move every site part of the way to the one that matches moments."""
    for i in range(tau.size):
        root = math.sqrt(state[CAVITY_PRECISION, i])
        shift = state[CAVITY_SHIFT, i]
        _, m, v = tilted(shift)
        tau[i] += DAMPED_RATE * (max(root * root * (1 / v - 1), 0.0) - tau[i])
        nu[i] += DAMPED_RATE * (root * (m / v - shift) - nu[i])


@jit
def _log_density(
    precision: np.ndarray,
    offset: np.ndarray,
    state: np.ndarray,
    covariance: np.ndarray,
    tau: np.ndarray,
    nu: np.ndarray,
    log_constant: float,
) -> float:
    """Return log p(θ) at the fixed point, given its determinants' part, and fill α and β."""
    size = tau.size
    logp = log_constant
    centred = np.empty(size)
    for axis in range(2):
        for i in range(size):
            centred[i] = state[MEAN, i] * state[COSINE + axis, i] - offset[axis]
        _matrix_times_vector(precision, centred, state[FIRST + axis])
        for i in range(size):
            logp -= centred[i] * state[FIRST + axis, i] / 2
    for i in range(size):
        cavity = state[CAVITY_PRECISION, i]
        site_slope = nu[i] - tau[i] * state[MEAN, i]
        logp += log_mass(state[CAVITY_SHIFT, i]) + site_slope * site_slope / cavity / 2
        logp -= math.log(cavity * math.sqrt(covariance[i, i]))
    return logp


@jit
def propagate(
    matrix: np.ndarray, offset: np.ndarray, state: np.ndarray, covariance: np.ndarray
) -> tuple[float, bool]:
    """Return log p(θ), and whether it converged; −∞ if Ω is not positive definite.

    Ω's upper triangle in `matrix` becomes Q. The state comes with its directions, and is filled
    in, as is the radii's `covariance` Σ.
    """
    size = len(matrix)
    log_det_omega = invert_in_place(matrix)
    if log_det_omega == np.inf:
        return -np.inf, False
    cosine, sine = state[COSINE], state[SINE]
    work = np.empty((4, size))
    b, vector, tau, nu = work[0], work[1], work[2], work[3]
    for i in range(size):
        vector[i] = 1.0
    _matrix_times_vector(matrix, vector, b)
    for i in range(size):
        b[i] *= offset[0] * cosine[i] + offset[1] * sine[i]
        tau[i], nu[i] = 1.0, 2.0  # log r to second order about r = 1

    sweep, last_mismatch = 0, np.inf
    while True:
        # Σ = (T + diag τ)⁻¹ and μ = Σ (b + ν).
        for i in range(size):
            source, target = matrix[i], covariance[i]
            c, s = cosine[i], sine[i]
            for j in range(size):
                target[j] = source[j] * (c * cosine[j] + s * sine[j])
            target[i] += tau[i]
            vector[i] = b[i] + nu[i]
        log_det_precision = invert_in_place(covariance)
        if log_det_precision == np.inf:
            return -np.inf, False
        _matrix_times_vector(covariance, vector, state[MEAN])

        mismatch = _update_cavities(covariance, state, tau, nu)
        stalled = last_mismatch / LEAST_PROGRESS < mismatch < ACCEPTED_MISMATCH
        converged = mismatch < CONVERGED_MISMATCH or stalled
        if converged or sweep == MOST_SWEEPS:
            break
        if sweep < NEWTON_SWEEPS:
            # Linearity leaves an error of the order of the mismatch squared: aim well below that.
            goal = max(mismatch * min(mismatch, 1) / 100, CONVERGED_MISMATCH / 5)
            _newton_update(covariance, b, state, tau, nu, goal)
        else:
            _damped_update(state, tau, nu)
        last_mismatch = mismatch
        sweep += 1

    log_constant = -log_det_omega - (log_det_precision + size * math.log(2 * math.pi)) / 2
    logp = _log_density(matrix, offset, state, covariance, tau, nu, log_constant)
    if not math.isfinite(logp):
        return -np.inf, False
    return logp, converged


@jit_sums
def differentiate(
    precision: np.ndarray, state: np.ndarray, covariance: np.ndarray, by_theta: np.ndarray
) -> None:
    """Write the gradient at the fixed point. That by Ω, doubled, replaces the `covariance`."""
    size = len(precision)
    if size == 0:
        return
    cosine, sine = state[COSINE], state[SINE]
    alpha, beta = state[FIRST], state[SECOND]
    for i in range(size):
        c, s = cosine[i], sine[i]
        line = covariance[i]
        total = 0.0
        for j in range(size):
            total += precision[i, j] * line[j] * (s * cosine[j] - c * sine[j])
            line[j] *= c * cosine[j] + s * sine[j]
        by_theta[i] = total + state[MEAN, i] * (alpha[i] * s - beta[i] * c)
    # Q (Σ ∘ cos(θⱼ − θₖ)) Q + α αᵀ + β βᵀ − 2 Q
    left_product = np.empty((size, size))
    _matrix_product(precision, covariance, left_product)
    _matrix_product(left_product, precision, covariance)
    for i in range(size):
        alpha_i, beta_i = alpha[i], beta[i]
        line = covariance[i]
        for j in range(size):
            line[j] += alpha_i * alpha[j] + beta_i * beta[j] - 2 * precision[i, j]


@jit
def correction(state: np.ndarray, covariance: np.ndarray) -> float:
    """Return the leading term of exact log p(θ) minus ours, as `markov_laws.correction` does."""
    size = len(covariance)
    third, fourth = np.empty(size), np.empty(size)  # cumulants over the variance to that power
    total = 0.0
    for i in range(size):
        if state[CAVITY_SHIFT, i] > GAMMA_LIMIT:
            skewness, kurtosis = skewness_and_kurtosis(state[CAVITY_SHIFT, i])
        else:
            skewness, kurtosis = math.sqrt(2), 3.0  # of a gamma of shape 2
        sd = math.sqrt(covariance[i, i])
        third[i], fourth[i] = skewness / sd**3, kurtosis / sd**4
        for j in range(i):
            c = covariance[i, j]
            total += c**3 * (third[i] * third[j] / 6 + c * fourth[i] * fourth[j] / 24)
    return total
