"""Marginals on the line, to stand beside circular ones: speeds, heights, periods."""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pytensor.tensor.random.op import RandomVariable
from scipy.special import gammainccinv, gammaincinv, log_ndtr, ndtr

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.backend.native import jit
from circopula.distributions.backend.ops import ArrayOp, Pointwise, Tensor, shaped_like
from circopula.distributions.backend.scipy_routines import special_function
from circopula.distributions.component import as_float, op_of, typed_parameters
from circopula.distributions.marginals.base import Guess, Marginal
from circopula.distributions.numerics.normal import Arrays, log_pdf, quantile, scores_from_tails
from circopula.distributions.parameters import Elements, Positive, Real

SMALLEST_TAIL = 1e-308  # about the smallest normal double; a tail of 0 would have no score
# Of a central difference. Near the cube root of the rounding error, where its two errors balance.
RELATIVE_SHAPE_STEP = 1e-5
LARGEST_ASINH = 700.0  # sinh overflows above 710
BISECTIONS = 80  # they narrow that range to 1e-21


class LinearMarginal(Marginal):
    """A marginal without a period. It has no origin, no walls and no use for a resolution."""

    period = None
    concentration_name: ClassVar[str | None] = None

    def centre(self) -> Tensor:
        return pt.constant(np.float64(0))

    def transform_rounded(
        self, y: Tensor, origin: Tensor | None, resolution: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        z, log_density = self.transform(y)
        return z, log_density, pt.zeros_like(z)


def in_python(function: Callable, *arguments: Tensor) -> Tensor:
    """Apply an elementwise NumPy function to tensors, which are broadcast against each other."""
    broadcast = pt.broadcast_arrays(*arguments)
    op = ArrayOp(function, "f1 " * len(broadcast) + "-> f1")
    return shaped_like(op(*[argument.ravel() for argument in broadcast]), broadcast[0])


@typed_parameters
class _PositiveMarginal(LinearMarginal):
    """A scale family on the positive numbers; `standardise` takes y / scale."""

    shape: Tensor
    scale: Tensor
    parameters = {"shape": Positive(), "scale": Positive(spread=4.0)}
    concentration_name = "shape"

    def transform(self, y: Tensor, origin: Tensor | None = None) -> tuple[Tensor, Tensor]:
        z, log_density = self.standardise(pt.switch(y > 0, y, 1.0) / self.scale)
        return z, pt.switch(y <= 0, -np.inf, log_density - pt.log(self.scale))

    @classmethod
    def moving_family(cls) -> type["_PositiveMarginal"]:
        """The family of the values above zero, which differs if this one has calms."""
        return cls

    @classmethod
    def guess(cls, values: np.ndarray) -> Guess:
        if (values <= 0).any():
            raise ValueError(
                f"{cls.__name__} needs values above 0, but {(values <= 0).sum()} are not. "
                "Set them to NaN (calms, say), or choose another marginal."
            )
        return {"scale": np.nanmedian(values)}


class Weibull(_PositiveMarginal):
    """The Weibull distribution, the usual one for wind speeds.

        f(y) = (shape / scale) (y / scale)^(shape − 1) exp(−(y / scale)^shape)

    Its support is y > 0.

    Args:
        shape: Above 0. 1 gives the exponential distribution, and 2 the Rayleigh.
        scale: Above 0, in the unit of y. 63% of the values lie below it.

    Examples:
        >>> round(float(cc.Weibull(shape=2.0, scale=8.0).cdf(8.0)), 2)
        0.63
    """

    def standardise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        hazard = x**self.shape
        z = scores_from_tails(pt.log(-pt.expm1(-hazard)), -hazard)
        return z, pt.log(self.shape) + (self.shape - 1) * pt.log(x) - hazard

    def from_scores(self, z: Tensor, origin: Tensor | None = None) -> Tensor:
        return self.scale * (-in_python(log_ndtr, -z)) ** (1 / self.shape)


class LogNormal(_PositiveMarginal):
    """The log-normal distribution, for positive values with a long right tail.

        f(y) = exp(−log(y / scale)² / (2 shape²)) / (y shape √(2π))

    Its support is y > 0.

    Args:
        shape: The standard deviation of log y, above 0.
        scale: The median of y, above 0.

    Examples:
        >>> cc.LogNormal(shape=0.5, scale=2.0).quantile([0.1, 0.5, 0.9]).round(1)
        array([1.1, 2. , 3.8])
    """

    def standardise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        z = pt.log(x) / self.shape
        return z, -(z**2) / 2 - pt.log(x * self.shape * np.sqrt(2 * np.pi))

    def from_scores(self, z: Tensor, origin: Tensor | None = None) -> Tensor:
        return self.scale * pt.exp(self.shape * z)


_lower_gamma = special_function("gammainc", 2)
_upper_gamma = special_function("gammaincc", 2)


@jit
def _gamma_score(x: float, shape: float) -> float:
    if x < shape:  # the mean; either side of it that tail is accurate
        return quantile(max(_lower_gamma(shape, x, 0), SMALLEST_TAIL))
    return -quantile(max(_upper_gamma(shape, x, 0), SMALLEST_TAIL))


@jit
def _gamma_scores(x: np.ndarray, shapes: np.ndarray) -> Arrays:
    """Return the scores under a gamma of scale 1, and their derivatives by x and the shape."""
    z = np.empty(x.size)
    by_x = np.empty(x.size)
    by_shape = np.empty(x.size)
    for i in range(x.size):
        shape = shapes[min(i, shapes.size - 1)]
        z[i] = _gamma_score(x[i], shape)
        log_f = (shape - 1) * math.log(x[i]) - x[i] - math.lgamma(shape)
        by_x[i] = math.exp(log_f - log_pdf(z[i]))
        # There is no closed form, and the score is nearly linear in the shape.
        step = RELATIVE_SHAPE_STEP * shape
        ahead = _gamma_score(x[i], shape + step)
        behind = _gamma_score(x[i], shape - step)
        by_shape[i] = (ahead - behind) / (2 * step)
    return z, by_x, by_shape


_gamma = Pointwise(_gamma_scores, values=1)


def _gamma_quantile(z: np.ndarray, shape: np.ndarray) -> np.ndarray:
    return np.where(z < 0, gammaincinv(shape, ndtr(z)), gammainccinv(shape, ndtr(-z)))


class Gamma(_PositiveMarginal):
    """The gamma distribution, for positive values such as step lengths.

        f(y) = y^(shape − 1) exp(−y / scale) / (Γ(shape) scale^shape)

    Its support is y > 0.

    Args:
        shape: Above 0. 1 gives the exponential distribution.
        scale: Above 0, in the unit of y; the reciprocal of the rate. The mean is shape · scale.

    Examples:
        >>> round(float(cc.Gamma(shape=2.0, scale=3.0).cdf(6.0)), 2)
        0.59
    """

    def standardise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        (z,) = _gamma(x, self.shape)
        return z, (self.shape - 1) * pt.log(x) - x - pt.gammaln(self.shape)

    def from_scores(self, z: Tensor, origin: Tensor | None = None) -> Tensor:
        return self.scale * in_python(_gamma_quantile, z, self.shape)


class Linear(LinearMarginal):
    """A PyMC distribution as the marginal of a variable on the line.

    The density and the support are those of `dist`. Use it where `Weibull`, `Gamma` and
    `LogNormal` do not suit, as for values that can be negative.

    Args:
        dist: A continuous, univariate distribution that has a `logcdf`, made by `.dist(...)`.
            Its parameters may be variables of your model.

    Examples:
        >>> temperature = cc.Linear(pm.Normal.dist(15.0, 5.0))
        >>> temperature.scores([10.0, 25.0]).round(2)
        array([-1.,  2.])
    """

    def __init__(self, dist: Tensor) -> None:
        op = op_of(dist)
        random = isinstance(op, RandomVariable | SymbolicRandomVariable)
        if op is None or not random or op.ndim_supp != 0 or not dist.dtype.startswith("float"):
            raise TypeError("Linear takes a continuous, univariate PyMC `.dist(...)`.")
        arguments = op.dist_params(dist.owner)
        self.op = op
        self.names = [f"argument_{i}" for i in range(len(arguments))]
        for name, value in zip(self.names, arguments, strict=True):
            self._set_parameter(name, value, _Unchecked())
        try:
            pm.logcdf(self.dist(), 0.0)
        except NotImplementedError:
            raise TypeError(f"Linear needs a logcdf, and PyMC has none for {op}.") from None

    def dist(self) -> Tensor:
        """The PyMC distribution, rebuilt from the tensors that this marginal now holds."""
        arguments = [getattr(self, name) for name in self.names]
        if isinstance(self.op, SymbolicRandomVariable):
            return self.op.rebuild_rv(*arguments)
        _, dist = self.op(*arguments, rng=pt.random.shared_rng(seed=0), return_next_rng=True)
        return dist

    def centre(self) -> Tensor:
        return support_point(self.dist())

    def transform(self, y: Tensor, origin: Tensor | None = None) -> tuple[Tensor, Tensor]:
        dist = self.dist()
        y = pt.switch(pt.isnan(y), self.centre(), as_float(y))
        lower = pm.logcdf(dist, y, warn_rvs=False)
        upper = pm.logccdf(dist, y, warn_rvs=False)
        log_density = pm.logp(dist, y, warn_rvs=False)
        return scores_from_tails(*pt.broadcast_arrays(lower, upper)), log_density

    def from_scores(self, z: Tensor, origin: Tensor | None = None) -> Tensor:
        with_placeholders = self.map_tensors(lambda tensor: pt.dvector())
        y = pt.dvector()
        score_of_y, _ = with_placeholders.transform(y)
        scores = Function([y], [score_of_y], with_placeholders.tensors())

        def bisect(z: np.ndarray, *arguments: np.ndarray) -> np.ndarray:
            # Over asinh y, which spans all doubles, since the support is not known.
            score = scores.bind(*arguments)
            low = np.full(z.shape, -LARGEST_ASINH)
            high = np.full(z.shape, LARGEST_ASINH)
            for _ in range(BISECTIONS):
                middle = (low + high) / 2
                below = score(np.sinh(middle))[0] < z
                low = np.where(below, middle, low)
                high = np.where(below, high, middle)
            return np.sinh(high)

        return in_python(bisect, z, *self.tensors())


class _Unchecked(Real):
    """Any number but NaN, since PyMC checks its own distributions' arguments."""

    def holds(self, value: Elements) -> Elements:
        return (value > 0) | (value <= 0)
