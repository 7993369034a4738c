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


def select[M: CopulaModel](kind: type[M], arguments: Arguments) -> Fit[M]:
    """The arguments are those of `TimeSeriesModel.select`, or their like for another kind."""
    rest, options = given(arguments), given(arguments, *SAMPLER_OPTIONS)
    ahead, seed = rest.pop("ahead", None), rest.pop("random_seed", 0)
    executor = rest.pop("executor", None)
    # A list of marginals for several variables is by column, and no list of candidates.
    listed = given(rest, "copula", "kernel", *["marginal"] * (kind.kind is not Variables))
    wanted = listed | given(rest, "nugget", "anisotropic", "offset", "exact")
    if "marginal" in listed or rest.get("components", 2) != 2:
        wanted |= given(rest, "components")
    own = {name: value for name, value in rest.items() if name not in options | wanted}
    own |= {"marginal": np.ravel([listed["marginal"]])[0]} if "marginal" in listed else {}
    # The candidates are changes to this one, whose copula takes the largest data.
    seamless = kind.kind is SpaceTime and not isinstance(own.get("origin"), str)
    spec = Specification.of(kind.kind, own | ({"copula": "projected"} if seamless else {}))
    found = selection.select(spec, wanted, ahead, seed, executor, options)
    stack = [(weight, kind.fit_of(result)) for weight, result in found.stack]
    best = stack[0][1]
    best.stack, best.comparison = stack, found.comparison
    return best.warned()
