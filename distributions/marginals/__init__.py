"""Marginal distributions: one family a file."""

from circopula.distributions.marginals.base import Marginal
from circopula.distributions.marginals.cardioid import Cardioid
from circopula.distributions.marginals.fourier import Fourier
from circopula.distributions.marginals.jones_pewsey import JonesPewsey
from circopula.distributions.marginals.linear import Gamma, Linear, LogNormal, Weibull
from circopula.distributions.marginals.mixture import VonMisesMixture
from circopula.distributions.marginals.projected_normal import ProjectedNormal
from circopula.distributions.marginals.sine_skewed import SineSkewed
from circopula.distributions.marginals.von_mises import Axial, VonMises
from circopula.distributions.marginals.wrapped_cauchy import WrappedCauchy
from circopula.distributions.marginals.wrapped_normal import WrappedNormal

__all__ = [
    "Axial",
    "Cardioid",
    "Fourier",
    "Gamma",
    "JonesPewsey",
    "Linear",
    "LogNormal",
    "Marginal",
    "ProjectedNormal",
    "SineSkewed",
    "VonMises",
    "VonMisesMixture",
    "Weibull",
    "WrappedCauchy",
    "WrappedNormal",
]
