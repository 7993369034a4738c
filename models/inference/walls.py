"""Where a model's walls are, and coordinates in which the cell between two walls has no ends.

The Gaussian copula cuts the circle at an origin (the seam), which by default is opposite the mean.
When the origin passes an observed angle, that angle's normal score jumps between +∞ and −∞. The
parameter value at which it does so is a wall, and between two walls the likelihood is smooth.

Throughout, x is the model's vector of unconstrained coordinates, and u is the same point with each
walled coordinate replaced by the logit of its place in its cell. See docs/mathematics.md, "Walls".
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import expit, log_expit

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.distribution import joint_of
from circopula.distributions.numerics.angles import wrap, wrap_positive
from circopula.models.inference.density import Data, Density, copula_variables
from circopula.models.inference.transforms import Folded, spans_one_turn

# Radians. Chosen, not measured: well above rounding errors, and below any instrument's step.
SAME_WALL = 1e-11  # closer angles differ by rounding alone, as 10° does from 370°
SAME_CELL = 1e-12  # closer lower ends belong to one cell; distinct walls are `SAME_WALL` apart
# The largest |u| of an estimate, which is then e⁻¹² = 6e-6 of the cell's width from a wall. Chosen,
# not measured: close enough to stand for the wall, while the angle's score is still accurate.
EDGE = 12.0
# Of the cell's width. Chosen, not measured: it keeps u finite for a point on a wall.
LEAST_SHARE = 1e-9

# The survey takes the slope of each origin in each coordinate over this step. Its rounding error
# is about 1e-16 / NUDGE, so the two tolerances tell a slope of exactly 0 or 1 from any other.
NUDGE = 1e-3
ZERO_SLOPE_TOLERANCE, UNIT_SLOPE_TOLERANCE = 1e-9, 1e-6

type Smooth = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""A function that returns its value and its gradient."""


@dataclass(frozen=True, eq=False)
class Walls:
    """The walls along one coordinate. Cell i runs from `positions[i]` to the next."""

    coordinate: int
    positions: np.ndarray
    period: float
    tied: np.ndarray
    """For each wall, whether it comes from several equal angles."""

    @classmethod
    def at(cls, coordinate: int, positions: np.ndarray, period: float) -> "Walls":
        """The walls at these positions, which may repeat and be in any order and winding."""
        ordered = np.sort(wrap_positive(positions, period))
        firsts = np.flatnonzero(np.diff(ordered, prepend=ordered[-1] - period) > SAME_WALL)
        counts = np.diff(firsts, append=firsts[0] + ordered.size)
        return cls(coordinate, ordered[firsts], period, counts > 1)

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
        width = float(wrap_positive(following - self.positions[cell], self.period))
        if width == 0:  # a lone wall is both ends of its cell
            width = self.period
        turns = np.rint((angle - self.positions[cell] - width / 2) / self.period)
        return self.positions[cell] + turns * self.period, width


class Chart(NamedTuple):
    """Coordinates u with x = low + width · sigmoid(u) where width > 0, and x = u elsewhere."""

    low: np.ndarray
    width: np.ndarray

    def to_x(self, u: np.ndarray) -> np.ndarray:
        return np.where(self.width > 0, self.low + self.width * expit(u), u)

    def to_u(self, x: np.ndarray) -> np.ndarray:
        walled = self.width > 0
        share = np.clip((x - self.low)[walled] / self.width[walled], LEAST_SHARE, 1 - LEAST_SHARE)
        u = x.copy()
        u[walled] = np.log(share / (1 - share))
        return u

    def clearance(self, u: np.ndarray) -> np.ndarray:
        """The distance to the nearer wall; infinite where there is none."""
        return np.where(self.width > 0, self.width * expit(-abs(u)), np.inf)

    def pull_back(self, objective: Smooth, jacobian: bool) -> Smooth:
        """The objective as a function of u; with `jacobian`, as a log-density of u.

        The objective's gradient is changed in place. See docs/mathematics.md, "NUTS inside a cell".
        """
        walled = np.flatnonzero(self.width > 0)
        low, width = self.low[walled], self.width[walled]

        def function(u: np.ndarray) -> tuple[float, np.ndarray]:
            t = u[walled]
            share, rest = expit(t), expit(-t)
            x = u.copy()
            x[walled] = low + width * share
            value, gradient = objective(x)
            gradient[walled] *= width * share * rest
            if jacobian:
                value += float((np.log(width) + log_expit(t) + log_expit(-t)).sum())
                gradient[walled] += rest - share
            return value, gradient

        return function


