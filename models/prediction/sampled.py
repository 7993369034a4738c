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


def _chosen_variable(model: pm.Model, var_name: str | None) -> Tensor:
    candidates = copula_variables(model)
    if not candidates:
        raise ValueError("The model has no observed CircularCopula to predict from.")
    chosen = [rv for rv in candidates if var_name in (None, rv.name)]
    if len(chosen) != 1:
        names = ", ".join(repr(rv.name) for rv in candidates)
        raise ValueError(f"Give var_name=, one of the observed CircularCopula variables: {names}.")
    return chosen[0]


def _require_sampled_data(idata: xr.DataTree, model: pm.Model, variable: Tensor) -> None:
    """Raise if the model's data have changed since it was sampled.

    `pm.set_data` is how other PyMC models predict. Here it would move the observations.
    """
    observed = model.rvs_to_values[variable]
    used = set(ancestors([observed, *joint_of(variable).tensors()], blockers=model.free_RVs))
    entries = [("observed_data", variable.name, observed)]
    entries += [("constant_data", data.name, data) for data in model.data_vars if data in used]
    for group, name, tensor in entries:
        if group not in idata.children or name not in idata[group].data_vars:
            continue
        sampled_with = np.squeeze(idata[group][name].data)
        current = np.squeeze(evaluate(tensor)[0])
        if not np.array_equal(sampled_with, current, equal_nan=True):
            raise ValueError(
                f"The model's {name!r} is not the one that idata was sampled with. "
                "Keep the data as they were, and give new points as at= or ahead=."
            )


class Sampled(NamedTuple):
    idata: xr.DataTree
    model: pm.Model
    variable: Tensor
    """The observed `CircularCopula`."""
    plain: pm.Model
    """The model without its transforms."""

    @classmethod
    def of(cls, idata: xr.DataTree, model: pm.Model | None, var_name: str | None) -> "Sampled":
        if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
            raise TypeError(
                "Give the tree from circopula.sample or pm.sample, with its posterior. "
                "A ready model's fit has its own methods, fit.predict and fit.log_likelihood."
            )
        model = model or pm.Model.get_context(error_if_none=False)
        if model is None:
            raise TypeError("Make this call inside `with model:`, or give it model=.")
        variable = _chosen_variable(model, var_name)
        _require_sampled_data(idata, model, variable)
        return cls(idata, model, variable, untransformed(model))

    @property
    def joint(self) -> Joint:
        return joint_of(self.variable)

    @property
    def angles(self) -> Tensor:
        return as_float(self.model.rvs_to_values[self.variable])

    def in_values[C: Component](self, part: C) -> C:
        """The part as graphs of the posterior's values, with observed variables as their data."""
        return part.with_tensors(in_values(self.plain, part.tensors()))

    def parameters_of(self, *joints: Joint) -> list[Tensor]:
        """The posterior's variables that these joints, which come from `in_values`, depend on."""
        used = set(ancestors([tensor for joint in joints for tensor in joint.tensors()]))
        return [value for value in plain_values(self.plain) if value in used]

    def draws(self, parameters: list[Tensor], count: int | None) -> Draws:
        """Up to `count` evenly spaced draws, with angles turned back into their priors' ranges.

        A whole turn matters where the model takes a multiple of an angle.
        """
        posterior = self.idata["posterior"]
        names = [value.name for value in parameters]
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
    """An angle in the turn that begins at `start`. Without a start the value is no angle."""
    return value if start is None else value - TURN * np.floor((value - start) / TURN)
