"""`CircularCopula`, the PyMC distribution: a thin shell over `Joint`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import convert_dims, rv_size_is_none, shape_from_dims
from pymc.logprob.transforms import CircularTransform
from pytensor.graph import Variable

from circopula.distributions.backend.evaluate import evaluate
from circopula.distributions.backend.modes import require_double_precision
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.backend.pymc_internals import (
    normalize_rng_param,
    normalize_size_param,
    register_default_transform,
    register_logp,
    register_support_point,
)
from circopula.distributions.component import Numbers, as_float, op_of
from circopula.distributions.copulas import Copula, copula_named
from circopula.distributions.copulas.base import Target
from circopula.distributions.joint import Joint
from circopula.distributions.kernels import Kernel
from circopula.distributions.kernels.base import known_value
from circopula.distributions.kernels.positions import Positional
from circopula.distributions.marginals.columns import Columns, MarginalLike, as_marginal
from circopula.distributions.observed import as_observed
from circopula.distributions.parameters import Domain, Interval, Positive, Real
from circopula.distributions.predictive import Conditional
from circopula.distributions.wall_warning import warn_of_walls

# The draws in the mixture that integrates a copula's latent variable out.
# Chosen, not measured: time grows with their number, and the error falls as its root.
LATENT_DRAWS = 1000

type Shape = int | Variable | Sequence[int | Variable]


class CircularCopulaRV(SymbolicRandomVariable):
    """The random variable's operation. Its inputs are the generator, the size and the tensors."""

    name = "circular_copula"
    _print_name = ("CircularCopula", "\\operatorname{CircularCopula}")
    template: Joint
    """The distribution with a placeholder for each tensor; `with_tensors` fills in the inputs."""
    warned: set[str]
    """The methods that have been warned of this variable's walls."""

    @classmethod
    def rv_op(
        cls, joint: Joint, *, size: Shape | None = None, rng: Variable | None = None
    ) -> Tensor:
        outer_rng = normalize_rng_param(rng)
        outer_size = normalize_size_param(size)
        if rv_size_is_none(outer_size):
            outer_size = normalize_size_param(joint.batch_shape())

        # The inner graph, from placeholders to draws.
        template = joint.map_tensors(lambda tensor: tensor.type())
        inner_rng = outer_rng.type()
        inner_size = outer_size.type()
        noise_shape = (2, *tuple(inner_size), template.kernel.length())
        next_rng, noise = pt.random.normal(size=noise_shape, rng=inner_rng, return_next_rng=True)
        length = joint.kernel.size if isinstance(joint.kernel.size, int) else None
        batch_ndim = outer_size.type.shape[0]
        draws = pt.specify_shape(template.from_noise(noise), (*[None] * batch_ndim, length))

        op = cls(
            inputs=[inner_rng, inner_size, *template.tensors()],
            outputs=[next_rng, draws],
            extended_signature=_signature(joint.tensors()),
        )
        op.template = template
        op.warned = set()
        return op(outer_rng, outer_size, *joint.tensors())

    def rebuild_rv(self, *tensors: Tensor, **options: Variable) -> Tensor:
        return self.rv_op(self.template.with_tensors(tensors), **options)


def _signature(tensors: Sequence[Tensor]) -> str:
    """Return PyMC's signature, with every axis a core one: `Joint` does its own broadcasting."""
    cores = []
    for i, tensor in enumerate(tensors):
        axes = ",".join(f"p{i}_{axis}" for axis in range(tensor.ndim))
        cores.append(f"({axes})")
    return f"[rng],[size],{','.join(cores)}->[rng],(k)"


def joint_of(variable: Tensor) -> Joint:
    """Return the marginal, kernel and copula of a `CircularCopula` variable."""
    op = op_of(variable)
    if not isinstance(op, CircularCopulaRV):
        raise TypeError(f"Expected a CircularCopula variable or .dist(...), not {variable!r}.")
    _rng, _size, *tensors = variable.owner.inputs
    return op.template.with_tensors(tensors)


