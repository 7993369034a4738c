"""Mean directions and concentrations by level, and their differences, with intervals."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd
from pytensor.graph import ancestors
from scipy.special import chdtri

from circopula.distributions.backend.evaluate import Function
from circopula.distributions.numerics.angles import (
    TURN,
    rayleigh_log_p,
    resultant,
    wrap,
)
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
LINEAR = 1e-4  # of an error, over which any function of the estimate is linear
UNIFORM = 0.05  # the level of the test that a group has a direction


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


def _design(spec: Specification, frame: pd.DataFrame) -> Arrays:
    return spec.covariates.design.arrays(frame, np.arange(len(frame))[None])[0]


def _at_rows(
    spec: Specification, parameter: str, frame: pd.DataFrame
) -> Callable[[Arrays, int], np.ndarray]:
    """(draws, i) ↦ the parameter at each row in draw i, with the random effects at zero."""
    model = spec.graph.model
    tensor = getattr(spec.graph.margins.build(_design(spec, frame)), parameter)
    needed = set(ancestors([tensor], blockers=model.free_RVs))
    inputs = [rv for rv in model.free_RVs if rv in needed]
    function = Function(inputs, [tensor]).load(spec.data).bind()
    kept = {
        rv.name: "_by_" not in rv.name
        or (rv.name.endswith("_sd") and rv.name[:-3] in model.named_vars)
        for rv in inputs
    }

    def values(draws: Arrays, i: int) -> np.ndarray:
        found = function(*(draws[name][i] * keep for name, keep in kept.items()))[0]
        return np.broadcast_to(np.ravel(found), len(frame))

    return values


def _has_direction(angles: np.ndarray, period: float, fitted: int = 1) -> bool:
    """Rayleigh's test, after so many directions have been fitted."""
    log_p = rayleigh_log_p(angles.size, abs(resultant(angles, period)))
    return bool(-2 * log_p > chdtri(2 * fitted, UNIFORM))


def _directionless(result: Result, cells: Cells, period: float) -> np.ndarray:
    """The cells whose readings may be uniform, both as they are and about their fitted means."""
    spec = result.spec
    angles, frame = readings(spec)
    names = (rv.name for rv in spec.graph.model.free_RVs)
    typical = {n: np.asarray(v)[None] for n, v in zip(names, result.typical_draw(), strict=True)}
    residuals = angles - _at_rows(spec, "mu", frame)(typical, 0)
    arrays = _design(spec, frame)
    groups = arrays[GROUP][0] if GROUP in arrays else np.zeros(len(frame), int)
    terms = np.column_stack([np.eye(groups.max() + 1)[groups], *arrays.get("mean", [])])
    return np.array(
        [
            own.any()
            and not _has_direction(angles[own], period)
            and not _has_direction(residuals[own], period, np.linalg.matrix_rank(terms[own]))
            for own in cells.members
        ]
    )


