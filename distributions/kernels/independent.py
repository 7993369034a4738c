"""The kernel without dependence."""

from typing import Self

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.evaluate import evaluate
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import Numbers
from circopula.distributions.kernels.autoregressive import Markov


class Independent(Markov):
    """No correlation: Ω = I. Use it as a baseline, whose every prediction is the marginal.

    Args:
        points: The number of angles, or their times or sites.

    Examples:
        >>> cc.Independent(2).matrix()
        array([[1., 0.],
               [0., 1.]])
    """

    independent = True

    def __init__(self, points: int | Numbers) -> None:
        super().__init__(np.arange(points) if isinstance(points, int | np.integer) else points)

    def correlation(self, a: Tensor, b: Tensor) -> Tensor:
        return pt.zeros((a.shape[0],))

    def steps(self) -> Tensor:
        return pt.constant(np.zeros((1, 1)))

    def extended(self, new: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]:
        """New points come last, since the order does not matter."""
        points = np.concatenate([evaluate(self.points)[0], new])
        old_places, new_places = np.split(np.arange(len(points)), [len(points) - len(new)])
        return self.replace(points=pt.constant(points), size=len(points)), old_places, new_places
