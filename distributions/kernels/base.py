"""The interface of a kernel."""

from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable

from circopula.distributions.backend.evaluate import NotNumbersError, evaluate
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import Component, Numbers, as_float
from circopula.distributions.parameters import Domain
from circopula.distributions.solvers.base import Solver
from circopula.distributions.solvers.directions.base import DirectionSolver
from circopula.distributions.solvers.directions.dense import DenseDirections
from circopula.distributions.solvers.gaussian.dense import Dense, pair_indices


class UnknownTargetError(ValueError):
    """A prediction needs what the model does not know about its targets."""


class Kernel(Component):
    """The correlation Ω of the angles' normal scores, and the base class for your own kernel.

    A subclass declares its `parameters` and overrides `correlation`. It is up to you that the
    matrix is positive definite. For a function of distance, subclass `Stationary` instead.

    Args:
        points: The sites or times: (size, dimensions), or a vector of points on a line.
        *values: The parameters, in the order of `parameters`. Each is a number or a PyMC variable,
            and may have batch axes, which broadcast against the angles' leading axes.
        **named: The same, by name.

    Examples:
        >>> class Triangular(cc.Kernel):
        ...     parameters = {"width": cc.Positive()}
        ...
        ...     def correlation(self, a, b):
        ...         return pm.math.maximum(1 - abs(a - b)[:, 0] / self.width[..., None], 0)
        >>> Triangular([0.0, 1.0, 5.0], width=4.0).matrix()[0]
        array([1.  , 0.75, 0.  ])
    """

    points: Tensor
    """(size, dimensions): sites, times or positions."""
    size: int | Variable | None
    first_order: ClassVar[bool] = False
    """Each angle depends on the previous one alone, through `steps()`."""
    independent: bool = False
    """Ω = I whatever the parameters, so that no copula has any effect."""
    neighbours: int | None = None
    """If its solver approximates, how many points each one is conditioned on."""
    blocks: tuple[Tensor, ...] = ()
    """What `BlockDirections` works out beforehand."""

    def __init__(self, points: Numbers, *values: Tensor, **named: Tensor) -> None:
        super().__init__(*values, **named)
        self.points = as_points(points)
        self.size = self.points.type.shape[0]

    def correlation(self, a: Tensor, b: Tensor) -> Tensor:
        """The correlation of two different angles, at pairs of points. Override it in a subclass.

        Args:
            a: A tensor (n, dimensions) with the first point of each pair.
            b: The same for the second point.

        Returns:
            A tensor (..., n), whose leading axes are the parameters' batch axes.
        """
        raise NotImplementedError(f"{type(self).__name__} must define correlation(a, b).")

    @classmethod
    def domains(cls, points: np.ndarray) -> dict[str, Domain]:
        """The parameters that a ready model estimates, with starts that suit these points."""
        return cls.parameters

    @classmethod
    def on(cls, points: Tensor, size: int, **parameters: Tensor) -> Self:
        """How a ready model builds this kernel on its times or sites."""
        return cls(points, **parameters)

    def describe(self) -> str:
        return type(self).__name__

    def solver(self) -> Solver:
        return Dense(self)

    def prepared(self, observed: np.ndarray | None) -> Self:
        """This kernel with whatever its solver works out beforehand from the observed points."""
        return self

    def direction_solver(self) -> DirectionSolver:
        """The projected copula's solver."""
        return DenseDirections(self)

    def prepared_for_directions(self, observed: np.ndarray | None) -> Self:
        """As `prepared`, for both solvers."""
        return self.prepared(observed)

    def length(self) -> Tensor:
        """The number of angles in a replicate."""
        return self.points.shape[0]

    def own_points(self) -> Any:
        """`points` as an array, to predict at."""
        return evaluate(self.points)[0]

    def locate(self, new: Any) -> Any:
        """New sites or times in the form of `points`."""
        located = as_points(new).data
        needed = evaluate(self.points)[0].shape[1]
        if located.shape[1] != needed:
            raise ValueError(f"New points need {needed} coordinates each, not {located.shape[1]}.")
        return located

    def between(self, first: Tensor, second: Tensor) -> Tensor:
        """(batch, pair): correlations of the own points with these indices."""
        return pt.atleast_2d(self.correlation(self.points[first], self.points[second]))

    def among(self, first: Tensor, second: Tensor, new: np.ndarray | None = None) -> Tensor:
        """As `between`, where the new points are numbered after the own ones."""
        if new is None:
            return self.between(first, second)
        points = pt.concatenate([self.points, pt.constant(new)])
        return pt.atleast_2d(self.correlation(points[first], points[second]))

    def packed(self, new: np.ndarray | None = None) -> Tensor:
        """(batch, pair): correlations among the own or the new points, above the diagonal."""
        if new is None:
            return self.between(*pair_indices(self.length()))
        first, second = np.triu_indices(len(new), 1)
        return pt.atleast_2d(self.correlation(pt.constant(new[first]), pt.constant(new[second])))

    def cross(self, new: np.ndarray) -> Tensor:
        """(batch, new, own): correlations of new points with the own ones."""
        count = self.points.shape[0]
        a = pt.repeat(new, count, axis=0)
        b = pt.tile(self.points, (len(new), 1))
        return self.correlation(a, b).reshape((-1, len(new), count))

    def coincides(self, new: np.ndarray) -> Tensor:
        """(new, own): which points are the same."""
        return pt.eq(new[:, None], self.points).all(axis=-1)

    def full(self) -> Tensor:
        """(batch, own, own): the whole correlation matrix."""
        packed = self.packed()
        size = self.length()
        first, second = pair_indices(size)
        upper = pt.zeros((packed.shape[0], size, size))[:, first, second].set(packed)
        matrices = upper + upper.mT + pt.eye(size)
        return pt.specify_broadcastable(matrices, 0) if packed.type.shape[0] == 1 else matrices

    def matrix(self) -> np.ndarray:
        """The correlation matrix Ω, for parameters that are numbers.

        Returns:
            An array (size, size); or (batch, size, size), if the parameters have a batch axis.
        """
        matrices = evaluate(self.full())[0]
        return matrices[0] if len(matrices) == 1 else matrices

    def flattened(self, batch_shape: Tensor) -> Self:
        """A copy with one batch axis, for replicates of this shape that are laid out in rows."""
        core_ndims = {id(tensor): domain.core_ndim for tensor, domain in self.declared()}

        def flatten(tensor: Tensor) -> Tensor:
            core_ndim = core_ndims.get(id(tensor), tensor.ndim)  # only parameters have batches
            if tensor.ndim == core_ndim:
                return tensor
            core_shape = tuple(tensor.shape)[tensor.ndim - core_ndim :]
            return pt.broadcast_to(tensor, (*batch_shape, *core_shape)).reshape((-1, *core_shape))

        return self.map_tensors(flatten)


def as_points(points: Numbers) -> Tensor:
    """Return a (size, dimensions) tensor; a vector holds points on a line."""
    tensor = as_float(points)
    if tensor.ndim not in (1, 2):
        raise ValueError(f"Coordinates need the shape (sites, dimensions), not {np.shape(points)}.")
    if not isinstance(tensor, Constant):
        return tensor if tensor.ndim == 2 else tensor[:, None]
    if not np.isfinite(tensor.data).all():
        raise ValueError("Coordinates and times must be finite. Drop the points that lack them.")
    return pt.constant(tensor.data.reshape(len(tensor.data), -1))


def as_shared(arrays: Iterable[np.ndarray]) -> tuple[Tensor, ...]:
    """Return the arrays as shared variables, which a graph takes as data rather than as code."""
    return tuple(pytensor.shared(array, borrow=True) for array in arrays)


def known_value(tensor: Tensor) -> np.ndarray | None:
    """Return the tensor's value, or None if it is random or symbolic."""
    try:
        return evaluate(tensor)[0]
    except NotNumbersError:
        return None
