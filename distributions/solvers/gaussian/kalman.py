"""The exact solver for any kernel with a `state_space()`, in linear time.

The filter holds the state's mean m and its covariance less the stationary one, D = P − I, so a
step is m ← Tm and D ← TDTᵀ. One pass backwards gives the gradient, and from it the smoother.
"""

import math
from collections.abc import Sequence
from typing import Protocol, Self

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import ArrayOp, CompiledOp, Tensor
from circopula.distributions.numerics.normal import Arrays
from circopula.distributions.solvers.base import NO_BLUR, Scores, Solver, spread_out


@jit
def _advance(step: np.ndarray, state: np.ndarray, work: np.ndarray) -> None:
    """Take a state, whose rows are those of D and then m, through a transition."""
    order = len(step)
    for i in range(order + 1):
        for j in range(order):
            total = 0.0
            for a in range(order):
                total += state[i, a] * step[j, a]
            work[i, j] = total
    for i in range(order):
        state[order, i] = work[order, i]
        for j in range(i + 1):
            total = 0.0
            for a in range(order):
                total += step[i, a] * work[a, j]
            state[i, j] = state[j, i] = total


@jit
def _read(state: np.ndarray, loading: np.ndarray, link: np.ndarray) -> tuple[float, float]:
    """The mean and variance of loading · state. `link` gets its covariance with the state."""
    order, mean, variance = loading.size, 0.0, 0.0
    for i in range(order):
        total = loading[i]
        for j in range(order):
            total += state[i, j] * loading[j]
        link[i] = total
        mean += loading[i] * state[order, i]
        variance += loading[i] * total
    return mean, variance


@jit
def _forward(
    z: np.ndarray,
    present: np.ndarray,
    noise: np.ndarray,
    steps: np.ndarray,
    loading: np.ndarray,
    standardised: bool,
) -> Arrays:
    """For each point its filtered state, and its link, mean and variance given those before.

    If `standardised`, z holds the innovations over their standard deviations.
    """
    size, order = z.size, loading.size
    states, links = np.empty((size, order + 1, order)), np.empty((size, order))
    state, work = np.zeros((order + 1, order)), np.empty((order + 1, order))
    means, variances, link = np.empty(size), np.empty(size), np.empty(order)
    for k in range(size):
        if k:
            _advance(steps[min(k - 1, len(steps) - 1)], state, work)
        mean, variance = _read(state, loading, link)
        variance = max(variance + noise[k], 1e-15) if standardised else variance + noise[k]
        means[k], variances[k] = mean, variance
        if present[k]:
            error = z[k] * math.sqrt(variance) if standardised else z[k] - mean
            for i in range(order):
                gain = link[i] / variance
                state[order, i] += gain * error
                for j in range(order):
                    state[i, j] -= gain * link[j]
        for j in range(order):
            links[k, j] = link[j]
            for i in range(order + 1):
                states[k, i, j] = state[i, j]
    return states, links, means, variances


