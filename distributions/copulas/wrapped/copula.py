"""The wrapped copula: a Gaussian field wound round the circle."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from types import ModuleType

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtri

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.backend.ops import ArrayOp, Tensor
from circopula.distributions.component import typed_parameters
from circopula.distributions.copulas.base import (
    LEAVE_ONE_OUT,
    SEQUENTIAL,
    Ahead,
    Copula,
    Edge,
    Points,
    Size,
    Target,
    spread,
)
from circopula.distributions.copulas.gaussian import Gaussian
from circopula.distributions.copulas.wrapped import windings_dense, windings_markov
from circopula.distributions.copulas.wrapped.law import WrappedLaw
from circopula.distributions.kernels import AR1, Kernel, Separable
from circopula.distributions.kernels.base import known_value
from circopula.distributions.marginals.base import wrap_tensor
from circopula.distributions.marginals.wrapped_normal import (
    invert_wrapped_normal,
    standardise_wrapped_normal,
)
from circopula.distributions.numerics.angles import TURN, circular_mean, wrap
from circopula.distributions.numerics.normal import LOG_ROOT_TURN, Arrays
from circopula.distributions.numerics.ranks import ranks
from circopula.distributions.parameters import Positive
from circopula.distributions.solvers.base import Scores, spread_out

# In ready models. Chosen, not measured: the cost grows with sigma, and by here the process is all
# but a random walk.
LARGEST_SIGMA = 10.0
# An estimate so near is at that limit. Chosen, not measured: the optimiser never quite reaches it.
EDGE_DISTANCE = 1e-2
# Below it fewer than one in a hundred values wind: 2 Φ(−π / 1.2) = 0.009.
SMALL_SIGMA = 1.2
# Above it no start near the Gaussian copula is tried. Chosen, not measured: 12% of the values wind.
WINDING_SIGMA = 2.0
# Chosen, not measured: no score winds below it, and far below it the windings' squares overflow.
LEAST_SIGMA = 1e-6
# Chosen, not measured: a component that is lighter at every point costs time and changes no arc.
LEAST_WEIGHT = 1e-6

# For `_must_wind`, which only decides on a warning. Chosen, not measured.
WINDING_EVIDENCE = 4.0  # in log units: more than one extra parameter gains by chance
MOST_TRIAL_ANGLES = 2000  # which bounds its time

NEARLY_GAUSSIAN = Edge(
    "log_sigma",
    "sigma is small: next to nothing winds, so this is in effect the Gaussian copula, whose walls "
    'hinder this fit. Use copula="gaussian", which searches and samples across them.',
    at_limit=True,
)
RANDOM_WALK = Edge(
    "log_sigma",
    f"sigma is at its limit of {LARGEST_SIGMA:g}: the angles wander round the circle much as a "
    "random walk does, and the data tell only the size of its steps. Read the correlation and the "
    "standard errors as those for this sigma.",
    at_limit=False,
)


def _without_light_components(weights: np.ndarray, means: np.ndarray) -> Arrays:
    """Keep each point's heaviest components: as many as count at the point that has the most."""
    count = (weights > LEAST_WEIGHT).sum(axis=-1).max()
    heaviest = np.argsort(-weights, axis=-1)[..., :count]
    weights = np.take_along_axis(weights, heaviest, axis=-1)
    means = np.take_along_axis(means, heaviest, axis=-1)
    return weights / weights.sum(axis=-1, keepdims=True), means


