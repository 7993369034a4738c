"""The tuning of NUTS's step size ε, by dual averaging.

It is Algorithm 5 of Hoffman and Gelman (2014, JMLR 15), in their symbols. The differences are in
docs/mathematics.md, "Tuning the sampler".
"""

import math

import numpy as np

from circopula.distributions.backend.native import jit

# A tuner is an array, so that compiled code can change it. Its entries are m, H̄, μ, log ε, log ε̄.
COUNT, MEAN_SHORTFALL, CENTRE, LOG_STEP, MEAN_LOG_STEP = range(5)

T0, KAPPA = 10, 0.75  # the paper's values
GAMMA = 0.1  # chosen, not measured: twice the paper's, which holds log ε closer to μ


def new_tuner(log_step: float) -> np.ndarray:
    """A tuner that starts at this log step size, and shrinks towards it."""
    tuner = np.zeros(5)
    tuner[[CENTRE, LOG_STEP, MEAN_LOG_STEP]] = log_step
    return tuner


@jit
def adapt(tuner: np.ndarray, shortfall: float) -> None:
    """Learn from one transition, whose acceptance rate was `shortfall` below the target."""
    tuner[COUNT] += 1
    m = tuner[COUNT]
    tuner[MEAN_SHORTFALL] += (shortfall - tuner[MEAN_SHORTFALL]) / (m + T0)
    tuner[LOG_STEP] = tuner[CENTRE] - math.sqrt(m) / GAMMA * tuner[MEAN_SHORTFALL]
    tuner[MEAN_LOG_STEP] += (tuner[LOG_STEP] - tuner[MEAN_LOG_STEP]) * m**-KAPPA
