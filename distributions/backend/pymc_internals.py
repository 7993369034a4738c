"""What we take from PyMC's inner modules. None has a public form, so PyMC's version is capped."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.backends.arviz import coords_and_dims_for_inferencedata
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import _default_transform
from pymc.initial_point import (
    StartDict,
    convert_str_to_rv_dict,
    make_initial_point_expression,
    make_initial_point_fn,
)
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pymc.logprob.utils import local_check_parameter_to_ninf_switch, local_remove_check_parameter
from pymc.pytensorf import normalize_rng_param, resolve_shapes, rewrite_pregrad
from pymc.util import get_untransformed_name, is_transformed_name
from pytensor.graph import FunctionGraph, ancestors, graph_inputs, rewrite_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.tensor.random.utils import normalize_size_param
from pytensor.xtensor.type import XTensorType, as_xtensor

from circopula.distributions.backend.evaluate import NotNumbersError, evaluate
from circopula.distributions.backend.ops import Tensor

__all__ = [
    "StartDict",
    "coords_and_dims_for_inferencedata",
    "normalize_rng_param",
    "normalize_size_param",
]

register_logp = _logprob.register
register_support_point = _support_point.register
register_default_transform = _default_transform.register


def untransformed_name(name: str) -> str:
    return get_untransformed_name(name) if is_transformed_name(name) else name


def _view(model: pm.Model, transforms: Mapping, values: Mapping[Tensor, Tensor]) -> pm.Model:
    """Return a model with the same random variables, but other transforms and value variables.

    Where a value has named dimensions, a plain tensor stands behind it: see `plain_values`.
    """
    values = {**model.rvs_to_values, **values}
    for rv in model.free_RVs:
        kind = values[rv].type
        if isinstance(kind, XTensorType):
            plain = pt.tensor(values[rv].name, dtype=kind.dtype, shape=kind.shape)
            values[rv] = as_xtensor(plain, kind.dims, name=plain.name)
    view = object.__new__(type(model))
    vars(view).update(
        vars(model),
        rvs_to_transforms={**model.rvs_to_transforms, **transforms},
        rvs_to_values=values,
        values_to_rvs={value: rv for rv, value in values.items()},
    )
    return view


def with_transforms(model: pm.Model, changes: Mapping[Tensor, Transform]) -> pm.Model:
    """Return a view of the model with other transforms for some variables."""
    return _view(model, changes, {})


def untransformed(model: pm.Model) -> pm.Model:
    """Return a view without transforms: its values are the variables as a posterior has them."""
    values = {rv: rv.type(rv.name) for rv in model.free_RVs}
    return _view(model, dict.fromkeys(model.free_RVs), values)


def plain_values(view: pm.Model) -> list[Tensor]:
    """Return, for each free variable of a view, the tensor that its graphs take as their input."""
    return [next(graph_inputs([view.rvs_to_values[rv]])) for rv in view.free_RVs]


def in_values(view: pm.Model, graphs: Sequence[Tensor]) -> list[Tensor]:
    """Turn graphs of the random variables into `runnable` graphs of a view's `plain_values`."""
    return runnable(view.replace_rvs_by_values(graphs), view.check_bounds)


def _lowered(graphs: Sequence[Tensor]) -> list[Tensor]:
    """Return the graphs without the named dimensions of `pymc.dims`, by PyTensor's rewrites."""
    if not any(isinstance(value.type, XTensorType) for value in ancestors(graphs)):
        return list(graphs)
    plain = [pt.as_tensor(graph, allow_xtensor_conversion=True) for graph in graphs]
    copy = FunctionGraph(outputs=plain, clone=True, copy_inputs=False, copy_orphans=False)
    return rewrite_graph(copy, include=("lower_xtensor",)).outputs


def initial_values(model: pm.Model, initvals: StartDict, seed: int) -> list[np.ndarray]:
    """Return PyMC's initial point, unconstrained. `initvals` is as for `pm.sample`."""
    overrides = convert_str_to_rv_dict(model, initvals)
    with pytensor.config.change_flags(cxx=""):  # for one call, a C compiler is not worth its time
        point = make_initial_point_fn(model=model, overrides=overrides)(seed)
    return [np.asarray(value, dtype=float) for value in point.values()]


def default_initial_values(model: pm.Model) -> list[np.ndarray]:
    """Return PyMC's default initial point, unconstrained. Only a random one needs a compiler."""
    graphs = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    try:
        values = evaluate(*resolve_shapes(_lowered(graphs)))
    except NotNumbersError:
        return initial_values(model, {}, 0)
    return [np.asarray(value, dtype=float) for value in values]


def runnable(graphs: Sequence[Tensor], check_bounds: bool) -> list[Tensor]:
    """Return copies in which a parameter out of bounds does not raise, as PyMC's own do.

    It gives −∞ if `check_bounds`, and otherwise is not checked at all.
    """
    rewrite = local_check_parameter_to_ninf_switch if check_bounds else local_remove_check_parameter
    graph = FunctionGraph(
        outputs=_lowered(graphs), clone=True, copy_inputs=False, copy_orphans=False
    )
    in2out(rewrite).rewrite(graph)
    return graph.outputs


def stabilised(graph: Tensor) -> Tensor:
    """Rewrite a density as PyMC does before a gradient, so that log(sigmoid(x)) stays finite."""
    with pytensor.config.change_flags(cxx=""):  # or folding a constant would call a C compiler
        return rewrite_pregrad(graph)