def _correlations_between(steps: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return (batch, pair): the correlation of each point in `first` with a later one in `last`."""
    correlations = np.ones((len(steps), first.size))
    for lag in range(int((last - first).max())):
        step = steps[:, np.minimum(first + lag, steps.shape[1] - 1)]
        correlations *= np.where(first + lag < last, step, 1.0)
    return correlations


def _padded(by_replicate: Sequence) -> np.ndarray:
    """Return components of unequal number as (replicate, point, component), filled with zeros.

    A replicate has an array (point, component), or a list with an array for each point.
    """
    most = max(len(components) for replicate in by_replicate for components in replicate)
    table = np.zeros((len(by_replicate), len(by_replicate[0]), most))
    for row, replicate in enumerate(by_replicate):
        if isinstance(replicate, np.ndarray):
            table[row, :, : replicate.shape[1]] = replicate
        else:
            for point, components in enumerate(replicate):
                table[row, point, : len(components)] = components
    return table


def _mixture_arrays(mixtures: Callable, *arrays: np.ndarray) -> Arrays:
    """Call a function `mixtures`, and return its weights, means and variances as arrays."""
    weights, means, variances = zip(*mixtures(*arrays), strict=True)
    return _padded(weights), _padded(means), np.array(variances)


def _draw_unwrapped(unwrap: Callable, *arrays: np.ndarray) -> np.ndarray:
    """Call a function `unwrap`, and return its draws as (count × replicate, point)."""
    v, correlations, period, present, seed, count = arrays
    uniform = np.random.default_rng([int(seed), 1]).random((count, *v.shape))
    return unwrap(v, correlations, period, present, uniform).reshape(-1, uniform.shape[-1])


def _windings_for(kernel: Kernel) -> ModuleType:
    """Return the module that sums the windings. Both have `logp` and `unwrap`."""
    return windings_markov if kernel.first_order else windings_dense


@typed_parameters
class Wrapped(Copula):
    """The wrapped copula, for a series that winds round the circle.

    Let W be N(0, sigma² Ω), wrapped onto the circle. Each angle sits at the same quantile of its
    marginal as its W does of the wrapped normal. The numbers of whole turns are summed out. Unlike
    the Gaussian copula it does not cut the circle open. It takes `AR1`, `ContinuousAR1`, or up to
    8 angles under another kernel that is neither `Separable` nor approximated.

    Args:
        sigma: The standard deviation of W in radians, one number above 0. The larger it is, the
            more often the series winds. As it tends to 0 this becomes the Gaussian copula.

    Examples:
        >>> series = cc.CircularCopula.dist(
        ...     cc.VonMises(1.0, 2.0), cc.AR1(0.9, size=2), copula=cc.Wrapped(sigma=2.0)
        ... )
        >>> cc.conditional(series, [2.0, np.nan]).quantile(0.5).round(1)
        array([2. , 1.8])
    """

    sigma: Tensor
    parameters = {"sigma": Positive(start=1.0, spread=1.0, most=LARGEST_SIGMA)}
    law_type = WrappedLaw
    limit = Gaussian
    seconds = 2e-6

    @classmethod
    def suits(cls, size: Size) -> bool:
        return not size.sites and size.variables <= windings_dense.LARGEST_SIZE

    @classmethod
    def edge(cls, estimates: Mapping[str, np.ndarray]) -> Edge | None:
        sigma = np.mean(estimates["sigma"])
        if abs(sigma - LARGEST_SIGMA) < EDGE_DISTANCE:
            return RANDOM_WALK
        return NEARLY_GAUSSIAN if sigma < SMALL_SIGMA else None

    @classmethod
    def beside_limit(cls, estimates: Mapping[str, np.ndarray]) -> list[dict[str, float]]:
        if estimates["sigma"] > WINDING_SIGMA:
            return []
        return [{"sigma": 0.6}, {"sigma": 1.0}]

    def check(self, kernel: Kernel) -> None:
        if self.sigma.ndim:
            raise ValueError("The wrapped copula takes one sigma, not an array.")
        if kernel.first_order:
            return
        size = kernel.size if isinstance(kernel.size, int) else known_value(kernel.length())
        exact = kernel.neighbours is None and not isinstance(kernel, Separable)
        if size is None or size > windings_dense.LARGEST_SIZE or not exact:
            raise ValueError(
                "The wrapped copula needs AR1, ContinuousAR1, or an exact kernel for at most "
                f"{windings_dense.LARGEST_SIZE} angles. For {kernel.describe()} here, "
                'use copula="projected", which takes every kernel.'
            )

    def in_one_pass(self, kernel: Kernel) -> bool:
        return kernel.first_order

    def advice_on_walls(self, angles: np.ndarray | None) -> str | None:
        sigma = known_value(self.sigma)
        if sigma is not None and sigma >= SMALL_SIGMA:
            return None
        if sigma is None and (angles is None or _must_wind(angles)):
            return None
        return (
            "The wrapped copula smooths the walls only where the angles wind round the circle, "
            'and here next to none need to. Use copula="gaussian" with circopula.sample(), which '
            'crosses them, or copula="projected", which has none.'
        )

    @property
    def _scale(self) -> Tensor:
        return pt.maximum(self.sigma, LEAST_SIGMA)

    def _standardised(self, kernel: Kernel, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the first arguments of a sum over windings: v, the correlations and the period."""
        correlations = kernel.steps() if kernel.first_order else kernel.packed()
        return w / self._scale, correlations, TURN / self._scale

    def _scores_of(self, field: Tensor) -> Tensor:
        """Return the scores of a standard normal field, once it is scaled and wrapped."""
        return standardise_wrapped_normal(wrap_tensor(self._scale * field), self._scale)[0]

    def log_density(self, kernel: Kernel, scores: Scores) -> Tensor:
        w, marginal = invert_wrapped_normal(scores.z, self._scale)
        joint = _windings_for(kernel).logp(*self._standardised(kernel, w), scores.present)[0]
        marginal += pt.log(self._scale) + LOG_ROOT_TURN  # what `joint` leaves out for each value
        return joint - pt.switch(scores.present, marginal, 0).sum(axis=1)

    def from_noise(self, kernel: Kernel, first: Tensor, second: Tensor) -> Tensor:
        return self._scores_of(kernel.solver().colour(first))

    def _forecasts(self, kernel: Kernel, scores: Scores, target: Ahead) -> list[Tensor]:
        """Return the law of the point just after each origin, carried on to its target."""
        markov, _ = target.on(kernel)
        last = np.arange(len(target.origins))[target.wanted]
        first = target.origins[last] + 1
        one_ahead = self.law(kernel, scores, SEQUENTIAL)
        weights, means, sd, sigma = (part[:, first] for part in one_ahead)
        weights, means = ArrayOp(_without_light_components, "f3 f3 -> f3 f3")(weights, means)
        rho = ArrayOp(_correlations_between, "f2 i1 i1 -> f2")(markov.steps(), first, last)
        rho = rho + 0 * sd  # a row for each replicate
        variance = (rho * sd) ** 2 + (1 - rho**2) * sigma**2
        return [weights, rho[..., None] * means, spread(variance), sigma]

    def _markov_mixtures(self, kernel: Kernel, scores: Scores, target: Target) -> list[Tensor]:
        """Return the weights, means and variances of W / sigma under a first-order kernel."""
        at_own_points = isinstance(target, str)
        if at_own_points:
            wanted = pt.arange(scores.z.shape[1])
        else:
            kernel, own_positions, wanted = kernel.extended(target)
            scores = spread_out(scores, own_positions, kernel.size)
        mixtures = partial(
            windings_markov.mixtures, use_own=not at_own_points, use_later=target is not SEQUENTIAL
        )
        op = ArrayOp(partial(_mixture_arrays, mixtures), "f2 f2 f0 b2 i1 -> f3 f3 f2")
        w, _ = invert_wrapped_normal(scores.z, self._scale)
        return op(*self._standardised(kernel, w), scores.present, wanted)

    def _dense_mixtures(self, kernel: Kernel, scores: Scores, target: Target) -> list[Tensor]:
        """Return the weights, means and variances of W / sigma under any other kernel."""
        if isinstance(target, str):
            cross = kernel.full()
            earlier = pt.tri(scores.z.shape[1], k=-1)
            usable = earlier + earlier.T if target is LEAVE_ONE_OUT else earlier
        else:
            cross = kernel.cross(np.asarray(target))
            usable = pt.ones_like(cross[0])
        given = scores.present[:, None] & (usable > 0)
        op = ArrayOp(
            partial(_mixture_arrays, windings_dense.mixtures), "f2 f2 f0 b3 f3 -> f3 f3 f2"
        )
        w, _ = invert_wrapped_normal(scores.z, self._scale)
        return op(*self._standardised(kernel, w), given, cross)

    def law(self, kernel: Kernel, scores: Scores, target: Target) -> list[Tensor]:
        if isinstance(target, Ahead):
            return self._forecasts(kernel, scores, target)
        mixtures = self._markov_mixtures if kernel.first_order else self._dense_mixtures
        weights, means, variance = mixtures(kernel, scores, target)
        sigma = self._scale
        return [weights, sigma * means, sigma * spread(variance), pt.full_like(variance, sigma)]

    def simulate(
        self, kernel: Kernel, scores: Scores, new: Points, seed: Tensor, count: Tensor
    ) -> Tensor:
        # Draw the windings, and then one Gaussian field for each draw as if it were a replicate.
        w, _ = invert_wrapped_normal(scores.z, self._scale)
        unwrap = _windings_for(kernel).unwrap
        op = ArrayOp(partial(_draw_unwrapped, unwrap), "f2 f2 f0 b2 i0 i0 -> f2")
        values = op(*self._standardised(kernel, w), scores.present, seed, count)
        unwrapped = Scores(values, pt.tile(scores.present, (count, 1)))
        field = kernel.solver().simulate(unwrapped, new, seed, 1)
        return self._scores_of(field.reshape((count, scores.z.shape[0], -1)))


def _must_wind(angles: np.ndarray) -> bool:
    """Return whether a large sigma fits the angles' ranks clearly better than a small one.

    An AR(1) stands in for the kernel, and the ranks for the marginal, which are not yet known.
    """
    rows = angles.reshape(-1, angles.shape[-1])[:, :MOST_TRIAL_ANGLES]
    rows = rows[: MOST_TRIAL_ANGLES // rows.shape[1]]
    present = ~np.isnan(rows)
    if not present.any():
        return True
    order = ranks(wrap(rows - circular_mean(rows)).ravel()).reshape(rows.shape)
    shares = np.nan_to_num((order - 0.5) / present.sum(), nan=0.5)

    z = pt.dmatrix()
    rho, sigma = pt.dscalars(2)
    logp = Wrapped(sigma).log_density(AR1(rho, rows.shape[1]), Scores(z, pt.constant(present)))
    function = Function([z, rho, sigma], [logp.sum()]).bind()
    rhos = np.tanh(np.arange(-1.5, 3.6, 0.25))

    def highest_logp(sigmas: Sequence[float], origin_shifts: Sequence[float]) -> float:
        scores = [ndtri(((shares + shift) % 1).clip(1e-9, 1 - 1e-9)) for shift in origin_shifts]
        return max(float(function(*point)[0]) for point in product(scores, rhos, sigmas))

    # A small sigma may move its origin to where the fewest neighbours straddle it.
    unwound = highest_logp([0.5, 0.9 * SMALL_SIGMA], [-0.04, -0.02, 0.0, 0.02, 0.04])
    wound = highest_logp([1.4, 1.8, 2.5, 4.0], [0.0])
    return wound > unwound + WINDING_EVIDENCE
