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

# The default priors are listed in docs/time-series.md. All these are chosen, not measured.
LKJ_SHAPE = 2.0  # 1 is uniform over correlation matrices; 2 vanishes at the singular ones
DIRICHLET_SHAPE = 2.0  # likewise, for shares that are 0
LOG_SLOWER_BY = np.log(10)  # the prior mean of the log gap between a fast and a slow term
ANISOTROPY_SD = 0.7  # of each part of a vector whose length is the log of the ratio of ranges
TYPICAL_SCATTER = 0.6  # radians; it sets the sampler's coordinates, not the posterior
WINDINGS = np.arange(-2, 3)  # the whole periods over which a wrapped prior is summed


class Role(NamedTuple):
    """How a reported variable is shown."""

    angular: bool = False
    """Whether it is in the unit of the angles."""
    period: float | None = None
    """Its period in radians, if it is a direction."""
    bounds: tuple[float, float] = (-np.inf, np.inf)
    """Where a symmetric interval is cut off, if the variable has no unbounded coordinate."""
    repeats: np.ndarray | None = None
    """For an effect on a direction: the change in each element that alters nothing, or ∞."""


def partial_correlations(corr: np.ndarray) -> np.ndarray:
    """Return the coordinates in which `Declarer` holds a correlation matrix.

    With L its Cholesky factor, they are p_ij = L_ij / √(1 − Σ_{k<j} L_ik²) for i > j.
    """
    factor = np.linalg.cholesky(corr)
    unexplained = 1 - (factor**2).cumsum(axis=1) + factor**2
    below = np.tril_indices(len(corr), -1)
    return factor[below] / np.sqrt(unexplained[below])


def _correlation_matrix(partials: Tensor, size: int) -> Tensor:
    """Invert `partial_correlations`: L_ij = p_ij Π_{k<j} √(1 − p_ik²), with p_ii = 1."""
    rows, columns = np.tril_indices(size, -1)
    lower = pt.zeros((size, size))[rows, columns].set(partials)
    log_unexplained = pt.log1p(-(lower**2))
    factor = (lower + np.eye(size)) * pt.exp((log_unexplained.cumsum(axis=1) - log_unexplained) / 2)
    return pt.specify_shape(factor @ factor.T, (size, size))


def _lkj_shape(name: str, prior: Tensor) -> float:
    """Return the η of a user's LKJ prior."""
    if "lkjcorr" not in str(prior.owner.op).lower():
        raise TypeError(f"The prior for {name} must be pm.LKJCorr.dist(n, eta).")
    eta = prior.owner.op.dist_params(prior.owner)[1]
    return float(evaluate(eta)[0])


def _wrapped(line: Tensor, periods: np.ndarray, scale: Tensor) -> Tensor:
    """Wrap a prior on the line: sum its density over `WINDINGS` of each finite period.

    `scale` is only carried along: PyMC lets a transform use only what is in the variable's graph.
    """
    periodic = np.isfinite(periods)
    steps = np.where(periodic, periods, 0.0)

    def logp(value: Tensor, line: Tensor, scale: Tensor) -> Tensor:
        if not periodic.any():
            return pm.logp(line, value)
        whole_periods = pt.round(disconnected_grad(value) / np.where(periodic, steps, 1))
        nearest_zero = value - steps * whole_periods
        windings = WINDINGS.reshape(-1, *[1] * value.ndim)
        total = pt.logsumexp(pm.logp(line, nearest_zero + windings * steps), axis=0)
        # An element without a period was counted once for each winding.
        return total - np.log(WINDINGS.size) * ~periodic

    return pm.CustomDist.dist(
        line,
        scale,
        dist=lambda line, scale, size: line + 0 * scale,
        logp=logp,
        support_point=lambda rv, *_: pt.zeros_like(rv),
    )


def _shape_of(dims: Dims) -> tuple[int, ...]:
    return tuple(len(pm.modelcontext(None).coords[dim]) for dim in dims)


