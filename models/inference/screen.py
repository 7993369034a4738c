"""A cheap scan of the cells along one coordinate, with every other parameter held."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from circopula.distributions.numerics.angles import wrap, wrap_positive
from circopula.models.inference.walls import Walls

# These are chosen, not measured. They balance a scan's cost against the chance of missing a peak.
PLACES_IN_CELL = np.array([0.08, 0.5, 0.92])  # shares of its width; peaks often lie near a wall
WIDEST_SPACING = 0.08  # radians between evaluations inside a wide cell, if the budget allows
MOST_OVER_BUDGET = 1.5  # times the budget, at which a scan from coarse to fine stops refining

# These are chosen, not measured. A screen holds the other parameters, so it understates the cells
# away from the mode, and a proposal must be flatter than it.
PROPOSAL_TEMPERATURES = (1, 3)
PROPOSAL_UNIFORM_SHARE = 0.05  # so that every cell can be proposed


class Screen(NamedTuple):
    """Log-densities at sorted positions on [0, period)."""

    walls: Walls
    positions: np.ndarray
    values: np.ndarray

    def edges(self) -> np.ndarray:
        """The ends of the stretch that each position stands for, with one more than positions.

        Positions in adjoining cells are parted by their wall, and all others by their midpoint.
        """
        period = self.walls.period
        cells = self.walls.cell_of(self.positions)
        previous = np.roll(self.positions, 1)
        previous[0] -= period
        past_wall = wrap_positive(self.positions - self.walls.positions[cells], period)
        adjoins_previous = (cells - np.roll(cells, 1)) % self.walls.positions.size == 1
        midpoints = (previous + self.positions) / 2
        starts = np.where(adjoins_previous, self.positions - past_wall, midpoints)
        return np.append(starts, starts[0] + period)

    def masses(self, temperature: float = 1.0) -> np.ndarray:
        """The probability of each stretch, if the density is constant within it."""
        return softmax(self.values / temperature + np.log(np.diff(self.edges()) + 1e-300))

    def peaks(self) -> np.ndarray:
        """The indices of the positions that no neighbour in the same cell exceeds, best first."""
        cells = self.walls.cell_of(self.positions)
        is_peak = np.isfinite(self.values)
        for shift in (1, -1):
            across_wall = np.roll(cells, shift) != cells
            is_peak &= across_wall | (np.roll(self.values, shift) <= self.values)
        peaks = np.flatnonzero(is_peak)
        return peaks[np.argsort(-self.values[peaks], kind="stable")]


class StepProposal(NamedTuple):
    """A density on the circle that is constant between `edges`, to propose jumps between cells.

    It is q in docs/mathematics.md, "Jumps between cells".
    """

    edges: np.ndarray
    masses: np.ndarray

    @classmethod
    def from_screens(cls, screens: Sequence[Screen]) -> "StepProposal":
        """A mixture of the first screen and of those others that have the same positions."""
        first, edges = screens[0], screens[0].edges()
        alike = [other for other in screens if np.array_equal(other.positions, first.positions)]
        tempered = [
            other.masses(temperature) for other in alike for temperature in PROPOSAL_TEMPERATURES
        ]
        uniform = np.diff(edges) / first.walls.period
        masses = (1 - PROPOSAL_UNIFORM_SHARE) * np.mean(tempered, axis=0)
        masses += PROPOSAL_UNIFORM_SHARE * uniform
        return cls(edges, masses / masses.sum())

    @property
    def period(self) -> float:
        return self.edges[-1] - self.edges[0]

    def log_density(self, angle: float) -> float:
        in_range = self.edges[0] + wrap_positive(angle - self.edges[0], self.period)
        k = np.searchsorted(self.edges[1:-1], in_range, "right")
        return float(np.log(self.masses[k] / (self.edges[k + 1] - self.edges[k])))


class _Scan:
    """The log-densities that one screen has evaluated so far, by position."""

    def __init__(self, log_density: Callable[[float], float], walls: Walls, near: float) -> None:
        self.log_density = log_density
        self.walls = walls
        self.near = near
        self.values: dict[float, float] = {}

    def evaluate(self, positions: np.ndarray) -> None:
        period = self.walls.period
        for position in np.unique(wrap_positive(positions, period)):
            if position not in self.values:
                nearest_winding = self.near + wrap(position - self.near, period)
                self.values[position] = self.log_density(nearest_winding)

    def as_screen(self) -> Screen:
        positions = np.array(sorted(self.values))
        values = np.array([self.values[position] for position in positions])
        return Screen(self.walls, positions, values)

    def across_wide_cells(self, spacing: float) -> None:
        for low, width in zip(self.walls.positions, self.walls.widths, strict=True):
            if width > spacing:
                count = int(width / spacing) + 1
                self.evaluate(low + width * (np.arange(count) + 0.5) / count)

    def in_every_cell(self) -> None:
        lows, widths = self.walls.positions[:, None], self.walls.widths[:, None]
        self.evaluate((lows + widths * PLACES_IN_CELL).ravel())

    def from_coarse_to_fine(self, budget: int) -> None:
        """Evaluate the middles of evenly spread cells, and then of those around the highest."""
        walls = self.walls
        middles = walls.positions + walls.widths / 2
        grid = self.near + np.linspace(0, walls.period, budget // 3, endpoint=False)
        self.evaluate(middles[walls.cell_of(grid)])
        leaders = max(budget // 40, 2)
        while len(self.values) < budget * MOST_OVER_BUDGET:
            so_far = self.as_screen()
            cells = walls.cell_of(so_far.positions)
            for leader in np.argsort(-so_far.values)[:leaders]:
                # Nine cells, from that of the leader's left neighbour to that of its right one.
                left, right = cells[leader - 1], cells[(leader + 1) % cells.size]
                steps = np.linspace(0, (right - left) % middles.size, 9).round().astype(int)
                self.evaluate(middles[(left + steps) % middles.size])
            if len(self.values) == so_far.positions.size:
                break


def screen(log_density: Callable[[float], float], walls: Walls, near: float, budget: int) -> Screen:
    """Scan every cell if a `budget` of evaluations allows; otherwise coarsely, then ever closer.

    Each position is evaluated on the winding that is nearest to `near`.
    """
    scan = _Scan(log_density, walls, near)
    # The wide cells take about a third of the budget at most.
    scan.across_wide_cells(max(WIDEST_SPACING, 3 * walls.period / budget))
    if PLACES_IN_CELL.size * walls.positions.size <= budget:
        scan.in_every_cell()
    else:
        scan.from_coarse_to_fine(budget)
    return scan.as_screen()