def _seam_graphs(density: Density, observed: list[Tensor]) -> list[Tensor]:
    """Three vectors of one length: every angle that makes a wall, its origin, and its period."""
    triples = []
    for rv in observed:
        joint = joint_of(rv)
        for angles in joint.wall_angles(density.model.rvs_to_values[rv]):
            triples.append(pt.broadcast_arrays(angles, joint.seam(), joint.marginal.periods()))
    return [
        pt.concatenate([tensor.ravel() for tensor in column])
        for column in zip(*triples, strict=True)
    ]


class Terrain:
    """The walls of a model on one data set.

    A coordinate that is by itself the mean (or origin) of some angles has `Walls`. Coordinates
    that move means together, as regression coefficients do, are `oblique`, as their walls are.
    """

    def __init__(self, density: Density, data: Data, free: np.ndarray | None = None) -> None:
        """Only the `free` coordinates are surveyed; by default, all."""
        observed = [rv for rv in copula_variables(density.model) if joint_of(rv).has_seam]
        joints = [joint_of(rv) for rv in observed]
        self.size = density.start.size
        self.walls: list[Walls] = []
        self.oblique = np.zeros(self.size, bool)
        self.is_bounded = all(joint.resolution is not None for joint in joints)
        """Whether the likelihood is bounded even beside tied angles, as that of rounded ones is."""

        may_move_seam = density.feeding([joint.seam() for joint in joints])
        if free is not None:
            may_move_seam &= free
        if may_move_seam.any():
            self._seams = density.function("seams", lambda: _seam_graphs(density, observed), data)
            self._survey(density, np.flatnonzero(may_move_seam))

    def _origins(self, x: np.ndarray) -> np.ndarray:
        _, origins, _ = self._seams(x)
        return origins

    def _survey(self, density: Density, coordinates: np.ndarray) -> None:
        """Fill in `walls` and `oblique`, by nudging each coordinate at two arbitrary points.

        A coordinate has walls if it moves origins of one period at a slope of exactly 1, and no
        other coordinate moves them. The second point guards against a slope that is 0 or 1 at the
        first by chance.
        """
        rng = np.random.default_rng(0)
        point, other_point = density.start + rng.uniform(0.05, 0.3, size=(2, self.size))
        angles, origins, periods = self._seams(point)
        other_origins = self._origins(other_point)
        makes_wall = ~np.isnan(angles + periods)  # NaN marks missing or linear values

        moved_by: dict[int, np.ndarray] = {}
        mover_counts = np.zeros(angles.size, int)
        for j in coordinates:
            step = np.zeros(self.size)
            step[j] = NUDGE
            shift = self._origins(point + step) - origins
            other_shift = self._origins(other_point + step) - other_origins
            slopes = wrap([shift, other_shift]) / NUDGE
            moved = np.flatnonzero(makes_wall & (abs(slopes) > ZERO_SLOPE_TOLERANCE).any(axis=0))
            self.oblique[j] = (abs(slopes[:, moved] - 1) > UNIT_SLOPE_TOLERANCE).any()
            moved_by[int(j)] = moved
            mover_counts[moved] += 1

        for j, moved in moved_by.items():
            if (mover_counts[moved] > 1).any() or np.unique(periods[moved]).size > 1:
                self.oblique[j] = True
            if moved.size and not self.oblique[j]:
                # At a slope of 1, these are the values of x[j] that put an origin on its angle.
                positions = (angles - origins)[moved] + point[j]
                positions = np.append(positions, _prior_bounds(density, j))
                self.walls.append(Walls.at(j, positions, float(periods[moved[0]])))

    def chart(self, x: np.ndarray) -> Chart:
        """The map between x and u for the cell that holds x along each walled coordinate."""
        low, width = np.zeros((2, self.size))
        for walls in self.walls:
            low[walls.coordinate], width[walls.coordinate] = walls.bounds(x[walls.coordinate])
        return Chart(low, width)

    def clearance(self, x: np.ndarray) -> float:
        """The distance from an origin to the nearest observed angle."""
        if not self.walls and not self.oblique.any():
            return np.inf
        angles, origins, periods = self._seams(x)
        return float(np.nanmin(abs(wrap(angles - origins, periods))))


def _prior_bounds(density: Density, coordinate: int) -> list[float]:
    """The ends of a bounded prior, which are walls too unless it is uniform on the whole circle."""
    variable, index = density.locate(coordinate)
    transform = density.transforms[variable]
    if not isinstance(transform, Folded):
        return []
    low = np.broadcast_to(transform.low, density.shapes[variable]).flat[index]
    high = np.broadcast_to(transform.high, density.shapes[variable]).flat[index]
    if spans_one_turn(low, high) and density.variables[variable].owner.op.name == "uniform":
        return []
    return [low, high]
