"""What follows from the sweeps of `markov_sweeps`: laws of X, draws, and the method's error.

Arrays have the replicates first, and a law is returned as the five parts of `Vectors`. The symbols
and formulas are those of docs/mathematics.md, "The sweeps for a Markov kernel".
"""

import math

import numpy as np

from circopula.distributions.backend.native import jit
from circopula.distributions.numerics.normal import Arrays
from circopula.distributions.solvers.directions.markov_adjoint import (
    CAVITY,
    CURVATURE,
    PULL,
    RADIUS_VARIANCE,
    RESPONSE,
    SLOPE,
    WEIGHT,
)
from circopula.distributions.solvers.directions.markov_filter import COS, FIRST, NOISE, SIN, TAU
from circopula.distributions.solvers.directions.ray_sites import (
    GAMMA_LIMIT,
    Pair,
    skewness_and_kurtosis,
    times,
)

# Chosen, not measured: paths × points in one batch of draws, which bounds the noise in memory.
# The draws that a seed gives depend on it.
POINTS_IN_A_BATCH = 2**16

# Where `correction` cuts its sum short. Chosen, not measured: they keep its cost linear.
MOST_LATER_PARTNERS = 200
WEAK_CORRELATION = 0.02  # it enters cubed, as 8e-6
NEGLIGIBLE_SKEWNESS = 1e-6
NORMAL_LIMIT = 1e3  # a radius so many sds above 0 is normal, and its cumulants would cancel


def _matrix(notes: np.ndarray, start: int) -> np.ndarray:
    """Return the symmetric matrices (..., 2, 2) whose xx, xy, yy begin at a column."""
    return notes[..., start + np.array([[0, 1], [1, 2]])]


def _vector(table: np.ndarray, start: int) -> np.ndarray:
    """Return the vectors (..., 2, 1) that begin at a column."""
    return table[..., start : start + 2, None]


