"""Whether there is a preferred direction, and whether each term matters.

Each statistic is that of independent angles, divided by the factor by which the dependence inflates
the variance of what it tests (Rao and Scott 1981). That factor is estimated, so p is from an F law.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from scipy.special import chdtrc, fdtrc

from circopula.distributions.numerics.angles import TURN, rayleigh_log_p, resultant
from circopula.models.data.design import GROUP
from circopula.models.estimation import sandwich, starts
from circopula.models.estimation.columns import circular_columns
from circopula.models.estimation.coordinates import mean_mask
from circopula.models.estimation.identification import has_random_effects
from circopula.models.estimation.result import Result
from circopula.models.estimation.two_stage_point import ENDLESS_FREEDOM, TwoStagePoint
from circopula.models.estimation.two_stages import draft, first_stage
from circopula.models.inference.optimise import maximise
from circopula.models.runtime.parallel import blas_threads
from circopula.models.specification.specification import Specification


class Row(NamedTuple):
    statistic: float
    df: int
    p: float


class Term(NamedTuple):
    """A term of the design, as linear constraints (constraint, coordinate)."""

    label: str
    constraints: np.ndarray
    """They are zero if the term has no effect."""
    interactions: np.ndarray
    """The constraints of the interactions that hold the term, which both models go without."""


def _uniformity_test(spec: Specification, x: np.ndarray, angles: np.ndarray, period: float) -> Row:
    """Rayleigh's test of one variable."""
    count = int(np.isfinite(angles).sum())
    length = float(abs(resultant(angles, period)))
    factor, freedom = sandwich.inflation(spec, x)
    statistic = 2 * count * length**2 / factor
    if np.isinf(freedom):
        return Row(statistic, 2, float(np.exp(rayleigh_log_p(count, length))))
    return Row(statistic, 2, fdtrc(2, freedom, statistic / 2))


def _terms(spec: Specification) -> Iterator[Term]:
    """Yields the groups, if there are several, and each term of each formula."""
    density, design = spec.graph.density, spec.covariates.design
    size = density.start.size
    identity = np.eye(size)
    if design.groups and len(design.groups) > 1:
        means = identity[mean_mask(spec)].reshape(-1, len(design.groups), size)
        differences = np.diff(means, axis=1).reshape(-1, size)
        yield Term(GROUP, differences, interactions=np.empty((0, size)))
    for predictor in design.predictors:
        if not predictor.owners:
            continue
        coefficients = identity[_coefficient_mask(spec, predictor.name)]
        # The term that each coefficient belongs to. Each variable has a set of its own.
        owners = predictor.owners * (len(coefficients) // len(predictor.owners))
        prefix = "" if predictor.name == "mean" else f"{predictor.name}: "
        for term in dict.fromkeys(owners):
            is_term = [owner == term for owner in owners]
            holds_term = [set(owner) > set(term) for owner in owners]
            yield Term(prefix + ":".join(term), coefficients[is_term], coefficients[holds_term])


def _coefficient_mask(spec: Specification, predictor: str) -> np.ndarray:
    return spec.graph.density.mask(lambda rv: rv.name.endswith(f"{predictor}_coef"))


def _constrained_maximum(spec: Specification, x: np.ndarray, constraints: np.ndarray) -> float:
    """The log-likelihood of independent angles, at its maximum under the constraints."""
    margins = spec.objective("margins")
    of_dependence = np.eye(x.size)[~spec.graph.density.of_marginal]
    basis = null_space(np.concatenate([constraints, of_dependence]))

    def in_subspace(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = margins(basis @ position)
        return value, gradient @ basis

    # Without the term the mean may lie anywhere, so it is also started at each third of a turn.
    guess = starts.by_moments(spec)
    turning = starts.turning_mask(spec)
    points = [x, *(np.where(turning, turn, guess) for turn in TURN * np.arange(3) / 3)]
    return max(maximise(in_subspace, point @ basis, tolerance=1e-7).value for point in points)


def _term_tests(spec: Specification, x: np.ndarray) -> Iterator[tuple[str, Row]]:
    """Yields the label and the likelihood-ratio test, of type II, of each term."""
    terms = list(_terms(spec))
    if not terms:
        return
    naive, _ = sandwich.independent_covariance(spec, x)
    errors = None if spec.structure.independent else sandwich.sandwich(spec, x)
    for label, constraints, interactions in terms:
        without_term = _constrained_maximum(spec, x, np.concatenate([constraints, interactions]))
        with_term = _constrained_maximum(spec, x, interactions)
        statistic = max(2 * (with_term - without_term), 0.0)
        df = len(constraints)
        if errors is None:
            yield label, Row(statistic, df, chdtrc(df, statistic))
            continue
        naive_precision = np.linalg.pinv(constraints @ naive @ constraints.T)
        inflation = np.trace(naive_precision @ constraints @ errors.covariance @ constraints.T) / df
        statistic = statistic / inflation if inflation else np.nan
        freedom = min(errors.freedom[constraints.any(axis=0)].min(), ENDLESS_FREEDOM)
        yield label, Row(statistic, df, fdtrc(df, freedom, statistic / df))


def tests(result: Result) -> pd.DataFrame:
    """See `Fit.tests`."""
    spec = result.spec
    if has_random_effects(spec):
        raise ValueError(
            "These tests do not allow for random effects. Use means() and contrasts()."
        )
    if spec.parts.copula.latent:
        spec = spec.changed({"exact": False})
    angles = spec.angles
    rows = {}
    with blas_threads(1):
        # A joint fit that distorts the marginal distorts the dependence too, so it is not used.
        x = result.x if isinstance(result, TwoStagePoint) else draft(spec, first_stage(spec)).x
        for column in circular_columns(angles):
            label = f"uniform[{angles.layout.axes['variable'][column[0]]}]" if column else "uniform"
            values = angles.radians[:, *column]
            rows[label] = _uniformity_test(spec, x, values, angles.periods[column])
        for label, row in _term_tests(spec, x):
            if label in rows:  # as for a covariate that is called "uniform"
                label = f"`{label}`"
            rows[label] = row
    return pd.DataFrame.from_dict(rows, orient="index", columns=list(Row._fields))
