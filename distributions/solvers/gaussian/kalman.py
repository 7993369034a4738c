"""The exact solver for any kernel with a `state_space()`, in linear time.

The filter holds the state's mean m and its covariance less the stationary one, D = P − I, so a
step is m ← Tm and D ← TDTᵀ. One pass backwards gives the gradient, and from it the smoother.

docs/mathematics.md, "The Kalman solver", derives both passes. Here h is the loading, a `link` is
the state's covariance c with a score, and `by_x` is the gradient by x. A `state` is an array
(order + 1, order): the rows of D, and then m.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import ArrayOp, CompiledOp, Tensor
from circopula.distributions.numerics.normal import Arrays
from circopula.distributions.solvers.base import NO_BLUR, Scores, Solver, spread_out

# A variance is 1 less what the past explains, so it carries a rounding error of about this size.
# A draw takes its root, and must not meet a negative one.
SMALLEST_DRAWN_VARIANCE = 1e-15


@jit
def _advance(step: np.ndarray, state: np.ndarray, work: np.ndarray) -> None:
    """Take a state through the transition T in place. This leaves DTᵀ in `work`."""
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
def _predict(state: np.ndarray, h: np.ndarray, link: np.ndarray) -> tuple[float, float]:
    """Return the mean and variance of h · state, and fill `link` with c = (I + D)h."""
    order = h.size
    mean = variance = 0.0
    for i in range(order):
        total = h[i]
        for j in range(order):
            total += state[i, j] * h[j]
        link[i] = total
        mean += h[i] * state[order, i]
        variance += h[i] * total
    return mean, variance


@jit
def _forward(
    z: np.ndarray,
    present: np.ndarray,
    noise: np.ndarray,
    steps: np.ndarray,
    h: np.ndarray,
    drawing: bool,
) -> Arrays:
    """Filter one series, whose scores have independent noise of variance `noise`.

    Returns each point's state given the scores up to it, and its link, mean and variance given
    those before it. If `drawing`, z holds the innovations over their standard deviations.
    """
    size = z.size
    order = h.size
    states = np.empty((size, order + 1, order))
    links = np.empty((size, order))
    means = np.empty(size)
    variances = np.empty(size)
    state = np.zeros((order + 1, order))
    work = np.empty((order + 1, order))
    link = np.empty(order)
    for k in range(size):
        if k > 0:
            _advance(steps[min(k - 1, len(steps) - 1)], state, work)
        mean, variance = _predict(state, h, link)
        variance += noise[k]
        if drawing:
            variance = max(variance, SMALLEST_DRAWN_VARIANCE)
        means[k] = mean
        variances[k] = variance
        if present[k]:
            error = z[k] * math.sqrt(variance) if drawing else z[k] - mean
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
    z: np.ndarray,
    noise: np.ndarray,
    batch_steps: np.ndarray,
    loading: np.ndarray,
    present: np.ndarray,
) -> Arrays:
    """Filter each replicate, and then pass backwards through it.

    Returns its log-density, the gradients of that by the first four arguments, and the smoothed
    mean and variance of h · state. The backward pass follows the derivation's three stages.
    """
    replicates, size = z.shape
    order = loading.shape[1]
    last_step = batch_steps.shape[1] - 1
    logp = np.zeros(replicates)
    by_z = np.zeros(z.shape)
    by_noise = np.zeros(z.shape)
    by_steps = np.zeros((replicates, last_step + 1, order, order))
    by_loading = np.zeros((replicates, order))
    smoothed_mean = np.empty(z.shape)
    smoothed_variance = np.empty(z.shape)
    work = np.empty((order + 1, order))
    transposed = np.empty((order, order))
    by_link = np.empty(order)
    by_next_m = np.empty(order)
    for row in range(replicates):
        steps = batch_steps[min(row, len(batch_steps) - 1)]
        h = loading[min(row, len(loading) - 1)]
        states, links, means, variances = _forward(
            z[row], present[row], noise[row], steps, h, False
        )
        by_state = np.zeros((order + 1, order))
        for k in range(size - 1, -1, -1):
            # 1. Back through the transition from k to k + 1.
            if k < size - 1:
                step = min(k, last_step)
                for i in range(order):
                    by_next_m[i] = by_state[order, i]
                    for j in range(order):
                        transposed[j, i] = steps[step, i, j]
                _advance(transposed, by_state, work)  # leaves (the gradient by D) · T in `work`
                for i in range(order):
                    for j in range(order):
                        through_d = 0.0
                        for a in range(order):
                            through_d += work[i, a] * states[k, a, j]
                        by_steps[row, step, i, j] += (
                            2 * through_d + by_next_m[i] * states[k, order, j]
                        )

            # 2. Back through the update on score k, and through its prediction.
            if present[row, k]:
                precision = 1 / variances[k]
                solved = (z[row, k] - means[k]) * precision  # a = e / v
                logp[row] -= 0.5 * (math.log(variances[k]) + solved * solved * variances[k])
                gain_by_m = 0.0  # gᵀm̄, with the gain g = c / v
                gain_by_d_gain = 0.0  # gᵀD̄g
                for i in range(order):
                    by_d_gain = 0.0
                    for j in range(order):
                        by_d_gain += by_state[i, j] * links[k, j] * precision
                    by_link[i] = by_state[order, i] * solved - 2 * by_d_gain
                    gain_by_m += by_state[order, i] * links[k, i] * precision
                    gain_by_d_gain += by_d_gain * links[k, i] * precision
                by_error = gain_by_m - solved
                by_variance = (
                    gain_by_d_gain - gain_by_m * solved + 0.5 * (solved * solved - precision)
                )
                by_z[row, k] = by_error
                by_noise[row, k] = by_variance
                gain_by_link = 0.0  # gᵀc̄
                for i in range(order):
                    by_link[i] += by_variance * h[i]
                    gain_by_link += by_link[i] * links[k, i] * precision
                for i in range(order):
                    predicted_m = states[k, order, i] - links[k, i] * solved
                    by_h = (
                        by_link[i]
                        + (by_variance + gain_by_link) * links[k, i]
                        - by_error * predicted_m
                    )
                    for j in range(order):
                        by_h += states[k, i, j] * by_link[j]
                        by_state[i, j] += 0.5 * (by_link[i] * h[j] + h[i] * by_link[j])
                    by_loading[row, i] += by_h
                    by_state[order, i] -= by_error * h[i]

            # 3. Smooth, from the gradients by the predicted state.
            shift = 0.0
            mean_square = variances[k] - noise[row, k]  # about the predicted mean
            for i in range(order):
                shift += links[k, i] * by_state[order, i]
                for j in range(order):
                    mean_square += 2 * links[k, i] * by_state[i, j] * links[k, j]
            smoothed_mean[row, k] = means[k] + shift
            smoothed_variance[row, k] = max(mean_square - shift * shift, 0.0)
        if math.isnan(logp[row]):
            logp[row] = -math.inf
    return logp, by_z, by_noise, by_steps, by_loading, smoothed_mean, smoothed_variance


@jit
def _weigh(weight: np.ndarray, gradients: np.ndarray, batch: int) -> np.ndarray:
    """Return each replicate's gradient times its weight, or their sum if the batch is one."""
    total = np.zeros((batch, gradients.shape[1]))
    for row in range(len(gradients)):
        for i in range(gradients.shape[1]):
            total[min(row, batch - 1), i] += weight[row] * gradients[row, i]
    return total


