"""Correlation kernels."""

from circopula.distributions.kernels.autoregressive import AR, AR1, ContinuousAR1
from circopula.distributions.kernels.base import Kernel
from circopula.distributions.kernels.cycle import Cycle
from circopula.distributions.kernels.gp import FromGP
from circopula.distributions.kernels.independent import Independent
from circopula.distributions.kernels.positions import Exchangeable, Unstructured
from circopula.distributions.kernels.separable import Separable
from circopula.distributions.kernels.stationary import (
    Exponential,
    Matern32,
    Matern52,
    Spherical,
    SquaredExponential,
    Stationary,
)
from circopula.distributions.kernels.sums import Sum

__all__ = [
    "AR",
    "AR1",
    "ContinuousAR1",
    "Cycle",
    "Exchangeable",
    "Exponential",
    "FromGP",
    "Independent",
    "Kernel",
    "Matern32",
    "Matern52",
    "Separable",
    "Spherical",
    "SquaredExponential",
    "Stationary",
    "Sum",
    "Unstructured",
]