@jit
def _logp(
    z: np.ndarray, noise: np.ndarray, steps: np.ndarray, loading: np.ndarray, present: np.ndarray
) -> Arrays:
    """The log-density, its gradients, and the smoothed mean and variance of loading · state."""
    replicates, size, order, last = len(z), z.shape[1], loading.shape[1], steps.shape[1] - 1
    logp, by_z, by_noise = np.zeros(replicates), np.zeros(z.shape), np.zeros(z.shape)
    by_steps = np.zeros((replicates, last + 1, order, order))
    by_loading, mean, variance = np.zeros((replicates, order)), np.empty(z.shape), np.empty(z.shape)
    work, back, by_link = np.empty((order + 1, order)), np.empty((order, order)), np.empty(order)
    for row in range(replicates):
        own, h = steps[min(row, len(steps) - 1)], loading[min(row, len(loading) - 1)]
        states, links, means, variances = _forward(z[row], present[row], noise[row], own, h, False)
        by_state = np.zeros((order + 1, order))
        for k in range(size - 1, -1, -1):
            if k < size - 1:
                line = min(k, last)
                for i in range(order):
                    for j in range(order):
                        back[j, i] = own[line, i, j]
                _advance(back, by_state, work)  # leaves (the gradient by D) · T in `work`
                for i in range(order):
                    for j in range(order):
                        total = 0.0
                        for a in range(order):
                            total += work[i, a] * states[k, a, j]
                        by_steps[row, line, i, j] += 2 * total + by_link[i] * states[k, order, j]
            if present[row, k]:
                precision = 1 / variances[k]
                solved, along, square = (z[row, k] - means[k]) * precision, 0.0, 0.0
                logp[row] -= 0.5 * (math.log(variances[k]) + solved * solved * variances[k])
                for i in range(order):
                    total = 0.0
                    for j in range(order):
                        total += by_state[i, j] * links[k, j] * precision
                    by_link[i] = by_state[order, i] * solved - 2 * total
                    along += by_state[order, i] * links[k, i] * precision
                    square += total * links[k, i] * precision
                by_error = along - solved
                by_variance = square - along * solved + 0.5 * (solved * solved - precision)
                by_z[row, k], by_noise[row, k], linked = by_error, by_variance, 0.0
                for i in range(order):
                    by_link[i] += by_variance * h[i]
                    linked += by_link[i] * links[k, i] * precision
                for i in range(order):
                    before = states[k, order, i] - links[k, i] * solved
                    total = by_link[i] + (by_variance + linked) * links[k, i] - by_error * before
                    for j in range(order):
                        total += states[k, i, j] * by_link[j]
                        by_state[i, j] += 0.5 * (by_link[i] * h[j] + h[i] * by_link[j])
                    by_loading[row, i] += total
                    by_state[order, i] -= by_error * h[i]
            shift, spread = 0.0, variances[k] - noise[row, k]
            for i in range(order):
                by_link[i] = by_state[order, i]  # the step before needs the gradient by m
                shift += links[k, i] * by_state[order, i]
                for j in range(order):
                    spread += 2 * links[k, i] * by_state[i, j] * links[k, j]
            mean[row, k], variance[row, k] = means[k] + shift, max(spread - shift * shift, 0.0)
        if math.isnan(logp[row]):
            logp[row] = -math.inf
    return logp, by_z, by_noise, by_steps, by_loading, mean, variance


@jit
def _weigh(weight: np.ndarray, slopes: np.ndarray, batch: int) -> np.ndarray:
    """Each replicate's slopes times its weight; their sum if the batch is one."""
    total = np.zeros((batch, slopes.shape[1]))
    for row in range(len(slopes)):
        for i in range(slopes.shape[1]):
            total[min(row, batch - 1), i] += weight[row] * slopes[row, i]
    return total


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    return {
        i: _weigh_op(cotangents[0], slopes.flatten(2), given.shape[0]).reshape(given.shape)
        for i, (given, slopes) in enumerate(zip(inputs[:4], outputs[1:5], strict=True))
    }


@jit
def _forecast(
    z: np.ndarray,
    noise: np.ndarray,
    steps: np.ndarray,
    loading: np.ndarray,
    present: np.ndarray,
    origins: np.ndarray,
) -> Arrays:
    order, mean, variance = loading.shape[1], np.empty(z.shape), np.empty(z.shape)
    state, work, link = np.empty((order + 1, order)), np.empty((order + 1, order)), np.empty(order)
    if origins.size != z.shape[1]:
        raise ValueError("origins needs one entry for each point.")
    for row in range(len(z)):
        own, h = steps[min(row, len(steps) - 1)], loading[min(row, len(loading) - 1)]
        states = _forward(z[row], present[row], noise[row], own, h, False)[0]
        for k in range(z.shape[1]):
            origin, reached = origins[k], k - 1
            if origin < -1 or origin >= k:
                raise ValueError("Each origin must be an earlier point, or -1 for none.")
            if k == 0 or origin != origins[k - 1]:
                reached = origin
                for i in range(order + 1):
                    for j in range(order):
                        state[i, j] = states[origin, i, j] if origin >= 0 else 0.0
            for line in range(reached, k if origin >= 0 else reached):
                _advance(own[min(line, len(own) - 1)], state, work)
            mean[row, k], spread = _read(state, h, link)
            variance[row, k] = spread + noise[row, k]
    return mean, variance


