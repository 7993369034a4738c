"""What was known when each forecast of a backtest was made."""

from datetime import timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from circopula.models.data.sites import Sites
from circopula.models.data.times import TimeAxis

# Where the kernel allows no single pass, a forecast is made from a window of readings. Chosen, not
# measured: older and farther ones add little, and the cost is cubic in their number.
WINDOW = 48
NEAR_SITES, NEAR_READINGS = 8, 4  # in space × time it holds so many readings of so many other sites
STEP_TOLERANCE = 1e-6  # of a step; chosen so that the times' rounding errors count as ties

type Horizon = int | str | timedelta | np.timedelta64


def horizon(ahead: Horizon, time: TimeAxis) -> int | pd.Timedelta:
    """The caller's `ahead` as a number of steps, or as a duration."""
    invalid = ValueError(
        f'ahead must be a whole number of steps from 1, or a duration such as "6h", not {ahead!r}.'
    )
    if isinstance(ahead, str) and ahead.strip().isdecimal():
        ahead = int(ahead)
    if isinstance(ahead, int | np.integer) and not isinstance(ahead, bool | np.timedelta64):
        if ahead < 1:
            raise invalid
        return int(ahead)
    has_unit = isinstance(ahead, str) and any(map(str.isalpha, ahead))
    if not has_unit and not isinstance(ahead, timedelta | np.timedelta64):
        raise invalid
    try:
        duration = pd.Timedelta(ahead.replace("d", "D") if isinstance(ahead, str) else ahead)
    except ValueError:
        raise invalid from None
    if not duration > pd.Timedelta(0):
        raise invalid
    if not isinstance(time.labels, pd.DatetimeIndex):
        raise ValueError("The fit's times are not dates, so give ahead as a number of steps.")
    return duration


class Origins(NamedTuple):
    """Where the forecast for each of the kernel's times starts from."""

    last: np.ndarray
    """The index of the last time that was known; −1 is none."""
    fresh: np.ndarray
    """Whether that lies less than a step before the origin, as it always does on a lattice."""


def origins_of(time: TimeAxis, ahead: int | pd.Timedelta) -> Origins:
    times = time.filled()
    steps = time.grid.steps(times[0], times) / time.pace
    if isinstance(ahead, int):
        origins = steps - ahead
    else:
        origins = time.grid.steps(times[0], times - ahead) / time.pace
    last = np.searchsorted(steps, origins + STEP_TOLERANCE, side="right") - 1
    last = np.minimum(last, np.arange(len(times)) - 1)  # no time is known to its own forecast
    return Origins(last, fresh=(last >= 0) & (origins - steps[last] < 1 - STEP_TOLERANCE))


def _nearest_others(sites: Sites, count: int) -> np.ndarray:
    """(site, count): the indices of each site's nearest other sites."""
    _, ranked = KDTree(sites.embedded).query(sites.embedded, count + 1)
    return np.array([row[row != site][:count] for site, row in enumerate(ranked)])


def windows(present: np.ndarray, last: np.ndarray, sites: Sites | None) -> np.ndarray:
    """(replicate, origin × site, place): the latest readings up to each time in `last`.

    `present` is (replicate, time, site), and the result indexes its last two axes, flattened.
    A place that no reading fills has −1.
    """
    replicates, time_count, site_count = present.shape
    near_sites = min(NEAR_SITES, site_count - 1)
    depth = max(min(WINDOW - near_sites * NEAR_READINGS, time_count - 1), 2)
    latest = np.full((replicates, len(last), site_count, depth), -1)
    for replicate, site in np.ndindex(replicates, site_count):
        times_read = np.flatnonzero(present[replicate, :, site])
        newest = np.searchsorted(times_read, last, side="right") - 1
        ranks = newest[:, None] - np.arange(depth)  # negative before the first reading
        flat_or_none = np.append(times_read * site_count + site, -1)
        latest[replicate, :, site] = flat_or_none[np.maximum(ranks, -1)]
    if sites is not None and near_sites:
        of_neighbours = latest[..., :NEAR_READINGS][:, :, _nearest_others(sites, near_sites)]
        latest = np.concatenate([latest, of_neighbours.reshape(*latest.shape[:3], -1)], axis=-1)
    return latest.reshape(replicates, -1, latest.shape[-1])
