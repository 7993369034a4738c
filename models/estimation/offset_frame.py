"""Coordinates in which the projected copula's offset does not follow the marginal.

The steps between angles fix how the copula's directions map to the data's. So in a joint posterior
the offset grows with the concentration, and turns against the mean: a helix, on which NUTS takes
short steps and diverges. What is left of the offset, in the data's own frame, hardly moves.
"""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.copulas.projected.copula import OFFSET, OFFSET_NAMES
from circopula.distributions.numerics.angles import TURN
from circopula.models.inference.density import Density
from circopula.models.specification.specification import Specification

LOGIT_SLOPE = 4 / (OFFSET.high - OFFSET.low)  # of an offset's coordinate, at zero


def _in_the_datas_frame(spec: Specification) -> Density:
    density, marginal = spec.graph.density, spec.graph.joint.marginal
    period, centre = float(marginal.periods()), marginal.centre()
    peak, trough = (pt.exp(marginal.transform(y)[1]) for y in (centre, centre + period / 2))
    # The offset whose own law is like the marginal: κ √(2/π) for a small κ, and √κ for a large.
    matching = (peak - trough) * period / np.sqrt(TURN)
    matching, turn = density.in_values([matching, centre * TURN / period])
    names = [rv.name for rv in density.variables]
    along, across = (density.values[names.index(name)] for name in OFFSET_NAMES)
    cosine, sine = pt.cos(turn), pt.sin(turn)
    return density.substituted(
        {
            along: along * cosine + across * sine + LOGIT_SLOPE * matching,
            across: across * cosine - along * sine,
        }
    )


def density_for_sampling(spec: Specification) -> Density:
    """The model's own, unless its offset has the default prior and one mean to follow."""
    density, priors = spec.graph.density, spec.parts.priors
    has_prior = isinstance(priors, Mapping) and not priors.keys().isdisjoint(OFFSET_NAMES)
    follows = spec.parts.origin is None and not spec.covariates.design.columns
    if not spec.parts.offset or has_prior or not follows or spec.angles.periods.ndim:
        return density
    return density.cached("in the data's frame", lambda: _in_the_datas_frame(spec))
