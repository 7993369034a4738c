"""A start for a mean direction with covariates: slopes by their periodograms, then levels.

Every estimator and sampler begins here. It treats any marginal as a von Mises.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from circopula.distributions.numerics.angles import TURN, wrap
from circopula.models.data.design import GROUP, Predictor
from circopula.models.data.levels import cells_of
from circopula.models.data.random_terms import RandomTerm
from circopula.models.data.values import Arrays
from circopula.models.estimation.periodogram import (
    Periodogram,
    about_cell_means,
    cell_sums,
    centred_in_cells,
)
from circopula.models.findings import Finding
from circopula.models.specification.specification import Specification

MOST_ROWS = 4000  # that are scanned: more would find only peaks too low to matter
MOST_CELLS = 200  # that are tried for a slope of their own
LEAST_SPREAD = 0.05  # radians, for random effects


class _Readings(NamedTuple):
    """One variable's angles on the full circle, with a row of the design for each."""

    angles: np.ndarray
    arrays: Arrays
    places: np.ndarray
    """In the flattened table of angles."""


class _Direction(NamedTuple):
    """One column's slope in some rows alone, which the model lets differ from the others'."""

    column: int
    values: np.ndarray
    coefficients: np.ndarray


def _readings(spec: Specification, variable: tuple) -> _Readings:
    angles = spec.angles
    wanted = np.zeros(angles.radians.shape, bool)
    wanted[:, *variable] = True
    places = np.flatnonzero(wanted & ~np.isnan(angles.radians))
    if places.size > MOST_ROWS:
        places = np.sort(np.random.default_rng(0).choice(places, MOST_ROWS, replace=False))
    rows, points = np.unravel_index(places, wanted.shape)
    arrays = {}
    for name, values in spec.covariates.arrays()[0].items():
        placed = angles.placed(values, 0)
        arrays[name] = np.broadcast_to(placed, wanted.shape + placed.shape[2:])[rows, points]
    return _Readings(angles.radians[rows, points] * TURN / angles.periods[variable], arrays, places)


def _directions(matrix: np.ndarray, levels: np.ndarray, cells: np.ndarray) -> list[_Direction]:
    """A basis of the slopes within cells, in which each moves as few rows as it can.

    In `warmth * species` these are the species' own slopes, and not their differences.
    """
    centred = centred_in_cells(matrix, cells)
    centred[:, centred.std(axis=0) <= 1e-9 * abs(matrix).max(axis=0)] = 0
    masks = [np.ones(len(matrix), bool)]
    if (combined := cells_of(levels)).max() < MOST_CELLS:
        masks += [combined == cell for cell in range(combined.max() + 1)]
        masks += [column == value for column in levels.T for value in np.unique(column)]
        masks += _first_levels(levels)
    solver, found, spanned = (
        np.linalg.pinv(centred),
        list[_Direction](),
        np.empty((0, len(centred.T))),
    )
    for mask in sorted(masks, key=np.count_nonzero):
        for j in np.flatnonzero(abs(centred[mask]).max(axis=0) > 0):
            values = centred[:, j] * mask
            coefficients = solver @ values
            if abs(centred @ coefficients - values).max() > 1e-6 * abs(values).max():
                continue
            scaled = coefficients * centred.std(axis=0)
            wider = np.vstack([spanned, scaled / np.linalg.norm(scaled)])
            if np.linalg.matrix_rank(wider, 1e-6) == len(wider):
                found.append(_Direction(int(j), values, coefficients))
                spanned = wider
    return found


def _first_levels(levels: np.ndarray) -> list[np.ndarray]:
    """The rows of a factor's first level, which has no column: where none of a run's is set."""
    found, taken = [], np.zeros(len(levels), bool)
    for column in levels.T:
        is_set = column > column.min()
        taken = is_set if (taken & is_set).any() else taken | is_set
        found.append(~taken)
    return [mask for mask in found if mask.any()]


