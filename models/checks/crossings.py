"""Evidence against a seam that needs no fit: close neighbours that cross it wherever it is put."""

import numpy as np

from circopula.distributions.numerics.angles import TURN
from circopula.distributions.numerics.ranks import ranks
from circopula.models.estimation.columns import nearest_neighbours
from circopula.models.estimation.seams import crossings_at
from circopula.models.specification.specification import Specification

# All are chosen, not measured. Crossings count only between strongly correlated neighbours, whose
# steps in rank have a greater mean cosine than this, as under a Gaussian correlation of about 0.75.
LEAST_MEAN_COSINE = 0.4
# Such a correlation allows a few crossings by chance: so many outright, and so many for each pair.
CHANCE_CROSSINGS = 5
CHANCE_CROSSINGS_PER_PAIR = 2e-4


def _fewest_crossings(first: np.ndarray, second: np.ndarray) -> int:
    """The fewest steps that cross a seam, wherever it is. An angle on it may be on either side."""
    places = np.concatenate([first, second])
    return int(crossings_at(places, first, second).min(initial=first.size))


def unavoidable_crossings(spec: Specification) -> int:
    """How many close neighbours straddle the best seam; 0 if the Gaussian copula allows as many."""
    angles = spec.angles
    if angles.periods.ndim or np.isnan(angles.periods) or spec.covariates.design.columns:
        return 0  # there is no one seam
    phases = angles.radians * TURN / angles.periods % TURN
    rank_shares = ranks(phases.ravel()).reshape(phases.shape) / angles.n_used
    most = 0
    for first, second in nearest_neighbours(angles):
        steps = rank_shares[:, first] - rank_shares[:, second]
        known = np.isfinite(steps)
        if known.any() and np.cos(TURN * steps[known]).mean() > LEAST_MEAN_COSINE:
            count = _fewest_crossings(phases[:, first][known], phases[:, second][known])
            if count >= CHANCE_CROSSINGS + CHANCE_CROSSINGS_PER_PAIR * known.sum():
                most = max(most, count)
    return most
