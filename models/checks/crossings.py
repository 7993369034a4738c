"""Evidence against a seam that needs no fit: close neighbours that cross it wherever it is put."""

import numpy as np

from circopula.distributions.numerics.angles import TURN
from circopula.distributions.numerics.ranks import ranks
from circopula.models.estimation.seams import crossings_at
from circopula.models.specification.specification import Specification

STRONG = 0.4  # the mean cosine of steps in rank, as under a Gaussian correlation of about 0.75
CHANCE = 5, 2e-4  # crossings that such a correlation allows: outright, and for each pair


def _fewest_crossings(first: np.ndarray, second: np.ndarray) -> int:
    """Over all places for the seam. An angle that lies on it may belong to either side."""
    places = np.concatenate([first, second])
    return int(crossings_at(places, first, second).min(initial=first.size))


def unavoidable_crossings(spec: Specification) -> int:
    """How many close neighbours straddle the best seam; 0 if the Gaussian copula allows as many."""
    angles = spec.angles
    if angles.periods.ndim or np.isnan(angles.periods) or spec.covariates.design.columns:
        return 0  # there is no one seam
    turned, found = angles.radians * TURN / angles.periods % TURN, 0
    shares = ranks(turned.ravel()).reshape(turned.shape) / angles.n_used
    for name, (i, j) in angles.neighbour_pairs().items():
        if not name.endswith(" 1"):
            continue
        known = np.isfinite(steps := shares[:, i] - shares[:, j])
        if known.any() and np.cos(TURN * steps[known]).mean() > STRONG:
            count = _fewest_crossings(turned[:, i][known], turned[:, j][known])
            found = max(found, count * (count >= CHANCE[0] + CHANCE[1] * known.sum()))
    return int(found)
