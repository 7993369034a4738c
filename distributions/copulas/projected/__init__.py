"""The projected copula and its helpers."""

from circopula.distributions.copulas.projected.copula import Projected as Projected
