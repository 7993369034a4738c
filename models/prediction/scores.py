"""Scores of predictions against held-out angles."""

from concurrent.futures import Executor

import numpy as np
import pandas as pd
import xarray as xr

from circopula.distributions.numerics.angles import TURN, wrap, wrap_positive
from circopula.models.prediction.ready import Stack, leading_spec, predict
from circopula.models.prediction.tiles import Request


def crps(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """E d(Y, y) − ½ E d(Y, Y′) with d = 1 − cos, without bias; draws lie on the last axis."""
    mean = np.exp(1j * draws).mean(axis=-1)
    count = draws.shape[-1]
    agreement = (count * abs(mean) ** 2 - 1) / (count - 1)  # the mean cosine over distinct pairs
    return 1 - (mean * np.exp(-1j * observed)).real - (1 - agreement) / 2


def crps_of_mean(mean: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """`crps` without Monte Carlo error, from the forecast's mean vector as a complex number."""
    return abs(mean - np.exp(1j * observed)) ** 2 / 2


def energy_score(draws: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """E|W − w| − ½ E|W − W′|, for real or complex draws in random order on the last axis."""
    to_observed = abs(draws - observed[..., None])
    to_another_draw = abs(draws - np.roll(draws, 1, axis=-1))
    return (to_observed - to_another_draw / 2).mean(axis=-1)


def score(stack: Stack, request: Request, executor: Executor | None) -> pd.Series:
    """The `mean_scores` of a prediction against the request's `truth`."""
    angles = leading_spec(stack).angles
    return mean_scores(predict(stack, request, executor), angles.units.length(angles.periods))


def mean_scores(prediction: xr.Dataset, periods: np.ndarray) -> pd.Series:
    """The scores, averaged over the held-out values.

    `periods` are in the prediction's units, and NaN for linear values. Those count towards the log
    score and the coverage alone.
    """
    median, lower, arc_length, observed, log_density = (
        prediction[name].to_numpy()
        for name in ("median", "lower", "arc_length", "observed", "log_density")
    )
    used = np.isfinite(observed + log_density)
    if not used.any():
        raise ValueError("No held-out angle can be scored: all are NaN, or were used in the fit.")
    period = np.broadcast_to(periods, used.shape)

    circular = used & ~np.isnan(period)
    mean_crps = angular_error = np.nan
    if circular.any():
        to_phase = TURN / period[circular]
        draws = prediction["draws"].to_numpy()[circular] * to_phase[:, None]
        mean_crps = crps(draws, observed[circular] * to_phase).mean()
        angular_error = abs(wrap(median - observed, period)[circular]).mean()

    past_lower = observed - lower
    past_lower = np.where(np.isnan(period), past_lower, wrap_positive(past_lower, period))
    covered = (past_lower >= 0) & (past_lower <= arc_length)
    return pd.Series(
        {
            "crps": mean_crps,
            "angular_error": angular_error,
            "log_score": -log_density[used].mean(),
            "coverage": covered[used].mean(),
            "count": used.sum(),
        }
    )
