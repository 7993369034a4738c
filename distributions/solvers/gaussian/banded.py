"""The exact solver for Markov kernels, in linear time.

A kernel gives rows b with eₖ = Σⱼ b[k, j] z[k − j] independent and standard normal; its last row
repeats. So Q = Ω⁻¹ = BᵀB is banded. An absent or blurred value is written xₖ = zₖ + sₖηₖ, and the
η are integrated out through the banded matrix M = P + SQS, where P = diag(present).

docs/mathematics.md, "The banded solver", derives all of it. A banded matrix is stored as an array
(point, lag), in which [k, d] is the entry (k, k − d). `by_x` is the gradient by x.
"""

import math
from collections.abc import Sequence
from typing import Protocol, Self

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import CompiledOp, Tensor
from circopula.distributions.numerics.normal import Arrays
from circopula.distributions.solvers.base import Scores, Solver, spread_out, standard_noise

# The gradient by the blur divides by its root, so a blur of 0 counts as this. Beside a score's
# variance of 1 it is lost in rounding.
SMALLEST_BLUR = 1e-30


@jit
def _complete_logp(x: np.ndarray, b: np.ndarray, solved: np.ndarray, by_b: np.ndarray) -> float:
    """Return the log-density of a complete series. Add Qx to `solved`, and the gradient by b."""
    last_line = len(b) - 1
    logp = 0.0
    for k in range(x.size):
        line = min(k, last_line)
        lags = min(k + 1, b.shape[1])
        innovation = 0.0
        for j in range(lags):
            innovation += b[line, j] * x[k - j]
        for j in range(lags):
            solved[k - j] += b[line, j] * innovation
            by_b[line, j] -= innovation * x[k - j]
        logp -= 0.5 * innovation * innovation
    for line in range(min(len(b), x.size)):  # log|B|
        repeats = x.size - last_line if line == last_line else 1
        logp += repeats * math.log(b[line, 0])
        by_b[line, 0] += repeats / b[line, 0]
    return logp


@jit
def _back_substitute(factor: np.ndarray, values: np.ndarray) -> None:
    """Replace `values` with L⁻ᵀ values, where `factor` is the band of L."""
    for k in range(values.size - 1, -1, -1):
        values[k] /= factor[k, 0]
        for d in range(1, min(k + 1, factor.shape[1])):
            values[k - d] -= factor[k, d] * values[k]


@jit
def _precision_band(b: np.ndarray, size: int) -> np.ndarray:
    """Return the band of Q = BᵀB for a series of this size."""
    width = b.shape[1]
    q = np.zeros((size, width))
    for k in range(size):
        line = min(k, len(b) - 1)
        for i in range(min(k + 1, width)):
            for j in range(i, min(k + 1, width)):
                q[k - i, j - i] += b[line, i] * b[line, j]
    return q


@jit
def _inverse_band(factor: np.ndarray) -> np.ndarray:
    """Return the band of (LLᵀ)⁻¹ from that of L, by Takahashi's recurrence."""
    size, width = factor.shape
    inverse = np.zeros((size, width))
    for k in range(size - 1, -1, -1):
        leads = min(size - k, width)
        for d in range(leads - 1, -1, -1):
            entry = 1 / factor[k, 0] if d == 0 else 0.0
            for j in range(1, leads):
                entry -= factor[k + j, j] * inverse[k + max(j, d), abs(j - d)]
            inverse[k + d, d] = entry / factor[k, 0]
    return inverse


@jit
def _smooth(z: np.ndarray, present: np.ndarray, blur: np.ndarray, b: np.ndarray) -> Arrays:
    """Return the law of η given one series, whose `blur` is empty if it has none.

    The results are the scales s, the bands of Q and of M's Cholesky factor L, the mean of η, and
    the band of its covariance M⁻¹.
    """
    size = z.size
    width = b.shape[1]
    s = np.zeros(size)
    for k in range(size):
        if not present[k]:
            s[k] = 1.0
        elif blur.size:
            s[k] = math.sqrt(max(blur[k], SMALLEST_BLUR))
    q = _precision_band(b, size)

    # `eta` starts as −SQPz, and two triangular solves turn it into the mean.
    eta = np.zeros(size)
    for k in range(size):
        for d in range(min(k + 1, width)):
            eta[k] -= s[k] * q[k, d] * z[k - d] * present[k - d]
            if d > 0:
                eta[k - d] -= s[k - d] * q[k, d] * z[k] * present[k]

    # Each row of L serves the forward solve as soon as it is known.
    factor = np.zeros((size, width))
    for k in range(size):
        lags = min(k + 1, width)
        for d in range(lags - 1, -1, -1):
            p_entry = 1.0 if present[k] and d == 0 else 0.0
            entry = s[k] * q[k, d] * s[k - d] + p_entry
            for j in range(d + 1, lags):
                entry -= factor[k, j] * factor[k - d, j - d]
            factor[k, d] = math.sqrt(entry) if d == 0 else entry / factor[k - d, 0]
        for d in range(1, lags):
            eta[k] -= factor[k, d] * eta[k - d]
        eta[k] /= factor[k, 0]
    _back_substitute(factor, eta)
    return s, q, factor, eta, _inverse_band(factor)