def _listed(labels: Iterable[object]) -> str:
    return "; ".join(", ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in labels)


@dataclass(frozen=True)
class _Effects:
    """Quantities in radians, with a column for each row of the table."""

    index: pd.Index
    draws: np.ndarray
    anchors: np.ndarray
    """At `Plausible.anchors`."""
    directionless: np.ndarray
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
        spec, parameter = result.spec, _parameter(result.spec, of)
        design, frame = spec.covariates.design, readings(spec)[1]
        # The fit keeps its groups as GROUP, whatever their column was called.
        inner = {group: GROUP} if group and design.groups and group not in design.columns else {}
        named, varied = ([inner.get(c, c) for c in each] for each in (columns, compared))
        chosen = {inner.get(c, c): values for c, values in (at or {}).items()}
        cells = Cells.of(design, frame, named, chosen, of, varied)
        cells = replace(cells, index=cells.index.set_names(list(columns)))
        period = float(spec.angles.periods) if of == "mean" else None
        at_rows, weights = _at_rows(spec, parameter, cells.frame), cells.weights
        role = spec.graph.declared.roles.get(parameter)

        def averaged(draws: Arrays, i: int) -> np.ndarray:
            values = at_rows(draws, i).reshape(len(cells.index), -1)
            if period:
                return np.angle(np.exp(1j * values * TURN / period) @ weights) * period / TURN
            # A spread falls as the concentration rises; 1/σ² is on the scale of κ.
            return (values**-2 if role and role.angular else values) @ weights / weights.sum()

        def each(draws: Arrays) -> np.ndarray:
            count = min(map(len, draws.values()), default=0)
            return np.reshape([averaged(draws, i) for i in range(count)], (-1, len(cells.index)))

        # Near the uniform law log κ has no finite error, so a point's is carried to κ's own scale.
        domain = spec.graph.margins.concentrations().get(parameter)
        domain = domain if isinstance(result, Point) else None
        plausible = plausible_values(result, LINEAR if domain else 1.0)
        if plausible.doubt:
            warn(plausible.doubt)
        lost = _directionless(result, cells, period) if period else np.zeros(len(cells.index), bool)
        if lost.any():
            warn(
                f"There is no preferred direction for {_listed(cells.index[lost])}: those readings "
                f"may be uniform (Rayleigh's test, p > {UNIFORM}). So the interval of that mean, "
                "and of its contrasts, is the whole circle."
            )
        draws, anchors = each(plausible.draws), each(plausible.anchors)
        if domain:
            draws = concentration_ends(domain, anchors[0], (draws - anchors[0]) / LINEAR)
        known = design.arrays(cells.frame, np.arange(len(cells.frame)))[1]
        if not (estimable := known.reshape(len(cells.index), -1).all(axis=1)).all():
            warn(
                f"There is no estimate for {_listed(cells.index[~estimable])}, since there are no "
                f"readings of {'; '.join(design.empty_cells[:5])}."
            )
            draws[:, ~estimable], anchors[:, ~estimable] = np.nan, np.nan
        return cls(cells.index, draws, anchors, lost & estimable, period)

    def differences(self, later: np.ndarray, earlier: np.ndarray, index: pd.Index) -> "_Effects":
        return replace(
            self,
            index=index,
            draws=self.draws[:, later] - self.draws[:, earlier],
            anchors=self.anchors[:, later] - self.anchors[:, earlier],
            directionless=self.directionless[later] | self.directionless[earlier],
        )

    def _short(self, differences: np.ndarray) -> np.ndarray:
        return wrap(differences, self.period) if self.period else differences

    def intervals(self, prob: float) -> np.ndarray:
        """(row, 3): the estimate, within half a period of zero, and the ends on either side."""
        if not 0 < prob < 1:
            raise ValueError(f"prob must lie between 0 and 1, not {prob}.")
        if len(self.anchors):
            centre = self._short(self.anchors[0])
        elif self.period:
            turns = TURN / self.period
            centre = np.angle(np.exp(1j * turns * self.draws).mean(axis=0)) / turns
        else:
            centre = self.draws.mean(axis=0)
        tails = [(1 - prob) / 2, (1 + prob) / 2]
        ends = centre + np.quantile(self._short(self.draws - centre), tails, axis=0)
        unknown = (abs(self._short(self.anchors[1:] - centre)) > 1e-9).any(axis=0)
        if (unknown := unknown & ~self.directionless).any():
            warn(
                f"There is no interval for {_listed(self.index[unknown])}: it rests on an estimate "
                "that has no standard error. Use sample()."
            )
        return np.column_stack([centre, *np.where(unknown, np.nan, ends)])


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
    table, units = effects.intervals(prob), result.spec.angles.units
    if period := effects.period:
        table = units.direction(table, period)
        table[effects.directionless, 1:] = units.whole_circle(period)
    return pd.DataFrame(table, effects.index, COLUMNS)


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
    cells, levels = effects.index, effects.index.unique(column)
    if len(levels) < 2:
        raise ValueError(f"A contrast needs two values of {column} or more.")
    pairs = np.array([*combinations(range(len(levels)), 2)])
    earlier, later = (np.arange(0, len(cells), len(levels))[:, None, None] + pairs).reshape(-1, 2).T
    own = cells.get_level_values(column)
    labels = [f"{own[b]} - {own[a]}" for a, b in zip(earlier, later, strict=True)]
    index = pd.Index(labels, name=column)
    if strata:
        index = pd.MultiIndex.from_arrays(
            [*(cells.get_level_values(s)[later] for s in strata), index]
        )
    effects = effects.differences(later, earlier, index)
    table = effects.intervals(prob)
    if period := effects.period:
        table[effects.directionless, 1:] = -period / 2, period / 2
        table = result.spec.angles.units.length(table)
    return pd.DataFrame(table, index, COLUMNS)
