"""Markov kernels for series. None of them forms a matrix to fit or to predict.

docs/mathematics.md, "Autoregressions", derives the recursions of `AR`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pytensor.tensor as pt

from circopula.distributions.backend.evaluate import evaluate
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.component import Component, Numbers
from circopula.distributions.kernels.base import Kernel, known_value
from circopula.distributions.kernels.positions import Positional
from circopula.distributions.parameters import Domain, Interval, Positive
from circopula.distributions.solvers.base import Solver
from circopula.distributions.solvers.directions.base import DirectionSolver
from circopula.distributions.solvers.directions.markov import MarkovDirections
from circopula.distributions.solvers.gaussian.banded import Banded
from circopula.distributions.solvers.gaussian.kalman import Kalman

# Chosen, not measured: a fit starts where successive angles are correlated by e^−0.2 = 0.82.
STARTING_DECAY_PER_STEP = 0.2


def first_coordinate_as_score(transitions: Tensor, order: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the state space with these transitions whose score is the state's first coordinate."""
    loading = pt.constant(np.eye(1, order))
    nugget = pt.constant(np.zeros(1))
    return transitions, loading, nugget


class Markov(Kernel):
    """A kernel whose angles depend on the last few alone."""

    first_order = True

    def solver(self) -> Solver:
        return Banded(self)

    def filter(self) -> Kalman:
        """The solver that forecasts each point from an origin of its own."""
        return Kalman(self)

    def direction_solver(self) -> DirectionSolver:
        return MarkovDirections(self)

    def state_space(self) -> tuple[Tensor, Tensor, Tensor]:
        """Transitions T (batch, step, d, d), a loading (batch, d) and a nugget (batch,).

        T takes the state from point k to k + 1, and the last step repeats. The state's covariance
        is I, so its noise has I − TTᵀ. A score is loading · state plus noise of variance nugget,
        and |loading|² + nugget = 1. Each batch axis has length 1 or one entry for each replicate.
        """
        return first_coordinate_as_score(self.steps()[:, :, None, None], 1)

    def steps(self) -> Tensor:
        """(batch, step): correlations of successive angles; the last repeats. First order only."""
        raise NotImplementedError

    def innovations(self) -> Tensor:
        """(batch, row, lag): the rows b of eₖ = Σⱼ b[k, j] z[k − j] ~ N(0, 1); the last repeats."""
        steps = self.steps()
        previous = pt.concatenate([pt.zeros((steps.shape[0], 1)), steps], axis=1)
        scale = 1 / pt.sqrt((1 - previous) * (1 + previous))
        return pt.stack([scale, -previous * scale], axis=-1)

    def extended(self, new: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]:
        """This kernel on a series that holds the new times too, and where old and new ones lie."""
        old_places = np.arange(int(evaluate(self.length())[0]))
        new_places = new.ravel().astype(int)
        size = max(old_places.size, int(new_places.max()) + 1)
        return self.replace(size=size), old_places, new_places


class AR1(Positional, Markov):
    """The first-order autoregression, for evenly spaced times.

        Ω[h, k] = rho^|h − k|

    Args:
        rho: The correlation of successive normal scores, in (−1, 1).
        size: The length of a series. Leave it out if `CircularCopula` can take it from `observed`
            or `shape`.

    Examples:
        >>> cc.AR1(rho=0.5, size=3).matrix()
        array([[1.  , 0.5 , 0.25],
               [0.5 , 1.  , 0.5 ],
               [0.25, 0.5 , 1.  ]])
    """

    parameters = {"rho": Interval(-1, 1)}

    def __init__(self, rho: Tensor, size: int | None = None) -> None:
        Component.__init__(self, rho)
        self._set_size(size)

    def steps(self) -> Tensor:
        return pt.atleast_2d(self.rho[..., None])

    def correlation(self, a: Tensor, b: Tensor) -> Tensor:
        lag = abs(a - b)[:, 0]
        return pt.switch(lag > 0, self.rho[..., None] ** pt.maximum(lag, 1), 1.0)


@dataclass(frozen=True)
class _Lags(Interval):
    """A vector with a value for each lag."""

    core_ndim = 1


