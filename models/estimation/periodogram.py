"""The slopes of a regression on the circle, from the right one of its likelihood's many peaks.

In a slope the likelihood is a periodogram: the resultant length of the residuals. A climb from zero
fails once the angles wind about twice. Yet the highest peak of all is often noise, so a slope of
more than one turn over its covariate's range must gain log m + 3, for m whole turns scanned.
"""

from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import fft

from circopula.distributions.numerics.angles import TURN

PRICE = 3.0  # in log-likelihood, beyond log m
NEARLY = 2.0  # in log-likelihood, for a rival peak
FEWEST_TURNS, MOST_TURNS = 8, 4096  # scanned either way, if the covariate's spacing allows
JOINT_TURNS = 7  # where two or three slopes are scanned together
FINENESS = {1: 8, 2: 4, 3: 3}  # bins for each turn of the phase, and looks for each of the slope
MOST_LOOKS = 30_000_000  # in the joint scans of one size, over all cells
SAME_PEAK = 0.45  # turns; the next peak is a whole one away, or more
ROUNDS = 3


class Rival(NamedTuple):
    column: int
    slope: float
    """The rival's, in radians for each unit of the column."""
    chosen: float


def cell_sums(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Of complex values."""
    return np.bincount(cells, values.real) + 1j * np.bincount(cells, values.imag)


def centred_in_cells(matrix: np.ndarray, cells: np.ndarray) -> np.ndarray:
    sums = np.array([np.bincount(cells, column) for column in matrix.T]).T
    return matrix - (sums / np.bincount(cells)[:, None])[cells]


def about_cell_means(phases: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Unit complex numbers, turned so that each cell's mean direction is zero."""
    return phases * np.exp(-1j * np.angle(cell_sums(phases, cells)))[cells]


def _within_cells(column: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Measured from its least value in each cell."""
    least = np.full(cells.max() + 1, np.inf)
    np.minimum.at(least, cells, column)
    return column - least[cells]


class Periodogram:
    """Angles = an intercept for each cell + columns · slopes + von Mises noise."""

    def __init__(
        self, angles: np.ndarray, columns: np.ndarray, cells: np.ndarray, inflation: float = 1.0
    ) -> None:
        """Each column varies within some cell. Dependence divides the evidence by `inflation`."""
        self.angles, self.cells = angles, np.unique(cells, return_inverse=True)[1]
        self.count = self.cells.max() + 1
        shifted = np.array([_within_cells(column, self.cells) for column in columns.T]).T
        self.ranges = shifted.max(axis=0)
        self.shares = shifted / self.ranges  # so that a slope counts whole turns
        self.weight = (angles.size - self.count) / inflation
        self.turns = np.array([self._most_turns(share) for share in self.shares.T])
        self.price = np.log(2 * self.turns.sum()) + PRICE

    def _most_turns(self, share: np.ndarray) -> float:
        """Half a turn between the closest two values: beyond that, evenly spaced ones alias."""
        distinct = np.unique(share.round(9))
        affordable = MOST_LOOKS / 10 / (2 * FINENESS[1] ** 2 * self.count)
        wanted = np.clip(min(distinct.size, affordable), FEWEST_TURNS, MOST_TURNS)
        return float(min(0.5 / np.diff(distinct).min(), wanted))

    def _phases(self, slopes: np.ndarray) -> np.ndarray:
        return np.exp(1j * (self.angles - TURN * self.shares @ slopes))

    def _loglik(self, total: np.ndarray) -> np.ndarray:
        """About the von Mises's at its best concentration, from the cells' summed resultants."""
        square = np.minimum((total / self.angles.size) ** 2, 1 - 1e-12)
        return self.weight * (square - np.log1p(-square)) / 2

    def loglik(self, slopes: np.ndarray) -> float:
        return float(self._loglik(abs(cell_sums(self._phases(slopes), self.cells)).sum()))

    def _score(self, slopes: np.ndarray, price: float) -> float:
        return self.loglik(slopes) - price * (abs(slopes) > 1).sum()

    def _scan(self, slopes: np.ndarray, block: list[int]) -> tuple[list[np.ndarray], np.ndarray]:
        """A grid of slopes for each column of the block, and the log-likelihood over them all."""
        fineness, others = FINENESS[len(block)], slopes.copy()
        others[block] = 0
        phases, shares = self._phases(others), self.shares[:, block]
        turns = np.minimum(self.turns[block], MOST_TURNS if len(block) == 1 else JOINT_TURNS)
        bins = np.ceil(fineness * np.maximum(turns, 2)).astype(int)
        places, shape = np.rint(shares * bins).astype(int), tuple(bins * fineness)
        looks = [np.arange(-k, k + 1) for k in (turns * fineness + 1e-6).astype(int)]
        moved = np.bincount(self.cells, shares.sum(axis=1)) > 0
        total = abs(cell_sums(phases, self.cells))[~moved].sum()
        for cell in np.flatnonzero(moved):
            table = np.zeros(tuple(bins + 1), np.complex64)
            rows = self.cells == cell
            np.add.at(table, tuple(places[rows].T), phases[rows])
            for axis, kept in enumerate(looks):
                table = fft.fft(table, shape[axis], axis).take(kept, axis)
            total = total + abs(table)
        return [each / fineness for each in looks], self._loglik(total)

    def climb(self, slopes: np.ndarray) -> np.ndarray:
        """To the nearest peak, by Gauss–Newton steps."""
        centred = TURN * centred_in_cells(self.shares, self.cells)
        inverse, value = np.linalg.pinv(centred.T @ centred), self.loglik(slopes)
        for _ in range(30):
            residuals = about_cell_means(self._phases(slopes), self.cells)
            step = inverse @ (centred.T @ residuals.imag) / max(residuals.real.mean(), 0.3)
            if (higher := self.loglik(slopes + step)) < value + 1e-4:
                break
            slopes, value = slopes + step, higher
        return slopes

    def _blocks(self) -> list[list[int]]:
        """Each column; and the twos and threes that share rows, since each hides the others."""
        used = self.shares > 0
        meet, blocks = used.T @ used, [[j] for j in range(self.ranges.size)]
        for size in (2, 3) if self.ranges.size <= 30 else ():
            sets = combinations(range(self.ranges.size), size)
            found = [list(each) for each in sets if meet[np.ix_(each, each)].all()]
            looks = (JOINT_TURNS * FINENESS[size] ** 2) ** size
            if len(found) * looks * self.count <= MOST_LOOKS:
                blocks += found
        return blocks

    def _candidates(self, slopes: np.ndarray, block: list[int], price: float) -> list[np.ndarray]:
        """The block's best slopes at this price, and its best within one turn."""
        grids, logliks = self._scan(slopes, block)
        wild = sum(abs(grid) > 1 for grid in np.ix_(*grids))
        found = []
        for each in (price, 1e30):
            best = np.unravel_index((logliks - each * wild).argmax(), logliks.shape)
            found.append(slopes.copy())
            found[-1][block] = [grid[i] for grid, i in zip(grids, best, strict=True)]
        return [candidate for candidate in found if abs(candidate - slopes).max() > SAME_PEAK]

    def _ascend(self, slopes: np.ndarray, price: float) -> np.ndarray:
        """Block by block, for as long as that gains."""
        score, blocks = partial(self._score, price=price), self._blocks()
        for _ in range(ROUNDS):
            before = score(slopes)
            for block in blocks:
                others = map(self.climb, self._candidates(slopes, block, price))
                slopes = max([slopes, *others], key=score)
            if score(slopes) < before + 1e-3:
                break
        return slopes

    def search(self) -> np.ndarray:
        """The slopes, in whole turns over each column's range."""
        slopes = self._ascend(self.climb(np.zeros(self.ranges.size)), self.price)
        if self.ranges.size == 1 or not self.rivals(slopes):
            return slopes
        # Several winding slopes may be worth their price together, though no block is by itself.
        bolder = self._ascend(self._ascend(slopes, 0.0), self.price)
        return max([slopes, bolder], key=partial(self._score, price=self.price))

    def in_radians(self, slopes: np.ndarray) -> np.ndarray:
        """For each unit of the columns."""
        return TURN * slopes / self.ranges

    def rivals(self, slopes: np.ndarray) -> list[Rival]:
        """For each column, the highest other peak, if it is nearly as high or higher."""
        found, height = [], self.loglik(slopes)
        for j, unit in enumerate(TURN / self.ranges):
            (grid,), logliks = self._scan(slopes, [j])
            is_peak = (logliks >= np.roll(logliks, 1)) & (logliks >= np.roll(logliks, -1))
            # The scan ends where evenly spaced values alias, and there its two ends are one.
            apart = abs(grid - slopes[j])
            is_peak &= np.minimum(apart, abs(2 * self.turns[j] - apart)) > SAME_PEAK
            peaks = np.where(is_peak, logliks, -np.inf)
            if peaks.max() > height - NEARLY:
                found.append(Rival(j, unit * grid[peaks.argmax()], unit * slopes[j]))
        return found
