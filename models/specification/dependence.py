"""A ready model's kernel: which family, with which extras, on which points."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import pymc as pm
import pytensor
from scipy.spatial import KDTree

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.kernels import (
    AR,
    AR1,
    ContinuousAR1,
    Cycle,
    Independent,
    Kernel,
    Stationary,
    Sum,
)
from circopula.distributions.kernels.autoregressive import Markov
from circopula.distributions.kernels.cycle import LatticeCycle
from circopula.distributions.kernels.distances import Chordal
from circopula.distributions.kernels.paced import Paced
from circopula.distributions.kernels.positions import Positional
from circopula.distributions.kernels.stationary import NUGGET, Neighbours, count_neighbours
from circopula.distributions.parameters import Domain, Interval, Positive, Weights
from circopula.models.data.values import Arguments
from circopula.models.runtime.limits import require_memory
from circopula.models.specification.families import Choice
from circopula.models.specification.priors import Declarer
from circopula.models.specification.terms import Term, terms_of

# The decay × distance at which a correlation counts as none: exp(−40) is lost in the rounding of 1.
VANISHED_EXPONENT = 40.0
# Chosen, not measured: a step of the Kalman filter costs the cube of the lags.
MOST_FILTERED_LAGS = 32
# A cycle needs two steps in a period (Nyquist's limit). This is 2, less a margin for rounding.
FEWEST_STEPS_IN_PERIOD = 1.999
PACE = "pace"  # the name under which a graph's functions can be loaded with other scores


class Pace(NamedTuple):
    """The `knots` and `scores` of a `Paced` kernel."""

    knots: np.ndarray
    scores: np.ndarray


@dataclass(frozen=True)
class Dependence:
    """The choice of a kernel along one axis, in time or across sites or variables."""

    choice: Choice
    """A name such as "matern32" or "ar1+cycle(24h)", a class, or a function of the points."""
    nugget: bool = False
    anisotropic: bool = False
    lonlat: bool = False
    neighbours: Neighbours = "auto"
    stride: int = 1
    """On a lattice, the observed angles are multiples of so many steps apart."""
    step: float = 1.0
    """One unit of the points in the times' own unit, which for dates is the hour."""
    dated: bool = False
    """Whether the times are dates."""
    pace: Pace | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.anisotropic and not self.is_a(Stationary):
            raise ValueError('Anisotropy needs a distance kernel, such as "exponential".')
        if self.nugget and not self.takes_nugget:
            raise ValueError(
                'A nugget needs a distance kernel, such as "exponential", or one such as "ar1".'
            )
        if len(self.terms) > 1 and self.neighbours not in ("auto", "exact"):
            raise ValueError("A sum of kernels has the exact likelihood alone: drop neighbours=.")
        lags = sum(term.order or 0 for term in self.terms)
        if self._is_sum and lags > MOST_FILTERED_LAGS:
            raise ValueError(
                f"In a sum or with a nugget, autoregressions may have {MOST_FILTERED_LAGS} lags "
                f'in all, not {lags}. For a season use a cycle, as in "ar1+cycle(24h)".'
            )

    @cached_property
    def terms(self) -> list[Term]:
        return terms_of(self.choice)

    @property
    def order(self) -> int | None:
        """The highest order of the autoregressions, if any is above 1."""
        return max(term.order or 0 for term in self.terms) or None

    def is_a(self, base: type) -> bool:
        """Whether every term's kernel is a subclass of `base`."""
        return all(term.is_a(base) for term in self.terms)

    @property
    def takes_nugget(self) -> bool:
        suited = len(self.terms) > 1 or self.is_a(Stationary) or self.is_a(Markov)
        return suited and not self.is_a(Independent)

    @property
    def takes_pace(self) -> bool:
        return self.is_a(AR1) or self.is_a(ContinuousAR1)

    @property
    def _is_one_distance_kernel(self) -> bool:
        return len(self.terms) == 1 and self.is_a(Stationary)

    @property
    def _is_sum(self) -> bool:
        """Whether a `Sum` is needed, as it also is to add a nugget to a Markov kernel."""
        return len(self.terms) > 1 or (self.nugget and not self.is_a(Stationary))

    @property
    def on_lattice(self) -> bool:
        """Whether the points must be whole steps."""
        return any(term.is_a(Positional) for term in self.terms)

    @property
    def hides_sign(self) -> bool:
        """Whether the data hold only even powers of an AR(1) coefficient, which hide its sign."""
        return any(term.is_a(AR1) for term in self.terms) and self.stride % 2 == 0

    def count_neighbours(self, size: int) -> int | None:
        """Return the number of Vecchia neighbours for `size` points, or None if it is exact."""
        return count_neighbours(self.neighbours, size) if self._is_one_distance_kernel else None

    def check_size(self, size: int, factorisations: int) -> None:
        """Refuse a likelihood of `size` points that cannot fit in memory.

        The bytes are rough allowances for the matrices, their gradients and temporary copies.
        """
        neighbours = self.count_neighbours(size)
        if neighbours is not None:
            block_rows = size * min(neighbours + 1, size)
            bytes_per_row = 14 * min(neighbours, size) + 16 * factorisations
            require_memory(
                block_rows * bytes_per_row,
                f"{size:,} sites with {neighbours} neighbours",
                "Take fewer neighbours.",
            )
        elif not self.is_a(Markov):
            matrices = 10 + factorisations
            require_memory(
                8 * size**2 * matrices,
                f"The exact likelihood of {size:,} points",
                "Use neighbours=20 with a distance kernel, a Markov kernel, or fewer points.",
            )

    def build(self, points: np.ndarray, declare: Declarer, axis: str, prefix: str = "") -> Kernel:
        """Declare the parameters in the model in context, and return the kernel.

        Args:
            points: The times or sites, of the shape (point, coordinate).
            declare: Adds each parameter to the model.
            axis: The name of the points' dimension in the model.
            prefix: Goes before the nugget's name, and any that another kernel has taken.
        """
        if not self.is_a(Kernel):  # the user's own function
            return self.terms[0].family(points)
        embedded = Chordal.around(points).embed(points) if self.lonlat else points
        taken = set(declare.roles)
        parameters_by_term = [
            self._declare_term(place, embedded, declare, axis, prefix, taken)
            for place in range(len(self.terms))
        ]

        of_terms: Arguments = {}
        of_sum: Arguments = {}
        if self.nugget:
            # Distance kernels hold the nugget themselves, or they would refuse repeated sites.
            holder = of_terms if self.is_a(Stationary) else of_sum
            holder["nugget"] = declare(prefix + "nugget", NUGGET)
        if self.anisotropic:
            of_terms["ratio"], of_terms["angle"] = declare.anisotropy()

        kernels: list[Kernel] = []
        for place, term in enumerate(self.terms):
            kernel = self._kernel_of(term, points, embedded, parameters_by_term[place] | of_terms)
            if isinstance(kernel, AR):
                lag_axis = _numbered("lag", place)
                declare.derived(_numbered("phi", place), kernel.coefficients(), (lag_axis,))
            kernels.append(kernel)
        if self.pace is not None:
            kernels = _paced(kernels, self.pace, declare)
        if len(kernels) > 1:
            of_sum["shares"] = _declare_shares(
                kernels, declare, prefix if "shares" in taken else ""
            )
        return Sum(kernels, **of_sum) if self._is_sum else kernels[0]

    def _kernel_of(
        self, term: Term, points: np.ndarray, embedded: np.ndarray, parameters: Arguments
    ) -> Kernel:
        """Build one term's kernel. `embedded` has the points in Euclidean coordinates."""
        family = cast(type[Kernel], term.family)
        if term.is_a(Cycle) and self.on_lattice:
            family = LatticeCycle
        if term.is_a(Stationary):
            neighbours = self.neighbours if self._is_one_distance_kernel else "exact"
            parameters = parameters | {"lonlat": self.lonlat, "neighbours": neighbours}
        takes_lonlat = term.is_a(Stationary) or term.is_a(Independent)
        shared_points = pytensor.shared(points if takes_lonlat else embedded)
        return family.on(shared_points, len(points), **parameters)

    def _declare_term(
        self,
        place: int,
        points: np.ndarray,
        declare: Declarer,
        axis: str,
        prefix: str,
        taken: set[str],
    ) -> Arguments:
        """Declare the parameters of the term at `place`, and return its kernel's arguments.

        A term that is like an earlier one is made the slower of the two, so they cannot swap.
        """
        term = self.terms[place]
        like_places = [earlier for earlier in range(place) if self.terms[earlier].is_like(term)]
        arguments: Arguments = {}
        for name, domain in self._domains(place, points).items():
            dims = self._add_dims(place, domain, axis)
            clashes = any(_numbered(name, other) in taken for other in range(len(self.terms)))
            stem = prefix + name if clashes else name
            full_name = _numbered(stem, place)
            if term.absent:
                declare.constant(full_name, domain, _at_independence(domain, points), dims)
            elif like_places and name in ("rho", "decay"):
                faster = _numbered(stem, like_places[-1])
                arguments[name] = declare.slower(full_name, domain, faster)
            else:
                arguments[name] = declare(full_name, domain, dims)
                if self._is_sum and (term.is_a(AR1) or term.is_a(AR)):
                    start = _autoregressive_start(place, term.order or 1)
                    declare.starts[full_name] = start if dims else start[0]
        if term.period:
            if term.is_a(Cycle) and self.on_lattice:
                arguments["decay"] = arguments["decay"] * self.step
            arguments["period"] = term.period / self.step
        return arguments

    def _add_dims(self, place: int, domain: Domain, axis: str) -> tuple[str, ...]:
        """Add a parameter's dimensions to the model: points by points, the lags, or none."""
        model = pm.modelcontext(None)
        if domain.core_ndim == 2:
            model.add_coord(f"other_{axis}", model.coords[axis])
            return (axis, f"other_{axis}")
        if domain.core_ndim:
            lag_axis = _numbered("lag", place)
            model.add_coord(lag_axis, range(1, (self.terms[place].order or 1) + 1))
            return (lag_axis,)
        return ()

    def _domains(self, place: int, points: np.ndarray) -> dict[str, Domain]:
        """Return the domain of each parameter of the term at `place`, with its starting value."""
        term = self.terms[place]
        if term.period:
            self._check_period(term.period, term.has_unit, points)
            return {"decay": Positive(start=0.1 / term.period)}  # it fades over ten periods
        if term.is_a(AR1) and (self.hides_sign or self.pace is not None):
            return {"rho": Interval(0, 1)}
        domains = cast(type[Kernel], term.absent or term.family).domains(points)
        decay = domains.get("decay")
        if place > 0 and isinstance(decay, Positive):
            # Each later term of a sum starts at three times the range.
            return domains | {"decay": replace(decay, start=decay.start / 3**place)}
        return domains

    def _check_period(self, period: float, has_unit: bool, points: np.ndarray) -> None:
        if has_unit and not self.dated:
            raise ValueError(
                "A period with a unit needs times that are dates. Give dates, or the period as a "
                "bare number in the times' own unit, as in cycle(24)."
            )
        gap = self.step * self.stride * abs(np.diff(points[:, 0])).min(initial=np.inf)
        if np.isfinite(gap) and period < FEWEST_STEPS_IN_PERIOD * gap:
            hours = " hours" if self.dated else ""
            raise ValueError(
                f"Times {gap:g}{hours} apart cannot show a cycle of {period:g}{hours}. A period "
                "must be two steps or more; for dates give its unit, as in cycle(24h) or cycle(1y)."
            )