class AR(Positional, Markov):
    """The stationary autoregression of order p, for evenly spaced times.

        z[k] = φ₁ z[k − 1] + … + φₚ z[k − p] + noise

    Ω holds the autocorrelations of z. The coefficients φ follow from the partial autocorrelations
    by the Durbin–Levinson recursion, so that every valid `pacf` gives a stationary process.

    Args:
        pacf: The partial autocorrelations at lags 1 to p, on the last axis, each in (−1, 1).
        size: The length of a series. Leave it out if `CircularCopula` can take it from `observed`
            or `shape`.

    Examples:
        >>> cc.AR(pacf=[0.5, 0.2], size=4).matrix()[0].round(2)
        array([1.  , 0.5 , 0.4 , 0.26])
    """

    parameters = {"pacf": _Lags(-1, 1)}
    first_order = False

    def __init__(self, pacf: Tensor, size: int | None = None) -> None:
        Component.__init__(self, pacf)
        self._set_size(size)
        self.order = self.pacf.type.shape[-1]
        if self.order is None:
            raise ValueError("AR needs to know its order: give pacf a fixed shape.")

    def describe(self) -> str:
        return f"AR{self.order}"

    def _durbin_levinson(self) -> list[tuple[Tensor, Tensor]]:
        """Return the coefficients φ (batch, j) and the residual variance for orders j = 0 to p."""
        pacf = pt.atleast_2d(self.pacf)
        phi = pacf[:, :0]
        variance = pt.ones_like(pacf[:, :1])
        stages = [(phi, variance)]
        for lag in range(self.order):
            partial = pacf[:, lag, None]
            phi = pt.concatenate([phi - partial * phi[:, ::-1], partial], axis=1)
            variance = variance * (1 - partial) * (1 + partial)
            stages.append((phi, variance))
        return stages

    def coefficients(self) -> Tensor:
        """φ in zₖ = Σ φⱼ z[k − j] + noise."""
        phi, _ = self._durbin_levinson()[-1]
        return phi.reshape(self.pacf.shape)

    def state_space(self) -> tuple[Tensor, Tensor, Tensor]:
        """The lattice filter: the state holds the standardised backward prediction errors."""
        pacf = pt.atleast_2d(self.pacf)
        # Each error at the next time is a row of weights on the backward errors at this time.
        backward = np.eye(self.order)
        forward = pacf[:, -1, None] * backward[-1]
        next_backward: list[Tensor] = []
        for lag in reversed(range(self.order - 1)):
            sine = pacf[:, lag, None]
            cosine = pt.sqrt((1 - sine) * (1 + sine))
            next_backward.insert(0, cosine * backward[lag] - sine * forward)
            forward = cosine * forward + sine * backward[lag]
        transition = pt.stack([forward, *next_backward], axis=1)
        return first_coordinate_as_score(transition[:, None], self.order)

    def innovations(self) -> Tensor:
        rows = []
        for lags, (phi, variance) in enumerate(self._durbin_levinson()):
            padding = pt.zeros((phi.shape[0], self.order - lags))
            row = pt.concatenate([pt.ones_like(variance), -phi, padding], axis=1)
            rows.append(row / pt.sqrt(variance))
        return pt.stack(rows, axis=1)

    def correlation(self, a: Tensor, b: Tensor) -> Tensor:
        lag = abs(a - b)[:, 0].astype("int64")
        longest_lag = pt.concatenate([lag, [0]]).max()  # there may be no pairs
        times = pt.arange(longest_lag + 1)
        # Lay the rows of `innovations` out as the banded matrix B.
        row = pt.minimum(times, self.order)[:, None]
        behind = times[:, None] - times
        in_band = (behind >= 0) & (behind <= self.order)
        whitening = self.innovations()[:, row, behind.clip(0, self.order)] * in_band
        # The first innovation is z₀ itself, so its column of B⁻¹ holds the autocorrelations.
        first = pt.eq(times, 0).astype("float64")
        return pt.linalg.solve_triangular(whitening, first, lower=True, b_ndim=1)[:, lag]


class Continuous(Markov):
    """A Markov kernel on increasing times with any spacing."""

    def __init__(self, times: Numbers, *values: Tensor) -> None:
        super().__init__(times, *values)
        points = known_value(self.points)
        if points is None:
            return
        if points.shape[1] != 1 or (np.diff(points[:, 0]) <= 0).any():
            raise ValueError(f"{type(self).__name__} needs a vector of strictly increasing times.")

    def extended(self, new: np.ndarray) -> tuple[Self, np.ndarray, np.ndarray]:
        old = evaluate(self.points)[0].ravel()
        times = np.union1d(old, new)
        longer = self.replace(points=pt.constant(times[:, None]), size=times.size)
        return longer, np.searchsorted(times, old), np.searchsorted(times, new.ravel())


class ContinuousAR1(Continuous):
    """The first-order autoregression in continuous time, for times with any spacing.

        Ω[h, k] = exp(−decay · |t[h] − t[k]|)

    Args:
        times: The times t, as strictly increasing numbers.
        decay: The rate at which the correlation falls, per unit of time, above 0. The correlation
            halves in log(2) / decay.

    Examples:
        >>> cc.ContinuousAR1(times=[0.0, 1.0, 3.0], decay=0.5).matrix()[0].round(2)
        array([1.  , 0.61, 0.22])
    """

    parameters = {"decay": Positive()}

    def __init__(self, times: Numbers, decay: Tensor) -> None:
        super().__init__(times, decay)

    @classmethod
    def domains(cls, points: np.ndarray) -> dict[str, Domain]:
        typical_step = float(np.median(np.diff(points[:, 0])))
        return {"decay": Positive(start=STARTING_DECAY_PER_STEP / typical_step)}

    def correlation(self, a: Tensor, b: Tensor) -> Tensor:
        return pt.exp(-self.decay[..., None] * abs(a - b)[:, 0])

    def steps(self) -> Tensor:
        return pt.atleast_2d(self.correlation(self.points[1:], self.points[:-1]))
