"""The wind rose as a table: each sector's share of the time and of the energy."""

import math

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from circopula.distributions.copulas.base import normal_nodes
from circopula.distributions.numerics.angles import TURN
from circopula.models.linked.parts import Linked
from circopula.models.linked.speeds import Speed
from circopula.models.linked.trends import GRID_DIRECTIONS
from circopula.models.prediction.marginal import marginal_density

# Chosen, not measured: each is ample for shares that are read to two or three digits.
MOST_SECTORS = 360  # one for each degree
POSTERIOR_DRAWS = 20  # over which the speed's moments are averaged
QUADRATURE_NODES = 64  # in the speed's normal score


def _speed_moments(law: Speed, directions: np.ndarray) -> np.ndarray:
    """The mean and the mean cube (2, direction) of the speeds above zero."""
    nodes, weights = normal_nodes(1, QUADRATURE_NODES)
    moments = []
    for draw in law.result.draws(POSTERIOR_DRAWS):
        speeds = law.moving(xr.DataArray(directions), draw).quantile(ndtr(nodes))
        moments.append([(weights * speeds**power).sum(axis=0) for power in (1, 3)])
    return np.mean(moments, axis=0)


def _sector_of(radians: np.ndarray, north: float, count: int) -> np.ndarray:
    """Number each direction's sector, from the one centred on north. An edge goes to the later."""
    return np.floor((radians - north) * count / TURN + 0.5 + 1e-9).astype(int) % count


def _rose_columns(
    sectors: np.ndarray, weights: np.ndarray, speeds: np.ndarray, cubes: np.ndarray, count: int
) -> dict[str, np.ndarray]:
    """Each sector's share of the time and of the energy, and its mean speed."""
    time = np.bincount(sectors, weights, count)
    wind_run = np.bincount(sectors, weights * speeds, count)
    energy = np.bincount(sectors, weights * cubes, count)
    mean_speed = np.divide(wind_run, time, out=np.full(count, np.nan), where=time > 0)
    return {"time": time / time.sum(), "energy": energy / energy.sum(), "speed": mean_speed}


def _fitted_rose(linked: Linked, count: int, north: float) -> dict[str, np.ndarray]:
    """The model's columns, by the midpoint rule on a grid that shares the sectors' edges."""
    spec = linked.lead.spec
    size = count * math.ceil(GRID_DIRECTIONS / count)
    grid = north - np.pi / count + (np.arange(size) + 0.5) * TURN / size
    step = spec.parts.resolution
    as_recorded = grid if step is None else np.rint(grid / step) * step
    density = marginal_density(linked.lead, grid)
    law = linked.speeds[linked.recipe.speeds[0]]
    speeds, cubes = _speed_moments(law, spec.angles.units.length(grid))
    return _rose_columns(_sector_of(as_recorded, north, count), density, speeds, cubes, count)


def observed_sectors(linked: Linked, count: int, north: float) -> tuple[np.ndarray, np.ndarray]:
    """The sector and the speed of each reading that is no calm. An axis counts at both ends."""
    angles = linked.lead.spec.angles
    directions = angles.table.ravel()
    speeds = linked.recipe.table[linked.recipe.speeds[0]].data.ravel()
    moving = ~np.isnan(directions) & (speeds > 0)
    n_ends = round(TURN / float(angles.periods))
    ends = angles.units.to_radians(directions[moving]) + np.arange(n_ends)[:, None] * angles.periods
    return _sector_of(ends.ravel(), north, count), np.tile(speeds[moving], n_ends)


def sectors(linked: Linked, count: int, north: float) -> pd.DataFrame:
    """See `LinkedFit.sectors`. `north` is in radians."""
    if not isinstance(count, int | np.integer) or not 1 <= count <= MOST_SECTORS:
        raise ValueError(f"Give a whole number of sectors from 1 to {MOST_SECTORS}, not {count!r}.")
    if not linked.speeds:
        raise ValueError("Sectors need a speed beside the direction: fit with linear=.")
    columns = _fitted_rose(linked, count, north)
    read_in, speeds = observed_sectors(linked, count, north)
    observed = _rose_columns(read_in, np.ones(speeds.size), speeds, speeds**3, count)
    columns |= {f"observed_{name}": values for name, values in observed.items()}
    centres = linked.lead.spec.angles.units.direction(north + np.arange(count) * TURN / count)
    return pd.DataFrame(columns, pd.Index(np.round(centres, 10), name="sector"))
