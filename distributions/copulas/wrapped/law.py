"""The wrapped copula's predictions: mixtures of wrapped normals, as scores."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr

from circopula.distributions.copulas.base import normal_nodes
from circopula.distributions.marginals.wrapped_normal import (
    invert_wrapped_normal,
    standardise_wrapped_normal,
)
from circopula.distributions.numerics.angles import TURN, wrap

# The widest normal that `nodes` spans, since a wider one would fall between them. It wraps to the
# same: this one's density is within 2 exp(−4² / 2) = 0.07% of uniform.
UNIFORM_SD = 4.0


class WrappedLaw(NamedTuple):
    """A mixture of wrapped normals for W, with components on the last axis of the first two."""

    weights: np.ndarray
    means: np.ndarray
    sd: np.ndarray
    sigma: np.ndarray
    """The marginal standard deviation of W."""

    def _by_component(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each component's cdf at w, counting whole turns, and its log-density."""
        deviation = w[..., None] - self.means
        z, log_density = standardise_wrapped_normal.run(wrap(deviation), self.sd[..., None])
        return ndtr(z) + np.rint(deviation / TURN), log_density

    def cdf(self, z: np.ndarray) -> np.ndarray:
        w, _ = invert_wrapped_normal.run(z, self.sigma)
        at_end, _ = self._by_component(w)
        at_start, _ = self._by_component(np.array(-np.pi))
        return (self.weights * (at_end - at_start)).sum(axis=-1)

    def log_ratio(self, z: np.ndarray) -> np.ndarray:
        w, log_marginal = invert_wrapped_normal.run(z, self.sigma)
        _, log_densities = self._by_component(w)
        return logsumexp(log_densities, b=self.weights, axis=-1) - log_marginal

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        shape = (count, *self.sd.shape)
        component = (rng.random((*shape, 1)) > self.weights.cumsum(axis=-1)[..., :-1]).sum(axis=-1)
        mean = np.take_along_axis(self.means[None], component[..., None], axis=-1)[..., 0]
        w = wrap(mean + self.sd * rng.normal(size=shape))
        return standardise_wrapped_normal.run(w, self.sigma)[0]

    def nodes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The trapezoid rule for each component."""
        nodes, weights = normal_nodes(self.means.ndim, count)
        nodes = nodes * np.minimum(1, UNIFORM_SD / self.sd)
        w = wrap(np.moveaxis(self.means, -1, 0) + self.sd * nodes).reshape(-1, *self.sd.shape)
        weights = (weights * np.moveaxis(self.weights, -1, 0)).reshape(w.shape)
        return standardise_wrapped_normal.run(w, self.sigma)[0], weights
