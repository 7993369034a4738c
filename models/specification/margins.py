"""A ready model's marginal: its families, their parameters, and covariates on them."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import cast

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from circopula.distributions.backend.ops import Tensor
from circopula.distributions.marginals import Marginal
from circopula.distributions.marginals.base import Components
from circopula.distributions.marginals.columns import Columns, as_marginal
from circopula.distributions.parameters import Domain, Interval, Positive
from circopula.models.data.design import GROUP, Design, Predictor
from circopula.models.data.values import Arrays
from circopula.models.specification.families import Choice, Family, family_named, is_ours
from circopula.models.specification.priors import Declarer, Dims

type Tensors = Mapping[str, Tensor]


def marginal_family(choice: Choice) -> Family:
    return family_named(choice, Marginal, {"columns", "linear", "linearmarginal"})


def _class_of(family: Family) -> type[Marginal] | None:
    """Return the family if it is a class of marginal, and None if it is a user's function."""
    return family if isinstance(family, type) and issubclass(family, Marginal) else None


def parameters_of(family: Family) -> dict[str, Domain]:
    """Return the domains of a class's parameters. A user's function declares its own: none."""
    kind = _class_of(family)
    return kind.parameters if kind else {}


def has_mean(family: Family) -> bool:
    kind = _class_of(family)
    return kind.has_mean() if kind else True


def check_components(family: Family, count: int) -> None:
    kind = _class_of(family)
    allowed = kind.components if kind and kind.components else Components()
    if not isinstance(count, int | np.integer) or not allowed.fewest <= count <= allowed.most:
        raise ValueError(
            f"components must be a whole number: at least {allowed.fewest} and at most "
            f"{allowed.most:,} {allowed.axis}s, not {count!r}."
        )


def period_of(family: Family) -> float:
    """Return the period in radians, or NaN for a family on the line."""
    with pm.Model(model=None):  # a scratch model, for the variables of a user's function
        marginal = _class_of(family) or as_marginal(family())
    return marginal.period or np.nan


@dataclass
class _Family:
    """The columns that share a class of marginal, and their parameters."""

    kind: type[Marginal]
    """The class, or a user's function."""
    columns: list[int] | None
    """The columns' positions, which are then each tensor's first axis; None for all the angles."""
    names: dict[str, str] = field(default_factory=dict)
    """The model's name for each parameter, each formula's coefficients and each random effect."""
    values: dict[str, Tensor] = field(default_factory=dict)
    """Their tensors. Coefficients are under `_coefficients_key`, and sds under `_sd_key`."""
    built: Marginal | None = None
    """The marginal that a user's function returned."""


def _coefficients_key(predictor: Predictor) -> str:
    """Return a key that no parameter has: some families call theirs "concentration" too."""
    return f"{predictor.name}|coef"


def _sd_key(key: str) -> str:
    return f"{key}|sd"


