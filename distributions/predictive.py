"""Conditional distributions of angles: density, quantiles, arcs and draws."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy.special import ndtri

from circopula.distributions.angles import TURN, wrap, wrap_positive
from circopula.distributions.copulas.base import Law, Target
from circopula.distributions.copulas.gaussian import GaussianLaw
from circopula.distributions.evaluate import Function
from circopula.distributions.joint import Joint
from circopula.distributions.ops import Tensor
from circopula.distributions.roots import solve_increasing

PILOT_DRAWS = 200
TOLERANCE = 1e-7


class Conditional:
    """The distribution of each target angle given the observed ones, in radians.

    With several parameter draws it is their mixture. Probabilities count anticlockwise from
    `cut`: the origin under the Gaussian copula, and otherwise the point opposite the median.
    """

    def __init__(
        self,
        joint: Joint,
        observed: Tensor,
        target: Target,
        at_target: Joint | None = None,
        parameters: Sequence[Tensor] = (),
        values: Sequence[Sequence[np.ndarray]] = ((),),
        data: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """`at_target` has the targets' marginal; `values` holds draws of the `parameters`."""

        def bound(inputs: list, outputs: Sequence) -> list[Callable]:
            function = Function(inputs, outputs, parameters).load(data)
            return [function.bind(*draw) for draw in values]

        there, arguments = at_target or joint, joint.law(observed, target)
        self._laws: list[Law] = [joint.copula.law_type(*law()) for law in bound([], arguments)]
        self.shape: tuple[int, ...] = self._laws[0].sd.shape  # type: ignore[attr-defined]
        many = pt.tensor(shape=(None,) * (len(self.shape) + 1))
        self._transforms = bound([many], there.marginal.transform(many, there.origin))
        self._inverses = bound([many], [there.marginal.from_scores(many, there.origin)])
        self._seams = bound([], [there.seam()]) if joint.copula.has_seam else None
        self._period = np.broadcast_to(there.marginal.periods(), self.shape)
        self._linear = np.isnan(self._period)

    def _many(self, y: ArrayLike) -> tuple[np.ndarray, tuple[int, ...]]:
        shape = np.broadcast_shapes(np.shape(y), self.shape)
        if shape[len(shape) - len(self.shape) :] != self.shape:
            raise ValueError(f"Values must broadcast to (..., {self.shape}); add trailing axes.")
        return np.broadcast_to(np.asarray(y, dtype=float), shape).reshape(-1, *self.shape), shape

    def _circulation(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probability from y[0] anticlockwise to each y (the cdf if linear), and the density."""
        swept, density, plain = np.zeros((3, *y.shape))
        for law, transform in zip(self._laws, self._transforms, strict=True):
            z, log_density = transform(y)
            cdf = law.cdf(z)
            plain += cdf
            swept += cdf - cdf[0] + (z < z[0])
            density += np.exp(log_density + law.log_ratio(z))
        return np.where(self._linear, plain, swept) / len(self._laws), density / len(self._laws)

    @cached_property
    def _pilot(self) -> np.ndarray:
        return self.draw(max(PILOT_DRAWS, len(self._laws)), np.random.default_rng(0))

    def _solve(
        self, excess: Callable, start: np.ndarray, low: ArrayLike, high: ArrayLike
    ) -> np.ndarray:
        # An observed point has no spread, and no slope to follow.
        offsets = self._pilot - self._pilot[0]
        spread = np.ptp(np.where(self._linear, offsets, wrap(offsets, self._period)), axis=0)
        fixed, reach = spread < 100 * TOLERANCE, 1e3 * spread
        low = np.where(fixed, start, np.where(self._linear, start - reach, low))
        high = np.where(fixed, start, np.where(self._linear, start + reach, high))
        return solve_increasing(excess, start, low, high, TOLERANCE)

    @cached_property
    def cut(self) -> np.ndarray:
        """Where the circle is cut open; NaN for a linear value."""
        period = np.nan_to_num(self._period, nan=TURN)
        if self._seams is not None:
            seams = sum(np.exp(1j * TURN / period * seam()[0]) for seam in self._seams)
            return np.angle(seams) * self._period / TURN
        # The median minimises the expected arc distance, and its diameter halves the probability.
        pilot = self._pilot[:: max(len(self._pilot) // PILOT_DRAWS, 1)]
        risks = [abs(wrap(pilot - candidate, period)).mean(axis=0) for candidate in pilot[:48]]
        start = np.take_along_axis(pilot, np.argmin(risks, axis=0)[None], axis=0)[0]

        def excess(median: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            behind = np.where(self._linear, np.nan, median - period / 2)
            swept, density = self._circulation(np.stack([behind, median]))
            return swept[1] - 0.5, density[1] - np.where(self._linear, 0, density[0])

        return self._solve(excess, start, start - period / 4, start + period / 4) - self._period / 2

    def _unwrapped_quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Quantiles along a new first axis, increasing from `cut`."""
        if ((probabilities <= 0) | (probabilities >= 1)).any():
            raise ValueError(f"Probabilities must lie between 0 and 1, not {probabilities}.")
        levels, law = probabilities.reshape(-1, *[1] * len(self.shape)), self._laws[0]
        if len(self._laws) == 1 and isinstance(law, GaussianLaw):
            return self._from_cut(self._inverses[0](law.mean + law.sd * ndtri(levels))[0])

        def excess(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            swept, density = self._circulation(np.concatenate([self.cut[None], y]))
            return swept[1:] - levels, density[1:]

        start = np.quantile(self._from_cut(self._pilot), probabilities, axis=0)
        return self._solve(excess, start, self.cut, self.cut + self._period)

    def _from_cut(self, y: np.ndarray) -> np.ndarray:
        return np.where(self._linear, y, self.cut + wrap_positive(y - self.cut, self._period))

    def _wrapped(self, y: np.ndarray) -> np.ndarray:
        return np.where(self._linear, y, wrap_positive(y, self._period))

    def logpdf(self, y: ArrayLike) -> np.ndarray:
        """The log-density at y, which broadcasts against the targets."""
        (many, shape), total = self._many(y), -np.inf
        for law, transform in zip(self._laws, self._transforms, strict=True):
            z, log_density = transform(many)
            total = np.logaddexp(total, log_density + law.log_ratio(z))
        return np.where(np.isnan(many), np.nan, total - np.log(len(self._laws))).reshape(shape)

    def cdf(self, y: ArrayLike) -> np.ndarray:
        """The probability of the anticlockwise arc from `cut` to y."""
        many, shape = self._many(y)
        swept = self._circulation(np.concatenate([self.cut[None], many]))[0][1:]
        return np.where(np.isnan(many), np.nan, swept).reshape(shape)

    def quantile(self, probability: ArrayLike) -> np.ndarray:
        """The inverse of `cdf`, in [0, 2π). Several probabilities give a new first axis."""
        quantiles = self._unwrapped_quantiles(np.ravel(probability))
        return self._wrapped(quantiles).reshape(np.shape(probability) + self.shape)

    def arc(self, prob: float = 0.95) -> dict[str, np.ndarray]:
        """`median`, and the equal-tailed arc: `arc_length` anticlockwise from `lower` to `upper`."""
        if not 0 < prob < 1:
            raise ValueError(f"prob must lie between 0 and 1, not {prob}.")
        quantiles = self._unwrapped_quantiles(np.array([1 - prob, 1, 1 + prob]) / 2)
        lower, median, upper = self._wrapped(quantiles)
        length = np.maximum(quantiles[2] - quantiles[0], 0)
        return {"median": median, "lower": lower, "upper": upper, "arc_length": length}

    def draw(self, draws: int, random_seed: int | np.random.Generator | None = None) -> np.ndarray:
        """Draws along a new first axis, independent from target to target."""
        rng = np.random.default_rng(random_seed)
        parts = [
            inverse(law.draw(rng, count))[0]
            for law, inverse, count in zip(
                self._laws, self._inverses, share_out(draws, len(self._laws)), strict=True
            )
            if count
        ]
        return self._wrapped(np.concatenate([np.empty((0, *self.shape)), *parts]))


def share_out(total: int, parts: int) -> np.ndarray:
    """Counts that sum to `total`, as equal and as evenly spread as possible."""
    return np.diff(np.arange(parts + 1) * total // parts)