@jit
def _colour(z: np.ndarray, noise: np.ndarray, steps: np.ndarray, loading: np.ndarray) -> np.ndarray:
    coloured, present = np.empty(z.shape), np.ones(z.shape[1], np.bool_)
    for row in range(len(z)):
        own, h = steps[min(row, len(steps) - 1)], loading[min(row, len(loading) - 1)]
        _, _, means, variances = _forward(z[row], present, noise[row], own, h, True)
        for k in range(z.shape[1]):
            coloured[row, k] = means[k] + math.sqrt(variances[k]) * z[row, k]
    return coloured


def _simulate(*arrays: np.ndarray) -> np.ndarray:
    """Matheron's rule: a free draw, plus the smoother of what it leaves of the scores."""
    z, noise, steps, loading, present, nugget, wanted, seed, count = arrays
    rng, draws = np.random.default_rng(int(seed)), np.empty((int(count), len(z), wanted.size))
    none, sd = np.zeros(z.shape), np.sqrt(noise)
    for draw in draws:
        free = _colour_op.run(rng.normal(size=z.shape), none, steps, loading)
        left = z - free - sd * rng.normal(size=z.shape)
        smooth = free + _logp_op.run(left, noise, steps, loading, present)[-2]
        draw[:] = smooth[:, wanted] + np.sqrt(nugget)[:, None] * rng.normal(size=draw.shape)
    return draws


_weigh_op = CompiledOp(_weigh, "f1 f2 i0 -> f2")
_logp_op = CompiledOp(_logp, "f2 f2 f4 f2 b2 -> f1 f2 f2 f4 f2 f2 f2", _gradient)
_forecast_op = CompiledOp(_forecast, "f2 f2 f4 f2 b2 i1 -> f2 f2")
_colour_op = CompiledOp(_colour, "f2 f2 f4 f2 -> f2")
_simulate_op = ArrayOp(_simulate, "f2 f2 f4 f2 b2 f1 i1 i0 i0 -> f3")


class StateSpace(Protocol):
    size: Tensor

    def state_space(self) -> tuple[Tensor, Tensor, Tensor]: ...
    def extended(self, new: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]: ...


def _arguments(kernel: StateSpace, scores: Scores) -> tuple[list[Tensor], Tensor]:
    """Those that the operations share, and the nugget."""
    steps, loading, nugget = kernel.state_space()
    noise = pt.zeros_like(scores.z) + nugget[:, None]
    noise = noise if scores.blur is NO_BLUR else noise + scores.blur
    return [scores.z, noise, steps, loading, scores.present], nugget


class Kalman(Solver[StateSpace, np.ndarray]):
    """A new point has a nugget of its own, even at an observed time."""

    def logp(self, scores: Scores) -> Tensor:
        return _logp_op(*_arguments(self.kernel, scores)[0])[0]

    def _extended(self, scores: Scores, new: np.ndarray) -> tuple[list[Tensor], Tensor, Tensor]:
        longer, own, wanted = self.kernel.extended(new)
        return *_arguments(longer, spread_out(scores, own, longer.size)), pt.constant(wanted)

    def condition(self, scores: Scores, new: np.ndarray) -> tuple[Tensor, Tensor]:
        arguments, nugget, wanted = self._extended(scores, new)
        mean, variance = _logp_op(*arguments)[-2:]
        return mean[:, wanted], variance[:, wanted] + nugget[:, None]

    def simulate(self, scores: Scores, new: np.ndarray, seed: Tensor, count: Tensor) -> Tensor:
        arguments, nugget, wanted = self._extended(scores, new)
        return _simulate_op(*arguments, nugget, wanted, seed, count)

    def colour(self, noise: Tensor) -> Tensor:
        return _colour_op(*_arguments(self.kernel, Scores(noise, None))[0][:-1])

    def sequential(self, scores: Scores, origins: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """With `origins`, point k is given those up to and including origins[k] < k; −1 is none."""
        origins = pt.arange(scores.z.shape[1]) - 1 if origins is None else origins
        return _forecast_op(*_arguments(self.kernel, scores)[0], origins)