def _gradient(inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> dict[int, Tensor]:
    *arguments, _present = inputs
    _value, *gradients, _mean, _variance = outputs
    weighted = {}
    for position, (argument, gradient) in enumerate(zip(arguments, gradients, strict=True)):
        flat = _weigh_op(cotangents[0], gradient.flatten(2), argument.shape[0])
        weighted[position] = flat.reshape(argument.shape)
    return weighted


@jit
def _forecast(
    z: np.ndarray,
    noise: np.ndarray,
    batch_steps: np.ndarray,
    loading: np.ndarray,
    present: np.ndarray,
    origins: np.ndarray,
) -> Arrays:
    """Return the mean and variance of each score k, given those up to and including origins[k]."""
    if origins.size != z.shape[1]:
        raise ValueError("origins needs one entry for each point.")
    order = loading.shape[1]
    mean = np.empty(z.shape)
    variance = np.empty(z.shape)
    state = np.empty((order + 1, order))
    work = np.empty((order + 1, order))
    link = np.empty(order)
    for row in range(len(z)):
        steps = batch_steps[min(row, len(batch_steps) - 1)]
        h = loading[min(row, len(loading) - 1)]
        states, _, _, _ = _forward(z[row], present[row], noise[row], steps, h, False)
        for k in range(z.shape[1]):
            origin = origins[k]
            if origin < -1 or origin >= k:
                raise ValueError("Each origin must be an earlier point, or -1 for none.")
            if k > 0 and origin == origins[k - 1]:
                reached = k - 1  # carry on from the last forecast
            else:
                reached = origin
                for i in range(order + 1):
                    for j in range(order):
                        state[i, j] = states[origin, i, j] if origin >= 0 else 0.0
            if origin >= 0:  # otherwise the state is the stationary one, which no step changes
                for step in range(reached, k):
                    _advance(steps[min(step, len(steps) - 1)], state, work)
            mean[row, k], signal_variance = _predict(state, h, link)
            variance[row, k] = signal_variance + noise[row, k]
    return mean, variance


@jit
def _colour(
    white: np.ndarray, noise: np.ndarray, batch_steps: np.ndarray, loading: np.ndarray
) -> np.ndarray:
    """Return the series whose standardised innovations are `white`."""
    coloured = np.empty(white.shape)
    present = np.ones(white.shape[1], np.bool_)
    for row in range(len(white)):
        steps = batch_steps[min(row, len(batch_steps) - 1)]
        h = loading[min(row, len(loading) - 1)]
        _, _, means, variances = _forward(white[row], present, noise[row], steps, h, True)
        for k in range(white.shape[1]):
            coloured[row, k] = means[k] + math.sqrt(variances[k]) * white[row, k]
    return coloured


def _simulate(
    z: np.ndarray,
    noise: np.ndarray,
    steps: np.ndarray,
    loading: np.ndarray,
    present: np.ndarray,
    nugget: np.ndarray,
    new_places: np.ndarray,
    seed: np.ndarray,
    count: np.ndarray,
) -> np.ndarray:
    """Return conditional draws (count, replicate, new point), by Matheron's rule.

    Each is an unconditional draw, plus the smoother of what that leaves of the scores.
    """
    rng = np.random.default_rng(int(seed))
    draws = np.empty((int(count), len(z), new_places.size))
    no_noise = np.zeros(z.shape)
    noise_sd = np.sqrt(noise)
    for draw in draws:
        unconditional = _colour_op.run(rng.normal(size=z.shape), no_noise, steps, loading)
        residual = z - unconditional - noise_sd * rng.normal(size=z.shape)
        *_, correction, _variance = _logp_op.run(residual, noise, steps, loading, present)
        signal = unconditional + correction
        draw[:] = signal[:, new_places] + np.sqrt(nugget)[:, None] * rng.normal(size=draw.shape)
    return draws


_weigh_op = CompiledOp(_weigh, "f1 f2 i0 -> f2")
_logp_op = CompiledOp(_logp, "f2 f2 f4 f2 b2 -> f1 f2 f2 f4 f2 f2 f2", _gradient)
_forecast_op = CompiledOp(_forecast, "f2 f2 f4 f2 b2 i1 -> f2 f2")
_colour_op = CompiledOp(_colour, "f2 f2 f4 f2 -> f2")
_simulate_op = ArrayOp(_simulate, "f2 f2 f4 f2 b2 f1 i1 i0 i0 -> f3")


class StateSpace(Protocol):
    """What `Kalman` asks of a kernel. `Markov` describes the methods."""

    size: Tensor

    def state_space(self) -> tuple[Tensor, Tensor, Tensor]: ...
    def extended(self, new: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]: ...


class _Series(NamedTuple):
    """The arguments with which the operations begin."""

    z: Tensor
    noise: Tensor
    """(replicate, point): the nugget plus the blur."""
    steps: Tensor
    loading: Tensor
    present: Tensor


def _series_and_nugget(kernel: StateSpace, scores: Scores) -> tuple[_Series, Tensor]:
    steps, loading, nugget = kernel.state_space()
    noise = pt.zeros_like(scores.z) + nugget[:, None]
    if scores.blur is not NO_BLUR:
        noise = noise + scores.blur
    return _Series(scores.z, noise, steps, loading, scores.present), nugget


class Kalman(Solver[StateSpace, np.ndarray]):
    """A new point has a nugget of its own, even at an observed time."""

    def logp(self, scores: Scores) -> Tensor:
        series, _ = _series_and_nugget(self.kernel, scores)
        logp, *_ = _logp_op(*series)
        return logp

    def _extended(self, scores: Scores, new: np.ndarray) -> tuple[_Series, Tensor, Tensor]:
        """Return the series with the new points as absent values, its nugget, and their places."""
        longer, old_places, new_places = self.kernel.extended(new)
        series, nugget = _series_and_nugget(longer, spread_out(scores, old_places, longer.size))
        return series, nugget, pt.constant(new_places)

    def condition(self, scores: Scores, new: np.ndarray) -> tuple[Tensor, Tensor]:
        series, nugget, new_places = self._extended(scores, new)
        *_, mean, variance = _logp_op(*series)
        return mean[:, new_places], variance[:, new_places] + nugget[:, None]

    def simulate(self, scores: Scores, new: np.ndarray, seed: Tensor, count: Tensor) -> Tensor:
        series, nugget, new_places = self._extended(scores, new)
        return _simulate_op(*series, nugget, new_places, seed, count)

    def colour(self, noise: Tensor) -> Tensor:
        series, _ = _series_and_nugget(self.kernel, Scores(noise, present=None))
        return _colour_op(series.z, series.noise, series.steps, series.loading)

    def sequential(self, scores: Scores, origins: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """With `origins`, point k is given those up to and including origins[k] < k; −1 is none."""
        if origins is None:
            origins = pt.arange(scores.z.shape[1]) - 1
        series, _ = _series_and_nugget(self.kernel, scores)
        return _forecast_op(*series, origins)
