"""Forecasts under any kernel: each target is given a few points, as a replicate of its own."""

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.copulas.base import Copula, Windows
from circopula.distributions.kernels import Kernel, Separable
from circopula.distributions.solvers.base import NO_BLUR, Scores


class _Gathered(Kernel):
    """A kernel with a replicate for each window: its packed correlations, and its target's."""

    def __init__(self, within: Tensor, with_target: Tensor, size: int) -> None:
        self.within = within
        self.with_target = with_target
        self.points = pt.constant(np.arange(float(size))[:, None])  # only their number matters
        self.size = size

    def packed(self, new: np.ndarray | None = None) -> Tensor:
        return self.within

    def cross(self, new: np.ndarray) -> Tensor:
        return self.with_target[:, None]


def _correlations(kernel: Kernel, first: np.ndarray, second: np.ndarray) -> Tensor:
    """Return the correlations of pairs of own points, in the shape of the indices."""
    pairs = np.stack([first.ravel(), second.ravel()])
    if isinstance(kernel, Separable):
        correlations = kernel.paired([pt.constant(part) for part in kernel.pairing(pairs)])
    else:
        correlations = kernel.between(pt.constant(pairs[0]), pt.constant(pairs[1]))
    return correlations.reshape(first.shape)


def windowed_law(copula: Copula, kernel: Kernel, scores: Scores, target: Windows) -> list[Tensor]:
    """Return what `Copula.law` does, for targets that are each given a window of points."""
    n_replicates, n_targets, size = target.given.shape
    windows = target.given.reshape(-1, size)
    rows = np.repeat(np.arange(n_replicates), n_targets)[:, None]
    points = np.maximum(windows, 0)  # an empty place reads point 0, and is marked absent

    wanted = np.broadcast_to(np.tile(target.wanted, n_replicates)[:, None], points.shape)
    first, second = np.triu_indices(size, 1)
    within = _correlations(kernel, points[:, first], points[:, second])
    window_kernel = _Gathered(within, _correlations(kernel, wanted, points), size)

    present = scores.present[rows, points] & (windows >= 0)
    blur = NO_BLUR if scores.blur is NO_BLUR else scores.blur[rows, points]
    window_scores = Scores(scores.z[rows, points], present, blur)

    one_new_point = np.array([[float(size)]])
    law = copula.law(window_kernel, window_scores, one_new_point)
    return [part.reshape((n_replicates, n_targets, *tuple(part.shape)[2:])) for part in law]
