"""The projected copula: the direction of two independent Gaussian fields."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from circopula.distributions.backend.ops import ArrayOp, Tensor
from circopula.distributions.component import as_float
from circopula.distributions.copulas.base import (
    Copula,
    Declare,
    Dims,
    Edge,
    LatentSampler,
    Points,
    Size,
    Target,
    spread,
)
from circopula.distributions.copulas.projected.forms import WithoutRadii, WithRadii
from circopula.distributions.copulas.projected.law import ProjectedLaw, score_of
from circopula.distributions.copulas.projected.radii import radius_sampler
from circopula.distributions.kernels import Kernel
from circopula.distributions.parameters import Interval, Positive
from circopula.distributions.solvers.base import NO_BLUR, Scores

# The range of each part. Chosen, not measured: far out this is the Gaussian copula, walls and all.
OFFSET = Interval(-4, 4)
OFFSET_NAMES = ("offset_along", "offset_across")
# An estimate beyond this share of the range is at its end. Chosen, not measured: the optimiser's
# transform never quite reaches the end itself.
EDGE_SHARE = 0.99
LONG_OFFSET = Edge(
    "offset_",
    "The offset is at the end of its range, where this is all but the Gaussian copula. The other "
    "estimates and their errors are those for this offset.",
    at_limit=False,
)
OTHER_SHAPE = (
    "The projected copula's latent radii were made for angles of another shape: write "
    'CircularCopula("y", ..., copula="projected", observed=angles), or use copula=Projected().'
)


class Projected(Copula):
    """The projected copula, for angles that may wander all round the circle.

    Let X = offset + (A, B), where A and B are independent N(0, Ω) vectors. Each angle sits at the
    same quantile of its marginal as the direction of its X does of that direction's distribution.
    Unlike the Gaussian copula it does not cut the circle open, so its likelihood is smooth in the
    mean. It takes every kernel.

    Args:
        radius: The lengths of X, one for each angle. Leave it out to have them integrated out by
            expectation propagation, which is a close approximation and far faster. With it the
            density is exact, and joint with the lengths, whose prior must be Rayleigh(1).
        offset: Two numbers, along and across the direction of the marginal's median. Give them if
            steps are shorter on one side of the circle than on the other.

    Examples:
        >>> series = cc.CircularCopula.dist(
        ...     cc.VonMises(1.0, 2.0), cc.AR1(0.9, size=2), copula=cc.Projected()
        ... )
        >>> cc.conditional(series, [2.0, np.nan]).quantile(0.5).round(1)
        array([2. , 1.9])
    """

    law_type = ProjectedLaw
    needs_origin = False
    takes_offset = True
    in_blocks = True
    seconds = 2e-7

    def __init__(self, radius: Tensor | None = None, *, offset: Tensor | None = None) -> None:
        self.radius = None
        self.offset = None if offset is None else _as_offset(offset)
        if radius is not None:
            self._set_parameter("radius", radius, Positive())

    @property
    def _form(self) -> WithoutRadii | WithRadii:
        """What computes the density and the laws. It is exact if the radii are given."""
        if self.radius is None:
            return WithoutRadii(self.offset)
        return WithRadii(self.radius, self.offset)

    @classmethod
    def exact(cls) -> type[Copula]:
        return ExactProjected

    def with_offset(self, parameter: Declare) -> Self:
        return self.replace(offset=pt.stack([parameter(name, OFFSET) for name in OFFSET_NAMES]))

    @classmethod
    def suits(cls, size: Size) -> bool:
        return not size.variables

    @classmethod
    def edge(cls, estimates: Mapping[str, np.ndarray]) -> Edge | None:
        longest = max(abs(np.mean(estimates.get(name, 0.0))) for name in OFFSET_NAMES)
        return LONG_OFFSET if longest > EDGE_SHARE * OFFSET.high else None

    def latent_values(self) -> Tensor | None:
        return self.radius

    def without_latent(self) -> Copula:
        return Projected(offset=self.offset)

    def latent_sampler(
        self, kernel: Kernel, scores: Scores, parameters: Sequence[Tensor]
    ) -> LatentSampler:
        if self.offset is not None:
            raise ValueError("With an offset, other angles need a fit without exact=True.")
        return radius_sampler(kernel, self._form.theta(scores.z), scores.present, parameters)

    def check_observed(self, angles: Tensor) -> None:
        if self.radius is None:
            return
        if self.radius.ndim != angles.ndim:
            raise ValueError(OTHER_SHAPE)
        for of_radii, of_angles in zip(self.radius.type.shape, angles.type.shape, strict=True):
            if of_radii and of_angles and of_radii != of_angles:  # None is a length not yet known
                raise ValueError(OTHER_SHAPE)

    def prepared(self, kernel: Kernel, observed: np.ndarray | None) -> Kernel:
        return self._form.prepared(kernel, observed)

    def blur(self, kernel: Kernel, of_score: Tensor, of_share: Tensor) -> Tensor:
        return self._form.blur(of_share)

    def work(self, kernel: Kernel, size: int) -> float | None:
        return self._form.work(kernel, size)

    def log_density(self, kernel: Kernel, scores: Scores) -> Tensor:
        return self._form.log_density(kernel, scores)

    def error(self, kernel: Kernel, scores: Scores) -> Tensor:
        return self._form.error(kernel, scores)

    def integrated(self, kernel: Kernel, scores: Scores, seed: Tensor) -> dict[str, Tensor]:
        return self._form.integrated(kernel, scores, seed)

    def from_noise(self, kernel: Kernel, first: Tensor, second: Tensor) -> Tensor:
        solver, offset = kernel.solver(), self._form.offset
        vectors = solver.colour(first) + offset[0], solver.colour(second) + offset[1]
        return ArrayOp(score_of, "f2 f2 f1 -> f2")(*vectors, offset)

    def law(self, kernel: Kernel, scores: Scores, target: Target) -> list[Tensor]:
        form = self._form
        vectors = form.vector_laws(kernel, scores, target)
        # `ProjectedLaw` takes the second component, and the first one's regression on it.
        sd = spread(vectors.second_variance)
        shear = vectors.covariance / sd**2
        first_sd = spread(vectors.first_variance - shear * vectors.covariance)
        at_own_points = isinstance(target, str)
        blur = form.directions(scores).blur if at_own_points else NO_BLUR
        marginal_sd = pt.ones_like(sd) if blur is NO_BLUR else pt.sqrt(1 + blur)
        offsets = pt.zeros_like(sd)[..., None] + form.offset
        return [vectors.first, vectors.second, first_sd, shear, sd, marginal_sd, offsets]

    def simulate(
        self, kernel: Kernel, scores: Scores, new: Points, seed: Tensor, count: Tensor
    ) -> Tensor:
        form = self._form
        first, second = form.vector_draws(kernel, scores, new, seed, count)
        return ArrayOp(score_of, "f3 f3 f1 -> f3")(first, second, form.offset)


class ExactProjected(Projected):
    """The same copula, which adds its radii to a model so that a sampler draws them too.

    Without observed angles it has no radii yet, and integrates them out until it is given some.
    """

    name = "projected"
    latent = "radius"
    in_blocks = False

    @classmethod
    def in_model(cls, parameter: Declare, prefix: str, shape: Tensor, dims: Dims = None) -> Self:
        if shape is None:
            return cls()
        # This Weibull distribution is Rayleigh(1).
        return cls(pm.Weibull(f"{prefix}radius", 2.0, np.sqrt(2), shape=shape, dims=dims))

    def prepared(self, kernel: Kernel, observed: np.ndarray | None) -> Kernel:
        return kernel.prepared(observed)  # for the Gaussian solver, even before it has radii


def _as_offset(offset: Tensor) -> Tensor:
    tensor = as_float(offset)
    if tensor.type.shape not in ((2,), (None,)):
        raise ValueError("Projected: offset must be two numbers.")
    return pt.specify_shape(tensor, (2,))