def _forecast_covariance(gains: np.ndarray, loading: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return S = H G + noise · I, the covariance of X given the earlier readings."""
    by_field = gains.reshape(*gains.shape[:3], 2, loading.shape[1])
    return (by_field * loading[:, None, None, None]).sum(-1) + noise[..., None, None] * np.eye(2)


def _as_law(mean: np.ndarray, covariance: np.ndarray) -> Arrays:
    """Split means (..., 2, 1) and covariances (..., 2, 2) into the parts of `Vectors`."""
    first_variance = np.maximum(covariance[..., 0, 0], 0)
    second_variance = np.maximum(covariance[..., 1, 1], 0)
    return mean[..., 0, 0], mean[..., 1, 0], first_variance, covariance[..., 0, 1], second_variance


def smoothed(
    sites: np.ndarray, gains: np.ndarray, notes: np.ndarray, loading: np.ndarray, noise: np.ndarray
) -> Arrays:
    """Return the law of X given all the readings.

    `noise` is how much of each point's white noise counts as part of X.
    """
    forecast = _forecast_covariance(gains, loading, noise)
    unexplained = np.eye(2) - forecast @ _matrix(notes, WEIGHT)
    filtered_mean = _vector(sites, FIRST) + forecast @ _vector(notes, PULL)
    mean = filtered_mean + unexplained @ _vector(notes, SLOPE)
    covariance = unexplained @ (forecast - _matrix(notes, CURVATURE) @ unexplained.swapaxes(-1, -2))
    return _as_law(mean, covariance)


def cavities(
    sites: np.ndarray, gains: np.ndarray, notes: np.ndarray, loading: np.ndarray
) -> Arrays:
    """Return the law of X given all the other readings."""
    curvature = _matrix(notes, CURVATURE)
    without_reading = np.linalg.inv(np.eye(2) + curvature @ _matrix(notes, WEIGHT))
    shift = without_reading @ (_vector(notes, SLOPE) + curvature @ _vector(notes, PULL))
    forecast = _forecast_covariance(gains, loading, sites[..., NOISE])
    return _as_law(_vector(sites, FIRST) + shift, forecast - without_reading @ curvature)


def one_ahead(sites: np.ndarray, gains: np.ndarray, loading: np.ndarray) -> Arrays:
    """Return the law of X given the earlier readings."""
    return _as_law(_vector(sites, FIRST), _forecast_covariance(gains, loading, sites[..., NOISE]))


@jit
def _loadings_on_origins(
    origins: np.ndarray, transitions: np.ndarray, loading: np.ndarray
) -> np.ndarray:
    d = loading.shape[1]
    last_step = transitions.shape[1] - 1
    loadings = np.zeros((max(len(transitions), len(loading)), origins.size, d))
    product, longer = np.empty((d, d)), np.empty((d, d))
    for row in range(len(loadings)):
        steps = transitions[min(row, len(transitions) - 1)]
        row_loading = loading[min(row, len(loading) - 1)]
        origin, reached = -1, -1  # `product` leads from the one to the other
        for k in range(origins.size):
            if origins[k] < 0:
                continue
            if origins[k] != origin:
                origin = reached = origins[k]
                for i in range(d):
                    for j in range(d):
                        product[i, j] = 1.0 if i == j else 0.0
            while reached < k:
                for i in range(d):
                    for j in range(d):
                        longer[i, j] = 0.0
                        for m in range(d):
                            longer[i, j] += steps[min(reached, last_step), i, m] * product[m, j]
                product, longer = longer, product
                reached += 1
            for i in range(d):
                for j in range(d):
                    loadings[row, k, j] += row_loading[i] * product[i, j]
    return loadings


def loadings_on_origins(
    origins: np.ndarray, transitions: np.ndarray, loading: np.ndarray
) -> np.ndarray:
    """Return (batch, point, d): how each point's mean depends on the state at its origin."""
    # Writable, contiguous copies, so that one compiled version serves every call.
    copies = [np.array(array, order="C") for array in (origins, transitions, loading)]
    return _loadings_on_origins(*copies)


def from_origins(
    sites: np.ndarray,
    states: np.ndarray,
    on_origins: np.ndarray,
    loading: np.ndarray,
    offset: np.ndarray,
    origins: np.ndarray,
) -> Arrays:
    """Return the law of X given the readings up to each point's origin.

    `on_origins` is what `loadings_on_origins` gives.
    """
    rows, size = sites.shape[:2]
    d = loading.shape[1]
    if origins.size != size or (origins >= np.arange(size)).any():
        raise ValueError("Each point needs one origin: an earlier point, or -1 for none.")
    at_origins = states[:, np.maximum(origins, 0)]
    state_mean = at_origins[:, :, -1].reshape(rows, size, 2, d)
    mean = (state_mean * on_origins[:, :, None]).sum(-1) + offset
    state_change = (at_origins[:, :, :-1] - np.eye(2 * d)).reshape(rows, size, 2, d, 2, d)  # P − I
    change = np.einsum("...i,...aibj,...j->...ab", on_origins, state_change, on_origins)
    prior_variance = (loading**2).sum(1)[:, None] + sites[..., NOISE]
    return _as_law(mean[..., None], prior_variance[..., None, None] * np.eye(2) + change)


@jit
def _advance(steps: np.ndarray, k: int, vector: np.ndarray, scratch: np.ndarray) -> None:
    """Multiply both fields of a vector (2d) by the matrix of the step that follows point k."""
    d = steps.shape[1]
    step = min(k, len(steps) - 1)
    for i in range(d):
        first, second = 0.0, 0.0
        for j in range(d):
            first += steps[step, i, j] * vector[j]
            second += steps[step, i, j] * vector[d + j]
        scratch[i], scratch[d + i] = first, second
    for i in range(2 * d):
        vector[i] = scratch[i]


@jit
def _times_weight(notes: np.ndarray, k: int, x: float, y: float) -> Pair:
    """Return F (x, y) at point k."""
    return times((notes[k, WEIGHT], notes[k, WEIGHT + 1], notes[k, WEIGHT + 2]), x, y)


@jit
def _times_loading(loading: np.ndarray, vector: np.ndarray) -> Pair:
    """Return H times a vector (2d)."""
    x, y = 0.0, 0.0
    for i in range(loading.size):
        x += loading[i] * vector[i]
        y += loading[i] * vector[loading.size + i]
    return x, y


@jit
def _filter_paths(
    steps: np.ndarray,
    roots: np.ndarray,
    loading: np.ndarray,
    gains: np.ndarray,
    notes: np.ndarray,
    noise: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Simulate paths from the prior and filter them. Return the errors of X's forecasts, and v.

    Both are (2, path, point). `noise` (path, point, 2d + 4) is the state's, then X's own, then the
    rest of the reading's. `roots` are those of each step's I − M Mᵀ.
    """
    paths, size, d = len(noise), len(gains), loading.size
    errors, pulls = np.empty((2, paths, size)), np.empty((2, paths, size))
    state_error, shock, scratch = np.empty(2 * d), np.empty(2 * d), np.empty(2 * d)
    for path in range(paths):
        for k in range(size):
            for i in range(2 * d):
                shock[i] = noise[path, k, i]
            if k > 0:
                _advance(steps, k - 1, state_error, scratch)
                _advance(roots, k - 1, shock, scratch)
            for i in range(2 * d):
                state_error[i] = shock[i] + (state_error[i] if k > 0 else 0.0)
            x, y = _times_loading(loading, state_error)
            x, y = x + noise[path, k, 2 * d], y + noise[path, k, 2 * d + 1]
            errors[0, path, k], errors[1, path, k] = x, y
            x, y = x + noise[path, k, 2 * d + 2], y + noise[path, k, 2 * d + 3]
            vx, vy = _times_weight(notes, k, x, y)
            pulls[0, path, k], pulls[1, path, k] = vx, vy
            for i in range(2 * d):
                state_error[i] -= gains[k, 0, i] * vx + gains[k, 1, i] * vy
    return errors, pulls


@jit
def _smooth_paths(
    transposed_steps: np.ndarray,
    loading: np.ndarray,
    gains: np.ndarray,
    notes: np.ndarray,
    forecast: np.ndarray,
    pulls: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Subtract y + S g from the `errors` of `_filter_paths`, which makes them the smoother's."""
    d = loading.size
    slope, scratch = np.empty(2 * d), np.empty(2 * d)  # λ
    for path in range(errors.shape[1]):
        for i in range(2 * d):
            slope[i] = 0.0
        for k in range(len(gains) - 1, -1, -1):
            x, y = 0.0, 0.0
            for i in range(2 * d):
                x += gains[k, 0, i] * slope[i]
                y += gains[k, 1, i] * slope[i]
            weighed_x, weighed_y = _times_weight(notes, k, x, y)
            gx, gy = pulls[0, path, k] - weighed_x, pulls[1, path, k] - weighed_y
            errors[0, path, k] -= x + forecast[k, 0, 0] * gx + forecast[k, 0, 1] * gy
            errors[1, path, k] -= y + forecast[k, 1, 0] * gx + forecast[k, 1, 1] * gy
            for i in range(d):
                slope[i] += loading[i] * gx
                slope[d + i] += loading[i] * gy
            if k > 0:
                _advance(transposed_steps, k - 1, slope, scratch)


def draws(
    sites: np.ndarray,
    gains: np.ndarray,
    notes: np.ndarray,
    loading: np.ndarray,
    noise: np.ndarray,
    transitions: np.ndarray,
    wanted: np.ndarray,
    seed: np.ndarray,
    count: np.ndarray,
) -> np.ndarray:
    """Return joint draws (2, count, replicate, wanted point) from the laws that `smoothed` gives.

    A draw is the smoothed mean plus the smoother's error on a path from the prior: Durbin and
    Koopman (2002), "A simple and efficient simulation smoother for state space time series
    analysis".
    """
    rng = np.random.default_rng(int(seed))
    rows, size = sites.shape[:2]
    d = loading.shape[1]
    transposed = transitions.swapaxes(-1, -2)
    eigenvalues, eigenvectors = np.linalg.eigh(np.eye(d) - transitions @ transposed)
    roots = eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :]
    forecast = _forecast_covariance(gains, loading, noise)
    # Writable, contiguous copies, so that one compiled version serves every call.
    model = [np.array(part, order="C") for part in (transitions, transposed, roots, loading)]
    gains, notes = np.array(gains), np.array(notes)

    vector_sd = np.sqrt(noise)[..., None]
    reading_sd = np.sqrt(sites[..., NOISE] - noise)[..., None]
    # A site is a reading of r with variance 1 / τ. Where τ = 0, so is the reading's weight.
    tau = sites[..., [TAU]]
    site_sd = sites[..., [COS, SIN]] / np.sqrt(np.where(tau > 0, tau, 1))

    deviations = np.empty((2, count, rows, wanted.size))
    batch = max(1, POINTS_IN_A_BATCH // max(size, 1))
    for row in range(rows):
        steps, steps_back, step_roots, row_loading = (p[min(row, len(p) - 1)] for p in model)
        row_filter = row_loading, gains[row], notes[row]
        for start in range(0, count, batch):
            paths = min(batch, count - start)
            shocks = rng.normal(size=(paths, size, 2 * d + 4))
            shocks[..., -4:-2] *= vector_sd[row]
            shocks[..., -2:] *= reading_sd[row]
            shocks[..., -2:] += site_sd[row] * rng.normal(size=(paths, size, 1))
            errors, pulls = _filter_paths(steps, step_roots, *row_filter, shocks)
            _smooth_paths(steps_back, *row_filter, forecast[row], pulls, errors)
            deviations[:, start : start + paths, row] = errors[:, :, wanted]
    first, second, *_ = smoothed(
        sites[:, wanted], gains[:, wanted], notes[:, wanted], loading, noise[:, wanted]
    )
    return deviations + np.stack([first, second])[:, None]


@jit
def correction(
    sites: np.ndarray,
    gains: np.ndarray,
    notes: np.ndarray,
    loading: np.ndarray,
    transitions: np.ndarray,
) -> np.ndarray:
    """Return each replicate's leading term of exact log p(θ) minus ours.

    It is Σₗ κₗκₗ′ corrˡ / l! for l = 3 and 4, over pairs of radii with standardised cumulants κ
    and κ′: Opper, Paquet and Winther (2013), "Perturbative corrections for approximate inference".
    """
    rows, size, d = sites.shape[0], sites.shape[1], loading.shape[1]
    total = np.zeros(rows)
    skewness, kurtosis = np.empty(size), np.empty(size)
    with_state, scratch = np.empty(2 * d), np.empty(2 * d)
    for row in range(rows):
        steps = transitions[min(row, len(transitions) - 1)]
        row_loading = loading[min(row, len(loading) - 1)]
        row_notes = notes[row]
        for k in range(size - 1, -1, -1):
            if not row_notes[k, RADIUS_VARIANCE] > 0:
                continue
            cavity = min(max(row_notes[k, CAVITY], GAMMA_LIMIT), NORMAL_LIMIT)
            skewness[k], kurtosis[k] = skewness_and_kurtosis(cavity)
            # The filtered covariance of the state with r is G F e / τ. Here r is standardised.
            x, y = _times_weight(row_notes, k, sites[row, k, COS], sites[row, k, SIN])
            scale = sites[row, k, TAU] * math.sqrt(row_notes[k, RADIUS_VARIANCE])
            if abs(skewness[k]) < NEGLIGIBLE_SKEWNESS or scale == 0:
                continue
            for i in range(2 * d):
                with_state[i] = (gains[row, k, 0, i] * x + gains[row, k, 1, i] * y) / scale

            partners, weak_in_a_row = 0, 0
            for later in range(k + 1, size):
                _advance(steps, later - 1, with_state, scratch)
                if not row_notes[later, RADIUS_VARIANCE] > 0:
                    continue
                correlation = 0.0
                for i in range(2 * d):
                    correlation += with_state[i] * row_notes[later, RESPONSE + i]
                correlation /= math.sqrt(row_notes[later, RADIUS_VARIANCE])
                third, fourth = skewness[k] * skewness[later], kurtosis[k] * kurtosis[later]
                total[row] += correlation**3 * (third / 6 + correlation * fourth / 24)
                partners += 1
                weak_in_a_row = weak_in_a_row + 1 if abs(correlation) < WEAK_CORRELATION else 0
                # One weak correlation is not enough, since a cycle's passes through 0.
                if partners == MOST_LATER_PARTNERS or weak_in_a_row > d:
                    break
                # Pass the later reading, which multiplies the covariance by I − G F H.
                x, y = _times_loading(row_loading, with_state)
                x, y = _times_weight(row_notes, later, x, y)
                for i in range(2 * d):
                    with_state[i] -= gains[row, later, 0, i] * x + gains[row, later, 1, i] * y
    return total
