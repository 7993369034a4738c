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

# How fast an offset's logit coordinate moves with the offset, in the middle of its range.
LOGIT_SLOPE = 4 / (OFFSET.high - OFFSET.low)


def _in_the_datas_frame(spec: Specification) -> Density:
    """The density with the offset's coordinates turned by the mean and shifted by its match.

    A rotation and a shift have a Jacobian of 1, so the posterior is the same.
    """
    density, marginal = spec.graph.density, spec.graph.joint.marginal
    period = float(marginal.periods())
    centre = marginal.centre()
    peak = pt.exp(marginal.transform(centre)[1])
    trough = pt.exp(marginal.transform(centre + period / 2)[1])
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
    """The model's own density, unless its offset has the default prior and one mean to follow."""
    density, priors = spec.graph.density, spec.parts.priors
    has_own_prior = isinstance(priors, Mapping) and any(name in priors for name in OFFSET_NAMES)
    has_one_mean = not (spec.covariates.design.columns or spec.angles.periods.ndim)
    origin_follows_mean = spec.parts.origin is None
    if spec.parts.offset and not has_own_prior and has_one_mean and origin_follows_mean:
        return density.cached("in the data's frame", lambda: _in_the_datas_frame(spec))
    return density
