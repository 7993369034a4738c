"""Kernels that depend on distance."""

import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.compile import SharedVariable

from circopula.distributions.backend.evaluate import evaluate
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import Numbers
from circopula.distributions.kernels.base import Kernel, as_points, as_shared, known_value
from circopula.distributions.kernels.distances import Chordal, distance
from circopula.distributions.numerics.fast_exp import exp_minus
from circopula.distributions.parameters import Angle, Domain, Interval, Positive
from circopula.distributions.solvers.base import Solver
from circopula.distributions.solvers.directions.base import DirectionSolver
from circopula.distributions.solvers.directions.blocks import chain
from circopula.distributions.solvers.directions.in_blocks import DENSE_DIRECTIONS, BlockDirections
from circopula.distributions.solvers.gaussian.dense import Dense
from circopula.distributions.solvers.gaussian.vecchia import Vecchia
from circopula.distributions.solvers.neighbours import sequential

# The most sites that "auto" gives the dense solver. Chosen, not measured: exactness against a cost
# that grows as the cube.
MOST_DENSE_SITES = 2000
# On 2,000 sites the MLE is then within 0.03 standard errors of the exact one (docs/benchmarks.md).
DEFAULT_NEIGHBOURS = 20
# For a block of the projected copula. docs/mathematics.md, "Integrating the radii out", gives the
# error with this many.
BLOCK_NEIGHBOURS = 48
NUGGET = Interval(0, 1, allow_low=True)
_log = logging.getLogger("pymc.circopula")  # PyMC prints what its children log

type Neighbours = int | Literal["auto", "exact"]


def count_neighbours(neighbours: Neighbours, sites: int) -> int | None:
    """Return how many neighbours the Vecchia solver takes, or None for the dense solver."""
    if neighbours == "auto":
        return DEFAULT_NEIGHBOURS if sites > MOST_DENSE_SITES else None
    if neighbours == "exact":
        return None
    if not isinstance(neighbours, int | np.integer) or neighbours < 1:
        raise ValueError(
            f'neighbours must be a positive integer, "auto" or "exact", not {neighbours}.'
        )
    return neighbours


