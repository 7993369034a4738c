"""The weights of a mixture of predictions."""

import numpy as np
from scipy.optimize import nnls

RESAMPLES, LEAST_WEIGHT = 200, 0.03
EVEN_ODDS = 2.0  # a gain of so many standard errors earns the mixture half the weight


def _least_crps(errors: np.ndarray, rng: np.random.Generator, block: int) -> np.ndarray:
    """The best mixture, averaged over Bayesian bootstraps of the angles."""
    models, _, size = errors.shape
    products = np.einsum("iha,jha->aij", errors, errors.conj()).real
    products = np.add.reduceat(products, np.arange(0, size, block))
    total = np.zeros(models)
    for _ in range(RESAMPLES):
        resampled = np.tensordot(rng.exponential(size=len(products)), products, 1)
        values, vectors = np.linalg.eigh(resampled)
        rows = np.vstack([(vectors * np.sqrt(values.clip(0))).T, np.ones(models)])
        # Least squares towards (0, …, 0, 1) finds the best point of the simplex, up to its scale.
        weights = nnls(rows, np.arange(models + 1) == models, maxiter=100 * models)[0]
        total += weights / weights.sum() / RESAMPLES
    return total


def _credit(gains: np.ndarray, block: int) -> float:
    """From 0 to 1, by how many standard errors the sum of the angles' gains is above zero."""
    sums = np.add.reduceat(gains - gains.mean(), np.arange(0, gains.size, block))
    squared = max(gains.sum(), 0.0) ** 2
    return squared / (squared + EVEN_ODDS**2 * (sums**2).sum() + 1e-300)


def stacking_weights(
    errors: np.ndarray, rng: np.random.Generator, block: int = 1, anchor: int | None = None
) -> np.ndarray:
    """A mixture of low CRPS that does not overfit the few hard angles which dominate that score.

    Args:
        errors: (model, angle), or (model, horizon, angle), where each horizon has an equal say.
        block: So many successive angles are resampled together.
        anchor: The model that keeps the weight, except as far as the mixture clearly beats it.
    """
    errors = errors.reshape(len(errors), -1, errors.shape[-1])
    errors = errors / np.sqrt((abs(errors) ** 2).sum(axis=2, keepdims=True).min(axis=0))
    # Each angle counts in units of its own difficulty, so that none decides alone.
    hardness = np.sqrt((abs(errors) ** 2).mean(axis=0))
    tempered = errors / (hardness + np.median(hardness, axis=1, keepdims=True) + 1e-300)
    weights = _least_crps(tempered / np.sqrt(errors.shape[-1]), rng, block)
    if anchor is not None:
        gains = abs(errors[anchor]) ** 2 - abs(np.tensordot(weights, errors, 1)) ** 2
        credit = _credit(gains.sum(axis=0), block)
        weights = credit * weights + (1 - credit) * (np.arange(len(errors)) == anchor)
    kept = np.where(weights >= min(LEAST_WEIGHT, weights.max()), weights, 0)
    return kept / kept.sum()
