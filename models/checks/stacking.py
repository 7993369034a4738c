"""The weights of a mixture of predictions."""

import numpy as np
from scipy.optimize import nnls

RESAMPLES, LEAST_WEIGHT = 200, 0.03


def stacking_weights(errors: np.ndarray, rng: np.random.Generator, block: int = 1) -> np.ndarray:
    """The mixture of least CRPS, averaged over Bayesian bootstraps of the angles.

    A few hard angles dominate a CRPS, so the plain optimum would overfit them.

    Args:
        errors: (model, angle), or (model, horizon, angle), where each horizon has an equal say.
        block: So many successive angles are resampled together.
    """
    models, size = len(errors), errors.shape[-1]
    errors = errors.reshape(models, -1, size)
    errors = errors / np.sqrt((abs(errors) ** 2).sum(axis=2, keepdims=True).min(axis=0))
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
    kept = np.where(total >= min(LEAST_WEIGHT, total.max()), total, 0)
    return kept / kept.sum()
