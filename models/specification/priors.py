"""Parameters as PyMC variables: default priors, the user's own, and flat ones."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Interval as Bounds
from pymc.logprob.transforms import Transform
from pytensor.gradient import disconnected_grad
from pytensor.graph import Variable

from circopula.distributions.backend.evaluate import evaluate
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.numerics.angles import TURN
from circopula.distributions.parameters import (
    Angle,
    Correlation,
    Domain,
    Interval,
    Positive,
    Real,
    Weights,
)
from circopula.models.data.design import Predictor
from circopula.models.inference.transforms import Pooled, Scaled, ShortSteps

type Prior = Variable | Literal["flat"] | None
type Priors = Mapping[str, Prior] | Literal["flat"] | None
type Dims = tuple[str, ...]

WRAPS = np.arange(-2, 3)
TYPICAL_SCATTER = 0.6  # radians; it sets the sampler's coordinates, not the posterior


class Role(NamedTuple):
    """How a reported variable is shown."""

    angular: bool = False
    """It is in the unit of the angles."""
    period: float | None = None
    """It is a direction."""
    bounds: tuple[float, float] = (-np.inf, np.inf)
    """Where a symmetric interval is cut off, for want of a coordinate of its own."""
    repeats: np.ndarray | None = None
    """Of an effect on a direction: after how much each element is the same again, if ever."""


def partial_correlations(corr: np.ndarray) -> np.ndarray:
    """The coordinates in which `Declarer` holds a correlation matrix."""
    factor = np.linalg.cholesky(corr)
    left = 1 - (factor**2).cumsum(axis=1) + factor**2
    below = np.tril_indices(len(corr), -1)
    return factor[below] / np.sqrt(left[below])


def _wrapped(line: Tensor, periods: np.ndarray, scale: Tensor) -> Tensor:
    """A prior on the line, summed over the `periods` of those elements that have one.

    `scale` is only carried along: PyMC lets a transform use only what is in the variable's graph.
    """
    finite = np.isfinite(periods)
    steps = np.where(finite, periods, 0.0)

    def logp(value: Tensor, line: Tensor, scale: Tensor) -> Tensor:
        if not finite.any():
            return pm.logp(line, value)
        shortest = value - steps * pt.round(disconnected_grad(value) / np.where(finite, steps, 1))
        turns = WRAPS.reshape(-1, *[1] * value.ndim)
        total = pt.logsumexp(pm.logp(line, shortest + turns * steps), axis=0)
        return total - np.log(WRAPS.size) * ~finite

    return pm.CustomDist.dist(
        line,
        scale,
        dist=lambda line, scale, size: line + 0 * scale,
        logp=logp,
        support_point=lambda rv, *_: pt.zeros_like(rv),
    )


class Declarer:
    """Adds parameters to the model in context, and remembers their roles and starting values."""

    def __init__(self, priors: Priors) -> None:
        if not (priors is None or isinstance(priors, Mapping) or priors == "flat"):
            raise ValueError('priors must be "flat" or a dictionary of PyMC `.dist(...)` objects.')
        self.all_flat = isinstance(priors, str)
        self.unused = dict(priors) if isinstance(priors, Mapping) else {}
        self.roles: dict[str, Role] = {}
        self.starts: dict[str, float | np.ndarray] = {}
        self.slower_than: dict[str, tuple[str, float]] = {}
        self.constants: dict[str, np.ndarray] = {}
        self.improper: list[str] = []
        self.offered: list[str] = []
        self.hidden = {"anisotropy"}  # variables that only stand behind reported ones

    def _take(self, name: str) -> Prior:
        self.offered.append(name)
        prior = self.unused.pop(name, "flat" if self.all_flat else None)
        if not (prior is None or isinstance(prior, Variable) or prior == "flat"):
            raise TypeError(f'The prior for {name} must be "flat" or like pm.Normal.dist(0, 1).')
        return prior

    def _sized(self, name: str, prior: Prior, default: Tensor, dims: Dims) -> Tensor:
        """The user's prior, a flat one or the default."""
        if isinstance(prior, str):
            prior = pm.Flat.dist()
            self.improper.append(name)
        shape = tuple(len(pm.modelcontext(None).coords[dim]) for dim in dims)
        return change_dist_size(default if prior is None else prior, shape)

    def _register(
        self, name: str, prior: Prior, default: Tensor, dims: Dims, **options: Transform
    ) -> Tensor:
        dist = self._sized(name, prior, default, dims)
        return pm.modelcontext(None).register_rv(dist, name, dims=dims or None, **options)

    def derived(
        self, name: str, value: Tensor, dims: Dims = (), role: Role | None = None
    ) -> Tensor:
        self.roles[name] = role or Role()
        return pm.Deterministic(name, value, dims=dims or None)

    def constant(self, name: str, domain: Domain, value: np.ndarray, dims: Dims) -> None:
        """A parameter that this model holds at one value, shown as it would be if it were free."""
        shown = {name: value}
        if isinstance(domain, Positive):
            shown[f"log_{name}"] = np.log(value)
        for label, each in shown.items():
            self.constants[label] = each
            self.derived(label, pt.constant(each, dtype="float64"), dims)

    def __call__(self, name: str, domain: Domain, dims: Dims = (), period: float = TURN) -> Tensor:
        """Declare one parameter."""
        self.roles[name], prior = Role(), self._take(name)
        bounded = prior if isinstance(prior, Variable) else None  # their defaults are flat already
        match domain:
            case Angle():
                self.roles[name] = Role(angular=True, period=period)
                options = {} if bounded is not None else {"default_transform": ShortSteps()}
                return self._register(
                    name, bounded, pm.Uniform.dist(-np.pi, np.pi), dims, **options
                )
            case Positive():
                return self._positive(name, domain, dims, prior)
            case Interval(low, high):
                self.starts[name] = np.clip(0.0, low + (high - low) / 5, high - (high - low) / 5)
                return self._register(name, bounded, pm.Uniform.dist(low, high), dims)
            case Real(start, spread):
                self.starts[name] = start
                return self._register(name, prior, pm.Normal.dist(start, spread), dims)
            case Weights():
                self.roles[name] = Role(bounds=(0.0, 1.0))
                count = len(pm.modelcontext(None).coords[dims[-1]])
                default = pm.Dirichlet.dist(np.full(count, 2.0 if prior is None else 1.0))
                shape = [len(pm.modelcontext(None).coords[dim]) for dim in dims[:-1]]
                dist = change_dist_size(default if bounded is None else bounded, shape)
                return pm.modelcontext(None).register_rv(dist, name, dims=dims)
            case Correlation():
                return self._correlation(name, dims, prior)
        raise TypeError(f"{name} has no default prior: {domain} is not a known domain.")

    def _positive(self, name: str, domain: Positive, dims: Dims, prior: Prior) -> Tensor:
        """It appears with its logarithm, and the user's prior may be on either."""
        log_name, log_prior = f"log_{name}", self._take(f"log_{name}")
        if isinstance(prior, Variable):
            if isinstance(log_prior, Variable):
                raise ValueError(f"Give a prior for {name} or for {log_name}, not for both.")
            self.starts[name], value = domain.start, self._register(name, prior, None, dims)
            self.derived(log_name, pt.log(value), dims)
            return value
        self.roles[log_name], self.starts[log_name] = Role(), np.log(domain.start)
        # As data, since it may follow the sites' spacing, and compiled code must not.
        centre = 0.0 if domain.start == 1 else pm.Data(f"{log_name}_centre", np.log(domain.start))
        default = pm.Normal.dist(centre, domain.spread)
        capped = domain.most is not None and not isinstance(log_prior, Variable)
        options = {"transform": Bounds(upper=np.log(domain.most or 1))} if capped else {}
        chosen = prior if log_prior is None else log_prior
        logarithm = self._register(log_name, chosen, default, dims, **options)
        return self.derived(name, pt.exp(logarithm), dims)

    def slower(self, name: str, domain: Domain, faster: str) -> Tensor:
        """A decay nearer 0, or a correlation nearer 1, than `faster`: the two cannot swap.

        It is 1 + exp(gap) times nearer. With a prior of the user's it is free.
        """
        if any(isinstance(self.unused.get(key), Variable) for key in (name, f"log_{name}")):
            return self(name, domain)
        limit, gap = domain.high if isinstance(domain, Interval) else 0.0, f"{name}_gap"
        self.slower_than[name], self.starts[gap] = (faster, limit), np.log(10)
        self.hidden.add(gap)
        free = self._register(gap, self._take(name), pm.Normal.dist(np.log(10), 2), ())
        value = limit + (pm.modelcontext(None)[faster] - limit) * pt.sigmoid(-free)
        bounds = (domain.low, limit) if isinstance(domain, Interval) else (0.0, np.inf)
        return self.derived(name, value, role=Role(bounds=bounds))

    def _correlation(self, name: str, dims: Dims, prior: Prior) -> Tensor:
        """By partial correlations, which are independent betas under LKJ, and flat for a MAP."""
        size = len(pm.modelcontext(None).coords[dims[-1]])
        rows, columns = np.tril_indices(size, -1)
        eta = 2.0
        if isinstance(prior, Variable):
            if "lkjcorr" not in str(prior.owner.op).lower():
                raise TypeError(f"The prior for {name} must be pm.LKJCorr.dist(n, eta).")
            eta = float(evaluate(prior.owner.op.dist_params(prior.owner)[1])[0])
        shape = np.ones(rows.size) if isinstance(prior, str) else eta + (size - 2 - columns) / 2
        self.hidden.add(f"{name}_partial")
        partial = 2 * pm.Beta(f"{name}_partial", shape, shape, shape=rows.size) - 1
        lower = pt.zeros((size, size))[rows, columns].set(partial)
        used = pt.log1p(-(lower**2))
        factor = (lower + np.eye(size)) * pt.exp((used.cumsum(axis=1) - used) / 2)
        return self.derived(name, pt.specify_shape(factor @ factor.T, (size, size)), dims)

    def coefficients(
        self, name: str, predictor: Predictor, dims: Dims, period: float | None
    ) -> Tensor:
        """Regression coefficients, of a direction if there is a `period`.

        The default prior's scale is 1 / the covariate's standard deviation. For a direction it is
        Student's, since a slope may wind many times, and any prior is wrapped where it can be.
        """
        model, prior = pm.modelcontext(None), self._take(name)
        spread = pytensor.shared(1 / predictor.spreads, shape=predictor.spreads.shape)
        default = pm.StudentT.dist(3, sigma=spread) if period else pm.Normal.dist(0, spread)
        line = self._sized(name, prior, default, dims)
        repeats = predictor.periods * (period or np.inf) / TURN
        self.roles[name], self.starts[name] = Role(bool(period), repeats=repeats), 0.0
        scale = pm.Data(f"{name}_scale", 1 / predictor.scales, dims=dims[-1])
        turning = np.where(predictor.stands_apart, repeats * predictor.scales, np.inf)
        wrapped = _wrapped(line, repeats, scale)
        return model.register_rv(wrapped, name, dims=dims, transform=Scaled(scale, turning))

    def random_effects(
        self,
        name: str,
        dims: Dims,
        period: float | None,
        weights: np.ndarray,
        scales: np.ndarray | None,
    ) -> Tensor:
        """Normal(0, sd) along the last axis, with sd ~ HalfNormal(1 / its covariate's scale).

        `weights` are each level's sum of squares of that covariate. Intercepts have no `scales`.
        """
        prior = self._take(f"{name}_sd")
        repeats = np.array(period if period and scales is None else np.inf)
        self.roles[f"{name}_sd"] = Role(bool(period))
        self.roles[name] = Role(bool(period), repeats=repeats)
        self.starts[f"{name}_sd"] = 0.5 if scales is None else 0.3 / scales
        own = prior if isinstance(prior, Variable) else None
        spread = 1 if scales is None else pytensor.shared(1 / scales, shape=scales.shape)
        sd = self._register(f"{name}_sd", own, pm.HalfNormal.dist(spread), dims[:-1])
        error = pytensor.shared(TYPICAL_SCATTER / np.sqrt(weights), shape=weights.shape)
        zero = 0 * error  # PyMC lets a transform use only what is in the variable's graph
        return pm.Normal(name, zero, sd[..., None], dims=dims, default_transform=Pooled(error))

    def anisotropy(self) -> tuple[Tensor, Tensor]:
        """The ratio and angle, from a vector that is smooth through isotropy."""
        pm.modelcontext(None).add_coord("stretch", ["cos", "sin"])
        default = pm.Normal.dist(0, 0.7)
        vector = self._register("anisotropy", self._take("anisotropy"), default, ("stretch",))
        self.starts["anisotropy"] = 0.05
        ratio = self.derived("ratio", pt.exp(pt.sqrt((vector**2).sum() + 1e-200)))
        angle = pt.arctan2(vector[1], vector[0] + 1e-100) / 2
        return ratio, self.derived("angle", angle, role=Role(angular=True, period=np.pi))

    def finish(self) -> None:
        if self.unused:
            raise ValueError(
                f"priors names {', '.join(self.unused)}, but this model's parameters are "
                f"{', '.join(self.offered)}."
            )
