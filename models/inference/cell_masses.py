"""The posterior mass of each cell that the chains visited."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from circopula.models.inference.density import Density
from circopula.models.inference.diagnostics import FEWEST_DRAWS, chain_diagnostics
from circopula.models.inference.screen import Screen

# Chosen, not measured: lighter cells are many, and too seldom visited to show an autocorrelation.
LEAST_MASS_FOR_MCSE = 0.01


class _Row(NamedTuple):
    parameter: str
    lower: float
    width: float
    mass: float
    mcse: float


def _name_of(density: Density, coordinate: int) -> str:
    variable, index = density.locate(coordinate)
    name = density.variables[variable].name
    return f"{name}[{index}]" if density.shapes[variable] else name


def _monte_carlo_error(cells: np.ndarray, cell: int, mass: float) -> float:
    """The error of a cell's `mass`, which is its share of `cells` (chain, draw)."""
    if LEAST_MASS_FOR_MCSE < mass < 1 and cells.shape[1] >= FEWEST_DRAWS:
        indicator = (cells == cell).astype(float)
        return chain_diagnostics(indicator[..., None], "mcse")["mcse"].item()
    return np.sqrt(mass * (1 - mass) / cells.size)  # as of independent draws


def cell_masses(density: Density, screens: Sequence[Screen], xs: np.ndarray) -> xr.Dataset:
    """A row for each visited cell of each screen's coordinate, the heaviest first.

    xs is (chain, draw, coordinate). `mass_left_out` is the screens' estimate for the other cells.
    """
    rows = []
    left_out = 0.0
    for scan in screens:
        walls, widths = scan.walls, scan.walls.widths
        name = _name_of(density, walls.coordinate)
        cells = walls.cell_of(xs[..., walls.coordinate])
        visited, counts = np.unique(cells, return_counts=True)
        for k in np.argsort(-counts, kind="stable"):
            cell, mass = visited[k], counts[k] / cells.size
            error = _monte_carlo_error(cells, cell, mass)
            rows.append(_Row(name, walls.positions[cell], widths[cell], mass, error))
        unvisited = ~np.isin(walls.cell_of(scan.positions), visited)
        left_out += scan.masses()[unvisited].sum()
    columns = {field: ("cell", [getattr(row, field) for row in rows]) for field in _Row._fields}
    return xr.Dataset(columns, attrs={"mass_left_out": min(float(left_out), 1.0)})
