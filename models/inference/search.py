"""The search for the highest maximum: screen the cells, refine the promising ones, repeat.

To screen is to evaluate the objective across one coordinate's cells with the others held. To refine
is to maximise over all free coordinates within one cell. walls.py defines walls, cells and
the coordinates x and u. See also docs/mathematics.md, "Walls".
"""

from dataclasses import dataclass

import numpy as np

from circopula.distributions.numerics.angles import TURN, wrap
from circopula.models.inference.density import Objective
from circopula.models.inference.effort import FEWEST_REFINEMENTS, SMALLEST_SCREEN, effort_for
from circopula.models.inference.optimise import MOST_BFGS_COORDINATES, maximise, maximise_in_cell
from circopula.models.inference.screen import screen
from circopula.models.inference.walls import SAME_CELL, Chart, Smooth, Terrain, Walls
from circopula.models.runtime.progress import Progress, Silent

# All of these are chosen, not measured. Values and gains are in log units.

# Of a local fit. Most only have to rank the cells, and only the best is reported.
ROUGH_TOLERANCE, FINAL_TOLERANCE = 1e-5, 1e-11
# A gain that matters to no inference, and is well above the error of a rough fit.
LEAST_GAIN = 1e-3
# Maxima in one cell are the same if their values or their points agree as well as rough fits do.
SAME_VALUE, SAME_POINT = 2e-3, 1e-3
# Radians from an oblique wall. A fit that ends this close was stopped by the wall, on a spike.
SPIKE_CLEARANCE = 1e-7

# These balance the cost of a search against the chance that it misses the highest maximum.
MOST_ROUNDS = 5  # of screening every walled coordinate
MOST_STARTS = 6  # spread round the circle, the given one included
SURE_REFINEMENTS = 8  # of a lone walled coordinate's best peaks, however low they seem
REFINEMENTS_PER_POINT = 8  # of the effort, for each further mode that is screened from
PEAKS_RETRIED = 3  # the best so many get a second start, if their fit ends on a wall
RIVAL_DROP = 8  # how far below the best a mode may lie, to be screened from
RIVAL_DISTANCE = 0.7  # and how far from the others it must lie, in some unconstrained coordinate
RIVAL_RANGE = -3, 8  # beyond it, as for log κ → −∞, coordinates differ though the models do not


@dataclass(frozen=True, eq=False)
class Mode:
    """Where one local maximisation ended."""

    chart: Chart
    u: np.ndarray
    value: float
    converged: bool
    pinned: np.ndarray
    """Which coordinates ended on a wall."""
    spike: bool
    """Whether it is on a wall at which the likelihood may be unbounded, and so is no maximum."""
    covariance: np.ndarray | None

    @property
    def x(self) -> np.ndarray:
        return self.chart.to_x(self.u)

    def rank(self) -> tuple[bool, bool, float]:
        """A sort key. Any true maximum beats a spike, and convergence breaks a near tie."""
        value = self.value if self.converged else self.value - LEAST_GAIN
        return np.isfinite(self.value), not self.spike, value


