"""The interface of a copula, and of the conditional laws that it predicts with."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import Component
from circopula.distributions.kernels import Kernel
from circopula.distributions.kernels.autoregressive import Markov
from circopula.distributions.parameters import Domain
from circopula.distributions.solvers.base import NO_BLUR, Scores, Solver
from circopula.distributions.solvers.base import Points as Points

COPULAS: dict[str, type["Copula"]] = {}
LEAVE_ONE_OUT, SEQUENTIAL = "leave-one-out", "sequential"

# `normal_nodes` span so many standard deviations each way. A normal has 7e-6 of its mass beyond.
NODE_RANGE = 4.5
# Chosen, not measured: an sd of 1e-10 shows in no prediction, and can be divided by.
LEAST_VARIANCE = 1e-20


@dataclass(frozen=True, eq=False)
class Ahead:
    """Forecasts under a Markov kernel, in one pass. Their laws are those of unrounded angles."""

    origins: np.ndarray
    """Own point k is given the points up to and including origins[k] < k; −1 is none."""
    wanted: np.ndarray | slice = field(default_factory=lambda: slice(None))
    """The own points whose laws are returned."""
    leaps: Tensor | None = None
    """(replicate, point, part): each part's correlation from the origin, where the kernel's steps
    since then would tell of the future. For first-order parts under the projected copula."""

    def on(self, kernel: Kernel) -> tuple[Markov, Tensor]:
        """Return the kernel and the origins for its solvers; raise unless it allows one pass."""
        if not isinstance(kernel, Markov):
            raise TypeError(f"Forecasts in one pass need a Markov kernel, not {kernel.describe()}.")
        return kernel, pt.constant(np.asarray(self.origins, dtype="int64"))


@dataclass(frozen=True, eq=False)
class Windows:
    """Forecasts under any kernel that the replicates share. `Joint` turns them into new points."""

    given: np.ndarray
    """(replicate, target, place): the own points that each target is given; −1 is none."""
    wanted: np.ndarray
    """The own point of each target."""


type Dims = tuple[str, ...] | None
type Declare = Callable[[str, Domain], Tensor]
"""Adds a variable of this name and domain to the model in context."""
type LatentSampler = Callable[[Sequence[np.ndarray], np.random.Generator], np.ndarray]
"""Returns one draw (replicate, point) for values of the parameters."""
type Target = Points | str | Ahead | Windows
"""New points; or the own ones, given the others (`LEAVE_ONE_OUT`), all the earlier (`SEQUENTIAL`)
or those up to an origin (`Ahead`, `Windows`)."""


class Law(Protocol):
    """The conditional distributions of normal scores, as arrays."""

    @property
    def sd(self) -> np.ndarray:
        """The spread of the Gaussian values behind each score."""

    def cdf(self, z: np.ndarray) -> np.ndarray:
        """The conditional probability of a score below z."""

    def log_ratio(self, z: np.ndarray) -> np.ndarray:
        """The log of the conditional density over the marginal one."""

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draws along a new first axis."""

    def nodes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """A quadrature: `count` scores for each component on a new first axis, and weights."""


class Edge(NamedTuple):
    """An end of a parameter's range, where a copula turns into something simpler."""

    parameter: str
    """The start of the names of the variables that are at that end."""
    text: str
    """What to tell the user."""
    at_limit: bool
    """Whether this end is the copula's `limit`, which matters only if the fit has trouble there."""


class Size(NamedTuple):
    """The size of a data set; 0 for an axis that it lacks."""

    angles: int
    sites: int
    variables: int


