"""Where a model's walls are, and coordinates in which the cell between two walls has no ends."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import ancestors
from scipy.special import expit, log_expit

from circopula.distributions.distribution import joint_of
from circopula.distributions.numerics.angles import TURN, wrap, wrap_positive
from circopula.models.inference.density import Data, Density, copula_variables
from circopula.models.inference.transforms import Folded

SAME_WALL = 1e-11  # closer angles differ by rounding alone, as 10° does from 370°
EDGE = 12.0  # in a chart, the closest that an estimate comes to a wall: 6e-6 of the cell's width

type Smooth = Callable[[np.ndarray], tuple[float, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Walls:
    """The walls along one coordinate. Cell i runs from `positions[i]` to the next."""

    coordinate: int
    positions: np.ndarray
    period: float
    tied: np.ndarray

    @classmethod
    def at(cls, coordinate: int, positions: np.ndarray, period: float) -> "Walls":
        ordered = np.sort(wrap_positive(positions, period))
        first = np.flatnonzero(np.diff(ordered, prepend=ordered[-1] - period) > SAME_WALL)
        counts = np.diff(first, append=first[0] + ordered.size)
        return cls(coordinate, ordered[first], period, counts > 1)

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.positions, append=self.positions[0] + self.period)

    def cell_of(self, angle: np.ndarray | float) -> np.ndarray:
        index = np.searchsorted(self.positions, wrap_positive(angle, self.period), side="right")
        return (index - 1) % self.positions.size

    def nearest_is_tied(self, angle: float) -> bool:
        return bool(self.tied[abs(wrap(self.positions - angle, self.period)).argmin()])

    def bounds(self, angle: float) -> tuple[float, float]:
        """The lower wall, on the same winding as the angle, and the width of its cell."""
        cell = int(self.cell_of(angle))
        following = self.positions[(cell + 1) % self.positions.size]
        width = float(wrap_positive(following - self.positions[cell], self.period)) or self.period
        turns = np.rint((angle - self.positions[cell] - width / 2) / self.period)
        return self.positions[cell] + turns * self.period, width


class Chart(NamedTuple):
    """Coordinates u with x = low + width · sigmoid(u) where width > 0, and x = u elsewhere."""

    low: np.ndarray
    width: np.ndarray

    def to_x(self, u: np.ndarray) -> np.ndarray:
        return np.where(self.width > 0, self.low + self.width * expit(u), u)

    def to_u(self, x: np.ndarray) -> np.ndarray:
        u, inside = x.copy(), self.width > 0
        share = np.clip((x - self.low)[inside] / self.width[inside], 1e-9, 1 - 1e-9)
        u[inside] = np.log(share / (1 - share))
        return u

    def clearance(self, u: np.ndarray) -> np.ndarray:
        """The distance to the nearer wall; infinite where there is none."""
        return np.where(self.width > 0, self.width * expit(-abs(u)), np.inf)

    def pull_back(self, objective: Smooth, jacobian: bool) -> Smooth:
        """The objective as a function of u."""
        inside = np.flatnonzero(self.width > 0)
        low, width = self.low[inside], self.width[inside]

        def function(u: np.ndarray) -> tuple[float, np.ndarray]:
            x, t = u.copy(), u[inside]
            share, rest = expit(t), expit(-t)
            x[inside] = low + width * share
            value, gradient = objective(x)
            gradient[inside] *= width * share * rest
            if jacobian:
                value += float((np.log(width) + log_expit(t) + log_expit(-t)).sum())
                gradient[inside] += rest - share
            return value, gradient

        return function


class Terrain:
    """The walls of a model on one data set.

    A coordinate that is by itself the mean (or origin) of some angles has `Walls`. Coordinates
    that move means together, as regression coefficients do, are `tangled`: their walls are oblique.
    """

    def __init__(self, density: Density, data: Data, free: np.ndarray | None = None) -> None:
        """Only the `free` coordinates are surveyed; by default, all."""
        self.size = density.start.size
        self.walls: list[Walls] = []
        self.tangled = np.zeros(self.size, bool)
        observed = [rv for rv in copula_variables(density.model) if joint_of(rv).has_seam]
        joints = [joint_of(rv) for rv in observed]
        self.bounded = all(joint.resolution is not None for joint in joints)
        feeding = set(ancestors([joint.seam() for joint in joints], blockers=density.variables))
        moving = density.mask(feeding.__contains__)
        candidates = np.flatnonzero(moving if free is None else moving & free)
        if not candidates.size:
            return

        def graphs() -> list:
            angles = [density.model.rvs_to_values[rv] for rv in observed]
            parts = zip(angles, joints, strict=True)
            triples = [
                pt.broadcast_arrays(at, joint.seam(), joint.marginal.periods())
                for y, joint in parts
                for at in joint.wall_angles(y)
            ]
            return [pt.concatenate([t[k].ravel() for t in triples]) for k in range(3)]

        self._seams = density.function("seams", graphs, data)
        self._survey(density, candidates)

    def _survey(self, density: Density, candidates: np.ndarray) -> None:
        """Nudge each candidate, at two arbitrary points, and see which origins move and how."""
        rng, nudge = np.random.default_rng(0), 1e-3
        bases = density.start + rng.uniform(0.05, 0.3, size=(2, self.size))
        angles, seam, periods = self._seams(bases[0])
        used, other_seam = ~np.isnan(angles + periods), self._seams(bases[1])[1]
        movers, moved = np.zeros(angles.size, int), {}
        for j in candidates:
            step = nudge * (np.arange(self.size) == j)
            pairs = zip(bases, (seam, other_seam), strict=True)
            slopes = np.array([wrap(self._seams(x + step)[1] - at) / nudge for x, at in pairs])
            moved[j] = np.flatnonzero(used & (abs(slopes) > 1e-9).any(axis=0))
            self.tangled[j] = (abs(slopes[:, moved[j]] - 1) > 1e-6).any()
            movers[moved[j]] += 1
        for j, which in moved.items():
            self.tangled[j] |= (movers[which] > 1).any() or np.unique(periods[which]).size > 1
            if which.size and not self.tangled[j]:
                positions = (angles - seam)[which] + bases[0, j]
                positions = np.append(positions, _prior_bounds(density, j))
                self.walls.append(Walls.at(int(j), positions, float(periods[which[0]])))

    def chart(self, x: np.ndarray) -> Chart:
        """The coordinates of the cells that hold x."""
        low, width = np.zeros((2, self.size))
        for walls in self.walls:
            low[walls.coordinate], width[walls.coordinate] = walls.bounds(x[walls.coordinate])
        return Chart(low, width)

    def clearance(self, x: np.ndarray) -> float:
        """The distance from an origin to the nearest observed angle."""
        if not self.walls and not self.tangled.any():
            return np.inf
        angles, seam, periods = self._seams(x)
        return float(np.nanmin(abs(wrap(angles - seam, periods))))


def _prior_bounds(density: Density, coordinate: int) -> list[float]:
    """The ends of a prior that covers part of the circle are walls too."""
    which, index = density.locate(coordinate)
    transform = density.transforms[which]
    if not isinstance(transform, Folded):
        return []
    shape, uniform = density.shapes[which], density.variables[which].owner.op.name == "uniform"
    low, high = (np.broadcast_to(end, shape).flat[index] for end in (transform.low, transform.high))
    return [] if abs(high - low - TURN) < 1e-6 and uniform else [low, high]
