"""A start for a mean direction with covariates: slopes by their periodograms, then levels.

Every estimator and sampler begins here. It treats any marginal as a von Mises. A cell is a cell of
the design: the rows that have the same level of every factor.
"""

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from circopula.distributions.numerics.angles import TURN, wrap
from circopula.models.data.design import GROUP, Predictor
from circopula.models.data.levels import cells_of
from circopula.models.data.random_terms import RandomTerm
from circopula.models.data.values import Arrays
from circopula.models.estimation.columns import Column
from circopula.models.estimation.periodogram import (
    Periodogram,
    about_cell_means,
    cell_sums,
    centred_in_cells,
)
from circopula.models.findings import Finding
from circopula.models.specification.specification import Specification

# All are chosen, not measured.
MOST_ROWS = 4000  # that are scanned: more would find only peaks too low to matter
MOST_CELLS = 200  # that are tried for a slope of their own, each at the cost of a matrix rank
LEAST_SD_SHARE = 0.05  # of its default start, for the sd of random effects, which must not be 0
RESCAN_RATIO = 1.5  # a scan is repeated if it allowed for this many times too little dependence
LEVEL_ITERATIONS = 100  # that refine the effects of levels; each is one small matrix product
MOST_RIVALS_NAMED = 3  # in the findings of one fit


class _Readings(NamedTuple):
    """One variable's angles on the full circle, with a row of each design array for each."""

    angles: np.ndarray
    arrays: Arrays
    places: np.ndarray
    """Where they are in the flattened table of angles."""


class _Slope(NamedTuple):
    """One column's slope in some rows alone, which the model lets differ from the others'."""

    column: int
    values: np.ndarray
    """The centred column in those rows, and zero in the others."""
    coefficients: np.ndarray
    """The combination of the model's columns that gives `values`."""


class _RivalSlope(NamedTuple):
    """Two peaks of a slope, in radians of the full circle for each unit of the covariate."""

    label: str
    rival: float
    chosen: float


class _FamilyFit(NamedTuple):
    """The regressions of the variables that have one family of marginals, on the full circle."""

    names: dict[str, str]
    """The model's name for each key of the estimates."""
    period: float
    estimates: list[Arrays]
    """For each variable: "mu", "mean" for the coefficients, and the random effects."""
    rivals: list[_RivalSlope]


# A fit needs the scan for its start, for the marginal fitted alone, and for its findings.
_FAMILY_FITS = WeakKeyDictionary[Specification, list[_FamilyFit]]()


def _readings(spec: Specification, variable: Column) -> _Readings:
    angles = spec.angles
    shape = angles.radians.shape
    in_variable = np.zeros(shape, bool)
    in_variable[:, *variable] = True
    places = np.flatnonzero(in_variable & ~np.isnan(angles.radians))
    if places.size > MOST_ROWS:
        places = np.sort(np.random.default_rng(0).choice(places, MOST_ROWS, replace=False))
    rows, points = np.unravel_index(places, shape)
    arrays = {}
    for name, values in spec.covariates.arrays()[0].items():
        placed = angles.placed(values, 0)
        arrays[name] = np.broadcast_to(placed, shape + placed.shape[2:])[rows, points]
    return _Readings(angles.radians[rows, points] * TURN / angles.periods[variable], arrays, places)


def _rows_of_first_levels(levels: np.ndarray) -> list[np.ndarray]:
    """Masks that include those of each factor's first level, which has no column of its own.

    A factor is a run of columns that are never set together, and its first level is where none is.
    """
    masks = []
    set_in_run = np.zeros(len(levels), bool)
    for column in levels.T:
        is_set = column > column.min()
        starts_new_run = (set_in_run & is_set).any()
        set_in_run = is_set if starts_new_run else set_in_run | is_set
        if not set_in_run.all():
            masks.append(~set_in_run)
    return masks