class Copula(Component):
    """Binds normal scores (replicate, point) together through a kernel.

    A subclass goes by its name in lower case. It defines `log_density`, `from_noise`, `law` and
    `simulate`; the defaults of the rest suit a smooth copula with a likelihood.
    """

    name: ClassVar[str]
    law_type: ClassVar[Callable[..., Law]]
    """Makes a `Law` from the values of what `law` returns."""
    has_seam: ClassVar[bool] = False
    """Whether its scores jump at the origin, so a free mean meets walls."""
    needs_origin: ClassVar[bool] = True
    """Whether its density depends on where the marginal's cdf starts."""
    latent: ClassVar[str | None] = None
    """The name of its variable with a value for each angle. With one it has no likelihood."""
    limit: ClassVar[type["Copula"] | None] = None
    """The copula with walls that it tends to, whose best cell is worth a start."""
    takes_offset: ClassVar[bool] = False
    """Whether it defines `with_offset`."""
    in_blocks: ClassVar[bool] = False
    """Whether in space × time it costs what the readings cost, however large their grid."""
    seconds: ClassVar[float] = 0.0
    """Roughly its own cost for each angle, which sets how hard a search tries."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.name = vars(cls).get("name", cls.__name__.lower())
        COPULAS.setdefault(cls.name, cls)

    @classmethod
    def exact(cls) -> type["Copula"]:
        """Its form without any approximation, which may have a `latent` variable."""
        return cls

    @classmethod
    def in_model(cls, parameter: Declare, prefix: str, shape: Tensor, dims: Dims = None) -> Self:
        """Make the copula for observed angles of this shape, adding its variables to the model."""
        domains = cls.parameters.items()
        return cls(**{name: parameter(prefix + name, domain) for name, domain in domains})

    def with_offset(self, parameter: Declare) -> Self:
        """Return a copy whose offset is among the model's variables, if it `takes_offset`."""
        raise NotImplementedError

    @classmethod
    def suits(cls, size: Size) -> bool:
        """Whether it is worth a trial on such data."""
        return True

    @classmethod
    def edge(cls, estimates: Mapping[str, np.ndarray]) -> Edge | None:
        """The end of its range at which these estimates lie, if any."""
        return None

    @classmethod
    def beside_limit(cls, estimates: Mapping[str, np.ndarray]) -> list[dict[str, float]]:
        """Values of its parameters close to `limit`, unless the estimates rule those out."""
        return []

    def latent_values(self) -> Tensor | None:
        """The `latent` variable, if it has been given one."""
        return None

    def without_latent(self) -> "Copula":
        """Its form that integrates the `latent` variable out."""
        raise NotImplementedError

    def latent_sampler(
        self, kernel: Kernel, scores: Scores, parameters: Sequence[Tensor]
    ) -> LatentSampler:
        """Return a sampler of the `latent` variable for scores whose `present` is an array."""
        raise NotImplementedError

    def check(self, kernel: Kernel) -> None:
        """Raise if this copula cannot take the kernel."""

    def in_one_pass(self, kernel: Kernel) -> bool:
        """Whether its `law` takes the target `Ahead` with this kernel."""
        return isinstance(kernel, Markov)

    def check_observed(self, angles: Tensor) -> None:
        """Raise if this copula has no density for angles of this shape."""

    def prepared(self, kernel: Kernel, observed: np.ndarray | None) -> Kernel:
        """The kernel, ready for angles at the `observed` points."""
        return kernel.prepared(observed)

    def blur(self, kernel: Kernel, of_score: Tensor, of_share: Tensor) -> Tensor:
        """Its `Scores.blur`, from the variance that rounding adds to z and to Φ(z)."""
        return NO_BLUR

    def work(self, kernel: Kernel, size: int) -> float | None:
        """The rough seconds of its own solver for a replicate; None if it uses the Gaussian one."""
        return None

    def error(self, kernel: Kernel, scores: Scores) -> Tensor:
        """For each replicate, about how far `log_density` is from exact."""
        return pt.zeros_like(scores.z[:, 0])

    def integrated(self, kernel: Kernel, scores: Scores, seed: Tensor) -> dict[str, Tensor]:
        """A draw (replicate, point) of each variable of its `exact` form that it integrates out."""
        return {}

    def advice_on_walls(self, angles: np.ndarray | None) -> str | None:
        """What to do about the walls that a free mean meets on these angles; None if none."""
        return None

    def log_density(self, kernel: Kernel, scores: Scores) -> Tensor:
        """The log copula density of each replicate."""
        raise NotImplementedError

    def from_noise(self, kernel: Kernel, first: Tensor, second: Tensor) -> Tensor:
        """Scores drawn from the copula, given two tables of independent standard normals."""
        raise NotImplementedError

    def law(self, kernel: Kernel, scores: Scores, target: Target) -> list[Tensor]:
        """The arguments of `law_type`, each of shape (replicate, point, ...)."""
        raise NotImplementedError

    def simulate(
        self, kernel: Kernel, scores: Scores, new: Points, seed: Tensor, count: Tensor
    ) -> Tensor:
        """Joint conditional draws (count, replicate, point) of the scores at new points."""
        raise NotImplementedError


def copula_named(name: str) -> type[Copula]:
    if not isinstance(name, str) or name not in COPULAS:
        raise ValueError(f"copula must be one of {', '.join(COPULAS)}, not {name!r}.")
    return COPULAS[name]


def moments(solver: Solver, scores: Scores, target: Target) -> tuple[Tensor, Tensor]:
    """Return the conditional means and standard deviations of Gaussian values at a target."""
    if isinstance(target, Ahead):
        markov, origins = target.on(solver.kernel)
        mean, variance = markov.filter().sequential(scores, origins)
        if scores.blur is not NO_BLUR:  # a target's own blur depends on its reading
            variance = variance - scores.blur
        mean, variance = mean[:, target.wanted], variance[:, target.wanted]
    elif target is LEAVE_ONE_OUT:
        mean, variance = solver.leave_one_out(scores)
    elif target is SEQUENTIAL:
        mean, variance = solver.sequential(scores)
    else:
        mean, variance = solver.condition(scores, target)
    return mean, spread(variance)


def normal_nodes(ndim: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the trapezoid rule for a standard normal, along a new axis before `ndim` others."""
    nodes = np.linspace(-NODE_RANGE, NODE_RANGE, count).reshape(-1, *[1] * ndim)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def spread(variance: Tensor) -> Tensor:
    """Return the standard deviation, kept above zero at points that were observed."""
    return variance.clip(LEAST_VARIANCE, np.inf) ** 0.5
