"""Mean directions and concentrations by level, and their differences, with intervals."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph import ancestors
from scipy.special import chdtri

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.numerics.angles import TURN, rayleigh_log_p, resultant, wrap
from circopula.models.data.design import GROUP
from circopula.models.data.values import Arrays
from circopula.models.estimation.plausible import plausible_values
from circopula.models.estimation.point import Point
from circopula.models.estimation.result import Result
from circopula.models.estimation.two_stage_point import concentration_ends
from circopula.models.findings import warn
from circopula.models.prediction.cells import Cells, Chosen, readings
from circopula.models.specification.margins import has_mean, parameters_of
from circopula.models.specification.specification import Specification

COLUMNS = ["estimate", "lower", "upper"]
RAYLEIGH_LEVEL = 0.05  # of the test that a cell has a direction; the conventional one
# These are chosen, not measured.
DIFFERENCE_STEP = 1e-4  # a share of an error, over which any function of the estimate is linear
SAME_ESTIMATE = 1e-9  # a quantity that moves by no more has moved by rounding alone


def _parameter(spec: Specification, of: str) -> str:
    """The name of the marginal's parameter that is asked for."""
    if of not in ("mean", "concentration"):
        raise ValueError(f'of must be "mean" or "concentration", not {of!r}.')
    if "variable" in spec.angles.layout.axes:
        raise ValueError("Effects are for one variable. Fit each of them in a model of its own.")
    kind = spec.graph.margins.families[0].kind
    if parameters := parameters_of(kind):
        name = "mu" if of == "mean" else kind.concentration_name
        if name and name in parameters and kind.period and has_mean(kind):
            return name
    raise ValueError(
        f"{kind.__name__} has no single {'mean direction' if of == 'mean' else of} to compare. "
        'Use a one-mode marginal such as "vonmises" or "jonespewsey".'
    )


def _design_at(spec: Specification, frame: pd.DataFrame) -> Arrays:
    """The design's arrays for the rows of `frame`, as the points of one replicate."""
    arrays, _ = spec.covariates.design.arrays(frame, np.arange(len(frame))[None])
    return arrays


def _is_random_effect(model: pm.Model, name: str) -> bool:
    """Whether it is named as random effects are (`mean_by_animal`), and is not their sd."""
    is_sd = name.endswith("_sd") and name.removesuffix("_sd") in model.named_vars
    return "_by_" in name and not is_sd


def _parameter_at_rows(
    spec: Specification, parameter: str, frame: pd.DataFrame
) -> Callable[[Mapping[str, np.ndarray]], np.ndarray]:
    """A function from one draw to the parameter at each row, with the random effects at zero."""
    model = spec.graph.model
    tensor = getattr(spec.graph.margins.build(_design_at(spec, frame)), parameter)
    needed = set(ancestors([tensor], blockers=model.free_RVs))
    inputs = [rv for rv in model.free_RVs if rv in needed]
    function = Function(inputs, [tensor]).load(spec.data).bind()
    names = [rv.name for rv in inputs]
    zeroed = {name for name in names if _is_random_effect(model, name)}

    def at_rows(draw: Mapping[str, np.ndarray]) -> np.ndarray:
        arguments = [np.zeros_like(draw[name]) if name in zeroed else draw[name] for name in names]
        return np.broadcast_to(np.ravel(function(*arguments)[0]), len(frame))

    return at_rows


def _cells(
    spec: Specification,
    columns: Sequence[str],
    of: str,
    at: Chosen | None,
    compared: Sequence[str],
    group: str | None,
) -> Cells:
    """`Cells.of`, by the caller's names. The fit keeps the column `group` as `GROUP`."""
    design = spec.covariates.design
    _, frame = readings(spec)
    group_was_renamed = group and design.groups and group not in design.columns

    def in_fit(name: str) -> str:
        return GROUP if group_was_renamed and name == group else name

    cells = Cells.of(
        design,
        frame,
        columns=[in_fit(name) for name in columns],
        at={in_fit(name): values for name, values in (at or {}).items()},
        of=of,
        compared=[in_fit(name) for name in compared],
    )
    return replace(cells, index=cells.index.set_names(list(columns)))