class CircularCopula(Continuous):
    """A PyMC distribution of correlated angles: circular marginals joined by a copula.

    The last axis holds the correlated angles, in radians, modulo 2π; leading axes are independent
    replicates. Draws lie in [−π, π), or in [0, 2π) if the observed angles do. As with any PyMC
    distribution, calling the class returns a variable of the current model, and `.dist(...)`,
    without `name`, `observed` and `dims`, returns one that belongs to no model.

    Args:
        name: The variable's name in the model.
        marginal: One marginal, whose parameters broadcast against the angles, or a list with one
            for each position on the last axis.
        kernel: The correlation of the normal scores.
        copula: "gaussian" cuts the circle open at `origin`, so choose "wrapped" or "projected" if
            the angles pass all round it. In a model these two add the variables `<name>_sigma`
            and `<name>_radius`. Pass `Wrapped(sigma)` to use your own sigma, or `Projected()` to
            integrate the radii out, which is far faster.
        origin: The angle at which each cdf starts; by default opposite the mean. If it moves with
            a free parameter, the Gaussian copula's likelihood jumps whenever it passes an observed
            angle. Then use `circopula.sample`, or fix the origin where there are no data.
        resolution: The step, in radians, to which the angles were rounded. Give it if many tie.
        observed: The angles. Any NaN among them is integrated out.
        dims: As for any PyMC distribution.
        shape: As for any PyMC distribution: the replicates' axes, and then the angles'.
        size: The replicates' axes alone.
        **options: The other arguments of a PyMC distribution, such as `initval`.

    Examples:
        >>> series = cc.CircularCopula.dist(cc.VonMises(1.0, 4.0), cc.AR1(0.8), shape=(3, 50))
        >>> angles = pm.draw(series, random_seed=0, mode="FAST_COMPILE")
        >>> angles.shape
        (3, 50)
        >>> with pm.Model() as model:
        ...     rho = pm.Uniform("rho", -1, 1)
        ...     y = cc.CircularCopula("y", cc.VonMises(1.0, 4.0), cc.AR1(rho), observed=angles)
        >>> model.observed_RVs
        [y]
    """

    rv_type = CircularCopulaRV
    rv_op = CircularCopulaRV.rv_op

    def __new__(
        cls,
        name: str,
        marginal: MarginalLike,
        kernel: Kernel,
        *,
        copula: str | Copula = "gaussian",
        origin: Tensor | None = None,
        resolution: float | None = None,
        observed: Numbers | None = None,
        dims: str | Sequence[str | None] | None = None,
        shape: Shape | None = None,
        size: Shape | None = None,
        **options: object,
    ) -> Tensor:
        require_double_precision()
        model = pm.modelcontext(None)
        if dims is not None and size is None and shape is None:
            shape = shape_from_dims(convert_dims(dims), model)
        angles = None if observed is None else as_observed(observed)
        known_angles = None
        if angles is not None:
            if size is None and shape is None:
                shape = _static_where_known(angles)
            known_angles = known_value(angles)
        if known_angles is not None:
            _check_length(kernel, known_angles.shape[-1])
        if isinstance(copula, str):
            extent = None if angles is None else angles.shape
            copula = copula_named(copula).exact().in_model(_default_prior, f"{name}_", extent)
        options |= {
            "copula": copula,
            "origin": origin,
            "resolution": resolution,
            "observed": angles,
            "dims": dims,
            "shape": shape,
            "size": size,
            "_known": known_angles,  # PyMC passes this on to `dist`, but not `observed`
        }
        return super().__new__(cls, name, marginal, kernel, **options)

    @classmethod
    def dist(
        cls,
        marginal: MarginalLike,
        kernel: Kernel,
        *,
        copula: str | Copula = "gaussian",
        origin: Tensor | None = None,
        resolution: float | None = None,
        shape: Shape | None = None,
        size: Shape | None = None,
        **options: Any,
    ) -> Tensor:
        require_double_precision()
        marginal = as_marginal(marginal)
        known_angles = options.pop("_known", None)
        length = shape[-1] if isinstance(shape, Sequence) else shape
        if isinstance(marginal, Columns):
            length = len(marginal.marginals)
        if isinstance(kernel, Positional) and kernel.size is None:
            kernel = kernel.replace(size=length)
        if isinstance(origin, str):
            raise ValueError(
                'Give origin an angle or a random variable; "auto" is for ready models.'
            )
        joint = Joint(marginal, kernel, _as_copula(copula), origin, resolution)
        _check_length(kernel, length)
        for batch in marginal.batches():
            if _varies_by_point(batch):
                _check_length(kernel, batch.type.shape[-1])
        return super().dist([joint.prepared(known_angles)], shape=shape, size=size, **options)


def _static_where_known(tensor: Tensor) -> tuple[int | Variable, ...]:
    """Return a tensor's shape, with plain numbers for the lengths that its type fixes."""
    lengths = zip(tensor.type.shape, tuple(tensor.shape), strict=True)
    return tuple(static or symbolic for static, symbolic in lengths)


def _varies_by_point(batch: Tensor) -> bool:
    """Whether a marginal's parameter has a last axis that does not broadcast."""
    return batch.ndim > 0 and batch.type.shape[-1] != 1


def _default_prior(name: str, domain: Domain) -> Tensor:
    """Declare a copula's parameter, with its domain's default prior."""
    match domain:
        case Positive(start, spread):
            return pm.LogNormal(name, np.log(start), spread)
        case Interval(low, high):
            return pm.Uniform(name, low, high)
        case Real(start, spread):
            return pm.Normal(name, start, spread)
    raise TypeError(f"{name} has no default prior: give the copula with its parameters.")


def _as_copula(copula: str | Copula) -> Copula:
    if isinstance(copula, Copula):
        return copula
    kind = copula_named(copula).exact()
    if names := ", ".join(kind.parameters):
        raise ValueError(
            f"Outside a model the {copula} copula needs its {names}: "
            f"copula={kind.__name__}({names})."
        )
    return kind()


