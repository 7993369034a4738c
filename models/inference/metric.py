"""The posterior's scales, as the sampler learns them.

The update is derived in docs/mathematics.md, "Tuning the sampler".
"""

from typing import NamedTuple

import numpy as np

from circopula.models.inference.optimise import hessian
from circopula.models.inference.walls import Smooth

# Chosen, not measured: a full covariance mixes best, but costs n² a step and n³ an update.
MOST_DENSE_COORDINATES = 1000
# Chosen, not measured: small, since a scale that is too large makes the first transitions diverge.
FIRST_LATENT_SCALE = 0.05
# The old metric counts as so many draws in an update, and so many more for each direction. Chosen,
# not measured: enough to keep a short window's estimate positive definite, and soon outweighed.
PRIOR_DRAWS, PRIOR_DRAWS_PER_DIRECTION = 2, 0.1
# Chosen, not measured: they keep a flat direction's scale to 2, and a sharp one's above 10⁻⁶.
LEAST_CURVATURE, MOST_CURVATURE = 0.25, 1e12


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """A power of a symmetric positive definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-300) ** exponent) @ vectors.T


def laplace_root(function: Smooth, u: np.ndarray) -> np.ndarray:
    """A Cholesky factor of the inverse negative Hessian at u, with its eigenvalues clipped."""
    values, vectors = np.linalg.eigh(-hessian(function, u))
    curvatures = np.clip(abs(values), LEAST_CURVATURE, MOST_CURVATURE)
    return np.linalg.cholesky((vectors / curvatures) @ vectors.T)


class Metric(NamedTuple):
    """A full covariance for a block of directions, and a scale for each latent coordinate.

    A small model is all block. In a large one the block holds the ordinary parameters and the
    common level of the latent ones, which moves with them.
    """

    basis: np.ndarray
    """(direction, coordinate): the block's directions, as rows of 0 and 1 that do not overlap."""
    root: np.ndarray
    """(direction, direction): L, where LLᵀ is the block's covariance."""
    scales: np.ndarray
    """Empty, or one for each coordinate, with 0 for those that are directions of the block."""
    oblique: np.ndarray
    """(direction,): which have oblique walls."""

    @classmethod
    def around(
        cls, function: Smooth, u: np.ndarray, oblique: np.ndarray, in_large_variable: np.ndarray
    ) -> "Metric":
        """A metric from the curvature at u. The last two arguments are masks of the coordinates."""
        latent = in_large_variable & ~oblique
        if u.size > MOST_DENSE_COORDINATES and latent.any():
            ordinary = np.flatnonzero(~latent)
            basis = np.zeros((ordinary.size + 1, u.size))
            basis[np.arange(ordinary.size), ordinary] = 1
            basis[-1] = latent
            scales = FIRST_LATENT_SCALE * latent
        else:
            basis, scales = np.eye(u.size), np.empty(0)
        unmeasured = cls(basis, root=np.empty(0), scales=scales, oblique=basis @ oblique > 0)
        return unmeasured.measured(function, u)

    def measured(self, function: Smooth, u: np.ndarray) -> "Metric":
        """This metric, with the block's covariance from the curvature at u."""

        def in_block(position: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = function(u + position @ self.basis)
            return value, self.basis @ gradient

        return self._replace(root=laplace_root(in_block, np.zeros(len(self.basis))))

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        """A normal draw with mean zero and the metric as its covariance."""
        in_block = self.root @ rng.normal(size=len(self.root)) @ self.basis
        if not self.scales.size:
            return in_block
        return in_block + self.scales * rng.normal(size=self.scales.size)

    def updated(self, draws: np.ndarray, gradients: np.ndarray) -> "Metric":
        """The geometric mean of the draws' covariance and the inverse of the gradients'.

        For a normal posterior that is exact in every direction that the draws span, however few
        they are. Other directions keep their scale. Both arrays are (draw, coordinate).
        """
        draws = draws - draws.mean(axis=0)
        gradients = gradients - gradients.mean(axis=0)
        in_block = draws @ self.basis.T / self.basis.sum(axis=1)
        scales = self.scales
        if scales.size:
            scales = self._updated_scales(draws - in_block @ self.basis, gradients)
        return self._replace(root=self._updated_root(in_block, gradients), scales=scales)

    def _updated_scales(self, residuals: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """The update for single coordinates, in which the old scale counts as one draw."""
        is_latent = self.scales > 0
        of_draws = (residuals**2).sum(axis=0) + self.scales**2
        of_gradients = (gradients**2).sum(axis=0) + 1 / np.where(is_latent, self.scales, 1) ** 2
        return (of_draws / of_gradients) ** 0.25 * is_latent

    def _updated_root(self, in_block: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """The update for the block: L C^½, where C solves C G C = S in whitened coordinates."""
        size = len(self.root)
        white_draws = np.linalg.solve(self.root, in_block.T)
        white_gradients = self.root.T @ self.basis @ gradients.T
        prior_draws = PRIOR_DRAWS + size * PRIOR_DRAWS_PER_DIRECTION
        S = white_draws @ white_draws.T + np.eye(size) * prior_draws
        if self.oblique.any():  # gradients beside walls say nothing about the scale across them
            C = S / (len(in_block) + prior_draws)
        else:
            G = white_gradients @ white_gradients.T + np.eye(size) * prior_draws
            half, inverse_half = _power(G, 0.5), _power(G, -0.5)
            C = inverse_half @ _power(half @ S @ half, 0.5) @ inverse_half
        return self.root @ _power(C, 0.5)

    def axes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The scales and directions that NUTS moves along, and then the oblique directions.

        With the oblique coordinates first, a triangular root of the covariance moves them in its
        first rows alone. NUTS takes the other rows, so it never meets an oblique wall.
        """
        order = np.argsort(~self.oblique, kind="stable")
        rows = np.linalg.qr(self.root[order].T, mode="r") @ self.basis[order]
        n_oblique = self.oblique.sum()
        return self.scales, rows[n_oblique:].copy(), rows[:n_oblique].copy()