def _cell_averages(
    spec: Specification, parameter: str, cells: Cells, period: float | None
) -> Callable[[Arrays], np.ndarray]:
    """A function from draws to (draw, cell): the parameter, averaged over each cell's rows."""
    at_rows = _parameter_at_rows(spec, parameter, cells.frame)
    role = spec.graph.declared.roles.get(parameter)

    def of_one_draw(draw: Mapping[str, np.ndarray]) -> np.ndarray:
        values = at_rows(draw).reshape(len(cells.index), -1)
        if period:
            return np.angle(np.exp(1j * values * TURN / period) @ cells.weights) * period / TURN
        if role and role.angular:  # a spread σ, of which 1/σ² is on the scale of κ
            values = values**-2
        return values @ cells.weights / cells.weights.sum()

    def averages(draws: Arrays) -> np.ndarray:
        count = min(map(len, draws.values()), default=0)
        rows = [of_one_draw({name: draws[name][i] for name in draws}) for i in range(count)]
        return np.reshape(rows, (-1, len(cells.index)))

    return averages


def _has_direction(angles: np.ndarray, period: float, fitted: int = 1) -> bool:
    """Whether Rayleigh's test rejects uniformity, after so many directions have been fitted."""
    log_p = rayleigh_log_p(angles.size, abs(resultant(angles, period)))
    return bool(-2 * log_p > chdtri(2 * fitted, RAYLEIGH_LEVEL))


def _directionless(result: Result, cells: Cells, period: float) -> np.ndarray:
    """Which cells' readings may be uniform, both as they are and about their fitted means."""
    spec = result.spec
    angles, frame = readings(spec)
    names = [rv.name for rv in spec.graph.model.free_RVs]
    typical = dict(zip(names, map(np.asarray, result.typical_draw()), strict=True))
    residuals = angles - _parameter_at_rows(spec, "mu", frame)(typical)

    arrays = _design_at(spec, frame)
    groups = arrays[GROUP][0] if GROUP in arrays else np.zeros(len(frame), int)
    intercepts = np.eye(groups.max() + 1)[groups]
    terms = np.column_stack([intercepts, *arrays.get("mean", [])])

    def may_be_uniform(members: np.ndarray) -> bool:
        if not members.any() or _has_direction(angles[members], period):
            return False
        return not _has_direction(residuals[members], period, np.linalg.matrix_rank(terms[members]))

    return np.array([may_be_uniform(members) for members in cells.members])


def _estimable(spec: Specification, cells: Cells) -> np.ndarray:
    """Which cells rest only on combinations of levels that have readings."""
    _, known = spec.covariates.design.arrays(cells.frame, np.arange(len(cells.frame)))
    return known.reshape(len(cells.index), -1).all(axis=1)


def _labels_as_text(labels: Iterable[object]) -> str:
    """Rows' labels for a message, such as "male, control; male, shifted"."""
    texts = [
        ", ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels
    ]
    return "; ".join(texts)


