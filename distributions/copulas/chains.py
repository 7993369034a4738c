"""What the forward algorithms share: correlations across gaps, and their gradients."""

import numpy as np

from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import Tensor


@jit
def link(steps: np.ndarray, start: int, stop: int) -> float:
    """Return the correlation of positions `start` and `stop`; 0 if the start is −1, for none.

    It is the product of the steps between them. The last step serves all later ones.
    """
    if start < 0:
        return 0.0
    product = 1.0
    for k in range(start, stop):
        product *= steps[min(k, steps.size - 1)]
    return product


@jit
def add_link_gradient(
    steps: np.ndarray,
    start: int,
    stop: int,
    by_link: float,
    by_steps: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Pass a link's gradient on to its steps.

    Each gets the product of the steps before it and of those after it, so none is divided by: a
    step may be 0.
    """
    product = 1.0
    for k in range(start, stop):
        scratch[k] = product
        product *= steps[min(k, steps.size - 1)]
    for k in range(stop - 1, start - 1, -1):
        by_steps[min(k, steps.size - 1)] += by_link * scratch[k]
        by_link *= steps[min(k, steps.size - 1)]


def to_batch(by_replicate: Tensor, argument: Tensor) -> Tensor:
    """Sum the replicates' gradients if they share the argument."""
    return by_replicate.sum(axis=0, keepdims=True) if argument.type.shape[0] == 1 else by_replicate
