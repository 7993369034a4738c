"""The weights of a mixture of predictions."""

import numpy as np
from scipy.optimize import nnls

# All are chosen, not measured.
RESAMPLES = 200  # Bayesian bootstraps, which give each weight to within about 0.035
LEAST_WEIGHT = 0.03  # a lighter member would add to the cost of each prediction, and change little
HALF_CREDIT_ERRORS = 2.0  # a gain of so many standard errors earns the mixture half the weight


def block_sums(values: np.ndarray, block: int, axis: int = 0) -> np.ndarray:
    """The sums of successive blocks of values along an axis. The last block may be shorter."""
    return np.add.reduceat(values, np.arange(0, values.shape[axis], block), axis=axis)


def _least_crps(errors: np.ndarray, rng: np.random.Generator, block: int) -> np.ndarray:
    """The weights of least CRPS for errors (model, horizon, angle), averaged over bootstraps.

    A mixture's error is the weighted sum of its members', so its CRPS is a quadratic form in the
    weights, whose matrix holds the products of the errors.
    """
    n_models = len(errors)
    products = block_sums(np.einsum("iha,jha->aij", errors, errors.conj()).real, block)
    # Least squares towards (0, …, 0, 1) finds the best point of the simplex, up to its scale.
    target = np.append(np.zeros(n_models), 1.0)
    mean_weights = np.zeros(n_models)
    for _ in range(RESAMPLES):
        resampled = np.tensordot(rng.exponential(size=len(products)), products, 1)
        values, vectors = np.linalg.eigh(resampled)
        root = (vectors * np.sqrt(values.clip(0))).T
        weights = nnls(np.vstack([root, np.ones(n_models)]), target, maxiter=100 * n_models)[0]
        mean_weights += weights / weights.sum() / RESAMPLES
    return mean_weights


def _credit(gains: np.ndarray, block: int) -> float:
    """The mixture's share, t² / (t² + 4), if the angles' gains sum to t standard errors above 0."""
    variance = (block_sums(gains - gains.mean(), block) ** 2).sum()
    squared_gain = max(gains.sum(), 0.0) ** 2
    return squared_gain / (squared_gain + HALF_CREDIT_ERRORS**2 * variance + 1e-300)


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
    least_by_horizon = (abs(errors) ** 2).sum(axis=2, keepdims=True).min(axis=0)
    errors = errors / np.sqrt(least_by_horizon)
    # Each angle counts in units of its own difficulty, so that none decides alone.
    hardness = np.sqrt((abs(errors) ** 2).mean(axis=0))
    tempered = errors / (hardness + np.median(hardness, axis=1, keepdims=True) + 1e-300)
    weights = _least_crps(tempered / np.sqrt(errors.shape[-1]), rng, block)
    if anchor is not None:
        gains = abs(errors[anchor]) ** 2 - abs(np.tensordot(weights, errors, 1)) ** 2
        credit = _credit(gains.sum(axis=0), block)
        weights = credit * weights
        weights[anchor] += 1 - credit
    kept = np.where(weights >= min(LEAST_WEIGHT, weights.max()), weights, 0)
    return kept / kept.sum()
