"""Data from which no estimate can come, refused by name."""

import numpy as np

from circopula.distributions.angles import wrap
from circopula.models.base import CopulaModel


def require_variation(model: CopulaModel) -> None:
    """Equal angles make the likelihood unbounded."""
    columns = model.angles.T if model.periods.ndim else [model.angles.ravel()]
    for values, period in zip(columns, np.atleast_1d(model.periods), strict=True):
        offsets = values[~np.isnan(values)] - np.nanmax(values, initial=-np.inf)
        spread = abs(offsets if np.isnan(period) else wrap(offsets, period))
        if spread.size > 1 and spread.max() < 1e-12:
            raise ValueError(
                "All the angles are equal, so the concentration and the correlation have no finite "
                "estimate. If they were rounded, give resolution= and use sample()."
            )


def require_estimable(model: CopulaModel) -> None:
    """A maximum needs more than a posterior does."""
    graph, present = model.graph, ~np.isnan(model.angles)
    if model.copula == "projected":
        raise ValueError(
            "The projected copula has a latent radius for each angle, and its joint mode is no "
            'estimate. Use sample(), or copula="wrapped" or "gaussian" for maximum likelihood.'
        )
    if any(predictor.levels for predictor in model.design.predictors):
        raise ValueError(
            "Random intercepts are latent, and the joint mode shrinks them to zero. "
            "Use sample(), or fixed ones: C(name) or groups=."
        )
    if model.n_used < (count := graph.density.start.size):
        raise ValueError(
            f"{model.n_used} observation(s) cannot determine {count} parameters. "
            "Add data, or use sample(), where the priors fill the gap."
        )
    if model.periods.ndim and not present.any(axis=0).all():
        raise ValueError("A column has no values at all. Drop it.")
    if present.sum(axis=1).max() < 2:
        raise ValueError(
            "No series or field has two angles, so nothing tells the correlation. "
            "Correlated angles go on the last axis: does the array need transposing?"
        )
    require_variation(model)
