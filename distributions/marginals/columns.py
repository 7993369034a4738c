"""A marginal for each coordinate."""

from collections.abc import Iterator, Sequence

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

    def _by_column(
        self, values: Tensor, origin: Tensor | None
    ) -> Iterator[tuple[Marginal, Tensor, Tensor | None]]:
        """Yield each marginal with its column of the values, and its origin."""
        for k, marginal in enumerate(self.marginals):
            if origin is None or origin.ndim == 0:
                yield marginal, values[..., k], origin
            else:
                yield marginal, values[..., k], origin[..., k]

    def centre(self) -> Tensor:
        return _stack([marginal.centre() for marginal in self.marginals])

    def periods(self) -> np.ndarray:
        return np.array([marginal.periods() for marginal in self.marginals])

    def batches(self) -> list[Tensor]:
        return [batch[..., None] for batch in super().batches()]

    def quadrature_error(self) -> Tensor:
        return pt.max([marginal.quadrature_error() for marginal in self.marginals])

    def transform(self, y: Tensor, origin: Tensor | None = None) -> tuple[Tensor, Tensor]:
        columns = [
            marginal.transform(column, start)
            for marginal, column, start in self._by_column(y, origin)
        ]
        z, log_density = zip(*columns, strict=True)
        return _stack(z), _stack(log_density)

    def transform_rounded(
        self, y: Tensor, origin: Tensor | None, resolution: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        columns = [
            marginal.transform_rounded(column, start, resolution)
            for marginal, column, start in self._by_column(y, origin)
        ]
        z, log_density, blur = zip(*columns, strict=True)
        return _stack(z), _stack(log_density), _stack(blur)

    def from_scores(self, z: Tensor, origin: Tensor | None = None) -> Tensor:
        columns = [
            marginal.from_scores(column, start)
            for marginal, column, start in self._by_column(z, origin)
        ]
        return _stack(columns)


def _stack(columns: Sequence[Tensor]) -> Tensor:
    return pt.stack(pt.broadcast_arrays(*columns), axis=-1)


def as_marginal(marginal: MarginalLike) -> Marginal:
    """Return a marginal, given a marginal, a PyMC distribution or a list of either."""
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
