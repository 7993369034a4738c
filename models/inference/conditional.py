"""Draws of some coordinates given each of many values of the others: the second stage of a cut.

For each given value, a Student t at the conditional summit proposes several independent Metropolis
moves. One move from the last draw would not converge to the conditional (Plummer 2015). So the last
draw is first carried along with the summit, which leaves the moves only a change of shape to mend.
"""

import threading
from typing import NamedTuple

import numpy as np

from circopula.distributions.numerics.angles import wrap, wrap_positive
from circopula.models.inference.density import Objective
from circopula.models.inference.diagnostics import Fidelity, pareto_k
from circopula.models.inference.effort import effort_for
from circopula.models.inference.screen import Screen, proposal_masses, screen
from circopula.models.inference.summits import Summits
from circopula.models.inference.walls import Terrain
from circopula.models.runtime.progress import Progress

FEWEST_SURVEYED, MOST_SURVEYED = 5, 16  # given values at which the curvature is measured
UNMOVED = 0.05  # the chance that a draw's moves are all refused, if there is time for so many
FEWEST_MOVES, MOST_MOVES = 2, 10
PATIENCE = 0.015  # seconds for the moves of one draw, by `effort`
WARM_UP = 3  # times that a chain's first draw is repeated
LOCAL_STEP = 0.6
STATS = ("lp", "acceptance_rate", "n_steps", "log_weight")


class _Walled(NamedTuple):
    """A coordinate with walls, and a proposal for it that is constant between `edges`."""

    coordinate: int
    edges: np.ndarray
    masses: np.ndarray

    @classmethod
    def of(cls, view: Screen) -> "_Walled":
        return cls(view.walls.coordinate, view.edges(), proposal_masses([view]))

    def _log_density(self, position: float) -> float:
        low, period = self.edges[0], self.edges[-1] - self.edges[0]
        k = np.searchsorted(self.edges[1:-1], low + wrap_positive(position - low, period), "right")
        return float(np.log(self.masses[k] / (self.edges[k + 1] - self.edges[k])))

    def move(self, objective: Objective, x: np.ndarray, rng: np.random.Generator) -> None:
        value, j = objective.along(self.coordinate, x), self.coordinate
        held = value(x[j]) - self._log_density(x[j])
        for k in rng.choice(self.masses.size, FEWEST_MOVES, p=self.masses):
            offer = rng.uniform(self.edges[k], self.edges[k + 1])
            offer = x[j] + wrap(offer - x[j], self.edges[-1] - self.edges[0])
            if np.log(rng.random()) < (weight := value(offer) - self._log_density(offer)) - held:
                x[j], held = offer, weight


class Conditionals:
    """A sampler of the `free` coordinates, given the others."""

    def __init__(
        self, objective: Objective, free: np.ndarray, periods: np.ndarray, xs: np.ndarray
    ) -> None:
        """xs are the points to be completed, with one start for the free coordinates in all."""
        effort = effort_for(objective.density)
        walls = Terrain(objective.density, objective.data, free).walls
        self.objective, self.free, self.seconds = objective, free, effort.seconds
        self.smooth = free & ~np.isin(np.arange(free.size), [each.coordinate for each in walls])
        affordable = min(0.1 / self.seconds, len(xs) / 20)
        surveyed = int(np.clip(affordable, FEWEST_SURVEYED, MOST_SURVEYED))
        self.summits = Summits(objective, self.smooth, periods, xs, surveyed)
        x = xs[0].copy()
        x[self.smooth] = self.summits.guide(x, self.summits.conditional(x))[0].summit
        self.walled = [
            _Walled.of(screen(objective.along(w.coordinate, x), w, x[w.coordinate], effort.looks))
            for w in walls
        ]

    @property
    def is_costly(self) -> bool:
        """Whether chains gain from threads. Short calls would only queue for Python's lock."""
        return self.seconds > 1e-3

    def _count_moves(self, acceptance: float) -> int:
        most = np.clip(PATIENCE / self.seconds, FEWEST_MOVES, MOST_MOVES)
        wanted = np.ceil(np.log(UNMOVED) / np.log(1 - acceptance))
        return int(np.clip(wanted, FEWEST_MOVES, most))

    def _draw(
        self,
        summits: Summits,
        x: np.ndarray,
        standard: np.ndarray,
        moves: int,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, list[float]]:
        """Fill in x. Returns its place in the guide's standard coordinates, and its `STATS`."""
        function = summits.conditional(x)
        guide, height = summits.guide(x, function)

        def log_weight(standard: np.ndarray) -> float:
            value = function(guide.place(standard))[0] if guide.holds(standard) else -np.inf
            return value - height - guide.log_density(standard)

        held, accepted, weights = log_weight(standard), 0, []
        for move in range(moves):
            # Where many moves are needed the guide fits badly, and short ones reach its tails.
            is_local = move >= FEWEST_MOVES and move % 2 == 1
            offer = guide.student.propose(standard, LOCAL_STEP if is_local else 1.0, rng)
            weight = log_weight(offer)
            taken = weight > held + np.log(rng.random())
            if taken:
                standard, held = offer, weight
            if not is_local:
                weights.append(weight)
                accepted += taken
        x[self.smooth] = guide.place(standard)
        for walled in self.walled:
            walled.move(self.objective, x, rng)
        lp = held + guide.log_density(standard)
        return standard, [lp, accepted / len(weights), moves, weights[0]]

    def run_chain(
        self, xs: np.ndarray, rng: np.random.Generator, progress: Progress, stop: threading.Event
    ) -> tuple[np.ndarray, np.ndarray]:
        """The completed xs and their `STATS`, up to a `stop`."""
        x, standard = xs[0].copy(), np.zeros(self.smooth.sum())
        summits, accepted = self.summits.copy(), 0.5
        points, stats = [], []
        for count, given in enumerate([*[xs[0]] * WARM_UP, *xs]):
            if stop.is_set():
                break
            x = np.where(self.free, x, given)
            moves = self._count_moves(accepted / (count + 1))
            standard, row = self._draw(summits, x, standard, moves, rng)
            accepted += row[1]
            points.append(x)
            stats.append(row)
            progress.advance(count >= WARM_UP)
        return (
            np.reshape(points[WARM_UP:], (-1, x.size)),
            np.reshape(stats[WARM_UP:], (-1, len(STATS))),
        )


def fidelity_of(stats: dict[str, np.ndarray]) -> Fidelity:
    acceptance = float(stats["acceptance_rate"].mean())
    memory = float(((1 - acceptance) ** stats["n_steps"]).mean())
    return Fidelity(acceptance, pareto_k(stats["log_weight"].ravel()), memory)
