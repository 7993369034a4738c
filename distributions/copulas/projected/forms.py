"""The two ways to compute with the projected copula: without its radii, and given them.

Each angle is tied to the direction θ of a normal vector X = offset + (A, B), where A and B are
independent Gaussian fields. Its radius |X| is not observed. G and g are the cdf and density of θ.
A "blur" is the variance of the noise that stands for the rounding of the angles.

docs/mathematics.md has the density under "The seam", and the blur under "Rounding".
"""

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.ops import ArrayOp, Tensor, shaped_like
from circopula.distributions.copulas.base import (
    LEAVE_ONE_OUT,
    SEQUENTIAL,
    Ahead,
    Points,
    Target,
    moments,
)
from circopula.distributions.copulas.projected import offset as offset_cdf
from circopula.distributions.kernels import Kernel
from circopula.distributions.numerics.angles import TURN
from circopula.distributions.numerics.radial import projected_log_density
from circopula.distributions.solvers.base import NO_BLUR, Scores
from circopula.distributions.solvers.directions.base import Directions, Vectors, skewed
from circopula.distributions.solvers.directions.markov import MarkovDirections


class Form:
    """Turns scores into the directions θ of X = offset + (A, B).

    The projected copula delegates to one of the two subclasses. Their methods without a docstring
    are described on `Copula`, in copulas/base.py.
    """

    def __init__(self, offset: Tensor | None) -> None:
        self.has_offset = offset is not None
        self.offset = pt.constant(np.zeros(2)) if offset is None else offset

    def theta(self, z: Tensor) -> Tensor:
        """Return the direction G⁻¹(Φ(z)) of each score."""
        signed_share = pt.erf(z / np.sqrt(2))  # 2 Φ(z) − 1
        if not self.has_offset:
            return np.pi * signed_share
        return shaped_like(offset_cdf.quantile((1 + signed_share.ravel()) / 2, self.offset)[0], z)

    def log_marginal(self, theta: Tensor, blur: Tensor = NO_BLUR) -> Tensor:
        """Return log g(θ), the log-density of each direction alone."""
        if not self.has_offset:
            return -np.log(TURN)
        # Blur gives A and B the variance 1 + blur, which for θ is the same as a shorter offset.
        scale = 1.0 if blur is NO_BLUR else 1 / pt.sqrt(1 + blur)
        first, second = self.offset
        cosine, sine = scale * pt.cos(theta), scale * pt.sin(theta)
        return projected_log_density(*offset_cdf.along_and_across(first, second, cosine, sine))[0]

    def directions(self, scores: Scores) -> Directions:
        """Return the directions of the scores, with their blur as a variance of A and B."""
        theta, blur = self.theta(scores.z), scores.blur
        if blur is not NO_BLUR:
            # The blur comes as a variance of Φ(z) = G(θ). Dividing by g² makes it one of θ, and
            # multiplying by E|X|² makes it one of the sideways movement of X.
            mean_square_radius = 2 + (self.offset**2).sum()
            blur = blur * mean_square_radius * pt.exp(-2 * self.log_marginal(theta))
        return Directions(theta, scores.present, blur, self.offset)


