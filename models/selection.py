"""`select`, for any kind of ready model."""

import numpy as np

from circopula.models.base import CopulaModel
from circopula.models.checks import selection
from circopula.models.data.values import Arguments, given
from circopula.models.estimation.methods import SAMPLER_OPTIONS
from circopula.models.fit import Fit
from circopula.models.specification.specification import Specification
from circopula.models.specification.structures import SpaceTime, Variables

type Several[T] = T | list[T] | tuple[T, ...] | None


def _constraints(model_class: type[CopulaModel], arguments: Arguments) -> Arguments:
    """The arguments that narrow the candidates, each to one value or to a list of them."""
    constraints = given(arguments, "copula", "kernel")
    # For several variables a list of marginals has one for each column, so it lists no candidates.
    if model_class.kind is not Variables:
        constraints |= given(arguments, "marginal")
    constraints |= given(arguments, "nugget", "anisotropic", "offset", "exact")
    if "marginal" in constraints or arguments.get("components", 2) != 2:
        constraints |= given(arguments, "components")
    return constraints


def _template(
    model_class: type[CopulaModel], arguments: Arguments, constraints: Arguments
) -> Specification:
    """The specification of which every candidate is a changed copy."""
    shared = {name: value for name, value in arguments.items() if name not in constraints}
    if "marginal" in constraints:
        shared["marginal"] = np.ravel([constraints["marginal"]])[0]
    # The Gaussian copula would refuse a large table of times and sites that has gaps.
    if model_class.kind is SpaceTime and not isinstance(shared.get("origin"), str):
        shared["copula"] = "projected"
    return Specification.of(model_class.kind, shared)


def select[M: CopulaModel](model_class: type[M], arguments: Arguments) -> Fit[M]:
    """Fit and score the candidates, and return the best, which holds the stack of them all.

    The arguments are those of `TimeSeriesModel.select`, or their like for another class.
    """
    arguments = given(arguments)
    ahead = arguments.pop("ahead", None)
    seed = arguments.pop("random_seed", 0)
    executor = arguments.pop("executor", None)
    of_sampler = {name: arguments.pop(name) for name in SAMPLER_OPTIONS if name in arguments}
    constraints = _constraints(model_class, arguments)
    template = _template(model_class, arguments, constraints)

    selected = selection.select(template, constraints, ahead, seed, executor, of_sampler)
    stack = [(weight, model_class.fit_of(result)) for weight, result in selected.stack]
    _, best = stack[0]
    best.stack = stack
    best.comparison = selected.comparison
    return best.warned()
