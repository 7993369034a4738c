"""The posterior's scales, as the sampler learns them."""

from typing import NamedTuple

import numpy as np

from circopula.models.inference.optimise import Smooth, hessian

DENSE_LIMIT = 1000  # coordinates
SHRINKAGE = 0.1  # notional draws of the old metric, for each direction


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-300) ** exponent) @ vectors.T


def laplace_root(function: Smooth, u: np.ndarray) -> np.ndarray:
    """A Cholesky factor of the inverse negative Hessian, with no scale above 2."""
    values, vectors = np.linalg.eigh(-hessian(function, u))
    return np.linalg.cholesky((vectors / np.clip(abs(values), 0.25, 1e12)) @ vectors.T)


class Metric(NamedTuple):
    """A full covariance for a block of directions, and a scale for each latent coordinate.

    A small model is all block. In a large one the block holds the ordinary parameters and the
    common level of the latent ones, which moves with them.
    """

    basis: np.ndarray
    """The block's directions, as rows that do not overlap."""
    root: np.ndarray
    scales: np.ndarray
    """Empty, or one for each coordinate, with 0 in the block."""
    tangled: np.ndarray

    @classmethod
    def around(
        cls, function: Smooth, u: np.ndarray, tangled: np.ndarray, bulky: np.ndarray
    ) -> "Metric":
        """From the curvature at u. `bulky` marks the coordinates of large variables."""
        latent = bulky & ~tangled & (u.size > DENSE_LIMIT)
        own = np.flatnonzero(~latent)
        basis = np.zeros((own.size + latent.any(), u.size))
        basis[np.arange(own.size), own], basis[own.size :] = 1, latent

        scales = 0.05 * latent if latent.any() else np.empty(0)
        return cls(basis, np.empty(0), scales, basis @ tangled > 0).measured(function, u)

    def measured(self, function: Smooth, u: np.ndarray) -> "Metric":
        """With the block's covariance from the curvature at u."""

        def in_block(position: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = function(u + position @ self.basis)
            return value, self.basis @ gradient

        return self._replace(root=laplace_root(in_block, np.zeros(len(self.basis))))

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        block = self.root @ rng.normal(size=len(self.root)) @ self.basis
        return (
            block + self.scales * rng.normal(size=self.scales.size) if self.scales.size else block
        )

    def updated(self, draws: np.ndarray, gradients: np.ndarray) -> "Metric":
        """The geometric mean of the draws' covariance and the inverse of the gradients'.

        For a normal posterior that is exact in every direction that the draws span, however few
        they are. Other directions keep their scale.
        """
        draws, gradients = draws - draws.mean(axis=0), gradients - gradients.mean(axis=0)
        positions, scales, size = (
            draws @ self.basis.T / self.basis.sum(axis=1),
            self.scales,
            len(self.root),
        )
        if scales.size:
            spread = ((draws - positions @ self.basis) ** 2).sum(axis=0) + scales**2
            steepness = (gradients**2).sum(axis=0) + 1 / np.where(scales > 0, scales, 1) ** 2
            scales = (spread / steepness) ** 0.25 * (scales > 0)
        white = np.linalg.solve(self.root, positions.T)
        forces, prior = (
            self.root.T @ self.basis @ gradients.T,
            np.eye(size) * (2 + size * SHRINKAGE),
        )
        spread, steepness = white @ white.T + prior, forces @ forces.T + prior
        if self.tangled.any():  # gradients beside walls say nothing about the scale across them
            change = spread / (len(draws) + prior[0, 0])
        else:
            half, inverse = _power(steepness, 0.5), _power(steepness, -0.5)
            change = inverse @ _power(half @ spread @ half, 0.5) @ inverse
        return self._replace(root=self.root @ _power(change, 0.5), scales=scales)

    def axes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """NUTS's scales and directions, which hold the tangled coordinates; then the rest."""
        order, count = np.argsort(~self.tangled, kind="stable"), self.tangled.sum()
        rows = np.linalg.qr(self.root[order].T, mode="r") @ self.basis[order]
        return self.scales, rows[count:].copy(), rows[:count].copy()
