"""Conditional distributions of angles: density, quantiles, arcs and draws.

docs/mathematics.md, "Medians and arcs", defines the cut and the median.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from scipy.special import ndtri

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.backend.untraced import untraced
from circopula.distributions.copulas.base import Law, Target
from circopula.distributions.copulas.gaussian import GaussianLaw
from circopula.distributions.joint import Joint
from circopula.distributions.numerics.angles import TURN, wrap, wrap_positive
from circopula.distributions.numerics.roots import solve_increasing

# Pilot draws start and bracket the searches for quantiles. All these are chosen, not measured.
PILOT_DRAWS = 200  # from a mixture of laws
LONE_PILOT_DRAWS = 64  # enough for one law, which has a mode or two
QUANTILE_TOLERANCE = 1e-7  # radians, far below the spread of any prediction
LEAST_SPREAD = 100 * QUANTILE_TOLERANCE  # a target whose pilot draws span less is taken as known
LINEAR_BRACKET = 1e3  # on the line, a quantile is sought within so many spans of the pilot draws


class Part(NamedTuple):
    """The targets' distribution at one value of the parameters."""

    weight: float
    law: Law
    """The conditional law of the targets' normal scores."""
    transform: Callable
    """From angles (many, *targets) to their scores and marginal log-densities."""
    inverse: Callable
    """From scores to a list that holds their angles."""
    seam: np.ndarray | None
    """The origin, if the copula has a seam there."""


class Predictor:
    """The graphs of the targets' distribution, which serve any parameters and data.

    `at_target` has the targets' marginal, if it differs.
    """

    @untraced
    def __init__(
        self,
        joint: Joint,
        observed: Tensor,
        target: Target,
        at_target: Joint | None = None,
        parameters: Sequence[Tensor] = (),
    ) -> None:
        at_target = at_target or joint
        marginal, origin = at_target.marginal, at_target.origin
        stack = pt.tensor(shape=(None,) * (observed.ndim + 1))  # (many, *targets)
        self._copula = joint.copula
        self._law = Function([], [at_target.seam(), *joint.law(observed, target)], parameters)
        self._transform = Function([stack], marginal.transform(stack, origin), parameters)
        self._inverse = Function([stack], [marginal.from_scores(stack, origin)], parameters)

    def parts(
        self,
        values: Sequence[Sequence[np.ndarray]],
        data: Mapping[str, np.ndarray] | None,
        among: np.ndarray | None = None,
    ) -> list[Part]:
        """Return a part of equal weight for each draw of the parameters in `values`.

        `among` picks some targets, as one row. All must then have the same marginal.
        """
        law = self._law.load(data)
        transform = self._transform.load(data)
        inverse = self._inverse.load(data)
        parts = []
        for draw in values:
            seam, *arguments = law.bind(*draw)()
            if among is not None:
                seam = seam.flat[0]
                arguments = [argument[among][None] for argument in arguments]
            part = Part(
                weight=1 / len(values),
                law=self._copula.law_type(*arguments),
                transform=transform.bind(*draw),
                inverse=inverse.bind(*draw),
                seam=seam if self._copula.has_seam else None,
            )
            parts.append(part)
        return parts


def parts_of(
    joint: Joint,
    observed: Tensor,
    target: Target,
    at_target: Joint | None = None,
    parameters: Sequence[Tensor] = (),
    values: Sequence[Sequence[np.ndarray]] = ((),),
    data: Mapping[str, np.ndarray] | None = None,
) -> list[Part]:
    """Return the parts of a `Predictor` that is used once."""
    return Predictor(joint, observed, target, at_target, parameters).parts(values, data)


