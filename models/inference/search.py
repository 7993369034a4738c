"""The search for the highest maximum: screen the cells, refine the promising ones, repeat."""

from dataclasses import dataclass

import numpy as np

from circopula.distributions.numerics.angles import TURN, wrap
from circopula.models.inference.density import Objective
from circopula.models.inference.effort import effort_for
from circopula.models.inference.optimise import DENSE_LIMIT, Smooth, maximise, maximise_in_cell
from circopula.models.inference.screen import screen
from circopula.models.inference.walls import Chart, Terrain, Walls
from circopula.models.runtime.progress import Progress, Silent

TOUCHING = 1e-7  # radians from an oblique wall at which a climb is on a spike
ROUGH = 1e-5  # the tolerance of a first refinement
MOST_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Mode:
    """The end of one climb."""

    chart: Chart
    u: np.ndarray
    value: float
    converged: bool
    pinned: np.ndarray
    """Coordinates that ended on a wall."""
    spike: bool
    covariance: np.ndarray | None

    @property
    def x(self) -> np.ndarray:
        return self.chart.to_x(self.u)

    def rank(self) -> tuple:
        return np.isfinite(self.value), not self.spike, self.value - (not self.converged) * 1e-3


class Search:
    """Collects the modes of an objective. Coordinates that are not `free` stay as they start."""

    def __init__(
        self,
        objective: Objective,
        terrain: Terrain,
        free: np.ndarray | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.objective, self.terrain, self.progress = objective, terrain, progress or Silent()
        self.free = np.ones(terrain.size, bool) if free is None else free
        self.effort = effort_for(objective.density)
        self.found: list[Mode] = []
        self._angles = np.isfinite(objective.density.periods)
        self._periods = np.where(self._angles, objective.density.periods, TURN)
        for walls in terrain.walls:
            self._angles[walls.coordinate], self._periods[walls.coordinate] = True, walls.period
        self._tried: set[tuple] = set()

    @property
    def best(self) -> Mode:
        return max(self.found, key=Mode.rank)

    def in_chart(self, chart: Chart) -> Smooth:
        return chart.pull_back(self.objective, jacobian=self.objective.kind == "posterior")

    def climb(
        self, x: np.ndarray, tolerance: float = ROUGH, covariance: np.ndarray | None = None
    ) -> Mode:
        """The local maximum above x, in the same cells."""
        self.progress.advance()
        terrain, chart = self.terrain, self.terrain.chart(x)
        found, pinned = maximise_in_cell(
            self.in_chart(chart), chart, chart.to_u(x), self.free, covariance, tolerance
        )
        x = chart.to_x(found.u)
        # Beside a lone angle the likelihood is bounded; beside tied ones it need not be.
        spike = any(
            pinned[w.coordinate] and w.nearest_is_tied(x[w.coordinate]) for w in terrain.walls
        )
        spike |= bool(terrain.tangled.any() and terrain.clearance(x) < TOUCHING)
        kept = None if pinned.any() else found.covariance
        spike &= not terrain.bounded
        self.found.append(Mode(chart, found.u, found.value, found.converged, pinned, spike, kept))
        return self.found[-1]

    def run(self, start: np.ndarray, turning: np.ndarray) -> list[Mode]:
        """Search from `start`. Restarts turn the `turning` angles round the circle."""
        self.climb(start)
        reference = start
        if self.free.sum() <= DENSE_LIMIT:
            self._restart(start, turning & self.free)
        for round_ in range(MOST_ROUNDS if self.terrain.walls else 0):
            before = self.best
            for walls in self.terrain.walls:
                self._sweep(walls, reference)
                reference = self.best.x
            if self.best.value < before.value + 1e-3 and round_ > 0:
                break
        # A screen speaks for parameters like its own. In a weak sample the correlation may even
        # change sign from cell to cell, so look again from modes that differ.
        for x in self.vantages()[1:] if len(self.terrain.walls) == 1 else []:
            self._sweep(self.terrain.walls[0], x)
        if self.terrain.tangled.any():
            self._shake()
        return self.modes()

    def vantages(self) -> list[np.ndarray]:
        """The best mode, and a few competitive ones with clearly different other parameters."""
        ranked = sorted(self.found, key=Mode.rank, reverse=True)
        chosen = [ranked[0].x]
        for mode in ranked[1:]:
            # Far out, as for kappa → 0, coordinates differ though the models do not.
            apart = [abs(np.clip(mode.x, -3, 8) - np.clip(x, -3, 8))[~self._angles] for x in chosen]
            if mode.value > ranked[0].value - 8 and all(gap.max(initial=0) > 0.7 for gap in apart):
                chosen.append(mode.x)
        return chosen[: 1 + self.effort.refinements // 8]

    def _restart(self, start: np.ndarray, turning: np.ndarray) -> None:
        """Other parameters can differ greatly at a distant mean, which no screen would show."""
        count, rng = min(self.effort.refinements // 2, 6), np.random.default_rng(0)
        for turn in np.arange(1, count) / count:
            x = start + turning * self._periods * turn
            x += self.free * ~self._angles * rng.normal(0, 0.3, x.size)
            held = maximise(self.objective, x, self.free & ~turning, tolerance=1e-2)
            self.climb(held.u)

    def _sweep(self, walls: Walls, x: np.ndarray) -> None:
        """Screen one coordinate's cells, and refine them for as long as one might win."""
        j, crowd = walls.coordinate, len(self.terrain.walls)
        looks = max(self.effort.looks // crowd, 120)
        found = screen(self.objective.along(j, x), walls, x[j], looks)
        budget, gain = max(self.effort.refinements // crowd, 2), 0.0
        least = min(budget, 8 if crowd == 1 else 1)
        for count, peak in enumerate(found.peaks()[:budget]):
            if count >= least and found.values[peak] + 1.5 * gain + 1 < self.best.value:
                break
            start = x.copy()
            start[j] += wrap(found.positions[peak] - x[j], walls.period)
            cells = [int(each.cell_of(start[each.coordinate])) for each in self.terrain.walls]
            if (
                key := (j, found.positions[peak], *cells, *np.sign(x[~self._angles]))
            ) in self._tried:
                continue
            self._tried.add(key)
            mode = self.climb(start, covariance=self._curvature_for(j))
            if mode.pinned[j] and (
                mode.spike or count < 3
            ):  # the same cell may have a true summit further in
                start[j] = mode.chart.low[j] + mode.chart.width[j] * (0.2 if mode.u[j] > 0 else 0.8)
                mode = self.climb(start)
            if not mode.spike:
                gain = max(gain, mode.value - found.values[peak])

    def _curvature_for(self, coordinate: int) -> np.ndarray | None:
        """The best mode's, which saves steps in another cell; along the cell it is unknown."""
        if self.best.covariance is None:
            return None
        covariance, own = self.best.covariance.copy(), self.free[:coordinate].sum()
        covariance[own] = covariance[:, own] = 0
        covariance[own, own] = min(self.best.covariance[own, own], 1.0)
        return covariance

    def _shake(self) -> None:
        """Oblique walls cannot be listed, so restart at random around the best mode."""
        rng, chosen = np.random.default_rng(1), self.terrain.tangled & self.free
        for attempt in range(self.effort.refinements * 3 // 4):
            x = self.best.x
            x[chosen] += rng.normal(0, (0.03, 0.1, 0.3)[attempt % 3], chosen.sum())
            self.climb(x)

    def modes(self, polish: bool = True) -> list[Mode]:
        """The distinct summits, best first; or the best spike, if there is no summit."""
        first = self.best
        if not np.isfinite(first.value):
            raise ValueError(
                "The density is zero wherever the search began. The correlation matrix may be "
                "singular (add a nugget), or a prior may exclude the starting values."
            )
        if polish and not first.spike and self.free.sum() <= DENSE_LIMIT:
            polished = self.climb(first.x, 1e-11, first.covariance)
            self.found.remove(first)
            if polished.spike and any(not mode.spike for mode in self.found):
                return self.modes()
        distinct = [self.best]
        for mode in sorted(self.found, key=Mode.rank, reverse=True):
            if mode.converged and not mode.spike and not any(self._same(mode, d) for d in distinct):
                distinct.append(mode)
        return distinct

    def _same(self, one: Mode, other: Mode) -> bool:
        if (abs(wrap(one.chart.low - other.chart.low, self._periods)) > 1e-12).any():
            return False
        apart = np.where(self._angles, wrap(one.x - other.x, self._periods), one.x - other.x)
        return abs(one.value - other.value) < 2e-3 or bool(abs(apart).max() < 1e-3)
