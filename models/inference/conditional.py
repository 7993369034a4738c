"""Draws of some coordinates given each of many values of the others: the second stage of a cut.

For each given value, a Student t at the conditional mode proposes several independent Metropolis
moves. One move from the last draw would not converge to the conditional (Plummer 2015). So the last
draw is first carried along with the mode, which leaves the moves only a change of shape to mend.
"""

import threading
from typing import NamedTuple

import numpy as np

from circopula.distributions.numerics.angles import wrap
from circopula.models.inference.density import Objective
from circopula.models.inference.diagnostics import Fidelity, pareto_k
from circopula.models.inference.effort import effort_for
from circopula.models.inference.guides import Guides
from circopula.models.inference.screen import StepProposal, screen
from circopula.models.inference.walls import Terrain
from circopula.models.runtime.progress import Progress

# All of these are chosen, not measured. Seconds are the nominal ones of `effort`.

# At how many given values the curvature is measured: more fit the guides better, and cost Hessians.
FEWEST_SURVEYED, MOST_SURVEYED = 5, 16
SURVEY_SECONDS = 0.1  # for one evaluation at each of them
DRAWS_PER_SURVEYED = 20  # so that a short run does not go mostly on the survey

# How many moves a draw gets: more forget the last draw better, and each costs an evaluation.
FEWEST_MOVES, MOST_MOVES = 2, 10
ALL_REFUSED = 0.05  # the chance aimed at, that a draw's moves are all refused
SECONDS_PER_DRAW = 0.015  # which overrules that aim
WALLED_MOVES = 2  # of each coordinate that has walls
WARM_UP = 3  # times that a chain's first draw is repeated, to leave the mode that it starts at
LOCAL_STEP = 0.6  # of `Student.propose`: the offer keeps a correlation of 0.8 with the last point

LEAST_THREADED_SECONDS = 1e-3  # shorter evaluations would only queue for Python's lock


class _Stats(NamedTuple):
    """The statistics of one draw."""

    lp: float
    """The log-density, less that at the conditional mode."""
    acceptance_rate: float
    """Of the independent moves."""
    n_steps: int
    log_weight: float
    """Of the target over the guide, at the first offer."""


STATS = _Stats._fields


def _move_across_walls(
    objective: Objective, x: np.ndarray, j: int, proposal: StepProposal, rng: np.random.Generator
) -> None:
    """Change x[j] in place, by independence Metropolis moves.

    The proposal is that of `jumps.between_cells`. That move leaves a cell's inside to NUTS, which
    does not run here, so this one takes offers from every cell.
    """
    log_density = objective.along(j, x)

    def log_weight(angle: float) -> float:
        return log_density(angle) - proposal.log_density(angle)

    current_weight = log_weight(x[j])
    for k in rng.choice(proposal.masses.size, WALLED_MOVES, p=proposal.masses):
        offer = rng.uniform(proposal.edges[k], proposal.edges[k + 1])
        offer = x[j] + wrap(offer - x[j], proposal.period)
        offer_weight = log_weight(offer)
        if np.log(rng.random()) < offer_weight - current_weight:
            x[j], current_weight = offer, offer_weight


