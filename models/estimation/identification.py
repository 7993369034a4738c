"""Data from which no estimate can come, refused by name."""

import numpy as np

from circopula.distributions.numerics.angles import wrap
from circopula.models.data.angles import Angles
from circopula.models.specification.specification import Specification


def require_variation(angles: Angles) -> None:
    """Equal angles make the likelihood unbounded."""
    columns = angles.radians.T if angles.periods.ndim else [angles.radians.ravel()]
    for values, period in zip(columns, np.atleast_1d(angles.periods), strict=True):
        offsets = values[~np.isnan(values)] - np.nanmax(values, initial=-np.inf)
        spread = abs(offsets if np.isnan(period) else wrap(offsets, period))
        if spread.size > 1 and spread.max() < 1e-12:
            raise ValueError(
                "All the angles are equal, so the concentration and the correlation have no finite "
                "estimate. If they were rounded, give resolution= and use sample()."
            )


def needs_sampling(spec: Specification) -> bool:
    """Whether it has latent variables, and so no meaningful mode."""
    random = any(predictor.levels for predictor in spec.covariates.design.predictors)
    return random or bool(spec.parts.copula.latent)


def require_fixed_effects(spec: Specification) -> None:
    if any(predictor.levels for predictor in spec.covariates.design.predictors):
        raise ValueError(
            "Random intercepts are latent, as are random slopes, and the joint mode shrinks them "
            "to zero. Use sample(), or fixed ones: C(name) or groups=."
        )


def require_estimable(spec: Specification) -> None:
    """A maximum needs more than a posterior does."""
    graph, present = spec.graph, ~np.isnan(spec.angles.radians)
    if latent := spec.parts.copula.latent:
        raise ValueError(
            f"The {spec.parts.copula.name} copula has a latent {latent} for each angle, and its "
            "joint mode is no estimate. Use sample(), or drop exact=True to integrate it out."
        )
    require_fixed_effects(spec)
    if spec.angles.n_used < (count := graph.density.start.size):
        raise ValueError(
            f"{spec.angles.n_used} observation(s) cannot determine {count} parameters. "
            "Add data, or use sample(), where the priors fill the gap."
        )
    if spec.angles.periods.ndim and not present.any(axis=0).all():
        raise ValueError("A column has no values at all. Drop it.")
    if present.sum(axis=1).max() < 2:
        raise ValueError(
            "No series or field has two angles, so nothing tells the correlation. "
            "Correlated angles go on the last axis: does the array need transposing?"
        )
    require_variation(spec.angles)


def require_proper(spec: Specification) -> None:
    if improper := spec.graph.declared.improper:
        raise ValueError(
            f"A flat prior on {', '.join(improper)} leaves the posterior improper. "
            "Flat priors are for fit_map; drop them to sample."
        )


def require_separable(spec: Specification) -> None:
    """Whether the posterior can be drawn in two stages."""
    if spec.parts.copula.latent:
        raise ValueError(
            "With exact=True the radii tie the dependence to the marginal, so the posterior cannot "
            'be split in two stages. Drop exact=True, or sample jointly, by method="nuts".'
        )
    if spec.graph.density.hyperparameters().any():
        raise ValueError(
            "Random effects and other hierarchies cannot be split in two stages. "
            'Sample jointly, by method="nuts", or take fixed effects: C(name).'
        )