class Search:
    """Collects the modes of an objective. Coordinates that are not `free` stay as they start."""

    def __init__(
        self,
        objective: Objective,
        terrain: Terrain,
        free: np.ndarray | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.objective = objective
        self.terrain = terrain
        self.free = np.ones(terrain.size, bool) if free is None else free
        self.progress = progress or Silent()
        self.effort = effort_for(objective.density)
        self.candidates: list[Mode] = []
        """The end of every local fit so far, with repeats and spikes."""
        self._is_angle = np.isfinite(objective.density.periods)
        self._periods = np.where(self._is_angle, objective.density.periods, TURN)
        for walls in terrain.walls:
            self._is_angle[walls.coordinate] = True
            self._periods[walls.coordinate] = walls.period
        self._tried_starts: set[tuple] = set()

    @property
    def best(self) -> Mode:
        return max(self.candidates, key=Mode.rank)

    def _best_first(self) -> list[Mode]:
        return sorted(self.candidates, key=Mode.rank, reverse=True)

    def in_chart(self, chart: Chart) -> Smooth:
        """The objective as a function of u. Only a posterior is a density, with a Jacobian."""
        return chart.pull_back(self.objective, jacobian=self.objective.kind == "posterior")

    def maximise_from(
        self,
        x: np.ndarray,
        tolerance: float = ROUGH_TOLERANCE,
        covariance: np.ndarray | None = None,
    ) -> Mode:
        """Maximise from x within its cells, and add the result to the `candidates`."""
        self.progress.advance()
        chart = self.terrain.chart(x)
        ascent, pinned = maximise_in_cell(
            self.in_chart(chart), chart, chart.to_u(x), self.free, covariance, tolerance
        )
        mode = Mode(
            chart,
            ascent.u,
            ascent.value,
            ascent.converged,
            pinned,
            spike=self._is_spike(chart.to_x(ascent.u), pinned),
            covariance=None if pinned.any() else ascent.covariance,
        )
        self.candidates.append(mode)
        return mode

    def _is_spike(self, x: np.ndarray, pinned: np.ndarray) -> bool:
        """Beside a lone angle the likelihood is bounded; beside tied ones it need not be."""
        terrain = self.terrain
        if terrain.is_bounded:
            return False
        for walls in terrain.walls:
            if pinned[walls.coordinate] and walls.nearest_is_tied(x[walls.coordinate]):
                return True
        return bool(terrain.oblique.any() and terrain.clearance(x) < SPIKE_CLEARANCE)

    def run(self, start: np.ndarray, turning: np.ndarray) -> list[Mode]:
        """Search from `start`, and return the `modes`.

        `turning` is a mask of the means and origins that restarts move round the circle.
        """
        self.maximise_from(start)
        if self.free.sum() <= MOST_BFGS_COORDINATES:
            self._restart_round_the_circle(start, turning & self.free)
        if self.terrain.walls:
            self._refine_until_no_gain(start)
        if len(self.terrain.walls) == 1:
            # A screen ranks the cells only for the parameters that it holds. In a weak sample the
            # correlation may even change sign between cells, so screen again from other modes.
            for x in self.screening_points()[1:]:
                self._refine_cells(self.terrain.walls[0], x)
        if self.terrain.oblique.any():
            self._restart_at_random()
        return self.modes()

    def screening_points(self) -> list[np.ndarray]:
        """The x of the best mode, and of a few rivals with clearly different other parameters."""
        best, *others = self._best_first()

        def are_apart(x: np.ndarray, y: np.ndarray) -> bool:
            distances = abs(np.clip(x, *RIVAL_RANGE) - np.clip(y, *RIVAL_RANGE))
            return distances[~self._is_angle].max(initial=0) > RIVAL_DISTANCE

        points = [best.x]
        for mode in others:
            if mode.value > best.value - RIVAL_DROP and all(are_apart(mode.x, x) for x in points):
                points.append(mode.x)
        return points[: 1 + self.effort.refinements // REFINEMENTS_PER_POINT]

    def _restart_round_the_circle(self, start: np.ndarray, turning: np.ndarray) -> None:
        """Other parameters can differ greatly at a distant mean, which no screen would show."""
        count = min(self.effort.refinements // 2, MOST_STARTS)
        rng = np.random.default_rng(0)
        for share_of_turn in np.arange(1, count) / count:
            x = start + turning * self._periods * share_of_turn
            x += self.free * ~self._is_angle * rng.normal(0, 0.3, x.size)
            with_angles_held = maximise(self.objective, x, self.free & ~turning, tolerance=1e-2)
            self.maximise_from(with_angles_held.u)  # no chart was used, so this u is an x

    def _restart_at_random(self) -> None:
        """Oblique walls cannot be listed, so restart at three distances around the best mode."""
        rng = np.random.default_rng(1)
        moved = self.terrain.oblique & self.free
        sds = (0.03, 0.1, 0.3)
        for attempt in range(self.effort.refinements * 3 // 4):
            x = self.best.x
            x[moved] += rng.normal(0, sds[attempt % len(sds)], moved.sum())
            self.maximise_from(x)

    def _refine_until_no_gain(self, x: np.ndarray) -> None:
        """Give each walled coordinate its turn, first from x and then from the best mode."""
        for finished_rounds in range(MOST_ROUNDS):
            before = self.best.value
            for walls in self.terrain.walls:
                self._refine_cells(walls, x)
                x = self.best.x
            # The first round began at x, so even without a gain the best mode needs its own round.
            if finished_rounds > 0 and self.best.value < before + LEAST_GAIN:
                break

    def _refine_cells(self, walls: Walls, x: np.ndarray) -> None:
        """Screen one coordinate's cells, and maximise in them for as long as one might win."""
        j = walls.coordinate
        walled_count = len(self.terrain.walls)  # they share the effort
        budget = max(self.effort.screen_budget // walled_count, SMALLEST_SCREEN)
        most_fits = max(self.effort.refinements // walled_count, FEWEST_REFINEMENTS)
        sure_fits = SURE_REFINEMENTS if walled_count == 1 else 1

        scan = screen(self.objective.along(j, x), walls, x[j], budget)
        largest_gain = 0.0  # of a local fit over its peak in the screen
        for rank, peak in enumerate(scan.peaks()[:most_fits]):
            # A generous guess at this cell's maximum, from what earlier fits added to their peaks.
            hoped_for = scan.values[peak] + 1.5 * largest_gain + 1
            if rank >= sure_fits and hoped_for < self.best.value:
                break
            start = x.copy()
            start[j] += wrap(scan.positions[peak] - x[j], walls.period)
            key = self._key_of_start(start, j, scan.positions[peak])
            if key in self._tried_starts:
                continue
            self._tried_starts.add(key)
            mode = self.maximise_from(start, covariance=self._covariance_for_another_cell(j))
            if mode.pinned[j] and (mode.spike or rank < PEAKS_RETRIED):
                # The same cell may have a true maximum towards its other wall.
                share_of_width = 0.2 if mode.u[j] > 0 else 0.8
                start[j] = mode.chart.low[j] + mode.chart.width[j] * share_of_width
                mode = self.maximise_from(start)
            if not mode.spike:
                largest_gain = max(largest_gain, mode.value - scan.values[peak])

    def _key_of_start(self, start: np.ndarray, j: int, position: float) -> tuple:
        """Starts count as one if they share a peak, their cells and their parameters' signs."""
        cells = [int(walls.cell_of(start[walls.coordinate])) for walls in self.terrain.walls]
        return (j, position, *cells, *np.sign(start[~self._is_angle]))

    def _covariance_for_another_cell(self, coordinate: int) -> np.ndarray | None:
        """The best mode's covariance, which saves steps, less what it says of this coordinate."""
        if self.best.covariance is None:
            return None
        covariance = self.best.covariance.copy()
        row = self.free[:coordinate].sum()  # the covariance has the free coordinates only
        covariance[row] = covariance[:, row] = 0
        covariance[row, row] = min(self.best.covariance[row, row], 1.0)
        return covariance

    def modes(self, polish: bool = True) -> list[Mode]:
        """The distinct maxima, best first; or the best spike, if there is no maximum.

        With `polish` the best is first fitted again, to the final tolerance.
        """
        rough = self.best
        if not np.isfinite(rough.value):
            raise ValueError(
                "The density is zero wherever the search began. The correlation matrix may be "
                "singular (add a nugget), or a prior may exclude the starting values."
            )
        if polish and not rough.spike and self.free.sum() <= MOST_BFGS_COORDINATES:
            polished = self.maximise_from(rough.x, FINAL_TOLERANCE, rough.covariance)
            self.candidates.remove(rough)
            if polished.spike and any(not mode.spike for mode in self.candidates):
                return self.modes()  # it was no maximum after all, so polish the next best
        distinct = [self.best]
        for mode in self._best_first():
            is_maximum = mode.converged and not mode.spike
            if is_maximum and not any(self._are_same(mode, other) for other in distinct):
                distinct.append(mode)
        return distinct

    def _are_same(self, one: Mode, other: Mode) -> bool:
        if (abs(wrap(one.chart.low - other.chart.low, self._periods)) > SAME_CELL).any():
            return False
        apart = np.where(self._is_angle, wrap(one.x - other.x, self._periods), one.x - other.x)
        return abs(one.value - other.value) < SAME_VALUE or bool(abs(apart).max() < SAME_POINT)
