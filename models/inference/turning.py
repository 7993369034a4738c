"""Draws of angles, moved by whole turns so that linear summaries hold across the prior's cut."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.transforms import CircularTransform, IntervalTransform

from circopula.distributions.backend.evaluate import Function, is_data
from circopula.distributions.backend.handover import roots_of
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.backend.pymc_internals import (
    in_values,
    plain_values,
    runnable,
    untransformed,
)
from circopula.distributions.kernels.base import known_value
from circopula.distributions.numerics.angles import TURN, circular_mean, wrap, wrap_positive

PROBES = 6  # draws at which a turn is tried on the model

type Columns = list[np.ndarray]
"""For each free variable, its draws along the first axis."""


def turn_start(model: pm.Model, rv: Tensor) -> np.ndarray | None:
    """Where the variable's range begins, if it is exactly one turn long."""
    transform = model.rvs_to_transforms[rv]
    if isinstance(transform, CircularTransform):
        return np.array(-np.pi)
    if not isinstance(transform, IntervalTransform):
        return None
    ends = transform.args_fn(*rv.owner.inputs)
    low, high = (None if end is None else known_value(pt.as_tensor(end)) for end in ends)
    if low is None or high is None or not np.all(abs(high - low - TURN) < 1e-6):
        return None
    return low


def computable(model: pm.Model) -> list[Tensor]:
    """The Deterministics that follow from the model's variables, with no noise of their own."""
    return [v for v in model.deterministics if all(map(is_data, roots_of([v], model.basic_RVs)))]


def _consequences(model: pm.Model, rv: Tensor, derived: Sequence[Tensor]) -> Callable:
    """Of the free variables: the log-density of all but `rv`'s own prior, then `derived`."""
    plain = untransformed(model)
    others = [each for each in model.basic_RVs if each is not rv] + model.potentials
    logp = plain.logp(others, jacobian=False) if others else pt.zeros(())
    graphs = runnable([logp], check_bounds=True) + in_values(plain, derived)
    return Function(plain_values(plain), graphs).bind()


def _is_periodic(function: Callable, points: Sequence[Columns], which: int, index: tuple) -> bool:
    """Whether a turn of one element keeps the density, and at most shifts what is derived."""
    changes = []
    for point in points:
        turned = [np.array(value) for value in point]
        turned[which][index] += TURN
        before, after = function(*point), function(*turned)
        if not np.isclose(before[0], after[0], rtol=1e-9, atol=1e-6):
            return False
        changes.append(np.concatenate(after, axis=None) - np.concatenate(before, axis=None))
    return bool(np.allclose(changes, changes[0], atol=1e-5, equal_nan=True))


def _turned(
    model: pm.Model, columns: Columns, derived: Sequence[Tensor]
) -> Iterator[tuple[int, np.ndarray]]:
    """Each free variable with draws on both sides of its cut, by position, and its new draws."""
    for which, (rv, draws) in enumerate(zip(model.free_RVs, columns, strict=True)):
        if (start := turn_start(model, rv)) is None:
            continue
        centre = start + wrap_positive(circular_mean(draws, axis=0) - start)
        turns = np.rint((centre + wrap(draws - centre) - draws) / TURN)
        if not turns.any():
            continue
        function = _consequences(model, rv, derived)
        for index in map(tuple, np.argwhere(turns.any(axis=0))):
            order = np.argsort(draws[:, *index])
            probes = order[np.linspace(0, order.size - 1, PROBES).astype(int)]
            points = [[column[i] for column in columns] for i in probes]
            if not _is_periodic(function, points, which, index):
                turns[:, *index] = 0
        if turns.any():
            yield which, draws + TURN * turns


def centre_angles(idata: xr.DataTree, model: pm.Model) -> None:
    """Move draws to lie around their circular mean, where the model is periodic in them.

    The mean stays in the prior's range, and the Deterministics follow their variables.
    """
    posterior = idata["posterior"].to_dataset()
    arrays = [posterior[rv.name].to_numpy() for rv in model.free_RVs]
    columns = [array.reshape(-1, *array.shape[2:]) for array in arrays]
    derived = [variable for variable in computable(model) if variable.name in posterior]
    if not (turned := dict(_turned(model, columns, derived))):
        return
    columns = [turned.get(which, column) for which, column in enumerate(columns)]
    plain = untransformed(model)
    function = Function(plain_values(plain), in_values(plain, derived)).bind()
    rows = [function(*draw) for draw in zip(*columns, strict=True)]
    columns += [np.array(column) for column in zip(*rows, strict=True)]
    for variable, column in zip([*model.free_RVs, *derived], columns, strict=True):
        old = posterior[variable.name]
        posterior[variable.name] = old.copy(data=column.reshape(old.shape))
    idata["posterior"] = posterior