def _inflation(
    spec: Specification, places: np.ndarray, trend: np.ndarray, residuals: np.ndarray
) -> float:
    """How much stronger than white noise the residuals are at the trend's pace, as in an AR(1)."""
    pairs = list(spec.angles.neighbour_pairs().values())
    if spec.structure.independent or spec.angles.periods.ndim or not pairs:
        return 1.0

    def between_neighbours(values: np.ndarray) -> float:
        table = np.full(spec.angles.radians.shape, np.nan, complex)
        table.flat[places] = values
        products = (table[:, pairs[0][0]] * table[:, pairs[0][1]].conj()).real
        return 0.0 if np.isnan(products).all() else float(np.nanmean(products))

    correlation = between_neighbours(residuals - residuals.mean()) / (residuals.var() + 1e-12)
    correlation, cosine = np.clip(correlation, 0, 0.999), between_neighbours(np.exp(1j * trend))
    spectrum = (1 - correlation**2) / (1 - 2 * correlation * cosine + correlation**2)
    return spectrum * places.size / spec.angles.n_used  # a sample's rows are further apart


def _level_effects(angles: np.ndarray, design: np.ndarray) -> np.ndarray:
    """For columns that take two values: exactly from the firmest cells, and then refined."""
    cells = cells_of(design)
    sums, rows = (
        cell_sums(np.exp(1j * angles), cells),
        design[np.unique(cells, return_index=True)[1]],
    )
    basis: list[int] = []
    for cell in np.argsort(-abs(sums), kind="stable"):
        if len(basis) < rows.shape[1] and np.linalg.matrix_rank(rows[[*basis, cell]]) > len(basis):
            basis.append(cell)
    starts = [np.linalg.pinv(rows[basis]) @ np.angle(sums[basis]), np.zeros(rows.shape[1])]
    # Each step minimises a quadratic that lies above the loss, so none goes astray.
    steps = np.linalg.pinv(rows.T * abs(sums) @ rows) @ rows.T
    for effects in starts:
        for _ in range(100):
            effects += steps @ (sums * np.exp(-1j * rows @ effects)).imag
    return max(starts, key=lambda effects: (sums * np.exp(-1j * rows @ effects)).real.sum())


class _Regression:
    """The fit of one variable, on the full circle."""

    def __init__(self, spec: Specification, predictor: Predictor, variable: tuple) -> None:
        self.spec, self.predictor, self.readings = spec, predictor, _readings(spec, variable)
        arrays, size = self.readings.arrays, self.readings.angles.size
        self.matrix = arrays.get("mean", np.empty((size, 0)))
        groups = spec.covariates.design.groups
        self.intercepts = np.eye(len(groups))[arrays[GROUP]] if groups else np.ones((size, 1))
        self.levels = np.column_stack([self.intercepts, self.matrix[:, predictor.is_level]])
        self.coefficients = np.zeros(self.matrix.shape[1])
        self.rivals: list[tuple[str, float, float]] = []
        fixed, measured = cells_of(self.levels), ~predictor.is_level
        codes = [arrays[term.key] for term in predictor.random if term.intercept]
        # Within an animal its own heading cancels. What is constant there must be judged between.
        if codes and (within := cells_of(np.column_stack([fixed, *codes]))).max() < size / 2:
            measured = measured & ~self._fit_slopes(measured, within, 1.0)
        self._fit_slopes(measured, fixed, max([size / (c.max() + 1) for c in codes], default=1.0))
        effects = _level_effects(self._residuals(), self.levels)
        self.means, self.coefficients[predictor.is_level] = np.split(effects, [len(groups or [0])])

    def _residuals(self) -> np.ndarray:
        return self.readings.angles - self.matrix @ self.coefficients

    def _fit_slopes(self, columns: np.ndarray, cells: np.ndarray, inflation: float) -> np.ndarray:
        """Returns the columns that vary within the cells, and so have been fitted."""
        fitted, indices = np.zeros(columns.size, bool), np.flatnonzero(columns)
        if not indices.size:
            return fitted
        if not (directions := _directions(self.matrix[:, indices], self.levels, cells)):
            return fitted
        angles, values = self._residuals(), np.column_stack([each.values for each in directions])
        scan = Periodogram(angles, values, cells, inflation)
        slopes = scan.search()
        if (abs(slopes) > 1).any():  # the slow swings of a series make peaks of their own
            trend = values @ scan.in_radians(slopes)
            residuals = about_cell_means(np.exp(1j * (angles - trend)), cells)
            if (
                seen := _inflation(self.spec, self.readings.places, trend, residuals)
            ) > 1.5 * inflation:
                scan = Periodogram(angles, values, cells, seen)
                slopes = scan.search()
        for direction, slope in zip(directions, scan.in_radians(slopes), strict=True):
            self.coefficients[indices] += slope * direction.coefficients
            fitted[indices] |= direction.coefficients != 0
        for column, rival, chosen in scan.rivals(slopes):
            label = self.predictor.labels[indices[directions[column].column]]
            self.rivals.append((label, rival, chosen))
        return fitted

    def random_effects(self) -> Iterator[tuple[str, np.ndarray]]:
        """By their keys. Each term takes what the earlier ones leave."""
        left = self._residuals() - self.intercepts @ self.means
        for term in self.predictor.random:
            codes = self.readings.arrays[term.key]
            if term.terms:
                covariates = self.readings.arrays[term.slope_key]
                slopes = _slopes_by_level(term, left, covariates, codes)
                left = left - (slopes[codes] * covariates).sum(axis=1)
                yield term.slope_key, slopes.T
            if term.intercept:
                effects = np.zeros(len(term.levels))
                effects[: codes.max() + 1] = np.angle(cell_sums(np.exp(1j * left), codes))
                left = left - effects[codes]
                yield term.key, effects


