"""The slopes of a regression on the circle, from the right one of its likelihood's many peaks.

In a slope the likelihood is a periodogram: the resultant length of the residuals. A local search
from zero fails once the angles wind about twice. Yet the highest peak of all is often noise, so a
slope of more than one turn over its covariate's range must gain log m + 3, for m turns scanned.

Here a cell is a cell of the design: a set of rows that share an intercept.
"""

from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import fft

from circopula.distributions.numerics.angles import TURN

# The 3 of log m + 3. The highest of m noise peaks gains about log m, and exceeds that by 3 with a
# chance of about exp(−3), or 5%.
WINDING_PENALTY = 3.0
# A peak this close in log-likelihood is a rival. It is about half the 95% point of χ² with 1 df.
RIVAL_MARGIN = 2.0
# Slopes this close, in turns, are on one peak: the next peak is a whole turn away, or more.
SAME_PEAK_TURNS = 0.45

# The rest are chosen, not measured: they balance the reach of a scan against its time and memory.
FEWEST_TURNS = 8  # scanned either way, if the covariate's spacing allows
MOST_TURNS = 4096
MOST_JOINT_TURNS = 7  # where two or three slopes are scanned together
# By the number of slopes scanned together: the bins for each turn of the phase, which is also the
# number of grid points for each turn of the slope.
POINTS_PER_TURN = {1: 8, 2: 4, 3: 3}
MOST_GRID_POINTS = 30_000_000  # in the joint scans of one size, over all cells
MOST_COLUMNS_FOR_JOINT_SCANS = 30
MOST_ROUNDS = 3  # of scanning every block
MOST_NEWTON_STEPS = 30
LEAST_CURVATURE = 0.3  # the mean cosine that divides a Gauss–Newton step, and so limits its length
LEAST_STEP_GAIN = 1e-4  # in log-likelihood, for another Gauss–Newton step
LEAST_ROUND_GAIN = 1e-3  # likewise for another round

FORBIDDING_PENALTY = 1e30  # not infinite, as it multiplies counts of zero


class Rival(NamedTuple):
    """Two peaks of one column's slope, in radians for each unit of the column."""

    column: int
    slope: float
    chosen: float


