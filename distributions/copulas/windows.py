"""Forecasts under any kernel: each target is given a few points, as a replicate of its own."""

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.copulas.base import Copula, Windows
from circopula.distributions.kernels import Kernel, Separable
from circopula.distributions.solvers.base import NO_BLUR, Scores


class _Gathered(Kernel):
    """Correlations (window, ...) within each window, and with its one target."""

    def __init__(self, within: Tensor, with_target: Tensor, size: int) -> None:
        self.within, self.with_target = within, with_target
        self.points, self.size = pt.constant(np.arange(float(size))[:, None]), size

    def packed(self, new: np.ndarray | None = None) -> Tensor:
        return self.within

    def cross(self, new: np.ndarray) -> Tensor:
        return self.with_target[:, None]


def _correlations(kernel: Kernel, first: np.ndarray, second: np.ndarray) -> Tensor:
    """Of pairs of own points, in the shape of the indices."""
    pairs = np.stack([first.ravel(), second.ravel()])
    if isinstance(kernel, Separable):
        found = kernel.paired([pt.constant(part) for part in kernel.pairing(pairs)])
    else:
        found = kernel.between(pt.constant(pairs[0]), pt.constant(pairs[1]))
    return found.reshape(first.shape)


def windowed_law(copula: Copula, kernel: Kernel, scores: Scores, target: Windows) -> list[Tensor]:
    """As `Copula.law`."""
    replicates, targets, size = target.given.shape
    given = target.given.reshape(-1, size)
    rows, points = np.repeat(np.arange(replicates), targets)[:, None], np.maximum(given, 0)
    wanted = np.broadcast_to(np.tile(target.wanted, replicates)[:, None], points.shape)
    first, second = np.triu_indices(size, 1)
    within = _correlations(kernel, points[:, first], points[:, second])
    gathered = _Gathered(within, _correlations(kernel, wanted, points), size)
    blur = NO_BLUR if scores.blur is NO_BLUR else scores.blur[rows, points]
    known = Scores(scores.z[rows, points], scores.present[rows, points] & (given >= 0), blur)
    found = copula.law(gathered, known, np.array([[float(size)]]))
    return [a.reshape((replicates, targets, *tuple(a.shape)[2:])) for a in found]
