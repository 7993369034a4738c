"""The exact solver for Markov kernels, in linear time.

A kernel gives rows b with eₖ = Σⱼ b[k, j] z[k − j] independent and standard normal; its last row
repeats. So Q = Ω⁻¹ = BᵀB is banded. An absent or blurred value is written zₖ + sₖηₖ, and the η
are integrated out through the banded matrix M = diag(present) + SQS.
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


@jit
def _innovate(z: np.ndarray, b: np.ndarray, solved: np.ndarray, by_b: np.ndarray) -> float:
    """The log-density of a complete series. Adds Qz to `solved` and the gradient to `by_b`."""
    last, logp = len(b) - 1, 0.0
    for k in range(z.size):
        line, lags, innovation = min(k, last), min(k + 1, b.shape[1]), 0.0
        for j in range(lags):
            innovation += b[line, j] * z[k - j]
        for j in range(lags):
            solved[k - j] += b[line, j] * innovation
            by_b[line, j] -= innovation * z[k - j]
        logp -= 0.5 * innovation * innovation
    for line in range(min(len(b), z.size)):
        repeats = z.size - last if line == last else 1
        logp += repeats * math.log(b[line, 0])
        by_b[line, 0] += repeats / b[line, 0]
    return logp


@jit
def _back_substitute(factor: np.ndarray, values: np.ndarray) -> None:
    for k in range(values.size - 1, -1, -1):
        values[k] /= factor[k, 0]
        for d in range(1, min(k + 1, factor.shape[1])):
            values[k - d] -= factor[k, d] * values[k]


@jit
def _smooth(z: np.ndarray, present: np.ndarray, blur: np.ndarray, b: np.ndarray) -> Arrays:
    """The scales s, Q, M's Cholesky factor, E[η] and the band of Cov[η]; [k, d] is (k, k − d)."""
    size, width = z.size, b.shape[1]
    scale, shift = np.empty(size), np.zeros(size)
    q, factor, inverse = np.zeros((size, width)), np.zeros((size, width)), np.zeros((size, width))
    for k in range(size):
        # The floor lets the gradient by the blur exist at zero.
        scale[k] = 1.0 if not present[k] else math.sqrt(max(blur[k], 1e-30)) if blur.size else 0.0
        line = min(k, len(b) - 1)
        for i in range(min(k + 1, width)):
            for j in range(i, min(k + 1, width)):
                q[k - i, j - i] += b[line, i] * b[line, j]
    for k in range(size):
        for d in range(min(k + 1, width)):
            shift[k] -= scale[k] * q[k, d] * z[k - d] * present[k - d]
            if d:
                shift[k - d] -= scale[k - d] * q[k, d] * z[k] * present[k]
    for k in range(size):
        lags = min(k + 1, width)
        for d in range(lags - 1, -1, -1):
            entry = scale[k] * q[k, d] * scale[k - d] + (present[k] and d == 0)
            for j in range(d + 1, lags):
                entry -= factor[k, j] * factor[k - d, j - d]
            factor[k, d] = entry / factor[k - d, 0] if d else math.sqrt(entry)
        for d in range(1, lags):
            shift[k] -= factor[k, d] * shift[k - d]
        shift[k] /= factor[k, 0]
    _back_substitute(factor, shift)
    for k in range(size - 1, -1, -1):  # Takahashi's recurrence
        leads = min(size - k, width)
        for d in range(leads - 1, -1, -1):
            entry = 0.0 if d else 1 / factor[k, 0]
            for j in range(1, leads):
                entry -= factor[k + j, j] * inverse[k + max(j, d), abs(j - d)]
            inverse[k + d, d] = entry / factor[k, 0]
    return scale, q, factor, shift, inverse


@jit
def _logp(z: np.ndarray, b: np.ndarray, blur: np.ndarray, present: np.ndarray) -> Arrays:
    replicates, size, width = len(z), z.shape[1], b.shape[2]
    logp, solved = np.empty(replicates), np.zeros(z.shape)
    by_b, by_blur = np.zeros((replicates, b.shape[1], width)), np.zeros(blur.shape)
    for row in range(replicates):
        rows, known = b[min(row, len(b) - 1)], present[row]
        if blur.size == 0 and known.all():
            logp[row] = _innovate(z[row], rows, solved[row], by_b[row])
            continue
        noise = blur[row] if blur.size else z[row, :0]
        scale, q, factor, shift, inverse = _smooth(z[row], known, noise, rows)
        logp[row] = _innovate(z[row] * known + scale * shift, rows, solved[row], by_b[row])
        for k in range(size):
            logp[row] -= math.log(factor[k, 0]) + 0.5 * known[k] * shift[k] ** 2
            # Fisher's identity: the gradient is the complete data's, averaged over η.
            line, lags = min(k, len(rows) - 1), min(k + 1, width)
            for i in range(lags):
                for j in range(lags):
                    covariance = scale[k - i] * scale[k - j] * inverse[k - min(i, j), abs(i - j)]
                    by_b[row, line, i] -= rows[line, j] * covariance
            solved[row, k] *= known[k]
            if blur.size and known[k]:
                total = solved[row, k] * shift[k]
                for j in range(max(k - width + 1, 0), min(k + width, size)):
                    total += q[max(k, j), abs(k - j)] * scale[j] * inverse[max(k, j), abs(k - j)]
                by_blur[row, k] = -total / (2 * scale[k])
    return logp, solved, by_b, by_blur


