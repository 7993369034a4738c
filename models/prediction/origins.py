"""What was known when each forecast of a backtest was made."""

from datetime import timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from circopula.models.data.sites import Sites
from circopula.models.data.times import TimeAxis

WINDOW = 48  # readings behind a forecast, where the kernel allows no single pass
NEAR_SITES, NEAR_READINGS = 8, 4  # of which so many come from the nearest other sites
SLACK = 1e-6  # of a step

type Horizon = int | str | timedelta | np.timedelta64


def horizon(ahead: Horizon, time: TimeAxis) -> int | pd.Timedelta:
    """A number of steps, or a duration."""
    wrong = ValueError(
        f'ahead must be a whole number of steps from 1, or a duration such as "6h", not {ahead!r}.'
    )
    if isinstance(ahead, str) and ahead.strip().isdecimal():
        ahead = int(ahead)
    if isinstance(ahead, int | np.integer) and not isinstance(ahead, bool | np.timedelta64):
        if ahead < 1:
            raise wrong
        return int(ahead)
    worded = isinstance(ahead, str) and any(map(str.isalpha, ahead))
    if not worded and not isinstance(ahead, timedelta | np.timedelta64):
        raise wrong
    try:
        duration = pd.Timedelta(ahead.replace("d", "D") if isinstance(ahead, str) else ahead)
    except ValueError:
        raise wrong from None
    if not duration > pd.Timedelta(0):
        raise wrong
    if not isinstance(time.labels, pd.DatetimeIndex):
        raise ValueError("The fit's times are not dates, so give ahead as a number of steps.")
    return duration


class Origins(NamedTuple):
    """For each of the kernel's times."""

    last: np.ndarray
    """The last time that was known; −1 is none."""
    fresh: np.ndarray
    """Whether that lies less than a step before the origin, as it always does on a lattice."""


def origins_of(time: TimeAxis, ahead: int | pd.Timedelta) -> Origins:
    times = time.filled()
    steps = time.grid.steps(times[0], times) / time.pace
    if isinstance(ahead, int):
        then = steps - ahead
    else:
        then = time.grid.steps(times[0], times - ahead) / time.pace
    last = np.searchsorted(steps, then + SLACK, side="right") - 1
    last = np.minimum(last, np.arange(len(times)) - 1)
    return Origins(last, (last >= 0) & (then - steps[last] < 1 - SLACK))


def windows(present: np.ndarray, last: np.ndarray, sites: Sites | None) -> np.ndarray:
    """(replicate, origin × site, place): the latest readings up to each time in `last`.

    `present` is (replicate, time, site), and the result indexes its last two axes, flattened.
    """
    replicates, times, count = present.shape
    near = min(NEAR_SITES, count - 1)
    depth = max(min(WINDOW - near * NEAR_READINGS, times - 1), 2)
    latest = np.full((replicates, len(last), count, depth), -1)
    for row, site in np.ndindex(replicates, count):
        read = np.flatnonzero(present[row, :, site])
        back = np.searchsorted(read, last, side="right")[:, None] - 1 - np.arange(depth)
        latest[row, :, site] = np.append(read * count + site, -1)[np.maximum(back, -1)]
    if sites is not None and near:
        ranked = KDTree(sites.embedded).query(sites.embedded, near + 1)[1]
        others = np.array([row[row != site][:near] for site, row in enumerate(ranked)])
        beside = latest[..., :NEAR_READINGS][:, :, others].reshape(*latest.shape[:3], -1)
        latest = np.concatenate([latest, beside], axis=-1)
    return latest.reshape(replicates, -1, latest.shape[-1])