class Conditional:
    """The distribution of each target angle given the observed ones, in radians.

    `circopula.conditional` returns one; do not build it yourself. Probabilities count
    anticlockwise from `cut`, which is the origin under the Gaussian copula, and otherwise the
    point opposite the median.

    Attributes:
        shape: The shape of the targets: any replicates' axes, and then the points.

    Examples:
        >>> series = cc.CircularCopula.dist(cc.VonMises(1.0, 4.0), cc.AR1(0.8, size=3))
        >>> forecast = cc.conditional(series, [1.2, 1.6, 2.0], at=[3])
        >>> arc = forecast.arc(0.9)
        >>> arc["lower"].round(1), arc["upper"].round(1)
        (array([1.3]), array([2.4]))
        >>> forecast.draw(100, random_seed=0).shape
        (100, 1)
    """

    def __init__(self, parts: Sequence[Part], periods: np.ndarray, stacked: bool = False) -> None:
        self._parts = parts
        self._cuts_at_seam = not stacked and parts[0].seam is not None
        self.shape: tuple[int, ...] = parts[0].law.sd.shape
        self._period = np.broadcast_to(periods, self.shape)
        self._linear = np.isnan(self._period)

    @classmethod
    def of(cls, joint: Joint, observed: Tensor, target: Target, **options: Any) -> "Conditional":
        return cls(parts_of(joint, observed, target, **options), joint.marginal.periods())

    def _stacked(self, y: ArrayLike) -> tuple[np.ndarray, tuple[int, ...]]:
        """Return y broadcast and flattened to (many, *targets), and its shape before flattening."""
        shape = np.broadcast_shapes(np.shape(y), self.shape)
        if shape[len(shape) - len(self.shape) :] != self.shape:
            raise ValueError(f"Values must broadcast to (..., {self.shape}); add trailing axes.")
        broadcast = np.broadcast_to(np.asarray(y, dtype=float), shape)
        return broadcast.reshape(-1, *self.shape), shape

    def _mass_and_density(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the probability of the anticlockwise arc from y[0] to each y, and the density.

        All are (many, *targets). On the line the probability is the cdf.
        """
        mass, density = np.zeros((2, *y.shape))
        for part in self._parts:
            z, log_density = part.transform(y)
            cdf = part.law.cdf(z)
            crosses_origin = z < z[0]  # where the cdf drops by 1
            mass += part.weight * np.where(self._linear, cdf, cdf - cdf[0] + crosses_origin)
            density += part.weight * np.exp(log_density + part.law.log_ratio(z))
        return mass, density

    def _mass_from_cut(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the probability from `cut` to each y (many, *targets), and the density."""
        mass, density = self._mass_and_density(np.concatenate([self.cut[None], y]))
        return mass[1:], density[1:]

    @cached_property
    def _pilot(self) -> np.ndarray:
        """A few seeded draws (draw, *targets), which show where each distribution lies."""
        is_mixture = len(self._parts) > 1
        count = max(PILOT_DRAWS, len(self._parts)) if is_mixture else LONE_PILOT_DRAWS
        return self.draw(count, np.random.default_rng(0))

    def _solve(
        self, excess: Callable, start: np.ndarray, low: ArrayLike, high: ArrayLike
    ) -> np.ndarray:
        """Find each target's root of `excess`, an increasing function that returns its slope too.

        `low` and `high` bracket the roots on the circle. On the line the pilot draws do.
        """
        offsets = self._pilot - self._pilot[0]
        spread = np.ptp(np.where(self._linear, offsets, wrap(offsets, self._period)), axis=0)
        reach = LINEAR_BRACKET * spread
        low = np.where(self._linear, start - reach, low)
        high = np.where(self._linear, start + reach, high)
        # An observed point has no spread, and no slope to follow.
        known = spread < LEAST_SPREAD
        low = np.where(known, start, low)
        high = np.where(known, start, high)
        return solve_increasing(excess, start, low, high, QUANTILE_TOLERANCE)

    @cached_property
    def cut(self) -> np.ndarray:
        """For each target, the angle at which `cdf` starts; NaN for a value on the line."""
        period = np.nan_to_num(self._period, nan=TURN)
        if self._cuts_at_seam:  # the circular mean of the parts' origins
            resultant = sum(np.exp(1j * TURN / period * part.seam) for part in self._parts)
            return np.angle(resultant) * self._period / TURN
        return self._median(period) - self._period / 2

    def _median(self, period: np.ndarray) -> np.ndarray:
        """Return the circular median: the end of a diameter that halves the probability.

        There can be several such diameters, so the search starts from the pilot draw that is
        nearest to the others, as the median minimises the expected arc distance.
        """
        pilot = self._pilot[:: max(len(self._pilot) // PILOT_DRAWS, 1)]
        turns = (pilot / period).astype(np.float32)  # from 0 to 1
        candidates = turns[: len(turns) // 4]
        # The arc distance between a and b is ½ − ||a − b| − ½| turns. The first ½ is left out.
        distances = [-abs(abs(turns - candidate) - 0.5).mean(axis=0) for candidate in candidates]
        start = np.take_along_axis(pilot, np.argmin(distances, axis=0)[None], axis=0)[0]

        def excess(median: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            diameter = np.stack([median - self._period / 2, median])
            (_, half_circle), (at_opposite, at_median) = self._mass_and_density(diameter)
            return half_circle - 0.5, at_median - np.where(self._linear, 0, at_opposite)

        return self._solve(excess, start, start - period / 4, start + period / 4)

    def _unwrapped_quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Return quantiles (probability, *targets) that increase from `cut`, past 2π if need be."""
        if ((probabilities <= 0) | (probabilities >= 1)).any():
            raise ValueError(f"Probabilities must lie between 0 and 1, not {probabilities}.")
        levels = probabilities.reshape(-1, *[1] * len(self.shape))
        first = self._parts[0]
        if len(self._parts) == 1 and isinstance(first.law, GaussianLaw):  # a closed form
            (angles,) = first.inverse(first.law.mean + first.law.sd * ndtri(levels))
            return self._unwrapped(angles)

        def excess(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mass, density = self._mass_from_cut(y)
            return mass - levels, density

        start = np.quantile(self._unwrapped(self._pilot), probabilities, axis=0)
        return self._solve(excess, start, self.cut, self.cut + self._period)

    def _unwrapped(self, y: np.ndarray) -> np.ndarray:
        """Return the same angles within the period that starts at `cut`."""
        return np.where(self._linear, y, self.cut + wrap_positive(y - self.cut, self._period))

    def _wrapped(self, y: np.ndarray) -> np.ndarray:
        return np.where(self._linear, y, wrap_positive(y, self._period))

    def logpdf(self, y: ArrayLike) -> np.ndarray:
        """The log-density of each target.

        Args:
            y: Angles in radians that broadcast against `shape`. Put a grid on a leading axis.

        Returns:
            An array of the broadcast shape, with NaN where `y` is NaN.
        """
        angles, shape = self._stacked(y)
        total = np.full(angles.shape, -np.inf)
        for part in self._parts:
            z, log_density = part.transform(angles)
            total = np.logaddexp(total, np.log(part.weight) + log_density + part.law.log_ratio(z))
        return np.where(np.isnan(angles), np.nan, total).reshape(shape)

    def cdf(self, y: ArrayLike) -> np.ndarray:
        """The probability of the anticlockwise arc from `cut` to `y`, for each target.

        Args:
            y: Angles in radians that broadcast against `shape`. Put a grid on a leading axis.

        Returns:
            An array of the broadcast shape, with NaN where `y` is NaN.
        """
        angles, shape = self._stacked(y)
        mass, _ = self._mass_from_cut(angles)
        return np.where(np.isnan(angles), np.nan, mass).reshape(shape)

    def quantile(self, probability: ArrayLike) -> np.ndarray:
        """The inverse of `cdf`.

        Args:
            probability: One or more numbers strictly between 0 and 1.

        Returns:
            Angles in [0, 2π), with the axes of `probability` and then those of `shape`.
        """
        quantiles = self._unwrapped_quantiles(np.ravel(probability))
        return self._wrapped(quantiles).reshape(np.shape(probability) + self.shape)

    def arc(self, prob: float = 0.95) -> dict[str, np.ndarray]:
        """The median and the equal-tailed prediction arc of each target.

        Args:
            prob: The probability that the arc holds.

        Returns:
            The arrays `median`, `lower`, `upper` and `arc_length`. The arc runs anticlockwise from
            `lower` to `upper`, so `upper` is the smaller number if the arc crosses 0.
        """
        if not 0 < prob < 1:
            raise ValueError(f"prob must lie between 0 and 1, not {prob}.")
        quantiles = self._unwrapped_quantiles(np.array([1 - prob, 1, 1 + prob]) / 2)
        length = np.maximum(quantiles[-1] - quantiles[0], 0)
        lower, median, upper = self._wrapped(quantiles)
        return {"median": median, "lower": lower, "upper": upper, "arc_length": length}

    def draw(self, draws: int, random_seed: int | np.random.Generator | None = None) -> np.ndarray:
        """Random draws, which are independent from target to target.

        Args:
            draws: How many for each target.
            random_seed: An integer or a generator, to make them repeatable.

        Returns:
            Angles in [0, 2π), of the shape (draws, *shape).
        """
        rng = np.random.default_rng(random_seed)
        counts = share_out(draws, [part.weight for part in self._parts])
        batches = [np.empty((0, *self.shape))]  # so that no draws at all still have their shape
        for part, count in zip(self._parts, counts, strict=True):
            if count:
                (angles,) = part.inverse(part.law.draw(rng, count))
                batches.append(angles)
        return self._wrapped(rng.permutation(np.concatenate(batches)))


def share_out(total: int, weights: Sequence[float]) -> np.ndarray:
    """Return counts that sum to `total`, nearly in proportion to the weights."""
    boundaries = np.rint(np.cumsum([0, *weights]) / np.sum(weights) * total)
    return np.diff(boundaries).astype(int)
