"""A weighted sum of kernels, with a nugget."""

from collections.abc import Sequence
from functools import reduce
from typing import Self, cast

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph import Variable

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import Component
from circopula.distributions.kernels.autoregressive import Markov
from circopula.distributions.kernels.base import Kernel, known_value
from circopula.distributions.kernels.independent import Independent
from circopula.distributions.kernels.positions import Positional
from circopula.distributions.kernels.separable import Separable
from circopula.distributions.kernels.stationary import NUGGET
from circopula.distributions.parameters import Weights
from circopula.distributions.solvers.base import Solver


def _is_list_of(kind: type[Kernel], kernels: object) -> bool:
    """Tell whether `kernels` is a sequence of one or more kernels, all of this kind."""
    if not isinstance(kernels, Sequence) or not kernels:
        return False
    return all(isinstance(kernel, kind) for kernel in kernels)


class Sum(Kernel):
    """A weighted sum of kernels, for dependence on several scales at once.

        Ω[h, k] = (1 − nugget) Σ shares[i] Ωᵢ[h, k] for h ≠ k

    If every part is an `AR1`, an `AR`, a `ContinuousAR1` or a `Cycle`, the cost of the likelihood
    is linear in the length of the series.

    Args:
        kernels: The parts, all on the same points. Beside `AR1` or `AR`, times are 0, 1, 2, ….
            `Separable` and `Independent` cannot be parts.
        shares: Each part's share of the variance that is not nugget. They are above 0 and sum to
            1, and are equal by default.
        nugget: The share of the variance that no other point explains, in [0, 1).
            `Sum([kernel], nugget=…)` adds one to a kernel that has none.

    Examples:
        >>> fast, slow = cc.AR1(0.2, size=3), cc.AR1(0.9, size=3)
        >>> cc.Sum([fast, slow], shares=[0.6, 0.4]).matrix()[0].round(2)
        array([1.  , 0.48, 0.35])
    """

    parameters = {"shares": Weights(), "nugget": NUGGET}

    def __new__(cls, kernels: Sequence[Kernel] = (), *_: Tensor, **__: Tensor) -> Self:
        if cls is Sum and _is_list_of(Markov, kernels):
            return cast(Self, object.__new__(MarkovSum))
        return object.__new__(cls)

    def __init__(
        self, kernels: Sequence[Kernel], shares: Tensor | None = None, nugget: Tensor = 0.0
    ) -> None:
        if not _is_list_of(Kernel, kernels):
            raise ValueError("Sum takes a list of one or more kernels.")
        if any(isinstance(kernel, Separable | Independent) for kernel in kernels):
            raise ValueError(
                "Sum cannot hold Separable (sum its factors) or Independent (use nugget=)."
            )
        count = len(kernels)
        if shares is None:
            shares = np.full(count, 1 / count)
        Component.__init__(self, shares, nugget)
        if self.shares.type.shape[-1] not in (None, count):
            raise ValueError(f"Sum needs a share for each of its {count} kernels.")
        self.terms = tuple(kernels)
        if self._points_differ():
            raise ValueError(
                "The kernels of a Sum need the same points. Those of AR1 and AR are 0, 1, 2, …; "
                "for other times use ContinuousAR1."
            )

    def _points_differ(self) -> bool:
        """Tell whether the parts are on different points, as far as those are numbers."""
        expected = known_value(self._leader.points)
        if expected is None:
            return False
        for term in self.terms:
            points = known_value(term.points)
            if points is not None and not np.array_equal(points, expected):
                return True
        return False

    @property
    def _leader(self) -> Kernel:
        """The part that decides where the sum can predict: the first on whole positions, if any."""
        return next((term for term in self.terms if isinstance(term, Positional)), self.terms[0])

    @property
    def points(self) -> Tensor:
        return self._leader.points

    @property
    def size(self) -> int | Variable | None:  # type: ignore[override]
        return self._leader.size

    def locate(self, new: ArrayLike) -> np.ndarray:
        return self._leader.locate(new)

    def describe(self) -> str:
        return " + ".join(term.describe() for term in self.terms)

    def _variances(self) -> list[Tensor]:
        return [(1 - self.nugget) * self.shares[..., i] for i in range(len(self.terms))]

    def correlation(self, a: Tensor, b: Tensor) -> Tensor:
        pairs = zip(self._variances(), self.terms, strict=True)
        return sum(variance[..., None] * term.correlation(a, b) for variance, term in pairs)


class MarkovSum(Sum, Markov):
    """What `Sum` gives for Markov parts: their states side by side."""

    first_order = False

    def solver(self) -> Solver:
        return self.filter()

    def _markov_terms(self) -> tuple[Markov, ...]:
        return cast(tuple[Markov, ...], self.terms)

    def state_space(self) -> tuple[Tensor, Tensor, Tensor]:
        """The transitions are block diagonal, and each part's loading is scaled by its sd."""
        state_spaces = [term.state_space() for term in self._markov_terms()]
        blocks, loadings, nuggets = zip(*state_spaces, strict=True)
        batch = reduce(pt.maximum, [block.shape[0] for block in blocks])
        steps = reduce(pt.maximum, [block.shape[1] for block in blocks])
        orders = [part.type.shape[1] for part in loadings]
        order = sum(orders)

        transitions = pt.zeros((batch, steps, order, order))
        loading = pt.zeros((1, order))
        nugget = pt.atleast_1d(self.nugget)
        start = 0
        for i, variance in enumerate(self._variances()):
            coordinates = slice(start, start + orders[i])
            transitions = transitions[:, :, coordinates, coordinates].set(blocks[i])
            padded = (loadings[i][:, :, None] * np.eye(order)[coordinates]).sum(axis=1)
            loading += pt.sqrt(variance)[..., None] * padded
            nugget += variance * nuggets[i]
            start += orders[i]
        return transitions, loading, nugget

    def extended(self, new: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]:
        longer, old_places, new_places = cast(Markov, self._leader).extended(new)
        if isinstance(longer, Positional):  # a part in continuous time needs the steps between
            new = np.arange(cast(int, longer.size), dtype=float)[:, None]
        terms = tuple(term.extended(new)[0] for term in self._markov_terms())
        return self.replace(terms=terms), old_places, new_places
