"""How much searching a model can afford. It follows from sizes, so results are reproducible."""

from typing import NamedTuple

import numpy as np

from circopula.distributions.backend.evaluate import evaluate
from circopula.distributions.distribution import joint_of
from circopula.distributions.kernels import Kernel, Separable
from circopula.distributions.solvers.gaussian.dense import Dense
from circopula.models.inference.density import Density, copula_variables

# Nominal seconds of one evaluation. No clock checks them, and only their rough size matters.
SCORING_OVERHEAD, FACTORISING_OVERHEAD = 1e-4, 2e-4
PER_ANGLE = 1.5e-7
MORE_PER_ROUNDED_ANGLE = 6e-7  # it takes three scores
MORE_PER_EXACTLY_ROUNDED_ANGLE = 1.5e-6  # the forward algorithm over the parts of its interval
PER_NEIGHBOUR = 2e-7  # of each point, in Vecchia's approximation
DENSE_CUBIC, DENSE_QUADRATIC = 4e-11, 1e-8  # times those powers of the number of points

# Chosen, not measured: they balance the wait against the chance of missing the highest cell.
SCREEN_SECONDS = 2
SMALLEST_SCREEN, LARGEST_SCREEN = 120, 3000  # evaluations
REFINEMENT_SECONDS = 0.3  # for one evaluation in each of the local fits after a screen
FEWEST_REFINEMENTS, MOST_REFINEMENTS = 2, 40


class Effort(NamedTuple):
    seconds: float
    """Roughly one evaluation with its gradient, on one core."""
    screen_budget: int
    """Evaluations for one screen of the cells."""
    refinements: int
    """Local fits after one screen."""


def _factorisation_seconds(kernel: Kernel) -> float:
    if isinstance(kernel, Separable):
        return _factorisation_seconds(kernel.time) + _factorisation_seconds(kernel.space)
    size = float(evaluate(kernel.length())[0])
    if kernel.neighbours:
        return PER_NEIGHBOUR * size * kernel.neighbours
    if isinstance(kernel.solver(), Dense):
        return DENSE_CUBIC * size**3 + DENSE_QUADRATIC * size**2
    return 0.0


def effort_for(density: Density) -> Effort:
    # A screen holds the kernel, so it pays for the scoring and not for the factorising.
    scoring, factorising = SCORING_OVERHEAD, FACTORISING_OVERHEAD
    for rv in copula_variables(density.model):
        joint = joint_of(rv)
        angles = evaluate(density.model.rvs_to_values[rv])[0]
        replicates = angles.size // angles.shape[-1]

        observed_per_replicate = int(np.isfinite(angles).sum() / replicates)
        solver_seconds = joint.copula.work(joint.kernel, observed_per_replicate)
        if solver_seconds is None:
            factorising += _factorisation_seconds(joint.kernel)
        else:
            scoring += replicates * solver_seconds

        per_angle = PER_ANGLE
        if joint.resolution is not None:
            per_angle += MORE_PER_ROUNDED_ANGLE
        per_angle += joint.copula.seconds
        if joint.rounds_exactly:
            per_angle += MORE_PER_EXACTLY_ROUNDED_ANGLE
        scoring += per_angle * angles.size

    seconds = scoring + factorising
    screen_budget = np.clip(SCREEN_SECONDS / scoring, SMALLEST_SCREEN, LARGEST_SCREEN)
    refinements = np.clip(REFINEMENT_SECONDS / seconds, FEWEST_REFINEMENTS, MOST_REFINEMENTS)
    return Effort(seconds, int(screen_budget), int(refinements))