@jit
def _reverse(
    weight: np.ndarray, b: np.ndarray, solved: np.ndarray, by_b: np.ndarray, by_blur: np.ndarray
) -> Arrays:
    to_z, to_b, to_blur = np.empty(solved.shape), np.zeros(b.shape), np.empty(by_blur.shape)
    for row in range(len(solved)):
        for k in range(solved.shape[1]):
            to_z[row, k] = -weight[row] * solved[row, k]
        for k in range(by_blur.shape[1]):
            to_blur[row, k] = weight[row] * by_blur[row, k]
        for line in range(b.shape[1]):
            for j in range(b.shape[2]):
                to_b[min(row, len(b) - 1), line, j] += weight[row] * by_b[row, line, j]
    return to_z, to_b, to_blur


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    return dict(enumerate(_reverse_op(cotangents[0], inputs[1], *outputs[1:])))


@jit
def _impute(
    z: np.ndarray, present: np.ndarray, blur: np.ndarray, b: np.ndarray, noise: np.ndarray
) -> Arrays:
    """Conditional means and variances, and a conditional draw for each layer of noise."""
    mean, variance, draws = np.empty(z.shape), np.empty(z.shape), noise.copy()
    for row in range(len(z)):
        spread = blur[row] if blur.size else z[row, :0]
        scale, _, factor, shift, inverse = _smooth(
            z[row], present[row], spread, b[min(row, len(b) - 1)]
        )
        for k in range(z.shape[1]):
            mean[row, k] = z[row, k] * present[row, k] + scale[k] * shift[k]
            variance[row, k] = scale[k] ** 2 * inverse[k, 0]
        for layer in range(len(draws)):
            _back_substitute(factor, draws[layer, row])
            for k in range(z.shape[1]):
                draws[layer, row, k] = mean[row, k] + scale[k] * draws[layer, row, k]
    return mean, variance, draws


@jit
def _filter(z: np.ndarray, present: np.ndarray, blur: np.ndarray, b: np.ndarray) -> Arrays:
    """The Kalman filter; its state is the last few values, newest first."""
    mean, variance, width = np.empty(z.shape), np.empty(z.shape), b.shape[2]
    for row in range(len(z)):
        state, covariance, gain = np.zeros(width), np.zeros((width, width)), np.empty(width)
        for k in range(z.shape[1]):
            line = b[min(row, len(b) - 1), min(k, b.shape[1] - 1)]
            for i in range(width - 1, 0, -1):
                state[i] = state[i - 1]
                for j in range(width - 1, 0, -1):
                    covariance[i, j] = covariance[i - 1, j - 1]
            state[0], covariance[0, 0] = 0.0, 1 / line[0] ** 2
            for i in range(1, width):
                total = 0.0
                for j in range(1, width):
                    total -= line[j] / line[0] * covariance[i, j]
                covariance[0, i] = covariance[i, 0] = total
                covariance[0, 0] -= line[i] / line[0] * total
                state[0] -= line[i] / line[0] * state[i]
            mean[row, k] = state[0]
            variance[row, k] = covariance[0, 0] + (blur[row, k] if blur.size else 0.0)
            if present[row, k]:
                for i in range(width):
                    gain[i] = covariance[0, i] / variance[row, k]
                for i in range(width):
                    state[i] += gain[i] * (z[row, k] - mean[row, k])
                    for j in range(width):
                        covariance[i, j] -= gain[i] * gain[j] * variance[row, k]
    return mean, variance


@jit
def _colour(noise: np.ndarray, b: np.ndarray) -> np.ndarray:
    z = noise.copy()
    for row in range(len(z)):
        for k in range(z.shape[1]):
            line = b[min(row, len(b) - 1), min(k, b.shape[1] - 1)]
            for j in range(1, min(k + 1, line.size)):
                z[row, k] -= line[j] * z[row, k - j]
            z[row, k] /= line[0]
    return z


_reverse_op = CompiledOp(_reverse, "f1 f3 f2 f3 f2 -> f2 f3 f2")
_logp_op = CompiledOp(_logp, "f2 f3 f2 b2 -> f1 f2 f3 f2", _gradient)
_impute_op = CompiledOp(_impute, "f2 b2 f2 f3 f3 -> f2 f2 f3")
_filter_op = CompiledOp(_filter, "f2 b2 f2 f3 -> f2 f2")
_colour_op = CompiledOp(_colour, "f2 f3 -> f2")


class Recursive(Protocol):
    size: Tensor

    def innovations(self) -> Tensor: ...
    def extended(self, new: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]: ...


class Banded(Solver[Recursive, np.ndarray]):
    def logp(self, scores: Scores) -> Tensor:
        return _logp_op(scores.z, self.kernel.innovations(), scores.blur, scores.present)[0]

    def condition(self, scores: Scores, new: np.ndarray) -> tuple[Tensor, Tensor]:
        longer, own, wanted = self.kernel.extended(new)
        scores = spread_out(scores, own, longer.size)
        mean, variance, _ = _impute_op(*scores, longer.innovations(), np.empty((0, 0, 0)))
        return mean[:, pt.constant(wanted)], variance[:, pt.constant(wanted)]

    def simulate(self, scores: Scores, new: np.ndarray, seed: Tensor, count: Tensor) -> Tensor:
        longer, own, wanted = self.kernel.extended(new)
        scores = spread_out(scores, own, longer.size)
        noise = standard_noise(seed, count, scores.z)
        return _impute_op(*scores, longer.innovations(), noise)[2][:, :, pt.constant(wanted)]

    def colour(self, noise: Tensor) -> Tensor:
        return _colour_op(noise, self.kernel.innovations())

    def sequential(self, scores: Scores) -> tuple[Tensor, Tensor]:
        return _filter_op(*scores, self.kernel.innovations())
