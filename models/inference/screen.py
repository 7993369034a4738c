"""A cheap look at the cells along one coordinate, with every other parameter held."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from circopula.distributions.numerics.angles import wrap, wrap_positive
from circopula.models.inference.walls import Walls

SHARES = np.array([0.08, 0.5, 0.92])
UNIFORM_SHARE = 0.05  # of a proposal
SPACING = 0.08  # the most radians between looks inside a wide cell


class Screen(NamedTuple):
    """Log-densities at sorted positions on [0, period)."""

    walls: Walls
    positions: np.ndarray
    values: np.ndarray

    def edges(self) -> np.ndarray:
        """The ends of the stretch that each position stands for: walls, or else midpoints."""
        period, cells = self.walls.period, self.walls.cell_of(self.positions)
        before = np.roll(self.positions, 1) - period * (np.arange(cells.size) == 0)
        wall = self.positions - wrap_positive(self.positions - self.walls.positions[cells], period)
        next_door = (cells - np.roll(cells, 1)) % self.walls.positions.size == 1
        starts = np.where(next_door, wall, (before + self.positions) / 2)
        return np.append(starts, starts[0] + period)

    def masses(self, temperature: float = 1.0) -> np.ndarray:
        return softmax(self.values / temperature + np.log(np.diff(self.edges()) + 1e-300))

    def peaks(self) -> np.ndarray:
        """Positions' indices that are higher than their neighbours in the same cell, best first."""
        cells, keep = self.walls.cell_of(self.positions), np.isfinite(self.values)
        for shift in (1, -1):
            keep &= (np.roll(cells, shift) != cells) | (np.roll(self.values, shift) <= self.values)
        found = np.flatnonzero(keep)
        return found[np.argsort(-self.values[found], kind="stable")]


def proposal_masses(views: Sequence[Screen]) -> np.ndarray:
    """For the stretches of the first screen, mixed with the others of the same places."""
    first = views[0]
    alike = [view for view in views if np.array_equal(view.positions, first.positions)]
    # A screen holds the other parameters, so it understates the cells away from the mode.
    masses = np.mean([view.masses(heat) for view in alike for heat in (1, 3)], axis=0)
    uniform = np.diff(first.edges()) / first.walls.period
    masses = (1 - UNIFORM_SHARE) * masses + UNIFORM_SHARE * uniform
    return masses / masses.sum()


def screen(value: Callable[[float], float], walls: Walls, near: float, looks: int) -> Screen:
    """Look into every cell if `looks` allows; otherwise look coarsely, then ever closer."""
    period, widths, seen = walls.period, walls.widths, {}

    def look(positions: np.ndarray) -> None:
        for position in np.unique(wrap_positive(positions, period)):
            if position not in seen:
                seen[position] = value(near + wrap(position - near, period))

    def result() -> Screen:
        positions = np.array(sorted(seen))
        return Screen(walls, positions, np.array([seen[position] for position in positions]))

    spacing = max(SPACING, 3 * period / looks)
    for low, width in zip(walls.positions[widths > spacing], widths[widths > spacing], strict=True):
        count = int(width / spacing) + 1
        look(low + width * (np.arange(count) + 0.5) / count)
    if SHARES.size * widths.size <= looks:
        look((walls.positions[:, None] + widths[:, None] * SHARES).ravel())
        return result()
    middles = walls.positions + widths / 2
    look(middles[walls.cell_of(near + np.linspace(0, period, looks // 3, endpoint=False))])
    while (before := len(seen)) < looks * 1.5:
        current = result()
        cells = walls.cell_of(current.positions)
        for best in np.argsort(-current.values)[: max(looks // 40, 2)]:
            first, last = cells[best - 1], cells[(best + 1) % cells.size]
            between = np.linspace(0, (last - first) % widths.size, 9).round().astype(int)
            look(middles[(first + between) % widths.size])
        if len(seen) == before:
            break
    return result()