class Margins:
    """Declares the parameters once, and builds the marginal for any covariates."""

    def __init__(
        self, choice: Family | list[Family], design: Design, components: int, declare: Declarer
    ) -> None:
        self.design = design
        self.components = components
        self.families = _families_of(choice)
        for family in self.families:
            if isinstance(family.kind, type):
                self._declare(family, declare)
            elif design.columns:
                raise ValueError("A marginal built by your own function takes no covariates.")
            else:
                family.built = as_marginal(family.kind())

    def _declare(self, family: _Family, declare: Declarer) -> None:
        """Declare a family's parameters, and then the coefficients of the formulas."""
        model = pm.modelcontext(None)
        others = [other.kind for other in self.families if other is not family]
        label = _label(family.kind, others)
        prefix = f"{label}_" if others else ""
        dims: Dims = ()
        if family.columns is not None:
            variables = [model.coords["variable"][column] for column in family.columns]
            model.add_coord(f"{prefix}variable", variables)
            dims = (f"{prefix}variable",)

        kind = family.kind
        if self.design.groups is not None and kind.period and "mu" not in kind.parameters:
            raise ValueError(f"{kind.__name__} has no single mean to vary by group.")
        for name, domain in kind.domains(self.components).items():
            clashes = any(name in parameters_of(other) for other in others)
            family.names[name] = prefix + name if clashes else name
            all_dims = dims + self._add_dims(kind, name, domain)
            period = kind.period or np.nan
            family.values[name] = declare(family.names[name], domain, all_dims, period)
        for predictor in self.design.predictors:
            _declare_formula(family, predictor, declare, prefix, dims)

    def _add_dims(self, kind: type[Marginal], name: str, domain: Domain) -> Dims:
        """Add a parameter's own dimensions to the model: the components, and a mean's groups."""
        model = pm.modelcontext(None)
        dims: Dims = ()
        if domain.core_ndim:
            components = kind.components or Components()
            first = components.first
            model.add_coord(components.axis, range(first, first + self.components))
            dims += (components.axis,)
        if name == "mu" and self.design.groups is not None:
            model.add_coord(GROUP, self.design.groups)
            dims += (GROUP,)
        return dims

    def _marginal_of(
        self, family: _Family, position: int | None, arrays: Tensors, noise: Tensors
    ) -> Marginal:
        """Build the marginal of the family's column at `position`, or of all the angles."""
        if family.built is not None:
            return family.built
        values = dict(family.values)
        if position is not None:
            values = {key: tensor[position] for key, tensor in values.items()}
        for key in noise.keys() & values.keys():
            new_levels = values[_sd_key(key)][..., None] * noise[key]
            values[key] = pt.concatenate([values[key], new_levels], axis=-1)

        domains = family.kind.parameters
        parameters = {name: values[name] for name in domains}
        if GROUP in arrays and "mu" in parameters:
            parameters["mu"] = parameters["mu"][arrays[GROUP]]
        for predictor in self.design.predictors:
            target = _target_of(family.kind, predictor.name)
            shift = _linear_predictor(predictor, values, arrays)
            parameters[target] = _shifted(parameters[target], shift, domains[target])
        return family.kind(**parameters)

    def build(self, arrays: Arrays, noise: Tensors | None = None) -> Marginal:
        """Return the marginal for angles with these covariates, each (replicate, point, ...).

        `noise` has standard normals for new levels of the random effects, by their keys.
        """
        noise = noise or {}
        if self.families[0].columns is None:
            by_angle = {name: _shared(values) for name, values in arrays.items()}
            return self._marginal_of(self.families[0], None, by_angle, noise)
        by_row = {name: _shared(values[:, 0]) for name, values in arrays.items()}
        marginals = {}
        for family in self.families:
            for position, column in enumerate(family.columns or []):
                marginals[column] = self._marginal_of(family, position, by_row, noise)
        return Columns([marginals[column] for column in sorted(marginals)])

    def concentrations(self) -> dict[str, Domain]:
        """Return the domains of the parameters that are zero for the uniform law, by name."""
        domains: dict[str, Domain] = {}
        for family in self.families:
            name = getattr(family.kind, "concentration_name", "")
            domain = parameters_of(family.kind).get(name)
            if isinstance(domain, Positive | Interval) and domain.holds(np.zeros(())):
                domains[family.names[name]] = domain
        return domains

    def guess(self, angles: np.ndarray, groups: np.ndarray | None) -> Arrays:
        """Return moment estimates of the parameters, by name, to start a fit from."""
        starts = {}
        for family in self.families:
            if family.built is not None:
                continue
            if family.columns is None:
                samples = [angles]
            else:
                samples = [angles[:, [column]] for column in family.columns]
            guesses = [self._guess_sample(family.kind, sample, groups) for sample in samples]
            for name in guesses[0]:
                by_column = np.array([guess[name] for guess in guesses])
                starts[family.names[name]] = by_column[0] if family.columns is None else by_column
        return starts

    def _guess_sample(
        self, kind: type[Marginal], sample: np.ndarray, groups: np.ndarray | None
    ) -> Arrays:
        """Return moment estimates: a mean for each group, and the rest from the residuals."""
        guess: Callable = kind.guess
        pooled = guess(sample, self.components) if kind.components else guess(sample)
        if groups is None or "mu" not in pooled:
            return pooled
        codes = np.broadcast_to(groups, sample.shape)
        members = [sample[(codes == code) & ~np.isnan(sample)] for code in range(codes.max() + 1)]
        means = np.array([guess(group)["mu"] if group.size else pooled["mu"] for group in members])
        return guess(sample - means[codes]) | {"mu": means}