class Stationary(Kernel):
    """A correlation that falls with distance, and the base class for your own such kernel.

        Ω[h, k] = (1 − nugget) · profile(decay · distance) for h ≠ k

    A subclass overrides `profile`. It may add to `parameters`, which must keep `decay`.

    Args:
        coords: The sites: (sites, dimensions), or a vector of points on a line.
        *values: The parameters, in the order of `parameters`. By default there is only `decay`,
            the reciprocal of the range, which is above 0.
        nugget: The share of the variance that no other site explains, in [0, 1). Give one for
            noisy readings. Repeated sites need one.
        ratio: The range along `angle` over the range across it. Give both if the correlation
            reaches further in one direction (geometric anisotropy).
        angle: That direction, in radians anticlockwise from the first axis (east).
        lonlat: Set it if `coords` are longitude and latitude in degrees. Distances are then chords
            in km, and `decay` is per km.
        neighbours: A count selects the Vecchia approximation, in which more neighbours are slower
            and closer; "exact" selects the dense solver. "auto" takes 20 neighbours above 2,000
            sites; for the projected copula, 48 for each block of sites above 400 readings.
        **named: The parameters by name.

    Examples:
        >>> class Cauchy(cc.Stationary):
        ...     def profile(self, r):
        ...         return 1 / (1 + r**2)
        >>> Cauchy([0.0, 1.0, 2.0], decay=1.0, nugget=0.2).matrix()[0].round(2)
        array([1.  , 0.4 , 0.16])
    """

    parameters = {"decay": Positive()}
    neighbourhoods: tuple[Tensor, ...] = ()
    """The `Neighbourhoods` of the Vecchia solver, once the kernel is `prepared`."""

    def __init__(
        self,
        coords: Numbers,
        *values: Tensor,
        nugget: Tensor | None = None,
        ratio: Tensor | None = None,
        angle: Tensor | None = None,
        lonlat: bool = False,
        neighbours: Neighbours = "auto",
        **named: Tensor,
    ) -> None:
        super().__init__(coords, *values, **named)
        sites = known_value(self.points)
        # Named coordinates, as of pm.Data, may be given other values later.
        may_change = isinstance(coords, SharedVariable) and bool(coords.name)
        if lonlat and may_change:
            raise ValueError("lonlat= converts the coordinates once, so it cannot follow pm.Data.")
        if sites is None and (lonlat or neighbours not in ("auto", "exact")):
            raise ValueError("lonlat= and neighbours= need coordinates that are numbers.")
        self.globe = Chordal.around(sites) if lonlat and sites is not None else None
        if self.globe and sites is not None:
            sites = self.globe.embed(sites)
            self._set(points=pytensor.shared(sites))
        self._set_options(sites, nugget, ratio, angle)
        self._choose_solver(sites, neighbours, may_change)

    def _set_options(
        self,
        sites: np.ndarray | None,
        nugget: Tensor | None,
        ratio: Tensor | None,
        angle: Tensor | None,
    ) -> None:
        """Check the optional parameters, and declare those that are not None."""
        if (ratio is None) != (angle is None):
            raise ValueError("Anisotropy needs both ratio= and angle=.")
        if ratio is not None and sites is not None and sites.shape[1] < 2:
            raise ValueError("Anisotropy needs at least two coordinates.")
        self.nugget = self.ratio = self.angle = None
        if nugget is not None:
            self._set_parameter("nugget", nugget, NUGGET)
        if ratio is not None:
            self._set_parameter("ratio", ratio, Positive())
            self._set_parameter("angle", angle, Angle())
        if nugget is None and sites is not None and len(np.unique(sites, axis=0)) < len(sites):
            raise ValueError(
                "Some sites are repeated, which makes the correlation matrix singular. "
                "Add a nugget, or average the repeats."
            )

    def _choose_solver(
        self, sites: np.ndarray | None, neighbours: Neighbours, may_change: bool
    ) -> None:
        """Set `neighbours` and `dense` for the Gaussian solver, and `automatic`.

        That lets the projected copula decide on blocks by itself, from the number of readings.
        """
        self.neighbours = None if sites is None else count_neighbours(neighbours, len(sites))
        fixed = sites is not None and not may_change  # blocks would not follow a change
        self.automatic = neighbours == "auto" and (fixed or self.neighbours is not None)
        self.dense = self.neighbours is None
        if self.neighbours and neighbours == "auto":
            _log.info(
                f"Above {MOST_DENSE_SITES:,} sites the likelihood is the Vecchia approximation; "
                'neighbours="exact" declines it.'
            )

    def profile(self, r: Tensor) -> Tensor:
        """The correlation as a function of scaled distance. Override it in a subclass.

        Args:
            r: A tensor of decay · distance, at least 0.

        Returns:
            A tensor of correlations, which must be 1 at r = 0.
        """
        raise NotImplementedError(f"{type(self).__name__} must define profile(r).")

    def correlation(self, a: Tensor, b: Tensor) -> Tensor:
        smooth = self.profile(self.decay[..., None] * distance(a, b, self.ratio, self.angle))
        return smooth if self.nugget is None else (1 - self.nugget[..., None]) * smooth

    @classmethod
    def domains(cls, points: np.ndarray) -> dict[str, Domain]:
        # The prior's median range is the sites' spread, whatever their unit.
        spread = float(np.sqrt(points.var(axis=0).sum()))
        return cls.parameters | {"decay": Positive(start=1 / (spread or 1.0))}

    def locate(self, new: ArrayLike) -> np.ndarray:
        return self.globe.embed(as_points(new).data) if self.globe else super().locate(new)

    def prepared(self, observed: np.ndarray | None) -> Self:
        already_prepared = self.neighbourhoods and observed is None
        if self.dense or already_prepared:
            return self
        points = evaluate(self.points)[0]
        if observed is None:
            observed = np.ones(len(points), bool)
        # Sites without data come last, so that no other site relies on them.
        groups = [np.flatnonzero(observed), np.flatnonzero(~observed)]
        assert self.neighbours
        neighbourhoods = sequential(points, np.empty(0, int), groups, self.neighbours)
        return self.replace(
            neighbourhoods=as_shared(neighbourhoods), observed=pytensor.shared(observed)
        )

    def solver(self) -> Solver:
        return Dense(self) if self.dense else Vecchia(self.prepared(None))

    def prepared_for_directions(self, observed: np.ndarray | None) -> Self:
        already_prepared = self.blocks and observed is None
        few_sites = isinstance(self.size, int) and self.size <= DENSE_DIRECTIONS
        stays_dense = self.dense and (few_sites or not self.automatic)
        if already_prepared or stays_dense:
            return self
        points = evaluate(self.points)[0]
        readings = np.arange(len(points)) if observed is None else np.flatnonzero(observed)
        if self.dense and readings.size <= DENSE_DIRECTIONS:
            return self.replace(neighbours=None, blocks=())
        count = BLOCK_NEIGHBOURS if self.automatic else self.neighbours
        assert count
        blocks = chain(points[readings], count)
        blocks = blocks._replace(members=readings[blocks.members].astype(np.int32))
        shared = as_shared([*blocks, *blocks.pairs()])
        return self.prepared(observed).replace(neighbours=count, blocks=shared)

    def direction_solver(self) -> DirectionSolver:
        # A kernel that was not prepared for its data stays exact if it can.
        if self.dense and not self.blocks:
            return super().direction_solver()
        return BlockDirections(self.prepared_for_directions(None))

    # What `BlockDirections` asks of a kernel. New points are numbered after the own ones.

    def count(self, new: np.ndarray) -> int:
        """The number of new points."""
        return len(new)

    def places(self, indices: np.ndarray, new: np.ndarray | None = None) -> np.ndarray:
        """(index, dimensions): the coordinates in which these points' neighbours are sought."""
        points = evaluate(self.points)[0]
        if new is not None:
            points = np.concatenate([points, new])
        return points[indices]

    def pairing(self, pairs: np.ndarray, new: np.ndarray | None = None) -> Sequence[np.ndarray]:
        """The index arrays that `paired` needs for these pairs of points, (2, pair)."""
        first, second = pairs
        return first, second

    def paired(self, pairing: Sequence[Tensor], new: np.ndarray | None = None) -> Tensor:
        """(batch, pair): the correlations of the pairs that `pairing` was made for."""
        first, second = pairing
        return self.among(first, second, new)


