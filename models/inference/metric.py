"""The posterior's scales, as the sampler learns them."""

from typing import NamedTuple

import numpy as np

from circopula.models.inference.optimise import Smooth, hessian

DENSE_LIMIT = 1000  # more coordinates than this get a diagonal metric


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-300) ** exponent) @ vectors.T


def laplace_root(function: Smooth, u: np.ndarray) -> np.ndarray:
    """A Cholesky factor of the inverse negative Hessian, with no scale above 2."""
    values, vectors = np.linalg.eigh(-hessian(function, u))
    return np.linalg.cholesky((vectors / np.clip(abs(values), 0.25, 1e12)) @ vectors.T)


class Metric(NamedTuple):
    root: np.ndarray
    """A square root of the covariance, or a vector of standard deviations."""
    tangled: np.ndarray

    @classmethod
    def around(cls, function: Smooth, u: np.ndarray, tangled: np.ndarray) -> "Metric":
        dense = u.size <= DENSE_LIMIT
        return cls(laplace_root(function, u) if dense else np.full(u.size, 0.05), tangled)

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        normal = rng.normal(size=len(self.root))
        return self.root @ normal if self.root.ndim == 2 else self.root * normal

    def updated(self, draws: np.ndarray, gradients: np.ndarray) -> "Metric":
        """The geometric mean of the draws' covariance and the inverse of the gradients'.

        For a normal posterior that is exact in every direction that the draws span, however few
        they are. Other directions keep their scale.
        """
        draws, gradients = draws - draws.mean(axis=0), gradients - gradients.mean(axis=0)
        if self.root.ndim == 1:
            spread = (draws**2).sum(axis=0) + self.root**2
            steepness = (gradients**2).sum(axis=0) + self.root**-2.0
            plain = np.sqrt(spread / len(draws))
            return self._replace(root=np.where(self.tangled, plain, (spread / steepness) ** 0.25))
        size = len(self.root)
        white, forces = np.linalg.solve(self.root, draws.T), self.root.T @ gradients.T
        prior = np.eye(size) * (2 + size / 4)
        spread, steepness = white @ white.T + prior, forces @ forces.T + prior
        if self.tangled.any():  # gradients beside walls say nothing about the scale across them
            change = spread / (len(draws) + prior[0, 0])
        else:
            half, inverse = _power(steepness, 0.5), _power(steepness, -0.5)
            change = inverse @ _power(half @ spread @ half, 0.5) @ inverse
        return self._replace(root=self.root @ _power(change, 0.5))

    def axes(self) -> tuple[np.ndarray, int, np.ndarray]:
        """The directions for NUTS, which hold the tangled coordinates; their number; the rest."""
        count, size = int(self.tangled.sum()), len(self.root)
        if self.root.ndim == 1:
            rest = np.zeros((count, size))
            rest[np.arange(count), np.flatnonzero(self.tangled)] = self.root[self.tangled]
            return (self.root * ~self.tangled)[None], size, rest
        order = np.argsort(~self.tangled, kind="stable")
        rows = np.empty((size, size))
        rows[:, order] = np.linalg.qr(self.root[order].T, mode="r")
        return rows[count:].copy(), size - count, rows[:count].copy()
