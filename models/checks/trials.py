"""A fit's predictions of its own angles, each made without that angle."""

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

FEWEST_FORECASTS = 5
STRETCHES = 20  # of the longer horizon, that a series must hold
MOST_WINDOWS = 600  # forecasts that are scored where each needs a factorisation of its own


class Trial(NamedTuple):
    result: Result
    errors: np.ndarray
    """(horizon, angle): E exp(iY) − exp(iy). Half its squared modulus is the circular CRPS."""
    log_density: np.ndarray


def _unit_vectors(angles: Angles) -> np.ndarray:
    return np.exp(1j * TURN / angles.periods * angles.radians)


def _parts(result: Result, target: Target, draws: int) -> tuple[list[Part], np.ndarray]:
    """For each draw of the parameters, the angles' predictive laws and log densities."""
    spec, graph, values = result.spec, result.spec.graph, result.draws(draws)
    free, logs = graph.model.free_RVs, []
    parts = parts_of(graph.joint, graph.observed, target, None, free, values, spec.data)
    for part in parts:
        z, log_density = part.transform(spec.angles.radians[None])
        logs.append((log_density + part.law.log_ratio(z))[0])
    return parts, np.array(logs)


def leave_one_out(result: Result, rng: np.random.Generator) -> Trial:
    """Each angle given the others. Posterior draws are reweighted to forget it too."""
    angles, (parts, logs) = result.spec.angles, _parts(result, LEAVE_ONE_OUT, 400)
    used, turns = ~np.isnan(angles.radians + angles.periods), TURN / angles.periods
    count = max(int(min(1000, 2e6 / used.size)) // len(parts), 10)
    draws = (part.inverse(part.law.draw(rng, count))[0] for part in parts)
    moments, logs = [np.exp(1j * turns * each).mean(0)[used] for each in draws], logs[:, used]
    # Truncated importance sampling (Ionides 2008).
    weights = np.minimum(-logs, logsumexp(-logs, axis=0) - np.log(len(parts)) / 2)
    weights -= logsumexp(weights, axis=0)
    errors = (np.exp(weights) * moments).sum(axis=0) - _unit_vectors(angles)[used]
    return Trial(result, errors[None], logsumexp(weights + logs, axis=0))


def default_horizons(angles: Angles) -> list[int]:
    """The usual gap between readings, and the first of its doublings to halve their correlation."""
    vectors = _unit_vectors(angles)
    rows, places = np.nonzero(np.isfinite(vectors))
    gaps = np.sort(np.diff(places)[np.diff(rows) == 0])
    short = longer = int(gaps[gaps.size // 2]) if gaps.size else 1
    centred = np.nan_to_num(vectors - np.nanmean(vectors))
    present, variance = np.isfinite(vectors), np.nanvar(vectors)

    def remembers(lag: int) -> bool:
        pairs = (present[:, lag:] & present[:, :-lag]).sum()
        return abs(np.vdot(centred[:, lag:], centred[:, :-lag])) > pairs * variance / 2

    while 2 * longer * STRETCHES <= vectors.shape[1] and remembers(longer):
        longer *= 2
    return sorted({short, longer})


def _scored(angles: Angles, steps: int) -> np.ndarray:
    """(replicate, time): the angles that have a reading `steps` or more before them."""
    present, places = ~np.isnan(angles.table), angles.layout.places
    last_known = origins_of(time_axis(angles.layout), steps).last[places]
    scored = present & (last_known >= places[present.argmax(axis=1)][:, None])
    if scored.sum() < FEWEST_FORECASTS:
        raise ValueError(f"Too few angles lie {steps} steps after another to compare forecasts.")
    return scored


def has_filter(spec: Specification) -> bool:
    """Whether one pass gives its forecasts at any number of steps."""
    return isinstance(spec.graph.joint.kernel, Markov)


def forecasts(result: Result, horizons: Sequence[int], filtered: bool) -> Trial:
    """Angles given those a horizon or more before them.

    If all candidates are `filtered`, every angle is scored, and its density is given all earlier
    ones. Otherwise some are, and the density is at the last horizon.
    """
    spec, angles = result.spec, result.spec.angles
    scored = _scored(angles, max(horizons))
    times = np.flatnonzero(scored.any(axis=0))
    if not filtered:
        times = times[:: -(-scored.sum() // MOST_WINDOWS)]
    scored, places, errors = scored[:, times], angles.layout.places[times], []
    for steps in horizons:
        parts = list(Forecaster.of(1.0, result, spec, steps).parts(times))
        means = mean_vectors(parts, float(angles.periods), FEW_NODES)
        errors.append((means - _unit_vectors(angles)[:, places])[scored])
    if filtered:
        logs = _parts(result, SEQUENTIAL, PARAMETER_DRAWS)[1][:, :, places]
        log_density = logsumexp(logs, axis=0) - np.log(len(logs))
    else:
        log_density = Conditional(parts, angles.periods).logpdf(angles.radians[:, places])
    return Trial(result, np.array(errors), log_density[scored])
