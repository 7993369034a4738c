"""Copulas: the paper's, and two without a seam. A copula is registered by its line here."""

from circopula.distributions.copulas.base import COPULAS as COPULAS
from circopula.distributions.copulas.base import Copula as Copula
from circopula.distributions.copulas.base import copula_named as copula_named
from circopula.distributions.copulas.gaussian import Gaussian as Gaussian
from circopula.distributions.copulas.projected import Projected as Projected
from circopula.distributions.copulas.wrapped import Wrapped as Wrapped
