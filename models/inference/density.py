"""A PyMC model as functions of one flat vector of unconstrained values."""

import copy
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.transforms import circular
from pymc.logprob.transforms import CircularTransform, IntervalTransform
from pytensor.gradient import NullTypeGradError
from pytensor.graph import ancestors, clone_replace
from scipy.optimize import approx_fprime

from circopula.distributions.backend import pymc_internals
from circopula.distributions.backend.evaluate import Function, evaluate
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.backend.pointers import Compiled, Pointer
from circopula.distributions.backend.untraced import untraced
from circopula.distributions.distribution import CircularCopulaRV, joint_of
from circopula.distributions.kernels.base import known_value
from circopula.distributions.numerics.angles import TURN
from circopula.distributions.parameters import Angle
from circopula.models.inference.transforms import Folded, Scaled, ShortSteps

type Kind = Literal["prior", "margins", "likelihood", "anchored", "map", "posterior"]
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
    of_seams, of_means = (set(ancestors(each, blockers=model.free_RVs)) for each in (seams, means))
    changes = {}
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        if isinstance(transform, ShortSteps):
            changes[rv] = circular
        elif rv in of_seams | of_means and isinstance(transform, IntervalTransform):
            ends = transform.args_fn(*rv.owner.inputs)
            low, high = (None if end is None else known_value(pt.as_tensor(end)) for end in ends)
            if low is None or high is None or not np.isfinite(high - low).all():
                continue
            if (folded := Folded(low, high)).is_whole_turn or rv in of_seams:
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
        self.model, self._stabilise = _with_plain_angles(model), stabilise
        self.variables = list(self.model.free_RVs)
        self.values = pymc_internals.plain_values(self.model)
        self.transforms = [self.model.rvs_to_transforms[rv] for rv in self.variables]
        start = pymc_internals.default_initial_values(self.model)
        self.shapes = [value.shape for value in start]
        ends = np.cumsum([0, *(value.size for value in start)]).tolist()
        self.slices = [slice(*ends[i : i + 2]) for i in range(len(start))]
        self.start = self.join(start)
        self._cache: dict[Hashable, Any] = {}
        self._substitutes: dict[Tensor, Tensor] = {}

    def substituted(self, substitutes: dict[Tensor, Tensor]) -> "Density":
        """In other coordinates, where these `values` stand for these graphs of them all.

        No Jacobian is added, so the map must preserve volume. `unconstrain` does not know of it.
        """
        other = copy.copy(self)
        other._cache, other._substitutes = {}, substitutes
        return other

    def _substitute(self, graphs: list[Tensor]) -> list[Tensor]:
        return clone_replace(graphs, self._substitutes) if self._substitutes else graphs

    def split(self, x: np.ndarray) -> list[np.ndarray]:
        return [
            x[part].reshape(shape) for part, shape in zip(self.slices, self.shapes, strict=True)
        ]

    @staticmethod
    def join(parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(parts, axis=None)

    def locate(self, coordinate: int) -> tuple[int, int]:
        """Which variable a coordinate belongs to, and its flat index there."""
        which = next(i for i, part in enumerate(self.slices) if coordinate < part.stop)
        return which, coordinate - self.slices[which].start

    def mask(self, chosen: Callable[[Tensor], bool]) -> np.ndarray:
        """Which coordinates belong to the chosen variables."""
        pairs = zip(self.variables, self.shapes, strict=True)
        return self.join([np.full(shape, chosen(rv)) for rv, shape in pairs])

    def latent(self) -> np.ndarray:
        """Which coordinates are a copula's latent values."""
        held = {joint_of(rv).copula.latent_values() for rv in copula_variables(self.model)}
        return self.mask(held.__contains__)

    def hyperparameters(self) -> np.ndarray:
        """Which coordinates the priors of other variables depend on."""
        inputs = [tensor for rv in self.variables for tensor in rv.owner.inputs]
        parents = set(ancestors(inputs, blockers=self.variables))
        return self.mask(parents.__contains__)

    @cached_property
    def of_marginal(self) -> np.ndarray:
        """Which coordinates the marginals depend on."""
        tensors = [
            t for rv in copula_variables(self.model) for t in joint_of(rv).marginal.tensors()
        ]
        return self.mask(set(ancestors(tensors, blockers=self.variables)).__contains__)

    def is_angle(self, rv: Tensor) -> bool:
        transform = self.model.rvs_to_transforms[rv]
        if isinstance(transform, Folded):
            return transform.is_whole_turn
        return isinstance(transform, CircularTransform)

    @cached_property
    def periods(self) -> np.ndarray:
        """After how much each coordinate is the same again; infinite for most."""
        parts = []
        for rv, how, shape in zip(self.variables, self.transforms, self.shapes, strict=True):
            own = how.periods if isinstance(how, Scaled) else TURN if self.is_angle(rv) else np.inf
            parts.append(np.broadcast_to(own, shape))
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
        def build() -> Tensor:
            model = self.model
            if kind == "margins":
                observed = copula_variables(model)
                terms = [joint_of(rv).marginal_logp(model.rvs_to_values[rv]) for rv in observed]
                return self.in_values([pt.add(*terms)])[0]
            if kind == "anchored":
                return self.in_values([_anchored_logp(model)])[0]
            parts = {"likelihood": model.observed_RVs + model.potentials, "prior": model.free_RVs}
            logp = model.logp(parts.get(kind), jacobian=kind in ("prior", "posterior"))
            (logp,) = self._substitute(pymc_internals.runnable([logp], model.check_bounds))
            return pymc_internals.stabilised(logp) if self._stabilise else logp

        return self.cached(kind, build)

    def with_gradient(self, kind: Kind) -> list[Tensor]:
        logp = self.logp(kind)
        return self.cached(
            (kind, "gradient"),
            lambda: [logp, *pt.grad(logp, self.values, disconnected_inputs="ignore")],
        )

    def has_gradient(self, kind: Kind) -> bool:
        """An operation of the user's may lack one."""
        self.logp(kind)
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
        return {rv.name: np.array(c) for rv, c in zip(self.reported, columns, strict=True)}

    def unconstrain(self, given: Mapping[str, ArrayLike], base: np.ndarray) -> np.ndarray:
        """`base` with the named free variables set to the given, constrained values."""
        x = base.copy()
        each = zip(self.variables, self.transforms, self.slices, self.shapes, strict=True)
        for rv, transform, part, shape in each:
            if rv.name in given:
                value = np.broadcast_to(
                    np.asarray(given[rv.name], dtype=float), shape_of(rv, shape)
                )
                if transform is not None:
                    value = evaluate(transform.forward(pt.constant(value), *rv.owner.inputs))[0]
                x[part] = np.ravel(value)
        return x


def shape_of(rv: Tensor, unconstrained: tuple[int, ...]) -> tuple[int, ...]:
    """A variable's shape; a simplex has one element more than its unconstrained form."""
    return tuple(static or n for static, n in zip(rv.type.shape, unconstrained, strict=True))


class Objective:
    """One of a model's log-densities, on one data set."""

    def __init__(self, density: Density, kind: Kind, data: Data) -> None:
        self.density, self.kind, self.data = density, kind, data
        self._partial: dict[int, Function] = {}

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
        """NUTS stays exact with an inexact gradient, which costs it only efficiency."""
        density = self.density
        logp = Function(density.values, [density.logp(self.kind)]).load(self.data).bind()

        def with_gradient(*parts: np.ndarray) -> list:
            x = density.join(parts)
            with np.errstate(invalid="ignore"):
                gradient = approx_fprime(x, lambda near: float(logp(*density.split(near))[0]))
            return [*logp(*parts), gradient]

        return with_gradient

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, *parts = self._with_gradient(*self.density.split(x))
        gradient = self.density.join(parts)
        if not math.isfinite(value + gradient.sum()):
            return -np.inf, np.zeros(x.size)
        return float(value), gradient

    def along(self, coordinate: int, x: np.ndarray) -> Callable[[float], float]:
        """The value as a function of one coordinate. The kernel is factorised once for all."""
        density = self.density
        which, index = density.locate(coordinate)
        if which not in self._partial:
            held = density.values[:which] + density.values[which + 1 :]
            self._partial[which] = density.cached(
                (self.kind, which),
                lambda: Function([density.values[which]], [density.logp(self.kind)], held),
            ).load(self.data)
        parts = density.split(x.copy())
        moving = parts.pop(which)
        bound = self._partial[which].bind(*parts)

        def value(position: float) -> float:
            moving.flat[index] = position
            found = float(bound(moving)[0])
            return found if math.isfinite(found) else -np.inf

        return value

    def compiled(self) -> Pointer:
        """The value and gradient as machine code; see `Compiled.bind`."""
        density, kind = self.density, self.kind
        code = density.cached(
            (kind, "compiled"), lambda: Compiled(density.values, density.with_gradient(kind))
        )
        return code.bind(density.shapes, self.data)


class HeldObjective(Objective):
    """With the `held` variables as in `at`, whatever x says. What they decide is computed once."""

    def __init__(self, whole: Objective, held: np.ndarray, at: np.ndarray) -> None:
        super().__init__(whole.density, whole.kind, whole.data)
        self.held, self.at = held, at
        self._moves = tuple(not held[part].any() for part in self.density.slices)
        self._last: tuple[bytes, float, np.ndarray] | None = None

    def _select[T](self, each: Sequence[T], moving: bool) -> list[T]:
        return [item for item, moves in zip(each, self._moves, strict=True) if moves == moving]

    @cached_property
    def _with_gradient(self) -> Callable:
        density = self.density

        def build() -> Function:
            logp, moving = density.logp(self.kind), self._select(density.values, True)
            slopes = pt.grad(logp, moving, disconnected_inputs="ignore") if moving else []
            return Function(moving, [logp, *slopes], self._select(density.values, False))

        function = density.cached((self.kind, "held", self._moves), build).load(self.data)
        return function.bind(*self._select(density.split(self.at), False))

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self._last is None or self._last[0] != x.tobytes():
            value, *parts = self._with_gradient(*self._select(self.density.split(x), True))
            gradient = np.zeros(x.size)
            gradient[~self.held] = self.density.join([np.empty(0), *parts])
            if not np.isfinite(value + gradient.sum()):
                value, gradient = -np.inf, np.zeros(x.size)
            self._last = x.tobytes(), float(value), gradient
        return self._last[1], self._last[2].copy()

    def along(self, coordinate: int, x: np.ndarray) -> Callable[[float], float]:
        return super().along(coordinate, np.where(self.held, self.at, x))