class _OneDecay(Stationary):
    """It only tells type checkers that the ready kernels take `decay`."""

    if TYPE_CHECKING:  # at run time a subclass may declare further parameters

        def __init__(
            self,
            coords: Numbers,
            decay: Tensor,
            *,
            nugget: Tensor | None = None,
            ratio: Tensor | None = None,
            angle: Tensor | None = None,
            lonlat: bool = False,
            neighbours: Neighbours = "auto",
        ) -> None: ...


class Exponential(_OneDecay):
    """The exponential kernel, for rough fields. It is the ready models' default in space.

        Ω[h, k] = exp(−r), with r = decay · distance

    `Stationary` describes the options `nugget`, `ratio`, `angle`, `lonlat` and `neighbours`.

    Args:
        coords: The sites: (sites, dimensions), or a vector of points on a line.
        decay: Above 0, per unit of distance. The correlation is about 0.05 at distance 3 / decay.

    Examples:
        >>> cc.Exponential([0.0, 1.0, 2.0], decay=1.0).matrix()[0].round(2)
        array([1.  , 0.37, 0.14])
    """

    def profile(self, r: Tensor) -> Tensor:
        return exp_minus(r)


class Matern32(_OneDecay):
    """The Matérn kernel of smoothness 3/2, for fields that are once differentiable.

        Ω[h, k] = (1 + √3 r) exp(−√3 r), with r = decay · distance

    `Stationary` describes the options `nugget`, `ratio`, `angle`, `lonlat` and `neighbours`.

    Args:
        coords: The sites: (sites, dimensions), or a vector of points on a line.
        decay: Above 0, per unit of distance. The correlation is about 0.05 at distance 2.7 / decay.

    Examples:
        >>> cc.Matern32([0.0, 1.0, 2.0], decay=1.0).matrix()[0].round(2)
        array([1.  , 0.48, 0.14])
    """

    def profile(self, r: Tensor) -> Tensor:
        scaled = np.sqrt(3) * r
        return (1 + scaled) * exp_minus(scaled)


class Matern52(_OneDecay):
    """The Matérn kernel of smoothness 5/2, for fields that are twice differentiable.

        Ω[h, k] = (1 + √5 r + 5r²/3) exp(−√5 r), with r = decay · distance

    `Stationary` describes the options `nugget`, `ratio`, `angle`, `lonlat` and `neighbours`.

    Args:
        coords: The sites: (sites, dimensions), or a vector of points on a line.
        decay: Above 0, per unit of distance. The correlation is about 0.05 at distance 2.6 / decay.

    Examples:
        >>> cc.Matern52([0.0, 1.0, 2.0], decay=1.0).matrix()[0].round(2)
        array([1.  , 0.52, 0.14])
    """

    def profile(self, r: Tensor) -> Tensor:
        scaled = np.sqrt(5) * r
        return (1 + scaled + scaled**2 / 3) * exp_minus(scaled)


class SquaredExponential(_OneDecay):
    """The squared exponential kernel, which is so smooth that it nearly always needs a nugget.

        Ω[h, k] = exp(−r²/2), with r = decay · distance

    `Stationary` describes the options `nugget`, `ratio`, `angle`, `lonlat` and `neighbours`.

    Args:
        coords: The sites: (sites, dimensions), or a vector of points on a line.
        decay: Above 0, per unit of distance. The correlation is about 0.05 at distance 2.4 / decay.

    Examples:
        >>> cc.SquaredExponential([0.0, 1.0, 2.0], decay=1.0).matrix()[0].round(2)
        array([1.  , 0.61, 0.14])
    """

    def profile(self, r: Tensor) -> Tensor:
        return exp_minus(r**2 / 2)


class Spherical(_OneDecay):
    """The spherical kernel, which reaches exactly 0. It is valid in up to three dimensions.

        Ω[h, k] = 1 − 3r/2 + r³/2 up to r = 1 and then 0, with r = decay · distance

    `Stationary` describes the options `nugget`, `ratio`, `angle`, `lonlat` and `neighbours`.

    Args:
        coords: The sites: (sites, dimensions), or a vector of points on a line.
        decay: Above 0, per unit of distance. The correlation is 0 from a distance of 1 / decay on.

    Examples:
        >>> cc.Spherical([0.0, 1.0, 2.0], decay=0.5).matrix()[0].round(2)
        array([1.  , 0.31, 0.  ])
    """

    def profile(self, r: Tensor) -> Tensor:
        inside = pt.minimum(r, 1.0)
        return 1 - 1.5 * inside + 0.5 * inside**3
