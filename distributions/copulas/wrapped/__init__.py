"""The wrapped copula and its sums over winding numbers."""

from circopula.distributions.copulas.wrapped.copula import Wrapped as Wrapped
