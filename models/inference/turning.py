"""Draws of angles, moved by whole turns so that linear summaries hold across the prior's cut."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.transforms import CircularTransform

from circopula.distributions.backend.evaluate import Function, is_data
from circopula.distributions.backend.handover import roots_of
from circopula.distributions.backend.ops import Tensor
from circopula.distributions.backend.pymc_internals import (
    in_values,
    plain_values,
    runnable,
    untransformed,
)
from circopula.distributions.numerics.angles import TURN, circular_mean, wrap, wrap_positive
from circopula.models.inference.transforms import known_bounds, spans_one_turn

# Draws at which a turn is tried on the model. Chosen, not measured: they span the draws' range on
# both sides of the cut, at two evaluations each.
PROBES = 6

type Columns = list[np.ndarray]
"""For each free variable, its draws along the first axis."""


def turn_start(model: pm.Model, rv: Tensor) -> np.ndarray | None:
    """Where the variable's range begins, if it is exactly one turn long."""
    transform = model.rvs_to_transforms[rv]
    if isinstance(transform, CircularTransform):
        return np.array(-np.pi)
    bounds = known_bounds(rv, transform)
    if bounds is None:
        return None
    low, high = bounds
    return low if spans_one_turn(low, high) else None


def computable(model: pm.Model) -> list[Tensor]:
    """The Deterministics that follow from the model's variables, with no noise of their own."""
    return [
        variable
        for variable in model.deterministics
        if all(is_data(root) for root in roots_of([variable], model.basic_RVs))
    ]


def _consequences(model: pm.Model, rv: Tensor, derived: Sequence[Tensor]) -> Callable:
    """A function of the free variables: the log-density less `rv`'s own prior, then `derived`."""
    plain = untransformed(model)
    others = [other for other in model.basic_RVs if other is not rv] + model.potentials
    logp = plain.logp(others, jacobian=False) if others else pt.zeros(())
    graphs = runnable([logp], check_bounds=True) + in_values(plain, derived)
    return Function(plain_values(plain), graphs).bind()


def _is_periodic(
    consequences: Callable, points: Sequence[Columns], variable: int, index: tuple
) -> bool:
    """Whether a turn of one element keeps the density, and at most shifts what is derived."""
    changes = []
    for point in points:
        turned = [np.array(value) for value in point]
        turned[variable][index] += TURN
        before, after = consequences(*point), consequences(*turned)
        logp_before, logp_after = before[0], after[0]
        if not np.isclose(logp_before, logp_after, rtol=1e-9, atol=1e-6):
            return False
        changes.append(np.concatenate(after, axis=None) - np.concatenate(before, axis=None))
    return bool(np.allclose(changes, changes[0], atol=1e-5, equal_nan=True))


def _turns_to_mean(
    model: pm.Model, columns: Columns, variable: int, derived: Sequence[Tensor]
) -> np.ndarray:
    """For each draw of one free variable, the whole turns that bring it nearest to their mean.

    They are 0 for any element that is no angle, or in which the model is not periodic.
    """
    rv, draws = model.free_RVs[variable], columns[variable]
    start = turn_start(model, rv)
    if start is None:
        return np.zeros(draws.shape)
    centre = start + wrap_positive(circular_mean(draws, axis=0) - start)
    turns = np.rint((centre + wrap(draws - centre) - draws) / TURN)
    if not turns.any():
        return turns
    consequences = _consequences(model, rv, derived)
    for index in map(tuple, np.argwhere(turns.any(axis=0))):
        order = np.argsort(draws[:, *index])
        probes = order[np.linspace(0, order.size - 1, PROBES).astype(int)]
        points = [[column[i] for column in columns] for i in probes]
        if not _is_periodic(consequences, points, variable, index):
            turns[:, *index] = 0
    return turns


def _derive(model: pm.Model, derived: Sequence[Tensor], columns: Columns) -> list[np.ndarray]:
    """The draws of each of the `derived` variables, from those of the free ones."""
    plain = untransformed(model)
    function = Function(plain_values(plain), in_values(plain, derived)).bind()
    rows = [function(*draw) for draw in zip(*columns, strict=True)]
    return [np.array(column) for column in zip(*rows, strict=True)]


def centre_angles(idata: xr.DataTree, model: pm.Model) -> None:
    """Move draws to lie around their circular mean, where the model is periodic in them.

    The mean stays in the prior's range, and the Deterministics follow their variables.
    """
    posterior = idata["posterior"].to_dataset()
    arrays = [posterior[rv.name].to_numpy() for rv in model.free_RVs]
    columns = [array.reshape(-1, *array.shape[2:]) for array in arrays]
    derived = [variable for variable in computable(model) if variable.name in posterior]
    all_turns = [_turns_to_mean(model, columns, k, derived) for k in range(len(columns))]
    if not any(turns.any() for turns in all_turns):
        return
    for k, turns in enumerate(all_turns):
        if turns.any():
            columns[k] = columns[k] + TURN * turns
    columns += _derive(model, derived, columns)
    for variable, column in zip([*model.free_RVs, *derived], columns, strict=True):
        old = posterior[variable.name]
        posterior[variable.name] = old.copy(data=column.reshape(old.shape))
    idata["posterior"] = posterior
