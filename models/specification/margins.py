"""A ready model's marginal: its families, their parameters, and covariates on them."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.marginals import Marginal
from circopula.distributions.marginals.base import Components
from circopula.distributions.marginals.columns import Columns, as_marginal
from circopula.distributions.parameters import Domain, Interval, Positive
from circopula.models.data.design import GROUP, Design
from circopula.models.data.values import Arrays
from circopula.models.specification.families import Choice, Family, family_named, is_ours
from circopula.models.specification.priors import Declarer, Dims

type Tensors = Mapping[str, Tensor]


def marginal_family(choice: Choice) -> Family:
    return family_named(choice, Marginal, {"columns", "linear", "linearmarginal"})


def _class_of(family: Family) -> type[Marginal] | None:
    return family if isinstance(family, type) and issubclass(family, Marginal) else None


def parameters_of(family: Family) -> dict[str, Domain]:
    """None, for a function that builds a marginal."""
    return kind.parameters if (kind := _class_of(family)) else {}


def has_mean(family: Family) -> bool:
    return kind.has_mean() if (kind := _class_of(family)) else True


def check_components(family: Family, count: int) -> None:
    allowed = (kind.components if (kind := _class_of(family)) else None) or Components()
    if not isinstance(count, int | np.integer) or not allowed.fewest <= count <= allowed.most:
        raise ValueError(
            f"components must be a whole number: at least {allowed.fewest} and at most "
            f"{allowed.most:,} {allowed.axis}s, not {count!r}."
        )


def period_of(family: Family) -> float:
    """NaN for a linear family. A function that builds a marginal is tried in a scratch model."""
    with pm.Model(model=None):
        return (_class_of(family) or as_marginal(family())).period or np.nan


@dataclass
class _Family:
    """The columns that share a class, and their parameters."""

    kind: type[Marginal]
    """Or a function, whose marginal is `values["built"]`."""
    columns: list[int] | None
    names: dict[str, str] = field(default_factory=dict)
    values: dict[str, Tensor] = field(default_factory=dict)


class Margins:
    """Declares the parameters once, and builds the marginal for any covariates."""

    def __init__(
        self, choice: Family | list[Family], design: Design, components: int, declare: Declarer
    ) -> None:
        self.design, self.components = design, components
        each: list = choice if isinstance(choice, list) else [choice]
        columns = {kind: [i for i, c in enumerate(each) if c is kind] for kind in each}
        self.families = [_Family(k, c if each is choice else None) for k, c in columns.items()]
        for family in self.families:
            if isinstance(family.kind, type):
                self._declare(family, declare)
            elif design.columns:
                raise ValueError("A marginal built by your own function takes no covariates.")
            else:
                family.values["built"] = as_marginal(family.kind())

    def _declare(self, family: _Family, declare: Declarer) -> None:
        model, kind, label = pm.modelcontext(None), family.kind, family.kind.__name__.lower()
        others = [other.kind for other in self.families if other is not family]
        if not is_ours(kind) and label in [
            o.__name__.lower() for o in others if isinstance(o, type)
        ]:
            label = f"own_{label}"
        dims: Dims = ()
        if family.columns is not None:
            dims = (f"{label}_variable" if others else "variable",)
            model.add_coord(dims[0], [model.coords["variable"][i] for i in family.columns])
        if self.design.groups is not None and kind.period and "mu" not in kind.parameters:
            raise ValueError(f"{kind.__name__} has no single mean to vary by group.")
        for name, domain in kind.domains(self.components).items():
            shared = any(name in parameters_of(other) for other in others)
            family.names[name] = f"{label}_{name}" if shared else name
            own = dims
            if domain.core_ndim:
                axis, first, *_ = kind.components or Components()
                model.add_coord(axis, range(first, first + self.components))
                own += (axis,)
            if name == "mu" and self.design.groups is not None:
                model.add_coord(GROUP, self.design.groups)
                own += (GROUP,)
            family.values[name] = declare(family.names[name], domain, own, kind.period or np.nan)
        for predictor in self.design.predictors:
            target = self._target(kind, predictor.name)
            prefix, angular = f"{label}_" if others else "", target == "mu"
            if predictor.terms:
                model.add_coord(terms := f"{predictor.name}_term", predictor.terms)
                name = family.names[predictor.name] = f"{prefix}{predictor.name}_coef"
                family.values[predictor.name] = declare.coefficients(
                    name, predictor, (*dims, terms), kind.period if angular else None
                )
            for each in predictor.random:
                plain = re.sub(r"\W", "_", each.label)
                name, level = f"{prefix}{predictor.name}_by_{plain}", f"{plain}_level"
                model.add_coord(level, each.levels)
                period = kind.period if angular else None
                if each.intercept:
                    family.names[each.key] = name
                    family.values[each.key] = declare.random_effects(
                        name, (*dims, level), period, each.counts, None
                    )
                if each.terms:
                    family.names[each.slope_key] = f"{name}_slope"
                    model.add_coord(terms := f"{predictor.name}_{plain}_term", each.terms)
                    family.values[each.slope_key] = declare.random_effects(
                        f"{name}_slope", (*dims, terms, level), period, each.weights, each.scales
                    )
                for key in {each.key, each.slope_key} & family.values.keys():
                    family.values[f"{key}|sd"] = model[f"{family.names[key]}_sd"]

    @staticmethod
    def _target(kind: type[Marginal], predictor: str) -> str:
        """The parameter that a formula acts on."""
        target = (
            kind.concentration_name if predictor != "mean" else "mu" if kind.period else "scale"
        )
        if target not in kind.parameters:
            raise ValueError(
                f"{kind.__name__} has no single {predictor} for covariates to act on. "
                'Use a one-mode marginal such as "vonmises" or "jonespewsey".'
            )
        return target

    def _one(
        self, family: _Family, position: int | None, arrays: Tensors, noise: Tensors
    ) -> Marginal:
        if "built" in family.values:
            return family.values["built"]
        own = {name: v if position is None else v[position] for name, v in family.values.items()}
        for key in noise.keys() & own.keys():
            own[key] = pt.concatenate([own[key], own[f"{key}|sd"][..., None] * noise[key]], axis=-1)
        values = {name: own[name] for name in family.kind.parameters}
        if GROUP in arrays and "mu" in values:
            values["mu"] = values["mu"][arrays[GROUP]]
        for predictor in self.design.predictors:
            name, target = predictor.name, self._target(family.kind, predictor.name)
            terms = [own[r.key][arrays[r.key]] for r in predictor.random if r.intercept]
            terms += [
                (own[r.slope_key].T[arrays[r.key]] * arrays[r.slope_key]).sum(axis=-1)
                for r in predictor.random
                if r.terms
            ]
            terms += [(arrays[name] * own[name]).sum(axis=-1)] if predictor.terms else []
            values[target] = _shifted(values[target], sum(terms), family.kind.parameters[target])
        return family.kind(**values)

    def build(self, arrays: Arrays, noise: Tensors | None = None) -> Marginal:
        """The marginal for angles with these covariates, each (replicate, point, ...).

        `noise` has standard normals for new levels of the random effects, by their keys.
        """
        noise = noise or {}
        if self.families[0].columns is None:
            return self._one(
                self.families[0], None, {k: _shared(v) for k, v in arrays.items()}, noise
            )
        by_row = {name: _shared(values[:, 0]) for name, values in arrays.items()}
        built = {
            column: self._one(family, position, by_row, noise)
            for family in self.families
            for position, column in enumerate(family.columns or [])
        }
        return Columns([built[column] for column in sorted(built)])

    def concentrations(self) -> dict[str, Domain]:
        """The parameters that are zero for the uniform law, by name."""
        found: dict[str, Domain] = {}
        for family in self.families:
            own = getattr(family.kind, "concentration_name", "")
            domain = parameters_of(family.kind).get(own)
            if isinstance(domain, Positive | Interval) and domain.holds(np.zeros(())):
                found[family.names[own]] = domain
        return found

    def guess(self, angles: np.ndarray, groups: np.ndarray | None) -> Arrays:
        """Starting values by moments."""
        starts = {}
        for family in self.families:
            if "built" in family.values:
                continue
            guess: Callable = family.kind.guess
            options = [self.components] if family.kind.components else []
            samples = (
                [angles] if family.columns is None else [angles[:, [c]] for c in family.columns]
            )
            guesses = [_by_group(guess, sample, groups, options) for sample in samples]
            for name in guesses[0]:
                found = np.array([each[name] for each in guesses])
                starts[family.names[name]] = found[0] if family.columns is None else found
        return starts


def _by_group(
    guess: Callable, sample: np.ndarray, groups: np.ndarray | None, options: list
) -> Arrays:
    whole = guess(sample, *options)
    if groups is None or "mu" not in whole:
        return whole
    codes = np.broadcast_to(groups, sample.shape)
    members = [sample[(codes == g) & ~np.isnan(sample)] for g in range(codes.max() + 1)]
    means = np.array([guess(each)["mu"] if each.size else whole["mu"] for each in members])
    return guess(sample - means[codes]) | {"mu": means}


def _shifted(value: Tensor, shift: Tensor, domain: Domain) -> Tensor:
    """Add on the scale on which the parameter is unbounded: log, logit or its own."""
    if isinstance(domain, Positive):
        return value * pt.exp(shift)
    if isinstance(domain, Interval):
        log_odds = pt.log((value - domain.low) / (domain.high - value))
        return domain.low + (domain.high - domain.low) * pt.sigmoid(log_odds + shift)
    return value + shift


def _shared(values: np.ndarray) -> Tensor:
    return pytensor.shared(values, shape=tuple(1 if n == 1 else None for n in values.shape))
