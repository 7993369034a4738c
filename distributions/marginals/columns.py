"""A marginal for each coordinate."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import op_of
from circopula.distributions.marginals.base import Marginal
from circopula.distributions.marginals.linear import Linear

type MarginalLike = Marginal | Variable | Sequence[MarginalLike]


class Columns(Marginal):
    """One marginal for each position on the last axis."""

    def __init__(self, marginals: Sequence[MarginalLike]) -> None:
        self.marginals = tuple(as_marginal(marginal) for marginal in marginals)

    def _each(self, method: Callable, values: Tensor, origin: Tensor | None) -> tuple[Tensor, ...]:
        origins = [origin] * len(self.marginals)
        if origin is not None and origin.ndim:
            origins = [origin[..., k] for k in range(len(self.marginals))]
        results = [
            method(marginal, values[..., k], origins[k])
            for k, marginal in enumerate(self.marginals)
        ]
        return tuple(_stack(part) for part in zip(*results, strict=True))

    def centre(self) -> Tensor:
        return _stack([marginal.centre() for marginal in self.marginals])

    def periods(self) -> np.ndarray:
        return np.array([marginal.periods() for marginal in self.marginals])

    def batches(self) -> list[Tensor]:
        return [batch[..., None] for batch in super().batches()]

    def quadrature_error(self) -> Tensor:
        return pt.max([marginal.quadrature_error() for marginal in self.marginals])

    def transform(self, y: Tensor, origin: Tensor | None = None) -> tuple[Tensor, Tensor]:
        z, log_density = self._each(lambda marginal, *at: marginal.transform(*at), y, origin)
        return z, log_density

    def transform_rounded(
        self, y: Tensor, origin: Tensor | None, resolution: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        z, mass, blur = self._each(lambda m, *at: m.transform_rounded(*at, resolution), y, origin)
        return z, mass, blur

    def from_scores(self, z: Tensor, origin: Tensor | None = None) -> Tensor:
        return self._each(lambda marginal, *at: [marginal.from_scores(*at)], z, origin)[0]


def _stack(columns: Sequence[Tensor]) -> Tensor:
    return pt.stack(pt.broadcast_arrays(*columns), axis=-1)


def as_marginal(marginal: MarginalLike) -> Marginal:
    """A marginal from a marginal, a PyMC distribution or a list of either."""
    if isinstance(marginal, Marginal):
        return marginal
    if isinstance(marginal, list | tuple):
        return Columns(marginal)
    if isinstance(marginal, Variable):
        if "vonmises" in str(op_of(marginal)).lower():
            raise TypeError("Use circopula's VonMises(mu, kappa) as the marginal, not PyMC's.")
        return Linear(marginal)
    raise TypeError(
        f"Expected a marginal such as VonMises(mu, kappa), or a list of them, not {marginal!r}."
    )