@jit
def _logp(z: np.ndarray, batch_b: np.ndarray, blur: np.ndarray, present: np.ndarray) -> Arrays:
    """Return each replicate's log-density, its Qx, and its gradients by b and by the blur."""
    replicates, size = z.shape
    _, lines, width = batch_b.shape
    logp = np.empty(replicates)
    solved = np.zeros(z.shape)
    by_b = np.zeros((replicates, lines, width))
    by_blur = np.zeros(blur.shape)
    for row in range(replicates):
        b = batch_b[min(row, len(batch_b) - 1)]
        known = present[row]
        if blur.size == 0 and known.all():
            logp[row] = _complete_logp(z[row], b, solved[row], by_b[row])
            continue
        row_blur = blur[row] if blur.size else z[row, :0]  # empty, and of the same type
        s, q, factor, eta, eta_covariance = _smooth(z[row], known, row_blur, b)
        logp[row] = _complete_logp(z[row] * known + s * eta, b, solved[row], by_b[row])
        for k in range(size):
            logp[row] -= math.log(factor[k, 0]) + 0.5 * known[k] * eta[k] ** 2

            # Fisher's identity: the gradient is the complete data's, averaged over η.
            line = min(k, lines - 1)
            lags = min(k + 1, width)
            for i in range(lags):
                for j in range(lags):
                    covariance = s[k - i] * s[k - j] * eta_covariance[k - min(i, j), abs(i - j)]
                    by_b[row, line, i] -= b[line, j] * covariance
            solved[row, k] *= known[k]
            if blur.size and known[k]:
                moment = solved[row, k] * eta[k]  # E[(Qx)ₖ ηₖ]
                for j in range(max(k - width + 1, 0), min(k + width, size)):
                    later, lag = max(k, j), abs(k - j)
                    moment += q[later, lag] * s[j] * eta_covariance[later, lag]
                by_blur[row, k] = -moment / (2 * s[k])
    return logp, solved, by_b, by_blur


@jit
def _reverse(
    weight: np.ndarray,
    batch_b: np.ndarray,
    solved: np.ndarray,
    by_b: np.ndarray,
    by_blur: np.ndarray,
) -> Arrays:
    """Return the gradients by z, b and the blur of the replicates' weighted log-densities."""
    total_by_z = np.empty(solved.shape)
    total_by_b = np.zeros(batch_b.shape)
    total_by_blur = np.empty(by_blur.shape)
    for row in range(len(solved)):
        for k in range(solved.shape[1]):
            total_by_z[row, k] = -weight[row] * solved[row, k]
        for k in range(by_blur.shape[1]):
            total_by_blur[row, k] = weight[row] * by_blur[row, k]
        batch = min(row, len(batch_b) - 1)
        for line in range(batch_b.shape[1]):
            for j in range(batch_b.shape[2]):
                total_by_b[batch, line, j] += weight[row] * by_b[row, line, j]
    return total_by_z, total_by_b, total_by_blur


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    _, batch_b, _, _ = inputs
    _, solved, by_b, by_blur = outputs
    return dict(enumerate(_reverse_op(cotangents[0], batch_b, solved, by_b, by_blur)))


@jit
def _impute(
    z: np.ndarray, present: np.ndarray, blur: np.ndarray, batch_b: np.ndarray, noise: np.ndarray
) -> Arrays:
    """Return the conditional means and variances of x, and a draw for each layer of noise."""
    mean = np.empty(z.shape)
    variance = np.empty(z.shape)
    draws = noise.copy()
    for row in range(len(z)):
        b = batch_b[min(row, len(batch_b) - 1)]
        row_blur = blur[row] if blur.size else z[row, :0]  # empty, and of the same type
        s, _, factor, eta, eta_covariance = _smooth(z[row], present[row], row_blur, b)
        for k in range(z.shape[1]):
            mean[row, k] = z[row, k] * present[row, k] + s[k] * eta[k]
            variance[row, k] = s[k] ** 2 * eta_covariance[k, 0]
        for layer in range(len(draws)):
            _back_substitute(factor, draws[layer, row])
            for k in range(z.shape[1]):
                draws[layer, row, k] = mean[row, k] + s[k] * draws[layer, row, k]
    return mean, variance, draws


