"""Copulas: the paper's, and two without a seam."""

from circopula.distributions.copulas.base import Copula
from circopula.distributions.copulas.gaussian import Gaussian
from circopula.distributions.copulas.projected import Projected
from circopula.distributions.copulas.wrapped import Wrapped

COPULAS = {"gaussian": Gaussian, "wrapped": Wrapped, "projected": Projected}

__all__ = ["COPULAS", "Copula", "Gaussian", "Projected", "Wrapped"]
