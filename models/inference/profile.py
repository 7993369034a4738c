"""Profile likelihoods, and the intervals that they give beside and across walls."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from circopula.distributions.numerics.angles import wrap
from circopula.models.inference.density import Objective
from circopula.models.inference.effort import effort_for
from circopula.models.inference.optimise import maximise_in_cell
from circopula.models.inference.screen import screen
from circopula.models.inference.walls import EDGE, Terrain

# These are chosen, not measured.
FARTHEST = 25.0  # on an unconstrained scale, as good as the parameter's bound
# Each further start makes it likelier that the highest branch is found, and costs as much again.
MOST_CURVE_STARTS, MOST_INTERVAL_STARTS = 4, 6
SCREEN_SLACK = 3  # log units by which a screen, with all else held, may understate the profile
SCREEN_CHECKS = 60  # roughly how many of its positions are maximised at, on each side


class _Start(NamedTuple):
    """A point whose profile is high enough to lie in the interval."""

    offset: float
    """From the best maximum, in the profiled coordinate."""
    x: np.ndarray


class Profiler:
    """Profiles one coordinate, j, at a time.

    `modes` holds the maxima as rows of x, best first, and `heights` their log-densities. A `side`
    is −1 for an interval's lower end and 1 for its upper one.
    """

    def __init__(
        self, objective: Objective, modes: np.ndarray, heights: Sequence[float], local: bool
    ) -> None:
        self.objective = objective
        self.modes = modes
        self.heights = heights
        self.local = local  # a fit from start= speaks for its own cell alone
        self.terrain = Terrain(objective.density, objective.data)
        self.walls = {walls.coordinate: walls for walls in self.terrain.walls}

    def height(self, j: int, position: float, near: np.ndarray) -> float:
        """The maximum with x[j] at `position`, from `near` and within its other cells."""
        x = near.copy()
        x[j] = position
        chart = self.terrain.chart(x)
        function = chart.pull_back(self.objective, jacobian=False)
        others = np.arange(x.size) != j
        ascent, _ = maximise_in_cell(function, chart, chart.to_u(x), others, tolerance=1e-6)
        return ascent.value

    def curve(self, j: int, positions: np.ndarray) -> np.ndarray:
        """The profile over all cells: the highest of the local fits from the leading modes."""
        # If j alone has walls, the position decides the cell, and one start is enough.
        count = 1 if set(self.walls) == {j} else MOST_CURVE_STARTS
        starts = self.modes[:count]
        return np.array([max(self.height(j, at, x) for x in starts) for at in positions])

    def interval(
        self, j: int, scale: float, drop: float, period: float | None
    ) -> tuple[float, float]:
        """The hull of the positions whose profile is within `drop` of the maximum.

        `scale` is roughly the coordinate's standard error.
        """
        level = self.heights[0] - drop
        best = self.modes[0]
        high_modes = []
        for x, height in zip(self.modes, self.heights, strict=True):
            if height > level:
                offset = x[j] - best[j] if period is None else float(wrap(x[j] - best[j], period))
                high_modes.append(_Start(offset, x))

        def end(side: int) -> float:
            if j in self.walls:
                candidates = high_modes + self._outermost_screened(j, side, level)
                starts = [max(candidates, key=lambda start: side * start.offset)]
            else:
                starts = high_modes[:MOST_INTERVAL_STARTS]
            distance = max(
                side * offset + self._distance_to_level(j, x, side, scale, level, period)
                for offset, x in starts
            )
            if period is not None:
                distance = min(distance, period / 2)
            return best[j] + side * distance

        return end(-1), end(1)

    def _outermost_screened(self, j: int, side: int, level: float) -> list[_Start]:
        """The farthest point on this side that is above `level`, if a screen shows one.

        Its cell need not have a maximum.
        """
        if self.local:
            return []
        best, walls = self.modes[0], self.walls[j]
        budget = effort_for(self.objective.density).screen_budget
        scan = screen(self.objective.along(j, best), walls, best[j], budget)
        distances = side * wrap(scan.positions - best[j], walls.period)
        promising = distances[(distances > 0) & (scan.values > level - SCREEN_SLACK)]
        farthest_first = np.sort(promising)[::-1]
        for distance in farthest_first[:: max(promising.size // SCREEN_CHECKS, 1)]:
            x = best.copy()
            x[j] += side * distance
            if self.height(j, x[j], best) > level:
                return [_Start(side * distance, x)]
        return []

    def _room(self, j: int, x: np.ndarray, side: int, period: float | None) -> float:
        """How far x[j] can go: to just short of its wall, half way round, or to `FARTHEST`."""
        if j in self.walls:
            low, width = self.walls[j].bounds(x[j])
            to_wall = x[j] - low if side < 0 else low + width - x[j]
            return max(to_wall - width * np.exp(-EDGE), 0.0)
        return FARTHEST if period is None else period / 2

    def _distance_to_level(
        self, j: int, x: np.ndarray, side: int, scale: float, level: float, period: float | None
    ) -> float:
        """The distance from x to where the profile falls to `level`.

        If it never does, that is all the room for an angle, and infinite for anything else.
        """
        room = self._room(j, x, side, period)

        def excess(distance: float) -> float:
            height = self.height(j, x[j] + side * distance, x)
            return max(height - level, -1e6)  # the root finder needs finite values

        # Bracket the crossing, by doubling from about where a normal likelihood would have it.
        guess = 2 * scale if np.isfinite(scale) else 1.0
        near, far = 0.0, min(guess, room, 2.0)
        while excess(far) > 0:
            if far >= room:
                return room if period else np.inf
            near, far = far, min(2 * far + 1e-4, room)
        if near == 0 and excess(0.0) <= 0:
            return 0.0
        return brentq(excess, near, far, xtol=1e-4 * far)