class WithoutRadii(Form):
    """Integrates the radii out by expectation propagation, with the kernel's direction solver."""

    def prepared(self, kernel: Kernel, observed: np.ndarray | None) -> Kernel:
        return kernel.prepared_for_directions(observed)

    def blur(self, of_share: Tensor) -> Tensor:
        """Return the variance that rounding adds to Φ(z) as it is: `directions` converts it."""
        return of_share

    def work(self, kernel: Kernel, size: int) -> float | None:
        return kernel.direction_solver().seconds(size)

    def log_density(self, kernel: Kernel, scores: Scores) -> Tensor:
        directions = self.directions(scores)
        marginal = self.log_marginal(directions.theta, directions.blur)
        joint = kernel.direction_solver().logp(directions)
        return joint - pt.switch(scores.present, marginal, 0).sum(axis=1)

    def error(self, kernel: Kernel, scores: Scores) -> Tensor:
        return kernel.direction_solver().error(self.directions(scores))

    def integrated(self, kernel: Kernel, scores: Scores, seed: Tensor) -> dict[str, Tensor]:
        mean, variance, draw = kernel.direction_solver().radii(self.directions(scores), seed)
        op = ArrayOp(_positive_radii, "f2 f2 f2 b2 i0 -> f2")
        return {"radius": op(mean, variance, draw, scores.present, seed)}

    def vector_laws(self, kernel: Kernel, scores: Scores, target: Target) -> Vectors:
        """Return the conditional laws of X at a target."""
        solver, directions = kernel.direction_solver(), self.directions(scores)
        if isinstance(target, Ahead):
            return _forecasts(kernel, directions, target)
        if target is LEAVE_ONE_OUT:
            return solver.leave_one_out(directions)
        if target is SEQUENTIAL:
            return solver.sequential(directions)
        return solver.condition(directions, target)

    def vector_draws(
        self, kernel: Kernel, scores: Scores, new: Points, seed: Tensor, count: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return joint draws (count, replicate, point) of each component of X at new points."""
        draws = kernel.direction_solver().simulate(self.directions(scores), new, seed, count)
        return draws[0], draws[1]


class WithRadii(Form):
    """Exact: given the radii both fields are known, so the kernel's Gaussian solver does all."""

    def __init__(self, radius: Tensor, offset: Tensor | None) -> None:
        super().__init__(offset)
        self.radius = radius

    def _fields(self, scores: Scores) -> Scores:
        """Return the rows of A and then those of B, as replicates that share one factorisation."""
        theta = self.theta(scores.z)
        radius = self.radius.reshape((-1, theta.shape[1]))
        first, second = radius * pt.cos(theta), radius * pt.sin(theta)
        fields = pt.concatenate([first - self.offset[0], second - self.offset[1]])
        return Scores(fields, pt.concatenate([scores.present, scores.present]))

    def prepared(self, kernel: Kernel, observed: np.ndarray | None) -> Kernel:
        return kernel.prepared(observed)

    def blur(self, of_share: Tensor) -> Tensor:
        return NO_BLUR

    def work(self, kernel: Kernel, size: int) -> float | None:
        return None

    def log_density(self, kernel: Kernel, scores: Scores) -> Tensor:
        directions = self.directions(scores)
        by_field = _for_both_fields(kernel).solver().logp(self._fields(scores))
        joint = by_field.reshape((2, -1)).sum(axis=0)
        # Divide by the density of θ, and by the Rayleigh prior r exp(−r² / 2) that the model has
        # counted. Its r cancels the Jacobian; the 2π is the constant that the solver leaves out.
        radius = self.radius.reshape((-1, scores.z.shape[1]))
        log_divisor = self.log_marginal(directions.theta, directions.blur)
        log_divisor += np.log(TURN) - radius**2 / 2
        return joint - pt.switch(scores.present, log_divisor, 0).sum(axis=1)

    def error(self, kernel: Kernel, scores: Scores) -> Tensor:
        return pt.zeros_like(scores.z[:, 0])

    def integrated(self, kernel: Kernel, scores: Scores, seed: Tensor) -> dict[str, Tensor]:
        return {}

    def vector_laws(self, kernel: Kernel, scores: Scores, target: Target) -> Vectors:
        """Return the conditional laws of X at a target."""
        mean, sd = moments(_for_both_fields(kernel).solver(), self._fields(scores), target)
        rows = scores.z.shape[0]
        first, second = mean[:rows] + self.offset[0], mean[rows:] + self.offset[1]
        variance = sd[:rows] ** 2
        return Vectors(first, second, variance, 0.0, variance)

    def vector_draws(
        self, kernel: Kernel, scores: Scores, new: Points, seed: Tensor, count: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return joint draws (count, replicate, point) of each component of X at new points."""
        draws = _for_both_fields(kernel).solver().simulate(self._fields(scores), new, seed, count)
        rows = scores.z.shape[0]
        return draws[:, :rows] + self.offset[0], draws[:, rows:] + self.offset[1]


def _forecasts(kernel: Kernel, directions: Directions, target: Ahead) -> Vectors:
    """Return the law of each wanted point's unrounded X, given the points up to its origin."""
    markov, origins = target.on(kernel)
    laws = MarkovDirections(markov).sequential(directions, origins, target.leaps)
    if directions.blur is not NO_BLUR:  # a target's own blur depends on its reading
        laws = laws._replace(
            first_variance=laws.first_variance - directions.blur,
            second_variance=laws.second_variance - directions.blur,
        )
    return Vectors(*(part[:, target.wanted] for part in laws))


def _positive_radii(
    mean: np.ndarray, variance: np.ndarray, draw: np.ndarray, present: np.ndarray, seed: np.ndarray
) -> np.ndarray:
    """Make normal draws of the radii positive. Where a direction is absent, draw from the prior."""
    prior = np.random.default_rng([int(seed), 1]).rayleigh(size=mean.shape)
    return np.where(present, skewed(mean, variance, draw), prior)


def _for_both_fields(kernel: Kernel) -> Kernel:
    """Repeat the parameters that vary by replicate, for the second field."""
    batched = {id(tensor) for tensor, domain in kernel.declared() if tensor.ndim > domain.core_ndim}

    def repeated(tensor: Tensor) -> Tensor:
        return pt.concatenate([tensor, tensor]) if id(tensor) in batched else tensor

    return kernel.map_tensors(repeated)
