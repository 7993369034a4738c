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

# These are chosen, not measured.
# The correlation with the resampled points that the moves may leave. At the end the draws should be
# as good as independent; between powers the copies need only spread out.
FINAL_MEMORY, INTERIM_MEMORY = 0.02, 0.4
MOST_SWEEPS, MOST_POWERS = 60, 200  # they end a run that gets nowhere
TARGET_ACCEPTANCE = 0.2  # near the 0.234 that is best for a random walk


class Population(NamedTuple):
    points: np.ndarray
    log_densities: np.ndarray
    fidelity: Fidelity


def _rise_in_power(log_ratios: np.ndarray, most: float) -> float:
    """A power for the weights exp(log_ratios) that keeps half of the effective sample size."""
    finite = log_ratios[np.isfinite(log_ratios)]
    rise = most
    while 1 / (softmax(rise * finite) ** 2).sum() < finite.size / 2:
        rise *= 0.8
    return rise


def _resample(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The indices from systematic resampling, which repeats the fewest points, shuffled."""
    count = log_weights.size
    marks = (rng.random() + np.arange(count)) / count
    return rng.permutation(np.searchsorted(softmax(log_weights).cumsum()[:-1], marks, "right"))


class _Annealing:
    """Points from start^(1 − power) · target^power, with the target's log-density as `values`."""

    def __init__(
        self,
        log_density: Callable[[np.ndarray], float],
        start: Student,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self.log_density = log_density
        self.start = start
        self.rng = rng
        self.power = 0.0
        self.step = 1.0  # of `Student.propose`
        standard = start.propose(np.zeros((count, start.centre.size)), 1.0, rng)
        self.points = start.place(standard)
        self.values = self._log_target(self.points, start.holds(standard))
        if not np.isfinite(self.values).any():
            raise ValueError("The priors rule out every value near the data's own. Widen them.")

    def _log_target(self, points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The target's log-density, or −∞ where it is not `wanted` or not finite."""
        values = np.full(len(points), -np.inf)
        values[wanted] = [self.log_density(point) for point in points[wanted]]
        return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf, posinf=-np.inf)

    def _log_start(self, points: np.ndarray) -> np.ndarray:
        return self.start.log_density(self.start.standardise(points))

    def _log_tempered(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self.power * values + (1 - self.power) * self._log_start(points)

    def raise_power(self) -> None:
        """Go as far towards the target as the weights allow, and resample."""
        log_ratios = self.values - self._log_start(self.points)
        remaining = 1 - self.power
        rise = _rise_in_power(log_ratios, remaining)
        self.power = 1.0 if rise == remaining else self.power + rise
        chosen = _resample(rise * log_ratios, self.rng)
        self.points, self.values = self.points[chosen], self.values[chosen]

    def sweep(self) -> tuple[float, np.ndarray]:
        """One Metropolis move of each point. Returns the acceptance and the offers' log weights."""
        guide = self.start.fitted_to(self.points)
        standard = guide.standardise(self.points)
        standard_offers = guide.propose(standard, self.step, self.rng)
        offers = guide.place(standard_offers)
        values = self._log_target(offers, guide.holds(standard_offers))
        old_weights = self._log_tempered(self.points, self.values) - guide.log_density(standard)
        new_weights = self._log_tempered(offers, values) - guide.log_density(standard_offers)
        accepted = np.log(self.rng.random(len(offers))) < new_weights - old_weights
        self.points[accepted] = offers[accepted]
        self.values[accepted] = values[accepted]
        return float(accepted.mean()), new_weights

    def mix(self, goal: float, progress: Progress) -> Fidelity:
        """Sweep until the points' expected correlation with where they began is down to `goal`."""
        memory = 1.0
        acceptances: list[float] = []
        independent_weights = []
        while memory > goal and len(acceptances) < MOST_SWEEPS:
            acceptance, log_weights = self.sweep()
            # An accepted move keeps a correlation of √(1 − step²), and a refused one of 1.
            memory *= 1 - acceptance * (1 - np.sqrt(1 - self.step**2))
            acceptances.append(acceptance)
            if self.step == 1:
                independent_weights.append(log_weights)
            if acceptance > TARGET_ACCEPTANCE:
                self.step = min(self.step * 1.1, 1.0)
            else:
                self.step *= 0.8
            progress.advance()
        tail_shape = np.nan
        if independent_weights and self.power == 1:
            tail_shape = pareto_k(np.concatenate(independent_weights))
        return Fidelity(float(np.mean(acceptances)), tail_shape, memory)


def draw_population(
    log_density: Callable[[np.ndarray], float],
    start: Student,
    count: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Population:
    """Draw `count` points from the density.

    `count` must be large beside the dimension, since the points' spread guides their moves.
    """
    annealing = _Annealing(log_density, start, count, rng)
    for _ in range(MOST_POWERS):
        annealing.raise_power()
        if annealing.power == 1:
            fidelity = annealing.mix(FINAL_MEMORY, progress)
            return Population(annealing.points, annealing.values, fidelity)
        annealing.mix(INTERIM_MEMORY, progress)
    raise ValueError(
        "The marginal's posterior is too far from its normal approximation to be reached. "
        "Take a simpler marginal, or priors that agree better with the data."
    )
