"""Profile likelihoods, and the intervals that they give beside and across walls."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from circopula.distributions.numerics.angles import wrap
from circopula.models.inference.density import Objective
from circopula.models.inference.effort import effort_for
from circopula.models.inference.optimise import maximise_in_cell
from circopula.models.inference.screen import screen
from circopula.models.inference.walls import EDGE, Terrain

FARTHEST = 25.0  # on an unconstrained scale, as good as the parameter's bound


class Profiler:
    """Profiles one coordinate at a time. `modes` holds the maxima as rows of x, best first."""

    def __init__(
        self, objective: Objective, modes: np.ndarray, heights: Sequence[float], local: bool
    ) -> None:
        self.local = local  # a fit from start= speaks for its own cell alone
        self.objective, self.modes, self.heights = objective, modes, heights
        self.terrain = Terrain(objective.density, objective.data)
        self.walls = {walls.coordinate: walls for walls in self.terrain.walls}

    def height(self, j: int, position: float, near: np.ndarray) -> float:
        """The maximum with x[j] held, climbing from `near` within its other cells."""
        x = near.copy()
        x[j] = position
        chart, free = self.terrain.chart(x), np.arange(x.size) != j
        function = chart.pull_back(self.objective, jacobian=False)
        return maximise_in_cell(function, chart, chart.to_u(x), free, tolerance=1e-6)[0].value

    def curve(self, j: int, positions: np.ndarray) -> np.ndarray:
        """The profile over all cells: the highest of the climbs from the leading modes."""
        starts = self.modes[: 1 if j in self.walls and len(self.walls) == 1 else 4]
        return np.array([max(self.height(j, at, x) for x in starts) for at in positions])

    def interval(
        self, j: int, scale: float, drop: float, period: float | None
    ) -> tuple[float, float]:
        """The hull of the positions whose profile is within `drop` of the maximum."""
        level, best = self.heights[0] - drop, self.modes[0]
        rivals = [x for x, height in zip(self.modes, self.heights, strict=True) if height > level]
        offsets = [
            (x[j] - best[j] if period is None else float(wrap(x[j] - best[j], period)), x)
            for x in rivals
        ]
        ends = []
        for side in (-1, 1):
            if j in self.walls:
                offset, x = max(offsets + self._screened(j, side, level), key=lambda o: side * o[0])
                candidates = [(offset, x)]
            else:
                candidates = offsets[:6]
            reach = max(
                side * (o + self._reach(j, x, side, scale, level, period)) for o, x in candidates
            )
            ends.append(best[j] + side * (reach if period is None else min(reach, period / 2)))
        return ends[0], ends[1]

    def _screened(self, j: int, side: int, level: float) -> list[tuple[float, np.ndarray]]:
        """The farthest point on this side that is high enough, in a cell with a summit or not."""
        if self.local:
            return []
        best, walls = self.modes[0], self.walls[j]
        looks = effort_for(self.objective.density).looks
        found = screen(self.objective.along(j, best), walls, best[j], looks)
        offsets = wrap(found.positions - best[j], walls.period)
        hopeful = offsets[(side * offsets > 0) & (found.values > level - 3)]
        for offset in side * np.sort(side * hopeful)[::-1][:: max(hopeful.size // 60, 1)]:
            if self.height(j, best[j] + offset, best) > level:
                return [(offset, best + offset * (np.arange(best.size) == j))]
        return []

    def _reach(
        self, j: int, x: np.ndarray, side: int, scale: float, level: float, period: float | None
    ) -> float:
        """The signed distance from x to where the profile falls to `level`, or to the wall."""
        limit = FARTHEST if period is None else period / 2
        if j in self.walls:
            low, width = self.walls[j].bounds(x[j])
            limit = max(
                (x[j] - low if side < 0 else low + width - x[j]) - width * np.exp(-EDGE), 0.0
            )

        def excess(distance: float) -> float:
            return max(self.height(j, x[j] + side * distance, x) - level, -1e6)

        near, far = 0.0, min(2 * scale if np.isfinite(scale) else 1.0, limit, 2.0)
        while excess(far) > 0:
            if far >= limit:
                return side * (limit if period else np.inf)
            near, far = far, min(2 * far + 1e-4, limit)
        if near == 0 and excess(0.0) <= 0:
            return 0.0
        return side * brentq(excess, near, far, xtol=1e-4 * far)
