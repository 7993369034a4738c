"""Kernels on the positions 0, 1, 2, … of a vector of angles."""

from collections.abc import Callable
from typing import Self

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Constant, Variable

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import Component, op_of
from circopula.distributions.kernels.base import Kernel, UnknownTargetError
from circopula.distributions.parameters import Correlation, Domain, Interval


class Positional(Kernel):
    """A kernel without coordinates. Its `size` may be left to come from the angles' shape."""

    def _set_size(self, size: int | Variable | None) -> None:
        if size is None or isinstance(size, Variable):
            self.size = size
        elif size != int(size) or size < 1:
            raise ValueError(f"{type(self).__name__}: size must be a positive integer, not {size}.")
        else:
            self.size = int(size)

    @classmethod
    def on(cls, points: Tensor, size: int, **parameters: Tensor) -> Self:
        build: Callable[..., Self] = cls
        return build(**parameters, size=size)

    def length(self) -> Tensor:
        if self.size is None:
            raise ValueError(f"{type(self).__name__} needs size=, the number of angles in a row.")
        return pt.as_tensor(self.size, dtype="int64") if isinstance(self.size, int) else self.size

    @property
    def points(self) -> Tensor:
        return pt.arange(self.length(), dtype="float64")[:, None]

    def locate(self, new: ArrayLike) -> np.ndarray:
        located = super().locate(new)
        if (located < 0).any() or (located % 1).any():
            raise ValueError(
                f"{type(self).__name__} predicts at whole positions from 0 on. "
                "ContinuousAR1 predicts at any time."
            )
        return located


class Exchangeable(Positional):
    """One correlation for every pair, as for repeated measurements in no particular order.

        Ω[h, k] = rho for h ≠ k

    Args:
        rho: The correlation of any two normal scores, between −1 / (size − 1) and 1.
        size: The number of angles in a replicate. Leave it out if `CircularCopula` can take it
            from `observed` or `shape`.

    Examples:
        >>> cc.Exchangeable(rho=0.3, size=3).matrix()[0]
        array([1. , 0.3, 0.3])
    """

    parameters = {"rho": Interval(-1, 1)}

    def __init__(self, rho: Tensor, size: int | None = None) -> None:
        Component.__init__(self, rho)
        self._set_size(size)
        if isinstance(self.size, int):  # then the lower bound on rho is known
            self._set_parameter("rho", rho, self.domains(np.empty(self.size))["rho"])

    @classmethod
    def domains(cls, points: np.ndarray) -> dict[str, Domain]:
        return {"rho": Interval(-1 / max(len(points) - 1, 1), 1)}

    def correlation(self, a: Tensor, b: Tensor) -> Tensor:
        return pt.switch(pt.eq(a, b)[:, 0], 1.0, self.rho[..., None])


class Unstructured(Positional):
    """A correlation of its own for each pair, as for a few different variables: Ω = corr.

    Args:
        corr: A symmetric, positive definite matrix with ones on its diagonal. `pm.LKJCorr` gives
            a Cholesky factor L, so pass `L @ L.T`.

    Examples:
        >>> cc.Unstructured([[1.0, -0.4], [-0.4, 1.0]]).matrix()
        array([[ 1. , -0.4],
               [-0.4,  1. ]])
    """

    parameters = {"corr": Correlation()}

    def __init__(self, corr: Tensor) -> None:
        Component.__init__(self, corr)
        if "lkjcorr" in str(op_of(corr)).lower():
            raise ValueError("pm.LKJCorr gives a Cholesky factor L. Pass L @ L.T to Unstructured.")
        if isinstance(self.corr, Constant) and np.linalg.eigvalsh(self.corr.data).min() <= 0:
            raise ValueError("Unstructured: corr must be positive definite.")
        self._set_size(self.corr.type.shape[-1] or self.corr.shape[-1])

    @classmethod
    def on(cls, points: Tensor, size: int, **parameters: Tensor) -> Self:
        return cls(**parameters)

    def locate(self, new: ArrayLike) -> np.ndarray:
        located = super().locate(new)
        if isinstance(self.size, int) and located.max() >= self.size:
            raise UnknownTargetError("An unstructured kernel knows only its own positions.")
        return located

    def correlation(self, a: Tensor, b: Tensor) -> Tensor:
        return self.corr[..., a[:, 0].astype("int64"), b[:, 0].astype("int64")]