def _paced(kernels: list[Kernel], pace: Pace, declare: Declarer) -> list[Kernel]:
    """Put the kernels on a clock whose speed follows the scores of `pace`."""
    wander = declare("wander", Paced.parameters["wander"])
    scores = pytensor.shared(pace.scores, name=PACE)
    return [Paced(cast(Markov, kernel), pace.knots, wander, scores) for kernel in kernels]


def _declare_shares(kernels: list[Kernel], declare: Declarer, prefix: str) -> Tensor:
    """Declare each kernel's share of the variance of a sum."""
    labels = [f"{number}: {kernel.describe()}" for number, kernel in enumerate(kernels, start=1)]
    pm.modelcontext(None).add_coord(f"{prefix}part", labels)
    return declare(f"{prefix}shares", Weights(), (f"{prefix}part",))


def _autoregressive_start(place: int, order: int) -> np.ndarray:
    """Return a start (lag,) for an autoregression in a sum: at lag one 1/2, 7/8, ... by its place.

    At the usual start, zero, such a term could not be told from a nugget.
    """
    start = np.zeros(order)
    start[0] = 1 - 0.5 / 4**place
    return start


def _at_independence(domain: Domain, points: np.ndarray) -> np.ndarray:
    """Return a correlation of 0, or a decay at which even the closest two points have none."""
    if not isinstance(domain, Positive):
        return np.eye(len(points)) if domain.core_ndim == 2 else np.zeros(())
    distinct = np.unique(points, axis=0)
    closest = 1.0
    if len(distinct) > 1:
        distances, _ = KDTree(distinct).query(distinct, k=2)  # to itself, and to its nearest
        closest = distances[:, 1].min()
    return np.array(VANISHED_EXPONENT / closest)


def _numbered(name: str, place: int) -> str:
    """Return "rho" for the first term of a sum, "rho_2" for the second, and so on."""
    return f"{name}_{place + 1}" if place else name
