"""A PyMC model as functions of one flat vector of unconstrained values."""

import copy
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.transforms import circular
from pymc.logprob.transforms import CircularTransform, Transform
from pytensor.gradient import NullTypeGradError
from pytensor.graph import ancestors, clone_replace
from scipy.optimize import approx_fprime

from circopula.distributions.backend import pymc_internals
from circopula.distributions.backend.evaluate import Function, evaluate
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.backend.pointers import Compiled, Pointer
from circopula.distributions.backend.untraced import untraced
from circopula.distributions.distribution import CircularCopulaRV, joint_of
from circopula.distributions.numerics.angles import TURN
from circopula.distributions.parameters import Angle
from circopula.models.inference.transforms import Folded, Scaled, ShortSteps, known_bounds

type Kind = Literal["prior", "margins", "likelihood", "anchored", "map", "posterior"]
"""Which log-density is meant.

- "likelihood": of the observed variables, with the potentials.
- "margins": of the angles as if they were independent.
- "anchored": the likelihood with its origin at the data `ANCHOR`.
- "map": likelihood × prior, as a density of the variables themselves.
- "posterior" and "prior": as densities of the unconstrained values, so with the Jacobians.
"""

type Data = Mapping[str, np.ndarray]

ANCHOR = "anchor"


def copula_variables(model: pm.Model) -> list[Tensor]:
    return [rv for rv in model.observed_RVs if isinstance(rv.owner.op, CircularCopulaRV)]


def has_walls(model: pm.Model) -> bool:
    """Whether a free variable moves the origin of a copula that has a seam."""
    joints = [joint_of(rv) for rv in model.basic_RVs if isinstance(rv.owner.op, CircularCopulaRV)]
    seams = [joint.seam() for joint in joints if joint.has_seam]
    return not set(model.free_RVs).isdisjoint(ancestors(seams))


def _anchored_logp(model: pm.Model) -> Tensor:
    """The likelihood with its origin given as the data `ANCHOR`, whatever the marginal's mean."""
    (rv,) = copula_variables(model)
    joint = joint_of(rv)
    origin = pytensor.shared(np.zeros(joint.marginal.periods().shape), ANCHOR)
    return joint.replace(origin=origin).logp(model.rvs_to_values[rv]).sum()


def _with_plain_angles(model: pm.Model) -> pm.Model:
    """A view of the model in which the coordinate of a mean is the angle itself.

    A logit would bend the walls' positions, and cut the circle at the prior's bounds.
    """
    joints = [joint_of(rv) for rv in copula_variables(model)]
    seams = [joint.seam() for joint in joints if joint.copula.has_seam]
    declared = [pair for joint in joints for pair in joint.marginal.declared()]
    means = [tensor for tensor, domain in declared if isinstance(domain, Angle)]
    behind_seams = set(ancestors(seams, blockers=model.free_RVs))
    behind_means = set(ancestors(means, blockers=model.free_RVs))
    changes: dict[Tensor, Transform] = {}
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        if isinstance(transform, ShortSteps):
            changes[rv] = circular
        elif rv in behind_seams or rv in behind_means:
            bounds = known_bounds(rv, transform)
            if bounds is None or not np.isfinite(bounds[1] - bounds[0]).all():
                continue
            folded = Folded(*bounds)
            if folded.is_whole_turn or rv in behind_seams:
                changes[rv] = folded
    return pymc_internals.with_transforms(model, changes)


