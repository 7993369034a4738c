"""The Gaussian copula of Lagona and Mingione."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtr

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.copulas.base import Copula, Points, Target, moments, normal_nodes
from circopula.distributions.kernels import Kernel
from circopula.distributions.solvers.base import NO_BLUR, Scores


class GaussianLaw(NamedTuple):
    """Normal conditional distributions of the scores."""

    mean: np.ndarray
    sd: np.ndarray
    marginal_sd: np.ndarray
    """Above 1 where rounding blurs the score."""

    def cdf(self, z: np.ndarray) -> np.ndarray:
        return ndtr((z - self.mean) / self.sd)

    def log_ratio(self, z: np.ndarray) -> np.ndarray:
        squares = (z / self.marginal_sd) ** 2 - ((z - self.mean) / self.sd) ** 2
        return squares / 2 + np.log(self.marginal_sd / self.sd)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.mean + self.sd * rng.normal(size=(count, *self.mean.shape))

    def nodes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        nodes, weights = normal_nodes(self.mean.ndim, count)
        return self.mean + self.sd * nodes, weights


class Gaussian(Copula):
    """The scores are N(0, Ω). It has a seam at the origin."""

    has_seam = True
    law_type = GaussianLaw

    def advice_on_walls(self, angles: np.ndarray | None) -> str | None:
        return (
            "Use `idata = circopula.sample(model)`, which crosses them; or remove them with a "
            'fixed origin= or copula="projected".'
        )

    def blur(self, kernel: Kernel, of_score: Tensor, of_share: Tensor) -> Tensor:
        return of_score if kernel.solver().takes_blur else NO_BLUR

    def log_density(self, kernel: Kernel, scores: Scores) -> Tensor:
        deviance = scores.z**2  # −2 log of each score's own density, but for a constant
        if scores.blur is not NO_BLUR:
            deviance = deviance / (1 + scores.blur) + pt.log1p(scores.blur)
        return kernel.solver().logp(scores) + pt.switch(scores.present, deviance, 0).sum(axis=1) / 2

    def from_noise(self, kernel: Kernel, first: Tensor, second: Tensor) -> Tensor:
        return kernel.solver().colour(first)

    def law(self, kernel: Kernel, scores: Scores, target: Target) -> list[Tensor]:
        mean, sd = moments(kernel.solver(), scores, target)
        at_own_points = isinstance(target, str)
        if at_own_points and scores.blur is not NO_BLUR:
            return [mean, sd, pt.sqrt(1 + scores.blur)]
        return [mean, sd, pt.ones_like(sd)]

    def simulate(
        self, kernel: Kernel, scores: Scores, new: Points, seed: Tensor, count: Tensor
    ) -> Tensor:
        return kernel.solver().simulate(scores, new, seed, count)