@jit
def _filter(z: np.ndarray, present: np.ndarray, blur: np.ndarray, batch_b: np.ndarray) -> Arrays:
    """Return each value's mean and variance given those before it.

    This is the Kalman filter whose state is the last few values, newest first.
    """
    _, lines, width = batch_b.shape
    mean = np.empty(z.shape)
    variance = np.empty(z.shape)
    for row in range(len(z)):
        state = np.zeros(width)
        covariance = np.zeros((width, width))
        gain = np.empty(width)
        for k in range(z.shape[1]):
            b = batch_b[min(row, len(batch_b) - 1), min(k, lines - 1)]

            # Age the state by one step.
            for i in range(width - 1, 0, -1):
                state[i] = state[i - 1]
                for j in range(width - 1, 0, -1):
                    covariance[i, j] = covariance[i - 1, j - 1]

            # Predict the newest value, xₖ = (eₖ − Σⱼ b[j] x[k − j]) / b[0].
            state[0] = 0.0
            covariance[0, 0] = 1 / b[0] ** 2
            for i in range(1, width):
                with_newest = 0.0
                for j in range(1, width):
                    with_newest -= b[j] / b[0] * covariance[i, j]
                covariance[0, i] = covariance[i, 0] = with_newest
                covariance[0, 0] -= b[i] / b[0] * with_newest
                state[0] -= b[i] / b[0] * state[i]
            mean[row, k] = state[0]
            variance[row, k] = covariance[0, 0] + (blur[row, k] if blur.size else 0.0)

            # Condition on it.
            if present[row, k]:
                for i in range(width):
                    gain[i] = covariance[0, i] / variance[row, k]
                for i in range(width):
                    state[i] += gain[i] * (z[row, k] - mean[row, k])
                    for j in range(width):
                        covariance[i, j] -= gain[i] * gain[j] * variance[row, k]
    return mean, variance


@jit
def _colour(noise: np.ndarray, batch_b: np.ndarray) -> np.ndarray:
    """Return B⁻¹ noise for each replicate."""
    z = noise.copy()
    for row in range(len(z)):
        for k in range(z.shape[1]):
            b = batch_b[min(row, len(batch_b) - 1), min(k, batch_b.shape[1] - 1)]
            for j in range(1, min(k + 1, b.size)):
                z[row, k] -= b[j] * z[row, k - j]
            z[row, k] /= b[0]
    return z


_reverse_op = CompiledOp(_reverse, "f1 f3 f2 f3 f2 -> f2 f3 f2")
_logp_op = CompiledOp(_logp, "f2 f3 f2 b2 -> f1 f2 f3 f2", _gradient)
_impute_op = CompiledOp(_impute, "f2 b2 f2 f3 f3 -> f2 f2 f3")
_filter_op = CompiledOp(_filter, "f2 b2 f2 f3 -> f2 f2")
_colour_op = CompiledOp(_colour, "f2 f3 -> f2")


class Recursive(Protocol):
    """What `Banded` asks of a kernel. `Markov` describes the methods."""

    size: Tensor

    def innovations(self) -> Tensor: ...
    def extended(self, new: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]: ...


class Banded(Solver[Recursive, np.ndarray]):
    """It predicts by treating new points as absent values of a longer series."""

    def logp(self, scores: Scores) -> Tensor:
        logp, *_ = _logp_op(scores.z, self.kernel.innovations(), scores.blur, scores.present)
        return logp

    def condition(self, scores: Scores, new: np.ndarray) -> tuple[Tensor, Tensor]:
        longer, old_places, new_places = self.kernel.extended(new)
        scores = spread_out(scores, old_places, longer.size)
        no_noise = np.empty((0, 0, 0))
        mean, variance, _ = _impute_op(*scores, longer.innovations(), no_noise)
        return mean[:, pt.constant(new_places)], variance[:, pt.constant(new_places)]

    def simulate(self, scores: Scores, new: np.ndarray, seed: Tensor, count: Tensor) -> Tensor:
        longer, old_places, new_places = self.kernel.extended(new)
        scores = spread_out(scores, old_places, longer.size)
        noise = standard_noise(seed, count, scores.z)
        _, _, draws = _impute_op(*scores, longer.innovations(), noise)
        return draws[:, :, pt.constant(new_places)]

    def colour(self, noise: Tensor) -> Tensor:
        return _colour_op(noise, self.kernel.innovations())

    def sequential(self, scores: Scores) -> tuple[Tensor, Tensor]:
        return _filter_op(*scores, self.kernel.innovations())