def _check_length(kernel: Kernel, length: object) -> None:
    """Raise if the kernel's size and `length` are both known numbers, and differ."""
    if not isinstance(kernel, Kernel):
        return  # `Joint` says what is wrong with it
    size = kernel.size
    if size is None and not isinstance(kernel, Positional):
        size = known_value(kernel.length())
    numbers = int | np.integer | np.ndarray
    if isinstance(size, numbers) and isinstance(length, numbers) and size != length:
        raise ValueError(
            f"The kernel is for {size} angles, but the last axis of the angles or of the "
            f"marginal has {length}. Correlated angles go on the last axis."
        )


@register_logp(CircularCopulaRV)
def _logp(op: CircularCopulaRV, values: Sequence, *inputs: Tensor, **_: object) -> Tensor:
    (value,) = values
    _rng, size, *tensors = inputs
    joint = op.template.with_tensors(tensors)
    if isinstance(joint.kernel.size, int):
        _check_length(joint.kernel, value.type.shape[-1])
        value = pt.specify_shape(value, (*[None] * (value.ndim - 1), joint.kernel.size))
    joint.copula.check_observed(value)
    warn_of_walls(joint, value, op.warned)
    logp = joint.logp(as_float(value))
    if logp.ndim < size.type.shape[0]:
        logp = pt.broadcast_to(logp, tuple(size))
    conditions = [domain.holds(tensor) for tensor, domain in joint.declared()]
    return check_parameters(logp, *conditions, msg="a parameter is outside its domain")


@register_support_point(CircularCopulaRV)
def _support_point(op: CircularCopulaRV, variable: Tensor, *inputs: Tensor) -> Tensor:
    """Start unobserved angles at the marginal's centre, or else where their scores are 0."""
    _rng, size, *tensors = inputs
    joint = op.template.with_tensors(tensors)
    centre = joint.marginal.centre()
    if joint.origin is not None or np.isnan(joint.marginal.periods()).any():
        centre = joint.marginal.from_scores(pt.zeros((joint.kernel.length(),)), joint.origin)
    return pt.full((*tuple(size), joint.kernel.length()), centre, dtype="float64")


class _Circular(CircularTransform):
    """PyMC's circular transform, for a vector of angles."""

    ndim_supp = 1

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.zeros_like(value[..., 0])


@register_default_transform(CircularCopulaRV)
def _transform(op: CircularCopulaRV, variable: Tensor) -> _Circular | None:
    has_linear_column = np.isnan(op.template.marginal.periods()).any()
    return None if has_linear_column else _Circular()


def conditional(
    dist: Variable, observed: Numbers, at: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None
) -> Conditional:
    """The distribution of unknown angles given observed ones, when the parameters are known.

    Args:
        dist: A `CircularCopula.dist(...)` whose parameters are numbers.
        observed: Angles in radians, with the kernel's points on the last axis and NaN where
            unknown.
        at: New sites or times to predict at; for `Separable`, a pair (times, sites). By default
            the kernel's own points, which fills in the NaN.

    Returns:
        A `Conditional`, with the targets on its last axis.

    Examples:
        Forecasts one and ten steps ahead fall back towards the mean.

        >>> series = cc.CircularCopula.dist(cc.VonMises(1.0, 4.0), cc.AR1(0.8, size=3))
        >>> forecast = cc.conditional(series, [1.2, 1.6, 2.0], at=[3, 12])
        >>> forecast.quantile(0.5).round(1)
        array([1.8, 1.1])
    """
    joint = joint_of(dist)
    angles = as_observed(observed)
    _check_length(joint.kernel, angles.type.shape[-1])
    joint = joint.prepared(known_value(angles))
    if at is None:
        target = joint.kernel.own_points()
    else:
        _require_one_marginal(joint)
        target = joint.kernel.locate(at)
    if joint.copula.latent and joint.copula.latent_values() is None:
        return _mixed_over_latent(joint, joint.copula.latent, angles, target)
    return Conditional.of(joint, angles, target)


def _require_one_marginal(joint: Joint) -> None:
    """Refuse to predict at new points unless all points share their marginal."""
    if any(_varies_by_point(batch) for batch in joint.marginal.batches()):
        raise ValueError(
            "The marginal varies from point to point, so it is unknown at new ones. "
            "Put them in the kernel, with NaN in `observed`."
        )
    if isinstance(joint.marginal, Columns):
        raise ValueError("With a marginal for each coordinate, mark the targets by NaN instead.")


def _mixed_over_latent(joint: Joint, name: str, angles: Tensor, target: Target) -> Conditional:
    """Return the mixture of the conditionals over draws of the copula's latent variable `name`."""
    draw_latent = joint.latent_sampler(evaluate(angles)[0])
    rng = np.random.default_rng(0)
    draws = [[draw_latent((), rng)] for _ in range(LATENT_DRAWS)]
    latent = angles.type()
    given_latent = joint.replace(copula=joint.copula.replace(**{name: latent}))
    return Conditional.of(given_latent, angles, target, parameters=[latent], values=draws)