def _row_subsets(levels: np.ndarray) -> list[np.ndarray]:
    """Masks of the rows that might have a slope of their own, smallest first."""
    masks = [np.ones(len(levels), bool)]
    cells = cells_of(levels)
    if cells.max() < MOST_CELLS:
        masks += [cells == cell for cell in range(cells.max() + 1)]
        masks += [column == value for column in levels.T for value in np.unique(column)]
        masks += _rows_of_first_levels(levels)
    return sorted(masks, key=np.count_nonzero)


def _slope_basis(matrix: np.ndarray, levels: np.ndarray, cells: np.ndarray) -> list[_Slope]:
    """A basis of the slopes within cells, in which each moves as few rows as it can.

    In `warmth * species` these are the species' own slopes, and not their differences.
    """
    centred = centred_in_cells(matrix, cells)
    is_constant = centred.std(axis=0) <= 1e-9 * abs(matrix).max(axis=0)
    centred[:, is_constant] = 0
    pseudo_inverse = np.linalg.pinv(centred)
    basis = []
    spanned = np.empty((0, centred.shape[1]))
    for rows in _row_subsets(levels):
        for column in np.flatnonzero(abs(centred[rows]).max(axis=0) > 0):
            values = centred[:, column] * rows
            coefficients = pseudo_inverse @ values
            if abs(centred @ coefficients - values).max() > 1e-6 * abs(values).max():
                continue  # the model has no such slope
            scaled = coefficients * centred.std(axis=0)
            wider = np.vstack([spanned, scaled / np.linalg.norm(scaled)])
            if np.linalg.matrix_rank(wider, 1e-6) == len(wider):
                basis.append(_Slope(int(column), values, coefficients))
                spanned = wider
    return basis


def _noise_inflation(
    spec: Specification, places: np.ndarray, trend: np.ndarray, residuals: np.ndarray
) -> float:
    """How much stronger than white noise the residuals are at the trend's frequency.

    It is the spectrum of an AR(1) that has their correlation between nearest neighbours.
    """
    neighbour_classes = list(spec.angles.neighbour_pairs().values())
    if spec.structure.independent or spec.angles.periods.ndim or not neighbour_classes:
        return 1.0
    first, second = neighbour_classes[0]

    def mean_product_of_neighbours(values: np.ndarray) -> float:
        table = np.full(spec.angles.radians.shape, np.nan, complex)
        table.flat[places] = values
        products = (table[:, first] * table[:, second].conj()).real
        return 0.0 if np.isnan(products).all() else float(np.nanmean(products))

    covariance = mean_product_of_neighbours(residuals - residuals.mean())
    correlation = np.clip(covariance / (residuals.var() + 1e-12), 0, 0.999)
    cosine = mean_product_of_neighbours(np.exp(1j * trend))
    spectrum = (1 - correlation**2) / (1 - 2 * correlation * cosine + correlation**2)
    return spectrum * places.size / spec.angles.n_used  # a subsample's rows are further apart


def _level_effects(angles: np.ndarray, design: np.ndarray) -> np.ndarray:
    """The effects of columns that take two values each, which maximise the summed cosines.

    There are two starts: zero, and the exact fit to the cells with the longest resultants.
    """
    cells = cells_of(design)
    resultants = cell_sums(np.exp(1j * angles), cells)
    _, first_of_cell = np.unique(cells, return_index=True)
    rows = design[first_of_cell]
    n_effects = rows.shape[1]
    basis: list[int] = []
    for cell in np.argsort(-abs(resultants), kind="stable"):
        if len(basis) < n_effects and np.linalg.matrix_rank(rows[[*basis, cell]]) > len(basis):
            basis.append(cell)
    starts = [np.linalg.pinv(rows[basis]) @ np.angle(resultants[basis]), np.zeros(n_effects)]

    def residuals(effects: np.ndarray) -> np.ndarray:
        return resultants * np.exp(-1j * rows @ effects)

    # Each step minimises a quadratic that lies above the loss, so none goes astray.
    to_step = np.linalg.pinv(rows.T * abs(resultants) @ rows) @ rows.T
    for effects in starts:
        for _ in range(LEVEL_ITERATIONS):
            effects += to_step @ residuals(effects).imag
    return max(starts, key=lambda effects: residuals(effects).real.sum())