def cell_sums(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The sum of the complex values in each cell."""
    return np.bincount(cells, values.real) + 1j * np.bincount(cells, values.imag)


def centred_in_cells(matrix: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The matrix (row, column), less each column's mean in each cell."""
    sums = np.array([np.bincount(cells, column) for column in matrix.T]).T
    return matrix - (sums / np.bincount(cells)[:, None])[cells]


def about_cell_means(phases: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Unit complex numbers, turned so that each cell's mean direction is zero."""
    return phases * np.exp(-1j * np.angle(cell_sums(phases, cells)))[cells]


def _above_cell_minimum(column: np.ndarray, cells: np.ndarray) -> np.ndarray:
    least = np.full(cells.max() + 1, np.inf)
    np.minimum.at(least, cells, column)
    return column - least[cells]


class Periodogram:
    """Angles = an intercept for each cell + columns · slopes + von Mises noise.

    Slopes are counted in whole turns over their column's range, unless a name says radians.
    A block is a list of one to three columns whose slopes are scanned together.
    """

    def __init__(
        self, angles: np.ndarray, columns: np.ndarray, cells: np.ndarray, inflation: float = 1.0
    ) -> None:
        """Each column varies within some cell. Dependence divides the evidence by `inflation`."""
        self.angles = angles
        _, self.cells = np.unique(cells, return_inverse=True)
        self.n_cells = self.cells.max() + 1
        shifted = np.array([_above_cell_minimum(column, self.cells) for column in columns.T]).T
        self.ranges = shifted.max(axis=0)
        self.scaled = shifted / self.ranges  # (row, column), from 0 to 1
        self.effective_size = (angles.size - self.n_cells) / inflation
        self.turns = np.array([self._turns_to_scan(column) for column in self.scaled.T])
        self.penalty = np.log(2 * self.turns.sum()) + WINDING_PENALTY

    def _turns_to_scan(self, scaled: np.ndarray) -> float:
        """The steepest slope that is tried for this column, either way."""
        distinct = np.unique(scaled.round(9))
        # Beyond half a turn between the closest two values, evenly spaced ones alias.
        nyquist = 0.5 / np.diff(distinct).min()
        affordable = MOST_GRID_POINTS / 10 / (2 * POINTS_PER_TURN[1] ** 2 * self.n_cells)
        wanted = np.clip(min(distinct.size, affordable), FEWEST_TURNS, MOST_TURNS)
        return float(min(nyquist, wanted))

    def _residual_phases(self, slopes: np.ndarray) -> np.ndarray:
        return np.exp(1j * (self.angles - TURN * self.scaled @ slopes))

    def _loglik_of_resultant(self, total_length: np.ndarray) -> np.ndarray:
        """Approximates the von Mises log-likelihood at its best concentration.

        `total_length` is the sum over the cells of the lengths of their resultants.
        """
        square = np.minimum((total_length / self.angles.size) ** 2, 1 - 1e-12)
        return self.effective_size * (square - np.log1p(-square)) / 2

    def loglik(self, slopes: np.ndarray) -> float:
        resultants = cell_sums(self._residual_phases(slopes), self.cells)
        return float(self._loglik_of_resultant(abs(resultants).sum()))

    def _penalised_loglik(self, slopes: np.ndarray, penalty: float) -> float:
        n_winding = (abs(slopes) > 1).sum()
        return self.loglik(slopes) - penalty * n_winding

    def _scan(self, slopes: np.ndarray, block: list[int]) -> tuple[list[np.ndarray], np.ndarray]:
        """A grid of slopes for each column of the block, and the log-likelihood on their product.

        The other slopes are held. Each cell's residuals are binned by the block's columns, and a
        padded Fourier transform of that table gives their resultant at every slope at once.
        """
        fineness = POINTS_PER_TURN[len(block)]
        other_slopes = slopes.copy()
        other_slopes[block] = 0
        phases = self._residual_phases(other_slopes)
        scaled = self.scaled[:, block]
        turns = np.minimum(self.turns[block], MOST_TURNS if len(block) == 1 else MOST_JOINT_TURNS)
        n_bins = np.ceil(fineness * np.maximum(turns, 2)).astype(int)
        bins = np.rint(scaled * n_bins).astype(int)
        padded_lengths = n_bins * fineness
        frequencies = [np.arange(-top, top + 1) for top in (turns * fineness + 1e-6).astype(int)]

        block_varies = np.bincount(self.cells, scaled.sum(axis=1)) > 0
        total_length = abs(cell_sums(phases, self.cells))[~block_varies].sum()
        for cell in np.flatnonzero(block_varies):
            rows = self.cells == cell
            table = np.zeros(tuple(n_bins + 1), np.complex64)
            np.add.at(table, tuple(bins[rows].T), phases[rows])
            for axis, kept in enumerate(frequencies):
                table = fft.fft(table, padded_lengths[axis], axis).take(kept, axis)
            total_length = total_length + abs(table)
        grids = [kept / fineness for kept in frequencies]
        return grids, self._loglik_of_resultant(total_length)

    def _nearest_peak(self, slopes: np.ndarray) -> np.ndarray:
        """The local maximum above these slopes, by Gauss–Newton steps."""
        centred = TURN * centred_in_cells(self.scaled, self.cells)
        inverse = np.linalg.pinv(centred.T @ centred)
        loglik = self.loglik(slopes)
        for _ in range(MOST_NEWTON_STEPS):
            residuals = about_cell_means(self._residual_phases(slopes), self.cells)
            curvature = max(residuals.real.mean(), LEAST_CURVATURE)
            step = inverse @ (centred.T @ residuals.imag) / curvature
            next_loglik = self.loglik(slopes + step)
            if next_loglik < loglik + LEAST_STEP_GAIN:
                break
            slopes = slopes + step
            loglik = next_loglik
        return slopes

    def _blocks(self) -> list[list[int]]:
        """Each column; and the twos and threes that share rows, since each hides the others."""
        n_columns = self.ranges.size
        blocks = [[column] for column in range(n_columns)]
        if n_columns > MOST_COLUMNS_FOR_JOINT_SCANS:
            return blocks
        is_used = self.scaled > 0
        share_rows = is_used.T @ is_used
        for size in (2, 3):
            joint = [
                list(block)
                for block in combinations(range(n_columns), size)
                if share_rows[np.ix_(block, block)].all()
            ]
            points_per_scan = (MOST_JOINT_TURNS * POINTS_PER_TURN[size] ** 2) ** size
            if len(joint) * points_per_scan * self.n_cells <= MOST_GRID_POINTS:
                blocks += joint
        return blocks

    def _other_peaks(
        self, slopes: np.ndarray, block: list[int], penalty: float
    ) -> list[np.ndarray]:
        """The block's best slopes under this penalty, and its best within one turn, if new."""
        grids, logliks = self._scan(slopes, block)
        n_winding = sum(abs(grid) > 1 for grid in np.ix_(*grids))
        peaks = []
        for charge in (penalty, FORBIDDING_PENALTY):
            best = np.unravel_index((logliks - charge * n_winding).argmax(), logliks.shape)
            peak = slopes.copy()
            peak[block] = [grid[i] for grid, i in zip(grids, best, strict=True)]
            if abs(peak - slopes).max() > SAME_PEAK_TURNS:
                peaks.append(peak)
        return peaks

    def _maximise_by_blocks(self, slopes: np.ndarray, penalty: float) -> np.ndarray:
        """Moves one block after another to its best peak, for as long as that gains."""
        score = partial(self._penalised_loglik, penalty=penalty)
        blocks = self._blocks()
        for _ in range(MOST_ROUNDS):
            before = score(slopes)
            for block in blocks:
                peaks = map(self._nearest_peak, self._other_peaks(slopes, block, penalty))
                slopes = max([slopes, *peaks], key=score)
            if score(slopes) < before + LEAST_ROUND_GAIN:
                break
        return slopes

    def search(self) -> np.ndarray:
        """The slopes of highest penalised log-likelihood."""
        from_zero = self._nearest_peak(np.zeros(self.ranges.size))
        slopes = self._maximise_by_blocks(from_zero, self.penalty)
        if self.ranges.size == 1 or not self.rivals(slopes):
            return slopes
        # Several winding slopes may be worth their penalties together, though no block is alone.
        unpenalised = self._maximise_by_blocks(slopes, 0.0)
        bolder = self._maximise_by_blocks(unpenalised, self.penalty)
        return max([slopes, bolder], key=partial(self._penalised_loglik, penalty=self.penalty))

    def in_radians(self, slopes: np.ndarray) -> np.ndarray:
        """The slopes in radians for each unit of their columns."""
        return TURN * slopes / self.ranges

    def rivals(self, slopes: np.ndarray) -> list[Rival]:
        """For each column, the highest other peak, if it is nearly as high or higher."""
        chosen_loglik = self.loglik(slopes)
        rivals = []
        for column, unit in enumerate(TURN / self.ranges):
            (grid,), logliks = self._scan(slopes, [column])
            is_peak = (logliks >= np.roll(logliks, 1)) & (logliks >= np.roll(logliks, -1))
            # The scan ends where evenly spaced values alias, and there its two ends are one.
            apart = abs(grid - slopes[column])
            is_peak &= np.minimum(apart, abs(2 * self.turns[column] - apart)) > SAME_PEAK_TURNS
            peaks = np.where(is_peak, logliks, -np.inf)
            if peaks.max() > chosen_loglik - RIVAL_MARGIN:
                rivals.append(Rival(column, unit * grid[peaks.argmax()], unit * slopes[column]))
        return rivals
