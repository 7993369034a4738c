"""The projected copula: the direction of two independent Gaussian fields."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import erf, erfinv, ndtr, owens_t

from circopula.distributions.angles import TURN, wrap
from circopula.distributions.copulas.base import (
    Copula,
    Declare,
    Dims,
    LatentSampler,
    Points,
    Size,
    Target,
    moments,
)
from circopula.distributions.copulas.gaussian import Gaussian
from circopula.distributions.copulas.radii import radius_sampler
from circopula.distributions.kernels import Kernel
from circopula.distributions.marginals.projected_normal import projected_log_density
from circopula.distributions.ops import ArrayOp, Tensor
from circopula.distributions.parameters import Positive
from circopula.distributions.solvers.base import Scores

NO_RADII = (
    "The projected copula's density needs latent radii, one for each angle, which pm.observe and "
    'pm.logp cannot add: write CircularCopula("y", ..., copula="projected", observed=angles).'
)


def direction_tensor(z: Tensor) -> Tensor:
    """The uniform angle whose score is z."""
    return np.pi * pt.erf(z / np.sqrt(2))


def _direction(z: np.ndarray) -> np.ndarray:
    return np.pi * erf(z / np.sqrt(2))


def _score(along: np.ndarray, across: np.ndarray) -> np.ndarray:
    return np.sqrt(2) * erfinv(np.clip(np.arctan2(across, along) / np.pi, -1 + 1e-16, 1 - 1e-16))


class ProjectedLaw(NamedTuple):
    """The direction of a normal vector with mean (along, across) and covariance sd² I."""

    along: np.ndarray
    across: np.ndarray
    sd: np.ndarray

    def _polar(self, direction: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        deviation = direction - np.arctan2(self.across, self.along)
        return deviation, np.hypot(self.along, self.across) / self.sd

    def _swept(self, direction: np.ndarray | float) -> np.ndarray:
        """The signed probability from the mean's direction on, counting whole turns."""
        deviation, length = self._polar(direction)
        short = wrap(deviation)
        height = length * np.sin(abs(short))
        with np.errstate(divide="ignore"):
            wedge = ndtr(height) / 2 - owens_t(height, 1 / np.tan(abs(short)))
        return np.copysign(wedge, short) + (deviation - short) / TURN

    def cdf(self, z: np.ndarray) -> np.ndarray:
        return self._swept(_direction(z)) - self._swept(-np.pi)

    def log_ratio(self, z: np.ndarray) -> np.ndarray:
        return projected_log_density.run(*self._polar(_direction(z)))[0] + np.log(TURN)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        first, second = self.sd * rng.normal(size=(2, count, *self.sd.shape))
        return _score(self.along + first, self.across + second)


class Projected(Copula):
    """A and B are independent N(0, Ω), and Φ(z) = (atan2(B, A) + π) / 2π. It has no seam.

    The density is joint with a latent `radius` = |(A, B)| for each angle. It is stated relative
    to independent Rayleigh(1) radii, so that is the prior which `radius` must have.
    """

    law_type = ProjectedLaw
    needs_origin = False
    latent = "radius"

    def __init__(self, radius: Tensor | None = None) -> None:
        self.radius = None
        if radius is not None:
            self._set_parameter("radius", radius, Positive())

    @classmethod
    def in_model(cls, parameter: Declare, prefix: str, shape: Tensor, dims: Dims = None) -> Self:
        if shape is None:
            return cls()
        return cls(pm.Weibull(f"{prefix}radius", 2.0, np.sqrt(2), shape=shape, dims=dims))

    @classmethod
    def suits(cls, size: Size) -> bool:
        # Beyond these, sampling a radius for each angle is slow.
        return size.sites <= 500 and size.angles <= 3000 and not size.variables

    def latent_values(self) -> Tensor | None:
        return self.radius

    def latent_sampler(
        self, kernel: Kernel, scores: Scores, parameters: Sequence[Tensor]
    ) -> LatentSampler:
        return radius_sampler(kernel, direction_tensor(scores.z), scores.present, parameters)

    def check_observed(self, angles: Tensor) -> None:
        own: tuple[int | None, ...] = () if self.radius is None else self.radius.type.shape
        pairs = zip(own, angles.type.shape, strict=False)
        if len(own) != angles.ndim or any(
            None not in pair and len(set(pair)) > 1 for pair in pairs
        ):
            raise ValueError(NO_RADII)

    def _fields(self, scores: Scores) -> Scores:
        """A above B, as replicates that share one factorisation."""
        if self.radius is None:
            raise ValueError(NO_RADII)
        direction = direction_tensor(scores.z)
        radius = self.radius.reshape((-1, direction.shape[1]))
        fields = pt.concatenate([radius * pt.cos(direction), radius * pt.sin(direction)])
        return Scores(fields, pt.concatenate([scores.present] * 2))

    def log_density(self, kernel: Kernel, scores: Scores) -> Tensor:
        both = Gaussian().log_density(_doubled(kernel), self._fields(scores))
        return both.reshape((2, -1)).sum(axis=0)

    def from_noise(self, kernel: Kernel, first: Tensor, second: Tensor) -> Tensor:
        solver = kernel.solver()
        return ArrayOp(_score, "f2 f2 -> f2")(solver.colour(first), solver.colour(second))

    def law(self, kernel: Kernel, scores: Scores, target: Target) -> list[Tensor]:
        mean, sd = moments(_doubled(kernel).solver(), self._fields(scores), target)
        half = scores.z.shape[0]
        return [mean[:half], mean[half:], sd[:half]]

    def simulate(
        self, kernel: Kernel, scores: Scores, new: Points, seed: Tensor, count: Tensor
    ) -> Tensor:
        fields = _doubled(kernel).solver().simulate(self._fields(scores), new, seed, count)
        half = scores.z.shape[0]
        return ArrayOp(_score, "f3 f3 -> f3")(fields[:, :half], fields[:, half:])


def _doubled(kernel: Kernel) -> Kernel:
    """Parameters that vary by replicate, repeated for the second field."""
    batched = {id(tensor) for tensor, domain in kernel.declared() if tensor.ndim > domain.core_ndim}
    return kernel.map_tensors(lambda t: pt.concatenate([t, t]) if id(t) in batched else t)
