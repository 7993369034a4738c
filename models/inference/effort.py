"""How much searching a model can afford. It follows from sizes, so results are reproducible."""

from typing import NamedTuple

import numpy as np

from circopula.distributions.backend.evaluate import evaluate
from circopula.distributions.distribution import joint_of
from circopula.distributions.kernels import Kernel, Separable
from circopula.distributions.solvers.gaussian.dense import Dense
from circopula.models.inference.density import Density, copula_variables


class Effort(NamedTuple):
    seconds: float
    """Roughly one evaluation with its gradient, on one core."""
    looks: int
    """Evaluations for one screen of the cells."""
    refinements: int
    """Local fits after one screen."""


def _factorisation_seconds(kernel: Kernel) -> float:
    if isinstance(kernel, Separable):
        return sum(_factorisation_seconds(factor) for factor in (kernel.time, kernel.space))
    size = float(evaluate(kernel.length())[0])
    if kernel.neighbours:
        return 2e-7 * size * kernel.neighbours
    return 4e-11 * size**3 + 1e-8 * size**2 if isinstance(kernel.solver(), Dense) else 0.0


def effort_for(density: Density) -> Effort:
    scoring, factorising = 1e-4, 2e-4
    for rv in copula_variables(density.model):
        joint, angles = joint_of(rv), evaluate(density.model.rvs_to_values[rv])[0]
        count, rows = angles.size, angles.size // angles.shape[-1]
        if (own := joint.copula.work(joint.kernel, int(np.isfinite(angles).sum() / rows))) is None:
            factorising += _factorisation_seconds(joint.kernel)
        scoring += rows * (own or 0.0)
        # Rounding takes three scores for each angle.
        each = 1.5e-7 + 6e-7 * (joint.resolution is not None) + joint.copula.seconds
        scoring += (each + 1.5e-6 * joint.rounds_exactly) * count
    seconds = scoring + factorising
    return Effort(seconds, int(np.clip(2 / scoring, 120, 3000)), int(np.clip(0.3 / seconds, 2, 40)))
