"""Quantiles of any marginal, by inverting its normal scores."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.backend.ops import ArrayOp, Tensor, shaped_like
from circopula.distributions.component import Component
from circopula.distributions.numerics.normal import LOG_ROOT_TURN
from circopula.distributions.numerics.roots import solve_increasing

# Deviations that crowd towards the centre and towards ±π, where scores change fastest.
_HALF = np.concatenate([np.geomspace(1e-5, 1.5, 90), np.pi - np.geomspace(1.6, 1e-15, 60)])
_TABLE = np.concatenate([-_HALF[::-1], _HALF])
LARGEST_LOG_SLOPE = 700  # exp overflows above 709
TOLERANCE = 1e-12  # radians. Chosen, not measured: well above the rounding error near π, 4e-16.


def deviations(standardise: Callable, z: np.ndarray, same_for_all: bool) -> np.ndarray:
    """Return the x in [−π, π] whose scores are z; `standardise` gives scores and log-densities.

    If the distribution is the `same_for_all` of z, one table gives the search its starts.
    """
    if same_for_all:
        table_scores, _ = standardise(_TABLE.reshape(-1, *[1] * (z.ndim - 1)))
        start = np.interp(z, table_scores.ravel(), _TABLE)
    else:
        start = np.where(np.isnan(z), np.nan, 0.0)

    def excess_and_slope(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        score, log_density = standardise(np.nan_to_num(x))
        log_slope = log_density + score**2 / 2 + LOG_ROOT_TURN  # ∂z/∂x = f(x) / φ(z)
        return score - z, np.exp(np.minimum(log_slope, LARGEST_LOG_SLOPE))

    return solve_increasing(excess_and_slope, start, -np.pi, np.pi, TOLERANCE)


class _Inverse:
    """`deviations` for a marginal whose parameters arrive with each call."""

    __name__ = "quantile"

    def __init__(self, marginal: Component, ndim: int) -> None:
        # Placeholders stand in for the parameters.
        self.marginal = marginal.map_tensors(lambda tensor: tensor.type())
        self.x = pt.tensor(shape=(None,) * ndim)

    @cached_property
    def standardise(self) -> Function:
        return Function([self.x], self.marginal.standardise(self.x), self.marginal.tensors())

    def __getstate__(self) -> dict:
        return {"marginal": self.marginal, "x": self.x}

    def __call__(self, z: np.ndarray, *parameters: np.ndarray) -> np.ndarray:
        shape_parameters = [
            (tensor, domain)
            for tensor, domain in self.marginal.declared()
            if tensor is not self.marginal.centre()
        ]
        same_for_all = all(tensor.ndim == domain.core_ndim for tensor, domain in shape_parameters)
        return deviations(self.standardise.bind(*parameters), z, same_for_all)


def invert(marginal: Component, z: Tensor) -> Tensor:
    """Return the deviations from the marginal's centre whose scores are z."""
    z = pt.broadcast_arrays(z, *marginal.batches())[0]
    scores = pt.atleast_1d(z)
    parameters = marginal.tensors()
    takes = " ".join(f"f{tensor.ndim}" for tensor in [scores, *parameters])
    op = ArrayOp(_Inverse(marginal, scores.ndim), f"{takes} -> f{scores.ndim}")
    return shaped_like(op(scores, *parameters), z)
