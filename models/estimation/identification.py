"""Data from which no estimate can come, refused by name."""

import numpy as np

from circopula.distributions.numerics.angles import wrap
from circopula.models.data.angles import Angles
from circopula.models.estimation.columns import values_and_periods
from circopula.models.specification.specification import Specification

EQUAL_ANGLES = 1e-12  # radians: angles this close differ by arithmetic error alone


def has_mean_formula(spec: Specification) -> bool:
    return any(predictor.name == "mean" for predictor in spec.covariates.design.predictors)


def has_random_effects(spec: Specification) -> bool:
    return any(predictor.levels for predictor in spec.covariates.design.predictors)


def require_variation(angles: Angles) -> None:
    """Refuses a variable whose values are all equal, as its likelihood is unbounded."""
    for values, period in values_and_periods(angles):
        offsets = values[~np.isnan(values)] - np.nanmax(values, initial=-np.inf)
        if not np.isnan(period):
            offsets = wrap(offsets, period)
        if offsets.size > 1 and abs(offsets).max() < EQUAL_ANGLES:
            raise ValueError(
                "All the angles are equal, so the concentration and the correlation have no finite "
                "estimate. If they were rounded, give resolution= and use sample()."
            )


def needs_sampling(spec: Specification) -> bool:
    """Whether the model has latent variables, and so no meaningful mode."""
    return has_random_effects(spec) or bool(spec.parts.copula.latent)


def _require_no_latent_variables(spec: Specification) -> None:
    copula = spec.parts.copula
    if copula.latent:
        raise ValueError(
            f"The {copula.name} copula has a latent {copula.latent} for each angle, and its "
            "joint mode is no estimate. Use sample(), or drop exact=True to integrate it out."
        )
    if has_random_effects(spec):
        raise ValueError(
            "Random intercepts are latent, as are random slopes, and the joint mode shrinks them "
            "to zero. Use sample(), or fixed ones: C(name) or groups=."
        )


def require_estimable(spec: Specification) -> None:
    """Refuses a model or data that have no meaningful maximum, though a posterior may exist."""
    _require_no_latent_variables(spec)
    present = ~np.isnan(spec.angles.radians)
    n_parameters = spec.graph.density.start.size
    if spec.angles.n_used < n_parameters:
        raise ValueError(
            f"{spec.angles.n_used} observation(s) cannot determine {n_parameters} parameters. "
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
    """Refuses to sample under flat priors."""
    if improper := spec.graph.declared.improper:
        raise ValueError(
            f"A flat prior on {', '.join(improper)} leaves the posterior improper. "
            "Flat priors are for fit_map; drop them to sample."
        )


def require_separable(spec: Specification) -> None:
    """Refuses a model whose posterior cannot be drawn in two stages."""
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
