"""Nearly independent draws from a cheap density, by sequential Monte Carlo.

A population is drawn from a rough Student t, and is reweighted and moved as the density goes over
to the target by degrees (Del Moral, Doucet and Jasra 2006). It needs no gradient, and no compiler.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from circopula.models.inference.diagnostics import Fidelity, pareto_k
from circopula.models.inference.student import Student
from circopula.models.runtime.progress import Progress

FORGOTTEN, MOSTLY_FORGOTTEN = 0.02, 0.4  # correlation with the resampled points: at the end, before
MOST_SWEEPS, MOST_ROUNDS = 60, 200
GOOD_ACCEPTANCE = 0.2


class Population(NamedTuple):
    points: np.ndarray
    log_densities: np.ndarray
    fidelity: Fidelity


def _rise(gains: np.ndarray, most: float) -> float:
    """How far the power of exp(gains) may go up, if half the points are to count."""
    finite = gains[np.isfinite(gains)]
    while 1 / (softmax(most * finite) ** 2).sum() < finite.size / 2:
        most *= 0.8
    return most


def _resample(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Systematically, which repeats the fewest points; in random order."""
    count = log_weights.size
    marks = (rng.random() + np.arange(count)) / count
    return rng.permutation(np.searchsorted(softmax(log_weights).cumsum()[:-1], marks, "right"))


class _Annealing:
    """Points from start^(1 − power) · target^power."""

    def __init__(
        self,
        log_density: Callable[[np.ndarray], float],
        start: Student,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self.log_density, self.start, self.rng = log_density, start, rng
        self.power, self.step = 0.0, 1.0
        standard = start.propose(np.zeros((count, start.centre.size)), 1.0, rng)
        self.points = start.place(standard)
        self.values = self._values(self.points, start.holds(standard))
        if not np.isfinite(self.values).any():
            raise ValueError("The priors rule out every value near the data's own. Widen them.")

    def _values(self, points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        values = np.full(len(points), -np.inf)
        values[wanted] = [self.log_density(point) for point in points[wanted]]
        return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf, posinf=-np.inf)

    def _of_start(self, points: np.ndarray) -> np.ndarray:
        return self.start.log_density(self.start.standardise(points))

    def _tempered(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self.power * values + (1 - self.power) * self._of_start(points)

    def approach(self) -> None:
        gains, left = self.values - self._of_start(self.points), 1 - self.power
        rise = _rise(gains, left)
        self.power = 1.0 if rise == left else self.power + rise
        chosen = _resample(rise * gains, self.rng)
        self.points, self.values = self.points[chosen], self.values[chosen]

    def sweep(self) -> tuple[float, np.ndarray]:
        """One Metropolis move of each point. Returns the acceptance and the offers' log weights."""
        guide = self.start.fitted_to(self.points)
        held = guide.standardise(self.points)
        offered = guide.propose(held, self.step, self.rng)
        offers = guide.place(offered)
        values = self._values(offers, guide.holds(offered))
        old = self._tempered(self.points, self.values) - guide.log_density(held)
        new = self._tempered(offers, values) - guide.log_density(offered)
        taken = np.log(self.rng.random(len(new))) < new - old
        self.points[taken], self.values[taken] = offers[taken], values[taken]
        return float(taken.mean()), new

    def mix(self, goal: float, progress: Progress) -> Fidelity:
        """Sweep until the points' expected correlation with where they began is down to `goal`."""
        memory, shares, weights = 1.0, list[float](), list[np.ndarray]()
        while memory > goal and len(shares) < MOST_SWEEPS:
            share, log_weights = self.sweep()
            memory *= 1 - share * (1 - np.sqrt(1 - self.step**2))
            shares.append(share)
            if self.step == 1:
                weights.append(log_weights)
            self.step = min(self.step * (1.1 if share > GOOD_ACCEPTANCE else 0.8), 1.0)
            progress.advance()
        tail = pareto_k(np.concatenate(weights)) if weights and self.power == 1 else np.nan
        return Fidelity(float(np.mean(shares)), tail, memory)


def draw_population(
    log_density: Callable[[np.ndarray], float],
    start: Student,
    count: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Population:
    """`count` must be large beside the dimension, since the points' spread guides their moves."""
    annealing = _Annealing(log_density, start, count, rng)
    for _ in range(MOST_ROUNDS):
        annealing.approach()
        if annealing.power == 1:
            fidelity = annealing.mix(FORGOTTEN, progress)
            return Population(annealing.points, annealing.values, fidelity)
        annealing.mix(MOSTLY_FORGOTTEN, progress)
    raise ValueError(
        "The marginal's posterior is too far from its normal approximation to be reached. "
        "Take a simpler marginal, or priors that agree better with the data."
    )