def _families_of(choice: Family | list[Family]) -> list[_Family]:
    """Gather the columns by their marginal, in the order in which each first appears."""
    if not isinstance(choice, list):
        return [_Family(cast(type[Marginal], choice), columns=None)]
    columns_by_kind: dict[Family, list[int]] = {}
    for column, kind in enumerate(choice):
        columns_by_kind.setdefault(kind, []).append(column)
    return [
        _Family(cast(type[Marginal], kind), columns) for kind, columns in columns_by_kind.items()
    ]


def _label(kind: type[Marginal], others: list[type[Marginal]]) -> str:
    """Return the word that tells this family's variables from those of the other families."""
    label = kind.__name__.lower()
    other_labels = [other.__name__.lower() for other in others if isinstance(other, type)]
    if not is_ours(kind) and label in other_labels:
        return f"own_{label}"
    return label


def _target_of(kind: type[Marginal], predictor: str) -> str:
    """Return the parameter that the formula for the "mean" or the "concentration" acts on."""
    if predictor != "mean":
        target = kind.concentration_name
    elif kind.period:
        target = "mu"
    else:
        target = "scale"
    if target not in kind.parameters:
        raise ValueError(
            f"{kind.__name__} has no single {predictor} for covariates to act on. "
            'Use a one-mode marginal such as "vonmises" or "jonespewsey".'
        )
    return target


def _declare_formula(
    family: _Family, predictor: Predictor, declare: Declarer, prefix: str, dims: Dims
) -> None:
    """Declare the fixed coefficients of one formula, and its random intercepts and slopes."""
    model = pm.modelcontext(None)
    acts_on_direction = _target_of(family.kind, predictor.name) == "mu"
    period = family.kind.period if acts_on_direction else None
    if predictor.terms:
        name = f"{prefix}{predictor.name}_coef"
        term_axis = f"{predictor.name}_term"
        model.add_coord(term_axis, predictor.terms)
        coefficients = declare.coefficients(name, predictor, (*dims, term_axis), period)
        family.names.setdefault(predictor.name, name)  # a parameter of that name comes first
        family.values[_coefficients_key(predictor)] = coefficients

    def keep(key: str, effects: Tensor) -> None:
        family.names[key] = effects.name
        family.values[key] = effects
        family.values[_sd_key(key)] = model[f"{effects.name}_sd"]

    for random in predictor.random:
        grouping = re.sub(r"\W", "_", random.label)
        name = f"{prefix}{predictor.name}_by_{grouping}"
        level_axis = f"{grouping}_level"
        model.add_coord(level_axis, random.levels)
        if random.intercept:
            intercepts = declare.random_effects(
                name, (*dims, level_axis), period, random.counts, scales=None
            )
            keep(random.key, intercepts)
        if random.terms:
            term_axis = f"{predictor.name}_{grouping}_term"
            model.add_coord(term_axis, random.terms)
            slopes = declare.random_effects(
                f"{name}_slope",
                (*dims, term_axis, level_axis),
                period,
                random.weights,
                random.scales,
            )
            keep(random.slope_key, slopes)


def _linear_predictor(predictor: Predictor, values: Tensors, arrays: Tensors) -> Tensor:
    """Return each angle's sum of random intercepts, random slopes and fixed effects."""
    effects = []
    for random in predictor.random:
        if random.intercept:
            effects.append(values[random.key][arrays[random.key]])
    for random in predictor.random:
        if random.terms:
            slopes = values[random.slope_key].T[arrays[random.key]]
            effects.append((slopes * arrays[random.slope_key]).sum(axis=-1))
    if predictor.terms:
        coefficients = values[_coefficients_key(predictor)]
        effects.append((arrays[predictor.name] * coefficients).sum(axis=-1))
    return sum(effects)


def _shifted(value: Tensor, shift: Tensor, domain: Domain) -> Tensor:
    """Add on the scale on which the parameter is unbounded: log, logit or its own."""
    if isinstance(domain, Positive):
        return value * pt.exp(shift)
    if isinstance(domain, Interval):
        log_odds = pt.log((value - domain.low) / (domain.high - value))
        return domain.low + (domain.high - domain.low) * pt.sigmoid(log_odds + shift)
    return value + shift


def _shared(values: np.ndarray) -> Tensor:
    """Return a shared variable whose axes of length 1 broadcast, and whose others may change."""
    return pytensor.shared(values, shape=tuple(1 if n == 1 else None for n in values.shape))
