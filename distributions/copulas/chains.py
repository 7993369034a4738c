"""What the forward algorithms share: correlations across gaps, and their gradients."""

import numpy as np

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import Tensor


@jit
def link(steps: np.ndarray, start: int, stop: int) -> float:
    """The correlation of positions `start` and `stop`; 0 if there is no start."""
    if start < 0:
        return 0.0
    product = 1.0
    for k in range(start, stop):
        product *= steps[min(k, steps.size - 1)]
    return product


@jit
def add_link_gradient(
    steps: np.ndarray, start: int, stop: int, by_link: float, out: np.ndarray, scratch: np.ndarray
) -> None:
    """Pass a link's gradient on to its steps, without dividing by a step that may be 0."""
    product = 1.0
    for k in range(start, stop):
        scratch[k] = product
        product *= steps[min(k, steps.size - 1)]
    for k in range(stop - 1, start - 1, -1):
        out[min(k, steps.size - 1)] += by_link * scratch[k]
        by_link *= steps[min(k, steps.size - 1)]


def to_batch(by_replicate: Tensor, argument: Tensor) -> Tensor:
    """Sum the replicates' gradients if they share the argument."""
    return by_replicate.sum(axis=0, keepdims=True) if argument.type.shape[0] == 1 else by_replicate