class Conditionals:
    """A sampler of the `free` coordinates, given the others."""

    def __init__(
        self, objective: Objective, free: np.ndarray, periods: np.ndarray, xs: np.ndarray
    ) -> None:
        """xs are the points to be completed, with one start for the free coordinates in all."""
        effort = effort_for(objective.density)
        all_walls = Terrain(objective.density, objective.data, free).walls
        self.objective = objective
        self.free = free
        self.seconds = effort.seconds
        self.smooth = free.copy()
        """The free coordinates that have no walls."""
        for walls in all_walls:
            self.smooth[walls.coordinate] = False

        affordable = min(SURVEY_SECONDS / self.seconds, len(xs) / DRAWS_PER_SURVEYED)
        surveyed = int(np.clip(affordable, FEWEST_SURVEYED, MOST_SURVEYED))
        self.guides = Guides(objective, self.smooth, periods, xs, surveyed)

        x = xs[0].copy()
        guide, _ = self.guides.guide(x, self.guides.conditional(x))
        x[self.smooth] = guide.mode
        self.walled_proposals: dict[int, StepProposal] = {}
        for walls in all_walls:
            j = walls.coordinate
            scan = screen(objective.along(j, x), walls, x[j], effort.screen_budget)
            self.walled_proposals[j] = StepProposal.from_screens([scan])

    @property
    def is_costly(self) -> bool:
        """Whether an evaluation is so long that chains gain from threads."""
        return self.seconds > LEAST_THREADED_SECONDS

    def _count_moves(self, acceptance: float) -> int:
        affordable = np.clip(SECONDS_PER_DRAW / self.seconds, FEWEST_MOVES, MOST_MOVES)
        wanted = np.ceil(np.log(ALL_REFUSED) / np.log(1 - acceptance))
        return int(np.clip(wanted, FEWEST_MOVES, affordable))

    def _draw(
        self,
        guides: Guides,
        x: np.ndarray,
        standard: np.ndarray,
        moves: int,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, _Stats]:
        """Fill in the free coordinates of x, starting at `standard` in the guide's coordinates.

        Returns where it ended in those coordinates, which is where the next draw starts.
        """
        function = guides.conditional(x)
        guide, value_at_mode = guides.guide(x, function)

        def log_weight(standard: np.ndarray) -> float:
            value = function(guide.place(standard))[0] if guide.holds(standard) else -np.inf
            return value - value_at_mode - guide.log_density(standard)

        current_weight = log_weight(standard)
        independent_weights, independent_accepted = [], []
        for move in range(moves):
            # Where many moves are needed the guide fits badly, and short ones reach its tails.
            is_local = move >= FEWEST_MOVES and move % 2 == 1
            offer = guide.student.propose(standard, LOCAL_STEP if is_local else 1.0, rng)
            offer_weight = log_weight(offer)
            accepted = offer_weight > current_weight + np.log(rng.random())
            if accepted:
                standard, current_weight = offer, offer_weight
            if not is_local:
                independent_weights.append(offer_weight)
                independent_accepted.append(accepted)
        x[self.smooth] = guide.place(standard)
        for j, proposal in self.walled_proposals.items():
            _move_across_walls(self.objective, x, j, proposal, rng)
        return standard, _Stats(
            lp=current_weight + guide.log_density(standard),
            acceptance_rate=sum(independent_accepted) / len(independent_accepted),
            n_steps=moves,
            log_weight=independent_weights[0],
        )

    def run_chain(
        self, xs: np.ndarray, rng: np.random.Generator, progress: Progress, stop: threading.Event
    ) -> tuple[np.ndarray, np.ndarray]:
        """The completed xs and their `STATS`, up to a `stop`."""
        guides = self.guides.copy()
        x = xs[0].copy()
        standard = np.zeros(self.smooth.sum())
        acceptance_sum = 0.5  # as if one draw had been made, with half of its moves accepted
        points, stats = [], []
        for done, incomplete in enumerate([xs[0]] * WARM_UP + list(xs)):
            if stop.is_set():
                break
            x = np.where(self.free, x, incomplete)
            moves = self._count_moves(acceptance_sum / (done + 1))
            standard, row = self._draw(guides, x, standard, moves, rng)
            acceptance_sum += row.acceptance_rate
            is_kept = done >= WARM_UP
            if is_kept:
                points.append(x)
                stats.append(row)
            progress.advance(1 if is_kept else 0)
        return np.reshape(points, (-1, x.size)), np.reshape(stats, (-1, len(STATS)))


def fidelity_of(stats: dict[str, np.ndarray]) -> Fidelity:
    acceptance = float(stats["acceptance_rate"].mean())
    memory = float(((1 - acceptance) ** stats["n_steps"]).mean())
    return Fidelity(acceptance, pareto_k(stats["log_weight"].ravel()), memory)