def _unless_flat(prior: Prior) -> Variable | None:
    """Return the user's distribution, or None for the default, which then stands for "flat" too."""
    return prior if isinstance(prior, Variable) else None


class Declarer:
    """Adds parameters to the model in context, and remembers their roles and starting values.

    Attributes:
        roles: How each reported variable is shown, in the order of the report.
        starts: Where a fit starts, for the variables that have a natural place.
        slower_than: For the slow one of two like parameters, the fast one's name and their limit.
        constants: The values of the parameters that this model holds fixed.
        improper: The variables with a flat prior on the whole line.
        hidden: The variables that only stand behind reported ones.
        unused: The user's priors that no parameter has taken yet.
        offered: The names under which a prior could have been given.
    """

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
        self.hidden = {"anisotropy"}

    def _take_prior(self, name: str) -> Prior:
        """Return the user's choice for `name`: a distribution, "flat", or None for the default."""
        self.offered.append(name)
        prior = self.unused.pop(name, "flat" if self.all_flat else None)
        if not (prior is None or isinstance(prior, Variable) or prior == "flat"):
            raise TypeError(f'The prior for {name} must be "flat" or like pm.Normal.dist(0, 1).')
        return prior

    def _distribution(self, name: str, prior: Prior, default: Tensor, dims: Dims) -> Tensor:
        """Return the user's prior, a flat one or the default, in the shape of `dims`."""
        if isinstance(prior, str):
            prior = pm.Flat.dist()
            self.improper.append(name)
        return change_dist_size(default if prior is None else prior, _shape_of(dims))

    def _register(
        self, name: str, prior: Prior, default: Tensor, dims: Dims, **options: Transform
    ) -> Tensor:
        dist = self._distribution(name, prior, default, dims)
        return pm.modelcontext(None).register_rv(dist, name, dims=dims or None, **options)

    def derived(
        self, name: str, value: Tensor, dims: Dims = (), role: Role | None = None
    ) -> Tensor:
        """Declare a function of the parameters that is reported with them."""
        self.roles[name] = role or Role()
        return pm.Deterministic(name, value, dims=dims or None)

    def constant(self, name: str, domain: Domain, value: np.ndarray, dims: Dims) -> None:
        """Declare a parameter that is held at one value, but shown as it would be if free."""
        shown = {name: value}
        if isinstance(domain, Positive):
            shown[f"log_{name}"] = np.log(value)
        for shown_name, shown_value in shown.items():
            self.constants[shown_name] = shown_value
            self.derived(shown_name, pt.constant(shown_value, dtype="float64"), dims)

    def __call__(self, name: str, domain: Domain, dims: Dims = (), period: float = TURN) -> Tensor:
        """Declare one parameter, with the user's prior or its domain's default."""
        self.roles[name] = Role()
        prior = self._take_prior(name)
        match domain:
            case Angle():
                return self._angle(name, dims, prior, period)
            case Positive():
                return self._positive(name, domain, dims, prior)
            case Interval(low, high):
                margin = (high - low) / 5  # the start is 0, if that keeps clear of the bounds
                self.starts[name] = np.clip(0.0, low + margin, high - margin)
                return self._register(name, _unless_flat(prior), pm.Uniform.dist(low, high), dims)
            case Real(start, spread):
                self.starts[name] = start
                return self._register(name, prior, pm.Normal.dist(start, spread), dims)
            case Weights():
                return self._weights(name, dims, prior)
            case Correlation():
                return self._correlation(name, dims, prior)
        raise TypeError(f"{name} has no default prior: {domain} is not a known domain.")

    def _angle(self, name: str, dims: Dims, prior: Prior, period: float) -> Tensor:
        self.roles[name] = Role(angular=True, period=period)
        if isinstance(prior, Variable):
            return self._register(name, prior, None, dims)
        uniform = pm.Uniform.dist(-np.pi, np.pi)
        return self._register(name, None, uniform, dims, default_transform=ShortSteps())

    def _weights(self, name: str, dims: Dims, prior: Prior) -> Tensor:
        """Declare shares that sum to 1 along the last of `dims`."""
        self.roles[name] = Role(bounds=(0.0, 1.0))
        *batch, count = _shape_of(dims)
        if not isinstance(prior, Variable):
            prior = pm.Dirichlet.dist(np.full(count, 1.0 if prior == "flat" else DIRICHLET_SHAPE))
        return pm.modelcontext(None).register_rv(change_dist_size(prior, batch), name, dims=dims)

    def _positive(self, name: str, domain: Positive, dims: Dims, prior: Prior) -> Tensor:
        """Declare a positive parameter and its logarithm. The user's prior may be on either."""
        log_name = f"log_{name}"
        log_prior = self._take_prior(log_name)
        if isinstance(prior, Variable):
            if isinstance(log_prior, Variable):
                raise ValueError(f"Give a prior for {name} or for {log_name}, not for both.")
            self.starts[name] = domain.start
            value = self._register(name, prior, None, dims)
            self.derived(log_name, pt.log(value), dims)
            return value

        self.roles[log_name] = Role()
        self.starts[log_name] = np.log(domain.start)
        # As data, since it may follow the sites' spacing, and compiled code must not.
        centre = 0.0 if domain.start == 1 else pm.Data(f"{log_name}_centre", np.log(domain.start))
        default = pm.Normal.dist(centre, domain.spread)
        options = {}
        if domain.most is not None and not isinstance(log_prior, Variable):
            options["transform"] = Bounds(upper=np.log(domain.most or 1))
        if log_prior is None:
            log_prior = prior  # "flat" for the parameter means flat in its logarithm
        logarithm = self._register(log_name, log_prior, default, dims, **options)
        return self.derived(name, pt.exp(logarithm), dims)

    def slower(self, name: str, domain: Domain, faster: str) -> Tensor:
        """Declare a decay nearer 0, or a correlation nearer 1, than the variable `faster`.

        It is 1 + exp(gap) times nearer, so the two cannot swap. A prior of the user's frees it.
        """
        if any(isinstance(self.unused.get(key), Variable) for key in (name, f"log_{name}")):
            return self(name, domain)
        if isinstance(domain, Interval):
            limit, bounds = domain.high, (domain.low, domain.high)
        else:
            limit, bounds = 0.0, (0.0, np.inf)
        gap_name = f"{name}_gap"
        self.slower_than[name] = (faster, limit)
        self.starts[gap_name] = LOG_SLOWER_BY
        self.hidden.add(gap_name)
        gap = self._register(gap_name, self._take_prior(name), pm.Normal.dist(LOG_SLOWER_BY, 2), ())
        value = limit + (pm.modelcontext(None)[faster] - limit) * pt.sigmoid(-gap)
        return self.derived(name, value, role=Role(bounds=bounds))

    def _correlation(self, name: str, dims: Dims, prior: Prior) -> Tensor:
        """Declare a correlation matrix by its partial correlations. "flat" is uniform in those.

        Under LKJ(η) they are independent, and those of column j = 0, 1, ... are Beta(a, a) on
        (−1, 1) with a = η + (size − 2 − j) / 2. This is the C-vine of Lewandowski, Kurowicka and
        Joe (2009), "Generating random correlation matrices based on vines and extended onion
        method".
        """
        size = _shape_of(dims)[-1]
        _, columns = np.tril_indices(size, -1)
        if isinstance(prior, str):
            a = np.ones(columns.size)
        else:
            eta = LKJ_SHAPE if prior is None else _lkj_shape(name, prior)
            a = eta + (size - 2 - columns) / 2
        self.hidden.add(f"{name}_partial")
        partials = 2 * pm.Beta(f"{name}_partial", a, a, shape=columns.size) - 1
        return self.derived(name, _correlation_matrix(partials, size), dims)

    def coefficients(
        self, name: str, predictor: Predictor, dims: Dims, period: float | None
    ) -> Tensor:
        """Declare regression coefficients, which act on a direction if there is a `period`.

        The default prior's scale is 1 / the covariate's standard deviation. For a direction it is
        Student's, since a slope may wind many times, and any prior is wrapped where it can be.
        """
        prior = self._take_prior(name)
        spread = pytensor.shared(1 / predictor.spreads, shape=predictor.spreads.shape)
        default = pm.StudentT.dist(3, sigma=spread) if period else pm.Normal.dist(0, spread)
        on_line = self._distribution(name, prior, default, dims)
        repeats = predictor.periods * (period or np.inf) / TURN
        self.roles[name] = Role(angular=bool(period), repeats=repeats)
        self.starts[name] = 0.0
        scale = pm.Data(f"{name}_scale", 1 / predictor.scales, dims=dims[-1])
        scaled_periods = np.where(predictor.stands_apart, repeats * predictor.scales, np.inf)
        return pm.modelcontext(None).register_rv(
            _wrapped(on_line, repeats, scale),
            name,
            dims=dims,
            transform=Scaled(scale, scaled_periods),
        )

    def random_effects(
        self,
        name: str,
        dims: Dims,
        period: float | None,
        weights: np.ndarray,
        scales: np.ndarray | None,
    ) -> Tensor:
        """Declare effects that are Normal(0, sd) along the last axis, and their `<name>_sd`.

        By default sd ~ HalfNormal(1 / scale), with the `scales` of the slopes' covariates, or 1 for
        intercepts, which have none. `weights` are each level's sum of squares of that covariate.
        """
        sd_name = f"{name}_sd"
        prior = _unless_flat(self._take_prior(sd_name))
        if scales is None:
            repeats = period or np.inf
            self.starts[sd_name] = 0.5
            default = pm.HalfNormal.dist(1)
        else:
            repeats = np.inf
            self.starts[sd_name] = 0.3 / scales
            default = pm.HalfNormal.dist(pytensor.shared(1 / scales, shape=scales.shape))
        self.roles[sd_name] = Role(angular=bool(period))
        self.roles[name] = Role(angular=bool(period), repeats=np.array(repeats))
        sd = self._register(sd_name, prior, default, dims[:-1])
        error = pytensor.shared(TYPICAL_SCATTER / np.sqrt(weights), shape=weights.shape)
        zero = 0 * error  # PyMC lets a transform use only what is in the variable's graph
        return pm.Normal(name, zero, sd[..., None], dims=dims, default_transform=Pooled(error))

    def anisotropy(self) -> tuple[Tensor, Tensor]:
        """Declare the ratio of the ranges and the angle of their axis.

        They come from the vector log(ratio) (cos 2·angle, sin 2·angle), which is smooth through
        isotropy, where the angle has no meaning.
        """
        pm.modelcontext(None).add_coord("stretch", ["cos", "sin"])
        prior = self._take_prior("anisotropy")
        vector = self._register("anisotropy", prior, pm.Normal.dist(0, ANISOTROPY_SD), ("stretch",))
        self.starts["anisotropy"] = 0.05
        # The tiny constants keep both gradients finite at isotropy.
        ratio = self.derived("ratio", pt.exp(pt.sqrt((vector**2).sum() + 1e-200)))
        angle = pt.arctan2(vector[1], vector[0] + 1e-100) / 2
        return ratio, self.derived("angle", angle, role=Role(angular=True, period=np.pi))

    def finish(self) -> None:
        """Refuse priors for parameters that the model turned out not to have."""
        if self.unused:
            raise ValueError(
                f"priors names {', '.join(self.unused)}, but this model's parameters are "
                f"{', '.join(self.offered)}."
            )