class Density:
    """The graphs of one model. They are built once, and serve any data of the same shape."""

    @untraced
    def __init__(self, model: pm.Model, stabilise: bool = True) -> None:
        """`stabilise` rewrites the density as PyMC does, which ready models have no need of."""
        if model.discrete_value_vars or not model.free_RVs:
            raise ValueError(
                "The model needs free variables, all continuous. Marginalise the discrete ones."
            )
        self.model = _with_plain_angles(model)
        self._stabilise = stabilise
        self.variables = list(self.model.free_RVs)
        self.values = pymc_internals.plain_values(self.model)
        self.transforms = [self.model.rvs_to_transforms[rv] for rv in self.variables]
        start = pymc_internals.default_initial_values(self.model)
        self.shapes = [value.shape for value in start]
        ends = np.cumsum([0, *(value.size for value in start)]).tolist()
        self.slices = [slice(first, last) for first, last in pairwise(ends)]
        self.start = self.join(start)
        self._cache: dict[Hashable, Any] = {}
        self._substitutes: dict[Tensor, Tensor] = {}

    def substituted(self, substitutes: dict[Tensor, Tensor]) -> "Density":
        """This density in other coordinates: some of its `values` are replaced by graphs of all.

        No Jacobian is added, so the map must preserve volume. `unconstrain` does not know of it.
        """
        other = copy.copy(self)
        other._cache = {}
        other._substitutes = substitutes
        return other

    def _substitute(self, graphs: list[Tensor]) -> list[Tensor]:
        return clone_replace(graphs, self._substitutes) if self._substitutes else graphs

    def split(self, x: np.ndarray) -> list[np.ndarray]:
        """The unconstrained value of each variable, as a view of x."""
        return [
            x[part].reshape(shape) for part, shape in zip(self.slices, self.shapes, strict=True)
        ]

    @staticmethod
    def join(parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(parts, axis=None)

    def locate(self, coordinate: int) -> tuple[int, int]:
        """Which variable a coordinate belongs to, and its flat index there."""
        variable = next(i for i, part in enumerate(self.slices) if coordinate < part.stop)
        return variable, coordinate - self.slices[variable].start

    def mask(self, chosen: Callable[[Tensor], bool]) -> np.ndarray:
        """Which coordinates belong to the chosen variables."""
        pairs = zip(self.variables, self.shapes, strict=True)
        return self.join([np.full(shape, chosen(rv)) for rv, shape in pairs])

    def latent(self) -> np.ndarray:
        """Which coordinates are a copula's latent values."""
        latent = {joint_of(rv).copula.latent_values() for rv in copula_variables(self.model)}
        return self.mask(lambda rv: rv in latent)

    def feeding(self, graphs: Sequence[Tensor]) -> np.ndarray:
        """Which coordinates these graphs depend on, other than through a free variable's prior."""
        inputs = set(ancestors(graphs, blockers=self.variables))
        return self.mask(lambda rv: rv in inputs)

    def hyperparameters(self) -> np.ndarray:
        """Which coordinates the priors of other variables depend on."""
        return self.feeding([tensor for rv in self.variables for tensor in rv.owner.inputs])

    @cached_property
    def of_marginal(self) -> np.ndarray:
        """Which coordinates the marginals depend on."""
        marginals = [joint_of(rv).marginal for rv in copula_variables(self.model)]
        return self.feeding([tensor for marginal in marginals for tensor in marginal.tensors()])

    def is_angle(self, rv: Tensor) -> bool:
        transform = self.model.rvs_to_transforms[rv]
        if isinstance(transform, Folded):
            return transform.is_whole_turn
        return isinstance(transform, CircularTransform)

    @cached_property
    def periods(self) -> np.ndarray:
        """After how much each coordinate is the same again; infinite for most."""
        parts = []
        for rv, transform, shape in zip(self.variables, self.transforms, self.shapes, strict=True):
            if isinstance(transform, Scaled):
                parts.append(np.broadcast_to(transform.periods, shape))
            else:
                parts.append(np.full(shape, TURN if self.is_angle(rv) else np.inf))
        return self.join(parts)

    def cached[T](self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._cache:
            with untraced:
                self._cache[key] = build()
        return self._cache[key]

    def in_values(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """Graphs of random variables as graphs of the unconstrained values, safe to evaluate."""
        return self._substitute(pymc_internals.in_values(self.model, graphs))

    def logp(self, kind: Kind) -> Tensor:
        return self.cached(kind, lambda: self._build_logp(kind))

    def _build_logp(self, kind: Kind) -> Tensor:
        model = self.model
        if kind == "margins":
            observed = copula_variables(model)
            terms = [joint_of(rv).marginal_logp(model.rvs_to_values[rv]) for rv in observed]
            return self.in_values([pt.add(*terms)])[0]
        if kind == "anchored":
            return self.in_values([_anchored_logp(model)])[0]
        if kind == "likelihood":
            logp = model.logp(model.observed_RVs + model.potentials, jacobian=False)
        elif kind == "prior":
            logp = model.logp(model.free_RVs, jacobian=True)
        else:
            logp = model.logp(jacobian=kind == "posterior")
        (logp,) = self._substitute(pymc_internals.runnable([logp], model.check_bounds))
        return pymc_internals.stabilised(logp) if self._stabilise else logp

    def with_gradient(self, kind: Kind) -> list[Tensor]:
        logp = self.logp(kind)
        return self.cached(
            (kind, "gradient"),
            lambda: [logp, *pt.grad(logp, self.values, disconnected_inputs="ignore")],
        )

    def has_gradient(self, kind: Kind) -> bool:
        """Whether it can be differentiated. An operation of the user's may lack a gradient."""
        self.logp(kind)  # outside the `try`, since its own errors must be seen
        try:
            self.with_gradient(kind)
        except (NotImplementedError, NullTypeGradError):
            return False
        return True

    def function(
        self, key: Hashable, graphs: Callable[[], Sequence[Tensor]], data: Data
    ) -> Callable:
        """x ↦ the values of graphs of the random variables."""
        function = self.cached(key, lambda: Function(self.values, self.in_values(graphs())))
        bound = function.load(data).bind()
        return lambda x: bound(*self.split(x))

    @cached_property
    def reported(self) -> list[Tensor]:
        return [*self.variables, *self.model.deterministics]

    def expand(self, xs: np.ndarray, data: Data) -> dict[str, np.ndarray]:
        """Every free and deterministic variable at each row of xs."""
        function = self.function("expand", lambda: self.reported, data)
        columns = zip(*(function(x) for x in xs), strict=True)
        return {
            rv.name: np.array(column) for rv, column in zip(self.reported, columns, strict=True)
        }

    def unconstrain(self, values: Mapping[str, ArrayLike], base: np.ndarray) -> np.ndarray:
        """`base` with the named free variables set to these constrained values."""
        x = base.copy()
        for k, rv in enumerate(self.variables):
            if rv.name not in values:
                continue
            value = np.asarray(values[rv.name], dtype=float)
            value = np.broadcast_to(value, _constrained_shape(rv, self.shapes[k]))
            transform = self.transforms[k]
            if transform is not None:
                (value,) = evaluate(transform.forward(pt.constant(value), *rv.owner.inputs))
            x[self.slices[k]] = np.ravel(value)
        return x


def _constrained_shape(rv: Tensor, unconstrained: tuple[int, ...]) -> tuple[int, ...]:
    """A variable's shape; a simplex has one element more than its unconstrained form."""
    return tuple(static or n for static, n in zip(rv.type.shape, unconstrained, strict=True))


class Objective:
    """One of a model's log-densities, on one data set."""

    def __init__(self, density: Density, kind: Kind, data: Data) -> None:
        self.density = density
        self.kind = kind
        self.data = data
        self._of_one_variable: dict[int, Function] = {}

    @cached_property
    def _with_gradient(self) -> Callable:
        density, kind = self.density, self.kind
        if not density.has_gradient(kind):
            return self._by_differences()
        function = density.cached(
            (kind, "function"), lambda: Function(density.values, density.with_gradient(kind))
        )
        return function.load(self.data).bind()

    def _by_differences(self) -> Callable:
        """The value with a numerical gradient, which costs NUTS efficiency but not exactness."""
        density = self.density
        logp = Function(density.values, [density.logp(self.kind)]).load(self.data).bind()

        def with_gradient(*parts: np.ndarray) -> list:
            x = density.join(parts)
            with np.errstate(invalid="ignore"):
                gradient = approx_fprime(x, lambda near: float(logp(*density.split(near))[0]))
            return [*logp(*parts), gradient]

        return with_gradient

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient; or −∞ and zeros, if either is not finite."""
        value, *parts = self._with_gradient(*self.density.split(x))
        gradient = self.density.join(parts)
        if not math.isfinite(value + gradient.sum()):
            return -np.inf, np.zeros(x.size)
        return float(value), gradient

    def along(self, coordinate: int, x: np.ndarray) -> Callable[[float], float]:
        """The value as a function of one coordinate. The kernel is factorised once for all."""
        variable, index = self.density.locate(coordinate)
        others = self.density.split(x.copy())
        moving = others.pop(variable)
        bound = self._function_of(variable).bind(*others)

        def log_density(position: float) -> float:
            moving.flat[index] = position
            value = float(bound(moving)[0])
            return value if math.isfinite(value) else -np.inf

        return log_density

    def _function_of(self, variable: int) -> Function:
        """The value as a function of one variable, with the others still to be bound."""
        density = self.density

        def build() -> Function:
            others = density.values[:variable] + density.values[variable + 1 :]
            return Function([density.values[variable]], [density.logp(self.kind)], others)

        if variable not in self._of_one_variable:
            function = density.cached((self.kind, variable), build)
            self._of_one_variable[variable] = function.load(self.data)
        return self._of_one_variable[variable]

    def compiled(self) -> Pointer:
        """The value and gradient as machine code; see `Compiled.bind`."""
        density, kind = self.density, self.kind
        code = density.cached(
            (kind, "compiled"), lambda: Compiled(density.values, density.with_gradient(kind))
        )
        return code.bind(density.shapes, self.data)


class _Evaluation(NamedTuple):
    x: bytes
    value: float
    gradient: np.ndarray


class HeldObjective(Objective):
    """An objective whose `held` coordinates are as in `at`, whatever x says.

    What depends on them alone is computed once. The mask must hold whole variables.
    """

    def __init__(self, whole: Objective, held: np.ndarray, at: np.ndarray) -> None:
        super().__init__(whole.density, whole.kind, whole.data)
        self.held = held
        self.at = at
        self._moves = tuple(not held[part].any() for part in self.density.slices)
        self._last: _Evaluation | None = None

    def _moving[T](self, by_variable: Sequence[T]) -> list[T]:
        return [item for item, moves in zip(by_variable, self._moves, strict=True) if moves]

    def _fixed[T](self, by_variable: Sequence[T]) -> list[T]:
        return [item for item, moves in zip(by_variable, self._moves, strict=True) if not moves]

    @cached_property
    def _with_gradient(self) -> Callable:
        density = self.density

        def build() -> Function:
            logp, moving = density.logp(self.kind), self._moving(density.values)
            gradient = pt.grad(logp, moving, disconnected_inputs="ignore") if moving else []
            return Function(moving, [logp, *gradient], self._fixed(density.values))

        function = density.cached((self.kind, "held", self._moves), build).load(self.data)
        return function.bind(*self._fixed(density.split(self.at)))

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self._last is None or self._last.x != x.tobytes():
            value, *parts = self._with_gradient(*self._moving(self.density.split(x)))
            gradient = np.zeros(x.size)
            gradient[~self.held] = self.density.join([np.empty(0), *parts])
            if not np.isfinite(value + gradient.sum()):
                value, gradient = -np.inf, np.zeros(x.size)
            self._last = _Evaluation(x.tobytes(), float(value), gradient)
        return self._last.value, self._last.gradient.copy()

    def along(self, coordinate: int, x: np.ndarray) -> Callable[[float], float]:
        return super().along(coordinate, np.where(self.held, self.at, x))