def _slopes_by_level(
    term: RandomTerm, angles: np.ndarray, covariates: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """(level, covariate): each level's own, where it has enough readings to tell."""
    slopes = np.zeros((len(term.levels), covariates.shape[1]))
    for level in np.unique(codes):
        rows = codes == level
        varies = np.ptp(covariates[rows], axis=0) > 0
        if varies.any() and rows.sum() > varies.sum() + 2:
            scan = Periodogram(angles[rows], covariates[rows][:, varies], np.zeros(rows.sum(), int))
            slopes[level, varies] = scan.in_radians(scan.search())
    return slopes


def _regressions(spec: Specification) -> Iterator[tuple[dict[str, str], list[_Regression], float]]:
    """For each circular family: its variables' names, a fit for each column, and its period."""
    for predictor in (p for p in spec.covariates.design.predictors if p.name == "mean"):
        for family in (f for f in spec.graph.margins.families if f.kind.period):
            variables = [()] if family.columns is None else [(c,) for c in family.columns]
            fits = [_Regression(spec, predictor, variable) for variable in variables]
            yield family.names, fits, family.kind.period or TURN


def mean_start(spec: Specification) -> Arrays:
    """Values of the variables behind the mean direction, by name; none without a formula for it."""
    found = {}
    for names, fits, period in _regressions(spec):
        each = [
            {"mu": wrap(fit.means if spec.covariates.design.groups else fit.means[0])}
            | {"mean": fit.coefficients}
            | dict(fit.random_effects())
            for fit in fits
        ]
        for key in each[0].keys() & names.keys():
            values = np.array([own[key] for own in each]) * period / TURN
            found[names[key]] = values if spec.angles.periods.ndim else values[0]
        for key in each[0].keys() - {"mu", "mean"}:
            spread = np.sqrt((found[names[key]] ** 2).mean(axis=-1))
            least = LEAST_SPREAD * spec.graph.declared.starts[f"{names[key]}_sd"]
            found[f"{names[key]}_sd"] = np.maximum(spread, least)
    return found


def rival_findings(spec: Specification) -> list[Finding]:
    found = []
    for _, fits, period in _regressions(spec):
        for label, *slopes in (rival for fit in fits for rival in fit.rivals):
            rival, chosen = spec.angles.units.length(np.array(slopes) * period / TURN)
            text = (
                f"The slope of {label} is in doubt by whole turns: beside the peak at {chosen:.3g} "
                f"{spec.angles.units.name} a unit, the likelihood has a rival nearly as high or "
                f"higher, at {rival:.3g}. The intervals are for the first alone. More readings, or "
                f"closer values of {label}, would tell them apart."
            )
            found.append(Finding("slope", text, serious=True))
    return found[:3]