@dataclass(frozen=True)
class _Effects:
    """Mean directions in radians, concentrations, or differences of either, for a table's rows."""

    index: pd.Index
    draws: np.ndarray
    """(draw, row)."""
    anchors: np.ndarray
    """(anchor, row), at `Plausible.anchors`: the estimate and a moved one; none of a posterior."""
    directionless: np.ndarray
    """(row,): whose interval is the whole circle."""
    period: float | None
    """None for concentrations."""

    @classmethod
    def of(
        cls,
        result: Result,
        columns: Sequence[str],
        of: str,
        at: Chosen | None,
        compared: Sequence[str],
        group: str | None,
    ) -> "_Effects":
        """The parameter `of` in each cell of `columns`, with warnings of what cannot be trusted."""
        spec = result.spec
        parameter = _parameter(spec, of)
        cells = _cells(spec, columns, of, at, compared, group)
        period = float(spec.angles.periods) if of == "mean" else None
        averages = _cell_averages(spec, parameter, cells, period)

        # Near the uniform law log κ has no finite error. So a point estimate's errors are shrunk,
        # carried to κ's own scale as differences, and enlarged again there.
        domain = None
        if isinstance(result, Point):
            domain = spec.graph.margins.concentrations().get(parameter)
        plausible = plausible_values(result, DIFFERENCE_STEP if domain else 1.0)
        if plausible.doubt:
            warn(plausible.doubt)

        directionless = np.zeros(len(cells.index), bool)
        if period:
            directionless = _directionless(result, cells, period)
        if directionless.any():
            warn(
                "There is no preferred direction for "
                f"{_labels_as_text(cells.index[directionless])}: those readings may be uniform "
                f"(Rayleigh's test, p > {RAYLEIGH_LEVEL}). So the interval of that mean, and of "
                "its contrasts, is the whole circle."
            )

        draws, anchors = averages(plausible.draws), averages(plausible.anchors)
        if domain:
            estimate = anchors[0]
            draws = concentration_ends(domain, estimate, (draws - estimate) / DIFFERENCE_STEP)

        estimable = _estimable(spec, cells)
        if not estimable.all():
            warn(
                f"There is no estimate for {_labels_as_text(cells.index[~estimable])}, since there "
                f"are no readings of {'; '.join(spec.covariates.design.empty_cells[:5])}."
            )
            draws[:, ~estimable] = np.nan
            anchors[:, ~estimable] = np.nan
        return cls(cells.index, draws, anchors, directionless & estimable, period)

    def differences(self, later: np.ndarray, earlier: np.ndarray, index: pd.Index) -> "_Effects":
        """The rows at the positions `later`, less those at `earlier`."""
        return replace(
            self,
            index=index,
            draws=self.draws[:, later] - self.draws[:, earlier],
            anchors=self.anchors[:, later] - self.anchors[:, earlier],
            directionless=self.directionless[later] | self.directionless[earlier],
        )

    def _wrapped(self, values: np.ndarray) -> np.ndarray:
        return wrap(values, self.period) if self.period else values

    def _estimates(self) -> np.ndarray:
        if len(self.anchors):
            return self._wrapped(self.anchors[0])
        if self.period:
            to_phase = TURN / self.period  # not by `resultant`, which would warn of a row of NaN
            return np.angle(np.exp(1j * to_phase * self.draws).mean(axis=0)) / to_phase
        return self.draws.mean(axis=0)

    def intervals(self, prob: float) -> np.ndarray:
        """(row, 3): the estimate, within half a period of zero, and the ends on either side."""
        if not 0 < prob < 1:
            raise ValueError(f"prob must lie between 0 and 1, not {prob}.")
        estimates = self._estimates()
        tails = [(1 - prob) / 2, (1 + prob) / 2]
        ends = estimates + np.quantile(self._wrapped(self.draws - estimates), tails, axis=0)
        # The later anchors move only the parameters that have no standard error.
        moved = (abs(self._wrapped(self.anchors[1:] - estimates)) > SAME_ESTIMATE).any(axis=0)
        lacks_error = moved & ~self.directionless
        if lacks_error.any():
            warn(
                f"There is no interval for {_labels_as_text(self.index[lacks_error])}: it rests on "
                "an estimate that has no standard error. Use sample()."
            )
        return np.column_stack([estimates, *np.where(lacks_error, np.nan, ends)])


def means(
    result: Result,
    columns: str | Sequence[str],
    of: str,
    at: Chosen | None,
    prob: float,
    group: str | None,
) -> pd.DataFrame:
    """See `Fit.means`."""
    names = [columns] if isinstance(columns, str) else list(columns)
    effects = _Effects.of(result, names, of, at, compared=names, group=group)
    table = effects.intervals(prob)
    units = result.spec.angles.units
    if period := effects.period:
        table = units.direction(table, period)
        table[effects.directionless, 1:] = units.whole_circle(period)
    return pd.DataFrame(table, effects.index, COLUMNS)


def _pairs_of_cells(
    cells: pd.Index, column: str, strata: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    """Each pair of levels of `column` in each stratum: the later cell, the earlier, and a label."""
    level_count = len(cells.unique(column))
    if level_count < 2:
        raise ValueError(f"A contrast needs two values of {column} or more.")
    # `column` changes fastest, so each stratum is a run of cells.
    pairs: list[tuple[int, int]] = []
    for first in range(0, len(cells), level_count):
        pairs += combinations(range(first, first + level_count), 2)
    earlier, later = np.transpose(pairs)
    levels = cells.get_level_values(column)
    index = pd.Index([f"{levels[b]} - {levels[a]}" for a, b in pairs], name=column)
    if strata:
        of_strata = [cells.get_level_values(name)[later] for name in strata]
        index = pd.MultiIndex.from_arrays([*of_strata, index])
    return later, earlier, index


def contrasts(
    result: Result,
    column: str,
    by: str | Sequence[str] | None,
    of: str,
    at: Chosen | None,
    prob: float,
    group: str | None,
) -> pd.DataFrame:
    """See `Fit.contrasts`."""
    if not isinstance(column, str):
        raise TypeError("contrasts compares the levels of one column. Give the others as by=.")
    strata = [by] if isinstance(by, str) else list(by or [])
    effects = _Effects.of(result, [*strata, column], of, at, compared=[column], group=group)
    later, earlier, index = _pairs_of_cells(effects.index, column, strata)
    effects = effects.differences(later, earlier, index)
    table = effects.intervals(prob)
    if period := effects.period:
        table[effects.directionless, 1:] = -period / 2, period / 2
        table = result.spec.angles.units.length(table)
    return pd.DataFrame(table, index, COLUMNS)
