"""A fit's predictions of its own angles, each made without that angle."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from circopula.distributions.copulas.base import LEAVE_ONE_OUT, SEQUENTIAL, Target
from circopula.distributions.kernels.autoregressive import Markov
from circopula.distributions.numerics.angles import TURN
from circopula.distributions.predictive import Conditional, Part, parts_of
from circopula.models.data.angles import Angles
from circopula.models.estimation.result import Result
from circopula.models.prediction.backtest import (
    FEW_NODES,
    PARAMETER_DRAWS,
    Forecaster,
    mean_vectors,
)
from circopula.models.prediction.continuation import time_axis
from circopula.models.prediction.origins import origins_of
from circopula.models.specification.specification import Specification

# All are chosen, not measured: they balance the noise in a score against its cost.
FEWEST_FORECASTS = 5
FEWEST_HORIZONS_IN_SERIES = 20  # lengths of the longer horizon that a series must hold
MOST_WINDOWS = 600  # forecasts that are scored where each needs a factorisation of its own
LOO_PARAMETER_DRAWS = 400
# Leave-one-out draws each angle so many times in all, unless that makes too many values. Each draw
# of the parameters gets the fewest in any case.
LOO_DRAWS_PER_ANGLE = 1000
LOO_MOST_VALUES = 2e6
LOO_FEWEST_DRAWS = 10


class Trial(NamedTuple):
    """A fit, and how well it predicted each angle that is scored."""

    result: Result
    errors: np.ndarray
    """(horizon, angle): E exp(iY) − exp(iy). Half its squared modulus is the circular CRPS."""
    log_density: np.ndarray


def _unit_vectors(angles: Angles) -> np.ndarray:
    return np.exp(1j * TURN / angles.periods * angles.radians)


def _predictive_laws(result: Result, target: Target, draws: int) -> tuple[list[Part], np.ndarray]:
    """The predictive laws for each draw, and the log densities (draw, replicate, point)."""
    spec, graph = result.spec, result.spec.graph
    values = result.draws(draws)
    parts = parts_of(
        graph.joint, graph.observed, target, None, graph.model.free_RVs, values, spec.data
    )
    log_densities = []
    for part in parts:
        z, marginal_log_density = part.transform(spec.angles.radians[None])
        log_densities.append((marginal_log_density + part.law.log_ratio(z))[0])
    return parts, np.array(log_densities)


def leave_one_out(result: Result, rng: np.random.Generator) -> Trial:
    """Predicts each angle given the others. Posterior draws are reweighted to forget it too."""
    angles = result.spec.angles
    scored = ~np.isnan(angles.radians) & ~np.isnan(angles.periods)
    parts, log_densities = _predictive_laws(result, LEAVE_ONE_OUT, LOO_PARAMETER_DRAWS)
    log_densities = log_densities[:, scored]

    draws_per_angle = int(min(LOO_DRAWS_PER_ANGLE, LOO_MOST_VALUES / scored.size))
    count = max(draws_per_angle // len(parts), LOO_FEWEST_DRAWS)
    to_full_circle = TURN / angles.periods
    means = []
    for part in parts:
        draws = part.inverse(part.law.draw(rng, count))[0]
        means.append(np.exp(1j * to_full_circle * draws).mean(axis=0)[scored])

    # Truncated importance sampling (Ionides 2008): no weight exceeds their mean times √draws.
    ceiling = logsumexp(-log_densities, axis=0) - np.log(len(parts)) / 2
    log_weights = np.minimum(-log_densities, ceiling)
    log_weights -= logsumexp(log_weights, axis=0)
    errors = (np.exp(log_weights) * means).sum(axis=0) - _unit_vectors(angles)[scored]
    return Trial(result, errors[None], logsumexp(log_weights + log_densities, axis=0))


def default_horizons(angles: Angles) -> list[int]:
    """The usual gap between readings, and the first of its doublings to halve their correlation."""
    vectors = _unit_vectors(angles)
    present = np.isfinite(vectors)
    rows, places = np.nonzero(present)
    gaps = np.sort(np.diff(places)[np.diff(rows) == 0])
    usual_gap = int(gaps[gaps.size // 2]) if gaps.size else 1
    centred = np.nan_to_num(vectors - np.nanmean(vectors))
    variance = np.nanvar(vectors)

    def correlation_exceeds_half(lag: int) -> bool:
        n_pairs = (present[:, lag:] & present[:, :-lag]).sum()
        return abs(np.vdot(centred[:, lag:], centred[:, :-lag])) > n_pairs * variance / 2

    longest = vectors.shape[1] // FEWEST_HORIZONS_IN_SERIES
    longer = usual_gap
    while 2 * longer <= longest and correlation_exceeds_half(longer):
        longer *= 2
    return sorted({usual_gap, longer})


def _can_be_forecast(angles: Angles, steps: int) -> np.ndarray:
    """Marks the angles (replicate, time) that have a reading `steps` or more before them."""
    present = ~np.isnan(angles.table)
    places = angles.layout.places
    last_known = origins_of(time_axis(angles.layout), steps).last[places]
    first_reading = places[present.argmax(axis=1)]
    scored = present & (last_known >= first_reading[:, None])
    if scored.sum() < FEWEST_FORECASTS:
        raise ValueError(f"Too few angles lie {steps} steps after another to compare forecasts.")
    return scored


def has_filter(spec: Specification) -> bool:
    """Whether one pass gives its forecasts at any number of steps."""
    return isinstance(spec.graph.joint.kernel, Markov)


def forecasts(result: Result, horizons: Sequence[int], filtered: bool) -> Trial:
    """Predicts angles given those a horizon or more before them.

    If all candidates are `filtered`, every angle is scored, and its density is given all earlier
    ones. Otherwise some are, and the density is at the last horizon.
    """
    spec, angles = result.spec, result.spec.angles
    scored = _can_be_forecast(angles, max(horizons))
    times = np.flatnonzero(scored.any(axis=0))
    if not filtered:
        stride = math.ceil(scored.sum() / MOST_WINDOWS)
        times = times[::stride]
    scored = scored[:, times]
    places = angles.layout.places[times]
    errors = []
    for steps in horizons:
        parts = list(Forecaster.of(1.0, result, spec, steps).parts(times))
        means = mean_vectors(parts, float(angles.periods), FEW_NODES)
        errors.append((means - _unit_vectors(angles)[:, places])[scored])
    if filtered:
        _, by_draw = _predictive_laws(result, SEQUENTIAL, PARAMETER_DRAWS)
        log_density = logsumexp(by_draw[:, :, places], axis=0) - np.log(len(by_draw))
    else:
        log_density = Conditional(parts, angles.periods).logpdf(angles.radians[:, places])
    return Trial(result, np.array(errors), log_density[scored])
