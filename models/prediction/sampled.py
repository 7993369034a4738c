"""A hand-written model's copula, with the posterior that was sampled from it."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import ancestors

from circopula.distributions.backend.evaluate import evaluate
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.backend.pymc_internals import in_values, plain_values, untransformed
from circopula.distributions.component import Component, as_float
from circopula.distributions.distribution import joint_of
from circopula.distributions.joint import Joint
from circopula.distributions.numerics.angles import TURN
from circopula.models.estimation.result import Draws, spaced_draws
from circopula.models.inference.density import copula_variables
from circopula.models.inference.turning import turn_start


def _variable(model: pm.Model, var_name: str | None) -> Tensor:
    found = copula_variables(model)
    if not found:
        raise ValueError("The model has no observed CircularCopula to predict from.")
    chosen = [rv for rv in found if var_name in (None, rv.name)]
    if len(chosen) != 1:
        names = ", ".join(repr(rv.name) for rv in found)
        raise ValueError(f"Give var_name=, one of the observed CircularCopula variables: {names}.")
    return chosen[0]


def _require_sampled_data(idata: xr.DataTree, model: pm.Model, variable: Tensor) -> None:
    """`pm.set_data` is how other PyMC models predict. Here it would move the observations."""
    observed = model.rvs_to_values[variable]
    used = set(ancestors([observed, *joint_of(variable).tensors()], blockers=model.free_RVs))
    data = [("constant_data", v.name, v) for v in model.data_vars if v in used]
    for group, name, tensor in [("observed_data", variable.name, observed), *data]:
        if group in idata.children and name in idata[group].data_vars:
            then, now = (np.squeeze(a) for a in (idata[group][name].data, evaluate(tensor)[0]))
            if not np.array_equal(then, now, equal_nan=True):
                raise ValueError(
                    f"The model's {name!r} is not the one that idata was sampled with. "
                    "Keep the data as they were, and give new points as at= or ahead=."
                )


class Sampled(NamedTuple):
    idata: xr.DataTree
    model: pm.Model
    variable: Tensor
    plain: pm.Model
    """The model without its transforms."""

    @classmethod
    def of(cls, idata: xr.DataTree, model: pm.Model | None, var_name: str | None) -> "Sampled":
        if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
            raise TypeError(
                "Give the tree from circopula.sample or pm.sample, with its posterior. "
                "A ready model's fit has its own methods, fit.predict and fit.log_likelihood."
            )
        if (model := model or pm.Model.get_context(error_if_none=False)) is None:
            raise TypeError("Make this call inside `with model:`, or give it model=.")
        variable = _variable(model, var_name)
        _require_sampled_data(idata, model, variable)
        return cls(idata, model, variable, untransformed(model))

    @property
    def joint(self) -> Joint:
        return joint_of(self.variable)

    @property
    def angles(self) -> Tensor:
        return as_float(self.model.rvs_to_values[self.variable])

    def in_values[C: Component](self, part: C) -> C:
        """As graphs of the posterior's values. Other observed variables become their data."""
        return part.with_tensors(in_values(self.plain, part.tensors()))

    def parameters_of(self, *joints: Joint) -> list[Tensor]:
        """The posterior's variables that these, from `in_values`, depend on."""
        used = set(ancestors([tensor for joint in joints for tensor in joint.tensors()]))
        return [value for value in plain_values(self.plain) if value in used]

    def draws(self, parameters: list[Tensor], count: int | None) -> Draws:
        """Evenly spaced, and back in their priors' ranges, which matters to a multiple of one."""
        posterior, names = self.idata["posterior"], [value.name for value in parameters]
        if lacking := [name for name in names if name not in posterior.data_vars]:
            raise ValueError(
                f"The posterior lacks {', '.join(lacking)}, which the copula depends on. "
                "Give the tree that was sampled from this model, with all its free variables."
            )
        if not {"chain", "draw"} <= posterior.sizes.keys():
            raise ValueError("The posterior needs its chain and draw axes: select with lists.")
        starts = [turn_start(self.model, self.model[name]) for name in names]
        return [
            [_in_range(value, start) for value, start in zip(draw, starts, strict=True)]
            for draw in spaced_draws(self.idata, names, count)
        ]


def _in_range(value: np.ndarray, start: np.ndarray | None) -> np.ndarray:
    return value if start is None else value - TURN * np.floor((value - start) / TURN)