def _slopes_by_level(
    term: RandomTerm, angles: np.ndarray, covariates: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """The random slopes (level, covariate). They are zero where a level has too few readings."""
    slopes = np.zeros((len(term.levels), covariates.shape[1]))
    for level in np.unique(codes):
        rows = codes == level
        varies = np.ptp(covariates[rows], axis=0) > 0
        if varies.any() and rows.sum() > varies.sum() + 2:
            one_cell = np.zeros(rows.sum(), int)
            scan = Periodogram(angles[rows], covariates[rows][:, varies], one_cell)
            slopes[level, varies] = scan.in_radians(scan.search())
    return slopes


class _Regression:
    """The fit of one variable, on the full circle. It is made when the object is."""

    def __init__(self, spec: Specification, predictor: Predictor, variable: Column) -> None:
        self.spec = spec
        self.predictor = predictor
        self.readings = _readings(spec, variable)
        arrays = self.readings.arrays
        size = self.readings.angles.size
        groups = spec.covariates.design.groups
        self.matrix = arrays.get("mean", np.empty((size, 0)))
        self.intercepts = np.eye(len(groups))[arrays[GROUP]] if groups else np.ones((size, 1))
        self.levels = np.column_stack([self.intercepts, self.matrix[:, predictor.is_level]])
        self.coefficients = np.zeros(self.matrix.shape[1])
        self.rivals: list[_RivalSlope] = []

        self._fit_all_slopes()
        effects = _level_effects(self._residuals(), self.levels)
        n_means = self.intercepts.shape[1]
        self.means = effects[:n_means]
        self.coefficients[predictor.is_level] = effects[n_means:]

    def _residuals(self) -> np.ndarray:
        return self.readings.angles - self.matrix @ self.coefficients

    def _fit_all_slopes(self) -> None:
        """Fits slopes within the levels of random intercepts if it can, and else between them.

        Within an animal, say, its own heading cancels. What is constant there must be judged
        between animals, whose readings then count as one each.
        """
        size = self.readings.angles.size
        fixed_cells = cells_of(self.levels)
        unfitted = ~self.predictor.is_level
        codes = [self.readings.arrays[term.key] for term in self.predictor.random if term.intercept]
        readings_per_level = 1.0
        if codes:
            readings_per_level = max(size / (code.max() + 1) for code in codes)
            random_cells = cells_of(np.column_stack([fixed_cells, *codes]))
            if random_cells.max() < size / 2:  # a cell has two readings or more, on average
                unfitted &= ~self._fit_slopes(unfitted, random_cells, inflation=1.0)
        self._fit_slopes(unfitted, fixed_cells, inflation=readings_per_level)

    def _search(
        self, columns: np.ndarray, cells: np.ndarray, inflation: float
    ) -> tuple[Periodogram, np.ndarray]:
        """The periodogram of the residuals in these columns, and its best slopes in turns."""
        angles = self._residuals()
        scan = Periodogram(angles, columns, cells, inflation)
        slopes = scan.search()
        if (abs(slopes) > 1).any():  # the slow swings of a series make peaks of their own
            trend = columns @ scan.in_radians(slopes)
            residuals = about_cell_means(np.exp(1j * (angles - trend)), cells)
            seen_inflation = _noise_inflation(self.spec, self.readings.places, trend, residuals)
            if seen_inflation > RESCAN_RATIO * inflation:
                scan = Periodogram(angles, columns, cells, seen_inflation)
                slopes = scan.search()
        return scan, slopes

    def _fit_slopes(self, wanted: np.ndarray, cells: np.ndarray, inflation: float) -> np.ndarray:
        """Fits those of the `wanted` columns that vary within the cells, and returns their mask."""
        fitted = np.zeros(wanted.size, bool)
        indices = np.flatnonzero(wanted)
        if not indices.size:
            return fitted
        basis = _slope_basis(self.matrix[:, indices], self.levels, cells)
        if not basis:
            return fitted
        columns = np.column_stack([member.values for member in basis])
        scan, slopes = self._search(columns, cells, inflation)
        for member, slope in zip(basis, scan.in_radians(slopes), strict=True):
            self.coefficients[indices] += slope * member.coefficients
            fitted[indices] |= member.coefficients != 0
        for rival in scan.rivals(slopes):
            label = self.predictor.labels[indices[basis[rival.column].column]]
            self.rivals.append(_RivalSlope(label, rival.slope, rival.chosen))
        return fitted

    def _random_effects(self) -> Iterator[tuple[str, np.ndarray]]:
        """Yields each random term's key and effects. Each takes what the earlier ones leave."""
        remainder = self._residuals() - self.intercepts @ self.means
        for term in self.predictor.random:
            codes = self.readings.arrays[term.key]
            if term.terms:
                covariates = self.readings.arrays[term.slope_key]
                slopes = _slopes_by_level(term, remainder, covariates, codes)
                remainder = remainder - (slopes[codes] * covariates).sum(axis=1)
                yield term.slope_key, slopes.T
            if term.intercept:
                effects = np.zeros(len(term.levels))
                effects[: codes.max() + 1] = np.angle(cell_sums(np.exp(1j * remainder), codes))
                remainder = remainder - effects[codes]
                yield term.key, effects

    def estimates(self) -> Arrays:
        mu = wrap(self.means if self.spec.covariates.design.groups else self.means[0])
        return {"mu": mu, "mean": self.coefficients} | dict(self._random_effects())


def _fit_families(spec: Specification) -> Iterator[_FamilyFit]:
    for predictor in spec.covariates.design.predictors:
        if predictor.name != "mean":
            continue
        for family in spec.graph.margins.families:
            if not family.kind.period:
                continue
            variables = [()] if family.columns is None else [(k,) for k in family.columns]
            fits = [_Regression(spec, predictor, variable) for variable in variables]
            estimates = [fit.estimates() for fit in fits]
            rivals = [rival for fit in fits for rival in fit.rivals]
            yield _FamilyFit(family.names, family.kind.period, estimates, rivals)


def _family_fits(spec: Specification) -> list[_FamilyFit]:
    """A fit for each circular family. They are made once for a specification."""
    if spec not in _FAMILY_FITS:
        _FAMILY_FITS[spec] = list(_fit_families(spec))
    return _FAMILY_FITS[spec]


def mean_start(spec: Specification) -> Arrays:
    """Values of the variables behind the mean direction, by name; none without a formula for it."""
    start = {}
    for family in _family_fits(spec):
        keys = family.estimates[0].keys()
        for key in keys & family.names.keys():
            on_full_circle = np.array([estimates[key] for estimates in family.estimates])
            values = on_full_circle * family.period / TURN
            start[family.names[key]] = values if spec.angles.periods.ndim else values[0]
        for key in keys - {"mu", "mean"}:
            name = family.names[key]
            sd = np.sqrt((start[name] ** 2).mean(axis=-1))
            least_sd = LEAST_SD_SHARE * spec.graph.declared.starts[f"{name}_sd"]
            start[f"{name}_sd"] = np.maximum(sd, least_sd)
    return start


def rival_findings(spec: Specification) -> list[Finding]:
    """Warnings about slopes whose periodogram has a second peak that is about as high."""
    units = spec.angles.units
    findings = []
    for family in _family_fits(spec):
        for label, *slopes in family.rivals:
            rival, chosen = units.length(np.array(slopes) * family.period / TURN)
            text = (
                f"The slope of {label} is in doubt by whole turns: beside the peak at {chosen:.3g} "
                f"{units.name} a unit, the likelihood has a rival nearly as high or "
                f"higher, at {rival:.3g}. The intervals are for the first alone. More readings, or "
                f"closer values of {label}, would tell them apart."
            )
            findings.append(Finding("slope", text, serious=True))
    return findings[:MOST_RIVALS_NAMED]
