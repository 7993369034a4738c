"""Give records of untied directions and speeds the joint law that a `Speed` states.

Where speeds do not follow the vane from one reading to the next, drawing each given its direction
would put the vane's jitter into it. So the speed keeps its rank, and with it its persistence, and
the direction keeps its rank among the directions at that speed (Rosenblatt's transform).
"""

import numpy as np
import xarray as xr
from scipy.special import ndtr

from circopula.models.data.angles import Angles
from circopula.models.estimation.result import Result
from circopula.models.linked.speeds import Speed
from circopula.models.linked.trends import GRID_DIRECTIONS
from circopula.models.prediction.marginal import marginal_density

# Chosen, not measured: each trades the table's error against the time to fill it.
SPEED_BINS = 400
POOLED_TIMES = 2000  # over which the untied speed's law is averaged
# The table ends at the speed with this normal score in the windiest direction. One reading in
# 50 million is faster.
FARTHEST_SCORE = 5.5


def _joint_probabilities(lead: Result, law: Speed) -> tuple[np.ndarray, np.ndarray]:
    """The edges of the bins of speed, and the probabilities (speed, direction) without calms."""
    angles = lead.spec.angles
    centres = (np.arange(GRID_DIRECTIONS) + 0.5) * angles.periods / GRID_DIRECTIONS
    moving = law.moving(xr.DataArray(angles.units.length(centres)), law.result.typical_draw())
    fastest = moving.quantile(ndtr(FARTHEST_SCORE)).max()
    edges = np.linspace(0, 1, SPEED_BINS + 1) ** 2 * fastest  # finer where most speeds lie
    cdfs = np.vstack([np.zeros(GRID_DIRECTIONS), moving.cdf(edges[1:, None])])
    joint = np.diff(cdfs, axis=0).clip(1e-300) * marginal_density(lead, centres)
    return edges, joint / joint.sum()


def _cdfs(probabilities: np.ndarray) -> np.ndarray:
    """The distribution function along the last axis, at the bins' edges: from 0 to 1."""
    sums = np.insert(probabilities.cumsum(axis=-1), 0, 0, axis=-1)
    return sums / sums[..., -1:]


def _pooled_cdf(untied: Speed, edges: np.ndarray) -> np.ndarray:
    """The distribution function of the speeds above zero, over the fitted times of day and year."""
    fitted = untied.leader.angles.labelled().stack(cell=[...]).dropna("cell")
    chosen = np.random.default_rng(0).permutation(fitted.size)[:POOLED_TIMES]
    moving = untied.moving(fitted[chosen], untied.result.typical_draw())
    return np.append(0, moving.cdf(edges[1:, None]).mean(axis=1))


def _interpolate_in_rows(
    ranks: np.ndarray, rows: np.ndarray, cdfs: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """The quantile of each rank in its own row of `cdfs` (row, edge). `grid` runs from 0 to 1.

    Each row is shifted clear of the one before, so that one call of `np.interp` serves them all.
    """
    shifts = 2 * np.arange(len(cdfs))[:, None]
    return np.interp(ranks + 2 * rows, (cdfs + shifts).ravel(), (grid + shifts).ravel()) - 2 * rows


def _given_their_speeds(
    radians: np.ndarray, speed_bins: np.ndarray, joint: np.ndarray, angles: Angles
) -> np.ndarray:
    """Move each direction from its rank in the marginal to that rank in its bin of speed."""
    turns = np.linspace(0, 1, GRID_DIRECTIONS + 1)
    marginal_cdf, cdfs_by_speed = _cdfs(joint.sum(axis=0)), _cdfs(joint)
    # On a circle, ranks may start anywhere. They start where directions move least on average.
    starts = (cdfs_by_speed - marginal_cdf)[:, 1:] @ np.diff(marginal_cdf)
    ranks = np.interp(radians / angles.periods % 1, turns, marginal_cdf)
    ranks = (ranks + starts[speed_bins]) % 1
    return _interpolate_in_rows(ranks, speed_bins, cdfs_by_speed, turns) * angles.periods


def tied(
    lead: Result,
    law: Speed,
    untied: Speed,
    directions: np.ndarray,
    speeds: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Give `law` to directions drawn from `lead`, and speeds drawn apart from them from `untied`.

    Both come and go as (..., draw), in the caller's units.
    """
    edges, joint = _joint_probabilities(lead, law)
    ranks = np.interp(speeds, edges, _pooled_cdf(untied, edges))
    speeds = np.where(speeds > 0, np.interp(ranks, _cdfs(joint.sum(axis=1)), edges), 0.0)
    speed_bins = (np.searchsorted(edges, speeds) - 1).clip(0, SPEED_BINS - 1)

    angles, step = lead.spec.angles, lead.spec.parts.resolution
    radians = angles.units.to_radians(directions)
    if step:  # a rounded direction stands for its whole interval
        radians = radians + step * rng.uniform(-0.5, 0.5, radians.shape)
    radians = _given_their_speeds(radians, speed_bins, joint, angles)
    if step:
        radians = np.rint(radians / step) * step
    return angles.from_radians(radians), speeds
