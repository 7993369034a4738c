"""Between parameters by name and x, the vector of unconstrained coordinates that searches move."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from circopula.models.inference.transforms import Pooled
from circopula.models.specification.priors import partial_correlations
from circopula.models.specification.specification import Specification

type Parameters = Mapping[str, ArrayLike]


def origin_mask(spec: Specification) -> np.ndarray:
    """Marks the coordinates of a free origin."""
    return spec.graph.density.mask(lambda rv: rv.name == "origin")


def mean_mask(spec: Specification) -> np.ndarray:
    """Marks the coordinates of the mean directions: `mu`, with or without a family's prefix."""
    return spec.graph.density.mask(lambda rv: rv.name.split("_")[-1] == "mu")


def names_of(spec: Specification, marked: np.ndarray) -> str:
    """The names of the variables to which the marked coordinates belong, for a message."""
    density = spec.graph.density
    names = []
    for coordinate in np.flatnonzero(marked):
        position = density.locate(int(coordinate))[0]
        names.append(density.variables[position].name)
    return ", ".join(dict.fromkeys(names))


def free_values_at(spec: Specification, x: np.ndarray) -> list[np.ndarray]:
    """The values of the model's free variables at x, in the model's order."""
    density = spec.graph.density
    values = density.expand(x[None], spec.data)
    return [values[rv.name][0] for rv in density.variables]


def _gap_to_faster(name: str, faster: str, limit: float, values: Parameters) -> np.ndarray:
    """The variable in which `Declarer.slower` holds a parameter that is slower than another."""
    if faster not in values:
        raise ValueError(f"{name} is measured from {faster}: give a value for both.")
    return np.log(np.subtract(values[faster], limit) / np.subtract(values[name], limit) - 1)


def _as_free_variables(spec: Specification, values: Parameters) -> dict[str, ArrayLike]:
    """Translates parameters, as the user knows them, into the variables that the model has free.

    Derived parameters that decide no variable by themselves are passed over.
    """
    declared = spec.graph.declared
    free_names = {rv.name for rv in spec.graph.density.variables}
    variables: dict[str, ArrayLike] = {}
    for name, value in values.items():
        if name in free_names:
            variables[name] = value
        elif name in declared.constants:
            if not np.allclose(value, declared.constants[name]):
                raise ValueError(
                    f"This model has no dependence, so {name} is fixed. Give a kernel."
                )
        elif f"log_{name}" in free_names:
            variables[f"log_{name}"] = np.log(value)
        elif name.removeprefix("log_") in free_names:
            variables[name.removeprefix("log_")] = np.exp(value)
        elif name in declared.slower_than:
            faster, limit = declared.slower_than[name]
            variables[f"{name}_gap"] = _gap_to_faster(name, faster, limit, values)
        elif name == "corr":
            variables["corr_partial"] = (1 + partial_correlations(np.asarray(value))) / 2
        elif name == "ratio" and "angle" in values:
            doubled = np.multiply(2, values["angle"])
            variables["anisotropy"] = np.log(value) * np.array([np.cos(doubled), np.sin(doubled)])
        elif name not in declared.roles:
            raise ValueError(f"There is no parameter {name!r}; the model has {sorted(free_names)}.")
    return variables


def with_values(spec: Specification, values: Parameters, base: np.ndarray) -> np.ndarray:
    """A copy of the point `base`, with the named parameters set. Angles are in radians.

    A positive parameter goes by its own name or by that of its logarithm. A value outside its
    range gives coordinates that are not finite.
    """
    density = spec.graph.density
    with np.errstate(all="ignore"):
        variables = _as_free_variables(spec, values)
        random_effects = {}
        for rv, transform, part in zip(
            density.variables, density.transforms, density.slices, strict=True
        ):
            if isinstance(transform, Pooled) and rv.name in variables:
                random_effects[rv.name] = part
        others = {name: value for name, value in variables.items() if name not in random_effects}
        x = density.unconstrain(others, base)
        # The coordinates of random effects are in a unit that follows their sd, which is now set.
        for name, part in random_effects.items():
            x[part] = 1
            unit = density.expand(np.nan_to_num(x)[None], spec.data)[name][0]
            x[part] = np.ravel(np.divide(variables[name], unit))
        return x


def with_allowed_values(spec: Specification, values: Parameters, base: np.ndarray) -> np.ndarray:
    """Like `with_values`, but a coordinate stays as in `base` if a prior excludes its value."""
    moved = with_values(spec, values, base)
    return np.where(np.isfinite(moved), moved, base)
